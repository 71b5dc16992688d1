"""This module gives likelihood-ratio intervals for a nonparametric survival or cdf.

The interval at a point holds every value that is given by some distribution whose log-likelihood is
within a *cut* of the maximum. The cut is half the χ² quantile. On one right-censored time, this is
the interval of Thomas and Grunkemeier (1975). The Rust core finds the most mass that such a
distribution can put in a set. The upper limit is that mass for the point's orthant, and the lower
limit is 1 less that mass for the orthant's complement.

The cut is thus the critical value for the fall in the log-likelihood. Under a sampling design it is
multiplied by a design effect. Times are coded as integer *atoms*: atom 2k is an axis's k-th
distinct limit, and atom 2k + 1 is the open gap after it. A *point* has one atom on each axis. The
*orthant* of a point t is the set T > t on every axis for the survival function, and T ≤ t on every
axis for the cdf.
"""

import math
from collections.abc import Sequence
from functools import partial

import numpy as np

from bicens import _core
from bicens._arrays import Bools, Floats, Ints
from bicens._curves.design_effects import design_effects
from bicens._curves.diagnostics import ATOM_AFTER_ZERO
from bicens._curves.distribution import Distribution
from bicens._curves.orthants import Function
from bicens._curves.units import critical_value
from bicens._errors import ConvergenceWarning, DataError, warn
from bicens._runtime.batches import map_chunks
from bicens._runtime.native import Estimate, RankedSample, Spans, core

# This bounds limits × distinct rows. The constrained fits for so many take hours.
MOST_WORK = 2e9
# One task, which may run on a worker, finds at most this many limits.
_LIMITS_IN_A_CHUNK = 10_000
# Design effects are rounded to powers of this, so that many limits share a call to the core.
_EFFECT_STEP = 1.02


def likelihood_interval(fitted: Distribution, points: Ints, of: Function, level: float) -> Floats:
    """Return the lower and the upper limits at the points × axes, as 2 × points."""
    points_twice = np.tile(points, (2, 1))
    is_upper = np.repeat([False, True], len(points))
    return likelihood_limits(fitted, points_twice, is_upper, of, level).reshape(2, -1)


def likelihood_limits(
    fitted: Distribution, points: Ints, is_upper: Bools, of: Function, level: float
) -> Floats:
    """Return one confidence limit at each point: the upper if `is_upper`, and else the lower."""
    if not len(points):
        return np.empty(0)
    # Each distinct limit is computed once. Its row holds the point's atoms, and then its side.
    distinct, positions = np.unique(
        np.column_stack([points, is_upper]), axis=0, return_inverse=True
    )
    sample = fitted.sample
    if len(distinct) * len(sample.rows) > MOST_WORK:
        raise DataError(
            f"On this fit, {int(MOST_WORK / len(sample.rows)):,} likelihood limits can be "
            f"had at once, and these points need {len(distinct):,}. Give a coarser grid."
        )
    usual_cut = critical_value(fitted.units, level) ** 2 / 2
    # At an estimate of 0 or 1 the χ² cut is too small, and −log α gives the exact one-sided limit.
    boundary_cut = max(usual_cut, -math.log1p(-level))
    effect_powers = np.zeros(len(distinct), dtype=np.int64)
    if fitted.units is not None:
        # The effects allow for the weights, which the core must then take as counts.
        sample = sample._replace(
            counts=sample.counts * sample.weights, weights=np.ones_like(sample.weights)
        )
        effects = design_effects(fitted, fitted.units, distinct[:, :-1], of)
        effect_powers = np.rint(np.log(effects) / np.log(_EFFECT_STEP)).astype(np.int64)

    cuts = (usual_cut, boundary_cut)
    task = partial(_largest_masses, sample, fitted.estimate, _domain(fitted), cuts, of)
    requests = np.column_stack([distinct, effect_powers]).tolist()
    results = map_chunks(task, requests, "limits", _LIMITS_IN_A_CHUNK, lambda result: result)
    masses, converged = np.array(results).T
    if not converged.all():
        warn(
            f"The constrained fits behind {np.count_nonzero(converged == 0)} likelihood limits did "
            "not converge, so those limits may be too narrow. This can happen when weights differ "
            "by many orders of magnitude.",
            ConvergenceWarning,
        )
    masses = masses[positions.ravel()]
    estimate = fitted.at(points, of)
    limits: Floats = np.where(
        is_upper, np.maximum(masses, estimate), np.minimum(1 - masses, estimate)
    )
    return limits


def _domain(fitted: Distribution) -> Spans:
    """Return the rectangle in which a constrained fit may put mass, as 1 × axes × 2.

    It begins at the first entry, and after 0 on an axis where every row lies after 0.
    """
    sample = fitted.sample
    spans = []
    for position, axis in enumerate(fitted.axes):
        start = 1 if sample.entry is None else sample.entry.min()
        is_zero_first = axis.scale.has_zero and axis.values[1] == 0
        if is_zero_first and sample.rows[:, position, 0].min() >= ATOM_AFTER_ZERO:
            start = max(start, ATOM_AFTER_ZERO)
        spans.append((start, axis.infinite_atom))
    return np.array([spans], dtype=np.uint32)


def _largest_masses(
    sample: RankedSample,
    estimate: Estimate,
    domain: Spans,
    cuts: tuple[float, float],
    of: Function,
    requests: Sequence[Sequence[int]],
) -> list[tuple[float, bool]]:
    """Return the most mass that each requested set can hold, and whether its fits converged.

    A request lists a point's atoms, then 1 for its orthant or 0 for the complement, and last the
    power of `_EFFECT_STEP` that is its design effect. `cuts` has the usual cut, and the cut for a
    set to which the estimate gives no mass.
    """
    table = np.array(requests)
    atoms = table[:, :-2]
    is_upper = table[:, -2] == 1
    effect_powers = table[:, -1]
    # A time between two limits splits their gap (an odd atom), so the whole gap goes to the set
    # whose mass is maximised. An even atom is the time itself, and always lies before the edge.
    maximises_later_side = is_upper if of == "survival" else ~is_upper
    edges = np.where(maximises_later_side[:, None], atoms | 1, atoms + 1)
    orthants = np.repeat(domain, len(table), axis=0)
    if of == "survival":
        orthants[:, :, 0] = edges
    else:
        orthants[:, :, 1] = edges

    usual_cut, boundary_cut = cuts
    results: dict[int, tuple[float, bool]] = {}
    with core() as runner:
        for power in np.unique(effect_powers).tolist():
            chosen = np.flatnonzero(effect_powers == power)
            is_complement = (~is_upper[chosen]).tolist()
            sets = (orthants[chosen], is_complement, domain)
            effect = _EFFECT_STEP**power
            scaled_cuts = (usual_cut * effect, boundary_cut * effect)
            masses = _core.likelihood_limits(sample, estimate, sets, scaled_cuts, runner)
            results.update(zip(chosen.tolist(), masses, strict=True))
    return [results[index] for index in range(len(table))]
