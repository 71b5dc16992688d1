"""The rules by which every estimator takes rows from a table.

A row of weight zero is absent, whatever else it holds. A row that lacks a covariate, its cluster or
its stratum is left out, and counted. A missing time is an interval like any other. A survey's
design is that of all rows with labels, whether or not they are fitted.
"""

from collections import Counter
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np
import polars as pl

from bicens._arrays import Floats
from bicens._errors import DataError, warn
from bicens._frames.rows import Rows, drop_incomplete, report_dropped
from bicens._frames.tables import Column, Frame, check_column, label
from bicens._runtime.options import check_choice, option
from bicens._sample import replicates as replication
from bicens._sample.chunks import chunks, narrow
from bicens._sample.design import Design
from bicens._sample.replicates import Replicates, ReplicateScale
from bicens._sample.roster import (
    CLUSTER,
    CROSSING,
    STRATA,
    Clustering,
    Roster,
    Tally,
    TwoWay,
    read_labels,
)
from bicens._sample.scheme import Scheme
from bicens._sample.weights import MANY_ROWS, WEIGHT_TYPES, WeightChoice, doubt_weights
from bicens._times.intervals import Intervals
from bicens._times.kinds import Time

WEIGHTS, COUNTS = "(weights)", "(equal rows)"
# Within these, squared weights stay finite.
_SMALLEST_TOTAL, _LARGEST_WEIGHT = 1e-100, 1e100


@dataclass(frozen=True, eq=False, kw_only=True)
class Request:
    """What an estimator reads from a table."""

    times: tuple[Time, ...] = ()
    columns: Sequence[str] = ()
    """Rows that lack one of these are left out."""
    extras: Mapping[str, Column] = field(default_factory=dict)
    """More inputs by key, whose missing values are the estimator's concern."""
    weights: Column | None = None
    weight_type: WeightChoice = None
    cluster: Clustering | None = None
    strata: Column | None = None
    replicates: Replicates | None = None
    replicate_scale: ReplicateScale | None = None
    is_model_free: bool = False
    """If so, `cluster` alone makes a survey. In a regression it does not."""
    whole: Roster | None = None
    """That of the table from which the rows that are read were taken."""
    counts: str | None = None
    """Where equal rows were merged, the column that says how many each row stands for."""
    keys: Sequence[str] = ()
    """Where groups are read together, the columns of `by`. They tell a table's cells apart."""

    def __post_init__(self) -> None:
        if self.weight_type is not None:
            check_choice("weight_type", self.weight_type, WEIGHT_TYPES)
        if isinstance(self.cluster, list | tuple):
            raise DataError(
                "cluster takes one column. For two clusterings, give bicens.TwoWay(first, second); "
                "for clusters within clusters, give the outermost."
            )
        if self.replicates is None and self.replicate_scale is not None:
            raise DataError(
                f"{option('replicate_scale')} applies only with {option('replicates')}."
            )
        if self.strata is not None or self.replicates is not None:
            if isinstance(self.cluster, TwoWay):
                raise DataError(
                    f"Two clusterings do not go with {option('strata')} or {option('replicates')}. "
                    "For a survey, give its own clusters alone."
                )
            object.__setattr__(self, "weight_type", self.weight_type or "sampling")

    def prepared(self, samples: Mapping[str, Frame], *, in_groups: bool = False) -> Self:
        """With the replicates' columns found and, if it will read groups, with the whole design."""
        request = self
        if self.replicates is not None:
            frame = next(iter(samples.values()))
            request = replace(
                self, replicates=replication.expand_replicates(frame, self.replicates)
            )
        if not in_groups or not self.needs_whole:
            return request
        census = Census(request)
        for name, frame in samples.items():
            for rows in chunks(narrow(frame, request.design_inputs, name), name):
                census.add(rows)
        return replace(request, whole=census.roster())

    @property
    def inputs(self) -> dict[str, Column]:
        """All but the times, by the keys under which the methods below expect them."""
        named = {name: name for name in (*self.columns, *self.keys)}
        return named | self.design_inputs | dict(self.extras)

    @property
    def design_inputs(self) -> dict[str, Column]:
        optional = {WEIGHTS: self.weights, COUNTS: self.counts}
        given = {key: column for key, column in optional.items() if column is not None}
        given |= self.label_inputs | self.replicate_inputs
        for column in given.values():
            check_column(column)
        return given

    @property
    def replicate_inputs(self) -> dict[str, Column]:
        columns = enumerate(replication.listed(self.replicates))
        return {replication.replicate_key(place): column for place, column in columns}

    @property
    def label_inputs(self) -> dict[str, Column]:
        if isinstance(self.cluster, TwoWay):
            return {CLUSTER: self.cluster.first, CROSSING: self.cluster.second}
        optional = {STRATA: self.strata, CLUSTER: self.cluster}
        return {key: column for key, column in optional.items() if column is not None}

    @property
    def has_design(self) -> bool:
        """Whether there are clusters, strata or replicates."""
        return self.cluster is not None or self.is_survey

    @property
    def is_survey(self) -> bool:
        """Whether the design has degrees of freedom, and stays whole in a subpopulation."""
        if self.strata is not None or self.replicates is not None:
            return True
        return isinstance(self.cluster, TwoWay) or (self.is_model_free and self.cluster is not None)

    @property
    def needs_whole(self) -> bool:
        """Whether the labels of rows that are not fitted count, and are still to be read."""
        return self.is_survey and bool(self.label_inputs) and self.whole is None

    @property
    def has_sampling_weights(self) -> bool:
        return self.weights is not None and self.weight_type == "sampling"

    def usable(self, rows: Rows) -> Rows:
        if self.weights is not None:
            weights = rows.numbers(rows.frame[WEIGHTS].alias(label(self.weights)))
            rows = replace(rows, weights=weights)
            if not ((weights > 0) & (weights <= _LARGEST_WEIGHT)).all():
                where = f"Column {label(self.weights)!r} of weights"
                remedy = "Weights must be finite and at least 0; a weight of 0 leaves the row out."
                rows.refuse(~np.isfinite(weights), where, "is null or not finite", remedy)
                rows.refuse(weights < 0, where, "is negative", remedy)
                rows.refuse(weights > _LARGEST_WEIGHT, where, "is too large", "Rescale them.")
                rows = rows.take(weights > 0)
        rows, needed = self.amended(rows)
        if columns := self.label_inputs:
            needed += [it.alias(label(columns[it.name])) for it in self.labels(rows)]
        return drop_incomplete(rows, self.columns, also=needed, counts=self._counts(rows))

    def amended(self, rows: Rows) -> tuple[Rows, list[pl.Series]]:
        """For an estimator to change the rows, and name more values that they must not lack."""
        return rows, []

    def checked(self, time: Intervals) -> Intervals:
        """For an estimator to refuse the times that it cannot take."""
        return time

    def design(self, rows: Rows, roster: Roster | None) -> Design:
        """Of usable rows. Without the sample's `roster`, only their weights."""
        design, counts = Design.of(len(rows), rows.weights, self.weight_type), self._counts(rows)
        if counts is not None:
            design = replace(design, counts=design.counts * counts)
        if roster is None:
            return design
        codes, replicates = roster.codes(self.labels(rows)) if roster.levels else None, None
        if self.replicates is not None:
            replicates = replication.read_replicates(rows, replication.listed(self.replicates))
            if counts is not None:
                replicates *= counts
        clusters, strata = (None, codes) if self.cluster is None else (codes, None)
        return Design(
            design.counts, design.sampling_weights, clusters, strata, replicates, roster.scheme
        )

    def doubt(self, rows: Rows, times: Sequence[Intervals] = ()) -> str | None:
        """Why the weights look like a survey's, if they count rows only by default."""
        if self.weights is None or self.weight_type is not None:
            return None
        ends = [pl.Series(side) for time in times for side in (time.left, time.right)]
        table = None
        if len(rows) >= MANY_ROWS:
            others = dict.fromkeys([*self.columns, *self.keys, *self.extras])
            values = [*ends, *(rows.frame[name] for name in others)]
            table = pl.DataFrame({str(place): series for place, series in enumerate(values)})
        return doubt_weights(rows.weights, None, label(self.weights), table, len(ends))

    def labels(self, rows: Rows) -> pl.DataFrame:
        """Those of the rows' strata and clusters."""
        return read_labels(rows.frame, self.label_inputs)

    def _counts(self, rows: Rows) -> Floats | None:
        return None if self.counts is None else rows.frame[COUNTS].to_numpy()


def warn_of_lone_strata(
    strata: Column | None, rest: Sequence[object], effect: str, instead: str
) -> None:
    """Warn of `strata=` without the `rest` of a survey, since R and Stata mean more by the word.

    `effect` says what the estimator does all the same, and `instead` what its user may want.
    """
    if strata is None or any(each is not None for each in rest):
        return
    if isinstance(strata, pl.Expr) and not strata.meta.root_names():
        return
    warn(
        f"{option('strata')} names the strata in which a survey drew its rows, so {effect}. "
        f"{instead} For a survey, give its weights or clusters too, or confirm one that has "
        f"neither with {option('weight_type', 'sampling')}."
    )


class Census:
    """Finds the design of the rows that it is shown."""

    def __init__(self, request: Request) -> None:
        self._request, self._columns = request, replication.listed(request.replicates)
        self.tally = Tally()
        self._products = np.zeros((len(self._columns),) * 2)
        self._scales = None
        if request.replicates is not None:
            self._scales = replication.scales_of(request.replicate_scale, len(self._columns))

    def add(self, rows: Rows) -> None:
        request, counts = self._request, self._request._counts(rows)
        counts = np.ones(len(rows)) if counts is None else counts
        if not request.label_inputs:
            weights = replication.read_replicates(rows, self._columns)
            self._products += weights @ weights.T
            return
        are_repeats = request.cluster is None and request.weight_type == "frequency"
        if are_repeats and request.weights is not None:
            weights = rows.numbers(rows.frame[WEIGHTS].alias(label(request.weights)))
            counts = counts * np.nan_to_num(weights)
        self.tally.add(request.labels(rows), counts)

    def roster(self) -> Roster:
        if not (columns := self._request.label_inputs):
            degrees = replication.replicate_degrees(self._products)
            return Roster(Scheme(scales=self._scales, degrees=degrees))
        roster = Roster.of(self.tally, columns, is_survey=self._request.is_survey)
        return replace(roster, scheme=replace(roster.scheme, scales=self._scales))


class Reader:
    """Takes the usable rows of one or more samples, chunk by chunk, and checks them as a whole."""

    def __init__(self, request: Request) -> None:
        self._request = request
        self._used = Census(request)
        self._all = Census(request) if request.needs_whole else None
        self._total = 0.0
        self.n_dropped = 0

    def read(self, chunks: Iterable[Rows], sample: str) -> Iterator[Rows]:
        request = self._request
        dropped: Counter[str] = Counter()
        n_dropped = n_kept = 0
        for chunk in chunks:
            rows = request.usable(chunk)
            if self._all is not None:
                self._all.add(chunk)
            dropped.update(rows.dropped)
            n_dropped += rows.n_dropped
            counts, weights = request._counts(rows), rows.weights
            n_kept += len(rows) if counts is None else int(counts.sum())
            self._total += len(rows) if weights is None else weights.sum()
            if request.has_design:
                self._used.add(rows)
            if len(rows):
                yield rows
        report_dropped(dropped, n_dropped, n_kept, sample)
        self.n_dropped += n_dropped
        if request.weights is None:
            if not n_kept:
                raise DataError(f"There is no row in {sample}. Check the filter that made it.")
            return
        where = f"Column {label(request.weights)!r} of weights"
        if not n_kept:
            raise DataError(
                f"{where}: no row has a positive weight in {sample}. Check that it is the "
                "right column."
            )
        if self._total < _SMALLEST_TOTAL:
            raise DataError(
                f"{where}: their sum is {self._total:.3g}, too small to square. Rescale them."
            )

    def roster(self) -> Roster | None:
        """Once all has been read. None where the rows are independent."""
        request = self._request
        if not request.has_design:
            return None
        roster = request.whole or (self._all or self._used).roster()
        if roster.levels:
            roster = roster.among(self._used.tally)
        # The groups of a model-free fit are read together, and each is checked when it is fitted.
        if not request.is_model_free:
            roster.scheme.check()
        return roster
