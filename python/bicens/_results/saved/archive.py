"""A saved fit is a zip of three members, which this module writes and opens within limits.

`format.json` holds the number of the format, `fit.json` the list of entries that describe the fit,
and `arrays.bin` the content of all its arrays, one after another. That last member is not
compressed, so the arrays never take more memory than the file takes on the disk.
"""

import json
import zipfile
from pathlib import Path
from typing import IO, Any, NamedTuple

import numpy as np

from bicens._core import VERSION
from bicens._errors import DataError
from bicens._runtime.drafts import draft_of
from bicens._runtime.options import either

HEADER = "format.json"
ENTRIES = "fit.json"
ARRAYS = "arrays.bin"
# Each member may have this many bytes. Parsed JSON takes up to 25 times its size in memory.
MOST_BYTES = {HEADER: 2**12, ENTRIES: 2**28, ARRAYS: 2**34}
# Brackets in JSON may nest this deep, which is as far as polars reads an expression.
MOST_JSON_DEPTH = 128

_NOT_STRUCTURE = bytes(set(range(256)) - set(b'[]{}"'))
_ZIP_START = b"PK\x03\x04"
_PICKLE_START = b"\x80"


class Damaged(Exception):
    """A file does not hold what `save` writes. The message is a clause that says how."""


class Content(NamedTuple):
    """The Content of an archive is its parsed entries, and the open stream of its arrays."""

    entries: Any
    arrays: IO[bytes]
    n_bytes: int
    """The size of the entries and the arrays together."""


def write_archive(path: Path, number: int, entries: list[Any], arrays: list[bytes]) -> None:
    """Write the archive of a fit in the format of this number, or leave `path` as it was."""
    header = json.dumps({"format": number, "bicens": VERSION})
    text = json.dumps(entries, separators=(",", ":"), allow_nan=False)
    n_array_bytes = sum(map(len, arrays))
    for name, size in ((ENTRIES, len(text)), (ARRAYS, n_array_bytes)):
        if size > MOST_BYTES[name]:
            raise DataError(
                f"This fit is too large to save: {_excess(name, size)}. Save it with "
                f"{either('rows=False', '--no-rows')}, save fewer groups in each file, or pickle "
                "it."
            )
    with draft_of(path) as draft, zipfile.ZipFile(draft, "w") as archive:
        # A ZipInfo has a fixed date, so the same fit always gives the same file.
        archive.writestr(zipfile.ZipInfo(HEADER), header)
        archive.writestr(zipfile.ZipInfo(ENTRIES), text, zipfile.ZIP_DEFLATED)
        member = zipfile.ZipInfo(ARRAYS)
        member.file_size = n_array_bytes
        with archive.open(member, "w") as stream:
            stream.writelines(arrays)


def open_archive(file: IO[bytes], path: Path) -> zipfile.ZipFile:
    """Open a file as a zip, and refuse one that `save` cannot have written."""
    start = file.read(len(_ZIP_START))
    if start.startswith(_PICKLE_START):
        raise DataError(
            f"{path} seems to be a pickle, which bicens.load does not open because a pickle can "
            "run any code. If you trust it, open it with pickle.load, and then save the fit."
        )
    if start == _ZIP_START:
        archive = zipfile.ZipFile(file)
        if HEADER in archive.namelist():
            return archive
    raise DataError(
        f"{path} is not a saved fit. bicens.load opens the files that a fit's save() writes, and "
        "bicens.read opens tables of data."
    )


def format_number(archive: zipfile.ZipFile) -> int:
    """Return the number of the format in which an archive was written."""
    number = _read_json(archive, HEADER)["format"]
    if type(number) is not int:
        raise Damaged("its format is not a whole number")
    return number


def read_content(archive: zipfile.ZipFile, file_size: int) -> Content:
    """Parse an archive's entries and open its arrays, if the sizes that it declares are allowed."""
    arrays = _member(archive, ARRAYS)
    if arrays.compress_type != zipfile.ZIP_STORED or arrays.file_size > file_size:
        raise Damaged("its arrays are compressed, or are said to be larger than the file")
    entries = _read_json(archive, ENTRIES)
    n_bytes = arrays.file_size + archive.getinfo(ENTRIES).file_size
    return Content(entries, archive.open(arrays), n_bytes)


def parse_json(text: bytes) -> Any:
    """Parse JSON in UTF-8, and refuse it beforehand if its brackets nest too deep."""
    unescaped = text.replace(b"\\\\", b"").replace(b'\\"', b"")
    marks = np.frombuffer(unescaped.translate(None, _NOT_STRUCTURE), np.uint8)
    is_quote = marks == ord('"')
    is_in_string = np.logical_xor.accumulate(is_quote)
    brackets = marks[~is_in_string & ~is_quote]
    is_opening = (brackets == ord("[")) | (brackets == ord("{"))
    depths = np.where(is_opening, np.int8(1), np.int8(-1)).cumsum(dtype=np.int32)
    if depths.max(initial=0) > MOST_JSON_DEPTH:
        raise Damaged(f"its JSON nests deeper than the limit of {MOST_JSON_DEPTH} levels")
    return json.loads(text.decode("utf-8"))


def _read_json(archive: zipfile.ZipFile, name: str) -> Any:
    """Read and parse a member that holds JSON."""
    member = _member(archive, name)
    with archive.open(member) as stream:
        # Given a size, zipfile inflates no more than that, whatever the member really holds.
        return parse_json(stream.read(member.file_size))


def _member(archive: zipfile.ZipFile, name: str) -> zipfile.ZipInfo:
    """Return the description of a member, and refuse one that is absent or too large."""
    if name not in archive.namelist():
        raise Damaged(f"it lacks {name}")
    member = archive.getinfo(name)
    if member.file_size > MOST_BYTES[name]:
        raise DataError(
            f"{archive.filename} is too large to open: {_excess(name, member.file_size)}. "
            "save() writes no such file, so ask for another copy."
        )
    # zipfile puts no bound on what the other methods of compression inflate at once.
    if member.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
        raise Damaged(f"{name} is compressed by a method that save() does not use")
    return member


def _excess(name: str, size: int) -> str:
    """Return the part of an error message that gives a zip member's size and the limit on it."""
    return f"{name} takes {size:,} bytes, and the limit is {MOST_BYTES[name]:,}"
