"""This module names the cell that keeps a column from being numbers or dates.

Such a cell is called *odd*. In a column of "21", "35" and "about 30", the last cell is odd.
"""

import re

import polars as pl

from bicens._frames.brackets import is_range
from bicens._frames.cells import (
    LIKELY_MISSING,
    MOST_CELLS_JUDGED,
    RESEMBLES_DATE,
    SPREADSHEET_ERROR,
    holds_brackets,
    is_value,
    normalised,
    null_where,
    with_decimal_point,
    without_infinities,
    without_missing_marks,
)
from bicens._frames.characters import plain_cell, plain_cells
from bicens._frames.date_patterns import parse_by_pattern, short_year_patterns
from bicens._frames.dates import are_spans_of_years, date_kind, period_of
from bicens._frames.numbering import is_renumbered
from bicens._frames.tables import name_rows
from bicens._runtime.options import either, read_option


def explain_odd_cell(text: pl.Series) -> str:
    """Name the first cell that keeps a column from being numbers or dates, and give the remedy.

    The column is taken to be of the type that the fewest cells fail to spell. So among "21", "35"
    and "2020-01-31", the date is the odd one. The result completes a message that ends in a colon.
    """
    cells = without_missing_marks(normalised(text))
    finite = without_infinities(cells)
    distinct = finite.drop_nulls().unique(maintain_order=True).head(MOST_CELLS_JUDGED)
    if are_spans_of_years(distinct):
        example = distinct[0]
        after_year = example[4]
        pattern = read_option("dates", f"%Y{after_year}%m")
        return f"{example!r} and the rest may be spans of years. If they are months, use {pattern}."
    is_odd = min(_misfits_of_each_type(cells, finite, distinct), key=lambda rows: rows.sum())
    if not is_odd.any():
        return (
            "its cells cannot all be held exactly in one type, as when dates with and without "
            "time zones, or decimals and integers above 2^53, are mixed. Write them all alike."
        )
    row = int(is_odd.to_numpy().argmax())
    known = null_where(plain_cells(text), finite.is_null())
    remedy = _advise_on_short_years(known, row) or _advise_on_cell(text, row, is_odd.sum() == 1)
    return f"{name_rows(is_odd.to_numpy())} is {text[row][:100]!r}. {remedy}"


def _misfits_of_each_type(
    cells: pl.Series, finite: pl.Series, distinct: pl.Series
) -> list[pl.Series]:
    """Return a Boolean column for each candidate type, which marks the cells that fail to parse.

    The candidates are numbers with either decimal mark, and dates, durations, months and quarters
    with either order of day and month. `cells` is the column in lower-case ASCII, `finite` is the
    same with null for infinities, and `distinct` holds those of its cells that are tried as times.
    """
    misfits = []
    for decimal_mark in ".,":
        numbers = with_decimal_point(cells, decimal_mark).cast(pl.Float64, strict=False)
        misfits.append(finite.is_not_null() & numbers.is_null())
    for order in ("dmy", "mdy"):
        kinds = pl.Series([date_kind(cell, order) for cell in distinct], dtype=pl.String)
        for kind in ("date", "duration", "month", "quarter"):
            of_other_kinds = distinct.filter(kinds.ne_missing(kind))
            misfits.append(finite.is_in(of_other_kinds.to_list()))
    return [rows.fill_null(False) for rows in misfits]


def _advise_on_short_years(known: pl.Series, row: int) -> str | None:
    """Return advice if the cell in this row is a date with a two-digit year, and otherwise None.

    Only patterns that read every cell of the column are offered, each with the date that it gives.
    """
    patterns = short_year_patterns(known[row])
    if not patterns:
        return None
    readings: dict[str, pl.Series] = {}
    for pattern in patterns:
        dates = parse_by_pattern(known, pattern)
        if dates is not None and not any(map(dates.equals, readings.values())):
            readings[pattern] = dates
    if not readings:
        return "Its year has two digits, and no one pattern fits the column. Write years in full."
    choices = [
        f"{read_option('dates', pattern)} for {dates[row]}" for pattern, dates in readings.items()
    ]
    return (
        "Its year has two digits. Write years in full, or give the pattern, which takes 70 to 99 "
        f"for the 1900s and the rest for the 2000s: {', or '.join(choices)}."
    )


def _advise_on_cell(text: pl.Series, row: int, is_only_odd_cell: bool) -> str:
    """Return the remedy that suits the odd cell in this row, by what the cell looks like.

    A word may mark a missing value. Its row may instead hold units or totals, if it is the only odd
    cell and is first or last, or may repeat the header, if it is the column's own name.
    """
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
    if is_value(cell) or re.match(RESEMBLES_DATE, cell) or is_range(cell):
        return "Write it as a plain number or a valid date, in the same way as the other cells."
    remedy = "Correct it"
    is_at_edge_of_file = row in (0, len(text) - 1) and not is_renumbered()
    may_not_be_data = (is_only_odd_cell and is_at_edge_of_file) or cell == text.name
    if re.fullmatch(LIKELY_MISSING, cell) or (len(cell) < 100 and not may_not_be_data):
        remedy += f", or use {read_option('missing', text[row])} if it marks a missing value"
    if may_not_be_data:
        line = 2 if row == 0 else -1
        line_in_words = "line 2" if row == 0 else "the last"
        remedy += (
            ". If the row holds units, names or totals and not data, leave its line out: "
            f"{read_option('skip_lines', line)} does so for {line_in_words}"
        )
    return remedy + "."
