"""This module codes the formulas once for all the samples, so that their columns mean the same.

To code a formula is to learn from the rows how its terms become numeric columns: the levels
(categories) of each factor, and the means or knots of each transform. The result is a `Coding`. A
row's kind says which sample it is in and where it lies relative to the limits, and a piece is a
chunk of rows of one kind. The refreshment sample is the clean one, neither censored nor truncated.
"""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np
import polars as pl

from bicens._errors import DataError
from bicens._formulas.building import CodingBuilder, fit_transforms
from bicens._formulas.coding import Coding
from bicens._formulas.factors import State
from bicens._formulas.parsing import Factor, Formula
from bicens._frames.rows import Rows
from bicens._limited.regions import IN_REFRESHMENT, Regions, RowKind
from bicens._limited.source import Piece, Source

# An observer is given a piece, the builder of one formula, and the levels found in that piece.
LevelObserver: TypeAlias = Callable[[Piece, CodingBuilder, Mapping[Factor, list[Any]]], None]

# The rows of these kinds have the true value of every column.
_EXACT = (RowKind.MASTER, *IN_REFRESHMENT)


def build_codings(
    formulas: Sequence[Formula], source: Source, observer: LevelObserver | None = None
) -> tuple[list[Coding], Rows]:
    """Return the coding of each formula, and some pilot rows whose values are all exact.

    Transforms such as center(x) first learn from the rows. Then one pass finds the levels of the
    categorical factors, and tells the `observer` which it finds in each piece.
    """
    regions = source.request.regions
    state = _learn_transforms(formulas, source)
    pilot = next(iter(source.only(_EXACT))).patterns.rows
    builders = [CodingBuilder(formula, pilot, state) for formula in formulas]
    if any(builder.has_levels for builder in builders):
        for piece in source:
            for builder in builders:
                levels = builder.see(piece.patterns.rows, regions.unobserved_columns(piece.kind))
                if observer is not None:
                    observer(piece, builder, levels)
    return [builder.coding() for builder in builders], pilot


def check_outcome(coding: Coding, formula: Formula) -> None:
    """Refuse an outcome that is categorical, or has more than one column."""
    if coding.levels or len(coding.names) != 1:
        raise DataError(
            f"The outcome {formula.text!r} must be one column of numbers. "
            "For a category, write a comparison such as I(status == 'married')."
        )


def _learn_transforms(formulas: Sequence[Formula], source: Source) -> State:
    """Return what the formulas' transforms learn from the rows, such as means and knots."""
    has_refreshment = bool(source.totals[list(IN_REFRESHMENT)].any())
    factors = [factor for formula in formulas for factor in formula.factors if factor.is_stateful]
    state: State = {}
    for factor in dict.fromkeys(factors):
        kinds: Sequence[RowKind] = tuple(RowKind)
        if has_refreshment:
            kinds = _kinds_to_learn_from(factor, source.request.regions)
        _learn_transform(factor, source.only(kinds), state)
    return state


def _kinds_to_learn_from(factor: Factor, regions: Regions) -> Sequence[RowKind]:
    """Return the kinds of row that show the true distribution of the columns of a transform."""
    reads_censored = not set(factor.names).isdisjoint(regions.censored_columns)
    if not (reads_censored or regions.truncates):
        return tuple(RowKind)
    if factor.is_spline:
        # A spline must span every value at which it is evaluated.
        return _EXACT if reads_censored else tuple(RowKind)
    return IN_REFRESHMENT


def _learn_transform(factor: Factor, source: Source, state: State) -> None:
    """Collect a factor's columns from the source, and add what its transforms learn to `state`."""
    frames = []
    indices = []
    weights = []
    for piece in source:
        frame = piece.rows.frame.select(factor.columns(piece.rows.frame.columns))
        # The categoricals of two samples may number their levels differently.
        categorical = [series.name for series in frame if type(series.dtype) is pl.Categorical]
        frames.append(frame.cast(dict.fromkeys(categorical, pl.String)))
        indices.append(piece.rows.index)
        weights.append(piece.weights)
    rows = Rows(
        pl.concat(frames, how="vertical_relaxed"),
        np.concatenate(indices),
        " or ".join(source.frames),
    )
    request = source.request
    has_frequency_weights = request.weights is not None and not request.has_sampling_weights
    fit_transforms(factor, rows, state, np.concatenate(weights) if has_frequency_weights else None)
