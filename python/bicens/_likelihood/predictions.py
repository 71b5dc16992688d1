"""The times at which predictions are asked for, and the tables that hold them."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import polars as pl

from bicens._arrays import Floats, Ints
from bicens._errors import DataError, warn
from bicens._frames.tables import Data, as_frame, select
from bicens._likelihood.rectangles import Rectangles
from bicens._times.scales import Scale

MOST_PREDICTIONS = 20_000_000


AXES = ("first", "second")


def given_limits(given: Mapping[str, Any] | None) -> list[Any]:
    """The left limits of the two durations, and then the right ones."""
    given = {} if given is None else given
    if not isinstance(given, Mapping) or not all(
        key in AXES and isinstance(value, tuple | list) and len(value) == 2
        for key, value in given.items()
    ):
        raise DataError(
            "given must map 'first' or 'second' to (left, right) limits, as in "
            f"{{'second': (5, None)}} for a second duration known to exceed 5, not {given!r}."
        )
    return [given.get(axis, (None, None))[side] for side in (0, 1) for axis in AXES]


def read_times(times: Any, data: Data, scale: Scale) -> Floats:
    """A column as rows × 1, and anything else as 1 × times."""
    if times is None:
        return np.full((1, 1), np.nan)
    if isinstance(times, str | pl.Expr):
        numbers = scale.to_numbers(select(as_frame(data), [times])[0])[:, None]
    else:
        numbers = scale.to_numbers(times).reshape(1, -1)
    if (negative := (numbers < 0) & np.isfinite(numbers)).any():
        raise DataError(f"Durations start at 0, so there is no time {numbers[negative][0]:g}.")
    return numbers


def broadcast(times: list[Floats], n_rows: int) -> Floats:
    lengths = {each.shape[1] for each in times} - {1}
    if len(lengths) > 1 or 0 in lengths:
        raise DataError(
            f"Lists of times are paired, so they need one positive length, not {sorted(lengths)}."
        )
    shape = (n_rows, max(lengths, default=1))
    if shape[0] * shape[1] > MOST_PREDICTIONS:
        raise DataError(
            f"{shape[0]:,} rows at {shape[1]:,} times make more than {MOST_PREDICTIONS:,} "
            "predictions. For one time in each row, name a column."
        )
    return np.array([np.broadcast_to(each, shape).ravel() for each in times])


def known_limits(limits: Floats, zero_refused: bool) -> Rectangles:
    left, right = np.split(limits, 2)
    left, right = np.where(np.isnan(left), -np.inf, left), np.where(np.isnan(right), np.inf, right)
    at_zero = (right == 0) & ((left < 0) | zero_refused)
    if (empty := (left > right) | (left == np.inf) | (right < 0) | at_zero).any():
        raise DataError(
            f"given has the limits ({left[empty][0]:g}, {right[empty][0]:g}], between which no "
            "duration can end. Put the earlier first, with None for an open end."
        )
    return Rectangles(left, right)


def time_column(name: str, times: Floats, scale: Scale) -> pl.Series:
    series = scale.to_series(name, times)
    return series.fill_nan(None) if scale.is_float else series


def survival_table(
    keys: list[pl.Series], estimates: Floats, log_errors: Floats, usable: Ints, reach: float
) -> pl.DataFrame:
    """Intervals are symmetric in log(−log p), and so stay between 0 and 1."""
    # A chance that is as good as zero stays so along a direction that the data leave open.
    log_errors = np.where(estimates < 1e-10, np.nan, log_errors)
    estimates = np.where(np.isinf(log_errors), np.nan, estimates)
    if unknown := int(np.isnan(estimates[usable]).sum()):
        warn(
            f"Null for {unknown:,} of the predictions: they rest on what the data do not "
            "determine, or on a condition that the fit holds impossible."
        )
    with np.errstate(all="ignore"):
        power = np.exp(reach * log_errors / -np.log(estimates))
        power = np.where(estimates < 1, power, 1)
        columns = {
            "estimate": estimates,
            "std_error": estimates * log_errors,
            "conf_low": estimates**power,
            "conf_high": estimates ** (1 / power),
        }
    return pl.DataFrame(keys).hstack(pl.DataFrame(columns, nan_to_null=True))
