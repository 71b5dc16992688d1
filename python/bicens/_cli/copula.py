"""Fit a regression on pairs of censored times, joined by a copula."""

import argparse
from typing import TYPE_CHECKING

import bicens
from bicens._cli import margins
from bicens._cli import options as shared
from bicens._cli.groups import reported
from bicens._cli.output import GroupReports, Report

if TYPE_CHECKING:
    from bicens._copula.fit import CopulaFit

_MARGINS = ("first", "second")
_FAMILIES = ("clayton", "frank", "gumbel", "joe", "gaussian", "bb1", "independent")


def add_options(parser: argparse.ArgumentParser) -> None:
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
    data = shared.load_or_scan(options.file, options)
    own = {margin: getattr(options, f"{margin}_formula") for margin in _MARGINS}
    formula = options.formula
    if any(text is not None for text in own.values()):
        formula = {margin: formula if text is None else text for margin, text in own.items()}
    keywords = {"pair": options.pair, "family": options.family} | margins.keywords(options)
    fit = bicens.copula(data, *shared.times(options), formula=formula, **keywords)
    return reported(fit, report, options)


def report(fit: "CopulaFit", options: argparse.Namespace) -> Report:
    shown = {"families": fit.compare_families()} if options.families else {}
    tables = {"dependence": fit.dependence(level=options.level)}
    tests = {"independence": fit.test_independence}
    return margins.report(fit, options, tables, tests, shown)
