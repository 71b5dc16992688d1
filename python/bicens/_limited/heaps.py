"""Notices censored values that fall short of their limit, and so would count as exact."""

import numpy as np
import polars as pl

from bicens._arrays import Floats
from bicens._frames.rows import Rows
from bicens._limited.regions import ColumnLimits, flag_advice

_FEWEST_ROWS = 5
# With more distinct limits than this, they are taken to vary freely from row to row.
_MOST_LIMITS = 1000
# Distances from the limit are counted by their binary exponent, from the lowest that there is.
_LOWEST_EXPONENT, _N_EXPONENTS = -1074, 2100
# "Just short" is this many halvings below the distance within which most rows lie.
_HALVINGS = 7


class Heaps:
    """The values of one column beside one of its limits, gathered chunk by chunk.

    Signs are turned so that the limit is always an upper one.
    """

    def __init__(self, bounds: ColumnLimits, sign: int) -> None:
        self.bounds, self._sign = bounds, sign
        self._distances = np.zeros(_N_EXPONENTS)
        self._nearest = (np.inf, np.nan, np.nan)
        self._reached: Floats = np.zeros(0)
        self._tops: pl.DataFrame | None = pl.DataFrame(
            schema={"limit": pl.Float64, "value": pl.Float64, "len": pl.UInt32}
        )

    @property
    def may_miss_rows(self) -> bool:
        """Of limits that no row reaches: whether values may be censored elsewhere all the same.

        They are not, if there is one limit and one row has the highest value.
        """
        if self._tops is None or self._tops["limit"].n_unique() > 1:
            return True
        return bool(self._tops.sort("value")["len"].tail(1).sum() > 1)

    def add(self, rows: Rows) -> None:
        given = self.bounds.upper if self._sign == 1 else self.bounds.lower
        if isinstance(given, float) and np.isinf(given):
            return
        values, lower, upper = self.bounds.read(rows)
        values, limits = (values, upper) if self._sign == 1 else (-values, -lower)
        short = (values < limits) & np.isfinite(limits)
        if self._tops is not None:
            self._reached = np.union1d(self._reached, pl.Series(limits[values >= limits]).unique())
        if short.any():
            self._add_distances(values[short], limits[short])
            self._add_tops(values[short], limits[short])

    def finding(self) -> str | None:
        """What to tell the user, if there is a heap."""
        if (heap := self._heap_on_top() or self._heap_nearby()) is None:
            return None
        count, (value, limit) = heap[0], (self._sign * it + 0 for it in heap[1:])
        return (
            f"Column {self.bounds.column!r} has {count:,} rows heaped short of their limit, such "
            f"as {value:.15g} for a limit of {limit:.15g}. They count as exact, which biases the "
            f"estimates if they are censored. {flag_advice()}"
        )

    def _add_distances(self, values: Floats, limits: Floats) -> None:
        distances = limits - values
        at = distances.argmin()
        self._nearest = min(self._nearest, (distances[at], values[at], limits[at]))
        # No rounding moves a limit of zero, and amounts often crowd towards it.
        exponents = np.frexp(distances[limits != 0])[1] - _LOWEST_EXPONENT
        self._distances += np.bincount(exponents, minlength=_N_EXPONENTS)

    def _add_tops(self, values: Floats, limits: Floats) -> None:
        """Keep the two highest values under each limit that no row reaches, with their counts."""
        if self._tops is None:
            return
        rows = pl.DataFrame({"limit": limits, "value": values})
        rows = rows.filter(~pl.col("limit").is_in(self._reached.tolist()))
        if len(self._reached) + rows["limit"].n_unique() + len(self._tops) / 2 > _MOST_LIMITS:
            self._tops = None
        elif rows.height:
            value = pl.col("value")
            second = value.filter(value < value.max()).max().fill_null(-np.inf).over("limit")
            counted = rows.filter(value >= second).group_by("limit", "value").len()
            self._tops = (
                pl.concat([self._tops, counted], how="vertical_relaxed")
                .group_by("limit", "value")
                .sum()
                .filter(value.rank(descending=True).over("limit") <= 2)
            )

    def _heap_on_top(self) -> tuple[int, float, float] | None:
        """A tail thins out, so its last value should not be far commoner than the one before."""
        if self._tops is None or not self._tops.height:
            return None
        tops = self._tops.filter(~np.isin(self._tops["limit"].to_numpy(), self._reached))
        last = pl.col("len").last()
        heaps = (
            tops.sort("value")
            .group_by("limit")
            .agg(last, pl.col("value").last(), before=pl.col("len").sum() - last)
            .filter(pl.col("before") > 0, pl.col("len") >= _FEWEST_ROWS + 2 * pl.col("before"))
            .sort("len", "limit")
        )
        if not heaps.height:
            return None
        return int(heaps["len"].sum()), heaps["value"][-1], heaps["limit"][-1]

    def _heap_nearby(self) -> tuple[int, float, float] | None:
        """Smooth values put seven times as many rows between d and 8d of the limit as within d."""
        within = np.cumsum(self._distances)
        reach = max(int(np.searchsorted(within, 0.95 * within[-1])) - _HALVINGS, 0)
        near = within[:reach]
        heaped = near >= _FEWEST_ROWS + 4 * (within[3 : reach + 3] - near)
        if not heaped.any():
            return None
        return int(near[heaped][-1]), float(self._nearest[1]), float(self._nearest[2])
