"""Pickles that carry a format number, and that outlast renames and other libraries' versions.

They know bicens' classes by the tags of `tags.py`. Changing the fields of one is a new format:
raise FORMAT, and convert the older ones in `migration.py`.
"""

import io
import pickle
from dataclasses import fields
from types import FunctionType
from typing import Any

from bicens._errors import BicensError
from bicens._results import migration
from bicens._results.plain_values import REDUCERS, record
from bicens._results.tags import PLACES, TAGS, find

FORMAT = 2
_PROTOCOL = 5


class Stored:
    """For a dataclass: pickles its fields, and so none of its caches."""

    def __reduce__(self) -> tuple[Any, ...]:
        # As bytes, so that the format is checked before any class that may have changed is sought.
        content = io.BytesIO()
        _TagWriter(content, _PROTOCOL).dump(self)
        return restore, (FORMAT, content.getvalue())


def restore(number: int, content: bytes) -> Any:
    if number > FORMAT:
        raise BicensError(
            f"This fit was stored in format {number} by a newer bicens, and this one reads formats "
            f"up to {FORMAT}. Upgrade bicens to open it."
        )
    return (_TagReader if number == FORMAT else migration.FormatOneReader)(
        io.BytesIO(content)
    ).load()


# Every release looks for it there, so an older one can say that a fit is too new for it.
restore.__module__ = migration.ENTRY_MODULE


class _TagWriter(pickle.Pickler):
    def persistent_id(self, value: Any) -> str | None:
        if isinstance(value, type | FunctionType):
            return TAGS.get(f"{value.__module__}.{value.__qualname__}")
        return None

    def reducer_override(self, value: Any) -> Any:
        if isinstance(value, Stored):
            state = {field.name: getattr(value, field.name) for field in fields(value)}  # type: ignore[arg-type]
            return record, (type(value), state)
        reduce = REDUCERS.get(type(value).__module__.partition(".")[0])
        return NotImplemented if reduce is None else reduce(value)


class _TagReader(pickle.Unpickler):
    def persistent_load(self, tag: str) -> Any:
        if tag not in PLACES:
            raise BicensError(
                f"This fit holds a {tag!r}, which only a newer bicens knows. Upgrade bicens to "
                "open it."
            )
        return find(PLACES[tag])
