"""What must be seen, or mended, in a zipped workbook before fastexcel opens it.

fastexcel lays a sheet out as one rectangle from A1, and ends the process if that does not fit.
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

_CELLS_ALWAYS_ALLOWED, _MOST_CELLS_PER_VALUE = 5_000_000, 20
_FILLED_CELL = r"""<(?:\w+:)?c\s(?:[^>]*\s)?r=["'][A-Z]+\d+["'](?:[^>]*[^/])?>\s*<[^/]"""
# The built-in formats of East Asian and Thai dates and times, which fastexcel takes for numbers.
_LOCAL_DATES = (
    rb"""(<(?:\w+:)?xf\s[^>]*?numFmtId=["'])(?:2[7-9]|3[0-6]|5[0-8]|7[1-9]|8[01])(?=["'])"""
)
_ODS_TIME = rb'office:time-value="(-?)P(?:(\d+)D)?T?(?:(\d+)H)?(?:(\d+)M)?(?:(\d+)(\.\d+)?S)?"'
_ODS_ERROR = rb'office:string-value=""(?=[^>]*calcext:value-type="error")'


@dataclass(frozen=True)
class Extent:
    """The last row and column with a value, from 1, and how many cells have one."""

    rows: int = 0
    columns: int = 0
    values: int = 0

    @property
    def is_too_large(self) -> bool:
        most = max(_CELLS_ALWAYS_ALLOWED, _MOST_CELLS_PER_VALUE * self.values)
        return self.rows * self.columns > most

    def check(self, sheet: str, name: str) -> None:
        if self.is_too_large:
            raise DataError(
                f"Sheet {sheet!r} of {name} reaches to cell {_letters(self.columns)}{self.rows}, "
                f"which makes {self.rows * self.columns:,} cells, nearly all empty or repeated. "
                f"The limit is {_CELLS_ALWAYS_ALLOWED:,}, or {_MOST_CELLS_PER_VALUE} for each "
                "value. Delete the stray cells in its last row and column, or copy the table to a "
                "new file."
            )


def inspect(source: FileContent) -> tuple[bytes, dict[str, Extent]]:
    """The bytes to open, and each sheet's extent. An xls file is small enough to open first."""
    if not source.content.startswith(b"PK"):
        return source.content, {}
    try:
        with unpacking(source.name), zipfile.ZipFile(source.stream()) as archive:
            parts = {name: archive.read(name) for name in archive.namelist()}
        if "content.xml" in parts:
            extents = _ods_extents(parts["content.xml"])
            # These sheets are all laid out as soon as the file is opened.
            for sheet, extent in extents.items():
                extent.check(sheet, source.name)
            timed = re.sub(_ODS_TIME, _clock, parts["content.xml"])
            mended = {"content.xml": re.sub(_ODS_ERROR, b"", timed)}
        else:
            extents = {sheet: _extent(part) for sheet, part in _sheets(parts)}
            styles = [name for name in parts if name.lower().endswith("styles.xml")]
            mended = {name: re.sub(_LOCAL_DATES, rb"\g<1>22", parts[name]) for name in styles}
    except (expat.ExpatError, ElementTree.ParseError, LookupError) as error:
        raise source.unreadable(error) from error
    if all(parts[name] == part for name, part in mended.items()):
        return source.content, extents
    content = io.BytesIO()
    with zipfile.ZipFile(content, "w") as archive:
        for name, part in (parts | mended).items():
            archive.writestr(name, part)
    return content.getvalue(), extents


def _sheets(parts: dict[str, bytes]) -> Iterator[tuple[str, bytes]]:
    by_name = {PurePosixPath(name.replace("\\", "/")).name.lower(): name for name in parts}
    book = "workbook.bin" if "workbook.bin" in by_name else "workbook.xml"
    links = ElementTree.fromstring(parts[by_name[f"{book}.rels"]])
    targets = {link.get("Id"): link.get("Target", "").lower() for link in links}
    for sheet, link in _sheet_links(parts[by_name[book]], book):
        path = "/".join(targets.get(link, "").split("/")[-2:])
        found = (
            part for name, part in parts.items() if name.replace("\\", "/").lower().endswith(path)
        )
        yield sheet, next(found, b"") if path else b""


def _sheet_links(book: bytes, name: str) -> Iterator[tuple[str, str]]:
    if name.endswith(".xml"):
        for sheet in ElementTree.fromstring(book).iterfind("{*}sheets/{*}sheet"):
            links = (value for key, value in sheet.attrib.items() if key.endswith("}id"))
            yield sheet.get("name", ""), next(links, "")
        return
    for kind, record in _records(book):
        if kind == 0x9C:  # a sheet: two numbers, then its link and name, each after its length
            end = 12 + 2 * int.from_bytes(record[8:12], "little")
            yield (
                record[end + 4 :].decode("utf-16-le", "replace"),
                record[12:end].decode("utf-16-le", "replace"),
            )


def _records(part: bytes) -> Iterator[tuple[int, bytes]]:
    """Of an xlsb part. Each starts with its kind and its size, at seven bits to a byte."""
    place = 0
    while place < len(part):
        head = [0, 0]
        for field in (0, 1):
            for shift in range(0, 28, 7):
                byte, place = part[place], place + 1
                head[field] |= (byte & 127) << shift
                if byte < 128:
                    break
        yield head[0], part[place : place + head[1]]
        place += head[1]


def _extent(sheet: bytes) -> Extent:
    """From the cells themselves, since a sheet's stated size also counts merely formatted ones."""
    if sheet.startswith(b"\x81\x01"):
        row = rows = columns = values = 0
        for kind, record in _records(sheet):
            place = int.from_bytes(record[:4], "little") + 1
            if kind == 0:
                row = place
            elif 2 <= kind <= 11:
                rows, columns, values = max(rows, row), max(columns, place), values + 1
        return Extent(rows, columns, values)
    text = pl.Series([sheet.decode("utf-8", "replace")])
    cells = text.str.extract_all(_FILLED_CELL)[0]
    if cells.is_empty():
        return _unplaced_extent(text)
    letters = cells.str.extract(r"""\sr=["']([A-Z]+)""").unique()
    last = max(letters, key=lambda column: (len(column), column))
    columns = sum(26**place * (ord(letter) - 64) for place, letter in enumerate(last[::-1]))
    numbers = cells.str.extract(r"""\sr=["'][A-Z]+(\d{1,18})""").cast(pl.Int64)
    return Extent(int(numbers.to_numpy().max()), columns, len(cells))


def _unplaced_extent(text: pl.Series) -> Extent:
    """Cells need not say where they are, and then follow one another."""
    rows = text.str.split("row>")[0]
    widths = rows.str.count_matches(r"<(\w+:)?c[\s/>]").to_numpy()
    values = rows.str.count_matches(r"<(\w+:)?(v|is)>").to_numpy()
    numbers = rows.str.extract(r"""row\s(?:[^>]*\s)?r=["'](\d{1,18})""").cast(pl.Int64)
    last = np.maximum(numbers.fill_null(0).to_numpy(), np.arange(len(rows)) + 1)
    height, width = (int(each[values > 0].max(initial=0)) for each in (last, widths))
    return Extent(height, width, int(values.sum()))


def _ods_extents(content: bytes) -> dict[str, Extent]:
    extents: dict[str, Extent] = {}
    sheet, row, column = "", 0, 0

    def start(tag: str, attributes: dict[str, str]) -> None:
        nonlocal sheet, row, column
        if tag == "table:table":
            sheet, row = attributes.get("table:name", ""), 0
        elif tag == "table:table-row":
            row, column = row + _repeats(attributes, "rows"), 0
        elif tag.endswith("table-cell"):
            column += _repeats(attributes, "columns")
            if any(key.startswith("office:") or key == "table:formula" for key in attributes):
                seen = extents.get(sheet, Extent())
                extents[sheet] = Extent(row, max(column, seen.columns), seen.values + 1)

    parser = expat.ParserCreate()
    parser.StartElementHandler = start
    parser.Parse(content, True)
    return extents


def _repeats(attributes: dict[str, str], what: str) -> int:
    count = attributes.get(f"table:number-{what}-repeated", "")
    return int(count) if count.isdecimal() else 1


def _clock(match: re.Match[bytes]) -> bytes:
    """A duration as text, since fastexcel has no type for it."""
    days, hours, minutes, seconds = (int(part or 0) for part in match.group(2, 3, 4, 5))
    minutes, seconds = divmod(((days * 24 + hours) * 60 + minutes) * 60 + seconds, 60)
    clock = b"%d:%02d:%02d" % (*divmod(minutes, 60), seconds)
    return b'office:string-value="%b%b%b"' % (match[1], clock, (match[6] or b"")[:10])


def _letters(column: int) -> str:
    rest, letter = divmod(column - 1, 26)
    return (_letters(rest) if rest else "") + chr(65 + letter)
