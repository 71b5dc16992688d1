"""Newton's method maximises a smooth objective, some of whose parameters cannot be negative.

A non-negative parameter is updated on the log scale while it is well above zero. A factor such as a
baseline hazard trades off against coefficients along a ridge that is straight in its log, so steps
there converge faster. Near zero the parameter is updated on its original scale, so that it can
reach the boundary exactly and leave it again.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from bicens._arrays import Bools, Floats
from bicens._runtime import progress

# The line search gives up after this many halvings, which shorten a step by a factor of 10¹².
_MOST_HALVINGS = 40
# A step must gain this share of what the slope along it promises. This is Armijo's condition.
_SUFFICIENT_GAIN = 1e-4
# This is the relative rounding error that is allowed in a sum over the rows.
_ROUNDING = 1e-13
# The eigenvalues of the scaled curvature are raised to this, so that a flat direction has a step.
_SMALLEST_EIGENVALUE = 1e-12


@dataclass(frozen=True)
class Derivatives:
    """Derivatives hold an objective's value, gradient and Hessian at one point."""

    value: float
    """The value of the objective. One that is not finite marks the point as infeasible."""
    gradient: Floats
    """The first derivative in each parameter."""
    hessian: Floats
    """The second derivatives, as parameters × parameters."""

    def is_finite(self) -> bool:
        """Say whether the value and all the derivatives are finite."""
        return all(np.isfinite(part).all() for part in (self.value, self.gradient, self.hessian))


@dataclass(frozen=True)
class Maximum:
    """A Maximum is the point at which a maximisation stopped, whether or not it had converged."""

    point: Floats
    """The parameters at the last iteration."""
    derivatives: Derivatives
    """The objective and its derivatives at that point."""
    converged: bool
    """Whether the gradient times the next Newton step was within the tolerance."""
    n_iter: int
    """The number of steps that were taken."""


class _Direction(NamedTuple):
    """A direction is a full Newton step, before the line search shortens it."""

    step: Floats
    """The change in each parameter, or in its logarithm."""
    on_log_scale: Bools
    """Whether each entry of the step changes the logarithm of its parameter."""
    slope: float
    """The gradient times the step, which is the gain that the step promises to first order."""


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
    """Maximise an objective by Newton's method, halving each step until it gains enough.

    With gradient g and Hessian H, the step is (−H)⁻¹g, amended where the objective is not concave
    and where a parameter would pass zero. A parameter that runs off to infinity also ends as
    converged, with a flat Hessian, so callers must look for that.

    Args:
        objective: Maps the parameters to `Derivatives`. It runs with NumPy's warnings off.
        start: The first value of each parameter.
        size: The total weight of the rows, which sets the scale of the objective.
        non_negative: Whether each parameter is bounded below by zero. By default none is.
        tol: The search has converged when g × step is at most `tol` × `size`.
        max_iter: The largest number of steps.
        longest_step: The most that an unbounded parameter, or a logarithm, may move in one step.
        log_scale: Whether non-negative parameters may move on the log scale.
    """
    bounded = np.zeros(len(start), bool) if non_negative is None else non_negative
    with np.errstate(all="ignore"):
        point = start
        current = objective(start)
        if not current.is_finite():
            return Maximum(point, current, converged=False, n_iter=0)
        for n_iter in range(max_iter + 1):
            progress.step()
            step, on_log_scale, slope = _newton_direction(point, current, bounded, size, log_scale)
            if not np.isfinite(slope):
                return Maximum(point, current, converged=False, n_iter=n_iter)
            converged = slope <= tol * size
            # A step to the boundary is taken however little it gains, so that zeros are exact.
            can_reach_zero = bounded & ~on_log_scale
            lands_on_zero = (can_reach_zero & (point > 0) & (point + step <= 0)).any()
            if (converged and not lands_on_zero) or n_iter == max_iter:
                break
            largest_move = np.abs(step[~can_reach_zero]).max(initial=1e-300)
            length = min(1.0, longest_step / largest_move)
            rounding = _ROUNDING * (abs(current.value) + size)
            for _ in range(_MOST_HALVINGS):
                move = length * step
                trial_point = np.where(on_log_scale, point * np.exp(move), point + move)
                trial = objective(trial_point)
                needed_gain = _SUFFICIENT_GAIN * length * slope - rounding
                if trial.is_finite() and trial.value - current.value >= needed_gain:
                    break
                length /= 2
            else:
                # No length gains enough, so the search ends where it is.
                break
            point = trial_point
            current = trial
    return Maximum(point, current, converged, n_iter)


def _newton_direction(
    point: Floats, derivatives: Derivatives, bounded: Bools, size: float, log_scale: bool
) -> _Direction:
    """Choose a scale for each parameter, and return the Newton step that respects the bounds.

    A bounded parameter θ moves on the log scale if a Newton step in θ alone would change it by less
    than half. On that scale its gradient is θ g, and its second derivative is θ² H + θ g.
    """
    diagonal_curvature = -np.diag(derivatives.hessian)
    is_well_inside = 2 * np.abs(derivatives.gradient) < point * np.abs(diagonal_curvature)
    on_log_scale = log_scale & bounded & is_well_inside
    can_reach_zero = bounded & ~on_log_scale

    chain_factors = np.where(on_log_scale, point, 1.0)
    gradient = derivatives.gradient * chain_factors
    curvature = -derivatives.hessian * chain_factors * chain_factors[:, None]
    curvature -= np.diag(np.where(on_log_scale, gradient, 0.0))

    # If the objective is nearly linear in a falling parameter, its step would have no end. It is
    # given enough curvature to aim no further beyond zero than the parameter lies above zero.
    falling = np.flatnonzero(can_reach_zero & (point > 0) & (gradient < 0))
    least_curvature = -gradient[falling] / (2 * point[falling])
    curvature[falling, falling] = np.maximum(diagonal_curvature[falling], least_curvature)

    stays_at_zero = can_reach_zero & (point == 0) & (gradient <= 0)
    free = ~stays_at_zero
    lowest_step = np.where(can_reach_zero, -point, -np.inf)
    step = np.zeros(len(point))
    step[free] = _bounded_step(
        curvature[np.ix_(free, free)], gradient[free], lowest_step[free], size
    )
    return _Direction(step, on_log_scale, float(gradient @ step))


def _bounded_step(curvature: Floats, gradient: Floats, lowest: Floats, size: float) -> Floats:
    """Return a step s ≥ `lowest` that raises the quadratic model gᵀs − sᵀCs / 2.

    The step heads for the model's maximum C⁻¹g. When a parameter meets its bound on the way, it is
    held there, and the others head for their maximum given that. The curvature C is minus the
    Hessian (parameters × parameters). The step is NaN if C is not finite.
    """
    # Scaling to a unit diagonal makes the floor on eigenvalues independent of the units.
    scale = np.sqrt(np.maximum(np.abs(np.diag(curvature)), _ROUNDING * size))
    scaled = curvature / scale / scale[:, None]
    if not np.isfinite(scaled).all():
        return np.full(len(gradient), np.nan)
    eigenvalues, eigenvectors = np.linalg.eigh(scaled)
    # Reversing the sign of negative curvature makes the step lead up and away from a saddle.
    eigenvalues = np.maximum(np.abs(eigenvalues), _SMALLEST_EIGENVALUE)
    inverse = (eigenvectors / eigenvalues) @ eigenvectors.T
    inverse = inverse / scale / scale[:, None]

    step = np.zeros(len(gradient))
    target = inverse @ gradient
    held = np.zeros(len(gradient), bool)
    while True:
        crossing = ~held & (target < lowest)
        if not crossing.any():
            return np.where(held, lowest, target)
        shares_to_bound = np.where(crossing, (lowest - step) / (target - step), np.inf)
        first = int(shares_to_bound.argmin())
        step += shares_to_bound[first] * (target - step)
        # Holding one parameter is a rank-one change to the inverse.
        response = inverse[first] / inverse[first, first]
        target = target + response * (lowest[first] - target[first])
        inverse = inverse - np.outer(response, inverse[first])
        held[first] = True
