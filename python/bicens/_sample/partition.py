"""One or more samples, split by the same keys into the rows of each group."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import polars as pl

from bicens._arrays import Ints
from bicens._errors import DataError
from bicens._frames.numbering import row_numbers
from bicens._frames.tables import Column, Frame, collect, column_names, find_column, label
from bicens._sample.chunks import narrow
from bicens._sample.keys import By, find_groups, key_columns, read_keys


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
        names = column_names(frame)
        kept: dict[str, Column] = {
            column: column for column in (names if needed is None else columns_read(needed, names))
        }
        named = {f"(key {place})": column for place, column in enumerate(columns)}
        table = collect(narrow(frame, kept | named, name), streaming=True)
        keys[name] = read_keys(table, list(named), list(map(label, columns)))
        frames[name] = pl.DataFrame([table[column] for column in kept])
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


def columns_read(columns: Iterable[Column | None], names: list[str]) -> list[str]:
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
