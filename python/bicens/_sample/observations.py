"""A sample with censored times, in memory: whole, or group by group."""

from collections.abc import Callable, Sequence
from contextlib import nullcontext
from dataclasses import dataclass
from typing import TypeVar

import numpy as np
import polars as pl

from bicens._arrays import Ints
from bicens._errors import DataError
from bicens._frames.numbering import THE_DATA, numbered
from bicens._frames.rows import Rows
from bicens._frames.tables import Frame
from bicens._runtime.cautions import caution
from bicens._sample.chunks import narrow
from bicens._sample.design import Design
from bicens._sample.keys import By, Groups
from bicens._sample.reading import Reader, Request
from bicens._sample.replicates import doubt_scale
from bicens._sample.streaming import Condensed, condense, repeats_rows
from bicens._times.completed import doubt_last_unit
from bicens._times.intervals import Intervals, parse_intervals, select_times

Read = TypeVar("Read")

# From this many rows on, polars' hashing merges equal ones faster than the core's sorting.
_WORTH_MERGING = 500_000
_MOSTLY_DISTINCT = 0.5


@dataclass(frozen=True)
class Observations:
    times: list[Intervals]
    design: Design
    doubt: str | None = None
    """Why the frequency weights look like a survey's."""

    def __len__(self) -> int:
        return len(self.design)

    def take(self, rows: Ints | slice) -> "Observations":
        times = [each.take(rows) for each in self.times]
        return Observations(times, self.design.take(rows), self.doubt)


def read_table(frame: pl.DataFrame, request: Request) -> tuple[Observations, Rows]:
    """The usable rows' times and design, and their other columns."""
    # Expressions are computed before any row is left out.
    request = request.prepared({THE_DATA: frame})
    columns, inputs = select_times(frame, request.times), request.inputs
    others = narrow(frame, inputs, THE_DATA) if inputs else pl.DataFrame()
    assert isinstance(others, pl.DataFrame)
    reader = Reader(request)
    (rows,) = reader.read([Rows(others, np.arange(frame.height))], THE_DATA)
    is_whole = len(rows) == frame.height
    with nullcontext() if is_whole else numbered({THE_DATA: rows.index}):
        kept = columns if is_whole else [series.gather(rows.index) for series in columns]
        times = list(map(request.checked, parse_intervals(kept, request.times)))
    design = request.design(rows, reader.roster())
    for time in times:
        caution(doubt_last_unit(time, design.counts))
    if design.replicates is not None:
        caution(doubt_scale([design.replicates], design.weights.sum()))
    return Observations(times, design, request.doubt(rows, times)), rows


def read_observations(frame: Frame, request: Request) -> Observations:
    if isinstance(frame, pl.DataFrame) and frame.height < _WORTH_MERGING:
        return read_table(frame, request)[0]
    return _condensing(lambda it: read_table(it.frame, it.request)[0], frame, request, None)


def read_together(frame: Frame, request: Request, by: By) -> tuple[Observations, Groups]:
    """All rows on one scale, and the groups that they fall in. A group may have none."""
    return _condensing(_together, frame, request, by, within_groups=False)


def read_groups(
    frame: Frame, request: Request, by: By
) -> tuple[pl.DataFrame, Sequence[Observations | DataError]]:
    """The keys, and each group's rows or what is wrong with them."""
    return _condensing(_apart, frame, request, by)


def _condensing(
    read: Callable[[Condensed], Read],
    frame: Frame,
    request: Request,
    by: By | None,
    *,
    within_groups: bool = True,
) -> Read:
    def is_worth_merging(query: pl.LazyFrame) -> bool:
        if isinstance(frame, pl.LazyFrame):
            return True
        return frame.height >= _WORTH_MERGING and repeats_rows(query, _MOSTLY_DISTINCT)

    table = condense(frame, request, by, is_worth_merging, within_groups, find_rows=False)
    try:
        return read(table)
    except DataError:
        if table.knows_rows:
            raise
    # Only now is it worth finding where each distinct row first occurs.
    table = condense(frame, request, by, is_worth_merging, within_groups, find_rows=True)
    with table.numbered():
        return read(table)


def _together(table: Condensed) -> tuple[Observations, Groups]:
    observations, rows = read_table(table.frame, table.request)
    return observations, table.groups.among(rows.index)


def _apart(table: Condensed) -> tuple[pl.DataFrame, Sequence[Observations | DataError]]:
    """Reading all groups at once is much faster, but fails if any would."""
    keys = table.groups.keys
    try:
        observations, groups = _together(table)
        if np.diff(groups.ends, prepend=0).all():
            ordered = observations.take(groups.order)
            return keys, [ordered.take(part) for part in groups.parts()]
    except DataError:
        if not table.knows_rows:
            raise
    whole = table.request.prepared({THE_DATA: table.frame}, in_groups=True)
    return keys, [_alone(table.frame, whole, rows) for rows in table.groups.rows()]


def _alone(frame: pl.DataFrame, request: Request, rows: Ints) -> Observations | DataError:
    try:
        with numbered({THE_DATA: rows}):
            return read_table(frame[rows], request)[0]
    except DataError as error:
        return error
