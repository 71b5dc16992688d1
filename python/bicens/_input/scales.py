"""The map between times as the user holds them and the floats that the estimators work on."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import polars as pl
from numpy.typing import ArrayLike

from bicens._arrays import Floats
from bicens._errors import DataError
from bicens._input.frames import refuse_rows
from bicens._input.numbers import check_numeric, read_numbers

_LARGEST_EXACT_INTEGER = 2**53


@dataclass(frozen=True)
class Scale:
    """Converts one axis's times to floats and back, keeping their order exactly."""

    @classmethod
    def of(cls, columns: Sequence[pl.Series]) -> "Scale":
        """The scale that the columns of one time share."""
        for series in columns:
            check_numeric(series)
        return cls()

    def read(self, series: pl.Series) -> Floats:
        """A column of times as floats, with NaN for null."""
        numbers = read_numbers(series)
        if series.dtype.is_integer() and (np.abs(numbers) >= _LARGEST_EXACT_INTEGER).any():
            restored = pl.Series(numbers).cast(series.dtype, strict=False)
            refuse_rows(
                restored.ne_missing(series).to_numpy(),
                f"Column {series.name!r}",
                "is an integer above 2^53 that a float cannot hold exactly",
                "Subtract a common origin from the times, or use a coarser unit.",
            )
        return numbers

    def to_numbers(self, times: ArrayLike) -> Floats:
        """Times at which the user asks for a result, as floats of the same shape."""
        try:
            return np.asarray(times, dtype=np.float64)
        except (TypeError, ValueError) as error:
            raise DataError(f"Times on this axis must be numbers, not {times!r}.") from error

    def to_series(self, name: str, numbers: Floats) -> pl.Series:
        """Floats on this scale as a column of times for the user."""
        return pl.Series(name, numbers)
