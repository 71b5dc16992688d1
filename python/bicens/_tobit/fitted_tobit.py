"""This module maximises the tobit likelihood, and holds the fit for covariances and tests.

`FittedTobit` implements the interface that all likelihood models share. β holds the coefficients,
and σ is the errors' standard deviation. The likelihood's "parameters" are a linear transform of (γ,
τ), where τ = 1/σ and γ is β less its least-squares estimate, over σ. A direction is a vector of
changes in those parameters, and a subspace is the set of their values that constraints allow.
"""

from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from bicens._arrays import Floats
from bicens._errors import DataError
from bicens._formulas.collinearity import independent_columns
from bicens._inference.newton import Derivatives, maximise
from bicens._inference.replication import not_converged_error
from bicens._inference.restrictions import (
    AffineSubspace,
    Restrictions,
    RestrictionsLike,
    contradiction,
    parse_restrictions,
)
from bicens._inference.whitening import whitener
from bicens._likelihood.covariance import Covariance, Directions
from bicens._likelihood.fitted_model import FittedModel, Scores
from bicens._sample.scheme import Scheme
from bicens._tobit.likelihood import NormalLikelihood

# The default limit on the number of Newton steps.
MAX_ITER = 100


class TobitEstimate(NamedTuple):
    """A TobitEstimate is the solver's last iterate, in the parameters of `NormalLikelihood`."""

    subspace: AffineSubspace
    parameters: Floats
    loglik: float
    converged: bool
    n_iter: int
    information: Floats
    """The observed information, in the coordinates of the subspace."""
    directions: Directions


@dataclass(frozen=True)
class FittedTobit(FittedModel):
    """FittedTobit is a censored normal regression, with the source from which it reads its rows."""

    likelihood: NormalLikelihood
    names: tuple[str, ...]
    estimate: TobitEstimate
    covariance: Covariance
    max_iter: int

    @property
    def terms(self) -> tuple[str, ...]:
        """Return the names of the coefficients."""
        return self.names

    @property
    def term_gradients(self) -> Floats:
        """Return the derivatives of β in the parameters, at the estimate."""
        return self.likelihood.natural(self.parameters)[1][:-1]

    @property
    def subspace(self) -> AffineSubspace:
        """Return the parameters that the user's constraints allow."""
        return self.estimate.subspace

    @property
    def scheme(self) -> Scheme:
        """Return the clusters, strata and replicates of the sample."""
        return self.likelihood.source.scheme

    @property
    def has_simple_design(self) -> bool:
        """Say whether the rows are independent, and any weights are counts."""
        return self.likelihood.source.is_simple

    def coefficients(self) -> tuple[Floats, Floats]:
        """Return β and its covariance."""
        estimates, covariance = self.with_scale()
        return estimates[:-1], covariance[:-1, :-1]

    def with_scale(self) -> tuple[Floats, Floats]:
        """Return β followed by σ, and their covariance by the delta method."""
        estimates, gradients = self.likelihood.natural(self.parameters)
        covariance = self.covariance.of_terms(gradients, self.parameters, self.subspace)[1]
        is_fixed = np.diag(covariance) == 0
        is_rounding = np.abs(estimates) < 1e-10 * np.abs(gradients) @ np.abs(self.parameters)
        return np.where(is_fixed & is_rounding, 0.0, estimates), covariance

    def scores(self, directions: Floats) -> Scores:
        """Return the rows' scores in (γ, τ), and the matrix that gives those along `directions`.

        `directions` is parameters × directions. Scores times the matrix are rows × directions.
        """
        blocks = self.likelihood.score_blocks(self.parameters)
        loadings = self.likelihood.scaling @ directions
        return Scores(blocks, [len(self.terms), 1], loadings, has_typical_scores=True)

    def replicate_covariance(self) -> Floats:
        """Return the covariance of the refits under the design's replicate weights."""
        source = self.likelihood.source
        likelihood = self.likelihood.on(source.without_design())
        refit = partial(_change_under_weights, likelihood, self.estimate, self.max_iter)
        return source.replicate_covariance(refit)

    def subspace_under(self, restrictions: Restrictions) -> AffineSubspace:
        """Return the parameters that satisfy both the constraints and these restrictions."""
        return _restricted(self.likelihood, self.subspace, restrictions)

    def refit(self, subspace: AffineSubspace) -> TobitEstimate:
        """Maximise the likelihood within a subspace, which reads the rows again."""
        return _maximise(self.likelihood, subspace, self.max_iter)


def fit_tobit(
    likelihood: NormalLikelihood,
    terms: tuple[str, ...],
    constraints: RestrictionsLike | None,
    max_iter: int = MAX_ITER,
) -> FittedTobit:
    """Maximise the likelihood. The fit has the covariance of the observed information."""
    subspace = AffineSubspace.whole(len(terms) + 1)
    if constraints is not None:
        subspace = _restricted(likelihood, subspace, parse_restrictions(constraints, terms))
    estimate = _maximise(likelihood, subspace, max_iter)
    covariance = Covariance.observed(estimate.directions)
    return FittedTobit(likelihood, terms, estimate, covariance, max_iter)


def _restricted(
    likelihood: NormalLikelihood, subspace: AffineSubspace, restrictions: Restrictions
) -> AffineSubspace:
    """Return the part of a subspace in which β satisfies further restrictions."""
    matrix = likelihood.homogeneous(restrictions.matrix, restrictions.values)
    homogeneous = replace(restrictions, matrix=matrix, values=np.zeros(len(matrix)))
    restricted = subspace.under_null(homogeneous, np.eye(matrix.shape[1]))
    # Equations that no β satisfies leave only τ = 0.
    if np.linalg.norm(restricted.basis[-1]) < 1e-10:
        raise contradiction(restrictions)
    return restricted


def _maximise(
    likelihood: NormalLikelihood,
    subspace: AffineSubspace,
    max_iter: int,
    start: Floats | None = None,
) -> TobitEstimate:
    """Maximise by Newton's method, from `start` or from the least squares within the subspace."""
    basis = subspace.basis

    def objective(free: Floats) -> Derivatives:
        whole = likelihood.derivatives(basis @ free)
        return Derivatives(whole.value, whole.gradient @ basis, basis.T @ whole.hessian @ basis)

    # Least squares is (0, …, 0, 1). Its projection, rescaled, is least squares in the subspace.
    free_start = basis[-1] / np.linalg.norm(basis[-1]) if start is None else start @ basis
    size = likelihood.source.totals.sum()
    maximum = maximise(objective, free_start, size=size, tol=1e-18, max_iter=max_iter)
    information = -maximum.derivatives.hessian
    return TobitEstimate(
        subspace,
        basis @ maximum.point,
        maximum.derivatives.value,
        maximum.converged,
        maximum.n_iter,
        information,
        # Terms that the uncensored rows cannot identify were refused, so no direction is flat.
        Directions(basis @ whitener(information).T, basis[:, :0]),
    )


def _change_under_weights(
    likelihood: NormalLikelihood, estimate: TobitEstimate, max_iter: int, weights: Floats
) -> Floats:
    """Refit under one replicate's weights, and return that estimate less the full sample's.

    The difference is given by its coordinates along `estimate.directions`.
    """
    reweighted = likelihood.on(likelihood.source.reweighted(weights))
    refitted = _maximise(reweighted, estimate.subspace, max_iter, estimate.parameters)
    if not refitted.converged:
        raise not_converged_error()
    if not independent_columns(refitted.information).all():
        raise DataError("Its rows do not identify every term.")
    # With the factor τ / τ′, the delta method turns this change into exactly that of (β, σ).
    factor = estimate.parameters[-1] / refitted.parameters[-1]
    return estimate.directions.coordinates(factor * (refitted.parameters - estimate.parameters))
