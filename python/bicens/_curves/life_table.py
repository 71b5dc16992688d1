"""This module makes a life table: each period's hazard, beside its numbers at risk and of events.

The hazard of a period is the conditional probability h = 1 − S(end) / S(start) that the event falls
in it, given that it has not come before. It is not a rate. The periods lie between *breaks*.

An *axis* is one time variable of the fit, and `position` is its index. Times are coded as integer
*atoms*: atom 2k is an axis's k-th distinct limit, and atom 2k + 1 is the open gap after it. A
*point* has one atom on each axis.
"""

from functools import partial

import numpy as np
import polars as pl

from bicens._arrays import Bools, Floats, Ints
from bicens._curves.axes import Axis, interval_columns
from bicens._curves.distribution import Distribution
from bicens._curves.estimand import Estimand
from bicens._curves.late_entry import first_entry, starts_unobserved
from bicens._curves.mle_refit import mle_refit, slow_rate_warning
from bicens._curves.orthants import upper_corners
from bicens._curves.risk import count_columns, origin
from bicens._curves.running_sums import covering_sums
from bicens._curves.tables import Uncertainty, estimate_errors, results_table
from bicens._curves.tidy import (
    NOT_DETERMINED,
    TableOptions,
    default_grid,
    is_at_an_end,
    probability_interval,
    with_free_axes,
)
from bicens._errors import DataError
from bicens._results.no_rows import refuse_without_rows
from bicens._runtime.options import check_points, count_values, option

_AT_AN_END = "the hazard is 0 or 1, where a normal interval does not apply"
_ON_BOUNDARY = "on a boundary, where the information does not apply: use the bootstrap"
_NO_SURVIVORS = "nobody survives to the start of this period"
# With more distinct limits than this the times are not grouped, and the user must choose periods.
_MOST_DEFAULT_BREAKS = 1000
# A survival below this is 0, apart from rounding.
_NO_SURVIVAL = 1e-12
# This is the code by which `interval_columns` knows an interval [left, right).
_CLOSED_LEFT = 1
# This is the code by which `interval_columns` knows an interval (left, right].
_CLOSED_RIGHT = 2


def life_table(
    fitted: Distribution, position: int, grid: object, request: TableOptions
) -> pl.DataFrame:
    """Return a table of one time's hazard, with a row for each period between the grid's times.

    The periods are [start, end) if the data's intervals are, or if the request is `strict`.
    Otherwise they are (start, end].
    """
    if not fitted.has_rows:
        refuse_without_rows()
    if request.bounds or request.inference == "likelihood":
        raise DataError(
            "A hazard has no bounds and no likelihood interval, and is null where the data do not "
            f"determine it. For its interval, use {option('inference', 'information')}."
        )
    axis = fitted.axes[position]
    strict = request.strict or axis.closed == "left"
    breaks = _default_breaks(fitted, position, strict) if grid is None else _breaks(axis, grid)
    restated = fitted.for_limits(strict=strict)
    cuts = restated.axes[position].atoms(breaks, strict=strict)
    points = with_free_axes(restated, [position], cuts[:, None], "survival")

    closed = np.full(len(breaks) - 1, _CLOSED_LEFT if strict else _CLOSED_RIGHT, dtype=np.uint8)
    periods = interval_columns(axis.name, axis.scale, breaks[:-1], breaks[1:], closed)
    totals = partial(_totals, restated, position, breaks, cuts, strict)
    counts = count_columns(fitted.sample, totals, fitted.weight_type == "sampling")
    return pl.DataFrame([*periods, *counts, *_hazard_table(restated, breaks, points, request)])


def _breaks(axis: Axis, grid: object) -> Floats:
    """Return the user's breaks as increasing numbers, and refuse fewer than two."""
    check_points(count_values(grid), "breaks")
    breaks = np.unique(axis.numbers(grid))
    if len(breaks) < 2:
        raise DataError(
            "A hazard belongs to a period. Give at least two times, the start of the first period "
            "and the end of each, as in [0, 5, 10]."
        )
    return breaks


def _default_breaks(fitted: Distribution, position: int, strict: bool) -> Floats:
    """Return the data's own limits, with one more at either end if events would lie beyond."""
    axis = fitted.axes[position]
    breaks = axis.values[1:-1]
    if axis.closed == "both" and not strict:
        # A break at a closed left limit would cut the interval that starts there.
        breaks = np.setdiff1d(default_grid(fitted, position), [-np.inf])
    if len(breaks) > _MOST_DEFAULT_BREAKS:
        raise DataError(
            f"The times of {axis.name!r} have {len(breaks):,} distinct limits, too many for a life "
            "table. Give the breaks between its periods, as in tidy([0, 5, 10], of='hazard')."
        )
    if not len(breaks):
        return np.array([-np.inf, np.inf])
    restated = fitted.for_limits(strict=strict)
    restated_axis = restated.axes[position]
    corners = upper_corners(restated.estimate.regions)[:, position]
    event_corners = corners[corners < restated_axis.infinite_atom]
    first_cut, last_cut = restated_axis.atoms(breaks[[0, -1]], strict=strict)
    if (event_corners <= first_cut).any():
        start = origin(axis)
        breaks = np.append(start if start < breaks[0] else -np.inf, breaks)
    if (event_corners > last_cut).any() or len(breaks) == 1:
        breaks = np.append(breaks, np.inf)
    return breaks


def _totals(
    fitted: Distribution, position: int, breaks: Floats, cuts: Ints, strict: bool, weights: Floats
) -> dict[str, Floats]:
    """Return the weight at risk, of events and of censorings in each period.

    `cuts` are the last atoms before each period, and the last of the final one. A row is at risk in
    every period in a part of which it is known to be. So a row that is censored just as a period
    starts belongs to the one before. An event counts in the period of its right limit.
    """
    axis = fitted.axes[position]
    sample = fitted.sample
    starts = sample.rows[:, position, 0].astype(np.int64)
    corners = upper_corners(sample.rows)[:, position]
    is_event = corners < axis.infinite_atom
    # The periods are numbered from 1. The number 0 is before them all, and the last is after.
    n_numbers = len(breaks) + 1
    left = axis.times_at(starts)
    censoring_period = np.searchsorted(breaks, left)
    if strict:
        # A row that is known to outlive a break was at risk of an event at the break itself.
        outlives_limit = (starts % 2 == 1) & (left > -np.inf)
        censoring_period[outlives_limit] = np.searchsorted(breaks, left[outlives_limit], "right")
    last_period = np.where(is_event, np.searchsorted(cuts, starts), censoring_period)
    first_period = None
    if sample.entry is not None:
        entry_period = np.searchsorted(breaks, axis.times_at(sample.entry), "right")
        first_period = np.minimum(entry_period, last_period + 1)
    at_risk = covering_sums(first_period, last_period + 1, weights, n_numbers)
    events = np.bincount(np.searchsorted(cuts, corners), weights * is_event, n_numbers)
    censored = np.bincount(censoring_period, weights * ~is_event, n_numbers)
    return {
        "at_risk": np.maximum(at_risk[1:-1], 0.0),
        "events": events[1:-1].astype(np.float64),
        "censored": censored[1:-1].astype(np.float64),
    }


def _hazard_table(
    fitted: Distribution, breaks: Floats, points: Ints, request: TableOptions
) -> pl.DataFrame:
    """Return the hazard between each of the breaks and the next, and why any value is null.

    `points` are the breaks in atoms, as breaks × axes.
    """
    survival = fitted.at(points, "survival")
    lower, upper = fitted.bounds(points, "survival", survival)
    is_determined = (lower == upper)[:-1] & (lower == upper)[1:]
    has_survivors = survival[:-1] > _NO_SURVIVAL
    is_unobserved = starts_unobserved(fitted, breaks)
    periods = np.flatnonzero(is_determined & has_survivors & ~is_unobserved)
    hazards = np.full(len(points) - 1, np.nan)
    hazards[periods] = _hazards(fitted, points, periods)
    reasons: list[tuple[str, Bools]] = []
    errors = None
    if request.inference is not None:
        errors = Uncertainty.unknown(len(hazards))
        # A hazard of 0 or 1 is the same in every replicate that reaches its period.
        is_extreme = is_at_an_end(hazards)
        varying = periods[~is_extreme[periods]]
        estimand = Estimand(
            fitted,
            hazards[varying],
            mle_refit(fitted, lambda replicate: _hazards(replicate, points, varying)),
            variances=lambda: _variances(fitted, points, varying),
            interval=probability_interval,
            warn_of_slow_rate=slow_rate_warning(fitted),
        )
        if len(varying):
            computed = estimate_errors(estimand, request.inference, request.plan, request.level)
            for column, values in zip(errors, computed, strict=True):
                column[varying] = values
        reasons += [(_ON_BOUNDARY, np.isnan(errors.std_error)), (_AT_AN_END, is_extreme)]
    reasons += [(_NO_SURVIVORS, ~has_survivors), (NOT_DETERMINED, ~is_determined)]
    if is_unobserved.any():
        first = fitted.axes[0].scale.to_values(np.asarray(first_entry(fitted)))
        too_early = f"not determined before the first entry: start a period at {first} or later"
        reasons.append((too_early, is_unobserved))
    return results_table(hazards, errors, reasons=reasons)


def _hazards(fitted: Distribution, points: Ints, periods: Ints) -> Floats:
    """Return 1 − S(end) / S(start) for the chosen periods. Period k runs from point k to k + 1."""
    survival = fitted.at(points, "survival")
    if (survival[periods] <= _NO_SURVIVAL).any():
        raise DataError("Nobody survives to the start of some period.")
    hazards: Floats = np.clip(1 - survival[periods + 1] / survival[periods], 0.0, 1.0)
    return hazards


def _variances(fitted: Distribution, points: Ints, periods: Ints) -> Floats:
    """Return the variances of the chosen periods' hazards, by the delta method.

    With r = S(end) / S(start), the variance is Var(S(end) − r S(start)) / S(start)². For a life
    table of independent rows this is the binomial h (1 − h) / n, where n are at risk.
    """
    survival = fitted.at(points, "survival")
    covariance = fitted.information.covariance(points, "survival")
    starts = periods
    ends = periods + 1
    ratios = survival[ends] / survival[starts]
    of_difference = (
        covariance[ends, ends]
        - 2 * ratios * covariance[starts, ends]
        + ratios**2 * covariance[starts, starts]
    )
    variances: Floats = of_difference / survival[starts] ** 2
    return variances
