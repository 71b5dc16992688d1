"""Test that groups share one distribution of the times, as the log-rank test does."""

import argparse

import bicens
from bicens._cli import options as shared
from bicens._cli.designs import add_design_options, design_keywords
from bicens._cli.output import HypothesisReport, add_table_options


def add_options(parser: argparse.ArgumentParser) -> None:
    """Add the options of `bicens compare_groups` to its parser."""
    shared.add_file_options(parser, "file")
    shared.add_time_options(parser)
    shared.add_weight_options(parser)
    add_design_options(parser)
    test = parser.add_argument_group("test")
    test.add_argument(
        "--by",
        required=True,
        action="extend",
        type=shared.column_list,
        metavar="COLUMN,...",
        help="the columns that define the groups",
    )
    test.add_argument(
        "--within",
        action="extend",
        type=shared.column_list,
        metavar="COLUMN,...",
        help="compare the groups only within each stratum of these columns",
    )
    test.add_argument(
        "--method",
        choices=("auto", "mantel-cox", "logrank", "wilcoxon", "likelihood"),
        default="auto",
        help="the test (default: auto, which is mantel-cox for one right-censored time)",
    )
    test.add_argument(
        "--n-permutations",
        type=int,
        metavar="N",
        help="take the p-value from this many permutations of the groups' labels",
    )
    test.add_argument("--seed", type=int, help="makes the permutations repeatable")
    add_table_options(parser, "also write the test as a row of", "text")


def run(options: argparse.Namespace) -> HypothesisReport:
    """Read the file, and report the test of its groups."""
    data = shared.load_or_scan(options.file, options)
    test = bicens.compare_groups(
        data,
        *shared.times(options),
        by=options.by,
        within=options.within,
        method=options.method,
        n_permutations=options.n_permutations,
        seed=options.seed,
        **design_keywords(options),
    )
    return HypothesisReport(test)
