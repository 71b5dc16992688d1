"""Predictions from a model whose baselines are parameters, by the delta method.

Such a model need only give the log probability of a rectangle and its gradient. Conditional
survival, hazards and quantiles all follow from that.
"""

from abc import abstractmethod
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from bicens._arrays import Floats
from bicens._durations.duration_model import DurationModel, LogEstimates
from bicens._durations.rectangles import Rectangles
from bicens._durations.sample import Regressors
from bicens._likelihood.contributions import AnyMatrix


class CornerProbabilities(NamedTuple):
    """The probability that each unit's times outlast each corner of a grid of cells."""

    probabilities: Floats
    """The probabilities, with an axis for each member's edges and then one for the units."""
    gradients: Floats | None = None
    """The gradients of their weighted sums, as edges… × parameters × groups, if they are known."""


class FullLikelihoodModel(DurationModel):
    """A FullLikelihoodModel gives every rectangle of times a probability."""

    @abstractmethod
    def log_probability(
        self, regressors: Sequence[Regressors], region: Rectangles
    ) -> tuple[Floats, AnyMatrix]:
        """Return the log probability of each unit's region, and its gradient.

        An exact time contributes a density. The gradients are units × parameters. A region that
        is impossible gets −∞ and a gradient of zero.
        """

    @abstractmethod
    def corner_probabilities(
        self, units: slice, edges: Sequence[Floats], group_weights: Floats
    ) -> tuple[CornerProbabilities, CornerProbabilities]:
        """Return the probabilities of outlasting the corners, given what was seen and beforehand.

        `units` is a block of the fitted units, `edges` has each member's times from −∞ to ∞, and
        `group_weights` is units × groups.
        """

    def errors(self, gradients: AnyMatrix) -> Floats:
        """Return errors by the delta method; NaN for a quantity that the data do not determine."""
        return self.covariance.errors(gradients)

    def log_conditional_probability(
        self, regressors: Sequence[Regressors], event: Rectangles, known: Rectangles
    ) -> LogEstimates:
        """Return log P(event) − log P(known), with its standard error."""
        logs, gradients = self._log_ratio(regressors, event, known)
        return LogEstimates(logs, self.errors(gradients))

    def log_hazard(
        self, regressors: Sequence[Regressors], axis: int, times: Floats, known: Rectangles
    ) -> Floats:
        """Return the log of one axis's density over its probability of still being at risk."""
        return self._log_hazard(regressors, axis, times, known)[0]

    def log_hazard_errors(
        self, regressors: Sequence[Regressors], axis: int, times: Floats, known: Rectangles
    ) -> Floats:
        """Return the delta-method standard errors of `log_hazard`."""
        return self.errors(self._log_hazard(regressors, axis, times, known)[1])

    def _log_hazard(
        self, regressors: Sequence[Regressors], axis: int, times: Floats, known: Rectangles
    ) -> tuple[Floats, AnyMatrix]:
        """Return the log hazard and its gradient, as units × parameters."""
        ends_then = known.with_limits(axis, times, times)
        is_at_risk = known.with_limits(axis, times, known.right[axis])
        return self._log_ratio(regressors, ends_then, is_at_risk)

    def _log_ratio(
        self, regressors: Sequence[Regressors], numerator: Rectangles, denominator: Rectangles
    ) -> tuple[Floats, AnyMatrix]:
        """Return the log of a ratio of probabilities and its gradient; NaN where both are zero."""
        above, above_gradients = self.log_probability(regressors, numerator)
        below, below_gradients = self.log_probability(regressors, denominator)
        with np.errstate(invalid="ignore"):
            return above - below, above_gradients - below_gradients


def corners(edges: Sequence[Floats]) -> Iterator[tuple[tuple[int, ...], Floats]]:
    """Yield the position of each corner of a grid that can be outlasted, and its times as axes × 1.

    Each member's last edge is ∞, which nothing outlasts.
    """
    for corner in np.ndindex(*(len(of_member) - 1 for of_member in edges)):
        times = [[of_member[place]] for of_member, place in zip(edges, corner, strict=True)]
        yield corner, np.array(times)
