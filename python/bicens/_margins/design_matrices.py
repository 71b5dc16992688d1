"""The matrices that take the parameters to each time's level and rise, and derivatives back."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from bicens._arrays import Bools, Floats, Ints
from bicens._likelihood.rectangles import Rectangles
from bicens._margins.model import (
    AFTER,
    BEFORE,
    BETWEEN,
    EXACT,
    Curve,
    LinearPredictors,
    Margin,
    MarginModel,
    Terms,
)
from bicens._margins.sample import Member
from bicens._margins.spline import Basis, Spline

# Below this relative width, density × width is nearer an interval's chance than a difference is.
_NARROW = 1e-6
# A matrix of steps with no more cells is quicker dense.
_FEW_CELLS = 50_000


class Index(NamedTuple):
    """For each unit, a row of `matrix` times the parameters at `columns`."""

    matrix: Basis
    columns: Ints


class DesignMatrices:
    """Rectangles under a model's baselines."""

    def __init__(
        self, model: MarginModel, members: Sequence[Member], limits: Rectangles, first: int = 0
    ) -> None:
        """`first` is the margin of the first member."""
        self._model, self._count = model, len(limits)
        self._kinds: list[NDArray[np.uint8]] = []
        self._indices: list[Index] = []
        every = np.arange(model.size)
        for place, member in enumerate(members):
            margin = model.margin(first + place)
            kinds, level, rise = _locate(margin, member, limits.left[place], limits.right[place])
            self._kinds.append(kinds)
            self._indices += [
                Index(level, np.append(every[margin.coefficients], every[margin.levels])),
                Index(rise, every[margin.levels]),
            ]
        if len(members) > 1:
            ones = np.ones((self._count, 1))
            self._indices += [Index(ones, at) for at in every[model.dependence, None]]

    def placed(self, full: Floats) -> list[LinearPredictors]:
        values = [np.asarray(it.matrix @ full[it.columns]) for it in self._indices]
        return [
            LinearPredictors(it, *values[2 * at : 2 * at + 2]) for at, it in enumerate(self._kinds)
        ]

    def terms(self, full: Floats) -> Terms:
        return self._model.terms(full, self.placed(full))

    def accumulate(self, terms: Terms, weights: Floats, gradient: Floats, hessian: Floats) -> None:
        """Adds the weighted terms' derivatives in the parameters."""
        for a, (matrix, columns) in enumerate(self._indices):
            gradient[columns] += matrix.T @ (terms.gradients[a] * weights)
            for b, other in enumerate(self._indices[: a + 1]):
                block = _dense(matrix.T @ _scaled(other.matrix, terms.hessians[a][b] * weights))
                hessian[columns[:, None], other.columns] += block
                if b < a:
                    hessian[other.columns[:, None], columns] += block.T

    def combine(self, factors: Sequence[Floats]) -> Basis:
        """Units × parameters: the sum of each index's matrix times its factors."""
        shape = (self._count, self._model.size)
        parts = zip(self._indices, factors, strict=True)
        if not self._model.has_steps or shape[0] * shape[1] <= _FEW_CELLS:
            total = np.zeros(shape, order="F")
            for (matrix, columns), each in parts:
                total[:, columns] += _dense(_scaled(matrix, each))
            return total
        summed: Basis = sparse.csr_array(shape)
        for (matrix, columns), each in parts:
            own = sparse.csr_array(_scaled(matrix, each))
            summed += sparse.csr_array((own.data, columns[own.indices], own.indptr), shape=shape)
        return summed

    def log_probabilities(self, full: Floats) -> tuple[Floats, Basis]:
        """With their gradients, which are zero where the chance is."""
        terms = self.terms(full)
        possible = np.isfinite(terms.values)
        gradients = self.combine([np.where(possible, it, 0) for it in terms.gradients])
        return np.where(possible, terms.values, -np.inf), gradients


def _scaled(matrix: Basis, factors: Floats) -> Basis:
    if isinstance(matrix, np.ndarray):
        return matrix * factors[:, None]
    values = matrix.data * np.repeat(factors, np.diff(matrix.indptr))
    return sparse.csr_array((values, matrix.indices, matrix.indptr), shape=matrix.shape)


def _locate(
    margin: Margin, member: Member, left: Floats, right: Floats
) -> tuple[NDArray[np.uint8], Basis, Basis]:
    covariates = member.covariates
    if len(margin.curves) == 1:
        kinds, level, rise = _on_curve(margin.curves[0], left, right)
    else:
        order = np.argsort(member.strata, kind="stable")
        ends = np.searchsorted(member.strata[order], np.arange(1, len(margin.curves)))
        strata = zip(margin.curves, np.split(order, ends), strict=True)
        parts = [_on_curve(curve, left[units], right[units]) for curve, units in strata]
        back = np.argsort(order)
        kinds = np.concatenate([part[0] for part in parts])[back]
        level, rise = (
            sparse.csr_array(sparse.block_diag([sparse.coo_array(part[at]) for part in parts]))[
                back
            ]
            for at in (1, 2)
        )
    if isinstance(level, np.ndarray):
        return kinds, np.vstack([covariates, level.T]).T, rise
    return kinds, sparse.csr_array(sparse.hstack([sparse.csr_array(covariates.T), level])), rise


def _on_curve(curve: Curve, left: Floats, right: Floats) -> tuple[NDArray[np.uint8], Basis, Basis]:
    """A time that the curve makes impossible is left as an interval without a rise."""
    possible = ~(curve.is_before(right) | curve.is_after(left))
    has_left, has_right = possible & ~curve.is_before(left), possible & ~curve.is_after(right)
    both = has_left & has_right
    with np.errstate(invalid="ignore"):
        widths, middles = right - left, (left + right) / 2
    smooth = isinstance(curve, Spline)
    exact = both & (widths <= _NARROW * smooth * np.where(both, left - smooth * curve.origin, 0))
    between = both & ~exact
    kinds = (has_left * AFTER + has_right * BEFORE).astype(np.uint8)
    kinds[~possible], kinds[exact] = BETWEEN, EXACT
    first, known = np.where(exact, middles, np.where(has_left, left, right)), has_left | has_right
    is_dense = smooth or len(left) * curve.size <= _FEW_CELLS
    level = _spread(curve.basis(first[known]), known, is_dense)
    rise = _spread(curve.basis(right[between]), between, is_dense) - _scaled(
        level, between.astype(np.float64)
    )
    if exact.any():
        slopes = _scaled(curve.slope(middles[exact]), np.where(widths > 0, widths, 1)[exact])
        rise = rise + _spread(slopes, exact, is_dense)
    return kinds, level, rise


def _spread(rows: Basis, where: Bools, is_dense: bool) -> Basis:
    """These rows at the marked places, and zeros at the others."""
    shape = (len(where), rows.shape[1])
    if isinstance(rows, np.ndarray) or is_dense:
        matrix = np.zeros(shape, order="F")
        matrix[where] = _dense(rows)
        return matrix
    starts = rows.indptr[np.append(0, np.cumsum(where))]
    return sparse.csr_array((rows.data, rows.indices, starts), shape=shape)


def _dense(matrix: Basis) -> Floats:
    return matrix if isinstance(matrix, np.ndarray) else np.asarray(matrix.toarray())
