"""From the user's table to ranked pairs, each time of which is exact or right-censored."""

from dataclasses import replace

import numpy as np

from bicens import _core
from bicens._curves.solving import checked_units, core_columns, pool, ranked_axes
from bicens._dabrowska.surface import Surface
from bicens._frames.tables import refuse_rows
from bicens._runtime.native import RankedSample, core
from bicens._runtime.options import either
from bicens._sample.observations import Observations
from bicens._sample.reading import Request
from bicens._times.intervals import Intervals


class RightCensoredPairs(Request):
    def checked(self, time: Intervals) -> Intervals:
        where = f"The time {time.name!r} (in {', '.join(map(repr, time.columns))})"
        npmle = either("bicens.npmle", "bicens npmle")
        exact = time.left == time.right
        refuse_rows(
            ~exact & (time.right < np.inf),
            where,
            "is left- or interval-censored",
            f"Dabrowska's estimator takes only exact and right-censored times. Use {npmle}, which "
            "takes every kind.",
        )
        if time.entry is None:
            return time
        # An entry before the first event changes no risk set.
        refuse_rows(
            time.entry >= time.left.min(where=exact, initial=np.inf),
            where,
            "enters late",
            f"Dabrowska's estimator does not take delayed entry. Use {npmle} on each time alone, "
            "with its entry.",
        )
        return replace(time, entry=None)


def surface_of(observations: Observations, weight_type: str) -> Surface:
    observations = pool(observations)
    with core() as runner:
        ranks, sample = _core.rank_rows(core_columns([observations]), runner)
    axes = ranked_axes(observations, ranks)
    return Surface(
        axes, RankedSample(*sample), weight_type, observations.doubt, checked_units(observations)
    )
