"""This module builds the design matrices that take the parameters to each time's level and rise.

The model is g(S(t | x)) = s(t) + xβ, with link g and baseline s. A time is known to lie in an
interval. Its *level* is s + xβ at the interval's first finite end. Its *rise* is the increase of s
over the interval or, for an exact time, the slope of s. Both are linear in the parameters. Its
*kind* says how it is censored. A *region* is an interval for each *member* (time) of a unit, and
the *kernel* turns levels and rises into the region's log probability.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse

from bicens._arrays import Bools, Floats
from bicens._durations.rectangles import Rectangles
from bicens._durations.sample import Regressors
from bicens._likelihood.contributions import (
    AnyMatrix,
    Contribution,
    Predictor,
    as_dense,
    scale_rows,
)
from bicens._margins.baseline import Baseline
from bicens._margins.kernel import (
    AFTER,
    BEFORE,
    BETWEEN,
    EXACT,
    FAMILIES,
    UNKNOWN,
    Kinds,
    MarginKernel,
    dependence_in,
    level_of,
    rise_of,
)
from bicens._margins.model import MarginModel

# A sparse matrix with no more cells than this is quicker to work with as a dense one.
_FEW_CELLS = 50_000


class _TimeMatrices(NamedTuple):
    """What is known of some times, and their levels and rises as times × parameters."""

    kinds: Kinds
    level: AnyMatrix
    rise: AnyMatrix


def region_contribution(
    model: MarginModel,
    regressors: Sequence[Regressors],
    region: Rectangles,
    *,
    factor: float = 1.0,
    first_margin: int = 0,
) -> Contribution:
    """Return the contribution whose kernel is the log probability of each unit's region.

    There are regressors for each member. A single member may be of any margin, which
    `first_margin` names.
    """
    layout = model.layout
    kinds = []
    predictors = []
    for member, own in enumerate(regressors):
        margin = model.margin_of(first_margin + member)
        times = _on_baselines(
            model.baselines[margin], own, region.left[member], region.right[member]
        )
        of_baselines = layout.positions("baseline", margin)
        of_level = np.append(layout.positions("coefficients", margin), of_baselines)
        kinds.append(times.kinds)
        predictors += [
            Predictor(level_of(member), _beside(own.covariates, times.level), of_level),
            Predictor(rise_of(member), times.rise, of_baselines),
        ]
    if len(regressors) == 2:
        # The dependence is the same for every pair, so its design matrix is a constant.
        constant = np.ones((len(region), 1))
        slots = zip(FAMILIES[model.family].slots, layout.positions("dependence"), strict=True)
        for slot, position in slots:
            predictors.append(Predictor(dependence_in(slot), constant, np.array([position])))
    is_sparse = model.baselines[0][0].is_sparse and len(region) * model.size > _FEW_CELLS
    kernel = MarginKernel(model.link, model.family, kinds)
    return Contribution(predictors, kernel, model.size, factor, has_sparse_gradients=is_sparse)


def kernel_of(contribution: Contribution) -> MarginKernel:
    """Return the kernel of a contribution that `region_contribution` made."""
    assert isinstance(contribution.kernel, MarginKernel)
    return contribution.kernel


def _beside(covariates: Floats, basis: AnyMatrix) -> AnyMatrix:
    """Return the covariates (terms × rows) as the first columns of a baseline's matrix."""
    if isinstance(basis, np.ndarray):
        return np.vstack([covariates, basis.T]).T
    return sparse.csr_array(sparse.hstack([sparse.csr_array(covariates.T), basis]))


def _on_baselines(
    baselines: Sequence[Baseline], regressors: Regressors, left: Floats, right: Floats
) -> _TimeMatrices:
    """Return the kinds, levels and rises of times in (left, right], each under its stratum.

    The matrices have a block of columns for each stratum's baseline.
    """
    if len(baselines) == 1:
        return _on_baseline(baselines[0], left, right)
    order = np.argsort(regressors.strata, kind="stable")
    ends = np.searchsorted(regressors.strata[order], np.arange(1, len(baselines)))
    strata = zip(baselines, np.split(order, ends), strict=True)
    parts = [_on_baseline(baseline, left[rows], right[rows]) for baseline, rows in strata]
    original_order = np.argsort(order)

    def on_diagonal(blocks: list[AnyMatrix]) -> AnyMatrix:
        joined = sparse.block_diag([sparse.coo_array(block) for block in blocks])
        return sparse.csr_array(joined)[original_order]

    return _TimeMatrices(
        np.concatenate([part.kinds for part in parts])[original_order],
        on_diagonal([part.level for part in parts]),
        on_diagonal([part.rise for part in parts]),
    )


def _on_baseline(baseline: Baseline, left: Floats, right: Floats) -> _TimeMatrices:
    """Return the kinds of times in (left, right], and the baseline's part of level and rise.

    A time that the baseline makes impossible becomes an interval with a rise of zero, and so has
    probability zero.
    """
    is_possible = ~(baseline.is_before(right) | baseline.is_after(left))
    has_left = is_possible & ~baseline.is_before(left)
    has_right = is_possible & ~baseline.is_after(right)
    is_bounded = has_left & has_right
    with np.errstate(invalid="ignore"):
        is_exact = is_bounded & baseline.is_exact(left, right)
        widths = right - left
        middles = (left + right) / 2
    is_interval = is_bounded & ~is_exact

    kinds = np.full(len(left), UNKNOWN, np.uint8)
    kinds[has_left] = AFTER
    kinds[has_right] = BEFORE
    kinds[is_interval | ~is_possible] = BETWEEN
    kinds[is_exact] = EXACT

    is_dense = not baseline.is_sparse or len(left) * baseline.size <= _FEW_CELLS
    has_limit = has_left | has_right
    first_limits = np.where(is_exact, middles, np.where(has_left, left, right))
    level = _in_rows(baseline.basis(first_limits[has_limit]), has_limit, is_dense)
    at_right = _in_rows(baseline.basis(right[is_interval]), is_interval, is_dense)
    rise = at_right - scale_rows(level, is_interval.astype(np.float64))
    if is_exact.any():
        # A narrow interval has the density times its width, and an exact time the density itself.
        factors = np.where(widths > 0, widths, 1)[is_exact]
        slopes = scale_rows(baseline.slope(middles[is_exact]), factors)
        rise = rise + _in_rows(slopes, is_exact, is_dense)
    return _TimeMatrices(kinds, level, rise)


def _in_rows(values: AnyMatrix, is_filled: Bools, is_dense: bool) -> AnyMatrix:
    """Return a matrix that has these values in the marked rows, and zeros in the others."""
    shape = (len(is_filled), values.shape[1])
    if is_dense:
        matrix = np.zeros(shape, order="F")
        matrix[is_filled] = as_dense(values)
        return matrix
    row_starts = values.indptr[np.append(0, np.cumsum(is_filled))]
    return sparse.csr_array((values.data, values.indices, row_starts), shape=shape)
