"""Every estimator takes rows from a table by these rules.

A row of weight zero is absent, whatever else it holds. A row that lacks a covariate, its cluster or
its stratum is left out, and counted. A missing time is an interval like any other. A survey's
design is that of all rows with labels, whether or not they are fitted.

A *label* is the user's value for a cluster or a stratum. A `Roster` maps labels to integer codes,
and holds the design's degrees of freedom. A *doubt* is the text of a warning that weights which
were taken as counts look like a survey's sampling weights. An *internal name*, such as "(weights)",
is what an input is called once it has been selected from the user's table.
"""

from collections import Counter
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np
import polars as pl

from bicens._arrays import Floats
from bicens._errors import DataError, warn
from bicens._frames.numbers import read_numbers
from bicens._frames.rows import Rows, drop_incomplete, report_dropped
from bicens._frames.tables import Column, Frame, check_column, collect, label
from bicens._runtime.options import check_choice, option
from bicens._sample import replicates as replication
from bicens._sample.chunks import chunks, select_inputs
from bicens._sample.design import Design
from bicens._sample.keys import By, key_columns
from bicens._sample.replicates import Replicates, ReplicateScale
from bicens._sample.roster import (
    CLUSTER,
    CROSSING,
    STRATA,
    Clustering,
    LabelCounts,
    Roster,
    TwoWay,
    read_labels,
)
from bicens._sample.scheme import Scheme
from bicens._sample.weights import MANY_ROWS, WEIGHT_TYPES, WeightChoice, survey_weights_warning
from bicens._times.intervals import Intervals, columns_of
from bicens._times.kinds import Time

# These are the internal names of the columns of weights, and of the counts of merged rows.
WEIGHTS = "(weights)"
COUNTS = "(equal rows)"
# Weights that sum to less than this are refused, since their squares could vanish.
_SMALLEST_TOTAL = 1e-100
# A weight above this is refused, since sums of its square could overflow.
_LARGEST_WEIGHT = 1e100


@dataclass(frozen=True, eq=False, kw_only=True)
class Request:
    """A Request says what an estimator reads from a table: its times, covariates and design.

    An estimator may subclass it, and override `amended` and `checked` to add its own rules.
    """

    times: tuple[Time, ...] = ()
    columns: Sequence[str] = ()
    """The columns that a row must have a value in, or else be left out."""
    extras: Mapping[str, Column] = field(default_factory=dict)
    """Further inputs by their internal names, whose missing values the estimator handles."""
    weights: Column | None = None
    weight_type: WeightChoice = None
    cluster: Clustering | None = None
    strata: Column | None = None
    replicates: Replicates | None = None
    replicate_scale: ReplicateScale | None = None
    is_model_free: bool = False
    """Whether the estimator is model-free, in which case `cluster` alone makes a survey."""
    whole: Roster | None = None
    """The roster of the whole table, where the rows to be read are only one group of it."""
    counts: str | None = None
    """Where equal rows were merged, the column that says how many each row stands for."""
    keys: Sequence[str] = ()
    """The columns of `by`, where groups are read together.

    The check for survey weights needs them to recognise a table of counts.
    """
    whole_doubt: str | None = None
    """The warning that the whole table's weights deserve, where only one group is to be read."""

    def __post_init__(self) -> None:
        """Refuse design options that conflict, and make a survey's weights sampling weights."""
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

    def prepared(
        self, samples: Mapping[str, Frame], *, in_groups: bool = False, by: By | None = None
    ) -> Self:
        """Return the request with any pattern for the replicates expanded to their columns.

        With `in_groups`, or the keys `by` of those groups, also read what only the whole `samples`
        can show: whether the weights look like a survey's, and a survey's strata and clusters, so
        that each group is fitted as a subpopulation of the whole design.
        """
        request = self
        if self.replicates is not None:
            frame = next(iter(samples.values()))
            columns = replication.expand_replicates(frame, self.replicates)
            request = replace(self, replicates=columns)
        if not in_groups and by is None:
            return request
        keys = self.keys if by is None else key_columns(by)
        doubts = (self._doubt_whole(frame, name, keys) for name, frame in samples.items())
        request = replace(request, whole_doubt=next(filter(None, doubts), None))
        if not self.needs_whole:
            return request
        builder = _RosterBuilder(request)
        for name, frame in samples.items():
            for rows in chunks(select_inputs(frame, request.design_inputs, name), name):
                builder.add(rows)
        return replace(request, whole=builder.roster())

    def _doubt_whole(self, frame: Frame, sample: str, keys: Sequence[Column]) -> str | None:
        """Return a warning if the weights of a whole sample look like a survey's.

        The columns are judged as they stand, because a bad row must fail only its own group.
        """
        if self.weights is None or self.weight_type is not None:
            return None
        of_times = [column for time in self.times for column in columns_of(time)]
        columns = [*of_times, *self.columns, *keys, *self.extras.values()]
        inputs = {str(position): column for position, column in enumerate(columns)}
        table = collect(
            select_inputs(frame, inputs | {WEIGHTS: self.weights}, sample), streaming=True
        )
        try:
            weights = read_numbers(table[WEIGHTS])
        except DataError:
            # Reading the groups reports this, and names the column and the row.
            return None
        is_weighted = (weights > 0) & (weights <= _LARGEST_WEIGHT)
        values = table.drop(WEIGHTS).filter(is_weighted)
        values = values.with_columns(pl.selectors.temporal().to_physical())
        name = label(self.weights)
        return survey_weights_warning(weights[is_weighted], None, name, values, len(of_times))

    @property
    def inputs(self) -> dict[str, Column]:
        """Return every input but the times, by the internal names that the other methods expect."""
        named = {name: name for name in (*self.columns, *self.keys)}
        return named | self.design_inputs | dict(self.extras)

    @property
    def design_inputs(self) -> dict[str, Column]:
        """Return the columns of weights, counts, labels and replicates, by their internal names."""
        optional = {WEIGHTS: self.weights, COUNTS: self.counts}
        given = {key: column for key, column in optional.items() if column is not None}
        given |= self.label_inputs | self.replicate_inputs
        for column in given.values():
            check_column(column)
        return given

    @property
    def replicate_inputs(self) -> dict[str, Column]:
        """Return the columns of replicate weights, by their internal names."""
        columns = enumerate(replication.replicate_columns(self.replicates))
        return {replication.replicate_key(position): column for position, column in columns}

    @property
    def label_inputs(self) -> dict[str, Column]:
        """Return the columns that label strata and clusters, by their internal names."""
        if isinstance(self.cluster, TwoWay):
            return {CLUSTER: self.cluster.first, CROSSING: self.cluster.second}
        optional = {STRATA: self.strata, CLUSTER: self.cluster}
        return {key: column for key, column in optional.items() if column is not None}

    @property
    def has_design(self) -> bool:
        """Return whether there are clusters, strata or replicates."""
        return self.cluster is not None or self.is_survey

    @property
    def is_survey(self) -> bool:
        """Return whether the design is a survey's.

        A survey has its own degrees of freedom, and a subpopulation keeps the whole of its design.
        """
        if self.strata is not None or self.replicates is not None:
            return True
        return isinstance(self.cluster, TwoWay) or (self.is_model_free and self.cluster is not None)

    @property
    def needs_whole(self) -> bool:
        """Return whether the labels of all rows, fitted or not, are needed and not yet read."""
        return self.is_survey and bool(self.label_inputs) and self.whole is None

    @property
    def has_sampling_weights(self) -> bool:
        """Return whether there are weights, and they are sampling weights."""
        return self.weights is not None and self.weight_type == "sampling"

    def usable(self, rows: Rows) -> Rows:
        """Return the rows that have a positive weight and every needed value.

        The result carries the checked weights, and the counts of the rows left out for missing
        values.
        """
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
        label_inputs = self.label_inputs
        if label_inputs:
            for labels in self.labels(rows):
                needed.append(labels.alias(label(label_inputs[labels.name])))
        return drop_incomplete(rows, self.columns, also=needed, counts=self._counts(rows))

    def amended(self, rows: Rows) -> tuple[Rows, list[pl.Series]]:
        """Return the rows, and further columns in which they must have a value.

        An estimator overrides this to change the rows or to require more of them.
        """
        return rows, []

    def checked(self, time: Intervals) -> Intervals:
        """Return a time unchanged. An estimator overrides this to refuse times it cannot take."""
        return time

    def design(self, rows: Rows, roster: Roster | None) -> Design:
        """Return the design of usable rows. Without the sample's `roster`, it has only weights."""
        design = Design.of(len(rows), rows.weights, self.weight_type)
        counts = self._counts(rows)
        if counts is not None:
            design = replace(design, counts=design.counts * counts)
        if roster is None:
            return design
        codes = roster.codes(self.labels(rows)) if roster.levels else None
        replicates = None
        if self.replicates is not None:
            replicates = replication.read_replicates(
                rows, replication.replicate_columns(self.replicates)
            )
            if counts is not None:
                replicates *= counts
        return replace(
            design,
            clusters=None if self.cluster is None else codes,
            strata=codes if self.cluster is None else None,
            replicates=replicates,
            given_scheme=roster.scheme,
        )

    def doubt(self, rows: Rows, times: Sequence[Intervals] = ()) -> str | None:
        """Return a warning if weights that count rows only by default look like a survey's."""
        if self.weights is None or self.weight_type is not None:
            return None
        if self.whole_doubt is not None:
            return self.whole_doubt
        limits = [pl.Series(side) for time in times for side in (time.left, time.right)]
        table = None
        if len(rows) >= MANY_ROWS:
            others = dict.fromkeys([*self.columns, *self.keys, *self.extras])
            values = [*limits, *(rows.frame[name] for name in others)]
            table = pl.DataFrame({str(position): series for position, series in enumerate(values)})
        return survey_weights_warning(rows.weights, None, label(self.weights), table, len(limits))

    def labels(self, rows: Rows) -> pl.DataFrame:
        """Return the labels of the rows' strata and clusters."""
        return read_labels(rows.frame, self.label_inputs)

    def _counts(self, rows: Rows) -> Floats | None:
        """Return how many of the user's rows each row stands for, or None if none were merged."""
        return None if self.counts is None else rows.frame[COUNTS].to_numpy()


def warn_of_lone_strata(
    strata: Column | None, rest: Sequence[object], effect: str, instead: str
) -> None:
    """Warn if `strata=` is given with no other sign of a survey.

    Here the word means a survey's sampling strata, but a user of R or Stata may expect a stratified
    model or test. `rest` holds the arguments `weights`, `weight_type`, `cluster` and `replicates`.
    `effect` is a clause that says what the estimator does with these strata, and `instead` is a
    sentence that names the option which the user may want.
    """
    weights, weight_type, cluster, replicates = rest
    if strata is None or cluster is not None or replicates is not None:
        return
    # Frequency weights are only repeated rows, and so are no sign of a survey.
    are_counts = weight_type == "frequency"
    if not are_counts and (weights is not None or weight_type is not None):
        return
    # An expression that reads no column, such as a constant, cannot be meant as a covariate.
    if isinstance(strata, pl.Expr) and not strata.meta.root_names():
        return
    if are_counts:
        for_a_survey = "If the counted rows were drawn in these strata, the results stand."
    else:
        for_a_survey = (
            "For a survey, give its weights or clusters too, or confirm one that has neither with "
            f"{option('weight_type', 'sampling')}."
        )
    warn(
        f"{option('strata')} names the strata in which a survey drew its rows, so {effect}. "
        f"{instead} {for_a_survey}"
    )


class _RosterBuilder:
    """A _RosterBuilder gathers the design of a sample chunk by chunk, and makes its Roster."""

    def __init__(self, request: Request) -> None:
        self._request = request
        self._replicate_columns = replication.replicate_columns(request.replicates)
        n_replicates = len(self._replicate_columns)
        self.label_counts = LabelCounts()
        self._replicate_products = np.zeros((n_replicates, n_replicates))
        self._scales = None
        if request.replicates is not None:
            self._scales = replication.scales_of(request.replicate_scale, n_replicates)

    def add(self, rows: Rows) -> None:
        """Count the rows' labels or, without labels, add up their replicates' cross-products."""
        request = self._request
        if not request.label_inputs:
            weights = replication.read_replicates(rows, self._replicate_columns)
            self._replicate_products += weights @ weights.T
            return
        counts = request._counts(rows)
        if counts is None:
            counts = np.ones(len(rows))
        # Without clusters, a stratum's size is its number of units, which frequency weights give.
        weights_count_units = request.cluster is None and request.weight_type == "frequency"
        if weights_count_units and request.weights is not None:
            weights = rows.numbers(rows.frame[WEIGHTS].alias(label(request.weights)))
            counts = counts * np.nan_to_num(weights)
        self.label_counts.add(request.labels(rows), counts)

    def roster(self) -> Roster:
        """Return the roster of all the rows that were added."""
        columns = self._request.label_inputs
        if not columns:
            degrees = replication.replicate_degrees(self._replicate_products)
            return Roster(Scheme(scales=self._scales, degrees=degrees))
        roster = Roster.of(self.label_counts, columns, is_survey=self._request.is_survey)
        return replace(roster, scheme=replace(roster.scheme, scales=self._scales))


class Reader:
    """A Reader takes the usable rows of one or more samples, and checks them as a whole."""

    def __init__(self, request: Request) -> None:
        self._request = request
        self._used_rows = _RosterBuilder(request)
        self._all_rows = _RosterBuilder(request) if request.needs_whole else None
        self._total_weight = 0.0
        self.n_dropped = 0

    def read(self, chunks: Iterable[Rows], sample: str) -> Iterator[Rows]:
        """Yield the usable rows of each chunk of one sample.

        After the last chunk, warn of the rows that were left out, and refuse a sample that has no
        usable row or too little weight. `sample` is what a message calls the data.
        """
        request = self._request
        dropped: Counter[str] = Counter()
        n_dropped = 0
        n_kept = 0
        for chunk in chunks:
            rows = request.usable(chunk)
            if self._all_rows is not None:
                self._all_rows.add(chunk)
            dropped.update(rows.dropped)
            n_dropped += rows.n_dropped
            counts = request._counts(rows)
            n_kept += len(rows) if counts is None else int(counts.sum())
            self._total_weight += len(rows) if rows.weights is None else rows.weights.sum()
            if request.has_design:
                self._used_rows.add(rows)
            if len(rows):
                yield rows
        report_dropped(dropped, n_dropped, n_kept, sample)
        self.n_dropped += n_dropped
        self._refuse_empty(n_kept, sample)

    def _refuse_empty(self, n_kept: int, sample: str) -> None:
        """Refuse a sample in which no row was kept, or whose weights are too small to square."""
        request = self._request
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
        if self._total_weight < _SMALLEST_TOTAL:
            raise DataError(
                f"{where}: their sum is {self._total_weight:.3g}, too small to square. "
                "Rescale them."
            )

    def roster(self) -> Roster | None:
        """Return the roster of the usable rows, or None if the rows are independent.

        Call this once every sample has been read.
        """
        request = self._request
        if not request.has_design:
            return None
        roster = request.whole or (self._all_rows or self._used_rows).roster()
        if roster.levels:
            roster = roster.among(self._used_rows.label_counts)
        # The groups of a model-free fit are read together, and each is checked when it is fitted.
        if not request.is_model_free:
            roster.scheme.check()
        return roster
