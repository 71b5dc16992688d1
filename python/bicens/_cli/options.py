"""The options that commands share: files, times and weights."""

import argparse

import polars as pl

from bicens._errors import DataError
from bicens._input.files import read
from bicens._input.times import Interval, Time


def add_file_options(parser: argparse.ArgumentParser, *names: str) -> None:
    """One positional argument for each named file."""
    for name in names:
        parser.add_argument(name, metavar=name.upper(), help="a CSV or Parquet file")


def load(path: str, options: argparse.Namespace) -> pl.DataFrame:
    return read(path)


def add_time_options(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--time",
        action="append",
        default=[],
        metavar="LEFT,RIGHT",
        help="the columns that hold one time's limits; repeat it for each time",
    )
    parser.add_argument(
        "--closed",
        choices=("right", "left", "both"),
        default="right",
        help="which ends belong to an interval (default: right)",
    )
    parser.add_argument(
        "--infinity", type=float, metavar="X", help="read limits at or beyond ±X as open ends"
    )


def times(options: argparse.Namespace) -> list[Time]:
    if not options.time:
        raise DataError("Name the columns of at least one time, as in --time left,right.")
    return [
        Interval(*_two_columns(text), closed=options.closed, infinity=options.infinity)
        for text in options.time
    ]


def add_weight_options(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--weights", metavar="COLUMN", help="the column of row weights")
    parser.add_argument(
        "--weight-type",
        choices=("frequency", "sampling"),
        default="frequency",
        help="whether weights count repeated rows or are survey weights (default: frequency)",
    )


def _two_columns(text: str) -> tuple[str, str]:
    names = [name.strip() for name in text.split(",")]
    if len(names) != 2:
        raise DataError(f"--time takes two column names with a comma between, not {text!r}.")
    return names[0], names[1]
