"""Find the groups of rows that `by=` asks for. A group's key is its values in those columns."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
import polars as pl

from bicens._arrays import Ints
from bicens._errors import DataError
from bicens._frames.numbers import warn_of_like_labels
from bicens._frames.tables import Column, Frame, check_column, column_names, label, select
from bicens._runtime.options import either, option

By: TypeAlias = Column | Sequence[Column]


@dataclass(frozen=True)
class Groups:
    """Groups holds the rows of each group, in increasing order of the keys with null last."""

    keys: pl.DataFrame
    """The distinct keys, with a row for each group."""
    order: Ints
    """The positions of the first group's rows, then those of the second group's, and so on."""
    ends: Ints
    """The index in `order` just after each group's last row."""

    def parts(self) -> list[slice]:
        """Return the slice of `order` that belongs to each group."""
        ends = self.ends.tolist()
        return list(map(slice, [0, *ends], ends))

    def rows(self) -> list[Ints]:
        """Return the positions of each group's rows."""
        return [self.order[part] for part in self.parts()]

    def among(self, kept: Ints) -> "Groups":
        """Return the same groups in a table that has only the `kept` rows.

        `kept` holds their positions in increasing order. A group may be left with no row.
        """
        if len(kept) == len(self.order):
            return self
        is_kept = np.isin(self.order, kept)
        order = np.searchsorted(kept, self.order[is_kept])
        ends = np.cumsum(is_kept, dtype=np.int64)[self.ends - 1]
        return Groups(self.keys, order, ends)


def key_columns(by: By) -> list[Column]:
    """Return the columns of `by` as a list, and refuse an empty one."""
    columns = list(by) if isinstance(by, list | tuple) else [by]
    if not columns:
        raise DataError("by names no column. Give at least one, or leave it out.")
    return columns  # type: ignore[return-value]


def key_source(key: Column, names: Sequence[str]) -> str:
    """Return the name of the column in which new rows must give a key of `by`.

    A computed key is not computed again, since an expression such as a split at the median would
    mean something else in other rows. It is given under its own name. If that is among the fitted
    table's `names`, it gains the ending "_key", so that the raw column is never taken for the key.
    """
    check_column(key)
    if isinstance(key, str):
        return key
    if key.meta.undo_aliases().meta.is_column():
        return key.meta.root_names()[0]
    name = label(key)
    return f"{name}_key" if name in {*names, *key.meta.root_names()} else name


def key_sources(by: By, frame: Frame) -> tuple[str, ...]:
    """Return the `key_source` of each key by which this table is split."""
    names = column_names(frame)
    return tuple(key_source(key, names) for key in key_columns(by))


def key_values(keys: pl.DataFrame) -> list[Hashable]:
    """Return each group's key: a value if there is one key column, and a tuple if several."""
    values = [row[0] if keys.width == 1 else row for row in keys.iter_rows()]
    if len(set(values)) < len(values):
        raise DataError(
            f"Some keys of {', '.join(keys.columns)} are distinct, but equal as Python values, as "
            "are times within a microsecond. Round them, or cast them to integers."
        )
    return values


def read_keys(frame: Frame, columns: Sequence[str], names: Sequence[str]) -> pl.DataFrame:
    """Return the key `columns` of a frame, under the `names` that the user knows them by."""
    selected = zip(select(frame, columns), names, strict=True)
    series = [_comparable(column.alias(name)) for column, name in selected]
    if len(set(names)) < len(names):
        raise same_names(names)
    return pl.DataFrame(series)


def same_names(names: Sequence[str]) -> DataError:
    """Return the error for keys that a table of results could not tell apart."""
    remedy = either("Use .alias().", "Name each once.")
    return DataError(f"Two of the columns in {option('by')} have the same name: {names}. {remedy}")


def find_groups(keys: pl.DataFrame) -> Groups:
    """Group the rows that have equal keys, and warn of labels that look alike."""
    # The keys are renamed for a moment, since one of them may be called "row".
    aliases = [f"key {position}" for position in range(keys.width)]
    numbered = keys.rename(dict(zip(keys.columns, aliases, strict=True))).with_row_index("row")
    grouped = numbered.group_by(aliases).agg("row").sort(aliases, nulls_last=True)
    distinct = grouped.drop("row").rename(dict(zip(aliases, keys.columns, strict=True)))
    for labels in distinct:
        warn_of_like_labels(labels)
    order = np.concatenate(grouped["row"].to_numpy()).astype(np.int64)
    sizes = grouped["row"].list.len().to_numpy()
    return Groups(distinct, order, np.cumsum(sizes, dtype=np.int64))


def _comparable(column: pl.Series) -> pl.Series:
    """Return a key column in a type that can be sorted and looked up, or refuse it."""
    if column.dtype.is_nested() or column.dtype == pl.Object:
        raise DataError(
            f"Column {column.name!r} holds {column.dtype} values, which cannot be keys. "
            "Group by plain columns."
        )
    if column.dtype.is_float():
        # NaN equals nothing, so it could not be looked up.
        return column.fill_nan(None)
    return column.cast(pl.String) if type(column.dtype) in (pl.Categorical, pl.Null) else column
