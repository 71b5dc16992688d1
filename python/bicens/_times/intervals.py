"""This module reads each described time from a table, as arrays of left and right limits.

A *described time* is a `Time`, such as `RightCensored("months", "died")`, which names the columns
that hold it. Each time is one *axis* of the results. A *flag* is a column that says how each row is
censored, and a `Scale` converts the user's type of time, such as dates, to floats.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import islice

import numpy as np
import polars as pl

from bicens._arrays import Bools, Floats, Ints
from bicens._errors import DataError, warn
from bicens._frames.cells import infinite_cells
from bicens._frames.tables import Column, Frame, refuse_rows, select
from bicens._frames.text import parse_values
from bicens._runtime.options import either
from bicens._times.bands import Bands
from bicens._times.completed import through_last_unit
from bicens._times.kinds import Closed, Interval, Time, TimeLike, as_time
from bicens._times.scales import Scale


@dataclass(frozen=True)
class Intervals:
    """Intervals hold the limits of one censored time in every row, as floats on a Scale.

    Open ends are infinite, and equal limits are an exact time. A missing value is (−∞, ∞).
    """

    name: str
    """The name of the axis in results."""
    left: Floats
    right: Floats
    closed: Closed
    """Which ends belong to each interval."""
    scale: Scale
    """The map between these floats and the type in which the user holds the times."""
    columns: tuple[str, ...]
    """The names of the columns of times and flags that were read, for messages."""
    entry: Floats | None = None
    """Each row's time of entry, which its time exceeds; -inf if it was observed from the start."""
    from_brackets: bool = False
    """Whether the limits came from brackets, and so may be neighbouring floats by design."""

    @property
    def includes_entry(self) -> bool:
        """Say whether a row is at risk at its entry itself, as it is among [left, right) intervals.

        Otherwise only the earlier entrants could have events at the first instant of an interval,
        and would get a hazard of their own there. The core follows the same rule.
        """
        return self.closed == "left" and not (self.left == self.right).any()

    @property
    def where(self) -> str:
        """Return the source columns as the subject of a message, such as "Columns 'l' and 'r'"."""
        return name_columns(self.columns)

    def take(self, rows: Bools | Ints | slice) -> "Intervals":
        """Return the same time in only these rows."""
        entry = None if self.entry is None else self.entry[rows]
        # `replace` is slow for a batch of many small groups.
        left = self.left[rows]
        right = self.right[rows]
        return Intervals(
            self.name, left, right, self.closed, self.scale, self.columns, entry, self.from_brackets
        )


def name_columns(columns: Sequence[str]) -> str:
    """Return "Column 'a'", or "Columns 'a', 'b' and 'c'"."""
    *others, last = map(repr, columns)
    return f"Columns {', '.join(others)} and {last}" if others else f"Column {last}"


def read_intervals(frame: Frame, times: Sequence[TimeLike]) -> list[Intervals]:
    """Select the columns of each described time from a table, and return its Intervals."""
    described = [as_time(time) for time in times]
    return parse_intervals(select_times(frame, described), described)


def select_times(frame: Frame, times: Sequence[Time]) -> list[pl.Series]:
    """Return every column that these times read, in the order that `parse_intervals` expects."""
    return select(frame, [column for time in times for column in columns_of(time)])


def parse_intervals(columns: Sequence[pl.Series], times: Sequence[Time]) -> list[Intervals]:
    """Return the Intervals of each time, from the columns that `select_times` gave."""
    remaining = iter(columns)
    intervals = []
    for time, name in zip(times, axis_names(times), strict=True):
        time_columns = list(islice(remaining, len(columns_of(time))))
        intervals.append(_parse_one_time(time, name, time_columns))
    return intervals


def columns_of(time: Time) -> tuple[Column, ...]:
    """Return every column that a time reads: its times, then its flags, then its entry."""
    entry = () if time.entry is None else (time.entry,)
    return (*time._time_columns(), *time._flag_columns(), *entry)


def axis_names(times: Sequence[Time]) -> list[str]:
    """Return the name of each time, which is t1, t2, … by default. The names must be distinct."""
    if not times:
        raise DataError("Describe at least one time, such as ('left', 'right').")
    names = [time.name or f"t{position + 1}" for position, time in enumerate(times)]
    for name in names:
        if names.count(name) > 1:
            raise DataError(f"Two times are named {name!r}. Give each its own name.")
    return names


def warn_near_tie(intervals: Intervals, smaller: float, larger: float) -> None:
    """Warn if these two neighbouring limits of an axis differ only by rounding."""
    if not intervals.scale.is_float or not _differ_by_rounding(smaller, larger):
        return
    if intervals.from_brackets:
        return
    warn(
        f"The limits {smaller!r} and {larger!r} of {intervals.name!r} (columns "
        f"{', '.join(map(repr, intervals.columns))}) differ only by rounding, but count as "
        "different times, which can change the estimate. If they are meant to be equal, round the "
        "columns" + either(f", as in pl.col({intervals.columns[0]!r}).round(6).", " in the file.")
    )


def _differ_by_rounding(smaller: float, larger: float) -> bool:
    """Say whether two different floats were probably meant to be equal, as 0.1 + 0.2 and 0.3 are.

    Two whole numbers never were. Other numbers were if they are at most four floats apart. They
    also were if one has at most six significant digits, and the other is its single-precision value
    or lies within a relative 1e-11 of it, as 2020.3 − 2020 does of 0.3. Continuous times may come
    that close to each other by chance, but hardly to a number of so few digits.
    """
    gap = larger - smaller
    size = max(abs(smaller), abs(larger))
    if not math.isfinite(size) or not 0 < gap <= 1e-7 * size:
        return False
    if smaller.is_integer() and larger.is_integer():
        return False
    if gap <= 4 * math.ulp(size):
        return True
    for number, neighbour in ((smaller, larger), (larger, smaller)):
        has_few_digits = float(f"{number:.6g}") == number
        if not has_few_digits:
            continue
        is_from_subtraction = gap <= 1e-11 * size
        is_from_single_precision = size < 1e38 and float(np.float32(number)) == neighbour
        if is_from_subtraction or is_from_single_precision:
            return True
    return False


def _parse_one_time(time: Time, name: str, columns: list[pl.Series]) -> Intervals:
    """Return the Intervals of one time, from its columns in the order of `columns_of`."""
    n_times = len(time._time_columns())
    n_described = n_times + len(time._flag_columns())
    labels = tuple(series.name for series in columns[:n_described])
    limits = columns[:n_times]
    flags = columns[n_times:n_described]
    entry = columns[n_described:]
    bands = None
    if isinstance(time, Interval) and time.right is None:
        bands = Bands.of(limits[0])
        limits = bands.limits

    # Text is read together, so that one column can settle the day and month of another.
    given = limits + entry
    values = parse_values(given, "times")
    # An entry may be -inf, for a row that was observed from the start.
    infinities = (*time._allowed_infinities(), -np.inf)
    for text, parsed, infinity in zip(given, values, infinities, strict=False):
        if parsed is not text and not parsed.dtype.is_float():
            _check_infinities(text, infinity)
    scale = Scale.of(values)
    left, right = time._read_limits(values[: len(limits)] + flags, scale)

    closed = time._convention()
    if isinstance(time, Interval) and bands is not None:
        left, right, closed = bands.in_one_convention(
            left, right, scale, time.closed, completed=time.completed
        )
    elif time.completed:
        right = through_last_unit(left, right, scale, name_columns(labels[:n_times]))
        closed = "left"
    intervals = Intervals(name, left, right, closed, scale, labels, from_brackets=bands is not None)
    return _with_entry(intervals, values[-1], time) if entry else intervals


def _check_infinities(text: pl.Series, allowed: float) -> None:
    """Refuse text that spells an infinity other than the `allowed` one, such as a left "Inf".

    Among dates, "Inf" has become null, which would pass for an open end on either side.
    """
    infinities = infinite_cells(text)
    refuse_rows(
        (infinities != 0) & (infinities != allowed),
        f"Column {text.name!r}",
        "is infinite, which leaves no possible time",
        "Give a finite time, or null where it is unknown.",
    )


def _with_entry(intervals: Intervals, series: pl.Series, time: Time) -> Intervals:
    """Add a column of entry times, after checking that each row enters in time to be seen.

    A null entry means that the row was observed from the start.
    """
    entry = intervals.scale.read(series)
    entry = np.where(np.isnan(entry), -np.inf, entry)
    refuse_rows(
        entry >= intervals.right,
        f"Column {series.name!r}",
        "enters at or after the latest time at which its event can have happened",
        "A row is seen only if its event comes after its entry: correct or remove the row.",
    )
    # Only a time with a flag is checked here, since an Interval's left end may be a mere bound.
    if time._flag_columns():
        is_right_censored = (intervals.right == np.inf) & (intervals.left > -np.inf)
        refuse_rows(
            is_right_censored & (intervals.left < entry),
            f"Column {series.name!r}",
            "enters after it was last seen",
            "Both times must run on one clock: correct or remove the row.",
        )
    return replace(intervals, entry=entry)
