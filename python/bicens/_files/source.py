"""This module loads a file's bytes, recognises their format, and decodes them as text."""

import codecs
import io
import re
import sys
from collections.abc import Iterable
from dataclasses import dataclass
from os import PathLike
from pathlib import Path
from typing import IO, Any

from bicens._errors import DataError, first_line, warn
from bicens._files.archives import choose_table, unpack
from bicens._runtime.options import option

# The bytes with which a file of each format begins. Any other file is taken for delimited text.
_SIGNATURES = {
    "parquet": rb"PAR1\x15",
    "arrow": rb"ARROW1\0|\xff\xff\xff\xff",
    "excel": rb"PK\x03\x04|\xd0\xcf\x11\xe0",
    "stata": rb"<stata_dta>|[\x68-\x73][\x01\x02]\x01",
    "spss": rb"\$FL[23]@",
    "por": rb"(?s).{40,200}SPSS PORT FILE",
    "sas": rb"\0{12}\xc2\xea\x81\x60",
    "xport": rb"HEADER RECORD\*{7}",
    "r": rb"RD[XAB][23]\n|X\n\0\0\0[\2\3]|B\n[\2\3]\0\0\0|A\r?\n[23]\s+\d{6}\s+(131840|197888)\s",
}
FORMATS = ("csv", *_SIGNATURES)
# The first bytes of formats that cannot be read. Each key completes the message "The file is ...".
_UNSUPPORTED = {
    "compressed with Zstandard: unpack it first": rb"\x28\xb5\x2f\xfd",
    "JSON: save it as CSV or Parquet": rb'\s*(\[\s*)?\{\s*"',
    "HTML or XML: save it as CSV or xlsx": rb"(?i)\s*<(!doctype|html|table|\?xml)",
    "a SAS CPORT file: save it with the XPORT engine": rb"\*\*COMPRESSED\*\*",
    "an archive other than zip: unpack it first": rb"(?s)7z\xbc\xaf|Rar!\x1a|.{257}ustar[\0 ]",
    "a PDF: save the table as CSV": rb"%PDF-",
}
# UTF-32 comes first, since its little-endian byte-order mark begins with that of UTF-16.
_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
)


@dataclass(frozen=True)
class FileContent:
    """A FileContent holds the unpacked bytes of one file, with its name and its format."""

    name: str
    """What to call the file in messages."""
    content: bytes
    format: str
    """The file's format, which is one of `FORMATS`."""
    packed_size: int
    """The number of bytes before unpacking, which sets how far the file may expand."""
    table: str | None
    """The table that the user asks for within this file, if any."""
    table_prefix: str
    """The `table` option that chose this file in an archive, with a slash after it, or else ""."""

    @classmethod
    def open(
        cls, path: str | PathLike[str] | IO[Any], format: str | None, table: str | None
    ) -> "FileContent":
        """Load and unpack a file, and recognise its format unless `format` gives it.

        The format goes by the content, since extensions mislead and a pipe has none.
        """
        name, packed = _load(path)
        name, content, inner_table = unpack(name, packed, table)
        table_prefix = f"{table}/" if table and inner_table is None else ""
        if not content or content.isspace():
            raise DataError(f"{name} is empty. Check the export that made it.")
        format = format or _format_of(name, content)
        return cls(name, content, format, len(packed), inner_table, table_prefix)

    def choose(self, names: Iterable[str], noun: str) -> str:
        """Return the one of this file's tables that the user asks for, or else the only one.

        `noun` is what a message calls the tables, such as "data sets".
        """
        return choose_table(list(names), self.table, self.name, noun, self.table_prefix)

    def stream(self) -> io.BytesIO:
        """Return the content as a new binary stream, for a reader that wants an open file."""
        return io.BytesIO(self.content)

    def unreadable(self, error: BaseException) -> DataError:
        """Return the DataError to raise when the format's reader has failed with `error`."""
        cause = first_line(error).rstrip(".")
        return DataError(
            f"{self.name} cannot be read as {self.format}: {cause}. If it is damaged or has a "
            f"password, export it again. Otherwise, name its format with {option('format')}."
        )

    def text(self, encoding: str | None) -> str:
        """Decode the content as text, in which every kind of line end has become a newline.

        Without an `encoding`, the text is UTF-16 or UTF-32 if its first bytes show that. Otherwise
        it is UTF-8 or, failing that, cp1252.
        """
        encoding = encoding or self._evident_encoding()
        try:
            text = self.content.decode(encoding or "utf-8")
        except (LookupError, TypeError) as error:
            raise DataError(f"{option('encoding', encoding)} is not a known encoding.") from error
        except UnicodeDecodeError as error:
            text = self._decode_as_cp1252(error, encoding)
        if "\r" in text:
            # Windows writes CR CR LF where a program gives it CR LF in text mode.
            if "\r\r\n" in text:
                text = re.sub("\r\r\n|\r\n|\r", "\n", text)
            text = text.replace("\r\n", "\n").replace("\r", "\n")
        # DOS ends a file with Ctrl-Z.
        text = text.lstrip("\ufeff").rstrip("\x1a")
        position = text.find("\0")
        if position >= 0:
            line = text.count("\n", 0, position) + 1
            raise DataError(
                f"{self.name} holds a NUL character on line {line}, so it is damaged or is not "
                f"text. Export it again, or name its {option('format')} or {option('encoding')}."
            )
        return text

    def _evident_encoding(self) -> str | None:
        """Return the Unicode encoding that the first bytes show, or None if they show none.

        Without a byte-order mark, the content is UTF-16 if its zero bytes fall mostly at even
        positions or mostly at odd ones. The letters "id" are 69 00 64 00 in little-endian UTF-16.
        """
        for mark, encoding in _BYTE_ORDER_MARKS:
            if self.content.startswith(mark):
                return encoding
        even_bytes = self.content[0:2000:2]
        odd_bytes = self.content[1:2000:2]
        excess_of_even_zeros = even_bytes.count(0) - odd_bytes.count(0)
        if abs(excess_of_even_zeros) > len(even_bytes) / 4:
            return "utf-16-be" if excess_of_even_zeros > 0 else "utf-16-le"
        return None

    def _decode_as_cp1252(self, error: UnicodeDecodeError, encoding: str | None) -> str:
        """Decode content that is not UTF-8 as Western European text, with a warning.

        This is for a file in which Excel on Windows wrote "Zürich". It is an error instead if the
        user named an encoding, if some characters beyond ASCII are valid UTF-8, or if some bytes
        are not text in cp1252.
        """
        line = self.content.count(b"\n", 0, error.start) + 1
        problem = (
            f"{self.name} is not valid {encoding or 'UTF-8'} (byte "
            f"0x{self.content[error.start]:02X} on line {line})"
        )
        remedy = f"name its encoding, as in {option('encoding', 'cp1251')}"
        text = self.content.decode("cp1252", "replace")
        partly_utf8 = not self.content.decode("utf-8", "ignore").isascii()
        if encoding or partly_utf8 or "\ufffd" in text or "\0" in text:
            raise DataError(f"{problem}. Save it as UTF-8, or {remedy}.") from error
        # Numbers are the same in every code page, and distinct labels stay distinct.
        sample = text[max(error.start - 10, 0) : error.start + 10]
        warn(
            f"{problem}, so it was read as Western European (cp1252). If {sample!r} looks wrong, "
            f"{remedy}; {option('encoding', 'cp1252')} confirms the guess."
        )
        return text


def _load(path: str | PathLike[str] | IO[Any]) -> tuple[str, bytes]:
    """Return a name for messages and all the bytes of a path, an open file, or "-" for stdin."""
    if isinstance(path, str) and path == "-":
        if sys.stdin is None:
            raise DataError("Standard input is closed. Pipe the data in, or name a file.")
        return "standard input", sys.stdin.buffer.read()
    if hasattr(path, "read"):
        content = path.read()
        name = str(getattr(path, "name", "the file"))
        return name, content.encode() if isinstance(content, str) else content
    if not isinstance(path, str | PathLike):
        raise DataError(f"Give a path or an open file to read, not {type(path).__name__}.")
    try:
        return str(path), Path(path).expanduser().read_bytes()
    except FileNotFoundError as error:
        raise DataError(f"There is no file {str(path)!r}. Check the path.") from error
    except (OSError, ValueError, RuntimeError) as error:
        cause = getattr(error, "strerror", None) or error
        raise DataError(f"Cannot open {str(path)!r}: {cause}. Check the path.") from error


def _format_of(name: str, content: bytes) -> str:
    """Return the format that a file's first bytes show, or "csv" if they show none.

    A format that is recognised but cannot be read, such as JSON, is an error.
    """
    start = content[:300]
    for format, signature in _SIGNATURES.items():
        if re.match(signature, start):
            return format
    for description, signature in _UNSUPPORTED.items():
        if re.match(signature, start):
            raise DataError(f"{name} is {description}.")
    return "csv"
