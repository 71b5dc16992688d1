"""Estimate the joint survival of two right-censored times, without a model."""

import argparse

import numpy as np
import polars as pl

import bicens
from bicens._cli import options as shared
from bicens._cli import summaries
from bicens._cli.designs import add_design_options, design_keywords
from bicens._cli.groups import report_fits
from bicens._cli.output import GroupReports, Report
from bicens._dabrowska.fit import DabrowskaFit
from bicens._errors import DataError
from bicens._results.summary import text_table

# Without --at, the table is at these quantiles of each axis's event times.
_QUANTILES = (0.2, 0.4, 0.6, 0.8)


def add_options(parser: argparse.ArgumentParser) -> None:
    """Add the options of `bicens dabrowska` to its parser."""
    shared.add_file_options(parser, "file")
    shared.add_time_options(parser)
    shared.add_weight_options(parser)
    add_design_options(parser)
    table = parser.add_argument_group("table of estimates", "It is printed, and --out writes it.")
    table.add_argument("--of", choices=("survival", "cdf"), default="survival", help="the function")
    table.add_argument(
        "--at",
        action="append",
        metavar="T,T,...",
        help="the times on one axis; give it for each (default: the quintiles of the event times)",
    )
    table.add_argument(
        "--inference",
        choices=("information", "bootstrap", "replicates"),
        default="information",
        help="the source of the errors (default: information)",
    )
    shared.add_interval_options(table)
    ranks = parser.add_argument_group("rank correlations", "Either adds them, with intervals.")
    ranks.add_argument("--dependence", action="store_true", help="over all times")
    ranks.add_argument("--upto", metavar="T[,T]", help="among the pairs with both times at most T")
    summaries.add_summary_options(parser)


def run(options: argparse.Namespace) -> Report | GroupReports:
    """Read the file, estimate the joint survival, and report the fit or each group's fit."""
    if options.entry is not None:
        raise DataError(
            "Dabrowska's estimator does not take delayed entry. Use bicens npmle on each time "
            "alone, with its --entry."
        )
    if options.no_rows:
        raise DataError(
            "Dabrowska's estimate is computed from the pairs themselves, and cannot be saved "
            "without them. Leave out --no-rows, or write its table on a grid with --at and --out."
        )
    data = shared.load_or_scan(options.file, options)
    times = shared.times(options)
    if len(times) != 2:
        raise DataError(
            f"Dabrowska's estimator takes two times, not {len(times)}. Give --right-censored for "
            "each, or once with --pair-by. For any other number, use bicens npmle."
        )
    summaries.check_summary_options(options, len(times))
    fit = bicens.dabrowska(data, *times, by=options.by, **design_keywords(options))
    return summaries.with_contrasts(report_fits(fit, report, options), options)


def report(fit: DabrowskaFit, options: argparse.Namespace) -> Report:
    """Report one fit's estimates on a grid of times, and the further tables asked for."""
    resampling = {name: getattr(options, name) for name in ("level", "n_boot", "seed")}
    grids = map(shared.column_list, options.at) if options.at else _default_grids(fit)
    estimates = fit.tidy(
        *grids, of=options.of, strict=options.strict, inference=options.inference, **resampling
    )
    printed = estimates if estimates["reason"].count() else estimates.drop("reason")
    tables = {options.of: estimates}
    paragraphs = [text_table(f"Estimates ({options.of})", printed)]
    if options.dependence or options.upto:
        limits = shared.column_list(options.upto or "")
        upto: list[str] | str | None = limits or None
        if len(limits) == 1:
            upto = limits[0]
        inference = None if options.inference == "information" else options.inference
        tables["dependence"] = fit.dependence(upto, inference=inference, **resampling)
        caption = f"Rank correlations up to {options.upto}" if limits else "Rank correlations"
        paragraphs.append(text_table(caption, tables["dependence"]))
    summary_tables = summaries.summary_tables(fit, options)
    paragraphs += summaries.summary_paragraphs(summary_tables)
    # --out writes the first table.
    tables = tables | summary_tables if options.at else summary_tables | tables
    return Report(fit, tables, paragraphs)


def _default_grids(fit: DabrowskaFit) -> list[pl.Series | None]:
    """Return the quintiles of each axis's event times, or all of those times if they are few.

    An axis without an event gets None, which leaves its grid to `tidy`.
    """
    grids: list[pl.Series | None] = []
    for position, axis in enumerate(fit._surface.axes):
        times = fit._surface.event_times(position)
        if len(times) > len(_QUANTILES):
            times = np.quantile(times, _QUANTILES, method="nearest")
        grids.append(axis.scale.to_series(axis.name, times) if len(times) else None)
    return grids
