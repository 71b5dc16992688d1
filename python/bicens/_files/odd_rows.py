"""This module finds rows and cells that are not data: units, repeated names, totals and notes.

A *summary* is a row that holds a total, a mean or another statistic of other rows. Its *label* is
the cell that says so, such as "Total" or "SD". A label is *plain* if it names a total or a mean.
The *footer* is the run of summaries and notes that ends a table. Rows count from 0.
"""

import re
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from functools import reduce
from operator import and_
from typing import NamedTuple

import polars as pl

from bicens._errors import DataError, listing, warn
from bicens._files.summary_rows import (
    STATISTICAL_TERM,
    STATISTICS,
    SUMMARY,
    Statistic,
    count_decimals,
    is_sum,
    matches_statistic,
    names_total_or_mean,
    statistic_named,
    total_or_average,
)
from bicens._files.table_position import Cells, Row
from bicens._frames.brackets import is_range
from bicens._frames.cells import (
    LIKELY_MISSING,
    SPREADSHEET_ERROR,
    holds_brackets,
    is_value,
    known_cells,
    resembles_values,
)
from bicens._frames.odd_cells import explain_odd_cell
from bicens._runtime.options import either, option

# Summaries and notes are sought in this many rows at the foot of a table.
_LONGEST_FOOTER = 15
# Units and labels are sought in this many rows below the header.
_MOST_ROWS_OF_UNITS = 3
# More rows labelled as totals than this are not checked, since each costs a pass over its group.
_MOST_SUBTOTALS = 500
_FOOTNOTE_START = r"(?i)(source|notes?|n) ?[:=]"


def check_rows(
    table: pl.DataFrame, cells: Cells, file_name: str, kept_as_text: Collection[str]
) -> None:
    """Warn of rows and cells that do not look like data, and refuse a plainly labelled total.

    Each such row would count as one more observation, or turn its columns into text. `table` has
    the typed columns, and `cells` the text that they were parsed from.
    """
    checks = _RowChecks(table, cells, file_name, kept_as_text)
    messages = [
        checks.labelled_footer() or checks.subtotals() or checks.unlabelled_footer(),
        checks.stray_cell(),
    ]
    row_of_words = checks.repeated_names() or checks.units()
    if row_of_words:
        # Such a row already explains why its columns are text.
        messages.append(row_of_words)
    else:
        messages.extend(checks.odd_cells())
    for message in filter(None, messages):
        warn(message)


class _SummaryLabel(NamedTuple):
    """A _SummaryLabel says which column labels a row as a summary, and how surely."""

    column: pl.Series
    is_plain: bool
    """Whether the label names a total or a mean, and not a statistic such as SD or Max."""


@dataclass(frozen=True)
class _RowChecks:
    """The checks of one table. Each returns the warning for what it finds, or else None."""

    frame: pl.DataFrame
    cells: Cells
    file_name: str
    kept_as_text: Collection[str]
    """The columns that the user has declared to be text, whose labels are therefore data."""

    @property
    def text_columns(self) -> list[pl.Series]:
        """Return the columns that stayed text although the user did not ask for that."""
        return [
            column
            for column in self.frame
            if column.dtype == pl.String and column.name not in self.kept_as_text
        ]

    @property
    def named_columns(self) -> list[pl.Series]:
        """Return the columns that the header names."""
        return [column for column in self.frame if column.name not in self.cells.unnamed]

    def labelled_footer(self) -> str | None:
        """Look for labelled summaries that end the table, followed at most by notes.

        A footer that begins with "Total" or "Mean" raises a DataError, and one that begins with
        "Std. dev." gets a warning. A label that may be data, such as "SD" or "Max", gets a warning
        only if most of the row's numbers are that statistic of the rows above.
        """
        height = self.frame.height
        for start in range(max(2, height - _LONGEST_FOOTER), height):
            summary = self._summary_label(start)
            below = range(start + 1, height)
            if summary is None or not all(self._continues_footer(row, start) for row in below):
                continue
            column = summary.column
            if column.name in self.kept_as_text:
                break
            is_clear = summary.is_plain or re.fullmatch(STATISTICAL_TERM, column[start])
            if is_clear or self._bears_out_label(column[start], start):
                labels = listing(column[start:].drop_nulls().to_list(), 4)
                subject = (
                    f"rows of {self.file_name} are" if below else f"row of {self.file_name} is"
                )
                message = (
                    f"The last {subject} labelled {labels}, like totals or other summaries. "
                    f"{self._remedy(range(start, height), column)}."
                )
                if summary.is_plain:
                    raise DataError(message)
                return message
        return None

    def unlabelled_footer(self) -> str | None:
        """Look for last rows that have no label, but hold only sums, a footnote or statistics.

        A row of statistics must also have empty cells, and more decimals than the rows above it,
        as ",2.33" has below "a,1", "b,2" and "c,4".
        """
        last = self.frame.height - 1
        content = self._describe_odd_last_row()
        if content:
            return f"The last row of {self.file_name} holds only {content}. {self._remedy([last])}."
        for start in range(max(3, last - _LONGEST_FOOTER), last + 1):
            footer = range(start, last + 1)
            if self._looks_computed(start) and all(
                self._holds_one_statistic(row, start) for row in footer
            ):
                return (
                    f"{self.file_name} ends with rows that hold only the mean, or the like, of the "
                    f"rows above. {self._remedy(footer)}."
                )
        return None

    def subtotals(self) -> str | None:
        """Look for totals and means anywhere in the table, such as "North total" after each group.

        A label counts if most rows that have it summarise the rows just before them or just after.
        A bare "Total" also counts in a column whose other labels are all distinct.
        """
        for column in self.text_columns:
            is_labelled = column.str.contains(rf"(?i)(^|\W){SUMMARY}(\W|$)")
            rows = is_labelled.arg_true().to_list()
            if not 0 < len(rows) <= min(_MOST_SUBTOTALS, len(column) / 2):
                continue
            # "Average" and "overall" are not enough, since they may be ratings.
            is_clear = column.filter(~is_labelled).is_unique().all() and all(
                re.fullmatch(rf"(?i)(?!average|overall){SUMMARY} ?:?", label)
                for label in column.gather(rows)
            )
            if is_clear or self._count_subtotals(rows) > len(rows) / 2:
                return (
                    f"{self.file_name} has rows labelled like {column[rows[0]]!r}, which look like "
                    f"totals or means of their neighbours. {self._remedy(rows, column)}."
                )
        return None

    def stray_cell(self) -> str | None:
        """Look for a row whose only cells lie in an unnamed column that is mostly empty.

        A note such as "checked by AB", typed below and to the right of a sheet's table, makes a row
        whose every value is missing.
        """
        named_nulls = [column.is_null() for column in self.named_columns]
        if not named_nulls:
            return None
        for column in self.frame:
            if column.name in self.cells.unnamed and column.count() < len(column) / 2:
                is_stray = reduce(and_, named_nulls, column.is_not_null())
                if is_stray.any():
                    cell = column.filter(is_stray)[0]
                    return (
                        f"{self.file_name} has {cell!r} outside its named columns, in a row with "
                        f"nothing else. {self._remedy(is_stray.arg_true().to_list())}."
                    )
        return None

    def repeated_names(self) -> str | None:
        """Look for rows that repeat the header, as where several files were joined end to end."""
        columns = self.named_columns
        if len(columns) < 2 or any(column.dtype != pl.String for column in columns):
            return None
        is_header = reduce(and_, (column == column.name for column in columns))
        rows = is_header.arg_true().to_list()
        if not rows:
            return None
        return f"{self.file_name} repeats its column names among its rows. {self._remedy(rows)}."

    def units(self) -> str | None:
        """Look for rows of words, such as "years,kg", between the names and columns of values.

        Words that mark a missing value, such as "unknown", do not count.
        """
        n_rows = self._count_first_rows_of_words()
        if n_rows == 0:
            return None
        tops = []
        for column in map(known_cells, self.text_columns):
            below = column[n_rows:].drop_nulls().head(100)
            if len(below) and all(is_value(cell) or is_range(cell) for cell in below):
                tops.append(column[:n_rows])
        words = [word for top in tops for word in top.drop_nulls()]
        # A dash marks a missing value, but several in this row alone mark columns without a unit.
        are_dashes = len(words) > 1 and set(words) <= set("-–—")
        missing_marks = f"{LIKELY_MISSING}|{SPREADSHEET_ERROR}"
        if not are_dashes and all(re.fullmatch(missing_marks, word) for word in words):
            return None
        last_row = max(int(row) for top in tops for row in top.is_not_null().arg_true())
        return (
            f"{self.file_name} has {listing(words, 4)} above what looks like numbers or dates, as "
            "in a row of units or labels, so those columns stay text. "
            f"{self._remedy(range(last_row + 1))}."
        )

    def odd_cells(self) -> list[str]:
        """Return a warning for each column that a cell such as "about 30" keeps as text."""
        return [
            f"Column {column.name!r} of {self.file_name} looks like numbers or dates but stays "
            f"text: {explain_odd_cell(column)} If it is meant to be text, use "
            f"{option('text', column.name)}."
            for column in self.text_columns
            if resembles_values(column) and not holds_brackets(column)
        ]

    def _filled_columns(self, row: int) -> list[pl.Series]:
        """Return the columns that have a value in this row."""
        return [column for column in self.frame if column[row] is not None]

    def _count_first_rows_of_words(self) -> int:
        """Count the rows at the top of the table that hold no number, date or range."""
        n_rows = 0
        while n_rows < min(_MOST_ROWS_OF_UNITS, self.frame.height - 1):
            cells = [cell or "" for cell in self.cells.table.row(n_rows)]
            if Row(0, cells).has_data:
                break
            n_rows += 1
        return n_rows

    def _describe_odd_last_row(self) -> str | None:
        """Describe the last row if it holds only the sums of its columns, or only a footnote.

        A footnote is a lone cell that begins like "Source:", or a lone cell of several words in a
        table of at least three columns.
        """
        last = self.frame.height - 1
        if last < 2:
            return None
        filled = self._filled_columns(last)
        has_gaps = len(filled) < self.frame.width
        # In a table of one column, the last number may equal the sum of the others by chance.
        fewest_sums = 1 if has_gaps else 2
        if len(filled) >= fewest_sums and all(
            is_sum(column[:last], column[last]) for column in filled
        ):
            return "the sums of the rows above it"
        if has_gaps and len(filled) == 1 and filled[0].dtype == pl.String:
            cell = filled[0][last]
            is_sentence = self.frame.width > 2 and " " in cell
            if is_sentence or re.match(_FOOTNOTE_START, cell):
                return f"{cell[:100]!r}, like a footnote"
        return None

    def _summary_label(self, row: int) -> _SummaryLabel | None:
        """Find the column that labels this row as a summary, by a label that no other row has.

        Among several, a column that the user keeps as text comes first, and then a plain label.
        """
        labels = []
        for column in self.frame:
            if column.dtype != pl.String or column[row] is None:
                continue
            cell = column[row].strip()
            is_plain = names_total_or_mean(cell)
            if (is_plain or statistic_named(cell)) and (column == column[row]).sum() == 1:
                labels.append(_SummaryLabel(column, is_plain))
        return max(
            labels,
            key=lambda label: (label.column.name in self.kept_as_text, label.is_plain),
            default=None,
        )

    def _continues_footer(self, row: int, start: int) -> bool:
        """Say whether a row below the summary in row `start` is a note or another summary."""
        values = [value for value in self.frame.row(row) if value is not None]
        is_note = len(values) == 1 and isinstance(values[0], str) and " " in values[0]
        return (
            is_note or self._summary_label(row) is not None or self._holds_one_statistic(row, start)
        )

    def _bears_out_label(self, label: str, row: int) -> bool:
        """Say whether most of a row's numbers equal the statistic that `label` names.

        The statistic, such as the standard deviation for "SD", is computed in each column from all
        the rows above `row`.
        """
        statistic = statistic_named(label.strip())
        return statistic is not None and self._mostly_matches(row, slice(row), statistic)

    def _count_subtotals(self, rows: Sequence[int]) -> int:
        """Count how many of `rows` hold the total, mean or median of a neighbouring run of rows.

        A run extends from one of `rows` to the next, or to the top or the bottom of the table.
        """
        bounds = [-1, *rows, self.frame.height]
        count = 0
        for previous, row, following in zip(bounds, rows, bounds[2:], strict=False):
            runs = (slice(previous + 1, row), slice(row + 1, following))
            if any(self._mostly_matches(row, run, total_or_average) for run in runs):
                count += 1
        return count

    def _mostly_matches(self, row: int, run: slice, statistic: Statistic) -> bool:
        """Say whether over half of the numbers in `row` equal `statistic` of their columns.

        The statistic is computed from the rows in `run`. A match in one column of several is not
        enough, since it may be chance.
        """
        columns = [column for column in self._filled_columns(row) if column.dtype.is_numeric()]
        n_matches = sum(
            matches_statistic(column[run], column[row], statistic) for column in columns
        )
        return n_matches > len(columns) / 2

    def _holds_one_statistic(self, row: int, end: int) -> bool:
        """Say whether one statistic, such as the mean, gives every value in `row`.

        Each known statistic is tried, and is computed in each column from the rows above row `end`.
        """
        filled = self._filled_columns(row)
        return bool(filled) and any(
            all(matches_statistic(column[:end], column[row], statistic) for column in filled)
            for statistic in STATISTICS.values()
        )

    def _looks_computed(self, row: int) -> bool:
        """Say whether a row looks like the result of a formula, and not like an observation.

        It does if it has an empty cell, its other cells are numbers, and one of them has more
        decimals than any of the 50 cells above it.
        """
        filled = self._filled_columns(row)
        if len(filled) == self.frame.width:
            return False
        if not all(column.dtype.is_numeric() for column in filled):
            return False
        return any(
            count_decimals(column[row]) > max(map(count_decimals, column[:row].tail(50)))
            for column in filled
        )

    def _remedy(self, rows: Sequence[int], labels: pl.Series | None = None) -> str:
        """Return advice on how to leave these rows out, or to keep them if `labels` are data."""
        lines = self.cells.lines_to_skip(rows)
        keyword = option("skip_lines", lines[0] if len(lines) == 1 else lines)
        flags = " ".join(option("skip_lines", line) for line in lines)
        clause = "it is not data, leave it" if len(rows) == 1 else "they are not data, leave them"
        otherwise = "" if labels is None else f"; otherwise, use {option('text', labels.name)}"
        return f"If {clause} out with {either(keyword, flags)}{otherwise}"
