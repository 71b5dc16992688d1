"""Harrell's concordance says how often the one who ended first had the higher predicted risk.

Two times are compared if their order is known: one had ended by a time at which the other was
still at risk, in the same stratum. Equal risks count a half (Harrell and others 1982). The error is
the infinitesimal jackknife's, with the coefficients taken as known, as in R's `concordance`.
"""

from typing import NamedTuple

import numpy as np
import polars as pl

from bicens._arrays import Floats, Ints
from bicens._durations.duration_model import DurationModel
from bicens._durations.sample import DurationSample
from bicens._errors import DataError
from bicens._inference.design_variance import total_variances
from bicens._results.regression import coefficient_table


class _Pairs(NamedTuple):
    """The weight of the times that each time is compared with, and of those in the right order."""

    compared: Floats
    concordant: Floats


def concordance(fitted: DurationModel, level: float) -> pl.DataFrame:
    """Return a row like those of `tidy` for each margin. Its test is against a half."""
    names = []
    estimates = []
    errors = []
    for margin in range(fitted.n_margins):
        times = fitted.ordered_sample(margin)
        compared, concordant = _pairs_of(times, fitted.risk_scores(margin, times))
        # Each pair is counted from both of its ends.
        twice_all = times.design.weights @ compared
        if not twice_all > 0:
            raise DataError(
                "No two times have a known order, since their intervals all overlap or lie in "
                "different strata. So there is no concordance."
            )
        estimate = times.design.weights @ concordant / twice_all
        by_time = 2 * (concordant - estimate * compared) / twice_all
        by_unit = by_time.reshape(-1, len(fitted.design)).sum(axis=0)
        name = fitted.reading.predictors[margin]
        names.append(f"{name}.concordance" if name else "concordance")
        estimates.append(estimate)
        errors.append(np.sqrt(total_variances(fitted.design, by_unit[:, None])[0]))
    covariance = fitted.covariance
    degrees = np.full(len(names), covariance.degrees)
    beyond_chance = np.array(estimates) - 0.5
    table = coefficient_table(
        tuple(names), beyond_chance, np.array(errors), level, degrees, covariance.is_survey
    )
    return table.with_columns((pl.col("estimate", "conf_low", "conf_high") + 0.5).clip(0, 1))


def _pairs_of(times: DurationSample, risks: Floats) -> _Pairs:
    """Return what each time is compared with, whether it is the earlier of the two or the later.

    A time is at risk at t if it is known to outlast t, less if it had not yet entered by then.
    """
    limits = times.limits.half_open()
    ends = limits.right[0]
    weights = times.design.weights
    event_weights = np.where(np.isfinite(ends), weights, 0)
    strata = times.regressors[0].strata
    # Rounding keeps equal covariates at equal risks.
    ranks = np.unique(np.round(risks, 9), return_inverse=True)[1]
    reversed_ranks = ranks.max() - ranks
    totals = np.zeros((2, len(times)))
    signed_starts = [(1, limits.left[0])]
    if times.entry is not None:
        signed_starts.append((-1, np.minimum(times.entry[0], limits.left[0])))
    for sign, outlasted in signed_starts:
        as_earlier = _sums_beyond(strata, outlasted, ends, ranks, weights)
        as_later = _sums_beyond(strata, -ends, -outlasted, reversed_ranks, event_weights)
        totals += sign * (as_earlier + as_later)
    return _Pairs(*totals)


def _sums_beyond(
    strata: Ints, keys: Floats, thresholds: Floats, ranks: Ints, weights: Floats
) -> Floats:
    """Sum the weights of the rows in each row's stratum whose keys reach its threshold.

    The result is 2 × rows: the sums over all of those, and over those of a lower rank, where an
    equal rank counts a half.
    """
    values, places = np.unique(np.append(keys, thresholds), return_inverse=True)
    own_keys, own_thresholds = np.split(np.tile(strata, 2) * len(values) + places, 2)
    order = np.argsort(own_keys)
    starts = np.asarray(np.searchsorted(own_keys[order], own_thresholds))
    stops = np.searchsorted(own_keys[order], (strata + 1) * len(values))
    running = np.append(0, np.cumsum(weights[order]))
    below = _weights_below(ranks[order], weights[order], starts, stops, ranks)
    return np.array([running[stops] - running[starts], below])


def _weights_below(
    ranks: Ints, weights: Floats, starts: Ints, stops: Ints, thresholds: Ints
) -> Floats:
    """Sum the weights of the ranks below each threshold, within its own range of positions.

    A rank that equals the threshold counts a half. This is a query of a wavelet matrix, in time
    n log n. For each bit from the highest, the rows whose bit is 0 are moved before the others. A
    range then follows the rows that agree with its threshold so far, and counts those below it.
    """
    totals = np.zeros(len(thresholds))
    for bit in reversed(range(int(ranks.max()).bit_length())):
        is_low = (ranks >> bit) & 1 == 0
        n_low = np.append(0, np.cumsum(is_low))
        low_weights = np.append(0, np.cumsum(weights * is_low))
        is_high_threshold = (thresholds >> bit) & 1 == 1
        totals += is_high_threshold * (low_weights[stops] - low_weights[starts])
        starts = np.where(is_high_threshold, n_low[-1] + starts - n_low[starts], n_low[starts])
        stops = np.where(is_high_threshold, n_low[-1] + stops - n_low[stops], n_low[stops])
        order = np.append(np.flatnonzero(is_low), np.flatnonzero(~is_low))
        ranks = ranks[order]
        weights = weights[order]
    running = np.append(0, np.cumsum(weights))
    with_ties: Floats = totals + (running[stops] - running[starts]) / 2
    return with_ties
