"""This module maximises the likelihood by Newton's method, where baselines are splines or lines.

A *unit* is one time or one pair. A spline's *increments* are its parameters that must not be
negative, which keep it increasing.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from bicens._arrays import Bools, Floats
from bicens._durations.sample import DurationSample
from bicens._inference.newton import Derivatives, Maximum, maximise
from bicens._likelihood.contributions import log_likelihood
from bicens._likelihood.covariance import Directions
from bicens._likelihood.parameters import Block
from bicens._margins.likelihood import contributions_by_block
from bicens._margins.model import MarginModel
from bicens._margins.splines.spline import spline_in

MAX_ITER = 200
# A sample of more units than this starts from a pilot fit to a subsample.
_LARGE = 60_000
# The pilot fit takes one unit in this many.
_PILOT_STRIDE = 16
# The Newton steps on one scale before the other is tried. Healthy fits take about 10.
_STEPS_IN_TURN = 50


@dataclass(frozen=True)
class MarginEstimate:
    """A MarginEstimate is the result of maximising a full likelihood, converged or not."""

    model: MarginModel
    parameters: Floats
    loglik: float
    converged: bool
    n_iter: int
    directions: Directions
    """A factor of the inverse information, and the directions in which the likelihood is flat."""
    leftover: Floats | None = None
    """Each parameter's variance beyond what `directions` give, where steps are very many."""
    holds_dependence: bool = False
    """Whether the copula's parameters were held fixed, and not estimated."""

    @property
    def blocks(self) -> dict[Block, Floats]:
        """Return the estimates by the names of their blocks."""
        return self.model.layout.split(self.parameters)


def rough_start(model: MarginModel) -> Floats:
    """Return parameters with no effects, and baselines under which no time is very unlikely."""
    blocks = model.baselines_by_block
    return model.layout.join({block: spline_in(model, block).rough_start() for block in blocks})


def solve(
    model: MarginModel, units: DurationSample, start: Floats, max_iter: int = MAX_ITER
) -> MarginEstimate:
    """Maximise the likelihood. In a large sample, a pilot fit first improves the start."""
    if len(units) > _LARGE:
        pilot = solve(model, units.take(slice(None, None, _PILOT_STRIDE)), start, max_iter)
        if pilot.converged and not pilot.directions.flat.size:
            # An increment of zero might leave an exact time outside the pilot without density.
            start = pilot.parameters + 1e-3 * (start - pilot.parameters)
    return maximise_from(model, units, start, max_iter)


def maximise_from(
    model: MarginModel,
    units: DurationSample,
    start: Floats,
    max_iter: int = MAX_ITER,
    *,
    holds_dependence: bool = False,
) -> MarginEstimate:
    """Maximise the likelihood from `start`, within the model's constraints.

    The parameters are offset + jacobian × free ones. With `holds_dependence`, the copula's stay as
    they are in `start`.
    """
    subspace = model.subspace
    n_others = model.size - model.n_coefficients
    is_free = np.arange(model.size) >= model.n_coefficients
    offset = np.pad(subspace.offset, (0, n_others))
    if holds_dependence:
        is_free[model.dependence] = False
        offset[model.dependence] = start[model.dependence]
    of_coefficients = np.pad(subspace.basis, ((0, n_others), (0, 0)))
    jacobian = np.hstack([of_coefficients, np.eye(model.size)[:, is_free]])
    is_bounded = np.append(np.zeros(subspace.dimension, bool), model.non_negative[is_free])
    blocks = contributions_by_block(model, units)

    def objective(free: Floats) -> Derivatives:
        whole = log_likelihood(blocks, offset + jacobian @ free)
        hessian = jacobian.T @ whole.hessian @ jacobian
        return Derivatives(whole.value, whole.gradient @ jacobian, hessian)

    free_start = (start - offset) @ jacobian
    maximum = _maximise_in_turns(objective, free_start, is_bounded, units.size, max_iter)
    return MarginEstimate(
        model,
        offset + jacobian @ maximum.point,
        maximum.derivatives.value,
        maximum.converged,
        maximum.n_iter,
        Directions.of(maximum, is_bounded, jacobian, units.size, frees_bounds=True),
        holds_dependence=holds_dependence,
    )


def _maximise_in_turns(
    objective: Callable[[Floats], Derivatives],
    start: Floats,
    is_bounded: Bools,
    size: float,
    max_iter: int,
) -> Maximum:
    """Maximise by Newton's method, alternating between the bounded parameters and their logs.

    Each scale gets up to 50 steps in its turn, until one converges.

    Where nobody outlasts the last visit, the spline rises there without end while it stays put at
    the other visits. That ridge is straight in the increments, and Newton's method only creeps
    along the curve that their logs make of it.
    """
    n_iter = 0
    log_scale = True
    while True:
        maximum = maximise(
            objective,
            start,
            size=size,
            non_negative=is_bounded,
            max_iter=min(_STEPS_IN_TURN, max_iter - n_iter),
            log_scale=log_scale,
        )
        n_iter += maximum.n_iter
        is_stuck = maximum.n_iter == 0 and not log_scale
        if maximum.converged or is_stuck or n_iter >= max_iter:
            return replace(maximum, n_iter=n_iter)
        start = maximum.point
        log_scale = not log_scale
