"""This module solves a stack of moments by one-step, two-step or iterated GMM (Hansen 1982).

With m the summed moments, G their jacobian and S their covariance, GMM minimises m'Wm. The optimal
weights are W = S⁻¹. They are held as a `root` with W = root' root, which makes the problem one of
least squares in root · m. The estimate has the covariance A S A', where A = (G'WG)⁻¹ G'W.

The stack is the vector of all the moments. A point holds the model's parameters θ, and then the
nuisance parameters, which are the shares by which the two samples are reweighted. The first step is
the estimate that does not use S. J is Hansen's statistic, the minimum of m'S⁻¹m.
"""

from dataclasses import dataclass
from typing import Literal, TypeAlias

import numpy as np

from bicens._arrays import Floats
from bicens._errors import DataError
from bicens._formulas.collinearity import independent_columns
from bicens._gmm.moment_model import Coefficients, MomentModel
from bicens._gmm.stack import Covariances, MomentStack
from bicens._inference.kept_design import KeptDesign
from bicens._inference.least_squares import (
    Minimum,
    first_redundant,
    gauss_newton,
    inverse_cholesky,
    left_inverse,
)
from bicens._inference.sandwich import sandwich
from bicens._limited.linear import FirstStep
from bicens._runtime.options import option

Method: TypeAlias = Literal["one-step", "two-step", "iterated"]

# A small `max_iter` limits the weightings, but each minimisation may still take this many steps.
_FEWEST_STEPS_ALLOWED = 100


@dataclass(frozen=True)
class GmmSettings:
    """GmmSettings are the user's choice of method, and of when its iterations end."""

    method: Method = "two-step"
    tol: float = 1e-8
    max_iter: int = 100


@dataclass(frozen=True, kw_only=True)
class GmmSolution:
    """A GmmSolution is the estimate of a stack's parameters, with its covariance and J."""

    point: Floats
    """θ, in the model's own order and units, followed by the nuisance parameters."""
    vcov: Floats
    """The covariance of the point."""
    n_moments: int
    j_statistic: float
    """The minimum of m'S⁻¹m. It is NaN where it cannot be computed."""
    converged: bool
    n_steps: int
    """The number of weightings of the moments, the first step's included."""
    effective_counts: Floats | None
    """For each of the user's terms, the effective number of clusters or rows, if asked for.

    It sets the degrees of freedom of the term's standard error.
    """
    design: KeptDesign | None
    """The scheme and the clusters' scores, if the counts were asked for and there is a design."""
    root: Floats | None
    """The root of the optimal weights, moments × moments, if the estimate uses them."""

    def coefficients(self, model: MomentModel) -> Coefficients:
        """Return the estimates and covariance of the user's terms, without the nuisance ones."""
        size = len(model.parameters)
        terms, estimates, vcov = model.restore(self.point[:size], self.vcov[:size, :size])
        return Coefficients(terms, estimates, (vcov + vcov.T) / 2)


def solve(stack: MomentStack, settings: GmmSettings, *, with_counts: bool = False) -> GmmSolution:
    """Estimate θ and the nuisance parameters, with their covariance and J.

    `with_counts` adds each term's effective number of clusters or rows, and the clusters' scores.

    The first step sets the nuisance parameters to their sample shares, and lets the model find θ.
    That is the answer if there are no more moments than parameters, or the method is "one-step".
    """
    shares = stack.reweighting.start
    first = stack.model.first_step(stack.reweighting.factors(shares).model)
    point = np.r_[first.theta, shares]
    if len(stack.names) == len(point) or settings.method == "one-step":
        return _one_step_solution(stack, first, point, settings, with_counts)
    return _optimal_solution(stack, first, point, settings, with_counts)


def minimise(stack: MomentStack, root: Floats, start: Floats, settings: GmmSettings) -> Minimum:
    """Minimise the squared length of root · m over all the parameters, by Gauss–Newton steps."""
    if not len(start):
        # Constraints have fixed every parameter.
        return Minimum(start, True)
    return gauss_newton(
        lambda point: root @ stack.sums(point),
        lambda point: root @ stack.jacobian(point),
        start,
        settings.tol,
        max(settings.max_iter, _FEWEST_STEPS_ALLOWED),
    )


def _one_step_solution(
    stack: MomentStack, first: FirstStep, point: Floats, settings: GmmSettings, with_counts: bool
) -> GmmSolution:
    """Return the first step's `point` as the solution, with its covariance."""
    influence = _first_step_influence(stack, point, first.root)
    covariances = _covariances(stack, point, influence, with_counts)
    n_moments = len(stack.names)
    j_statistic = 0.0
    if n_moments > len(point):
        j_statistic = _j_after_one_step(stack, point, covariances.of_moments, settings)
    return GmmSolution(
        point=point,
        vcov=covariances.of_point,
        n_moments=n_moments,
        j_statistic=j_statistic,
        converged=first.converged,
        n_steps=1,
        effective_counts=covariances.effective_counts,
        design=covariances.design,
        root=None,
    )


def _optimal_solution(
    stack: MomentStack, first: FirstStep, point: Floats, settings: GmmSettings, with_counts: bool
) -> GmmSolution:
    """Minimise m'S⁻¹m with S from the previous `point`: once, or until the estimate settles."""
    n_steps = 1
    has_settled = False
    while not has_settled and n_steps <= settings.max_iter:
        root = _optimal_root(stack, point, _require_finite(stack.moment_covariance(point)))
        minimum = minimise(stack, root, point, settings)
        weighted_jacobian = root @ stack.jacobian(minimum.point)
        _check_identified(stack, weighted_jacobian)
        # G'WG is the inverse of the estimate's covariance, so this is in standard errors.
        distance_moved = np.linalg.norm(weighted_jacobian @ (minimum.point - point))
        has_settled = settings.method == "two-step" or bool(distance_moved <= settings.tol)
        point = minimum.point
        n_steps += 1
    covariances = _covariances(stack, point, _influence(weighted_jacobian, root), with_counts)
    return GmmSolution(
        point=point,
        vcov=covariances.of_point,
        n_moments=len(stack.names),
        j_statistic=_criterion(stack, root, point),
        converged=first.converged and minimum.converged and has_settled,
        n_steps=n_steps,
        effective_counts=covariances.effective_counts,
        design=covariances.design,
        root=root,
    )


def _criterion(stack: MomentStack, root: Floats, point: Floats) -> float:
    """Return m'Wm at a point. Its minimum under the optimal weights is Hansen's J."""
    return float(np.sum((root @ stack.sums(point)) ** 2))


def _covariances(
    stack: MomentStack, point: Floats, influence: Floats, with_counts: bool
) -> Covariances:
    """Return S and the sandwich A S A' at a point, and the effective counts only if asked."""
    if with_counts:
        covariances = stack.covariances(point, influence)
        _require_finite(covariances.of_moments)
        return covariances
    of_moments = _require_finite(stack.moment_covariance(point))
    return Covariances(of_moments, sandwich(influence, of_moments))


def _influence(weighted_jacobian: Floats, root: Floats) -> Floats:
    """Return A = (G'WG)⁻¹ G'W, parameters × moments, from root · G and the root of W."""
    if not weighted_jacobian.size:
        return np.zeros((0, len(root)))
    return left_inverse(weighted_jacobian) @ root


def _first_step_influence(stack: MomentStack, point: Floats, root: Floats) -> Floats:
    """Return the influence A of the first step, parameters × moments.

    That step solves the nuisance moments exactly, and then weights the model's moments by `root`.
    So an error in the nuisance moments moves the shares, and through the factors also moves θ.
    """
    p = len(stack.model.parameters)
    q = len(root)
    jacobian = stack.jacobian(point)
    weighted_jacobian = root @ jacobian[:q, :p]
    _check_identified(stack, weighted_jacobian)
    model_on_theta = _influence(weighted_jacobian, root)
    nuisance_on_shares = np.linalg.inv(jacobian[q:, p:])
    nuisance_on_theta = -model_on_theta @ jacobian[:q, p:] @ nuisance_on_shares
    model_on_shares = np.zeros((len(nuisance_on_shares), q))
    return np.block([[model_on_theta, nuisance_on_theta], [model_on_shares, nuisance_on_shares]])


def _j_after_one_step(
    stack: MomentStack, point: Floats, moment_covariance: Floats, settings: GmmSettings
) -> float:
    """Return J from a second step, or NaN if that step, which the estimate does not need, fails."""
    try:
        root = _optimal_root(stack, point, moment_covariance)
    except DataError:
        return np.nan
    minimum = minimise(stack, root, point, settings)
    return _criterion(stack, root, minimum.point) if minimum.converged else np.nan


def _optimal_root(stack: MomentStack, point: Floats, moment_covariance: Floats) -> Floats:
    """Return the root of the optimal weights S⁻¹, or refuse an S that is singular and say why."""
    names = stack.names
    source = stack.source
    fallback = f"use {option('method', 'one-step')}, which does not invert it."
    if stack.has_auxiliary:
        fallback = "leave out the known and augmenting moments."
    if source.n_clusters is not None and source.n_clusters <= len(names):
        raise DataError(
            f"The covariance of the moments is singular: {source.n_clusters:,} clusters are too "
            f"few for {len(names):,} moments. Use fewer moments, or {fallback}"
        )
    degrees = source.scheme.degrees
    if degrees is not None and degrees < len(names):
        raise DataError(
            f"The covariance of the moments is singular: the design's {degrees:,.0f} degrees of "
            f"freedom are too few for {len(names):,} moments. Use fewer moments, or {fallback}"
        )
    _, nuisance = stack.split(point)
    factors = stack.reweighting.factors(nuisance).model
    noise = stack.model.rounding_noise(factors) / source.counts.sum()
    varies = np.diag(moment_covariance) > np.pad(noise, (0, len(names) - len(noise)))
    is_independent = independent_columns(np.where(np.outer(varies, varies), moment_covariance, 0))
    if not is_independent.all():
        moment = int((~is_independent).argmax())
        cause = "is a combination of the moments before it" if varies[moment] else "never varies"
        raise DataError(
            f"The covariance of the moments is singular: that of {names[moment]!r} {cause}. A "
            "repeated moment does this, as does a level with one row or cluster. Leave it out, or "
            f"{fallback}"
        )
    return inverse_cholesky(moment_covariance)


def _check_identified(stack: MomentStack, jacobian: Floats) -> None:
    """Refuse a jacobian, moments × parameters, in which a column depends on those before it."""
    if not jacobian.size:
        return
    redundant = first_redundant(_require_finite(jacobian))
    if redundant is not None:
        name = [*stack.model.parameters, *stack.reweighting.names][redundant]
        raise DataError(
            f"The moments do not identify {name!r} at the point reached: they do not change "
            "smoothly with it, or change only as with the parameters before it. "
            "Check the model and that its moments can all be zero, or start elsewhere."
        )


def _require_finite(values: Floats) -> Floats:
    """Return an array that was computed from the moments, or refuse it if it has overflowed."""
    if not np.isfinite(values).all():
        raise DataError(
            "The moments overflow at the point reached. Rescale the data, or start elsewhere."
        )
    return values
