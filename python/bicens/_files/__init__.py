"""The function `read` turns a file of any supported format into a polars frame.

`source` loads the bytes and recognises the format. Text files and workbooks become cells of text,
whose types are then worked out. The other formats store the types of their columns.
`parquet_parts` joins the Parquet files of a folder or a pattern into one table.
"""

from collections.abc import Mapping, Sequence
from numbers import Integral
from os import PathLike
from typing import IO, Any

import polars as pl

from bicens._errors import DataError, warn
from bicens._files import binary, delimited, r_columns, workbooks
from bicens._files.odd_rows import check_rows
from bicens._files.parquet_parts import ParquetParts
from bicens._files.source import FORMATS, FileContent
from bicens._files.table_position import TablePosition
from bicens._frames.date_patterns import is_pattern
from bicens._frames.tables import similar_columns
from bicens._frames.text import Spelling, parse_columns
from bicens._runtime.options import check_choice, check_count, option

__all__ = ["read"]

# The decimal mark that goes with each separator of fields. Tabs and bars go with either mark.
_USUAL_DECIMALS = {",": ".", "，": ".", " ": ".", ";": ","}


def read(
    path: str | PathLike[str] | IO[Any],
    *,
    format: str | None = None,
    encoding: str | None = None,
    separator: str | None = None,
    decimal: str | None = None,
    dates: str | None = None,
    missing: str | float | Sequence[str | float] | None = None,
    text: str | Sequence[str] = (),
    header_line: int | None = None,
    skip_lines: int | Sequence[int] = (),
    sheet: str | int | None = None,
    table: str | None = None,
) -> pl.DataFrame:
    """Read a table from a text, Parquet, Arrow, spreadsheet, R, Stata, SPSS or SAS file.

    Every keyword is worked out from the file unless it is given. Where the file can be read in two
    ways, the error names the keyword that settles it.

    Args:
        path: A path, "-" for standard input, or an open file. It may be zip, gzip, bzip2 or xz.
            A folder, or a pattern such as "data/*.parquet", is read as one table of Parquet files,
            and folders such as `year=2020` within it become columns.
        format: "csv", "parquet", "arrow", "excel", "stata", "spss", "por", "sas", "xport" or "r".
        encoding: The text encoding, such as "cp1251".
        separator: The character between fields; " " is any run of spaces.
        decimal: The decimal mark, "." or ",".
        dates: "dmy", "mdy", or a pattern such as "%d/%m/%y".
        missing: The cells that are null, besides empty ones. It replaces the usual list.
        text: Columns to keep as text, exactly as written.
        header_line: The line (from 1) that holds the column names; 0 if none does.
        skip_lines: Lines that are not data, such as units or totals; -1 is the last with content.
        sheet: The sheet of a workbook, by name or by position from 1.
        table: The file in a zip archive, the object in an R file, or the data set in an xpt file.

    Example:
        >>> import io
        >>> bc.read(io.StringIO("Ages\\nleft;right\\n18,5;Inf\\nNA;21\\n")).rows()
        [(18.5, inf), (None, 21.0)]
    """
    missing_codes = None if missing is None else [str(code).strip() for code in _as_list(missing)]
    layout = TablePosition(header_line, tuple(_as_list(skip_lines)))
    _check_options(format, decimal, dates, layout)
    table = None if table is None else str(table)
    format_options = {
        "encoding": encoding,
        "separator": separator,
        "header_line": header_line,
        "skip_lines": layout.skip_lines or None,
        "sheet": sheet,
    }
    usual_decimal: str | None = "."
    cells = None
    parts = ParquetParts.find(path)
    if parts is not None:
        name = parts.name
        if format not in (None, "parquet"):
            raise DataError(
                f"Only Parquet files are read from a folder or a pattern such as {name!r}. Name "
                f"one file, or leave out {option('format', format)}."
            )
        _check_applicable(name, "parquet", format_options | {"table": table})
        frame = parts.read([str(column) for column in _as_list(text)])
    else:
        source = FileContent.open(path, format, table)
        name = source.name
        _check_applicable(name, source.format, format_options | {"table": source.table})
        if source.format == "csv":
            cells, separator = delimited.read_cells(source, encoding, separator, layout)
            usual_decimal = _USUAL_DECIMALS.get(separator)
            frame = cells.table
        elif source.format == "excel":
            cells = workbooks.read_cells(source, sheet, layout, decimal)
            frame = cells.table
        elif source.format == "r":
            frame = r_columns.read_table(source, encoding, missing_codes or ())
        else:
            frame = binary.read_table(source, encoding, missing_codes or ())

    kept_as_text = _find_text_columns(_as_list(text), frame.columns, name)
    # In a format that stores types, text stays text unless the user says how values are spelled.
    if cells is not None or decimal or dates or missing_codes:
        spelling = Spelling(decimal, dates, missing_codes, usual_decimal, period_labels=True)
        frame = _parse_text(frame, kept_as_text, spelling)
    if cells is not None:
        check_rows(frame, cells, name, kept_as_text)
    if missing_codes:
        frame = frame.with_columns(binary.without_codes(column, missing_codes) for column in frame)
    return frame


def _as_list(value: Any) -> list[Any]:
    """Return an argument that may be one value or a collection of them as a list."""
    return list(value) if isinstance(value, list | tuple | set | range) else [value]


def _check_options(format: object, decimal: object, dates: object, layout: TablePosition) -> None:
    """Raise a DataError if an option of `read` has a value that could suit no file."""
    if format is not None:
        check_choice("format", format, FORMATS)
    if decimal is not None:
        check_choice("decimal", decimal, (".", ","))
    if dates not in (None, "dmy", "mdy") and not is_pattern(dates):
        raise DataError(
            f"{option('dates')} must be 'dmy', 'mdy' or a pattern like '%d/%m/%y', not {dates!r}."
        )
    if layout.header_line is not None:
        check_count("header_line", layout.header_line, minimum=0)
    if not all(isinstance(line, Integral) and line != 0 for line in layout.skip_lines):
        raise DataError(
            f"{option('skip_lines')} takes line numbers from 1, or from -1 for the last, "
            f"not {list(layout.skip_lines)}."
        )


def _check_applicable(file_name: str, format: str, given: Mapping[str, object]) -> None:
    """Warn of each option with a value in `given` that has no effect on a file of this format.

    A needless `table` is an error, since the user would get other data than they asked for.
    """
    applicable = {
        "csv": ("encoding", "separator", "header_line", "skip_lines"),
        "excel": ("sheet", "header_line", "skip_lines"),
        "parquet": (),
        "arrow": (),
        "por": (),
        "xport": ("encoding", "table"),
        "r": ("encoding", "table"),
    }.get(format, ("encoding",))
    for name, value in given.items():
        if value is None or name in applicable:
            continue
        if name == "table":
            remedy = f"Leave {option('table')} out"
            if format == "excel":
                remedy += f", and choose a sheet with {option('sheet')}"
            raise DataError(f"{file_name} has no table {value!r}. {remedy}.")
        warn(f"{option(name)} has no effect on {file_name}, whose format is {format}.")


def _find_text_columns(asked: Sequence[str], columns: Sequence[str], file_name: str) -> set[str]:
    """Return the file's own names for the columns that the user asks to keep as text.

    A name that matches no column gets only a warning, because one command may read two files, of
    which only one has the column.
    """
    matches = {name: similar_columns(str(name), columns) for name in asked}
    for name, similar in matches.items():
        if not similar:
            warn(f"{option('text', name)} has no effect: {file_name} has no such column.")
    return {column for similar in matches.values() for column in similar}


def _parse_text(frame: pl.DataFrame, kept_as_text: set[str], spelling: Spelling) -> pl.DataFrame:
    """Convert each column of text to numbers, dates or booleans, where all its cells allow it.

    The columns in `kept_as_text` are left alone. `spelling` gives the decimal mark, the order of
    day and month, and the marks of a missing value.
    """
    texts = [
        column for column in frame if column.dtype == pl.String and column.name not in kept_as_text
    ]
    return frame.with_columns(parse_columns(texts, spelling))
