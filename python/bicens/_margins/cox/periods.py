"""This module finds the periods in which each stratum of a Cox model always has someone at risk."""

from dataclasses import dataclass

import numpy as np

from bicens._arrays import Floats, Ints
from bicens._durations.sample import DurationSample
from bicens._margins.marginal_model import FollowedPeriod

# A time in which nobody is at risk matters if it is over this share of the stratum's follow-up.
_LONG_GAP = 0.02


@dataclass(frozen=True)
class Periods:
    """Periods lists the stretches of follow-up without a gap, by stratum and then by time."""

    strata: Ints
    starts: Floats
    ends: Floats

    @classmethod
    def of(cls, units: DurationSample) -> "Periods":
        """Find the periods. Without delayed entry, each stratum has one that starts at 0."""
        strata = units.regressors[0].strata
        exits = units.limits.left[0].clip(0)
        latest = np.zeros(strata.max() + 1)
        np.maximum.at(latest, strata, exits)
        if units.entry is None:
            return cls(np.arange(len(latest)), np.zeros(len(latest)), latest)
        entries = units.entry[0].clip(0)
        order = np.lexsort([entries, strata])
        strata, entries, exits = (values[order] for values in (strata, entries, exits))
        # As a share of its stratum's follow-up, a time can be compared across all strata at once.
        spans = np.maximum(latest, 1e-300)[strata]
        followed_to = np.maximum.accumulate(2 * strata + exits / spans)
        gaps = (2 * strata + entries / spans)[1:] - followed_to[:-1]
        follows_gap = np.append(False, (gaps > _LONG_GAP) & (exits > entries)[1:])
        begins_period = np.append(True, strata[1:] > strata[:-1]) | follows_gap
        ends = np.maximum.reduceat(exits, np.flatnonzero(begins_period))
        return cls(strata[begins_period], entries[begins_period], ends)

    def holding(self, strata: Ints, times: Floats) -> Ints:
        """Return each time's period: the first of its stratum that has not ended before it."""
        last = np.searchsorted(self.strata, strata, "right") - 1
        # A key is the stratum plus a share of time below a half, so one search serves all strata.
        scale = 2 * max(float(self.ends.max()), 1e-300)
        keys = strata + np.nan_to_num(times / scale).clip(0, 0.5)
        return np.asarray(np.minimum(np.searchsorted(self.strata + self.ends / scale, keys), last))

    def follow_up(self, strata: Ints, times: Floats) -> FollowedPeriod:
        """Return for each time the start of its own period, and the end of its stratum's last."""
        first = np.searchsorted(self.strata, strata)
        last = np.searchsorted(self.strata, strata, "right") - 1
        own = self.holding(strata, times)
        has_ended = np.zeros(len(strata), bool)
        return FollowedPeriod(self.starts[own], self.ends[last], has_ended, own > first)
