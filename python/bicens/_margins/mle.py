"""Maximum likelihood where the baselines are splines or lines."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy import linalg

from bicens._arrays import Bools, Floats
from bicens._inference.newton import Derivatives, Maximum, maximise
from bicens._likelihood.covariance import Directions
from bicens._margins.likelihood import MarginLikelihood
from bicens._margins.model import MarginModel
from bicens._margins.sample import MarginSample
from bicens._margins.spline import Spline

MAX_ITER = 200
# A large sample starts from the fit of every so many of its units.
_LARGE, _STRIDE = 60_000, 16
# The Newton steps on one scale before the other is tried. Healthy fits take about 10.
_TURN = 50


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
    top = _maximise_in_turns(objective, (start - offset) @ jacobian, bounded, units.size, max_iter)
    directions = Directions(jacobian[:, :0], jacobian)
    if top.derivatives.is_finite():
        directions = Directions.of(top, bounded, jacobian, units.size, frees_bounds=True)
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


def _maximise_in_turns(
    objective: Callable[[Floats], Derivatives],
    start: Floats,
    bounded: Bools,
    size: float,
    max_iter: int,
) -> Maximum:
    """Move the increments on the log scale and on their own scale in turns, until one converges.

    Where nobody outlasts the last visit, the spline rises there without end while it stays put at
    the other visits. That ridge is straight in the increments, and Newton's method only creeps
    along the curve that their logs make of it.
    """
    n_iter = 0
    log_scale = True
    while True:
        allowed = min(_TURN, max_iter - n_iter)
        top = maximise(
            objective, start, size=size, non_negative=bounded, max_iter=allowed, log_scale=log_scale
        )
        n_iter += top.n_iter
        is_stuck = top.n_iter == 0 and not log_scale
        if top.converged or is_stuck or n_iter >= max_iter:
            return replace(top, n_iter=n_iter)
        start = top.point
        log_scale = not log_scale
