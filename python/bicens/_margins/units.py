"""From the user's table to validated units."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import polars as pl

from bicens._arrays import Bools, Floats, Ints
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
from bicens._frames.identifiers import checksums
from bicens._frames.numbering import THE_DATA
from bicens._frames.rows import Rows, drop_incomplete
from bicens._frames.tables import Column
from bicens._results.fit import as_count
from bicens._runtime.cautions import caution
from bicens._runtime.options import option
from bicens._sample.design import Design
from bicens._sample.observations import read_table
from bicens._sample.reading import Request
from bicens._times.intervals import Intervals

PAIR, BASELINE_BY = "(pair)", "(baseline by)"
# A Newton step costs the cube of these.
MOST_COEFFICIENTS = 1000


@dataclass(frozen=True, eq=False, kw_only=True)
class MarginRequest(Request):
    formulas: Sequence[Formula]
    """One for each time."""
    is_smooth: bool
    """Whether the baselines have a density."""
    pair: Column | None = None
    baseline_by: Column | None = None
    """Both as the user gave them. Their values come among the `extras`."""

    def checked(self, time: Intervals) -> Intervals:
        cox = option("baseline", "cox")
        takes_zero = cox if self.pair is None and len(self.times) == 1 else f"icreg with {cox}"
        check_durations(time, zero_allowed=not self.is_smooth, takes_zero=takes_zero)
        return time

    def amended(self, rows: Rows) -> tuple[Rows, list[pl.Series]]:
        given = {PAIR: self.pair, BASELINE_BY: self.baseline_by}
        return rows, [
            labels_of(rows.frame[key], column)
            for key, column in given.items()
            if column is not None
        ]


def read_units(frame: pl.DataFrame, request: MarginRequest) -> tuple[DurationSample, Reading]:
    observations, rows = read_table(frame, request)
    axes, design = observations.times, observations.design
    check_one_clock(axes)
    caution(observations.doubt)
    entry = np.array([np.full(len(rows), -np.inf) if it.entry is None else it.entry for it in axes])
    left, right = np.array([it.left for it in axes]), np.array([it.right for it in axes])
    strata, codes = _strata(rows, request)
    codings, standardisers, members = [], [], []
    for place, formula in enumerate(request.formulas):
        seen = (left[place] > 0) | (right[place] < np.inf)
        has_row = _with_covariates(rows, formula, seen, AXES[place])
        left[place, ~has_row] = entry[place, ~has_row] = -np.inf
        right[place, ~has_row] = np.inf
        _check_events(axes[place], right[place])
        if request.is_smooth:
            _warn_of_rounding(axes[place], design.counts)
        where = "The terms" + f" of {AXES[place]!r}" * (len(axes) > 1)
        coding, standardiser, matrix = _code(formula, rows, has_row, design, where)
        codings.append(coding)
        standardisers.append(standardiser)
        members.append(Regressors(matrix, codes))
    kinds = _count_kinds(left, right, design.counts)
    limits = Rectangles(left, right, (axes[0].closed, axes[-1].closed))
    # An entry at 0 matters only beside events at 0, of which that row was not at risk.
    enters_late = (entry > 0).any() or ((entry == 0).any() and (right == 0).any())
    units = DurationSample(tuple(members), limits, entry if enters_late else None, design)
    positions = np.tile(rows.index, (len(axes), 1))
    if request.pair is not None:
        places = pair_up(labels_of(rows.frame[PAIR], request.pair), rows)
        check_pair_designs(design, places, rows, request.pair)
        units, positions = _paired(units, places), np.where(places < 0, -1, rows.index[places])
    columns_read = [*request.columns, *(name for axis in axes for name in axis.columns)]
    return units, Reading(
        predictors=AXES if len(axes) == 2 else ("",),
        codings=tuple(codings),
        standardisers=tuple(standardisers),
        axes=tuple(axis.name for axis in axes),
        scale=axes[0].scale,
        n_obs=as_count(design.counts.sum()),
        n_dropped=rows.n_dropped,
        dropped=rows.dropped,
        pair=request.pair,
        baseline_by=request.baseline_by,
        strata=strata,
        positions=positions,
        n_rows=frame.height,
        kinds=kinds,
        identifiers=checksums(frame, columns_read),
    )


def _with_covariates(rows: Rows, formula: Formula, seen: Bools, member: str) -> Bools:
    """In the wide form, a member without its own covariates leaves its partner in the sample."""
    numbered = replace(rows, index=np.arange(len(rows)))
    complete = drop_incomplete(numbered, formula.columns(rows.frame.columns))
    has_row = np.zeros(len(rows), bool)
    has_row[complete.index] = True
    if len(complete) < len(rows) and (lost := int((seen & ~has_row).sum())):
        caution(
            f"Left out the {member} time of {lost:,} rows of {THE_DATA}, for missing values in "
            f"{', '.join(map(repr, complete.dropped))}. The other time still counts."
        )
    return has_row


def _code(
    formula: Formula, rows: Rows, has_row: Bools, design: Design, where: str
) -> tuple[Coding, Standardiser, Floats]:
    own, counts = rows.take(has_row), design.counts[has_row]
    coding = build_coding(formula, own, None if (counts == 1).all() else counts)
    if (width := len(coding.names)) > MOST_COEFFICIENTS:
        raise DataError(
            f"{where} have {width:,} coefficients, and the limit is {MOST_COEFFICIENTS:,}. Merge "
            "levels, or leave terms out."
        )
    raw = np.ascontiguousarray(coding.dense(own).T)
    standardiser = standardiser_of(raw, design.weights[has_row], coding.names, where)
    if has_row.all():
        return coding, standardiser, standardiser.apply(raw)
    matrix = np.zeros((width, len(rows)))
    matrix[:, has_row] = standardiser.apply(raw)
    return coding, standardiser, matrix


def _strata(rows: Rows, request: MarginRequest) -> tuple[pl.Series | None, Ints]:
    if request.baseline_by is None:
        return None, np.zeros(len(rows), np.int64)
    labels = labels_of(rows.frame[BASELINE_BY], request.baseline_by)
    strata = labels.unique().sort()
    return strata, strata.search_sorted(labels).to_numpy().astype(np.int64)


def _check_events(axis: Intervals, right: Floats) -> None:
    if not np.isfinite(right).any():
        raise DataError(
            f"{axis.where}: every time is censored or missing, so nothing can be "
            "estimated. Check the limits or the event flags."
        )


def _warn_of_rounding(axis: Intervals, counts: Floats) -> None:
    """A smooth baseline takes an exact time for a density, which a whole year is not."""
    if look_rounded(axis.left, axis.right, counts):
        exact = axis.left == axis.right
        total = counts @ exact
        values = np.unique(axis.left[exact])
        caution(
            f"{axis.where}: the {total:,.0f} exact times take only {len(values):,} values, "
            "so they look rounded, which shifts the baseline. Give each the interval that it "
            "stands for: from t to t + 1 for completed years, from t − 1 to t if rounded up. "
            "If follow-up ends within such an interval, censor the row at its start, even if the "
            "event came in it."
        )


def _count_kinds(left: Floats, right: Floats, counts: Floats) -> dict[str, float]:
    has_left, has_right, exact = left > 0, np.isfinite(right), left == right
    kinds = {
        "exact": exact,
        "in an interval": has_left & has_right & ~exact,
        "left-censored": ~has_left & has_right & ~exact,
        "right-censored": has_left & ~has_right,
        "missing": ~has_left & ~has_right,
    }
    return {name: as_count((it @ counts).sum()) for name, it in kinds.items() if it.any()}


def _paired(singles: DurationSample, places: Ints) -> DurationSample:
    def spread(values: Floats, absent: float) -> Floats:
        return np.where(places < 0, absent, values[0, places])

    (member,), limits = singles.regressors, singles.limits
    return DurationSample(
        tuple(Regressors(member.covariates[:, at] * (at >= 0), member.strata[at]) for at in places),
        Rectangles(spread(limits.left, -np.inf), spread(limits.right, np.inf)),
        None if singles.entry is None else spread(singles.entry, -np.inf),
        singles.design.take(places[0]),
    )
