"""This module holds the record in which a migration sees a stored object, and common conversions.

A *tag* is the stable name under which a class is stored. A *conversion* turns a record of one
format into that of the next.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

from bicens._results.tags import PLACES, find


class Record(NamedTuple):
    """A stored object's tag and fields. The objects among its fields are today's already."""

    tag: str
    fields: dict[str, Any]

    def renamed(self, **new_names: str) -> "Record":
        """Return the record with new names for some fields."""
        fields = {new_names.get(name, name): value for name, value in self.fields.items()}
        return Record(self.tag, fields)

    def updated(self, **fields: Any) -> "Record":
        """Return the record with these fields added or replaced."""
        return Record(self.tag, self.fields | fields)


Conversion: TypeAlias = Callable[[Record], Record]


class Retired:
    """A Retired object holds the stored fields of a class that today's code does not have.

    The conversion of the object that contains it reads those fields.
    """


def renaming(**new_names: str) -> Conversion:
    """Return the conversion that gives some fields new names."""
    return lambda record: record.renamed(**new_names)


def retiring(record: Record) -> Record:
    """Return the record unchanged. This is the conversion of a class that has no successor.

    Listing it for a tag makes the stored object load as a `Retired`, where it would be refused.
    """
    return record


def class_of(tag: str) -> Any:
    """Return today's class for a tag. A migration cannot import the layers above it."""
    return find(PLACES[tag])
