"""The full likelihood of the units is the probability of what was seen, given that they entered.

A time in (l, r] contributes log(S(l) − S(r)), and an exact one its log density. A unit that entered
late at e is divided by S(e). For a pair, S is the joint survival C(S₁, S₂) of its copula.

A *unit* is one time or one pair. A score *along* a direction is its inner product with that vector
of changes in the parameters.
"""

from collections.abc import Iterator

import numpy as np

from bicens._arrays import Floats
from bicens._durations.sample import DurationSample
from bicens._likelihood.contributions import (
    AnyMatrix,
    Contribution,
    WeightedContributions,
    unit_scores,
)
from bicens._margins.model import MarginModel
from bicens._margins.predictors import region_contribution

# A dense block of scores has at most this many entries, which bounds the memory.
_BLOCK_CELLS = 2_000_000


def contributions(model: MarginModel, units: DurationSample) -> list[Contribution]:
    """Return the terms log P(what was seen) and, under delayed entry, −log P(entry).

    Each has a row for every unit, and their sum is the log-likelihood.
    """
    seen = region_contribution(model, units.regressors, units.limits)
    if units.entry is None:
        return [seen]
    entered = region_contribution(model, units.regressors, units.truncation_region, factor=-1.0)
    return [seen, entered]


def contributions_by_block(
    model: MarginModel, units: DurationSample
) -> list[WeightedContributions]:
    """Return the contributions of each block of units, which serve every step of a fit."""
    return [
        WeightedContributions(block.design.weights, contributions(model, block))
        for block in units.blocks()
    ]


def scores(model: MarginModel, units: DurationSample, parameters: Floats) -> AnyMatrix:
    """Return the units' unweighted scores, as units × parameters."""
    return unit_scores(contributions(model, units), parameters, len(units))


def scores_along(
    model: MarginModel, units: DurationSample, parameters: Floats, directions: Floats
) -> Iterator[Floats]:
    """Yield the units' unweighted scores along the columns of `directions`, in dense blocks."""
    height = max(_BLOCK_CELLS // max(directions.shape[1], 1), 1)
    for block in units.blocks():
        projected = scores(model, block, parameters) @ directions
        if isinstance(projected, np.ndarray):
            yield projected
            continue
        for start in range(0, len(block), height):
            yield projected[start : start + height].toarray()
