"""Tables from files."""

from collections.abc import Sequence
from numbers import Integral
from os import PathLike
from typing import IO, Any

import polars as pl

from bicens._errors import DataError, warn
from bicens._files import binary, delimited, r_columns, workbooks
from bicens._files.odd_rows import check_rows
from bicens._files.source import FORMATS, FileContent
from bicens._files.table_position import TablePosition
from bicens._frames.date_patterns import is_pattern
from bicens._frames.tables import similar_columns
from bicens._frames.text import Spelling, parse_columns
from bicens._runtime.options import check_choice, check_count, option

__all__ = ["read"]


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
    codes = None if missing is None else [str(code).strip() for code in _several(missing)]
    layout = TablePosition(header_line, tuple(_several(skip_lines)))
    _check_options(format, decimal, dates, layout)
    source = FileContent.open(path, format, None if table is None else str(table))
    given = {
        "encoding": encoding,
        "separator": separator,
        "header_line": header_line,
        "skip_lines": layout.skip_lines or None,
        "sheet": sheet,
        "table": source.table,
    }
    _check_applicable(source, [name for name, value in given.items() if value is not None])

    usual_decimal: str | None = "."
    cells = None
    if source.format == "csv":
        cells, separator = delimited.read_cells(source, encoding, separator, layout)
        usual_decimal = {",": ".", "，": ".", " ": ".", ";": ","}.get(separator)
    elif source.format == "excel":
        cells = workbooks.read_cells(source, sheet, layout, decimal)
    reader = r_columns if source.format == "r" else binary
    frame = reader.read_table(source, encoding, codes or ()) if cells is None else cells.table
    kept = _text_columns(_several(text), frame.columns, source.name)
    if cells is not None or decimal or dates or codes:
        spelling = Spelling(decimal, dates, codes, usual_decimal, period_labels=True)
        frame = _parse(frame, kept, spelling)
    if cells is not None:
        check_rows(frame, cells, source.name, kept)
    return frame.with_columns(binary.without_codes(s, codes) for s in frame) if codes else frame


def _several(value: Any) -> list[Any]:
    return list(value) if isinstance(value, list | tuple | set | range) else [value]


def _check_options(format: object, decimal: object, dates: object, layout: TablePosition) -> None:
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


def _check_applicable(source: FileContent, given: Sequence[str]) -> None:
    applicable = {
        "csv": ("encoding", "separator", "header_line", "skip_lines"),
        "excel": ("sheet", "header_line", "skip_lines"),
        "parquet": (),
        "arrow": (),
        "por": (),
        "xport": ("encoding", "table"),
        "r": ("encoding", "table"),
    }.get(source.format, ("encoding",))
    for name in given:
        if name == "table" and name not in applicable:
            raise DataError(
                f"{source.name} has no table {source.table!r}. Leave {option('table')} out"
                + f", and choose a sheet with {option('sheet')}" * (source.format == "excel")
                + "."
            )
        if name not in applicable:
            warn(f"{option(name)} has no effect on {source.name}, whose format is {source.format}.")


def _text_columns(asked: Sequence[str], columns: Sequence[str], name: str) -> set[str]:
    # Not an error: one command may read two files, of which only one has the column.
    found = {column: similar_columns(str(column), columns) for column in asked}
    for column, matches in found.items():
        if not matches:
            warn(f"{option('text', column)} has no effect: {name} has no such column.")
    return {match for matches in found.values() for match in matches}


def _parse(cells: pl.DataFrame, kept: set[str], spelling: Spelling) -> pl.DataFrame:
    texts = [series for series in cells if series.dtype == pl.String and series.name not in kept]
    return cells.with_columns(parse_columns(texts, spelling))
