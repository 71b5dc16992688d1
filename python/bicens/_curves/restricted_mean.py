"""The area under one time's survival curve: the mean of the time, held at a horizon."""

import numpy as np
import polars as pl

from bicens._arrays import Floats
from bicens._curves.diagnostics import finely_spread_axis, warn_of_weights
from bicens._curves.distribution import Distribution
from bicens._curves.resampling import bootstrap
from bicens._curves.risk import first_unwatched_atom, origin
from bicens._curves.tidy import TableOptions
from bicens._curves.units import critical_value, sample_variances
from bicens._errors import DataError, holding_warnings, warn
from bicens._runtime.options import option

_NOT_DETERMINED = "maximisers of the likelihood differ here: use bootstrap inference"
_NO_EVENT = "the estimate cannot vary in this sample, which does not make it certain"


def restricted_means(
    fitted: Distribution, position: int, upto: object, request: TableOptions
) -> pl.DataFrame:
    axis = fitted.axes[position]
    if not axis.scale.has_zero:
        raise DataError(
            f"A restricted mean needs durations, and the times of {axis.name!r} have no zero. "
            "Subtract each row's starting time from them."
        )
    horizons, start = axis.numbers(upto).ravel(), origin(axis)
    if not len(horizons) or not (np.isfinite(horizons) & (horizons > start)).all():
        raise DataError(f"upto must be a finite time after the start, or several, not {upto!r}.")
    lower, estimate, upper = _areas(fitted, position, horizons)
    columns, reasons = {"estimate": estimate}, []
    if request.inference is not None:
        error, low, high = _errors(fitted, position, horizons, request, lower, upper)
        is_certain = high - low <= upper - lower + 1e-12 * np.abs(horizons)
        low[is_certain], high[is_certain] = np.nan, np.nan
        limits = {"conf_low": np.maximum(low, start), "conf_high": np.minimum(high, horizons)}
        columns |= {"std_error": error} | limits
        why = pl.Series("reason", [None, _NOT_DETERMINED, _NO_EVENT], dtype=pl.String)
        reasons = [why.gather(np.isnan(low + high).astype(np.uint32) + is_certain)]
    columns = {"upto": horizons} | columns | {"lower_bound": lower, "upper_bound": upper}
    if axis.scale.dtype == pl.Duration:
        return pl.DataFrame([*map(axis.scale.to_series, columns, columns.values()), *reasons])
    return pl.DataFrame(columns, nan_to_null=True).with_columns(reasons)


def _held(fitted: Distribution, position: int, horizons: Floats) -> tuple[Floats, Floats]:
    """Regions × horizons: the least and the most that a unit of mass adds."""
    axis = fitted.axes[position]
    left, right = axis.times_at(fitted.maximisers.regions[:, position]).T
    if (unwatched := first_unwatched_atom(fitted.sample)) is not None:
        left = np.minimum(left, axis.values[unwatched // 2])
    return np.minimum.outer(np.maximum(left, origin(axis)), horizons), np.minimum.outer(
        right, horizons
    )


def _areas(fitted: Distribution, position: int, horizons: Floats) -> Floats:
    """The lower bounds, the estimates and the upper bounds."""
    ends = fitted.axes[position].times_at(fitted.estimate.regions[:, position, 1])
    estimate = fitted.estimate.masses @ np.minimum.outer(ends, horizons)
    least, most = _held(fitted, position, horizons)
    maximisers = fitted.maximisers
    areas = np.array([-maximisers.largest(-least), estimate, maximisers.largest(most)])
    # The bounds come from a refined fit, which differs from this one by about its gap.
    return np.where(np.abs(areas - estimate) < 1e-8 * np.abs(most).max(axis=0), estimate, areas)


def _errors(
    fitted: Distribution,
    position: int,
    horizons: Floats,
    request: TableOptions,
    lower: Floats,
    upper: Floats,
) -> tuple[Floats, Floats, Floats]:
    """The estimate's error, and an interval that reaches out from each bound by its own."""
    warn_of_weights(fitted)
    if name := finely_spread_axis(fitted):
        warn(
            f"The censoring times of {name!r} are finely spread, so the normal interval of a "
            "restricted mean is only approximate, and can be too narrow. For intervals that hold "
            f"for any inspection times, use {option('inference', 'likelihood')} in quantiles()."
        )
    if request.inference == "information":
        held = np.hstack(_held(fitted, position, horizons))
        is_open = np.isinf(held).any(axis=0)
        influences = fitted.information.influences(np.where(is_open, 0.0, held))
        variances = sample_variances(fitted.sample, fitted.units, influences)
        below, above = np.sqrt(variances).reshape(2, -1)
        reach = critical_value(fitted.units, request.level)
        return above, lower - reach * below, upper + reach * above
    with holding_warnings() as held_back:
        result = bootstrap(
            fitted, lambda each: _areas(each, position, horizons), request.plan, request.level
        )
    for warning in held_back:
        # That one is about the curve's slow convergence, which an area does not share.
        if "finely spread" not in str(warning):
            warn(str(warning), type(warning))
    error, low, high = map(np.array, (result.std_error, result.conf_low, result.conf_high))
    return error[1], np.where(np.isinf(lower), lower, low[0]), high[2]
