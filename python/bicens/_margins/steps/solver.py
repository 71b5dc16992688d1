"""This module maximises the likelihood where each baseline is any increasing step function.

As in Turnbull (1976), the likelihood is highest with steps only in the *atoms*: intervals from a
left limit to the next right limit or entry. The Rust core finds which of those rise, and by how
much. A *level* is the baseline's value between two atoms, on the scale of the link.

A *unit* is one observed time, and its *limits* are the ends of the interval that holds it.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri_exp

from bicens import _core
from bicens._arrays import Bools, Floats, Ints
from bicens._durations.sample import DurationSample, Regressors
from bicens._errors import DataError
from bicens._inference.restrictions import AffineSubspace
from bicens._margins.kernel import Link
from bicens._margins.mle import MAX_ITER, MarginEstimate
from bicens._margins.model import MarginModel
from bicens._margins.steps.directions import StepCurvature, step_directions
from bicens._margins.steps.flat_steps import postpone_flat_steps
from bicens._margins.steps.step_function import Steps
from bicens._runtime.native import core
from bicens._runtime.options import option


def half_open(units: DurationSample) -> DurationSample:
    """Return the same sets of times as (left, right], in which an exact time is one float wide."""
    limits = units.limits
    closed = limits.closed[0]
    entry = units.entry
    if entry is not None and closed == "left" and not limits.exact.any():
        # As `Intervals.includes_entry` says, such rows are at risk at their entry itself.
        entry = np.nextafter(entry, -np.inf)
    return replace(units, limits=limits.half_open(), entry=entry)


class _Segment(NamedTuple):
    """A _Segment is a stretch of one stratum's baseline, over which it rises from −∞ to ∞."""

    atoms: Steps
    rows: Ints
    """The units that are at risk in this stretch."""
    places: Ints
    """How many atoms end by each row's left limit, right limit and entry, as 3 × rows."""


class _Stop(NamedTuple):
    """A _Stop is the Rust solver's result: the estimates, their likelihood and its Hessian."""

    levels: Floats
    coefficients: Floats
    loglik: float
    converged: bool
    n_iter: int
    curvature: StepCurvature


@dataclass(frozen=True)
class StepFit:
    """A StepFit is an estimate with step baselines, and the units as that estimate takes them."""

    estimate: MarginEstimate
    units: DurationSample
    """The units. Those who enter after all at risk have failed have a stratum of their own."""
    gaps: list[float]
    """For each stratum that was cut in that way, the first entry into its last segment."""


def solve_steps(
    link: Link, subspace: AffineSubspace, units: DurationSample, max_iter: int = MAX_ITER
) -> StepFit:
    """Maximise the likelihood over the coefficients in `subspace` and each stratum's steps.

    The units must have one member, and limits from `half_open`. Atoms that get no rise are left out
    of the estimate's baselines.
    """
    (member,) = units.regressors
    weights = units.design.weights
    order = np.argsort(member.strata, kind="stable")
    strata = np.split(order, np.cumsum(np.bincount(member.strata))[:-1])
    by_stratum = [_segments_of(link, units, rows) for rows in strata]
    # Each stratum's first segment keeps the stratum's number, and the later ones follow them all.
    segments = [of_stratum[0] for of_stratum in by_stratum]
    segments += [segment for of_stratum in by_stratum for segment in of_stratum[1:]]
    starts = [_starting_levels(link, segment, weights[segment.rows]) for segment in segments]

    # The core takes the levels of all the segments in one array.
    first_levels = np.cumsum([0, *map(len, starts)])
    places = np.empty((3, len(units)), np.int64)
    segment_of_unit = np.empty(len(units), np.int64)
    for number, segment in enumerate(segments):
        places[:, segment.rows] = segment.places + first_levels[number]
        segment_of_unit[segment.rows] = number
    free_covariates = np.ascontiguousarray(member.covariates.T @ subspace.basis)
    offsets = subspace.offset @ member.covariates
    rows = [np.ascontiguousarray(weights), offsets, free_covariates.ravel()]
    limits = list(places)

    def maximise(levels: Floats, coefficients: Floats, max_iter: int) -> _Stop:
        """Run the core's solver from this start. With no iterations, it only evaluates there."""
        with core() as runner:
            result = _core.fit_steps(link, limits, rows, (levels, coefficients), max_iter, runner)
        return _Stop(*result[:-1], StepCurvature(*result[-1]))

    stop = maximise(np.concatenate(starts), np.zeros(subspace.dimension), max_iter)
    while stop.converged and units.entry is not None:
        curvatures = stop.curvature.diagonal
        moved = postpone_flat_steps(link, stop.levels, places[0], places[1], curvatures)
        if moved is None:
            break
        curvature = maximise(moved, stop.coefficients, 0).curvature
        stop = stop._replace(levels=moved, curvature=curvature)

    baselines = []
    blocks = [subspace.offset + subspace.basis @ stop.coefficients]
    for segment, levels in zip(segments, np.split(stop.levels, first_levels[1:-1]), strict=True):
        atoms = segment.atoms
        rises = levels[1:] > levels[:-1]
        baselines.append(replace(atoms, starts=atoms.starts[rises], ends=atoms.ends[rises]))
        # The level after the last rise is ∞, and so is no parameter.
        blocks.append(levels[1:][rises][:-1])
    model = MarginModel(link, (len(subspace.offset),), (tuple(baselines),), subspace)
    directions, leftover = step_directions(model, stop.curvature, units)
    parameters = np.concatenate(blocks)
    estimate = MarginEstimate(
        model, parameters, stop.loglik, stop.converged, stop.n_iter, directions, leftover
    )
    segmented = replace(units, regressors=(Regressors(member.covariates, segment_of_unit),))
    gaps = [of_stratum[-1].atoms.origin for of_stratum in by_stratum if len(of_stratum) > 1]
    return StepFit(estimate, segmented, gaps)


def _segments_of(link: Link, units: DurationSample, rows: Ints) -> list[_Segment]:
    """Find the atoms of one stratum's `rows`, and divide them into segments.

    A segment ends at an atom that no row at risk is known to have outlasted. The fitted survival
    falls to 0 there, so the rows that enter later need a baseline of their own. Only proportional
    hazards allows that, and under another link it raises a DataError.
    """
    left = units.limits.left[0, rows]
    right = units.limits.right[0, rows]
    entry = np.full(len(rows), -np.inf) if units.entry is None else units.entry[0, rows]
    # An atom runs to a right limit or an entry, from the last left limit before it.
    left_limits = np.unique(left)
    closers = np.unique(np.append(right, entry[entry > -np.inf]))
    following = closers[np.searchsorted(closers, left_limits, "right")]
    is_last = np.append(following[1:] > following[:-1], True)
    starts = left_limits[is_last]
    ends = following[is_last]
    places = np.searchsorted(ends, [left, right, entry], "right").astype(np.int64)
    # An atom in which no row can have ended gets no step, unless it is the last.
    needed = _covering_weight(places[0], places[1], len(ends), np.isfinite(right)) > 0
    needed[-1] = True
    starts = starts[needed]
    ends = ends[needed]
    places = np.append(0, np.cumsum(needed))[places]
    outlasted = _covering_weight(places[2], places[0], len(ends), np.ones(len(rows)))
    cuts = np.flatnonzero(outlasted[:-1] == 0) + 1
    origin = max(float(entry.min()), 0.0)
    if link != "ph":
        if len(cuts):
            raise DataError(
                f"Every row at risk may have ended by {ends[cuts[-1] - 1]:g}, and others enter "
                f"later, which leaves steps without a maximum under {option('link', link)}. Use "
                f"{option('baseline', 'spline')}, or {option('link', 'ph')}."
            )
        if origin > 0:
            # Unlike a hazard ratio, these effects depend on how many failed before any entry.
            starts = np.append(0, starts)
            ends = np.append(origin, ends)
            places = places + 1
        return [_Segment(Steps(starts, ends, 0.0), rows, places)]
    segments = []
    segment_of_row = np.searchsorted(cuts, places[2], "right")
    for number, (first, stop) in enumerate(zip([0, *cuts], [*cuts, len(ends)], strict=True)):
        in_segment = segment_of_row == number
        first_entry = max(float(entry[in_segment].min()), 0.0)
        atoms = Steps(starts[first:stop], ends[first:stop], first_entry)
        segment_places = places[:, in_segment].clip(max=stop) - first
        segments.append(_Segment(atoms, rows[in_segment], segment_places))
    return segments


def _covering_weight(first: Ints, stop: Ints, count: int, weights: Floats | Bools) -> Floats:
    """For each atom k < `count`, sum weights[i] over the rows with first[i] ≤ k < stop[i]."""
    changes = np.bincount(first, weights, count + 1) - np.bincount(stop, weights, count + 1)
    return np.cumsum(changes[:count], dtype=np.float64)


def _starting_levels(link: Link, segment: _Segment, weights: Floats) -> Floats:
    """Return levels from −∞ to ∞ to start from, by a rough product-limit estimate.

    Only a few atoms rise, which between them give every row a positive probability. Each event is
    shared equally among those in its interval.
    """
    lower, upper, entry = segment.places
    n_atoms = len(segment.atoms.ends)
    # A greedy pass chooses the fewest atoms such that every row's interval holds one.
    soonest = np.full(n_atoms + 1, n_atoms)
    np.minimum.at(soonest, lower, upper)
    soonest_after = np.minimum.accumulate(soonest[::-1])[::-1].tolist()
    chosen = np.zeros(n_atoms, bool)
    reached = 1
    while reached < n_atoms:
        chosen[reached - 1] = True
        reached = soonest_after[reached]
    chosen[-1] = True
    n_chosen_before = np.append(0, np.cumsum(chosen))
    ended = upper < n_atoms
    shares = weights * ended / (n_chosen_before[upper] - n_chosen_before[lower])
    events = _covering_weight(lower, upper, n_atoms, shares) * chosen
    outlasting = _covering_weight(entry, lower, n_atoms, weights)
    outlasting += _covering_weight(lower, upper, n_atoms, weights * ended) / 2
    with np.errstate(all="ignore"):
        jumps = np.log1p(events / outlasting)[:-1]
    # Every chosen atom must rise, and none without bound.
    jumps = np.nan_to_num(jumps, nan=0.1).clip(1e-9, 2)
    cumulative_hazards = np.cumsum(np.where(chosen[:-1], jumps, 0))
    levels = {
        "ph": np.log(cumulative_hazards),
        "po": cumulative_hazards + np.log(-np.expm1(-cumulative_hazards)),
        "probit": -ndtri_exp(-cumulative_hazards),
    }[link]
    return np.concatenate([[-np.inf], levels, [np.inf]])
