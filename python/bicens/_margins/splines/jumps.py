"""This module finds jumps in a hazard from exact times, and lets a spline follow them.

A jump in the hazard is a corner in the baseline. A spline whose knots are spread out rounds the
corner off, and its bias there is about as large as its standard error, which no test can detect.
Exact times place a jump to within a few events, so two close knots there remove the bias, and the
doubt about their place adds little to the errors.

The number at risk changes slowly, so the rate at which events are seen jumps where the hazard does.
That rate only proposes a place. The model's own likelihood decides whether the knots are kept.
"""

from dataclasses import replace

import numpy as np
from scipy.special import xlogy

from bicens._arrays import Floats, Ints
from bicens._margins.splines.knots import BaselineTimes
from bicens._margins.splines.spline import Spline

# The rates before and after a time are each taken over at least this many distinct times.
_SHORTEST_WINDOW = 8
# A jump leaves at least this many distinct times on each side of it, within those two windows.
_FEWEST_BESIDE = 3
# A jump is proposed where the likelihood ratio statistic of the two rates exceeds this. Gentle
# hazards seldom reach it, though it is the largest of many.
_LEAST_STATISTIC = 20.0
# Times within this share of each other differ by rounding error, which is no sign of a high rate.
_TIED = 1e-9
# The most jumps that are proposed for one baseline. Each costs a refit.
MOST_JUMPS = 3


def find_jumps(baseline: BaselineTimes) -> list[Floats]:
    """Return the first and last time of each jump in the rate at which events are seen.

    The clearest jump comes first. There are none unless most of the events' times are exact.
    """
    limits = baseline.sample.limits
    if 2 * limits.exact.sum() <= np.isfinite(limits.right).sum():
        return []
    times, shares = baseline.event_limits
    is_distinct = np.diff(times, append=np.inf) > _TIED * times
    times = times[is_distinct]
    counts = shares[is_distinct] * baseline.n_events
    window = max(round(len(times) ** 0.5), _SHORTEST_WINDOW)
    middles = np.arange(_FEWEST_BESIDE, len(times) - _FEWEST_BESIDE)
    starts = np.maximum(middles - window, 0)
    stops = np.minimum(middles + window, len(times) - 1)
    statistics = _rate_statistics(times, counts, starts, middles, stops)
    jumps: list[Floats] = []
    while len(jumps) < MOST_JUMPS and statistics.max(initial=0) > _LEAST_STATISTIC:
        clearest = statistics.argmax()
        position = _change_point(times, counts, starts[clearest], stops[clearest])
        jumps.append(_ends_of_jump(times, starts[clearest], position, stops[clearest]))
        statistics[(starts <= position) & (position <= stops)] = 0
    return jumps


def with_jumps(baseline: BaselineTimes, spline: Spline, jumps: list[Floats]) -> Spline:
    """Return the spline with knots at both ends of each jump, less any that lie too near those."""
    ends = np.log(np.concatenate(jumps) - spline.origin)
    bare = replace(spline, knots=np.unique(np.append(spline.knots[[0, -1]], ends)))
    return baseline.with_knots(bare, spline.knots[1:-1])


def _rate_statistics(
    times: Floats, counts: Floats, starts: Ints, middles: Ints, stops: Ints
) -> Floats:
    """Return the likelihood ratio statistics for a change in a Poisson rate at each middle.

    `counts` are the numbers of events up to the sorted `times`, and the other arguments are
    positions in both. A stretch of length w with d events has the log-likelihood d log(d / w) − d.
    """

    def loglik(first: Ints, last: Ints) -> Floats:
        """Return d log(d / w) for the stretches between these positions."""
        n_events = counts[last] - counts[first]
        return np.asarray(xlogy(n_events, n_events / (times[last] - times[first])))

    return 2 * (loglik(starts, middles) + loglik(middles, stops) - loglik(starts, stops))


def _change_point(times: Floats, counts: Floats, start: int, stop: int) -> int:
    """Return the position between `start` and `stop` at which the rate most likely changes."""
    middles = np.arange(start + _FEWEST_BESIDE, stop - _FEWEST_BESIDE + 1)
    starts = np.full_like(middles, start)
    stops = np.full_like(middles, stop)
    return int(middles[_rate_statistics(times, counts, starts, middles, stops).argmax()])


def _ends_of_jump(times: Floats, start: int, position: int, stop: int) -> Floats:
    """Return the two times between which the hazard moves from one level to the other.

    The event at `position` is the outermost at the high rate, which is expected to go on for one
    more of its own gaps. The move takes two such gaps, but stops short of the next event.
    """
    time = times[position]
    gap_before = (time - times[start]) / (position - start)
    gap_after = (times[stop] - time) / (stop - position)
    if gap_before < gap_after:
        return np.array([time, time + min(2 * gap_before, (times[position + 1] - time) / 2)])
    return np.array([time - min(2 * gap_after, (time - times[position - 1]) / 2), time])
