"""Tables of the baselines, and what a line in log time says: its shape, scale and time ratios."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import polars as pl

from bicens._arrays import Floats
from bicens._durations.predictions import AXES, read_times, time_column
from bicens._errors import DataError
from bicens._frames.tables import label
from bicens._margins.chances import log_survival
from bicens._margins.curves import Spline
from bicens._margins.fitted import Solved
from bicens._margins.model import Curve
from bicens._margins.sample import Member, quantiles
from bicens._margins.step_function import Steps
from bicens._results.regression import coefficient_table
from bicens._runtime.options import either, option


def baseline_table(solved: Solved, times: Any, centred: bool, level: float) -> pl.DataFrame:
    reach, scale, tables = solved.precision.reach(level), solved.reading.scale, []
    for margin, code, curve, keys in each_curve(solved):
        if times is None:
            at = _own_times(solved, margin, curve)
        else:
            at = read_times(times, pl.DataFrame(), scale).ravel()
        origin = _zero(solved, margin) * (not centred)
        member = Member(np.repeat(origin[:, None], len(at), axis=1), np.full(len(at), code))
        with np.errstate(all="ignore"):
            logs, gradients = log_survival(solved.estimate, margin, member, at)
            errors = solved.errors(gradients)
            unknown = np.isnan(errors) | (
                (at > curve.latest) & isinstance(curve, Steps) & (logs > -np.inf)
            )
            hazards = np.where(unknown, np.nan, np.abs(logs))
            factor = np.where(hazards > 0, np.exp(reach * errors / hazards), 1)
            columns = {
                "survival": np.exp(-hazards),
                "cumulative_hazard": hazards,
                "std_error": errors,
                "conf_low": hazards / factor,
                "conf_high": hazards * factor,
            }
        table = pl.DataFrame(columns, nan_to_null=True)
        tables.append(table.select(*keys, time_column("time", at, scale), pl.all()))
    return pl.concat(tables)


def each_curve(solved: Solved) -> Iterator[tuple[int, int, Curve, list[pl.Expr]]]:
    """With its margin, its place in that, and the columns that name it in a table."""
    reading = solved.reading
    for margin in range(len(reading.codings)):
        for code, curve in enumerate(solved.named_curves(margin)):
            keys = [pl.lit(AXES[margin]).alias("margin")] * (len(reading.codings) > 1)
            if reading.strata is not None:
                keys.append(pl.lit(reading.strata[code], reading.strata.dtype).alias("baseline"))
            yield margin, code, curve, keys


def _own_times(solved: Solved, margin: int, curve: Curve) -> Floats:
    if isinstance(curve, Steps):
        return curve.ends[np.isfinite(curve.ends)]
    times = solved.units.pooled(solved.model.members_of(margin, len(solved.units.members)))
    return np.unique(quantiles(*times.event_limits(), np.array([0.1, 0.25, 0.5, 0.75, 0.9, 1])))


def _zero(solved: Solved, margin: int) -> Floats:
    """Covariates of zero, standardised."""
    standardiser = solved.reading.standardisers[margin]
    return -standardiser.matrix @ standardiser.means


def line_table(solved: Solved) -> pl.DataFrame:
    """s(t) = shape × log(t / scale), where the covariates are zero."""
    model, full, tables = solved.model, solved.full, []
    for margin, code, curve, keys in each_curve(solved):
        assert isinstance(curve, Spline)
        own, gradients = model.margins[margin], np.zeros((2, model.size))
        start = own.spans[code].start
        gradients[0, start + 1] = 1 / (curve.knots[-1] - curve.knots[0])
        gradients[1, start], gradients[1, own.coefficients] = 1, _zero(solved, margin)
        shape, level = gradients @ full
        with np.errstate(all="ignore"):
            scale = np.exp(curve.centre - level / shape)
            gradients[1] = (level * gradients[0] / shape - gradients[1]) / shape
            errors = solved.precision.errors(gradients) * [1, scale]
        columns = {
            "estimate": np.where(np.isnan(errors), np.nan, [shape, scale]),
            "std_error": errors,
        }
        table = pl.DataFrame({"term": ["shape", "scale"]} | columns, nan_to_null=True)
        tables.append(table.select(*keys, pl.all()))
    return pl.concat(tables)


def log_time_ratios(
    solved: Solved, baseline: str, degrees: Floats | None, level: float
) -> pl.DataFrame:
    model, reading = solved.model, solved.reading
    if baseline != "linear":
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
    for margin in model.margins:
        (curve,), at = margin.curves, margin.coefficients
        assert isinstance(curve, Spline)
        increment = solved.full[margin.start + 1]
        gradients[at, margin.start + 1] = -estimates[at] / increment
        per_shape = -(curve.knots[-1] - curve.knots[0]) / increment
        estimates[at] *= per_shape
        gradients[at] *= per_shape
    errors = solved.precision.errors(np.nan_to_num(gradients)) + 0 * estimates
    is_survey = solved.precision.is_survey
    return coefficient_table(
        reading.terms, estimates + 0 * errors, errors, level, degrees, is_survey
    )
