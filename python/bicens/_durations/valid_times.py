"""This module refuses the times that a model of durations cannot take."""

import numpy as np
import polars as pl

from bicens._arrays import Bools, Floats
from bicens._errors import DataError
from bicens._frames.tables import refuse_rows
from bicens._runtime.options import either
from bicens._times.intervals import Intervals, name_columns

# These words describe in a message the times that `is_extreme` marks.
EXTREME = "beyond 1e30 or nearer to 0 than 1e-30"


def is_extreme(times: Floats) -> Bools:
    """Say which finite, positive times are so large or small that their hazards may overflow."""
    return ((times > 1e30) & (times < np.inf)) | ((times > 0) & (times < 1e-30))


def check_durations(axis: Intervals, zero_allowed: bool, takes_zero: str) -> None:
    """Raise a DataError for times that cannot be durations from 0.

    `zero_allowed` says whether the baseline gives an exact time of 0 a density. If it does not, the
    message points to `takes_zero`, which names a model that does.
    """
    where = axis.where
    if not axis.scale.has_zero:
        raise DataError(
            f"{where}: these are points in time, and the model needs durations that start at 0. "
            "Subtract each row's start"
            + either(", as in pl.col('end') - pl.col('start').", " from them in the file.")
        )
    negative = ((axis.left < 0) & (axis.left > -np.inf)) | (axis.right < 0)
    refuse_rows(
        negative,
        where,
        "has a negative duration",
        "Durations start at 0: correct the row, or use null for an end that is unknown.",
    )
    refuse_rows(
        is_extreme(axis.left) | is_extreme(axis.right),
        where,
        f"has a time {EXTREME}",
        "If it stands for an open end, make it null. Otherwise change the unit of time.",
    )
    give_interval = "Give the interval from 0 in which it ended"
    refuse_rows(
        (axis.right == 0) & (axis.left < 0),
        where,
        "has ended by time 0, which the model gives no probability",
        f"{give_interval}. Remove the row only if it never began.",
    )
    if zero_allowed:
        return
    refuse_rows(
        axis.right == 0,
        where,
        "has ended by time 0, which this baseline gives no probability",
        f"{give_interval}, or use {takes_zero}, which takes events at 0. Remove the row only if "
        "it never began.",
    )


def check_one_clock(axes: list[Intervals]) -> None:
    """Raise a DataError if one of two times is a Duration and the other a plain number."""
    if len({axis.scale.dtype == pl.Duration for axis in axes}) > 1:
        raise DataError(
            f"{name_columns([*axes[0].columns, *axes[1].columns])}: one time is a Duration and the "
            "other a number, but both must run on one clock. Give them the same type."
        )
