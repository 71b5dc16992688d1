"""This module chooses the character that separates the fields of a text file."""

import re
from collections import Counter
from collections.abc import Sequence

from bicens._errors import DataError
from bicens._files.table_position import PLAIN_COMMENT, Row, TablePosition
from bicens._files.text_rows import first_rows
from bicens._frames.brackets import is_range
from bicens._frames.cells import is_value
from bicens._frames.dates import is_date
from bicens._runtime.options import option

# The earlier ones are preferred, since a comma may be a decimal mark and a space part of any cell.
SEPARATORS = ("\t", ";", "|", ",", "，", " ")
_ALIASES = {"tab": "\t", "\\t": "\t", "space": " "}
# This matches one name above single words or numbers whose commas can only be decimal marks.
_ONE_COLUMN = r"[^\n,;\t|]+(\n+([+-]?\d+(,\d+)?|[+-]?[A-Za-z]+))+\n*"
# Only this many characters are examined to see whether a file has a single column.
_SAMPLE_CHARACTERS = 2_000_000
# The cells of this many rows are parsed to settle a near tie, since parsing them is slow.
_ROWS_JUDGED = 20
# A separator remains a candidate if it splits at least this share as many rows into equal numbers
# of fields as the best separator does.
_NEAR_TIE = 0.75


def read_separator(separator: object) -> str:
    """Return the character that the user's `separator` option stands for, after checking it."""
    character = _ALIASES.get(str(separator), separator)
    if not isinstance(character, str) or len(character) != 1 or character in '"\n\r':
        raise DataError(
            f"{option('separator')} must be one character, 'tab' or 'space', not {separator!r}."
        )
    return character


def guess_separator(text: str, layout: TablePosition) -> str:
    """Return the separator that splits the most of the first rows into equally many fields.

    Titles and notes may hold any character, so a near tie goes by the order of `SEPARATORS`, unless
    a later one leaves more cells that are numbers or dates. In

        left;right
        18,5;21,5

    the comma splits only one row into three fields, and the semicolon splits both into two.
    """
    harmless = _separator_of_one_column(text[:_SAMPLE_CHARACTERS], layout)
    if harmless is not None:
        return harmless
    rows_by_separator = {
        separator: _evenly_split_rows(first_rows(text, separator, layout), separator)
        for separator in SEPARATORS
        if separator in text
    }
    most_rows = max(map(len, rows_by_separator.values()), default=0)
    enough_rows = max(_NEAR_TIE * most_rows, 1)
    chosen = None
    for separator, rows in rows_by_separator.items():
        if len(rows) < enough_rows:
            continue
        if chosen is None or _beats_preferred(rows, rows_by_separator[chosen], separator):
            chosen = separator
    return chosen or ","


def _separator_of_one_column(start: str, layout: TablePosition) -> str | None:
    """Return a separator that splits nothing if the text has one column, and otherwise None.

    A lone name above cells such as "18,5", "Jan 5, 2020" or "(2, 5]" is one column, although commas
    or spaces would split those cells evenly.
    """
    if layout.header_line != 0 and re.fullmatch(_ONE_COLUMN, start[:2000].rstrip(",")):
        return ";" if "," in start else ","
    first_lines = start.split("\n", _ROWS_JUDGED)[:_ROWS_JUDGED]
    lines = [line.strip() for line in first_lines if line.strip()]
    if len(lines) < 2:
        return None
    name, *cells = lines
    if not re.search("[,;\t|]", name) and all(map(_is_one_cell, cells)):
        return "\t"
    return None


def _is_one_cell(line: str) -> bool:
    """Say whether a line is a date or a range. In "2 -9", the dash is the sign of a number."""
    return is_date(line) or (is_range(line) and not re.search(r"\d\s+-\.?\d", line))


def _evenly_split_rows(rows: Sequence[Row], separator: str) -> list[Row]:
    """Return the rows that have the commonest number of fields, with their header.

    There are none if that number is 1. Since spaces split any prose, they must also leave a number,
    a date or a range in the last such row.
    """
    rows = [row for row in rows if not _is_remark(row)] or rows
    counts = Counter(len(row.cells) for row in rows)
    width = max(counts, key=lambda n_fields: (counts[n_fields], n_fields), default=0)
    full_rows = [row for row in rows if len(row.cells) == width]
    if width < 2 or (separator == " " and not full_rows[-1].has_data):
        return []
    # The header may lack a name for R's row names, or a separator that ends the other rows.
    header = next(row for row in rows if len(row.cells) in (width - 1, width))
    return [header, *full_rows] if 1 < len(header.cells) < width else full_rows


def _beats_preferred(rows: Sequence[Row], preferred_rows: Sequence[Row], separator: str) -> bool:
    """Say whether `separator` should replace one that comes earlier in `SEPARATORS`.

    `rows` and `preferred_rows` are the rows that each of the two splits into equal numbers of
    fields. `separator` wins if it splits all the lines that the earlier one does, and a larger
    share of its cells are numbers or dates. So the comma wins in "id,drugs a;b,dose" above
    "1,x;y,20", where the semicolon leaves no number.
    """
    lines = {row.line for row in rows}
    if not lines >= {row.line for row in preferred_rows}:
        return False
    if separator == " " and rows[0].line == preferred_rows[0].line:
        # Any cell may hold a space, so it must also split a header that the other leaves whole.
        return False
    return _share_of_values(rows[1:]) > _share_of_values(preferred_rows[1:])


def _share_of_values(rows: Sequence[Row]) -> float:
    """Return the share of the filled cells in the first rows that are numbers or dates."""
    cells = [cell for row in rows[:_ROWS_JUDGED] for cell in row.filled]
    return sum(map(is_value, cells)) / max(len(cells), 1)


def _is_remark(row: Row) -> bool:
    """Say whether a row is a comment, as "# 2 waves" and "#draft" are, and "#12,3.5" is not."""
    return bool(re.match(PLAIN_COMMENT, row.filled[0])) or (row.is_comment and not row.has_data)
