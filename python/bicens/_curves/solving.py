"""Hands observations to the core, and turns what it returns into distributions."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, TypeAlias

import numpy as np

from bicens import _core
from bicens._arrays import Floats, Ints
from bicens._curves.axes import Axis
from bicens._curves.diagnostics import cautions
from bicens._curves.distribution import Distribution
from bicens._curves.units import Units
from bicens._errors import BicensError, DataError, warn
from bicens._runtime.native import Estimate, RankedSample, SolverSettings, core, explain
from bicens._sample.design import Design
from bicens._sample.observations import Observations
from bicens._times.intervals import Intervals, warn_near_tie

if TYPE_CHECKING:
    from bicens._core import _Columns, _Fit, _NearTie, _Sample

Solved: TypeAlias = "tuple[list[tuple[Floats, _NearTie]], _Sample, _Fit] | BicensError"


@dataclass(frozen=True)
class Pooled(Observations):
    """A row for each distinct set of times, in the core's order, with the design apart."""

    units: Units | None = None


def pool(observations: Observations, units: Units | None = None) -> Pooled:
    """Independent rows stay as they are. `units` are the rows' own, if they were pooled before."""
    design = observations.design
    if units is None and design.scheme.is_independent:
        return Pooled(observations.times, design, observations.doubt)
    # The rounding of the sums must not depend on the order of the rows.
    replicates = () if design.replicates is None else design.replicates
    mixed = sum((np.sqrt(at + 2) * it for at, it in enumerate(replicates)), np.zeros(len(design)))
    order = np.lexsort([mixed, design.counts, design.weights])
    places, first = _distinct_times(observations)
    counts, totals = (
        np.bincount(places[order], it[order]) for it in (design.counts, design.weights)
    )
    means = None if design.sampling_weights is None else totals / counts
    units = units.regrouped(places) if units else Units.of(places[order], design.take(order))
    times = [each.take(first) for each in observations.times]
    return Pooled(times, Design(counts.astype(np.float64), means), observations.doubt, units)


def _distinct_times(observations: Observations) -> tuple[Ints, Ints]:
    """Each row's place among the core's distinct rows, and one row in each place."""
    # The core merges only rows of equal weight, so their numbers as weights show where each goes.
    numbers = Design.of(len(observations), np.arange(1.0, len(observations) + 1), "sampling")
    with core() as runner:
        ranked = _core.rank_rows(core_columns([replace(observations, design=numbers)]), runner)[1]
    sample = RankedSample(*ranked)
    order, is_new = sample.weights.astype(np.int64) - 1, np.ones(len(observations), dtype=bool)
    is_new[1:] = (sample.rows[1:] != sample.rows[:-1]).any(axis=(1, 2))
    if sample.entry is not None:
        is_new[1:] |= sample.entry[1:] != sample.entry[:-1]
    places = np.empty(len(order), dtype=np.int64)
    places[order] = np.cumsum(is_new) - 1
    return places, order[is_new]


def checked_units(observations: Observations) -> Units | None:
    """It cautions against few clusters."""
    if not isinstance(observations, Pooled) or observations.units is None:
        return None
    observations.units.design.scheme.check()
    return observations.units


def solve(settings: SolverSettings, groups: Sequence[Observations]) -> list[Solved]:
    """One call into Rust fits every group."""
    ends = np.cumsum([len(group) for group in groups]).tolist()
    with core() as runner:
        results = _core.fit(core_columns(groups), ends, settings, runner)
    return [
        _explain(result, group.times[0]) if isinstance(result, _core.Failure) else result
        for result, group in zip(results, groups, strict=True)
    ]


def distribution(
    solved: Solved, observations: Observations, settings: SolverSettings, weight_type: str | None
) -> Distribution:
    """Raises the group's error, or gives its warnings."""
    if isinstance(solved, BicensError):
        raise solved
    ranks, sample, estimate = solved
    axes = ranked_axes(observations, ranks)
    weighting = weight_type or "frequency", observations.doubt, checked_units(observations)
    fitted = Distribution(axes, RankedSample(*sample), Estimate(*estimate), settings, *weighting)
    for message, category in cautions(fitted):
        warn(message, category)
    return fitted


def ranked_axes(
    observations: Observations, ranks: "Sequence[tuple[Floats, _NearTie]]"
) -> tuple[Axis, ...]:
    axes = []
    for time, (values, near_tie) in zip(observations.times, ranks, strict=True):
        axes.append(Axis(time.name, time.scale, time.closed, values))
        if near_tie:
            warn_near_tie(time, *near_tie)
    return tuple(axes)


def core_columns(groups: Sequence[Observations]) -> "_Columns":
    """The groups end to end."""
    axes = zip(*(group.times for group in groups), strict=True)
    counts = _join([group.design.counts for group in groups])
    return (
        [
            (_join([e.left for e in axis]), _join([e.right for e in axis]), axis[0].closed)
            for axis in axes
        ],
        _join_optional([group.times[0].entry for group in groups]),
        None if (counts == 1).all() else counts,
        _join_optional([group.design.sampling_weights for group in groups]),
    )


def _join(parts: Sequence[Floats]) -> Floats:
    return np.ascontiguousarray(parts[0]) if len(parts) == 1 else np.concatenate(parts)


def _join_optional(parts: Sequence[Floats | None]) -> Floats | None:
    present = [part for part in parts if part is not None]
    return _join(present) if present else None


def _explain(failure: _core.Failure, intervals: Intervals) -> BicensError:
    if not isinstance(failure, _core.NoMaximiser):
        return explain(failure)
    assert intervals.entry is not None
    values = np.unique(
        np.concatenate([intervals.left, intervals.right, intervals.entry, [-np.inf]])
    )
    time = intervals.scale.to_values(values[failure.args[1] // 2])
    return DataError(
        f"With delayed entry, this likelihood has no maximiser: no row that has entered by {time} "
        "is known to outlive that time, so the estimate would fall to zero there, yet other rows "
        f"enter later. Estimate survival from a later time s on, when more are at risk: keep the "
        f"rows that outlive s, and raise earlier entries to s (at least {time})."
    )
