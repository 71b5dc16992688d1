"""This module estimates the restricted mean E[min(T, horizon)], the area under a survival curve.

An *axis* is one time variable of the fit, and `position` is its index. A *region* is an interval
(on several axes, a rectangle) on which the estimate can put probability mass. The *bounds* of a
quantity are its least and greatest values over all distributions that maximise the likelihood. They
are not confidence limits. An array of *areas* is 3 × horizons: the mean's lower bound, its estimate
and its upper bound.
"""

import numpy as np
import polars as pl

from bicens._arrays import Floats
from bicens._curves.diagnostics import finely_spread_axis
from bicens._curves.distribution import Distribution
from bicens._curves.estimand import Estimand
from bicens._curves.mle_refit import mle_refit
from bicens._curves.orthants import blocks
from bicens._curves.risk import first_gap_in_risk_set, origin
from bicens._curves.tables import Uncertainty, estimate_errors, results_table
from bicens._curves.tidy import TableOptions
from bicens._curves.units import sample_variances
from bicens._errors import DataError, warn
from bicens._runtime.options import option

_NOT_DETERMINED = "maximisers of the likelihood differ here: use bootstrap inference"
_CANNOT_VARY = "the estimate cannot vary in this sample, which does not make it certain"
# These are the rows of an array of areas.
_LOWER, _ESTIMATE, _UPPER = range(3)
# The bounds come from a refined fit. A bound within this share of the times is the estimate.
_SAME_AREA = 1e-8
# An interval that exceeds the bounds by less than this share of the horizon does so by rounding.
_ROUNDING = 1e-12


def restricted_means(
    fitted: Distribution, position: int, upto: object, request: TableOptions
) -> pl.DataFrame:
    """Return a table of one time's restricted mean at each horizon, with its bounds and errors."""
    axis = fitted.axes[position]
    if not axis.scale.has_zero:
        raise DataError(
            f"A restricted mean needs durations, and the times of {axis.name!r} have no zero. "
            "Subtract each row's starting time from them."
        )
    horizons = axis.numbers(upto).ravel()
    start = origin(axis)
    if not len(horizons) or not (np.isfinite(horizons) & (horizons > start)).all():
        raise DataError(f"upto must be a finite time after the start, or several, not {upto!r}.")
    if fitted.has_rows or request.inference is not None:
        table = _table_with_bounds(fitted, position, horizons, request)
    else:
        table = results_table(_estimated_areas(fitted, position, horizons))
    table = table.insert_column(0, pl.Series("upto", horizons))
    if axis.scale.dtype != pl.Duration:
        return table
    numbers = table.drop("reason", strict=False)
    return table.with_columns(
        axis.scale.to_series(column.name, column.to_numpy()) for column in numbers
    )


def _table_with_bounds(
    fitted: Distribution, position: int, horizons: Floats, request: TableOptions
) -> pl.DataFrame:
    """Return the mean and its bounds at each horizon, with standard errors and limits if asked."""
    start = origin(fitted.axes[position])
    areas = _areas(fitted, position, horizons)
    lower, estimate, upper = areas
    errors = None
    reasons = None
    if request.inference is not None:
        std_error, low, high = _errors(fitted, position, horizons, areas, request)
        cannot_vary = high - low <= upper - lower + _ROUNDING * np.abs(horizons)
        errors = Uncertainty(std_error, np.maximum(low, start), np.minimum(high, horizons))
        errors.drop_limits(cannot_vary)
        reasons = [(_NOT_DETERMINED, np.isnan(low + high)), (_CANNOT_VARY, cannot_vary)]
    return results_table(estimate, errors, (lower, upper), reasons)


def extreme_times_of_mass(fitted: Distribution, position: int) -> tuple[Floats, Floats]:
    """Return the earliest and the latest time at which each region's mass can lie."""
    axis = fitted.axes[position]
    earliest, latest = axis.times_at(fitted.maximisers.regions[:, position]).T
    unwatched = first_gap_in_risk_set(fitted.sample)
    if unwatched is not None:
        # Any later mass could have fallen in the stretch where nobody was at risk.
        earliest = np.minimum(earliest, axis.values[unwatched // 2])
    return np.maximum(earliest, origin(axis)), latest


def _mean_held_at(horizons: Floats, times: Floats, masses: Floats) -> Floats:
    """Return Σ mass × min(time, horizon) for each horizon, from running sums."""
    if (times == -np.inf).any():
        return np.full(len(horizons), -np.inf)
    order = np.argsort(times, kind="stable")
    times = np.minimum(times[order], horizons.max())
    masses = masses[order]
    n_passed = np.searchsorted(times, horizons)
    sum_before = np.append(0.0, np.cumsum(masses * times))
    mass_remaining = np.append(np.cumsum(masses[::-1])[::-1], 0.0)
    # Before the first time all the mass remains, whatever the rounding of its sum.
    mass_remaining[0] = 1.0
    means: Floats = sum_before[n_passed] + horizons * mass_remaining[n_passed]
    return np.minimum(means, horizons)


def _estimated_areas(fitted: Distribution, position: int, horizons: Floats) -> Floats:
    """Return the estimated mean at each horizon, which counts each mass at its right limit."""
    ends = fitted.axes[position].times_at(fitted.estimate.regions[:, position, 1])
    return _mean_held_at(horizons, ends, fitted.estimate.masses)


def _areas(fitted: Distribution, position: int, horizons: Floats) -> Floats:
    """Return the lower bounds, the estimates and the upper bounds of the mean (3 × horizons)."""
    estimate = _estimated_areas(fitted, position, horizons)
    earliest, latest = extreme_times_of_mass(fitted, position)
    maximisers = fitted.maximisers
    lower = _mean_held_at(horizons, earliest, maximisers.masses)
    upper = _mean_held_at(horizons, latest, maximisers.masses)
    if maximisers.exchanges:
        # Mass can move between regions too, so each bound is an optimum over all maximisers.
        for block in blocks(len(horizons), len(latest)):
            lower[block] = -maximisers.largest(-np.minimum.outer(earliest, horizons[block]))
            upper[block] = maximisers.largest(np.minimum.outer(latest, horizons[block]))
    areas = np.array([lower, estimate, upper])
    extreme_times = np.minimum.outer([latest.min(), latest.max()], horizons)
    magnitude = np.abs(extreme_times).max(axis=0)
    return np.where(np.abs(areas - estimate) < _SAME_AREA * magnitude, estimate, areas)


def _mean_variances(fitted: Distribution, times: Floats, horizons: Floats) -> Floats:
    """Return the variance of Σ mass × min(time, horizon), where `times` has one for each region."""
    if (times == -np.inf).any():
        # The mean is −∞ whatever the masses.
        return np.zeros(len(horizons))
    if len(fitted.axes) == 1 and fitted.hazard_information.is_diagonal:
        return fitted.hazard_information.swept_mean_variances(times, horizons, fitted.units)
    n_rows = len(fitted.sample.rows if fitted.units is None else fitted.units.rows)
    variances = np.empty(len(horizons))
    for block in blocks(len(horizons), 4 * max(len(times), n_rows)):
        influences = fitted.information.influences(np.minimum.outer(times, horizons[block]))
        variances[block] = sample_variances(fitted.sample, fitted.units, influences)
    return variances


def _area_variances(fitted: Distribution, position: int, horizons: Floats) -> Floats:
    """Return the variances of the lower bound, estimate and upper bound, as 3 × horizons.

    The estimate is given the upper bound's variance, since both count mass at its right limit.
    """
    earliest, latest = extreme_times_of_mass(fitted, position)
    of_upper = _mean_variances(fitted, latest, horizons)
    last_horizon = horizons.max()
    is_same = np.array_equal(np.minimum(earliest, last_horizon), np.minimum(latest, last_horizon))
    of_lower = of_upper if is_same else _mean_variances(fitted, earliest, horizons)
    return np.array([of_lower, of_upper, of_upper])


def _errors(
    fitted: Distribution, position: int, horizons: Floats, areas: Floats, request: TableOptions
) -> Uncertainty:
    """Return the estimate's standard error, and an interval that holds both bounds.

    It runs from the lower bound's lower confidence limit to the upper bound's upper one.
    """
    if name := finely_spread_axis(fitted):
        warn(
            f"The censoring times of {name!r} are finely spread, so the normal interval of a "
            "restricted mean is only approximate, and can be too narrow. For intervals that hold "
            f"for any inspection times, use {option('inference', 'likelihood')} in quantiles()."
        )
    # An area does not share the curve's slow convergence, so it needs no warning of that.
    estimand = Estimand(
        fitted,
        areas,
        mle_refit(fitted, lambda replicate: _areas(replicate, position, horizons)),
        variances=lambda: _area_variances(fitted, position, horizons),
    )
    errors = estimate_errors(estimand, request.inference, request.plan, request.level)
    low = np.where(np.isinf(areas[_LOWER]), areas[_LOWER], errors.conf_low[_LOWER])
    return Uncertainty(errors.std_error[_ESTIMATE], low, errors.conf_high[_UPPER])
