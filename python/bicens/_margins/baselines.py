"""Tables of the baselines, and what a line in log time says: its shape, scale and time ratios."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import polars as pl

from bicens._arrays import Floats, Ints
from bicens._errors import DataError
from bicens._frames.tables import label
from bicens._likelihood.predictions import AXES, read_times, time_column
from bicens._margins.fitted import FittedMargins
from bicens._margins.fitted_model import FittedModel
from bicens._margins.likelihood import BLOCK_UNITS
from bicens._margins.model import Curve
from bicens._margins.predict import warn_of_no_width
from bicens._margins.reading import Reading
from bicens._margins.sample import Member
from bicens._margins.spline import Spline
from bicens._results.regression import coefficient_table
from bicens._runtime.options import check_points, either, option


def baseline_table(solved: FittedModel, times: Any, centred: bool, level: float) -> pl.DataFrame:
    """Return each baseline's survival and cumulative hazard, at the times given or at its own."""
    reading = solved.reading
    reach = solved.covariance.critical_value(level)
    tables = []
    for margin in range(len(reading.codings)):
        if times is None:
            strata, at = solved.baseline_times(margin)
        else:
            asked = read_times(times, pl.DataFrame(), reading.scale).ravel()
            check_points(len(asked) * reading.n_baselines, "values of the baselines")
            strata = np.repeat(np.arange(reading.n_baselines), len(asked))
            at = np.tile(asked, reading.n_baselines)
        covariates = _zero(reading, margin) * (not centred)
        hazards, errors = _cumulative_hazards(solved, margin, covariates, strata, at)
        with np.errstate(all="ignore"):
            factor = np.where(hazards > 0, np.exp(reach * errors / hazards), 1)
            columns = {
                "survival": np.exp(-hazards),
                "cumulative_hazard": hazards,
                "std_error": errors,
                "conf_low": hazards / factor,
                "conf_high": hazards * factor,
            }
        keys = [pl.repeat(AXES[margin], len(at), eager=True).alias("margin")]
        keys *= len(reading.codings) > 1
        if reading.strata is not None:
            keys.append(reading.strata.gather(strata).alias("baseline"))
        keys.append(time_column("time", at, reading.scale))
        tables.append(pl.DataFrame(keys).hstack(pl.DataFrame(columns, nan_to_null=True)))
        if times is not None:
            warn_of_no_width(solved, (at > 0) & np.isfinite(at) & np.isin(hazards, (0, np.inf)))
    return pl.concat(tables)


def _cumulative_hazards(
    solved: FittedModel, margin: int, covariates: Floats, strata: Ints, times: Floats
) -> tuple[Floats, Floats]:
    """Return the cumulative hazards of one row of covariates, and their errors; NaN if unknown."""
    hazards = np.empty(len(times))
    errors = np.empty(len(times))
    for start in range(0, len(times), BLOCK_UNITS):
        block = slice(start, start + BLOCK_UNITS)
        member = Member(np.repeat(covariates[:, None], len(times[block]), axis=1), strata[block])
        with np.errstate(all="ignore"):
            hazards[block] = np.abs(solved.log_survival(margin, member, times[block]))
            errors[block] = solved.log_survival_errors(margin, member, times[block])
    if solved.has_steps:
        followed = solved.follow_up(margin, strata, times)
        errors[(times > followed.end) & ~followed.has_ended] = np.nan
    return np.where(np.isnan(errors), np.nan, hazards), errors


def each_curve(solved: FittedMargins) -> Iterator[tuple[int, int, Curve, list[pl.Expr]]]:
    """With its margin, its place in that, and the columns that name it in a table."""
    reading = solved.reading
    for margin in range(len(reading.codings)):
        for code, curve in enumerate(solved.named_curves(margin)):
            keys = [pl.lit(AXES[margin]).alias("margin")] * (len(reading.codings) > 1)
            if reading.strata is not None:
                keys.append(pl.lit(reading.strata[code], reading.strata.dtype).alias("baseline"))
            yield margin, code, curve, keys


def _zero(reading: Reading, margin: int) -> Floats:
    """Return covariates of zero, standardised."""
    standardiser = reading.standardisers[margin]
    return -standardiser.matrix @ standardiser.means


def line_table(solved: FittedMargins) -> pl.DataFrame:
    """s(t) = shape × log(t / scale), where the covariates are zero."""
    model, full, tables = solved.model, solved.full, []
    for margin, code, curve, keys in each_curve(solved):
        assert isinstance(curve, Spline)
        own, gradients = model.margins[margin], np.zeros((2, model.size))
        start = own.spans[code].start
        gradients[0, start + 1] = 1 / (curve.knots[-1] - curve.knots[0])
        gradients[1, start], gradients[1, own.coefficients] = 1, _zero(solved.reading, margin)
        shape, level = gradients @ full
        with np.errstate(all="ignore"):
            scale = np.exp(curve.centre - level / shape)
            gradients[1] = (level * gradients[0] / shape - gradients[1]) / shape
            errors = solved.covariance.errors(gradients) * [1, scale]
        columns = {
            "estimate": np.where(np.isnan(errors), np.nan, [shape, scale]),
            "std_error": errors,
        }
        table = pl.DataFrame({"term": ["shape", "scale"]} | columns, nan_to_null=True)
        tables.append(table.select(*keys, pl.all()))
    return pl.concat(tables)


def log_time_ratios(
    solved: FittedModel, baseline: str, degrees: Floats | None, level: float
) -> pl.DataFrame:
    reading = solved.reading
    if baseline != "linear" or not isinstance(solved, FittedMargins):
        raise DataError(
            "Only a baseline that is linear in log time gives one time ratio for all times. Fit "
            f"{option('baseline', 'weibull')}, 'loglogistic' or 'lognormal'"
            + either(", or compare predict(of='quantile').", ".")
        )
    if reading.baseline_by is not None:
        raise DataError(
            f"Each value of {label(reading.baseline_by)!r} has its own shape, and so its own time "
            f"ratios. Make it a covariate, or fit the groups apart with {option('by')}."
        )
    gradients, (estimates, _) = solved.term_gradients, solved.coefficients()
    for margin in solved.model.margins:
        (curve,), at = margin.curves, margin.coefficients
        assert isinstance(curve, Spline)
        increment = solved.full[margin.start + 1]
        gradients[at, margin.start + 1] = -estimates[at] / increment
        per_shape = -(curve.knots[-1] - curve.knots[0]) / increment
        estimates[at] *= per_shape
        gradients[at] *= per_shape
    errors = solved.covariance.errors(np.nan_to_num(gradients)) + 0 * estimates
    is_survey = solved.covariance.is_survey
    return coefficient_table(
        reading.terms, estimates + 0 * errors, errors, level, degrees, is_survey
    )
