"""This module tests whether floats hold given numbers exactly, and converts them in order."""

import math
from decimal import Decimal
from fractions import Fraction
from typing import Any, cast

import numpy as np
import polars as pl

from bicens._arrays import Bools, Floats
from bicens._errors import DataError
from bicens._frames.numbers import read_numbers

# Floats hold every integer up to this size exactly.
_LARGEST_EXACT_INTEGER = 2**53
# A decimal with at most this many significant digits survives conversion to a float and back.
_EXACT_DIGITS = 15
# A number whose power of ten is this large, in either direction, stays a float. It is far from any
# time in the data, and its exact fraction could take long to build.
_LARGEST_EXPONENT = 200


def is_plain(series: pl.Series) -> bool:
    """Say whether a column is Float64, or Int64 within the range that floats hold exactly.

    Most columns of times are, and need no further checks.
    """
    dtype_class = type(series.dtype)
    if dtype_class is pl.Int64:
        low = cast("int", series.min() or 0)
        high = cast("int", series.max() or 0)
        return max(-low, high) <= _LARGEST_EXACT_INTEGER
    return dtype_class is pl.Float64


def plain_numbers(times: Any) -> Floats | None:
    """Convert a scalar, list, range or array to floats, if no value can change by that.

    This is the fast path for doubles, and for integers below 2⁵³. Anything else gives None.
    """
    if type(times) is range:
        largest = max(abs(times.start), abs(times.stop), abs(times.step))
        if largest < _LARGEST_EXACT_INTEGER:
            times = np.arange(times.start, times.stop, times.step)
    types = set(map(type, times)) if type(times) is list else {type(times)}
    if not (types <= {int, float, np.float64} or type(times) is np.ndarray):
        return None
    array = np.asarray(times)
    if array.dtype == np.float64 and int not in types:
        return array
    if array.dtype != np.float64 and array.dtype.kind != "i":
        return None
    return array.astype(np.float64) if (abs(array) < _LARGEST_EXACT_INTEGER).all() else None


def as_fraction(value: object) -> Fraction | float:
    """Return a number as an exact fraction, taking a float such as 0.1 for its printed decimal.

    Null, NaN, infinity and numbers of extreme size are returned as floats.
    """
    if value is None:
        return math.nan
    try:
        if isinstance(value, float) and value.is_integer():
            # A large whole float prints with fewer digits than it has.
            number = Decimal(value)
        else:
            number = Decimal(str(value))
        if number.is_finite() and abs(number.adjusted()) < _LARGEST_EXPONENT:
            return Fraction(number)
        return float(number)
    except (ArithmeticError, ValueError) as error:
        raise DataError(f"Times on this axis must be numbers, not {value!r}.") from error


def float_for_comparison(value: int | Fraction) -> float:
    """Convert an exact number to a float, so that it can be compared with the data's limits.

    The result is the nearest float, except that an integer too large for floats is rounded down.
    Rounding it up could make it equal to a limit that really lies above it.
    """
    nearest = float(value)
    if value.denominator == 1 and nearest > value:
        return math.nextafter(nearest, -math.inf)
    return nearest


def has_finite_value(series: pl.Series) -> bool:
    """Say whether a column has any value that is not null, NaN or infinite.

    A column without one holds only open ends, so its type is ignored in choosing that of a time.
    """
    if series.dtype.is_float():
        return bool(series.is_finite().any())
    return series.null_count() < len(series)


def inexact_rows(series: pl.Series) -> Bools:
    """Mark the rows of an integer or Decimal column whose values would change as floats.

    Only the values with enough digits to be in doubt are converted one by one.
    """
    if series.dtype.is_integer():
        rows: Bools = np.abs(read_numbers(series)) >= float(_LARGEST_EXACT_INTEGER)
        if rows.any():
            rows[rows] = [int(float(value)) != value for value in series.filter(rows)]
        return rows
    if isinstance(series.dtype, pl.Decimal):
        digits = series.cast(pl.String).str.replace(".", "", literal=True).str.strip_chars("-0")
        rows = (digits.str.len_bytes() > _EXACT_DIGITS).fill_null(False).to_numpy(writable=True)
        rows[rows] = [Decimal(repr(float(value))) != value for value in series.filter(rows)]
        return rows
    return np.zeros(len(series), dtype=np.bool_)
