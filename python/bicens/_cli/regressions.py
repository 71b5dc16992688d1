"""The commands of all the regressions share these options, tests and reports."""

import argparse
from collections.abc import Sequence
from dataclasses import asdict, dataclass, field
from functools import partial
from typing import TYPE_CHECKING

import polars as pl

from bicens._cli.designs import add_design_options
from bicens._cli.options import add_level_option
from bicens._cli.output import Report
from bicens._cli.repeats import JoinWithCommas

if TYPE_CHECKING:
    from bicens._inference.hypothesis import HypothesisTest
    from bicens._results.regression import RegressionFit


@dataclass(frozen=True)
class RegressionReport(Report):
    """A RegressionReport is a Report that also holds the confidence level for its summary."""

    fit: "RegressionFit"
    level: float = field(kw_only=True)
    """The confidence level that --level gave."""

    def summary(self) -> str:
        """Return the fit's summary, with its intervals at the confidence level."""
        return self.fit.summary(self.level)


def add_fitting_options(parser: argparse.ArgumentParser, *, max_iter: int, vcov: bool) -> None:
    """Add the options for the design, the errors, the confidence level and the iterations.

    `max_iter` is the default of --max-iter, and `vcov` says whether the command takes --vcov.
    """
    add_design_options(parser)
    group = parser.add_argument_group("errors and iterations")
    if vcov:
        group.add_argument(
            "--vcov",
            choices=("observed", "opg", "sandwich"),
            help="the errors (default: observed, or sandwich with a design or sampling weights)",
        )
    add_level_option(group)
    group.add_argument(
        "--max-iter",
        type=int,
        default=max_iter,
        metavar="N",
        help="the most iterations (default: %(default)s)",
    )


def add_constraints_option(group: argparse._ActionsContainer, example: str) -> None:
    """Add --constraints, whose help shows this example."""
    group.add_argument(
        "--constraints",
        action=JoinWithCommas,
        metavar="EQUATIONS",
        help=f"hold, say, {example!r} in the fit; repeat it for more",
    )


def add_test_options(
    parser: argparse.ArgumentParser, names: Sequence[str] = (), note: str = ""
) -> argparse._ArgumentGroup:
    """Add --wald and --wild, and --test if there are `names` for it. Return their group.

    `note` follows the list of names in the help.
    """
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
    add_restrictions_option(group, "--wild", "wild bootstrap")
    group.add_argument("--n-boot", type=int, default=9999, metavar="N", help="the draws of --wild")
    group.add_argument("--seed", type=int, help="makes those draws repeatable")
    return group


def wald_tests(fit: "RegressionFit", options: argparse.Namespace) -> list["HypothesisTest"]:
    """Run the Wald tests of --wald, and then the wild bootstrap tests of --wild."""
    wild_test = partial(
        fit.wald_test, inference="bootstrap", n_boot=options.n_boot, seed=options.seed
    )
    return [*map(fit.wald_test, options.wald), *map(wild_test, options.wild)]


def add_restrictions_option(group: argparse._ArgumentGroup, flag: str, name: str) -> None:
    """Add the option `flag`, which collects restrictions for the kind of test called `name`."""
    group.add_argument(
        flag,
        action="append",
        default=[],
        metavar="EQUATIONS",
        help=f"a {name} test of equations in the terms, as in 'a = b, c = 0'",
    )


def table_of_tests(tests: Sequence["HypothesisTest"]) -> dict[str, pl.DataFrame]:
    """Return a table with a row for each test under the name "tests", or nothing without tests."""
    return {"tests": pl.DataFrame([asdict(test) for test in tests])} if tests else {}
