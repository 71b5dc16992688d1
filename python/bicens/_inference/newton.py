"""Newton's method for smooth objectives, some of whose parameters cannot be negative.

A non-negative parameter moves on the log scale while it is well inside its range, where scales
and the coefficients that trade off against them lie along straight ridges. Near zero it moves on
its own scale, so that it reaches the boundary exactly and can leave it again.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from bicens._arrays import Bools, Floats
from bicens._runtime import progress

_MOST_HALVINGS = 40
_ROUNDING = 1e-13
_SMALLEST_EIGENVALUE = 1e-12


@dataclass(frozen=True)
class Derivatives:
    """An objective at one point. A value that is not finite marks the point as infeasible."""

    value: float
    gradient: Floats
    hessian: Floats

    def is_finite(self) -> bool:
        return all(np.isfinite(part).all() for part in (self.value, self.gradient, self.hessian))


@dataclass(frozen=True)
class Maximum:
    point: Floats
    derivatives: Derivatives
    converged: bool
    n_iter: int


def maximise(
    objective: Callable[[Floats], Derivatives],
    start: Floats,
    *,
    size: float,
    non_negative: Bools | None = None,
    tol: float = 1e-14,
    max_iter: int = 200,
    longest_step: float = np.inf,
    log_scale: bool = True,
) -> Maximum:
    """Climb from `start` until a Newton step promises less than `tol` × `size`.

    `size` is the total weight of the rows. The objective need not be concave, and runs with
    NumPy's warnings off. No unbounded or log-scale parameter moves by more than `longest_step`
    at once. A parameter that runs off to infinity also ends as converged, with a flat Hessian.
    Without `log_scale`, every parameter moves on its own scale.
    """
    bounded = np.zeros(len(start), bool) if non_negative is None else non_negative
    with np.errstate(all="ignore"):
        point, here = start, objective(start)
        if not here.is_finite():
            return Maximum(point, here, False, 0)
        for n_iter in range(max_iter + 1):
            progress.step()
            step, logged, gain = _direction(point, here, bounded, size, log_scale)
            if not np.isfinite(gain):
                return Maximum(point, here, False, n_iter)
            direct = bounded & ~logged
            settled = gain <= tol * size
            lands_on_zero = (direct & (point > 0) & (point + step <= 0)).any()
            if (settled and not lands_on_zero) or n_iter == max_iter:
                break
            length = min(1.0, longest_step / np.abs(step[~direct]).max(initial=1e-300))
            for _ in range(_MOST_HALVINGS):
                trial = np.where(logged, point * np.exp(length * step), point + length * step)
                there = objective(trial)
                needed = 1e-4 * length * gain - _ROUNDING * (abs(here.value) + size)
                if there.is_finite() and there.value - here.value >= needed:
                    break
                length /= 2
            else:
                break
            point, here = trial, there
    return Maximum(point, here, settled, n_iter)


def _direction(
    point: Floats, here: Derivatives, bounded: Bools, size: float, log_scale: bool
) -> tuple[Floats, Bools, float]:
    """The step, which of its entries are on the log scale, and the slope along it."""
    own_curvature = -np.diag(here.hessian)
    logged = log_scale & bounded & (2 * np.abs(here.gradient) < point * np.abs(own_curvature))
    direct = bounded & ~logged
    chain = np.where(logged, point, 1.0)
    gradient = here.gradient * chain
    curvature = -here.hessian * chain * chain[:, None] - np.diag(gradient * logged)
    # Where the objective is linear in a parameter, aim it a little beyond zero.
    (falling,) = np.nonzero(direct & (point > 0) & (gradient < 0))
    curvature[falling, falling] = np.maximum(
        own_curvature[falling], -gradient[falling] / (2 * point[falling])
    )
    free = ~(direct & (point == 0) & (gradient <= 0))
    step = np.zeros(len(point))
    step[free] = _bounded_step(
        curvature[np.ix_(free, free)], gradient[free], np.where(direct, -point, -np.inf)[free], size
    )
    return step, logged, float(gradient @ step)


def _bounded_step(curvature: Floats, gradient: Floats, lowest: Floats, size: float) -> Floats:
    """Climb the quadratic model, holding each parameter that meets its bound on the way."""
    scale = np.sqrt(np.maximum(np.abs(np.diag(curvature)), _ROUNDING * size))
    scaled = curvature / scale / scale[:, None]
    if not np.isfinite(scaled).all():
        return np.full(len(gradient), np.nan)
    values, vectors = np.linalg.eigh(scaled)
    # Turning negative curvature round makes the step climb away from a saddle.
    inverse = (vectors / np.maximum(np.abs(values), _SMALLEST_EIGENVALUE)) @ vectors.T
    inverse = inverse / scale / scale[:, None]
    step, target = np.zeros(len(gradient)), inverse @ gradient
    held = np.zeros(len(gradient), bool)
    while (crossing := ~held & (target < lowest)).any():
        shares = np.where(crossing, (lowest - step) / (target - step), np.inf)
        first = int(shares.argmin())
        step += shares[first] * (target - step)
        # Holding one parameter is a rank-one change to the inverse.
        response = inverse[first] / inverse[first, first]
        target = target + response * (lowest[first] - target[first])
        inverse = inverse - np.outer(response, inverse[first])
        held[first] = True
    return np.where(held, lowest, target)
