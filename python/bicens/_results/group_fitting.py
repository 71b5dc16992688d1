"""This module runs `by=` for every estimator: it fits each group, and gathers the results.

A group's *key* is its value of the `by` columns. Its *outcome* is its fit, or the exception that
stopped the fit, together with the warnings that it gave.
"""

from collections.abc import Callable, Hashable, Mapping, Sequence
from functools import partial
from typing import Any, TypeAlias, TypeVar

import polars as pl

from bicens._errors import DataError, DataWarning, warn
from bicens._results.fit import Fit
from bicens._results.groups import GroupFits, Outcome
from bicens._runtime.options import is_command_line
from bicens._runtime.progress import Progress
from bicens._sample.keys import key_values
from bicens._sample.partition import Partition

AnyFit = TypeVar("AnyFit", bound=Fit)
Group = TypeVar("Group")

# A FitEach fits some groups one after another, and returns the outcome of each. It never raises.
FitEach: TypeAlias = Callable[[Sequence[Any]], list[Outcome]]


def _run_here(fit_each: FitEach, groups: Sequence[Group]) -> list[Outcome]:
    """Fit the groups one at a time in this process, under a progress bar."""
    outcomes = []
    with Progress("groups", len(groups)) as progress:
        for group in groups:
            outcomes += fit_each([group])
            progress.advance(1)
    return outcomes


def fit_by_group(
    partition: Partition[Group],
    fit: Callable[[Any], AnyFit],
    run_batch: Callable[[FitEach, Sequence[Group]], list[Outcome]] = _run_here,
) -> GroupFits[AnyFit]:
    """Fit every group, and keep each one's warnings and failure apart from the others'.

    Args:
        partition: The keys and the groups' rows. A group that could not be read is a failure.
        fit: Fits one group. It may warn or raise as a single fit does.
        run_batch: Takes a function that applies `fit` to some groups, and all the readable groups,
            and returns their outcomes in order. It may send that function to worker processes, or
            solve all the groups together first and hand it the solutions.
    """
    readable = [group for group in partition.groups if not isinstance(group, DataError)]
    fitted = iter(run_batch(partial(_fit_each, fit), readable))
    outcomes = [
        Outcome.failed(group) if isinstance(group, DataError) else next(fitted)
        for group in partition.groups
    ]
    return gather(partition.keys, outcomes, partition.key_sources)


def _fit_each(fit: Callable[[Any], Fit], groups: Sequence[Any]) -> list[Outcome]:
    """Fit these groups in turn, and return each one's fit or error with its warnings."""
    return [Outcome.of(fit, group) for group in groups]


def gather(
    keys: pl.DataFrame, outcomes: Sequence[Outcome], key_sources: tuple[str, ...] | None = None
) -> GroupFits[Any]:
    """Sort the groups' outcomes into fits, failures and warnings, and raise if none has a fit."""
    fits: dict[Hashable, Any] = {}
    failures: dict[Hashable, Exception] = {}
    warnings: dict[Hashable, tuple[Warning, ...]] = {}
    all_keys = key_values(keys)
    for key, outcome in zip(all_keys, outcomes, strict=True):
        if isinstance(outcome.result, Exception):
            failures[key] = outcome.result
        else:
            fits[key] = outcome.result
        if outcome.warnings:
            warnings[key] = outcome.warnings
    if not fits:
        key, error = next(iter(failures.items()))
        raise DataError(f"No group could be fitted. Group {key!r}: {error}") from error
    # A command prints every failure and warning itself.
    if not is_command_line():
        _warn_of_failures(failures, len(all_keys))
        _warn_by_category(warnings, len(all_keys))
    if failures:
        keys = keys.filter(pl.Series([key in fits for key in all_keys]))
    return GroupFits(keys, fits, failures, warnings, key_sources)


def _warn_of_failures(failures: Mapping[Hashable, Exception], n_groups: int) -> None:
    """Give one warning that counts the groups that failed, and quotes the first one's error."""
    if failures:
        key, error = next(iter(failures.items()))
        warn(
            f"{len(failures):,} of {n_groups:,} groups could not be fitted, and are listed in "
            f"`failures`. Group {key!r}: {error}",
            DataWarning,
        )


def _warn_by_category(warnings: Mapping[Hashable, tuple[Warning, ...]], n_groups: int) -> None:
    """Give one warning for each category, which counts the groups and quotes the first."""
    by_category: dict[type[Warning], dict[Hashable, Warning]] = {}
    for key, group_warnings in warnings.items():
        for warning in group_warnings:
            by_category.setdefault(type(warning), {}).setdefault(key, warning)
    for category, first_of_group in by_category.items():
        key, warning = next(iter(first_of_group.items()))
        warn(
            f"{len(first_of_group):,} of {n_groups:,} groups gave such a warning, listed in "
            f"`warnings`. Group {key!r}: {warning}",
            category,
        )
