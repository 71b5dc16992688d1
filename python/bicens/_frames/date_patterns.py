"""This module reads dates by a strptime pattern, and suggests patterns for two-digit years."""

import re
from datetime import UTC, datetime
from itertools import product

import polars as pl

# One field of a date with a short year is one or two digits, or the name of a month.
_FIELD = r"\d\d?|[A-Za-z]{3,9}"
# This matches two or three such fields with the gaps between them, and then any time of day.
_SHORT_YEAR = re.compile(
    rf"(?:({_FIELD})([-/., ]*))??({_FIELD})([-/., ']*)({_FIELD})"
    r"(?:([ T:]|, )\d\d?:\d\d(:\d\d(?:\.\d+)?)?( ?[AaPp][Mm])?)?"
)
# This matches a strptime pattern that has a year and a month, and no other field.
_YEAR_AND_MONTH = r"[^%]*(%[Yy][^%]*%[mbB]|%[mbB][^%]*%[Yy])[^%]*"


def is_pattern(pattern: object) -> bool:
    """Say whether a value is a strptime pattern for a whole date, or for a year and month.

    It is if 1 February 2001, written by the pattern, is read back as the same day of the year.
    """
    if not isinstance(pattern, str) or "%" not in pattern:
        return False
    day = pl.Series([datetime(2001, 2, 1, tzinfo=UTC)])
    try:
        parsed = parse_by_pattern(day.dt.to_string(pattern), pattern)
    except (pl.exceptions.PolarsError, pl.exceptions.PanicException):
        return False
    return parsed is not None and parsed.dt.ordinal_day()[0] == day.dt.ordinal_day()[0]


def parse_by_pattern(text: pl.Series, pattern: str) -> pl.Series | None:
    """Read a column as dates or datetimes by a strptime pattern, or return None if a cell fails."""
    # A cell of digits alone must fill every field, or %Y%m%d would take 12345 for a date. A field
    # has as many digits as its code has characters, but %Y has two more and %j has one more.
    n_digits = len(pattern) + 2 * pattern.count("%Y") + pattern.count("%j")
    if (text.str.contains(r"^\d+$") & (text.str.len_bytes() != n_digits)).any():
        return None
    has_clock = re.search("%[HIMSTRX]", pattern)
    if re.fullmatch(_YEAR_AND_MONTH, pattern):
        # Without a day, polars reads only months of two digits.
        text = text + " 01"
        pattern = f"{pattern} %d"
    parse = text.str.to_datetime if has_clock else text.str.to_date
    parsed = parse(pattern, strict=False)
    # %Y would take 31/01/20 for a day in the year 20.
    if parsed.null_count() > text.null_count() or (parsed.dt.year() < 100).any():
        return None
    return parsed


def day_month_order(pattern: str) -> str | None:
    """Return "dmy" or "mdy" if a pattern has its numeric fields in that order, and else None."""
    fields = "".join(re.findall("%-?([dmyY])", pattern)).lower()
    return fields if fields in ("dmy", "mdy") else None


def short_year_patterns(cell: str) -> list[str]:
    """Return the patterns with a two-digit year that read this cell, the more usual first.

    For "31/01/20" they are "%d/%m/%y" and "%y/%m/%d".
    """
    match = _SHORT_YEAR.fullmatch(cell)
    if not match or cell.isdecimal():
        return []
    first, first_gap, second, last_gap, third, before_clock, seconds, am_pm = match.groups()
    clock = _clock_pattern(before_clock, seconds, am_pm) if before_clock else ""
    has_month_name = re.search("[A-Za-z]", f"{first or ''}{second}{third}")
    codes = {"d": ["%d"], "m": ["%b", "%B"] if has_month_name else ["%m"], "y": ["%y"]}
    if first:
        orders = ["dmy", "mdy", "ymd"]
        after_fields = [first_gap, last_gap, clock]
    elif has_month_name or last_gap == "/":
        orders = ["my", "ym"]
        after_fields = [last_gap, clock]
    else:
        # Two numbers with a dash between them are more often a range than a month.
        return []
    patterns = []
    for order in orders:
        for fields in product(*(codes[letter] for letter in order)):
            pattern = "".join(
                code + after for code, after in zip(fields, after_fields, strict=True)
            )
            if parse_by_pattern(pl.Series([cell]), pattern) is not None:
                patterns.append(pattern)
    return patterns


def _clock_pattern(before_clock: str, seconds: str | None, am_pm: str | None) -> str:
    """Return the strptime pattern for a time of day, such as " %H:%M".

    The arguments are text from a cell: what separates the date from the time, the seconds if it has
    them, and its "am" or "pm" if it has one.
    """
    pattern = before_clock + ("%I:%M" if am_pm else "%H:%M")
    if seconds:
        pattern += ":%S%.f"
    if am_pm:
        pattern += " %p" if am_pm.startswith(" ") else "%p"
    return pattern
