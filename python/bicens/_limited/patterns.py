"""Rows with equal covariates share one row of a matrix, which makes dummy regressions cheap.

A pattern is a distinct combination of the covariates' values.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import polars as pl

from bicens._arrays import Ints
from bicens._frames.rows import Rows
from bicens._sample.merging import merge_rows

# Below this many rows, finding the patterns costs more than it saves.
_FEWEST_ROWS = 5000
# This many leading rows are enough to show that a column's values hardly ever repeat.
_SAMPLED = 1000


@dataclass(frozen=True)
class Patterns:
    """The Patterns of some rows are their distinct combinations of covariates."""

    rows: Rows
    """The first row that has each pattern."""
    codes: Ints | None
    """The position of each row's pattern in `rows`. It is None if no rows were merged."""


def find_patterns(rows: Rows, columns: Sequence[str]) -> Patterns:
    """Group the rows that are equal in these columns, if that at least halves their number."""
    if len(rows) < _FEWEST_ROWS or any(_is_continuous(rows.frame[name]) for name in columns):
        return Patterns(rows, None)
    codes, first_rows = merge_rows(len(rows), [rows.frame[name] for name in columns])
    if len(first_rows) > len(rows) // 2:
        return Patterns(rows, None)
    # The patterns are put in the order of the data, so that a message names the first row at fault.
    first_rows, new_codes = np.unique(first_rows, return_inverse=True)
    distinct = Rows(rows.frame[first_rows], rows.index[first_rows], rows.sample)
    return Patterns(distinct, new_codes[codes])


def _is_continuous(series: pl.Series) -> bool:
    """Say whether a column's values are nearly all distinct, or of a type that cannot be merged."""
    if series.dtype.is_nested() or series.dtype == pl.Object:
        return True
    return series.head(_SAMPLED).n_unique() > 0.95 * _SAMPLED
