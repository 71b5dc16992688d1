"""Maximum likelihood where the baselines are splines or lines."""

from dataclasses import dataclass

import numpy as np
from scipy import linalg

from bicens._arrays import Floats
from bicens._durations.precision import Directions
from bicens._inference.newton import Derivatives, maximise
from bicens._margins.curves import Spline
from bicens._margins.likelihood import MarginLikelihood
from bicens._margins.model import MarginModel
from bicens._margins.sample import MarginSample

MAX_ITER = 200
# A large sample starts from the fit of every so many of its units.
_LARGE, _STRIDE = 60_000, 16


@dataclass(frozen=True)
class MarginEstimate:
    model: MarginModel
    full: Floats
    loglik: float
    converged: bool
    n_iter: int
    directions: Directions
    leftover: Floats | None = None
    """The variance that the directions leave to each parameter, where steps are very many."""
    holds_dependence: bool = False


def rough_start(model: MarginModel, units: MarginSample) -> Floats:
    """No effects, and lines so gentle that no time is very unlikely."""
    full = np.zeros(model.size)
    for margin in model.margins:
        for curve, span in zip(margin.curves, margin.spans, strict=True):
            assert isinstance(curve, Spline)
            reach = np.log(curve.latest - curve.origin) - curve.centre
            slope = 2 / max(reach, (curve.knots[-1] - curve.knots[0]) / 4)
            full[span] = curve.line(-1.0, slope)
    return full


def solve(
    model: MarginModel, units: MarginSample, start: Floats, max_iter: int = MAX_ITER
) -> MarginEstimate:
    if len(units) > _LARGE:
        rough = solve(model, units.take(slice(None, None, _STRIDE)), start, max_iter)
        if rough.converged and not rough.directions.flat.size:
            # An increment of zero might leave an exact time without density.
            start = rough.full + 1e-3 * (start - rough.full)
    return climb(model, units, start, max_iter)


def climb(
    model: MarginModel,
    units: MarginSample,
    start: Floats,
    max_iter: int = MAX_ITER,
    *,
    holds_dependence: bool = False,
) -> MarginEstimate:
    likelihood, subspace = MarginLikelihood(model, units), model.subspace
    rest = np.eye(model.size - model.n_coefficients)
    jacobian = np.asarray(linalg.block_diag(subspace.basis, rest))
    offset = np.pad(subspace.offset, (0, len(rest)))
    if holds_dependence:
        jacobian = jacobian[:, : model.dependence.start - model.size]
        offset[model.dependence] = start[model.dependence]

    def objective(point: Floats) -> Derivatives:
        at = likelihood.derivatives(offset + jacobian @ point)
        return Derivatives(at.value, at.gradient @ jacobian, jacobian.T @ at.hessian @ jacobian)

    bounded = model.non_negative[: jacobian.shape[1]]
    top = maximise(
        objective,
        (start - offset) @ jacobian,
        size=units.size,
        non_negative=bounded,
        max_iter=max_iter,
    )
    directions = Directions(jacobian[:, :0], jacobian)
    if top.derivatives.is_finite():
        directions = Directions.of(top, bounded, jacobian, units.size)
    full = offset + jacobian @ top.point
    return MarginEstimate(
        model,
        full,
        top.derivatives.value,
        top.converged,
        top.n_iter,
        directions,
        None,
        holds_dependence,
    )
