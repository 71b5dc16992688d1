"""This module turns the numbers that Stata, SPSS, SAS and R store into dates and durations."""

import re
from dataclasses import dataclass
from datetime import date
from typing import Literal

import numpy as np
import polars as pl

from bicens._arrays import Floats, Ints
from bicens._errors import warn
from bicens._frames.tables import name_rows
from bicens._runtime.options import option

DAY = 86_400.0
"""The number of seconds in a day."""
_UNIX_ORIGIN = date(1970, 1, 1)
# Stata counts from the same day as SAS.
_SAS_ORIGIN = date(1960, 1, 1)
_SPSS_ORIGIN = date(1582, 10, 14)
# The first and last days that Python's dates can hold, in seconds since 1970.
_CALENDAR_RANGE = tuple((day - _UNIX_ORIGIN).days * DAY for day in (date.min, date.max))
# No duration is longer than that calendar, of 10,000 years.
_LONGEST_DURATION = 10_000 * 366 * DAY
# The years in which a leap second came just before 1 January, and just before 1 July.
_LEAP_JANUARIES = (*range(1973, 1981), 1988, 1990, 1991, 1996, 1999, 2006, 2009, 2017)
_LEAP_JULYS = (1972, 1981, 1982, 1983, 1985, 1992, 1993, 1994, 1997, 2012, 2015)
# The midnight after each leap second, in seconds since 1970 on a clock that has no leap seconds.
_LEAP_MIDNIGHTS = sorted(
    (date(year, month, 1) - _UNIX_ORIGIN).days * DAY
    for month, years in ((1, _LEAP_JANUARIES), (7, _LEAP_JULYS))
    for year in years
)


@dataclass(frozen=True)
class TimeEncoding:
    """A TimeEncoding says which unit of time a stored number counts, and from which origin."""

    kind: Literal["date", "datetime", "duration"]
    seconds: float = 1.0
    """The length of the unit in seconds, unless `per_year` gives the unit."""
    origin: date = _UNIX_ORIGIN
    """The day that is stored as zero."""
    per_year: int | None = None
    """The number of units in a year, for weeks, months, quarters and half-years."""
    with_leap_seconds: bool = False
    """Whether the count includes leap seconds, as Stata's %tC does."""


# In these tables, each key is a pattern for the names of display formats. The first match counts.
_SAS_ENCODINGS = {
    (
        r"(E|B|IS)8601(D[NTXZ]|LX)|DATETIME|DATEAMPM|MDYAMPM|DT(DATE|MONYY|WKDATX|YEAR|YYQC)"
        r"|NLDATM\w*|[A-Z]{3}DFDT"
    ): TimeEncoding("datetime", origin=_SAS_ORIGIN),
    (
        r"(E|B|IS)8601(T[MXZ]|LZ)|TIME|TIMEAMPM|TOD|HHMM|HOUR|MMSS|"
        r"NLTIM(E|AP)"
    ): TimeEncoding("duration"),
    (
        r"(E|B|IS)8601DA|DATE|DAY|DOWNAME|(DDMMYY|MMDDYY|YYMMDD|MMYY|YYMM|YYQR?)[BCDNPS]?|JULDAY"
        r"|JULIAN|PDJUL[GI]|MONNAME|MONTH|MONYY|YYMON|QTRR?|YEAR|(WEEK|WORD)DAT[EX]|WEEKDAY"
        r"|(YY)?WEEK[UVW]|NENGO|MINGUO|H(EB)?DATE|NLDATE\w*|[A-Z]{3}DF(DD|DE|DN|DWN|MN|MY|WDX|WKX)"
    ): TimeEncoding("date", DAY, _SAS_ORIGIN),
}
_SPSS_ENCODINGS = {
    r"[AEJS]?DATE|QYR|MOYR|WKYR": TimeEncoding("date", origin=_SPSS_ORIGIN),
    r"DATETIME|YMDHMS": TimeEncoding("datetime", origin=_SPSS_ORIGIN),
    r"[DM]?TIME": TimeEncoding("duration"),
}
# Stata has no type for durations. They are datetimes that show only a clock, as %tcHH:MM does.
_STATA_CLOCK = r"t[cC](?:[Hh]{2}|MM|mm|SS|ss|\.s+|[ap]\.?m\.?|[AP]\.?M\.?|!.|[:._+ ])+"
_STATA_ENCODINGS = {
    r"t?d.*": TimeEncoding("date", DAY, _SAS_ORIGIN),
    _STATA_CLOCK: TimeEncoding("duration", 1e-3),
    r"tc.*": TimeEncoding("datetime", 1e-3, _SAS_ORIGIN),
    r"tC.*": TimeEncoding("datetime", 1e-3, _SAS_ORIGIN, with_leap_seconds=True),
    r"tw.*": TimeEncoding("date", origin=_SAS_ORIGIN, per_year=52),
    r"tm.*": TimeEncoding("date", origin=_SAS_ORIGIN, per_year=12),
    r"tq.*": TimeEncoding("date", origin=_SAS_ORIGIN, per_year=4),
    r"th.*": TimeEncoding("date", origin=_SAS_ORIGIN, per_year=2),
}


def encoding_of_display(display_format: str | None, file_format: str) -> TimeEncoding | None:
    """Return the encoding of times that a column's display format implies, or None for numbers.

    Stata's "%td" and SAS's "DATE9.", for example, both mean days since 1 January 1960.
    """
    if file_format == "stata":
        encodings = _STATA_ENCODINGS
        name = (display_format or "").lstrip("%-")
    else:
        encodings = _SPSS_ENCODINGS if file_format in ("spss", "por") else _SAS_ENCODINGS
        name = (display_format or "").upper().rstrip("0123456789. ")
    for pattern, encoding in encodings.items():
        if re.fullmatch(pattern, name):
            return encoding
    return None


def as_times(numbers: pl.Series, encoding: TimeEncoding, file_name: str) -> pl.Series:
    """Convert stored numbers to dates, datetimes or durations, to the nearest microsecond.

    If any date has a time of day, the column becomes datetimes. Infinity becomes null, which is the
    open end in these types. So does a time beyond the calendar, with a warning.
    """
    stored = numbers.cast(pl.Float64).to_numpy()
    known = np.isfinite(stored)
    with np.errstate(over="ignore", invalid="ignore"):
        seconds, fractions = _to_seconds(np.where(known, stored, 0.0), encoding)
    is_duration = encoding.kind == "duration"
    low, high = (-_LONGEST_DURATION, _LONGEST_DURATION) if is_duration else _CALENDAR_RANGE
    in_range = (seconds >= low) & (seconds < high + DAY)
    impossible = known & ~in_range
    if impossible.any():
        value = float(stored[impossible.argmax()])
        warn(
            f"Column {numbers.name!r} of {file_name}: {name_rows(impossible)} holds {value:.15g}, "
            f"which is no possible {encoding.kind}, and is read as null: as a limit, that is an "
            f"open end. Correct it, or use {option('missing', value)} if it marks a missing value."
        )
    known &= in_range
    microseconds = np.zeros(len(stored), np.int64)
    microseconds[known] = seconds[known].astype(np.int64) * 10**6
    microseconds[known] += np.rint(fractions[known] * 1e6).astype(np.int64)
    times = pl.Series(numbers.name, microseconds).scatter(np.flatnonzero(~known), None)
    if is_duration:
        return times.cast(pl.Duration("us"))
    datetimes = times.cast(pl.Datetime("us"))
    if encoding.kind == "datetime":
        return datetimes
    time_of_day = microseconds % (int(DAY) * 10**6)
    return datetimes if time_of_day.any() else datetimes.cast(pl.Date)


def _to_seconds(stored: Floats, encoding: TimeEncoding) -> tuple[Floats, Floats]:
    """Return whole seconds since 1970 and fractions of a second, for each stored number.

    The two are kept apart because one float would lose the microseconds of a distant date.
    """
    if encoding.per_year is not None:
        days = _first_days_of_periods(stored, encoding.per_year, encoding.origin.year)
        return days.astype(np.float64) * DAY, np.zeros(len(stored))
    if encoding.seconds < 1:
        seconds, remainders = np.divmod(stored, round(1 / encoding.seconds))
        fractions = remainders * encoding.seconds
    else:
        seconds, fractions = np.divmod(stored * encoding.seconds, 1.0)
    seconds = seconds + (encoding.origin - _UNIX_ORIGIN).days * DAY
    if encoding.with_leap_seconds:
        # On a clock that counts leap seconds, each one is delayed by all those before it.
        leap_seconds = np.arange(len(_LEAP_MIDNIGHTS)) + _LEAP_MIDNIGHTS
        seconds -= np.searchsorted(leap_seconds, seconds)
    return seconds, fractions


def _first_days_of_periods(stored: Floats, per_year: int, first_year: int) -> Ints:
    """Return the first day of each week, month, quarter or half-year, in days since 1970.

    `stored` counts the periods from the start of `first_year`.
    """
    # Clipping prevents overflow, and leaves an absurd count outside the calendar.
    counts = np.floor(stored.clip(-1e7, 1e7)).astype(np.int64)
    years, periods = np.divmod(counts, per_year)
    months = 12 * (years + first_year - 1970)
    extra_days = np.zeros_like(periods)
    if per_year == 52:
        # Stata's weeks begin on the first of January, and the 52nd takes the days left over.
        extra_days = 7 * periods
    else:
        months += periods * (12 // per_year)
    first_of_month = months.astype("datetime64[M]").astype("datetime64[D]")
    days: Ints = first_of_month.astype(np.int64) + extra_days
    return days
