"""Fit the Marshall-Olkin proportional hazards model to pairs of durations."""

import argparse
from typing import TYPE_CHECKING

import polars as pl

import bicens
from bicens._cli import options as shared
from bicens._cli import regressions
from bicens._cli.designs import design_keywords
from bicens._cli.groups import report_fits
from bicens._cli.output import GroupReports, Report
from bicens._cli.repeats import JoinWithCommas
from bicens._errors import DataError
from bicens._frames.tables import Frame
from bicens._times.intervals import axis_names
from bicens._times.kinds import Time

if TYPE_CHECKING:
    from bicens._gmoph.fit import GmophFit
    from bicens._inference.hypothesis import HypothesisTest

_SHOCKS = ("first", "second", "both")
_BASELINE_TESTS = ("weibull", "exponential", "proportional", "increasing", "decreasing")
_TESTS = ("independence", "proportionality", "fit", *_BASELINE_TESTS)


def add_options(parser: argparse.ArgumentParser) -> None:
    """Add the options of `bicens gmoph` to its parser."""
    shared.add_file_options(parser, "file")
    shared.add_time_options(parser)
    shared.add_weight_options(parser)
    _add_model_options(parser.add_argument_group("model"))
    regressions.add_fitting_options(parser, max_iter=200, vcov=True)
    tests = regressions.add_test_options(
        parser, _TESTS, "; the last five are forms of the baselines"
    )
    regressions.add_restrictions_option(tests, "--lr", "likelihood ratio")


def run(options: argparse.Namespace) -> Report | GroupReports:
    """Read the file, fit the model of three shocks, and report the fit or each group's fit."""
    data = shared.load_or_scan(options.file, options)
    times = shared.times(options)
    if len(times) != 2:
        raise DataError(
            f"gmoph needs two times, not {len(times)}. Give one option for each, as in "
            "--time left1,right1 --time left2,right2."
        )
    breaks = None if options.breaks is None else shared.column_list(options.breaks)
    if options.group:
        data, times = _group_times(data, times, breaks)
    shock_formulas = {shock: getattr(options, f"{shock}_formula") for shock in _SHOCKS}
    fit = bicens.gmoph(
        data,
        times[0],
        times[1],
        {
            shock: options.formula if text is None else text
            for shock, text in shock_formulas.items()
        },
        breaks=breaks,
        method=options.method,
        baseline=options.baseline,
        constraints=options.constraints,
        vcov=options.vcov,
        max_iter=options.max_iter,
        by=options.by,
        **design_keywords(options),
    )
    return report_fits(fit, report, options)


def report(fit: "GmophFit", options: argparse.Namespace) -> Report:
    """Report one fit's coefficients and baseline hazards, and the tests asked for."""
    tests = [_run_test(fit, name) for name in options.test]
    tests += regressions.wald_tests(fit, options)
    tests += map(fit.lr_test, options.lr)
    hazards = fit.baseline(centred=options.centred, level=options.level)
    # "baseline" is a field of glance(), which --json puts in the same object.
    tables = {"coefficients": fit.tidy(options.level), "baseline_hazards": hazards}
    if not fit.coef:
        # --out writes the first table, which should not be an empty one.
        tables = dict(reversed(tables.items()))
    tables |= regressions.table_of_tests(tests)
    return regressions.RegressionReport(fit, tables, list(map(str, tests)), level=options.level)


def _add_model_options(group: argparse._ArgumentGroup) -> None:
    """Add the options that choose the covariates, the baselines and the estimator."""
    group.add_argument(
        "--formula", default="1", metavar="TERMS", help="every shock's covariates, as in 'x + C(g)'"
    )
    for shock in _SHOCKS:
        group.add_argument(
            f"--{shock}-formula",
            metavar="TERMS",
            help=f"those of the shock '{shock}', if different",
        )
    group.add_argument(
        "--breaks",
        action=JoinWithCommas,
        metavar="T,T,...",
        help="where the hazards may change (default: the data's grid, or else quantiles)",
    )
    group.add_argument(
        "--group", action="store_true", help="first widen the times to the intervals of --breaks"
    )
    group.add_argument(
        "--baseline",
        choices=("piecewise", "proportional", "weibull", "exponential"),
        default="piecewise",
        help="the form of the baseline hazards (default: piecewise)",
    )
    group.add_argument(
        "--centred",
        action="store_true",
        help="write the baseline hazards at the covariates' means, rather than at zero",
    )
    group.add_argument(
        "--method", choices=("mle", "min-chi2"), default="mle", help="the estimator (default: mle)"
    )
    regressions.add_constraints_option(group, "first.x = second.x")


def _group_times(
    data: Frame, times: list[Time], breaks: list[str] | None
) -> tuple[pl.DataFrame, list[Time]]:
    """Widen the times to the intervals between `breaks`, and return the new table and its times."""
    if breaks is None:
        raise DataError("--group needs the intervals to group in, as in --breaks 4,8,12.")
    intervals: list[Time] = [
        bicens.Interval(f"{name}_left", f"{name}_right", name=name) for name in axis_names(times)
    ]
    return bicens.group(data, *times, breaks=breaks), intervals


def _run_test(fit: "GmophFit", name: str) -> "HypothesisTest":
    """Run the test that --test calls `name`."""
    if name == "independence":
        return fit.test_independence()
    if name == "proportionality":
        return fit.test_proportionality()
    if name == "fit":
        return fit.goodness_of_fit()
    return fit.test_baseline(name)  # type: ignore[arg-type]  # argparse has checked it
