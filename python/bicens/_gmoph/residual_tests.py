"""Tests of proportional hazards and of goodness of fit."""

from collections.abc import Iterable, Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from bicens._arrays import Floats, Ints
from bicens._errors import DataError
from bicens._gmoph.breaks import given_breaks
from bicens._gmoph.contingency import all_cells, cell_counts, covariate_cells, grid_cells
from bicens._gmoph.fitted import FittedShocks
from bicens._gmoph.hazards import Pieces
from bicens._gmoph.likelihood import Likelihood
from bicens._gmoph.mle import Solution, solve
from bicens._gmoph.model import Model, ParameterIndex
from bicens._gmoph.sample import PairSample
from bicens._inference.hypothesis import HypothesisTest, chi_square_test, under_design
from bicens._inference.sandwich import score_covariance
from bicens._inference.whitening import generalised_inverse, whitener
from bicens._likelihood.rectangles import Rectangles
from bicens._times.breaks import widen

_PROPORTIONAL = "the covariates' effects do not change with time"
_FITS = "the model gives the joint distribution of the durations"
_MOST_CELLS, _MOST_CUTS, _LEAST_EXPECTED = 1_000_000, 3, 10
# A residual of which estimation leaves less than this share is mostly second-order noise.
_LEAST_LEFT = 0.02


def proportionality_test(fitted: FittedShocks, breaks: Iterable[Any] | None) -> HypothesisTest:
    sample, pieces = fitted.study.sample, fitted.layout.pieces
    if not fitted.solution.model.subspace.dimension:
        raise DataError("The fit has no free coefficient whose proportionality could be tested.")
    if (open_terms := fitted.undetermined_terms()).any():
        term = fitted.study.covariates.terms[int(open_terms.argmax())]
        raise DataError(f"There is no estimate of {term!r} to test. Fit the model without it.")
    if breaks is None:
        coarse = pieces.breaks[: len(pieces) // 2]
    else:
        coarse = given_breaks(breaks, pieces.breaks, fitted.study.scale)
    if not 0 < len(coarse) < len(pieces) or not np.isin(coarse, pieces.breaks).all():
        listed = ", ".join(f"{time:.12g}" for time in pieces.breaks[:20])
        raise DataError(
            f"The test needs some but not all of the fit's breaks, which are: {listed}. "
            "Choose among those, or fit the model with more."
        )
    solution = fitted.by_likelihood()
    if _coarsens_without_bias(sample.rectangles, coarse):
        return _regrouping_test(sample, solution, Pieces(coarse))
    cuts = coarse[-1:] if breaks is None else coarse[coarse < pieces.breaks[-1]]
    periods = np.concatenate(list(_scores_before(sample, solution, cuts)))
    method = "Score test for effects that differ between periods"
    return _moment_test(sample, solution, periods, _PROPORTIONAL, method)


def goodness_of_fit(fitted: FittedShocks) -> HypothesisTest:
    if (chi_square := fitted.chi_square) is not None:
        _refuse_saturated(chi_square.df)
        return chi_square_test(chi_square.statistic, chi_square.df, _FITS, "Minimum chi-square")
    sample, solution = fitted.study.sample, fitted.solution
    if (pearson := _pearson_test(fitted)) is not None:
        return pearson
    method = "Chi-square test on cell residuals"
    return _moment_test(sample, solution, _cell_residuals(sample, solution), _FITS, method)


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
    coarse = solve(regrouped, Model(layout, subspace, ("free",) * 3))
    changes = _influence(regrouped, coarse) - _influence(sample, fine)
    whitening = whitener(score_covariance([changes], sample.design))
    free = slice(subspace.dimension)
    distance = whitening @ (coarse.maximum.point[free] - fine.maximum.point[free])
    _refuse_saturated(len(distance))
    method = "Ryu's test by coarser grouping"
    test = chi_square_test(float(distance @ distance), len(distance), _PROPORTIONAL, method)
    return under_design(test, sample.design.scheme.degrees, subspace.dimension)


def _influence(sample: PairSample, solution: Solution) -> Floats:
    """What each row does to the free coefficients."""
    directions, model = solution.directions(sample.size), solution.model
    gradients = np.zeros((model.subspace.dimension, model.layout.size))
    gradients[:, : model.layout.n_coefficients] = model.subspace.basis.T
    if not solution.maximum.converged or directions.leave_open(gradients).any():
        raise DataError(
            "The coarser breaks leave too few events to estimate every coefficient. "
            "Give the test more or later breaks, or fit fewer terms."
        )
    response = directions.determined @ (gradients @ directions.determined).T
    scores = Likelihood(sample, model.layout).scores(solution.full)
    return np.concatenate([block @ response for block in scores])


def _scores_before(sample: PairSample, solution: Solution, cuts: Floats) -> Iterator[Floats]:
    """Rows' scores for changes in the coefficients that hold only up to each cut."""
    layout, full, stop = solution.model.layout, solution.full, 0
    before = layout.pieces.breaks <= cuts[:, None]
    for scores in Likelihood(sample, layout).scores(full):
        rows = slice(stop, stop := stop + len(scores))
        by_shock = [
            ((before * full[levels]) @ scores[:, levels].T)[:, None] * matrix[:, rows]
            for levels, matrix in zip(layout.levels, sample.matrices, strict=True)
        ]
        free = solution.model.subspace.basis.T @ np.concatenate(by_shock, axis=1)
        yield free.reshape(-1, len(scores)).T


def _pearson_test(fitted: FittedShocks) -> HypothesisTest | None:
    """On the full table, if the data make one that meets Cochran's rule."""
    sample, layout = fitted.study.sample, fitted.layout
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
    chances = np.exp(Likelihood(table, layout).terms(fitted.solution.full)).reshape(observed.shape)
    expected = chances * observed.sum(axis=1, keepdims=True)
    if expected.min() < 1 or (expected < 5).mean() > 0.2:
        return None
    df = observed.size - len(observed) - fitted.covariance.directions.determined.shape[1]
    _refuse_saturated(df)
    statistic = float(((observed - expected) ** 2 / expected).sum())
    return chi_square_test(statistic, df, _FITS, "Pearson's chi-square test")


def _cell_residuals(sample: PairSample, solution: Solution) -> Floats:
    """For each row and coarse cell: its chance given what was seen, less its chance beforehand.

    Whatever the inspection times, these have mean zero under the model.
    """
    layout, full, rectangles = solution.model.layout, solution.full, sample.rectangles

    def log_probabilities(where: Rectangles, run_starts: Ints = sample.run_starts) -> Floats:
        table = replace(sample, rectangles=where, run_starts=run_starts)
        return Likelihood(table, layout).terms(full)

    cells, seen = all_cells(_cuts(sample, layout.pieces)), log_probabilities(rectangles)
    after, before = np.zeros((2, len(cells), len(sample)))
    for at in range(len(cells)):
        cell = cells.take(slice(at, at + 1))
        part, exists = rectangles.within(cell.left, cell.right)
        after[at] = np.exp(log_probabilities(part) - seen) * sample.by_row(exists.astype(np.int64))
        before[at] = np.exp(log_probabilities(cell, np.array([0, len(sample)])))
    common = before @ sample.design.weights * sample.per_weight >= _LEAST_EXPECTED
    residuals: Floats = (after / after.sum(axis=0) - before)[common].T
    return residuals


def _cuts(sample: PairSample, pieces: Pieces) -> Floats:
    """A few evenly spread breaks, among those that enough pairs were seen to outlast."""
    outlasted, counts = sample.rectangles.left.min(axis=0), sample.counts()
    usable = [time for time in pieces.breaks if counts @ (outlasted >= time) >= _LEAST_EXPECTED]
    if len(usable) <= _MOST_CUTS:
        return np.array(usable or pieces.breaks[:1])
    return np.array(usable)[len(usable) * np.arange(1, _MOST_CUTS + 1) // (_MOST_CUTS + 1)]


def _moment_test(
    sample: PairSample, solution: Solution, residuals: Floats, null: str, method: str
) -> HypothesisTest:
    """Test that residuals have mean zero, allowing for the parameters having been estimated."""
    design, independent = sample.design, sample.design.unclustered()
    residuals = residuals @ whitener(score_covariance([residuals], independent)).T
    residuals = _less_scores(sample, solution, residuals)
    left, axes = np.linalg.eigh(score_covariance([residuals], independent))
    residuals = residuals @ axes[:, left > _LEAST_LEFT]
    _refuse_saturated(residuals.shape[1])
    whitening = whitener(score_covariance([residuals], design))
    distance = whitening @ (design.weights @ residuals)
    test = chi_square_test(float(distance @ distance), len(distance), null, method)
    return under_design(test, design.scheme.degrees, residuals.shape[1])


def _less_scores(sample: PairSample, solution: Solution, residuals: Floats) -> Floats:
    """What is left of the residuals after regressing them on the scores, block by block."""
    directions = solution.directions(sample.size).determined
    likelihood, count = Likelihood(sample, solution.model.layout), directions.shape[1]

    def blocks() -> Iterator[Floats]:
        stop = 0
        for scores in likelihood.scores(solution.full):
            rows = slice(stop, stop := stop + len(scores))
            yield np.hstack([scores @ directions, residuals[rows]])

    moments = score_covariance(blocks(), sample.design.unclustered())
    slopes = generalised_inverse(moments[:count, :count])[0] @ moments[:count, count:]
    return np.concatenate([block[:, count:] - block[:, :count] @ slopes for block in blocks()])


def _refuse_saturated(df: int) -> None:
    if df < 1:
        raise DataError(
            "The model has as many parameters as the data can check, so there is nothing to test. "
            "The test needs more breaks or more pairs."
        )
