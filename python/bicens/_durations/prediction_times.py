"""This module reads the times at which predictions are asked for, and what is given as known."""

from collections.abc import Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np
import polars as pl

from bicens._arrays import Floats
from bicens._durations.rectangles import Rectangles
from bicens._errors import DataError
from bicens._frames.tables import Data, as_frame, select
from bicens._times.scales import Scale

# The left and right limit of one time, as the user gives them. None is an open end.
GivenLimits: TypeAlias = Sequence[Any]

MOST_PREDICTIONS = 20_000_000
AXES = ("first", "second")


def given_limits(given: Mapping[str, Any] | None) -> list[GivenLimits]:
    """Return the limits of the first and of the second duration, from a pair's `given=`."""
    given = {} if given is None else given
    if not isinstance(given, Mapping) or not all(
        key in AXES and isinstance(limits, tuple | list) and len(limits) == 2
        for key, limits in given.items()
    ):
        raise DataError(
            "given must map 'first' or 'second' to (left, right) limits, as in "
            f"{{'second': (5, None)}} for a second duration known to exceed 5, not {given!r}."
        )
    return [given.get(axis, (None, None)) for axis in AXES]


def read_times(times: Any, data: Data, scale: Scale) -> Floats:
    """Return a column's times as rows × 1, any other times as 1 × times, and None as NaN."""
    if times is None:
        return np.full((1, 1), np.nan)
    if isinstance(times, float) and times == np.inf:
        return np.full((1, 1), np.inf)
    if isinstance(times, str | pl.Expr):
        numbers = scale.to_numbers(select(as_frame(data), [times])[0])[:, None]
    else:
        numbers = scale.to_numbers(times).reshape(1, -1)
    is_negative = (numbers < 0) & np.isfinite(numbers)
    if is_negative.any():
        raise DataError(f"Durations start at 0, so there is no time {numbers[is_negative][0]:g}.")
    return numbers


def broadcast(times: list[Floats], n_rows: int) -> Floats:
    """Spread each result of `read_times` over all predictions, as arguments × predictions.

    There is a prediction for each row and each position in the lists of times, row after row.
    """
    lengths = {numbers.shape[1] for numbers in times} - {1}
    if len(lengths) > 1 or 0 in lengths:
        raise DataError(
            f"Lists of times are paired, so they need one positive length, not {sorted(lengths)}."
        )
    n_times = max(lengths, default=1)
    if n_rows * n_times > MOST_PREDICTIONS:
        raise DataError(
            f"{n_rows:,} rows at {n_times:,} times make more than {MOST_PREDICTIONS:,} "
            "predictions. For one time in each row, name a column."
        )
    return np.array([np.broadcast_to(numbers, (n_rows, n_times)).ravel() for numbers in times])


def known_rectangles(left: Floats, right: Floats, *, allows_zero: bool) -> Rectangles:
    """Return the rectangles with these limits, in which NaN is an open end.

    It refuses limits between which no duration can end. An event at exactly 0 is among those,
    unless the model `allows_zero`.
    """
    left = np.where(np.isnan(left), -np.inf, left)
    right = np.where(np.isnan(right), np.inf, right)
    is_refused_zero = (right == 0) & ((left < 0) | (not allows_zero))
    is_empty = (left > right) | (left == np.inf) | (right < 0) | is_refused_zero
    if is_empty.any():
        raise DataError(
            f"given has the limits ({left[is_empty][0]:g}, {right[is_empty][0]:g}], between which "
            "no duration can end. Put the earlier first, with None for an open end."
        )
    return Rectangles(left, right)


def time_column(name: str, times: Floats, scale: Scale) -> pl.Series:
    """Return times as a column of the user's own type, with null for NaN."""
    series = scale.to_series(name, times)
    return series.fill_nan(None) if scale.is_float else series
