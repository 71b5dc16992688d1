"""Who is at risk at each event of a right-censored time, and Mantel and Haenszel's sums."""

from dataclasses import dataclass

import numpy as np

from bicens._arrays import Bools, Floats, Ints
from bicens._times.intervals import Intervals, warn_near_tie

# The table of the numbers at risk, groups × times, is built in blocks of this many cells.
_MOST_CELLS = 2**22


def is_right_censored(time: Intervals) -> bool:
    """Say whether every row is exact or has no upper limit."""
    return bool(((time.left == time.right) | (time.right == np.inf)).all())


@dataclass(frozen=True)
class RiskSets:
    """The times of events are numbered from 0, stratum after stratum.

    A row is at risk from the time `first` up to, but not at, the time `stop`. If it has an event,
    that is at the last of these times.
    """

    first: Ints
    stop: Ints
    has_event: Bools
    n_times: int

    @classmethod
    def of(cls, time: Intervals, strata: Ints | None) -> "RiskSets":
        """Rank the times by one sort, and by a second one if there are strata."""
        n_rows = len(time.left)
        has_event = time.left == time.right
        entry = time.entry
        if entry is None and strata is not None:
            entry = np.full(n_rows, -np.inf)
        limits = time.left if entry is None else np.concatenate([time.left, entry])
        distinct, ranks = np.unique(limits, return_inverse=True)
        warn_of_near_ties(time, distinct)
        if strata is not None:
            keys = np.tile(strata, 2) * len(distinct) + ranks
            distinct, ranks = np.unique(keys, return_inverse=True)

        exits = ranks[:n_rows]
        is_event_time = np.zeros(len(distinct), dtype=bool)
        is_event_time[exits[has_event]] = True
        times_passed = np.cumsum(is_event_time)
        stop = times_passed[exits]
        if time.closed != "right":
            # A row in [t, ∞) may have had its event at t, so it is not known to be at risk then.
            stop -= is_event_time[exits] & ~has_event
        first = np.zeros_like(stop) if entry is None else times_passed[ranks[n_rows:]]
        return cls(first, np.maximum(stop, first), has_event, int(times_passed[-1]))

    def take(self, rows: Ints) -> "RiskSets":
        return RiskSets(self.first[rows], self.stop[rows], self.has_event[rows], self.n_times)

    def sums(
        self, groups: Ints, counts: Floats, importance: Floats | None = None
    ) -> tuple[Floats, Floats]:
        """Return each group's observed less expected events, and their covariance matrix.

        At a time with d events among n at risk, of whom the groups have the shares p, the
        expected events are d p, and their hypergeometric covariance is
        d (n − d) / (n − 1) × (diag(p) − p pᵀ) (Mantel 1966). `importance` weights the times.
        """
        n_groups = int(groups.max()) + 1
        event_counts = counts * self.has_event
        all_events = np.bincount(self.stop, event_counts, self.n_times + 1)[1:]
        if importance is None:
            importance = np.ones(self.n_times)
        else:
            event_counts *= np.append(0.0, importance)[self.stop]
        differences = np.bincount(groups, event_counts, n_groups).astype(np.float64)
        products = np.zeros((n_groups, n_groups))
        length = max(_MOST_CELLS // n_groups, 1)
        for start in range(0, self.n_times, length):
            end = min(start + length, self.n_times)
            at_risk = self._at_risk(groups, counts, n_groups, start, end)
            events = all_events[start:end]
            total = np.maximum(at_risk.sum(axis=0), events)
            shares = np.divide(at_risk, total, out=np.zeros_like(at_risk), where=events > 0)
            # Less than one event, which only fractional counts give, is no tie.
            others = total - np.minimum(events, 1)
            for_ties = np.divide(total - events, others, out=np.zeros_like(total), where=others > 0)
            differences -= shares @ (importance[start:end] * events)
            products += shares * (importance[start:end] ** 2 * events * for_ties) @ shares.T
        # The rows of the covariance add to 0. That gives its diagonal without cancellation.
        np.fill_diagonal(products, 0)
        return differences, np.diag(products.sum(axis=1)) - products

    def _at_risk(self, groups: Ints, counts: Floats, n_groups: int, start: int, end: int) -> Floats:
        """Return the numbers at risk, groups × the times from `start` to before `end`."""
        width = end - start + 1
        offsets = groups * width - start
        is_only_block = end - start == self.n_times

        def tally(places: Ints) -> Floats:
            cells = offsets + (places if is_only_block else np.clip(places, start, end))
            return np.bincount(cells, counts, n_groups * width).astype(np.float64, copy=False)

        changes = tally(self.first)
        changes -= tally(self.stop)
        return np.cumsum(changes.reshape(n_groups, width)[:, :-1], axis=1)


def warn_of_near_ties(time: Intervals, limits: Floats) -> None:
    """Show `warn_near_tie` the closest of the sorted limits, as the solver does for its fits."""
    limits = limits[np.isfinite(limits)]
    smaller, larger = limits[:-1], limits[1:]
    with np.errstate(over="ignore"):
        gaps = (larger - smaller) / np.maximum(larger, -smaller)
    close = np.flatnonzero(gaps <= 1e-7)
    close = close[(smaller[close] % 1 != 0) | (larger[close] % 1 != 0)]
    if len(close):
        closest = close[gaps[close].argmin()]
        warn_near_tie(time, float(smaller[closest]), float(larger[closest]))
