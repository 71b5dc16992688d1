"""One coding of the formulas for both samples."""

from collections.abc import Sequence

import numpy as np
import polars as pl

from bicens._errors import DataError
from bicens._gmm.levels import Levels
from bicens._gmm.regions import IN_REFRESHMENT, Regions, Stratum
from bicens._gmm.source import Source
from bicens._input.coding import Coding
from bicens._input.factors import State
from bicens._input.formulas import Factor, Formula
from bicens._input.learning import Learner, learn_transforms
from bicens._input.rows import Rows

_EXACT = (Stratum.MASTER, *IN_REFRESHMENT)


def learn_codings(formulas: Sequence[Formula], source: Source) -> tuple[list[Coding], Rows]:
    """The codings, and some rows with exact values."""
    regions, combining = source.request.regions, bool(source.totals[list(IN_REFRESHMENT)].any())
    state: State = {}
    for factor in dict.fromkeys(f for formula in formulas for f in formula.factors if f.learns):
        strata = _teachers(factor, regions) if combining else tuple(Stratum)
        _learn(factor, source.only(strata), state)
    pilot = next(iter(source.only(_EXACT))).cells.rows
    learners = [Learner(formula, pilot, state) for formula in formulas]
    levels = Levels(regions)
    for piece in source if any(learner.has_levels for learner in learners) else ():
        for learner in learners:
            levels.see(piece, learner)
    codings = [learner.coding() for learner in learners]
    if combining:
        levels.check()
    return codings, pilot


def check_outcome(coding: Coding, formula: Formula) -> None:
    if coding.levels or len(coding.names) != 1:
        raise DataError(
            f"The outcome {formula.text!r} must be one column of numbers. "
            "For a category, write a comparison such as I(status == 'married')."
        )


def _teachers(factor: Factor, regions: Regions) -> Sequence[Stratum]:
    """The rows from which a transform learns: those that show its columns' true distribution."""
    reads_censored = not set(factor.names).isdisjoint(regions.censored_columns)
    if not (reads_censored or regions.truncates):
        return tuple(Stratum)
    if factor.is_spline:
        # A spline must span every value at which it is evaluated.
        return _EXACT if reads_censored else tuple(Stratum)
    return IN_REFRESHMENT


def _learn(factor: Factor, source: Source, state: State) -> None:
    frames, indices, weights = [], [], []
    for piece in source:
        frame = piece.rows.frame.select(factor.columns(piece.rows.frame.columns))
        frames.append(frame.cast({pl.Categorical: pl.String}))
        indices.append(piece.rows.index)
        weights.append(piece.weights)
    rows = Rows(
        pl.concat(frames, how="vertical_relaxed"),
        np.concatenate(indices),
        " or ".join(source.frames),
    )
    repeats = source.request.weights is not None and source.request.weight_type != "sampling"
    learn_transforms(factor, rows, state, np.concatenate(weights) if repeats else None)
