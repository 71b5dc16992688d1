"""This module splits delimited text into rows that know their line numbers, by the csv module."""

import csv
import re
import threading
from collections.abc import Iterator
from contextlib import contextmanager

from bicens._errors import DataError
from bicens._files.table_position import PLAIN_COMMENT, SAMPLE_ROWS, Row, TablePosition

_FIELD_LIMIT_LOCK = threading.Lock()


def split_at_line(text: str, line: int) -> tuple[str, str]:
    """Return the text before this line, counted from 1, and the text from this line on."""
    parts = text.split("\n", line - 1)
    rest = parts[-1] if len(parts) == line else ""
    return text[: len(text) - len(rest)], rest


def split_rows(
    text: str, separator: str, first_line: int = 1, *, most: int | None = None, strict: bool = False
) -> list[Row]:
    """Split text that begins on `first_line` into its rows with content, or the first `most`.

    With `strict`, a misplaced quotation mark raises a csv.Error, whose only argument is the line on
    which its row begins.
    """
    if strict and separator != " ":
        text = _without_spaces_after_quotes(text, separator)
    row_line = first_line
    next_line = first_line

    def lines() -> Iterator[str]:
        """Yield each line together with the blank ones after it, of which there may be millions."""
        nonlocal next_line
        for match in re.finditer(r"([^\n]*)(\n*)", text):
            content, newlines = match.groups()
            next_line += len(newlines)
            if separator == " ":
                content = content.strip(" ")
            yield content + newlines

    rows: list[Row] = []
    with _fields_of_any_length():
        try:
            reader = csv.reader(lines(), delimiter=separator, skipinitialspace=True, strict=strict)
            for cells in reader:
                if "".join(cells).strip():
                    rows.append(Row(row_line, cells))
                    if len(rows) == most:
                        break
                row_line = next_line
        except csv.Error:
            raise csv.Error(row_line) from None
    return rows


def _without_spaces_after_quotes(text: str, separator: str) -> str:
    """Remove the spaces after each quoted field: harmless, but refused by the strict parser."""
    boundary = rf"[{re.escape(separator)}\n]"
    spaces = rf" +(?={boundary}|\Z)"
    if not re.search(f'"{spaces}', text):
        return text
    # Each quoted field is matched whole, so that the spaces after a doubled quote inside it stay.
    quoted_field = rf'(?:\A|(?<={boundary})) *+"(?:[^"]++|"")*+"'
    return re.sub(f"({quoted_field})(?:{spaces})?", r"\1", text)


def split_rows_strictly(text: str, separator: str, first_line: int, file_name: str) -> list[Row]:
    """Split text into its rows with content, and raise a DataError at an unclosed quotation."""
    try:
        return split_rows(text, separator, first_line, strict=True)
    except csv.Error as error:
        raise DataError(
            f"Line {error} of {file_name} has a quotation mark that is not closed where its field "
            "ends. Close it, and write a quotation mark within a field twice."
        ) from error


def first_rows(text: str, separator: str, layout: TablePosition) -> list[Row]:
    """Return the sample of rows from which the header and the separator are worked out.

    It begins at the header if the user gives its line. Otherwise it begins at the last of the
    comments that open the file, since NumPy writes the names in a comment: "# left right". If the
    user says that there is no header, it begins after those comments.
    """
    if layout.header_line:
        _, from_header = split_at_line(text, layout.header_line)
        return split_rows(from_header, separator, layout.header_line, most=SAMPLE_ROWS)
    start = 0
    for line in re.finditer(r"(?m)^.+", text):
        is_comment = re.match(PLAIN_COMMENT, line[0])
        if is_comment or layout.header_line == 0:
            start = line.start()
        if not is_comment:
            break
    first_line = text.count("\n", 0, start) + 1
    return split_rows(text[start:], separator, first_line, most=SAMPLE_ROWS)


@contextmanager
def _fields_of_any_length() -> Iterator[None]:
    """Lift the csv module's limit on the length of a field within this block.

    The limit belongs to the whole process, so it is changed under a lock and then put back.
    """
    with _FIELD_LIMIT_LOCK:
        limit = csv.field_size_limit(2**31 - 1)
        try:
            yield
        finally:
            csv.field_size_limit(limit)
