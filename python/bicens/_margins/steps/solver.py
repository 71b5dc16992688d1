"""Maximum likelihood where each baseline is any increasing step function.

The likelihood is highest with steps only in the *atoms*: intervals from a left limit to the next
right limit or entry. The Rust core finds which of those rise, and by how much.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri_exp

from bicens import _core
from bicens._arrays import Bools, Floats, Ints
from bicens._durations.rectangles import Rectangles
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
    left, right = limits.left, limits.right
    left_moves = limits.exact | (closed != "right")
    right_moves = ~limits.exact & np.isfinite(right) & (closed == "left")
    moved = Rectangles(
        np.where(left_moves, np.nextafter(left, -np.inf), left),
        np.where(right_moves, np.nextafter(right, -np.inf), right),
    )
    entry = units.entry
    if entry is not None and closed == "left" and not limits.exact.any():
        # As `Intervals.includes_entry` says, such rows are at risk at their entry itself.
        entry = np.nextafter(entry, -np.inf)
    return replace(units, limits=moved, entry=entry)


class _Chain(NamedTuple):
    """One baseline's atoms, and how many of them end by each row's left, right and entry."""

    atoms: Steps
    rows: Ints
    places: Ints


class _Climb(NamedTuple):
    """Where the Rust solver stopped."""

    levels: Floats
    coefficients: Floats
    loglik: float
    converged: bool
    n_iter: int
    curvature: StepCurvature


@dataclass(frozen=True)
class StepFit:
    estimate: MarginEstimate
    units: DurationSample
    """After a time at which all at risk fail, later entrants are in a stratum of their own."""
    gaps: list[float]
    """The last such time of each stratum that has one."""


def solve_steps(
    link: Link, subspace: AffineSubspace, units: DurationSample, max_iter: int = MAX_ITER
) -> StepFit:
    (member,), weights = units.regressors, units.design.weights
    order = np.argsort(member.strata, kind="stable")
    strata = np.split(order, np.cumsum(np.bincount(member.strata))[:-1])
    parts = [_chains(link, units, rows) for rows in strata]
    chains = [part[0] for part in parts] + [chain for part in parts for chain in part[1:]]
    starts = [_start(link, chain, weights[chain.rows]) for chain in chains]
    firsts = np.cumsum([0, *map(len, starts)])
    places, codes = np.empty((3, len(units)), np.int64), np.empty(len(units), np.int64)
    for code, chain in enumerate(chains):
        places[:, chain.rows], codes[chain.rows] = chain.places + firsts[code], code
    free = np.ascontiguousarray(member.covariates.T @ subspace.basis)
    rows = [np.ascontiguousarray(weights), subspace.offset @ member.covariates, free.ravel()]
    limits = list(places)

    def climb(levels: Floats, coefficients: Floats, max_iter: int) -> _Climb:
        with core() as runner:
            found = _core.fit_steps(link, limits, rows, (levels, coefficients), max_iter, runner)
        return _Climb(*found[:-1], StepCurvature(*found[-1]))

    top = climb(np.concatenate(starts), np.zeros(subspace.dimension), max_iter)
    while top.converged and units.entry is not None:
        curvatures = top.curvature.diagonal
        moved = postpone_flat_steps(link, top.levels, places[0], places[1], curvatures)
        if moved is None:
            break
        top = top._replace(levels=moved, curvature=climb(moved, top.coefficients, 0).curvature)
    levels, coefficients, loglik, converged, n_iter, curvature = top
    curves, parameters = [], [subspace.offset + subspace.basis @ coefficients]
    for chain, own in zip(chains, np.split(levels, firsts[1:-1]), strict=True):
        atoms, rises = chain.atoms, own[1:] > own[:-1]
        curves.append(replace(atoms, starts=atoms.starts[rises], ends=atoms.ends[rises]))
        parameters.append(own[1:][rises][:-1])
    model = MarginModel(link, (len(subspace.offset),), (tuple(curves),), subspace)
    directions, leftover = step_directions(model, curvature, units)
    return StepFit(
        MarginEstimate(
            model, np.concatenate(parameters), loglik, converged, n_iter, directions, leftover
        ),
        replace(units, regressors=(Regressors(member.covariates, codes),)),
        [part[-1].atoms.origin for part in parts if len(part) > 1],
    )


def _chains(link: Link, units: DurationSample, rows: Ints) -> list[_Chain]:
    """One stratum's baseline, cut wherever it rises to ∞ before some row enters."""
    left, right = units.limits.left[0, rows], units.limits.right[0, rows]
    entry = np.full(len(rows), -np.inf) if units.entry is None else units.entry[0, rows]
    lefts, closers = np.unique(left), np.unique(np.append(right, entry[entry > -np.inf]))
    following = closers[np.searchsorted(closers, lefts, "right")]
    is_last = np.append(following[1:] > following[:-1], True)
    starts, ends = lefts[is_last], following[is_last]
    places = np.searchsorted(ends, [left, right, entry], "right").astype(np.int64)
    # An atom in which no row can have ended gets no step, unless it is the last.
    needed = _overlap(places[0], places[1], len(ends), np.isfinite(right)) > 0
    needed[-1] = True
    starts, ends, places = starts[needed], ends[needed], np.append(0, np.cumsum(needed))[places]
    outlasted = _overlap(places[2], places[0], len(ends), np.ones(len(rows)))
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
            starts, ends, places = np.append(0, starts), np.append(origin, ends), places + 1
        return [_Chain(Steps(starts, ends, 0.0), rows, places)]
    chains, segments = [], np.searchsorted(cuts, places[2], "right")
    for at, (first, stop) in enumerate(zip([0, *cuts], [*cuts, len(ends)], strict=True)):
        own = segments == at
        atoms = Steps(starts[first:stop], ends[first:stop], max(float(entry[own].min()), 0.0))
        chains.append(_Chain(atoms, rows[own], places[:, own].clip(max=stop) - first))
    return chains


def _overlap(first: Ints, stop: Ints, count: int, weights: Floats | Bools) -> Floats:
    """For each atom, the weight of the ranges that hold it."""
    changes = np.bincount(first, weights, count + 1) - np.bincount(stop, weights, count + 1)
    return np.cumsum(changes[:count], dtype=np.float64)


def _start(link: Link, chain: _Chain, weights: Floats) -> Floats:
    """Levels from −∞ to ∞: a product limit, with each event shared among few atoms."""
    (lower, upper, entry), count = chain.places, len(chain.atoms.ends)
    # The fewest atoms that meet every row.
    soonest = np.full(count + 1, count)
    np.minimum.at(soonest, lower, upper)
    soonest_after = np.minimum.accumulate(soonest[::-1])[::-1].tolist()
    chosen, reached = np.zeros(count, bool), 1
    while reached < count:
        chosen[reached - 1], reached = True, soonest_after[reached]
    chosen[-1] = True
    before, ended = np.append(0, np.cumsum(chosen)), upper < count
    shares = weights * ended / (before[upper] - before[lower])
    events = _overlap(lower, upper, count, shares) * chosen
    outlasting = _overlap(entry, lower, count, weights)
    outlasting += _overlap(lower, upper, count, weights * ended) / 2
    with np.errstate(all="ignore"):
        jumps = np.log1p(events / outlasting)[:-1]
    hazards = np.cumsum(np.where(chosen[:-1], np.nan_to_num(jumps, nan=0.1).clip(1e-9, 2), 0))
    levels = {
        "ph": np.log(hazards),
        "po": hazards + np.log(-np.expm1(-hazards)),
        "probit": -ndtri_exp(-hazards),
    }[link]
    return np.concatenate([[-np.inf], levels, [np.inf]])
