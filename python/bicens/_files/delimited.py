"""Text files as a table of cells."""

import csv
import io
import re
from collections import Counter
from collections.abc import Iterator, Sequence
from itertools import islice

import polars as pl

from bicens._errors import DataError, warn
from bicens._files.source import FileContent
from bicens._files.table_position import SAMPLE_ROWS, Row, TablePosition, named_table
from bicens._frames.text import is_value
from bicens._runtime.options import option

# In order of preference: a comma may be a decimal mark, and a space part of any cell.
_SEPARATORS = ("\t", ";", "|", ",", " ")
_ALIASES = {"tab": "\t", "\\t": "\t", "space": " "}
# One name, and then numbers whose commas can only be decimal marks.
_ONE_COLUMN = r"[^\n,;\t|]+(\n+([+-]?\d+(,\d+)?|[+-]?[A-Za-z]+))+\n*"
_SAMPLE_CHARACTERS = 2_000_000


def read_cells(
    source: FileContent, encoding: str | None, separator: str | None, layout: TablePosition
) -> tuple[pl.DataFrame, str]:
    """The table as text, and the separator that the file uses."""
    text = _without_lines(source.text(encoding), layout, source.name)
    if declared := re.match(r'"?sep=(.)"?[,;\t]*\n', text):
        separator, text = separator or declared[1], text[declared.end() - 1 :]
    separator = _guess_separator(text, layout) if separator is None else _checked(separator)
    sample = _sample(text, separator, layout)
    header = layout.header(sample, source.name)
    body = [row for row in sample if row.line > header.line]
    header = _with_row_names(header, body, text, source.name)
    start = body[0].line if body else text.count("\n") + 2
    lines = text.split("\n", start - 1)
    rest = lines[-1].rstrip("\n") if body else ""
    columns = _regular_columns(rest, separator, len(header.cells))
    if columns is None:
        columns = _irregular_columns(rest, separator, start, header, source.name)
    return named_table(header, columns), separator


def _checked(separator: object) -> str:
    character = _ALIASES.get(str(separator), separator)
    if not isinstance(character, str) or len(character) != 1 or character in '"\n\r':
        raise DataError(
            f"{option('separator')} must be one character, 'tab' or 'space', not {separator!r}."
        )
    return character


def _without_lines(text: str, layout: TablePosition, name: str) -> str:
    """Lines to skip become blank, so that the others keep their numbers."""
    if not layout.skip_lines:
        return text
    lines = text.split("\n")
    content = [number for number, line in enumerate(lines, 1) if line.strip(' \t,;|"')]
    for number in layout.skipped(content, name):
        lines[number - 1] = ""
    return "\n".join(lines)


def _rows(text: str, separator: str, first_line: int = 1, strict: bool = False) -> Iterator[Row]:
    """The rows with content. A csv.Error carries the line on which its row begins."""
    if separator == " ":
        text = re.sub(r"(?m)^ +| +$", "", text)
    elif strict:
        # Spaces after a closing quote are harmless, but the strict parser refuses them.
        text = re.sub(rf'" +(?=[{re.escape(separator)}\n]|\Z)', '"', text)
    reader = csv.reader(
        io.StringIO(text), delimiter=separator, skipinitialspace=True, strict=strict
    )
    line = first_line
    try:
        for cells in reader:
            if "".join(cells).strip():
                yield Row(line, cells)
            line = first_line + reader.line_num
    except csv.Error:
        if strict:
            raise csv.Error(line) from None


def _sample(text: str, separator: str, layout: TablePosition) -> list[Row]:
    rows = _rows(text[:_SAMPLE_CHARACTERS], separator)
    wanted = (row for row in rows if row.line >= (layout.header_line or 0))
    return list(islice(wanted, SAMPLE_ROWS))


def _guess_separator(text: str, layout: TablePosition) -> str:
    """The one that cuts the most rows to the same width."""
    start = text[:_SAMPLE_CHARACTERS]
    if layout.header_line != 0 and re.fullmatch(_ONE_COLUMN, start[:2000].rstrip(",")):
        return ";" if "," in start else ","
    scores = {
        separator: _agreement(_sample(start, separator, layout), separator)
        for separator in _SEPARATORS
        if separator in start
    }
    # Titles and notes may hold any character, so a near tie goes by preference.
    enough = max(0.75 * max(scores.values(), default=0), 1)
    return next((separator for separator, score in scores.items() if score >= enough), ",")


def _agreement(rows: Sequence[Row], separator: str) -> int:
    widths = Counter(len(row.cells) for row in rows)
    width, count = max(widths.items(), key=lambda item: item[::-1], default=(0, 0))
    if width < 2 or (separator == " " and not any(map(is_value, rows[-1].cells))):
        return 0
    # The header may lack a name for R's row names, or a separator that ends the other rows.
    first = next(row for row in rows if len(row.cells) in (width - 1, width))
    return count + (1 < len(first.cells) < width)


def _with_row_names(header: Row, body: Sequence[Row], text: str, name: str) -> Row:
    """R's write.table leaves out the name of its first column, which would shift all the others."""
    if not body or any(len(row.cells) != len(header.cells) + 1 for row in body):
        return header
    labels = [row.cells[0] for row in body]
    quoted = text.split("\n", body[0].line)[body[0].line - 1].startswith('"')
    counted = labels == [str(number + 1) for number in range(len(body))]
    if not any(row.cells[-1].strip() for row in body):
        return Row(header.line, [*header.cells, ""])
    if len(set(labels)) < len(labels) or not (quoted or counted):
        return header
    if not quoted:
        warn(
            f"The header of {name} has one name too few, so its first column was taken for R's row "
            "names. If another column lacks a name, add it."
        )
    return Row(header.line, ["", *header.cells])


def _regular_columns(body: str, separator: str, width: int) -> list[pl.Series] | None:
    """The columns through polars, which is fast but pads short rows and forgives stray quotes.

    None unless the text has neither.
    """
    if not body or separator == " " or not separator.isascii():
        return None
    if '"' in body:
        mark = f"\\x{ord(separator):02x}"
        field = f'(?:"(?:[^"]|"")*"|[^"\\n{mark}]*)'
        if not pl.Series([body]).str.contains(rf"\A{field}(?:[\n{mark}]{field})*\z")[0]:
            return None
    names = [str(position) for position in range(width)]
    try:
        # The header also keeps polars from taking the first row for the width, or for compression.
        content = f"{separator.join(names)}\n{body}\n".encode()
        cells = pl.read_csv(content, separator=separator, infer_schema=False)
    except pl.exceptions.PolarsError:
        return None
    quoted = 0
    if '"' in body:
        quoted = sum(int(s.str.count_matches(separator, literal=True).sum()) for s in cells)
    complete = body.count(separator) - quoted == cells.height * (width - 1)
    return cells.get_columns() if complete and cells.width == width else None


def _irregular_columns(
    body: str, separator: str, first_line: int, header: Row, name: str
) -> list[pl.Series]:
    try:
        rows = list(_rows(body, separator, first_line, strict=True))
    except csv.Error as error:
        raise DataError(
            f"Line {error} of {name} has a quotation mark that is not closed where its field ends. "
            "Close it, and write a quotation mark within a field twice."
        ) from error
    width = len(header.cells)
    named = max((j + 1 for j, cell in enumerate(header.cells) if cell.strip()), default=width)
    for line, cells in rows:
        if len(cells) < named or "".join(cells[width:]).strip():
            raise DataError(
                f"Line {line} of {name} should have {width} fields but has {len(cells)}: "
                f"{separator.join(cells)[:60]!r}. Correct it, or use {option('skip_lines', line)} "
                f"if it is not data. The separator was taken to be {separator!r} and the header "
                f"line to be {header.line}; {option('separator')} and {option('header_line')} "
                "set them."
            )
    return [
        pl.Series(
            [(cells[j] or None) if j < len(cells) else None for _, cells in rows], dtype=pl.String
        )
        for j in range(width)
    ]
