"""This module parses columns of text as the numbers, dates or booleans that they spell.

A *convention* is a decimal mark, "." or ",", or an order of day and month, "dmy" or "mdy". A
*reading* of a column is the typed column that results from parsing every cell under one convention.
A column without any reading stays text. One such as "1,234" or "01/02/2020" has two. The other
columns of the table then settle which is meant, or else the user must.
"""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TypeAlias

import polars as pl

from bicens._errors import DataError
from bicens._frames.cells import (
    MISSING_AMONG_VALUES,
    normalised,
    null_where,
    swap_points_and_commas,
    trimmed,
    with_decimal_point,
    without_infinities,
    without_missing_marks,
)
from bicens._frames.characters import plain_cell, plain_cells
from bicens._frames.date_patterns import day_month_order, parse_by_pattern
from bicens._frames.dates import parse_dates, period_of
from bicens._frames.numbering import row_number
from bicens._frames.odd_cells import explain_odd_cell
from bicens._runtime.options import read_option

# The typed columns that one column of text may be, each under the convention that gives it.
_Readings: TypeAlias = dict[str, pl.Series]
# This is the key of a reading that depends on no convention, as that of integers does not.
_ANY_CONVENTION = ""
_DOTTED_MONTH = r"(0[1-9]|1[0-2])\.(19|20)[0-9]{2}"


@dataclass(frozen=True)
class Spelling:
    """A Spelling says how a table writes its values."""

    decimal: str | None = None
    """The decimal mark, or None if it is to be worked out from the cells."""
    dates: str | None = None
    """The order "dmy" or "mdy", a strptime pattern, or None if it is to be worked out."""
    missing: Sequence[str] | None = None
    """The cells that are null besides empty ones, or None for the usual marks."""
    usual_decimal: str | None = "."
    """The decimal mark that goes with the file's separator, if one does."""
    period_labels: bool = False
    """Whether Jan 2020 and 2020Q1 stay labels, as formulas and groups use them."""


def is_text(series: pl.Series) -> bool:
    """Say whether a column holds strings, either plainly or as the levels of a factor."""
    return type(series.dtype) in (pl.String, pl.Categorical, pl.Enum)


def parse_columns(columns: Sequence[pl.Series], spelling: Spelling) -> list[pl.Series]:
    """Return each column of text in the type that all its cells spell, or else as trimmed text.

    The columns are read together, so that "31/01/2020" in one settles "01/02/2020" in another.
    """
    texts = [trimmed(series, spelling.missing) for series in columns]
    all_readings = [_find_readings(text, spelling) for text in texts]
    # A column with a single reading shows which convention the table follows, as a pattern does.
    shown = {key for readings in all_readings if len(readings) == 1 for key in readings}
    if order := day_month_order(spelling.dates or ""):
        shown.add(order)
    return [
        _choose_reading(text, readings, shown, spelling) if readings else text
        for text, readings in zip(texts, all_readings, strict=True)
    ]


def parse_values(columns: Sequence[pl.Series], wanted: str) -> list[pl.Series]:
    """Parse together those of the columns that are text, and raise a DataError if one stays text.

    Other columns are returned as they are. `wanted` is the message's word for what the columns
    should hold, such as "numbers" or "times".
    """
    texts = [series for series in columns if is_text(series)]
    if not texts:
        return list(columns)
    parsed = parse_columns(texts, Spelling())
    for series in parsed:
        if is_text(series):
            raise DataError(
                f"Column {series.name!r} holds text, not {wanted}: {explain_odd_cell(series)}"
            )
    replacements = iter(parsed)
    return [next(replacements) if is_text(series) else series for series in columns]


def _find_readings(text: pl.Series, spelling: Spelling) -> _Readings:
    """Return the readings of a trimmed column: none if it stays text, and two if it is ambiguous.

    The column "1,234" has two, which are 1234 under the mark "." and 1.234 under the mark ",".
    The commonest columns are tried first, before the cost of normalising every cell.
    """
    if text.null_count() == len(text):
        return {_ANY_CONVENTION: text.cast(pl.Float64)}
    # The user's pattern comes before numbers, since it may read cells such as 20240131.
    pattern = spelling.dates if spelling.dates and "%" in spelling.dates else None
    decimal_marks = spelling.decimal or ".,"
    first_cell = text.drop_nulls()[0]
    if not pattern and (integers := _as_integers(text, pl.Int64)) is not None:
        return {_ANY_CONVENTION: integers}
    if re.fullmatch(_DOTTED_MONTH, first_cell) and _are_dotted_months(text):
        return {_ANY_CONVENTION: text.str.to_date("%m.%Y")}
    if not pattern and (floats := _read_evident_floats(text, decimal_marks)):
        return floats
    first_cell = plain_cell(first_cell).lower()
    if not re.search(r"\d|inf|true|false", first_cell) and first_cell not in MISSING_AMONG_VALUES:
        return {}

    cells = normalised(text)
    if spelling.missing is None:
        cells = without_missing_marks(cells)
    if cells.null_count() == len(cells):
        return {_ANY_CONVENTION: cells.cast(pl.Float64)}
    if cells.drop_nulls().is_in(["true", "false"]).all():
        return {_ANY_CONVENTION: cells == "true"}
    finite = without_infinities(cells)
    has_finite_cell = finite.null_count() < len(finite)
    if pattern and has_finite_cell:
        # A pattern's own letters, such as the T before a clock, need the cells in their own case.
        dates = parse_by_pattern(null_where(plain_cells(text), finite.is_null()), pattern)
        if dates is not None:
            return {_ANY_CONVENTION: dates}
    attempts = {mark: _as_numbers(with_decimal_point(cells, mark)) for mark in decimal_marks}
    if has_finite_cell and all(numbers is None for numbers in attempts.values()):
        if spelling.period_labels and _is_period_label(finite.drop_nulls()[0]):
            return {}
        orders = [spelling.dates] if spelling.dates and not pattern else ["dmy", "mdy"]
        attempts = {order: parse_dates(finite, order) for order in orders}
    readings = {key: series for key, series in attempts.items() if series is not None}
    if len(readings) == 2:
        first, second = readings.values()
        if first.equals(second):
            return {_ANY_CONVENTION: first}
    return readings


def _choose_reading(
    text: pl.Series, readings: _Readings, shown: set[str], spelling: Spelling
) -> pl.Series:
    """Return a column's only reading, or the one that the rest of the table supports.

    `shown` holds the conventions that other columns follow beyond doubt. If they support both
    readings or neither, a DataError gives the first cell that differs, and both of its meanings.
    """
    if len(readings) == 1:
        return next(iter(readings.values()))
    first_key, second_key = readings
    first, second = readings.values()
    row = int(first.ne_missing(second).to_numpy().argmax())
    supported = shown & {first_key, second_key}
    are_numbers = first_key == "."
    if are_numbers:
        supported = _supported_decimal_marks(text[row], supported, spelling.usual_decimal)
    if len(supported) == 1:
        return readings[supported.pop()]
    keyword = "decimal" if are_numbers else "dates"
    convention = "decimal mark" if are_numbers else "order of day and month"
    raise DataError(
        f"Column {text.name!r}: the {convention} is ambiguous, so {text[row]!r} in row "
        f"{row_number(row)} (0-based) may be {first[row]} or {second[row]}. Use "
        f"{read_option(keyword, first_key)} for the first, or {read_option(keyword, second_key)} "
        "for the second."
    )


def _supported_decimal_marks(cell: str, shown: set[str], usual_decimal: str | None) -> set[str]:
    """Return the decimal marks under which to parse an ambiguous cell such as 1.234 or 1,234.

    The cell is settled only if the result has exactly one mark. `shown` holds the decimal marks
    that other columns clearly use, and `usual_decimal` is the one that goes with the file's
    separator.

    If other columns show the mark that is written in the cell, it is a decimal mark. If they show
    the other mark, the cell's is a thousands separator, but only if `usual_decimal` agrees with
    them. If they show none, only 1.234 in a file whose usual mark is the point is settled, as a
    decimal.
    """
    written = "." if "." in cell else ","
    if not shown:
        return {"."} if written == usual_decimal == "." else set()
    return shown if shown <= {written, usual_decimal} else set()


def _is_period_label(cell: str) -> bool:
    """Say whether a cell is a month or quarter in words, as "jan 2020" is and "2020-01" is not."""
    return bool(period_of(cell) and re.search(r"[^\d/-]", cell))


def _are_dotted_months(text: pl.Series) -> bool:
    """Say whether every cell is a month such as 11.2020, and some have a leading zero.

    Only that zero, as in 01.2020, shows that they are not numbers.
    """
    return text.str.contains(f"^{_DOTTED_MONTH}$").all() and text.str.starts_with("0").any()


def _read_evident_floats(text: pl.Series, decimal_marks: str) -> _Readings:
    """Read a column of plain floats quickly if an early cell shows its decimal mark.

    A mark before one, two, or four or more digits, as in "2,5", cannot separate thousands. The
    result is empty if no cell shows a mark, or if some cell is not a plain number.
    """
    for mark in decimal_marks:
        if text.head(1000).str.contains(rf"[{mark}](\d\d?|\d{{4,}})$").any():
            floats = _as_numbers(text if mark == "." else swap_points_and_commas(text))
            return {} if floats is None else {mark: floats.fill_nan(None)}
    return {}


def _as_numbers(cells: pl.Series) -> pl.Series | None:
    """Parse cells with decimal points as integers, or else as floats, or return None if one fails.

    Floats are not used if they would round an integer beyond 2^53. The column must then be all
    integers, apart from infinities, which become null.
    """
    integers = _as_integers(cells, pl.Int64)
    if integers is not None:
        return integers
    floats = cells.cast(pl.Float64, strict=False)
    if floats.null_count() > cells.null_count():
        return None
    large = cells.filter(floats.is_finite() & (floats.abs() >= 2.0**53))
    large_integers = large.filter(large.str.contains(r"^[+-]?\d{1,38}$"))
    if all(int(cell) == float(cell) for cell in large_integers):
        return floats
    finite = without_infinities(cells)
    integers = _as_integers(finite, pl.Int64)
    return _as_integers(finite, pl.Int128) if integers is None else integers


def _as_integers(cells: pl.Series, dtype: type[pl.DataType]) -> pl.Series | None:
    """Parse cells as integers of this type, or return None if one fails.

    The first hundred cells are tried first, so that most other columns fail at little cost.
    """
    for part in (cells.head(100), cells):
        integers = part.cast(dtype, strict=False)
        if integers.null_count() > part.null_count():
            return None
    return integers
