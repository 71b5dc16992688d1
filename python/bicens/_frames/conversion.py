"""pandas columns, NumPy arrays and lists as polars columns, with no value changed on the way.

polars' own conversions need pyarrow, ignore masks, and round or null the odd value in a mixed list.
"""

import sys
from collections.abc import Iterable, Mapping
from datetime import date, datetime, timedelta
from decimal import Decimal
from typing import Any

import numpy as np
import polars as pl
from numpy.typing import NDArray

from bicens._errors import DataError
from bicens._frames.dates import spell_duration

_POLARS_UNITS = ("ms", "us", "ns")


def is_pandas(data: object, kind: str) -> bool:
    pandas = sys.modules.get("pandas")
    return pandas is not None and isinstance(data, getattr(pandas, kind))


def from_columns(columns: Iterable[tuple[object, object]]) -> pl.DataFrame:
    """A frame from (name, values) pairs."""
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
    """The columns of a pandas table, after those levels of its index that have names."""
    levels = [
        (name, table.index.get_level_values(position))
        for position, name in enumerate(table.index.names)
        if name is not None and name not in table.columns
    ]
    return from_columns([*levels, *table.items()])


def as_series(name: str, values: Any) -> pl.Series:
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
    dtype = values.dtype
    if is_pandas(values, "Categorical"):
        levels = pl.Series(name, [str(level) for level in values.categories], pl.String)
        codes = pl.Series(values.codes.astype(np.int64)).replace(-1, None)
        return levels.gather(codes).cast(pl.Enum(levels.unique(maintain_order=True)))
    if getattr(dtype, "tz", None) is not None:
        instants = _from_numpy(name, np.asarray(values.tz_convert(None))).dt.replace_time_zone(
            "UTC"
        )
        try:
            return instants.dt.convert_time_zone(str(dtype.tz))
        except pl.exceptions.PolarsError:  # polars knows named zones only.
            return instants
    absent = np.asarray(values.isna())
    if dtype.kind in "iufb" and hasattr(dtype, "numpy_dtype"):
        plain = values.to_numpy(dtype=dtype.numpy_dtype, na_value=dtype.numpy_dtype.type(0))
    else:
        plain = np.asarray(values)
    return _from_numpy(name, np.ma.array(plain, mask=absent))


def _from_numpy(name: str, values: NDArray[Any]) -> pl.Series:
    if values.ndim != 1:
        raise DataError(
            f"Column {name!r} is an array of shape {values.shape}. Give one value for each row."
        )
    kind = values.dtype.kind
    if kind not in "iufbmM":
        return _from_objects(name, values.tolist())
    if isinstance(values, np.ma.MaskedArray):
        series, absent = _from_numpy(name, values.data), np.flatnonzero(values.mask)
        return series.scatter(absent, None) if len(absent) else series
    dtype = values.dtype.newbyteorder("=")
    if kind == "f" and dtype.itemsize not in (4, 8):
        dtype = np.dtype(np.float64)
    elif kind in "mM" and (unit := np.datetime_data(dtype)[0]) not in _POLARS_UNITS:
        if unit in ("ps", "fs", "as") or (kind == "m" and unit in ("Y", "M")):
            raise DataError(f"Column {name!r} is in {dtype}. Convert it to days or to numbers.")
        dtype = np.dtype("M8[D]" if kind == "M" and unit in "YMWD" else f"{kind}8[ms]")
    return pl.Series(name, values.astype(dtype, copy=False))


def _from_objects(name: str, values: list[Any]) -> pl.Series:
    kinds = set(map(type, values)) - {type(None)}
    if not kinds <= {int, float}:
        values = [_plain(value) for value in values]
        kinds = set(map(type, values)) - {type(None)}
    if kinds == {int, float} and all(abs(v) <= 2**53 for v in values if isinstance(v, int)):
        return pl.Series(name, values, pl.Float64)
    if kinds == {int} and not all(abs(v) < 2**63 for v in values if v is not None):
        kinds = {object}
    if kinds == {datetime} and len({v.tzinfo is None for v in values if v is not None}) > 1:
        kinds = {object}
    if len(kinds) <= 1 and kinds <= {int, float, bool, str, date, datetime, timedelta, Decimal}:
        try:
            return pl.Series(name, values)
        except (pl.exceptions.PolarsError, TypeError, ValueError, OverflowError, RuntimeError):
            pass
    # Text loses nothing, and is read as numbers or dates when the column is used.
    return pl.Series(name, [None if v is None else str(v) for v in values], pl.String)


def _plain(value: Any) -> object:
    """A scalar as the built-in type that holds it exactly, or else as text."""
    if type(value).__name__ in ("NAType", "NaTType", "MaskedConstant"):
        return None
    if isinstance(value, np.datetime64 | np.timedelta64):
        series = _from_numpy("times", np.array([value]))
        ticks = series.to_physical()[0]
        if getattr(series.dtype, "time_unit", None) != "ns" or not (ticks or 0) % 1000:
            return series[0]
        return str(value) if isinstance(value, np.datetime64) else spell_duration(ticks)
    if isinstance(value, np.floating):
        value = float(str(value))
    elif isinstance(value, np.generic):
        value = value.item()
    elif is_pandas(value, "Timestamp"):
        return str(value) if value.nanosecond else value.to_pydatetime()
    elif is_pandas(value, "Timedelta"):
        return str(value) if value.nanoseconds else value.to_pytimedelta()
    elif isinstance(value, Decimal) and (not value.is_finite() or len(f"{value:f}") > 19):
        return None if value.is_nan() else f"{value:f}"
    return None if isinstance(value, float) and value != value else value
