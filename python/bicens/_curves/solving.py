"""This module hands observations to the Rust core, and turns its results into distributions.

An *axis* is one time variable. Times are coded as integer *atoms*: atom 2k is an axis's k-th
distinct limit, and atom 2k + 1 is the open gap after it. To *rank* rows is to code their limits as
atoms and merge equal rows. To *pool* them is to merge those with the same times, while `Units`
keeps their clusters, strata and replicate weights.
"""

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
from bicens._runtime.native import Estimate, RankedSample, SolverSettings, core, explain_failure
from bicens._sample.design import Design
from bicens._sample.observations import Observations
from bicens._times.intervals import Intervals, warn_near_tie

if TYPE_CHECKING:
    from bicens._core import _Columns, _Fit, _NearTie, _Sample

# This is what the core returns for one group: each axis's distinct limits, the ranked rows and the
# masses. A group without a fit has its error instead.
Solved: TypeAlias = "tuple[list[tuple[Floats, _NearTie]], _Sample, _Fit] | BicensError"


@dataclass(frozen=True)
class Pooled(Observations):
    """Pooled observations keep their clusters, strata and replicates apart from their rows.

    Under such a design, they have one row for each distinct set of times, in the core's order.
    """

    units: Units | None = None
    """The clusters, strata or replicate weights. It is None where the rows are independent."""


def pool(observations: Observations, units: Units | None = None) -> Pooled:
    """Merge the rows that have the same times, and keep their design as `Units`.

    Independent rows stay as they are, since the core merges those. `units` are given if the rows
    were pooled before, as when one axis is taken from a fit of two.
    """
    design = observations.design
    if units is None and design.scheme.is_independent:
        return Pooled(observations.times, design, observations.doubt)
    order = _order_by_weights(design)
    places, representatives = _distinct_times(observations)
    ordered_places = places[order]
    counts = np.bincount(ordered_places, design.counts[order]).astype(np.float64)
    total_weights = np.bincount(ordered_places, design.weights[order])
    mean_weights = None if design.sampling_weights is None else total_weights / counts
    if units is None:
        units = Units.of(ordered_places, design.take(order))
    else:
        units = units.regrouped(places)
    times = [time.take(representatives) for time in observations.times]
    return Pooled(times, Design(counts, mean_weights), observations.doubt, units)


def _order_by_weights(design: Design) -> Ints:
    """Return an order of the rows by their weights, so that sums round alike in any given order."""
    # Irrational factors fold all the replicate weights into one key, in which few rows tie.
    replicate_key = np.zeros(len(design))
    if design.replicates is not None:
        for number, weights in enumerate(design.replicates):
            replicate_key += np.sqrt(number + 2) * weights
    return np.lexsort([replicate_key, design.counts, design.weights])


def _distinct_times(observations: Observations) -> tuple[Ints, Ints]:
    """Number the distinct sets of times in the order in which the core sorts them.

    Return each row's number, and for each number the index of one row that has it.
    """
    # The core merges only rows of equal weight, so their numbers as weights show where each goes.
    n_rows = len(observations)
    numbered = replace(
        observations, design=Design.of(n_rows, np.arange(1.0, n_rows + 1), "sampling")
    )
    with core() as runner:
        _, ranked = _core.rank_rows(core_columns([numbered]), runner)
    sample = RankedSample(*ranked)
    order = sample.weights.astype(np.int64) - 1
    is_new = np.ones(n_rows, dtype=bool)
    is_new[1:] = (sample.rows[1:] != sample.rows[:-1]).any(axis=(1, 2))
    if sample.entry is not None:
        is_new[1:] |= sample.entry[1:] != sample.entry[:-1]
    places = np.empty(n_rows, dtype=np.int64)
    places[order] = np.cumsum(is_new) - 1
    return places, order[is_new]


def checked_units(observations: Observations) -> Units | None:
    """Return the design of pooled rows, after refusing or warning of too few clusters."""
    if not isinstance(observations, Pooled) or observations.units is None:
        return None
    observations.units.design.scheme.check()
    return observations.units


def rank(observations: Observations) -> tuple[tuple[Axis, ...], RankedSample]:
    """Return the axes and the distinct rows in atoms, for an estimate that needs no solver."""
    with core() as runner:
        limits, sample = _core.rank_rows(core_columns([observations]), runner)
    return _axes(observations, limits), RankedSample(*sample)


def solve(settings: SolverSettings, groups: Sequence[Observations]) -> list[Solved]:
    """Maximise each group's likelihood, all in one call to Rust."""
    ends = np.cumsum([len(group) for group in groups]).tolist()
    with core() as runner:
        results = _core.fit(core_columns(groups), ends, settings, runner)
    return [
        _explain(result, group.times[0]) if isinstance(result, _core.Failure) else result
        for result, group in zip(results, groups, strict=True)
    ]


def distribution(
    solved: Solved,
    observations: Observations,
    settings: SolverSettings,
    weight_type: str | None,
    titles: Sequence[str] | None = None,
) -> Distribution:
    """Return the distribution that `solve` found for one group, or raise that group's error.

    `titles` are the words by which pictures call the times, if those are not their names.
    """
    if isinstance(solved, BicensError):
        raise solved
    limits, sample, estimate = solved
    axes = _axes(observations, limits, titles)
    return checked_distribution(
        axes, RankedSample(*sample), Estimate(*estimate), observations, settings, weight_type
    )


def checked_distribution(
    axes: tuple[Axis, ...],
    sample: RankedSample,
    estimate: Estimate,
    observations: Observations,
    settings: SolverSettings,
    weight_type: str | None,
) -> Distribution:
    """Join fitted masses to the observations' design, and give the warnings that the fit needs."""
    units = checked_units(observations)
    fitted = Distribution(
        axes, sample, estimate, settings, weight_type or "frequency", observations.doubt, units
    )
    for message, category in cautions(fitted):
        warn(message, category)
    return fitted


def _axes(
    observations: Observations,
    limits: "Sequence[tuple[Floats, _NearTie]]",
    titles: Sequence[str] | None = None,
) -> tuple[Axis, ...]:
    """Make each time's axis from its distinct limits, and warn of two that nearly tie."""
    titles = titles or [""] * len(limits)
    axes = []
    for time, (values, near_tie), title in zip(observations.times, limits, titles, strict=True):
        axes.append(Axis(time.name, time.scale, time.closed, values, title))
        if near_tie:
            warn_near_tie(time, *near_tie)
    return tuple(axes)


def core_columns(groups: Sequence[Observations]) -> "_Columns":
    """Lay the groups end to end, as the limits, entries, counts and weights that the core takes."""
    limits = []
    for times in zip(*(group.times for group in groups), strict=True):
        left = _join([time.left for time in times])
        right = _join([time.right for time in times])
        limits.append((left, right, times[0].closed))
    entry = _join_optional([group.times[0].entry for group in groups])
    counts = _join([group.design.counts for group in groups])
    sampling_weights = _join_optional([group.design.sampling_weights for group in groups])
    return limits, entry, None if (counts == 1).all() else counts, sampling_weights


def _join(parts: Sequence[Floats]) -> Floats:
    """Return the arrays end to end in one contiguous array, copying only where that is needed."""
    return np.ascontiguousarray(parts[0]) if len(parts) == 1 else np.concatenate(parts)


def _join_optional(parts: Sequence[Floats | None]) -> Floats | None:
    """Join a column that either every group has or none has. In the latter case, return None."""
    present = [part for part in parts if part is not None]
    return _join(present) if present else None


def _explain(failure: _core.Failure, intervals: Intervals) -> BicensError:
    """Return the error for a failure of the core, with the user's time where a risk set empties."""
    if not isinstance(failure, _core.NoMaximiser):
        return explain_failure(failure)
    assert intervals.entry is not None
    values = np.unique(
        np.concatenate([intervals.left, intervals.right, intervals.entry, [-np.inf]])
    )
    atom = failure.args[1]
    time = intervals.scale.to_values(values[atom // 2])
    return DataError(
        f"With delayed entry, this likelihood has no maximiser: no row that has entered by {time} "
        "is known to outlive that time, so the estimate would fall to zero there, yet other rows "
        f"enter later. Estimate survival from a later time s on, when more are at risk: keep the "
        f"rows that outlive s, and raise earlier entries to s (at least {time})."
    )
