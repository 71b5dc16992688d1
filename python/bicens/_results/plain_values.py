"""This module takes objects apart into plain values for storage, and rebuilds them.

It serves both pickles and saved files. One of bicens' own objects is stored as a *record*: its
class and a dict of its fields. An object of NumPy, polars, SciPy or pandas is stored as numbers,
text, bytes and lists, because those libraries' own pickles name internals that change between
versions.

To *reduce* an object is to return what pickle expects: a function that rebuilds it and the
arguments for that function, or NotImplemented if the object has no plain form. Stored fits call the
rebuilding functions by their fixed names in `tags.py`, so the order and meaning of their arguments
must not change. Those arguments may come from anyone's file, so the functions look up no name that
is not listed here.
"""

import io
import math
import re
from dataclasses import fields, is_dataclass
from typing import Any

import numpy as np
import polars as pl

from bicens._errors import warn

# These are the errors with which polars refuses an expression that another version wrote.
UNREADABLE = (pl.exceptions.PolarsError, pl.exceptions.PanicException)
# No dimension of an array may be longer than this, even if another dimension is empty.
MOST_SIDE = 2**32

# This matches NumPy's codes for Booleans, numbers, times and text, such as "<f8" and "<M8[s]".
_ARRAY_TYPE = re.compile(r"[<>|][biufcmMSU]\d+(\[\w+\])?")
# These are the types of polars that have a plain form.
_DTYPES = {
    *("Int8", "Int16", "Int32", "Int64", "Int128", "UInt8", "UInt16", "UInt32", "UInt64"),
    *("UInt128", "Float16", "Float32", "Float64", "Decimal", "Boolean", "Null", "Binary"),
    *("String", "Categorical", "Enum", "Date", "Time", "Datetime", "Duration"),
}
# These types of polars take arguments, which are read from the attributes named here.
_DTYPE_ARGUMENTS = {
    "Datetime": ("time_unit", "time_zone"),
    "Duration": ("time_unit",),
    "Decimal": ("precision", "scale"),
}


def _reduce_numpy(value: Any) -> Any:
    """Reduce a NumPy array to its content and layout, and a NumPy scalar to an array."""
    if isinstance(value, np.generic):
        return scalar, (np.asarray(value),)
    if type(value) is not np.ndarray:
        return NotImplemented
    order: Any = "F" if np.isfortran(value) else "C"
    content = value.ravel(order).tolist() if value.dtype.hasobject else value.tobytes(order)
    return array, (content, value.dtype.str, value.shape, order, value.flags.writeable)


def _reduce_polars(value: Any) -> Any:
    """Reduce a polars table, column, expression or data type to plain values."""
    if isinstance(value, pl.DataFrame):
        return frame, (value.get_columns(),)
    if isinstance(value, pl.Series):
        plain = value.to_physical() if value.dtype.is_temporal() else value
        return series, (value.name, plain.to_list(), value.dtype)
    if isinstance(value, pl.Expr):
        return expression, (value.meta.serialize(), str(value))
    if isinstance(value, pl.Enum):
        return dtype, ("Enum", value.categories.to_list())
    if isinstance(value, pl.DataType):
        name = type(value).__name__
        if name not in _DTYPES:
            return NotImplemented
        arguments = [getattr(value, attribute) for attribute in _DTYPE_ARGUMENTS.get(name, ())]
        return dtype, (name, *arguments)
    if isinstance(value, type) and issubclass(value, pl.DataType) and value.__name__ in _DTYPES:
        return dtype, (value.__name__,)
    return NotImplemented


def _reduce_scipy(value: Any) -> Any:
    """Reduce a SciPy matrix of compressed sparse rows to its three arrays and its shape."""
    if getattr(value, "format", None) != "csr":
        return NotImplemented
    return sparse_matrix, (value.data, value.indices, value.indptr, value.shape)


def _reduce_pandas(value: Any) -> Any:
    """Reduce a pandas time or duration, which can be the level of a factor, to a NumPy one."""
    name = type(value).__name__
    if name not in ("Timestamp", "Timedelta"):
        return NotImplemented
    return pandas_time, (name, value.to_numpy())


# An object goes to the reducer of the package that defines its type.
_REDUCERS = {
    "numpy": _reduce_numpy,
    "polars": _reduce_polars,
    "scipy": _reduce_scipy,
    "pandas": _reduce_pandas,
}


def reduce_foreign(value: Any) -> Any:
    """Return the function and arguments that rebuild a library's object, or NotImplemented."""
    reduce = _REDUCERS.get(type(value).__module__.partition(".")[0])
    return NotImplemented if reduce is None else reduce(value)


def fields_of(value: Any) -> dict[str, Any]:
    """Return the fields that are stored of one of bicens' objects, which leave out its caches."""
    if is_dataclass(value):
        stored = (field for field in fields(value) if field.metadata.get("is_stored", True))
        return {field.name: getattr(value, field.name) for field in stored}
    if isinstance(value, tuple):
        return dict(value._asdict())  # type: ignore[attr-defined]
    if isinstance(value, Exception):
        return {"message": str(value)}
    return dict(value.__getstate__() or {})


def record(kind: type[Any], state: dict[str, Any]) -> Any:
    """Rebuild one of bicens' objects from what `fields_of` returned."""
    if is_dataclass(kind) or issubclass(kind, tuple):
        return kind(**state)
    if issubclass(kind, Exception):
        return kind(state["message"])
    # As in a pickle, a class that is no dataclass takes its attributes without its constructor.
    rebuilt = object.__new__(kind)
    if hasattr(kind, "__setstate__"):
        rebuilt.__setstate__(state)
    else:
        vars(rebuilt).update(state)
    return rebuilt


def array(content: Any, kind: str, shape: tuple[int, ...], order: Any, writeable: bool) -> Any:
    """Rebuild a NumPy array from a list of objects, or from bytes of the data type `kind`."""
    _check_sides(shape)
    if isinstance(content, list):
        flat = np.fromiter(content, object, len(content))
    elif _ARRAY_TYPE.fullmatch(kind):
        flat = np.frombuffer(content, kind)
    else:
        raise ValueError(f"an array cannot have the type {kind!r}")
    if flat.size != math.prod(shape):
        raise ValueError(f"an array of {flat.size:,} values cannot have the shape {shape}")
    shaped = flat.copy().reshape(shape, order=order)
    shaped.flags.writeable = writeable
    return shaped


def _check_sides(shape: tuple[int, ...]) -> None:
    """Raise a ValueError if a shape has over 32 dimensions, or one outside 0 to MOST_SIDE."""
    if len(shape) > 32 or not all(0 <= side <= MOST_SIDE for side in shape):
        raise ValueError(f"an array's shape is beyond the limit of {MOST_SIDE:,} on a side")


def scalar(zero_dimensional: Any) -> Any:
    """Rebuild a NumPy scalar from the array of no dimensions that holds it."""
    return zero_dimensional[()]


def frame(columns: list[pl.Series]) -> pl.DataFrame:
    """Rebuild a polars table from its columns."""
    if not all(isinstance(column, pl.Series) for column in columns):
        raise TypeError("a table holds something other than columns")
    return pl.DataFrame(columns)


def series(name: str, values: list[Any], kind: pl.DataType) -> pl.Series:
    """Rebuild a polars column of the type `kind`. Dates and times are stored as integers."""
    stored_kind = pl.Int64 if kind.is_temporal() else kind
    return pl.Series(name, values, stored_kind).cast(kind)


def dtype(name: str, *arguments: Any) -> Any:
    """Rebuild a polars data type from its name and arguments."""
    if name not in _DTYPES:
        raise ValueError(f"{name!r} is not a type of column")
    return getattr(pl, name)(*arguments)


def expression(content: bytes, text: str) -> pl.Expr:
    """Rebuild a polars expression from a pickle's bytes, which may hold Python functions.

    polars does not promise to read another version's bytes. A column then takes its place.
    """
    try:
        return pl.Expr.deserialize(io.BytesIO(content))
    except UNREADABLE:
        return column_in_place_of(text)


def column_in_place_of(text: str) -> pl.Expr:
    """Warn that an expression cannot be read, and return the column that is named by its text."""
    warn(
        "This fit holds an expression that this version of polars cannot read. Where a "
        f"prediction needs it, give its values in a column named {text!r}."
    )
    return pl.col(text)


def sparse_matrix(data: Any, indices: Any, starts: Any, shape: tuple[int, int]) -> Any:
    """Rebuild a sparse matrix from its entries, their columns, and where each row starts."""
    from scipy import sparse

    _check_sides(shape)
    matrix = sparse.csr_array((data, indices, starts), shape=shape)
    # SciPy's compiled code trusts the positions, and its own check skips a matrix without entries.
    matrix.check_format(full_check=True)
    if (np.diff(matrix.indptr) < 0).any():
        raise ValueError("the rows of a sparse matrix are out of order")
    return matrix


def pandas_time(name: str, value: Any) -> Any:
    """Rebuild a pandas Timestamp or Timedelta, as `name` says, from its NumPy value."""
    import pandas as pd

    return {"Timestamp": pd.Timestamp, "Timedelta": pd.Timedelta}[name](value)
