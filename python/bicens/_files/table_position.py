"""Where the table lies among a file's rows: its header and its columns."""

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
from bicens._frames.dates import period_of
from bicens._frames.text import is_value
from bicens._runtime.options import option

SAMPLE_ROWS = 200
# Not a spreadsheet's #N/A or #DIV/0!.
COMMENT = r" *#(?!N/A|[A-Z/0]+[!?])"
# No label looks like this, as #12 might.
PLAIN_COMMENT = r"^ *#+( |$)"


class Row(NamedTuple):
    line: int
    cells: Sequence[str]

    @property
    def filled(self) -> list[str]:
        return [cell.strip() for cell in self.cells if cell.strip()]

    @property
    def has_data(self) -> bool:
        """Whether it holds a value, or a band or a month, which could also name a column."""
        return any(is_value(cell) or is_range(cell) or period_of(cell) for cell in self.filled)

    @property
    def is_comment(self) -> bool:
        return bool(re.match(COMMENT, self.filled[0]))


@dataclass(frozen=True)
class Cells:
    """A table as text, and where its rows are in the file."""

    table: pl.DataFrame
    unnamed: set[str]
    """The columns that the header does not name."""
    lines: Callable[[], Sequence[int]]
    """The line of each row, which only a message needs."""
    skip_lines: tuple[int, ...]
    ends_file: bool

    def lines_to_skip(self, rows: Sequence[int]) -> list[int]:
        """The value of `skip_lines` that leaves these rows out too."""
        if self.ends_file and list(rows) == [self.table.height - 1]:
            return [*self.skip_lines, -1]
        lines = self.lines()
        return [*self.skip_lines, *(lines[row] for row in rows)]


@dataclass(frozen=True)
class TablePosition:
    """What the user says of the lines, which count from 1."""

    header_line: int | None
    skip_lines: tuple[int, ...]

    def skipped(self, lines_with_content: Sequence[int], name: str) -> set[int]:
        """The lines to skip, with those counted from the end resolved."""
        for line in self.skip_lines:
            if not -len(lines_with_content) <= line <= max(lines_with_content, default=0):
                raise DataError(f"{option('skip_lines', line)} lies outside {name}.")
        return {line if line > 0 else lines_with_content[line] for line in self.skip_lines}

    def header(self, rows: Sequence[Row], name: str) -> Row:
        """The row of names among the first rows with content; line 0 if the user says none."""
        if not rows and not self.header_line:
            raise DataError(f"{name} holds no table. Check the export that made it.")
        if self.header_line == 0:
            return Row(0, [""] * len(rows[0].cells))
        if self.header_line is None:
            return _guess_header(rows, name)
        for row in rows:
            if row.line == self.header_line:
                return row
        raise DataError(f"{option('header_line', self.header_line)}: {name} has no names there.")


def named_table(header: Row, columns: Sequence[pl.Series]) -> tuple[pl.DataFrame, set[str]]:
    """The cells under the header, less blank rows, empty unnamed columns and a row counter.

    Also the columns that had no name.
    """
    names = [" ".join(cell.split()) for cell in header.cells]
    names += [""] * (len(columns) - len(names))
    filled = {
        position: series.str.strip_chars().fill_null("") != ""
        for position, series in enumerate(columns)
        if names[position] or series.null_count() < len(series)
    }
    rows = reduce(or_, filled.values()) if filled else pl.Series(dtype=pl.Boolean)
    kept = {
        position: series if rows.all() else series.filter(rows)
        for position, series in enumerate(columns)
        if names[position] or (position in filled and filled[position].any())
    }
    first = min(kept, default=0)
    if header.line and len(kept) > 1 and not names[first] and _counts_rows(kept[first]):
        del kept[first]
    labels = distinct_names([names[position] or f"column_{position + 1}" for position in kept])
    table = pl.DataFrame([s.alias(label) for s, label in zip(kept.values(), labels, strict=True)])
    return table, {
        label for position, label in zip(kept, labels, strict=True) if not names[position]
    }


def _guess_header(rows: Sequence[Row], name: str) -> Row:
    """The fullest row of words above the first row of values. Titles and notes fill fewer cells."""
    rows = _below_long_titles(rows)
    width = max(len(row.filled) for row in [row for row in rows if not row.is_comment] or rows)
    worded: list[tuple[int, bool, bool, int]] = []
    for position, row in enumerate(rows):
        comment = row.is_comment
        if worded and max(worded)[:2] == (width, True) and row.has_data:
            break
        if not any(map(is_value, row.filled)):
            # R and pandas leave the first name empty, and a blank line tends to follow a title.
            size = min(len(row.filled) + (not row.cells[0].strip()), width)
            adjoins = position + 1 < len(rows) and rows[position + 1].line == row.line + 1
            worded.append((size, not comment, adjoins, -position))
        elif 2 * len(row.filled) > width and not comment and not _is_detail(rows, position):
            if worded and 2 * max(worded)[0] > width:
                break
            return _header_with_values(row, name)
    else:
        if width > 1:  # In a table of words, a blank line may as well follow the names.
            worded = [(size, plain, True, position) for size, plain, _, position in worded]
    return rows[-max(worded)[-1] if worded else 0]


def _below_long_titles(rows: Sequence[Row]) -> Sequence[Row]:
    """A title or a comment may have more words, or commas, than the table has columns."""
    plain = [row for row in rows if not row.is_comment] or rows
    ((width, _),) = Counter(len(row.cells) for row in reversed(plain)).most_common(1)
    for position, (row, below) in enumerate(pairwise(rows)):
        if len(row.cells) == len(below.cells) == width:
            if not any(map(is_value, row.filled)) and below.has_data:
                wider = [above.line for above in rows[:position] if len(above.filled) > width]
                return [each for each in rows if each.line not in wider]
            if row.has_data and not row.is_comment:
                break
    return rows


def _is_detail(rows: Sequence[Row], position: int) -> bool:
    """Whether a row such as "Year,2020" stands above a wider row of names."""
    size = len(rows[position].filled)
    later = (row.filled for row in rows[position + 1 : position + 10])
    return size == 2 and any(len(cells) > 2 and not any(map(is_value, cells)) for cells in later)


def _header_with_values(row: Row, name: str) -> Row:
    if 2 * sum(map(is_value, row.filled)) < len(row.filled):
        return row
    raise DataError(
        f"Line {row.line} of {name} holds values where column names should be. Use "
        f"{option('header_line', 0)} if the file has no names (its columns are then column_1, "
        f"column_2, …), or else the line that holds them, as in {option('header_line', row.line)}."
    )


def _counts_rows(series: pl.Series) -> bool:
    numbers = series.str.strip_chars().cast(pl.Int64, strict=False)
    steps = numbers.diff().slice(1)
    return not numbers.has_nulls() and numbers.first() in (0, 1) and bool((steps == 1).all())


def distinct_names(names: Sequence[str]) -> list[str]:
    """Number every use of a repeated name, so that asking for it plainly picks neither."""
    counts, taken = Counter(names), set(names)
    labels = []
    for name in names:
        label, number = name, 0
        while counts[name] > 1 and label in taken:
            number += 1
            label = f"{name} ({number})"
        taken.add(label)
        labels.append(label)
    return labels
