"""This module parses dates, datetimes, months, quarters and durations that are written as text."""

import re
from collections.abc import Iterable
from datetime import date, timedelta
from typing import Literal, NamedTuple

import polars as pl

# This is the length of each of polars' units of time, in nanoseconds.
NANOSECONDS = {"ns": 1, "us": 10**3, "ms": 10**6, "day": 86_400 * 10**9}

_NAMES = "january february march april may june july august september october november december"
# Each month's number is found by any of its spellings: "september", "sep", "sept", "9" or "09".
_MONTHS = {
    spelling: number
    for number, name in enumerate(_NAMES.split(), start=1)
    for spelling in (name, name[:3], name[:4], str(number), f"{number:02d}")
}
_SECONDS = r"(?P<second>[0-5]\d)(?:[.,](?P<fraction>\d{1,9}))?"
_CLOCK = (
    rf"(?:(?:t|:|,? +)(?P<hour>\d\d?):(?P<minute>[0-5]\d)(?::{_SECONDS})? ?(?P<am_pm>[ap]m)?"
    r" ?(?P<zone>z|utc|gmt|[+-]\d\d(?::?\d\d)?)?)?"
)
_YEAR = r"(?P<year>\d{4})"
_DAY = r"(?P<day>\d\d?)(?:st|nd|rd|th)?"
_MONTH_NUMBER = r"(?P<month>\d\d?)"
_MONTH_NAME = r"(?P<month>[a-z]{3,9})\.?"
# These need no order of day and month, because the year comes first or the month has a name.
_UNAMBIGUOUS = (
    rf"{_YEAR}[-/.] ?{_MONTH_NUMBER}[-/.] ?{_DAY}",
    rf"{_YEAR}[年년] ?{_MONTH_NUMBER}[月월] ?{_DAY}[日일]",
    rf"{_DAY}[-/. ]*{_MONTH_NAME}[-/, ]*{_YEAR}",
    rf"{_MONTH_NAME}[-/ ]*{_DAY}[-/, ]+{_YEAR}",
    rf"{_YEAR}[-/ ]{_MONTH_NAME}[-/ ]{_DAY}",
)
_SPELLINGS = {
    "dmy": (*_UNAMBIGUOUS, rf"{_DAY}[-/.] ?{_MONTH_NUMBER}[-/.] ?{_YEAR}"),
    "mdy": (*_UNAMBIGUOUS, rf"{_MONTH_NUMBER}[-/.] ?{_DAY}[-/.] ?{_YEAR}"),
}
_WEEKDAY = r"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*,? )?"
# A period's year runs only from 1500 to 2199, since 1001-02 is more often a site and a subject.
_RECENT_YEAR = r"(?P<year>(?:1[5-9]|2[01])\d\d)"
_QUARTER = r"(?P<quarter>[1-4])"
# A period is a month or a quarter.
_PERIODS = (
    rf"{_RECENT_YEAR}[-/](?P<month>\d\d)",
    rf"{_MONTH_NUMBER}[-/]{_RECENT_YEAR}",
    rf"{_RECENT_YEAR}[-: ]?m{_MONTH_NUMBER}",
    rf"{_RECENT_YEAR}[年년] ?{_MONTH_NUMBER}[月월]",
    rf"{_MONTH_NAME}[-/, ]*{_RECENT_YEAR}",
    rf"{_RECENT_YEAR}[-/ ]?{_MONTH_NAME}",
    rf"{_RECENT_YEAR}[-/:. ]?q{_QUARTER}",
    rf"q{_QUARTER}[-/, ]*{_RECENT_YEAR}",
    rf"{_QUARTER} ?q[-/ ]?{_RECENT_YEAR}",
)
# Python, pandas, R and spreadsheets print durations as "3 days", "-1 days +12:00:00" or "36:00:00".
_DURATION = (
    r"(?:(?P<days>-?\d+) days?,? ?)?"
    rf"(?:(?P<sign>[+-])?(?P<hour>\d+):(?P<minute>[0-5]\d):{_SECONDS})?"
)
_EPOCH = date(1970, 1, 1)


class _ParsedTime(NamedTuple):
    """A _ParsedTime is the value of one cell, with the kind of time that the cell spells."""

    nanoseconds: int
    """The length of a duration, or else the time since the start of 1970."""
    kind: Literal["date", "naive", "aware", "duration", "month", "quarter"]
    """The kind of time. A datetime is "aware" if it has a time zone, and otherwise "naive"."""


def parse_dates(text: pl.Series, order: str) -> pl.Series | None:
    """Read a column as dates, datetimes or durations, or return None unless all are of one kind.

    Only dates and datetimes without a zone may be mixed. A month or a quarter is its first day.
    `order` is "dmy" or "mdy", and matters only where the month is a number and the year is last.
    """
    # Most columns of text fail at their first cell, before the cost of finding the distinct ones.
    if _parse_time(text.drop_nulls()[0], order) is None:
        return None
    distinct = text.drop_nulls().unique()
    times = []
    for cell in distinct:
        time = _parse_time(cell, order)
        if time is None:
            return None
        times.append(time)
    kinds = {time.kind for time in times}
    if (len(kinds) > 1 and kinds != {"date", "naive"}) or are_spans_of_years(distinct):
        return None
    needs_nanoseconds = any(time.nanoseconds % 1000 for time in times)
    unit: Literal["ns", "us"] = "ns" if needs_nanoseconds else "us"
    dtype: pl.DataType = pl.Datetime(unit, "UTC" if "aware" in kinds else None)
    if kinds == {"duration"}:
        dtype = pl.Duration(unit)
    elif kinds <= {"date", "month", "quarter"}:
        dtype = pl.Date()
    tick_size = NANOSECONDS["day" if dtype == pl.Date else unit]
    ticks = [time.nanoseconds // tick_size for time in times]
    if max(map(abs, ticks)) >= 2**63:
        return None
    return text.replace_strict(distinct, pl.Series(ticks), return_dtype=pl.Int64).cast(dtype)


def are_spans_of_years(distinct: Iterable[str]) -> bool:
    """Say whether distinct cells such as 2000-04 and 2005-09 are runs of years, and not months.

    They are if there are at least two, and all end the same number of years after they begin, from
    one to ten.
    """
    lengths = []
    for cell in distinct:
        match = re.fullmatch(r"\d\d(\d\d)[-/](\d\d)", cell)
        if match is None:
            return False
        first_year, last_year = map(int, match.groups())
        lengths.append((last_year - first_year) % 100)
    return len(lengths) > 1 and len(set(lengths)) == 1 and 1 <= lengths[0] <= 10


def spell_durations(series: pl.Series) -> pl.Series:
    """Write a column of durations as text that `parse_dates` reads back."""
    tick_size = NANOSECONDS[getattr(series.dtype, "time_unit", "ns")]
    cells = [
        None if ticks is None else spell_duration(ticks * tick_size)
        for ticks in series.to_physical()
    ]
    return pl.Series(series.name, cells, pl.String)


def spell_duration(nanoseconds: int) -> str:
    """Write one duration exactly, as in "3 days" or "3 days 12:00:00.25"."""
    days, rest = divmod(nanoseconds, NANOSECONDS["day"])
    if rest == 0:
        return f"{days} days"
    seconds, fraction = divmod(rest, 10**9)
    decimals = f".{fraction:09d}".rstrip("0") if fraction else ""
    return f"{days} days {timedelta(seconds=seconds)}{decimals}"


def is_date(cell: str) -> bool:
    """Say whether a cell is a date in either order, a datetime, a month, quarter or duration."""
    return any(_parse_time(cell, order) for order in _SPELLINGS)


def period_of(cell: str) -> str | None:
    """Return "month" for a cell such as Jan 2020, "quarter" for one such as 2020Q1, or None."""
    time = _parse_period(cell.lower())
    return None if time is None else time.kind


def date_kind(cell: str, order: str) -> str | None:
    """Classify a cell as "date", "month", "quarter" or "duration", or return None if it is none.

    A date with a time of day counts as a "date". `order` is "dmy" or "mdy".
    """
    time = _parse_time(cell, order)
    if time is None:
        return None
    return "date" if time.kind in ("naive", "aware") else time.kind


def _parse_time(cell: str, order: str) -> _ParsedTime | None:
    """Parse a cell as a date or datetime, a duration, or a month or quarter, or return None."""
    cell = cell.lower()
    for spelling in _SPELLINGS[order]:
        if match := re.fullmatch(_WEEKDAY + spelling + _CLOCK, cell):
            return _from_calendar_fields(match)
    # Every part of a duration is optional, so its pattern would also match an empty cell.
    if cell and (match := re.fullmatch(_DURATION, cell)):
        days = int(match["days"] or 0) * NANOSECONDS["day"]
        clock = _clock_nanoseconds(int(match["hour"]), match) if match["hour"] else 0
        return _ParsedTime(days - clock if match["sign"] == "-" else days + clock, "duration")
    return _parse_period(cell)


def _parse_period(cell: str) -> _ParsedTime | None:
    """Parse a cell in lower case as the first day of a month or a quarter, or return None."""
    for spelling in _PERIODS:
        match = re.fullmatch(spelling, cell)
        if match is None:
            continue
        quarter = match.groupdict().get("quarter")
        month = 3 * int(quarter) - 2 if quarter else _MONTHS.get(match["month"])
        if month is not None:
            days = (date(int(match["year"]), month, 1) - _EPOCH).days
            return _ParsedTime(days * NANOSECONDS["day"], "quarter" if quarter else "month")
    return None


def _from_calendar_fields(match: re.Match[str]) -> _ParsedTime | None:
    """Build a date or datetime from a cell's fields, or return None if no such day or hour exists.

    A datetime with a time zone is converted to UTC.
    """
    try:
        day = date(int(match["year"]), _MONTHS[match["month"]], int(match["day"]))
    except (KeyError, ValueError):
        return None
    midnight = (day - _EPOCH).days * NANOSECONDS["day"]
    if match["hour"] is None:
        return _ParsedTime(midnight, "date")
    hour = int(match["hour"])
    if hour > (12 if match["am_pm"] else 23):
        return None
    if match["am_pm"]:
        hour = hour % 12 + (12 if match["am_pm"] == "pm" else 0)
    local_time = midnight + _clock_nanoseconds(hour, match)
    if match["zone"] is None:
        return _ParsedTime(local_time, "naive")
    return _ParsedTime(local_time - _utc_offset(match["zone"]), "aware")


def _utc_offset(zone: str) -> int:
    """Return the nanoseconds by which a zone such as "+05:30", "-08" or "z" is ahead of UTC."""
    digits = re.sub(r"\D", "", zone).ljust(4, "0")
    minutes = int(digits[:2]) * 60 + int(digits[2:])
    offset = minutes * 60 * 10**9
    return -offset if zone.startswith("-") else offset


def _clock_nanoseconds(hour: int, match: re.Match[str]) -> int:
    """Convert a time of day to nanoseconds, from `hour` and the minutes and seconds in `match`."""
    seconds = (hour * 60 + int(match["minute"])) * 60 + int(match["second"] or 0)
    fraction = int((match["fraction"] or "").ljust(9, "0"))
    return seconds * 10**9 + fraction
