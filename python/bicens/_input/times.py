"""The four ways to describe a censored time."""

from abc import ABC, abstractmethod
from dataclasses import KW_ONLY, dataclass
from numbers import Real
from typing import Literal, TypeAlias

import numpy as np
import polars as pl

from bicens._arrays import Floats
from bicens._errors import DataError
from bicens._input.frames import Column, name_rows, refuse_rows
from bicens._input.numbers import read_flags
from bicens._input.options import check_choice
from bicens._input.scales import Scale

Closed: TypeAlias = Literal["right", "left", "both"]


@dataclass(frozen=True, eq=False)
class Time(ABC):
    """Says which columns hold a time, and how to read them as left and right limits."""

    _: KW_ONLY
    name: str | None = None
    entry: Column | None = None

    @abstractmethod
    def _time_columns(self) -> tuple[Column, ...]: ...

    def _flag_columns(self) -> tuple[Column, ...]:
        return ()

    def _convention(self) -> Closed:
        return "right"

    @abstractmethod
    def _limits(self, columns: list[pl.Series], scale: Scale) -> tuple[Floats, Floats]:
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
        infinity: Limits at or beyond plus or minus this number are open ends.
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
    infinity: float | None = None

    def __post_init__(self) -> None:
        check_choice("closed", self.closed, ("right", "left", "both"))
        if self.infinity is not None and not (
            isinstance(self.infinity, Real) and self.infinity > 0
        ):
            raise DataError(f"infinity must be a positive number, not {self.infinity!r}.")

    def _time_columns(self) -> tuple[Column, ...]:
        return self.left, self.right

    def _convention(self) -> Closed:
        return self.closed

    def _limits(self, columns: list[pl.Series], scale: Scale) -> tuple[Floats, Floats]:
        left, right = (scale.read(series) for series in columns)
        reversed_rows = left > right
        if reversed_rows.any():
            row = int(reversed_rows.argmax())
            raise DataError(
                f"Columns {columns[0].name!r} and {columns[1].name!r}, {name_rows(reversed_rows)}: "
                f"left end {columns[0][row]} is greater than right end {columns[1][row]}. "
                "Swap or correct them; use null for an end that is unknown."
            )
        infinity = np.inf if self.infinity is None else self.infinity
        for series, beyond, side in (
            (columns[0], left >= infinity, "left"),
            (columns[1], right <= -infinity, "right"),
        ):
            refuse_rows(
                beyond,
                f"Column {series.name!r}",
                f"puts the {side} limit at infinity, which leaves no possible time",
                "Give the last time at which the state was known, or null for an open end.",
            )
        # NaN fails both comparisons, so it becomes an open end too.
        return np.where(left > -infinity, left, -np.inf), np.where(right < infinity, right, np.inf)


@dataclass(frozen=True, eq=False)
class RightCensored(Time):
    """A time that is exact where `event` is true, and otherwise lies in (time, ∞).

    A null time is a missing value.

    Example:
        >>> eyes = {"months": [3, 5, 8, 9], "failed": [1, 0, 1, 0]}
        >>> bc.npmle(eyes, bc.RightCensored("months", "failed")).survival(8)
        0.375
    """

    time: Column
    event: Column

    def _time_columns(self) -> tuple[Column, ...]:
        return (self.time,)

    def _flag_columns(self) -> tuple[Column, ...]:
        return (self.event,)

    def _limits(self, columns: list[pl.Series], scale: Scale) -> tuple[Floats, Floats]:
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
        >>> bc.npmle(asked, bc.CurrentStatus("age", "married")).cdf(20)
        0.5
    """

    time: Column
    occurred: Column

    def _time_columns(self) -> tuple[Column, ...]:
        return (self.time,)

    def _flag_columns(self) -> tuple[Column, ...]:
        return (self.occurred,)

    def _limits(self, columns: list[pl.Series], scale: Scale) -> tuple[Floats, Floats]:
        time = _read_finite(columns[0], scale)
        known = ~np.isnan(time)
        occurred = read_flags(columns[1], known)
        return np.where(known & ~occurred, time, -np.inf), np.where(known & occurred, time, np.inf)


@dataclass(frozen=True, eq=False)
class Exact(Time):
    """A time that is known exactly. Null is a missing value.

    Example:
        >>> bc.npmle({"age": [19, 22, None, 25, 31]}, bc.Exact("age")).survival(22)
        0.5
    """

    time: Column

    def _time_columns(self) -> tuple[Column, ...]:
        return (self.time,)

    def _limits(self, columns: list[pl.Series], scale: Scale) -> tuple[Floats, Floats]:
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


def _read_finite(series: pl.Series, scale: Scale) -> Floats:
    time = scale.read(series)
    refuse_rows(
        np.isinf(time),
        f"Column {series.name!r}",
        "is infinite",
        "Give a finite time, or null for a missing value.",
    )
    return time
