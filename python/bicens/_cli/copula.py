"""Fit a regression on pairs of censored times, joined by a copula."""

import argparse
from typing import TYPE_CHECKING

import bicens
from bicens._cli import margins
from bicens._cli import options as shared
from bicens._cli.groups import report_fits
from bicens._cli.output import GroupReports, Report

if TYPE_CHECKING:
    from bicens._copula.fit import CopulaFit

_MARGINS = ("first", "second")
_FAMILIES = ("clayton", "frank", "gumbel", "joe", "gaussian", "bb1", "independent")


def add_options(parser: argparse.ArgumentParser) -> None:
    """Add the options of `bicens copula` to its parser."""
    model = margins.add_options(parser, margins.SMOOTH_BASELINES, ("independence", *margins.TESTS))
    model.add_argument(
        "--pair",
        metavar="COLUMN",
        help="with one time: the column that matches two rows, which share one margin",
    )
    for margin in _MARGINS:
        model.add_argument(
            f"--{margin}-formula",
            metavar="TERMS",
            help=f"with two times: the covariates of the {margin}, if different",
        )
    model.add_argument("--family", choices=_FAMILIES, default="frank", help="(default: frank)")
    model.add_argument("--families", action="store_true", help="also compare all the families")


def run(options: argparse.Namespace) -> Report | GroupReports:
    """Read the file, fit the copula model, and report the fit or each group's fit."""
    data = shared.load_or_scan(options.file, options)
    margins.read_scan_ids(data, options)
    margin_formulas = {margin: getattr(options, f"{margin}_formula") for margin in _MARGINS}
    formula = options.formula
    if any(text is not None for text in margin_formulas.values()):
        formula = {
            margin: options.formula if text is None else text
            for margin, text in margin_formulas.items()
        }
    keywords = {"pair": options.pair, "family": options.family} | margins.model_keywords(options)
    fit = bicens.copula(data, *shared.times(options), formula=formula, **keywords)
    return report_fits(fit, report, options)


def report(fit: "CopulaFit", options: argparse.Namespace) -> Report:
    """Report the margins and the dependence of one fit, and compare the families if asked."""
    families = {"families": fit.compare_families()} if options.families else {}
    return margins.report(
        fit,
        options,
        summary_tables={"dependence": fit.dependence(level=options.level)},
        printed_tables=families,
        more_tests={"independence": fit.test_independence},
    )
