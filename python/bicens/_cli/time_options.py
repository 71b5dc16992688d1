"""These options describe the times, and may ask for the table to be reshaped.

Each time is first kept as it was typed. `reshape_for_times` then turns codes into flags, visits
into intervals and members into pairs, and points the times to the new columns. Last, `times` turns
them into the descriptions that the estimators take.
"""

import argparse
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, get_args

import polars as pl

from bicens._cli.columns import column_list, rows_with_code
from bicens._errors import DataError
from bicens._frames.reshaping import member_suffixes, pairs
from bicens._frames.tables import find_column, select, similar_columns
from bicens._frames.text import Spelling, is_text, parse_columns
from bicens._runtime.options import command_line
from bicens._times.intervals import read_intervals
from bicens._times.kinds import CurrentStatus, Exact, Interval, RightCensored, Surv, Time
from bicens._times.visits import Reversals, intervals

# Each kind of time has an option, with this placeholder for its columns and this help.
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
    """A _TimeOption holds one time as it was typed: its option and the columns that it names."""

    flag: str
    columns: tuple[str, ...]
    code: str | None = None
    """The value of the last column that marks the event, as in `status=2`."""
    refuse: Callable[[], None] | None = None
    """A function that exits with the usage message, where --time names a single column.

    That is right for a column of brackets and wrong for numbers, which only the table can show.
    """

    @property
    def is_brackets(self) -> bool:
        """Return whether the time is one column of brackets, such as 15-24."""
        return self.flag == "--time" and len(self.columns) == 1


class _AddTime(argparse.Action):
    """This action collects every kind of time in one list, so that axes keep the order given."""

    def __call__(self, parser: Any, namespace: Any, values: Any, option_string: Any = None) -> None:
        """Check the number of columns, split off any code of the event, and append the time."""
        flag = self.option_strings[0]
        columns = column_list(values)

        def refuse() -> None:
            """Exit with a usage message that says which columns the option takes."""
            other = ", or one column of brackets" if flag == "--time" else ""
            parser.error(f"{flag} takes the column names {self.metavar}{other}, not {values!r}.")

        n_expected = str(self.metavar).count(",") + 1
        fewest = 1 if flag == "--time" else n_expected
        most = len(columns) if flag == "--visits" else n_expected
        if not fewest <= len(columns) <= most or not all(columns):
            refuse()
        code = None
        if flag in ("--right-censored", "--current-status", "--visits") and "=" in columns[-1]:
            columns[-1], code = (part.strip() for part in columns[-1].split("=", 1))
        may_lack_column = len(columns) < n_expected
        time = _TimeOption(flag, tuple(columns), code, refuse if may_lack_column else None)
        namespace.time = [*namespace.time, time]


def add_time_options(parser: argparse.ArgumentParser) -> None:
    """Add an option for each kind of time, and the options that say how to read the times."""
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
    """Add --reversals, which says what to do where a negative visit follows a positive one."""
    parser.add_argument(
        "--reversals",
        choices=get_args(Reversals),
        help="where a negative visit follows a positive one: stop (default), count the first "
        "positive, or count only those after the last negative",
    )


def needs_whole_table(options: argparse.Namespace) -> bool:
    """Return whether the times ask for reshaping, which needs the table in memory."""
    return options.pair_by is not None or any(
        time.code is not None or time.flag == "--visits" for time in options.time
    )


def reshape_for_times(table: pl.DataFrame, options: argparse.Namespace) -> pl.DataFrame:
    """Reshape the table as the times ask, and point the times in `options` to its new columns."""
    for time in options.time:
        if time.refuse is not None and similar_columns(time.columns[0], table.columns):
            (column,) = select(table, time.columns)
            if not is_text(column):
                time.refuse()
    # A column such as status_1 exists only after pairing, so flags are made before and after it.
    table = _add_event_flags(table, options, only_present=True)
    table = _visits_to_intervals(table, options)
    if options.pair_by is not None:
        table = _pair_members(table, options)
    return _add_event_flags(table, options, only_present=False)


def times(options: argparse.Namespace) -> list[Time]:
    """Return a description of each time, and refuse the options that apply to none of them."""
    if not options.time:
        raise DataError("Name the columns of at least one time, as in --time left,right.")
    if options.entry is not None and len(options.time) > 1:
        raise DataError("--entry works with one time only. Fit each time alone, with its entry.")
    has_interval = any(time.flag == "--time" for time in options.time)
    if not has_interval and (options.infinity is not None or options.closed not in (None, "right")):
        raise DataError("--closed and --infinity apply only to --time. Leave them out.")
    if options.reversals and all(time.flag != "--visits" for time in options.time):
        raise DataError("--reversals applies only to --visits. Leave it out.")
    with command_line():
        return [_describe_time(time, options) for time in options.time]


def _describe_time(time: _TimeOption, options: argparse.Namespace) -> Time:
    """Return the description of one time, such as a RightCensored, that the estimators take."""
    kinds = {
        "--exact": Exact,
        "--right-censored": RightCensored,
        "--current-status": CurrentStatus,
        "--surv": Surv,
        "--visits": Interval,
    }
    # Beside a column of brackets, --completed describes those alone.
    has_brackets = any(other.is_brackets for other in options.time)
    completed = options.completed and (time.is_brackets or not has_brackets)
    if time.flag in kinds:
        described: Time = kinds[time.flag](*time.columns, entry=options.entry, completed=completed)
        return described
    # Beside completed brackets, --closed is meant for the other times.
    closed_is_for_others = completed and has_brackets and len(options.time) > 1
    return Interval(
        *time.columns,
        closed=None if closed_is_for_others else options.closed,
        completed=completed,
        infinity=None if options.infinity is None else parse_value(options.infinity, options),
        entry=options.entry,
    )


def parse_value(text: str, options: argparse.Namespace) -> Any:
    """Parse a number, date or duration from the command line. Other text is returned as it is."""
    date_order = next((order for order in options.dates if order in ("dmy", "mdy")), None)
    columns = parse_columns([pl.Series("value", [text])], Spelling(".", date_order))
    value = columns[0][0]
    return text if value is None else value


def _visits_to_intervals(visits: pl.DataFrame, options: argparse.Namespace) -> pl.DataFrame:
    """Turn a row per visit into a row per subject, and point each --visits to its new limits.

    Without --visits, the table is returned as it is.
    """
    typed_columns = [time.columns for time in options.time if time.flag == "--visits"]
    if not typed_columns:
        return visits
    found_columns = [
        tuple(find_column(name, visits.columns) for name in columns) for columns in typed_columns
    ]
    if len({columns[:-1] for columns in found_columns}) > 1:
        raise DataError("Every --visits must name the same ID and TIME, and its own OCCURRED.")
    *ids, visit_time, _ = found_columns[0]
    ids += [find_column(name, visits.columns) for name in column_list(options.pair_by or "")]
    occurred = [columns[-1] for columns in found_columns]
    table = intervals(
        visits,
        id=list(dict.fromkeys(ids)),
        time=visit_time,
        occurred=occurred,
        reversals=options.reversals or "error",
    )
    prefixes = iter([f"{name}_" for name in occurred] if len(occurred) > 1 else [""])
    for position, time in enumerate(options.time):
        if time.flag == "--visits":
            prefix = next(prefixes)
            options.time[position] = replace(time, columns=(f"{prefix}left", f"{prefix}right"))
    return table


def pair_rows(long: pl.DataFrame, pair_by: str) -> pl.DataFrame:
    """Turn a row per member into a row per pair, by the columns that --pair-by names."""
    *ids, member = column_list(pair_by) or [""]
    if not ids:
        raise DataError(
            "--pair-by takes the column of the pair and the column of the member, as in "
            f"--pair-by id,eye, not {pair_by!r}."
        )
    return pairs(long, id=ids, member=member)


def _pair_members(long: pl.DataFrame, options: argparse.Namespace) -> pl.DataFrame:
    """Turn a row per member into a row per pair, and point the times to the members' columns."""
    wide = pair_rows(long, options.pair_by)
    member = column_list(options.pair_by)[-1]
    suffixes = list(member_suffixes(select(long, [member])[0]).values())
    options.time = [
        member_time
        for time in options.time
        for member_time in _times_of_members(time, long, suffixes, options)
    ]
    return wide


def _times_of_members(
    time: _TimeOption, long: pl.DataFrame, suffixes: Sequence[str], options: argparse.Namespace
) -> list[_TimeOption]:
    """Return a time for each member if `time` names columns of the long table, or else `time`."""
    if not all(similar_columns(name, long.columns) for name in time.columns):
        return [time]
    # The time is checked before pairing, so that a message names the file's own column and row.
    read_intervals(long, [replace(_describe_time(time, options), entry=None)])
    return [
        replace(time, columns=tuple(f"{name}_{suffix}" for name in time.columns))
        for suffix in suffixes
    ]


def _add_event_flags(
    table: pl.DataFrame, options: argparse.Namespace, only_present: bool
) -> pl.DataFrame:
    """Add a column of flags for each time whose event has a code, and point the time to it.

    With `only_present`, a time whose column the table lacks is left for a later call.
    """
    resolved = []
    for time in options.time:
        name = time.columns[-1]
        if time.code is not None and (similar_columns(name, table.columns) or not only_present):
            flags = rows_with_code(table, name, time.code, time.flag).alias(f"{name}={time.code}")
            table = table.with_columns(flags)
            time = _TimeOption(time.flag, (*time.columns[:-1], flags.name))
        resolved.append(time)
    options.time = resolved
    return table
