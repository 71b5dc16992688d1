"""Other libraries' objects as plain values, and back. Their own pickles name their internals."""

import io
from typing import Any

import numpy as np
import polars as pl

from bicens._errors import warn

_DTYPE_ARGUMENTS = {
    "Datetime": ("time_unit", "time_zone"),
    "Duration": ("time_unit",),
    "Decimal": ("precision", "scale"),
}


def _reduce_numpy(value: Any) -> Any:
    if isinstance(value, np.generic):
        return scalar, (np.asarray(value),)
    if type(value) is not np.ndarray:
        return NotImplemented
    order: Any = "F" if np.isfortran(value) else "C"
    content = value.ravel(order).tolist() if value.dtype.hasobject else value.tobytes(order)
    return array, (content, value.dtype.str, value.shape, order, value.flags.writeable)


def _reduce_polars(value: Any) -> Any:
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
        return dtype, (name, *(getattr(value, each) for each in _DTYPE_ARGUMENTS.get(name, ())))
    if isinstance(value, type) and issubclass(value, pl.DataType):
        return dtype, (value.__name__,)
    return NotImplemented


def _reduce_scipy(value: Any) -> Any:
    if getattr(value, "format", None) != "csr":
        return NotImplemented
    return sparse_matrix, (value.data, value.indices, value.indptr, value.shape)


def _reduce_pandas(value: Any) -> Any:
    """The levels of a factor can be times."""
    if (name := type(value).__name__) not in ("Timestamp", "Timedelta"):
        return NotImplemented
    return pandas_time, (name, value.to_numpy())


REDUCERS = {
    "numpy": _reduce_numpy,
    "polars": _reduce_polars,
    "scipy": _reduce_scipy,
    "pandas": _reduce_pandas,
}


def record(kind: type[Any], state: dict[str, Any]) -> Any:
    return kind(**state)


def array(content: Any, kind: str, shape: tuple[int, ...], order: Any, writeable: bool) -> Any:
    if isinstance(content, list):
        flat = np.fromiter(content, object, len(content))
    else:
        flat = np.frombuffer(content, kind).copy()
    shaped = flat.reshape(shape, order=order)
    shaped.flags.writeable = writeable
    return shaped


def scalar(held: Any) -> Any:
    return held[()]


def frame(columns: list[pl.Series]) -> pl.DataFrame:
    return pl.DataFrame(columns)


def series(name: str, values: list[Any], kind: pl.DataType) -> pl.Series:
    return pl.Series(name, values, pl.Int64 if kind.is_temporal() else kind).cast(kind)


def dtype(name: str, *arguments: Any) -> Any:
    return getattr(pl, name)(*arguments)


def expression(content: bytes, text: str) -> pl.Expr:
    """An expression has no plain form, and polars does not promise to read another version's."""
    try:
        return pl.Expr.deserialize(io.BytesIO(content))
    except (pl.exceptions.PolarsError, pl.exceptions.PanicException):
        warn(
            "This fit holds an expression that this version of polars cannot read. Where a "
            f"prediction needs it, give its values in a column named {text!r}."
        )
        return pl.col(text)


def sparse_matrix(data: Any, indices: Any, starts: Any, shape: tuple[int, int]) -> Any:
    from scipy import sparse

    return sparse.csr_array((data, indices, starts), shape=shape)


def pandas_time(name: str, value: Any) -> Any:
    import pandas as pd

    return getattr(pd, name)(value)
