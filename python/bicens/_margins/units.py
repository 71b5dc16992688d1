"""This module reads the table of `icreg` or `copula` into checked units: times, or their pairs.

A *member* is one time of a pair. In the *wide form* a row holds both members, and in the long form
each has its own row.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import polars as pl

from bicens._arrays import Bools, Floats, Ints
from bicens._durations.fitted_rows import FittedRows
from bicens._durations.pairing import check_pair_designs, labels_of, pair_up
from bicens._durations.prediction_times import AXES
from bicens._durations.reading import Reading
from bicens._durations.rectangles import Rectangles
from bicens._durations.sample import DurationSample, Regressors, look_rounded
from bicens._durations.standardising import Standardiser, standardiser_of
from bicens._durations.valid_times import check_durations, check_one_clock
from bicens._errors import DataError
from bicens._formulas.building import build_coding
from bicens._formulas.coding import Coding
from bicens._formulas.parsing import Formula
from bicens._frames.identifiers import checksums, find_identifiers, named_identifiers, pack_ids
from bicens._frames.numbering import THE_DATA
from bicens._frames.rows import Rows, drop_incomplete
from bicens._frames.tables import Column, find_column
from bicens._results.fit import as_count
from bicens._runtime.cautions import caution
from bicens._runtime.options import option
from bicens._sample.design import Design
from bicens._sample.observations import read_table
from bicens._sample.reading import Request
from bicens._sample.roster import TwoWay
from bicens._times.intervals import Intervals
from bicens._times.titles import time_titles

# This is the internal name of the column of pairs.
PAIR = "(pair)"
# A formula has at most this many coefficients, since a Newton step costs the cube of their number.
MOST_COEFFICIENTS = 1000


def baseline_inputs(columns: Sequence[Column]) -> dict[str, Column]:
    """Return the columns of `baseline_by` by their internal names, for a request's `extras`."""
    return {f"(baseline by {position})": column for position, column in enumerate(columns)}


@dataclass(frozen=True, eq=False, kw_only=True)
class MarginRequest(Request):
    """A MarginRequest says what `icreg` or `copula` reads from a table."""

    formulas: Sequence[Formula]
    """The formula of each time's covariates."""
    is_smooth: bool
    """Whether the baselines have a density."""
    pair: Column | None = None
    """The column that pairs the rows. It must also be among the `extras`, as `PAIR`."""
    baseline_by: tuple[Column, ...] = ()
    """The columns that choose a row's baseline. Their `baseline_inputs` are among the `extras`."""

    def checked(self, time: Intervals) -> Intervals:
        """Return a time unchanged, unless it holds values that cannot be durations of the model."""
        cox = option("baseline", "cox")
        takes_zero = cox if self.pair is None and len(self.times) == 1 else f"icreg with {cox}"
        check_durations(time, zero_allowed=not self.is_smooth, takes_zero=takes_zero)
        return time

    def amended(self, rows: Rows) -> tuple[Rows, list[pl.Series]]:
        """Return the rows, and the labels of pairs and baselines, which no row may lack."""
        pairs = [] if self.pair is None else [labels_of(rows.frame[PAIR], self.pair)]
        return rows, [*pairs, *self.baseline_labels(rows)]

    def baseline_labels(self, rows: Rows) -> list[pl.Series]:
        """Return the rows' values in each column of `baseline_by`."""
        inputs = baseline_inputs(self.baseline_by)
        return [labels_of(rows.frame[key], column) for key, column in inputs.items()]


class _Strata(NamedTuple):
    """_Strata says which baselines there are, and which one each row has."""

    codes: Ints
    """The number of each row's baseline."""
    baseline_by: Column | None = None
    """The column that chooses the baseline, or the joined names of several."""
    labels: pl.Series | None = None
    """The label of each baseline, in sorted order."""
    crossed_values: pl.DataFrame | None = None
    """Each baseline's values in the columns that choose it, if there are several."""


def read_units(frame: pl.DataFrame, request: MarginRequest) -> tuple[DurationSample, Reading]:
    """Return the units to fit, and the record of how they were read from the table.

    A unit is a row, or with `pair` the one or two rows of a pair.
    """
    observations, rows = read_table(frame, request)
    axes = observations.times
    design = observations.design
    check_one_clock(axes)
    caution(observations.doubt)
    # These three arrays are times × rows.
    no_entry = np.full(len(rows), -np.inf)
    entry = np.array([no_entry if axis.entry is None else axis.entry for axis in axes])
    left = np.array([axis.left for axis in axes])
    right = np.array([axis.right for axis in axes])
    strata = _find_strata(rows, request)
    codings = []
    standardisers = []
    members = []
    for margin, formula in enumerate(request.formulas):
        is_seen = (left[margin] > 0) | (right[margin] < np.inf)
        is_complete = _has_covariates(rows, formula, is_seen, AXES[margin])
        # A time without its covariates is treated as wholly unknown.
        entry[margin, ~is_complete] = -np.inf
        left[margin, ~is_complete] = -np.inf
        right[margin, ~is_complete] = np.inf
        _check_events(axes[margin], right[margin])
        if request.is_smooth:
            _warn_of_rounding(axes[margin], design.counts)
        where = f"The terms of {AXES[margin]!r}" if len(axes) > 1 else "The terms"
        coding, standardiser, matrix = _code_covariates(formula, rows, is_complete, design, where)
        codings.append(coding)
        standardisers.append(standardiser)
        members.append(Regressors(matrix, strata.codes))
    kinds = _count_kinds(left, right, design.counts)
    limits = Rectangles(left, right, (axes[0].closed, axes[-1].closed))
    # An entry at 0 matters only beside events at 0, of which that row was not at risk.
    enters_late = (entry > 0).any() or ((entry == 0).any() and (right == 0).any())
    units = DurationSample(tuple(members), limits, entry if enters_late else None, design)
    positions = np.tile(rows.index, (len(axes), 1))
    if request.pair is not None:
        pairs = pair_up(labels_of(rows.frame[PAIR], request.pair), rows)
        check_pair_designs(design, pairs, rows, request.pair)
        units = _join_pairs(units, pairs)
        positions = np.where(pairs < 0, -1, rows.index[pairs])
    model_columns = [*request.columns, *(name for axis in axes for name in axis.columns)]
    identifiers = find_identifiers(frame, model_columns)
    declared_ids = [*_grouping_columns(frame, request), *named_identifiers(identifiers)]
    return units, Reading(
        predictors=AXES if len(axes) == 2 else ("",),
        codings=tuple(codings),
        standardisers=tuple(standardisers),
        axes=tuple(axis.name for axis in axes),
        titles=time_titles(request.times, [axis.name for axis in axes]),
        scale=axes[0].scale,
        n_obs=as_count(design.counts.sum()),
        n_dropped=rows.n_dropped,
        dropped=rows.dropped,
        fitted_rows=FittedRows.of_members(frame, positions, codings),
        pair=request.pair,
        baseline_by=strata.baseline_by,
        strata=strata.labels,
        crossed_columns=() if strata.crossed_values is None else request.baseline_by,
        crossed_values=strata.crossed_values,
        positions=positions,
        n_rows=frame.height,
        kinds=kinds,
        identifiers=checksums(frame, identifiers),
        ids=pack_ids(frame, [*declared_ids, *identifiers]) or None,
    )


def _grouping_columns(frame: pl.DataFrame, request: MarginRequest) -> list[str]:
    """Return the table's columns that were given as `pair` or `cluster`, which may name people.

    A computed expression is left out, since its values are nobody's ids.
    """
    cluster = request.cluster
    clusters = [cluster.first, cluster.second] if isinstance(cluster, TwoWay) else [cluster]
    names = []
    for column in [request.pair, *clusters]:
        if isinstance(column, str):
            names.append(column)
        elif column is not None and column.meta.is_column():
            names += column.meta.root_names()
    return [find_column(name, frame.columns) for name in names]


def _has_covariates(rows: Rows, formula: Formula, is_seen: Bools, member: str) -> Bools:
    """Say which rows have all of one member's covariates, and warn of seen times that do not.

    In the wide form, a member that lacks a covariate leaves its partner in the sample.
    """
    numbered = replace(rows, index=np.arange(len(rows)))
    complete = drop_incomplete(numbered, formula.columns(rows.frame.columns))
    is_complete = np.zeros(len(rows), bool)
    is_complete[complete.index] = True
    n_lost = np.count_nonzero(is_seen & ~is_complete)
    if n_lost:
        caution(
            f"Left out the {member} time of {n_lost:,} rows of {THE_DATA}, for missing values in "
            f"{', '.join(map(repr, complete.dropped))}. The other time still counts."
        )
    return is_complete


def _code_covariates(
    formula: Formula, rows: Rows, is_complete: Bools, design: Design, where: str
) -> tuple[Coding, Standardiser, Floats]:
    """Return a formula's coding, its standardiser, and the standardised covariates: terms × rows.

    Both are learnt from the complete rows, and the other rows get covariates of zero. `where` is
    what a message calls the terms.
    """
    complete = rows.take(is_complete)
    counts = design.counts[is_complete]
    coding = build_coding(formula, complete, None if (counts == 1).all() else counts)
    n_terms = len(coding.names)
    if n_terms > MOST_COEFFICIENTS:
        raise DataError(
            f"{where} have {n_terms:,} coefficients, and the limit is {MOST_COEFFICIENTS:,}. Merge "
            "levels, or leave terms out."
        )
    raw = np.ascontiguousarray(coding.dense(complete).T)
    standardiser = standardiser_of(raw, design.weights[is_complete], coding.names, where)
    if is_complete.all():
        return coding, standardiser, standardiser.apply(raw)
    matrix = np.zeros((n_terms, len(rows)))
    matrix[:, is_complete] = standardiser.apply(raw)
    return coding, standardiser, matrix


def _find_strata(rows: Rows, request: MarginRequest) -> _Strata:
    """Give a baseline to each value of `baseline_by`, or to each combination that occurs."""
    columns = request.baseline_labels(rows)
    codes = np.zeros(len(rows), np.int64)
    if not columns:
        return _Strata(codes)
    if len(columns) == 1:
        labels, codes = _number_values(columns[0])
        return _Strata(codes, request.baseline_by[0], labels)
    for column in columns:
        values, value_codes = _number_values(column)
        # Renumbering after each column keeps the codes below the number of rows.
        _, first_rows, codes = np.unique(
            codes * len(values) + value_codes, return_index=True, return_inverse=True
        )
    crossed_values = pl.DataFrame(
        {str(position): column.gather(first_rows) for position, column in enumerate(columns)}
    )
    name = ", ".join(column.name for column in columns)
    joined = [", ".join(map(str, combination)) for combination in crossed_values.iter_rows()]
    return _Strata(codes, name, pl.Series(name, joined), crossed_values)


def _number_values(column: pl.Series) -> tuple[pl.Series, Ints]:
    """Return a column's distinct values in sorted order, and each row's position among them."""
    values = column.unique().sort()
    return values, values.search_sorted(column).to_numpy().astype(np.int64)


def _check_events(axis: Intervals, right: Floats) -> None:
    """Refuse a time that is not known to have ended in any row."""
    if not np.isfinite(right).any():
        raise DataError(
            f"{axis.where}: every time is censored or missing, so nothing can be "
            "estimated. Check the limits or the event flags."
        )


def _warn_of_rounding(axis: Intervals, counts: Floats) -> None:
    """Warn if the exact times look rounded, since a smooth baseline takes them for instants."""
    if look_rounded(axis.left, axis.right, counts):
        is_exact = axis.left == axis.right
        n_exact = counts @ is_exact
        values = np.unique(axis.left[is_exact])
        caution(
            f"{axis.where}: the {n_exact:,.0f} exact times take only {len(values):,} values, "
            "so they look rounded, which shifts the baseline. Give each the interval that it "
            "stands for: from t to t + 1 for completed years, from t − 1 to t if rounded up. "
            "If follow-up ends within such an interval, censor the row at its start, even if the "
            "event came in it."
        )


def _count_kinds(left: Floats, right: Floats, counts: Floats) -> dict[str, float]:
    """Count the times with each kind of censoring that occurs. The limits are times × rows."""
    has_left = left > 0
    has_right = np.isfinite(right)
    is_exact = left == right
    kinds = {
        "exact": is_exact,
        "in an interval": has_left & has_right & ~is_exact,
        "left-censored": ~has_left & has_right & ~is_exact,
        "right-censored": has_left & ~has_right,
        "missing": ~has_left & ~has_right,
    }
    return {
        kind: as_count((is_kind @ counts).sum()) for kind, is_kind in kinds.items() if is_kind.any()
    }


def _join_pairs(singles: DurationSample, pairs: Ints) -> DurationSample:
    """Join single times into units of two members.

    `pairs` has each member's position among the singles, as 2 × pairs. An absent partner has the
    position −1, and gets a wholly unknown time and covariates of zero.
    """
    is_present = pairs >= 0

    def by_member(values: Floats, if_absent: float) -> Floats:
        """Rearrange the singles' values, which are 1 × rows, as 2 × pairs."""
        return np.where(is_present, values[0, pairs], if_absent)

    (regressors,) = singles.regressors
    members = tuple(
        Regressors(regressors.covariates[:, rows] * has_row, regressors.strata[rows])
        for rows, has_row in zip(pairs, is_present, strict=True)
    )
    left = by_member(singles.limits.left, -np.inf)
    right = by_member(singles.limits.right, np.inf)
    entry = None if singles.entry is None else by_member(singles.entry, -np.inf)
    return DurationSample(members, Rectangles(left, right), entry, singles.design.take(pairs[0]))
