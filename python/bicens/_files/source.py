"""The bytes of a file, and the format and text that they hold."""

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
_UNSUPPORTED = {
    "compressed with Zstandard: unpack it first": rb"\x28\xb5\x2f\xfd",
    "JSON: save it as CSV or Parquet": rb'\s*(\[\s*)?\{\s*"',
    "HTML or XML: save it as CSV or xlsx": rb"(?i)\s*<(!doctype|html|table|\?xml)",
    "a SAS CPORT file: save it with the XPORT engine": rb"\*\*COMPRESSED\*\*",
    "an archive other than zip: unpack it first": rb"(?s)7z\xbc\xaf|Rar!\x1a|.{257}ustar[\0 ]",
    "a PDF: save the table as CSV": rb"%PDF-",
}
# UTF-32 comes first, since its little-endian mark begins with that of UTF-16.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
)


@dataclass(frozen=True)
class FileContent:
    name: str
    content: bytes
    format: str
    packed_size: int
    table: str | None
    """The one that the user asks for, if the file may hold several."""
    member: str
    """What the user has given to choose this file in an archive."""

    @classmethod
    def open(
        cls, path: str | PathLike[str] | IO[Any], format: str | None, table: str | None
    ) -> "FileContent":
        """The format goes by the content, since extensions mislead and a pipe has none."""
        name, packed = _load(path)
        name, content, inner = unpack(name, packed, table)
        member = f"{table}/" if table and inner is None else ""
        if not content or content.isspace():
            raise DataError(f"{name} is empty. Check the export that made it.")
        return cls(name, content, format or _format_of(name, content), len(packed), inner, member)

    def choose(self, names: Iterable[str], what: str) -> str:
        return choose_table(list(names), self.table, self.name, what, self.member)

    def stream(self) -> io.BytesIO:
        return io.BytesIO(self.content)

    def unreadable(self, error: BaseException) -> DataError:
        cause = first_line(error).rstrip(".")
        return DataError(
            f"{self.name} cannot be read as {self.format}: {cause}. If it is damaged or has a "
            f"password, export it again. Otherwise, name its format with {option('format')}."
        )

    def text(self, encoding: str | None) -> str:
        """The content decoded, with a newline at the end of each line."""
        encoding = encoding or self._marked_encoding()
        try:
            text = self.content.decode(encoding or "utf-8")
        except (LookupError, TypeError) as error:
            raise DataError(f"{option('encoding', encoding)} is not a known encoding.") from error
        except UnicodeDecodeError as error:
            text = self._legacy_text(error, encoding)
        if "\r" in text:
            text = re.sub("\r\r\n|\r\n|\r", "\n", text) if "\r\r\n" in text else text
            text = text.replace("\r\n", "\n").replace("\r", "\n")
        # DOS ends a file with Ctrl-Z.
        text = text.lstrip("\ufeff").rstrip("\x1a")
        if (position := text.find("\0")) >= 0:
            line = text.count("\n", 0, position) + 1
            raise DataError(
                f"{self.name} holds a NUL character on line {line}, so it is damaged or is not "
                f"text. Export it again, or name its {option('format')} or {option('encoding')}."
            )
        return text

    def _marked_encoding(self) -> str | None:
        for mark, encoding in _MARKS:
            if self.content.startswith(mark):
                return encoding
        even, odd = self.content[0:2000:2], self.content[1:2000:2]
        if 4 * abs(even.count(0) - odd.count(0)) > len(even):
            return "utf-16-be" if even.count(0) > odd.count(0) else "utf-16-le"
        return None

    def _legacy_text(self, error: UnicodeDecodeError, encoding: str | None) -> str:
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
    start = content[:300]
    for format, signature in _SIGNATURES.items():
        if re.match(signature, start):
            return format
    for description, signature in _UNSUPPORTED.items():
        if re.match(signature, start):
            raise DataError(f"{name} is {description}.")
    return "csv"
