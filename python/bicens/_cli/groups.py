"""The option --by fits each group separately, and this module reports those fits."""

import argparse
from collections.abc import Callable, Hashable
from typing import Any, TypeVar

import polars as pl

from bicens._cli.options import column_list
from bicens._cli.output import MOST_PANELS, GroupReports, Report, group_name
from bicens._errors import DataError, warn
from bicens._results.fit import Fit
from bicens._results.groups import GroupFits, Outcome

AnyFit = TypeVar("AnyFit", bound=Fit)


def add_group_option(parser: argparse.ArgumentParser) -> None:
    """Add --by, which names the columns that define the groups."""
    parser.add_argument(
        "--by",
        action="extend",
        type=column_list,
        metavar="COLUMN,...",
        help="fit each group of these columns separately; exits with 4 if some group fails",
    )


def report_fits(
    result: AnyFit | GroupFits[AnyFit],
    report: Callable[[AnyFit, argparse.Namespace], Report],
    options: argparse.Namespace,
) -> Report | GroupReports:
    """Apply `report` to a single fit, or to the fit of each group.

    A group whose tests or tables fail counts as a failed group, and the others still finish. Each
    warning is repeated under the name of its group.
    """
    if not isinstance(result, GroupFits):
        return report(result, options)
    if options.plot and len(result) > MOST_PANELS:
        raise DataError(
            f"--plot draws a panel for each of up to {MOST_PANELS} groups, and there are "
            f"{len(result):,}. Leave it out, or use fewer groups."
        )
    columns = result._keys.columns
    outcomes = {key: Outcome.of(report, fit, options) for key, fit in result.items()}
    failures = dict(result.failures)
    warnings = dict(result.warnings)
    reports: dict[Hashable, Any] = {}
    for key, outcome in outcomes.items():
        if isinstance(outcome.result, Exception):
            failures[key] = outcome.result
        else:
            reports[key] = outcome.result
        warnings[key] = warnings.get(key, ()) + outcome.warnings
    for key, group_warnings in warnings.items():
        for warning in group_warnings:
            warn(f"{group_name(columns, key)}: {warning}", type(warning))
    if not reports:
        key, error = next(iter(failures.items()))
        raise DataError(f"Every group failed. {group_name(columns, key)}: {error}")
    keys = result._keys.filter(pl.Series([key in reports for key in outcomes]))
    return GroupReports(result, keys, reports, failures)
