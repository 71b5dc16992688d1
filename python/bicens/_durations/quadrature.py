"""This module turns a restricted mean, ∫ S(t) dt, into a weighted sum of survival at some times.

Time is divided at *cuts* into intervals, the *panels*. Each panel gets a Gauss–Legendre rule, whose
times and weights are the *nodes*.
"""

from typing import NamedTuple

import numpy as np

from bicens._arrays import Floats

# A step function with up to this many steps is integrated exactly, with a panel for each step.
_MOST_STEPS = 2000
# A step function with more steps is integrated over 1.5 times this many panels, to bound the cost.
_PANELS_OF_MANY_STEPS = 500
# The number of Gauss–Legendre nodes in each panel of a smooth curve.
_POINTS_IN_PANEL = 4
# A smooth curve is cut at 2ᵏ × the last observed time, so that panels are short near 0, where the
# hazard may change fast. The lowest k is that of the curve's first feature, within this range.
_FIRST_DOUBLINGS = (-300, -12)
# This is the highest k, at which the integral for a mean without a horizon stops.
_LAST_DOUBLING = 60


class Nodes(NamedTuple):
    """The times and weights of the sums Σ weight × S(time), as predictions × nodes."""

    times: Floats
    weights: Floats


class Panels(NamedTuple):
    """Panels cut time into stretches on each of which survival is constant, or else smooth."""

    cuts: Floats
    """The increasing times at which one panel ends and the next begins."""
    n_points: int
    """The number of nodes in each panel."""

    @classmethod
    def of_steps(cls, steps: Floats) -> "Panels":
        """Return the panels of a curve that falls only at these times.

        The sum is exact for up to 2,000 steps. Beyond that a panel holds several, and its middle
        stands for it.
        """
        cuts = np.unique(steps[np.isfinite(steps)])
        if len(cuts) > _MOST_STEPS:
            by_events = cuts[np.linspace(0, len(cuts) - 1, _PANELS_OF_MANY_STEPS // 2).astype(int)]
            by_time = np.linspace(cuts[0], cuts[-1], _PANELS_OF_MANY_STEPS // 2)
            # A row at high risk has ended within the first steps, so those stay nearly exact.
            at_first = cuts[np.geomspace(1, len(cuts), _PANELS_OF_MANY_STEPS // 2).astype(int) - 1]
            cuts = np.unique([by_events, by_time, at_first])
        return cls(cuts, 1)

    @classmethod
    def of_smooth_curve(cls, features: Floats, last_seen: float) -> "Panels":
        """Return panels that double in length, cut also at `features`, such as a spline's knots.

        `last_seen` is the last observed time, which sets the scale.
        """
        first_feature = features.min(initial=last_seen, where=features > 0)
        first = np.floor(np.log2(first_feature / last_seen)).clip(*_FIRST_DOUBLINGS)
        doublings = last_seen * 2.0 ** np.arange(first, _LAST_DOUBLING + 1)
        is_useful = (features > doublings[0]) & (features < doublings[-1])
        return cls(np.union1d(doublings, features[is_useful]), _POINTS_IN_PANEL)

    def within(self, start: float, stop: float) -> "Panels":
        """Return the panels without the cuts that lie outside a stretch of time."""
        return self._replace(cuts=self.cuts[(self.cuts > start) & (self.cuts < stop)])

    @property
    def n_nodes(self) -> int:
        """Return the number of nodes in one integral, not counting any from `own_cuts`."""
        return (len(self.cuts) + 1) * self.n_points

    def nodes(self, starts: Floats, stops: Floats, own_cuts: Floats | None = None) -> Nodes:
        """Return the nodes of each prediction's integral from its start to its finite stop.

        `own_cuts` are further cuts of each, as predictions × cuts. Each row of times is sorted.
        """
        cuts = np.broadcast_to(self.cuts, (len(starts), len(self.cuts)))
        if own_cuts is not None:
            cuts = np.sort(np.hstack([cuts, own_cuts]), axis=1)
        edges = np.column_stack([starts, cuts.clip(starts[:, None], stops[:, None]), stops])
        half_widths = np.diff(edges, axis=1)[:, :, None] / 2
        points, weights = np.polynomial.legendre.leggauss(self.n_points)
        times = edges[:, :-1, None] + half_widths * (1 + points)
        shape = (len(starts), -1)
        return Nodes(times.reshape(shape), (half_widths * weights).reshape(shape))
