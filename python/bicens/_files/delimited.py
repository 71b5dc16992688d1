"""Text files as a table of cells."""

import csv
import re
import threading
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import contextmanager

import polars as pl

from bicens._errors import DataError, warn
from bicens._files.archives import check_cells
from bicens._files.source import FileContent
from bicens._files.table_position import (
    COMMENT,
    PLAIN_COMMENT,
    SAMPLE_ROWS,
    Cells,
    Row,
    TablePosition,
    named_table,
)
from bicens._frames.brackets import is_range
from bicens._frames.dates import is_date
from bicens._frames.text import is_value
from bicens._runtime.options import option

# In order of preference: a comma may be a decimal mark, and a space part of any cell.
_SEPARATORS = ("\t", ";", "|", ",", "，", " ")
_ALIASES = {"tab": "\t", "\\t": "\t", "space": " "}
# One name, and then numbers whose commas can only be decimal marks.
_ONE_COLUMN = r"[^\n,;\t|]+(\n+([+-]?\d+(,\d+)?|[+-]?[A-Za-z]+))+\n*"
_SAMPLE_CHARACTERS = 2_000_000
_ROWS_JUDGED = 20
_FIELD_LIMIT = threading.Lock()


def read_cells(
    source: FileContent, encoding: str | None, separator: str | None, layout: TablePosition
) -> tuple[Cells, str]:
    """The table as text, and the separator that the file uses."""
    text = _without_lines(source.text(encoding), layout, source.name)
    if len(text) > source.packed_size:
        cells = sum(map(text.count, ("\n", *_SEPARATORS)))
        remedy = "If it really holds so many, unpack it first."
        check_cells(cells, source.name, source.packed_size, remedy, of_text=True)
    if declared := re.match(r'"?sep=(.)"?[,;\t]*\n', text):
        separator, text = separator or declared[1], text[declared.end() - 1 :]
    separator = _guess_separator(text, layout) if separator is None else _checked(separator)
    header = layout.header(_sample(text, separator, layout), source.name)
    start = header.line + 1 + "".join(header.cells).count("\n")
    above, rest = _cut(text, start)
    whole = rest.rstrip()
    if not whole and start > header.line + 1:
        # A quotation mark that is never closed would make one name of the whole file.
        _strict_rows(_cut(above, header.line)[1], separator, header.line, source.name)
    rest = _without_comments(rest, separator, start, len(header.cells), source.name).rstrip("\n")
    body = _rows(rest, separator, start, most=SAMPLE_ROWS)
    header = _with_row_names(header, body, text, source.name)
    columns = _regular_columns(rest, separator, len(header.cells))
    if columns is None:
        columns = _irregular_columns(rest, separator, start, header, source.name)
    table = Cells(
        *named_table(header, columns),
        lambda: [row.line for row in _rows(rest, separator, start)],
        layout.skip_lines,
        not layout.skip_lines and rest.rstrip()[-200:] == whole[-200:],
    )
    return table, separator


def _cut(text: str, line: int) -> tuple[str, str]:
    """What comes before this line, and the rest."""
    parts = text.split("\n", line - 1)
    rest = parts[-1] if len(parts) == line else ""
    return text[: len(text) - len(rest)], rest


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


def _without_comments(body: str, separator: str, first_line: int, width: int, name: str) -> str:
    """Lines that begin with # become blank, unless they are rows with labels such as #12."""
    if "#" not in body or not re.search(f"(?m)^{COMMENT}", body):
        return body
    sample = _rows(body, separator, most=SAMPLE_ROWS)
    # Rows may have a field more than the header, or fewer.
    widths = {width, *(len(row.cells) for row in sample if not row.is_comment)}
    full = [row for row in sample if len(row.cells) in widths]
    has_labels = 2 * sum(row.is_comment for row in full) > len(full)
    doubtful: dict[bool, list[int]] = {True: [], False: []}

    def blanked(match: re.Match[str]) -> str:
        if match["line"] is None:
            return match[0]
        (row,) = _rows(match[0], separator)
        is_spaced = bool(re.match(PLAIN_COMMENT, match[0]))
        if len(row.cells) in widths and (len(row.filled) > 1 or not is_spaced):
            if has_labels:
                return match[0]
            if row.has_data or not is_spaced or separator != " ":
                doubtful[is_spaced].append(match.start())
        elif not is_spaced and row.has_data:
            return match[0]  # It may be a row that lacks a field, which is an error.
        return "" if is_spaced or len(row.cells) not in widths else match[0]

    # A line within a quoted field is passed over with the field.
    quoted = rf'(?:^|(?<={re.escape(separator)})) *"[^"]*+(?:""[^"]*+)*+"'
    kept = re.sub(rf"(?m)^(?P<line>{COMMENT}.*)|{quoted}", blanked, body)
    for is_skipped, places in doubtful.items():
        if places:
            line = first_line + body.count("\n", 0, places[0])
            more = f", like {len(places) - 1:,} more" * (len(places) > 1)
            outcome = (
                "was left out as a comment. If it is data, put its first field in quotation marks"
                if is_skipped
                else "was read as data. If it is a comment, put a space after the #"
            )
            warn(f"Line {line} of {name} begins with # but has every field{more}, and {outcome}.")
    return kept


@contextmanager
def _fields_of_any_length() -> Iterator[None]:
    """The csv module's limit belongs to the whole process, so it is put back."""
    with _FIELD_LIMIT:
        limit = csv.field_size_limit(2**31 - 1)
        try:
            yield
        finally:
            csv.field_size_limit(limit)


def _rows(
    text: str, separator: str, first_line: int = 1, *, most: int | None = None, strict: bool = False
) -> list[Row]:
    """The rows with content. A csv.Error carries the line on which its row begins."""
    if strict and separator != " ":
        # Spaces after a closing quote are harmless, but the strict parser refuses them.
        text = re.sub(rf'" +(?=[{re.escape(separator)}\n]|\Z)', '"', text)
    line = next_line = first_line

    def lines() -> Iterator[str]:
        """Each with the blank ones that follow it, of which there may be millions."""
        nonlocal next_line
        for match in re.finditer(r"([^\n]*)(\n*)", text):
            next_line += len(match[2])
            yield match[1].strip(" ") + match[2] if separator == " " else match[0]

    rows: list[Row] = []
    with _fields_of_any_length():
        try:
            for cells in csv.reader(
                lines(), delimiter=separator, skipinitialspace=True, strict=strict
            ):
                if "".join(cells).strip():
                    rows.append(Row(line, cells))
                    if len(rows) == most:
                        break
                line = next_line
        except csv.Error:
            raise csv.Error(line) from None
    return rows


def _strict_rows(text: str, separator: str, first_line: int, name: str) -> list[Row]:
    try:
        return _rows(text, separator, first_line, strict=True)
    except csv.Error as error:
        raise DataError(
            f"Line {error} of {name} has a quotation mark that is not closed where its field ends. "
            "Close it, and write a quotation mark within a field twice."
        ) from error


def _sample(text: str, separator: str, layout: TablePosition) -> list[Row]:
    """The first rows, after any number of comments."""
    if layout.header_line:
        return _rows(
            _cut(text, layout.header_line)[1], separator, layout.header_line, most=SAMPLE_ROWS
        )
    last = 0
    for match in re.finditer(r"(?m)^.+", text):
        if not re.match(PLAIN_COMMENT, match[0]):
            # The last comment may hold the names, as NumPy writes them.
            last = last if layout.header_line is None else match.start()
            break
        last = match.start()
    return _rows(text[last:], separator, text.count("\n", 0, last) + 1, most=SAMPLE_ROWS)


def _guess_separator(text: str, layout: TablePosition) -> str:
    """The one that cuts the most rows to the same width."""
    start = text[:_SAMPLE_CHARACTERS]
    if layout.header_line != 0 and re.fullmatch(_ONE_COLUMN, start[:2000].rstrip(",")):
        return ";" if "," in start else ","
    name, *cells = [line.strip() for line in start.split("\n", 20)[:20] if line.strip()] or [""]
    if cells and not re.search("[,;\t|]", name) and all(map(_is_one_cell, cells)):
        return "\t"
    tables = {
        separator: _table_rows(_sample(text, separator, layout), separator)
        for separator in _SEPARATORS
        if separator in text
    }
    # Titles and notes may hold any character, so near ties are settled by other evidence.
    enough = max(0.75 * max(map(len, tables.values()), default=0), 1)
    chosen = None
    for separator, rows in tables.items():
        if len(rows) >= enough and (chosen is None or _is_better(rows, tables[chosen], separator)):
            chosen = separator
    return chosen or ","


def _is_one_cell(line: str) -> bool:
    """Say whether a line is a date or a range. In "2 -9", the dash is the sign of a number."""
    return is_date(line) or (is_range(line) and not re.search(r"\d\s+-\.?\d", line))


def _table_rows(rows: Sequence[Row], separator: str) -> list[Row]:
    """Return the rows that this separator cuts to the commonest width, with their header."""
    rows = [row for row in rows if not _is_remark(row)] or rows
    widths = Counter(len(row.cells) for row in rows)
    width, _ = max(widths.items(), key=lambda item: item[::-1], default=(0, 0))
    full = [row for row in rows if len(row.cells) == width]
    if width < 2 or (separator == " " and not full[-1].has_data):
        return []
    # The header may lack a name for R's row names, or a separator that ends the other rows.
    first = next(row for row in rows if len(row.cells) in (width - 1, width))
    return [first, *full] if 1 < len(first.cells) < width else full


def _is_better(rows: Sequence[Row], preferred: Sequence[Row], separator: str) -> bool:
    """Say whether a separator beats one that is preferred, which then lies inside the cells.

    It must cut all the lines that the other does, and leave more cells that are values.
    """
    lines = {row.line for row in rows}
    if not lines >= {row.line for row in preferred}:
        return False
    if separator == " " and rows[0].line == preferred[0].line:
        # Any cell may hold a space, so it must also cut a header that the other leaves whole.
        return False
    return _share_of_values(rows[1:]) > _share_of_values(preferred[1:])


def _share_of_values(rows: Sequence[Row]) -> float:
    cells = [cell for row in rows[:_ROWS_JUDGED] for cell in row.filled]
    return sum(map(is_value, cells)) / max(len(cells), 1)


def _is_remark(row: Row) -> bool:
    return bool(re.match(PLAIN_COMMENT, row.filled[0])) or (row.is_comment and not row.has_data)


def _with_row_names(header: Row, body: Sequence[Row], text: str, name: str) -> Row:
    """R's write.table leaves out the name of its first column, which would shift all the others."""
    if header.cells[0] == "#" and {len(row.cells) + 1 for row in body} == {len(header.cells)}:
        return Row(header.line, header.cells[1:])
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
    # polars would make a row of each blank line.
    body = body.lstrip("\n")
    if "\n\n" in body:
        if '"' in body:
            return None
        body = re.sub("\n\n+", "\n", body)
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
    rows = _strict_rows(body, separator, first_line, name)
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
        for j in range(min(width, max([named, *(len(cells) for _, cells in rows)])))
    ]
