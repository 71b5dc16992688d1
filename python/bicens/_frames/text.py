"""Columns of text as the numbers, dates or booleans that they spell.

A column changes type only if every cell agrees. Where two readings differ, the other columns of the
table settle it, or else the user must.
"""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from string import ascii_lowercase

import numpy as np
import polars as pl

from bicens._arrays import Floats
from bicens._errors import DataError
from bicens._frames.brackets import is_range, split_bracket
from bicens._frames.characters import is_ascii, plain_cell, plain_cells
from bicens._frames.date_patterns import order_in, parse_format, short_year_patterns
from bicens._frames.dates import are_spans_of_years, date_kind, is_date, parse_dates, period_of
from bicens._frames.numbering import is_mapped, row_number
from bicens._frames.tables import name_rows
from bicens._runtime.options import either, read_option

_MISSING = ("NA", ".")
# These could be real labels, so they are null only among numbers and dates.
_MISSING_VALUES = (
    *("na", ".", "n/a", "#n/a", "<na>", "nan", "nat", "null", "none", "#null!", "._"),
    *(f".{letter}" for letter in ascii_lowercase),
)
_INFINITE = r"^[+-]?inf(inity)?$"
_RESEMBLES_VALUE = (
    r"(?i)^[-+−(<>~≤≥$€£ ]*(\d[\d.,'\s]*(e[+-]?\d+)?[%€)+-]?|inf|infinity|∞|#[A-Z/0]+[!?])$"
)
_MONTH_NAME = r"(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\.?"
_RESEMBLES_DATE = (
    r"(?i)^(\d{1,4}[-/.] ?\d\d?[-/.] ?\d{1,4}"
    rf"|\d{{1,4}}[-/. ]*{_MONTH_NAME}[-/., ]*\d{{1,4}}|{_MONTH_NAME} \d\d?, \d\d(\d\d)?"
    r"|\d\d?[-/. ]*[^\W\d]{3,9}[-/. ]*(19|20)\d\d"
    r"|(19|20)\d\d[-/](0\d|1[0-2])$|\d\d?/(19|20)\d\d$)(\b|T)"
)
_DOTTED_MONTH = r"(0[1-9]|1[0-2])\.(19|20)[0-9]{2}"
SPREADSHEET_ERROR = r"#[A-Z/0]+[!?]"
MARKS_MISSING = (
    r"(?i)[-–—?*./_]+|x+|miss.*|unk.*|refus.*|not .*|no (data|answer)|n\W*[adkr]\W*|dk|don.?t know"
)


@dataclass(frozen=True)
class Spelling:
    """How a table writes its values. None is to be worked out from the cells."""

    decimal: str | None = None
    dates: str | None = None
    missing: Sequence[str] | None = None
    usual_decimal: str | None = "."
    """The decimal mark that goes with the file's separator, if one does."""
    period_labels: bool = False
    """Whether Jan 2020 and 2020Q1 stay labels, as formulas and groups use them."""


def is_text(series: pl.Series) -> bool:
    return type(series.dtype) in (pl.String, pl.Categorical, pl.Enum)


def parse_columns(columns: Sequence[pl.Series], spelling: Spelling) -> list[pl.Series]:
    """Each column of text in the type that all its cells spell, or else as trimmed text."""
    texts = [_trimmed(series, spelling.missing) for series in columns]
    readings = [_readings(text, spelling) for text in texts]
    shown = {key for each in readings if len(each) == 1 for key in each}
    shown |= {order_in(spelling.dates or "") or ""}
    return [
        _settle(text, each, shown, spelling) if each else text
        for text, each in zip(texts, readings, strict=True)
    ]


def parse_values(columns: Sequence[pl.Series], wanted: str) -> list[pl.Series]:
    """The columns, with those of text read together as values, which they must be."""
    texts = [series for series in columns if is_text(series)]
    if not texts:
        return list(columns)
    parsed = parse_columns(texts, Spelling())
    for series in filter(is_text, parsed):
        raise DataError(f"Column {series.name!r} holds text, not {wanted}: {odd_cell(series)}")
    replacements = iter(parsed)
    return [next(replacements) if is_text(series) else series for series in columns]


def infinite_cells(text: pl.Series) -> Floats:
    """Each infinite cell's value, and 0 for the others. Some types can only hold them as null."""
    numbers = _as_floats(_normalised(text.cast(pl.String).str.strip_chars())).to_numpy()
    return np.where(np.isinf(numbers), numbers, 0.0)


def resembles_values(series: pl.Series) -> bool:
    """Whether a column of text is mostly numbers or dates, and so unlikely to hold categories."""
    if series.dtype != pl.String:
        return False
    cells = plain_cells(series.drop_nulls().head(10_000).str.strip_chars())
    if 2 * cells.str.contains(f"{_RESEMBLES_VALUE}|{_RESEMBLES_DATE}").sum() <= len(cells):
        return False
    distinct = cells.unique()
    if holds_brackets(distinct):
        return 2 * sum(map(is_range, distinct)) < len(distinct)
    return not are_spans_of_years(distinct)


def holds_brackets(series: pl.Series) -> bool:
    """Whether a column of text holds ranges, and otherwise only values."""
    cells = _without_missing(_normalised(series.cast(pl.String)), None).drop_nulls()
    distinct = cells.unique(maintain_order=True).head(10_000)
    return all(map(split_bracket, distinct)) and any(map(is_range, distinct))


def is_value(cell: str) -> bool:
    """Whether a cell is a number or a date. Bands and months also serve as names of columns."""
    cell = plain_cell(cell)
    if len(cell) > 100 or period_of(cell):
        return False
    return bool(re.match(_RESEMBLES_VALUE, cell)) or is_date(cell)


def known_cells(series: pl.Series) -> pl.Series:
    """A column of text, trimmed, with null for each of the usual marks of a missing value."""
    text = _trimmed(series, None)
    return _null_where(text, _normalised(text).is_in(_MISSING_VALUES))


def odd_cell(text: pl.Series) -> str:
    """The first cell that keeps a column from being numbers or dates, and the remedy."""
    values = _without_missing(_normalised(text), None)
    finite = _finite(values)
    sample = finite.drop_nulls().unique(maintain_order=True).head(10_000)
    if are_spans_of_years(sample):
        pattern = read_option("dates", f"%Y{sample[0][4]}%m")
        return (
            f"{sample[0]!r} and the rest may be spans of years. If they are months, use {pattern}."
        )
    misfits = [finite.is_not_null() & _as_floats(_plain(values, m)).is_null() for m in ".,"]
    for order in ("dmy", "mdy"):
        kinds = pl.Series([date_kind(cell, order) for cell in sample], dtype=pl.String)
        for kind in ("date", "duration", "month", "quarter"):
            misfits.append(finite.is_in(sample.filter(kinds.ne_missing(kind)).to_list()))
    bad = min((rows.fill_null(False) for rows in misfits), key=lambda rows: rows.sum())
    if not bad.any():
        return (
            "its cells cannot all be held exactly in one type, as when dates with and without "
            "time zones, or decimals and integers above 2^53, are mixed. Write them all alike."
        )
    row = int(bad.to_numpy().argmax())
    known = _null_where(plain_cells(text), finite.is_null())
    remedy = _pattern_advice(known, row) or _remedy(text, row, bad.sum() == 1)
    return f"{name_rows(bad.to_numpy())} is {text[row][:100]!r}. {remedy}"


def _pattern_advice(known: pl.Series, row: int) -> str | None:
    """For two-digit years. Only a pattern that reads every cell is advised."""
    if not (patterns := short_year_patterns(known[row])):
        return None
    readings: dict[str, pl.Series] = {}
    for pattern in patterns:
        dates = parse_format(known, pattern)
        if dates is not None and not any(map(dates.equals, readings.values())):
            readings[pattern] = dates
    if not readings:
        return "Its year has two digits, and no one pattern fits the column. Write years in full."
    choices = (f"{read_option('dates', each)} for {dates[row]}" for each, dates in readings.items())
    return (
        "Its year has two digits. Write years in full, or give the pattern, which takes 70 to 99 "
        f"for the 1900s and the rest for the 2000s: {', or '.join(choices)}."
    )


def _remedy(text: pl.Series, row: int, alone: bool) -> str:
    cell = plain_cell(text[row])
    if re.fullmatch(SPREADSHEET_ERROR, cell):
        return "That is a spreadsheet's error: correct the formula behind it."
    if period := period_of(cell):
        return f"It gives only the {period}, unlike other cells. Give its first and last days."
    if match := re.fullmatch(r"\d{4}([-/])[1-9]", cell):
        return f"If it is a month, use {read_option('dates', f'%Y{match[1]}%m')}."
    if holds_brackets(text):
        time = either(f"bicens.Interval({text.name!r})", f"--time {text.name}")
        return f"As a censored time, a column of brackets is {time}."
    if re.fullmatch(r"\d+:\d\d", cell):
        return "Write a duration with hours, minutes and seconds, as in 1:30:00."
    if is_value(cell) or re.match(_RESEMBLES_DATE, cell) or is_range(cell):
        return "Write it as a plain number or a valid date, in the same way as the other cells."
    remedy = "Correct it"
    at_edge = alone and not is_mapped() and row in (0, len(text) - 1)
    is_not_data = at_edge or cell == text.name
    if re.fullmatch(MARKS_MISSING, cell) or (len(cell) < 100 and not is_not_data):
        remedy += f", or use {read_option('missing', text[row])} if it marks a missing value"
    if is_not_data:
        line, example = (2, "line 2") if row == 0 else (-1, "the last")
        remedy += (
            ". If the row holds units, names or totals and not data, leave its line out: "
            f"{read_option('skip_lines', line)} does so for {example}"
        )
    return remedy + "."


def _trimmed(series: pl.Series, missing: Sequence[str] | None) -> pl.Series:
    text = series.cast(pl.String).str.strip_chars()
    if not is_ascii(text):
        # An accent may be part of its letter or follow it, and the label is the same.
        text = text.str.normalize("NFC")
    return _null_where(text, text.is_in(["", *(_MISSING if missing is None else missing)]))


def _readings(text: pl.Series, spelling: Spelling) -> dict[str, pl.Series]:
    """What the column may be, by the convention that gives it; the key is "" if none matters."""
    if text.null_count() == len(text):
        return {"": text.cast(pl.Float64)}
    pattern = spelling.dates if spelling.dates and "%" in spelling.dates else None
    first = text.drop_nulls()[0]
    if not pattern and (integers := _as_integers(text, pl.Int64)) is not None:
        return {"": integers}
    if re.fullmatch(_DOTTED_MONTH, first) and _are_dotted_months(text):
        return {"": text.str.to_date("%m.%Y")}
    if not pattern and (evident := _evident_floats(text, spelling.decimal or ".,")):
        return evident
    first = plain_cell(first).lower()
    if not re.search(r"\d|inf|true|false", first) and first not in _MISSING_VALUES:
        return {}

    values = _without_missing(_normalised(text), spelling.missing)
    if values.null_count() == len(values):
        return {"": values.cast(pl.Float64)}
    if values.drop_nulls().is_in(["true", "false"]).all():
        return {"": values == "true"}
    finite = _finite(values)
    if pattern and finite.null_count() < len(finite):
        dated = parse_format(_null_where(plain_cells(text), finite.is_null()), pattern)
        if dated is not None:
            return {"": dated}
    found = {mark: _as_numbers(_plain(values, mark)) for mark in spelling.decimal or ".,"}
    if all(series is None for series in found.values()) and finite.null_count() < len(finite):
        first = finite.drop_nulls()[0]
        if spelling.period_labels and period_of(first) and re.search(r"[^\d/-]", first):
            return {}
        orders = [spelling.dates] if spelling.dates and not pattern else ["dmy", "mdy"]
        found = {order: parse_dates(finite, order) for order in orders}
    readings = {key: series for key, series in found.items() if series is not None}
    both = list(readings.values())
    return {"": both[0]} if len(both) == 2 and both[0].equals(both[1]) else readings


def _settle(
    text: pl.Series, readings: dict[str, pl.Series], shown: set[str], spelling: Spelling
) -> pl.Series:
    if len(readings) == 1:
        return next(iter(readings.values()))
    (one, first), (other, second) = readings.items()
    row = int(first.ne_missing(second).to_numpy().argmax())
    evidence = shown & {one, other}
    if one == ".":
        # Another column may make 1,200 a thousand only if the separator says so too.
        written = "." if "." in text[row] else ","
        evidence = evidence or {written} & {spelling.usual_decimal} & {"."}
        if not evidence <= {written, spelling.usual_decimal}:
            evidence = set()
    if len(evidence) == 1:
        return readings[evidence.pop()]
    name, cause = ("decimal", "decimal mark") if one == "." else ("dates", "order of day and month")
    raise DataError(
        f"Column {text.name!r}: the {cause} is ambiguous, so {text[row]!r} in row "
        f"{row_number(row)} (0-based) may be {first[row]} or {second[row]}. Use "
        f"{read_option(name, one)} for the first, or {read_option(name, other)} for the second."
    )


def _are_dotted_months(text: pl.Series) -> bool:
    """01.2020 would pass for a number, but for its leading zero."""
    return text.str.contains(f"^{_DOTTED_MONTH}$").all() and text.str.starts_with("0").any()


def _evident_floats(text: pl.Series, marks: str) -> dict[str, pl.Series]:
    """The common case, quickly: plain floats with a mark that cannot separate thousands."""
    for mark in marks:
        if text.head(1000).str.contains(rf"[{mark}](\d\d?|\d{{4,}})$").any():
            floats = _as_numbers(text if mark == "." else _swap_marks(text))
            return {} if floats is None else {mark: floats.fill_nan(None)}
    return {}


def _swap_marks(values: pl.Series) -> pl.Series:
    return values.str.replace_many({",": ".", ".": ","})


def _normalised(text: pl.Series) -> pl.Series:
    return plain_cells(text).str.to_lowercase()


def _without_missing(values: pl.Series, missing: Sequence[str] | None) -> pl.Series:
    return values if missing is not None else _null_where(values, values.is_in(_MISSING_VALUES))


def _finite(values: pl.Series) -> pl.Series:
    """For the types that have no infinity, in which null is the open end."""
    return _null_where(values, values.str.contains(_INFINITE))


def _plain(values: pl.Series, mark: str) -> pl.Series:
    """Numbers with this decimal mark, respelled with a point and no thousands separators."""
    if not values.str.contains("[, ']" if mark == "." else "[., ']").any():
        return values
    separators = "[, ']" if mark == "." else "[. ']"
    grouped = values.str.contains(rf"^[+-]?[1-9]\d{{0,2}}({separators}\d{{3}})+([{mark}]\d*)?$")
    values = values.str.replace_all(separators, "").zip_with(grouped, values)
    return values if mark == "." else _swap_marks(values)


def _as_numbers(values: pl.Series) -> pl.Series | None:
    if (integers := _as_integers(values, pl.Int64)) is not None:
        return integers
    floats = _as_floats(values)
    if floats.null_count() > values.null_count():
        return None
    large = values.filter(floats.is_finite() & (floats.abs() >= 2.0**53))
    whole = large.filter(large.str.contains(r"^[+-]?\d{1,38}$"))
    if all(int(cell) == float(cell) for cell in whole):
        return floats
    integers = _as_integers(_finite(values), pl.Int64)
    return _as_integers(_finite(values), pl.Int128) if integers is None else integers


def _as_floats(values: pl.Series) -> pl.Series:
    return values.cast(pl.Float64, strict=False)


def _as_integers(values: pl.Series, dtype: type[pl.DataType]) -> pl.Series | None:
    for part in (values.head(100), values):
        integers = part.cast(dtype, strict=False)
        if integers.null_count() > part.null_count():
            return None
    return integers


def _null_where(series: pl.Series, rows: pl.Series) -> pl.Series:
    return series.clone().set(rows.fill_null(False), None) if rows.any() else series
