"""Formulas as outcomes, regressors and instruments. coding.py turns them into matrices."""

import math
import re
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

from bicens._errors import DataError, warn
from bicens._formulas.algebra import Side, read_side
from bicens._formulas.former import was_function
from bicens._formulas.row_wise import translate
from bicens._formulas.syntax import marks
from bicens._formulas.transforms import MOST_COLUMNS, SETTINGS, SPLINES

_STATA_PREFIX = re.compile(r"(?:i|c|i?b\d+|[LFDlfd]\d*)\.(.+)")


@dataclass(frozen=True)
class Factor:
    """A column, or Python code that computes one: the pieces that terms multiply."""

    text: str
    is_code: bool
    names: tuple[str, ...]
    """The names that it reads."""
    calls: tuple[str, ...] = ()
    row_wise: bool = False
    """False in a fit that was stored before the rule of row_wise.py."""

    @property
    def is_stateful(self) -> bool:
        """Whether it calls a transform that learns from the data, such as center()."""
        return any(name in SETTINGS for name in self.calls)

    @property
    def is_spline(self) -> bool:
        return any(name in SPLINES for name in self.calls)

    def columns(self, available: Collection[str]) -> list[str]:
        """The columns that it reads from data that have the `available` ones."""
        if self.is_code and not self.row_wise:
            return [name for name in self.names if name in available or not was_function(name)]
        for name in self.names:
            if name not in available and (m := _STATA_PREFIX.fullmatch(name)) and m[1] in available:
                raise DataError(
                    f"There is no column {name!r}. For Stata's prefixes, write C({m[1]}) for "
                    f"levels and {m[1]} for a number, and compute a lag as a column first."
                )
        return list(self.names)


@dataclass(frozen=True)
class Formula:
    """One side of a formula."""

    text: str
    terms: tuple[Any, ...]
    """formulaic's terms, in the order of their columns."""
    constant: bool = True
    """False codes categoricals as if there were a constant, and then leaves it out."""
    nesting: tuple[str, ...] = ()
    """The factors that stand before a '/'."""

    def __post_init__(self) -> None:
        self.check_width({f.text: translate(f.text).width for f in self.factors if f.is_code})

    @property
    def factors(self) -> list[Factor]:
        found = {factor.expr: factor for term in self.terms for factor in term.factors}
        return [
            _describe(text, factor.eval_method.value == "python")
            for text, factor in found.items()
            if factor.eval_method.value != "literal"
        ]

    def columns(self, available: Collection[str]) -> list[str]:
        """The columns that it reads from data that have the `available` ones."""
        names = (name for factor in self.factors for name in factor.columns(available))
        return list(dict.fromkeys(names))

    def check_width(self, sizes: Mapping[str, int]) -> None:
        """`sizes` are the levels or columns of factors, by their text."""
        widths = [math.prod(sizes.get(f.expr, 1) for f in term.factors) for term in self.terms]
        if sum(widths) > MOST_COLUMNS:
            widest = str(self.terms[widths.index(max(widths))])
            raise DataError(
                f"The term {widest!r} makes {max(widths):,} columns, and a formula may have "
                f"{MOST_COLUMNS:,} in all. If it holds numbers stored as text, convert them; "
                "otherwise merge levels, or lower the df or the degree."
            )


@dataclass(frozen=True)
class Equation:
    """`outcome ~ exogenous + [endogenous ~ excluded]`."""

    text: str
    outcome: Formula
    regressors: Formula
    instruments: Formula | None
    """The exogenous regressors and the excluded instruments; None without brackets."""


def parse_terms(text: str, *, constant: bool = True) -> Formula:
    """A right-hand side. With `constant=False` its matrix never has the constant."""
    _check_text(text, "x + C(group)")
    if _positions(text, "~"):
        raise DataError(f"The formula {text!r} must be a right-hand side: leave out the '~'.")
    side = _side(text, text)
    terms = side.terms
    if not constant:
        terms = (*_terms("1", text), *(term for term in terms if term.degree))
    return Formula(text, terms, constant, side.nesting)


def parse_equation(text: str) -> Equation:
    """A formula with one outcome, and any endogenous regressors in brackets."""
    _check_text(text, "y ~ x + C(group)")
    left, right = _sides(text, text, "y ~ x")
    outcomes = read_side(left, text)
    outcome = tuple(term for term in outcomes.terms if term.degree)
    if len(outcome) != 1 or outcomes.has_sign:
        raise DataError(
            f"The formula {text!r} must have one outcome before its '~'. "
            "Write arithmetic as I(a + b), and a system as a list of formulas."
        )
    rest, brackets = _take_brackets(right, text)
    others = _side(rest, text)
    exogenous = others.terms
    endogenous, excluded = (
        tuple(dict.fromkeys(t for pair in brackets for t in _terms(pair[side], text) if t.degree))
        for side in (0, 1)
    )
    for term in endogenous:
        if term in exogenous or term in excluded:
            raise DataError(
                f"In the formula {text!r}, {str(term)!r} is both endogenous and exogenous. "
                "Name it only before the '~' in the brackets."
            )
    if not exogenous + endogenous:
        raise DataError(f"The formula {text!r} has no regressor. For a mean, write 'y ~ 1'.")
    instruments = exogenous + tuple(term for term in excluded if term not in exogenous)
    return Equation(
        text,
        Formula(left.strip(), outcome),
        Formula(right.strip(), exogenous + endogenous, nesting=others.nesting),
        Formula(right.strip(), instruments) if brackets else None,
    )


def _check_text(text: object, example: str) -> None:
    if not isinstance(text, str) or not text.strip():
        raise DataError(f"A formula is text such as {example!r}, not {text!r}.")


def _side(text: str, whole: str) -> Side:
    side = read_side(text, whole)
    for doubt in side.doubts:
        warn(doubt)
    return side


def _terms(text: str, whole: str) -> tuple[Any, ...]:
    return _side(text, whole).terms


def _sides(text: str, whole: str, example: str) -> tuple[str, str]:
    tildes = _positions(text, "~")
    if len(tildes) == 1:
        left, right = text[: tildes[0]], text[tildes[0] + 1 :]
        if left.strip() and right.strip():
            return left, right
    raise DataError(
        f"The formula {whole!r} cannot be read: {text.strip()!r} needs one '~' "
        f"with terms on both sides, as in {example!r}."
    )


def _take_brackets(right: str, whole: str) -> tuple[str, list[tuple[str, str]]]:
    """The text without its `[a ~ b]` groups, and the two sides of each."""
    cuts = [-1, *_positions(right, "+-"), len(right)]
    rest, brackets = "", []
    for start, end in pairwise(cuts):
        sign, piece = right[start] if start >= 0 else "", right[start + 1 : end].strip()
        if sign != "-" and piece.startswith("[") and piece.endswith("]"):
            brackets.append(_sides(piece[1:-1], whole, "[x ~ z]"))
        else:
            rest += f" {sign} {piece}"
    if any(mark == "[" and depth == 0 for _, mark, depth in marks(rest)):
        raise DataError(
            f"In the formula {whole!r}, brackets must stand as a term of their own, "
            "as in 'y ~ w + [x + x:w ~ z + z:w]'."
        )
    return rest.strip() or "1", brackets


def _positions(text: str, wanted: str) -> list[int]:
    """Where the wanted characters stand outside all quotes and brackets."""
    return [at for at, mark, depth in marks(text) if depth == 0 and mark in wanted]


def _describe(text: str, is_code: bool) -> Factor:
    if not is_code:
        return Factor(text, False, (text,), row_wise=True)
    code = translate(text)
    return Factor(text, True, code.names, code.calls, row_wise=True)
