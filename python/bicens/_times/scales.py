"""The map between times as the user holds them and the floats that the estimators work on.

Floats, and integers that floats hold exactly, are their own numbers. Every other type is a count of
ticks (days, microseconds, hundredths), and its number is (ticks − origin) / step / steps_per_unit.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from decimal import Decimal
from fractions import Fraction
from typing import Any

import numpy as np
import polars as pl
from numpy.typing import NDArray

from bicens._arrays import Floats
from bicens._errors import DataError, warn
from bicens._frames.conversion import as_series
from bicens._frames.numbers import as_float64, read_numbers
from bicens._frames.tables import refuse_rows
from bicens._frames.text import Spelling, infinite_cells, is_text, parse_columns, parse_values
from bicens._runtime.options import check_points, count_values
from bicens._times.ticks import Kind, common_type, from_ticks, kind_of, tick_size, ticks_of

# Below these, a float lies between any two steps: as they are, and after a division.
_MOST_STEPS, _MOST_DIVIDED_STEPS = 2**52, 2**50
# Python's timedelta holds fewer milliseconds than polars' Duration does.
_MOST_MILLISECONDS = 999_999_999 * 86_400_000
_EXAMPLES = {
    "number": "numbers",
    "duration": "durations, such as datetime.timedelta(days=30)",
    "naive": "dates, or datetimes without a time zone",
    "aware": "datetimes with a time zone",
}


@dataclass(frozen=True)
class Scale:
    """Converts one axis's times to floats and back, keeping their order exactly.

    Where `origin` is 0, the number of a Decimal is its value and that of a Duration is in days.
    """

    dtype: pl.DataType = field(default_factory=pl.Float64)
    origin: int = 0
    step: int = 1
    steps_per_unit: float = 1.0

    @classmethod
    def of(cls, columns: Sequence[pl.Series]) -> "Scale":
        """The scale that the columns of one time share."""
        if all(map(_is_plain, columns)):
            return _PLAIN
        columns = [s for s in parse_values(columns, "times") if _has_finite_value(s)]
        dtype = common_type(columns)
        if dtype.is_float():
            return cls(dtype)
        if dtype.is_integer() and not any(_inexact(series).any() for series in columns):
            return _PLAIN
        return cls._fitted(dtype, columns)

    @classmethod
    def _fitted(cls, dtype: pl.DataType, columns: Sequence[pl.Series]) -> "Scale":
        """The finest steps on which the times fit, from 0 if they can."""
        ticks = np.concatenate([ticks_of(series, dtype) for series in columns])
        low, high = int(ticks.min()), int(ticks.max())
        divided = isinstance(dtype, pl.Decimal | pl.Duration)
        most = _MOST_DIVIDED_STEPS if divided else _MOST_STEPS
        per_unit = (86_400 * 10**9 if dtype == pl.Duration else 1) / tick_size(dtype)
        for centred in (False, True):
            reach = (high - low) // 2 + 1 if centred else max(-low, high)
            step = next(10**power for power in range(80) if reach < most * 10**power)
            origin = low + reach // step * step if centred else 0
            if step == 1 or not ((ticks - origin) % step).any():
                return cls(dtype, origin, step, float(per_unit / step) if divided else 1.0)
        names = " and ".join(repr(series.name) for series in columns)
        raise DataError(
            f"The times in {names} have too many digits for floats to hold them exactly (about "
            "2^53 steps from first to last). Round them to a coarser unit"
            + (
                ", as with .dt.round('1s')."
                if dtype.is_temporal()
                else ", or cast them to Float64."
            )
        )

    @property
    def is_calendar(self) -> bool:
        """Whether times are dates or datetimes, for which zero means nothing."""
        return isinstance(self.dtype, pl.Date | pl.Datetime)

    @property
    def is_float(self) -> bool:
        """Whether times are their own numbers."""
        return type(self.dtype) in (pl.Float64, pl.Float32)

    @property
    def has_zero(self) -> bool:
        """Whether numbers are proportional to times, as a model of durations needs."""
        return not self.is_calendar and self.origin == 0

    @property
    def widest_dtype(self) -> pl.DataType:
        """The type that results take if nanoseconds, which end at 292 years, cannot hold them."""
        if isinstance(self.dtype, pl.Duration) and self.dtype.time_unit == "ns":
            return pl.Duration("us")
        if isinstance(self.dtype, pl.Datetime) and self.dtype.time_unit == "ns":
            return pl.Datetime("us", self.dtype.time_zone)
        return self.dtype

    def read(self, series: pl.Series) -> Floats:
        """One of the columns that the scale was made of, as new floats with NaN for null."""
        if self.is_float and _is_plain(series):
            # Adding zero copies the user's array and turns −0.0 into 0.0.
            numbers: Floats = series.to_numpy() + 0.0
            return numbers
        (series,) = parse_values([series], "times")
        if not self.is_float and _has_finite_value(series):
            return self._read_ticks(series)
        refuse_rows(
            _inexact(series),
            f"Column {series.name!r}",
            "has more digits than the floats beside it can hold (integers end at 2^53)",
            "Give every column of this time the same type, with null for open ends.",
        )
        return read_numbers(series) + 0.0

    def _read_ticks(self, series: pl.Series) -> Floats:
        ticks = ticks_of(series, self.dtype)
        if max(abs(self.origin), self.step) >= 2**61:
            ticks = ticks.astype(object)
        steps: Floats = np.full(len(series), np.nan)
        steps[series.is_not_null().to_numpy()] = (ticks - self.origin) // self.step
        return steps / self.steps_per_unit

    def to_numbers(self, times: object) -> Floats:
        """Times at which the user asks for a result, as floats of the same shape; null is NaN.

        A time that no float holds lands between the same two limits as the time itself.
        """
        check_points(count_values(times), "times")
        if self.is_float and (plain := _plain_numbers(times)) is not None:
            return plain
        shape, series = _flatten(times)
        if is_text(series) and self._kind != "number":
            return self._from_text(series).reshape(shape)
        if is_text(series):
            exact = [_as_fraction(cell) for cell in series.cast(pl.String)]
        elif not _has_finite_value(series):
            return read_numbers(series).reshape(shape)
        elif kind_of(series.dtype) != self._kind:
            raise self._refusal(series.drop_nulls()[0])
        elif self._are_numbers(series):
            return read_numbers(series).reshape(shape)
        elif self._kind == "number":
            exact = [_as_fraction(value) for value in series]
        else:
            size = tick_size(series.dtype)
            exact = [math.nan if n is None else n * size for n in series.to_physical()]
        return self._from_exact(exact).reshape(shape)

    def to_series(self, name: str, numbers: Floats) -> pl.Series:
        """Floats on this scale as a column of times for the user.

        An open end is null in a type without infinity. A number between two times rounds down.
        If a time is too far for the type, the column takes `widest_dtype`. One that is too far
        even for that is null, with a warning.
        """
        numbers = np.asarray(numbers, dtype=np.float64)
        if self.is_float:
            series = pl.Series(name, numbers)
            if isinstance(self.dtype, pl.Float64):
                return series
            narrow = series.cast(self.dtype)
            return narrow if as_float64(narrow).equals(series) else series
        with np.errstate(over="ignore", invalid="ignore"):
            steps = np.rint(numbers * self.steps_per_unit)
            steps -= steps / self.steps_per_unit > numbers
        ticks = [
            int(count) * self.step + self.origin if math.isfinite(count) else None
            for count in steps.tolist()
        ]
        dtype = self.dtype
        most = _most_ticks(dtype)
        if max(map(abs, filter(None, ticks)), default=0) > most:
            dtype = self.widest_dtype
            coarser = tick_size(dtype) // tick_size(self.dtype)
            ticks = [
                None if tick is None or abs(tick // coarser) > most else tick // coarser
                for tick in ticks
            ]
        if n_lost := ticks.count(None) - np.count_nonzero(~np.isfinite(numbers)):
            warn(
                f"Null for {n_lost:,} of the values of {name!r}: they lie beyond the range of "
                f"{dtype}. To see them, give the times as floats, such as numbers of days."
            )
        return from_ticks(name, ticks, dtype)

    def to_values(self, numbers: float | Floats) -> Any:
        """Computed numbers as times of the user's type: a scalar, or an array of the same shape.

        Arrays hold floats, datetime64 or timedelta64 where those lose nothing, and else objects.
        """
        array = np.asarray(numbers, dtype=np.float64)
        if self.is_float:
            return array if array.ndim else float(array)
        series = self.to_series("times", array.ravel())
        nanoseconds = getattr(self.dtype, "time_unit", None) == "ns"
        if self._kind in ("naive", "duration") and (array.ndim or nanoseconds):
            return series.to_numpy().reshape(array.shape)[()]
        return np.array(series.to_list(), dtype=object).reshape(array.shape)[()]

    @property
    def _kind(self) -> Kind | None:
        return kind_of(self.dtype)

    def _are_numbers(self, series: pl.Series) -> bool:
        if self.is_float:
            return not _inexact(series).any()
        return series.dtype.is_float() and self.dtype == pl.Decimal and self.has_zero

    def _from_text(self, text: pl.Series) -> Floats:
        (parsed,) = parse_columns([text], Spelling())
        if is_text(parsed):
            raise self._refusal(text.to_list()[:5])
        ends = infinite_cells(text)
        return np.where(np.isinf(ends), ends, self.to_numbers(parsed))

    def _from_exact(self, values: Sequence[int | Fraction | float]) -> Floats:
        """Exact values (in nanoseconds, if temporal); a float stands for NaN or infinity."""
        size = tick_size(self.dtype)
        origin, step = self.origin * size, self.step * size

        def number(value: int | Fraction | float) -> float:
            if isinstance(value, float):
                return value
            if self.is_float:
                return _float_of(value)
            steps, rest = divmod(value - origin, step)
            return self._between(steps, rest, step)

        return np.array([number(value) for value in values], dtype=np.float64)

    def _between(self, steps: int, rest: int | Fraction, step: int | Fraction) -> float:
        below = steps / self.steps_per_unit
        if not rest:
            return below
        above = (steps + 1) / self.steps_per_unit
        inside = below + float(rest / step) / self.steps_per_unit
        return min(max(inside, math.nextafter(below, above)), math.nextafter(above, below))

    def _refusal(self, example: object) -> DataError:
        return DataError(
            f"Times on this axis must be {_EXAMPLES[self._kind or 'number']}, not {example!r}."
        )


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


def _is_plain(series: pl.Series) -> bool:
    """Whether floats hold the column as it is. Most data take only this path."""
    kind = type(series.dtype)
    if kind is pl.Int64:
        low, high = series.min() or 0, series.max() or 0
        return isinstance(low, int) and isinstance(high, int) and max(-low, high) <= 2**53
    return kind is pl.Float64


def _plain_numbers(times: Any) -> Floats | None:
    """The usual queries, quickly: doubles, and integers that they hold."""
    if type(times) is range and max(map(abs, (times.start, times.stop, times.step))) < 2**53:
        times = np.arange(times.start, times.stop, times.step)
    kinds = set(map(type, times)) if type(times) is list else {type(times)}
    if not (kinds <= {int, float, np.float64} or type(times) is np.ndarray):
        return None
    array = np.asarray(times)
    if array.dtype == np.float64 and int not in kinds:
        return array
    small = (array.dtype == np.float64 or array.dtype.kind == "i") and (abs(array) < 2**53).all()
    return array.astype(np.float64) if small else None


def _flatten(times: Any) -> tuple[tuple[int, ...], pl.Series]:
    if isinstance(times, pl.Series) or (hasattr(times, "isna") and np.ndim(times) == 1):
        return (len(times),), as_series("times", times)
    try:
        # As objects, so that NumPy does not round a large integer that stands beside a float.
        array: NDArray[Any] = times if isinstance(times, np.ndarray) else np.array(times, object)
    except ValueError as error:
        raise DataError("Times must be a scalar, a list or a rectangular array.") from error
    return array.shape, as_series("times", array.ravel())


def _as_fraction(value: object) -> Fraction | float:
    """A number exactly, taking a float such as 0.1 for the decimal that it prints as."""
    if value is None:
        return math.nan
    try:
        whole = isinstance(value, float) and value.is_integer()
        number = Decimal(value) if whole else Decimal(str(value))  # type: ignore[arg-type]
        # Past these powers of ten no limit is near, and a fraction could take long to build.
        return (
            Fraction(number)
            if number.is_finite() and abs(number.adjusted()) < 200
            else float(number)
        )
    except (ArithmeticError, ValueError) as error:
        raise DataError(f"Times on this axis must be numbers, not {value!r}.") from error


def _float_of(value: int | Fraction) -> float:
    """A large integer rounds down, so that it does not reach a limit above it."""
    near = float(value)
    return math.nextafter(near, -math.inf) if value.denominator == 1 and near > value else near


def _has_finite_value(series: pl.Series) -> bool:
    """A column without one says nothing about the type of a time."""
    if series.dtype.is_float():
        return bool(series.is_finite().any())
    return series.null_count() < len(series)


def _inexact(series: pl.Series) -> NDArray[np.bool_]:
    """The rows of an integer or Decimal column that do not survive a trip through a float."""
    if series.dtype.is_integer():
        numbers = read_numbers(series)
        rows = np.abs(numbers) >= 2.0**53
        if rows.any():
            rows[rows] = [int(float(value)) != value for value in series.filter(rows)]
        return rows
    if isinstance(series.dtype, pl.Decimal):
        digits = series.cast(pl.String).str.replace(".", "", literal=True).str.strip_chars("-0")
        rows = (digits.str.len_bytes() > 15).fill_null(False).to_numpy(writable=True)
        rows[rows] = [Decimal(repr(float(value))) != value for value in series.filter(rows)]
        return rows
    return np.zeros(len(series), dtype=np.bool_)
