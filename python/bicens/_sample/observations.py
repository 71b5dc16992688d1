"""From the user's table to the arrays that the core takes, whole or group by group."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import TypeVar

import numpy as np
import polars as pl

from bicens._arrays import Floats, Ints
from bicens._errors import DataError
from bicens._frames.numbering import THE_DATA, numbered
from bicens._frames.tables import Column, Frame, collect, label
from bicens._sample.keys import By, Groups, find_groups, key_columns, read_keys
from bicens._sample.streaming import DistinctRows, Naming, count_distinct, repeats_rows
from bicens._sample.weights import WeightChoice, doubt_weights, read_weights
from bicens._times.intervals import Intervals, axis_names, read_intervals
from bicens._times.kinds import Time

Read = TypeVar("Read")

# From this many rows on, polars' hashing merges equal ones faster than the core's sorting.
_WORTH_A_DIGEST = 500_000
_MOSTLY_DISTINCT = 0.5


@dataclass(frozen=True)
class Observations:
    limits: list[Intervals]
    counts: Floats | None
    """Frequency weights, times the number of equal rows that were merged."""
    weights: Floats | None
    """Sampling weights."""
    doubt: str | None = None
    """Why the frequency weights look like a survey's."""

    def __len__(self) -> int:
        return len(self.limits[0].left)

    def take(self, rows: Ints | slice) -> "Observations":
        counts, weights = (
            each if each is None else each[rows] for each in (self.counts, self.weights)
        )
        limits = [each.take(rows) for each in self.limits]
        return Observations(limits, counts, weights, self.doubt)


@dataclass(frozen=True)
class Description:
    """Which columns hold what."""

    times: tuple[Time, ...]
    weights: Column | None = None
    weight_type: WeightChoice = None

    def __post_init__(self) -> None:
        axis_names(self.times)
        if len(self.times) > 1 and any(time.entry is not None for time in self.times):
            raise DataError(
                "entry= works with one time only. Fit each time alone, with its entry: ignoring "
                "the entries would overstate survival."
            )

    def read(self, frame: Frame) -> Observations:
        if not _is_large(frame):
            return self._read(DistinctRows(collect(frame)))
        naming = Naming(frame)
        return self._with_digest(self._named(naming)._read, frame, naming.query())

    def read_together(self, frame: Frame, by: By) -> tuple[Observations, Groups]:
        """All rows on one scale, and the groups that they fall in."""
        naming = Naming(frame)
        keys = [naming.name(column) for column in key_columns(by)]
        named, labels = self._named(naming), list(map(label, key_columns(by)))

        def read(table: DistinctRows) -> tuple[Observations, Groups]:
            return named._read(table), find_groups(read_keys(table.frame, keys, labels))

        return self._with_digest(read, frame, naming.query())

    def read_groups(
        self, frame: Frame, by: By
    ) -> tuple[pl.DataFrame, Sequence[Observations | DataError]]:
        """The keys, and each group's rows or what is wrong with them."""
        naming = Naming(frame)
        keys = [naming.name(column) for column in key_columns(by)]
        named, labels = self._named(naming, within=keys), list(map(label, key_columns(by)))

        def read(table: DistinctRows) -> tuple[pl.DataFrame, Sequence[Observations | DataError]]:
            groups = find_groups(read_keys(table.frame, keys, labels))
            try:
                return groups.keys, named._split(table, groups)
            except DataError:
                if table.counts is not None and table.first_rows is None:
                    raise
                return groups.keys, [named._read_rows(table, rows) for rows in groups.rows()]

        return self._with_digest(read, frame, naming.query())

    def _with_digest(
        self, read: Callable[[DistinctRows], Read], frame: Frame, query: pl.LazyFrame
    ) -> Read:
        if isinstance(frame, pl.DataFrame) and not (
            _is_large(frame) and repeats_rows(query, _MOSTLY_DISTINCT)
        ):
            return read(DistinctRows(collect(query)))
        # Sums of weights would otherwise be rounded differently from run to run.
        table = count_distinct(query, numbered=False, ordered=self.weights is not None)
        try:
            return read(table)
        except DataError:
            # Only now is it worth finding where each distinct row first occurs.
            table = count_distinct(query, numbered=True)
        assert table.first_rows is not None
        with numbered({THE_DATA: table.first_rows}):
            return read(table)

    def _named(self, naming: Naming, within: Sequence[str] = ()) -> "Description":
        times = tuple(naming.name_time(time, within) for time in self.times)
        weights = None if self.weights is None else naming.name(self.weights, within)
        return replace(self, times=times, weights=weights)

    def _read(self, table: DistinctRows) -> Observations:
        limits = read_intervals(table.frame, self.times)
        weights = read_weights(table.frame, self.weights, self.weight_type)
        if self.weight_type == "sampling" or weights is None or self.weights is None:
            return Observations(limits, table.counts, weights)
        ends = pl.DataFrame([side for each in limits for side in (each.left, each.right)])
        doubt = doubt_weights(weights, self.weight_type, label(self.weights), ends)
        counts = weights if table.counts is None else weights * table.counts
        return Observations(limits, counts, None, doubt)

    def _split(self, table: DistinctRows, groups: Groups) -> list[Observations]:
        """Reads all groups at once, which is much faster, but fails if any would."""
        ordered = self._read(table).take(groups.order)
        for weights in (ordered.counts, ordered.weights):
            if (
                weights is not None
                and not np.add.reduceat(weights, np.r_[0, groups.ends[:-1]]).all()
            ):
                raise DataError("A group has no positive weight.")
        return [ordered.take(part) for part in groups.parts()]

    def _read_rows(self, table: DistinctRows, rows: Ints) -> Observations | DataError:
        counts = None if table.counts is None else table.counts[rows]
        try:
            with numbered({THE_DATA: rows}):
                return self._read(DistinctRows(table.frame[rows], counts))
        except DataError as error:
            return error


def _is_large(frame: Frame) -> bool:
    return isinstance(frame, pl.LazyFrame) or frame.height >= _WORTH_A_DIGEST
