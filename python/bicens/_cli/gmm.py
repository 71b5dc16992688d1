"""Combine a censored or truncated sample with a clean one by GMM."""

import argparse
import math
from collections.abc import Sequence
from typing import TYPE_CHECKING

import polars as pl

import bicens
from bicens._cli.groups import reported
from bicens._cli.options import add_file_options, add_weight_options, load
from bicens._cli.output import GroupReports, Report
from bicens._errors import DataError
from bicens._results.summary import summarise
from bicens._runtime.options import command_line

if TYPE_CHECKING:
    from bicens._gmm.fit import GmmFit

_Limit = float | str | None


def add_options(parser: argparse.ArgumentParser) -> None:
    add_file_options(parser, "master", "refreshment")
    parser.add_argument(
        "--formula",
        action="append",
        required=True,
        help="such as 'log(age) ~ white + [school ~ law]'; repeat it for a system",
    )
    limits = parser.add_argument_group(
        "what the master hides", "LIMIT is a number or a column. Repeat an option for each column."
    )
    for kind, text in (("censored", "recorded as LIMIT"), ("truncated", "absent")):
        for side in ("above", "below"):
            limits.add_argument(
                f"--{kind}-{side}",
                action="append",
                default=[],
                type=_assignment,
                metavar="COLUMN=LIMIT",
                help=f"rows {side} LIMIT are {text}",
            )
    limits.add_argument(
        "--censored-flag",
        action="append",
        default=[],
        metavar="[COLUMN=]FLAG",
        help="master rows in which FLAG is 1, true or yes are censored, whatever they record",
    )
    parser.add_argument(
        "--known-mean",
        action="append",
        default=[],
        type=_assignment,
        metavar="COLUMN=MEAN",
        help="a mean that is known for the population; repeat it for each",
    )
    parser.add_argument(
        "--augment",
        nargs="?",
        const=True,
        default=False,
        metavar="TERMS",
        help="also use the uncensored regressors of censored rows, and any TERMS",
    )
    parser.add_argument(
        "--method",
        choices=("two-step", "iterated", "one-step"),
        default="two-step",
        help="how to weight the moments (default: two-step)",
    )
    parser.add_argument(
        "--max-iter", type=int, default=100, metavar="N", help="the most iterations (default: 100)"
    )
    parser.add_argument("--cluster", metavar="COLUMN", help="the column that labels clusters")
    add_weight_options(parser)
    parser.add_argument(
        "--compare",
        action="store_true",
        help="add the naive, refreshment-only and tobit estimates",
    )
    parser.add_argument(
        "--same-population", action="store_true", help="test that the two samples agree"
    )


def run(options: argparse.Namespace) -> Report | GroupReports:
    master, refreshment = load(options.master, options), load(options.refreshment, options)
    with command_line():
        fit = bicens.gmm(
            master,
            refreshment,
            options.formula if len(options.formula) > 1 else options.formula[0],
            censored=_box(options.censored_below, options.censored_above),
            censored_flag=_flags(options.censored_flag),
            truncated=_box(options.truncated_below, options.truncated_above),
            known_moments=_known(options.known_mean),
            augment=options.augment,
            weights=options.weights,
            weight_type=options.weight_type,
            cluster=options.cluster,
            method=options.method,
            max_iter=options.max_iter,
            by=options.by,
        )
    return reported(fit, report, options)


def report(fit: "GmmFit", options: argparse.Namespace) -> Report:
    tables, text = {"coefficients": fit.tidy(), "first_stage": fit.first_stage()}, []
    if options.compare:
        tables["comparison"] = fit.compare()
        text.append(summarise("Comparison", {}, {"Estimates and errors": tables["comparison"]}))
    if options.same_population:
        test = fit.test_same_population()
        joint = {
            "column": "(all)",
            "statistic": test.statistic,
            "df": test.df,
            "p_value": test.p_value,
        }
        tables["same_population"] = pl.concat([pl.DataFrame([joint]), test.by_column])
        facts = {"Null": test.null}
        text.append(summarise("Same population", facts, {test.method: tables["same_population"]}))
    return Report(fit, tables, text)


def _assignment(text: str) -> tuple[str, float | str]:
    column, _, value = (part.strip() for part in text.rpartition("="))
    if not column or not value:
        raise argparse.ArgumentTypeError(f"expected a column, '=' and a value, not {text!r}")
    try:
        number = float(value)
    except ValueError:
        return column, value
    return column, value if math.isnan(number) else number


def _box(
    below: Sequence[tuple[str, float | str]], above: Sequence[tuple[str, float | str]]
) -> dict[str, tuple[_Limit, _Limit]]:
    lower, upper = dict(below), dict(above)
    if len(lower) < len(below) or len(upper) < len(above):
        raise DataError("A column has two limits on the same side. Give one.")
    return {column: (lower.get(column), upper.get(column)) for column in lower | upper}


def _flags(typed: Sequence[str]) -> str | dict[str, str] | None:
    if len(typed) == 1 and "=" not in typed[0]:
        return typed[0]
    pairs = [[part.strip() for part in text.rpartition("=")] for text in typed]
    flags = {column: flag for column, _, flag in pairs if column and flag}
    if len(flags) < len(typed):
        raise DataError("Give --censored-flag once for each column, as COLUMN=FLAG.")
    return flags or None


def _known(means: Sequence[tuple[str, float | str]]) -> dict[str, pl.Expr]:
    for column, mean in means:
        if isinstance(mean, str):
            raise DataError(f"--known-mean takes a number for {column!r}, not {mean!r}.")
    return {f"{column} = {mean}": pl.col(column) - mean for column, mean in means}
