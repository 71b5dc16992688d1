"""The options that describe times, and the reshaping that they ask for."""

import argparse
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, get_args

import polars as pl

from bicens._cli.columns import column_list, marked
from bicens._errors import DataError
from bicens._frames.reshaping import member_suffixes, pairs
from bicens._frames.tables import find_column, select, similar_columns
from bicens._frames.text import Spelling, is_text, parse_columns
from bicens._runtime.options import command_line
from bicens._times.intervals import read_intervals
from bicens._times.kinds import CurrentStatus, Exact, Interval, RightCensored, Surv, Time
from bicens._times.visits import Reversals, intervals

_TIME_OPTIONS = {
    "--time": ("LEFT,RIGHT", "an interval's limits, or one column of brackets such as 15-24"),
    "--right-censored": ("TIME,EVENT", "a time that is exact where EVENT is 1, true or yes"),
    "--current-status": ("TIME,OCCURRED", "a time by which the event had or had not happened"),
    "--exact": ("TIME", "a time that is known exactly"),
    "--surv": ("TIME,TIME2,STATUS", "R's interval codes: 0 right, 1 exact, 2 left, 3 interval"),
    "--visits": ("ID,TIME,OCCURRED", "the file has a row per visit; ID may be several columns"),
}


@dataclass(frozen=True)
class _TimeOption:
    """One time as it was typed."""

    flag: str
    columns: tuple[str, ...]
    code: str | None = None
    """The value of the last column that marks the event, as in `status=2`."""
    refuse: Callable[[], None] | None = None
    """Ends with the usage message, if only the table shows that a column is lacking."""

    @property
    def is_brackets(self) -> bool:
        return self.flag == "--time" and len(self.columns) == 1


class _AddTime(argparse.Action):
    """Collects every kind of time in one list, so that axes keep the order given."""

    def __call__(self, parser: Any, namespace: Any, values: Any, option_string: Any = None) -> None:
        flag, columns, code = self.option_strings[0], column_list(values), None

        def refuse() -> None:
            other = ", or one column of brackets" * (flag == "--time")
            parser.error(f"{flag} takes the column names {self.metavar}{other}, not {values!r}.")

        wanted = str(self.metavar).count(",") + 1
        fewest = 1 if flag == "--time" else wanted
        most = len(columns) if flag == "--visits" else wanted
        if not fewest <= len(columns) <= most or not all(columns):
            refuse()
        if flag in ("--right-censored", "--current-status", "--visits") and "=" in columns[-1]:
            columns[-1], code = (part.strip() for part in columns[-1].split("=", 1))
        time = _TimeOption(flag, tuple(columns), code, refuse if len(columns) < wanted else None)
        namespace.time = [*namespace.time, time]


def add_time_options(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group(
        "times",
        "Give one of the first six for each axis, in order. "
        "Where another code marks the event, add it: --right-censored months,status=2.",
    )
    for flag, (metavar, text) in _TIME_OPTIONS.items():
        group.add_argument(
            flag, action=_AddTime, dest="time", default=[], metavar=metavar, help=text
        )
    group.add_argument(
        "--closed",
        choices=("right", "left", "both"),
        help="which ends belong to an interval (default: right)",
    )
    group.add_argument(
        "--completed",
        action="store_true",
        help="times count completed units: 20 is [20, 21), and 15-24 is [15, 25)",
    )
    add_reversals_option(group)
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


def add_reversals_option(parser: argparse._ActionsContainer) -> None:
    parser.add_argument(
        "--reversals",
        choices=get_args(Reversals),
        help="where a negative visit follows a positive one: stop (default), count the first "
        "positive, or count only those after the last negative",
    )


def needs_whole_table(options: argparse.Namespace) -> bool:
    return options.pair_by is not None or any(
        time.code is not None or time.flag == "--visits" for time in options.time
    )


def reshaped(table: pl.DataFrame, options: argparse.Namespace) -> pl.DataFrame:
    """The table with a row per pair. The times in `options` are pointed to its columns."""
    for time in options.time:
        if time.refuse is not None and similar_columns(time.columns[0], table.columns):
            (column,) = select(table, time.columns)
            if not is_text(column):
                time.refuse()
    table = _from_visits(_with_flags(table, options, only_present=True), options)
    if options.pair_by is not None:
        table = _paired(table, options)
    return _with_flags(table, options, only_present=False)


def times(options: argparse.Namespace) -> list[Time]:
    if not options.time:
        raise DataError("Name the columns of at least one time, as in --time left,right.")
    if options.entry is not None and len(options.time) > 1:
        raise DataError("--entry works with one time only. Fit each time alone, with its entry.")
    widths = {len(time.columns) for time in options.time if time.flag == "--time"}
    if not widths and (options.infinity is not None or options.closed not in (None, "right")):
        raise DataError("--closed and --infinity apply only to --time. Leave them out.")
    if options.reversals and all(time.flag != "--visits" for time in options.time):
        raise DataError("--reversals applies only to --visits. Leave it out.")
    with command_line():
        return [_described(time, options) for time in options.time]


def _described(time: _TimeOption, options: argparse.Namespace) -> Time:
    kinds = {
        "--exact": Exact,
        "--right-censored": RightCensored,
        "--current-status": CurrentStatus,
        "--surv": Surv,
        "--visits": Interval,
    }
    # Beside a column of brackets, --completed describes those alone.
    has_brackets = any(it.is_brackets for it in options.time)
    completed = options.completed and (time.is_brackets or not has_brackets)
    if time.flag in kinds:
        described: Time = kinds[time.flag](*time.columns, entry=options.entry, completed=completed)
        return described
    return Interval(
        *time.columns,
        closed=None if completed and has_brackets and len(options.time) > 1 else options.closed,
        completed=completed,
        infinity=None if options.infinity is None else _value(options.infinity, options),
        entry=options.entry,
    )


def _value(text: str, options: argparse.Namespace) -> Any:
    """A number, date or duration typed on the command line, or else the text."""
    dates = next((order for order in options.dates if order in ("dmy", "mdy")), None)
    value = parse_columns([pl.Series("value", [text])], Spelling(".", dates))[0][0]
    return text if value is None else value


def _from_visits(visits: pl.DataFrame, options: argparse.Namespace) -> pl.DataFrame:
    typed = [time.columns for time in options.time if time.flag == "--visits"]
    if not typed:
        return visits
    named = [tuple(find_column(name, visits.columns) for name in each) for each in typed]
    if len({each[:-1] for each in named}) > 1:
        raise DataError("Every --visits must name the same ID and TIME, and its own OCCURRED.")
    *ids, when, _ = named[0]
    ids += [find_column(name, visits.columns) for name in column_list(options.pair_by or "")]
    results = [each[-1] for each in named]
    table = intervals(
        visits,
        id=list(dict.fromkeys(ids)),
        time=when,
        occurred=results,
        reversals=options.reversals or "error",
    )
    prefixes = iter([f"{name}_" for name in results] if len(results) > 1 else [""])
    for place, time in enumerate(options.time):
        if time.flag == "--visits":
            prefix = next(prefixes)
            options.time[place] = replace(time, columns=(f"{prefix}left", f"{prefix}right"))
    return table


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
            flags = marked(table, name, time.code, time.flag).alias(f"{name}={time.code}")
            table = table.with_columns(flags)
            time = _TimeOption(time.flag, (*time.columns[:-1], flags.name))
        resolved.append(time)
    options.time = resolved
    return table
