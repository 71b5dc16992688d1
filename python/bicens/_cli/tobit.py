"""Regress a censored or truncated outcome with normal errors, from one sample."""

import argparse
from typing import TYPE_CHECKING

import bicens
from bicens._cli import limits, regressions
from bicens._cli.designs import design_keywords
from bicens._cli.groups import report_fits
from bicens._cli.options import add_file_options, add_weight_options, load
from bicens._cli.output import GroupReports, Report
from bicens._errors import DataError
from bicens._results.summary import text_table

if TYPE_CHECKING:
    from bicens._tobit.fit import TobitFit


def add_options(parser: argparse.ArgumentParser) -> None:
    """Add the options of `bicens tobit` to its parser."""
    add_file_options(parser, "file")
    parser.add_argument("--formula", required=True, help="such as 'log(age) ~ white + C(state)'")
    limits.add_limit_options(parser, "file", "censored", "truncated")
    regressions.add_constraints_option(parser, "x = z")
    add_weight_options(parser)
    regressions.add_fitting_options(parser, max_iter=100, vcov=True)
    tests = regressions.add_test_options(parser)
    regressions.add_restrictions_option(tests, "--lr", "likelihood ratio")
    parser.add_argument(
        "--marginal-effects",
        choices=("censored", "truncated", "probability"),
        help="add average slopes: of the recorded mean, of the mean between the limits, or of the "
        "probability of lying between them",
    )


def run(options: argparse.Namespace) -> Report | GroupReports:
    """Read the file, fit the regression, and report the fit or each group's fit."""
    censored = limits.limits_by_column(options.censored_below, options.censored_above)
    truncated = limits.limits_by_column(options.truncated_below, options.truncated_above)
    if not censored and not truncated:
        raise DataError(
            "Give the outcome's limit, as in --censored-above wage=5000 or --censored-below y=0."
        )
    fit = bicens.tobit(
        load(options.file, options),
        options.formula,
        censored=censored or None,
        truncated=truncated or None,
        censored_flag=limits.censoring_flags(options.censored_flag),
        constraints=options.constraints,
        vcov=options.vcov,
        max_iter=options.max_iter,
        by=options.by,
        **design_keywords(options),
    )
    return report_fits(fit, report, options)


def report(fit: "TobitFit", options: argparse.Namespace) -> Report:
    """Report one fit's coefficients, and the tests and marginal effects asked for."""
    tests = [*regressions.wald_tests(fit, options), *map(fit.lr_test, options.lr)]
    tables = {"coefficients": fit.tidy(options.level)} | regressions.table_of_tests(tests)
    paragraphs = [*map(str, tests)]
    of = options.marginal_effects
    if of:
        tables["marginal_effects"] = fit.marginal_effects(of, level=options.level)
        paragraphs.append(
            text_table(f"Average marginal effects ({of})", tables["marginal_effects"])
        )
    return regressions.RegressionReport(fit, tables, paragraphs, level=options.level)
