"""From the user's table to a validated sample."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np
import polars as pl

from bicens._arrays import Floats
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

# A Newton step costs the cube of this.
MOST_COEFFICIENTS = 1500
# If nearly all rows differ, counting equal ones would cost more than it saves.
_MOSTLY_DISTINCT = 0.95


@dataclass(frozen=True, eq=False, kw_only=True)
class PairRequest(Request):
    formulas: list[Formula]
    """One for each shock."""
    zero_allowed: bool

    def checked(self, time: Intervals) -> Intervals:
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
        # A transform such as bs() takes its state from every row.
        if any(factor.is_stateful for formula in self.formulas for factor in formula.factors):
            return False
        return repeats_rows(query, _MOSTLY_DISTINCT)


def parse_formulas(formula: str | Mapping[str, str]) -> list[Formula]:
    by_shock = formula if isinstance(formula, Mapping) else dict.fromkeys(SHOCKS, formula)
    if unknown := [key for key in by_shock if key not in SHOCKS]:
        raise DataError(
            f"formula has the key {unknown[0]!r}, but the shocks are 'first', 'second' and 'both'."
        )
    return [parse_terms(by_shock.get(shock, "1"), constant=False) for shock in SHOCKS]


def read_pairs(frame: pl.DataFrame, request: PairRequest) -> tuple[PairSample, Reading]:
    observations, rows = read_table(frame, request)
    axes, design = observations.times, observations.design
    _check_information(axes)
    caution(observations.doubt)
    repeats = None if (design.counts == 1).all() else design.counts
    sample, codings, standardisers = _code(
        request.formulas, rows, repeats, _rectangles(axes), design
    )
    _warn_of_rounded_times(sample)
    return sample, Reading(
        predictors=SHOCKS,
        codings=codings,
        standardisers=standardisers,
        axes=tuple(axis.name for axis in axes),
        scale=axes[0].scale,
        n_obs=as_count(design.counts.sum()),
        n_dropped=rows.n_dropped,
        dropped=rows.dropped,
    )


def _check_information(axes: list[Intervals]) -> None:
    check_one_clock(axes)
    for axis in axes:
        if not ((axis.left > 0) | ((axis.right > 0) & (axis.right < np.inf))).any():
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
    left, right = np.array([axis.left for axis in axes]), np.array([axis.right for axis in axes])
    return Rectangles(left, right, (axes[0].closed, axes[1].closed))


def _code(
    formulas: list[Formula],
    rows: Rows,
    repeats: Floats | None,
    rectangles: Rectangles,
    design: Design,
) -> tuple[PairSample, tuple[Coding, ...], tuple[Standardiser, ...]]:
    texts = [formula.text for formula in formulas]
    by_text = dict(zip(texts, formulas, strict=True))
    codings = {text: build_coding(formula, rows, repeats) for text, formula in by_text.items()}
    _check_width([codings[text] for text in texts])
    raw = {text: np.ascontiguousarray(coding.dense(rows).T) for text, coding in codings.items()}
    sample = merge(rectangles, tuple(raw[text] for text in texts), design)
    standardisers, matrices = {}, {}
    for text, coding in codings.items():
        matrix = sample.matrices[texts.index(text)]
        where = "The terms" + f" of {SHOCKS[texts.index(text)]!r}" * (len(codings) > 1)
        standardisers[text] = standardiser_of(matrix, sample.design.weights, coding.names, where)
        matrices[text] = standardisers[text].apply(matrix)
    return (
        replace(sample, matrices=tuple(matrices[text] for text in texts)),
        tuple(codings[text] for text in texts),
        tuple(standardisers[text] for text in texts),
    )


def _check_width(codings: list[Coding]) -> None:
    if (count := sum(len(coding.names) for coding in codings)) > MOST_COEFFICIENTS:
        raise DataError(
            f"The formulas give the three shocks {count:,} coefficients, and the limit is "
            f"{MOST_COEFFICIENTS:,}. Merge levels, or leave terms out of some shocks."
        )


def _warn_of_rounded_times(sample: PairSample) -> None:
    """Only the common shock can make exact times tie, so ties from rounding inflate it."""
    both = sample.rectangles.exact.all(axis=0)
    times, counts = sample.rectangles.left[:, both], sample.counts()[both]
    gaps = np.abs(times[0] - times[1])
    if (near := (gaps > 0) & (gaps < 1e-13 * times[0])).any():
        one, other = times[:, near.argmax()].tolist()
        caution(
            f"A pair's exact times {one!r} and {other!r} differ only by rounding, but do not "
            "count as ending together. If they are meant to be equal, round both columns."
        )
    if (ties := counts @ (gaps == 0)) < 10:
        return
    values, positions = np.unique(times.ravel(), return_inverse=True)
    first, second = (np.bincount(at, counts, len(values)) for at in positions.reshape(2, -1))
    by_chance = (first @ second - ties) / counts.sum()
    if by_chance > ties / 10:
        caution(
            f"{ties:,.0f} pairs have equal exact times, and about {by_chance:,.0f} would by "
            "chance, because the times are rounded. Every tie counts as a common shock, which "
            f"overstates it: {how_to_unround()}."
        )
