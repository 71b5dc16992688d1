"""This module records when the rows of each baseline were seen, for the checks of predictions.

A *margin* is the distribution of one time alone, and has a baseline for each *stratum*. A *limit*
is an end of the interval in which a time was seen to lie. A row's *entry* is the time from which it
was followed.
"""

from dataclasses import dataclass, replace

import numpy as np

from bicens._arrays import Floats
from bicens._durations.sample import DurationSample
from bicens._margins.cox.periods import Periods

# A baseline counts as seen from the time by which its events have this many limits. One limit is
# not enough, since a spline can take almost any value at a few stray early visits.
_ENOUGH_LIMITS = 20
# In a small sample, this share of the events' limits is enough.
_ENOUGH_SHARE = 0.05


@dataclass(frozen=True)
class MarginExtent:
    """A MarginExtent says when one margin's rows were seen. It is kept in a fit without rows."""

    periods: Periods
    """The stretches of time in which some row of a stratum may have been at risk."""
    first_seen: Floats
    """For each stratum, the time by which enough limits have been seen to place its baseline."""
    unplaced_shares: Floats
    """For each stratum, the share of rows known only to have ended by `first_seen` or some later
    time. It bounds the share that ended before `first_seen` without the data saying when."""

    @classmethod
    def of(cls, times: DurationSample) -> "MarginExtent":
        """Measure the extent of a margin's single times."""
        limits = times.limits
        # A row whose time is bracketed may have been at risk up to its right limit.
        exits = np.where(np.isfinite(limits.right), limits.right, limits.left)
        periods = Periods.of(replace(times, limits=replace(limits, left=exits)))
        strata = times.regressors[0].strata
        rows_by_stratum = np.split(
            np.argsort(strata, kind="stable"), np.cumsum(np.bincount(strata))[:-1]
        )
        beginnings = np.array([_beginning(times.take(rows)) for rows in rows_by_stratum])
        return cls(periods, beginnings[:, 0].copy(), beginnings[:, 1].copy())

    @property
    def first_entries(self) -> Floats:
        """Return each stratum's earliest entry, which is 0 without delayed entry."""
        is_first = np.append(True, np.diff(self.periods.strata) > 0)
        return np.asarray(self.periods.starts[is_first])


def _beginning(times: DurationSample) -> tuple[float, float]:
    """Return the `first_seen` and the `unplaced_shares` of `MarginExtent`, for one stratum."""
    left = times.limits.left[0]
    right = times.limits.right[0]
    first_entry = max(float(times.truncation_region.left.min(initial=np.inf)), 0.0)
    has_ended = np.isfinite(right)
    has_no_left_limit = has_ended & (left <= first_entry) & (left < right)
    if not has_no_left_limit.any():
        return first_entry, 0.0
    has_left_limit = has_ended & ~has_no_left_limit
    limits = np.append(left[has_left_limit], right[has_ended])
    counts = np.append(times.design.counts[has_left_limit], times.design.counts[has_ended])
    order = np.argsort(limits)
    n_seen = np.cumsum(counts[order])
    n_needed = min(_ENOUGH_LIMITS, _ENOUGH_SHARE * n_seen[-1])
    first_seen = float(limits[order][np.searchsorted(n_seen, n_needed)])
    weights = times.design.weights
    unplaced = weights @ (has_no_left_limit & (right >= first_seen))
    return first_seen, float(unplaced / (weights @ times.is_seen[0]))
