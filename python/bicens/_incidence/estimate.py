"""This module holds the public function `cumulative_incidence`.

It estimates the joint distribution of two *axes*: the time, and the cause's number. Times are coded
as integer *atoms*: atom 2k is an axis's k-th distinct limit, and atom 2k + 1 is the open gap after
it.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import overload

import numpy as np

from bicens._arrays import Floats
from bicens._curves.axes import CAUSE, Axis, with_titles
from bicens._curves.distribution import Distribution
from bicens._curves.solving import checked_distribution, distribution, pool, rank, solve
from bicens._errors import DataError
from bicens._frames.tables import Column, Data, Frame, as_frame, label
from bicens._incidence import causes
from bicens._incidence.aalen_johansen import AalenJohansen
from bicens._incidence.fit import IncidenceFit
from bicens._results.group_fitting import fit_by_group
from bicens._results.groups import GroupFits
from bicens._runtime.cautions import caution
from bicens._runtime.native import RankedSample, SolverSettings
from bicens._runtime.options import check_count, check_fraction, either
from bicens._sample.keys import By
from bicens._sample.observations import Observations, read_groups, read_observations
from bicens._sample.reading import Request
from bicens._sample.replicates import Replicates, ReplicateScale
from bicens._sample.roster import Clustering
from bicens._sample.weights import WeightChoice
from bicens._times.completed import last_unit_warning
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
    """Estimate the cumulative incidence of each of several competing causes, without a model.

    A cause's incidence is the probability that it has been the first event by a given time. This is
    the nonparametric MLE of the time and its cause, which on right-censored data is the estimate of
    Aalen and Johansen (1978). The other keywords are those of `npmle`.

    Args:
        data: The table, with a row per subject.
        time: The time of the first event of any cause. With `Exact`, a row without a cause is
            censored at its time. `entry=` needs exact or right-censored times.
        cause: The column of each event's cause. It is null, or 0, where no event was seen.
        censored: The label or code that means no event in place of 0, such as "alive", or a list
            of them.

    Example:
        >>> rows = {"t": [1, 2, 3, 4], "why": ["a", None, "b", "a"]}
        >>> bc.cumulative_incidence(rows, bc.Exact("t"), "why").tidy([3]).rows()
        [('a', 3.0, 0.25), ('b', 3.0, 0.375)]
    """
    check_fraction("tol", tol)
    check_count("max_iter", max_iter, minimum=0)
    settings = SolverSettings(tol=float(tol), max_iter=min(int(max_iter), 2**63))
    frame = as_frame(data)
    labels, codes = causes.code_causes(frame, cause, censored)
    request = Request(
        times=(as_time(time), Exact(codes, name=CAUSE)),
        is_model_free=True,
        weights=weights,
        weight_type=weight_type,
        cluster=cluster,
        strata=strata,
        replicates=replicates,
        replicate_scale=replicate_scale,
    )
    partition = None if by is None else read_groups(frame, request, by)
    groups = [read_observations(frame, request)] if partition is None else partition.groups
    readable = [group for group in groups if isinstance(group, Observations)]
    _check_causes(readable, frame, request, cause)
    # Every group reports the same causes: those of any row that has weight.
    present_codes = _codes_present(readable)
    present_labels = labels[present_codes.astype(np.int64) - 1]
    if censored is None:
        causes.warn_of_censoring_as_cause(present_labels, cause, request.times[0], readable)

    def fit(observations: Observations) -> IncidenceFit:
        """Fit the whole sample, or one group."""
        if not len(present_codes):
            raise DataError("No row with a positive weight has an event. Check the weights.")
        observations = causes.censored_at_exit(observations, request)
        observations = causes.with_open_causes(observations, present_codes)
        fitted = _maximise(observations, settings, request.weight_type)
        (time_axis,) = with_titles(fitted.axes[:1], request.times[:1])
        cause_axis = replace(fitted.axes[1], title=label(cause))
        return IncidenceFit._of(replace(fitted, axes=(time_axis, cause_axis)), present_labels)

    return fit(readable[0]) if partition is None else fit_by_group(partition, fit)


def _check_causes(
    groups: Sequence[Observations], frame: Frame, request: Request, cause: Column
) -> None:
    """Refuse rows whose time and cause disagree on whether there was an event."""
    censored_groups = [causes.censored_at_exit(group, request) for group in groups]
    if any(np.any(causes.disagreements(group)) for group in censored_groups):
        causes.refuse_disagreement(frame, request, cause)
    if isinstance(request.times[0], Exact):
        # Reading could not make this check, since only the causes show which rows are censored.
        for group in censored_groups:
            caution(last_unit_warning(group.times[0], group.design.counts))


def _codes_present(groups: Sequence[Observations]) -> Floats:
    """Return the numbers of the causes that occur in any group, in increasing order."""
    codes = np.unique(np.concatenate([[0.0], *(group.times[1].left for group in groups)]))
    return codes[codes > 0]


def _maximise(
    observations: Observations, settings: SolverSettings, weight_type: str | None
) -> Distribution:
    """Return the MLE of the time and its cause: by formula where it has one, or else by solver."""
    time = observations.times[0]
    is_exact_or_right_censored = (time.left == time.right) | (time.right == np.inf)
    if is_exact_or_right_censored.all():
        return _aalen_johansen(observations, settings, weight_type)
    if time.entry is not None:
        raise DataError(
            f"With competing risks, {either('entry=', '--entry')} needs exact or "
            "right-censored times. Keep the rows that had entered by some time s and are known "
            "to outlive it, and fit them without it: that gives the incidence among those who "
            "reach s."
        )
    pooled = pool(observations)
    (solved,) = solve(settings, [pooled])
    return distribution(solved, pooled, settings, weight_type)


def _aalen_johansen(
    observations: Observations, settings: SolverSettings, weight_type: str | None
) -> Distribution:
    """Return the MLE of exact and right-censored times, which may have delayed entry."""
    time, cause = observations.times
    if time.entry is not None:
        # The core takes entry with one axis only, so it ranks the entries as a third.
        endless = np.full(len(observations), np.inf)
        entry = replace(time, left=time.entry, right=endless, entry=None, closed="right")
        observations = replace(observations, times=[replace(time, entry=None), cause, entry])
    pooled = pool(observations)
    axes, sample = rank(pooled)
    if time.entry is not None:
        axes, sample = _third_axis_as_entry(axes, sample)
    curve = AalenJohansen(sample)
    curve.check(axes[0])
    return checked_distribution(axes, sample, curve.estimate(), pooled, settings, weight_type)


def _third_axis_as_entry(
    axes: Sequence[Axis], sample: RankedSample
) -> tuple[tuple[Axis, ...], RankedSample]:
    """Merge the third axis into the first, and make its lower limits the sample's entry times."""
    time_axis = replace(axes[0], values=np.union1d(axes[0].values, axes[2].values))
    rows = sample.rows.copy()
    for position in (0, 2):
        spans = rows[:, position]
        # An end in the gap after a time (an odd atom) stays in the gap after that time.
        rows[:, position] = time_axis.atoms(axes[position].times_at(spans)) + spans % 2
    entry = rows[:, 2, 0].copy()
    rows[:, 0, 0] = np.maximum(rows[:, 0, 0], entry)
    return (time_axis, axes[1]), sample._replace(rows=rows[:, :2].copy(), entry=entry)
