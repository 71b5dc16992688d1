"""The probability that both durations end at the same instant."""

from typing import Any

import numpy as np
import polars as pl

from bicens._arrays import Floats
from bicens._durations.new_rows import read_new_rows
from bicens._durations.prediction_tables import probability_table
from bicens._errors import DataError
from bicens._frames.tables import Data, as_frame
from bicens._gmoph.exposures import Exposures
from bicens._gmoph.extrapolation import SLACK, last_events, warn_of_ties_after_the_data
from bicens._gmoph.fitted_shocks import FittedShocks
from bicens._gmoph.sample import ModelMatrices

# No warning is given if this share of the probability falls before the last event.
_NEARLY_ALL = 0.99
_BLOCK_CELLS = 500_000
# Steps of 2% in time, over which a Weibull hazard's share of the total barely moves.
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
    last_event = last_events(fitted).max()
    with np.errstate(all="ignore"):
        estimates[is_complete], log_errors[is_complete] = together(fitted, matrices, float(horizon))
        if horizon > last_event * SLACK:
            within_data = together(fitted, matrices, last_event)[0]
            if (within_data < _NEARLY_ALL * estimates[is_complete]).any():
                warn_of_ties_after_the_data(fitted, float(horizon))
    keys = [pl.Series("row", np.arange(len(is_complete)))]
    return probability_table(keys, estimates, log_errors, int(is_complete.sum()), critical)


def together(fitted: FittedShocks, matrices: ModelMatrices, upto: float) -> tuple[Floats, Floats]:
    """The chance that the common shock comes before the other two, and by `upto`."""
    layout, parameters = fitted.layout, fitted.parameters
    # Within each step the shocks' hazards keep their ratio. The last is as good as endless.
    steps = _WEIBULL_STEPS * layout.pieces.unit if any(layout.shaped) else layout.pieces.breaks
    ends = np.unique(np.minimum(np.append(steps, 1e12 * layout.pieces.unit), upto))
    spans = Exposures.between(np.append(0, ends[:-1]), ends)
    baselines = [layout.hazards(parameters, shock, spans) for shock in range(3)]
    n_rows, step = matrices[0].shape[1], max(_BLOCK_CELLS // len(ends), 1)
    chances, errors = np.empty((2, n_rows))
    for start in range(0, n_rows, step):
        rows = slice(start, start + step)
        risks = layout.risks(parameters, tuple(matrix[:, rows] for matrix in matrices))
        hazards = risks[:, :, None] * np.array([each.values for each in baselines])[:, None]
        chances[rows], slopes = _common_comes_first(hazards)
        gradients = np.zeros((risks.shape[1], layout.size))
        for shock, baseline in enumerate(baselines):
            by_index = (slopes[shock] * hazards[shock]).sum(axis=1)
            gradients[:, layout.coefficients[shock]] = (matrices[shock][:, rows] * by_index).T
            by_baseline = baseline.jacobian @ slopes[shock].T * risks[shock]
            gradients[:, layout.baselines[shock]] = by_baseline.T
        errors[rows] = _errors(fitted, gradients / chances[rows, None])
    return chances, errors


def _common_comes_first(hazards: Floats) -> tuple[Floats, Floats]:
    """From hazards as shocks × rows × steps: the chances, and their derivatives in each hazard."""
    total = hazards.sum(axis=0)
    reached = np.exp(-np.cumsum(np.pad(total[:, :-1], ((0, 0), (1, 0))), axis=1))
    divisor = np.where(total > 0, total, 1)
    per_hazard = np.where(total > 0, -np.expm1(-total) / divisor, 1)
    parts = reached * hazards[2] * per_hazard
    later = np.pad(parts[:, :0:-1], ((0, 0), (1, 0))).cumsum(axis=1)[:, ::-1]
    by_any = reached * hazards[2] / divisor * (np.exp(-total) - per_hazard) - later
    return parts.sum(axis=1), np.array([by_any, by_any, by_any + reached * per_hazard])


def _errors(fitted: FittedShocks, gradients: Floats) -> Floats:
    """Infinite where the data do not determine the chance; NaN where the chance is zero."""
    errors = fitted.covariance.errors(gradients)
    return np.where(np.isnan(errors) & np.isfinite(gradients).all(axis=1), np.inf, errors)
