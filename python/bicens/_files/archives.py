"""This module unpacks compressed files and zip archives, and limits how far a file may expand."""

import io
import re
import zipfile
import zlib
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from importlib import import_module
from lzma import LZMAError
from pathlib import PurePosixPath
from typing import IO, NamedTuple

from bicens._errors import DataError, listing
from bicens._runtime.options import option

# Each module of the standard library that decompresses, with the first bytes of its files.
_COMPRESSIONS = {"gzip": rb"\x1f\x8b", "bz2": rb"BZh\d1AY", "lzma": rb"\xfd7zXZ"}
_ZIP_SIGNATURES = (b"PK\3\4", b"PK\5\6")
# A file packed this many times over is refused, since an archive can contain itself.
_MOST_LAYERS = 4
# A file may expand to this many bytes, or cells, for each of its own bytes. The limit is generous,
# since compression seldom shrinks a real table even twentyfold.
_MOST_GROWTH = 100
# Any file may unpack to this many bytes, however small it is, because they fit in ordinary memory.
_BYTES_ALWAYS_ALLOWED = 100_000_000
# Any file may expand to this many cells, however small it is, because they too fit in memory.
_CELLS_ALWAYS_ALLOWED = 100_000_000
# No file is unpacked in memory beyond this size.
_MOST_BYTES = 2_000_000_000
# A cell of text takes about this many times the memory of a typed one.
_TEXT_CELL_COST = 5
# The unpacked size is checked after each chunk of this many bytes.
_CHUNK_BYTES = 1 << 22
# The members of an archive that hold no table: hidden and system files, documents and scripts.
_NOT_DATA = (
    r"(?i)(^|/)(\.(?!\.?/)|__MACOSX/|~\$|(read_?me|licen[cs]e|thumbs\.db)[^/]*$)"
    r"|\.(pdf|docx?|rtf|html?|md|xml|json|png|jpe?g|do|dct|sps|sas|r|py|log)$"
)


class Unpacked(NamedTuple):
    """The innermost file of a compressed file or an archive."""

    name: str
    """What to call the file in messages, such as "wave1.csv in study.zip"."""
    content: bytes
    table: str | None
    """The part of the user's `table` option that is left to choose a table within the file."""


def unpack(name: str, content: bytes, table: str | None) -> Unpacked:
    """Remove every layer of compression and archiving, and return the file within.

    `table` chooses among the members of an archive. A workbook is a zip archive too, but stays
    packed, because its reader opens it.
    """
    packed_size = len(content)
    for _ in range(_MOST_LAYERS):
        compression = _compression_of(content)
        with unpacking(name):
            if compression is not None:
                stream = import_module(compression).open(io.BytesIO(content))
                content = _read_within_limit(stream, name, packed_size)
            elif content.startswith(_ZIP_SIGNATURES):
                archive = zipfile.ZipFile(io.BytesIO(content))
                if _is_workbook(archive):
                    size = sum(entry.file_size for entry in archive.filelist)
                    _check_bytes(size, name, packed_size)
                    return Unpacked(name, content, table)
                member, table = _choose_member(archive, name, table)
                name = f"{member} in {name}"
                _check_bytes(archive.getinfo(member).file_size, name, packed_size)
                content = _read_within_limit(archive.open(member), name, packed_size)
            else:
                return Unpacked(name, content, table)
    raise DataError(f"{name} is packed {_MOST_LAYERS} or more times over. Unpack it first.")


@contextmanager
def unpacking(name: str) -> Iterator[None]:
    """Turn any failure to unpack within this block into a DataError that names the file."""
    try:
        yield
    except DataError:
        raise
    except MemoryError as error:
        raise DataError(f"{name} cannot be unpacked: it is too large for memory.") from error
    except RuntimeError as error:  # zipfile raises this for a password or an unknown method.
        cause = "it has a password" if "password" in str(error) else error
        raise DataError(f"{name} cannot be unpacked: {cause}. Unpack it first.") from error
    except (OSError, EOFError, ValueError, LZMAError, zlib.error, zipfile.BadZipFile) as error:
        verb = "read as excel or zip" if isinstance(error, zipfile.BadZipFile) else "unpacked"
        raise DataError(f"{name} cannot be {verb}: {error}. Copy it again.") from error


def choose_table(
    names: Sequence[str], table: str | None, file_name: str, noun: str, prefix: str = ""
) -> str:
    """Return the one of `names` that the user's `table` option asks for, or else the only one.

    Case is ignored where that leaves one match. In messages, `noun` is what to call the choices,
    such as "data sets", and `prefix` is the part of the option that chose the file in its archive.
    """
    if table is None and len(names) == 1:
        return names[0]
    if table is None:
        raise DataError(
            f"{file_name} holds several {noun}: {listing(names)}. "
            f"Choose one, as in {option('table', prefix + names[0])}."
        )
    if table in names:
        return table
    alike = [name for name in names if name.casefold() == table.casefold()]
    if len(alike) != 1:
        raise DataError(f"{file_name} has no table {table!r}. Its {noun} are {listing(names)}.")
    return alike[0]


def most_cells(size: int, *, of_text: bool = False) -> int:
    """Return the number of cells that a file of `size` bytes may expand to in memory."""
    cost = _TEXT_CELL_COST if of_text else 1
    return max(_CELLS_ALWAYS_ALLOWED // cost, _MOST_GROWTH * size)


def check_cells(n_cells: int, name: str, size: int, remedy: str, *, of_text: bool = False) -> None:
    """Raise a DataError if `n_cells` are more than a file of `size` bytes may expand to."""
    limit = most_cells(size, of_text=of_text)
    if n_cells > limit:
        raise DataError(
            f"{name} would expand to {n_cells:,} cells in memory, and the limit for a file of "
            f"{size:,} bytes is {limit:,}. {remedy}"
        )


def _compression_of(content: bytes) -> str | None:
    """Return the name of the module that decompresses these bytes, or None if none does."""
    for module, signature in _COMPRESSIONS.items():
        if re.match(signature, content):
            return module
    return None


def _check_bytes(size: int, name: str, packed_size: int) -> None:
    """Raise a DataError if `size` bytes are more than a file of `packed_size` may unpack to."""
    limit = min(max(_BYTES_ALWAYS_ALLOWED, _MOST_GROWTH * packed_size), _MOST_BYTES)
    if size > limit:
        raise DataError(
            f"{name} unpacks to more than {limit // 10**6:,} MB, the limit for a file of "
            f"{packed_size:,} bytes. If it really holds so much, unpack it first, or save it as "
            "Parquet."
        )


def _read_within_limit(stream: IO[bytes], name: str, packed_size: int) -> bytes:
    """Read a decompressing stream to its end, and refuse it as soon as it grows too large."""
    unpacked = io.BytesIO()
    with stream:
        while chunk := stream.read(_CHUNK_BYTES):
            unpacked.write(chunk)
            _check_bytes(unpacked.tell(), name, packed_size)
    return unpacked.getvalue()


def _is_workbook(archive: zipfile.ZipFile) -> bool:
    """Say whether a zip archive has the parts of an Office or OpenDocument file."""
    names = {name.lower() for name in archive.namelist()}
    return "[content_types].xml" in names or {"mimetype", "content.xml"} <= names


def _choose_member(
    archive: zipfile.ZipFile, name: str, table: str | None
) -> tuple[str, str | None]:
    """Return the member of an archive to read, and what is left of the `table` option.

    `table` names a member by its full path or by its file name alone. It may go on to name a table
    within the member: "waves.rda/first" gives ("waves.rda", "first"). If it names no member, and
    only one member can hold data, then all of `table` is left for that member.
    """
    files = [entry.filename for entry in archive.filelist if not entry.is_dir()]
    data_files = [file for file in files if not re.search(_NOT_DATA, file)]
    if table is not None:
        file_names = [PurePosixPath(file).name for file in files]
        for spellings in (files, file_names):
            matches = [
                (file, spelling)
                for file, spelling in zip(files, spellings, strict=True)
                if table == spelling or table.startswith(f"{spelling}/")
            ]
            if len(matches) == 1:
                member, spelling = matches[0]
                inner_table = table[len(spelling) + 1 :]
                return member, inner_table or None
    if not data_files:
        raise DataError(
            f"{name} is an archive with no table. It holds {listing(files) or 'nothing'}."
        )
    if len(data_files) == 1:
        return data_files[0], table
    return choose_table(data_files, table, name, "files"), None
