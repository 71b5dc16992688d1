"""This module converts exact types of time to and from whole counts of ticks.

A tick is the smallest unit of a type: a day for a Date, a microsecond for the usual Datetime, a
hundredth for a Decimal with two places, and 1 for an integer.
"""

from collections.abc import Sequence
from decimal import Decimal
from fractions import Fraction
from typing import Any, Literal, TypeAlias

import numpy as np
import polars as pl
from numpy.typing import NDArray

from bicens._errors import DataError
from bicens._frames.dates import NANOSECONDS

Kind: TypeAlias = Literal["number", "duration", "naive", "aware"]


def kind_of(dtype: pl.DataType) -> Kind | None:
    """Return the kind of time that a type holds, or None if it holds no times.

    Only times of one kind can be compared. Datetimes with a time zone are "aware", and dates and
    other datetimes are "naive".
    """
    if dtype.is_numeric():
        return "number"
    if isinstance(dtype, pl.Duration):
        return "duration"
    if isinstance(dtype, pl.Date | pl.Datetime):
        return "aware" if getattr(dtype, "time_zone", None) else "naive"
    return None


def tick_size(dtype: pl.DataType) -> int | Fraction:
    """Return the size of a type's tick: in nanoseconds if it is temporal, and else as a number."""
    if isinstance(dtype, pl.Decimal):
        return Fraction(1, 10**dtype.scale)
    return NANOSECONDS[getattr(dtype, "time_unit", "day")] if dtype.is_temporal() else 1


def common_type(columns: Sequence[pl.Series]) -> pl.DataType:
    """Return the type in which the columns of one time are compared and given back.

    It is a float if any column is, and otherwise the type with the finest tick. Columns that are
    not times, or are times of different kinds, raise a DataError.
    """
    for series in columns:
        if kind_of(series.dtype) is None:
            raise DataError(
                f"Column {series.name!r} holds {series.dtype} values, not times. "
                "Convert it to numbers, dates, datetimes or durations."
            )
        if kind_of(series.dtype) != kind_of(columns[0].dtype):
            raise DataError(
                f"Column {columns[0].name!r} holds {columns[0].dtype} values and {series.name!r} "
                f"holds {series.dtype}, which cannot be compared. Convert them to one type."
            )
    dtypes = [series.dtype for series in columns]
    if not dtypes:
        return pl.Float64()
    if any(dtype.is_float() for dtype in dtypes):
        return pl.Float32() if all(dtype == pl.Float32 for dtype in dtypes) else pl.Float64()
    if all(dtype == dtypes[0] for dtype in dtypes):
        return dtypes[0]
    if all(dtype.is_integer() for dtype in dtypes):
        fit_int64 = {pl.Int128(), pl.UInt64()}.isdisjoint(dtypes)
        return pl.Int64() if fit_int64 else pl.Int128()
    return min(dtypes, key=tick_size)


def ticks_of(series: pl.Series, dtype: pl.DataType) -> NDArray[Any]:
    """Return a column's values, without its nulls, as counts of the ticks of `dtype`.

    Those ticks must be at least as fine as the column's own. The counts are Python's integers
    wherever NumPy's could wrap around in the sums that follow.
    """
    counts = series.drop_nulls().to_physical()
    factor = tick_size(series.dtype) // tick_size(dtype)
    largest = np.abs(counts.cast(pl.Float64).to_numpy()).max(initial=1.0)
    if largest * factor < 2.0**61:
        return np.asarray(counts.cast(pl.Int64).to_numpy() * factor)
    return np.array([count * factor for count in counts.to_list()], dtype=object)


def from_ticks(name: str, ticks: list[int | None], dtype: pl.DataType) -> pl.Series:
    """Return the column of times that have these counts of the ticks of `dtype`.

    Decimals and integers take a wider type if `dtype` cannot hold them. The counts pass through
    text, since a cast from text gives null, and not a wrong value, where a type is too narrow.
    """
    if isinstance(dtype, pl.Decimal):
        decimals = (
            None if count is None else Decimal(f"{count}e-{dtype.scale}") for count in ticks
        )
        cells = [None if decimal is None else f"{decimal:f}" for decimal in decimals]
        candidates: list[pl.DataType] = [dtype, pl.Decimal(38, dtype.scale)]
    else:
        cells = [None if count is None else str(count) for count in ticks]
        candidates = [pl.Int64()] if dtype.is_temporal() else [dtype, pl.Int128()]
    text = pl.Series(name, cells, pl.String)
    for candidate in candidates:
        series = text.cast(candidate, strict=False)
        if dtype.is_temporal():
            series = series.cast(dtype, strict=False)
        if series.null_count() == text.null_count():
            return series
    raise DataError(f"A time on {name!r} lies beyond the range of {dtype}. Ask for a nearer one.")
