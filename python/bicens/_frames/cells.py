"""This module cleans cells of text, and tests whether they look like numbers, dates or ranges.

A *value* here is a number or a date. A *bracket* is a range written in one cell, such as 15-24 or
6+. Cells are *normalised* once they are in lower case, with ASCII digits and signs.
"""

import re
from collections.abc import Sequence
from string import ascii_lowercase

import numpy as np
import polars as pl

from bicens._arrays import Floats
from bicens._frames.brackets import is_range, split_bracket
from bicens._frames.characters import is_ascii, plain_cell, plain_cells
from bicens._frames.dates import are_spans_of_years, is_date, period_of

# These are null in any column, unless the user gives a list of their own.
_ALWAYS_MISSING = ("NA", ".")
# These could be real labels, so they are null only among numbers and dates.
MISSING_AMONG_VALUES = (
    *("na", ".", "n/a", "#n/a", "<na>", "nan", "nat", "null", "none", "#null!", "._"),
    *(f".{letter}" for letter in ascii_lowercase),
)
# Cells such as "-", "unknown" and "n.d." are not null, but messages suggest declaring them so.
LIKELY_MISSING = (
    r"(?i)[-–—?*./_]+|x+|miss.*|unk.*|refus.*|not .*|no (data|answer)|n\W*[adkr]\W*|dk|don.?t know"
)
SPREADSHEET_ERROR = r"#[A-Z/0]+[!?]"
_INFINITE = r"^[+-]?inf(inity)?$"
# The two patterns of resemblance are loose, so as to match also "<5", "12%" and "31/02/20".
_RESEMBLES_NUMBER = (
    r"(?i)^[-+−(<>~≤≥$€£ ]*(\d[\d.,'\s]*(e[+-]?\d+)?[%€)+-]?|inf|infinity|∞|#[A-Z/0]+[!?])$"
)
_MONTH_NAME = r"(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\.?"
RESEMBLES_DATE = (
    r"(?i)^(\d{1,4}[-/.] ?\d\d?[-/.] ?\d{1,4}"
    rf"|\d{{1,4}}[-/. ]*{_MONTH_NAME}[-/., ]*\d{{1,4}}|{_MONTH_NAME} \d\d?, \d\d(\d\d)?"
    r"|\d\d?[-/. ]*[^\W\d]{3,9}[-/. ]*(19|20)\d\d"
    r"|(19|20)\d\d[-/](0\d|1[0-2])$|\d\d?/(19|20)\d\d$)(\b|T)"
)
# A column is judged by at most this many cells, since some tests run in Python on each one.
MOST_CELLS_JUDGED = 10_000


def is_value(cell: str) -> bool:
    """Say whether a cell looks like a number or a date, as "12", "$1,200" and "2020-01-31" do.

    Ranges and months, such as "15-24" and "Jan 2020", do not count, since they also name columns.
    """
    cell = plain_cell(cell)
    if len(cell) > 100 or period_of(cell):
        return False
    return bool(re.match(_RESEMBLES_NUMBER, cell)) or is_date(cell)


def resembles_values(series: pl.Series) -> bool:
    """Say whether a column of strings is mostly numbers or dates, and so hardly categories.

    More than half of its cells must look like them, as in "21", "35" and "about 30". Brackets such
    as "<15" and "25+" are categories if they are at least half of the distinct cells, and so are
    runs of years such as "2000-04" and "2005-09".
    """
    if series.dtype != pl.String:
        return False
    cells = plain_cells(series.drop_nulls().head(MOST_CELLS_JUDGED).str.strip_chars())
    n_resembling = cells.str.contains(f"{_RESEMBLES_NUMBER}|{RESEMBLES_DATE}").sum()
    if n_resembling <= len(cells) / 2:
        return False
    distinct = cells.unique()
    if holds_brackets(distinct):
        return sum(map(is_range, distinct)) < len(distinct) / 2
    return not are_spans_of_years(distinct)


def holds_brackets(series: pl.Series) -> bool:
    """Say whether a column has a range such as "6+", and nothing but ranges, numbers and dates."""
    cells = without_missing_marks(normalised(series.cast(pl.String))).drop_nulls()
    distinct = cells.unique(maintain_order=True).head(MOST_CELLS_JUDGED)
    return all(map(split_bracket, distinct)) and any(map(is_range, distinct))


def known_cells(series: pl.Series) -> pl.Series:
    """Return a column as trimmed text, with null for each usual mark of a missing value."""
    text = trimmed(series, None)
    return null_where(text, normalised(text).is_in(MISSING_AMONG_VALUES))


def infinite_cells(text: pl.Series) -> Floats:
    """Return inf or -inf for each cell of text that spells it, and 0 for every other cell.

    Dates and integers can hold an infinity only as null, so its sign must be read from the text.
    """
    cells = normalised(text.cast(pl.String).str.strip_chars())
    numbers = cells.cast(pl.Float64, strict=False).to_numpy()
    return np.where(np.isinf(numbers), numbers, 0.0)


def trimmed(series: pl.Series, missing: Sequence[str] | None) -> pl.Series:
    """Return a column as text without spaces around it, and null where it is empty or `missing`.

    If `missing` is None, the cells "NA" and "." are null.
    """
    text = series.cast(pl.String).str.strip_chars()
    if not is_ascii(text):
        # An accent may be part of its letter or follow it, and the label is the same.
        text = text.str.normalize("NFC")
    marks = _ALWAYS_MISSING if missing is None else missing
    return null_where(text, text.is_in(["", *marks]))


def normalised(text: pl.Series) -> pl.Series:
    """Return text in lower case and with ASCII digits and signs, as the parsers expect it."""
    return plain_cells(text).str.to_lowercase()


def without_missing_marks(cells: pl.Series) -> pl.Series:
    """Replace by null the normalised cells, such as "n/a" and "nan", that mark a missing value."""
    return null_where(cells, cells.is_in(MISSING_AMONG_VALUES))


def without_infinities(cells: pl.Series) -> pl.Series:
    """Replace by null the normalised cells that are infinite, for a type that has no infinity."""
    return null_where(cells, cells.str.contains(_INFINITE))


def with_decimal_point(cells: pl.Series, decimal_mark: str) -> pl.Series:
    """Respell numbers that use this decimal mark with a point, and without thousands separators.

    With a comma for the mark, "1.234,5" becomes "1234.5". Separators are removed only where they
    make groups of three digits, so that a cell such as "1.23,5" still fails to parse.
    """
    if not cells.str.contains("[, ']" if decimal_mark == "." else "[., ']").any():
        return cells
    separator = "[, ']" if decimal_mark == "." else "[. ']"
    grouped_number = rf"^[+-]?[1-9]\d{{0,2}}({separator}\d{{3}})+([{decimal_mark}]\d*)?$"
    is_grouped = cells.str.contains(grouped_number)
    cells = cells.str.replace_all(separator, "").zip_with(is_grouped, cells)
    return cells if decimal_mark == "." else swap_points_and_commas(cells)


def swap_points_and_commas(cells: pl.Series) -> pl.Series:
    """Turn each comma into a point, and each point into a comma, which no number can then hold."""
    return cells.str.replace_many({",": ".", ".": ","})


def null_where(series: pl.Series, rows: pl.Series) -> pl.Series:
    """Return a column with null in the marked rows, leaving the given one unchanged."""
    return series.clone().set(rows.fill_null(False), None) if rows.any() else series
