"""The four ways to describe a censored time."""

from abc import ABC, abstractmethod
from dataclasses import KW_ONLY, dataclass
from datetime import date, timedelta
from decimal import Decimal
from numbers import Real
from typing import Literal, TypeAlias

import numpy as np
import polars as pl

from bicens._arrays import Bools, Floats
from bicens._errors import DataError
from bicens._frames.numbers import as_float64, read_flags
from bicens._frames.tables import Column, name_rows, refuse_rows
from bicens._runtime.options import check_choice, option
from bicens._times.scales import Scale

Closed: TypeAlias = Literal["right", "left", "both"]


@dataclass(frozen=True, eq=False)
class Time(ABC):
    """The base of `Interval`, `RightCensored`, `CurrentStatus` and `Exact`, for annotations.

    Each says which columns hold a time, and how to read them as left and right limits.

    Example:
        >>> times: list[bc.Time] = [bc.Exact("x"), bc.Interval("l", "r", name="y")]
        >>> bc.npmle({"x": [1], "l": [2], "r": [3]}, *times).axes
        ('t1', 'y')
    """

    _: KW_ONLY
    name: str | None = None
    entry: Column | None = None

    def __post_init__(self) -> None:
        if self.name is not None and not (isinstance(self.name, str) and self.name):
            raise DataError(f"The name of a time must be text, not {self.name!r}.")

    @abstractmethod
    def _time_columns(self) -> tuple[Column, ...]: ...

    def _flag_columns(self) -> tuple[Column, ...]:
        return ()

    def _convention(self) -> Closed:
        return "right"

    def _open_values(self) -> tuple[float, ...]:
        """The infinity that each time column may hold, or 0 for none."""
        return (0.0,)

    @abstractmethod
    def _ends(self, columns: list[pl.Series], scale: Scale) -> tuple[Floats, Floats]:
        """Left and right limits with infinite open ends, from the time and flag columns."""


TimeLike: TypeAlias = Time | tuple[Column, Column]


@dataclass(frozen=True, eq=False)
class Interval(Time):
    """A time known to lie in (left, right]. Equal limits are an exact time.

    Null, NaN, -inf on the left or inf on the right is an open end; both open is a missing value.

    Args:
        left: The column of left limits.
        right: The column of right limits.
        closed: Which ends belong to the interval: "right", "left" or "both".
        infinity: Limits at or beyond plus or minus this number or duration are open ends.
            On calendar time, limits at or after this date are.
        name: The name of the axis in results.
        entry: The column of times at which rows came under observation (one axis only).

    Example:
        >>> age = bc.Interval("wife_left", "wife_right", name="wife")
        >>> bc.npmle(bc.datasets.marriage(), age, weights="count").axes
        ('wife',)
    """

    left: Column
    right: Column
    _: KW_ONLY
    closed: Closed = "right"
    infinity: float | Decimal | date | timedelta | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        check_choice("closed", self.closed, ("right", "left", "both"))
        if (code := self.infinity) is None:
            return
        size = code.total_seconds() if isinstance(code, timedelta) else code
        positive = isinstance(size, Real | Decimal) and not isinstance(size, bool) and size > 0
        if not (isinstance(code, date) or positive):
            raise DataError(
                f"{option('infinity')} must be a positive number or duration, or a date, "
                f"not {code!r}."
            )

    def _time_columns(self) -> tuple[Column, ...]:
        return self.left, self.right

    def _convention(self) -> Closed:
        return self.closed

    def _open_values(self) -> tuple[float, ...]:
        return -np.inf, np.inf

    def _ends(self, columns: list[pl.Series], scale: Scale) -> tuple[Floats, Floats]:
        left, right = (scale.read(series) for series in columns)
        if np.count_nonzero(left <= right) < len(left):
            _refuse_reversed(left > right, *columns)
            left[np.isnan(left)], right[np.isnan(right)] = -np.inf, np.inf
        lowest, highest = self._open_ends(scale)
        if highest < np.inf and any(series.dtype == pl.Float32 for series in columns):
            # Single precision holds a code such as 1e12 as a slightly smaller number.
            highest = min(highest, as_float64(pl.Series([highest]).cast(pl.Float32))[0])
            lowest = -highest
        _refuse_infinite(left >= highest, columns[0], "left")
        _refuse_infinite(right <= lowest, columns[1], "right")
        if self.infinity is not None:
            left[left <= lowest], right[right >= highest] = -np.inf, np.inf
        return left, right

    def _open_ends(self, scale: Scale) -> tuple[float, float]:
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
    """A time that is exact where `event` is true, and otherwise lies in (time, ∞).

    A null time is a missing value.

    Example:
        >>> eyes = {"months": [3, 5, 8, 9], "failed": [1, 0, 1, 0]}
        >>> fit = bc.npmle(eyes, bc.RightCensored("months", "failed"))
        >>> round(fit.survival(8), 6)
        0.375
    """

    time: Column
    event: Column

    def _time_columns(self) -> tuple[Column, ...]:
        return (self.time,)

    def _flag_columns(self) -> tuple[Column, ...]:
        return (self.event,)

    def _ends(self, columns: list[pl.Series], scale: Scale) -> tuple[Floats, Floats]:
        time = _read_finite(columns[0], scale)
        known = ~np.isnan(time)
        event = read_flags(columns[1], known)
        return np.where(known, time, -np.inf), np.where(known & event, time, np.inf)


@dataclass(frozen=True, eq=False)
class CurrentStatus(Time):
    """A time that lies in (−∞, time] where `occurred` is true, and otherwise in (time, ∞).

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
        return (self.time,)

    def _flag_columns(self) -> tuple[Column, ...]:
        return (self.occurred,)

    def _ends(self, columns: list[pl.Series], scale: Scale) -> tuple[Floats, Floats]:
        time = _read_finite(columns[0], scale)
        known = ~np.isnan(time)
        occurred = read_flags(columns[1], known)
        return np.where(known & ~occurred, time, -np.inf), np.where(known & occurred, time, np.inf)


@dataclass(frozen=True, eq=False)
class Exact(Time):
    """A time that is known exactly. Null is a missing value.

    Example:
        >>> fit = bc.npmle({"age": [19, 22, None, 25, 31]}, bc.Exact("age"))
        >>> round(fit.survival(22), 6)
        0.5
    """

    time: Column

    def _time_columns(self) -> tuple[Column, ...]:
        return (self.time,)

    def _ends(self, columns: list[pl.Series], scale: Scale) -> tuple[Floats, Floats]:
        time = _read_finite(columns[0], scale)
        known = ~np.isnan(time)
        return np.where(known, time, -np.inf), np.where(known, time, np.inf)


def as_time(time: object) -> Time:
    """Expand the short spelling ("left", "right")."""
    if isinstance(time, Time):
        return time
    if isinstance(time, tuple | list) and len(time) == 2:
        return Interval(*time)
    raise DataError(
        "A time is a pair of columns such as ('left', 'right'), or an Interval, RightCensored, "
        f"CurrentStatus or Exact; got {time!r}."
    )


def _refuse_reversed(rows: Bools, left: pl.Series, right: pl.Series) -> None:
    if rows.any():
        shown = [str(series[int(rows.argmax())]).removesuffix(".0") for series in (left, right)]
        raise DataError(
            f"Columns {left.name!r} and {right.name!r}, {name_rows(rows)}: "
            f"left end {shown[0]} is greater than right end {shown[1]}. "
            "Swap or correct them; use null for an end that is unknown."
        )


def _refuse_infinite(rows: Bools, series: pl.Series, side: str) -> None:
    refuse_rows(
        rows,
        f"Column {series.name!r}",
        f"puts the {side} limit at infinity, which leaves no possible time",
        "Give the last time at which the state was known, or null for an open end.",
    )


def _read_finite(series: pl.Series, scale: Scale) -> Floats:
    time = scale.read(series)
    refuse_rows(
        np.isinf(time),
        f"Column {series.name!r}",
        "is infinite",
        "Give a finite time, or null for a missing value.",
    )
    return time
