"""Pickles that carry a format number, and that outlast the versions of other libraries.

A stored fit names the private classes that it is made of, and the functions below that rebuild
values. Renaming one, or changing its fields, is a new format: raise FORMAT, and make `restore`
convert the older ones.
"""

import io
import pickle
from dataclasses import fields
from typing import Any

import numpy as np
import polars as pl

from bicens._errors import BicensError, warn

FORMAT = 1
_PROTOCOL = 5
_DTYPE_ARGUMENTS = {
    "Datetime": ("time_unit", "time_zone"),
    "Duration": ("time_unit",),
    "Decimal": ("precision", "scale"),
}


class Stored:
    """For a dataclass: pickles its fields, and so none of its caches."""

    def __reduce__(self) -> tuple[Any, ...]:
        # As bytes, so that the format is checked before any class that may have changed is sought.
        content = io.BytesIO()
        _PlainPickler(content, _PROTOCOL).dump(self)
        return restore, (FORMAT, content.getvalue())


def restore(number: int, content: bytes) -> Any:
    if number > FORMAT:
        raise BicensError(
            f"This fit was stored in format {number} by a newer bicens, and this one reads formats "
            f"up to {FORMAT}. Upgrade bicens to open it."
        )
    return pickle.loads(content)


class _PlainPickler(pickle.Pickler):
    """Writes other libraries' objects as plain values: their own pickles name their internals."""

    def reducer_override(self, value: Any) -> Any:
        if isinstance(value, Stored):
            state = {field.name: getattr(value, field.name) for field in fields(value)}  # type: ignore[arg-type]
            return _record, (type(value), state)
        reduce = _REDUCERS.get(type(value).__module__.partition(".")[0])
        return NotImplemented if reduce is None else reduce(value)


def _reduce_numpy(value: Any) -> Any:
    if isinstance(value, np.generic):
        return _scalar, (np.asarray(value),)
    if type(value) is not np.ndarray:
        return NotImplemented
    order: Any = "F" if np.isfortran(value) else "C"
    content = value.ravel(order).tolist() if value.dtype.hasobject else value.tobytes(order)
    return _array, (content, value.dtype.str, value.shape, order, value.flags.writeable)


def _reduce_polars(value: Any) -> Any:
    if isinstance(value, pl.DataFrame):
        return _frame, (value.get_columns(),)
    if isinstance(value, pl.Series):
        plain = value.to_physical() if value.dtype.is_temporal() else value
        return _series, (value.name, plain.to_list(), value.dtype)
    if isinstance(value, pl.Expr):
        return _expression, (value.meta.serialize(), str(value))
    if isinstance(value, pl.Enum):
        return _dtype, ("Enum", value.categories.to_list())
    if isinstance(value, pl.DataType):
        name = type(value).__name__
        return _dtype, (name, *(getattr(value, each) for each in _DTYPE_ARGUMENTS.get(name, ())))
    if isinstance(value, type) and issubclass(value, pl.DataType):
        return _dtype, (value.__name__,)
    return NotImplemented


def _reduce_scipy(value: Any) -> Any:
    if getattr(value, "format", None) != "csr":
        return NotImplemented
    return _sparse, (value.data, value.indices, value.indptr, value.shape)


def _reduce_pandas(value: Any) -> Any:
    """The levels of a factor can be times."""
    if (name := type(value).__name__) not in ("Timestamp", "Timedelta"):
        return NotImplemented
    return _pandas_time, (name, value.to_numpy())


_REDUCERS = {
    "numpy": _reduce_numpy,
    "polars": _reduce_polars,
    "scipy": _reduce_scipy,
    "pandas": _reduce_pandas,
}


def _record(kind: type[Any], state: dict[str, Any]) -> Any:
    return kind(**state)


def _array(content: Any, dtype: str, shape: tuple[int, ...], order: Any, writeable: bool) -> Any:
    if isinstance(content, list):
        flat = np.fromiter(content, object, len(content))
    else:
        flat = np.frombuffer(content, dtype).copy()
    array = flat.reshape(shape, order=order)
    array.flags.writeable = writeable
    return array


def _scalar(array: Any) -> Any:
    return array[()]


def _frame(columns: list[pl.Series]) -> pl.DataFrame:
    return pl.DataFrame(columns)


def _series(name: str, values: list[Any], dtype: pl.DataType) -> pl.Series:
    return pl.Series(name, values, pl.Int64 if dtype.is_temporal() else dtype).cast(dtype)


def _dtype(name: str, *arguments: Any) -> Any:
    return getattr(pl, name)(*arguments)


def _expression(content: bytes, text: str) -> pl.Expr:
    """An expression has no plain form, and polars does not promise to read another version's."""
    try:
        return pl.Expr.deserialize(io.BytesIO(content))
    except (pl.exceptions.PolarsError, pl.exceptions.PanicException):
        warn(
            "This fit holds an expression that this version of polars cannot read. Where a "
            f"prediction needs it, give its values in a column named {text!r}."
        )
        return pl.col(text)


def _sparse(data: Any, indices: Any, starts: Any, shape: tuple[int, int]) -> Any:
    from scipy import sparse

    return sparse.csr_array((data, indices, starts), shape=shape)


def _pandas_time(name: str, value: Any) -> Any:
    import pandas as pd

    return getattr(pd, name)(value)
