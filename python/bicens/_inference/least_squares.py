"""These functions solve linear and nonlinear least squares, whatever the units of the columns."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import linalg

from bicens._arrays import Floats
from bicens._formulas.collinearity import independent_columns

# A step shorter than this many standard errors is accepted without a fall in the sum of squares,
# which rounding would hide.
_SHORT_STEP = 1e-4
# The line search gives up after this many halvings, which shorten a step by a factor of 10¹².
_MOST_HALVINGS = 40


def inverse_cholesky(positive: Floats) -> Floats:
    """Return L⁻¹, the inverse of the lower Cholesky factor of a positive definite matrix L Lᵀ."""
    factor = linalg.cholesky(positive, lower=True)
    root: Floats = linalg.solve_triangular(factor, np.eye(len(factor)), lower=True)
    return root


def left_inverse(matrix: Floats) -> Floats:
    """Return (AᵀA)⁻¹Aᵀ, as columns × rows, for a matrix A of full column rank.

    It is computed as R⁻¹Qᵀ from A = QR, since forming AᵀA would square the condition number.
    """
    orthogonal, triangular = np.linalg.qr(matrix)
    inverse: Floats = linalg.blas.dtrsm(1.0, triangular, orthogonal.T)
    return inverse


def block_diagonal(blocks: Sequence[Floats]) -> Floats:
    """Return the matrix with these blocks on its diagonal. A single block is not copied."""
    return blocks[0] if len(blocks) == 1 else linalg.block_diag(*blocks)


def first_redundant(matrix: Floats) -> int | None:
    """Return the position of the first column that is a combination of earlier ones, or None."""
    largest = np.abs(matrix).max(axis=0)
    scaled = matrix / np.where(largest > 0, largest, 1)
    independent = independent_columns(scaled.T @ scaled, tolerance=1e-14)
    return None if independent.all() else int(np.flatnonzero(~independent)[0])


@dataclass(frozen=True)
class Minimum:
    """A Minimum is the point at which `gauss_newton` stopped."""

    point: Floats
    """The parameters at the last iteration."""
    converged: bool
    """Whether the steps had become shorter than the tolerance, or as short as rounding allows."""


def gauss_newton(
    residuals: Callable[[Floats], Floats],
    jacobian: Callable[[Floats], Floats],
    point: Floats,
    tol: float,
    max_iter: int,
) -> Minimum:
    """Minimise a sum of squared residuals by the Gauss-Newton method, starting from `point`.

    With residuals r and their Jacobian J (residuals × parameters), the step is −(JᵀJ)⁻¹Jᵀr. It is
    halved until the sum falls. Residuals that are not finite mark a point as infeasible.

    The residuals must have unit variance, so that ‖J × step‖ is the step's length in standard
    errors. The search converges when that is at most `tol`, and fails if J loses rank.
    """
    current = residuals(point)
    previous_length = np.inf
    for _ in range(max_iter):
        slopes = jacobian(point)
        if not np.isfinite(slopes).all() or first_redundant(slopes) is not None:
            break
        step = -left_inverse(slopes) @ current
        length = float(np.linalg.norm(slopes @ step))
        # Very short steps that have stopped shrinking are rounding error.
        is_rounding = previous_length <= length <= _SHORT_STEP / 10
        if length <= tol or is_rounding:
            return Minimum(point + step, converged=True)
        for _ in range(_MOST_HALVINGS):
            trial = residuals(point + step)
            decrease = current @ current - trial @ trial
            if np.isfinite(decrease) and (decrease > 0 or length < _SHORT_STEP):
                break
            step = step / 2
        else:
            return Minimum(point, converged=False)
        point = point + step
        current = trial
        previous_length = length
    return Minimum(point, converged=False)
