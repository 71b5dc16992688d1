"""Dates, timestamps and durations written as text."""

import re
from collections.abc import Iterable
from datetime import date, timedelta
from typing import Literal, NamedTuple

import polars as pl

NANOSECONDS = {"ns": 1, "us": 10**3, "ms": 10**6, "day": 86_400 * 10**9}

_NAMES = "january february march april may june july august september october november december"
_MONTHS = {
    spelling: number
    for number, name in enumerate(_NAMES.split(), start=1)
    for spelling in (name, name[:3], name[:4], str(number), f"{number:02d}")
}
_SECONDS = r"(?P<second>[0-5]\d)(?:[.,](?P<fraction>\d{1,9}))?"
_CLOCK = (
    rf"(?:(?:t|:|,? +)(?P<hour>\d\d?):(?P<minute>[0-5]\d)(?::{_SECONDS})? ?(?P<half>[ap]m)?"
    r" ?(?P<zone>z|utc|gmt|[+-]\d\d(?::?\d\d)?)?)?"
)
_YEAR, _DAY = r"(?P<year>\d{4})", r"(?P<day>\d\d?)(?:st|nd|rd|th)?"
_NUMBER, _NAME = r"(?P<month>\d\d?)", r"(?P<month>[a-z]{3,9})\.?"
_UNAMBIGUOUS = (
    rf"{_YEAR}[-/.] ?{_NUMBER}[-/.] ?{_DAY}",
    rf"{_YEAR}[年년] ?{_NUMBER}[月월] ?{_DAY}[日일]",
    rf"{_DAY}[-/. ]*{_NAME}[-/, ]*{_YEAR}",
    rf"{_NAME}[-/ ]*{_DAY}[-/, ]+{_YEAR}",
    rf"{_YEAR}[-/ ]{_NAME}[-/ ]{_DAY}",
)
_SPELLINGS = {
    "dmy": (*_UNAMBIGUOUS, rf"{_DAY}[-/.] ?{_NUMBER}[-/.] ?{_YEAR}"),
    "mdy": (*_UNAMBIGUOUS, rf"{_NUMBER}[-/.] ?{_DAY}[-/.] ?{_YEAR}"),
}
_WEEKDAY = r"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*,? )?"
# Narrower, since a label such as 1001-02 is more often a site and a subject.
_RECENT, _QUARTER = r"(?P<year>(?:1[5-9]|2[01])\d\d)", r"(?P<quarter>[1-4])"
_PERIODS = (
    rf"{_RECENT}[-/](?P<month>\d\d)",
    rf"{_NUMBER}[-/]{_RECENT}",
    rf"{_RECENT}[-: ]?m{_NUMBER}",
    rf"{_RECENT}[年년] ?{_NUMBER}[月월]",
    rf"{_NAME}[-/, ]*{_RECENT}",
    rf"{_RECENT}[-/ ]?{_NAME}",
    rf"{_RECENT}[-/:. ]?q{_QUARTER}",
    rf"q{_QUARTER}[-/, ]*{_RECENT}",
    rf"{_QUARTER} ?q[-/ ]?{_RECENT}",
)
# As Python, pandas, R and spreadsheets print them: "3 days", "-1 days +12:00:00", "36:00:00".
_DURATION = (
    r"(?:(?P<days>-?\d+) days?,? ?)?"
    rf"(?:(?P<sign>[+-])?(?P<hour>\d+):(?P<minute>[0-5]\d):{_SECONDS})?"
)
_EPOCH = date(1970, 1, 1)


class _Moment(NamedTuple):
    nanoseconds: int
    kind: Literal["date", "naive", "aware", "duration", "month", "quarter"]


def parse_dates(text: pl.Series, order: str) -> pl.Series | None:
    """The column as dates, timestamps or durations; None unless every cell is of one such kind.

    `order` is "dmy" or "mdy", and matters only where the month is a number and the year is last.
    A month or a quarter is its first day.
    """
    if _moment(text.drop_nulls()[0], order) is None:
        return None
    spellings = text.drop_nulls().unique()
    moments = []
    for spelling in spellings:
        if (moment := _moment(spelling, order)) is None:
            return None
        moments.append(moment)
    kinds = {moment.kind for moment in moments}
    if (len(kinds) > 1 and kinds != {"date", "naive"}) or are_spans_of_years(spellings):
        return None
    unit: Literal["ns", "us"] = "ns" if any(m.nanoseconds % 1000 for m in moments) else "us"
    dtype: pl.DataType = pl.Datetime(unit, "UTC" if "aware" in kinds else None)
    if kinds == {"duration"}:
        dtype = pl.Duration(unit)
    elif kinds <= {"date", "month", "quarter"}:
        dtype = pl.Date()
    ticks = [m.nanoseconds // NANOSECONDS["day" if dtype == pl.Date else unit] for m in moments]
    if max(map(abs, ticks)) >= 2**63:
        return None
    return text.replace_strict(spellings, pl.Series(ticks), return_dtype=pl.Int64).cast(dtype)


def are_spans_of_years(distinct: Iterable[str]) -> bool:
    """Whether cells such as 2000-04 and 2005-09 are all equally long runs of years."""
    lengths = []
    for cell in distinct:
        if not (match := re.fullmatch(r"\d\d(\d\d)[-/](\d\d)", cell)):
            return False
        lengths.append((int(match[2]) - int(match[1])) % 100)
    return len(lengths) > 1 and 0 < min(lengths) == max(lengths) <= 10


def spell_durations(series: pl.Series) -> pl.Series:
    """Durations as text that `parse_dates` reads back."""
    size = NANOSECONDS[getattr(series.dtype, "time_unit", "ns")]
    cells = [None if n is None else spell_duration(n * size) for n in series.to_physical()]
    return pl.Series(series.name, cells, pl.String)


def spell_duration(nanoseconds: int) -> str:
    days, rest = divmod(nanoseconds, NANOSECONDS["day"])
    seconds, fraction = divmod(rest, 10**9)
    clock = f" {timedelta(seconds=seconds)}" + f".{fraction:09d}".rstrip("0").rstrip(".")
    return f"{days} days{clock if rest else ''}"


def is_date(cell: str) -> bool:
    return any(_moment(cell, order) for order in _SPELLINGS)


def period_of(cell: str) -> str | None:
    """Whether the cell names a "month" or a "quarter"."""
    moment = _period(cell.lower())
    return None if moment is None else moment.kind


def date_kind(cell: str, order: str) -> str | None:
    """What the cell gives: a "date", with or without a time, a period or a duration."""
    moment = _moment(cell, order)
    if moment is None:
        return None
    return "date" if moment.kind in ("naive", "aware") else moment.kind


def _moment(cell: str, order: str) -> _Moment | None:
    cell = cell.lower()
    for spelling in _SPELLINGS[order]:
        if match := re.fullmatch(_WEEKDAY + spelling + _CLOCK, cell):
            return _calendar_moment(match)
    if cell and (match := re.fullmatch(_DURATION, cell)):
        clock = _clock(int(match["hour"]), match) if match["hour"] else 0
        days = int(match["days"] or 0) * NANOSECONDS["day"]
        return _Moment(days - clock if match["sign"] == "-" else days + clock, "duration")
    return _period(cell)


def _period(cell: str) -> _Moment | None:
    for spelling in _PERIODS:
        if match := re.fullmatch(spelling, cell):
            quarter = match.groupdict().get("quarter")
            if month := 3 * int(quarter) - 2 if quarter else _MONTHS.get(match["month"]):
                days = (date(int(match["year"]), month, 1) - _EPOCH).days
                return _Moment(days * NANOSECONDS["day"], "quarter" if quarter else "month")
    return None


def _calendar_moment(match: re.Match[str]) -> _Moment | None:
    try:
        day = date(int(match["year"]), _MONTHS[match["month"]], int(match["day"]))
    except (KeyError, ValueError):
        return None
    midnight = (day - _EPOCH).days * NANOSECONDS["day"]
    if match["hour"] is None:
        return _Moment(midnight, "date")
    hour = int(match["hour"])
    if hour > (12 if match["half"] else 23):
        return None
    if match["half"]:
        hour = hour % 12 + (12 if match["half"] == "pm" else 0)
    local = midnight + _clock(hour, match)
    if match["zone"] is None:
        return _Moment(local, "naive")
    digits = re.sub(r"\D", "", match["zone"]).ljust(4, "0")
    ahead = (int(digits[:2]) * 60 + int(digits[2:])) * 60 * 10**9
    return _Moment(local + ahead if match["zone"][0] == "-" else local - ahead, "aware")


def _clock(hour: int, match: re.Match[str]) -> int:
    seconds = (hour * 60 + int(match["minute"])) * 60 + int(match["second"] or 0)
    return seconds * 10**9 + int((match["fraction"] or "").ljust(9, "0"))
