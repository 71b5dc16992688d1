"""This module forms the risk sets of a right-censored time, and the log-rank sums over them."""

from dataclasses import dataclass

import numpy as np

from bicens._arrays import Bools, Floats, Ints
from bicens._times.intervals import Intervals, warn_near_tie

# The table of the numbers at risk, groups × times, is built in blocks of this many cells.
_MOST_CELLS = 2**22
# Two limits whose relative difference is at most this may differ only by rounding.
_NEAR_TIE = 1e-7


def is_right_censored(time: Intervals) -> bool:
    """Say whether every row is exact or has no upper limit."""
    return bool(((time.left == time.right) | (time.right == np.inf)).all())


@dataclass(frozen=True)
class RiskSets:
    """RiskSets says at which of the distinct event times each row is at risk.

    The event times are numbered from 0, stratum after stratum. A row is at risk at the times
    first ≤ j < stop. If it has an event, that is at the last of these.
    """

    first: Ints
    stop: Ints
    has_event: Bools
    n_times: int

    @classmethod
    def of(cls, time: Intervals, strata: Ints | None) -> "RiskSets":
        """Number the event times in each stratum, and find those at which each row is at risk."""
        n_rows = len(time.left)
        has_event = time.left == time.right
        entry = time.entry
        if entry is None and strata is not None:
            # An entry keeps a row out of the risk sets of the earlier strata.
            entry = np.full(n_rows, -np.inf)
        limits = time.left if entry is None else np.concatenate([time.left, entry])
        distinct, ranks = np.unique(limits, return_inverse=True)
        warn_of_near_ties(time, distinct)
        if strata is not None:
            # These keys sort the limits by stratum, and then by time.
            keys = np.tile(strata, 2) * len(distinct) + ranks
            distinct, ranks = np.unique(keys, return_inverse=True)

        exit_ranks = ranks[:n_rows]
        is_event_time = np.zeros(len(distinct), dtype=bool)
        is_event_time[exit_ranks[has_event]] = True
        n_times_passed = np.cumsum(is_event_time)
        stop = n_times_passed[exit_ranks]
        if time.closed != "right":
            # A row in [t, ∞) may have had its event at t, so it is not known to be at risk then.
            is_censored_at_an_event = is_event_time[exit_ranks] & ~has_event
            stop[is_censored_at_an_event] -= 1
        first = np.zeros_like(stop) if entry is None else n_times_passed[ranks[n_rows:]]
        return cls(first, np.maximum(stop, first), has_event, int(n_times_passed[-1]))

    def take(self, rows: Ints) -> "RiskSets":
        """Return the risk sets of these rows, which may repeat, on the same event times."""
        return RiskSets(self.first[rows], self.stop[rows], self.has_event[rows], self.n_times)

    def observed_less_expected(
        self, groups: Ints, counts: Floats, time_weights: Floats | None = None
    ) -> tuple[Floats, Floats]:
        """Return each group's observed less expected events, and their groups × groups covariance.

        At a time with d events among n at risk, of whom the groups have the shares p, the
        expected events are d p, and their hypergeometric covariance is
        d (n − d) / (n − 1) × (diag(p) − p pᵀ) (Mantel 1966). A time's weight multiplies its events,
        and the square of that weight multiplies their covariance.
        """
        n_groups = int(groups.max()) + 1
        row_events = counts * self.has_event
        # A row's event is at the time stop − 1.
        events_by_time = np.bincount(self.stop, row_events, self.n_times + 1)[1:]
        if time_weights is None:
            time_weights = np.ones(self.n_times)
        else:
            row_events *= np.append(0.0, time_weights)[self.stop]
        differences = np.bincount(groups, row_events, n_groups).astype(np.float64)
        products = np.zeros((n_groups, n_groups))
        block_length = max(_MOST_CELLS // n_groups, 1)
        for start in range(0, self.n_times, block_length):
            end = min(start + block_length, self.n_times)
            at_risk = self._numbers_at_risk(groups, counts, n_groups, start, end)
            events = events_by_time[start:end]
            weights = time_weights[start:end]
            total = np.maximum(at_risk.sum(axis=0), events)
            shares = np.divide(at_risk, total, out=np.zeros_like(at_risk), where=events > 0)
            # The factor for ties is (n − d) / (n − 1). Less than one event, which only fractional
            # counts give, is no tie and has the factor 1.
            divisors = total - np.minimum(events, 1)
            tie_factors = np.zeros_like(total)
            np.divide(total - events, divisors, out=tie_factors, where=divisors > 0)
            differences -= shares @ (weights * events)
            products += (shares * (weights**2 * events * tie_factors)) @ shares.T
        # The rows of the covariance add to 0. That gives its diagonal without cancellation.
        np.fill_diagonal(products, 0)
        return differences, np.diag(products.sum(axis=1)) - products

    def _numbers_at_risk(
        self, groups: Ints, counts: Floats, n_groups: int, start: int, end: int
    ) -> Floats:
        """Return the numbers at risk at the times start ≤ j < end, as groups × times."""
        # Each group has one more column, for the rows that enter or leave after these times.
        n_columns = end - start + 1
        offsets = groups * n_columns - start
        is_only_block = end - start == self.n_times

        def totals_at(times: Ints) -> Floats:
            """Sum the rows' counts by group and by `times`, in a flattened groups × times table."""
            cells = offsets + (times if is_only_block else np.clip(times, start, end))
            return np.bincount(cells, counts, n_groups * n_columns).astype(np.float64, copy=False)

        changes = totals_at(self.first)
        changes -= totals_at(self.stop)
        return np.cumsum(changes.reshape(n_groups, n_columns)[:, :-1], axis=1)


def warn_of_near_ties(time: Intervals, limits: Floats) -> None:
    """Warn if two of the sorted, distinct limits seem to differ only by rounding.

    The closest pair goes to `warn_near_tie`, as it does in a fit. Two whole numbers never count.
    """
    limits = limits[np.isfinite(limits)]
    smaller = limits[:-1]
    larger = limits[1:]
    with np.errstate(over="ignore"):
        relative_gaps = (larger - smaller) / np.maximum(larger, -smaller)
    close = np.flatnonzero(relative_gaps <= _NEAR_TIE)
    has_fraction = (smaller[close] % 1 != 0) | (larger[close] % 1 != 0)
    close = close[has_fraction]
    if len(close):
        closest = close[relative_gaps[close].argmin()]
        warn_near_tie(time, float(smaller[closest]), float(larger[closest]))
