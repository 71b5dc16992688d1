"""A term of a formula, such as rx, stands for all its coefficients, such as rx[T.Lev].

This module reads the terms, and labels for figures, from the names of the coefficients.

An argument called `column` is the name of a coefficient. In a model of two times, such a name may
begin with "first." or "second.", for the *member* of the pair that it concerns. In the
Marshall–Olkin model, those prefixes and "both." name the *shock* that ends one time or both.
"""

import ast
import re
from collections.abc import Collection, Sequence
from typing import NamedTuple

from bicens._errors import DataError
from bicens._formulas.syntax import parse_code, write_code

# A factor's level or a spline's column stands in brackets, at the end of its part of the name.
_COLUMN_LABEL = re.compile(r"(?<=\S)\[(?P<label>.*?)\](?=:|$)", re.DOTALL)
_QUOTED = re.compile(r"""'(?:\\.|[^'\\])*'|"(?:\\.|[^"\\])*"|`[^`]*`""")
# This matches a column that C() makes categorical, after the prefix of any equation or member.
_CATEGORICAL = re.compile(
    r"(?P<prefix>[^(]*\.)?C\((?:`(?P<quoted>[^`]+)`|(?P<bare>[\w.]+))(?:,.*)?\)", re.DOTALL
)
# This matches code that I() or C() only wraps, which a label reads better without.
_WRAPPED_CODE = re.compile(r"^(?P<prefix>(?:[^(]*\.)?)[IC]\((?P<code>[^,()]+)\)$")
# A model of two times prefixes each coefficient with its member or its shock.
_MEMBER = re.compile(r"^(?:first|second|both)\.")


class _Factor(NamedTuple):
    """A coefficient's name is a product of these factors, with colons between them."""

    text: str
    label: str | None
    """What stands in the brackets after the text, such as "T.Lev", or None if there are none."""


def term_of(column: str) -> str:
    """Return the name of a coefficient's term, which is its own name without levels."""
    return ":".join(factor.text for factor in _factors(column))


def columns_by_term(columns: Sequence[str]) -> dict[str, list[int]]:
    """Return the positions of each term's coefficients, with the terms in their own order."""
    positions: dict[str, list[int]] = {}
    for position, column in enumerate(columns):
        positions.setdefault(term_of(column), []).append(position)
    return positions


def columns_by_name(columns: Sequence[str]) -> dict[str, list[int]]:
    """Return the positions of the coefficients for every name by which a user may ask for them.

    A name has the first of these meanings that applies: a coefficient; a term; a term without its
    C(), as stage is for C(stage); and a term in every member or shock, as x is for first.x and
    second.x. Each member is searched by itself, so k stands for both first.k and second.C(k).
    """
    terms = [term_of(column) for column in columns]
    positions = _by_first_meaning(columns, terms, [plain_name(term) for term in terms])
    for name, in_members in _columns_across_members(terms).items():
        positions.setdefault(name, in_members)
    return positions


def find_name(typed: str, names: Collection[str]) -> str | None:
    """Return the one of `names` that the user means by `typed`, or None if there is none.

    A name may be typed as in a formula: with other spacing or quotes in its code, with backticks
    or braces, and with the factors of an interaction in any order.
    """
    if typed in names:
        return typed
    wanted = _standard_factors(typed)
    return next((name for name in names if _standard_factors(name) == wanted), None)


def member_of(column: str) -> str:
    """Return the member or shock that begins a name, such as "first", or "" if there is none."""
    match = _MEMBER.match(column)
    return match[0].removesuffix(".") if match else ""


def plain_name(term: str) -> str:
    """Return a term's name with the column itself in the place of each C(column, …)."""
    return ":".join(_without_c(factor.text) for factor in _factors(term))


def levels_of(column: str) -> tuple[str, ...]:
    """Return the levels in a coefficient's name, such as ("Lev",) for rx[T.Lev]:age."""
    return tuple(_level(factor.label) for factor in _factors(column) if factor.label is not None)


def readable_label(column: str) -> str:
    """Return a coefficient's label for a figure, such as "rx: Lev × age" for rx[T.Lev]:age."""
    parts = []
    for text, label in _factors(column):
        name = _WRAPPED_CODE.sub(r"\g<prefix>\g<code>", _without_c(text))
        parts.append(name if label is None else f"{name}: {_level(label)}")
    return " × ".join(parts)


def _by_first_meaning(*meanings: Sequence[str]) -> dict[str, list[int]]:
    """Return the positions at which each name stands in the first of the lists that has it.

    Each list in `meanings` has a name for every coefficient.
    """
    positions: dict[str, list[int]] = {}
    for names in meanings:
        taken = set(positions)
        for position, name in enumerate(names):
            if name not in taken:
                positions.setdefault(name, []).append(position)
    return positions


def _columns_across_members(terms: Sequence[str]) -> dict[str, list[int]]:
    """Return the positions of a term's coefficients in all members, by its name without a member.

    `terms` has the term of each coefficient. Within a member, a name means the term that has its
    factors, in any order, or else the terms that have them once C() is taken off.
    """
    positions_by_member: dict[str, list[int]] = {}
    for position, term in enumerate(terms):
        if member_of(term):
            positions_by_member.setdefault(member_of(term), []).append(position)
    sorted_names: dict[str, str] = {}
    positions: dict[str, list[int]] = {}
    for in_member in positions_by_member.values():
        written = [_MEMBER.sub("", terms[position]) for position in in_member]
        plain = [plain_name(term) for term in written]
        for name in {*written, *plain}:
            sorted_names[name] = ":".join(sorted(factor.text for factor in _factors(name)))
        meanings = ([sorted_names[name] for name in names] for names in (written, plain))
        for name, places in _by_first_meaning(*meanings).items():
            positions.setdefault(name, []).extend(in_member[place] for place in places)
    return {
        name: sorted(positions[sorted_names[name]])
        for name in sorted(sorted_names, key=lambda name: (positions[sorted_names[name]], name))
    }


def _standard_factors(name: str) -> tuple[str, list[tuple[str, str]]]:
    """Return a name's member, and the standard text and the label of each factor, sorted."""
    name = name.strip()
    factors = _factors(_MEMBER.sub("", name))
    standard = [(_standard_text(text.strip()), label or "") for text, label in factors]
    return member_of(name), sorted(standard)


def _standard_text(text: str) -> str:
    """Return a factor's text as a fit writes it, or unchanged if it is not valid code."""
    if not text.endswith((")", "}", "`")):
        return text
    try:
        tree = parse_code(text[1:-1] if text.startswith("{") else text)
        return tree.id if isinstance(tree, ast.Name) else write_code(tree)
    except (DataError, RecursionError):
        return text


def _level(label: str) -> str:
    """Return a level without the mark of a treatment contrast. Other contrasts keep theirs.

    A whole number loses the ".0" that a column of floats gives it.
    """
    level = label.removeprefix("T.")
    return level.removesuffix(".0") if re.fullmatch(r"-?\d+\.0", level) else level


def _without_c(text: str) -> str:
    """Return the column of a factor such as C(stage), with any prefix, or else the factor."""
    match = _CATEGORICAL.fullmatch(text)
    if match is None:
        return text
    return (match["prefix"] or "") + (match["quoted"] or match["bare"])


def _factors(column: str) -> list[_Factor]:
    """Split a coefficient's name into its factors.

    Colons and brackets within a call's parentheses, as in C(g, levels=["a"]), belong to the code.
    """
    factors = []
    start = 0
    position = 0
    depth = 0
    while position < len(column):
        character = column[position]
        if depth and (quoted := _QUOTED.match(column, position)):
            position = quoted.end()
            continue
        if not depth and (bracketed := _COLUMN_LABEL.match(column, position)):
            factors.append(_Factor(column[start:position], bracketed["label"]))
            position = bracketed.end()
            start = position + 1
        elif not depth and character == ":":
            factors.append(_Factor(column[start:position], None))
            start = position + 1
        elif character == "(":
            depth += 1
        elif character == ")":
            depth = max(depth - 1, 0)
        position += 1
    if start <= len(column):
        factors.append(_Factor(column[start:], None))
    return factors
