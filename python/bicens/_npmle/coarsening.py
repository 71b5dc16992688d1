"""The public function `group` coarsens times onto breaks, and warns of the bias that can bring.

The *breaks* are the cut points between the periods. An interval *straddles* a break that lies
strictly inside it. The *bounds* of a quantity are its least and greatest values over all
distributions that maximise the likelihood. They are not confidence limits.
"""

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
from bicens._times.breaks import read_breaks, snap_to_targets, widen
from bicens._times.intervals import Intervals, read_intervals
from bicens._times.kinds import Closed, TimeLike
from bicens._times.scales import Scale

# Fewer affected rows than this bring no warning of a bias.
_MANY_ROWS = 20
# A bias below this brings no warning, however large the sample.
_LEAST_BIAS = 0.005
# A bias above this is worth a warning, however small the sample. Between the two, the threshold for
# straddling rows is 1 / √n, about twice the survival's standard error.
_NOTABLE_BIAS = 0.02
# Every warning of a bias ends with this advice.
_LEAVE_UNGROUPED = (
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
        # A limit that differs from a break only by rounding must count as lying on it.
        snapped = replace(
            axis,
            left=snap_to_targets(axis.left, edges, axis.scale),
            right=snap_to_targets(axis.right, edges, axis.scale),
            entry=None,
        )
        left, right = _widen_to_breaks(snapped, edges)
        message = _lost_time_message(snapped, left, right)
        if message is None:
            message = _straddling_message(snapped, left, right, edges)
        if message is not None:
            warn(f"{message} {_LEAVE_UNGROUPED}")
        columns.append(_as_column(f"{axis.name}_left", left, axis.scale))
        columns.append(_as_column(f"{axis.name}_right", right, axis.scale))
    return frame.with_columns(columns)


def _widen_to_breaks(axis: Intervals, breaks: Floats) -> tuple[Floats, Floats]:
    """Return the left and right limits of the smallest interval between breaks around each row."""
    if axis.closed == "left":
        # Reversing time turns [left, right) into the (left, right] that `widen` takes.
        reversed_left, reversed_right = widen(-axis.right, -axis.left, -breaks[::-1])
        return -reversed_right, -reversed_left
    left = axis.left
    if axis.closed == "both":
        # A closed left end on a break may be the time itself, which lies in the interval before.
        left = np.nextafter(left, -np.inf)
    return widen(left, axis.right, breaks)


def _lost_time_message(axis: Intervals, left: Floats, right: Floats) -> str | None:
    """Return a warning if moving censored times back to a break biases the survival, or else None.

    `left` and `right` are the grouped limits. The bias is the largest gap between their life table
    and the actuarial one, in which a row censored inside a period is at risk for half of it.
    """
    starts, period = np.unique(left, return_inverse=True)
    is_moved_back = np.isinf(axis.right) & (axis.left > left)
    n_starting = np.bincount(period)
    n_events = np.bincount(period, np.isfinite(right), len(starts))
    n_moved_back = np.bincount(period, is_moved_back, len(starts))
    n_starting_later = np.cumsum(n_starting[::-1])[::-1] - n_starting
    n_at_risk = n_starting_later + n_events
    grouped_survival = np.cumprod(1 - n_events / np.maximum(n_at_risk, 1))
    actuarial_survival = np.cumprod(1 - n_events / np.maximum(n_at_risk + n_moved_back / 2, 1))
    if is_moved_back.sum() < _MANY_ROWS:
        return None
    bias = (actuarial_survival - grouped_survival).max()
    if bias <= _NOTABLE_BIAS:
        return None
    return (
        f"{is_moved_back.sum():,} rows of {axis.name!r} are censored between two breaks, and lose "
        "their time at risk since the earlier one. That can lower the survival by about "
        f"{bias:.2f}. Use more breaks, or put them where follow-up ends."
    )


def _straddling_message(axis: Intervals, left: Floats, right: Floats, breaks: Floats) -> str | None:
    """Return a warning if widening rows that straddle a break shifts the survival, or else None.

    `left` and `right` are the grouped limits. The survival is estimated before and after grouping,
    and the shift at a break is the gap between the two fits' bounds there.
    """
    n_breaks_inside = np.searchsorted(breaks, right) - np.searchsorted(breaks, left, side="right")
    # A row that stays between two breaks tells as much about the survival at them as before.
    is_widened = (n_breaks_inside > 0) & ((left < axis.left) | (axis.right < right))
    if is_widened.sum() < _MANY_ROWS:
        return None
    closed: Closed = "left" if axis.closed == "left" else "right"
    grouped = replace(axis, left=left, right=right, closed=closed)
    # Intervals [left, right) determine P(T ≥ break), which is the survival just before the break.
    times = np.nextafter(breaks, -np.inf) if axis.closed == "left" else breaks
    lower, upper = _survival_bounds(axis, times)
    grouped_lower, grouped_upper = _survival_bounds(grouped, times)
    rises = grouped_lower - upper
    falls = lower - grouped_upper
    shifts = np.maximum(rises, falls)
    worst = int(shifts.argmax())
    if shifts[worst] <= np.clip(len(left) ** -0.5, _LEAST_BIAS, _NOTABLE_BIAS):
        return None
    if rises[worst] > 0:
        verb = "raises"
        before = upper[worst]
        after = grouped_lower[worst]
    else:
        verb = "lowers"
        before = lower[worst]
        after = grouped_upper[worst]
    return (
        f"Grouping {verb} the estimated survival of {axis.name!r} at "
        f"{axis.scale.to_values(breaks[worst])} from {before:.3f} to {after:.3f}. "
        f"{is_widened.sum():,} rows straddle a break, and how far each is widened depends on where "
        "its event fell, which is a bias that no size of sample removes. Put the breaks where the "
        "inspections are."
    )


def _survival_bounds(axis: Intervals, times: Floats) -> tuple[Floats, Floats]:
    """Fit one time's nonparametric MLE, and return its lower and upper bounds on S at the times."""
    observations = Observations([axis], Design.of(len(axis.left)))
    settings = SolverSettings()
    # The user asked for no fit, so this one's warnings would only confuse.
    with holding_warnings():
        (solved,) = solve(settings, [observations])
        fitted = distribution(solved, observations, settings, "frequency")
    return fitted.bounds(fitted.axes[0].atoms(times)[:, None], "survival")


def _as_column(name: str, numbers: Floats, scale: Scale) -> pl.Series:
    """Convert grouped limits to a column of the time's own type, such as dates."""
    # Converting to a calendar type is slow, and there are few distinct values.
    values, positions = np.unique(numbers, return_inverse=True)
    return scale.to_series(name, values).gather(positions)
