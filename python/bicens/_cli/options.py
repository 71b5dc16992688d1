"""The options that commands share: files, times, weights and intervals."""

import argparse
import csv
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import polars as pl

from bicens._errors import DataError
from bicens._files import read
from bicens._files.source import FORMATS
from bicens._frames.reshaping import member_suffixes, pairs
from bicens._frames.tables import Frame, select, similar_columns
from bicens._frames.text import Spelling, parse_columns
from bicens._runtime.options import command_line, option
from bicens._times.intervals import read_intervals
from bicens._times.kinds import CurrentStatus, Exact, Interval, RightCensored, Time

_TIME_OPTIONS = {
    "--time": ("LEFT,RIGHT", "the columns of an interval's limits"),
    "--right-censored": ("TIME,EVENT", "a time that is exact where EVENT is 1, true or yes"),
    "--current-status": ("TIME,OCCURRED", "a time by which the event had or had not happened"),
    "--exact": ("TIME", "a time that is known exactly"),
}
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


@dataclass(frozen=True)
class _TimeOption:
    """One time as it was typed."""

    flag: str
    columns: tuple[str, ...]
    code: str | None = None
    """The value of the last column that marks the event, as in `status=2`."""


class _AddTime(argparse.Action):
    """Collects every kind of time in one list, so that axes keep the order given."""

    def __call__(self, parser: Any, namespace: Any, values: Any, option_string: Any = None) -> None:
        flag, columns, code = self.option_strings[0], column_list(values), None
        if len(columns) != str(self.metavar).count(",") + 1 or not all(columns):
            parser.error(f"{flag} takes the column names {self.metavar}, not {values!r}.")
        if flag in ("--right-censored", "--current-status") and "=" in columns[1]:
            columns[1], code = (part.strip() for part in columns[1].split("=", 1))
        namespace.time = [*namespace.time, _TimeOption(flag, tuple(columns), code)]


def column_list(text: str) -> list[str]:
    """Names with commas between. A name that holds a comma goes in double quotes."""
    rows = csv.reader(text.splitlines(), skipinitialspace=True)
    return [name.strip() for row in rows for name in row]


def add_file_options(parser: argparse.ArgumentParser, *names: str) -> None:
    """One positional argument for each named file, and the overrides for reading them."""
    for name in names:
        parser.add_argument(
            name,
            type=partial(_File.given_as, name),
            metavar=name.upper(),
            help="a CSV, Parquet, Arrow, Excel, Stata, SPSS or SAS file, or - for standard input",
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
        if not hasattr(options, "time"):
            return table
        if options.pair_by is not None:
            table = _paired(_with_flags(table, options, only_present=True), options)
        return _with_flags(table, options, only_present=False)


def load_or_scan(path: str, options: argparse.Namespace) -> Frame:
    """A large Parquet file is scanned, unless an option needs the whole table."""
    file = Path(path)
    needs_table = (
        options.pair_by is not None
        or any(time.code is not None for time in options.time)
        or any(getattr(options, name) for name in _READ_OPTIONS)
    )
    if not needs_table and file.is_file() and file.stat().st_size >= _BYTES_WORTH_A_SCAN:
        with file.open("rb") as stream:
            if stream.read(5) == b"PAR1\x15":
                return pl.scan_parquet(file, glob=False)
    return load(path, options)


def add_time_options(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group(
        "times",
        "Give one of the first four for each axis, in order. "
        "Where another code marks the event, add it: --right-censored months,status=2.",
    )
    for flag, (metavar, text) in _TIME_OPTIONS.items():
        group.add_argument(
            flag, action=_AddTime, dest="time", default=[], metavar=metavar, help=text
        )
    group.add_argument(
        "--closed",
        choices=("right", "left", "both"),
        default="right",
        help="which ends belong to an interval (default: right)",
    )
    group.add_argument(
        "--infinity", metavar="X", help="read limits at or beyond ±X, or a date X, as open ends"
    )
    group.add_argument(
        "--entry", metavar="COLUMN", help="when rows came under observation (one axis only)"
    )
    group.add_argument(
        "--pair-by",
        metavar="ID,MEMBER",
        help="the file has a row per member; a time in its own columns gives an axis per member, "
        "and LEFT_1 is member 1's LEFT",
    )


def times(options: argparse.Namespace) -> list[Time]:
    if not options.time:
        raise DataError("Name the columns of at least one time, as in --time left,right.")
    if options.entry is not None and len(options.time) > 1:
        raise DataError("--entry works with one time only. Fit each time alone, with its entry.")
    intervals = any(time.flag == "--time" for time in options.time)
    if not intervals and (options.infinity is not None or options.closed != "right"):
        raise DataError("--closed and --infinity apply only to --time. Leave them out.")
    with command_line():
        return [_described(time, options) for time in options.time]


def add_weight_options(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--weights", metavar="COLUMN", help="the column of row weights")
    parser.add_argument(
        "--weight-type",
        choices=("frequency", "sampling"),
        help="whether weights count repeated rows or are survey weights (default: frequency, with "
        "a warning if they look like a survey's)",
    )


def add_interval_options(group: argparse._ArgumentGroup) -> None:
    group.add_argument("--level", type=float, default=0.95, help="that of the intervals")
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


def _described(time: _TimeOption, options: argparse.Namespace) -> Time:
    if time.flag == "--exact":
        return Exact(time.columns[0], entry=options.entry)
    first, second = time.columns
    if time.flag == "--right-censored":
        return RightCensored(first, second, entry=options.entry)
    if time.flag == "--current-status":
        return CurrentStatus(first, second, entry=options.entry)
    infinity = None if options.infinity is None else _value(options.infinity, options)
    return Interval(first, second, closed=options.closed, infinity=infinity, entry=options.entry)


def _value(text: str, options: argparse.Namespace) -> Any:
    """A number, date or duration typed on the command line, or else the text."""
    dates = next((order for order in options.dates if order in ("dmy", "mdy")), None)
    value = parse_columns([pl.Series("value", [text])], Spelling(".", dates))[0][0]
    return text if value is None else value


def _paired(long: pl.DataFrame, options: argparse.Namespace) -> pl.DataFrame:
    *ids, member = column_list(options.pair_by) or [""]
    if not ids:
        raise DataError(
            "--pair-by takes the column of the pair and the column of the member, as in "
            f"--pair-by id,eye, not {options.pair_by!r}."
        )
    wide = pairs(long, id=ids, member=member)
    suffixes = list(member_suffixes(select(long, [member])[0]).values())
    options.time = [
        each for time in options.time for each in _per_member(time, long, suffixes, options)
    ]
    return wide


def _per_member(
    time: _TimeOption, long: pl.DataFrame, suffixes: Sequence[str], options: argparse.Namespace
) -> list[_TimeOption]:
    if not all(similar_columns(name, long.columns) for name in time.columns):
        return [time]
    # Checked before pairing, so that a message names the file's own column and row.
    read_intervals(long, [replace(_described(time, options), entry=None)])
    return [
        replace(time, columns=tuple(f"{name}_{suffix}" for name in time.columns))
        for suffix in suffixes
    ]


def _with_flags(
    table: pl.DataFrame, options: argparse.Namespace, only_present: bool
) -> pl.DataFrame:
    """Add a column of flags for each time whose event has a code, and point the time to it."""
    resolved = []
    for time in options.time:
        name = time.columns[-1]
        if time.code is not None and (similar_columns(name, table.columns) or not only_present):
            flags = _marked(table, time).alias(f"{name}={time.code}")
            table = table.with_columns(flags)
            time = _TimeOption(time.flag, (time.columns[0], flags.name))
        resolved.append(time)
    options.time = resolved
    return table


def _marked(table: pl.DataFrame, time: _TimeOption) -> pl.Series:
    """Whether each row has the event's code; null stays null."""
    (column,) = select(table, [time.columns[-1]])
    code = pl.Series([time.code])
    if column.dtype.is_numeric():
        marked = column.cast(pl.Float64).fill_nan(None) == code.cast(pl.Float64, strict=False)
    else:
        words = column.cast(pl.String).str.strip_chars()
        marked = words.str.to_lowercase() == code.str.to_lowercase()
    if not marked.any():
        raise DataError(
            f"{time.flag}: no row of column {column.name!r} is {time.code!r}. "
            f"Its values include {column.drop_nulls().unique().sort().head(10).to_list()}."
        )
    return marked
