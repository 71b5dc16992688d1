"""This module gives a model-free estimate its standard errors and intervals, in a table.

An `Estimand` holds the estimates, with functions for their variances and for refitting them. A
row's *influence* on an estimate is the derivative of the estimate in that row's weight.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import polars as pl

from bicens._arrays import Bools, Floats
from bicens._curves.estimand import Estimand, warn_of_survey_weights
from bicens._curves.resampling import BootstrapOptions, resample
from bicens._curves.units import critical_value


class Uncertainty(NamedTuple):
    """An Uncertainty holds standard errors and confidence limits, with NaN where there are none."""

    std_error: Floats
    conf_low: Floats
    conf_high: Floats

    @classmethod
    def unknown(cls, n_values: int) -> "Uncertainty":
        """Return standard errors and confidence limits that are all NaN, for the caller to fill."""
        return cls(*np.full((3, n_values), np.nan))

    def set_limits(self, rows: Bools, low: Floats | float, high: Floats | float) -> None:
        """Overwrite the confidence limits of the marked rows."""
        self.conf_low[rows] = low
        self.conf_high[rows] = high

    def drop_limits(self, rows: Bools) -> None:
        """Remove the confidence limits of the marked rows, and keep their standard errors."""
        self.set_limits(rows, np.nan, np.nan)


def estimate_errors(
    estimand: Estimand, inference: str | None, plan: BootstrapOptions, level: float
) -> Uncertainty:
    """Return the standard error and confidence limits of each of the estimand's values.

    With the inference "information", the standard errors come from the rows' influences. Otherwise
    they come from the resampling that `plan` describes. For "information" and "replicates",
    `estimand.interval` turns them into limits. "bootstrap" and None keep the limits of `resample`,
    widened if necessary to include the estimate.
    """
    if inference == "information":
        assert estimand.variances is not None
        if estimand.warn_of_slow_rate is not None:
            estimand.warn_of_slow_rate("the observed information")
        std_error = np.sqrt(np.maximum(estimand.variances(), 0.0))
        warn_of_survey_weights(estimand.fitted)
    else:
        result = resample(estimand, plan, level)
        std_error = np.asarray(result.std_error)
        if inference != "replicates":
            # Percentiles can miss the estimate if the replicates or the events are few.
            low = np.minimum(result.conf_low, estimand.values)
            high = np.maximum(result.conf_high, estimand.values)
            return Uncertainty(std_error, low, high)
    critical = critical_value(estimand.fitted.units, level)
    low, high = estimand.interval(estimand.values, std_error, critical)
    return Uncertainty(std_error, low, high)


def reason_column(n_rows: int, reasons: Sequence[tuple[str, Bools]]) -> pl.Series:
    """Return the column `reason`, from messages and the rows that each applies to.

    Where several apply, the last is shown. Where none does, the column is null.
    """
    codes = np.zeros(n_rows, dtype=np.uint32)
    for code, (_, applies) in enumerate(reasons, start=1):
        codes[applies] = code
    messages = [None, *(message for message, _ in reasons)]
    return pl.Series("reason", messages, dtype=pl.String).gather(codes)


def results_table(
    estimate: Floats,
    errors: Uncertainty | None = None,
    bounds: tuple[Floats, Floats] | None = None,
    reasons: Sequence[tuple[str, Bools]] | None = None,
) -> pl.DataFrame:
    """Return a table of the estimates, with any standard errors, limits, bounds and reasons.

    NaN becomes null. `bounds` are the least and the greatest values over all maximisers of the
    likelihood, and `reasons` are as in `reason_column`.
    """
    columns = {"estimate": estimate}
    if errors is not None:
        columns |= errors._asdict()
    if bounds is not None:
        columns["lower_bound"], columns["upper_bound"] = bounds
    table = pl.DataFrame(columns, nan_to_null=True)
    if reasons is None:
        return table
    return table.with_columns(reason_column(len(estimate), reasons))
