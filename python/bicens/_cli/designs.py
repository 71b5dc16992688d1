"""These options describe a sample's design: its clusters, strata and replicate weights."""

import argparse
from fractions import Fraction
from typing import Any

import polars as pl

from bicens._cli.options import column_list
from bicens._cli.repeats import last_value
from bicens._errors import DataError
from bicens._sample.roster import TwoWay


def add_design_options(parser: argparse.ArgumentParser) -> None:
    """Add the options for clusters, strata and replicate weights."""
    group = parser.add_argument_group("design")
    clusters = group.add_mutually_exclusive_group()
    clusters.add_argument("--cluster", metavar="COLUMN", help="the column that labels clusters")
    clusters.add_argument(
        "--two-way", type=column_list, metavar="COLUMN,COLUMN", help="two clusterings"
    )
    group.add_argument("--strata", metavar="COLUMN", help="the column of a survey's strata")
    group.add_argument(
        "--merge-strata",
        action="append",
        default=[],
        metavar="OLD=NEW",
        help="put one stratum into another; repeat it for each, or give all",
    )
    group.add_argument(
        "--replicates",
        action="append",
        metavar="COLUMN,...",
        help=r"the columns of replicate weights, or a pattern such as '^repwt\d+$'",
    )
    group.add_argument(
        "--replicate-scale",
        action="extend",
        type=_parse_fractions,
        metavar="X,...",
        help="the factor of each replicate's squared deviation, such as 4/80, or one for each",
    )


def design_keywords(options: argparse.Namespace) -> dict[str, Any]:
    """Return the keywords that give an estimator the design and the weights."""
    cluster = options.cluster
    strata = options.strata
    if options.two_way is not None:
        if len(options.two_way) != 2:
            raise DataError("--two-way takes two columns, as in --two-way state,year.")
        cluster = TwoWay(*options.two_way)
    if options.merge_strata:
        cluster, strata = _merge_strata(options)
    return {
        "weights": options.weights,
        "weight_type": options.weight_type,
        "cluster": cluster,
        "strata": strata,
        "replicates": _replicate_columns(options.replicates),
        "replicate_scale": options.replicate_scale,
    }


def _replicate_columns(arguments: list[str] | None) -> str | list[str] | None:
    """Return the columns of every --replicates, as a list of names or as one pattern."""
    if arguments is None:
        return None
    patterns = [text for text in arguments if text.startswith("^")]
    if not patterns:
        return [name for text in arguments for name in column_list(text)]
    if len(set(arguments)) > 1:
        raise DataError("--replicates takes names of columns, or one pattern that covers them all.")
    return patterns[0]


def _merge_strata(options: argparse.Namespace) -> tuple[pl.Expr | None, pl.Expr]:
    """Return expressions for the clusters and the strata after --merge-strata.

    Two strata may use the same label for different clusters. So each cluster's label gains that of
    its original stratum, which keeps the clusters apart once their strata are merged.
    """
    if options.strata is None or options.two_way is not None:
        raise DataError("--merge-strata needs --strata, and does not go with --two-way.")
    strata = pl.col(options.strata).cast(pl.String)
    cluster = None
    if options.cluster is not None:
        cluster = pl.concat_str(strata, options.cluster, separator="/").alias(options.cluster)
    if options.merge_strata == ["all"]:
        # Every label becomes the empty text, while a missing label stays missing.
        return cluster, strata.str.slice(0, 0)
    if not all("=" in merger for merger in options.merge_strata):
        raise DataError("--merge-strata takes two labels of strata, as in 3=2, or the word all.")
    new_labels = dict(merger.split("=", 1) for merger in options.merge_strata)
    for old in new_labels:
        mergers = [merger for merger in options.merge_strata if merger.startswith(f"{old}=")]
        last_value("--merge-strata", mergers)
    return cluster, strata.replace(new_labels)


def _parse_fractions(text: str) -> list[float]:
    """Parse numbers or fractions such as 4/80, with commas between them."""
    try:
        return [float(Fraction(part)) for part in text.split(",")]
    except (ValueError, ZeroDivisionError, OverflowError):
        raise argparse.ArgumentTypeError(f"takes numbers or fractions, not {text!r}") from None
