"""This module converts pandas columns, NumPy arrays and lists to polars, and changes no value.

polars' own conversions need pyarrow, ignore masks, and round or null the odd value in a mixed list.
"""

import math
import sys
from collections.abc import Iterable, Mapping
from contextlib import suppress
from datetime import date, datetime, timedelta
from decimal import Decimal
from typing import Any

import numpy as np
import polars as pl
from numpy.typing import NDArray

from bicens._errors import DataError
from bicens._frames.dates import spell_duration

# These are the only units of datetimes and durations that polars has.
_POLARS_UNITS = ("ms", "us", "ns")


def is_pandas(data: object, class_name: str) -> bool:
    """Say whether an object is of this class of pandas, without importing pandas."""
    pandas = sys.modules.get("pandas")
    return pandas is not None and isinstance(data, getattr(pandas, class_name))


def from_columns(columns: Iterable[tuple[object, object]]) -> pl.DataFrame:
    """Build a frame from (name, values) pairs, which need distinct names and equal lengths."""
    converted: dict[str, pl.Series] = {}
    for key, values in columns:
        name = str(key)
        if name in converted:
            raise DataError(f"The data have two columns named {name!r}. Rename one.")
        converted[name] = as_series(name, values)
        first = next(iter(converted.values()))
        if len(converted[name]) != len(first):
            raise DataError(
                f"Column {name!r} has {len(converted[name]):,} values, but {first.name!r} has "
                f"{len(first):,}. Give every column a value in each row."
            )
    return pl.DataFrame(list(converted.values()))


def from_pandas(table: Any) -> pl.DataFrame:
    """Convert a pandas DataFrame, with the named levels of its index as the first columns."""
    levels = [
        (name, table.index.get_level_values(position))
        for position, name in enumerate(table.index.names)
        if name is not None and name not in table.columns
    ]
    return from_columns([*levels, *table.items()])


def as_series(name: str, values: Any) -> pl.Series:
    """Convert one column from polars, pandas, NumPy or Arrow, or any iterable, to a Series."""
    if isinstance(values, pl.Series):
        return values.alias(name)
    if is_pandas(values, "Series") or is_pandas(values, "Index"):
        return _from_pandas_array(name, values.array)
    if is_pandas(values, "Categorical") or hasattr(values, "isna"):
        return _from_pandas_array(name, values)
    if isinstance(values, np.ndarray):
        return _from_numpy(name, values)
    if hasattr(values, "__arrow_c_array__") or hasattr(values, "__arrow_c_stream__"):
        return pl.Series(values).alias(name)
    if isinstance(values, str | bytes | Mapping | set) or not isinstance(values, Iterable):
        raise DataError(
            f"Column {name!r} must be a list or an array, not {type(values).__name__}. "
            "Give a value for each row."
        )
    return _from_objects(name, list(values))


def _from_pandas_array(name: str, values: Any) -> pl.Series:
    """Convert the array behind a pandas column, with null for each of its missing values.

    A Categorical becomes an Enum whose levels are the text of its categories, in their order.
    """
    dtype = values.dtype
    if is_pandas(values, "Categorical"):
        levels = pl.Series(name, [str(level) for level in values.categories], pl.String)
        codes = pl.Series(values.codes.astype(np.int64)).replace(-1, None)
        return levels.gather(codes).cast(pl.Enum(levels.unique(maintain_order=True)))
    if getattr(dtype, "tz", None) is not None:
        utc_clock = _from_numpy(name, np.asarray(values.tz_convert(None)))
        instants = utc_clock.dt.replace_time_zone("UTC")
        try:
            return instants.dt.convert_time_zone(str(dtype.tz))
        except pl.exceptions.PolarsError:  # polars knows named zones only.
            return instants
    is_missing = np.asarray(values.isna())
    if dtype.kind in "iufb" and hasattr(dtype, "numpy_dtype"):
        # Zeros fill the gaps of a nullable type, which would otherwise become floats or objects.
        array = values.to_numpy(dtype=dtype.numpy_dtype, na_value=dtype.numpy_dtype.type(0))
    else:
        array = np.asarray(values)
    return _from_numpy(name, np.ma.array(array, mask=is_missing))


def _from_numpy(name: str, values: NDArray[Any]) -> pl.Series:
    """Convert a one-dimensional NumPy array, with null for each masked value."""
    if values.ndim != 1:
        raise DataError(
            f"Column {name!r} is an array of shape {values.shape}. Give one value for each row."
        )
    # These kinds are signed and unsigned integers, floats, booleans, durations and datetimes.
    if values.dtype.kind not in "iufbmM":
        return _from_objects(name, values.tolist())
    if isinstance(values, np.ma.MaskedArray):
        series = _from_numpy(name, values.data)
        masked_rows = np.flatnonzero(values.mask)
        return series.scatter(masked_rows, None) if len(masked_rows) else series
    return pl.Series(name, values.astype(_supported_dtype(name, values.dtype), copy=False))


def _supported_dtype(name: str, dtype: np.dtype[Any]) -> np.dtype[Any]:
    """Return the nearest NumPy type that polars takes, or raise a DataError if there is none.

    polars needs the machine's own byte order, floats of 32 or 64 bits, and its own units of time.
    """
    dtype = dtype.newbyteorder("=")
    if dtype.kind == "f" and dtype.itemsize not in (4, 8):
        return np.dtype(np.float64)
    if dtype.kind not in "mM":
        return dtype
    unit, _ = np.datetime_data(dtype)
    if unit in _POLARS_UNITS:
        return dtype
    is_duration = dtype.kind == "m"
    # Units below a nanosecond would be rounded, and years and months have no fixed length.
    if unit in ("ps", "fs", "as") or (is_duration and unit in ("Y", "M")):
        raise DataError(f"Column {name!r} is in {dtype}. Convert it to days or to numbers.")
    if is_duration:
        return np.dtype("timedelta64[ms]")
    return np.dtype("datetime64[D]" if unit in ("Y", "M", "W", "D") else "datetime64[ms]")


def _from_objects(name: str, values: list[Any]) -> pl.Series:
    """Convert a list of Python objects to the one type that holds them all exactly, or to text.

    Text loses nothing, and is read as numbers or dates when the column is used. So [1, 2.5] becomes
    floats, but [2**53 + 1, 2.5] becomes text.
    """
    types = set(map(type, values)) - {type(None)}
    if not types <= {int, float}:
        values = [_as_builtin(value) for value in values]
        types = set(map(type, values)) - {type(None)}
    if types == {int, float}:
        if all(abs(value) <= 2**53 for value in values if isinstance(value, int)):
            return pl.Series(name, values, pl.Float64)
    elif _fit_one_column(values, types):
        with suppress(
            pl.exceptions.PolarsError, TypeError, ValueError, OverflowError, RuntimeError
        ):
            return pl.Series(name, values)
    return pl.Series(name, [None if value is None else str(value) for value in values], pl.String)


def _fit_one_column(values: list[Any], types: set[type]) -> bool:
    """Say whether values of these Python types share a polars type that changes none of them."""
    known = (value for value in values if value is not None)
    if types == {int}:
        return all(abs(value) < 2**63 for value in known)
    if types == {datetime}:
        # Either all of them must have a time zone, or none.
        return len({value.tzinfo is None for value in known}) == 1
    return len(types) <= 1 and types <= {float, bool, str, date, timedelta, Decimal}


def _as_builtin(value: Any) -> object:
    """Return a scalar as the built-in type that holds it exactly, or else as text.

    NaN and the missing values of pandas and NumPy become None.
    """
    if type(value).__name__ in ("NAType", "NaTType", "MaskedConstant"):
        return None
    if isinstance(value, np.datetime64 | np.timedelta64):
        series = _from_numpy("times", np.array([value]))
        ticks = series.to_physical()[0]
        # Python's own times end at microseconds.
        is_in_nanoseconds = getattr(series.dtype, "time_unit", None) == "ns"
        if not is_in_nanoseconds or ticks is None or ticks % 1000 == 0:
            return series[0]
        return str(value) if isinstance(value, np.datetime64) else spell_duration(ticks)
    if isinstance(value, np.floating):
        # By way of its digits, a float32 of 0.1 becomes the double 0.1.
        value = float(str(value))
    elif isinstance(value, np.generic):
        value = value.item()
    elif is_pandas(value, "Timestamp"):
        return str(value) if value.nanosecond else value.to_pydatetime()
    elif is_pandas(value, "Timedelta"):
        return str(value) if value.nanoseconds else value.to_pytimedelta()
    elif isinstance(value, Decimal) and (not value.is_finite() or len(f"{value:f}") > 19):
        # polars' decimals have no infinity, and two long ones could need over their 38 digits.
        return None if value.is_nan() else f"{value:f}"
    return None if isinstance(value, float) and math.isnan(value) else value
