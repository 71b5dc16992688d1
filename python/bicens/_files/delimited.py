"""This module reads CSV and other delimited text into a table whose cells are all text."""

import re
from collections.abc import Sequence

import polars as pl

from bicens._errors import DataError, warn
from bicens._files.archives import check_cells
from bicens._files.separators import SEPARATORS, guess_separator, read_separator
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
from bicens._files.text_rows import first_rows, split_at_line, split_rows, split_rows_strictly
from bicens._runtime.options import option

# Excel reads a first line such as "sep=;" as naming the separator.
_DECLARED_SEPARATOR = r'"?sep=(.)"?[,;\t]*(?=\n)'


def read_cells(
    source: FileContent, encoding: str | None, separator: str | None, layout: TablePosition
) -> tuple[Cells, str]:
    """Read a text file, and return its table as text and the separator that it uses.

    Lines that are not data are made blank and not removed, so that messages can give each row's
    line in the user's file.
    """
    text = _blank_skipped_lines(source.text(encoding), layout, source.name)
    if len(text) > source.packed_size:
        most_fields = sum(map(text.count, ("\n", *SEPARATORS)))
        remedy = "If it really holds so many, unpack it first."
        check_cells(most_fields, source.name, source.packed_size, remedy, of_text=True)
    if declared := re.match(_DECLARED_SEPARATOR, text):
        separator = separator or declared[1]
        text = text[declared.end() :]
    separator = guess_separator(text, layout) if separator is None else read_separator(separator)

    header = layout.header(first_rows(text, separator, layout), source.name)
    newlines_in_names = "".join(header.cells).count("\n")
    body_line = header.line + newlines_in_names + 1
    head, body = split_at_line(text, body_line)
    body_with_comments = body.rstrip()
    if newlines_in_names and not body_with_comments:
        # A quotation mark that is never closed would make one name of the whole file.
        _, header_text = split_at_line(head, header.line)
        split_rows_strictly(header_text, separator, header.line, source.name)
    body = _blank_comments(body, separator, body_line, len(header.cells), source.name).rstrip("\n")
    sample = split_rows(body, separator, body_line, most=SAMPLE_ROWS)
    header = _align_header(header, sample, text, source.name)

    columns = _split_columns_quickly(body, separator, len(header.cells))
    if columns is None:
        columns = _split_columns_carefully(body, separator, body_line, header, source.name)
    table, unnamed = named_table(header, columns)
    # The end of the text has changed only if a comment came after the last row.
    has_same_end = body.rstrip()[-200:] == body_with_comments[-200:]
    cells = Cells(
        table,
        unnamed,
        find_lines=lambda: [row.line for row in split_rows(body, separator, body_line)],
        skip_lines=layout.skip_lines,
        ends_file=has_same_end and not layout.skip_lines,
    )
    return cells, separator


def _blank_skipped_lines(text: str, layout: TablePosition, file_name: str) -> str:
    """Make blank the lines that the user asks to skip, so that the others keep their numbers."""
    if not layout.skip_lines:
        return text
    lines = text.split("\n")
    lines_with_content = [number for number, line in enumerate(lines, 1) if line.strip(' \t,;|"')]
    for number in layout.skipped(lines_with_content, file_name):
        lines[number - 1] = ""
    return "\n".join(lines)


def _blank_comments(body: str, separator: str, first_line: int, width: int, file_name: str) -> str:
    """Make blank the lines that begin with #, unless they are rows with labels such as #12.

    Such a line is in doubt if it has as many fields as a row. If most rows begin with #, it is
    data. Otherwise a space after the # decides, with a warning: in a table of three columns,
    "# 7,18,21" is a comment and "#7,18,21" is data.

    `body` is the text below the header, `first_line` is the line of the file on which it begins,
    and `width` is the number of fields in the header.
    """
    if "#" not in body or not re.search(f"(?m)^{COMMENT}", body):
        return body
    sample = split_rows(body, separator, most=SAMPLE_ROWS)
    # Rows may have a field more than the header, or fewer.
    widths = {width, *(len(row.cells) for row in sample if not row.is_comment)}
    full_rows = [row for row in sample if len(row.cells) in widths]
    rows_have_labels = sum(row.is_comment for row in full_rows) > len(full_rows) / 2
    doubtful_comments: list[int] = []
    doubtful_data: list[int] = []

    def replacement(match: re.Match[str]) -> str:
        """Return "" if the matched text is a comment, and otherwise the text itself.

        A line that could be either a comment or data has its offset recorded, for the warning.
        """
        text = match[0]
        if match["line"] is None:
            return text
        (row,) = split_rows(text, separator)
        has_every_field = len(row.cells) in widths
        if re.match(PLAIN_COMMENT, text):
            if has_every_field and len(row.filled) > 1:
                if rows_have_labels:
                    return text
                # Where spaces separate fields, a sentence has the right number of them by chance.
                if row.has_data or separator != " ":
                    doubtful_comments.append(match.start())
            return ""
        if has_every_field:
            if not rows_have_labels:
                doubtful_data.append(match.start())
            return text
        # With data, it may be a row that lacks a field, which is an error.
        return text if row.has_data else ""

    # Quoted fields are matched too, so that a line within one is passed over with the field.
    quoted_field = rf'(?:^|(?<={re.escape(separator)})) *"[^"]*+(?:""[^"]*+)*+"'
    blanked = re.sub(rf"(?m)^(?P<line>{COMMENT}.*)|{quoted_field}", replacement, body)
    left_out = "was left out as a comment. If it is data, put its first field in quotation marks"
    read_as_data = "was read as data. If it is a comment, put a space after the #"
    for offsets, outcome in ((doubtful_comments, left_out), (doubtful_data, read_as_data)):
        if offsets:
            line = first_line + body.count("\n", 0, offsets[0])
            more = f", like {len(offsets) - 1:,} more" if len(offsets) > 1 else ""
            warn(
                f"Line {line} of {file_name} begins with # but has every field{more}, "
                f"and {outcome}."
            )
    return blanked


def _align_header(header: Row, rows: Sequence[Row], text: str, file_name: str) -> Row:
    """Mend a header that has one field more or fewer than all of the sampled rows below it.

    - NumPy's "# left right" has one more, and loses its #.
    - If a separator ends every row, as in "1,2,", the header gets an empty name at its end.
    - R's write.table gives its first column, of row names, no name. So the header gets an empty
      name at its start if that column's cells are distinct, and are quoted or count 1, 2, 3, ….

    Any other header is returned as it is.
    """
    row_widths = {len(row.cells) for row in rows}
    if header.cells[0] == "#" and row_widths == {len(header.cells) - 1}:
        return Row(header.line, header.cells[1:])
    if row_widths != {len(header.cells) + 1}:
        return header
    if not any(row.cells[-1].strip() for row in rows):
        return Row(header.line, [*header.cells, ""])
    labels = [row.cells[0] for row in rows]
    _, from_first_row = split_at_line(text, rows[0].line)
    are_quoted = from_first_row.startswith('"')
    count_rows = labels == [str(number) for number in range(1, len(rows) + 1)]
    if len(set(labels)) < len(labels) or not (are_quoted or count_rows):
        return header
    if not are_quoted:
        warn(
            f"The header of {file_name} has one name too few, so its first column was taken for "
            "R's row names. If another column lacks a name, add it."
        )
    return Row(header.line, ["", *header.cells])


def _split_columns_quickly(body: str, separator: str, width: int) -> list[pl.Series] | None:
    """Split the text below the header into `width` columns by polars, or return None if unsafe.

    polars is fast, but it pads short rows and forgives stray quotation marks in silence. So its
    result is used only where the text provably has neither.
    """
    if not body or separator == " " or not separator.isascii():
        return None
    has_quotes = '"' in body
    if has_quotes:
        escaped = f"\\x{ord(separator):02x}"
        field = f'(?:"(?:[^"]|"")*"|[^"\\n{escaped}]*)'
        well_quoted = rf"\A{field}(?:[\n{escaped}]{field})*\z"
        if not pl.Series([body]).str.contains(well_quoted)[0]:
            return None
    # polars would make a row of each blank line.
    body = body.lstrip("\n")
    if "\n\n" in body:
        if has_quotes:
            return None
        body = re.sub("\n\n+", "\n", body)
    names = [str(position) for position in range(width)]
    try:
        # The header also keeps polars from taking the first row for the width, or for compression.
        content = f"{separator.join(names)}\n{body}\n".encode()
        cells = pl.read_csv(content, separator=separator, infer_schema=False)
    except pl.exceptions.PolarsError:
        return None
    # No row was short if the separators between fields are as many as full rows need.
    n_separators = body.count(separator)
    if has_quotes:
        for column in cells:
            n_separators -= int(column.str.count_matches(separator, literal=True).sum())
    are_rows_full = n_separators == cells.height * (width - 1)
    return cells.get_columns() if are_rows_full and cells.width == width else None


def _split_columns_carefully(
    body: str, separator: str, first_line: int, header: Row, file_name: str
) -> list[pl.Series]:
    """Split the text below the header into columns by the csv module, checking every row.

    A row must reach the last named column, and any fields beyond the header's must be blank.
    """
    rows = split_rows_strictly(body, separator, first_line, file_name)
    width = len(header.cells)
    named = [number for number, name in enumerate(header.cells, 1) if name.strip()]
    fewest_fields = max(named, default=width)
    for line, cells in rows:
        if len(cells) < fewest_fields or "".join(cells[width:]).strip():
            raise DataError(
                f"Line {line} of {file_name} should have {width} fields but has {len(cells)}: "
                f"{separator.join(cells)[:60]!r}. Correct it, or use {option('skip_lines', line)} "
                f"if it is not data. The separator was taken to be {separator!r} and the header "
                f"line to be {header.line}; {option('separator')} and {option('header_line')} "
                "set them."
            )
    longest_row = max((len(cells) for _, cells in rows), default=fewest_fields)
    columns = []
    for position in range(min(width, longest_row)):
        values = [(cells[position] or None) if position < len(cells) else None for _, cells in rows]
        columns.append(pl.Series(values, dtype=pl.String))
    return columns
