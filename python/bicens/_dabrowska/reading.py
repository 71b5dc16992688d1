"""From the user's table to ranked pairs, each time of which is exact or right-censored."""

from dataclasses import replace

import numpy as np

from bicens import _core
from bicens._curves.axes import Axis
from bicens._curves.solving import core_columns
from bicens._dabrowska.surface import Surface
from bicens._frames.tables import refuse_rows
from bicens._runtime.native import RankedSample, core
from bicens._runtime.options import either
from bicens._sample.observations import Observations
from bicens._sample.reading import Request
from bicens._times.intervals import Intervals, warn_near_tie


class RightCensoredPairs(Request):
    def checked(self, time: Intervals) -> Intervals:
        return _checked(time)


def surface_of(observations: Observations, weight_type: str) -> Surface:
    with core() as runner:
        ranks, sample = _core.rank_rows(core_columns([observations]), runner)
    axes = []
    for limits, (values, near_tie) in zip(observations.times, ranks, strict=True):
        axes.append(Axis(limits.name, limits.scale, limits.closed, values))
        if near_tie:
            warn_near_tie(limits, *near_tie)
    return Surface(tuple(axes), RankedSample(*sample), weight_type, observations.doubt)


def _checked(limits: Intervals) -> Intervals:
    where = f"The time {limits.name!r} (in {', '.join(map(repr, limits.columns))})"
    npmle = either("bicens.npmle", "bicens npmle")
    exact = limits.left == limits.right
    refuse_rows(
        ~exact & (limits.right < np.inf),
        where,
        "is left- or interval-censored",
        f"Dabrowska's estimator takes only exact and right-censored times. Use {npmle}, which "
        "takes every kind.",
    )
    if limits.entry is None:
        return limits
    # An entry before the first event changes no risk set.
    refuse_rows(
        limits.entry >= limits.left.min(where=exact, initial=np.inf),
        where,
        "enters late",
        f"Dabrowska's estimator does not take delayed entry. Use {npmle} on each time alone, "
        "with its entry.",
    )
    return replace(limits, entry=None)
