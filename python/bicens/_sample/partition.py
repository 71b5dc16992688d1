"""One or more samples, split by the same keys into the rows of each group."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import polars as pl

from bicens._arrays import Ints
from bicens._errors import DataError
from bicens._frames.numbering import THE_DATA, row_numbers
from bicens._frames.tables import Column, Frame, collect, column_names, find_column, label
from bicens._sample.keys import By, find_groups, key_columns, read_keys
from bicens._sample.streaming import Naming


@dataclass(frozen=True)
class GroupRows:
    """One group's rows in each sample."""

    frames: Mapping[str, pl.DataFrame]
    numbers: Mapping[str, Ints]
    """Their positions in the user's data."""


def split(
    samples: Mapping[str, Frame], by: By, needed: Sequence[Column | None] | None
) -> tuple[pl.DataFrame, list[GroupRows]]:
    """The keys, and each group's rows in the columns that `needed` reads. None keeps them all."""
    columns = key_columns(by)
    keys, frames = {}, {}
    for name, frame in samples.items():
        try:
            keys[name], frames[name] = _read(frame, columns, needed)
        except DataError as error:
            if name == THE_DATA:
                raise
            raise DataError(f"In {name}: {error}") from error
    groups = find_groups(_stacked(keys))
    pieces, start = {}, 0
    for name, table in frames.items():
        own = (groups.order >= start) & (groups.order < start + table.height)
        rows, ends = groups.order[own] - start, np.cumsum(own)[groups.ends - 1].tolist()
        ordered, numbers = table[rows], row_numbers(rows, name)
        pieces[name] = [(ordered[at], numbers[at]) for at in map(slice, [0, *ends], ends)]
        start += table.height
    return groups.keys, [
        GroupRows(
            {name: each[group][0] for name, each in pieces.items()},
            {name: each[group][1] for name, each in pieces.items()},
        )
        for group in range(groups.keys.height)
    ]


def _read(
    frame: Frame, by: Sequence[Column], needed: Sequence[Column | None] | None
) -> tuple[pl.DataFrame, pl.DataFrame]:
    names = column_names(frame)
    kept = names if needed is None else _roots(needed, names)
    naming = Naming(frame)
    for name in kept:
        naming.name(name)
    keys = [naming.name(column) for column in by]
    table = collect(naming.query(), streaming=isinstance(frame, pl.LazyFrame))
    return read_keys(table, keys, list(map(label, by))), pl.DataFrame([table[n] for n in kept])


def _roots(columns: Iterable[Column | None], names: list[str]) -> list[str]:
    read: list[str] = []
    for column in columns:
        if isinstance(column, str):
            read.append(column)
        elif isinstance(column, pl.Expr):
            if column.meta.has_multiple_outputs():
                return names  # It selects by pattern, type or position.
            read += column.meta.root_names()
    return list(dict.fromkeys(find_column(name, names) for name in read)) or names


def _stacked(keys: Mapping[str, pl.DataFrame]) -> pl.DataFrame:
    columns = []
    for series in zip(*keys.values(), strict=True):
        typed = [each for each in series if each.null_count() < len(each)] or [series[0]]
        dtypes = [each.dtype for each in typed]
        if all(dtype == dtypes[0] for dtype in dtypes):
            common = dtypes[0]
        elif all(dtype in (pl.String, pl.Enum) for dtype in dtypes):
            common = pl.String()
        elif all(dtype.is_numeric() for dtype in dtypes):
            common = pl.concat(
                [e.clear().to_frame() for e in typed], how="vertical_relaxed"
            ).dtypes[0]
        else:
            found = " but ".join(f"{t} in {name}" for name, t in zip(keys, dtypes, strict=True))
            raise DataError(
                f"The key {series[0].name!r} holds {found}. Give it the same type in both."
            )
        columns.append(pl.concat([each.cast(common) for each in series]))
    return pl.DataFrame(columns)
