"""Spreadsheets as a table of cells, spelled so that nothing is lost."""

import re
from collections.abc import Callable
from functools import partial
from importlib import import_module
from typing import TYPE_CHECKING

import polars as pl

from bicens._errors import DataError, missing_extra
from bicens._files.source import FileContent
from bicens._files.table_position import SAMPLE_ROWS, Row, TablePosition, named_table
from bicens._runtime.options import option

if TYPE_CHECKING:
    from fastexcel import ExcelReader, ExcelSheet

_ERRORS = {"Div0": "#DIV/0!", "NA": "#N/A", "Name": "#NAME?", "Null": "#NULL!", "Ref": "#REF!"}
_TIME_CELL = r"^\d{4}-\d\d-\d\d \d\d:\d\d:\d\d"


def read_cells(
    source: FileContent, sheet: str | int | None, layout: TablePosition, decimal: str | None
) -> pl.DataFrame:
    try:
        import fastexcel

        import_module("pyarrow")  # Without it, fastexcel gives #DIV/0! as an empty cell.
    except ImportError as error:
        package = "pyarrow" if error.name == "pyarrow" else "fastexcel"
        raise missing_extra("Reading a spreadsheet", package, "files") from error
    try:
        book = fastexcel.read_excel(source.content)
        grid = _grid(book, _choose_sheet(book, sheet, source.name), decimal)
    except fastexcel.FastExcelError as error:
        if source.content.startswith(b"PK") and not re.search(rb"xl/|opendocument", source.content):
            raise DataError(f"{source.name} is a zip archive: unpack it first.") from error
        raise source.unreadable(error) from error

    grid = grid.with_row_index("line", offset=1)
    if grid.width > 1:
        grid = grid.filter(pl.any_horizontal(pl.exclude("line").str.strip_chars() != ""))
    skipped = layout.skipped(grid["line"].to_list(), source.name)
    grid = grid.filter(~pl.col("line").is_in(skipped), pl.col("line") >= (layout.header_line or 0))
    sample = [
        Row(line, [cell or "" for cell in cells])
        for line, *cells in grid.head(SAMPLE_ROWS).iter_rows()
    ]
    header = layout.header(sample, source.name)
    return named_table(header, grid.filter(pl.col("line") > header.line).drop("line").get_columns())


def _choose_sheet(book: "ExcelReader", sheet: str | int | None, name: str) -> str:
    names = book.sheet_names
    if isinstance(sheet, str) and sheet in names:
        return sheet
    if sheet is not None:
        if str(sheet).isdecimal() and 1 <= int(sheet) <= len(names):
            return names[int(sheet) - 1]
        raise DataError(f"{name} has no sheet {sheet!r}. Its sheets are {names}, counted from 1.")
    if len(names) > 1:
        loaded = [book.load_sheet(each, header_row=None, dtypes="string") for each in names]
        shown = [each for each in loaded if each.height and each.visible == "visible"]
        # A sheet of notes fills one column.
        tables = [each for each in shown if each.width > 1 and each.height > 1] or shown
        names = [each.name for each in tables] or names
    if len(names) > 1:
        raise DataError(
            f"{name} has several sheets: {', '.join(map(repr, names))}. "
            f"Choose one, as in {option('sheet', names[0])}."
        )
    return names[0]


def _grid(book: "ExcelReader", sheet: str, decimal: str | None) -> pl.DataFrame:
    """Every cell as text. fastexcel's own text rounds numbers and shows durations as dates."""
    load = partial(book.load_sheet, sheet, header_row=None, skip_rows=0)
    batch, errors = load(dtypes="string").to_arrow_with_errors()
    if not batch.num_rows:
        return pl.DataFrame()
    numbers = load(dtypes="float").to_polars()
    serials = load(dtypes="datetime").to_polars() if decimal == "," else None
    columns = []
    for position, (text, floats) in enumerate(zip(pl.DataFrame(batch), numbers, strict=True)):
        rounded = (text.cast(pl.Float64, strict=False) != floats).fill_null(False)
        cells = floats.cast(pl.String).zip_with(rounded, text)
        if serials is not None:
            cells = _with_decimal_commas(cells, floats, serials.to_series(position))
        columns.append(_with_times(cells, position, load).alias(str(position)))
    for error in errors.errors if errors else ():
        row, position = error.offset_position
        kind = error.detail.rpartition("Error(")[2].partition(")")[0]
        columns[position].scatter(row, _ERRORS.get(kind, "#VALUE!"))
    return pl.DataFrame(columns)


def _with_decimal_commas(cells: pl.Series, floats: pl.Series, serials: pl.Series) -> pl.Series:
    """Respell stored numbers like those typed as text. Only stored ones load as serial dates."""
    stored = floats.is_not_null() & (serials.is_not_null() | (floats.abs() >= 1000))
    return cells.str.replace(".", ",", literal=True).zip_with(stored.fill_null(False), cells)


def _with_times(cells: pl.Series, position: int, load: Callable[..., "ExcelSheet"]) -> pl.Series:
    timed = cells.str.contains(_TIME_CELL).fill_null(False)
    if not timed.any():
        return cells
    load = partial(load, use_columns=lambda column: column.index == position)
    first = load(skip_rows=timed.arg_max(), n_rows=1).to_polars()
    if first.dtypes[0] == pl.Duration:
        spans = load(dtypes="duration").to_polars().to_series()
        return pl.Series([str(span) for span in spans]).zip_with(timed, cells)
    midnights = cells.filter(timed).str.ends_with(" 00:00:00").all()
    return cells.str.strip_suffix(" 00:00:00") if midnights else cells
