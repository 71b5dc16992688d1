"""Combine a censored or truncated sample with a clean one by GMM."""

import argparse
from collections.abc import Sequence
from typing import TYPE_CHECKING

import polars as pl

import bicens
from bicens._cli import limits, regressions
from bicens._cli.designs import design_keywords
from bicens._cli.groups import report_fits
from bicens._cli.options import add_file_options, add_weight_options, load
from bicens._cli.output import GroupReports, Report
from bicens._errors import DataError
from bicens._results.summary import summarise
from bicens._runtime.options import command_line

if TYPE_CHECKING:
    from bicens._gmm.fit import GmmFit

_SAME_POPULATION = "same-population"


def add_options(parser: argparse.ArgumentParser) -> None:
    """Add the options of `bicens gmm` to its parser."""
    add_file_options(parser, "master", "refreshment")
    parser.add_argument(
        "--formula",
        action="append",
        required=True,
        help="such as 'log(age) ~ white + [school ~ law]'; repeat it for a system",
    )
    limits.add_limit_options(parser, "master", "censored", "truncated")
    parser.add_argument(
        "--known-mean",
        action="append",
        default=[],
        type=limits.parse_assignment,
        metavar="COLUMN=MEAN",
        help="a mean that is known for the population; repeat it for each",
    )
    parser.add_argument(
        "--augment",
        nargs="?",
        const=True,
        default=False,
        metavar="TERMS",
        help="also use the uncensored regressors of censored rows, and any TERMS",
    )
    parser.add_argument(
        "--method",
        choices=("two-step", "iterated", "one-step"),
        default="two-step",
        help="how to weight the moments (default: two-step)",
    )
    regressions.add_constraints_option(parser, "x = z")
    regressions.add_fitting_options(parser, max_iter=100, vcov=False)
    add_weight_options(parser)
    parser.add_argument(
        "--compare",
        action="store_true",
        help="add the naive, refreshment-only and tobit estimates",
    )
    tests = regressions.add_test_options(parser, [_SAME_POPULATION], ": that the two samples agree")
    tests.add_argument(
        f"--{_SAME_POPULATION}",
        action="append_const",
        const=_SAME_POPULATION,
        dest="test",
        help=argparse.SUPPRESS,
    )


def run(options: argparse.Namespace) -> Report | GroupReports:
    """Read the two files, estimate by GMM, and report the fit or each group's fit."""
    master = load(options.master, options)
    refreshment = load(options.refreshment, options)
    with command_line():
        fit = bicens.gmm(
            master,
            refreshment,
            options.formula if len(options.formula) > 1 else options.formula[0],
            censored=limits.limits_by_column(options.censored_below, options.censored_above),
            censored_flag=limits.censoring_flags(options.censored_flag),
            truncated=limits.limits_by_column(options.truncated_below, options.truncated_above),
            known_moments=_known_moments(options.known_mean),
            constraints=options.constraints,
            augment=options.augment,
            method=options.method,
            max_iter=options.max_iter,
            by=options.by,
            **design_keywords(options),
        )
    return report_fits(fit, report, options)


def report(fit: "GmmFit", options: argparse.Namespace) -> Report:
    """Report one fit's coefficients and first stage, and the comparison and tests asked for."""
    tables = {"coefficients": fit.tidy(options.level), "first_stage": fit.first_stage()}
    paragraphs: list[str] = []
    if options.compare:
        tables["comparison"] = fit.compare()
        paragraphs.append(
            summarise("Comparison", {}, {"Estimates and errors": tables["comparison"]})
        )
    if _SAME_POPULATION in options.test:
        test = fit.test_same_population()
        joint = {
            "column": "(all)",
            "statistic": test.statistic,
            "df": test.df,
            "p_value": test.p_value,
        }
        tables["same_population"] = pl.concat([pl.DataFrame([joint]), test.by_column])
        facts = {"Null": test.null}
        paragraphs.append(
            summarise("Same population", facts, {test.method: tables["same_population"]})
        )
    tests = regressions.wald_tests(fit, options)
    tables |= regressions.table_of_tests(tests)
    paragraphs += map(str, tests)
    return regressions.RegressionReport(fit, tables, paragraphs, level=options.level)


def _known_moments(means: Sequence[tuple[str, float | str]]) -> dict[str, pl.Expr]:
    """Return a named moment for each --known-mean: the column less its mean in the population."""
    for column, mean in means:
        if isinstance(mean, str):
            raise DataError(f"--known-mean takes a number for {column!r}, not {mean!r}.")
    return {f"{column} = {mean}": pl.col(column) - mean for column, mean in means}
