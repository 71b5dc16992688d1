"""The term of a formula to which each coefficient belongs, such as rx for rx[T.Lev]."""

import re
from collections.abc import Sequence

# A factor's level or a spline's column stands in brackets, at the end of its part of the name.
_COLUMN_LABEL = re.compile(r"\[.*?\](?=:|$)")


def term_of(column: str) -> str:
    """Return the name of a coefficient's term, which is its own name without levels."""
    return _COLUMN_LABEL.sub("", column) or column


def columns_by_term(columns: Sequence[str]) -> dict[str, list[int]]:
    """Return the positions of each term's coefficients, with the terms in their own order."""
    positions: dict[str, list[int]] = {}
    for position, column in enumerate(columns):
        positions.setdefault(term_of(column), []).append(position)
    return positions
