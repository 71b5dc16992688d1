"""Dates that only a strptime pattern can read, and the patterns that do."""

import re
from datetime import UTC, datetime
from itertools import product

import polars as pl

_DAY_OR_MONTH = r"\d\d?|[A-Za-z]{3,9}"
_SHORT_YEAR = re.compile(
    rf"(?:({_DAY_OR_MONTH})([-/., ]*))??({_DAY_OR_MONTH})([-/., ']*)({_DAY_OR_MONTH})"
    r"(?:([ T:]|, )\d\d?:\d\d(:\d\d(?:\.\d+)?)?( ?[AaPp][Mm])?)?"
)


def is_pattern(pattern: object) -> bool:
    """Whether this is a strptime pattern that fixes a day, or a month."""
    if not isinstance(pattern, str) or "%" not in pattern:
        return False
    day = pl.Series([datetime(2001, 2, 1, tzinfo=UTC)])
    try:
        parsed = parse_format(day.dt.to_string(pattern), pattern)
    except (pl.exceptions.PolarsError, pl.exceptions.PanicException):
        return False
    return parsed is not None and parsed.dt.ordinal_day()[0] == day.dt.ordinal_day()[0]


def parse_format(text: pl.Series, pattern: str) -> pl.Series | None:
    """The column by a strptime pattern, or None unless every cell follows it."""
    # Without this, %Y%m%d would take 12345 for a date.
    digits = len(pattern) + 2 * pattern.count("%Y") + pattern.count("%j")
    if (text.str.contains(r"^\d+$") & (text.str.len_bytes() != digits)).any():
        return None
    timed = re.search("%[HIMSTRX]", pattern)
    if re.fullmatch(r"[^%]*(%[Yy][^%]*%[mbB]|%[mbB][^%]*%[Yy])[^%]*", pattern):
        # Without a day, polars reads only months of two digits.
        text, pattern = text + " 01", f"{pattern} %d"
    parsed = (text.str.to_datetime if timed else text.str.to_date)(pattern, strict=False)
    # %Y would take 31/01/20 for a day in the year 20.
    if parsed.null_count() > text.null_count() or (parsed.dt.year() < 100).any():
        return None
    return parsed


def order_in(pattern: str) -> str | None:
    """The order of day and month that a pattern shows, if its year is last."""
    fields = "".join(re.findall("%-?([dmyY])", pattern)).lower()
    return fields if fields in ("dmy", "mdy") else None


def short_year_patterns(cell: str) -> list[str]:
    """The patterns with a two-digit year that read this cell, the more usual first."""
    match = _SHORT_YEAR.fullmatch(cell)
    if not match or cell.isdecimal():
        return []
    first, gap, second, last_gap, third, before_clock, seconds, half = match.groups()
    clock = ""
    if before_clock:
        clock = before_clock + ("%I:%M" if half else "%H:%M") + ":%S%.f" * bool(seconds)
        clock += f"{half[:-2]}%p" if half else ""
    month = ("%b", "%B") if re.search("[A-Za-z]", f"{first or ''}{second}{third}") else ("%m",)
    # Two numbers with a dash between them are more often a range than a month.
    is_month = "%b" in month or last_gap == "/"
    orders = ("dmy", "mdy", "ymd") if first else ("my", "ym") if is_month else ()
    fields = {"d": ("%d",), "m": month, "y": ("%y",)}
    gaps = (gap, last_gap, clock) if first else (last_gap, clock)
    patterns = (
        "".join(field + after for field, after in zip(chosen, gaps, strict=True))
        for order in orders
        for chosen in product(*(fields[letter] for letter in order))
    )
    return [each for each in patterns if parse_format(pl.Series([cell]), each) is not None]
