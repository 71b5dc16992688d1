"""`by=` for the regressions: each group is an ordinary fit of its own rows."""

from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import ProcessPoolExecutor
from functools import cache, partial
from typing import TypeVar

from bicens._errors import DataError, holding_warnings
from bicens._formulas.base_levels import warn_of_base_levels
from bicens._frames.numbering import renumbered
from bicens._frames.tables import Column, Frame
from bicens._results.groups import GroupFits, Outcome, gather
from bicens._results.regression import RegressionFit
from bicens._runtime.batches import map_in_processes
from bicens._runtime.blas import bounded_blas
from bicens._runtime.parallel import Resources, resources, using
from bicens._sample.keys import By
from bicens._sample.partition import GroupRows, split

AnyFit = TypeVar("AnyFit", bound=RegressionFit)

# So many rows repay worker processes, even in a few groups.
_MANY_ROWS = 5_000_000


def fit_groups(
    estimate: Callable[..., AnyFit],
    samples: Mapping[str, Frame],
    by: By,
    needed: Sequence[Column | None] | None,
) -> GroupFits[AnyFit]:
    """`estimate` takes a frame for each sample, with the columns that `needed` reads."""
    _refuse_forks(resources().executor)
    keys, parts = split(samples, by, needed)
    n_rows = sum(len(rows) for part in parts for rows in part.numbers.values())
    outcomes = map_in_processes(partial(_fit_each, estimate), parts, "groups", n_rows > _MANY_ROWS)
    for group, (outcome, part) in enumerate(zip(outcomes, parts, strict=True)):
        if isinstance(outcome.result, RegressionFit):
            refit = cache(partial(_refit, estimate, part))
            outcomes[group] = outcome._replace(result=outcome.result._refitting(refit))
    fits = gather(keys, outcomes)
    warn_of_base_levels({key: fit._codings() for key, fit in fits.items()})
    return fits


def _fit_each(estimate: Callable[..., RegressionFit], parts: Sequence[GroupRows]) -> list[Outcome]:
    return [Outcome.of(lambda part: _fit(estimate, part)._without_rows(), part) for part in parts]


def _fit(estimate: Callable[..., AnyFit], part: GroupRows) -> AnyFit:
    for name, frame in part.frames.items():
        if not frame.height:
            raise DataError(
                f"There is no row with this key in {name}. Check its spelling in each sample, or "
                "merge it with another group."
            )
    # One thread of BLAS wherever it runs, so that even the rounding is the same.
    with using(Resources(threads=1, progress=False)), bounded_blas(), renumbered(part.numbers):
        return estimate(*part.frames.values())


def _refit(estimate: Callable[..., AnyFit], part: GroupRows) -> AnyFit:
    with holding_warnings():
        return _fit(estimate, part)


def _refuse_forks(executor: object) -> None:
    context = getattr(executor, "_mp_context", None)
    if (
        isinstance(executor, ProcessPoolExecutor)
        and context
        and context.get_start_method() == "fork"
    ):
        raise DataError(
            "This executor forks its workers, and polars hangs in a forked process. Make it with "
            "ProcessPoolExecutor(mp_context=multiprocessing.get_context('spawn')), or leave it "
            "out: a long batch uses every core anyway."
        )
