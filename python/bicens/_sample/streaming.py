"""Large and lazy data, reduced by polars' streaming engine to distinct rows with counts."""

from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any

import numpy as np
import polars as pl

from bicens._arrays import Ints
from bicens._frames.flags import is_plain_column
from bicens._frames.numbering import THE_DATA, numbered
from bicens._frames.tables import (
    Column,
    Frame,
    as_expression,
    collect,
    column_names,
    label,
    query_for,
)
from bicens._sample.keys import By, Groups, find_groups, key_columns, read_keys, same_names
from bicens._sample.reading import COUNTS, Request
from bicens._sample.replicates import listed
from bicens._sample.roster import Clustering, TwoWay
from bicens._times.kinds import Time

_ROW = "bicens row"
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
        for key, name in named.items():
            is_flag = any(values[key] is flag for flag in time._flag_columns())
            if is_flag and not is_plain_column(values[key]):
                # It stays an expression, so that its name is not taken to say what it means.
                named[key] = as_expression(name, list(self._columns)).alias(name)
        return replace(time, **named)

    def name_clusters(self, cluster: Clustering | None, within: Sequence[str]) -> Clustering | None:
        if isinstance(cluster, TwoWay):
            return TwoWay(self.name(cluster.first, within), self.name(cluster.second, within))
        return None if cluster is None else self.name(cluster, within)

    def query(self) -> pl.LazyFrame:
        return query_for(self._frame, self._columns)


@dataclass(frozen=True)
class Condensed:
    """Only the columns that a request reads, perhaps with equal rows merged."""

    frame: pl.DataFrame
    request: Request
    """The same, in the names of this frame."""
    keys: dict[str, str]
    """The columns of `by`, each with the name that the user knows it by."""
    first_rows: Ints | None = None
    """Where each merged row first occurs in the user's data, if that was asked for."""

    @property
    def knows_rows(self) -> bool:
        return self.request.counts is None or self.first_rows is not None

    @cached_property
    def groups(self) -> Groups:
        return find_groups(read_keys(self.frame, list(self.keys), list(self.keys.values())))

    def numbered(self) -> AbstractContextManager[None]:
        """Within this block, messages name the rows of the user's data."""
        return nullcontext() if self.first_rows is None else numbered({THE_DATA: self.first_rows})


def condense(
    frame: Frame,
    request: Request,
    by: By | None,
    is_worth_merging: Callable[[pl.LazyFrame], bool],
    within_groups: bool = True,
    *,
    find_rows: bool,
) -> Condensed:
    """Expressions are computed in each group of `by`, or else over the whole table."""
    naming, request = Naming(frame), request.prepared({THE_DATA: frame})
    # These go first, since formulas know them by name.
    for name in request.columns:
        naming.name(name)
    columns = [] if by is None else key_columns(by)
    keys = {naming.name(column): label(column) for column in columns}
    if len(keys) < len(columns):
        raise same_names(list(keys))
    within = list(keys) if within_groups else []
    replicates = [naming.name(column, within) for column in listed(request.replicates)]
    request = replace(
        request,
        times=tuple(naming.name_time(time, within) for time in request.times),
        weights=None if request.weights is None else naming.name(request.weights, within),
        cluster=naming.name_clusters(request.cluster, [] if request.is_survey else within),
        strata=None if request.strata is None else naming.name(request.strata),
        replicates=None if request.replicates is None else replicates,
        keys=() if request.weights is None else list(keys),
    )
    query = naming.query()
    if not is_worth_merging(query):
        return Condensed(collect(query, streaming=isinstance(frame, pl.LazyFrame)), request, keys)
    # In any order, sums of weights would be rounded differently from run to run.
    ordered = request.weights is not None or request.replicates is not None
    table = count_distinct(query, find_rows=find_rows, ordered=ordered)
    first_rows = table.drop_in_place(_ROW).to_numpy().astype(np.int64) if find_rows else None
    return Condensed(table, replace(request, counts=COUNTS), keys, first_rows)


def count_distinct(query: pl.LazyFrame, *, find_rows: bool, ordered: bool = False) -> pl.DataFrame:
    """Unless they are `ordered`, or found, which is slower, the rows come in any order."""
    keys = [pl.nth(place) for place in range(len(column_names(query)))]
    if find_rows:
        query = query.with_row_index(_ROW).select(pl.exclude(_ROW), _ROW)
        query = query.group_by(keys).agg(pl.len().alias(COUNTS), pl.col(_ROW).min()).sort(_ROW)
    else:
        query = query.group_by(keys).len(COUNTS)
        query = query.sort(keys) if ordered else query
    return collect(query, streaming=True).cast({COUNTS: pl.Float64})


def repeats_rows(query: pl.LazyFrame, most_distinct: float) -> bool:
    """Whether less than this share of the first rows are distinct, or there are few rows."""
    first = count_distinct(query.head(_ROWS_TRIED), find_rows=False)
    return first.height < most_distinct * _ROWS_TRIED
