"""This module tests a smooth baseline against those with a change of slope at some time.

The fitted baseline s(t) is compared with s(t) + γ max(s(t) − s(c), 0), whose slope changes by the
factor 1 + γ at the time c. Such changes at all times c make up any increasing function, so this is
a score test against the step baseline that needs no fit of it. Each change's score is taken net of
its regression on the fit's own scores, as in Neyman's (1959) C(α) test. The largest of them in
standard errors says where the baseline is off, and Bonferroni's bound gives its p-value.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr, ndtri, stdtr

from bicens._arrays import Floats
from bicens._durations.sample import DurationSample
from bicens._errors import DataError
from bicens._inference.hypothesis import HypothesisTest
from bicens._inference.matrix import Matrix
from bicens._inference.sandwich import ScoreVariance
from bicens._inference.whitening import generalised_inverse
from bicens._margins.mle import MarginEstimate
from bicens._margins.splines.knots import BaselineTimes, baseline_times
from bicens._margins.splines.slope_changes import SlopeChanges
from bicens._margins.splines.spline import spline_in

# If the spline's own scores leave less than this share of the variance of a change's score, then
# the spline can make that change already.
_LEAST_LEFT = 1e-8
# The test's p-value is confirmed by likelihood ratios if it is below this.
_WORTH_CONFIRMING = 0.1
# Once one change of slope is confirmed at this level, the others cannot change any verdict.
_BEYOND_DOUBT = 1e-8


@dataclass(frozen=True)
class Misfit:
    """A Misfit is the evidence that one baseline needs a further change of slope."""

    baseline: BaselineTimes
    times: Floats
    """The times at which a change of slope was tried."""
    p_values: Floats
    """The two-sided p-value of each change of slope, taken alone."""

    def times_below(self, level: float) -> Floats:
        """Return the times whose Bonferroni p-values are below `level`, with the worst first."""
        order = np.argsort(self.p_values)
        return self.times[order][self.p_values[order] * len(order) < level]


def baseline_test(estimate: MarginEstimate, units: DurationSample) -> HypothesisTest:
    """Test that the smooth baselines of a converged fit have the right shape.

    It takes a spline or a line, of `icreg` or `copula`, under any design, and costs about as much
    as the fit did. It looks at the baselines alone, so a small p-value points to them, and not to
    the covariates or the copula. The statistic is the largest score for a change of slope, as a
    normal deviate.

    Raises:
        DataError: If there is nothing to test, because the events are few, or the
            baselines are already free at every time that was seen.
    """
    baselines = baseline_times(units, estimate.model.n_margins)
    misfits = find_misfits(estimate, units, baselines, _WORTH_CONFIRMING)
    if not misfits:
        raise DataError("The baseline is as free as the data can check, so it cannot be tested.")
    least_p_value = min(misfit.p_values.min() for misfit in misfits)
    return HypothesisTest(
        float(-ndtri(max(least_p_value / 2, np.finfo(float).tiny))),
        None,
        joint_p_value(misfits),
        "the baseline has the fitted shape",
        "Score test for the largest change of slope",
    )


def joint_p_value(misfits: list[Misfit]) -> float:
    """Return Bonferroni's bound on the p-value of the largest of all these changes of slope."""
    least_p_value = min((misfit.p_values.min() for misfit in misfits), default=1.0)
    n_changes = sum(len(misfit.times) for misfit in misfits)
    return min(float(least_p_value) * max(n_changes, 1), 1.0)


def find_misfits(
    estimate: MarginEstimate,
    units: DurationSample,
    baselines: list[BaselineTimes],
    level: float = 0.0,
) -> list[Misfit]:
    """Test changes of slope in each baseline. A baseline in which none can be tried is left out.

    A score overstates the evidence where a few events were expected and none came. So a change that
    would make the joint p-value fall below `level` counts only for as much as the likelihood ratio
    of a refit confirms.
    """
    misfits = []
    for baseline in baselines:
        times = baseline.trial_times(spline_in(estimate.model, baseline.block))
        if not len(times):
            continue
        changes = SlopeChanges(estimate, units, baseline, times)
        p_values = _test_changes(changes, baseline.rounding_at(times), level)
        is_new = ~np.isnan(p_values)
        if is_new.any():
            misfits.append(Misfit(baseline, times[is_new], p_values[is_new]))
    return misfits


def _test_changes(changes: SlopeChanges, rounding: Floats, level: float) -> Floats:
    """Return the p-value of each change of slope, or NaN where the spline can make it already.

    `rounding` is the part of each score that is no evidence, as in a continuity correction.
    """
    design = changes.units.design
    sums = _sum_scores(changes)
    if not np.isfinite(sums.products).all():
        return np.full(len(rounding), np.nan)
    fitted_columns = slice(0, -len(rounding) - 1)
    change_columns = slice(-len(rounding) - 1, -1)
    # Each row of `net` takes from one change's score its regression on the fit's own scores.
    net = np.eye(len(sums.products))[change_columns]
    inverse = generalised_inverse(sums.products[fitted_columns, fitted_columns])[0]
    net[:, fitted_columns] = -sums.products[change_columns, fitted_columns] @ inverse
    totals = net @ sums.products[:, -1]
    information = _quadratic_forms(net, sums.products)
    is_new = information > _LEAST_LEFT * np.diag(sums.products)[change_columns]
    if not is_new.any():
        return np.full(len(rounding), np.nan)
    # The last column is a constant, which takes the mean out of the scores. Otherwise a large
    # misfit would raise the variance between few clusters so far as to hide itself.
    centred = net.copy()
    centred[:, -1] = -totals / sums.products[-1, -1]
    degrees = design.scheme.degrees or (design.n_clusters or np.inf) - 1

    def p_values_of(scores: Floats) -> Floats:
        """Return two-sided p-values for these absolute scores, or ∞ where a change is not new.

        Under a design, each is the larger of the p-values with and without the design's variance.
        """
        with np.errstate(divide="ignore", invalid="ignore"):
            p_values = 2 * ndtr(-scores / np.sqrt(_quadratic_forms(net, sums.squares)))
            if sums.variance is not None:
                errors = np.sqrt(_quadratic_forms(centred, sums.variance))
                p_values = np.fmax(p_values, 2 * stdtr(degrees, -scores / errors))
        return np.where(is_new, np.nan_to_num(p_values, nan=1.0), np.inf)

    scores = np.maximum(np.abs(totals) - rounding, 0)
    p_values = p_values_of(scores)
    for change in np.argsort(p_values):
        if p_values[change] * is_new.sum() >= level or p_values[change] > p_values.min():
            break
        ratio = changes.likelihood_ratio(change)
        scores[change] = min(scores[change], np.sqrt(ratio * information[change]))
        p_values = p_values_of(scores)
        if p_values[change] < _BEYOND_DOUBT:
            break
    return np.where(is_new, p_values, np.nan)


class _ScoreProducts(NamedTuple):
    """_ScoreProducts holds sums of the products of the units' scores, as columns × columns."""

    products: Floats
    """The sum with the likelihood's weights, which estimates the information."""
    squares: Floats
    """The variance of the total score if the units were independent."""
    variance: Floats | None
    """The variance of the total score under clusters, strata or replicate weights, if any."""


def _sum_scores(changes: SlopeChanges) -> _ScoreProducts:
    """Sum the products of the units' scores, in one pass over their blocks."""
    design = changes.units.design
    products = np.zeros((changes.n_columns, changes.n_columns))
    squares = products if design.sampling_weights is None else products.copy()
    variance = ScoreVariance([changes.n_columns], design.scheme)
    for block_design, scores in changes.scores():
        if design.sampling_weights is not None:
            squares += scores * block_design.squares @ scores.T
        if not design.scheme.is_independent:
            variance.add(block_design, [(Matrix(scores.T), 1.0)])
        weighted = scores * np.sqrt(block_design.weights)
        products += weighted @ weighted.T
    return _ScoreProducts(
        products, squares, None if design.scheme.is_independent else variance.result()
    )


def _quadratic_forms(loadings: Floats, matrix: Floats) -> Floats:
    """Return the diagonal of loadings · matrix · loadingsᵀ."""
    return np.asarray((loadings @ matrix * loadings).sum(axis=1))
