"""This module reads the user's table into a validated sample of pairs.

A `Reading` records how the table was read, so that new rows can be read alike. A coding turns a
formula's terms into numeric columns, and a standardiser centres and scales those columns. A
rectangle is the pair of intervals (left, right] in which a row's two durations lie.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np
import polars as pl

from bicens._durations.fitted_rows import FittedRows
from bicens._durations.reading import Reading
from bicens._durations.rectangles import Rectangles
from bicens._durations.standardising import Standardiser, standardiser_of
from bicens._durations.valid_times import (
    check_durations,
    check_one_clock,
)
from bicens._errors import DataError
from bicens._formulas.building import build_coding
from bicens._formulas.coding import Coding
from bicens._formulas.parsing import Formula, parse_terms
from bicens._frames.rows import Rows
from bicens._frames.tables import refuse_rows
from bicens._gmoph.breaks import how_to_unround
from bicens._gmoph.sample import SHOCKS, PairSample, merge
from bicens._results.fit import as_count
from bicens._runtime.cautions import caution
from bicens._runtime.options import option
from bicens._sample.design import Design
from bicens._sample.observations import read_table
from bicens._sample.reading import Request
from bicens._sample.streaming import repeats_rows
from bicens._times.intervals import Intervals, name_columns
from bicens._times.titles import time_titles

# The most coefficients in all three shocks. A Newton step costs the cube of their number.
MOST_COEFFICIENTS = 1500
# If more than this share of a lazy table's rows are distinct, counting equal ones would cost more
# than it saves.
_MOSTLY_DISTINCT = 0.95
# With fewer ties than this, rounding cannot be told from a common shock.
_FEWEST_TIES = 10


@dataclass(frozen=True, eq=False, kw_only=True)
class PairRequest(Request):
    """A PairRequest says what `gmoph` reads from a table."""

    formulas: list[Formula]
    """The formula of each shock."""
    zero_allowed: bool
    """Whether the baselines give an event at exactly 0 a density."""

    def checked(self, time: Intervals) -> Intervals:
        """Return the time, and refuse it if it is no duration or has a delayed entry."""
        check_durations(time, self.zero_allowed, option("baseline", "piecewise"))
        if time.entry is not None:
            refuse_rows(
                time.entry > 0,
                time.where,
                "enters after time 0, and gmoph cannot allow for delayed entry",
                "Ignoring the entry times would understate the hazards. Keep only the pairs that "
                "were followed from time 0, or use copula, which can. npmle and icreg can for each "
                "time alone.",
            )
        return time

    def is_worth_merging(self, query: pl.LazyFrame) -> bool:
        """Say whether a lazy table's equal rows should be counted as it is read."""
        # A transform such as bs() takes its state from every row.
        if any(factor.is_stateful for formula in self.formulas for factor in formula.factors):
            return False
        return repeats_rows(query, _MOSTLY_DISTINCT)


def parse_formulas(formula: str | Mapping[str, str]) -> list[Formula]:
    """Return each shock's formula, from one for all three or from a dict by shock."""
    by_shock = formula if isinstance(formula, Mapping) else dict.fromkeys(SHOCKS, formula)
    if unknown := [key for key in by_shock if key not in SHOCKS]:
        raise DataError(
            f"formula has the key {unknown[0]!r}, but the shocks are 'first', 'second' and 'both'."
        )
    return [parse_terms(by_shock.get(shock, "1"), constant=False) for shock in SHOCKS]


def read_pairs(frame: pl.DataFrame, request: PairRequest) -> tuple[PairSample, Reading]:
    """Return the table's distinct rows with standardised covariates, and how they were read."""
    observations, rows = read_table(frame, request)
    axes = observations.times
    design = observations.design
    _check_information(axes)
    caution(observations.doubt)
    codings = _codings(request.formulas, rows, design)
    # Shocks with the same formula share one coding, and so one matrix.
    distinct = {id(coding): coding for coding in codings}
    raw = {key: np.ascontiguousarray(coding.dense(rows).T) for key, coding in distinct.items()}
    of_shocks = tuple(raw[id(coding)] for coding in codings)
    sample, merged_rows = merge(_rectangles(axes), of_shocks, design)
    sample, standardisers = _standardised(sample, codings)
    _warn_of_rounded_times(sample)
    fitted_rows = FittedRows.of_merged(frame, rows.index, merged_rows, design.weights, codings)
    if request.counts is not None:
        fitted_rows = FittedRows(None, interacting=fitted_rows.interacting)
    return sample, Reading(
        predictors=SHOCKS,
        codings=codings,
        standardisers=standardisers,
        axes=tuple(axis.name for axis in axes),
        titles=time_titles(request.times, [axis.name for axis in axes]),
        scale=axes[0].scale,
        n_obs=as_count(design.counts.sum()),
        n_dropped=rows.n_dropped,
        dropped=rows.dropped,
        fitted_rows=fitted_rows,
    )


def _check_information(axes: list[Intervals]) -> None:
    """Refuse times from which no hazard could be estimated."""
    check_one_clock(axes)
    for axis in axes:
        has_positive_limit = (axis.left > 0) | ((axis.right > 0) & (axis.right < np.inf))
        if not has_positive_limit.any():
            raise DataError(
                f"{axis.where}: the time is missing or zero in every row used. "
                "gmoph needs both durations of at least some pairs."
            )
    if not any(np.isfinite(axis.right).any() for axis in axes):
        raise DataError(
            f"{name_columns([*axes[0].columns, *axes[1].columns])}: every duration is "
            "censored, so no hazard can be estimated. Check the limits or the event flags."
        )


def _rectangles(axes: list[Intervals]) -> Rectangles:
    """Return the two times' limits as a rectangle for each row."""
    left = np.array([axis.left for axis in axes])
    right = np.array([axis.right for axis in axes])
    return Rectangles(left, right, (axes[0].closed, axes[1].closed))


def _codings(formulas: list[Formula], rows: Rows, design: Design) -> tuple[Coding, ...]:
    """Return each shock's coding, and refuse formulas that have too many coefficients in all."""
    repeats = None if (design.counts == 1).all() else design.counts
    distinct = {formula.text: formula for formula in formulas}
    by_text = {text: build_coding(formula, rows, repeats) for text, formula in distinct.items()}
    codings = tuple(by_text[formula.text] for formula in formulas)
    n_coefficients = sum(len(coding.names) for coding in codings)
    if n_coefficients > MOST_COEFFICIENTS:
        raise DataError(
            f"The formulas give the three shocks {n_coefficients:,} coefficients, and the limit is "
            f"{MOST_COEFFICIENTS:,}. Merge levels, or leave terms out of some shocks."
        )
    return codings


def _standardised(
    sample: PairSample, codings: tuple[Coding, ...]
) -> tuple[PairSample, tuple[Standardiser, ...]]:
    """Return the sample with standardised covariates, and each shock's standardiser."""
    has_one_formula = all(coding is codings[0] for coding in codings)
    standardisers = {}
    matrices = {}
    for shock, coding, matrix in zip(SHOCKS, codings, sample.matrices, strict=True):
        if id(coding) not in standardisers:
            where = "The terms" if has_one_formula else f"The terms of {shock!r}"
            standardiser = standardiser_of(matrix, sample.design.weights, coding.names, where)
            standardisers[id(coding)] = standardiser
            matrices[id(coding)] = standardiser.apply(matrix)
    sample = replace(sample, matrices=tuple(matrices[id(coding)] for coding in codings))
    return sample, tuple(standardisers[id(coding)] for coding in codings)


def _warn_of_rounded_times(sample: PairSample) -> None:
    """Warn of exact times that tie through rounding, since every tie counts as a common shock."""
    are_both_exact = sample.rectangles.exact.all(axis=0)
    times = sample.rectangles.left[:, are_both_exact]
    counts = sample.counts()[are_both_exact]
    gaps = np.abs(times[0] - times[1])
    is_near_tie = (gaps > 0) & (gaps < 1e-13 * times[0])
    if is_near_tie.any():
        one, other = times[:, is_near_tie.argmax()].tolist()
        caution(
            f"A pair's exact times {one!r} and {other!r} differ only by rounding, but do not "
            "count as ending together. If they are meant to be equal, round both columns."
        )
    n_ties = counts @ (gaps == 0)
    if n_ties < _FEWEST_TIES:
        return
    values, positions = np.unique(times.ravel(), return_inverse=True)
    first, second = (np.bincount(own, counts, len(values)) for own in positions.reshape(2, -1))
    n_by_chance = (first @ second - n_ties) / counts.sum()
    if n_by_chance > n_ties / 10:
        caution(
            f"{n_ties:,.0f} pairs have equal exact times, and about {n_by_chance:,.0f} would by "
            "chance, because the times are rounded. Every tie counts as a common shock, which "
            f"overstates it: {how_to_unround()}."
        )
