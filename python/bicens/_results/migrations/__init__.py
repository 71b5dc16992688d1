"""This package opens what earlier releases stored, by a chain of migrations.

Each format has a module that converts its records into those of the next format. A stored record
passes through every later conversion in turn, and only then becomes an object of today's class.

A *tag* is the stable name under which a class or function is stored, and a *record* is a stored
object's tag and fields. `number` is always the format in which the fit was stored.
"""

import pickle
from collections.abc import Mapping
from dataclasses import fields
from functools import cache
from typing import IO, Any

from bicens._errors import BicensError
from bicens._results.migrations import format_1, format_2
from bicens._results.migrations.records import Conversion, Record, Retired, class_of
from bicens._results.tags import PLACES

# By format, the conversions that lead from it to the next, by tag.
_CHAIN: Mapping[int, Mapping[str, Conversion]] = {1: format_1.CONVERSIONS, 2: format_2.CONVERSIONS}


class Reader(pickle.Unpickler):
    """A Reader opens the content of a fit in any format up to today's."""

    def __init__(self, content: IO[bytes], number: int) -> None:
        super().__init__(content)
        self._number = number

    def persistent_load(self, tag: str) -> Any:
        """Return what builds the objects that are stored under a tag."""
        return builder(tag, self._number)

    def find_class(self, module: str, name: str) -> Any:
        """Find a class by its module, which is how format 1 names those of bicens."""
        place = f"{module.removeprefix('bicens.')}.{name}"
        if self._number == 1 and place in format_1.TAGS:
            return builder(format_1.TAGS[place], 1)
        return super().find_class(module, name)


@cache
def _stand_in(tag: str, number: int) -> type:
    """Return a class that takes the fields that a format stored, and becomes today's object.

    A pickle either calls a class with the fields, or makes an empty object and then sets them.
    """
    base: Any = class_of(tag) if tag in PLACES else Retired

    class StandIn(base):  # type: ignore[misc]
        def __init__(self, **state: Any) -> None:
            self.__setstate__(state)

        def __setstate__(self, state: dict[str, Any]) -> None:
            record = _migrated(Record(tag, state), number)
            if base is Retired:
                self.__dict__.update(record.fields)
                return
            kind = class_of(record.tag)
            # What an earlier class had cached was stored beside its fields, and is left out.
            names = {field.name for field in fields(kind)} & record.fields.keys()
            object.__setattr__(self, "__class__", kind)
            kind.__init__(self, **{name: record.fields[name] for name in names})

    return StandIn


def builder(tag: str, number: int) -> Any:
    """Return today's class or function for a tag, or a stand-in if its fields have changed."""
    if any(tag in conversions for step, conversions in _CHAIN.items() if step >= number):
        return _stand_in(tag, number)
    if tag not in PLACES:
        raise BicensError(
            f"This fit holds a {tag!r}, which only a newer bicens knows. Upgrade bicens to open it."
        )
    return class_of(tag)


def _migrated(record: Record, number: int) -> Record:
    """Pass a record of one format through the conversions of that format and all later ones."""
    for step, conversions in _CHAIN.items():
        if step >= number and record.tag in conversions:
            record = conversions[record.tag](record)
    return record
