"""This module predicts the probability that both durations end at the same instant.

It is the integral of h₃(t) exp(−H₁(t) − H₂(t) − H₃(t)), as in Remark 2 of An (1996).

Hₖ is the cumulative hazard of shock k. Shocks 1 and 2 each end one duration, and the common shock,
with the hazard rate h₃, ends both. The integral is summed over steps: intervals of time in which
the three hazards keep their ratios.
"""

from typing import Any

import numpy as np
import polars as pl

from bicens._arrays import Floats
from bicens._durations.new_rows import read_new_rows
from bicens._durations.prediction_tables import probability_table
from bicens._errors import DataError
from bicens._frames.tables import Data, as_frame
from bicens._gmoph.exposures import COMMON, Exposures
from bicens._gmoph.extrapolation import SLACK, warn_of_ties_after_the_data
from bicens._gmoph.fitted_shocks import FittedShocks
from bicens._gmoph.sample import ModelMatrices

# No warning is given if this share of the probability falls before the last event.
_NEARLY_ALL = 0.99
# The most rows × steps that are held at once.
_BLOCK_CELLS = 500_000
# These steps are 2% apart in time, so a Weibull hazard's share of the total barely moves in one.
_WEIBULL_STEPS = np.geomspace(1e-12, 1e8, 2300)


def predict_together(fitted: FittedShocks, data: Data, upto: Any, level: float) -> pl.DataFrame:
    """Return each row's probability that both durations end together, by `upto` or ever."""
    critical = fitted.covariance.critical_value(level)
    horizon = np.array(np.inf) if upto is None else fitted.reading.scale.to_numbers(upto)
    if horizon.ndim or not horizon > 0:
        raise DataError(f"upto must be one positive time, not {upto!r}.")
    regressors, is_complete = read_new_rows(fitted.reading, as_frame(data), [True] * 3)
    matrices = tuple(shock.covariates[:, is_complete] for shock in regressors)
    estimates = np.full(len(is_complete), np.nan)
    log_errors = np.full(len(is_complete), np.nan)
    last_event = fitted.extent.last_events.max()
    with np.errstate(all="ignore"):
        estimates[is_complete], log_errors[is_complete] = together(fitted, matrices, float(horizon))
        if horizon > last_event * SLACK:
            within_data = together(fitted, matrices, last_event)[0]
            if (within_data < _NEARLY_ALL * estimates[is_complete]).any():
                warn_of_ties_after_the_data(fitted, float(horizon))
    keys = [pl.Series("row", np.arange(len(is_complete)))]
    return probability_table(keys, estimates, log_errors, int(is_complete.sum()), critical)


def together(fitted: FittedShocks, matrices: ModelMatrices, upto: float) -> tuple[Floats, Floats]:
    """Return each row's probability that the common shock comes first, and by the time `upto`.

    The second array has the delta-method standard errors of the probabilities' logs. Each of
    `matrices` has one shock's covariates, as terms × rows.
    """
    layout = fitted.layout
    parameters = fitted.parameters
    # Within each step the shocks' hazards keep their ratio. The last is as good as endless.
    steps = _WEIBULL_STEPS * layout.pieces.unit if any(layout.shaped) else layout.pieces.breaks
    ends = np.unique(np.minimum(np.append(steps, 1e12 * layout.pieces.unit), upto))
    spans = Exposures.between(np.append(0, ends[:-1]), ends)
    baselines = [layout.hazards(parameters, shock, spans) for shock in range(3)]
    n_rows = matrices[0].shape[1]
    block_size = max(_BLOCK_CELLS // len(ends), 1)
    probabilities, errors = np.empty((2, n_rows))
    for start in range(0, n_rows, block_size):
        rows = slice(start, start + block_size)
        risks = layout.risks(parameters, tuple(matrix[:, rows] for matrix in matrices))
        hazards = risks[:, :, None] * np.array([baseline.values for baseline in baselines])[:, None]
        probabilities[rows], slopes = _common_comes_first(hazards)
        gradients = np.zeros((risks.shape[1], layout.size))
        for shock, baseline in enumerate(baselines):
            by_index = (slopes[shock] * hazards[shock]).sum(axis=1)
            gradients[:, layout.coefficients[shock]] = (matrices[shock][:, rows] * by_index).T
            by_baseline = baseline.jacobian @ slopes[shock].T * risks[shock]
            gradients[:, layout.baselines[shock]] = by_baseline.T
        errors[rows] = _errors(fitted, gradients / probabilities[rows, None])
    return probabilities, errors


def _common_comes_first(hazards: Floats) -> tuple[Floats, Floats]:
    """Return each row's probability that the common shock comes first, and its derivatives.

    `hazards` and the derivatives are shocks × rows × steps. A step with the total hazard h adds S ×
    h₃ × (1 − exp(−h)) / h, where S is the probability that no shock came before it.
    """
    total = hazards.sum(axis=0)
    survival = np.exp(-np.cumsum(np.pad(total[:, :-1], ((0, 0), (1, 0))), axis=1))
    divisor = np.where(total > 0, total, 1)
    per_hazard = np.where(total > 0, -np.expm1(-total) / divisor, 1)
    parts = survival * hazards[COMMON] * per_hazard
    # Any hazard in a step lowers the survival to all later steps, and so their parts.
    later = np.pad(parts[:, :0:-1], ((0, 0), (1, 0))).cumsum(axis=1)[:, ::-1]
    by_any = survival * hazards[COMMON] / divisor * (np.exp(-total) - per_hazard) - later
    return parts.sum(axis=1), np.array([by_any, by_any, by_any + survival * per_hazard])


def _errors(fitted: FittedShocks, gradients: Floats) -> Floats:
    """Return the standard errors of log probabilities with these gradients (rows × parameters).

    An error is infinite where the data do not determine the probability, and NaN where that is 0.
    """
    errors = fitted.covariance.errors(gradients)
    return np.where(np.isnan(errors) & np.isfinite(gradients).all(axis=1), np.inf, errors)
