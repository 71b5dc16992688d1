"""Rows with equal covariates share a row of the design, which makes dummy regressions cheap."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
import polars as pl

from bicens._arrays import Ints
from bicens._frames.rows import Rows

# Below this many rows, finding the cells costs more than it saves.
_FEWEST_ROWS = 5000
_SAMPLED = 1000
_WIDEST_RANGE = 2**20


@dataclass(frozen=True)
class Patterns:
    rows: Rows
    """The first row of each cell."""
    codes: Ints | None
    """Each row's cell. None where each row is its own."""


def find_patterns(rows: Rows, columns: Sequence[str]) -> Patterns:
    if len(rows) < _FEWEST_ROWS or any(_is_continuous(rows.frame[name]) for name in columns):
        return Patterns(rows, None)
    key, size = np.zeros(len(rows), dtype=np.int64), 1
    for name in columns:
        codes, count = _codes(rows.frame[name])
        if size * count >= 2**62:
            key, size = pd.factorize(key)[0], len(rows)
        key *= count
        key += codes
        size *= count
    codes, distinct = pd.factorize(key, size_hint=_SAMPLED)
    if len(distinct) > len(rows) // 2:
        return Patterns(rows, None)
    # Cells are numbered as they first appear.
    first = np.flatnonzero(np.diff(np.maximum.accumulate(codes), prepend=-1))
    return Patterns(replace(rows, frame=rows.frame[first], index=rows.index[first]), codes)


def _is_continuous(series: pl.Series) -> bool:
    if series.dtype.is_nested() or series.dtype == pl.Object:
        return True
    return series.head(_SAMPLED).n_unique() > 0.95 * _SAMPLED


def _codes(series: pl.Series) -> tuple[Ints, int]:
    """Numbers from 0 that tell the values apart, and a bound on them."""
    series = series.to_physical()
    if not (series.dtype.is_integer() or series.dtype.is_float()) or series.dtype == pl.Int128:
        series = series.rank("dense")
    values = series.to_numpy()
    if values.dtype.kind in "iu" and int(values.max()) - int(values.min()) < _WIDEST_RANGE:
        codes = values.astype(np.int64) - values.min().astype(np.int64)
        return codes, int(codes.max()) + 1
    codes, distinct = pd.factorize(values, size_hint=_SAMPLED)
    return codes, len(distinct)
