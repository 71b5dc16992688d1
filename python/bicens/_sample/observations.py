"""This module reads a sample of censored times into memory, whole or group by group.

A `Request` names the columns to read. A *condensed* table has only those columns, and may have
equal rows merged into one with a count. A row is *usable* if it has a positive weight and every
value that the request needs.
"""

from collections.abc import Callable
from contextlib import nullcontext
from dataclasses import dataclass
from typing import TypeVar

import numpy as np
import polars as pl

from bicens._arrays import Ints
from bicens._errors import DataError
from bicens._frames.numbering import THE_DATA, within_rows
from bicens._frames.rows import Rows
from bicens._frames.tables import Frame
from bicens._runtime.cautions import caution
from bicens._sample.chunks import select_inputs
from bicens._sample.design import Design
from bicens._sample.keys import By, Groups
from bicens._sample.partition import Partition
from bicens._sample.reading import Reader, Request
from bicens._sample.replicates import replicate_scale_warning
from bicens._sample.streaming import Condensed, condense, repeats_rows
from bicens._times.completed import last_unit_warning
from bicens._times.intervals import Intervals, parse_intervals, select_times

Read = TypeVar("Read")

# From this many rows on, polars' hashing merges equal ones faster than the core's sorting.
_WORTH_MERGING = 500_000
# Merging does not pay if more than this share of the first rows are distinct.
_MOSTLY_DISTINCT = 0.5


@dataclass(frozen=True)
class Observations:
    """Observations are the usable rows of a sample: their censored times and their design."""

    times: list[Intervals]
    design: Design
    doubt: str | None = None
    """The warning that the frequency weights look like a survey's, if they do."""

    def __len__(self) -> int:
        return len(self.design)

    def take(self, rows: Ints | slice) -> "Observations":
        """Return some of the rows, which keep the whole sample's clusters and strata."""
        times = [time.take(rows) for time in self.times]
        return Observations(times, self.design.take(rows), self.doubt)


def read_table(frame: pl.DataFrame, request: Request) -> tuple[Observations, Rows]:
    """Return the times and the design of a table's usable rows, and those rows' other columns."""
    # Expressions are computed before any row is left out.
    request = request.prepared({THE_DATA: frame})
    time_columns = select_times(frame, request.times)
    inputs = request.inputs
    other_columns = select_inputs(frame, inputs, THE_DATA) if inputs else pl.DataFrame()
    assert isinstance(other_columns, pl.DataFrame)
    reader = Reader(request)
    (rows,) = reader.read([Rows(other_columns, np.arange(frame.height))], THE_DATA)
    has_all_rows = len(rows) == frame.height
    if not has_all_rows:
        time_columns = [column.gather(rows.index) for column in time_columns]
    with nullcontext() if has_all_rows else within_rows({THE_DATA: rows.index}):
        times = [request.checked(time) for time in parse_intervals(time_columns, request.times)]
    design = request.design(rows, reader.roster())
    for time in times:
        caution(last_unit_warning(time, design.counts))
    if design.replicates is not None:
        caution(replicate_scale_warning([design.replicates], design.weights.sum()))
    return Observations(times, design, request.doubt(rows, times)), rows


def read_observations(frame: Frame, request: Request) -> Observations:
    """Read a whole table. If it is large or lazy, its equal rows are counted first."""
    if isinstance(frame, pl.DataFrame) and frame.height < _WORTH_MERGING:
        return read_table(frame, request)[0]
    return _read_condensed(_as_one_sample, frame, request, None)


def read_together(frame: Frame, request: Request, by: By) -> tuple[Observations, Groups]:
    """Read all rows as one sample, and return it with the rows of each group of `by`.

    The groups thus share one scale of time. A group may have no usable row.
    """
    return _read_condensed(_with_groups, frame, request, by, within_groups=False)


def read_groups(frame: Frame, request: Request, by: By) -> Partition[Observations]:
    """Read each group of `by` as a sample of its own. A bad row fails only its own group."""
    return _read_condensed(_group_by_group, frame, request, by)


def _read_condensed(
    read: Callable[[Condensed], Read],
    frame: Frame,
    request: Request,
    by: By | None,
    *,
    within_groups: bool = True,
) -> Read:
    """Apply `read` to the table's needed columns, with equal rows merged where that is faster.

    If merged rows hold an error, they are read again, so that its message can name the user's row.
    """

    def is_worth_merging(query: pl.LazyFrame) -> bool:
        """Say whether the table is lazy, or is large and repeats many of its rows."""
        if isinstance(frame, pl.LazyFrame):
            return True
        return frame.height >= _WORTH_MERGING and repeats_rows(query, _MOSTLY_DISTINCT)

    table = condense(frame, request, by, is_worth_merging, within_groups, find_rows=False)
    try:
        return read(table)
    except DataError:
        if table.knows_rows:
            raise
    # Finding where each distinct row first occurs is slow, and only an error needs it.
    table = condense(frame, request, by, is_worth_merging, within_groups, find_rows=True)
    with table.numbered():
        return read(table)


def _as_one_sample(table: Condensed) -> Observations:
    """Read the usable rows of a condensed table."""
    return read_table(table.frame, table.request)[0]


def _with_groups(table: Condensed) -> tuple[Observations, Groups]:
    """Read the usable rows of a condensed table, and return the groups among those rows."""
    observations, rows = read_table(table.frame, table.request)
    return observations, table.groups.among(rows.index)


def _group_by_group(table: Condensed) -> Partition[Observations]:
    """Read each group of a condensed table, or record the error that it holds."""
    keys = table.groups.keys
    # Reading all groups at once is much faster, but fails if any one of them would.
    try:
        observations, groups = _with_groups(table)
        group_sizes = np.diff(groups.ends, prepend=0)
        if group_sizes.all():
            ordered = observations.take(groups.order)
            return Partition(keys, [ordered.take(part) for part in groups.parts()])
    except DataError:
        if not table.knows_rows:
            raise
    request = table.request.prepared({THE_DATA: table.frame}, in_groups=True)
    return Partition(keys, [_one_group(table.frame, request, rows) for rows in table.groups.rows()])


def _one_group(frame: pl.DataFrame, request: Request, rows: Ints) -> Observations | DataError:
    """Read these rows alone, or return the error that names the bad one by its place in `frame`."""
    try:
        with within_rows({THE_DATA: rows}):
            return read_table(frame[rows], request)[0]
    except DataError as error:
        return error
