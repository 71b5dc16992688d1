"""This module looks for censored values that were recorded just short of their limit.

Such values would count as exact and bias the estimates. They show as a heap: many rows at the
highest value under a limit, or very close to the limit.
"""

from typing import NamedTuple

import numpy as np
import polars as pl

from bicens._arrays import Floats
from bicens._frames.rows import Rows
from bicens._limited.regions import ColumnLimits, flag_advice

# Fewer rows than this can lie together by accident, so they are no heap.
_FEWEST_ROWS = 5
# With more distinct limits than this, they are taken to vary freely from row to row.
_MOST_LIMITS = 1000
# Distances from the limit are counted in bins, by their binary exponent. This is the exponent of
# the smallest positive float, and so of the first bin.
_LOWEST_EXPONENT = -1074
# The number of those bins, which is enough for the exponent of any float.
_N_EXPONENTS = 2100
# A value is near its limit if its distance is under about 2⁻⁷, or 1%, of the 95th percentile of the
# rows' distances. This is that number of halvings.
_HALVINGS = 7


class _Heap(NamedTuple):
    """A heap is a number of rows, with one of their values and its limit as an example."""

    n_rows: int
    value: float
    limit: float


class _NearestRow(NamedTuple):
    """A _NearestRow is the row closest to its limit, which a warning quotes as an example.

    The distance is the first field, so that `min` picks the nearer of two such rows.
    """

    distance: float
    value: float
    limit: float


class Heaps:
    """A Heaps gathers, chunk by chunk, the values of one column that fall short of one limit.

    `sign` is 1 for the upper limit and −1 for the lower. Values and limits are multiplied by it,
    so that the methods need only handle an upper limit.
    """

    def __init__(self, bounds: ColumnLimits, sign: int) -> None:
        """Start with no rows seen."""
        self.bounds = bounds
        self._sign = sign
        self._distance_counts = np.zeros(_N_EXPONENTS)
        """The number of rows by the binary exponent of their distance from the limit."""
        self._nearest = _NearestRow(np.inf, np.nan, np.nan)
        self._reached_limits: Floats = np.zeros(0)
        """The distinct limits that the value of some row reaches."""
        self._top_values: pl.DataFrame | None = pl.DataFrame(
            schema={"limit": pl.Float64, "value": pl.Float64, "len": pl.UInt32}
        )
        """The two highest values under each unreached limit; None if the limits are too many."""

    @property
    def may_miss_rows(self) -> bool:
        """Say whether the values may be top-coded below a limit that was given too high.

        The answer is no only if the rows have at most one limit, and at most one row has the
        highest value under it.
        """
        if self._top_values is None or self._top_values["limit"].n_unique() > 1:
            return True
        n_at_highest = self._top_values.sort("value")["len"].tail(1).sum()
        return bool(n_at_highest > 1)

    def add(self, rows: Rows) -> None:
        """Count the values of another chunk of rows."""
        given = self.bounds.upper if self._sign == 1 else self.bounds.lower
        if isinstance(given, float) and np.isinf(given):
            return
        values, lower, limits = self.bounds.read(rows)
        if self._sign == -1:
            values = -values
            limits = -lower
        is_short = (values < limits) & np.isfinite(limits)
        if self._top_values is not None:
            reached = pl.Series(limits[values >= limits]).unique()
            self._reached_limits = np.union1d(self._reached_limits, reached)
        if is_short.any():
            self._add_distances(values[is_short], limits[is_short])
            self._add_top_values(values[is_short], limits[is_short])

    def finding(self) -> str | None:
        """Return the warning about a heap in the rows seen, or None if there is no heap."""
        heap = self._heap_at_top_value() or self._heap_near_limit()
        if heap is None:
            return None
        # Adding 0 turns −0 into 0.
        value = self._sign * heap.value + 0
        limit = self._sign * heap.limit + 0
        return (
            f"Column {self.bounds.column!r} has {heap.n_rows:,} rows heaped short of their limit, "
            f"such as {value:.15g} for a limit of {limit:.15g}. They count as exact, which biases "
            f"the estimates if they are censored. {flag_advice()}"
        )

    def _add_distances(self, values: Floats, limits: Floats) -> None:
        """Add to the histogram of distances below the limit, and remember the nearest row."""
        distances = limits - values
        row = distances.argmin()
        self._nearest = min(self._nearest, _NearestRow(distances[row], values[row], limits[row]))
        # No rounding moves a limit of zero, and amounts often crowd towards it.
        _, exponents = np.frexp(distances[limits != 0])
        self._distance_counts += np.bincount(exponents - _LOWEST_EXPONENT, minlength=_N_EXPONENTS)

    def _add_top_values(self, values: Floats, limits: Floats) -> None:
        """Keep the two highest values under each limit that no row reaches, with their counts."""
        if self._top_values is None:
            return
        rows = pl.DataFrame({"limit": limits, "value": values})
        rows = rows.filter(~pl.col("limit").is_in(self._reached_limits.tolist()))
        n_limits_kept = len(self._top_values) / 2
        if len(self._reached_limits) + rows["limit"].n_unique() + n_limits_kept > _MOST_LIMITS:
            self._top_values = None
        elif rows.height:
            value = pl.col("value")
            second_highest = value.filter(value < value.max()).max().fill_null(-np.inf)
            top_rows = rows.filter(value >= second_highest.over("limit"))
            counts = top_rows.group_by("limit", "value").len()
            self._top_values = (
                pl.concat([self._top_values, counts], how="vertical_relaxed")
                .group_by("limit", "value")
                .sum()
                .filter(value.rank(descending=True).over("limit") <= 2)
            )

    def _heap_at_top_value(self) -> _Heap | None:
        """Find the rows at a highest value that is over twice as common as the second highest.

        The tail of a distribution thins out, so such a value is likely to be a top-code.
        """
        if self._top_values is None or not self._top_values.height:
            return None
        is_reached = np.isin(self._top_values["limit"].to_numpy(), self._reached_limits)
        n_highest = pl.col("len").last()
        heaps = (
            self._top_values.filter(~is_reached)
            .sort("value")
            .group_by("limit")
            .agg(n_highest, pl.col("value").last(), n_second=pl.col("len").sum() - n_highest)
            .filter(pl.col("n_second") > 0, pl.col("len") >= _FEWEST_ROWS + 2 * pl.col("n_second"))
            .sort("len", "limit")
        )
        if not heaps.height:
            return None
        return _Heap(int(heaps["len"].sum()), heaps["value"][-1], heaps["limit"][-1])

    def _heap_near_limit(self) -> _Heap | None:
        """Find the rows that crowd within a small distance d of their limit.

        A smooth density puts seven times as many rows between d and 8d as within d. In a heap,
        those within d are over four times as many as the others.
        """
        n_within = np.cumsum(self._distance_counts)
        bin_of_most_rows = int(np.searchsorted(n_within, 0.95 * n_within[-1]))
        n_near_bins = max(bin_of_most_rows - _HALVINGS, 0)
        n_near = n_within[:n_near_bins]
        # Each bin doubles the distance, so 8d lies three bins on.
        n_farther = n_within[3 : n_near_bins + 3] - n_near
        is_heap = n_near >= _FEWEST_ROWS + 4 * n_farther
        if not is_heap.any():
            return None
        n_rows = int(n_near[is_heap][-1])
        return _Heap(n_rows, float(self._nearest.value), float(self._nearest.limit))
