"""A stored fit holds other libraries' objects as plain values, from which it rebuilds them.

The libraries' own pickles name their internals, which change between versions. Each reducer here
returns what pickle expects: a function that rebuilds the object and the arguments for it, or
NotImplemented to leave the object to pickle. Stored fits call the rebuilding functions by their
tags in `tags.py`, so the order and meaning of their arguments must not change.
"""

import io
from typing import Any

import numpy as np
import polars as pl

from bicens._errors import warn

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
        arguments = [getattr(value, attribute) for attribute in _DTYPE_ARGUMENTS.get(name, ())]
        return dtype, (name, *arguments)
    if isinstance(value, type) and issubclass(value, pl.DataType):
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
REDUCERS = {
    "numpy": _reduce_numpy,
    "polars": _reduce_polars,
    "scipy": _reduce_scipy,
    "pandas": _reduce_pandas,
}


def record(kind: type[Any], state: dict[str, Any]) -> Any:
    """Rebuild a dataclass from the values of its fields."""
    return kind(**state)


def array(content: Any, kind: str, shape: tuple[int, ...], order: Any, writeable: bool) -> Any:
    """Rebuild a NumPy array from a list of objects, or from bytes of the data type `kind`."""
    if isinstance(content, list):
        flat = np.fromiter(content, object, len(content))
    else:
        flat = np.frombuffer(content, kind).copy()
    shaped = flat.reshape(shape, order=order)
    shaped.flags.writeable = writeable
    return shaped


def scalar(zero_dimensional: Any) -> Any:
    """Rebuild a NumPy scalar from the array of no dimensions that holds it."""
    return zero_dimensional[()]


def frame(columns: list[pl.Series]) -> pl.DataFrame:
    """Rebuild a polars table from its columns."""
    return pl.DataFrame(columns)


def series(name: str, values: list[Any], kind: pl.DataType) -> pl.Series:
    """Rebuild a polars column of the type `kind`. Dates and times are stored as integers."""
    stored_kind = pl.Int64 if kind.is_temporal() else kind
    return pl.Series(name, values, stored_kind).cast(kind)


def dtype(name: str, *arguments: Any) -> Any:
    """Rebuild a polars data type from its name and arguments."""
    return getattr(pl, name)(*arguments)


def expression(content: bytes, text: str) -> pl.Expr:
    """Rebuild a polars expression, or warn and return the column that is named by its `text`.

    An expression has no plain form, and polars does not promise to read another version's bytes.
    """
    try:
        return pl.Expr.deserialize(io.BytesIO(content))
    except (pl.exceptions.PolarsError, pl.exceptions.PanicException):
        warn(
            "This fit holds an expression that this version of polars cannot read. Where a "
            f"prediction needs it, give its values in a column named {text!r}."
        )
        return pl.col(text)


def sparse_matrix(data: Any, indices: Any, starts: Any, shape: tuple[int, int]) -> Any:
    """Rebuild a sparse matrix from its entries, their columns, and where each row starts."""
    from scipy import sparse

    return sparse.csr_array((data, indices, starts), shape=shape)


def pandas_time(name: str, value: Any) -> Any:
    """Rebuild a pandas Timestamp or Timedelta, as `name` says, from its NumPy value."""
    import pandas as pd

    return getattr(pd, name)(value)
