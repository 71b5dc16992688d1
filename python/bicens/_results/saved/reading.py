"""This module builds a fit from the entries that `writing` describes, and trusts none of them.

An *entry* is a JSON list of a name and its arguments, which describes one value. An argument `[k]`
refers to the value of the earlier entry k. A *record* is the entry of one of bicens' own objects,
and its *tag* is the fixed name of the class. The *parts* of a value are the value itself and all
the values nested within it.
"""

from collections.abc import Callable
from types import UnionType
from typing import Any

import numpy as np
import polars as pl

from bicens._errors import DataError
from bicens._results import migrations, plain_values
from bicens._results.saved.archive import Content, Damaged
from bicens._results.saved.checks import check_shapes, check_term
from bicens._results.saved.expression_trees import from_tree
from bicens._results.saved.python_values import PYTHON_TYPES

# Values may lie within each other this deep, far from where Python's recursion gives out.
MOST_DEPTH = 64
# A value may have this many parts, where a shared part counts each time that it occurs. A few
# entries that each refer twice to the one before would otherwise take for ever to print or compare.
MOST_PARTS = 10**9
# A dict's keys are hashed on opening, so each may have only this many parts.
MOST_KEY_PARTS = 1000
# The arrays and columns that are built may total this many times the size of the file's content.
# The limit is above 1 because several of them may be built from the same bytes.
_MOST_COPIES = 4

# These are the only functions that an entry can name, each with the types of its arguments. The
# tag "expression" is absent, since polars may unpickle the bytes that it is given.
_REBUILDERS: dict[str, tuple[Callable[..., Any], tuple[type | UnionType, ...]]] = {
    "array": (plain_values.array, (bytes | list, str, tuple, str, bool)),
    "scalar": (plain_values.scalar, (np.ndarray,)),
    "sparse matrix": (plain_values.sparse_matrix, (np.ndarray, np.ndarray, np.ndarray, tuple)),
    "dtype": (plain_values.dtype, (str, str | int | list | None, str | int | None)),
    "series": (plain_values.series, (str, list, pl.DataType)),
    "frame": (plain_values.frame, (list,)),
    "pandas time": (plain_values.pandas_time, (str, np.datetime64 | np.timedelta64)),
    "expression tree": (from_tree, (str, list, str)),
}


class EntryReader:
    """An EntryReader builds the values of a file's entries in order, each from earlier ones."""

    def __init__(self, content: Content, number: int) -> None:
        """Prepare to read content that was written in the format of this number."""
        self._content = content
        self._number = number
        self._bytes_left = _MOST_COPIES * content.n_bytes
        self._values: list[Any] = []
        self._depths: list[int] = []
        self._n_parts: list[int] = []

    def read(self) -> Any:
        """Return the value of the last entry."""
        for name, *arguments in self._content.entries:
            if name == "record":
                tag, fields = arguments
                values = self._resolve(list(fields.values()))
                value = self._record(tag, dict(zip(fields, values, strict=True)))
            else:
                values = self._resolve(arguments)
                if name == "dict":
                    self._check_keys(arguments[::2])
                value = self._plain_value(name, values)
            self._values.append(value)
        # Reaching the end of the member also has zipfile compare its checksum.
        if self._content.arrays.read(1):
            raise Damaged("it has more bytes of arrays than its entries describe")
        return self._values[-1]

    def _resolve(self, arguments: list[Any]) -> list[Any]:
        """Return the values of an entry's arguments, with each reference `[k]` looked up.

        The entry's depth of nesting and number of parts are recorded, and are refused if they
        exceed MOST_DEPTH or MOST_PARTS.
        """
        values = []
        depth = 1
        n_parts = 1
        for argument in arguments:
            if type(argument) is list:
                (position,) = argument
                if not 0 <= position < len(self._values):
                    raise Damaged("an entry refers to one that does not come before it")
                values.append(self._values[position])
                depth = max(depth, self._depths[position] + 1)
                n_parts += self._n_parts[position]
            elif type(argument) is dict:
                raise Damaged("an entry has an argument that is neither a value nor a reference")
            else:
                values.append(argument)
                n_parts += 1
        if depth > MOST_DEPTH:
            raise Damaged(f"its values nest deeper than the limit of {MOST_DEPTH} levels")
        if n_parts > MOST_PARTS:
            raise Damaged(f"a value has more than the limit of {MOST_PARTS:,} parts")
        self._depths.append(depth)
        self._n_parts.append(n_parts)
        return values

    def _check_keys(self, keys: list[Any]) -> None:
        """Refuse a dict if one of these arguments, which are its keys, would be slow to hash."""
        if any(type(key) is list and self._n_parts[key[0]] > MOST_KEY_PARTS for key in keys):
            raise Damaged(f"a key has more than the limit of {MOST_KEY_PARTS:,} parts")

    def _plain_value(self, name: str, values: list[Any]) -> Any:
        """Build a value that is not one of bicens' own from the values of its arguments."""
        if name == "bytes":
            return self._next_bytes(*values)
        if name in PYTHON_TYPES:
            return PYTHON_TYPES[name].build(*values)
        if name not in _REBUILDERS:
            raise Damaged(f"it holds a {name!r}, which is no kind of value that save() writes")
        rebuild, types = _REBUILDERS[name]
        if not all(map(isinstance, values, types)) or len(values) > len(types):
            raise Damaged(f"an entry {name!r} has the wrong kinds of arguments")
        self._bytes_left -= sum(map(_least_bytes, values))
        if self._bytes_left < 0:
            raise Damaged("its arrays would take far more memory than the file holds")
        return rebuild(*values)

    def _next_bytes(self, size: int) -> bytes:
        """Read the content of the next array."""
        is_possible = 0 <= size <= self._content.n_bytes
        content = self._content.arrays.read(size) if is_possible else b""
        if len(content) != size:
            raise Damaged("it has fewer bytes of arrays than its entries describe")
        return content

    def _record(self, tag: str, fields: dict[str, Any]) -> Any:
        """Build an object of one of bicens' classes, migrated to today's format, and check it."""
        kind = migrations.builder(tag, self._number)
        if not isinstance(kind, type):
            raise Damaged(f"it names {tag!r} as a class, which it is not")
        # NumPy would take an attribute such as __array_interface__ for an address in memory.
        if any(name.startswith("__") for name in fields):
            raise Damaged(f"a {tag!r} has a field with a special name")
        value = plain_values.record(kind, fields)
        try:
            check_term(tag, value)
        except DataError as error:
            raise Damaged(f"it holds code that save() refuses. {error}".rstrip(".")) from None
        check_shapes(tag, value)
        return value


def _least_bytes(value: Any) -> int:
    """Return a lower bound on the bytes that an array, a byte string or a list takes in a file.

    Any other value counts as 0.
    """
    if isinstance(value, np.ndarray) and not value.dtype.hasobject:
        return value.nbytes
    return len(value) if isinstance(value, bytes | list) else 0
