"""The tests of proportional hazards and of fit, from An (1996) and for data off his grid."""

from collections.abc import Iterable, Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from bicens._arrays import Floats
from bicens._durations.rectangles import Rectangles
from bicens._durations.residual_tests import (
    LEAST_EXPECTED,
    PROPORTIONALITY_NULL,
    Residuals,
    cell_test,
    moment_test,
    refuse_saturated,
    wald_test_of_sums,
)
from bicens._errors import DataError
from bicens._gmoph.breaks import given_breaks
from bicens._gmoph.contingency import all_cells, cell_counts, covariate_cells, grid_cells
from bicens._gmoph.fitted_shocks import FittedShocks
from bicens._gmoph.hazards import Pieces
from bicens._gmoph.likelihood import Likelihood
from bicens._gmoph.mle import Solution, solve
from bicens._gmoph.model import ParameterIndex, ShockModel
from bicens._gmoph.sample import PairSample
from bicens._inference.hypothesis import HypothesisTest, chi_square_test
from bicens._times.breaks import widen

_FITS = "the model gives the joint distribution of the durations"
# Pearson's table has at most so many cells.
_MOST_CELLS = 1_000_000
# The test on residuals cuts each duration at so many breaks at most.
_MOST_CUTS = 3


def proportionality_test(fitted: FittedShocks, breaks: Iterable[Any] | None) -> HypothesisTest:
    sample, pieces = fitted.sample, fitted.layout.pieces
    if not fitted.model.subspace.dimension:
        raise DataError("The fit has no free coefficient whose proportionality could be tested.")
    if (open_terms := fitted.undetermined_terms).any():
        term = fitted.terms[int(open_terms.argmax())]
        raise DataError(f"There is no estimate of {term!r} to test. Fit the model without it.")
    if breaks is None:
        coarse = pieces.breaks[: len(pieces) // 2]
    else:
        coarse = given_breaks(breaks, pieces.breaks, fitted.reading.scale)
    if not 0 < len(coarse) < len(pieces) or not np.isin(coarse, pieces.breaks).all():
        listed = ", ".join(f"{time:.12g}" for time in pieces.breaks[:20])
        raise DataError(
            f"The test needs some but not all of the fit's breaks, which are: {listed}. "
            "Choose among those, or fit the model with more."
        )
    fitted = fitted.by_likelihood()
    solution = fitted.estimate
    if _coarsens_without_bias(sample.rectangles, coarse):
        return _regrouping_test(sample, solution, Pieces(coarse))
    cuts = coarse[-1:] if breaks is None else coarse[coarse < pieces.breaks[-1]]
    periods = np.concatenate(list(_scores_before(sample, solution, cuts)))
    method = "Score test for effects that differ between periods"
    return moment_test(fitted, Residuals(periods), PROPORTIONALITY_NULL, method)


def goodness_of_fit(fitted: FittedShocks) -> HypothesisTest:
    if (chi_square := fitted.chi_square) is not None:
        refuse_saturated(chi_square.df)
        return chi_square_test(chi_square.statistic, chi_square.df, _FITS, "Minimum chi-square")
    if (pearson := _pearson_test(fitted)) is not None:
        return pearson
    edges = np.concatenate([[-np.inf], _cuts(fitted.sample, fitted.layout.pieces), [np.inf]])
    return cell_test(fitted, [edges, edges], np.ones((len(fitted.sample), 1)), _FITS)


def _coarsens_without_bias(rectangles: Rectangles, coarse: Floats) -> bool:
    """Whether every pair was seen at every coarse break until it ended or left at one.

    Otherwise regrouping keeps the events of an interval but forgets some of its survivors.
    """
    left, right = rectangles.left, rectangles.right
    straddles = np.searchsorted(coarse, right) > np.searchsorted(coarse, left, side="right")
    leaves_between = (left > 0) & (left < coarse[-1]) & ~np.isin(left, coarse)
    return not np.where(np.isfinite(right), straddles, leaves_between).any()


def _regrouping_test(sample: PairSample, fine: Solution, pieces: Pieces) -> HypothesisTest:
    """Ryu's test, An's (31), with the variance from the two fits' influence functions."""
    left, right = widen(sample.rectangles.left, sample.rectangles.right, pieces.breaks)
    regrouped = replace(sample, rectangles=Rectangles(left, right))
    subspace, layout = fine.model.subspace, ParameterIndex(fine.model.layout.n_terms, pieces)
    coarse = solve(regrouped, ShockModel(layout, subspace, ("free",) * 3))
    changes = _influence(regrouped, coarse) - _influence(sample, fine)
    free = slice(subspace.dimension)
    difference = coarse.maximum.point[free] - fine.maximum.point[free]
    method = "Ryu's test by coarser grouping"
    return wald_test_of_sums(difference, changes, sample.design, PROPORTIONALITY_NULL, method)


def _influence(sample: PairSample, solution: Solution) -> Floats:
    """What each row does to the free coefficients."""
    directions, model = solution.directions, solution.model
    gradients = np.zeros((model.subspace.dimension, model.layout.size))
    gradients[:, : model.layout.n_coefficients] = model.subspace.basis.T
    if not solution.converged or directions.leave_open(gradients).any():
        raise DataError(
            "The coarser breaks leave too few events to estimate every coefficient. "
            "Give the test more or later breaks, or fit fewer terms."
        )
    response = directions.determined @ (gradients @ directions.determined).T
    scores = Likelihood(sample, model.layout).scores(solution.parameters)
    return np.concatenate([block @ response for block in scores])


def _scores_before(sample: PairSample, solution: Solution, cuts: Floats) -> Iterator[Floats]:
    """Rows' scores for changes in the coefficients that hold only up to each cut."""
    layout, parameters, stop = solution.model.layout, solution.parameters, 0
    before = layout.pieces.breaks <= cuts[:, None]
    for scores in Likelihood(sample, layout).scores(parameters):
        rows = slice(stop, stop := stop + len(scores))
        by_shock = [
            ((before * parameters[levels]) @ scores[:, levels].T)[:, None] * matrix[:, rows]
            for levels, matrix in zip(layout.levels, sample.matrices, strict=True)
        ]
        free = solution.model.subspace.basis.T @ np.concatenate(by_shock, axis=1)
        yield free.reshape(-1, len(scores)).T


def _pearson_test(fitted: FittedShocks) -> HypothesisTest | None:
    """On the full table, if the data make one that meets Cochran's rule."""
    sample, layout = fitted.sample, fitted.layout
    cells, grid = grid_cells(sample.rectangles, layout.pieces), all_cells(layout.pieces.breaks)
    if (cells < 0).any() or not sample.design.is_simple:
        return None
    groups, first_rows = covariate_cells(sample)
    if len(grid) * len(first_rows) > min(sample.size / 4, _MOST_CELLS):
        return None
    observed = cell_counts(sample, cells, len(layout.pieces), groups, sample.design.weights)
    observed = observed.reshape(len(first_rows), -1)
    rows = np.repeat(first_rows, len(grid))
    table = PairSample.unmerged(
        grid.take(np.tile(np.arange(len(grid)), len(first_rows))),
        tuple(matrix[:, rows] for matrix in sample.matrices),
    )
    chances = np.exp(Likelihood(table, layout).terms(fitted.parameters)).reshape(observed.shape)
    expected = chances * observed.sum(axis=1, keepdims=True)
    if expected.min() < 1 or (expected < 5).mean() > 0.2:
        return None
    df = observed.size - len(observed) - fitted.covariance.directions.determined.shape[1]
    refuse_saturated(df)
    statistic = float(((observed - expected) ** 2 / expected).sum())
    return chi_square_test(statistic, df, _FITS, "Pearson's chi-square test")


def _cuts(sample: PairSample, pieces: Pieces) -> Floats:
    """A few evenly spread breaks, among those that enough pairs were seen to outlast."""
    outlasted, counts = sample.rectangles.left.min(axis=0), sample.counts()
    usable = [time for time in pieces.breaks if counts @ (outlasted >= time) >= LEAST_EXPECTED]
    if len(usable) <= _MOST_CUTS:
        return np.array(usable or pieces.breaks[:1])
    return np.array(usable)[len(usable) * np.arange(1, _MOST_CUTS + 1) // (_MOST_CUTS + 1)]
