"""This module gives a scan the derivatives of a likelihood in an added covariate.

A covariate *shifts* each member's *level*, which is its linear predictor. Throughout, `values` are
those of the added columns, as members × units × columns. `changes` is how far each parameter falls
as a column's coefficient rises by one, as parameters × columns.

A *scan* score-tests many columns, each as one more covariate. A *unit* is one time, or a pair of
*members*.
"""

from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np

from bicens._arrays import Floats, Ints
from bicens._durations.sample import DurationSample
from bicens._likelihood.contributions import AnyMatrix, scale_rows
from bicens._margins.kernel import MarginKernel, level_of
from bicens._margins.likelihood import contributions
from bicens._margins.mle import MarginEstimate
from bicens._margins.predictors import kernel_of

# The *carriers* of a column are the units in which it lies more than this many standard deviations
# from its mean, such as those with a rare allele.
_CARRIER = 1.5
# The search for a likelihood ratio ends after this many Newton steps.
_MOST_STEPS = 12
# It ends sooner once the statistic is expected to rise by less than this.
_RATIO_TOLERANCE = 1e-5
# No step of the search for a likelihood ratio shifts any level by more than this.
LONGEST_SHIFT = 2.0


class Shifts(ABC):
    """Shifts holds each unit's unweighted derivatives in a shift of its levels, at the fit."""

    slopes: Floats
    """The first derivatives, as members × units."""
    curvatures: Floats
    """Minus the second derivatives, as members × members × units."""
    crosses: list[AnyMatrix]
    """For each member, minus the mixed derivatives with the parameters, as units × parameters."""

    @abstractmethod
    def residuals(self, values: Floats, changes: Floats) -> Floats:
        """Return each unit's efficient score for each added column, as units × columns.

        It is the score for the column's coefficient, less the parameters' scores × `changes`.
        """

    @abstractmethod
    def likelihood_ratios(
        self, values: Floats, changes: Floats, score: Floats, information: Floats
    ) -> Floats:
        """Approximate the likelihood ratio that a refit with each standardised column gives."""

    def taken_by_risk_sets(self, block: Floats, rows: Ints) -> Floats | float:
        """Return the information in each column that is lost to the means of the risk sets.

        `block` is the table's rows × columns, and `rows` has each member's row of it. Only a
        partial likelihood has risk sets, so any other loses nothing.
        """
        return 0.0


class _Evaluated(NamedTuple):
    """An _Evaluated is one contribution to the likelihood, with its predictors at the fit."""

    factor: Floats
    """The multiplier of each unit's term, such as −1 for the probability of its entry."""
    kernel: MarginKernel
    """The function from the predictors to each unit's term and its derivatives."""
    predictors: dict[str, Floats]
    """The value of each linear predictor in each unit, by the predictor's name."""


class FullLikelihoodShifts(Shifts):
    """FullLikelihoodShifts takes the derivatives from each unit's own term of a full likelihood."""

    def __init__(self, estimate: MarginEstimate, units: DurationSample) -> None:
        self._units = units
        self._levels = [level_of(member) for member in range(units.n_members)]
        self._logliks = np.zeros(len(units))
        self._evaluated = []
        self.slopes = np.zeros((units.n_members, len(units)))
        self.curvatures = np.zeros((units.n_members, units.n_members, len(units)))
        matrices = []
        for contribution in contributions(estimate.model, units):
            factor = contribution.row_weights(np.ones(len(units)))
            predictors = contribution.predictor_values(estimate.parameters)
            terms = contribution.kernel(predictors)
            self._evaluated.append(_Evaluated(factor, kernel_of(contribution), predictors))
            self._logliks += factor * terms.values
            # The scores come first, and then each member's mixed derivatives.
            parts = [scale_rows(contribution.to_parameters(terms.gradients), factor)]
            for member, level in enumerate(self._levels):
                second = terms.hessians[level]
                self.slopes[member] += factor * terms.gradients[level]
                self.curvatures[member] -= factor * [second[other] for other in self._levels]
                parts.append(scale_rows(contribution.to_parameters(second), -factor))
            matrices.append(parts)
        totals = [sum(others, first) for first, *others in zip(*matrices, strict=True)]
        self._scores, *self.crosses = totals

    def residuals(self, values: Floats, changes: Floats) -> Floats:
        """Return the efficient scores: each column's, less the parameters' scores × `changes`."""
        residuals: Floats = np.einsum("mu,muc->uc", self.slopes, values) - self._scores @ changes
        return residuals

    def likelihood_ratios(
        self, values: Floats, changes: Floats, score: Floats, information: Floats
    ) -> Floats:
        """Return twice the largest gain in log-likelihood from each standardised column.

        The terms of a column's carriers are exact, and the sum of all others is taken as quadratic
        in its effect. The search is Newton's method, which halves any step that loses.
        """
        values = values * self._units.is_seen[:, :, None]
        units, columns = np.nonzero((np.abs(values) > _CARRIER).any(axis=0))
        carried = values[:, units, columns]
        weights = self._units.design.weights[units]

        def by_column(of_carriers: Floats) -> Floats:
            """Return the weighted sum of a quantity over the carriers of each column."""
            return np.asarray(np.bincount(columns, weights * of_carriers, len(score)), np.float64)

        carried_score = by_column((self.slopes[:, units] * carried).sum(axis=0))
        curvatures = np.einsum("abn,an,bn->n", self.curvatures[:, :, units], carried, carried)
        other_score = score - carried_score
        other_information = np.maximum(information - by_column(curvatures), 1e-6 * information)
        longest_steps = LONGEST_SHIFT / np.abs(values).max(axis=(0, 1))

        effects = np.zeros(len(score))
        best_gains = np.zeros(len(score))
        steps = score / information
        for _ in range(_MOST_STEPS):
            trials = effects + steps.clip(-longest_steps, longest_steps)
            gains, slopes, second = map(by_column, self._shifted(units, carried, trials[columns]))
            gains += trials * (other_score - trials * other_information / 2)
            slopes += other_score - trials * other_information
            is_better = gains >= best_gains
            newton_steps = slopes / np.abs(other_information - second)
            steps = np.where(is_better, newton_steps, (trials - effects) / 2)
            effects = np.where(is_better, trials, effects)
            best_gains = np.where(is_better, gains, best_gains)
            if (steps**2 * information < _RATIO_TOLERANCE).all():
                break
        return 2 * best_gains

    def _shifted(
        self, units: Ints, carried: Floats, effects: Floats
    ) -> tuple[Floats, Floats, Floats]:
        """Return each unit's gain in log-likelihood when its levels rise by effect × value.

        The gain's first and second derivatives in the effect follow it. `carried` holds the values
        of the added column, as members × units, and `effects` has a coefficient for each unit.
        """
        gains = -self._logliks[units]
        slopes = np.zeros(len(units))
        second = np.zeros(len(units))
        values = dict(zip(self._levels, carried, strict=True))
        for factor, kernel, predictors in self._evaluated:
            shifted = {name: predictor[units] for name, predictor in predictors.items()}
            for level, value in values.items():
                shifted[level] += effects * value
            terms = kernel.take(units)(shifted)
            gains += factor[units] * terms.values
            for level, value in values.items():
                slopes += factor[units] * value * terms.gradients[level]
                for other, other_value in values.items():
                    second += factor[units] * value * other_value * terms.hessians[level][other]
        return gains, slopes, second
