"""Least squares and whitening that do not depend on the columns' units."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import linalg

from bicens._arrays import Floats
from bicens._formulas.collinearity import independent_columns

# In standard errors: steps this short are taken on trust, since rounding hides their gain.
_SHORT_STEP = 1e-4


def inverse_root(positive: Floats) -> Floats:
    """L⁻¹, where L Lᵀ is the positive definite matrix."""
    factor = linalg.cholesky(positive, lower=True)
    root: Floats = linalg.solve_triangular(factor, np.eye(len(factor)), lower=True)
    return root


def left_inverse(matrix: Floats) -> Floats:
    """(AᵀA)⁻¹Aᵀ for A of full column rank."""
    q, r = np.linalg.qr(matrix)
    inverse: Floats = linalg.blas.dtrsm(1.0, r, q.T)
    return inverse


def block_diagonal(blocks: Sequence[Floats]) -> Floats:
    return blocks[0] if len(blocks) == 1 else linalg.block_diag(*blocks)


def first_redundant(matrix: Floats) -> int | None:
    """The first column that those before it determine."""
    largest = np.abs(matrix).max(axis=0)
    scaled = matrix / np.where(largest > 0, largest, 1)
    keep = independent_columns(scaled.T @ scaled, tolerance=1e-14)
    return None if keep.all() else int((~keep).argmax())


@dataclass(frozen=True)
class Minimum:
    point: Floats
    converged: bool


def gauss_newton(
    residuals: Callable[[Floats], Floats],
    jacobian: Callable[[Floats], Floats],
    point: Floats,
    tol: float,
    max_iter: int,
) -> Minimum:
    """Shorten residuals of unit variance, until a step is below `tol` standard errors.

    Residuals that are not finite mark a point as infeasible.
    """
    here, previous = residuals(point), np.inf
    for _ in range(max_iter):
        slopes = jacobian(point)
        if not np.isfinite(slopes).all() or first_redundant(slopes) is not None:
            break
        step = -left_inverse(slopes) @ here
        length = float(np.linalg.norm(slopes @ step))
        # Short steps that have stopped shrinking are rounding error.
        if length <= tol or previous <= length <= _SHORT_STEP / 10:
            return Minimum(point + step, True)
        for _ in range(40):
            there = residuals(point + step)
            gain = here @ here - there @ there
            if np.isfinite(gain) and (gain > 0 or length < _SHORT_STEP):
                break
            step = step / 2
        else:
            break
        point, here, previous = point + step, there, length
    return Minimum(point, False)
