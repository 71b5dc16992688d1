"""A score test of a smooth baseline against those that bend once more, at any of many times.

The fitted baseline s(t) is compared with s(t) + γ max(s(t) − s(c), 0), whose slope changes by the
factor 1 + γ at the time c. Such bends at all times c make up any increasing function, so this is
a test against the step baseline that needs no fit of it. Each bend's score is taken net of its
regression on the fit's own scores, as in Neyman's C(α) test. The largest of them in standard
errors says where the baseline is off, and Bonferroni's bound gives its p-value.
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

# A bend of which the spline leaves a smaller share of the variance is one that it has already.
_LEAST_LEFT = 1e-8
# The test's p-value is confirmed by likelihood ratios if it is below this.
_WORTH_CONFIRMING = 0.1
# Once one bend is confirmed at this level, the others cannot change any verdict.
_BEYOND_DOUBT = 1e-8


@dataclass(frozen=True)
class Misfit:
    """The evidence that one baseline needs another bend."""

    baseline: BaselineTimes
    times: Floats
    """The times at which a bend was tried."""
    p_values: Floats
    """The two-sided p-value of each bend alone."""

    def times_below(self, level: float) -> Floats:
        """Return the times whose Bonferroni p-values are below `level`, with the worst first."""
        order = np.argsort(self.p_values)
        return self.times[order][self.p_values[order] * len(order) < level]


def baseline_test(estimate: MarginEstimate, units: DurationSample) -> HypothesisTest:
    """Test that the smooth baselines of a converged fit have the right shape.

    It takes a spline or a line, of `icreg` or `copula`, under any design, and costs about as much
    as the fit did. It looks at the baselines alone, so a small p-value points to them, and not to
    the covariates or the copula. The statistic is the largest bend's score, as a normal deviate.

    Raises:
        DataError: If there is nothing to test, because the events are few, or the
            baselines are already free at every time that was seen.
    """
    baselines = baseline_times(units, estimate.model.n_margins)
    misfits = find_misfits(estimate, units, baselines, _WORTH_CONFIRMING)
    if not misfits:
        raise DataError("The baseline is as free as the data can check, so it cannot be tested.")
    least = min(it.p_values.min() for it in misfits)
    return HypothesisTest(
        float(-ndtri(max(least / 2, np.finfo(float).tiny))),
        None,
        joint_p_value(misfits),
        "the baseline has the fitted shape",
        "Score test for the largest further bend",
    )


def joint_p_value(misfits: list[Misfit]) -> float:
    """Return Bonferroni's bound on the p-value of the largest of all these bends."""
    least = min((it.p_values.min() for it in misfits), default=1.0)
    n_bends = sum(len(it.times) for it in misfits)
    return min(float(least) * max(n_bends, 1), 1.0)


def find_misfits(
    estimate: MarginEstimate,
    units: DurationSample,
    baselines: list[BaselineTimes],
    level: float = 0.0,
) -> list[Misfit]:
    """Score the bends of each baseline. One in which no bend can be tried is left out.

    A score overstates the evidence where a few events were expected and none came. So a bend
    that would make the joint p-value fall below `level` counts only for as much as the likelihood
    ratio of a refit confirms.
    """
    misfits = []
    for baseline in baselines:
        times = baseline.trial_times(spline_in(estimate.model, baseline.block))
        if not len(times):
            continue
        bends = SlopeChanges(estimate, units, baseline, times)
        p_values = _test_bends(bends, baseline.rounding_at(times), level)
        is_new = ~np.isnan(p_values)
        if is_new.any():
            misfits.append(Misfit(baseline, times[is_new], p_values[is_new]))
    return misfits


def _test_bends(bends: SlopeChanges, rounding: Floats, level: float) -> Floats:
    """Return the p-value of each bend, or NaN where the spline has that bend already.

    `rounding` is the part of each score that is no evidence, as in a continuity correction.
    """
    design = bends.units.design
    sums = _sum_scores(bends)
    if not np.isfinite(sums.products).all():
        return np.full(len(rounding), np.nan)
    own = slice(0, -len(rounding) - 1)
    added = slice(-len(rounding) - 1, -1)
    net = np.eye(len(sums.products))[added]
    net[:, own] = -sums.products[added, own] @ generalised_inverse(sums.products[own, own])[0]
    totals = net @ sums.products[:, -1]
    information = _quadratic(net, sums.products)
    is_new = information > _LEAST_LEFT * np.diag(sums.products)[added]
    if not is_new.any():
        return np.full(len(rounding), np.nan)
    # The last column is a constant, which takes the mean out of the scores. Otherwise a large
    # misfit would raise the variance between few clusters so far as to hide itself.
    centred = net.copy()
    centred[:, -1] = -totals / sums.products[-1, -1]
    degrees = design.scheme.degrees or (design.n_clusters or np.inf) - 1

    def p_values_of(scores: Floats) -> Floats:
        with np.errstate(divide="ignore", invalid="ignore"):
            p_values = 2 * ndtr(-scores / np.sqrt(_quadratic(net, sums.squares)))
            if sums.variance is not None:
                errors = np.sqrt(_quadratic(centred, sums.variance))
                p_values = np.fmax(p_values, 2 * stdtr(degrees, -scores / errors))
        return np.where(is_new, np.nan_to_num(p_values, nan=1.0), np.inf)

    scores = np.maximum(np.abs(totals) - rounding, 0)
    p_values = p_values_of(scores)
    for bend in np.argsort(p_values):
        if p_values[bend] * is_new.sum() >= level or p_values[bend] > p_values.min():
            break
        ratio = bends.likelihood_ratio(bend)
        scores[bend] = min(scores[bend], np.sqrt(ratio * information[bend]))
        p_values = p_values_of(scores)
        if p_values[bend] < _BEYOND_DOUBT:
            break
    return np.where(is_new, p_values, np.nan)


class _ScoreProducts(NamedTuple):
    """Sums of the products of the units' scores."""

    products: Floats
    """Weighted as in the likelihood, which makes them the information."""
    squares: Floats
    """The variance of the total score if the units were independent."""
    variance: Floats | None
    """Its variance under clusters, strata or replicate weights, if there are any."""


def _sum_scores(bends: SlopeChanges) -> _ScoreProducts:
    design = bends.units.design
    products = np.zeros((bends.n_columns, bends.n_columns))
    squares = products if design.sampling_weights is None else products.copy()
    variance = ScoreVariance([bends.n_columns], design.scheme)
    for rows, scores in bends.scores():
        if design.sampling_weights is not None:
            squares += scores * rows.squares @ scores.T
        if not design.scheme.is_independent:
            variance.add(rows, [(Matrix(scores.T), 1.0)])
        weighted = scores * np.sqrt(rows.weights)
        products += weighted @ weighted.T
    return _ScoreProducts(
        products, squares, None if design.scheme.is_independent else variance.result()
    )


def _quadratic(loadings: Floats, matrix: Floats) -> Floats:
    """Return the diagonal of loadings · matrix · loadingsᵀ."""
    return np.asarray((loadings @ matrix * loadings).sum(axis=1))
