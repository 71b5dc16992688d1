"""The numbers that Stata, SPSS, SAS and R show as dates, datetimes and durations."""

import re
from dataclasses import dataclass
from datetime import date
from typing import Literal

import numpy as np
import polars as pl

from bicens._arrays import Floats
from bicens._errors import warn
from bicens._frames.tables import name_rows
from bicens._runtime.options import option

DAY = 86_400.0
_UNIX, _SAS, _SPSS = date(1970, 1, 1), date(1960, 1, 1), date(1582, 10, 14)
_CALENDAR = tuple((day - _UNIX).days * DAY for day in (date.min, date.max))
_LONGEST = 10_000 * 366 * DAY
# The months whose first second followed a leap second.
_JANUARIES = (*range(1973, 1981), 1988, 1990, 1991, 1996, 1999, 2006, 2009, 2017)
_JULYS = (1972, 1981, 1982, 1983, 1985, 1992, 1993, 1994, 1997, 2012, 2015)
_LEAPS = sorted(
    (date(year, month, 1) - _UNIX).days * DAY
    for month, years in ((1, _JANUARIES), (7, _JULYS))
    for year in years
)


@dataclass(frozen=True)
class Count:
    """What a stored number counts, and from when."""

    kind: Literal["date", "datetime", "duration"]
    seconds: float = 1.0
    origin: date = _UNIX
    per_year: int | None = None
    """For weeks, months, quarters and half-years, which differ in length."""
    with_leap_seconds: bool = False


_SAS_COUNTS = {
    r"(E|B|IS)8601(D[NTXZ]|LX)|DATETIME|DATEAMPM|MDYAMPM|DT(DATE|MONYY|WKDATX|YEAR|YYQC)|NLDATM\w*"
    r"|[A-Z]{3}DFDT": Count("datetime", origin=_SAS),
    r"(E|B|IS)8601(T[MXZ]|LZ)|TIME|TIMEAMPM|TOD|HHMM|HOUR|MMSS|NLTIM(E|AP)": Count("duration"),
    r"(E|B|IS)8601DA|DATE|DAY|DOWNAME|(DDMMYY|MMDDYY|YYMMDD|MMYY|YYMM|YYQR?)[BCDNPS]?|JULDAY|JULIAN"
    r"|PDJUL[GI]|MONNAME|MONTH|MONYY|YYMON|QTRR?|YEAR|(WEEK|WORD)DAT[EX]|WEEKDAY|(YY)?WEEK[UVW]"
    r"|NENGO|MINGUO|H(EB)?DATE|NLDATE\w*|[A-Z]{3}DF(DD|DE|DN|DWN|MN|MY|WDX|WKX)": Count(
        "date", DAY, _SAS
    ),
}
_SPSS_COUNTS = {
    r"[AEJS]?DATE|QYR|MOYR|WKYR": Count("date", origin=_SPSS),
    r"DATETIME|YMDHMS": Count("datetime", origin=_SPSS),
    r"[DM]?TIME": Count("duration"),
}
_STATA_COUNTS = {
    r"t?d.*": Count("date", DAY, _SAS),
    r"t[cC](?:[Hh]{2}|MM|mm|SS|ss|\.s+|[ap]\.?m\.?|[AP]\.?M\.?|!.|[:._+ ])+": Count(
        "duration", 1e-3
    ),
    r"tc.*": Count("datetime", 1e-3, _SAS),
    r"tC.*": Count("datetime", 1e-3, _SAS, with_leap_seconds=True),
    **{
        f"t{letter}.*": Count("date", origin=_SAS, per_year=periods)
        for letter, periods in {"w": 52, "m": 12, "q": 4, "h": 2}.items()
    },
}


def count_shown_by(display: str | None, format: str) -> Count | None:
    """What a display format says of its column; None for plain numbers."""
    if format == "stata":
        counts, name = _STATA_COUNTS, (display or "").lstrip("%-")
    else:
        counts = _SPSS_COUNTS if format in ("spss", "por") else _SAS_COUNTS
        name = (display or "").upper().rstrip("0123456789. ")
    return next((count for names, count in counts.items() if re.fullmatch(names, name)), None)


def as_times(numbers: pl.Series, count: Count, file: str) -> pl.Series:
    """A date that has a time of day keeps it. Infinity is null, the open end of these types."""
    stored = numbers.cast(pl.Float64).to_numpy()
    known = np.isfinite(stored)
    with np.errstate(over="ignore", invalid="ignore"):
        whole, fraction = _seconds(np.where(known, stored, 0.0), count)
    low, high = (-_LONGEST, _LONGEST) if count.kind == "duration" else _CALENDAR
    impossible = known & ~((whole >= low) & (whole < high + DAY))
    if impossible.any():
        value = float(stored[impossible.argmax()])
        warn(
            f"Column {numbers.name!r} of {file}: {name_rows(impossible)} holds {value:.15g}, which "
            f"is no possible {count.kind}, and is read as null: as a limit, that is an open end. "
            f"Correct it, or use {option('missing', value)} if it marks a missing value."
        )
    known &= ~impossible
    ticks = np.zeros(len(stored), np.int64)
    ticks[known] = whole[known].astype(np.int64) * 10**6 + np.rint(fraction[known] * 1e6).astype(
        np.int64
    )
    times = pl.Series(numbers.name, ticks).scatter(np.flatnonzero(~known), None)
    if count.kind == "duration":
        return times.cast(pl.Duration("us"))
    moments = times.cast(pl.Datetime("us"))
    in_days = count.kind == "date" and not (ticks % (int(DAY) * 10**6)).any()
    return moments.cast(pl.Date) if in_days else moments


def _seconds(stored: Floats, count: Count) -> tuple[Floats, Floats]:
    """Whole seconds since 1970 and their fractions, apart so that no microsecond is lost."""
    if count.per_year is not None:
        years, periods = np.divmod(
            np.floor(stored.clip(-1e7, 1e7)).astype(np.int64), count.per_year
        )
        # Stata's weeks begin on the first of January, and the 52nd takes the days left over.
        weeks = periods if count.per_year == 52 else 0
        months = 12 * (years + count.origin.year - 1970) + periods * (12 // count.per_year)
        days = months.astype("datetime64[M]").astype("datetime64[D]").astype(np.int64) + 7 * weeks
        return days * DAY, np.zeros(len(stored))
    if count.seconds < 1:
        whole, rest = np.divmod(stored, round(1 / count.seconds))
        fraction = rest * count.seconds
    else:
        whole, fraction = np.divmod(stored * count.seconds, 1.0)
    whole = whole + (count.origin - _UNIX).days * DAY
    if count.with_leap_seconds:
        whole -= np.searchsorted(np.arange(len(_LEAPS)) + _LEAPS, whole)
    return whole, fraction
