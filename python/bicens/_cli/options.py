"""The options that commands share: files, times, weights and intervals."""

import argparse
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any

import polars as pl

from bicens._cli.columns import column_list as column_list
from bicens._cli.time_options import add_time_options as add_time_options
from bicens._cli.time_options import needs_whole_table, reshaped
from bicens._cli.time_options import times as times
from bicens._errors import DataError
from bicens._files import read
from bicens._files.archives import most_cells
from bicens._files.binary import count_cells
from bicens._files.source import FORMATS
from bicens._frames.tables import Frame
from bicens._runtime.options import command_line, option

_READ_OPTIONS = {
    "format": ("NAME", f"one of {', '.join(FORMATS)}"),
    "encoding": ("NAME", "the text encoding, such as cp1251"),
    "separator": ("CHAR", "the character between fields, or tab or space"),
    "decimal": ("MARK", "the decimal mark: . or ,"),
    "dates": ("ORDER", "dmy, mdy, or a pattern such as %%d/%%m/%%y"),
    "missing": ("CELL", "a cell that is null, in place of NA and its like; repeat it for each"),
    "text": ("COLUMN", "a column to keep as text; repeat it for each"),
    "header_line": ("N", "the line of column names; 0 for none"),
    "skip_lines": ("N,N", "lines that are not data, counted from 1; -1 is the last"),
    "sheet": ("NAME", "the sheet of a workbook, by name or position from 1"),
    "table": ("NAME", "the file in a zip archive, the object in an R file, or an xpt data set"),
}
_BYTES_WORTH_A_SCAN = 8_000_000


class _File(str):
    """A path that knows which argument it was, since two may name one workbook."""

    argument: str

    @classmethod
    def given_as(cls, argument: str, path: str) -> "_File":
        file = cls(path)
        file.argument = argument
        return file


def add_file_options(parser: argparse.ArgumentParser, *names: str) -> None:
    """One positional argument for each named file, and the overrides for reading them."""
    for name in names:
        parser.add_argument(
            name,
            type=partial(_File.given_as, name),
            metavar=name.upper(),
            help="a CSV, Parquet, Arrow, Excel, R, Stata, SPSS or SAS file; - is standard input",
        )
    parser.set_defaults(file_arguments=names)
    text = "Each is worked out from the file unless given."
    if len(names) > 1:
        text += f" For one file only, put its name first: --sheet {names[-1]}:2."
    group = parser.add_argument_group("reading", text)
    for name, (metavar, text) in _READ_OPTIONS.items():
        flag = "--" + name.replace("_", "-")
        group.add_argument(flag, action="append", default=[], metavar=metavar, help=text)


def load(path: str, options: argparse.Namespace) -> pl.DataFrame:
    """The table with a row per pair. Call it before `times`, which follows the pairing."""
    several = len(options.file_arguments) > 1
    prefix = f"{path.argument}:" if several and isinstance(path, _File) else ""
    with command_line(prefix):
        table = read(str(path), **_overrides(options, prefix))
    with command_line():
        return reshaped(table, options) if hasattr(options, "time") else table


def load_or_scan(path: str, options: argparse.Namespace) -> Frame:
    """A large Parquet file is scanned, unless an option needs the whole table."""
    file = Path(path)
    needs_table = needs_whole_table(options) or any(
        getattr(options, name) for name in _READ_OPTIONS
    )
    if not needs_table and file.is_file():
        with file.open("rb") as stream:
            is_parquet = stream.read(5) == b"PAR1\x15"
        if is_parquet:
            query, size = pl.scan_parquet(file, glob=False), file.stat().st_size
            with suppress(pl.exceptions.PolarsError, OSError):  # `read` says what is wrong.
                if size >= _BYTES_WORTH_A_SCAN or count_cells(query) > most_cells(size):
                    return query
    return load(path, options)


def add_weight_options(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--weights", metavar="COLUMN", help="the column of row weights")
    parser.add_argument(
        "--weight-type",
        choices=("frequency", "sampling"),
        help="whether weights count repeated rows or are survey weights (default: frequency, with "
        "a warning if they look like a survey's)",
    )


def add_level_option(group: argparse._ArgumentGroup) -> None:
    """Add --level, which every command that fits a model takes."""
    group.add_argument(
        "--level",
        type=float,
        default=0.95,
        help="the confidence level of the intervals (default: %(default)s)",
    )


def add_interval_options(group: argparse._ArgumentGroup) -> None:
    group.add_argument(
        "--strict", action="store_true", help="count only the events before each time, not at it"
    )
    add_level_option(group)
    group.add_argument("--n-boot", type=int, default=1000, metavar="N", help="bootstrap replicates")
    group.add_argument("--seed", type=int, help="makes the bootstrap repeatable")


def _overrides(options: argparse.Namespace, prefix: str) -> dict[str, Any]:
    """The keywords of `read` for the file whose own options begin with `prefix`."""
    prefixes = tuple(f"{name}:" for name in options.file_arguments) if prefix else ()
    given: dict[str, Any] = {}
    for name in _READ_OPTIONS:
        typed = getattr(options, name)
        values = [value for value in typed if not value.startswith(prefixes)]
        if values and prefix and name == "skip_lines":
            # The same lines of the other file are likely to be data.
            choices = " or ".join(f"--skip-lines {each}{values[0]}" for each in prefixes)
            raise DataError(f"Say which file has the lines to skip: {choices}.")
        values += [
            value.removeprefix(prefix) for value in typed if prefix and value.startswith(prefix)
        ]
        if name in ("header_line", "skip_lines"):
            values = [_line(name, line) for value in values for line in value.split(",")]
        if values:
            given[name] = values if name in ("missing", "text", "skip_lines") else values[-1]
    return given


def _line(name: str, text: str) -> int:
    try:
        return int(text)
    except ValueError:
        raise DataError(f"{option(name)} takes line numbers, not {text!r}.") from None
