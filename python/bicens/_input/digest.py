"""Large and lazy data, reduced by polars' streaming engine to distinct rows with counts."""

from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np
import polars as pl

from bicens._arrays import Floats, Ints
from bicens._errors import DataError
from bicens._input.frames import Column, Frame, column_names, find_column, label, select
from bicens._input.times import Time

_ROW, _COUNT = "bicens row", "bicens count"
_ROWS_TRIED = 200_000


class Naming:
    """Gives each column that a fit needs a name, and gathers them in one query.

    Expressions are thereby computed on the user's rows, before any are merged.
    """

    def __init__(self, frame: Frame) -> None:
        self._frame, self._names = frame, column_names(frame)
        self._columns: dict[str, pl.Expr] = {}
        self._respelled: dict[str, pl.Expr] = {}

    def name(self, column: Column, within: Sequence[str] = ()) -> str:
        """`within` are the keys, named earlier, of the groups that an expression is computed in."""
        if isinstance(column, pl.Expr):
            absent = (name for name in column.meta.root_names() if name not in self._names)
            self._respelled |= {name: self._by_name(name) for name in absent}
            expression = column.over([self._columns[key] for key in within]) if within else column
        elif isinstance(column, str):
            expression = self._by_name(column)
        else:
            select(self._frame, [column])  # This raises the error that explains.
        name = label(column)
        while name in self._columns and not self._columns[name].meta.eq(expression):
            name += "′"
        self._columns[name] = expression
        return name

    def name_time(self, time: Time, within: Sequence[str] = ()) -> Time:
        values = {field.name: getattr(time, field.name) for field in fields(time)}
        columns = (*time._time_columns(), *time._flag_columns(), time.entry)
        named: dict[str, Any] = {
            key: self.name(value, within)
            for key, value in values.items()
            if key not in ("name", "closed") and value is not None
            if any(value is column for column in columns)
        }
        return replace(time, **named)

    def query(self) -> pl.LazyFrame:
        aliases = {f"bicens {place}": name for place, name in enumerate(self._columns)}
        named = {alias: self._columns[name] for alias, name in aliases.items()}
        # with_columns, unlike select, refuses an expression that changes the number of rows.
        computed = self._frame.lazy().with_columns(**self._respelled).with_columns(**named)
        return computed.select(list(aliases)).rename(aliases)

    def _by_name(self, name: str) -> pl.Expr:
        found = find_column(name, self._names)
        # pl.col would take these for patterns.
        is_pattern = found == "*" or found.startswith("^")
        return pl.nth(self._names.index(found)) if is_pattern else pl.col(found)


@dataclass(frozen=True)
class Digest:
    frame: pl.DataFrame
    counts: Floats | None = None
    """How many of the user's rows each row stands for. None if they were not merged."""
    first_rows: Ints | None = None
    """Where each first occurs in the user's data, if that was asked for."""


def digest(query: pl.LazyFrame, *, numbered: bool, ordered: bool = False) -> Digest:
    """Unless they are `ordered`, or `numbered`, which is slower, the rows come in any order."""
    keys = [pl.nth(place) for place in range(len(column_names(query)))]
    if numbered:
        query = query.with_row_index(_ROW).select(pl.exclude(_ROW), _ROW)
        query = query.group_by(keys).agg(pl.len().alias(_COUNT), pl.col(_ROW).min()).sort(_ROW)
    else:
        query = query.group_by(keys).len(_COUNT)
        query = query.sort(keys) if ordered else query
    try:
        table = query.collect(engine="streaming")
    except (pl.exceptions.PolarsError, OSError) as error:
        raise DataError(f"The data cannot be computed: {str(error).splitlines()[0]}") from error
    first_rows = table.drop_in_place(_ROW).to_numpy().astype(np.int64) if numbered else None
    counts = table.drop_in_place(_COUNT).to_numpy().astype(np.float64)
    return Digest(table, counts, first_rows)


def repeats_rows(query: pl.LazyFrame, most_distinct: float) -> bool:
    """Whether less than this share of the first rows are distinct, or there are few rows."""
    first = digest(query.head(_ROWS_TRIED), numbered=False)
    return first.frame.height < most_distinct * _ROWS_TRIED
