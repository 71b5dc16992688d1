"""This module describes a fit as a flat list of entries, which JSON can hold.

An entry is a list of a name and its arguments. An argument is a number, text, a Boolean or null, or
else `[k]`, which refers to the value of the earlier entry k. The last entry is the fit itself.

    ["bytes", 16]                           the next 16 bytes of the arrays
    ["tuple", 2]                            one of `python_values.PYTHON_TYPES`
    ["array", [0], "<f8", [1], "C", true]   one of the functions of `plain_values`, by its tag
    ["record", "pieces", {"breaks": [2]}]   one of bicens' classes, by its tag, and its fields
"""

import math
from typing import Any

import numpy as np
import polars as pl

from bicens._errors import DataError
from bicens._results.plain_values import fields_of, reduce_foreign
from bicens._results.saved.checks import check_term
from bicens._results.saved.expression_trees import as_tree
from bicens._results.saved.python_values import PYTHON_NAMES, PYTHON_TYPES
from bicens._results.tags import ROW_TAGS, tag_of

_JSON_TYPES = (type(None), bool, int, str)


class EntryWriter:
    """An EntryWriter collects the entries of a value, and the bytes of its arrays."""

    def __init__(self, *, rows: bool) -> None:
        """Start an empty list. Without `rows`, a record that holds rows of data is refused."""
        self.entries: list[list[Any]] = []
        self.arrays: list[bytes] = []
        self._rows = rows
        self._references: dict[int, list[int]] = {}
        # Python may give the id of a freed object to another, so each is kept alive.
        self._written: list[Any] = []

    def add(self, value: Any) -> Any:
        """Return the argument that stands for a value, and add its entry if it needs a new one."""
        kind = type(value)
        if kind in _JSON_TYPES or (kind is float and math.isfinite(value)):
            return value
        if id(value) not in self._references:
            entry = self._entry(value)
            self._references[id(value)] = [len(self.entries)]
            self.entries.append(entry)
            self._written.append(value)
        return self._references[id(value)]

    def _entry(self, value: Any) -> list[Any]:
        """Return the entry of a value, after adding those of its parts."""
        kind = type(value)
        if kind is bytes:
            self.arrays.append(value)
            return ["bytes", len(value)]
        if kind in PYTHON_NAMES:
            name = PYTHON_NAMES[kind]
            return [name, *map(self.add, PYTHON_TYPES[name].parts(value))]
        tag = tag_of(kind)
        if tag is not None:
            return self._record(tag, value)
        if isinstance(value, pl.Expr):
            return ["expression tree", *map(self.add, as_tree(value))]
        reduced = reduce_foreign(value)
        if reduced is NotImplemented:
            raise DataError(
                f"This fit cannot be saved, because it holds a value of the type "
                f"{kind.__name__}, which a saved file cannot. If that is a key or a level, convert "
                "its column to text or numbers and fit again. Otherwise pickle the fit."
            )
        rebuild, arguments = reduced
        return [tag_of(rebuild), *map(self.add, arguments)]

    def _record(self, tag: str, value: Any) -> list[Any]:
        """Return the entry of an object of one of bicens' classes."""
        fields = fields_of(value)
        if not self._rows and tag in ROW_TAGS and any(map(_is_filled_array, fields.values())):
            raise DataError(
                "This fit cannot be saved with rows=False, because it would still hold its rows. "
                "Save it with its rows, and treat the file as you treat the data."
            )
        try:
            check_term(tag, value)
        except DataError as error:
            raise DataError(
                f"This fit cannot be saved. {error} Compute the term as a column and fit with that "
                "column's name, or pickle the fit."
            ) from None
        return ["record", tag, {name: self.add(field) for name, field in fields.items()}]


def _is_filled_array(value: Any) -> bool:
    """Return whether a value is an array with at least one element."""
    return isinstance(value, np.ndarray) and value.size > 0
