"""This module holds the public functions `npmle` and `maximal_intersections`."""

from collections.abc import Sequence
from functools import partial
from typing import Literal, NamedTuple, TypeAlias, overload

import polars as pl

from bicens import _core
from bicens._curves.axes import interval_columns
from bicens._curves.request import request_for
from bicens._curves.solving import Solved, core_columns, distribution, pool, solve
from bicens._errors import DataError
from bicens._frames.tables import Column, Data, as_frame
from bicens._npmle.fit import NpmleFit
from bicens._results.group_fitting import FitEach, fit_by_group
from bicens._results.groups import GroupFits, Outcome
from bicens._runtime.batches import map_chunks
from bicens._runtime.native import SolverSettings, core
from bicens._runtime.options import check_choice, check_count, check_fraction, option
from bicens._sample.keys import By
from bicens._sample.observations import Observations, read_groups, read_observations
from bicens._sample.reading import Request
from bicens._sample.replicates import Replicates, ReplicateScale
from bicens._sample.roster import Clustering
from bicens._sample.weights import WeightChoice
from bicens._times.intervals import warn_near_tie
from bicens._times.kinds import TimeLike
from bicens._times.titles import time_titles

Method: TypeAlias = Literal["newton", "self-consistent"]
Support: TypeAlias = Literal["maximal", "grid"]

# This bounds the list of maximal intersections, which can grow as n² and exhaust the memory.
MOST_INTERSECTIONS = 20_000_000
_DEFAULT_MAX_ITER = {"newton": 500, "self-consistent": 100_000}


class _SolvedSample(NamedTuple):
    """A _SolvedSample pairs a sample's or a group's rows with the Rust solver's result."""

    observations: Observations
    solved: Solved


@overload
def npmle(
    data: Data,
    *times: TimeLike,
    method: Method = ...,
    support: Support = ...,
    tol: float = ...,
    max_iter: int | None = ...,
    weights: Column | None = ...,
    weight_type: WeightChoice = ...,
    cluster: Clustering | None = ...,
    strata: Column | None = ...,
    replicates: Replicates | None = ...,
    replicate_scale: ReplicateScale | None = ...,
    by: None = None,
) -> NpmleFit: ...
@overload
def npmle(
    data: Data,
    *times: TimeLike,
    method: Method = ...,
    support: Support = ...,
    tol: float = ...,
    max_iter: int | None = ...,
    weights: Column | None = ...,
    weight_type: WeightChoice = ...,
    cluster: Clustering | None = ...,
    strata: Column | None = ...,
    replicates: Replicates | None = ...,
    replicate_scale: ReplicateScale | None = ...,
    by: By,
) -> GroupFits[NpmleFit]: ...
def npmle(
    data: Data,
    *times: TimeLike,
    method: Method = "newton",
    support: Support = "maximal",
    tol: float = 1e-9,
    max_iter: int | None = None,
    weights: Column | None = None,
    weight_type: WeightChoice = None,
    cluster: Clustering | None = None,
    strata: Column | None = None,
    replicates: Replicates | None = None,
    replicate_scale: ReplicateScale | None = None,
    by: By | None = None,
) -> NpmleFit | GroupFits[NpmleFit]:
    """Estimate the joint distribution of censored times, without a model.

    This is the generalised maximum likelihood estimate of Wong and Yu (2006). It assumes that
    censoring is independent of the times.

    Args:
        data: The table, with a row per pair. A LazyFrame is streamed.
        times: One for each axis, such as `("left", "right")` or `RightCensored("t", "event")`.
        method: "newton", or the paper's much slower "self-consistent" iteration.
        support: Mass goes on the "maximal" intersections, or on the paper's "grid" within them.
        tol: The optimality gap at which to stop. The log-likelihood is then within
            tol × Σ weight of its maximum.
        max_iter: By default 500 Newton steps, or 100,000 self-consistent ones.
        weights: The column of row weights.
        weight_type: "frequency" (the same as repeating rows) or "sampling" (survey weights).
            By default the former, and errors then warn if the weights look like a survey's.
        cluster: The column that marks groups of rows that are not independent, or `TwoWay`.
        strata: The column of a survey's strata.
        replicates: The columns of replicate weights: a list, a selector or a "^pattern$".
        replicate_scale: The factor of each replicate's squared deviation, or one for each.
        by: The column or columns whose groups are fitted separately.

    Example:
        >>> couples = bc.datasets.marriage()
        >>> ages = ("husband_left", "husband_right"), ("wife_left", "wife_right")
        >>> round(bc.npmle(couples, *ages, weights="count").survival(21, 19), 3)
        0.203
    """
    request = request_for(
        times,
        weights=weights,
        weight_type=weight_type,
        cluster=cluster,
        strata=strata,
        replicates=replicates,
        replicate_scale=replicate_scale,
    )
    settings = _settings(method, support, tol, max_iter, request)
    titles = time_titles(request.times, [""] * len(request.times))

    def fit(sample: _SolvedSample) -> NpmleFit:
        """Return the fit of a solved sample and give its warnings, or raise its error."""
        fitted = distribution(
            sample.solved, sample.observations, settings, request.weight_type, titles
        )
        return NpmleFit._of(fitted)

    if by is not None:
        partition = read_groups(as_frame(data), request, by)
        return fit_by_group(partition, fit, partial(_solve_together, settings))
    observations = pool(read_observations(as_frame(data), request))
    (solved,) = solve(settings, [observations])
    return fit(_SolvedSample(observations, solved))


def maximal_intersections(data: Data, *times: TimeLike) -> pl.DataFrame:
    """List the regions on which a nonparametric MLE can put mass.

    The table has each axis's limits and closed ends. Every row of the data either covers such a
    region or misses it. There can be n² / 4 of them, and `npmle` does not need the list.

    Example:
        >>> rows = {"left": [0, 1, 4], "right": [2, 3, 4]}
        >>> bc.maximal_intersections(rows, ("left", "right")).rows()
        [(1.0, 2.0, 'right'), (4.0, 4.0, 'both')]
    """
    request = request_for(times)
    if request.times[0].entry is not None:
        raise DataError(
            "Maximal intersections are of the times alone, and delayed entry would cut them "
            "further. For the regions that have mass under entry=, use npmle(...).masses()."
        )
    observations = read_observations(as_frame(data), request)
    with core() as runner:
        sides = _core.maximal_intersections(
            core_columns([observations]), MOST_INTERSECTIONS, runner
        )
    columns = []
    for intervals, (side, near_tie) in zip(observations.times, sides, strict=True):
        columns += interval_columns(intervals.name, intervals.scale, *side)
        if near_tie:
            warn_near_tie(intervals, *near_tie)
    return pl.DataFrame(columns)


def _settings(
    method: str, support: str, tol: float, max_iter: int | None, request: Request
) -> SolverSettings:
    """Check the solver's options, and return them with the default `max_iter` filled in."""
    check_choice("method", method, _DEFAULT_MAX_ITER)
    check_choice("support", support, ("maximal", "grid"))
    check_fraction("tol", tol)
    if max_iter is not None:
        check_count("max_iter", max_iter, minimum=0)
    if method != "newton" and request.times[0].entry is not None:
        raise DataError(f"Delayed entry needs {option('method', 'newton')}.")
    most_iterations = _DEFAULT_MAX_ITER[method] if max_iter is None else min(int(max_iter), 2**63)
    return SolverSettings(method, support, float(tol), most_iterations)


def _solve_together(
    settings: SolverSettings, fit_each: FitEach, groups: Sequence[Observations]
) -> list[Outcome]:
    """Maximise every group's likelihood, and return each group's fit or its failure.

    The groups go to Rust in one call, or in chunks on an executor. `fit_each` then turns the
    solver's results into fits.
    """
    pooled = [pool(group) for group in groups]
    task = partial(solve, settings)
    solutions = map_chunks(task, pooled, "groups", len(pooled), lambda solved: solved)
    return fit_each(list(map(_SolvedSample, pooled, solutions)))
