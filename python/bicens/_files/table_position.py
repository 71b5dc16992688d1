"""This module finds a table's header among the rows of a file, and names its columns.

A *value* here is a cell that looks like a number or a date, and a *row of words* is a row without
any value. Lines are those of the file, and count from 1.
"""

import re
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import reduce
from itertools import pairwise
from operator import or_
from typing import NamedTuple

import polars as pl

from bicens._errors import DataError
from bicens._frames.brackets import is_range
from bicens._frames.cells import is_value
from bicens._frames.dates import period_of
from bicens._runtime.options import option

# The header and the separator are worked out from this many rows at the top of a file.
SAMPLE_ROWS = 200
# A comment begins with #, but a spreadsheet's #N/A or #DIV/0! is not one.
COMMENT = r" *#(?!N/A|[A-Z/0]+[!?])"
# With a space after its #, a line is surely a comment, and not a row with a label such as #12.
PLAIN_COMMENT = r"^ *#+( |$)"


class Row(NamedTuple):
    """A Row holds the cells of one row of a file, as text."""

    line: int
    """The line, counted from 1, on which the row begins."""
    cells: Sequence[str]

    @property
    def filled(self) -> list[str]:
        """Return the cells that are not blank, without the spaces around them."""
        return [cell.strip() for cell in self.cells if cell.strip()]

    @property
    def has_value(self) -> bool:
        """Say whether some cell is a number or a date, which a column's name seldom is."""
        return any(map(is_value, self.filled))

    @property
    def has_data(self) -> bool:
        """Say whether some cell is a number, a date, a range such as 15-24, or a month or quarter.

        This is weaker evidence than `has_value`, since ranges and months also name columns.
        """
        return any(is_value(cell) or is_range(cell) or period_of(cell) for cell in self.filled)

    @property
    def is_comment(self) -> bool:
        """Say whether the first filled cell begins with the # of a comment."""
        return bool(re.match(COMMENT, self.filled[0]))


@dataclass(frozen=True)
class Cells:
    """Cells hold a file's table as text, and know the lines that its rows came from."""

    table: pl.DataFrame
    unnamed: set[str]
    """The columns that the header does not name."""
    find_lines: Callable[[], Sequence[int]]
    """A function that returns the line of each row. It is slow, and only messages need it."""
    skip_lines: tuple[int, ...]
    """The lines that the user has already asked to skip."""
    ends_file: bool
    """Whether the table's last row is the file's last line with content."""

    def lines_to_skip(self, rows: Sequence[int]) -> list[int]:
        """Return the value of `skip_lines` that would also leave out these rows of the table."""
        if self.ends_file and list(rows) == [self.table.height - 1]:
            return [*self.skip_lines, -1]
        lines = self.find_lines()
        return [*self.skip_lines, *(lines[row] for row in rows)]


@dataclass(frozen=True)
class TablePosition:
    """A TablePosition holds what the user says of a file's lines, which count from 1."""

    header_line: int | None
    """The line of the column names: 0 if there is none, and None if it is to be guessed."""
    skip_lines: tuple[int, ...]
    """The lines that are not data. Negative ones count back from the last line with content."""

    def skipped(self, lines_with_content: Sequence[int], file_name: str) -> set[int]:
        """Return the lines to skip, all counted from the top of the file."""
        for line in self.skip_lines:
            if not -len(lines_with_content) <= line <= max(lines_with_content, default=0):
                raise DataError(f"{option('skip_lines', line)} lies outside {file_name}.")
        return {line if line > 0 else lines_with_content[line] for line in self.skip_lines}

    def header(self, rows: Sequence[Row], file_name: str) -> Row:
        """Return the row of column names, from among the file's first rows with content.

        If the user says that there is none, the result is a row of empty names on line 0.
        """
        if not rows and not self.header_line:
            raise DataError(f"{file_name} holds no table. Check the export that made it.")
        if self.header_line == 0:
            return Row(0, [""] * len(rows[0].cells))
        if self.header_line is None:
            return _guess_header(rows, file_name)
        for row in rows:
            if row.line == self.header_line:
                return row
        raise DataError(
            f"{option('header_line', self.header_line)}: {file_name} has no names there."
        )


def named_table(header: Row, columns: Sequence[pl.Series]) -> tuple[pl.DataFrame, set[str]]:
    """Name columns of text after the header, and return the table and its unnamed columns.

    An unnamed column is called after its position, as in column_3. Blank rows are dropped, and so
    are unnamed columns that are blank, and an unnamed first column that only counts the rows.
    """
    names = [" ".join(cell.split()) for cell in header.cells]
    names += [""] * (len(columns) - len(names))
    is_filled = {
        position: series.str.strip_chars().fill_null("") != ""
        for position, series in enumerate(columns)
        if names[position] or series.null_count() < len(series)
    }
    has_content = reduce(or_, is_filled.values()) if is_filled else pl.Series(dtype=pl.Boolean)
    kept = {
        position: series if has_content.all() else series.filter(has_content)
        for position, series in enumerate(columns)
        if names[position] or (position in is_filled and is_filled[position].any())
    }
    first = min(kept, default=0)
    has_header = header.line != 0
    if has_header and len(kept) > 1 and not names[first] and _is_row_counter(kept[first]):
        del kept[first]
    labels = distinct_names([names[position] or f"column_{position + 1}" for position in kept])
    label_at = dict(zip(kept, labels, strict=True))
    table = pl.DataFrame([series.alias(label_at[position]) for position, series in kept.items()])
    unnamed = {label for position, label in label_at.items() if not names[position]}
    return table, unnamed


class _Candidate(NamedTuple):
    """A row without numbers or dates, which may be the header. The greatest candidate wins."""

    n_names: int
    """The number of columns that the row would name."""
    is_uncommented: bool
    adjoins_next_row: bool
    """Whether the next line has content. A blank line tends to follow a title."""
    minus_position: int
    """The row's position, negated so that the earlier of two equal candidates is the greater."""


def _guess_header(rows: Sequence[Row], file_name: str) -> Row:
    """Return the fullest row of words above the first row of values.

    Titles and notes fill fewer cells than the header does, so line 2 is the header of

        Age at marriage
        id,left,right
        1,18,21

    A row of values ends the search only if it fills more than half of the columns. If no row of
    words above it does so too, it is the header itself, or else the file has none.
    """
    rows = _without_wide_titles(rows)
    uncommented = [row for row in rows if not row.is_comment] or rows
    width = max(len(row.filled) for row in uncommented)
    candidates: list[_Candidate] = []
    for position, row in enumerate(rows):
        best = max(candidates, default=None)
        if best is not None and best.n_names == width and best.is_uncommented and row.has_data:
            break
        if not row.has_value:
            candidates.append(_as_candidate(rows, position, width))
        elif len(row.filled) > width / 2 and not row.is_comment and not _is_detail(rows, position):
            if best is not None and best.n_names > width / 2:
                break
            return _header_with_values(row, file_name)
    else:
        # No row of values was met. In a table of words, a blank line may as well follow the names.
        if width > 1:
            candidates = [candidate._replace(adjoins_next_row=True) for candidate in candidates]
    return rows[-max(candidates).minus_position] if candidates else rows[0]


def _as_candidate(rows: Sequence[Row], position: int, width: int) -> _Candidate:
    """Rate the row of words at this position as the header of a table of `width` columns."""
    row = rows[position]
    n_names = len(row.filled)
    if not row.cells[0].strip():
        # R and pandas leave the first name empty.
        n_names += 1
    adjoins_next_row = position + 1 < len(rows) and rows[position + 1].line == row.line + 1
    return _Candidate(min(n_names, width), not row.is_comment, adjoins_next_row, -position)


def _without_wide_titles(rows: Sequence[Row]) -> Sequence[Row]:
    """Drop the rows above the table that fill more cells than it has columns.

    The title "Ages of wives, Kenya, 2014" has three cells, and would beat the header "left,right".
    The table begins where a row of words stands above a row of data, both of the commonest width.
    """
    uncommented = [row for row in rows if not row.is_comment] or rows
    # Counting from the bottom gives a tie to the later rows, which are more likely to be data.
    widths = Counter(len(row.cells) for row in reversed(uncommented))
    width, _ = widths.most_common(1)[0]
    for position, (row, below) in enumerate(pairwise(rows)):
        if len(row.cells) == len(below.cells) == width:
            if not row.has_value and below.has_data:
                titles = [above.line for above in rows[:position] if len(above.filled) > width]
                return [other for other in rows if other.line not in titles]
            if row.has_data and not row.is_comment:
                break
    return rows


def _is_detail(rows: Sequence[Row], position: int) -> bool:
    """Say whether a row is a key and its value, such as "Year,2020", above the real header.

    It is if it fills two cells, and one of the next nine rows fills more cells with words alone.
    """
    if len(rows[position].filled) != 2:
        return False
    later_rows = rows[position + 1 : position + 10]
    return any(len(row.filled) > 2 and not row.has_value for row in later_rows)


def _header_with_values(row: Row, file_name: str) -> Row:
    """Accept a row as the header if fewer than half of its cells are values, and else raise.

    So "country,sex,2020" is a header, and "1,18,21" shows that the file may have none.
    """
    if sum(map(is_value, row.filled)) < len(row.filled) / 2:
        return row
    raise DataError(
        f"Line {row.line} of {file_name} holds values where column names should be. Use "
        f"{option('header_line', 0)} if the file has no names (its columns are then column_1, "
        f"column_2, …), or else the line that holds them, as in {option('header_line', row.line)}."
    )


def _is_row_counter(series: pl.Series) -> bool:
    """Say whether a column of text is 0, 1, 2, … as pandas writes, or 1, 2, 3, … as R does."""
    numbers = series.str.strip_chars().cast(pl.Int64, strict=False)
    steps = numbers.diff().slice(1)
    return not numbers.has_nulls() and numbers.first() in (0, 1) and bool((steps == 1).all())


def distinct_names(names: Sequence[str]) -> list[str]:
    """Number every use of a repeated name, so that x and x become "x (1)" and "x (2)".

    Neither keeps the plain name, so a user who asks for it gets an error and not a guess.
    """
    counts = Counter(names)
    taken = set(names)
    labels = []
    for name in names:
        label = name
        number = 0
        while counts[name] > 1 and label in taken:
            number += 1
            label = f"{name} ({number})"
        taken.add(label)
        labels.append(label)
    return labels
