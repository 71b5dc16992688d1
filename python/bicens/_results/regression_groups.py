"""This module adapts `by=` to the regressions, whose groups are fitted in worker processes."""

from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import ProcessPoolExecutor
from functools import cache, partial
from typing import TypeVar

from bicens._errors import DataError, holding_warnings
from bicens._formulas.base_levels import warn_of_base_levels
from bicens._frames.numbering import within_user_rows
from bicens._frames.tables import Column, Frame
from bicens._results.group_fitting import FitEach, fit_by_group
from bicens._results.groups import GroupFits, Outcome
from bicens._results.regression import RegressionFit
from bicens._runtime.batches import map_in_processes
from bicens._runtime.blas import bounded_blas
from bicens._runtime.parallel import Resources, resources, using_resources
from bicens._sample.keys import By
from bicens._sample.partition import GroupRows, split

AnyFit = TypeVar("AnyFit", bound=RegressionFit)

# More rows than this repay the start of worker processes, even in a few groups.
_MANY_ROWS = 5_000_000


def fit_groups(
    estimate: Callable[..., AnyFit],
    samples: Mapping[str, Frame],
    by: By,
    needed: Sequence[Column | None] | None,
) -> GroupFits[AnyFit]:
    """Fit a regression to each group of `by`, as if its rows were the whole table.

    `estimate` takes a frame for each sample. The frames hold the columns that `needed` reads, or
    every column if that is None.
    """
    _refuse_forks(resources().executor)
    fits = fit_by_group(
        split(samples, by, needed),
        partial(_fit_without_rows, estimate),
        partial(_run_in_processes, estimate),
    )
    warn_of_base_levels({key: fit._codings() for key, fit in fits.items()})
    return fits


def _run_in_processes(
    estimate: Callable[..., RegressionFit], fit_each: FitEach, groups: Sequence[GroupRows]
) -> list[Outcome]:
    """Fit the groups, in worker processes if that saves time, and return each one's fit or error.

    A fit comes back without its rows of data. So each is given a function that fits its group again
    in this process, which is called only if a method needs the rows.
    """
    n_rows = sum(len(numbers) for group in groups for numbers in group.numbers.values())
    outcomes = map_in_processes(fit_each, groups, "groups", n_rows > _MANY_ROWS)
    for position, (outcome, group) in enumerate(zip(outcomes, groups, strict=True)):
        if isinstance(outcome.result, RegressionFit):
            refit = cache(partial(_refit, estimate, group))
            outcomes[position] = outcome._replace(result=outcome.result._refitting(refit))
    return outcomes


def _fit_without_rows(estimate: Callable[..., AnyFit], group: GroupRows) -> AnyFit:
    """Fit one group, and drop the rows that would make its fit costly to send back."""
    return _fit(estimate, group)._without_rows()


def _fit(estimate: Callable[..., AnyFit], group: GroupRows) -> AnyFit:
    """Fit one group on one thread, with messages that number its rows as the user's table does."""
    for name, frame in group.frames.items():
        if not frame.height:
            raise DataError(
                f"There is no row with this key in {name}. Check its spelling in each sample, or "
                "merge it with another group."
            )
    # BLAS gets one thread wherever the fit runs, so that even the rounding is the same.
    with (
        using_resources(Resources(threads=1, progress=False)),
        bounded_blas(),
        within_user_rows(group.numbers),
    ):
        return estimate(*group.frames.values())


def _refit(estimate: Callable[..., AnyFit], group: GroupRows) -> AnyFit:
    """Fit one group again, without repeating the warnings of its first fit."""
    with holding_warnings():
        return _fit(estimate, group)


def _refuse_forks(executor: object) -> None:
    """Refuse a process pool that forks its workers, since polars would hang in them."""
    if not isinstance(executor, ProcessPoolExecutor):
        return
    context = getattr(executor, "_mp_context", None)
    if context and context.get_start_method() == "fork":
        raise DataError(
            "This executor forks its workers, and polars hangs in a forked process. Make it with "
            "ProcessPoolExecutor(mp_context=multiprocessing.get_context('spawn')), or leave it "
            "out: a long batch uses every core anyway."
        )
