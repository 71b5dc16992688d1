"""Described times as validated arrays of limits."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import islice

import numpy as np
import polars as pl

from bicens._arrays import Bools, Floats, Ints
from bicens._errors import DataError
from bicens._input.frames import Column, Frame, refuse_rows, select
from bicens._input.scales import Scale
from bicens._input.times import Closed, Time, TimeLike, as_time


@dataclass(frozen=True)
class Limits:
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

    def take(self, rows: Bools | Ints) -> "Limits":
        entry = None if self.entry is None else self.entry[rows]
        return replace(self, left=self.left[rows], right=self.right[rows], entry=entry)


def read_limits(frame: Frame, times: Sequence[TimeLike]) -> list[Limits]:
    """The limits of each time. No row is ever dropped."""
    described = [as_time(time) for time in times]
    names = axis_names(described)
    needed = [columns_of(time) for time in described]
    selected = iter(select(frame, [column for columns in needed for column in columns]))
    return [
        _read_one(time, name, list(islice(selected, len(columns))))
        for time, name, columns in zip(described, names, needed, strict=True)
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


def _read_one(time: Time, name: str, columns: list[pl.Series]) -> Limits:
    entry_columns = [] if time.entry is None else [columns.pop()]
    scale = Scale.of(columns[: len(time._time_columns())] + entry_columns)
    left, right = time._limits(columns, scale)
    labels = tuple(series.name for series in columns)
    limits = Limits(name, left, right, time._convention(), scale, labels)
    return _with_entry(limits, entry_columns[0]) if entry_columns else limits


def _with_entry(limits: Limits, series: pl.Series) -> Limits:
    entry = limits.scale.read(series)
    entry = np.where(np.isnan(entry), -np.inf, entry)
    refuse_rows(
        entry >= limits.right,
        f"Column {series.name!r}",
        "enters at or after the latest time at which its event can have happened",
        "A row is seen only if its event comes after its entry: correct or remove the row.",
    )
    return replace(limits, entry=entry)
