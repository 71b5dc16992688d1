"""This module measures and mends a zipped workbook (xlsx, xlsb or ods) before it is opened.

fastexcel lays a sheet out as one rectangle from A1, and ends the process if that does not fit in
memory. So each sheet is first measured from the files within the archive, which are called parts.
"""

import io
import re
import zipfile
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import PurePosixPath
from xml.etree import ElementTree
from xml.parsers import expat

import numpy as np
import polars as pl

from bicens._errors import DataError
from bicens._files.archives import unpacking
from bicens._files.source import FileContent

# A sheet's rectangle may have this many cells, however few of them hold values.
_CELLS_ALWAYS_ALLOWED = 5_000_000
# A larger rectangle may have this many cells for each cell that holds a value. One stray value far
# from the table makes many more.
_MOST_CELLS_PER_VALUE = 20
# This matches the start of an xlsx cell that has an address and a value, as in <c r="B7"><v>.
_FILLED_CELL = r"""<(?:\w+:)?c\s(?:[^>]*\s)?r=["'][A-Z]+\d+["'](?:[^>]*[^/])?>\s*<[^/]"""
# The built-in formats of East Asian and Thai dates and times, which fastexcel takes for numbers.
_LOCAL_DATES = (
    rb"""(<(?:\w+:)?xf\s[^>]*?numFmtId=["'])(?:2[7-9]|3[0-6]|5[0-8]|7[1-9]|8[01])(?=["'])"""
)
# They are replaced by the built-in format 22, which is a date with a time.
_AS_DATETIME = rb"\g<1>22"
# An ods file writes a duration as in ISO 8601: PT36H00M00S.
_ODS_DURATION = rb'office:time-value="(-?)P(?:(\d+)D)?T?(?:(\d+)H)?(?:(\d+)M)?(?:(\d+)(\.\d+)?S)?"'
# An ods cell with an error has this empty value, which would hide the error's text.
_ODS_ERROR = rb'office:string-value=""(?=[^>]*calcext:value-type="error")'
# A sheet of an xlsb file begins with these bytes.
_XLSB_SHEET_START = b"\x81\x01"
# This type of xlsb record begins a row.
_XLSB_ROW = 0
# These types of xlsb record are cells that hold a value.
_XLSB_FILLED_CELLS = range(2, 12)
# This type of xlsb record gives a sheet's name and the id of its link.
_XLSB_SHEET_ENTRY = 0x9C


@dataclass(frozen=True)
class Extent:
    """An Extent says how far a sheet's values reach from cell A1, and how many there are."""

    rows: int = 0
    """The number, from 1, of the last row with a value."""
    columns: int = 0
    """The number, from 1, of the last column with a value."""
    values: int = 0
    """The number of cells with a value."""

    @property
    def is_too_large(self) -> bool:
        """Say whether the sheet's rectangle has too many cells for the values that it holds."""
        limit = max(_CELLS_ALWAYS_ALLOWED, _MOST_CELLS_PER_VALUE * self.values)
        return self.rows * self.columns > limit

    def check(self, sheet: str, file_name: str) -> None:
        """Raise a DataError that gives the address of the far corner if the sheet is too large."""
        if self.is_too_large:
            corner = f"{_column_letters(self.columns)}{self.rows}"
            raise DataError(
                f"Sheet {sheet!r} of {file_name} reaches to cell {corner}, "
                f"which makes {self.rows * self.columns:,} cells, nearly all empty or repeated. "
                f"The limit is {_CELLS_ALWAYS_ALLOWED:,}, or {_MOST_CELLS_PER_VALUE} for each "
                "value. Delete the stray cells in its last row and column, or copy the table to a "
                "new file."
            )


def measure_and_mend(source: FileContent) -> tuple[bytes, dict[str, Extent]]:
    """Return the bytes that fastexcel should open, and the extent of each sheet by its name.

    The bytes are mended where fastexcel would misread them: local formats of dates in xlsx, and
    durations and errors in ods. An xls file is not zipped and gets no extents here, since its
    sheets are small enough to be measured after opening.
    """
    if not source.content.startswith(b"PK"):
        return source.content, {}
    try:
        with unpacking(source.name), zipfile.ZipFile(source.stream()) as archive:
            parts = {name: archive.read(name) for name in archive.namelist()}
        if "content.xml" in parts:
            extents = _ods_extents(parts["content.xml"])
            # The sheets of an ods file are all laid out as soon as it is opened.
            for sheet, extent in extents.items():
                extent.check(sheet, source.name)
            with_durations = re.sub(_ODS_DURATION, _duration_as_text, parts["content.xml"])
            mended = {"content.xml": re.sub(_ODS_ERROR, b"", with_durations)}
        else:
            extents = {sheet: _sheet_extent(part) for sheet, part in _sheet_parts(parts)}
            styles = [name for name in parts if name.lower().endswith("styles.xml")]
            mended = {name: re.sub(_LOCAL_DATES, _AS_DATETIME, parts[name]) for name in styles}
    except (expat.ExpatError, ElementTree.ParseError, LookupError) as error:
        raise source.unreadable(error) from error
    if all(parts[name] == part for name, part in mended.items()):
        return source.content, extents
    content = io.BytesIO()
    with zipfile.ZipFile(content, "w") as archive:
        for name, part in (parts | mended).items():
            archive.writestr(name, part)
    return content.getvalue(), extents


def _sheet_parts(parts: dict[str, bytes]) -> Iterator[tuple[str, bytes]]:
    """Yield the name of each sheet of an xlsx or xlsb file and its part, or b"" if it has none.

    The workbook's part gives each sheet the id of a link, and its .rels part has the links' paths.
    """
    with_paths = [(name.replace("\\", "/").lower(), part) for name, part in parts.items()]
    by_file_name = {PurePosixPath(path).name: part for path, part in with_paths}
    book = "workbook.bin" if "workbook.bin" in by_file_name else "workbook.xml"
    links = ElementTree.fromstring(by_file_name[f"{book}.rels"])
    targets = {link.get("Id"): link.get("Target", "").lower() for link in links}
    read_links = _xlsb_sheet_links if book == "workbook.bin" else _xlsx_sheet_links
    for sheet, link_id in read_links(by_file_name[book]):
        # A target may be relative or absolute, so only its folder and file name are compared.
        ending = "/".join(targets.get(link_id, "").split("/")[-2:])
        matches = (part for path, part in with_paths if ending and path.endswith(ending))
        yield sheet, next(matches, b"")


def _xlsx_sheet_links(book: bytes) -> Iterator[tuple[str, str]]:
    """Yield each sheet's name and the id of its link, from the workbook part of an xlsx file."""
    for sheet in ElementTree.fromstring(book).iterfind("{*}sheets/{*}sheet"):
        link_ids = (value for key, value in sheet.attrib.items() if key.endswith("}id"))
        yield sheet.get("name", ""), next(link_ids, "")


def _xlsb_sheet_links(book: bytes) -> Iterator[tuple[str, str]]:
    """Yield each sheet's name and the id of its link, from the workbook part of an xlsb file."""
    for record_type, record in _xlsb_records(book):
        if record_type == _XLSB_SHEET_ENTRY:
            # After two numbers come the id and the name, each in UTF-16 after its length.
            id_length = int.from_bytes(record[8:12], "little")
            id_end = 12 + 2 * id_length
            link_id = record[12:id_end].decode("utf-16-le", "replace")
            name = record[id_end + 4 :].decode("utf-16-le", "replace")
            yield name, link_id


def _xlsb_records(part: bytes) -> Iterator[tuple[int, bytes]]:
    """Yield the type and the content of each record in a part of an xlsb file."""
    position = 0
    while position < len(part):
        record_type, position = _xlsb_integer(part, position)
        size, position = _xlsb_integer(part, position)
        yield record_type, part[position : position + size]
        position += size


def _xlsb_integer(part: bytes, position: int) -> tuple[int, int]:
    """Read the type or the size of a record, and return it with the position that follows it.

    It takes up to four bytes. Each holds seven bits, and its top bit says that another follows.
    """
    number = 0
    for shift in (0, 7, 14, 21):
        byte = part[position]
        position += 1
        number |= (byte & 0x7F) << shift
        if byte < 0x80:
            break
    return number, position


def _sheet_extent(sheet: bytes) -> Extent:
    """Measure a sheet of an xlsx or xlsb file from its cells.

    The size that a sheet states is of no use, since it also counts cells that are only formatted.
    """
    if sheet.startswith(_XLSB_SHEET_START):
        return _xlsb_extent(sheet)
    xml = pl.Series([sheet.decode("utf-8", "replace")])
    cells = xml.str.extract_all(_FILLED_CELL)[0]
    if cells.is_empty():
        return _extent_without_addresses(xml)
    columns = cells.str.extract(r"""\sr=["']([A-Z]+)""").unique()
    last_column = max(columns, key=lambda letters: (len(letters), letters))
    rows = cells.str.extract(r"""\sr=["'][A-Z]+(\d{1,18})""").cast(pl.Int64)
    return Extent(int(rows.to_numpy().max()), _column_number(last_column), len(cells))


def _xlsb_extent(sheet: bytes) -> Extent:
    """Measure a sheet of an xlsb file, in which a row's record comes before those of its cells."""
    row = 0
    last_row = 0
    last_column = 0
    n_values = 0
    for record_type, record in _xlsb_records(sheet):
        # The record of a row begins with its index, and that of a cell with its column's index.
        number = int.from_bytes(record[:4], "little") + 1
        if record_type == _XLSB_ROW:
            row = number
        elif record_type in _XLSB_FILLED_CELLS:
            last_row = max(last_row, row)
            last_column = max(last_column, number)
            n_values += 1
    return Extent(last_row, last_column, n_values)


def _extent_without_addresses(xml: pl.Series) -> Extent:
    """Measure an xlsx sheet whose cells give no address, and so simply follow one another.

    `xml` has one element, the text of the whole sheet.
    """
    rows = xml.str.split("row>")[0]
    n_cells = rows.str.count_matches(r"<(\w+:)?c[\s/>]").to_numpy()
    n_values = rows.str.count_matches(r"<(\w+:)?(v|is)>").to_numpy()
    stated_numbers = rows.str.extract(r"""row\s(?:[^>]*\s)?r=["'](\d{1,18})""").cast(pl.Int64)
    row_numbers = np.maximum(stated_numbers.fill_null(0).to_numpy(), np.arange(len(rows)) + 1)
    last_row = int(row_numbers[n_values > 0].max(initial=0))
    last_column = int(n_cells[n_values > 0].max(initial=0))
    return Extent(last_row, last_column, int(n_values.sum()))


def _ods_extents(content: bytes) -> dict[str, Extent]:
    """Measure each sheet of an ods file that has a value, from its content.xml.

    One element there may stand for many equal rows or cells, but it counts as only one value.
    """
    extents: dict[str, Extent] = {}
    sheet = ""
    row = 0
    column = 0

    def start_element(tag: str, attributes: dict[str, str]) -> None:
        """Move to the sheet, row or cell that this element begins, and count it if it is filled."""
        nonlocal sheet, row, column
        if tag == "table:table":
            sheet = attributes.get("table:name", "")
            row = 0
        elif tag == "table:table-row":
            row += _ods_repeats(attributes, "rows")
            column = 0
        elif tag.endswith("table-cell"):
            column += _ods_repeats(attributes, "columns")
            if any(key.startswith("office:") or key == "table:formula" for key in attributes):
                so_far = extents.get(sheet, Extent())
                extents[sheet] = Extent(row, max(column, so_far.columns), so_far.values + 1)

    parser = expat.ParserCreate()
    parser.StartElementHandler = start_element
    parser.Parse(content, True)
    return extents


def _ods_repeats(attributes: dict[str, str], dimension: str) -> int:
    """Return how many "rows" or "columns" an element of an ods file stands for."""
    count = attributes.get(f"table:number-{dimension}-repeated", "")
    return int(count) if count.isdecimal() else 1


def _duration_as_text(match: re.Match[bytes]) -> bytes:
    """Rewrite an ods duration as text such as "36:00:00", since fastexcel has no type for it."""
    sign = match[1]
    days, hours, minutes, seconds = (int(part or 0) for part in match.group(2, 3, 4, 5))
    # The point and nine digits are as much as nanoseconds can hold.
    fraction = (match[6] or b"")[:10]
    total_seconds = ((days * 24 + hours) * 60 + minutes) * 60 + seconds
    total_minutes, seconds = divmod(total_seconds, 60)
    hours, minutes = divmod(total_minutes, 60)
    return b'office:string-value="%b%d:%02d:%02d%b"' % (sign, hours, minutes, seconds, fraction)


def _column_number(letters: str) -> int:
    """Return the number of a sheet's column from its letters: 1 for A, and 27 for AA."""
    number = 0
    for letter in letters:
        number = 26 * number + ord(letter) - ord("A") + 1
    return number


def _column_letters(number: int) -> str:
    """Return the letters of a sheet's column from its number: A for 1, and AA for 27."""
    leading, last = divmod(number - 1, 26)
    return (_column_letters(leading) if leading else "") + chr(ord("A") + last)
