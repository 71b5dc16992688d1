"""This module tabulates a column chunk by chunk, and finds its percentiles and bins."""

from collections.abc import Sequence
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import polars as pl
from numpy.typing import NDArray

from bicens._arrays import Bools, Floats
from bicens._frames.numbers import read_numbers
from bicens._limited.source import Source

# The values of a column are either floats or text.
Values: TypeAlias = NDArray[Any]

# The most distinct numbers kept for a column of one sample. Beyond it, neighbouring numbers are
# pooled, to bound the memory.
_MOST_VALUES = 200_000
# A bin must expect this many rows of the smaller sample, for the chi-square law to hold.
_LEAST_EXPECTED = 10
_PERCENTILES = np.arange(1, 100) / 100


class Frequencies(NamedTuple):
    """Frequencies are a column's values in ascending order, with the total weight of each."""

    values: Values
    weights: Floats


def sortable_values(series: pl.Series) -> Values:
    """Return a column as floats, or as text that sorts alike in both samples.

    A missing value becomes −∞ or the empty text, so it comes first.
    """
    if series.dtype == pl.Boolean:
        series = series.cast(pl.Int8)
    if series.dtype.is_numeric():
        values = read_numbers(series)
        # Adding 0 turns −0 into 0.
        return np.where(np.isnan(values), -np.inf, values + 0.0)
    return series.cast(pl.String).fill_null("").to_numpy().astype(str)


def tabulate(source: Source, columns: Sequence[str]) -> dict[str, Frequencies]:
    """Return the frequencies of each column's distinct values, in one pass over the rows.

    If a column has too many numbers, those that differ only in their last bits count as the largest
    of them. As few bits are ignored as will do, so the result does not depend on the rows' order.
    """
    tables: dict[str, Frequencies] = {}
    lowest_bits = dict.fromkeys(columns, 1)
    for piece in source:
        for name in columns:
            of_piece = _sort(sortable_values(piece.rows.frame[name]), piece.weights)
            table = pool([tables[name], of_piece] if name in tables else [of_piece])
            if table.values.dtype == np.float64:
                table, lowest_bits[name] = _coarsen(table, lowest_bits[name])
            tables[name] = table
    return tables


def pool(tables: Sequence[Frequencies]) -> Frequencies:
    """Merge tables that are each in order into one in which every value occurs once."""
    values, weights = tables[0]
    if len(tables) > 1:
        values = np.concatenate([table.values for table in tables])
        weights = np.concatenate([table.weights for table in tables])
        # A stable sort merges runs that are already in order in one pass.
        order = np.argsort(values, kind="stable")
        values = values[order]
        weights = weights[order]
    return _merge_runs(Frequencies(values, weights), values[1:] != values[:-1])


def percentiles(table: Frequencies) -> Floats:
    """Return the 1st to the 99th percentile: the least values with that share at or below them."""
    shares = np.cumsum(table.weights) / table.weights.sum()
    return table.values[np.searchsorted(shares, _PERCENTILES - 1e-12)]


def cut_points(table: Frequencies, n_bins: int, n_rows: float) -> Values:
    """Cut a column into at most `n_bins` bins of about equal weight, and return their upper ends.

    The top bin has no end. A cut is left out if a bin would expect too few of `n_rows` rows.
    """
    running_weights = np.cumsum(table.weights)
    shares = running_weights / running_weights[-1]
    candidates: Sequence[int] = range(len(shares))
    if len(shares) > n_bins:
        # Rounding keeps the choice between two equally near values from turning on the last bits.
        nearest = {
            int(np.abs(shares - part / n_bins).round(12).argmin()) for part in range(1, n_bins)
        }
        candidates = sorted(nearest)
    least_share = _LEAST_EXPECTED / n_rows
    positions = []
    share_below = 0.0
    for position in candidates:
        if min(shares[position] - share_below, 1 - shares[position]) >= least_share:
            positions.append(position)
            share_below = shares[position]
    return table.values[positions]


def _sort(values: Values, weights: Floats) -> Frequencies:
    """Sort some rows by their values, without merging those that are equal."""
    if not np.ptp(weights):
        # Equal weights need no reordering, and a plain sort is faster.
        return Frequencies(np.sort(values), weights)
    order = np.argsort(values)
    return Frequencies(values[order], weights[order])


def _coarsen(table: Frequencies, lowest_bit: int) -> tuple[Frequencies, int]:
    """Merge neighbouring numbers that differ only below `lowest_bit`, a power of two.

    The bit is raised, four places at a time, until few enough numbers are left. Return the table
    and the bit that was reached.
    """
    bits = table.values.view(np.uint64)
    changed_bits = bits[1:] ^ bits[:-1]
    differs = changed_bits >= np.uint64(lowest_bit)
    while np.count_nonzero(differs) >= _MOST_VALUES:
        lowest_bit *= 16
        differs = changed_bits >= np.uint64(lowest_bit)
    return _merge_runs(table, differs), lowest_bit


def _merge_runs(table: Frequencies, differs: Bools) -> Frequencies:
    """Replace each run of values by its last value, with the weight of the whole run.

    `differs` says, for each value but the last, whether the next value begins a new run.
    """
    run_starts = np.flatnonzero(np.append(True, differs))
    ends_run = np.append(differs, True)
    return Frequencies(table.values[ends_run], np.add.reduceat(table.weights, run_starts))
