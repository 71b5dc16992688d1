"""Spreadsheets as a table of cells, spelled so that nothing is lost."""

from collections.abc import Callable, Mapping
from functools import partial
from importlib import import_module
from typing import TYPE_CHECKING

import polars as pl

from bicens._errors import DataError, missing_extra
from bicens._files.source import FileContent
from bicens._files.table_position import (
    PLAIN_COMMENT,
    SAMPLE_ROWS,
    Cells,
    Row,
    TablePosition,
    named_table,
)
from bicens._files.workbook_parts import Extent, inspect
from bicens._frames.dates import NANOSECONDS, spell_durations
from bicens._runtime.options import option

if TYPE_CHECKING:
    from fastexcel import ExcelReader, ExcelSheet

_ERRORS = {"Div0": "#DIV/0!", "NA": "#N/A", "Name": "#NAME?", "Null": "#NULL!", "Ref": "#REF!"}
_BYTES_OF_AN_XLS_CELL = 6
_TIME_CELL = r"^\d{4}-\d\d-\d\d \d\d:\d\d:\d\d"


def read_cells(
    source: FileContent, sheet: str | int | None, layout: TablePosition, decimal: str | None
) -> Cells:
    try:
        import fastexcel

        import_module("pyarrow")  # Without it, fastexcel gives #DIV/0! as an empty cell.
    except ImportError as error:
        package = "pyarrow" if error.name == "pyarrow" else "fastexcel"
        raise missing_extra("Reading a spreadsheet", package, "files") from error
    content, extents = inspect(source)
    try:
        book = fastexcel.read_excel(content)
        chosen = _choose_sheet(book, sheet, extents, source.name)
        if chosen not in extents:
            whole = book.load_sheet(chosen, header_row=None, skip_rows=0, dtypes="string")
            extents[chosen] = Extent(
                whole.height, whole.width, len(content) // _BYTES_OF_AN_XLS_CELL
            )
            del whole
        extents[chosen].check(chosen, source.name)
        grid = _grid(book, chosen, decimal)
    except BaseException as error:
        # A panic in fastexcel has no class that can be imported.
        panicked = type(error).__name__ == "PanicException"
        if not (panicked or isinstance(error, fastexcel.FastExcelError | OverflowError)):
            raise
        raise source.unreadable(error) from error

    grid = grid.with_row_index("line", offset=1)
    used = [series.name for series in grid.drop("line") if series.count()]
    filled = [pl.col(name).str.strip_chars().fill_null("") != "" for name in used]
    grid = grid.filter(pl.any_horizontal(False, *filled))
    content_lines = grid["line"].to_list()
    skipped = layout.skipped(content_lines, source.name)
    grid = grid.filter(~pl.col("line").is_in(skipped), pl.col("line") >= (layout.header_line or 0))
    sample = [
        Row(line, [cell or "" for cell in cells])
        for line, *cells in grid.head(SAMPLE_ROWS).iter_rows()
    ]
    header = layout.header(sample, source.name)
    grid = grid.filter(pl.col("line") > header.line)
    if len(used) > 1:
        is_comment = pl.col(used[0]).str.contains(PLAIN_COMMENT).fill_null(False)
        grid = grid.filter(~is_comment | pl.any_horizontal(filled[1:]))
    lines = grid["line"].to_list()
    return Cells(
        *named_table(header, grid.drop("line").get_columns()),
        lambda: lines,
        layout.skip_lines,
        lines[-1:] == content_lines[-1:],
    )


def _choose_sheet(
    book: "ExcelReader", sheet: str | int | None, extents: Mapping[str, Extent], name: str
) -> str:
    names = book.sheet_names
    if isinstance(sheet, str) and sheet in names:
        return sheet
    if sheet is not None:
        if str(sheet).isdecimal() and 1 <= int(sheet) <= len(names):
            return names[int(sheet) - 1]
        raise DataError(f"{name} has no sheet {sheet!r}. Its sheets are {names}, counted from 1.")
    if len(names) > 1:
        large = [each for each in names if extents.get(each, Extent()).is_too_large]
        small = [each for each in names if each not in large]
        loaded = [book.load_sheet(each, header_row=None, dtypes="string") for each in small]
        shown = [each for each in loaded if each.height and each.visible == "visible"]
        # A sheet of notes fills one column.
        tables = [each for each in shown if each.width > 1 and each.height > 1] or shown
        names = [each.name for each in tables] + large or names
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
        if not text.count():
            columns.append(text.alias(str(position)))
            continue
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
    spans = load(dtypes="duration").to_polars().to_series()
    days = spans.dt.total_milliseconds() / (NANOSECONDS["day"] / NANOSECONDS["ms"])
    # A clock format such as h:mm:ss looks like a date to fastexcel. No date lies in day 0, and
    # hardly a column of datetimes lies wholly in the calendar's first year.
    clocks = days.is_between(0, 1, closed="left").fill_null(False)
    early = (days.abs() < 366).all() and (clocks.any() or (days % 1 != 0).any())
    if early or first.dtypes[0] == pl.Duration:
        clocks = days.is_not_null()
    if clocks.any():
        cells = spell_durations(spans).zip_with(clocks, cells)
    midnights = cells.filter(timed).str.ends_with(" 00:00:00").all()
    return cells.str.strip_suffix(" 00:00:00") if midnights else cells
