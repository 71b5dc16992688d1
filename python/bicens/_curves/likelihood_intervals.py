"""Likelihood-ratio intervals: the values that some distribution near the maximum gives."""

import math
from collections.abc import Sequence
from functools import partial

import numpy as np

from bicens import _core
from bicens._arrays import Bools, Floats, Ints
from bicens._curves.design_effects import design_effects
from bicens._curves.distribution import Distribution
from bicens._curves.orthants import Function
from bicens._curves.units import critical_value
from bicens._errors import ConvergenceWarning, DataError, warn
from bicens._runtime.batches import map_chunks
from bicens._runtime.native import Estimate, RankedSample, Spans, core

# Limits × distinct rows: hours.
MOST_WORK = 2e9
_LIMITS_IN_A_CHUNK = 10_000
# Design effects are rounded to powers of this, so that many limits share a call to the core.
_EFFECT_STEP = 1.02


def likelihood_interval(fitted: Distribution, points: Ints, of: Function, level: float) -> Floats:
    """The lower limits at the points, above the upper ones."""
    upper = np.repeat([False, True], len(points))
    return likelihood_limits(fitted, np.tile(points, (2, 1)), upper, of, level).reshape(2, -1)


def likelihood_limits(
    fitted: Distribution, points: Ints, upper: Bools, of: Function, level: float
) -> Floats:
    """One limit at each point. A lower one is what the most mass outside the orthant leaves."""
    if not len(points):
        return np.empty(0)
    sides, place = np.unique(np.column_stack([points, upper]), axis=0, return_inverse=True)
    if len(sides) * len(fitted.sample.rows) > MOST_WORK:
        raise DataError(
            f"On this fit, {int(MOST_WORK / len(fitted.sample.rows)):,} likelihood limits can be "
            f"had at once, and these points need {len(sides):,}. Give a coarser grid."
        )
    # At an estimate of 0 or 1 the χ² cut is too small. The other gives the exact one-sided limit.
    usual = critical_value(fitted.units, level) ** 2 / 2
    cuts = usual, max(usual, -math.log1p(-level))
    sample, powers = fitted.sample, np.zeros(len(sides), dtype=np.int64)
    if fitted.units is not None:
        # The effects allow for the weights, which the core must then take as counts.
        sample = RankedSample(*sample[:2], sample.counts * sample.weights, sample.weights**0)
        effects = design_effects(fitted, fitted.units, sides[:, :-1], of)
        powers = np.rint(np.log(effects) / np.log(_EFFECT_STEP)).astype(np.int64)
    task = partial(_limits, sample, fitted.estimate, _domain(fitted), cuts, of)
    wanted = np.column_stack([sides, powers]).tolist()
    found = map_chunks(task, wanted, "limits", _LIMITS_IN_A_CHUNK, lambda limit: limit)
    masses, converged = np.array(found).T
    if not converged.all():
        warn(
            f"The constrained fits behind {np.count_nonzero(converged == 0)} likelihood limits did "
            "not converge, so those limits may be too narrow. This can happen when weights differ "
            "by many orders of magnitude.",
            ConvergenceWarning,
        )
    mass, estimate = masses[place.ravel()], fitted.at(points, of)
    limits: Floats = np.where(upper, np.maximum(mass, estimate), np.minimum(1 - mass, estimate))
    return limits


def _domain(fitted: Distribution) -> Spans:
    """The atoms at which a time can lie: after the first entry, or after 0 where rows say so."""
    sample, spans = fitted.sample, []
    for position, axis in enumerate(fitted.axes):
        first = 1 if sample.entry is None else sample.entry.min()
        if axis.scale.has_zero and axis.values[1] == 0 and sample.rows[:, position, 0].min() >= 3:
            first = max(first, 3)
        spans.append((first, 2 * len(axis.values) - 2))
    return np.array([spans], dtype=np.uint32)


def _limits(
    sample: RankedSample,
    start: Estimate,
    domain: Spans,
    cuts: tuple[float, float],
    of: Function,
    sides: Sequence[Sequence[int]],
) -> list[tuple[float, bool]]:
    """Each of `sides` is a point's atoms, 1 for its upper limit or 0, and its design effect."""
    table = np.array(sides)
    atoms, upper, powers = table[:, :-2], table[:, -2:-1] == 1, table[:, -1]
    # A time inside an open stretch splits it, so mass there counts wherever it helps.
    edges = np.where(upper == (of == "survival"), atoms | 1, atoms + 1)
    orthants = np.repeat(domain, len(table), axis=0)
    orthants[:, :, 0 if of == "survival" else 1] = edges
    found: dict[int, tuple[float, bool]] = {}
    with core() as runner:
        for power in np.unique(powers).tolist():
            own, effect = np.flatnonzero(powers == power), _EFFECT_STEP**power
            sets, scaled = (
                (orthants[own], (~upper[own, 0]).tolist(), domain),
                np.multiply(cuts, effect),
            )
            limits = _core.likelihood_limits(sample, start, sets, (scaled[0], scaled[1]), runner)
            found |= zip(own.tolist(), limits, strict=True)
    return [found[place] for place in range(len(table))]
