"""This module evaluates and maximises the partial likelihood of Cox (1972).

Without ties its log is Σ wᵢ (ηᵢ − log Σ wⱼ exp(ηⱼ)), where η is the linear predictor, i runs over
the events, and j over the rows at risk at i's time. Tied events follow Efron (1977) or Breslow
(1974), and `rust/regression/src/cox` has those formulas.

Matrices of covariates are covariates × rows. A *slot* is an event time in a stratum (see
`risk_sets.py`).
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
# A last Newton step of fewer standard errors than this is not worth taking.
_NEGLIGIBLE_STEP = 1e-9


class CoxLikelihood:
    """A CoxLikelihood is one sample's partial likelihood, given the rows' linear predictors."""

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
    """CoxTerms holds the partial likelihood at given linear predictors, with its derivatives.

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
        """Return the score of each covariate's coefficient, Σ wᵢ xᵢ × (martingale residual i)."""
        return covariates @ (self.weights * self.martingale_residuals)

    def information(self, first: Floats, second: Floats) -> Floats:
        """Return the observed information between two sets of covariates, as first × second."""
        weighted_rows = self.information_rows(second)
        weighted_rows *= self.weights
        return first @ weighted_rows.T

    def information_rows(self, covariates: Floats) -> Floats:
        """Return each row's ∫ (xᵢ − x̄(t)) dHᵢ(t) over its time at risk, as covariates × rows.

        Here x̄(t) is the risk-weighted mean of x in the risk set, and Hᵢ the row's cumulative
        hazard. If cᵢ is the result, Σ wᵢ zᵢ cᵢ is the information between x and any covariate z.
        """
        return _call_core(self.native.information_rows, covariates)

    def score_residuals(self, covariates: Floats) -> Floats:
        """Return each row's unweighted part of the score (Lin and Wei 1989)."""
        return _call_core(self.native.score_residuals, covariates)

    def hazard_slopes(self, covariates: Floats) -> Floats:
        """Return minus the cumulative baseline hazard's gradient, as coefficients × slots."""
        return _call_core(self.native.hazard_slopes, covariates)

    def hazard_responses(self, loadings: Floats) -> Floats:
        """Return Σ loadingᵢ × (row i's influence on the cumulative hazard), for each slot."""
        return _call_core(self.native.hazard_responses, loadings / self.weights)


def _call_core(method: Callable[[Floats, Runner], Floats], matrix: Floats) -> Floats:
    """Call a method of the Rust core, which treats each row of a matrix separately."""
    with core() as runner:
        return method(np.ascontiguousarray(matrix), runner)


@dataclass(frozen=True)
class CoxEstimate:
    """A CoxEstimate is the maximum of a partial likelihood, whose parameters are coefficients."""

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
        """Return the log-likelihood with its derivatives in the subspace's coordinates."""
        predictors = (subspace.offset + basis @ point) @ covariates
        whole = likelihood.derivatives(predictors, covariates)
        return Derivatives(whole.value, whole.gradient @ basis, basis.T @ whole.hessian @ basis)

    free_start = (
        np.zeros(subspace.dimension) if start is None else (start - subspace.offset) @ basis
    )
    maximum = maximise(
        objective, free_start, size=size, max_iter=max_iter, longest_step=_LONGEST_STEP
    )
    unbounded = np.zeros(subspace.dimension, bool)
    directions = Directions.of(maximum, unbounded, basis, size)
    # The last step is under a millionth of an error, but shows in a small coefficient's digits.
    moves = basis.T @ directions.determined
    last_step = maximum.derivatives.gradient @ moves
    if maximum.converged and np.abs(last_step).max(initial=0) > _NEGLIGIBLE_STEP:
        point = maximum.point + moves @ last_step
        maximum = replace(maximum, point=point, derivatives=objective(point))
        directions = Directions.of(maximum, unbounded, basis, size)
    coefficients = subspace.offset + basis @ maximum.point
    return CoxEstimate(
        subspace,
        coefficients,
        maximum.derivatives.value,
        maximum.converged,
        maximum.n_iter,
        directions,
    )
