"""One coding of the formulas for both samples."""

from collections.abc import Sequence

import numpy as np
import polars as pl

from bicens._errors import DataError
from bicens._formulas.building import CodingBuilder, fit_transforms
from bicens._formulas.coding import Coding
from bicens._formulas.factors import State
from bicens._formulas.parsing import Factor, Formula
from bicens._frames.rows import Rows
from bicens._limited.levels import Levels
from bicens._limited.regions import IN_REFRESHMENT, Regions, RowKind
from bicens._limited.source import Source

_EXACT = (RowKind.MASTER, *IN_REFRESHMENT)


def build_codings(formulas: Sequence[Formula], source: Source) -> tuple[list[Coding], Rows]:
    """The codings, and some rows with exact values."""
    regions, combining = source.request.regions, bool(source.totals[list(IN_REFRESHMENT)].any())
    state: State = {}
    for factor in dict.fromkeys(
        f for formula in formulas for f in formula.factors if f.is_stateful
    ):
        kinds = _kinds_for_state(factor, regions) if combining else tuple(RowKind)
        _fit_state(factor, source.only(kinds), state)
    pilot = next(iter(source.only(_EXACT))).patterns.rows
    builders = [CodingBuilder(formula, pilot, state) for formula in formulas]
    levels = Levels(regions)
    for piece in source if any(builder.has_levels for builder in builders) else ():
        for builder in builders:
            levels.see(piece, builder)
    codings = [builder.coding() for builder in builders]
    if combining:
        levels.check()
    return codings, pilot


def check_outcome(coding: Coding, formula: Formula) -> None:
    if coding.levels or len(coding.names) != 1:
        raise DataError(
            f"The outcome {formula.text!r} must be one column of numbers. "
            "For a category, write a comparison such as I(status == 'married')."
        )


def _kinds_for_state(factor: Factor, regions: Regions) -> Sequence[RowKind]:
    """A transform takes its state from the rows that show its columns' true distribution."""
    reads_censored = not set(factor.names).isdisjoint(regions.censored_columns)
    if not (reads_censored or regions.truncates):
        return tuple(RowKind)
    if factor.is_spline:
        # A spline must span every value at which it is evaluated.
        return _EXACT if reads_censored else tuple(RowKind)
    return IN_REFRESHMENT


def _fit_state(factor: Factor, source: Source, state: State) -> None:
    frames, indices, weights = [], [], []
    for piece in source:
        frame = piece.rows.frame.select(factor.columns(piece.rows.frame.columns))
        coded = [series.name for series in frame if type(series.dtype) is pl.Categorical]
        frames.append(frame.cast(dict.fromkeys(coded, pl.String)))
        indices.append(piece.rows.index)
        weights.append(piece.weights)
    rows = Rows(
        pl.concat(frames, how="vertical_relaxed"),
        np.concatenate(indices),
        " or ".join(source.frames),
    )
    repeats = source.request.weights is not None and not source.request.has_sampling_weights
    fit_transforms(factor, rows, state, np.concatenate(weights) if repeats else None)
