"""Described times as validated arrays of limits."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import islice

import numpy as np
import polars as pl

from bicens._arrays import Bools, Floats, Ints
from bicens._errors import DataError, warn
from bicens._frames.tables import Column, Frame, refuse_rows, select
from bicens._frames.text import infinite_cells, parse_values
from bicens._runtime.options import either
from bicens._times.bands import Bands
from bicens._times.completed import through_last_unit
from bicens._times.kinds import Closed, Interval, Time, TimeLike, as_time
from bicens._times.scales import Scale


@dataclass(frozen=True)
class Intervals:
    """One time in every row. Open ends are infinite, and equal limits are an exact time."""

    name: str
    left: Floats
    right: Floats
    closed: Closed
    scale: Scale
    columns: tuple[str, ...]
    """The source columns, for messages."""
    entry: Floats | None = None
    """The time is known to exceed this; -inf where the row was observed from the start."""
    from_brackets: bool = False
    """Their limits may be neighbouring floats by design."""

    @property
    def includes_entry(self) -> bool:
        """Say whether a row is at risk at its entry itself, as it is among [left, right) intervals.

        Otherwise only the earlier entrants could have events at the first instant of an interval,
        and would get a hazard of their own there. The core follows the same rule.
        """
        return self.closed == "left" and not (self.left == self.right).any()

    @property
    def where(self) -> str:
        """The source columns, as the subject of a message."""
        return name_columns(self.columns)

    def take(self, rows: Bools | Ints | slice) -> "Intervals":
        entry = None if self.entry is None else self.entry[rows]
        # `replace` is slow for a batch of many small groups.
        left, right = self.left[rows], self.right[rows]
        return Intervals(
            self.name, left, right, self.closed, self.scale, self.columns, entry, self.from_brackets
        )


def name_columns(columns: Sequence[str]) -> str:
    """Return "Column 'a'", or "Columns 'a', 'b' and 'c'"."""
    *others, last = map(repr, columns)
    return f"Columns {', '.join(others)} and {last}" if others else f"Column {last}"


def read_intervals(frame: Frame, times: Sequence[TimeLike]) -> list[Intervals]:
    """Each time in every row."""
    described = [as_time(time) for time in times]
    return parse_intervals(select_times(frame, described), described)


def select_times(frame: Frame, times: Sequence[Time]) -> list[pl.Series]:
    return select(frame, [column for time in times for column in columns_of(time)])


def parse_intervals(columns: Sequence[pl.Series], times: Sequence[Time]) -> list[Intervals]:
    selected = iter(columns)
    return [
        _read_one(time, name, list(islice(selected, len(columns_of(time)))))
        for time, name in zip(times, axis_names(times), strict=True)
    ]


def columns_of(time: Time) -> tuple[Column, ...]:
    """Every column that a time reads: times, then flags, then entry."""
    entry = () if time.entry is None else (time.entry,)
    return (*time._time_columns(), *time._flag_columns(), *entry)


def axis_names(times: Sequence[Time]) -> list[str]:
    if not times:
        raise DataError("Describe at least one time, such as ('left', 'right').")
    names = [time.name or f"t{position + 1}" for position, time in enumerate(times)]
    for name in names:
        if names.count(name) > 1:
            raise DataError(f"Two times are named {name!r}. Give each its own name.")
    return names


def warn_near_tie(intervals: Intervals, smaller: float, larger: float) -> None:
    """Warn if these neighbouring limits differ only by rounding."""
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
    gap, size = larger - smaller, max(abs(smaller), abs(larger))
    if not 0 < gap <= 1e-7 * size < math.inf or (smaller.is_integer() and larger.is_integer()):
        return False
    if gap <= 4 * math.ulp(size):
        return True
    # Continuous times come this close by chance, but not to a number of few digits. Subtraction
    # (2020.3 − 2020) and single precision both leave such a neighbour.
    return any(
        float(f"{short:.6g}") == short
        and (gap <= 1e-11 * size or (size < 1e38 and float(np.float32(short)) == other))
        for short, other in ((smaller, larger), (larger, smaller))
    )


def _read_one(time: Time, name: str, columns: list[pl.Series]) -> Intervals:
    labels = tuple(series.name for series in columns[: None if time.entry is None else -1])
    count = len(time._time_columns())
    flags = columns[count : len(labels)]
    # Text is read together, so that one column can settle the day and month of another.
    given = columns[:count] + columns[len(labels) :]
    bands = None
    if isinstance(time, Interval) and time.right is None:
        bands, count = Bands.of(given[0]), 2
        given[:1] = bands.limits
    values = parse_values(given, "times")
    for text, parsed, allowed in zip(given, values, (*time._open_values(), -np.inf), strict=False):
        if parsed is not text and not parsed.dtype.is_float():
            _check_infinities(text, allowed)
    scale = Scale.of(values)
    left, right = time._ends(values[:count] + flags, scale)
    closed = time._convention()
    if isinstance(time, Interval) and bands is not None:
        left, right, closed = bands.resolved(
            left, right, scale, time.closed, completed=time.completed
        )
    elif time.completed:
        right = through_last_unit(left, right, scale, name_columns(labels[:count]))
        closed = "left"
    intervals = Intervals(name, left, right, closed, scale, labels, from_brackets=bands is not None)
    return intervals if time.entry is None else _with_entry(intervals, values[-1], time)


def _check_infinities(text: pl.Series, allowed: float) -> None:
    """Among dates, "Inf" has become null, which would be an open end on either side."""
    ends = infinite_cells(text)
    refuse_rows(
        (ends != 0) & (ends != allowed),
        f"Column {text.name!r}",
        "is infinite, which leaves no possible time",
        "Give a finite time, or null where it is unknown.",
    )


def _with_entry(intervals: Intervals, series: pl.Series, time: Time) -> Intervals:
    entry = intervals.scale.read(series)
    entry = np.where(np.isnan(entry), -np.inf, entry)
    refuse_rows(
        entry >= intervals.right,
        f"Column {series.name!r}",
        "enters at or after the latest time at which its event can have happened",
        "A row is seen only if its event comes after its entry: correct or remove the row.",
    )
    if time._flag_columns():  # An interval's left end may be a mere bound, such as 0.
        refuse_rows(
            (intervals.right == np.inf) & (intervals.left > -np.inf) & (intervals.left < entry),
            f"Column {series.name!r}",
            "enters after it was last seen",
            "Both times must run on one clock: correct or remove the row.",
        )
    return replace(intervals, entry=entry)
