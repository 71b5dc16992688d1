"""Harrell's concordance says how often the earlier of two events had the higher predicted risk.

Two observations are *comparable* if their order is known: one had ended by a time at which the
other was still at risk, in the same stratum. They are *concordant* if the earlier has the higher
predicted risk, and equal risks count a half (Harrell and others 1982). The standard error is the
infinitesimal jackknife's, with the coefficients taken as known, as in R's `concordance`.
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
    """For each observation, the total weight of the others with which it forms a pair."""

    compared: Floats
    """The total weight of the observations that are comparable with it."""
    concordant: Floats
    """The total weight of those that are also concordant with it, with tied risks counted a half.
    """


def concordance(fitted: DurationModel, level: float) -> pl.DataFrame:
    """Return the concordance with its standard error, interval and test against 0.5.

    The table has the columns of `tidy`, and a row for each margin (the distribution of a single
    time, of which a model of pairs may have two). The estimate is Σ wᵢwⱼ over the concordant pairs
    divided by Σ wᵢwⱼ over the comparable ones, where w are the observations' weights.
    """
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
    """Return for each observation the total weights of those comparable and concordant with it.

    With intervals (left, right], i is known to precede j if entry[j] < right[i] ≤ left[j]. An
    observation's totals cover both the pairs in which it is the earlier and those in which it is
    the later. Late entry is handled by subtraction: the pairs with right[i] ≤ left[j] are summed,
    and then those with right[i] ≤ entry[j] are taken away. `risks` are the predicted risk scores.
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
    """For each i, sum weights[j] over the j in its stratum with keys[j] ≥ thresholds[i].

    The result is 2 × observations. Its first row holds those sums. Its second holds the same sums
    over only the j with ranks[j] < ranks[i], plus half the weight of those with ranks[j] =
    ranks[i].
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
    """For each i, sum weights[j] over starts[i] ≤ j < stops[i] with ranks[j] < thresholds[i].

    A rank that equals the threshold adds half its weight.

    All the sums together take time n log n, by a wavelet matrix, which compares ranks with
    thresholds one binary digit at a time, from the highest. Where a threshold's digit is 1, the
    entries of its range whose digit is 0 are smaller, and their weights are added. The entries are
    then sorted stably by that digit, and each range narrows to those whose digit equals its
    threshold's. After the last digit a range holds only ties.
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
