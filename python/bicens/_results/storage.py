"""This module stores a fit as a saved file or as a pickle, and opens it again.

Both forms carry a format number. Both name bicens' classes by the fixed tags of `tags.py`, so a
class can be renamed or moved, and both hold objects as `plain_values.py` takes them apart. Changing
the fields of a class is a new format: raise FORMAT, and add its conversions to the chain in
`migrations`.
"""

import io
import os
import pickle
from pathlib import Path
from types import FunctionType
from typing import IO, Any, Self

import polars as pl

from bicens._errors import BicensError, DataError, first_line
from bicens._results import migrations
from bicens._results.migrations.format_1 import ENTRY_MODULE
from bicens._results.plain_values import fields_of, record, reduce_foreign
from bicens._results.saved import archive
from bicens._results.saved.reading import EntryReader
from bicens._results.saved.writing import EntryWriter
from bicens._results.tags import ROWLESS_TAGS, tag_of
from bicens._runtime.options import either

FORMAT = 3
# The metadata of a dataclass's field that stays behind when its object is stored.
NOT_STORED = {"is_stored": False}
# The earlier formats were only ever pickled.
_FIRST_SAVED_FORMAT = 3
_PROTOCOL = 5


class Stored:
    """A dataclass that derives from Stored saves or pickles its fields, and none of its caches."""

    def save(self, path: str | os.PathLike[str], *, rows: bool = True) -> None:
        """Write this result to a file, which `bicens.load` opens without running any code from it.

        If saving fails, a file that was already at the path stays as it was.

        Args:
            path: The file to write. By custom its name ends in ".bicens".
            rows: Whether to keep the rows of data that the result holds. Without them it still
                predicts and gives its estimates, and whatever needs the rows says so. It is not
                anonymous: a baseline of steps, above all Cox's, still tells of single people.

        Example:
            >>> import pathlib, tempfile
            >>> with tempfile.TemporaryDirectory() as folder:
            ...     path = pathlib.Path(folder, "marriage.bicens")
            ...     marriage.save(path)
            ...     bc.load(path).n_obs
            100
        """
        # A value such as "no" is true, and would save the rows against the user's wish.
        if not isinstance(rows, bool):
            raise DataError(f"rows must be True or False, not {rows!r}.")
        target = _as_path(path)
        writer = EntryWriter(rows=rows)
        writer.add(self if rows else self._without_data())
        try:
            archive.write_archive(target, FORMAT, writer.entries, writer.arrays)
        except OSError as error:
            raise DataError(f"Cannot write {target}: {error.strerror or error}.") from error

    def _without_data(self) -> Self:
        """Return the result as `save(rows=False)` stores it, with `NoRows` in place of its rows.

        A class that holds rows overrides this. One that does not is listed in ROWLESS_TAGS.
        """
        kind = type(self)
        is_overridden = kind._without_data is not Stored._without_data
        if is_overridden or tag_of(kind) in ROWLESS_TAGS:
            return self
        raise DataError(
            f"A {kind.__name__} cannot be saved with {either('rows=False', '--no-rows')}, because "
            "it cannot do without its rows. Save it with them, and treat the file as you treat "
            "the data."
        )

    def __reduce__(self) -> tuple[Any, ...]:
        # The content is bytes, so that the format is checked before any class in it is sought.
        content = io.BytesIO()
        _TagWriter(content, _PROTOCOL).dump(self)
        return restore, (FORMAT, content.getvalue())


def load(path: str | os.PathLike[str]) -> Any:
    """Open the fit, or other result, that `save` wrote to a file.

    Opening runs no code of the file's choosing. A file that is damaged, too large, of another kind
    or from a newer bicens is refused with a `BicensError`.

    Args:
        path: The file to open.

    Example:
        >>> import pathlib, tempfile
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     path = pathlib.Path(folder, "marriage.bicens")
        ...     marriage.save(path)
        ...     bc.load(path).loglik == marriage.loglik
        True
    """
    source = _as_path(path)
    try:
        file = source.open("rb")
    except OSError as error:
        raise DataError(f"Cannot read {source}: {error.strerror or error}.") from error
    try:
        with file:
            return _read_saved(file, source)
    except BicensError:
        raise
    # The libraries that read a damaged file's parts may raise anything.
    except (Exception, pl.exceptions.PanicException) as error:
        cause = first_line(error).rstrip(".")
        if not isinstance(error, archive.Damaged):
            cause = f"it is cut short or altered ({type(error).__name__}: {cause})"
        raise DataError(
            f"{source} is damaged, and cannot be opened: {cause}. Copy the file or save the fit "
            "again."
        ) from error


def _read_saved(file: IO[bytes], path: Path) -> Stored:
    """Return the result in an open file that `save` wrote."""
    with archive.open_archive(file, path) as zipped:
        number = archive.format_number(zipped)
        _refuse_newer(number)
        if number < _FIRST_SAVED_FORMAT:
            raise archive.Damaged(f"no file was ever saved in format {number}")
        content = archive.read_content(zipped, os.fstat(file.fileno()).st_size)
        with content.arrays:
            result = EntryReader(content, number).read()
    if not isinstance(result, Stored):
        raise archive.Damaged("it holds no fit")
    return result


def _as_path(path: object) -> Path:
    """Return the user's name for a file as a path, with "~" for the home folder."""
    if not isinstance(path, str | os.PathLike):
        raise DataError(f"path must name a file, as 'fit.bicens' does, not {type(path).__name__}.")
    return Path(path).expanduser()


def restore(number: int, content: bytes) -> Any:
    """Return the object that was pickled in the format of this number, or refuse a newer one."""
    _refuse_newer(number)
    return migrations.Reader(io.BytesIO(content), number).load()


# Every release looks for the function there, so an older one can say that a fit is too new for it.
restore.__module__ = ENTRY_MODULE


def _refuse_newer(number: int) -> None:
    """Refuse a fit whose format is newer than this release reads."""
    if number > FORMAT:
        raise BicensError(
            f"This fit was stored in format {number} by a newer bicens, and this one reads formats "
            f"up to {FORMAT}. Upgrade bicens to open it."
        )


class _TagWriter(pickle.Pickler):
    """This pickler writes bicens' classes as tags, and other libraries' objects as plain values."""

    def persistent_id(self, value: Any) -> str | None:
        """Return the tag of a class or function that has one."""
        return tag_of(value) if isinstance(value, type | FunctionType) else None

    def reducer_override(self, value: Any) -> Any:
        """Return the function and the arguments that rebuild a value when it is unpickled.

        One of bicens' objects is rebuilt from its fields, and an array or a table from plain
        values. Anything else gives NotImplemented, and is pickled in the usual way.
        """
        kind = type(value)
        if isinstance(value, Stored) or tag_of(kind) is not None:
            return record, (kind, fields_of(value))
        return reduce_foreign(value)
