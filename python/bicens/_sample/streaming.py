"""Large and lazy data, reduced by polars' streaming engine to distinct rows with counts."""

from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np
import polars as pl

from bicens._arrays import Floats, Ints
from bicens._frames.tables import (
    Column,
    Frame,
    as_expression,
    collect,
    column_names,
    label,
    query_for,
)
from bicens._times.kinds import Time

_ROW, _COUNT = "bicens row", "bicens count"
_ROWS_TRIED = 200_000


class Naming:
    """Gives each column that a fit needs a name, and gathers them in one query.

    Expressions are thereby computed on the user's rows, before any are merged.
    """

    def __init__(self, frame: Frame) -> None:
        self._frame, self._names = frame, column_names(frame)
        self._columns: dict[str, pl.Expr] = {}

    def name(self, column: Column, within: Sequence[str] = ()) -> str:
        """`within` are the keys, named earlier, of the groups that an expression is computed in."""
        expression = as_expression(column, self._names)
        if within and isinstance(column, pl.Expr):
            expression = expression.over([self._columns[key] for key in within])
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
        return query_for(self._frame, self._columns)


@dataclass(frozen=True)
class DistinctRows:
    frame: pl.DataFrame
    counts: Floats | None = None
    """How many of the user's rows each row stands for. None if they were not merged."""
    first_rows: Ints | None = None
    """Where each first occurs in the user's data, if that was asked for."""


def count_distinct(query: pl.LazyFrame, *, numbered: bool, ordered: bool = False) -> DistinctRows:
    """Unless they are `ordered`, or `numbered`, which is slower, the rows come in any order."""
    keys = [pl.nth(place) for place in range(len(column_names(query)))]
    if numbered:
        query = query.with_row_index(_ROW).select(pl.exclude(_ROW), _ROW)
        query = query.group_by(keys).agg(pl.len().alias(_COUNT), pl.col(_ROW).min()).sort(_ROW)
    else:
        query = query.group_by(keys).len(_COUNT)
        query = query.sort(keys) if ordered else query
    table = collect(query, streaming=True)
    first_rows = table.drop_in_place(_ROW).to_numpy().astype(np.int64) if numbered else None
    counts = table.drop_in_place(_COUNT).to_numpy().astype(np.float64)
    return DistinctRows(table, counts, first_rows)


def repeats_rows(query: pl.LazyFrame, most_distinct: float) -> bool:
    """Whether less than this share of the first rows are distinct, or there are few rows."""
    first = count_distinct(query.head(_ROWS_TRIED), numbered=False)
    return first.frame.height < most_distinct * _ROWS_TRIED
