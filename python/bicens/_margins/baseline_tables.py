"""This module lays out the table of the baselines' survival and cumulative hazard."""

from typing import Any

import numpy as np
import polars as pl

from bicens._arrays import Floats, Ints
from bicens._durations.prediction_tables import warn_of_no_width
from bicens._durations.prediction_times import read_times, time_column
from bicens._durations.reading import Reading
from bicens._durations.sample import Regressors, block_slices
from bicens._margins.marginal_model import MarginalModel
from bicens._runtime.options import check_points


def baseline_table(
    fitted: MarginalModel, asked: Any, *, centred: bool, level: float
) -> pl.DataFrame:
    """Return each baseline's survival and cumulative hazard at the times `asked`.

    If `asked` is None, the model chooses the times. The covariates are at their means if `centred`,
    and otherwise at zero.

    The intervals are symmetric in the log of the cumulative hazard.
    """
    reading = fitted.reading
    critical = fitted.covariance.critical_value(level)
    tables = []
    for margin, standardiser in enumerate(reading.standardisers):
        strata, times = fitted.baseline_times(margin) if asked is None else _grid(reading, asked)
        covariates = np.zeros(len(standardiser.means)) if centred else standardiser.zero
        hazards, errors = _cumulative_hazards(fitted, margin, covariates, strata, times)
        with np.errstate(all="ignore"):
            factors = np.where(hazards > 0, np.exp(critical * errors / hazards), 1)
            columns = {
                "survival": np.exp(-hazards),
                "cumulative_hazard": hazards,
                "std_error": errors,
                "conf_low": hazards / factors,
                "conf_high": hazards * factors,
            }
        keys = [*baseline_keys(reading, margin, strata), time_column("time", times, reading.scale)]
        tables.append(pl.DataFrame(keys).hstack(pl.DataFrame(columns, nan_to_null=True)))
        if asked is not None:
            is_certain = (times > 0) & np.isfinite(times) & np.isin(hazards, (0, np.inf))
            warn_of_no_width(is_certain, fitted.certainty_cause)
    return pl.concat(tables)


def baseline_keys(reading: Reading, margin: int, strata: Ints) -> list[pl.Series]:
    """Return the columns that name the margin and the strata in a table, if there are several."""
    keys = []
    if name := reading.predictors[margin]:
        keys.append(pl.repeat(name, len(strata), eager=True).alias("margin"))
    if reading.strata is not None:
        keys.append(reading.strata.gather(strata).alias("baseline"))
    return keys


def _grid(reading: Reading, asked: Any) -> tuple[Ints, Floats]:
    """Return the stratum and the time of each row, for these times in every stratum."""
    times = read_times(asked, pl.DataFrame(), reading.scale).ravel()
    n_baselines = reading.n_baselines
    check_points(len(times) * n_baselines, "values of the baselines")
    return np.repeat(np.arange(n_baselines), len(times)), np.tile(times, n_baselines)


def _cumulative_hazards(
    fitted: MarginalModel, margin: int, covariates: Floats, strata: Ints, times: Floats
) -> tuple[Floats, Floats]:
    """Return the cumulative hazards of one set of covariates, and their standard errors.

    There is one for each pair of strata[i] and times[i]. Both are NaN where the data do not
    identify the hazard.
    """
    hazards = np.empty(len(times))
    errors = np.empty(len(times))
    for block in block_slices(len(times)):
        repeated = np.repeat(covariates[:, None], len(times[block]), axis=1)
        regressors = [Regressors(repeated, strata[block])]
        with np.errstate(all="ignore"):
            hazards[block] = np.abs(fitted.log_survival(margin, regressors, times[block]))
            errors[block] = fitted.log_survival_errors(margin, regressors, times[block])
    if fitted.has_steps:
        followed = fitted.follow_up(margin, strata, times)
        errors[(times > followed.end) & ~followed.has_ended] = np.nan
    return np.where(np.isnan(errors), np.nan, hazards), errors
