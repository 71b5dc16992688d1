"""This module checks that pairs of times are exact or right-censored, and ranks them."""

from dataclasses import replace

import numpy as np

from bicens._curves.solving import checked_units, pool, rank
from bicens._dabrowska.surface import Surface
from bicens._frames.tables import refuse_rows
from bicens._runtime.options import either
from bicens._sample.observations import Observations
from bicens._sample.reading import Request
from bicens._times.intervals import Intervals


class RightCensoredPairs(Request):
    """RightCensoredPairs is a request that takes only the times that Dabrowska's estimator can."""

    def checked(self, time: Intervals) -> Intervals:
        """Return the time without its entry, after refusing what the estimator cannot take.

        Left censoring, interval censoring and an entry at or after the first event are refused. An
        earlier entry changes no risk set, so it is dropped.
        """
        where = f"The time {time.name!r} (in {', '.join(map(repr, time.columns))})"
        npmle = either("bicens.npmle", "bicens npmle")
        is_exact = time.left == time.right
        refuse_rows(
            ~is_exact & (time.right < np.inf),
            where,
            "is left- or interval-censored",
            f"Dabrowska's estimator takes only exact and right-censored times. Use {npmle}, which "
            "takes every kind.",
        )
        if time.entry is None:
            return time
        # An entry before the first event changes no risk set.
        first_event = time.left.min(where=is_exact, initial=np.inf)
        refuse_rows(
            time.entry >= first_event,
            where,
            "enters late",
            f"Dabrowska's estimator does not take delayed entry. Use {npmle} on each time alone, "
            "with its entry.",
        )
        return replace(time, entry=None)


def surface_of(observations: Observations, weight_type: str) -> Surface:
    """Return Dabrowska's estimate, which keeps the distinct pairs with their times as ranks."""
    pooled = pool(observations)
    axes, sample = rank(pooled)
    return Surface(axes, sample, weight_type, pooled.doubt, checked_units(pooled))
