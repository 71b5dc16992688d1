"""The commands share these options for files, weights and intervals, and this way to load data."""

import argparse
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any

import polars as pl

from bicens._cli.columns import column_list as column_list
from bicens._cli.repeats import last_value
from bicens._cli.time_options import add_time_options as add_time_options
from bicens._cli.time_options import needs_whole_table, reshape_for_times
from bicens._cli.time_options import times as times
from bicens._errors import DataError
from bicens._files import read
from bicens._files.archives import most_cells
from bicens._files.binary import count_cells
from bicens._files.parquet_parts import ParquetParts, is_parquet
from bicens._files.source import FORMATS
from bicens._frames.tables import Frame
from bicens._runtime.options import command_line, option

# Each keyword of `read` has an option, with this placeholder and help.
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
# A Parquet file of this size is scanned lazily, so that only the needed columns are read.
_BYTES_WORTH_A_SCAN = 8_000_000


class _File(str):
    """A _File is a path that knows which argument it was, since two may name one workbook."""

    argument: str

    @classmethod
    def given_as(cls, argument: str, path: str) -> "_File":
        """Return `path`, marked as the value of the positional argument called `argument`."""
        file = cls(path)
        file.argument = argument
        return file


def add_file_options(parser: argparse.ArgumentParser, *names: str) -> None:
    """Add a positional argument for each named file, and the options for reading the files."""
    for name in names:
        parser.add_argument(
            name,
            type=partial(_File.given_as, name),
            metavar=name.upper(),
            help="a CSV, Parquet, Arrow, Excel, R, Stata, SPSS or SAS file, or a folder or quoted "
            "pattern of Parquet files; - is standard input",
        )
    parser.set_defaults(file_arguments=names)
    description = "Each is worked out from the file unless given."
    if len(names) > 1:
        description += f" For one file only, put its name first: --sheet {names[-1]}:2."
    group = parser.add_argument_group("reading", description)
    for name, (metavar, text) in _READ_OPTIONS.items():
        flag = "--" + name.replace("_", "-")
        group.add_argument(flag, action="append", default=[], metavar=metavar, help=text)


def load(path: str, options: argparse.Namespace) -> pl.DataFrame:
    """Read a file into memory, and reshape it as the options for times ask.

    Reshaping points the times in `options` to the new columns, so call this before `times`.
    """
    has_several_files = len(options.file_arguments) > 1
    prefix = f"{path.argument}:" if has_several_files and isinstance(path, _File) else ""
    with command_line(prefix):
        table = read(str(path), **_read_keywords(options, prefix))
    with command_line():
        return reshape_for_times(table, options) if hasattr(options, "time") else table


def load_or_scan(path: str, options: argparse.Namespace) -> Frame:
    """Return a lazy scan of a large Parquet file or of a folder or pattern, and load other files.

    Those are loaded too if an option for reading or reshaping needs the whole table.
    """
    has_read_options = any(getattr(options, name) for name in _READ_OPTIONS)
    if has_read_options or (hasattr(options, "time") and needs_whole_table(options)):
        return load(path, options)
    parts = ParquetParts.find(path)
    if parts is not None:
        return parts.scan()
    file = Path(path)
    if is_parquet(file):
        query = pl.scan_parquet(file, glob=False)
        n_bytes = file.stat().st_size
        # A damaged file goes on to `load`, which says what is wrong with it.
        with suppress(pl.exceptions.PolarsError, OSError):
            if n_bytes >= _BYTES_WORTH_A_SCAN or count_cells(query) > most_cells(n_bytes):
                return query
    return load(path, options)


def add_weight_options(parser: argparse.ArgumentParser) -> None:
    """Add --weights and --weight-type."""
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
    """Add the options that the model-free commands share for their tables of estimates."""
    group.add_argument(
        "--strict", action="store_true", help="count only the events before each time, not at it"
    )
    add_level_option(group)
    group.add_argument("--n-boot", type=int, default=1000, metavar="N", help="bootstrap replicates")
    group.add_argument("--seed", type=int, help="makes the bootstrap repeatable")


def _read_keywords(options: argparse.Namespace, prefix: str) -> dict[str, Any]:
    """Return the keywords of `read` for one file.

    Where a command takes several files, a value that begins with `prefix`, such as "master:", is
    for this file alone. It overrides a value that is for every file, or adds to a list of them.
    With one file, `prefix` is empty.
    """
    prefixes = tuple(f"{name}:" for name in options.file_arguments) if prefix else ()
    keywords: dict[str, Any] = {}
    for name in _READ_OPTIONS:
        arguments = getattr(options, name)
        values = [value for value in arguments if not value.startswith(prefixes)]
        if values and prefix and name == "skip_lines":
            # The same lines of the other file are likely to be data.
            choices = " or ".join(f"--skip-lines {file}{values[0]}" for file in prefixes)
            raise DataError(f"Say which file has the lines to skip: {choices}.")
        takes_list = name in ("missing", "text", "skip_lines")
        if prefix:
            for_this_file = [
                value.removeprefix(prefix) for value in arguments if value.startswith(prefix)
            ]
            if for_this_file:
                values = values + for_this_file if takes_list else for_this_file
        if name in ("header_line", "skip_lines"):
            values = [
                _parse_line_number(name, line) for value in values for line in value.split(",")
            ]
        if values:
            flag = "--" + name.replace("_", "-")
            keywords[name] = values if takes_list else last_value(flag, values)
    return keywords


def _parse_line_number(name: str, text: str) -> int:
    """Parse a line number that was given to the option for the keyword `name`."""
    try:
        return int(text)
    except ValueError:
        raise DataError(f"{option(name)} takes line numbers, not {text!r}.") from None
