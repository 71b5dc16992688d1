"""Pickles that carry a format number, and that outlast renames and other libraries' versions.

They know bicens' classes by the tags of `tags.py`. Changing the fields of one is a new format:
raise FORMAT, and add its conversions to the chain in `migrations`.
"""

import io
import pickle
from dataclasses import fields
from types import FunctionType
from typing import Any

from bicens._errors import BicensError
from bicens._results import migrations
from bicens._results.migrations.format_1 import ENTRY_MODULE
from bicens._results.plain_values import REDUCERS, record
from bicens._results.tags import TAGS

FORMAT = 3
# The metadata of a dataclass's field that stays behind when its object is stored.
NOT_STORED = {"is_stored": False}
_PROTOCOL = 5


class Stored:
    """A dataclass that derives from Stored pickles its fields, and so none of its caches."""

    def __reduce__(self) -> tuple[Any, ...]:
        # The content is bytes, so that the format is checked before any class in it is sought.
        content = io.BytesIO()
        _TagWriter(content, _PROTOCOL).dump(self)
        return restore, (FORMAT, content.getvalue())


def restore(number: int, content: bytes) -> Any:
    """Return the object that was stored in the format of this number, or refuse a newer one."""
    if number > FORMAT:
        raise BicensError(
            f"This fit was stored in format {number} by a newer bicens, and this one reads formats "
            f"up to {FORMAT}. Upgrade bicens to open it."
        )
    return migrations.Reader(io.BytesIO(content), number).load()


# Every release looks for the function there, so an older one can say that a fit is too new for it.
restore.__module__ = ENTRY_MODULE


class _TagWriter(pickle.Pickler):
    """This pickler writes bicens' classes as tags, and other libraries' objects as plain values."""

    def persistent_id(self, value: Any) -> str | None:
        """Return the tag of a class or function that has one."""
        if isinstance(value, type | FunctionType):
            return TAGS.get(f"{value.__module__}.{value.__qualname__}")
        return None

    def reducer_override(self, value: Any) -> Any:
        """Return how to rebuild a Stored object from its fields, or another from plain values."""
        if isinstance(value, Stored):
            state = {
                field.name: getattr(value, field.name)
                for field in fields(value)  # type: ignore[arg-type]
                if field.metadata.get("is_stored", True)
            }
            return record, (type(value), state)
        reduce = REDUCERS.get(type(value).__module__.partition(".")[0])
        return NotImplemented if reduce is None else reduce(value)
