"""One-step, two-step and iterated GMM on a stack of moments."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal, TypeAlias

import numpy as np

from bicens._arrays import Floats
from bicens._errors import DataError
from bicens._formulas.collinearity import independent_columns
from bicens._gmm.stack import Spread, Stack
from bicens._inference.design_errors import KeptDesign
from bicens._inference.least_squares import (
    Minimum,
    first_redundant,
    gauss_newton,
    inverse_root,
    left_inverse,
)
from bicens._inference.sandwich import sandwich
from bicens._limited.moment_model import MomentModel
from bicens._runtime.options import option

Method: TypeAlias = Literal["one-step", "two-step", "iterated"]


@dataclass(frozen=True)
class GmmSettings:
    method: Method = "two-step"
    tol: float = 1e-8
    max_iter: int = 100


@dataclass(frozen=True)
class GmmSolution:
    """θ, in the model's own order and units, and then the nuisance parameters."""

    point: Floats
    vcov: Floats
    n_moments: int
    j_statistic: float
    """NaN where it cannot be computed."""
    converged: bool
    n_steps: int
    counts: Floats | None
    """The effective number of clusters or rows behind each of the user's terms."""
    design: KeptDesign | None
    root: Floats | None
    """Of the optimal weights of the moments, if the estimate uses them."""

    def coefficients(self, model: MomentModel) -> tuple[Sequence[str], Floats, Floats]:
        size = len(model.parameters)
        terms, estimates, vcov = model.restore(self.point[:size], self.vcov[:size, :size])
        return terms, estimates, (vcov + vcov.T) / 2


def solve(stack: Stack, settings: GmmSettings, *, counting: bool = False) -> GmmSolution:
    def covariance(point: Floats, influence: Floats) -> Spread:
        if counting:
            spread = stack.covariance(point, influence)
            return spread._replace(of_sums=_finite(spread.of_sums))
        variance = _finite(stack.variance(point))
        return Spread(variance, sandwich(influence, variance))

    first = stack.model.first_step(stack.reweighting.factors(stack.reweighting.start).model)
    point, n_moments = np.r_[first.theta, stack.reweighting.start], len(stack.names)
    exact = n_moments == len(point)
    if exact or settings.method == "one-step":
        variance, vcov, counts, kept = covariance(point, _first_influence(stack, point, first.root))
        j = 0.0 if exact else _j_if_possible(stack, point, variance, settings)
        return GmmSolution(point, vcov, n_moments, j, first.converged, 1, counts, kept, None)
    n_steps, settled = 1, False
    while not settled and n_steps <= settings.max_iter:
        root = _optimal_root(stack, point, _finite(stack.variance(point)))
        found = minimise(stack, root, point, settings)
        slopes = _identified(stack, root @ stack.jacobian(found.point))
        moved = np.linalg.norm(slopes @ (found.point - point))
        point, n_steps = found.point, n_steps + 1
        settled = settings.method == "two-step" or bool(moved <= settings.tol)
    _, vcov, counts, kept = covariance(point, left_inverse(slopes) @ root)
    j = float(np.sum((root @ stack.sums(point)) ** 2))
    converged = first.converged and found.converged and settled
    return GmmSolution(point, vcov, n_moments, j, converged, n_steps, counts, kept, root)


def minimise(stack: Stack, root: Floats, start: Floats, settings: GmmSettings) -> Minimum:
    return gauss_newton(
        lambda point: root @ stack.sums(point),
        lambda point: root @ stack.jacobian(point),
        start,
        settings.tol,
        max(settings.max_iter, 100),
    )


def _first_influence(stack: Stack, point: Floats, root: Floats) -> Floats:
    """How the moments move the first step, in which the nuisance moments hold exactly."""
    p, q = len(stack.model.parameters), len(root)
    jacobian = stack.jacobian(point)
    of_theta = left_inverse(_identified(stack, root @ jacobian[:q, :p])) @ root
    of_nuisance = np.linalg.inv(jacobian[q:, p:])
    carried = -of_theta @ jacobian[:q, p:] @ of_nuisance
    return np.block([[of_theta, carried], [np.zeros((len(of_nuisance), q)), of_nuisance]])


def _j_if_possible(stack: Stack, point: Floats, variance: Floats, settings: GmmSettings) -> float:
    """J needs the optimal weights, which a one-step estimate does not."""
    try:
        root = _optimal_root(stack, point, variance)
    except DataError:
        return np.nan
    found = minimise(stack, root, point, settings)
    return float(np.sum((root @ stack.sums(found.point)) ** 2)) if found.converged else np.nan


def _optimal_root(stack: Stack, point: Floats, variance: Floats) -> Floats:
    names, source = stack.names, stack.source
    fallback = f"use {option('method', 'one-step')}, which does not invert it."
    if stack.has_auxiliary:
        fallback = "leave out the known and augmenting moments."
    if source.n_clusters is not None and source.n_clusters <= len(names):
        raise DataError(
            f"The covariance of the moments is singular: {source.n_clusters:,} clusters are too "
            f"few for {len(names):,} moments. Use fewer moments, or {fallback}"
        )
    if (degrees := source.scheme.degrees) is not None and degrees < len(names):
        raise DataError(
            f"The covariance of the moments is singular: the design's {degrees:,.0f} degrees of "
            f"freedom are too few for {len(names):,} moments. Use fewer moments, or {fallback}"
        )
    noise = stack.model.noise(stack.reweighting.factors(stack.split(point)[1]).model)
    noise /= source.counts.sum()
    varies = np.diag(variance) > np.pad(noise, (0, len(names) - len(noise)))
    keep = independent_columns(variance * varies * varies[:, None])
    if not keep.all():
        at = int((~keep).argmax())
        cause = "is a combination of the moments before it" if varies[at] else "never varies"
        raise DataError(
            f"The covariance of the moments is singular: that of {names[at]!r} {cause}. A repeated "
            "moment does this, as does a level with one row or cluster. Leave it out, or "
            f"{fallback}"
        )
    return inverse_root(variance)


def _identified(stack: Stack, slopes: Floats) -> Floats:
    if (lost := first_redundant(_finite(slopes))) is not None:
        name = [*stack.model.parameters, *stack.reweighting.names][lost]
        raise DataError(
            f"The moments do not identify {name!r} at the point reached: they do not change "
            "smoothly with it, or change only as with the parameters before it. "
            "Check the model and that its moments can all be zero, or start elsewhere."
        )
    return slopes


def _finite(values: Floats) -> Floats:
    if not np.isfinite(values).all():
        raise DataError(
            "The moments overflow at the point reached. Rescale the data, or start elsewhere."
        )
    return values
