"""Tables from files."""

from collections.abc import Sequence
from numbers import Integral
from os import PathLike
from typing import IO, Any

import polars as pl

from bicens._errors import DataError, warn
from bicens._files import binary, delimited, workbooks
from bicens._files.source import FORMATS, FileContent
from bicens._files.table_position import TablePosition, check_last_row
from bicens._frames.dates import is_pattern
from bicens._frames.numbers import as_float64
from bicens._frames.tables import similar_columns
from bicens._frames.text import Spelling, is_text, odd_cell, parse_columns, resembles_values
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
) -> pl.DataFrame:
    """Read a table from a text, Parquet, Arrow, spreadsheet, Stata, SPSS or SAS file.

    Every keyword is worked out from the file unless it is given. Where the file can be read in two
    ways, the error names the keyword that settles it.

    Args:
        path: A path, "-" for standard input, or an open file. It may be gzip, bzip2 or xz.
        format: "csv", "parquet", "arrow", "excel", "stata", "spss", "sas" or "xport".
        encoding: The text encoding, such as "cp1251".
        separator: The character between fields; " " is any run of spaces.
        decimal: The decimal mark, "." or ",".
        dates: "dmy", "mdy", or a pattern such as "%d/%m/%y".
        missing: The cells that are null, besides empty ones. It replaces the usual list.
        text: Columns to keep as text, exactly as written.
        header_line: The line (from 1) that holds the column names; 0 if none does.
        skip_lines: Lines that are not data, such as units or totals; -1 is the last with content.
        sheet: The sheet of a workbook, by name or by position from 1.

    Example:
        >>> import io
        >>> bc.read(io.StringIO("Ages\\nleft;right\\n18,5;Inf\\nNA;21\\n")).rows()
        [(18.5, inf), (None, 21.0)]
    """
    codes = None if missing is None else [str(code).strip() for code in _several(missing)]
    layout = TablePosition(header_line, tuple(_several(skip_lines)))
    _check_options(format, decimal, dates, layout)
    source = FileContent.open(path, format)
    given = {
        "encoding": encoding,
        "separator": separator,
        "header_line": header_line,
        "skip_lines": layout.skip_lines or None,
        "sheet": sheet,
    }
    _check_applicable(source, [name for name, value in given.items() if value is not None])

    usual_decimal: str | None = "."
    if source.format == "csv":
        cells, separator = delimited.read_cells(source, encoding, separator, layout)
        usual_decimal = {",": ".", " ": ".", ";": ","}.get(separator)
    elif source.format == "excel":
        cells = workbooks.read_cells(source, sheet, layout, decimal)
    else:
        cells = binary.read_table(source, encoding)
    kept = _text_columns(_several(text), cells.columns, source.name)
    spelling = Spelling(decimal, dates, codes, usual_decimal)
    if source.format in ("csv", "excel"):
        table = _parse(cells, kept, spelling)
        check_last_row(table, source.name, kept)
        _warn_of_odd_cells(table, source.name, kept)
    else:
        table = _parse(cells, kept, spelling) if decimal or dates or codes else cells
    return table.with_columns(_without_codes(series, codes) for series in table) if codes else table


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
    }.get(source.format, ("encoding",))
    for name in given:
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


def _warn_of_odd_cells(table: pl.DataFrame, name: str, kept: set[str]) -> None:
    for series in table:
        if series.name not in kept and is_text(series) and resembles_values(series):
            warn(
                f"Column {series.name!r} of {name} looks like numbers or dates but stays text: "
                f"{odd_cell(series)} If it is meant to be text, use {option('text', series.name)}."
            )


def _without_codes(series: pl.Series, codes: Sequence[str]) -> pl.Series:
    """A code of -99 also stands for -99.0, however the file stores it."""
    if not series.dtype.is_numeric():
        return series
    numbers = pl.Series(codes, dtype=pl.String).cast(pl.Float64, strict=False).drop_nulls()
    coded = as_float64(series).is_in(numbers.to_list()).fill_null(False)
    return series.clear(len(series)).zip_with(coded, series)
