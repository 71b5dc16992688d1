"""Rows with equal covariates share a matrix row, which makes dummy regressions cheap."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import polars as pl

from bicens._arrays import Ints
from bicens._frames.rows import Rows
from bicens._sample.merging import merge_rows

# Below this many rows, finding the patterns costs more than it saves.
_FEWEST_ROWS = 5000
_SAMPLED = 1000


@dataclass(frozen=True)
class Patterns:
    rows: Rows
    """The first row of each pattern."""
    codes: Ints | None
    """Each row's pattern. None where each row is its own."""


def find_patterns(rows: Rows, columns: Sequence[str]) -> Patterns:
    if len(rows) < _FEWEST_ROWS or any(_is_continuous(rows.frame[name]) for name in columns):
        return Patterns(rows, None)
    codes, first = merge_rows(len(rows), [rows.frame[name] for name in columns])
    if len(first) > len(rows) // 2:
        return Patterns(rows, None)
    # In the order of the data, so that a message names the first row at fault.
    first, places = np.unique(first, return_inverse=True)
    return Patterns(Rows(rows.frame[first], rows.index[first], rows.sample), places[codes])


def _is_continuous(series: pl.Series) -> bool:
    if series.dtype.is_nested() or series.dtype == pl.Object:
        return True
    return series.head(_SAMPLED).n_unique() > 0.95 * _SAMPLED
