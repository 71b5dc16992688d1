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
from bicens._formulas.parsing import Formula
from bicens._frames.rows import Rows, complete_rows
from bicens._frames.tables import label, refuse_rows, select
from bicens._gmoph.breaks import EXTREME, how_to_unround, is_extreme
from bicens._gmoph.request import PairRequest
from bicens._gmoph.sample import SHOCKS, ModelMatrices, PairSample, merge
from bicens._results.fit import as_count
from bicens._runtime.cautions import caution
from bicens._runtime.options import option
from bicens._sample.design import Design, cluster_codes
from bicens._sample.weights import doubt_weights, read_weights
from bicens._times.intervals import Intervals, read_intervals
from bicens._times.scales import Scale

# A Newton step costs the cube of this.
MOST_COEFFICIENTS = 1500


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


def read_study(frame: pl.DataFrame, request: PairRequest, *, zero_allowed: bool) -> Study:
    axes = read_intervals(frame, request.times)
    _check_durations(axes, zero_allowed)
    row_weights = read_weights(frame, request.weights, request.weight_type)
    labels = [] if request.cluster is None else select(frame, [request.cluster])
    counts = None if request.counts is None else frame[request.counts].to_numpy()
    rows = complete_rows(frame, request.covariates(frame.columns), also=labels, counts=counts)
    if row_weights is not None:
        rows = rows.take(row_weights[rows.index] > 0)
        row_weights = row_weights[rows.index]
        if not len(rows):
            raise DataError("No complete row has a positive weight. Check the weights.")
    if len(rows) < len(axes[0].left):
        axes = [axis.take(rows.index) for axis in axes]
    _check_information(axes)

    if request.weights is not None and request.weight_type is None:
        limits = [pl.Series(limit) for axis in axes for limit in (axis.left, axis.right)]
        values = pl.DataFrame({str(at): it for at, it in enumerate([*limits, *rows.frame])})
        caution(doubt_weights(row_weights, None, label(request.weights), values))

    repeats = row_weights if request.weight_type != "sampling" else None
    clusters = cluster_codes(labels[0].gather(rows.index)) if labels else None
    design = Design.of(len(rows), row_weights, request.weight_type, clusters)
    if counts is not None:
        counts = counts[rows.index]
        repeats = counts if repeats is None else repeats * counts
        design = replace(design, counts=design.counts * counts)
    sample, covariates = _code(request.formulas, rows, repeats, _rectangles(axes), design)
    _warn_of_rounded_times(sample)
    return Study(
        sample,
        covariates,
        tuple(axis.name for axis in axes),
        axes[0].scale,
        as_count(len(rows) if repeats is None else repeats.sum()),
        rows.n_dropped,
        rows.dropped,
    )


def _check_durations(axes: list[Intervals], zero_allowed: bool) -> None:
    for axis in axes:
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
    if len({axis.scale.dtype == pl.Duration for axis in axes}) > 1:
        raise DataError(
            f"{_where(*axes)}: one time is a Duration and the "
            "other a number, but both must run on one clock. Give them the same type."
        )


def _check_information(axes: list[Intervals]) -> None:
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
