"""This module reads a spreadsheet into a table whose cells are all text.

Each cell is spelled so that nothing is lost. The columns then get their types by the same rules as
those of a text file, since a sheet may mix stored numbers with numbers that were typed as text.
"""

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
from bicens._files.workbook_parts import Extent, measure_and_mend
from bicens._frames.dates import NANOSECONDS, spell_durations
from bicens._runtime.options import option

if TYPE_CHECKING:
    from fastexcel import ExcelReader, ExcelSheet

# fastexcel's names for the errors in cells, with what a spreadsheet shows for each.
_ERRORS = {"Div0": "#DIV/0!", "NA": "#N/A", "Name": "#NAME?", "Null": "#NULL!", "Ref": "#REF!"}
# A value takes at least this many bytes of an xls file, which bounds how many the file holds.
_BYTES_OF_AN_XLS_CELL = 6
# This is how fastexcel spells any cell with the format of a date, a time or a duration.
_TIME_CELL = r"^\d{4}-\d\d-\d\d \d\d:\d\d:\d\d"


def read_cells(
    source: FileContent, sheet: str | int | None, layout: TablePosition, decimal: str | None
) -> Cells:
    """Read one sheet of a workbook, and return the table below its header as text.

    A row of the sheet counts as a line. Blank rows and the lines to skip are left out, and so is a
    row that holds nothing but a comment such as "# checked" in its first column.
    """
    grid = _load_grid(source, sheet, decimal).with_row_index("line", offset=1)
    used_columns = [column.name for column in grid.drop("line") if column.count()]
    is_filled = [pl.col(name).str.strip_chars().fill_null("") != "" for name in used_columns]
    grid = grid.filter(pl.any_horizontal(False, *is_filled))
    lines_with_content = grid["line"].to_list()
    skipped = layout.skipped(lines_with_content, source.name)
    grid = grid.filter(~pl.col("line").is_in(skipped), pl.col("line") >= (layout.header_line or 0))
    sample = [
        Row(line, [cell or "" for cell in cells])
        for line, *cells in grid.head(SAMPLE_ROWS).iter_rows()
    ]
    header = layout.header(sample, source.name)
    grid = grid.filter(pl.col("line") > header.line)
    if len(used_columns) > 1:
        is_comment = pl.col(used_columns[0]).str.contains(PLAIN_COMMENT).fill_null(False)
        grid = grid.filter(~is_comment | pl.any_horizontal(is_filled[1:]))
    lines = grid["line"].to_list()
    table, unnamed = named_table(header, grid.drop("line").get_columns())
    return Cells(
        table,
        unnamed,
        find_lines=lambda: lines,
        skip_lines=layout.skip_lines,
        ends_file=lines[-1:] == lines_with_content[-1:],
    )


def _load_grid(source: FileContent, sheet: str | int | None, decimal: str | None) -> pl.DataFrame:
    """Open a workbook, choose its sheet, check the sheet's size, and return its cells as text."""
    try:
        import fastexcel

        import_module("pyarrow")  # Without it, fastexcel gives #DIV/0! as an empty cell.
    except ImportError as error:
        package = "pyarrow" if error.name == "pyarrow" else "fastexcel"
        raise missing_extra("Reading a spreadsheet", package, "files") from error
    content, extents = measure_and_mend(source)
    try:
        book = fastexcel.read_excel(content)
        chosen = _choose_sheet(book, sheet, extents, source.name)
        extent = extents.get(chosen) or _measure_by_loading(book, chosen, len(content))
        extent.check(chosen, source.name)
        return _cells_as_text(book, chosen, decimal)
    except BaseException as error:
        # A panic in fastexcel has no class that can be imported.
        panicked = type(error).__name__ == "PanicException"
        if not (panicked or isinstance(error, fastexcel.FastExcelError | OverflowError)):
            raise
        raise source.unreadable(error) from error


def _measure_by_loading(book: "ExcelReader", sheet: str, n_bytes: int) -> Extent:
    """Load a sheet of an xls file, and return its numbers of rows, columns and values.

    The values are not counted. Their number is taken as the most that `n_bytes` of xls can hold.
    """
    loaded = book.load_sheet(sheet, header_row=None, skip_rows=0, dtypes="string")
    return Extent(loaded.height, loaded.width, n_bytes // _BYTES_OF_AN_XLS_CELL)


def _choose_sheet(
    book: "ExcelReader", sheet: str | int | None, extents: Mapping[str, Extent], file_name: str
) -> str:
    """Return the sheet that the user gives by name or position, or else the only one with data."""
    names = book.sheet_names
    if isinstance(sheet, str) and sheet in names:
        return sheet
    if sheet is not None:
        if str(sheet).isdecimal() and 1 <= int(sheet) <= len(names):
            return names[int(sheet) - 1]
        raise DataError(
            f"{file_name} has no sheet {sheet!r}. Its sheets are {names}, counted from 1."
        )
    if len(names) > 1:
        names = _sheets_with_tables(book, extents) or names
    if len(names) > 1:
        raise DataError(
            f"{file_name} has several sheets: {', '.join(map(repr, names))}. "
            f"Choose one, as in {option('sheet', names[0])}."
        )
    return names[0]


def _sheets_with_tables(book: "ExcelReader", extents: Mapping[str, Extent]) -> list[str]:
    """Return the names of the sheets that may hold the user's table.

    Hidden and empty sheets do not count. Nor does a sheet of one column or one row, such as a sheet
    of notes, unless no other is left. A sheet that is too large to load always counts.
    """
    too_large = [name for name in book.sheet_names if extents.get(name, Extent()).is_too_large]
    loaded = [
        book.load_sheet(name, header_row=None, dtypes="string")
        for name in book.sheet_names
        if name not in too_large
    ]
    visible = [sheet for sheet in loaded if sheet.height and sheet.visible == "visible"]
    tables = [sheet for sheet in visible if sheet.width > 1 and sheet.height > 1] or visible
    return [sheet.name for sheet in tables] + too_large


def _cells_as_text(book: "ExcelReader", sheet: str, decimal: str | None) -> pl.DataFrame:
    """Return every cell of a sheet as text that keeps its whole value, in columns "0", "1", ….

    fastexcel's own text rounds numbers, shows durations as dates and leaves errors empty. So the
    sheet is also loaded in other types, and those cells are spelled again from them.
    """
    load = partial(book.load_sheet, sheet, header_row=None, skip_rows=0)
    batch, errors = load(dtypes="string").to_arrow_with_errors()
    if not batch.num_rows:
        return pl.DataFrame()
    as_floats = load(dtypes="float").to_polars()
    as_datetimes = load(dtypes="datetime").to_polars() if decimal == "," else None
    columns = []
    for position, (text, floats) in enumerate(zip(pl.DataFrame(batch), as_floats, strict=True)):
        if not text.count():
            columns.append(text.alias(str(position)))
            continue
        was_rounded = (text.cast(pl.Float64, strict=False) != floats).fill_null(False)
        cells = floats.cast(pl.String).zip_with(was_rounded, text)
        if as_datetimes is not None:
            cells = _with_decimal_commas(cells, floats, as_datetimes.to_series(position))
        columns.append(_respell_times(cells, position, load).alias(str(position)))
    for error in errors.errors if errors else ():
        row, position = error.offset_position
        # The detail names the error as in "Error(Div0)".
        _, _, after_bracket = error.detail.rpartition("Error(")
        error_name, _, _ = after_bracket.partition(")")
        columns[position].scatter(row, _ERRORS.get(error_name, "#VALUE!"))
    return pl.DataFrame(columns)


def _with_decimal_commas(cells: pl.Series, floats: pl.Series, datetimes: pl.Series) -> pl.Series:
    """Spell a column's stored numbers with decimal commas, like those that were typed as text.

    The typed "1.234" must keep its point, which separates thousands. Only stored numbers load as
    datetimes, which tells them apart. Those too large for a datetime are known by their size.
    """
    is_stored = floats.is_not_null() & (datetimes.is_not_null() | (floats.abs() >= 1000))
    with_commas = cells.str.replace(".", ",", literal=True)
    return with_commas.zip_with(is_stored.fill_null(False), cells)


def _respell_times(cells: pl.Series, position: int, load: Callable[..., "ExcelSheet"]) -> pl.Series:
    """Spell as durations or dates those cells of a column that fastexcel gave as datetimes.

    A sheet stores every time as a number of days from about 1900, and a clock format such as
    h:mm:ss looks like a date to fastexcel. So a time under one day, such as 6:30:00, is taken for
    a duration. All the column's times are durations if the first has a format such as [h]:mm, or if
    all are under a year and some are under a day or not whole days. If every datetime is at
    midnight, they are dates.
    """
    is_time = cells.str.contains(_TIME_CELL).fill_null(False)
    if not is_time.any():
        return cells
    load = partial(load, use_columns=lambda column: column.index == position)
    first_time = load(skip_rows=is_time.arg_max(), n_rows=1).to_polars()
    durations = load(dtypes="duration").to_polars().to_series()
    days = durations.dt.total_milliseconds() / (NANOSECONDS["day"] / NANOSECONDS["ms"])
    is_duration = days.is_between(0, 1, closed="left").fill_null(False)
    shows_a_clock = is_duration.any() or (days % 1 != 0).any()
    are_under_a_year = (days.abs() < 366).all()
    if (are_under_a_year and shows_a_clock) or first_time.dtypes[0] == pl.Duration:
        is_duration = days.is_not_null()
    if is_duration.any():
        cells = spell_durations(durations).zip_with(is_duration, cells)
    are_midnights = cells.filter(is_time).str.ends_with(" 00:00:00").all()
    return cells.str.strip_suffix(" 00:00:00") if are_midnights else cells
