"""The options and tables that the commands of regressions share."""

import argparse
from collections.abc import Sequence
from dataclasses import asdict
from typing import TYPE_CHECKING

import polars as pl

if TYPE_CHECKING:
    from bicens._inference.hypothesis import HypothesisTest


def add_fitting_options(parser: argparse.ArgumentParser, *, max_iter: int, vcov: bool) -> None:
    group = parser.add_argument_group("errors and iterations")
    if vcov:
        group.add_argument(
            "--vcov",
            choices=("observed", "opg", "sandwich"),
            help="the errors (default: observed, or sandwich with clusters or sampling weights)",
        )
    group.add_argument("--cluster", metavar="COLUMN", help="the column that labels clusters")
    group.add_argument(
        "--max-iter",
        type=int,
        default=max_iter,
        metavar="N",
        help="the most iterations (default: %(default)s)",
    )


def add_test_options(
    parser: argparse.ArgumentParser, names: Sequence[str] = (), note: str = ""
) -> argparse._ArgumentGroup:
    """--wald, and --test for those that go by these names."""
    group = parser.add_argument_group("tests", "Repeat an option for more tests.")
    if names:
        group.add_argument(
            "--test",
            action="append",
            default=[],
            choices=names,
            metavar="NAME",
            help=f"%(choices)s{note}",
        )
    add_restrictions_option(group, "--wald", "Wald")
    return group


def add_restrictions_option(group: argparse._ArgumentGroup, flag: str, name: str) -> None:
    group.add_argument(
        flag,
        action="append",
        default=[],
        metavar="EQUATIONS",
        help=f"a {name} test of equations in the terms, as in 'a = b, c = 0'",
    )


def table_of_tests(tests: Sequence["HypothesisTest"]) -> dict[str, pl.DataFrame]:
    """The report's entry for them, if there are any."""
    return {"tests": pl.DataFrame([asdict(test) for test in tests])} if tests else {}
