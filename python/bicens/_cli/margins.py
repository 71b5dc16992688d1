"""The options and tables that the commands `icreg` and `copula` share."""

import argparse
from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import polars as pl

from bicens._cli import options as shared
from bicens._cli import regressions
from bicens._cli.designs import design_keywords
from bicens._cli.output import Report
from bicens._errors import DataError
from bicens._files import read
from bicens._results.summary import text_table

if TYPE_CHECKING:
    from bicens._inference.hypothesis import HypothesisTest
    from bicens._margins.fit import MarginFit

SMOOTH_BASELINES = ("spline", "linear", "weibull", "loglogistic", "lognormal")
TESTS = ("proportionality", "fit")


def add_options(
    parser: argparse.ArgumentParser, baselines: Sequence[str], tests: Sequence[str]
) -> argparse._ArgumentGroup:
    """Returns the group of the model's options."""
    shared.add_file_options(parser, "file")
    shared.add_time_options(parser)
    shared.add_weight_options(parser)
    model = parser.add_argument_group("model")
    model.add_argument(
        "--formula", default="1", metavar="TERMS", help="the covariates, as in 'x + C(g)'"
    )
    model.add_argument(
        "--baseline", choices=baselines, default="spline", help="its form (default: spline)"
    )
    model.add_argument(
        "--link",
        choices=("ph", "po", "probit"),
        default="ph",
        help="proportional hazards (the default), proportional odds, or probit",
    )
    model.add_argument("--df", type=int, metavar="N", help="the spline's flexibility; 1 is a line")
    model.add_argument("--constraints", metavar="EQUATIONS", help="hold, say, 'x = z' in the fit")
    regressions.add_fitting_options(parser, max_iter=200, vcov=True)
    group = regressions.add_test_options(parser, tests)
    regressions.add_restrictions_option(group, "--lr", "likelihood ratio")
    group.add_argument(
        "--scan",
        metavar="FILE",
        help="score tests of each column of a table or .npy matrix that has the same rows",
    )
    results = parser.add_argument_group("results")
    results.add_argument("--at", metavar="T,T,...", help="the times of the baseline's table")
    results.add_argument(
        "--centred",
        action="store_true",
        help="write the baseline at the covariates' means, rather than at zero",
    )
    results.add_argument(
        "--time-ratios", action="store_true", help="add those of a baseline that is linear"
    )
    return model


def keywords(options: argparse.Namespace) -> dict[str, Any]:
    if options.scan is not None and options.by:
        raise DataError("--scan needs the rows of one fit, and does not go with --by.")
    names = ("baseline", "link", "df", "constraints", "vcov", "max_iter", "by")
    return {name: getattr(options, name) for name in names} | design_keywords(options)


def report(
    fit: "MarginFit",
    options: argparse.Namespace,
    own_tables: Mapping[str, pl.DataFrame],
    own_tests: Mapping[str, Callable[[], "HypothesisTest"]],
    shown: Mapping[str, pl.DataFrame],
) -> Report:
    """The summary has `own_tables` already, and those that are `shown` follow it."""
    named = {"proportionality": fit.test_proportionality, "fit": fit.goodness_of_fit, **own_tests}
    tests = [named[name]() for name in options.test]
    tests += [*regressions.wald_tests(fit, options), *map(fit.lr_test, options.lr)]
    times = None if options.at is None else shared.column_list(options.at)
    # "baseline" is a field of glance(), which --json puts in the same object.
    curves = {"baseline_hazards": fit.baseline(times, centred=options.centred, level=options.level)}
    shown = dict(shown)
    if options.time_ratios:
        shown["time_ratios"] = fit.time_ratios(options.level)
    texts = [text_table(name.replace("_", " ").capitalize(), it) for name, it in shown.items()]
    tables = {"coefficients": fit.tidy(options.level), **own_tables}
    tables = (tables | curves if fit.coef else {**own_tables} | curves | tables) | shown
    if options.at is not None:
        texts.append(text_table("Baseline", curves["baseline_hazards"]))
    if options.scan is not None:
        scanned = fit.score_tests(_to_scan(options.scan))
        tables = {"score_tests": scanned} | tables
        best = scanned.sort("neg_log10_p", descending=True, nulls_last=True).head(10)
        texts.append(text_table(f"Score tests, the strongest of {scanned.height:,}", best))
    tables |= regressions.table_of_tests(tests)
    texts += map(str, tests)
    return regressions.RegressionReport(fit, tables, texts, level=options.level)


def _to_scan(path: str) -> Any:
    if not path.lower().endswith(".npy"):
        return read(path)
    try:
        return np.load(path, mmap_mode="r")
    except (ValueError, EOFError) as error:
        raise DataError(f"{path} is no matrix of numbers that numpy.save wrote.") from error
