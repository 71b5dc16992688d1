"""These public classes say which columns hold a censored time, and how to read them.

Every kind of time becomes a left and a right *limit* in each row. An *open end* is an infinite
limit. A *flag* is a column that says how each row is censored, and a `Scale` converts the user's
type of time, such as dates, to floats.
"""

from abc import ABC, abstractmethod
from dataclasses import KW_ONLY, dataclass
from datetime import date, timedelta
from decimal import Decimal
from numbers import Real
from typing import TypeAlias

import numpy as np
import polars as pl

from bicens._arrays import Bools, Floats
from bicens._errors import DataError, warn
from bicens._frames.flags import doubt_censoring_flag, doubt_event_flag, read_censoring, read_flags
from bicens._frames.numbers import as_float64, read_numbers
from bicens._frames.tables import Column, name_rows, refuse_rows
from bicens._runtime.cautions import caution
from bicens._runtime.options import check_choice, either, option
from bicens._times.bands import Closed as Closed
from bicens._times.completed import doubt_completed_inspections
from bicens._times.scales import Scale


@dataclass(frozen=True, eq=False)
class Time(ABC):
    """A Time says which columns hold a time, and how to read them as left and right limits.

    It is the base of `Interval`, `RightCensored`, `CurrentStatus`, `Exact` and `Surv`.

    Args:
        name: The name of the axis in results.
        entry: The column of times at which rows came under observation (one axis only).
        completed: Whether the times count completed units, as ages do. An event at 20 then lies
            in [20, 21), and a time that is censored at 20 in [20, ∞).

    Example:
        >>> times: list[bc.Time] = [bc.Exact("x"), bc.Interval("l", "r", name="y")]
        >>> bc.npmle({"x": [1], "l": [2], "r": [3]}, *times).axes
        ('t1', 'y')
    """

    _: KW_ONLY
    name: str | None = None
    entry: Column | None = None
    completed: bool = False

    def __post_init__(self) -> None:
        """Check the types of the keywords that every kind of time takes."""
        if not isinstance(self.completed, bool | np.bool_):
            raise DataError(f"completed must be True or False, not {self.completed!r}.")
        if self.name is not None and not (isinstance(self.name, str) and self.name):
            raise DataError(f"The name of a time must be text, not {self.name!r}.")

    @abstractmethod
    def _time_columns(self) -> tuple[Column, ...]:
        """Return the columns that hold times, apart from the entry."""

    def _flag_columns(self) -> tuple[Column, ...]:
        """Return the columns that say how each time is censored."""
        return ()

    def _convention(self) -> Closed:
        """Return which ends belong to the intervals that `_read_limits` gives."""
        return "right"

    def _allowed_infinities(self) -> tuple[float, ...]:
        """Return the infinity that each column of times may hold, or 0 if it may hold neither."""
        return (0.0,)

    @abstractmethod
    def _read_limits(self, columns: list[pl.Series], scale: Scale) -> tuple[Floats, Floats]:
        """Return each row's left and right limits as floats on `scale`, with infinite open ends.

        `columns` holds the columns of times, and then those of flags.
        """


TimeLike: TypeAlias = Time | tuple[Column, Column]


@dataclass(frozen=True, eq=False)
class Interval(Time):
    """An Interval is a time known to lie in (left, right]. Equal limits are an exact time.

    Null, NaN, -inf on the left or inf on the right is an open end; both open is a missing value.

    Args:
        left: The column of left limits. Alone, a column of brackets such as "15-24", "(2, 5]",
            "6+" and "<0.5".
        right: The column of right limits.
        closed: Which ends belong to the interval: "right" (the default), "left" or "both".
            Brackets that show their ends keep them.
        completed: Whether the limits count completed units, as ages do: 15 to 24 is then [15, 25).
        infinity: Limits at or beyond plus or minus this number or duration are open ends.
            On calendar time, limits at or after this date are.
        name: The name of the axis in results.
        entry: The column of times at which rows came under observation (one axis only).

    Example:
        >>> age = bc.Interval("wife_left", "wife_right", name="wife")
        >>> bc.npmle(bc.datasets.marriage(), age, weights="count").axes
        ('wife',)
        >>> ages = {"age": ["15-24", "25-34", "25-34", "35+"]}
        >>> bc.npmle(ages, bc.Interval("age", completed=True)).masses()["t1_right"].to_list()
        [25.0, 35.0, inf]
    """

    left: Column
    right: Column | None = None
    _: KW_ONLY
    closed: Closed | None = None
    infinity: float | Decimal | date | timedelta | None = None

    def __post_init__(self) -> None:
        """Check `closed` and `infinity`, and fill in `closed` unless brackets may settle it."""
        super().__post_init__()
        if self.closed is not None:
            check_choice("closed", self.closed, ("right", "left", "both"))
        elif self.right is not None:
            object.__setattr__(self, "closed", "left" if self.completed else "right")
        if self.completed and self.closed not in (None, "left"):
            raise DataError(
                f"{option('completed')} makes each interval [left, right + 1), so it takes no "
                f"{option('closed')}. Leave one of them out."
            )
        code = self.infinity
        if code is None:
            return
        size = code.total_seconds() if isinstance(code, timedelta) else code
        is_positive = isinstance(size, Real | Decimal) and not isinstance(size, bool) and size > 0
        if not (isinstance(code, date) or is_positive):
            raise DataError(
                f"{option('infinity')} must be a positive number or duration, or a date, "
                f"not {code!r}."
            )

    def _time_columns(self) -> tuple[Column, ...]:
        """Return the columns of left and right limits, or the one column of brackets."""
        return (self.left,) if self.right is None else (self.left, self.right)

    def _convention(self) -> Closed:
        """Return which ends belong to the intervals."""
        return self.closed or "right"

    def _allowed_infinities(self) -> tuple[float, ...]:
        """Return −∞ and ∞, which are the infinities that the left and the right column may hold."""
        return -np.inf, np.inf

    def _read_limits(self, columns: list[pl.Series], scale: Scale) -> tuple[Floats, Floats]:
        """Return the two columns as limits, with infinity for null and for the `infinity` code."""
        left_column, right_column = columns
        left = scale.read(left_column)
        right = scale.read(right_column)
        # One comparison finds both reversed limits and nulls, which many tables are without.
        if np.count_nonzero(left <= right) < len(left):
            _refuse_reversed(left > right, left_column, right_column)
            left[np.isnan(left)] = -np.inf
            right[np.isnan(right)] = np.inf
        lowest, highest = self._open_end_thresholds(scale)
        if highest < np.inf and any(series.dtype == pl.Float32 for series in columns):
            # Single precision holds a code such as 1e12 as a slightly smaller number.
            highest = min(highest, as_float64(pl.Series([highest]).cast(pl.Float32))[0])
            lowest = -highest
        _refuse_infinite(left >= highest, left_column, "left")
        _refuse_infinite(right <= lowest, right_column, "right")
        if self.infinity is not None:
            left[left <= lowest] = -np.inf
            right[right >= highest] = np.inf
        return left, right

    def _open_end_thresholds(self, scale: Scale) -> tuple[float, float]:
        """Convert the option `infinity` to a low and a high threshold on `scale`.

        A left limit at or below the first becomes −∞, and a right limit at or above the second ∞.
        """
        if self.infinity is None:
            return -np.inf, np.inf
        try:
            highest = float(scale.to_numbers(self.infinity))
        except DataError as error:
            raise DataError(f"{option('infinity')} is of the wrong type. {error}") from error
        if isinstance(self.infinity, date):
            return -np.inf, highest
        return float(scale.to_numbers(-self.infinity)), highest


@dataclass(frozen=True, eq=False)
class RightCensored(Time):
    """A RightCensored time is exact where the event was seen, and otherwise lies in (time, ∞).

    A null time is a missing value.

    Args:
        time: The column of times at which follow-up ended.
        event: The column that is true, or 1, where it ended in the event.
        censored: In place of `event`, the column that is 0 where it ended in the event, and a
            whole number from 1 where it did not, as a trial's `CNSR` is.

    Example:
        >>> eyes = {"months": [3, 5, 8, 9], "failed": [1, 0, 1, 0], "CNSR": [0, 1, 0, 2]}
        >>> round(bc.npmle(eyes, bc.RightCensored("months", "failed")).survival(8), 6)
        0.375
        >>> round(bc.npmle(eyes, bc.RightCensored("months", censored="CNSR")).survival(8), 6)
        0.375
    """

    time: Column
    event: Column | None = None
    _: KW_ONLY
    censored: Column | None = None

    def __post_init__(self) -> None:
        """Check that exactly one of the two flags is given."""
        super().__post_init__()
        if (self.event is None) == (self.censored is None):
            raise DataError(
                "RightCensored takes one flag: either event, which is 1 where the event was seen, "
                "or censored=, which is 0 there. If no time is censored, use Exact."
            )

    def _time_columns(self) -> tuple[Column, ...]:
        """Return the column of times at which follow-up ended."""
        return (self.time,)

    def _flag_columns(self) -> tuple[Column, ...]:
        """Return whichever of `event` and `censored` was given."""
        return tuple(flag for flag in (self.event, self.censored) if flag is not None)

    def _read_limits(self, columns: list[pl.Series], scale: Scale) -> tuple[Floats, Floats]:
        """Return equal limits for an event, and (time, ∞) for a censored row."""
        times, flags = columns
        time = _read_finite(times, scale)
        known = ~np.isnan(time)
        (flag,) = self._flag_columns()
        if self.censored is None:
            event = read_flags(flags, known)
            way_out = f"RightCensored({times.name!r}, censored={flags.name!r})"
            caution(doubt_event_flag(flag, flags.name, way_out))
        else:
            event = ~read_censoring(flags, known)
            caution(doubt_censoring_flag(flag, flags.name))
        left = np.where(known, time, -np.inf)
        right = np.where(known & event, time, np.inf)
        return left, right


@dataclass(frozen=True, eq=False)
class CurrentStatus(Time):
    """A CurrentStatus time lies in (−∞, time] where `occurred` is true, and otherwise in (time, ∞).

    A null time is a missing value.

    Example:
        >>> asked = {"age": [20, 20, 30, 30], "married": [0, 1, 1, 1]}
        >>> fit = bc.npmle(asked, bc.CurrentStatus("age", "married"))
        >>> round(fit.cdf(20), 6)
        0.5
    """

    time: Column
    occurred: Column

    def _time_columns(self) -> tuple[Column, ...]:
        """Return the column of times at which the rows were inspected."""
        return (self.time,)

    def _flag_columns(self) -> tuple[Column, ...]:
        """Return the column that says whether the event had happened by the inspection."""
        return (self.occurred,)

    def _read_limits(self, columns: list[pl.Series], scale: Scale) -> tuple[Floats, Floats]:
        """Return (−∞, time] where the event had happened, and (time, ∞) where it had not."""
        times, flags = columns
        time = _read_finite(times, scale)
        known = ~np.isnan(time)
        occurred = read_flags(flags, known)
        caution(doubt_event_flag(self.occurred, flags.name))
        left = np.where(known & ~occurred, time, -np.inf)
        right = np.where(known & occurred, time, np.inf)
        if self.completed:
            caution(doubt_completed_inspections(times.name, left, right))
        return left, right


@dataclass(frozen=True, eq=False)
class Exact(Time):
    """An Exact time is known without censoring. Null is a missing value.

    Example:
        >>> fit = bc.npmle({"age": [19, 22, None, 25, 31]}, bc.Exact("age"))
        >>> round(fit.survival(22), 6)
        0.5
    """

    time: Column

    def _time_columns(self) -> tuple[Column, ...]:
        """Return the column of exact times."""
        return (self.time,)

    def _read_limits(self, columns: list[pl.Series], scale: Scale) -> tuple[Floats, Floats]:
        """Return each time as both of its limits, and (−∞, ∞) for a missing one."""
        time = _read_finite(columns[0], scale)
        known = ~np.isnan(time)
        return np.where(known, time, -np.inf), np.where(known, time, np.inf)


@dataclass(frozen=True, eq=False)
class Surv(Time):
    """A Surv is a time in the codes of R's `Surv(time, time2, status, type = "interval")`.

    Status 0 is (time, ∞), 1 is exactly `time`, 2 is (−∞, time] and 3 is (time, time2]. Only
    status 3 reads `time2`. A null time is a missing value.

    Example:
        >>> rows = {"time": [9, 4, 2, 5], "time2": [None, None, None, 7], "status": [0, 1, 2, 3]}
        >>> round(bc.npmle(rows, bc.Surv("time", "time2", "status")).survival(4), 6)
        0.5
    """

    time: Column
    time2: Column
    status: Column

    def _time_columns(self) -> tuple[Column, ...]:
        """Return the columns `time` and `time2`."""
        return self.time, self.time2

    def _flag_columns(self) -> tuple[Column, ...]:
        """Return the column of R's status codes."""
        return (self.status,)

    def _allowed_infinities(self) -> tuple[float, ...]:
        """Return −∞ and ∞, which are the infinities that `time` and `time2` may hold."""
        return -np.inf, np.inf

    def _read_limits(self, columns: list[pl.Series], scale: Scale) -> tuple[Floats, Floats]:
        """Return the limits that each row's status gives to its two times."""
        first, second, codes = columns
        time = scale.read(first)
        time2 = scale.read(second)
        status = read_numbers(codes.cast(pl.Int8) if codes.dtype == pl.Boolean else codes)
        is_missing = np.isnan(status) & np.isnan(time)
        refuse_rows(
            ~np.isin(status, (0, 1, 2, 3)) & ~is_missing,
            f"Column {codes.name!r}",
            "is not one of R's codes for intervals",
            "Use 0 for right-censored, 1 for exact, 2 for left-censored and 3 for an interval, "
            "or set the time to null to make the value missing.",
        )
        _check_surv_layout(time, time2, status, first.name, second.name, codes.name)
        if not (status > 1).any():
            # With R's codes 2 or 3, a name such as "censoring" is apt: it gives each row's kind.
            way_out = f"RightCensored({first.name!r}, censored={codes.name!r})"
            flag = f"--right-censored {first.name},"
            caution(doubt_event_flag(self.status, codes.name, way_out, flag))
        _refuse_reversed((status == 3) & (time > time2), first, second)
        left = np.where(np.isnan(time) | (status == 2), -np.inf, time)
        right = np.select([status == 0, status == 3], [np.inf, time2], time)
        right[np.isnan(right)] = np.inf
        _refuse_infinite(left == np.inf, first, "left")
        _refuse_infinite(right == -np.inf, first, "right")
        return left, right


def _check_surv_layout(time: Floats, time2: Floats, status: Floats, *names: str) -> None:
    """Check that three columns follow R's codes for intervals, and not a layout that looks alike.

    Two others would give a wrong fit in silence. Surv(start, stop, event) shows itself by a varying
    `time2` that always exceeds `time`, with no status of 3. A table of (left, right] shows itself
    by left-censored rows whose limit is in `time2`, beside a `time` that is null or 0. `names` are
    those of the three columns.
    """
    first, second, codes = names
    both_known = np.isfinite(time) & np.isfinite(time2)
    # R itself fills the unused time2 with the constant 1.
    time2_varies = len(np.unique(time2[both_known])) > 1
    time2_is_always_later = (time2 > time)[~np.isnan(time)].all()
    if time2_varies and time2_is_always_later and not (status == 3).any():
        instead = either(
            f"RightCensored({second!r}, {codes!r}, entry={first!r})",
            f"--right-censored {second},{codes} --entry {first}",
        )
        raise DataError(
            f"Column {second!r} always exceeds {first!r}, but no status is 3, so it would go "
            f"unread. For R's Surv(start, stop, event), use {instead}. Otherwise set it to null."
        )
    remedy = f"Status 2 means at or before {first!r}: put the limit there, or use status 3."
    is_left_censored_with_time2 = (status == 2) & np.isfinite(time2) & (time2 != 1)
    refuse_rows(
        is_left_censored_with_time2 & ~np.isfinite(time),
        f"Column {first!r}",
        f"has status 2 and its only limit in {second!r}",
        remedy,
    )
    doubtful = is_left_censored_with_time2 & (time == 0) & (time2 > 0)
    if doubtful.any():
        warn(f"Column {first!r}: {name_rows(doubtful)} has status 2 and the time 0. {remedy}")


def as_time(time: object) -> Time:
    """Return a Time as it is, and a pair of columns such as ("left", "right") as an Interval."""
    if isinstance(time, Time):
        return time
    if isinstance(time, tuple | list) and len(time) == 2:
        return Interval(*time)
    raise DataError(
        "A time is a pair of columns such as ('left', 'right'), or an Interval, RightCensored, "
        f"CurrentStatus, Exact or Surv; got {time!r}. One column of brackets is Interval(column)."
    )


def _refuse_reversed(rows: Bools, left: pl.Series, right: pl.Series) -> None:
    """Raise a DataError that shows the first marked row, whose left limit exceeds its right."""
    if rows.any():
        row = int(rows.argmax())
        left_end = str(left[row]).removesuffix(".0")
        right_end = str(right[row]).removesuffix(".0")
        raise DataError(
            f"Columns {left.name!r} and {right.name!r}, {name_rows(rows)}: "
            f"left end {left_end} is greater than right end {right_end}. "
            "Swap or correct them; use null for an end that is unknown."
        )


def _refuse_infinite(rows: Bools, series: pl.Series, side: str) -> None:
    """Raise a DataError for the first marked row, whose left limit is ∞ or right limit is −∞."""
    refuse_rows(
        rows,
        f"Column {series.name!r}",
        f"puts the {side} limit at infinity, which leaves no possible time",
        "Give the last time at which the state was known, or null for an open end.",
    )


def _read_finite(series: pl.Series, scale: Scale) -> Floats:
    """Return a column of times as floats on `scale`, with NaN for null. Infinity is an error."""
    time = scale.read(series)
    refuse_rows(
        np.isinf(time),
        f"Column {series.name!r}",
        "is infinite",
        "Give a finite time, or null for a missing value.",
    )
    return time
