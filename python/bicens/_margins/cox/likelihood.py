"""The partial likelihood and its maximum. `rust/regression/src/cox` has the formulas.

Matrices of covariates have a line for each covariate, and a column for each row of the sample.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from bicens._arrays import Floats
from bicens._inference.newton import Derivatives, maximise
from bicens._inference.restrictions import AffineSubspace
from bicens._likelihood.covariance import Directions
from bicens._margins.cox.risk_sets import EventTimes, Ties
from bicens._runtime.native import Runner, core
from bicens._sample.design import Design

# No standardised coefficient moves further in one step, which would overshoot a skewed covariate.
_LONGEST_STEP = 5.0
# In standard errors.
_NEGLIGIBLE_STEP = 1e-9


class CoxLikelihood:
    """The partial likelihood of one sample, as a function of the rows' linear predictors."""

    def __init__(self, slots: EventTimes, design: Design, ties: Ties) -> None:
        self.slots = slots
        self.weights = design.weights
        self.risk_sets = slots.risk_sets(design.weights, design.counts, ties)

    def derivatives(self, predictors: Floats, covariates: Floats) -> Derivatives:
        """Return the log-likelihood, with its derivatives in the coefficients of `covariates`."""
        terms = CoxTerms(self, predictors)
        return Derivatives(
            terms.loglik, terms.score(covariates), -terms.information(covariates, covariates)
        )


class CoxTerms:
    """The partial likelihood at given linear predictors, and what follows from it there.

    With `importances` g(t), one for each slot, the scores are those of the covariates x g(t). The
    information between x g(t) and z h(t) is that of x and z under the importances g(t) h(t).
    """

    def __init__(
        self, likelihood: CoxLikelihood, predictors: Floats, importances: Floats | None = None
    ) -> None:
        slots = likelihood.slots
        with core() as runner:
            self.native = likelihood.risk_sets.evaluate(predictors, importances, runner)
        self.weights = likelihood.weights
        self.loglik = self.native.loglik()
        self.expected = self.native.expected()
        observed = slots.has_event * (1.0 if importances is None else importances[slots.exits])
        self.martingale_residuals: Floats = observed - self.expected

    def score(self, covariates: Floats) -> Floats:
        """Return the slope of the log-likelihood in each covariate's coefficient."""
        return covariates @ (self.weights * self.martingale_residuals)

    def information(self, first: Floats, second: Floats) -> Floats:
        """Return the observed information between two sets of covariates, as first × second."""
        weighted_rows = self.information_rows(second)
        weighted_rows *= self.weights
        return first @ weighted_rows.T

    def information_rows(self, covariates: Floats) -> Floats:
        """Return the cᵢ for which Σ wᵢ zᵢ cᵢ is the information between a covariate and any z."""
        return _for_each_line(self.native.information_rows, covariates)

    def score_residuals(self, covariates: Floats) -> Floats:
        """Return each row's unweighted part of the score (Lin and Wei 1989)."""
        return _for_each_line(self.native.score_residuals, covariates)

    def hazard_slopes(self, covariates: Floats) -> Floats:
        """Return how fast each slot's cumulative baseline hazard falls with each coefficient."""
        return _for_each_line(self.native.hazard_slopes, covariates)

    def hazard_responses(self, loadings: Floats) -> Floats:
        """Return Σ loadingᵢ × (row i's influence on the cumulative hazard), for each slot."""
        return _for_each_line(self.native.hazard_responses, loadings / self.weights)


def _for_each_line(method: Callable[[Floats, Runner], Floats], lines: Floats) -> Floats:
    with core() as runner:
        return method(np.ascontiguousarray(lines), runner)


@dataclass(frozen=True)
class CoxEstimate:
    """The maximum of a partial likelihood, whose only parameters are the coefficients."""

    subspace: AffineSubspace
    parameters: Floats
    """The coefficients of the standardised covariates."""
    loglik: float
    converged: bool
    n_iter: int
    directions: Directions


def maximise_partial_likelihood(
    likelihood: CoxLikelihood,
    covariates: Floats,
    subspace: AffineSubspace,
    max_iter: int,
    start: Floats | None = None,
) -> CoxEstimate:
    """Find the coefficients in `subspace` by Newton's method. The log-likelihood is concave."""
    basis = subspace.basis
    size = float(likelihood.weights.sum())

    def objective(point: Floats) -> Derivatives:
        predictors = (subspace.offset + basis @ point) @ covariates
        at = likelihood.derivatives(predictors, covariates)
        return Derivatives(at.value, at.gradient @ basis, basis.T @ at.hessian @ basis)

    first = np.zeros(subspace.dimension) if start is None else (start - subspace.offset) @ basis
    top = maximise(objective, first, size=size, max_iter=max_iter, longest_step=_LONGEST_STEP)
    unbounded = np.zeros(subspace.dimension, bool)
    directions = Directions.of(top, unbounded, basis, size)
    # The last step is under a millionth of an error, but shows in a small coefficient's digits.
    moves = basis.T @ directions.determined
    last_step = top.derivatives.gradient @ moves
    if top.converged and np.abs(last_step).max(initial=0) > _NEGLIGIBLE_STEP:
        point = top.point + moves @ last_step
        top = replace(top, point=point, derivatives=objective(point))
        directions = Directions.of(top, unbounded, basis, size)
    coefficients = subspace.offset + basis @ top.point
    return CoxEstimate(
        subspace, coefficients, top.derivatives.value, top.converged, top.n_iter, directions
    )
