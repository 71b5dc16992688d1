"""The public function `cumulative_incidence`."""

from collections.abc import Sequence
from dataclasses import replace
from typing import overload

import numpy as np

from bicens import _core
from bicens._curves.axes import CAUSE, Axis
from bicens._curves.diagnostics import cautions
from bicens._curves.distribution import Distribution
from bicens._curves.solving import (
    checked_units,
    core_columns,
    distribution,
    pool,
    ranked_axes,
    solve,
)
from bicens._errors import DataError, warn
from bicens._frames.tables import Column, Data, as_frame
from bicens._incidence import causes
from bicens._incidence.aalen_johansen import AalenJohansen
from bicens._incidence.fit import IncidenceFit
from bicens._results.fit import as_count
from bicens._results.groups import GroupFits, Outcome, gather
from bicens._runtime.cautions import caution
from bicens._runtime.native import RankedSample, SolverSettings, core
from bicens._runtime.options import check_count, check_fraction, either
from bicens._sample.keys import By
from bicens._sample.observations import Observations, read_groups, read_observations
from bicens._sample.reading import Request
from bicens._sample.replicates import Replicates, ReplicateScale
from bicens._sample.roster import Clustering
from bicens._sample.weights import WeightChoice
from bicens._times.completed import doubt_last_unit
from bicens._times.kinds import Exact, TimeLike, as_time


@overload
def cumulative_incidence(
    data: Data,
    time: TimeLike,
    cause: Column,
    *,
    censored: object = ...,
    tol: float = ...,
    max_iter: int = ...,
    weights: Column | None = ...,
    weight_type: WeightChoice = ...,
    cluster: Clustering | None = ...,
    strata: Column | None = ...,
    replicates: Replicates | None = ...,
    replicate_scale: ReplicateScale | None = ...,
    by: None = None,
) -> IncidenceFit: ...
@overload
def cumulative_incidence(
    data: Data,
    time: TimeLike,
    cause: Column,
    *,
    censored: object = ...,
    tol: float = ...,
    max_iter: int = ...,
    weights: Column | None = ...,
    weight_type: WeightChoice = ...,
    cluster: Clustering | None = ...,
    strata: Column | None = ...,
    replicates: Replicates | None = ...,
    replicate_scale: ReplicateScale | None = ...,
    by: By,
) -> GroupFits[IncidenceFit]: ...
def cumulative_incidence(
    data: Data,
    time: TimeLike,
    cause: Column,
    *,
    censored: object = None,
    tol: float = 1e-9,
    max_iter: int = 500,
    weights: Column | None = None,
    weight_type: WeightChoice = None,
    cluster: Clustering | None = None,
    strata: Column | None = None,
    replicates: Replicates | None = None,
    replicate_scale: ReplicateScale | None = None,
    by: By | None = None,
) -> IncidenceFit | GroupFits[IncidenceFit]:
    """Estimate the chance that each of several competing causes has ended a time, without a model.

    This is the nonparametric MLE of the time and its cause, which on right-censored data is Aalen
    and Johansen's estimate. The other keywords are those of `npmle`.

    Args:
        data: The table, with a row per subject.
        time: That of the first event of any cause. With `Exact`, a row without a cause is censored
            at its time. `entry=` needs exact or right-censored times.
        cause: The column of each event's cause. It is null, or 0, where no event was seen.
        censored: The label or code that means so in place of 0, such as "alive", or a list of them.

    Example:
        >>> rows = {"t": [1, 2, 3, 4], "why": ["a", None, "b", "a"]}
        >>> bc.cumulative_incidence(rows, bc.Exact("t"), "why").tidy([3]).rows()
        [('a', 3.0, 0.25), ('b', 3.0, 0.375)]
    """
    check_fraction("tol", tol)
    check_count("max_iter", max_iter, minimum=0)
    settings = SolverSettings(tol=float(tol), max_iter=min(int(max_iter), 2**63))
    frame, described = as_frame(data), as_time(time)
    labels, codes = causes.code_causes(frame, cause, censored)
    request = Request(
        times=(described, Exact(codes, name=CAUSE)),
        is_model_free=True,
        weights=weights,
        weight_type=weight_type,
        cluster=cluster,
        strata=strata,
        replicates=replicates,
        replicate_scale=replicate_scale,
    )
    is_exit = isinstance(described, Exact)
    groups: Sequence[Observations | DataError]
    if by is None:
        keys, groups = None, [read_observations(frame, request)]
    else:
        keys, groups = read_groups(frame, request, by)
    if is_exit:
        groups = [it if isinstance(it, DataError) else causes.censored_at_exit(it) for it in groups]
    readable = [group for group in groups if isinstance(group, Observations)]
    if any(np.any(causes.disagreements(group)) for group in readable):
        causes.refuse_disagreement(frame, request, cause, is_exit)
    if is_exit:
        # Only now is it known which rows are censored.
        for group in readable:
            caution(doubt_last_unit(group.times[0], group.design.counts))
    # Every group reports the same causes: those of any row that has weight.
    present = np.unique(np.concatenate([[0.0], *(group.times[1].left for group in readable)]))[1:]
    reported = labels[present.astype(np.int64) - 1]
    if censored is None:
        causes.warn_of_censoring_as_cause(reported, cause)

    def fit(group: Observations | DataError) -> IncidenceFit:
        if isinstance(group, DataError):
            raise group
        if not len(present):
            raise DataError("No row with a positive weight has an event. Check the weights.")
        fitted = _maximise(causes.with_open_causes(group, present), settings, request)
        n_obs = as_count(fitted.sample.counts.sum())
        return IncidenceFit(n_obs, fitted.converged, fitted, reported)

    if keys is None:
        return fit(groups[0])
    return gather(keys, [Outcome.of(fit, group) for group in groups])


def _maximise(rows: Observations, settings: SolverSettings, request: Request) -> Distribution:
    time = rows.times[0]
    if not ((time.left == time.right) | (time.right == np.inf)).all():
        if time.entry is not None:
            raise DataError(
                f"With competing risks, {either('entry=', '--entry')} needs exact or "
                "right-censored times. Keep the rows that had entered by some time s and are known "
                "to outlive it, and fit them without it: that gives the incidence among those who "
                "reach s."
            )
        rows = pool(rows)
        return distribution(solve(settings, [rows])[0], rows, settings, request.weight_type)
    if time.entry is not None:
        # The core takes entry with one axis only, so it ranks the entries as a third.
        seen = replace(time, left=time.entry, right=np.full(len(rows), np.inf), entry=None)
        times = [replace(time, entry=None), rows.times[1], replace(seen, closed="right")]
        rows = replace(rows, times=times)
    rows = pool(rows)
    with core() as runner:
        ranks, ranked = _core.rank_rows(core_columns([rows]), runner)
    axes, sample = ranked_axes(rows, ranks), RankedSample(*ranked)
    if time.entry is not None:
        axes, sample = _with_entry(axes, sample)
    curve = AalenJohansen(sample)
    curve.check(axes[0])
    weighting = request.weight_type or "frequency", rows.doubt, checked_units(rows)
    fitted = Distribution(axes, sample, curve.estimate(), settings, *weighting)
    for message, category in cautions(fitted):
        warn(message, category)
    return fitted


def _with_entry(
    axes: Sequence[Axis], sample: RankedSample
) -> tuple[tuple[Axis, ...], RankedSample]:
    """The third axis becomes the entry, in the atoms of the first."""
    time, rows = replace(axes[0], values=np.union1d(axes[0].values, axes[2].values)), sample.rows
    rows = rows.copy()
    for at in (0, 2):
        rows[:, at] = time.atoms(axes[at].times_at(rows[:, at])) + rows[:, at] % 2
    entry = rows[:, 2, 0].copy()
    rows[:, 0, 0] = np.maximum(rows[:, 0, 0], entry)
    return (time, axes[1]), sample._replace(rows=rows[:, :2].copy(), entry=entry)
