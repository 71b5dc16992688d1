"""This module tests that residuals have mean zero, allowing for the estimates and the design.

They are the conditional moment tests of Newey (1985) and Tauchen (1985). A score test is one, with
the scores of the added parameters as its residuals.

A *unit* is one time, or a pair of times (its *members*). A *moment* is one column of residuals. A
*cell* is a period of time, or for pairs a period for each member, and its *corners* are the times
that bound it. Residuals are *whitened* when they are transformed to have the identity as
covariance.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from bicens._arrays import Floats
from bicens._durations.duration_model import DurationModel
from bicens._durations.full_likelihood import FullLikelihoodModel
from bicens._durations.sample import block_slices
from bicens._errors import DataError
from bicens._inference.hypothesis import HypothesisTest, chi_square_test, with_survey_degrees
from bicens._inference.sandwich import score_covariance
from bicens._inference.whitening import generalised_inverse, whitener
from bicens._sample.design import Design

CELL_TEST = "Chi-square test on cell residuals"
# A cell is tested only if the model expects at least this many events in it.
LEAST_EXPECTED = 10
# A combination of residuals is not tested if less than this share of its variance remains after its
# projection on the scores is removed, since the remainder is mostly second-order noise.
_LEAST_LEFT = 0.02


class Residuals(NamedTuple):
    """Residuals are functions of each unit and of the parameters that should have mean zero."""

    values: Floats
    """The residuals, as units × moments."""
    slopes: Floats | None = None
    """Minus the derivatives of the residuals' weighted sums, as parameters × moments.

    If this is None, it is estimated by the residuals' covariance with the scores.
    """

    @classmethod
    def joined(cls, blocks: Sequence["Residuals"]) -> "Residuals":
        """Return the residuals of consecutive blocks of units as one."""
        values = np.concatenate([block.values for block in blocks])
        slopes = [block.slopes for block in blocks if block.slopes is not None]
        return cls(values, np.sum(slopes, axis=0) if slopes else None)


class MomentTests:
    """MomentTests tests that residuals have mean zero, although the parameters were estimated.

    Estimation takes from each residual its projection on the scores. The statistic is Wald's for
    the sum of what is left, with the covariance that the design gives it.
    """

    def __init__(self, fitted: DurationModel, residuals: Residuals, null: str, method: str) -> None:
        self._design = fitted.design
        self._null = null
        self._method = method
        directions = fitted.estimate.directions.determined
        if residuals.slopes is None:
            projection = _regression_on_scores(fitted, residuals.values)
        else:
            projection = directions.T @ residuals.slopes
        taken = np.concatenate(list(fitted.scores_along(directions @ projection)))
        self._net = residuals.values - taken
        self._covariance = score_covariance([residuals.values], self._design.unclustered())

    def test(self, combinations: Floats | None = None) -> HypothesisTest:
        """Test some combinations of the residuals (moments × combinations), or else all of them."""
        if combinations is None:
            combinations = np.eye(len(self._covariance))
        whitening = combinations @ whitener(combinations.T @ self._covariance @ combinations).T
        whitened = self._net @ whitening
        axes = testable_axes(score_covariance([whitened], self._design.unclustered()))
        return sandwich_test(whitened @ axes, self._design, self._null, self._method)


def _regression_on_scores(fitted: DurationModel, values: Floats) -> Floats:
    """Return the weighted regression of residuals on the scores, as directions × moments."""
    directions = fitted.estimate.directions

    def side_by_side() -> Iterator[Floats]:
        start = 0
        for scores in fitted.scores_along(directions.determined):
            stop = start + len(scores)
            yield np.hstack([scores, values[start:stop]])
            start = stop

    products = score_covariance(side_by_side(), fitted.design.unclustered())
    n_scores = directions.n_determined
    inverse = generalised_inverse(products[:n_scores, :n_scores])[0]
    return inverse @ products[:n_scores, n_scores:]


def cell_test(
    fitted: FullLikelihoodModel, edges: Sequence[Floats], groups: Floats, null: str
) -> HypothesisTest:
    """Compare the events that the data imply in some cells with those that the model expects.

    A unit's residual in a cell is the probability that its times lie there given what was seen,
    less that probability beforehand. Whatever the inspection times, this has mean zero.

    Args:
        fitted: The model.
        edges: For each member, the times from −∞ to ∞ that cut its time into periods.
        groups: Indicators, as units × groups, of the groups of units that have their own cells.
        null: The hypothesis, in words.
    """
    shares_margin = fitted.n_margins < len(edges)

    def by_cell(by_corner: Floats) -> Floats:
        return _cells_from_corners(by_corner, len(edges), shares_margin=shares_margin)

    blocks = []
    expected = []
    for units in block_slices(len(groups)):
        group_weights = fitted.design.weights[units, None] * groups[units]
        seen, prior = fitted.corner_probabilities(units, edges, group_weights)
        expected.append((by_cell(prior.probabilities) @ group_weights).ravel())
        differences = by_cell(seen.probabilities - prior.probabilities)
        values = differences.T[:, :, None] * groups[units, None, :]
        values = values.reshape(len(values), -1)
        slopes = None
        if seen.gradients is not None and prior.gradients is not None:
            slopes = by_cell(prior.gradients - seen.gradients).transpose(1, 0, 2)
            slopes = slopes.reshape(len(slopes), values.shape[1])
        blocks.append(Residuals(values, slopes))
    is_tested = np.sum(expected, axis=0) * fitted.per_weight >= LEAST_EXPECTED
    values, slopes = Residuals.joined(blocks)
    residuals = Residuals(values[:, is_tested], None if slopes is None else slopes[:, is_tested])
    return MomentTests(fitted, residuals, null, CELL_TEST).test()


def _cells_from_corners(by_corner: Floats, n_members: int, *, shares_margin: bool) -> Floats:
    """Turn survival probabilities at a grid's corners into the probabilities of its cells.

    The first `n_members` axes of `by_corner` index the corners, and are differenced. They become
    one axis of cells in the result, and the other axes stay as they are.
    """
    if n_members == 1:
        return -np.diff(by_corner, axis=0)
    cells: Floats = np.diff(np.diff(by_corner, axis=0), axis=1)
    if not shares_margin:
        return cells.reshape(cells.shape[0] * cells.shape[1], *cells.shape[2:])
    # Members that share a margin have no order, so a cell goes with its mirror image.
    first, second = np.triu_indices(len(cells))
    pooled: Floats = cells[first, second]
    pooled[first < second] += cells[second, first][first < second]
    return pooled


def testable_axes(variance_left: Floats) -> Floats:
    """Return the eigenvectors of `variance_left` whose eigenvalues exceed 0.02, as columns.

    `variance_left` is the covariance of whitened residuals after their projection on the scores is
    removed. An eigenvalue is thus the share of variance that estimating the parameters leaves.
    """
    shares, axes = np.linalg.eigh(variance_left)
    is_testable = shares > _LEAST_LEFT
    refuse_saturated(int(is_testable.sum()))
    testable: Floats = axes[:, is_testable]
    return testable


def sandwich_test(residuals: Floats, design: Design, null: str, method: str) -> HypothesisTest:
    """Test that the residuals (units × moments) have mean zero, by their design's covariance."""
    return wald_test_of_sums(design.weights @ residuals, residuals, design, null, method)


def wald_test_of_sums(
    estimate: Floats, influences: Floats, design: Design, null: str, method: str
) -> HypothesisTest:
    """Test that a vector is zero, given each unit's influence on it as units × entries."""
    distance = whitener(score_covariance([influences], design)) @ estimate
    refuse_saturated(len(distance))
    test = chi_square_test(float(distance @ distance), len(distance), null, method)
    return with_survey_degrees(test, design.scheme.degrees, influences.shape[1])


def refuse_saturated(df: int) -> None:
    """Refuse a test that has no degrees of freedom."""
    if df < 1:
        raise DataError(
            "The model has as many parameters as the data can check, so there is nothing to test. "
            "The test needs more events, or times that are grouped more finely."
        )
