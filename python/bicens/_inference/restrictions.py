"""Linear restrictions on coefficients, from text such as "a = b, 2 * c = 1" to a subspace."""

import ast
import difflib
import re
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import TypeAlias

import numpy as np

from bicens._arrays import Bools, Floats
from bicens._errors import DataError, listing

RestrictionsLike: TypeAlias = str | Sequence[str]

_NUMBER = r"(?:\d+\.?\d*|\.\d+)(?:[eE][+-]?\d+)?"
_HOW = "Write linear equations in the terms, such as 'a = b, 2 * c = 1'."


@dataclass(frozen=True)
class Restrictions:
    """matrix · coefficients = values, with independent rows."""

    matrix: Floats
    values: Floats
    text: str

    @property
    def used(self) -> Bools:
        """Say for each term whether some restriction involves it."""
        return np.asarray(self.matrix.any(axis=0))


def parse_restrictions(restrictions: RestrictionsLike, terms: Sequence[str]) -> Restrictions:
    """Read equations separated by commas. "a" means a = 0, and "a = b = c" is two equations.

    Terms are written as the fit names them, with or without backticks.
    """
    parts = [restrictions] if isinstance(restrictions, str) else restrictions
    if not isinstance(parts, Sequence) or not all(isinstance(part, str) for part in parts):
        raise DataError(f"Restrictions are text, not {restrictions!r}. {_HOW}")
    text = ", ".join(parts)
    rows = []
    for equation in filter(str.strip, _with_placeholders(text, terms).split(",")):
        sides = [_read_side(side, len(terms), text) for side in re.split("==?", equation)]
        rows += [left - right for left, right in pairwise(sides)] or sides
    independent = _independent(rows, text)
    return Restrictions(independent[:, :-1], -independent[:, -1], text)


def _with_placeholders(text: str, terms: Sequence[str]) -> str:
    """Replace term i by `_i`, since a term's name may hold brackets, commas and signs."""
    names = "|".join(map(re.escape, sorted(terms, key=len, reverse=True))) or "(?!)"
    token = re.compile(rf"`({names})`|({names})(?![\w.\[:])|({_NUMBER}|[-+*/()=,])|\s+")
    pieces, position = [], 0
    while position < len(text):
        match = token.match(text, position)
        if match is None:
            raise _unknown_term(text, position, terms)
        term = match[1] or match[2]
        pieces.append(f" _{terms.index(term)} " if term else match[3] or " ")
        position = match.end()
    return "".join(pieces)


def _unknown_term(text: str, position: int, terms: Sequence[str]) -> DataError:
    word = re.split(r"[\s=,+*/-]", text[position:])[0].strip("`")
    if not re.search(r"\w", word):
        return DataError(f"Cannot read {word!r} in the restrictions {text!r}. {_HOW}")
    nearest = difflib.get_close_matches(word, terms, n=1)
    shown = listing(terms)
    hint = f"Did you mean {nearest[0]!r}?" if nearest else f"The terms are: {shown or 'none'}."
    return DataError(f"The restrictions {text!r} name {word!r}, which is not a term. {hint}")


def _read_side(side: str, n_terms: int, text: str) -> Floats:
    """One side of an equation: a multiplier for each term, and then the constant."""

    def read(node: ast.expr) -> Floats:
        unit = np.zeros(n_terms + 1)
        match node:
            case ast.Name(id=name):
                unit[int(name[1:])] = 1
                return unit
            case ast.Constant(value=int() | float() as number):
                unit[-1] = number
                return unit
            case ast.UnaryOp(op=sign, operand=operand):
                return -read(operand) if isinstance(sign, ast.USub) else read(operand)
            case ast.BinOp(left=left, op=operator, right=right):
                return _combine(read(left), operator, read(right))
        raise ValueError("not linear")

    try:
        with np.errstate(all="ignore"):
            row = read(ast.parse(side.strip(), mode="eval").body)
        if not np.isfinite(row).all():
            raise ValueError("not finite")
    except (SyntaxError, ValueError, OverflowError, RecursionError) as error:
        raise DataError(f"The restrictions {text!r} are not linear equations. {_HOW}") from error
    return row


def _combine(left: Floats, operator: ast.operator, right: Floats) -> Floats:
    match operator:
        case ast.Add():
            return left + right
        case ast.Sub():
            return left - right
        case ast.Mult() if not left[:-1].any():
            return float(left[-1]) * right
        case ast.Mult() if not right[:-1].any():
            return left * float(right[-1])
        case ast.Div() if not right[:-1].any():
            return left / float(right[-1])
    raise ValueError("not linear")


def _independent(rows: Sequence[Floats], text: str) -> Floats:
    """The equations that do not follow from earlier ones."""
    kept: list[Floats] = []
    reduced: list[tuple[int, Floats]] = []
    for row in rows:
        rest, size = row, np.abs(row)
        for pivot, earlier in reduced:
            rest, size = rest - rest[pivot] * earlier, size + np.abs(rest[pivot] * earlier)
        rest = np.where(np.abs(rest) > 1e-12 * size, rest, 0)
        if rest[:-1].any():
            pivot = int(np.abs(rest[:-1]).argmax())
            reduced.append((pivot, rest / rest[pivot]))
            kept.append(row)
        elif rest[-1]:
            raise DataError(f"The restrictions {text!r} contradict each other. Remove one.")
    if not kept:
        raise DataError(f"The restrictions {text!r} restrict nothing. {_HOW}")
    return np.array(kept)


@dataclass(frozen=True)
class AffineSubspace:
    """The coefficients that satisfy linear restrictions: offset + basis × anything."""

    offset: Floats
    basis: Floats
    """Its columns are orthonormal."""

    @classmethod
    def whole(cls, size: int) -> "AffineSubspace":
        return cls(np.zeros(size), np.eye(size))

    @property
    def dimension(self) -> int:
        return int(self.basis.shape[1])

    def restricted(self, matrix: Floats, values: Floats) -> "AffineSubspace | None":
        """The part where matrix × coefficients = values; None if there is none."""
        lengths = np.linalg.norm(matrix, axis=1)
        matrix, values = matrix / lengths[:, None], values / lengths
        left, singular, right = np.linalg.svd(matrix @ self.basis)
        rank = int(np.count_nonzero(singular > 1e-10))
        gaps = left.T @ (values - matrix @ self.offset)
        if (np.abs(gaps[rank:]) > 1e-9 * (1 + np.abs(values).max())).any():
            return None
        offset = self.offset + self.basis @ right[:rank].T @ (gaps[:rank] / singular[:rank])
        return AffineSubspace(offset, self.basis @ right[rank:].T)

    def under(self, restrictions: Restrictions, to_user_units: Floats) -> "AffineSubspace":
        """With restrictions that are written in the user's units."""
        restricted = self.restricted(restrictions.matrix @ to_user_units, restrictions.values)
        if restricted is None:
            raise DataError(
                f"The restrictions {restrictions.text!r} contradict the fit's constraints. "
                "Fit the model without those constraints to test them."
            )
        return restricted

    def to_test(self, restrictions: Restrictions, to_user_units: Floats) -> "AffineSubspace":
        restricted = self.under(restrictions, to_user_units)
        if restricted.dimension == self.dimension:
            raise DataError(
                f"The fit's constraints already impose {restrictions.text!r}. "
                "Fit the model without them to test it."
            )
        return restricted

    def without(self, coefficients: slice) -> "AffineSubspace":
        """These held at zero, and the others bound only by what the subspace implies among them."""
        offset, basis = self.offset.copy(), self.basis.copy()
        offset[coefficients], basis[coefficients] = 0, 0
        vectors, singular, _ = np.linalg.svd(basis, full_matrices=False)
        return AffineSubspace(offset, vectors[:, singular > 1e-10])
