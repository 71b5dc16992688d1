"""One coding of the formulas for both samples."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import polars as pl

from bicens._errors import DataError, listing, warn
from bicens._gmm.regions import IN_MASTER, IN_REFRESHMENT, Regions, Stratum
from bicens._gmm.source import Source
from bicens._input.coding import Coding
from bicens._input.factors import State
from bicens._input.formulas import Factor, Formula
from bicens._input.learning import Learner, learn_transforms
from bicens._input.rows import Rows

_EXACT = (Stratum.MASTER, *IN_REFRESHMENT)
_SHOWN = 5


def learn_codings(formulas: Sequence[Formula], source: Source) -> tuple[list[Coding], Rows]:
    """The codings, and some rows with exact values."""
    regions, combining = source.request.regions, bool(source.totals[list(IN_REFRESHMENT)].any())
    state: State = {}
    for factor in dict.fromkeys(f for formula in formulas for f in formula.factors if f.learns):
        strata = _teachers(factor, regions) if combining else tuple(Stratum)
        _learn(factor, source.only(strata), state)
    pilot = next(iter(source.only(_EXACT))).cells.rows
    learners = [Learner(formula, pilot, state) for formula in formulas]
    seen: dict[Factor, dict[Any, set[Stratum]]] = defaultdict(lambda: defaultdict(set))
    for piece in source if any(learner.has_levels for learner in learners) else ():
        unobserved = regions.censored_columns if piece.stratum == Stratum.CENSORED else ()
        for learner in learners:
            for factor, levels in learner.see(piece.cells.rows, unobserved).items():
                for level in levels:
                    seen[factor][level].add(piece.stratum)
    codings = [learner.coding() for learner in learners]
    for factor, strata_by_level in seen.items() if combining else ():
        _check_levels(factor, strata_by_level, regions)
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
    repeats = source.request.weights is not None and source.request.weight_type == "frequency"
    learn_transforms(factor, rows, state, np.concatenate(weights) if repeats else None)


def _check_levels(factor: Factor, strata: Mapping[Any, set[Stratum]], regions: Regions) -> None:
    def named(levels: Sequence[Any]) -> str:
        return f"The level{'s' * (len(levels) > 1)} {listing(levels, _SHOWN)} of {factor.text!r}"

    def where(present: set[Stratum], absent: set[Stratum]) -> list[Any]:
        return sorted(
            level for level, found in strata.items() if found & present and not found & absent
        )

    master, clean = set(IN_MASTER), set(IN_REFRESHMENT)
    alone = where(master, clean)
    recode = "Check that both samples spell the levels alike; then merge levels, or drop the rows."
    if alone and (regions.truncates or any(Stratum.CENSORED in strata[it] for it in alone)):
        raise DataError(
            f"{named(alone)} cannot be identified: found in the master sample only, with no "
            f"refreshment row to show what the master hides. {recode}"
        )
    if blind := where({Stratum.CENSORED}, {Stratum.BEYOND}):
        raise DataError(
            f"{named(blind)} cannot be identified: censored in the master, with no refreshment "
            "row at or beyond the limit. Merge levels, or use a larger refreshment sample."
        )
    # The master lacks some levels by design if the factor reads a column that limits it.
    expected = not set(factor.names).isdisjoint(regions.columns)
    for levels, sample in (
        (alone, "master"),
        ([] if expected else where(clean, master), "refreshment"),
    ):
        if levels:
            warn(
                f"{named(levels)}: found in the {sample} sample only. "
                "Check that both samples spell the levels alike."
            )
