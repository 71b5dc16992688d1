"""This module gives Schoenfeld's (1982) residuals under any censoring, from a full likelihood.

An event's residual is its covariates less their mean among those at risk at its time, who are
weighted by their hazards. Where times lie in intervals, neither that time nor who was at risk is
known. So time is cut into short periods, and both are replaced by their expectations, given
what was seen.
"""

import numpy as np

from bicens._arrays import Floats
from bicens._durations.duration_model import DurationModel, HazardLimits
from bicens._durations.residuals import expected_hazards
from bicens._durations.sample import DurationSample, quantiles
from bicens._inference.design_variance import summed_by

# Each period holds about this many events.
_EVENTS_IN_PERIOD = 5
# There are at most this many periods, since each takes a pass over the rows.
_MOST_PERIODS = 50


def schoenfeld_residuals(fitted: DurationModel, margin: int, times: DurationSample) -> Floats:
    """Return Schoenfeld's residuals of the standardised covariates, as terms × rows.

    `margin` says which time of a pair is meant, and `times` holds its rows. A right-censored row
    has no residual, and the caller must discard its column.
    """
    (regressors,) = times.regressors
    limits = fitted.hazard_limits(margin, times)
    n_strata = int(regressors.strata.max()) + 1
    at_entry = fitted.cumulative_hazards(margin, times, times.truncation_region.left[0])
    expected_means = np.zeros(regressors.covariates.shape)
    ended_before = np.zeros(len(times))
    exposed_before = np.zeros(len(times))
    for edge in _period_ends(times):
        with np.errstate(invalid="ignore"):
            hazards = fitted.cumulative_hazards(margin, times, np.full(len(times), edge)) - at_entry
        ended, exposed = _ended_and_exposed(limits, np.nan_to_num(hazards, posinf=np.inf).clip(0))
        weights = times.design.weights * (exposed - exposed_before).clip(0)
        totals = np.bincount(regressors.strata, weights, n_strata)
        sums = summed_by(regressors.strata, n_strata, (regressors.covariates * weights).T)
        means = sums / np.where(totals > 0, totals, 1)[:, None]
        expected_means += means[regressors.strata].T * (ended - ended_before)
        ended_before = ended
        exposed_before = exposed
    return regressors.covariates - expected_means


def _period_ends(times: DurationSample) -> Floats:
    """Return the ends of periods that share the events evenly. The last is ∞."""
    n_periods = int(np.clip(times.n_events / _EVENTS_IN_PERIOD, 1, _MOST_PERIODS))
    limits, shares = times.event_limits()
    if not len(limits):
        return np.array([np.inf])
    inner = quantiles(limits, shares, np.arange(1, n_periods) / n_periods)
    return np.unique(np.append(inner, np.inf))


def _ended_and_exposed(limits: HazardLimits, hazards: Floats) -> tuple[Floats, Floats]:
    """Return the probability that each event came by a time, and its expected exposure by then.

    Let H be a row's cumulative hazard at its event, which is a unit exponential. `limits` holds the
    bounds a < H ≤ b that were observed, and `hazards` the cumulative hazard u at the time. Given
    those bounds, the results are P(H ≤ u) and E[min(H, u)]. For a right-censored row they are 0 and
    min(a, u).
    """
    within = hazards.clip(limits.lower, limits.upper)
    with np.errstate(invalid="ignore"):
        shares = np.expm1(limits.lower - within) / np.expm1(limits.lower - limits.upper)
    ended = np.where(hazards >= limits.upper, 1.0, np.nan_to_num(shares))
    if_ended = expected_hazards(limits._replace(upper=within))
    of_events = ended * if_ended + (1 - ended) * np.where(ended < 1, hazards, 0)
    exposed = np.where(limits.has_event, of_events, np.minimum(hazards, limits.lower))
    return ended * limits.has_event, exposed
