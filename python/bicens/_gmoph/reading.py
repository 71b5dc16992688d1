"""From the user's table to a validated sample."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np
import polars as pl

from bicens._arrays import Floats
from bicens._durations.rectangles import Rectangles
from bicens._durations.standardising import Standardiser, to_user_units
from bicens._errors import DataError
from bicens._formulas.building import build_coding
from bicens._formulas.coding import Coding
from bicens._formulas.collinearity import refuse_collinear
from bicens._formulas.parsing import Formula, parse_terms
from bicens._frames.rows import Rows
from bicens._frames.tables import refuse_rows
from bicens._gmoph.breaks import EXTREME, how_to_unround, is_extreme
from bicens._gmoph.sample import SHOCKS, ModelMatrices, PairSample, merge
from bicens._results.fit import as_count
from bicens._runtime.cautions import caution
from bicens._runtime.options import option
from bicens._sample.design import Design
from bicens._sample.observations import read_table
from bicens._sample.reading import Request
from bicens._sample.streaming import repeats_rows
from bicens._times.intervals import Intervals
from bicens._times.scales import Scale

# A Newton step costs the cube of this.
MOST_COEFFICIENTS = 1500
# If nearly all rows differ, counting equal ones would cost more than it saves.
_MOSTLY_DISTINCT = 0.95


@dataclass(frozen=True)
class Covariates:
    """How each shock's standardised covariates are made from a table."""

    codings: tuple[Coding, ...]
    standardisers: tuple[Standardiser, ...]

    @property
    def terms(self) -> tuple[str, ...]:
        shocks = zip(SHOCKS, self.codings, strict=True)
        return tuple(f"{shock}.{name}" for shock, coding in shocks for name in coding.names)

    @property
    def columns(self) -> list[str]:
        return list(dict.fromkeys(name for coding in self.codings for name in coding.columns))

    @property
    def to_user_units(self) -> Floats:
        return to_user_units(self.standardisers)

    def matrices(self, rows: Rows) -> ModelMatrices:
        shocks = zip(self.codings, self.standardisers, strict=True)
        return tuple(standardiser.apply(coding.dense(rows).T) for coding, standardiser in shocks)


@dataclass(frozen=True)
class Study:
    """Everything that was read from the user's table."""

    sample: PairSample
    covariates: Covariates
    axes: tuple[str, ...]
    scale: Scale
    n_obs: float
    n_dropped: int
    dropped: Mapping[str, int]

    @property
    def unit(self) -> str:
        """What follows a time in a message."""
        return " days" * (self.scale.dtype == pl.Duration)


@dataclass(frozen=True, eq=False, kw_only=True)
class PairRequest(Request):
    formulas: list[Formula]
    """One for each shock."""
    zero_allowed: bool

    def checked(self, time: Intervals) -> Intervals:
        _check_durations(time, self.zero_allowed)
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


def read_study(frame: pl.DataFrame, request: PairRequest) -> Study:
    observations, rows = read_table(frame, request)
    axes, design = observations.times, observations.design
    _check_information(axes)
    caution(observations.doubt)
    repeats = None if (design.counts == 1).all() else design.counts
    sample, covariates = _code(request.formulas, rows, repeats, _rectangles(axes), design)
    _warn_of_rounded_times(sample)
    return Study(
        sample,
        covariates,
        tuple(axis.name for axis in axes),
        axes[0].scale,
        as_count(design.counts.sum()),
        rows.n_dropped,
        rows.dropped,
    )


def _check_durations(axis: Intervals, zero_allowed: bool) -> None:
    where = _where(axis)
    if not axis.scale.has_zero:
        raise DataError(
            f"{where}: these are points in time, and gmoph needs durations that start at 0. "
            "Subtract each pair's start, as in pl.col('end') - pl.col('start')."
        )
    if axis.entry is not None:
        refuse_rows(
            axis.entry > 0,
            where,
            "enters after time 0, and gmoph cannot allow for delayed entry",
            "Ignoring the entry times would understate the hazards. Keep only the pairs that "
            f"were followed from time 0, or give each duration with its {option('entry')} to "
            "npmle, which can.",
        )
    negative = ((axis.left < 0) & (axis.left > -np.inf)) | (axis.right < 0)
    refuse_rows(
        negative,
        where,
        "has a negative duration",
        "Durations start at 0: correct the row, or use null for an end that is unknown.",
    )
    refuse_rows(
        is_extreme(axis.left) | is_extreme(axis.right),
        where,
        f"has a time {EXTREME}",
        "If it stands for an open end, make it null. Otherwise change the unit of time.",
    )
    refuse_rows(
        (axis.right == 0) & ((axis.left < 0) | (not zero_allowed)),
        where,
        "has ended by time 0, which the model gives no probability",
        "Give the interval from 0 in which it ended. Remove the row only if it never began.",
    )


def _check_information(axes: list[Intervals]) -> None:
    if len({axis.scale.dtype == pl.Duration for axis in axes}) > 1:
        raise DataError(
            f"{_where(*axes)}: one time is a Duration and the "
            "other a number, but both must run on one clock. Give them the same type."
        )
    for axis in axes:
        if not ((axis.left > 0) | ((axis.right > 0) & (axis.right < np.inf))).any():
            raise DataError(
                f"{_where(axis)}: the time is missing or zero in every row used. "
                "gmoph needs both durations of at least some pairs."
            )
    if not any(np.isfinite(axis.right).any() for axis in axes):
        raise DataError(
            f"{_where(*axes)}: every duration is censored, so no "
            "hazard can be estimated. Check the limits or the event flags."
        )


def _where(*axes: Intervals) -> str:
    *others, last = (repr(column) for axis in axes for column in axis.columns)
    return f"Columns {', '.join(others)} and {last}" if others else f"Column {last}"


def _rectangles(axes: list[Intervals]) -> Rectangles:
    left, right = np.array([axis.left for axis in axes]), np.array([axis.right for axis in axes])
    return Rectangles(left, right, (axes[0].closed, axes[1].closed))


def _code(
    formulas: list[Formula],
    rows: Rows,
    repeats: Floats | None,
    rectangles: Rectangles,
    design: Design,
) -> tuple[PairSample, Covariates]:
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
        standardisers[text] = _standardiser(matrix, sample.design.weights, coding.names, where)
        matrices[text] = standardisers[text].apply(matrix)
    return (
        replace(sample, matrices=tuple(matrices[text] for text in texts)),
        Covariates(tuple(codings[t] for t in texts), tuple(standardisers[t] for t in texts)),
    )


def _check_width(codings: list[Coding]) -> None:
    if (count := sum(len(coding.names) for coding in codings)) > MOST_COEFFICIENTS:
        raise DataError(
            f"The formulas give the three shocks {count:,} coefficients, and the limit is "
            f"{MOST_COEFFICIENTS:,}. Merge levels, or leave terms out of some shocks."
        )


def _standardiser(matrix: Floats, weights: Floats, names: list[str], where: str) -> Standardiser:
    # Measuring from one of the rows keeps the digits of a column such as a year.
    shifted = matrix - matrix[:, :1]
    for name, column in zip(names, shifted, strict=True):
        if not column.any():
            raise DataError(
                f"{where} are collinear: {name!r} is constant in the rows used, and the baseline "
                "hazard already holds a constant. Leave it out."
            )
    shares = weights / weights.sum()
    with np.errstate(over="ignore", invalid="ignore"):
        means = shifted @ shares
        shifted -= means[:, None]
        covariance = (shifted * shares) @ shifted.T
    if names:
        refuse_collinear(covariance, names, where)
    return Standardiser.of(matrix[:, 0] + means, covariance)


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
