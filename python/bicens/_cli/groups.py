"""The option --by, and the report of a fit for each group."""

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
    parser.add_argument(
        "--by",
        action="extend",
        type=column_list,
        metavar="COLUMN,...",
        help="fit each group of these columns separately; exits with 4 if some group fails",
    )


def reported(
    result: AnyFit | GroupFits[AnyFit],
    report: Callable[[AnyFit, argparse.Namespace], Report],
    options: argparse.Namespace,
) -> Report | GroupReports:
    """A group whose tests or tables fail is a failure too, and the others finish."""
    if not isinstance(result, GroupFits):
        return report(result, options)
    if options.plot and len(result) > MOST_PANELS:
        raise DataError(
            f"--plot draws a panel for each of up to {MOST_PANELS} groups, and there are "
            f"{len(result):,}. Leave it out, or use fewer groups."
        )
    columns = result._keys.columns
    outcomes = {key: Outcome.of(report, fit, options) for key, fit in result.items()}
    failures, warnings = dict(result.failures), dict(result.warnings)
    reports: dict[Hashable, Any] = {}
    for key, outcome in outcomes.items():
        (failures if isinstance(outcome.result, Exception) else reports)[key] = outcome.result
        warnings[key] = warnings.get(key, ()) + outcome.warnings
    for key, held in warnings.items():
        for warning in held:
            warn(f"{group_name(columns, key)}: {warning}", type(warning))
    if not reports:
        key, error = next(iter(failures.items()))
        raise DataError(f"Every group failed. {group_name(columns, key)}: {error}")
    keys = result._keys.filter(pl.Series([key in reports for key in outcomes]))
    return GroupReports(keys, reports, failures)
