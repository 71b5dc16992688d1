"""Coarsens times to the intervals between breaks."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import polars as pl

from bicens._arrays import Floats
from bicens._errors import DataError, warn
from bicens._input.frames import Data, as_frame, collect
from bicens._input.limits import Limits, read_limits
from bicens._input.options import option
from bicens._input.scales import Scale
from bicens._input.times import TimeLike

MOST_BREAKS = 1_000_000
_MANY_CENSORED, _NOTABLE_BIAS = 20, 0.02


def group(
    data: Data, *times: TimeLike, breaks: Iterable[Any] | Mapping[str, Iterable[Any]]
) -> pl.DataFrame:
    """Widen each time to the smallest interval between breaks that is sure to hold it.

    Returns the data with the columns `t1_left`, `t1_right` and so on, named after the axes. They
    are (left, right] limits, or [left, right) for an `Interval` with `closed="left"`. A time
    censored between two breaks goes back to the earlier one, which forgets some time at risk:
    a DataWarning says when that matters.

    Args:
        data: The table.
        *times: The times to group.
        breaks: Increasing times for every axis, or a dict of them by axis name.

    Example:
        >>> eyes = {"months": [3, 12, 15, 30], "failed": [1, 1, 0, 1]}
        >>> grouped = bc.group(eyes, bc.RightCensored("months", "failed"), breaks=[0, 12, 24])
        >>> grouped.select("t1_left", "t1_right").rows()
        [(0.0, 12.0), (0.0, 12.0), (12.0, inf), (24.0, inf)]
    """
    frame = collect(as_frame(data))
    axes = read_limits(frame, times)
    names = [axis.name for axis in axes]
    by_axis = breaks if isinstance(breaks, Mapping) else dict.fromkeys(names, breaks)
    if set(by_axis) != set(names):
        raise DataError(
            f"breaks has the keys {list(by_axis)}, but the times are named {names}. "
            "Give breaks for each, or one list for all."
        )
    columns = []
    for axis in axes:
        left, right = _widen(axis, read_breaks(by_axis[axis.name], axis.scale))
        _warn_of_lost_time(axis, left, right)
        columns.append(_as_column(f"{axis.name}_left", left, axis.scale))
        columns.append(_as_column(f"{axis.name}_right", right, axis.scale))
    return frame.with_columns(columns)


def read_breaks(breaks: Any, scale: Scale, most: int = MOST_BREAKS) -> Floats:
    """The finite breaks, checked to increase."""
    name = option("breaks")
    if isinstance(breaks, str | Mapping) or not hasattr(breaks, "__len__"):
        raise DataError(f"{name} must be a list of times, such as [4, 8, 12], not {breaks!r}.")
    if getattr(breaks, "ndim", 1) == 1 and len(breaks) > most:
        raise DataError(f"There are {len(breaks):,} breaks, and the limit is {most:,}. Use fewer.")
    numbers = scale.to_numbers(breaks)
    if numbers.ndim != 1 or not np.isfinite(numbers).any() or np.isnan(numbers).any():
        raise DataError(
            f"{name} must be a flat list with a finite time and no null in it, not {breaks!r}."
        )
    if (unordered := numbers[1:] <= numbers[:-1]).any():
        at = int(unordered.argmax())
        earlier, later = list(breaks)[at : at + 2]
        raise DataError(
            f"{name} must increase, but {later} follows {earlier}. Sort them and remove repeats."
        )
    return numbers[np.isfinite(numbers)]


def snap(times: Floats, targets: Floats, scale: Scale) -> Floats:
    """Move each time onto a target that differs only by rounding, as 0.6 does from 3 × 0.2."""
    if not scale.is_float or not len(targets):
        return times
    targets = np.unique(targets)
    nearest = targets[np.searchsorted(targets[1:] / 2 + targets[:-1] / 2, times)]
    rounding = 1e-7 if scale.dtype == pl.Float32 else 1e-15
    whole = (times == np.rint(times)) & (nearest == np.rint(nearest))
    close = np.abs(nearest - times) <= rounding * np.abs(nearest)
    return np.where(close & ~whole, nearest, times)


def widen(left: Floats, right: Floats, breaks: Floats) -> tuple[Floats, Floats]:
    """The smallest (break, break] around each (left, right] or exact time."""
    edges = np.concatenate([[-np.inf], breaks, [np.inf]])
    upper = np.searchsorted(breaks, right) + 1
    lower = np.minimum(np.searchsorted(breaks, left, side="right"), upper - 1)
    return edges[lower], edges[upper]


def _widen(axis: Limits, breaks: Floats) -> tuple[Floats, Floats]:
    left, right = (snap(limits, breaks, axis.scale) for limits in (axis.left, axis.right))
    if axis.closed == "left":
        right, left = (-side for side in widen(-right, -left, -breaks[::-1]))
        return left, right
    # A closed left end on a break may be the time itself, which lies in the interval before.
    return widen(np.nextafter(left, -np.inf) if axis.closed == "both" else left, right, breaks)


def _warn_of_lost_time(axis: Limits, left: Floats, right: Floats) -> None:
    """Compares the grouped times' life table with one that credits half of the lost intervals."""
    starts, interval = np.unique(left, return_inverse=True)
    last_seen = snap(axis.left, starts[np.isfinite(starts)], axis.scale)
    between = np.isinf(axis.right) & (last_seen > left)
    ended, censored = (
        np.bincount(interval, rows, len(starts)) for rows in (np.isfinite(right), between)
    )
    rows = np.bincount(interval)
    at_risk = np.cumsum(rows[::-1])[::-1] - rows + ended
    lost, credited = (
        np.cumprod(1 - ended / np.maximum(at_risk + credit, 1)) for credit in (0, censored / 2)
    )
    if between.sum() >= _MANY_CENSORED and (bias := (credited - lost).max()) > _NOTABLE_BIAS:
        warn(
            f"{between.sum():,} rows of {axis.name!r} are censored between two breaks, and lose "
            f"their time at risk since the earlier one. That can lower the survival by about "
            f"{bias:.2f}. Use more breaks, or put them where follow-up ends."
        )


def _as_column(name: str, numbers: Floats, scale: Scale) -> pl.Series:
    # Converting to a calendar type is slow, and there are few distinct values.
    values, positions = np.unique(numbers, return_inverse=True)
    return scale.to_series(name, values).gather(positions)
