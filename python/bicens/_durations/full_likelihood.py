"""A model whose baselines are parameters predicts by the delta method, as this module does.

Such a model need only give the log probability of a rectangle and its gradient. Conditional
survival, hazards and quantiles all follow from that.

A *unit* is one time or a pair of times, and a *rectangle* or *region* is an interval for each of
its times (its *axes*). `known` is the rectangle on which a prediction is conditional. `nodes` holds
the times and weights of a sum Σ weight × S(time), such as a quadrature rule for the area under the
survival curve S. A *corner* is a point (s, t) of a grid of times, and a pair *outlasts* it if T₁ >
s and T₂ > t. For a single time, a corner is just one time.
"""

from abc import abstractmethod
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse

from bicens._arrays import Floats
from bicens._durations.duration_model import AveragedSurvival, DurationModel, LogEstimates
from bicens._durations.quadrature import Nodes
from bicens._durations.rectangles import Rectangles
from bicens._durations.sample import Regressors, block_slices, take_units
from bicens._likelihood.contributions import AnyMatrix, as_dense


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
    def log_survival_with_gradients(
        self, margin: int, regressors: Sequence[Regressors], times: Floats
    ) -> tuple[Floats, AnyMatrix]:
        """Return `log_survival`, and its gradients as rows × parameters."""

    @abstractmethod
    def corner_probabilities(
        self, units: slice, edges: Sequence[Floats], group_weights: Floats
    ) -> tuple[CornerProbabilities, CornerProbabilities]:
        """Return each unit's joint survival at the corners of a grid, with and without its outcome.

        The first result is conditional on the unit's observed intervals. The second is what the
        model predicts before they are observed.

        `units` is a block of the fitted units, `edges` has each member's times from −∞ to ∞, and
        `group_weights` is units × groups.
        """

    def errors(self, gradients: AnyMatrix) -> Floats:
        """Return delta-method standard errors from gradients that are quantities × parameters.

        A quantity that the data do not identify gets NaN.
        """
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

    def survival_sums(
        self, regressors: Sequence[Regressors], axis: int, known: Rectangles, nodes: Nodes
    ) -> tuple[Floats, Floats]:
        """Return weight × S(time | known) as units × nodes, and each sum's delta-method error."""
        units, places = np.nonzero(nodes.weights)
        at_nodes = known.take(units)
        beyond = at_nodes.with_limits(axis, nodes.times[units, places], at_nodes.right[axis])
        log_known, known_gradients = self.log_probability(regressors, known)
        parts = np.zeros(nodes.weights.shape)
        if not len(units):
            return parts, np.zeros(len(known))
        logs, log_gradients = self.log_probability(take_units(regressors, units), beyond)
        parts[units, places] = nodes.weights[units, places] * np.exp(logs - log_known[units])
        # The errors are of the mean survival over the span, whose gradient has a length near 1.
        spans = np.maximum(nodes.weights.sum(axis=1), 1e-300)
        spans = np.minimum(spans, np.maximum(100 * parts.sum(axis=1), 1e-300))
        shares = parts / spans[:, None]
        cells = (shares[units, places], (units, np.arange(len(units))))
        summing = sparse.csr_array(cells, shape=(len(known), len(units)))
        gradients = as_dense(summing @ log_gradients)
        gradients -= shares.sum(axis=1)[:, None] * as_dense(known_gradients)
        return parts, spans * self.errors(gradients)

    def averaged_survival(
        self, margin: int, regressors: Sequence[Regressors], shares: Floats, nodes: Nodes
    ) -> AveragedSurvival:
        """Return each row's Σ weight × S(time), and the influence function of their average.

        The average weights the rows by `shares`. Its influence function is its derivative in each
        fitted unit's weight. If a subclass's `errors` exceed those of the plain delta method, the
        excess variance is returned too.
        """
        ((times,), (weights,)) = nodes
        values = np.empty(len(shares))
        gradient = np.zeros((1, len(self.parameters)))
        for block in block_slices(len(shares), len(times)):
            rows = np.arange(block.start, block.stop)
            at_nodes = take_units(regressors, rows.repeat(len(times)))
            logs, log_gradients = self.log_survival_with_gradients(
                margin, at_nodes, np.tile(times, len(rows))
            )
            parts = np.exp(logs).reshape(len(rows), -1) * weights
            values[block] = parts.sum(axis=1)
            gradient += log_gradients.T @ (shares[block, None] * parts).ravel()
        span = max(weights.sum(), 1e-300)
        scaled = gradient / span
        unexplained = self.errors(scaled) ** 2 - self.covariance.errors(scaled) ** 2
        influences = self.influences(gradient)[:, 0]
        return AveragedSurvival(values, influences, float(np.maximum(unexplained[0], 0) * span**2))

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
        if np.isneginf(denominator.left).all() and np.isposinf(denominator.right).all():
            # Most predictions are given nothing, which has the probability 1.
            return above, above_gradients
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
