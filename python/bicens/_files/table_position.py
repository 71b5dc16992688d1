"""Where the table lies among a file's rows: its header, its columns and its end."""

import math
import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import polars as pl

from bicens._errors import DataError, warn
from bicens._frames.text import is_value
from bicens._runtime.options import option

SAMPLE_ROWS = 200
_SUMMARY = (
    r"(?i)(grand |sub-?)?(totals?|totale|totaal|sum|summe|somme|suma|gesamt|insgesamt|mean|average"
    r"|avg|median|overall|合计|合計|итого)( \(?\w+\)?)?\s*:?"
)


class Row(NamedTuple):
    line: int
    cells: Sequence[str]

    @property
    def filled(self) -> list[str]:
        return [cell.strip() for cell in self.cells if cell.strip()]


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


def named_table(header: Row, columns: Sequence[pl.Series]) -> pl.DataFrame:
    """The cells under the header, less blank rows, empty unnamed columns and a row counter."""
    names = [" ".join(cell.split()) for cell in header.cells]
    names += [""] * (len(columns) - len(names))
    filled = [series.str.strip_chars().fill_null("") != "" for series in columns]
    rows = pl.select(pl.any_horizontal(f.alias(str(j)) for j, f in enumerate(filled))).to_series()
    kept = {
        position: series if rows.all() else series.filter(rows)
        for position, series in enumerate(columns)
        if names[position] or filled[position].any()
    }
    first = min(kept, default=0)
    if header.line and len(kept) > 1 and not names[first] and _counts_rows(kept[first]):
        del kept[first]
    labels = _distinct([names[position] or f"column_{position + 1}" for position in kept])
    return pl.DataFrame([s.alias(label) for s, label in zip(kept.values(), labels, strict=True)])


def check_last_row(table: pl.DataFrame, name: str, kept_as_text: set[str]) -> None:
    """A row of totals or a footnote would count as one more observation."""
    if table.height < 3 or _label(table, kept_as_text):
        return
    remedy = f"If it is not data, leave it out with {option('skip_lines', -1)}"
    if column := _label(table, set(table.columns)):
        raise DataError(
            f"The last row of {name} is labelled {table[column][-1]!r}, like a row of totals. "
            f"{remedy}; if it is, keep it with {option('text', column)}."
        )
    present = [series for series in table if series[-1] is not None]
    if len(present) == table.width or not present:
        return
    if all(_is_sum(series) for series in present):
        warn(f"The last row of {name} holds only the sums of the rows above it. {remedy}.")
    elif table.width > 2 and [s.dtype for s in present] == [pl.String] and " " in present[0][-1]:
        warn(f"The last row of {name} holds only {present[0][-1]!r}, like a footnote. {remedy}.")


def _label(table: pl.DataFrame, among: set[str]) -> str | None:
    """The column in which the last row, and no other, is named as a summary."""
    for series in table:
        if series.name in among and series.dtype == pl.String:
            cell = series[-1]
            if cell and re.fullmatch(_SUMMARY, cell.strip()) and (series == cell).sum() == 1:
                return series.name
    return None


def _is_sum(series: pl.Series) -> bool:
    if not series.dtype.is_numeric():
        return False
    above = series.head(-1).cast(pl.Float64).drop_nulls()
    total = float(above.sum())
    return (above != 0).sum() > 2 and math.isfinite(total) and math.isclose(total, series[-1])


def _guess_header(rows: Sequence[Row], name: str) -> Row:
    """The fullest row of words above the first row of values. Titles and notes fill fewer cells."""
    width = max(len(row.filled) for row in rows)
    worded: list[tuple[int, bool, bool, int]] = []
    for position, row in enumerate(rows):
        comment = row.filled[0].startswith("#")
        if not any(map(is_value, row.filled)):
            # R and pandas leave the first name empty, and a blank line tends to follow a title.
            size = min(len(row.filled) + (not row.cells[0].strip()), width)
            adjoins = position + 1 < len(rows) and rows[position + 1].line == row.line + 1
            worded.append((size, not comment, adjoins, -position))
        elif 2 * len(row.filled) > width and not comment and not _is_detail(rows, position):
            if worded and 2 * max(worded)[0] > width:
                break
            return _header_with_values(row, name)
    return rows[-max(worded)[-1] if worded else 0]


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


def _distinct(names: Sequence[str]) -> list[str]:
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
