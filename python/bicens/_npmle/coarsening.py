"""The public function `group`, and the bias that it can bring."""

from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import polars as pl

from bicens._arrays import Floats
from bicens._curves.solving import distribution, solve
from bicens._errors import DataError, holding_warnings, warn
from bicens._frames.tables import Data, as_frame, collect
from bicens._runtime.native import SolverSettings
from bicens._sample.design import Design
from bicens._sample.observations import Observations
from bicens._times.breaks import read_breaks, snap, widen
from bicens._times.intervals import Intervals, read_intervals
from bicens._times.kinds import Closed, TimeLike
from bicens._times.scales import Scale

_MANY_ROWS = 20
# A bias matters from about twice the standard error, 1 / √n, kept within these.
_LEAST_BIAS, _NOTABLE_BIAS = 0.005, 0.02
_UNGROUPED = (
    "Or leave the times as they are: every estimator takes them so, npmle's likelihood intervals "
    "hold for any inspection times, and dabrowska is for right-censored pairs."
)


def group(
    data: Data, *times: TimeLike, breaks: Iterable[Any] | Mapping[str, Iterable[Any]]
) -> pl.DataFrame:
    """Widen each time to the smallest interval between breaks that is sure to hold it.

    Returns the data with the columns `t1_left`, `t1_right` and so on, named after the axes. They
    are (left, right] limits, or [left, right) for an `Interval` with `closed="left"`. A time
    censored between two breaks goes back to the earlier one, and an interval that straddles a break
    takes in both sides. Either can bias later estimates, and a DataWarning says when it does.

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
    axes = read_intervals(frame, times)
    names = [axis.name for axis in axes]
    by_axis = breaks if isinstance(breaks, Mapping) else dict.fromkeys(names, breaks)
    if set(by_axis) != set(names):
        raise DataError(
            f"breaks has the keys {list(by_axis)}, but the times are named {names}. "
            "Give breaks for each, or one list for all."
        )
    columns = []
    for axis in axes:
        edges = read_breaks(by_axis[axis.name], axis.scale)
        ends = (snap(limits, edges, axis.scale) for limits in (axis.left, axis.right))
        snapped = replace(axis, left=next(ends), right=next(ends), entry=None)
        left, right = _widen(snapped, edges)
        if bias := _lost_time(snapped, left, right) or _shift(snapped, left, right, edges):
            warn(f"{bias} {_UNGROUPED}")
        columns.append(_as_column(f"{axis.name}_left", left, axis.scale))
        columns.append(_as_column(f"{axis.name}_right", right, axis.scale))
    return frame.with_columns(columns)


def _widen(axis: Intervals, breaks: Floats) -> tuple[Floats, Floats]:
    left, right = axis.left, axis.right
    if axis.closed == "left":
        right, left = (-side for side in widen(-right, -left, -breaks[::-1]))
        return left, right
    # A closed left end on a break may be the time itself, which lies in the interval before.
    return widen(np.nextafter(left, -np.inf) if axis.closed == "both" else left, right, breaks)


def _lost_time(axis: Intervals, left: Floats, right: Floats) -> str | None:
    """Compares the grouped times' life table with one that credits half of the lost intervals."""
    starts, interval = np.unique(left, return_inverse=True)
    between = np.isinf(axis.right) & (axis.left > left)
    ended, censored = (
        np.bincount(interval, rows, len(starts)) for rows in (np.isfinite(right), between)
    )
    rows = np.bincount(interval)
    at_risk = np.cumsum(rows[::-1])[::-1] - rows + ended
    lost, credited = (
        np.cumprod(1 - ended / np.maximum(at_risk + credit, 1)) for credit in (0, censored / 2)
    )
    if between.sum() >= _MANY_ROWS and (bias := (credited - lost).max()) > _NOTABLE_BIAS:
        return (
            f"{between.sum():,} rows of {axis.name!r} are censored between two breaks, and lose "
            f"their time at risk since the earlier one. That can lower the survival by about "
            f"{bias:.2f}. Use more breaks, or put them where follow-up ends."
        )
    return None


def _shift(axis: Intervals, left: Floats, right: Floats, breaks: Floats) -> str | None:
    """Compares the survival at the breaks, estimated before and after."""
    spanned = np.searchsorted(breaks, right) - np.searchsorted(breaks, left, side="right")
    # A row that stays between two breaks tells as much about the survival at them as before.
    widened = (spanned > 0) & ((left < axis.left) | (axis.right < right))
    if widened.sum() < _MANY_ROWS:
        return None
    closed: Closed = "left" if axis.closed == "left" else "right"
    grouped = replace(axis, left=left, right=right, closed=closed)
    # On [left, right) intervals, what the groups determine is the chance of reaching a break.
    times = np.nextafter(breaks, -np.inf) if axis.closed == "left" else breaks
    (low, high), (new_low, new_high) = (_survival_bounds(each, times) for each in (axis, grouped))
    rise, fall = new_low - high, low - new_high
    at = int(np.maximum(rise, fall).argmax())
    if max(rise[at], fall[at]) <= np.clip(len(left) ** -0.5, _LEAST_BIAS, _NOTABLE_BIAS):
        return None
    before, after = (high[at], new_low[at]) if rise[at] > 0 else (low[at], new_high[at])
    return (
        f"Grouping {'raises' if after > before else 'lowers'} the estimated survival of "
        f"{axis.name!r} at {axis.scale.to_values(breaks[at])} from {before:.3f} to {after:.3f}. "
        f"{widened.sum():,} rows straddle a break, and how far each is widened depends on where "
        "its event fell, which is a bias that no size of sample removes. Put the breaks where the "
        "inspections are."
    )


def _survival_bounds(axis: Intervals, times: Floats) -> tuple[Floats, Floats]:
    rows, settings = Observations([axis], Design.of(len(axis.left))), SolverSettings()
    with holding_warnings():
        fitted = distribution(solve(settings, [rows])[0], rows, settings, "frequency")
    return fitted.bounds(fitted.axes[0].atoms(times)[:, None], "survival")


def _as_column(name: str, numbers: Floats, scale: Scale) -> pl.Series:
    # Converting to a calendar type is slow, and there are few distinct values.
    values, positions = np.unique(numbers, return_inverse=True)
    return scale.to_series(name, values).gather(positions)
