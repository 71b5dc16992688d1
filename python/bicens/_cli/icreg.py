"""Fit a regression on one censored time: Weibull, spline or Cox."""

import argparse
from collections.abc import Sequence
from typing import TYPE_CHECKING

import bicens
from bicens._cli import margins
from bicens._cli import options as shared
from bicens._cli.groups import report_fits
from bicens._cli.output import GroupReports, Report
from bicens._errors import DataError
from bicens._frames.tables import column_names, similar_columns

if TYPE_CHECKING:
    from bicens._icreg.fit import IcregFit


def add_options(parser: argparse.ArgumentParser) -> None:
    """Add the options of `bicens icreg` to its parser."""
    baselines = (*margins.SMOOTH_BASELINES, "cox", "nonparametric")
    model = margins.add_options(parser, baselines, margins.TESTS)
    model.add_argument(
        "--ties", choices=("efron", "breslow"), help="those of a Cox model (default: efron)"
    )
    model.add_argument(
        "--baseline-by",
        action="append",
        metavar="COLUMN,...",
        help="the columns whose values, in every combination, each have a baseline",
    )


def run(options: argparse.Namespace) -> Report | GroupReports:
    """Read the file, fit the regression, and report the fit or each group's fit."""
    data = shared.load_or_scan(options.file, options)
    margins.read_scan_ids(data, options)
    time, *others = shared.times(options)
    if others:
        raise DataError(
            "icreg takes one time. With a row for each member of a pair, give the pair's column "
            "to --cluster; for two times in a row, use bicens copula."
        )
    fit = bicens.icreg(
        data,
        time,
        options.formula,
        baseline_by=_baseline_columns(options.baseline_by, column_names(data)),
        ties=options.ties,
        **margins.model_keywords(options),
    )
    return report_fits(fit, report, options)


def _baseline_columns(arguments: Sequence[str] | None, names: Sequence[str]) -> list[str] | None:
    """Split each value of --baseline-by at its commas, unless it is one of the file's `names`."""
    if arguments is None:
        return None
    columns = []
    for text in arguments:
        columns += [text] if similar_columns(text, names) else shared.column_list(text)
    return columns


def report(fit: "IcregFit", options: argparse.Namespace) -> Report:
    """Report one fit, which has only the tables and tests that it shares with a copula."""
    return margins.report(fit, options, summary_tables={}, printed_tables={}, more_tests={})
