"""Hands observations to the core, and turns what it returns into distributions."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, TypeAlias

import numpy as np

from bicens import _core
from bicens._arrays import Floats
from bicens._curves.axes import Axis
from bicens._curves.diagnostics import cautions
from bicens._curves.distribution import Distribution
from bicens._errors import BicensError, DataError, warn
from bicens._runtime.native import Estimate, RankedSample, SolverSettings, core, explain
from bicens._sample.observations import Observations
from bicens._times.intervals import Intervals, warn_near_tie

if TYPE_CHECKING:
    from bicens._core import _Columns, _Fit, _NearTie, _Sample

Solved: TypeAlias = "tuple[list[tuple[Floats, _NearTie]], _Sample, _Fit] | BicensError"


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
    weighting = weight_type or "frequency", observations.doubt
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
