"""Linear restrictions on coefficients are read from text such as "a = b, 2 * c = 1".

A fit under restrictions searches the affine subspace of the coefficients that satisfy them.

A linear form is an array with a multiplier for each coefficient and then a constant. A placeholder
such as `_3` stands for a name while the text is parsed. A name is that of one coefficient, or of a
term, such as a factor, that has a coefficient for each of its levels.
"""

import ast
import difflib
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import TypeAlias

import numpy as np

from bicens._arrays import Bools, Floats
from bicens._errors import DataError, listing
from bicens._formulas.syntax import scan_brackets
from bicens._formulas.term_names import columns_by_name, find_name, levels_of

RestrictionsLike: TypeAlias = str | Sequence[str]

_NUMBER = r"(?:\d+\.?\d*|\.\d+)(?:[eE][+-]?\d+)?"
_PLACEHOLDER = re.compile(r"_(\d+)")
_NAME_GOES_ON = re.compile(r"\s*[(:]")
_HOW_TO_WRITE = "Write linear equations in the terms, such as 'a = b, 2 * c = 1'."
# In Gaussian elimination, an entry counts as zero if it is at most this share of the sum of the
# absolute values from which it was computed.
_CANCELLATION = 1e-12
# A singular value below this is taken as zero. The matrices have rows or columns of unit length.
_RANK_TOLERANCE = 1e-10


@dataclass(frozen=True)
class Restrictions:
    """Restrictions are linearly independent equations: matrix × coefficients = values."""

    matrix: Floats
    """The multiplier of each coefficient in each equation, as equations × terms."""
    values: Floats
    """The right-hand side of each equation."""
    text: str
    """The equations as the user wrote them."""

    @property
    def used(self) -> Bools:
        """Say for each term whether some restriction involves it."""
        return np.asarray(self.matrix.any(axis=0))


def parse_restrictions(restrictions: RestrictionsLike, terms: Sequence[str]) -> Restrictions:
    """Read equations separated by commas. "a" means a = 0, and "a = b = c" is two equations.

    Coefficients are written as the fit names them or as a formula would, with or without
    backticks. A term's name stands for each of its coefficients. An equation that follows from
    earlier ones is left out.
    """
    parts = [restrictions] if isinstance(restrictions, str) else restrictions
    if not isinstance(parts, Sequence) or not all(isinstance(part, str) for part in parts):
        raise DataError(f"Restrictions are text, not {restrictions!r}. {_HOW_TO_WRITE}")
    text = ", ".join(parts)
    positions = columns_by_name(terms)
    names = list(positions)
    # Each of these linear forms must equal zero.
    forms: list[Floats] = []
    for equation in _with_placeholders(text, names, terms).split(","):
        if not equation.strip():
            continue
        written = re.split("==?", equation)
        for of_coefficients in _for_each_coefficient(written, positions, terms, text):
            sides = [_read_side(side, len(terms), text) for side in of_coefficients]
            if len(sides) == 1:
                forms.append(sides[0])
            else:
                forms.extend(left - right for left, right in pairwise(sides))
    independent = _independent_equations(forms, text)
    return Restrictions(matrix=independent[:, :-1], values=-independent[:, -1], text=text)


def _with_placeholders(text: str, names: Sequence[str], terms: Sequence[str]) -> str:
    """Replace name i by `_i`, since a name may hold brackets, commas and signs.

    The `names` begin with the coefficients' own, which are `terms`.
    """
    longest_first = sorted(names, key=len, reverse=True)
    # Without terms, the pattern (?!) matches nothing.
    any_term = "|".join(map(re.escape, longest_first)) or "(?!)"
    token = re.compile(
        rf"`(?P<quoted>{any_term})`"
        rf"|(?P<bare>{any_term})(?![\w.\[:])"  # A term must not be the start of a longer name.
        rf"|(?P<arithmetic>{_NUMBER}|[-+*/()=,])"
        r"|\s+"
    )
    pieces = []
    position = 0
    while position < len(text):
        match = token.match(text, position)
        # A name that a parenthesis or a colon follows may be only the start of a longer one.
        if match is None or (match["bare"] and _NAME_GOES_ON.match(text, match.end())):
            typed = _typed_name(text[position:])
            name = find_name(typed, names) or find_name(typed.strip("`"), names)
            if name is not None:
                pieces.append(f" _{names.index(name)} ")
                position += len(typed)
                continue
        if match is None:
            raise _unknown_term(text, position, names, terms)
        term = match["quoted"] or match["bare"]
        if term:
            pieces.append(f" _{names.index(term)} ")
        else:
            pieces.append(match["arithmetic"] or " ")
        position = match.end()
    return "".join(pieces)


def _typed_name(text: str) -> str:
    """Return the name with which a text begins, up to a sign or a space outside all brackets.

    The spaces around a colon and before a parenthesis belong to the name.
    """
    for position, character, depth in scan_brackets(text):
        if depth < 0 or (depth == 0 and character in "=,+-*/<>^"):
            return text[:position].rstrip()
        if depth == 0 and character.isspace():
            before = text[:position].rstrip()
            if not before.endswith(":") and not _NAME_GOES_ON.match(text, position):
                return before
    return text.rstrip()


def _for_each_coefficient(
    sides: Sequence[str], positions: Mapping[str, list[int]], terms: Sequence[str], text: str
) -> list[list[str]]:
    """Return the equations that one equation stands for, with placeholders of coefficients only.

    A name of several coefficients must be a whole side. Each other side is a number, which all of
    them equal, or a name with the same levels, which they equal level by level.
    """
    names = list(positions)
    names_by_side = [[names[int(index)] for index in _PLACEHOLDER.findall(side)] for side in sides]
    used = [name for of_side in names_by_side for name in of_side]
    widest = max(used, key=lambda name: len(positions[name]), default=None)
    if widest is None:
        return [list(sides)]
    columns = [terms[position] for position in positions[widest]]
    if len(columns) > 1:
        opening = (
            f"In the restrictions {text!r}, {widest!r} stands for {len(columns)} coefficients "
            f"({listing(columns)})"
        )
        remedy = f"Name the coefficients themselves, or write {widest!r} alone to set all to zero."
        for side, of_side in zip(sides, names_by_side, strict=True):
            if of_side and not _PLACEHOLDER.fullmatch(side.strip()):
                raise DataError(
                    f"{opening}, so it has no one meaning in a sum or a product, or beside one. "
                    f"{remedy}"
                )
        levels = list(map(levels_of, columns))
        for name in used:
            if [levels_of(terms[position]) for position in positions[name]] != levels:
                raise DataError(f"{opening}, and {name!r} has no like ones to equal. {remedy}")

    def with_coefficient(side: str, place: int) -> str:
        """Return a side in which each name is replaced by its coefficient at this place."""
        return _PLACEHOLDER.sub(lambda match: f"_{positions[names[int(match[1])]][place]}", side)

    return [[with_coefficient(side, place) for side in sides] for place in range(len(columns))]


def _unknown_term(
    text: str, position: int, names: Sequence[str], terms: Sequence[str]
) -> DataError:
    """Return the error for the unreadable word at this position, and suggest a similar term."""
    # A sign that has no place in an equation, as in "a>0", begins no name and is quoted alone.
    word = (_typed_name(text[position:]) or text[position]).strip("`")
    if not re.search(r"\w", word):
        return DataError(f"Cannot read {word!r} in the restrictions {text!r}. {_HOW_TO_WRITE}")
    nearest = difflib.get_close_matches(word, terms, n=1)
    nearest = nearest or difflib.get_close_matches(word, names, n=1)
    shown = listing(terms) or "none"
    hint = f"Did you mean {nearest[0]!r}?" if nearest else f"The terms are: {shown}."
    return DataError(f"The restrictions {text!r} name {word!r}, which is not a term. {hint}")


def _read_side(side: str, n_terms: int, text: str) -> Floats:
    """Read one side of an equation as a linear form: a multiplier for each term, then a constant.

    The side has placeholders for its terms. `text` is what the user wrote, for messages.
    """

    def linear_form(node: ast.expr) -> Floats:
        """Return the linear form of an expression, or raise a ValueError if it has none."""
        form = np.zeros(n_terms + 1)
        match node:
            case ast.Name(id=placeholder):
                form[int(placeholder.removeprefix("_"))] = 1
                return form
            case ast.Constant(value=int() | float() as number):
                form[-1] = number
                return form
            case ast.UnaryOp(op=ast.USub(), operand=operand):
                return -linear_form(operand)
            case ast.UnaryOp(operand=operand):
                return linear_form(operand)
            case ast.BinOp(left=left, op=operator, right=right):
                return _apply_operator(linear_form(left), operator, linear_form(right))
        raise ValueError("not linear")

    try:
        with np.errstate(all="ignore"):
            form = linear_form(ast.parse(side.strip(), mode="eval").body)
        if not np.isfinite(form).all():
            raise ValueError("not finite")
    except (SyntaxError, ValueError, OverflowError, RecursionError) as error:
        raise DataError(
            f"The restrictions {text!r} are not linear equations. {_HOW_TO_WRITE}"
        ) from error
    return form


def _apply_operator(left: Floats, operator: ast.operator, right: Floats) -> Floats:
    """Apply +, −, × or / to two linear forms. Raise a ValueError if the result is not linear."""
    match operator:
        case ast.Add():
            return left + right
        case ast.Sub():
            return left - right
        case ast.Mult() if _is_constant(left):
            return float(left[-1]) * right
        case ast.Mult() if _is_constant(right):
            return left * float(right[-1])
        case ast.Div() if _is_constant(right):
            return left / float(right[-1])
    raise ValueError("not linear")


def _is_constant(form: Floats) -> bool:
    """Say whether a linear form involves no term."""
    return not form[:-1].any()


def _independent_equations(forms: Sequence[Floats], text: str) -> Floats:
    """Return the equations form = 0 that do not follow from earlier ones, by Gaussian elimination.

    The result is equations × (terms + 1), with the constants last. It is an error if the equations
    contradict each other, or if none is left.
    """
    kept: list[Floats] = []
    eliminated: list[tuple[int, Floats]] = []
    for form in forms:
        remainder = form
        magnitude = np.abs(form)
        for pivot, earlier in eliminated:
            multiple = remainder[pivot] * earlier
            remainder = remainder - multiple
            magnitude = magnitude + np.abs(multiple)
        remainder = np.where(np.abs(remainder) > _CANCELLATION * magnitude, remainder, 0)
        if not _is_constant(remainder):
            pivot = int(np.abs(remainder[:-1]).argmax())
            eliminated.append((pivot, remainder / remainder[pivot]))
            kept.append(form)
        elif remainder[-1] != 0:
            raise DataError(f"The restrictions {text!r} contradict each other. Remove one.")
    if not kept:
        raise DataError(f"The restrictions {text!r} restrict nothing. {_HOW_TO_WRITE}")
    return np.array(kept)


@dataclass(frozen=True)
class AffineSubspace:
    """The coefficients that satisfy linear restrictions are offset + basis × z, for any z."""

    offset: Floats
    """One vector of coefficients that satisfies the restrictions."""
    basis: Floats
    """The orthonormal directions in which the coefficients are free (coefficients × dimension)."""

    @classmethod
    def whole(cls, size: int) -> "AffineSubspace":
        """Return the space of `size` coefficients under no restriction."""
        return cls(np.zeros(size), np.eye(size))

    @property
    def dimension(self) -> int:
        """Return the number of free parameters."""
        return int(self.basis.shape[1])

    def restricted(self, matrix: Floats, values: Floats) -> "AffineSubspace | None":
        """Return the part of the subspace where matrix × coefficients = values, or None if empty.

        `matrix` is equations × coefficients. In terms of z, the equations are
        matrix × basis × z = values − matrix × offset. A singular value decomposition gives their
        shortest solution, which moves the offset, and their null space, which is the new basis.
        """
        lengths = np.linalg.norm(matrix, axis=1)
        matrix = matrix / lengths[:, None]
        values = values / lengths
        left, singular_values, right = np.linalg.svd(matrix @ self.basis)
        rank = int(np.count_nonzero(singular_values > _RANK_TOLERANCE))
        residuals = left.T @ (values - matrix @ self.offset)
        # No z changes the residuals beyond the rank, so those must be zero already.
        tolerance = 1e-9 * (1 + np.abs(values).max())
        if (np.abs(residuals[rank:]) > tolerance).any():
            return None
        fixed_directions = self.basis @ right[:rank].T
        free_directions = self.basis @ right[rank:].T
        distances = residuals[:rank] / singular_values[:rank]
        return AffineSubspace(self.offset + fixed_directions @ distances, free_directions)

    def under(self, restrictions: Restrictions, to_user_units: Floats) -> "AffineSubspace":
        """Return the part of the subspace that satisfies the user's restrictions.

        The restrictions are in the user's units. `to_user_units` (terms × coefficients) converts
        the subspace's coefficients to those. It is an error if no part satisfies them.
        """
        restricted = self.restricted(restrictions.matrix @ to_user_units, restrictions.values)
        if restricted is None:
            raise contradiction(restrictions)
        return restricted

    def under_null(self, restrictions: Restrictions, to_user_units: Floats) -> "AffineSubspace":
        """Return the subspace of a null hypothesis, which must be smaller than this one.

        The arguments are those of `under`.
        """
        restricted = self.under(restrictions, to_user_units)
        if restricted.dimension == self.dimension:
            raise DataError(
                f"The fit's constraints already impose {restrictions.text!r}. "
                "Fit the model without them to test it."
            )
        return restricted

    def without(self, coefficients: slice) -> "AffineSubspace":
        """Return the projection of the subspace that sets these coefficients to zero.

        The other coefficients can take any values that they could take before. So a restriction
        that tied one of them to a removed coefficient is dropped, and does not force it to zero.
        """
        offset = self.offset.copy()
        offset[coefficients] = 0
        basis = self.basis.copy()
        basis[coefficients] = 0
        directions, singular_values, _ = np.linalg.svd(basis, full_matrices=False)
        return AffineSubspace(offset, directions[:, singular_values > _RANK_TOLERANCE])


def contradiction(restrictions: Restrictions) -> DataError:
    """Return the error for restrictions that the fit's own constraints rule out."""
    return DataError(
        f"The restrictions {restrictions.text!r} contradict the fit's constraints. "
        "Fit the model without those constraints to test them."
    )
