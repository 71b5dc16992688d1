"""This module gives the shape, scale and time ratios of a baseline that is a line in log time.

The line s(t) = shape × log(t / scale) makes the model one of accelerated failure times. It is held
as a spline with two parameters: its value at a centre, and its rise between its two knots.
"""

from typing import TYPE_CHECKING

import numpy as np
import polars as pl

from bicens._arrays import Floats
from bicens._likelihood.parameters import Block
from bicens._margins.baseline_tables import baseline_keys
from bicens._margins.splines.spline import spline_in

if TYPE_CHECKING:
    from bicens._margins.fitted_margins import FittedMargins

LINE_NAMES = {"ph": "Weibull", "po": "log-logistic", "probit": "log-normal"}


def line_table(fitted: "FittedMargins") -> pl.DataFrame:
    """Return each line's shape and scale with their errors, where the covariates are zero.

    A log-normal line also has the mean of log time, μ = log(scale), and its standard deviation,
    σ = 1 / shape.
    """
    tables = []
    for block in fitted.model.baselines_by_block:
        shape_gradient = _shape_gradient(fitted, block)
        level_gradient = np.zeros(fitted.model.size)
        level_gradient[fitted.model.layout[block].start] = 1
        zero = fitted.reading.standardisers[block.predictor].zero
        level_gradient[fitted.coefficients_of(block.predictor)] = zero
        shape = shape_gradient @ fitted.parameters
        level = level_gradient @ fitted.parameters
        with np.errstate(all="ignore"):
            log_scale = spline_in(fitted.model, block).centre - level / shape
            log_scale_gradient = (level * shape_gradient / shape - level_gradient) / shape
            gradients = np.array([shape_gradient, log_scale_gradient])
            shape_error, log_scale_error = fitted.errors(gradients)
            scale = np.exp(log_scale)
            rows = {"shape": (shape, shape_error), "scale": (scale, scale * log_scale_error)}
            if fitted.link == "probit":
                rows["μ of log time"] = (log_scale, log_scale_error)
                rows["σ of log time"] = (1 / shape, shape_error / shape**2)
        estimates, errors = np.array(list(rows.values())).T
        columns = {
            "term": list(rows),
            "estimate": np.where(np.isnan(errors), np.nan, estimates),
            "std_error": errors,
        }
        keys = baseline_keys(fitted.reading, block.predictor, np.full(len(rows), block.stratum))
        tables.append(pl.DataFrame([*keys, *pl.DataFrame(columns, nan_to_null=True)]))
    return pl.concat(tables)


def log_time_ratios(fitted: "FittedMargins") -> tuple[Floats, Floats]:
    """Return each term's −β / shape and its delta-method error; NaN for both if either is open.

    Each margin must have a single line.
    """
    coefficients = fitted.coefficients()[0]
    estimates = np.empty(len(coefficients))
    gradients = fitted.term_gradients
    for margin in range(fitted.n_margins):
        terms = fitted.coefficients_of(margin)
        shape_gradient = _shape_gradient(fitted, Block("baseline", margin))
        shape = shape_gradient @ fitted.parameters
        estimates[terms] = -coefficients[terms] / shape
        gradients[terms] = -(gradients[terms] + np.outer(estimates[terms], shape_gradient)) / shape
    errors = fitted.errors(np.nan_to_num(gradients))
    is_open = np.isnan(estimates) | np.isnan(errors)
    return np.where(is_open, np.nan, estimates), np.where(is_open, np.nan, errors)


def _shape_gradient(fitted: "FittedMargins", block: Block) -> Floats:
    """Return the vector whose product with the parameters is the slope of one line."""
    first, last = spline_in(fitted.model, block).knots
    gradient = np.zeros(fitted.model.size)
    gradient[fitted.model.layout[block].start + 1] = 1 / (last - first)
    return gradient
