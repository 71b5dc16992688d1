"""Estimate the joint distribution of censored times, without a model."""

import argparse
from typing import Any, get_args

import polars as pl

import bicens
from bicens._cli import options as shared
from bicens._cli import summaries
from bicens._cli.designs import add_design_options, design_keywords
from bicens._cli.groups import report_fits
from bicens._cli.output import GroupReports, Report
from bicens._curves.tidy import Inference
from bicens._npmle.fit import NpmleFit
from bicens._results.summary import text_table

# --json includes the estimates up to this many points. A larger table must be asked for.
_MOST_POINTS_UNASKED = 100_000


def add_options(parser: argparse.ArgumentParser) -> None:
    """Add the options of `bicens npmle` to its parser."""
    shared.add_file_options(parser, "file")
    shared.add_time_options(parser)
    shared.add_weight_options(parser)
    add_design_options(parser)
    solver = parser.add_argument_group("solver")
    solver.add_argument("--method", choices=("newton", "self-consistent"), default="newton")
    solver.add_argument("--support", choices=("maximal", "grid"), default="maximal")
    solver.add_argument("--tol", type=float, default=1e-9, help="the optimality gap to reach")
    solver.add_argument("--max-iter", type=int, metavar="N", help="the most iterations")
    table = parser.add_argument_group(
        "table of estimates",
        "With any of these, the table is printed, and --out writes it instead of the masses.",
    )
    table.add_argument(
        "--of",
        choices=("survival", "cdf", "hazard"),
        help="the function (default: survival); hazard gives the life table of one time, "
        "whose breaks are in --at",
    )
    table.add_argument(
        "--at", action="append", metavar="T,T,...", help="the times on one axis; repeat it for each"
    )
    table.add_argument("--bounds", action="store_true", help="add bounds over every maximiser")
    table.add_argument(
        "--inference",
        choices=get_args(Inference),
        help="add intervals; those of the likelihood hold for any inspection times",
    )
    shared.add_interval_options(table)
    table.add_argument("--m", type=int, help="resample only this many observations")
    summaries.add_summary_options(parser)


def run(options: argparse.Namespace) -> Report | GroupReports:
    """Read the file, estimate the distribution, and report the fit or each group's fit."""
    data = shared.load_or_scan(options.file, options)
    times = shared.times(options)
    summaries.check_summary_options(options, len(times))
    fit = bicens.npmle(
        data,
        *times,
        method=options.method,
        support=options.support,
        tol=options.tol,
        max_iter=options.max_iter,
        by=options.by,
        **design_keywords(options),
    )
    return summaries.with_contrasts(report_fits(fit, report, options), options)


def report(fit: NpmleFit, options: argparse.Namespace) -> Report:
    """Report one fit's masses, the summaries asked for, and its estimates if asked for or few."""
    masses = fit.masses()
    of = options.of or "survival"
    summary_tables = summaries.summary_tables(fit, options)
    tables = summary_tables | {"masses": masses}
    paragraphs = summaries.summary_paragraphs(summary_tables)
    # Beside quantiles or means, the choice of intervals is for those, and asks for no other table.
    has_other_intervals = options.quantiles or options.restricted_mean
    asks_for_intervals = (options.inference or options.m) and not has_other_intervals
    if any((options.of, options.at, options.strict, options.bounds, asks_for_intervals)):
        estimates = _table_of_estimates(fit, options)
        paragraphs.insert(0, text_table(f"Estimates ({of})", estimates))
        if options.at or not summary_tables:
            return Report(fit, {of: estimates} | tables, paragraphs)
        return Report(fit, tables | {of: estimates}, paragraphs)
    n_points = 1
    for axis in fit.axes:
        n_points *= masses[f"{axis}_right"].n_unique()
    if options.json and n_points <= _MOST_POINTS_UNASKED:
        tables[of] = fit.tidy()
    return Report(fit, tables, paragraphs)


def _table_of_estimates(fit: NpmleFit, options: argparse.Namespace) -> pl.DataFrame:
    """Return the survival or distribution function at the times of --at, with what is asked for."""
    settings: dict[str, Any] = {
        name: getattr(options, name)
        for name in ("strict", "bounds", "inference", "level", "n_boot", "seed", "m")
    }
    grids = [shared.column_list(text) for text in options.at or ()]
    return fit.tidy(*grids, of=options.of or "survival", **settings)
