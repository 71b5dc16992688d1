"""Estimate the cumulative incidence of competing causes, without a model."""

import argparse
from typing import TYPE_CHECKING, Any, get_args

import bicens
from bicens._cli import options as shared
from bicens._cli import summaries
from bicens._cli.designs import add_design_options, design_keywords
from bicens._cli.groups import report_fits
from bicens._cli.output import GroupReports, Report
from bicens._cli.repeats import JoinWithCommas
from bicens._curves.tidy import Inference
from bicens._errors import DataError
from bicens._results.summary import text_table

if TYPE_CHECKING:
    from bicens._incidence.fit import IncidenceFit


def add_options(parser: argparse.ArgumentParser) -> None:
    """Add the options of `bicens cumulative_incidence` to its parser."""
    shared.add_file_options(parser, "file")
    shared.add_time_options(parser)
    parser.add_argument(
        "--cause", required=True, metavar="COLUMN", help="each event's cause; else empty or 0"
    )
    parser.add_argument(
        "--censored",
        action="append",
        metavar="LABEL",
        help="a label of --cause that means no event, in place of 0; repeat it for each",
    )
    shared.add_weight_options(parser)
    add_design_options(parser)
    solver = parser.add_argument_group("solver")
    solver.add_argument("--tol", type=float, default=1e-9, help="the optimality gap to reach")
    solver.add_argument("--max-iter", type=int, default=500, metavar="N", help="the most steps")
    table = parser.add_argument_group("table of estimates", "With any of these, it is printed.")
    table.add_argument(
        "--at", action=JoinWithCommas, metavar="T,T,...", help="the times (default: every step)"
    )
    table.add_argument("--bounds", action="store_true", help="add bounds over every maximiser")
    table.add_argument("--inference", choices=get_args(Inference), help="add intervals")
    shared.add_interval_options(table)
    counts = parser.add_argument_group(
        "numbers at risk",
        "They are printed, and --out writes them unless --at is given.",
    )
    summaries.add_risk_table_option(counts)


def run(options: argparse.Namespace) -> Report | GroupReports:
    """Read the file, estimate each cause's incidence, and report the fit or each group's fit."""
    data = shared.load_or_scan(options.file, options)
    time, *others = shared.times(options)
    if others:
        raise DataError("Give one time: that of the first event of any cause.")
    summaries.check_summary_options(options, 1)
    fit = bicens.cumulative_incidence(
        data,
        time,
        options.cause,
        censored=options.censored,
        tol=options.tol,
        max_iter=options.max_iter,
        by=options.by,
        **design_keywords(options),
    )
    return report_fits(fit, report, options)


def report(fit: "IncidenceFit", options: argparse.Namespace) -> Report:
    """Report one fit's incidences and numbers at risk. Each is printed only if asked for."""
    names = ("strict", "bounds", "inference", "level", "n_boot", "seed")
    settings: dict[str, Any] = {name: getattr(options, name) for name in names}
    times = shared.column_list(options.at) if options.at else None
    incidence = {"incidence": fit.tidy(times, **settings)}
    at_risk = {"at_risk": fit.risk_table(options.risk_table[0] if options.risk_table else times)}
    is_asked = options.at or options.strict or options.bounds or options.inference
    paragraphs = [text_table("Estimates", incidence["incidence"])] if is_asked else []
    if options.risk_table:
        paragraphs += summaries.summary_paragraphs(at_risk)
    # --out writes the first table.
    tables = at_risk | incidence if options.risk_table and not options.at else incidence | at_risk
    return Report(fit, tables, paragraphs)
