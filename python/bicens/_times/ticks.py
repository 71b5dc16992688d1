"""Exact types of time as whole counts of their smallest unit."""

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
    """Times of one kind can be compared. None is not a type of time."""
    if dtype.is_numeric():
        return "number"
    if isinstance(dtype, pl.Duration):
        return "duration"
    if isinstance(dtype, pl.Date | pl.Datetime):
        return "aware" if getattr(dtype, "time_zone", None) else "naive"
    return None


def tick_size(dtype: pl.DataType) -> int | Fraction:
    """In nanoseconds for a temporal type."""
    if isinstance(dtype, pl.Decimal):
        return Fraction(1, 10**dtype.scale)
    return NANOSECONDS[getattr(dtype, "time_unit", "day")] if dtype.is_temporal() else 1


def common_type(columns: Sequence[pl.Series]) -> pl.DataType:
    """The type in which the columns of one time are compared and given back."""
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
    if dtypes and all(dtype == dtypes[0] for dtype in dtypes):
        return pl.Float64() if dtypes[0].is_float() and dtypes[0] != pl.Float32 else dtypes[0]
    if not dtypes or any(dtype.is_float() for dtype in dtypes):
        return pl.Float64()
    if all(dtype.is_integer() for dtype in dtypes):
        return pl.Int64() if {pl.Int128(), pl.UInt64()}.isdisjoint(dtypes) else pl.Int128()
    return min(dtypes, key=tick_size)


def ticks_of(series: pl.Series, dtype: pl.DataType) -> NDArray[Any]:
    """The values that are not null, as counts of the ticks of `dtype`, the finer type.

    They are Python's integers wherever NumPy's could wrap around in the sums that follow.
    """
    counts = series.drop_nulls().to_physical()
    factor = tick_size(series.dtype) // tick_size(dtype)
    largest = np.abs(counts.cast(pl.Float64).to_numpy()).max(initial=1.0)
    if largest * factor < 2.0**61:
        return np.asarray(counts.cast(pl.Int64).to_numpy() * factor)
    return np.array([count * factor for count in counts.to_list()], dtype=object)


def from_ticks(name: str, ticks: list[int | None], dtype: pl.DataType) -> pl.Series:
    """The times with these counts, in a wider type if `dtype` cannot hold them."""
    if isinstance(dtype, pl.Decimal):
        cells = [None if n is None else f"{Decimal(f'{n}e-{dtype.scale}'):f}" for n in ticks]
        choices: list[pl.DataType] = [dtype, pl.Decimal(38, dtype.scale)]
    else:
        cells = [None if n is None else str(n) for n in ticks]
        choices = [pl.Int64()] if dtype.is_temporal() else [dtype, pl.Int128()]
    text = pl.Series(name, cells, pl.String)
    for choice in choices:
        series = text.cast(choice, strict=False)
        series = series.cast(dtype, strict=False) if dtype.is_temporal() else series
        if series.null_count() == text.null_count():
            return series
    raise DataError(f"A time on {name!r} lies beyond the range of {dtype}. Ask for a nearer one.")
