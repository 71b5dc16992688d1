"""This module splits one or more samples by the same keys, into the rows of each group.

A *sample* is one of the tables that an estimator takes, under the name by which messages call it.
A group's *key* is its values in the columns of `by`.
"""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Generic, TypeVar

import numpy as np
import polars as pl

from bicens._arrays import Ints
from bicens._errors import DataError
from bicens._frames.numbering import row_numbers
from bicens._frames.tables import Column, Frame, collect, column_names, find_column, label
from bicens._sample.chunks import select_inputs
from bicens._sample.keys import By, find_groups, key_columns, key_sources, read_keys

Group = TypeVar("Group")


@dataclass(frozen=True)
class Partition(Generic[Group]):
    """A Partition is the data split into the groups of `by=`, in order of their keys."""

    keys: pl.DataFrame
    """The key columns, with a row for each group."""
    groups: Sequence[Group | DataError]
    """Each group's rows, or the error that kept them from being read."""
    key_sources: tuple[str, ...] | None = None
    """The column in which new rows must give each key, if the fits can predict for such rows."""


@dataclass(frozen=True)
class GroupRows:
    """GroupRows are one group's rows in each sample, by the sample's name."""

    frames: Mapping[str, pl.DataFrame]
    numbers: Mapping[str, Ints]
    """The position of each of those rows in the user's data, for messages."""


def split(
    samples: Mapping[str, Frame], by: By, needed: Sequence[Column | None] | None
) -> Partition[GroupRows]:
    """Split every sample by the same keys, keeping the columns that `needed` reads or else all."""
    by_columns = key_columns(by)
    keys = {}
    tables = {}
    for name, frame in samples.items():
        keys[name], tables[name] = _keys_and_columns(frame, name, by_columns, needed)
    # The groups are found among the rows of all samples, laid end to end.
    stacked = find_groups(_stacked(keys))
    frames: list[dict[str, pl.DataFrame]] = [{} for _ in stacked.ends]
    numbers: list[dict[str, Ints]] = [{} for _ in stacked.ends]
    start = 0
    for name, table in tables.items():
        in_sample = (stacked.order >= start) & (stacked.order < start + table.height)
        rows = stacked.order[in_sample] - start
        ends = np.cumsum(in_sample)[stacked.ends - 1].tolist()
        ordered_table = table[rows]
        ordered_numbers = row_numbers(rows, name)
        for group, part in enumerate(map(slice, [0, *ends], ends)):
            frames[group][name] = ordered_table[part]
            numbers[group][name] = ordered_numbers[part]
        start += table.height
    sources = key_sources(by, next(iter(samples.values())))
    return Partition(stacked.keys, list(map(GroupRows, frames, numbers)), sources)


def columns_read(columns: Iterable[Column | None], names: list[str]) -> list[str]:
    """Return which of a table's `names` these columns and expressions read, or all if unknown."""
    read: list[str] = []
    for column in columns:
        if isinstance(column, str):
            read.append(column)
        elif isinstance(column, pl.Expr):
            if column.meta.has_multiple_outputs():
                return names  # It selects by pattern, type or position.
            read += column.meta.root_names()
    distinct = dict.fromkeys(find_column(name, names) for name in read)
    return list(distinct) or names


def _keys_and_columns(
    frame: Frame,
    sample_name: str,
    by_columns: Sequence[Column],
    needed: Sequence[Column | None] | None,
) -> tuple[pl.DataFrame, pl.DataFrame]:
    """Read one sample's keys and the columns that `needed` reads, in one pass over it."""
    names = column_names(frame)
    kept_names = names if needed is None else columns_read(needed, names)
    kept: dict[str, Column] = {name: name for name in kept_names}
    aliased_keys = {f"(key {place})": column for place, column in enumerate(by_columns)}
    table = collect(select_inputs(frame, kept | aliased_keys, sample_name), streaming=True)
    keys = read_keys(table, list(aliased_keys), list(map(label, by_columns)))
    return keys, pl.DataFrame([table[name] for name in kept])


def _stacked(keys: Mapping[str, pl.DataFrame]) -> pl.DataFrame:
    """Lay the samples' keys end to end, with each key column in a type that all of them share."""
    columns = []
    for in_each_sample in zip(*keys.values(), strict=True):
        dtype = _common_type(dict(zip(keys, in_each_sample, strict=True)))
        columns.append(pl.concat([column.cast(dtype) for column in in_each_sample]))
    return pl.DataFrame(columns)


def _common_type(key: Mapping[str, pl.Series]) -> pl.DataType:
    """Return a type that holds one key's values in every sample, or refuse if there is none."""
    first = next(iter(key.values()))
    # A column of nulls alone fits any type.
    typed = {name: column for name, column in key.items() if column.null_count() < len(column)}
    dtypes = [column.dtype for column in typed.values()] or [first.dtype]
    if all(dtype == dtypes[0] for dtype in dtypes):
        return dtypes[0]
    if all(dtype in (pl.String, pl.Enum) for dtype in dtypes):
        return pl.String()
    if all(dtype.is_numeric() for dtype in dtypes):
        empty_frames = [column.clear().to_frame() for column in typed.values()]
        return pl.concat(empty_frames, how="vertical_relaxed").dtypes[0]
    types = " but ".join(f"{column.dtype} in {name}" for name, column in typed.items())
    raise DataError(f"The key {first.name!r} holds {types}. Give it the same type in both.")
