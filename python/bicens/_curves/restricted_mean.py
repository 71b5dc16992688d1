"""The area under one time's survival curve: the mean of the time, held at a horizon."""

import numpy as np
import polars as pl

from bicens._arrays import Floats
from bicens._curves.diagnostics import finely_spread_axis, warn_of_weights
from bicens._curves.distribution import Distribution
from bicens._curves.orthants import blocks
from bicens._curves.resampling import bootstrap, table_limits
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


def _extreme_times(fitted: Distribution, position: int) -> tuple[Floats, Floats]:
    """Return the earliest and the latest time at which each region's mass can lie."""
    axis = fitted.axes[position]
    earliest, latest = axis.times_at(fitted.maximisers.regions[:, position]).T
    if (unwatched := first_unwatched_atom(fitted.sample)) is not None:
        earliest = np.minimum(earliest, axis.values[unwatched // 2])
    return np.maximum(earliest, origin(axis)), latest


def _mean_held_at(horizons: Floats, times: Floats, masses: Floats) -> Floats:
    """Return Σ mass × min(time, horizon) for each horizon, from running sums."""
    if (times == -np.inf).any():
        return np.full(len(horizons), -np.inf)
    order = np.argsort(times, kind="stable")
    times = np.minimum(times[order], horizons.max())
    masses = masses[order]
    passed = np.searchsorted(times, horizons)
    before = np.append(0.0, np.cumsum(masses * times))
    remaining = np.append(np.cumsum(masses[::-1])[::-1], 0.0)
    # Before the first time all the mass remains, whatever the rounding of its sum.
    remaining[0] = 1.0
    means: Floats = before[passed] + horizons * remaining[passed]
    return np.minimum(means, horizons)


def _areas(fitted: Distribution, position: int, horizons: Floats) -> Floats:
    """Return the lower bounds, the estimates and the upper bounds, as three rows."""
    ends = fitted.axes[position].times_at(fitted.estimate.regions[:, position, 1])
    estimate = _mean_held_at(horizons, ends, fitted.estimate.masses)
    earliest, latest = _extreme_times(fitted, position)
    maximisers = fitted.maximisers
    lower = _mean_held_at(horizons, earliest, maximisers.masses)
    upper = _mean_held_at(horizons, latest, maximisers.masses)
    if maximisers.exchanges:
        for part in blocks(len(horizons), len(latest)):
            lower[part] = -maximisers.largest(-np.minimum.outer(earliest, horizons[part]))
            upper[part] = maximisers.largest(np.minimum.outer(latest, horizons[part]))
    areas = np.array([lower, estimate, upper])
    # The bounds come from a refined fit, which differs from this one by about its gap.
    size = np.abs(np.minimum.outer([latest.min(), latest.max()], horizons)).max(axis=0)
    return np.where(np.abs(areas - estimate) < 1e-8 * size, estimate, areas)


def _standard_errors(fitted: Distribution, times: Floats, horizons: Floats) -> Floats:
    """Return the error of Σ mass × min(time, horizon), where each region has one of the times."""
    if (times == -np.inf).any():
        # The mean is −∞ whatever the masses.
        return np.zeros(len(horizons))
    if len(fitted.axes) == 1 and fitted.hazard_information.is_diagonal:
        information = fitted.hazard_information
        return np.sqrt(information.swept_mean_variances(times, horizons, fitted.units))
    n_rows = len(fitted.sample.rows if fitted.units is None else fitted.units.rows)
    variances = np.empty(len(horizons))
    for part in blocks(len(horizons), 4 * max(len(times), n_rows)):
        influences = fitted.information.influences(np.minimum.outer(times, horizons[part]))
        variances[part] = sample_variances(fitted.sample, fitted.units, influences)
    return np.sqrt(variances)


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
        earliest, latest = _extreme_times(fitted, position)
        above = _standard_errors(fitted, latest, horizons)
        is_same = np.array_equal(*np.minimum([earliest, latest], horizons.max()))
        below = above if is_same else _standard_errors(fitted, earliest, horizons)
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
    low, high = table_limits(result)
    return np.array(result.std_error)[1], np.where(np.isinf(lower), lower, low[0]), high[2]
