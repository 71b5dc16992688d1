"""A scale maps times as the user holds them to the floats that the estimators work on.

The float that stands for a time is called its *number*. A float, or an integer that floats hold
exactly, is its own number. Every other type is *exact*, and is a count of *ticks*, its smallest
unit: days for a Date, microseconds for the usual Datetime, hundredths for a Decimal of two places.
Its number is (ticks − origin) / step / steps_per_unit. A *step* is one tick, unless the counts
would then be too large for floats, when it is a power of ten of them.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from fractions import Fraction
from typing import Any

import numpy as np
import polars as pl
from numpy.typing import NDArray

from bicens._arrays import Floats
from bicens._errors import DataError, warn
from bicens._frames.cells import infinite_cells
from bicens._frames.conversion import as_series
from bicens._frames.dates import NANOSECONDS
from bicens._frames.numbers import as_float64, read_numbers
from bicens._frames.tables import refuse_rows
from bicens._frames.text import Spelling, is_text, parse_columns, parse_values
from bicens._runtime.options import check_points, count_values
from bicens._times.floats import (
    as_fraction,
    float_for_comparison,
    has_finite_value,
    inexact_rows,
    is_plain,
    plain_numbers,
)
from bicens._times.ticks import Kind, common_type, from_ticks, kind_of, tick_size, ticks_of

# A time may be at most this many steps from the origin. Up to there, some float lies strictly
# between any two neighbouring steps, and can stand for a time that is asked for between them.
_MOST_STEPS = 2**52
# Durations and Decimals have this lower limit, since their steps are then divided into days or
# whole units, which rounds.
_MOST_DIVIDED_STEPS = 2**50
# Python's timedelta holds fewer milliseconds than polars' Duration does.
_MOST_MILLISECONDS = 999_999_999 * 86_400_000
# A message describes each kind of time in these words.
_KIND_DESCRIPTIONS = {
    "number": "numbers",
    "duration": "durations, such as datetime.timedelta(days=30)",
    "naive": "dates, or datetimes without a time zone",
    "aware": "datetimes with a time zone",
}


@dataclass(frozen=True)
class Scale:
    """A Scale converts one axis's times to floats and back, keeping their order exactly.

    Where `origin` is 0, the number of a Decimal is its value and that of a Duration is in days.
    """

    dtype: pl.DataType = field(default_factory=pl.Float64)
    """The type in which the user holds the times, and gets results."""
    origin: int = 0
    """The count of ticks whose number is 0. It is shifted only if floats need that to be exact."""
    step: int = 1
    """The number of ticks in a step, which is a power of ten. Every time is a whole step."""
    steps_per_unit: float = 1.0
    """The number of steps in a day for durations, in 1 for Decimals, and otherwise 1."""

    @classmethod
    def of(cls, columns: Sequence[pl.Series]) -> "Scale":
        """Return a scale on which floats hold exactly every value in the columns of one time."""
        if all(map(is_plain, columns)):
            return _PLAIN
        columns = [series for series in parse_values(columns, "times") if has_finite_value(series)]
        dtype = common_type(columns)
        if dtype.is_float():
            return cls(dtype)
        if dtype.is_integer() and not any(inexact_rows(series).any() for series in columns):
            return _PLAIN
        return cls._of_ticks(dtype, columns)

    @classmethod
    def _of_ticks(cls, dtype: pl.DataType, columns: Sequence[pl.Series]) -> "Scale":
        """Return the scale for an exact type, with the finest step at which floats hold the times.

        The step is the smallest power of ten that keeps the counts of steps small enough, and every
        time must fall on a step. If that fails from an origin of 0, the origin moves to the middle
        of the times, as it must for datetimes in nanoseconds.
        """
        ticks = np.concatenate([ticks_of(series, dtype) for series in columns])
        low = int(ticks.min())
        high = int(ticks.max())
        is_divided = isinstance(dtype, pl.Decimal | pl.Duration)
        most_steps = _MOST_DIVIDED_STEPS if is_divided else _MOST_STEPS
        unit = NANOSECONDS["day"] if dtype == pl.Duration else 1
        ticks_per_unit = unit / tick_size(dtype)
        for is_centred in (False, True):
            half_width = (high - low) // 2 + 1 if is_centred else max(-low, high)
            step = 1
            while half_width >= most_steps * step:
                step *= 10
            origin = low + half_width // step * step if is_centred else 0
            if step == 1 or not ((ticks - origin) % step).any():
                steps_per_unit = float(ticks_per_unit / step) if is_divided else 1.0
                return cls(dtype, origin, step, steps_per_unit)
        names = " and ".join(repr(series.name) for series in columns)
        way = "as with .dt.round('1s')" if dtype.is_temporal() else "or cast them to Float64"
        raise DataError(
            f"The times in {names} have too many digits for floats to hold them exactly (about "
            f"2^53 steps from first to last). Round them to a coarser unit, {way}."
        )

    @property
    def is_calendar(self) -> bool:
        """Say whether the times are dates or datetimes, for which zero means nothing."""
        return isinstance(self.dtype, pl.Date | pl.Datetime)

    @property
    def is_float(self) -> bool:
        """Say whether each time is its own number, as floats and ordinary integers are."""
        return type(self.dtype) in (pl.Float64, pl.Float32)

    @property
    def has_zero(self) -> bool:
        """Say whether the numbers are proportional to the times, as a model of durations needs."""
        return not self.is_calendar and self.origin == 0

    @property
    def widest_dtype(self) -> pl.DataType:
        """Return the type for results that are too far from zero for the scale's own type.

        Nanoseconds reach only 292 years, so they give way to microseconds. Other types are
        unchanged.
        """
        if isinstance(self.dtype, pl.Duration) and self.dtype.time_unit == "ns":
            return pl.Duration("us")
        if isinstance(self.dtype, pl.Datetime) and self.dtype.time_unit == "ns":
            return pl.Datetime("us", self.dtype.time_zone)
        return self.dtype

    def read(self, series: pl.Series) -> Floats:
        """Convert a column that the scale was made for to new floats, with NaN for null."""
        if self.is_float and is_plain(series):
            # Adding zero copies the user's array and turns −0.0 into 0.0.
            numbers: Floats = series.to_numpy() + 0.0
            return numbers
        (series,) = parse_values([series], "times")
        if not self.is_float and has_finite_value(series):
            return self._read_ticks(series)
        refuse_rows(
            inexact_rows(series),
            f"Column {series.name!r}",
            "has more digits than the floats beside it can hold (integers end at 2^53)",
            "Give every column of this time the same type, with null for open ends.",
        )
        return read_numbers(series) + 0.0

    def _read_ticks(self, series: pl.Series) -> Floats:
        """Convert a column of an exact type to floats by counting its steps from the origin."""
        ticks = ticks_of(series, self.dtype)
        if max(abs(self.origin), self.step) >= 2**61:
            # Python's integers cannot wrap around in the subtraction below.
            ticks = ticks.astype(object)
        steps: Floats = np.full(len(series), np.nan)
        steps[series.is_not_null().to_numpy()] = (ticks - self.origin) // self.step
        return steps / self.steps_per_unit

    def to_numbers(self, times: object) -> Floats:
        """Convert the times at which the user asks for a result to floats of the same shape.

        `times` is a scalar, a list or an array, and null becomes NaN. A time that no float holds
        exactly lands between the same two limits of the data as the time itself.
        """
        check_points(count_values(times), "times")
        if self.is_float and (plain := plain_numbers(times)) is not None:
            return plain
        shape, series = _flatten(times)
        if is_text(series) and self._kind != "number":
            return self._from_text(series).reshape(shape)
        if is_text(series):
            exact = [as_fraction(cell) for cell in series.cast(pl.String)]
        elif not has_finite_value(series):
            return read_numbers(series).reshape(shape)
        elif kind_of(series.dtype) != self._kind:
            raise self._wrong_kind_error(series.drop_nulls()[0])
        elif self._are_own_numbers(series):
            return read_numbers(series).reshape(shape)
        elif self._kind == "number":
            exact = [as_fraction(value) for value in series]
        else:
            size = tick_size(series.dtype)
            exact = [math.nan if count is None else count * size for count in series.to_physical()]
        return self._from_exact(exact).reshape(shape)

    def to_series(self, name: str, numbers: Floats) -> pl.Series:
        """Convert floats on this scale to a column of times in the user's type.

        An open end is null in a type without infinity. A number between two times rounds down.
        If a time is too far for the type, the column takes `widest_dtype`. One that is too far
        even for that is null, with a warning.
        """
        numbers = np.asarray(numbers, dtype=np.float64)
        if self.is_float:
            series = pl.Series(name, numbers)
            if isinstance(self.dtype, pl.Float64):
                return series
            # Single precision is given back only if it loses nothing.
            single = series.cast(self.dtype)
            return single if as_float64(single).equals(series) else series
        with np.errstate(over="ignore", invalid="ignore"):
            steps = np.rint(numbers * self.steps_per_unit)
            was_rounded_up = steps / self.steps_per_unit > numbers
            steps = np.where(was_rounded_up, steps - 1, steps)
        ticks = [
            int(count) * self.step + self.origin if math.isfinite(count) else None
            for count in steps.tolist()
        ]
        dtype = self.dtype
        most_ticks = _most_ticks(dtype)
        largest = max((abs(count) for count in ticks if count is not None), default=0)
        if largest > most_ticks:
            dtype = self.widest_dtype
            ratio = tick_size(dtype) // tick_size(self.dtype)
            ticks = [
                None if count is None or abs(count // ratio) > most_ticks else count // ratio
                for count in ticks
            ]
        n_lost = ticks.count(None) - np.count_nonzero(~np.isfinite(numbers))
        if n_lost:
            warn(
                f"Null for {n_lost:,} of the values of {name!r}: they lie beyond the range of "
                f"{dtype}. To see them, give the times as floats, such as numbers of days."
            )
        return from_ticks(name, ticks, dtype)

    def to_values(self, numbers: float | Floats) -> Any:
        """Convert floats on this scale to the user's type, as a scalar or an array of their shape.

        Arrays hold floats, datetime64 or timedelta64 where those lose nothing, and else objects.
        """
        array = np.asarray(numbers, dtype=np.float64)
        if self.is_float:
            return array if array.ndim else float(array)
        series = self.to_series("times", array.ravel())
        # Python's own times would lose nanoseconds, so even a scalar stays NumPy's for those.
        is_in_nanoseconds = getattr(self.dtype, "time_unit", None) == "ns"
        if self._kind in ("naive", "duration") and (array.ndim or is_in_nanoseconds):
            values = series.to_numpy()
        else:
            values = np.array(series.to_list(), dtype=object)
        # Indexing by () turns an array without dimensions into a scalar, and changes no other.
        return values.reshape(array.shape)[()]

    def to_text(self, number: float) -> str:
        """Spell one float on this scale as a time for a message, such as "15" or "2020-01-31"."""
        return str(self.to_values(number)).removesuffix(".0")

    @property
    def _kind(self) -> Kind | None:
        """Return whether the times are numbers, durations, or dates with or without a zone."""
        return kind_of(self.dtype)

    def _are_own_numbers(self, series: pl.Series) -> bool:
        """Say whether a numeric column can be put on this scale by a plain conversion to floats."""
        if self.is_float:
            return not inexact_rows(series).any()
        return series.dtype.is_float() and self.dtype == pl.Decimal and self.has_zero

    def _from_text(self, text: pl.Series) -> Floats:
        """Convert text that spells dates or durations to floats, keeping the sign of infinities."""
        (parsed,) = parse_columns([text], Spelling())
        if is_text(parsed):
            raise self._wrong_kind_error(text.to_list()[:5])
        infinities = infinite_cells(text)
        return np.where(np.isinf(infinities), infinities, self.to_numbers(parsed))

    def _from_exact(self, values: Sequence[int | Fraction | float]) -> Floats:
        """Convert exact values, which are in nanoseconds if they are temporal, to floats.

        A value that is already a float stands for NaN or infinity, and is kept.
        """
        size = tick_size(self.dtype)
        origin = self.origin * size
        step = self.step * size
        numbers = []
        for value in values:
            if isinstance(value, float):
                numbers.append(value)
            elif self.is_float:
                numbers.append(float_for_comparison(value))
            else:
                whole_steps, remainder = divmod(value - origin, step)
                numbers.append(self._from_steps(whole_steps, remainder, step))
        return np.array(numbers, dtype=np.float64)

    def _from_steps(
        self, whole_steps: int, remainder: int | Fraction, step: int | Fraction
    ) -> float:
        """Return the number of a time that lies `whole_steps + remainder / step` from the origin.

        With a remainder, the result lies strictly between the numbers of the two nearest steps, so
        that rounding cannot make it tie with a limit.
        """
        below = whole_steps / self.steps_per_unit
        if not remainder:
            return below
        above = (whole_steps + 1) / self.steps_per_unit
        inside = below + float(remainder / step) / self.steps_per_unit
        lowest = math.nextafter(below, above)
        highest = math.nextafter(above, below)
        return min(max(inside, lowest), highest)

    def _wrong_kind_error(self, example: object) -> DataError:
        """Return the error for a time of the wrong kind, such as a number on an axis of dates."""
        expected = _KIND_DESCRIPTIONS[self._kind or "number"]
        return DataError(f"Times on this axis must be {expected}, not {example!r}.")


_PLAIN = Scale()


def _most_ticks(dtype: pl.DataType) -> int:
    """Return the largest count of this type's ticks that a column of results can hold."""
    if isinstance(dtype, pl.Decimal):
        return 10**38 - 1
    if dtype == pl.Duration("ms"):
        return _MOST_MILLISECONDS
    if dtype.is_temporal():
        return 2**31 - 1 if dtype == pl.Date else 2**63 - 1
    return 2**127 - 1


def _flatten(times: Any) -> tuple[tuple[int, ...], pl.Series]:
    """Return the shape of a scalar, list or array of times, and its values as one column."""
    if isinstance(times, pl.Series) or (hasattr(times, "isna") and np.ndim(times) == 1):
        return (len(times),), as_series("times", times)
    try:
        # Objects keep NumPy from rounding a large integer that stands beside a float.
        array: NDArray[Any] = times if isinstance(times, np.ndarray) else np.array(times, object)
    except ValueError as error:
        raise DataError("Times must be a scalar, a list or a rectangular array.") from error
    return array.shape, as_series("times", array.ravel())
