"""The commands `icreg` and `copula` share these options and tables."""

import argparse
from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import polars as pl

from bicens._cli import options as shared
from bicens._cli import regressions
from bicens._cli.designs import design_keywords
from bicens._cli.output import Report
from bicens._cli.repeats import JoinWithCommas
from bicens._errors import DataError
from bicens._files import read
from bicens._frames.tables import Frame, select
from bicens._results.summary import text_table

if TYPE_CHECKING:
    from bicens._inference.hypothesis import HypothesisTest
    from bicens._margins.fit import MarginFit

SMOOTH_BASELINES = ("spline", "linear", "weibull", "loglogistic", "lognormal")
TESTS = ("proportionality", "fit")


def add_options(
    parser: argparse.ArgumentParser, baselines: Sequence[str], tests: Sequence[str]
) -> argparse._ArgumentGroup:
    """Add the shared options, with these choices for --baseline and --test.

    Return the group of the model's options, to which the command adds its own.
    """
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
        help="proportional hazards (the default), proportional odds, or probit",
    )
    model.add_argument("--df", type=int, metavar="N", help="the spline's flexibility; 1 is a line")
    regressions.add_constraints_option(model, "x = z")
    regressions.add_fitting_options(parser, max_iter=200, vcov=True)
    group = regressions.add_test_options(parser, tests)
    regressions.add_restrictions_option(group, "--lr", "likelihood ratio")
    group.add_argument(
        "--scan",
        metavar="FILE",
        help="score tests of each column of a table or .npy matrix that has the same rows, or of "
        "each variant of a PLINK .bed file",
    )
    group.add_argument(
        "--scan-id", metavar="COLUMN", help="the ids by which --scan's rows are matched to the data"
    )
    results = parser.add_argument_group("results")
    results.add_argument(
        "--at", action=JoinWithCommas, metavar="T,T,...", help="the times of the baseline's table"
    )
    results.add_argument(
        "--centred",
        action="store_true",
        help="write the baseline at the covariates' means, rather than at zero",
    )
    results.add_argument(
        "--time-ratios", action="store_true", help="add those of a baseline that is linear"
    )
    return model


def read_scan_ids(data: Frame, options: argparse.Namespace) -> None:
    """Replace the name in `options.scan_id` by that column of the data, which a scan needs."""
    if options.scan_id is None:
        return
    if options.scan is None:
        raise DataError("--scan-id applies only to --scan. Add --scan FILE, or leave it out.")
    (options.scan_id,) = select(data, [options.scan_id])


def model_keywords(options: argparse.Namespace) -> dict[str, Any]:
    """Return the keywords that `icreg` and `copula` both take from the options."""
    if options.scan is not None and options.by:
        raise DataError("--scan needs the rows of one fit, and does not go with --by.")
    names = ("baseline", "link", "df", "constraints", "vcov", "max_iter", "by")
    return {name: getattr(options, name) for name in names} | design_keywords(options)


def report(
    fit: "MarginFit",
    options: argparse.Namespace,
    *,
    summary_tables: Mapping[str, pl.DataFrame],
    printed_tables: Mapping[str, pl.DataFrame],
    more_tests: Mapping[str, Callable[[], "HypothesisTest"]],
) -> Report:
    """Report one fit's coefficients and baseline, and the tests and further tables asked for.

    Args:
        summary_tables: The command's own tables that the fit's summary shows already.
        printed_tables: The command's own tables to print after the summary.
        more_tests: The command's own tests, by their names in --test.
    """
    run_test = {"proportionality": fit.test_proportionality, "fit": fit.goodness_of_fit}
    run_test |= more_tests
    tests = [run_test[name]() for name in options.test]
    tests += regressions.wald_tests(fit, options)
    tests += map(fit.lr_test, options.lr)

    times = None if options.at is None else shared.column_list(options.at)
    baseline = fit.baseline(times, centred=options.centred, level=options.level)
    printed = dict(printed_tables)
    if options.time_ratios:
        printed["time_ratios"] = fit.time_ratios(options.level)
    paragraphs = [
        text_table(name.replace("_", " ").capitalize(), table) for name, table in printed.items()
    ]
    if options.at is not None:
        paragraphs.append(text_table("Baseline", baseline))

    # --out writes the first table, which should not be an empty one. The name "baseline" is
    # taken by a field of glance(), which --json puts in the same object.
    coefficients = fit.tidy(options.level)
    if fit.coef:
        tables = {"coefficients": coefficients, **summary_tables, "baseline_hazards": baseline}
    else:
        tables = {**summary_tables, "baseline_hazards": baseline, "coefficients": coefficients}
    tables |= printed
    if options.scan is not None:
        score_tests = fit.score_tests(_read_scan_columns(options.scan), id=options.scan_id)
        tables = {"score_tests": score_tests} | tables
        strongest = score_tests.sort("neg_log10_p", descending=True, nulls_last=True).head(10)
        caption = f"Score tests, the strongest of {score_tests.height:,}"
        paragraphs.append(text_table(caption, strongest))
    tables |= regressions.table_of_tests(tests)
    paragraphs += map(str, tests)
    return regressions.RegressionReport(fit, tables, paragraphs, level=options.level)


def _read_scan_columns(path: str) -> Any:
    """Read the columns that --scan tests: a table, or a .npy matrix that stays on the disk.

    The path of a .bed file is returned as it is, since the scan streams that file itself.
    """
    if path.lower().endswith(".bed"):
        return path
    if not path.lower().endswith(".npy"):
        return read(path)
    try:
        return np.load(path, mmap_mode="r")
    except (ValueError, EOFError) as error:
        raise DataError(f"{path} is no matrix of numbers that numpy.save wrote.") from error
