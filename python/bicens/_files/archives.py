"""Compressed files and archives, and how much a small file may grow into."""

import io
import re
import zipfile
import zlib
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from importlib import import_module
from lzma import LZMAError
from pathlib import PurePosixPath
from typing import IO

from bicens._errors import DataError, listing
from bicens._runtime.options import option

_COMPRESSIONS = {"gzip": rb"\x1f\x8b", "bz2": rb"BZh\d1AY", "lzma": rb"\xfd7zXZ"}
_MOST_LAYERS = 4
# Real tables seldom shrink to less than a twentieth.
_MOST_GROWTH = 100
_BYTES_ALWAYS_ALLOWED, _MOST_BYTES = 100_000_000, 2_000_000_000
_CELLS_ALWAYS_ALLOWED = 100_000_000
# A cell of text takes several times the memory of a typed one.
_TEXT_CELL_COST = 5
_CHUNK = 1 << 22
_NOT_DATA = (
    r"(?i)(^|/)(\.(?!\.?/)|__MACOSX/|~\$|(read_?me|licen[cs]e|thumbs\.db)[^/]*$)"
    r"|\.(pdf|docx?|rtf|html?|md|xml|json|png|jpe?g|do|dct|sps|sas|r|py|log)$"
)


def unpack(name: str, content: bytes, table: str | None) -> tuple[str, bytes, str | None]:
    """The name and bytes of the file within, and what `table` still has to choose inside it."""
    packed = len(content)
    for _ in range(_MOST_LAYERS):
        module = next((key for key, mark in _COMPRESSIONS.items() if re.match(mark, content)), None)
        with unpacking(name):
            if module is not None:
                content = _limited(import_module(module).open(io.BytesIO(content)), name, packed)
            elif content.startswith((b"PK\3\4", b"PK\5\6")):
                archive = zipfile.ZipFile(io.BytesIO(content))
                if _is_workbook(archive):
                    _check_bytes(sum(each.file_size for each in archive.filelist), name, packed)
                    return name, content, table
                member, table = _member(archive, name, table)
                name = f"{member} in {name}"
                _check_bytes(archive.getinfo(member).file_size, name, packed)
                content = _limited(archive.open(member), name, packed)
            else:
                return name, content, table
    raise DataError(f"{name} is packed {_MOST_LAYERS} or more times over. Unpack it first.")


@contextmanager
def unpacking(name: str) -> Iterator[None]:
    try:
        yield
    except DataError:
        raise
    except MemoryError as error:
        raise DataError(f"{name} cannot be unpacked: it is too large for memory.") from error
    except RuntimeError as error:  # zipfile's word for a password or an unknown method
        cause = "it has a password" if "password" in str(error) else error
        raise DataError(f"{name} cannot be unpacked: {cause}. Unpack it first.") from error
    except (OSError, EOFError, ValueError, LZMAError, zlib.error, zipfile.BadZipFile) as error:
        verb = "read as excel or zip" if isinstance(error, zipfile.BadZipFile) else "unpacked"
        raise DataError(f"{name} cannot be {verb}: {error}. Copy it again.") from error


def choose_table(
    names: Sequence[str], table: str | None, name: str, what: str, within: str = ""
) -> str:
    """The table that the user names, or else the only one. `within` leads to their file."""
    if table is None and len(names) == 1:
        return names[0]
    if table is None:
        raise DataError(
            f"{name} holds several {what}: {listing(names)}. "
            f"Choose one, as in {option('table', within + names[0])}."
        )
    alike = [each for each in names if each.casefold() == table.casefold()]
    if table not in names and len(alike) != 1:
        raise DataError(f"{name} has no table {table!r}. Its {what} are {listing(names)}.")
    return table if table in names else alike[0]


def most_cells(size: int, *, of_text: bool = False) -> int:
    """How many a file of so many bytes may hold."""
    return max(_CELLS_ALWAYS_ALLOWED // (_TEXT_CELL_COST if of_text else 1), _MOST_GROWTH * size)


def check_cells(cells: int, name: str, size: int, remedy: str, *, of_text: bool = False) -> None:
    if cells > (most := most_cells(size, of_text=of_text)):
        raise DataError(
            f"{name} would expand to {cells:,} cells in memory, and the limit for a file of "
            f"{size:,} bytes is {most:,}. {remedy}"
        )


def _check_bytes(size: int, name: str, packed: int) -> None:
    most = min(max(_BYTES_ALWAYS_ALLOWED, _MOST_GROWTH * packed), _MOST_BYTES)
    if size > most:
        raise DataError(
            f"{name} unpacks to more than {most // 10**6:,} MB, the limit for a file of "
            f"{packed:,} bytes. If it really holds so much, unpack it first, or save it as Parquet."
        )


def _limited(stream: IO[bytes], name: str, packed: int) -> bytes:
    unpacked = io.BytesIO()
    with stream:
        while chunk := stream.read(_CHUNK):
            unpacked.write(chunk)
            _check_bytes(unpacked.tell(), name, packed)
    return unpacked.getvalue()


def _is_workbook(archive: zipfile.ZipFile) -> bool:
    names = {each.lower() for each in archive.namelist()}
    return "[content_types].xml" in names or {"mimetype", "content.xml"} <= names


def _member(archive: zipfile.ZipFile, name: str, table: str | None) -> tuple[str, str | None]:
    """The file to read. In "waves.rda/first", the rest names a table within it."""
    files = [each.filename for each in archive.filelist if not each.is_dir()]
    data = [file for file in files if not re.search(_NOT_DATA, file)]
    if table is not None:
        for spell in (str, lambda file: PurePosixPath(file).name):
            found = [file for file in files if f"{table}/".startswith(f"{spell(file)}/")]
            if len(found) == 1:
                return found[0], table[len(spell(found[0])) + 1 :] or None
    if not data:
        raise DataError(
            f"{name} is an archive with no table. It holds {listing(files) or 'nothing'}."
        )
    if len(data) == 1:
        return data[0], table
    return choose_table(data, table, name, "files"), None
