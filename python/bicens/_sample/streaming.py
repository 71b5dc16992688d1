"""Reduce large or lazy data to distinct rows with counts, by polars' streaming engine.

A `Request` names the columns and expressions that an estimator reads. To *condense* a table is to
compute those alone and, where it saves time, to merge equal rows. A *key* is a column of `by`.
"""

from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any

import numpy as np
import polars as pl

from bicens._arrays import Ints
from bicens._frames.flags import is_plain_column
from bicens._frames.numbering import THE_DATA, within_rows
from bicens._frames.tables import (
    Column,
    Frame,
    as_expression,
    collect,
    column_names,
    label,
    query_for,
)
from bicens._sample.keys import (
    By,
    Groups,
    find_groups,
    key_columns,
    key_source,
    read_keys,
    same_names,
)
from bicens._sample.reading import COUNTS, Request
from bicens._sample.replicates import replicate_columns
from bicens._sample.roster import Clustering, TwoWay
from bicens._times.kinds import Time

# This is the internal name of the column of row numbers.
_ROW = "bicens row"
# This many rows from the top of a table decide whether merging its equal rows is worth the time.
_ROWS_TRIED = 200_000


class _NamedColumns:
    """_NamedColumns gives a name to each column that a fit needs, and gathers them in one query.

    Expressions are thereby computed on the user's rows, before any rows are merged.
    """

    def __init__(self, frame: Frame) -> None:
        self._frame = frame
        self._names = column_names(frame)
        self._columns: dict[str, pl.Expr] = {}

    def name(self, column: Column, within: Sequence[str] = ()) -> str:
        """Add a column or an expression to the query, and return its name there.

        An expression is computed in each group of the keys `within`, which must have been added
        before. A name that a different expression has taken gains a prime.
        """
        expression = as_expression(column, self._names)
        if within and isinstance(column, pl.Expr):
            expression = expression.over([self._columns[key] for key in within])
        name = label(column)
        while name in self._columns and not self._columns[name].meta.eq(expression):
            name += "′"
        self._columns[name] = expression
        return name

    def name_key(self, key: Column) -> str:
        """Add a key of `by` to the query, under the name by which new rows will give it."""
        source = key_source(key, self._names)
        is_plain = isinstance(key, str) or key.meta.undo_aliases().meta.is_column()
        return self.name(source if is_plain else as_expression(key, self._names).alias(source))

    def name_time(self, time: Time, within: Sequence[str] = ()) -> Time:
        """Add a time's columns to the query, and return the same time in their new names."""
        flags = time._flag_columns()
        columns = (*time._time_columns(), *flags, time.entry)
        renamed: dict[str, Any] = {}
        for field in fields(time):
            value = getattr(time, field.name)
            # These two fields hold text that may equal a column's name.
            if field.name in ("name", "closed") or value is None:
                continue
            if not any(value is column for column in columns):
                continue
            name = self.name(value, within)
            renamed[field.name] = name
            if any(value is flag for flag in flags) and not is_plain_column(value):
                # The flag stays an expression, so that its name is not taken to say what it means.
                renamed[field.name] = as_expression(name, list(self._columns)).alias(name)
        return replace(time, **renamed)

    def name_clusters(self, cluster: Clustering | None, within: Sequence[str]) -> Clustering | None:
        """Add one or two clusterings to the query, and return them in their new names."""
        if isinstance(cluster, TwoWay):
            return TwoWay(self.name(cluster.first, within), self.name(cluster.second, within))
        return None if cluster is None else self.name(cluster, within)

    def query(self) -> pl.LazyFrame:
        """Return the query that selects every column that was added."""
        return query_for(self._frame, self._columns)


@dataclass(frozen=True)
class Condensed:
    """A Condensed table has only the columns that a request reads. Equal rows may be merged."""

    frame: pl.DataFrame
    request: Request
    """The request, restated in the names of this frame's columns."""
    keys: dict[str, str]
    """The columns of `by`, each with the name that the user knows it by."""
    first_rows: Ints | None = None
    """Where each merged row first occurs in the user's data, if that was asked for."""

    @property
    def knows_rows(self) -> bool:
        """Return whether a message can name the position of a row in the user's data."""
        return self.request.counts is None or self.first_rows is not None

    @cached_property
    def groups(self) -> Groups:
        """Return the groups that the keys of `by` make of the frame's rows."""
        return find_groups(read_keys(self.frame, list(self.keys), list(self.keys.values())))

    def numbered(self) -> AbstractContextManager[None]:
        """Return a context within which messages name the rows of the user's data."""
        return (
            nullcontext() if self.first_rows is None else within_rows({THE_DATA: self.first_rows})
        )


def condense(
    frame: Frame,
    request: Request,
    by: By | None,
    is_worth_merging: Callable[[pl.LazyFrame], bool],
    within_groups: bool = True,
    *,
    find_rows: bool,
) -> Condensed:
    """Collect the columns that a request reads, and merge equal rows if that is worth the time.

    Args:
        is_worth_merging: Decides whether to merge, from the query of those columns.
        within_groups: Whether to compute expressions in each group of `by`, or over the whole
            table. A survey's strata and clusters are always computed over the whole table.
        find_rows: Whether to record where each merged row first occurs, which is slower.
    """
    named_columns = _NamedColumns(frame)
    request = request.prepared({THE_DATA: frame})
    # These go first, since formulas know them by name.
    for name in request.columns:
        named_columns.name(name)
    columns = [] if by is None else key_columns(by)
    keys = {named_columns.name_key(column): label(column) for column in columns}
    if len(keys) < len(columns):
        raise same_names(list(map(label, columns)))
    within = list(keys) if within_groups else []
    replicates = [
        named_columns.name(column, within) for column in replicate_columns(request.replicates)
    ]
    request = replace(
        request,
        times=tuple(named_columns.name_time(time, within) for time in request.times),
        weights=None if request.weights is None else named_columns.name(request.weights, within),
        cluster=named_columns.name_clusters(request.cluster, [] if request.is_survey else within),
        strata=None if request.strata is None else named_columns.name(request.strata),
        replicates=None if request.replicates is None else replicates,
        keys=() if request.weights is None else list(keys),
    )
    query = named_columns.query()
    if not is_worth_merging(query):
        table = collect(query, streaming=isinstance(frame, pl.LazyFrame))
        return Condensed(table, request, keys)
    # Without a fixed order, sums of weights would be rounded differently from run to run.
    ordered = request.weights is not None or request.replicates is not None
    table = count_distinct(query, find_rows=find_rows, ordered=ordered)
    first_rows = table.drop_in_place(_ROW).to_numpy().astype(np.int64) if find_rows else None
    return Condensed(table, replace(request, counts=COUNTS), keys, first_rows)


def count_distinct(query: pl.LazyFrame, *, find_rows: bool, ordered: bool = False) -> pl.DataFrame:
    """Return the query's distinct rows, with the number of each in the column COUNTS.

    With `find_rows`, which is slower, a further column says where each row first occurs, and the
    rows come in that order. Otherwise they are sorted by value if `ordered`, and else come in any
    order.
    """
    keys = [pl.nth(position) for position in range(len(column_names(query)))]
    if find_rows:
        query = query.with_row_index(_ROW).select(pl.exclude(_ROW), _ROW)
        query = query.group_by(keys).agg(pl.len().alias(COUNTS), pl.col(_ROW).min()).sort(_ROW)
    else:
        query = query.group_by(keys).len(COUNTS)
        query = query.sort(keys) if ordered else query
    return collect(query, streaming=True).cast({COUNTS: pl.Float64})


def repeats_rows(query: pl.LazyFrame, most_distinct: float) -> bool:
    """Return whether the first rows of a query repeat enough to be worth merging.

    They do if the distinct ones number less than the share `most_distinct` of _ROWS_TRIED, which is
    also true of any short table.
    """
    first = count_distinct(query.head(_ROWS_TRIED), find_rows=False)
    return first.height < most_distinct * _ROWS_TRIED
