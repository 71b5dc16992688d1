"""This module tests proportional hazards and fit, as An (1996) does and for data off his grid.

The grid is the fit's breaks, and a piece is the interval between two consecutive ones. A level is
the parameter that multiplies a shock's baseline hazard in one piece. A cut is a break at which a
test divides time. `changes` is a matrix of coefficients × directions, whose columns are the changes
in the coefficients that a test looks for. The free coefficients are the coordinates that remain
under the user's constraints.
"""

from collections.abc import Iterable, Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from bicens._arrays import Floats
from bicens._durations import proportionality
from bicens._durations.proportionality import ProportionalityTest, TestOfChanges
from bicens._durations.rectangles import Rectangles
from bicens._durations.residual_tests import (
    LEAST_EXPECTED,
    MomentTests,
    Residuals,
    cell_test,
    refuse_saturated,
    wald_test_of_sums,
)
from bicens._errors import DataError
from bicens._gmoph.breaks import given_breaks
from bicens._gmoph.contingency import all_cells, cell_counts, covariate_cells, grid_cells
from bicens._gmoph.fitted_shocks import FittedShocks
from bicens._gmoph.hazards import Pieces
from bicens._gmoph.likelihood import Likelihood
from bicens._gmoph.mle import solve
from bicens._gmoph.model import ParameterIndex, ShockModel
from bicens._gmoph.sample import PairSample
from bicens._inference.hypothesis import HypothesisTest, chi_square_test
from bicens._inference.sandwich import score_covariance
from bicens._inference.whitening import generalised_inverse
from bicens._times.breaks import widen

_FITS = "the model gives the joint distribution of the durations"
# The most cells in the table of Pearson's test, which bounds the memory used.
_MOST_CELLS = 1_000_000
# The most breaks at which the test on residuals divides each duration.
_MOST_CUTS = 3


def proportionality_test(fitted: FittedShocks, breaks: Iterable[Any] | None) -> ProportionalityTest:
    """Test that the coefficients are the same before and after some of the fit's breaks."""
    proportionality.check_testable(fitted)
    pieces = fitted.layout.pieces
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
    if _coarsens_without_bias(fitted.sample.rectangles, coarse):
        test_of = _regrouping_test(fitted, Pieces(coarse))
    else:
        cuts = coarse[-1:] if breaks is None else coarse[coarse < pieces.breaks[-1]]
        if not len(cuts):
            raise DataError(
                "The test compares the periods before and after each break, and nothing lies after "
                "the fit's last one. Give an earlier break."
            )
        test_of = _score_test(fitted, cuts)
    return proportionality.proportionality_test(fitted, test_of)


def goodness_of_fit(fitted: FittedShocks) -> HypothesisTest:
    """Return the minimised chi-square, or Pearson's on a full table, or the test on residuals."""
    if (chi_square := fitted.chi_square) is not None:
        refuse_saturated(chi_square.df)
        return chi_square_test(chi_square.statistic, chi_square.df, _FITS, "Minimum chi-square")
    if (pearson := _pearson_test(fitted)) is not None:
        return pearson
    edges = np.concatenate([[-np.inf], _cuts(fitted.sample, fitted.layout.pieces), [np.inf]])
    return cell_test(fitted, [edges, edges], np.ones((len(fitted.sample), 1)), _FITS)


def _coarsens_without_bias(rectangles: Rectangles, coarse: Floats) -> bool:
    """Say whether every pair was seen at every coarse break, until it ended or left at one.

    Otherwise regrouping keeps the events of an interval but forgets some of its survivors.
    """
    left = rectangles.left
    right = rectangles.right
    straddles = np.searchsorted(coarse, right) > np.searchsorted(coarse, left, side="right")
    leaves_between = (left > 0) & (left < coarse[-1]) & ~np.isin(left, coarse)
    return not np.where(np.isfinite(right), straddles, leaves_between).any()


def _in_free_coefficients(fitted: FittedShocks, changes: Floats) -> Floats:
    """Project the columns of `changes` onto the coefficients that the constraints leave free.

    The result is free coefficients × directions, with rounding errors set to zero.
    """
    free = fitted.subspace.basis.T @ changes
    return np.where(np.abs(free) < 1e-10, 0.0, free)


def _regrouping_test(fitted: FittedShocks, pieces: Pieces) -> TestOfChanges:
    """Return the function that performs Ryu's test along any given `changes`.

    The test compares the coefficients with those refitted to times grouped into the coarser
    `pieces`. This is An's (31), with the variance of the difference taken from the two fits'
    influence functions.
    """
    sample = fitted.sample
    left, right = widen(sample.rectangles.left, sample.rectangles.right, pieces.breaks)
    regrouped = replace(sample, rectangles=Rectangles(left, right))
    layout = ParameterIndex(fitted.layout.n_terms, pieces)
    estimate = solve(regrouped, ShockModel(layout, fitted.subspace, ("free",) * 3))
    coarse = replace(fitted, sample=regrouped, estimate=estimate)
    influences = _influences_on_coefficients(coarse) - _influences_on_coefficients(fitted)
    free = slice(fitted.subspace.dimension)
    difference = estimate.maximum.point[free] - fitted.estimate.maximum.point[free]
    precision = generalised_inverse(score_covariance([influences], sample.design))[0]
    method = "Ryu's test by coarser grouping"

    def test_of(changes: Floats) -> HypothesisTest:
        """Test that the two fits' coefficients do not differ along the columns of `changes`."""
        loadings = precision @ _in_free_coefficients(fitted, changes)
        return wald_test_of_sums(
            difference @ loadings,
            influences @ loadings,
            sample.design,
            proportionality.NULL,
            method,
        )

    return test_of


def _influences_on_coefficients(fitted: FittedShocks) -> Floats:
    """Return the free coefficients' influence function, as rows × free coefficients."""
    gradients = np.zeros((fitted.subspace.dimension, fitted.layout.size))
    gradients[:, : fitted.layout.n_coefficients] = fitted.subspace.basis.T
    if not fitted.estimate.converged or fitted.estimate.directions.leave_open(gradients).any():
        raise DataError(
            "The coarser breaks leave too few events to estimate every coefficient. "
            "Give the test more or later breaks, or fit fewer terms."
        )
    return fitted.influences(gradients)


def _score_test(fitted: FittedShocks, cuts: Floats) -> TestOfChanges:
    """Return the function that performs a score test along any given `changes`.

    The alternative is that the coefficients before each cut differ from those after it.
    """
    residuals = Residuals(np.concatenate(list(_scores_before(fitted, cuts))))
    method = "Score test for effects that differ between periods"
    tests = MomentTests(fitted, residuals, proportionality.NULL, method)
    each_cut = np.eye(len(cuts))

    def test_of(changes: Floats) -> HypothesisTest:
        """Test that no cut has a change in the coefficients along a column of `changes`."""
        combinations = np.kron(each_cut, _in_free_coefficients(fitted, changes))
        return tests.test(combinations.astype(np.float64))

    return test_of


def _scores_before(fitted: FittedShocks, cuts: Floats) -> Iterator[Floats]:
    """Yield the rows' scores for adding δ to a coefficient before a cut, at δ = 0.

    Each block is rows × (cuts × free coefficients). Adding δ multiplies the levels before the cut
    by exp(xδ), so its score is the covariate x times the sum, over the pieces before the cut, of
    the level times the level's score.
    """
    layout = fitted.layout
    is_before = layout.pieces.breaks <= cuts[:, None]
    start = 0
    for scores in Likelihood(fitted.sample, layout).scores(fitted.parameters):
        rows = slice(start, start + len(scores))
        start = rows.stop
        by_shock = []
        for levels, covariates in zip(layout.levels, fitted.sample.matrices, strict=True):
            of_multiple = (is_before * fitted.parameters[levels]) @ scores[:, levels].T
            by_shock.append(of_multiple[:, None] * covariates[:, rows])
        free = fitted.subspace.basis.T @ np.concatenate(by_shock, axis=1)
        yield free.reshape(-1, len(scores)).T


def _pearson_test(fitted: FittedShocks) -> HypothesisTest | None:
    """Return Pearson's test on the table of covariates and cells, or None if the data make none.

    The table must meet Cochran's rule: no expected count under 1, and at most a fifth under 5.
    """
    sample = fitted.sample
    layout = fitted.layout
    cells = grid_cells(sample.rectangles, layout.pieces)
    if (cells < 0).any() or not sample.design.is_simple:
        return None
    grid = all_cells(layout.pieces.breaks)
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
    probabilities = np.exp(Likelihood(table, layout).terms(fitted.parameters))
    expected = probabilities.reshape(observed.shape) * observed.sum(axis=1, keepdims=True)
    if expected.min() < 1 or (expected < 5).mean() > 0.2:
        return None
    df = observed.size - len(observed) - fitted.covariance.directions.n_determined
    refuse_saturated(df)
    statistic = float(((observed - expected) ** 2 / expected).sum())
    return chi_square_test(statistic, df, _FITS, "Pearson's chi-square test")


def _cuts(sample: PairSample, pieces: Pieces) -> Floats:
    """Return a few evenly spread breaks, among those that enough pairs were seen to outlast."""
    outlasted = sample.rectangles.left.min(axis=0)
    counts = sample.counts()
    usable = [time for time in pieces.breaks if counts @ (outlasted >= time) >= LEAST_EXPECTED]
    if len(usable) <= _MOST_CUTS:
        return np.array(usable or pieces.breaks[:1])
    return np.array(usable)[len(usable) * np.arange(1, _MOST_CUTS + 1) // (_MOST_CUTS + 1)]
