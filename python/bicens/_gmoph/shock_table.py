"""This module tabulates the three shocks' baseline hazards, with their standard errors.

A piece is the interval between two consecutive breaks, and its increment is the hazard integrated
over it.
"""

import numpy as np
import polars as pl

from bicens._arrays import Floats
from bicens._gmoph.exposures import Exposures
from bicens._gmoph.fitted_shocks import FittedShocks
from bicens._gmoph.sample import SHOCKS

# An integrated hazard that the data do not identify is reported as infinite if it exceeds this.
_UNBOUNDED = 10.0
# The exponential of a linear predictor beyond this is near the limits of a float.
_LARGEST_LOG_RISK = 600


def baseline_hazard(
    fitted: FittedShocks, shock: int, spans: Exposures, *, centred: bool
) -> tuple[Floats, Floats]:
    """Return a shock's baseline hazard over some spans of time, and the standard error of its log.

    The covariates are at their means if `centred`, and otherwise zero. A hazard that the data do
    not determine is NaN, or ∞ if it has run off without bound.
    """
    layout = fitted.layout
    standardiser = fitted.reading.standardisers[shock]
    covariates = np.zeros(len(standardiser.means)) if centred else standardiser.zero
    at_means = layout.hazards(fitted.parameters, shock, spans)
    is_positive = at_means.values > 0
    log_gradients = np.zeros((len(at_means.values), layout.size))
    log_gradients[:, layout.coefficients[shock]] = covariates
    divisors = np.where(is_positive, at_means.values, 1)
    log_gradients[:, layout.baselines[shock]] = (at_means.jacobian / divisors).T
    errors = np.where(is_positive, fitted.errors(log_gradients), np.nan)
    log_risk = covariates @ fitted.parameters[layout.coefficients[shock]]
    with np.errstate(over="ignore", divide="ignore"):
        hazards = np.exp(np.log(at_means.values) + log_risk)
    if_undetermined = np.where(at_means.values > _UNBOUNDED, np.inf, np.nan)
    return np.where(is_positive & np.isnan(errors), if_undetermined, hazards), errors


def baseline_table(fitted: FittedShocks, *, centred: bool, level: float) -> pl.DataFrame:
    """Return the table of each shock's increments and cumulative hazards, a row per piece.

    The confidence limits belong to the cumulative hazard, and are symmetric in its log.
    """
    layout = fitted.layout
    pieces = layout.pieces
    scale = fitted.reading.scale
    critical = fitted.covariance.critical_value(level)
    to_ends = Exposures.up_to(pieces.breaks)
    tables = []
    for shock, name in enumerate(SHOCKS):
        increments, increment_errors = baseline_hazard(fitted, shock, pieces.spans, centred=centred)
        totals, total_errors = baseline_hazard(fitted, shock, to_ends, centred=centred)
        with np.errstate(over="ignore", invalid="ignore"):
            factors = np.exp(critical * total_errors)
            columns = {
                "shock": [name] * len(pieces),
                "start": scale.to_series("start", pieces.starts),
                "end": scale.to_series("end", pieces.breaks),
                "increment": increments,
                "increment_std_error": increments * increment_errors,
                "cumulative_hazard": totals,
                "std_error": totals * total_errors,
                "conf_low": totals / factors,
                "conf_high": totals * factors,
                "at_zero": fitted.parameters[layout.levels[shock]] == 0,
            }
        if layout.shaped[shock]:
            shape, shape_error = _weibull_shape(fitted, shock)
            columns["shape"] = np.full(len(pieces), shape)
            columns["shape_std_error"] = np.full(len(pieces), shape_error)
        tables.append(pl.DataFrame(columns, nan_to_null=True))
    return pl.concat(tables)


def baseline_overflows(fitted: FittedShocks) -> bool:
    """Say whether covariates of zero lie too far from the data for a float to hold the hazard."""
    return any(
        abs(standardiser.zero @ fitted.parameters[fitted.coefficients_of(shock)])
        > _LARGEST_LOG_RISK
        for shock, standardiser in enumerate(fitted.reading.standardisers)
    )


def _weibull_shape(fitted: FittedShocks, shock: int) -> tuple[float, float]:
    """Return a shock's Weibull shape and its standard error, both NaN if it is not identified."""
    position = fitted.layout.baselines[shock].stop - 1
    log_error = float(fitted.errors(np.eye(1, fitted.layout.size, position))[0])
    shape = np.nan if np.isnan(log_error) else float(np.exp(fitted.parameters[position]))
    return shape, shape * log_error
