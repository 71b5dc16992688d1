"""This module averages survival, risk or restricted means over the sample, with covariates set.

This is direct standardisation, or the g-formula. The average is θ = Σ wᵢ m(xᵢ) / Σ wᵢ, where wᵢ is
a row's weight and m(xᵢ) its prediction. It varies with the estimates and with the covariates that
were sampled. So a unit's influence on θ (the derivative of θ in its weight) is its influence
through the estimates, plus (m(xᵢ) − θ) / Σ w, and the design gives the variance of their total.

A *scenario* is one combination of values that some columns are given in every row. A *unit* is one
time or one pair of times, and a *margin* is the distribution of a single time.
"""

from collections.abc import Mapping, Sequence
from typing import Any, Literal, NamedTuple, TypeAlias

import numpy as np
import polars as pl

from bicens._arrays import Floats, Ints
from bicens._durations.duration_model import DurationModel, Quantity
from bicens._durations.means import area_limits, warn_of_wide_steps
from bicens._durations.prediction_tables import probability_limits, warn_of_no_width, warn_of_nulls
from bicens._durations.prediction_times import read_times, time_column
from bicens._durations.quadrature import Nodes
from bicens._durations.rectangles import Rectangles
from bicens._durations.sample import DurationSample, Regressors, take_units
from bicens._durations.scenarios import read_scenarios, with_values
from bicens._errors import DataError, warn
from bicens._inference.design_variance import total_variances
from bicens._results.regression import coefficient_table
from bicens._runtime import progress
from bicens._runtime.options import check_choice, check_points
from bicens._sample.design import Design
from bicens._times.scales import Scale

Averaged: TypeAlias = Literal["survival", "risk", "mean"]
Contrast: TypeAlias = Literal["difference", "ratio"]

_NUMBERS = ("estimate", "std_error", "conf_low", "conf_high")
# The data are taken for start–stop rows if at least this share of the late entries fall at a time
# at which another row ends.
_NEARLY_ALL = 0.95
# The bias from small strata is estimated from an even selection of at most this many rows.
_MOST_ROWS_CHECKED = 2000
# A bias of this many standard errors lowers the coverage of a 95% interval to about 93%.
_MATERIAL_BIAS = 0.4


class _Average(NamedTuple):
    """One average over the sample, with the parts from which its variance is computed."""

    estimate: float
    influences: Floats
    """The influence function: the derivative of the estimate in each fitted unit's weight."""
    unexplained_variance: float
    """The variance to add to that of the influence function, or NaN if θ is not identified."""


def adjusted(
    fitted: DurationModel,
    values: Mapping[str, Any] | None,
    asked: Any,
    of: Averaged,
    contrast: Contrast | None,
    level: float,
) -> pl.DataFrame:
    """Return the averages under each scenario at each time, or their contrasts with the first."""
    check_choice("of", of, ("survival", "risk", "mean"))
    fitted.check_influences("adjusted estimate")
    scenarios = read_scenarios(fitted.reading, values)
    if contrast is not None:
        check_choice("contrast", contrast, ("difference", "ratio"))
        if len(scenarios) < 2:
            raise DataError("A contrast is against the first of several values. Give two or more.")
    times = _read_times(asked, fitted.reading.scale)
    check_points(len(scenarios) * len(times), "adjusted estimates")
    tables = []
    for margin in range(fitted.n_margins):
        numbers = _of_margin(fitted, margin, scenarios, times, of, contrast, level)
        shown = scenarios if contrast is None else scenarios[1:]
        tables.append(_table(fitted, margin, shown, times, numbers, of, contrast))
    table = pl.concat(tables)
    cause = "they lie beyond the follow-up, or rest on what the data do not determine"
    found = np.where(table["estimate"].is_null().to_numpy(), np.nan, 0)
    warn_of_nulls(found, table.height, cause)
    return table


def _read_times(asked: Any, scale: Scale) -> Floats:
    """Return the times or horizons, which are the same for every row and must be finite."""
    if isinstance(asked, str | pl.Expr):
        raise DataError("An average over the sample is at one time for all. Give numbers.")
    times = read_times(asked, pl.DataFrame(), scale).ravel()
    if not len(times) or not np.isfinite(times).all():
        raise DataError(
            "Give finite times, as in adjusted({'arm': [0, 1]}, [1, 5]), or for a mean its "
            "horizon, as in of='mean', upto=5."
        )
    return times


def _of_margin(
    fitted: DurationModel,
    margin: int,
    scenarios: Sequence[pl.DataFrame],
    times: Floats,
    of: Averaged,
    contrast: Contrast | None,
    level: float,
) -> Floats:
    """Return one margin's averages or contrasts, as scenarios × times × statistics.

    The statistics are the estimate, its standard error and its confidence limits. Contrasts also
    have a p-value, and omit the first scenario, which is their reference.
    """
    sample = fitted.marginal_sample(margin)
    _warn_of_split_rows(sample)
    # A member of a pair of whom nothing is known may have no covariates either.
    rows = np.arange(len(sample)) if len(fitted.regressors) == 1 else np.flatnonzero(sample.is_seen)
    settings = []
    for scenario in scenarios:
        parts = zip(fitted.predictors_of(margin), sample.regressors, strict=True)
        settings.append(
            [with_values(fitted.reading, one, own.take(rows), rows, scenario) for one, own in parts]
        )
    is_unknown = _check_extrapolation(fitted, margin, settings, times, of)
    early = fitted.with_earliest_events() if of == "mean" else None

    def averages_under(model: DurationModel, time: float) -> list[_Average]:
        """Return each scenario's average at one time or horizon."""
        nodes = Nodes(np.array([[time]]), np.ones((1, 1)))
        if of == "mean":
            nodes = model.panels(margin).within(0, time).nodes(np.zeros(1), np.array([time]))
        return [_average(model, margin, sample, rows, own, nodes) for own in settings]

    def statistics(averages: Sequence[_Average], time: float) -> Floats:
        """Return the statistics of the averages, or of their contrasts, with a row for each."""
        if contrast is None:
            return _levels(fitted, averages, of, time, level)
        return _contrasts(fitted, averages, of, contrast, level)

    by_time = []
    for time, is_null in zip(times, is_unknown.T, strict=True):
        averages = [
            average._replace(unexplained_variance=np.nan) if unknown else average
            for average, unknown in zip(averages_under(fitted, time), is_null, strict=True)
        ]
        found = statistics(averages, time)
        if early is not None:
            lowest = [
                average._replace(estimate=other.estimate)
                for average, other in zip(averages, averages_under(early, time), strict=True)
            ]
            found = _allowing_for_both(found, statistics(lowest, time))
        by_time.append(found)
    if fitted.reading.n_baselines > 1:
        _warn_of_small_strata(fitted, settings[0], sample.design.take(rows), times, of)
    numbers = np.array(by_time).transpose(2, 0, 1)
    warn_of_no_width(
        (numbers[:, :, 1] == 0) & (times > 0) & (contrast is None), fitted.certainty_cause
    )
    return np.where(np.isnan(numbers[:, :, 1:2]), np.nan, numbers)


def _allowing_for_both(late: Floats, early: Floats) -> Floats:
    """Return the statistics under the latest events, widened to allow for the earliest too.

    Each argument has a row for the estimates, standard errors, lower and upper limits, and any
    p-values.
    """
    warn_of_wide_steps(late[0], early[0], late[1])
    widened = late.copy()
    widened[2] = np.fmin(late[2], early[2])
    widened[3:] = np.fmax(late[3:], early[3:])
    return widened


def _warn_of_small_strata(
    fitted: DurationModel,
    regressors: Sequence[Regressors],
    design: Design,
    times: Floats,
    of: Averaged,
) -> None:
    """Warn if the baselines rest on so few rows each that the average of their curves is biased.

    A curve exp(−H) is too high by about S Var(H) / 2. Averaging over many baselines shrinks the
    error, but not that bias. It is judged at the latest time, or halfway to a mean's horizon.
    """
    time = times.max() / 2 if of == "mean" else times.max()
    rows = np.arange(0, len(design), len(design) // _MOST_ROWS_CHECKED + 1)
    some = take_units(regressors, rows)
    anything = Rectangles.beyond(np.full((1, len(rows)), -np.inf))
    outlasting = Rectangles.beyond(np.full((1, len(rows)), time))
    with np.errstate(all="ignore"):
        logs, log_errors = fitted.log_conditional_probability(some, outlasting, anything)
        biases = np.nan_to_num(np.exp(logs) * log_errors**2 / 2, posinf=0)
    bias = np.average(biases, weights=design.weights[rows])
    survival = np.average(np.nan_to_num(np.exp(logs)), weights=design.weights[rows])
    # The binomial error of the whole sample is about the least that the average can have.
    effective_size = design.weights.sum() ** 2 / design.squares.sum()
    least_error = np.sqrt(survival * (1 - survival) / effective_size)
    if bias > _MATERIAL_BIAS * least_error > 0:
        warn(
            f"Each of the {fitted.reading.n_baselines:,} baselines rests on few rows, which makes "
            f"the average survival too high, by about {bias:.2g} or more. Merge the values of "
            "baseline_by into a few. For matched sets, fit with cluster= in its place."
        )


def _average(
    fitted: DurationModel,
    margin: int,
    sample: DurationSample,
    rows: Ints,
    regressors: Sequence[Regressors],
    nodes: Nodes,
) -> _Average:
    """Return the weighted mean over `rows` of Σₖ vₖ S(tₖ | x), with its influence function.

    S is the margin's survival, and `nodes` holds the times t and their weights v: one time for a
    survival probability, or a quadrature rule for a restricted mean. `regressors` holds the
    covariates x of those rows of `sample` under one scenario.
    """
    progress.step()
    weights = sample.design.weights[rows]
    shares = weights / weights.sum()
    with np.errstate(all="ignore"):
        values, through_estimates, variance = fitted.averaged_survival(
            margin, regressors, shares, nodes
        )
    estimate = float(shares @ values)
    through_covariates = np.zeros(len(sample))
    through_covariates[rows] = (values - estimate) / weights.sum()
    # The members of a pair that share a margin lie one after the other.
    by_unit = through_covariates.reshape(-1, len(fitted.design)).sum(axis=0)
    return _Average(estimate, through_estimates + by_unit, variance)


def _errors(fitted: DurationModel, influences: Floats, unexplained: Floats) -> Floats:
    """Return the standard errors of estimates whose influences are estimates × units."""
    errors: Floats = np.sqrt(total_variances(fitted.design, influences.T) + unexplained)
    # What is left of a variance of zero is rounding.
    return np.where(errors < 1e-14, 0.0, errors)


def _levels(
    fitted: DurationModel, averages: Sequence[_Average], of: Averaged, time: float, level: float
) -> Floats:
    """Return the averages themselves, not contrasted, as 4 × scenarios.

    The rows are the estimates, standard errors, and lower and upper confidence limits.
    """
    estimates, influences, unexplained = map(np.array, zip(*averages, strict=True))
    errors = _errors(fitted, influences, unexplained)
    critical = fitted.covariance.critical_value(level)
    if of == "mean":
        limits = area_limits(estimates, errors, np.full(len(errors), time), critical)
        return np.array([estimates, errors, *limits])
    estimates = estimates.clip(0, 1)
    log_errors = errors / np.where(estimates > 0, estimates, 1)
    lower, upper = probability_limits(estimates, log_errors, critical)
    if of == "risk":
        return np.array([1 - estimates, errors, 1 - upper, 1 - lower])
    return np.array([estimates, errors, lower, upper])


def _contrasts(
    fitted: DurationModel,
    averages: Sequence[_Average],
    of: Averaged,
    contrast: Contrast,
    level: float,
) -> Floats:
    """Compare each later average with the first. The result is columns × comparisons.

    The columns end with the p-value of no difference. A ratio's interval is symmetric in its log.
    """
    estimates, influences, unexplained = map(np.array, zip(*averages, strict=True))
    if of == "risk":
        estimates = 1 - estimates
        influences = -influences
    if contrast == "ratio":
        estimates = np.where(estimates > 1e-14, estimates, np.nan)
        influences = influences / estimates[:, None]
        unexplained = unexplained / estimates**2
        estimates = np.log(estimates)
    # The variance that is left out belongs to the baseline, and so largely cancels.
    left_out = (np.sqrt(unexplained[1:]) - np.sqrt(unexplained[0])) ** 2
    errors = _errors(fitted, influences[1:] - influences[0], left_out)
    covariance = fitted.covariance
    table = coefficient_table(
        ("",) * len(errors),
        estimates[1:] - estimates[0],
        errors,
        level,
        np.full(len(errors), covariance.degrees),
        covariance.is_survey,
    )
    if contrast == "ratio":
        table = table.with_columns(pl.col("estimate", "conf_low", "conf_high").exp())
        table = table.with_columns(pl.col("std_error") * pl.col("estimate"))
    return table.select(*_NUMBERS, "p_value").to_numpy().T


def _check_extrapolation(
    fitted: DurationModel,
    margin: int,
    settings: Sequence[Sequence[Regressors]],
    times: Floats,
    of: Averaged,
) -> Floats:
    """Warn of times outside the follow-up, and return a scenarios × times mask of null averages.

    An average is null if any stratum that it covers has no baseline estimate at that time.
    `settings` holds the rows' regressors under each scenario.
    """
    strata = [np.unique(regressors[0].strata) for regressors in settings]
    every = np.concatenate(strata).repeat(len(times))
    n_axes = len(fitted.reading.axes)
    points = np.full((n_axes, len(every)), -np.inf)
    points[margin] = np.resize(times, len(every))
    anything = Rectangles.beyond(np.full(points.shape, -np.inf))
    regressors = [Regressors(np.zeros((0, len(every))), every)] * n_axes
    quantity: Quantity = "mean" if of == "mean" else "survival"
    is_unknown = fitted.check_extrapolation(regressors, points, anything, quantity)
    ends = np.cumsum([len(own) for own in strata])[:-1]
    return np.array([own.any(axis=0) for own in np.split(is_unknown.reshape(-1, len(times)), ends)])


def _warn_of_split_rows(sample: DurationSample) -> None:
    """Warn if the late entries continue other rows, so that a person is counted several times."""
    if sample.entry is None:
        return
    entries = sample.entry[0]
    late, n_entering = np.unique(entries[entries > entries.min()], return_counts=True)
    limits = sample.limits
    exits = np.sort(np.where(np.isfinite(limits.right[0]), limits.right[0], limits.left[0]))
    n_leaving = np.searchsorted(exits, late, "right") - np.searchsorted(exits, late, "left")
    if len(late) and np.minimum(n_entering, n_leaving).sum() >= _NEARLY_ALL * n_entering.sum():
        warn(
            "The rows look like start–stop pieces of people's follow-up. This average is over the "
            "rows, so someone with several counts several times, each with fixed covariates. To "
            "count people once, average predict() over a table with one row for each."
        )


def _table(
    fitted: DurationModel,
    margin: int,
    scenarios: Sequence[pl.DataFrame],
    times: Floats,
    numbers: Floats,
    of: Averaged,
    contrast: Contrast | None,
) -> pl.DataFrame:
    """Return one margin's rows: the values that were set, the member, the time and the numbers."""
    reading = fitted.reading
    n_rows = len(scenarios) * len(times)
    columns = []
    if member := reading.predictors[margin]:
        columns.append(pl.repeat(member, n_rows, eager=True).alias("member"))
    all_times = np.tile(times, len(scenarios))
    columns.append(time_column("upto" if of == "mean" else "time", all_times, reading.scale))
    is_time = of == "mean" and contrast != "ratio"
    scale = reading.continuous_scale if is_time else Scale()
    by_column = numbers.reshape(n_rows, -1).T
    columns += [time_column(*named, scale) for named in zip(_NUMBERS, by_column, strict=False)]
    if contrast is not None:
        columns.append(pl.Series("p_value", by_column[-1], nan_to_null=True))
    if not scenarios[0].width:
        return pl.DataFrame(columns)
    settings = pl.concat(scenarios)[np.arange(len(scenarios)).repeat(len(times))]
    taken = {column.name for column in columns}
    return settings.rename(lambda name: f"({name})" if name in taken else name).hstack(columns)
