"""The values of a formula's factors in some rows."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import polars as pl

from bicens._arrays import Floats, Ints
from bicens._errors import DataError, first_line, listing
from bicens._formulas.arithmetic import as_number, is_levels, settled
from bicens._formulas.former import compute_as_fitted
from bicens._formulas.parsing import Factor
from bicens._formulas.row_wise import State as State
from bicens._formulas.row_wise import translate
from bicens._frames.numbers import as_float64
from bicens._frames.rows import Rows


@dataclass(frozen=True)
class Labels:
    """A categorical factor: row i has the level `levels[codes[i]]`. Every level occurs."""

    codes: Ints
    levels: list[Any]
    order: Sequence[Any] = ()
    """The user's order of all possible levels, if there is one."""


def evaluate(factor: Factor, rows: Rows, state: State, levels: bool = False) -> Labels | Floats:
    """Labels, or finite numbers with a column for each part. An empty state is filled in.

    With `levels`, numbers are labels too.
    """
    value = compute(factor, rows, state)
    metadata = getattr(value, "__formulaic_metadata__", None)
    value = getattr(value, "__wrapped__", value)
    declared = metadata is not None and metadata.kind.value == "categorical"
    if isinstance(value, dict):
        parts = [part for key, part in value.items() if not str(key).startswith("__")]
        value = np.column_stack(parts)
    if np.ndim(value) == 0 or len(value) != len(rows):
        raise DataError(f"The term {factor.text!r} must give one value for each row.")
    if levels or declared or getattr(getattr(value, "dtype", None), "kind", "f") in "OUT":
        return _labels(factor, rows, value)
    return _numbers(factor, rows, value)


def codes_in(levels: Sequence[Any], labels: Labels, factor: Factor, rows: Rows) -> Ints:
    """Each row's position among the fitted levels."""
    known = {level: position for position, level in enumerate(levels)}
    found = [known.get(level, -1) for level in labels.levels]
    if -1 in found and isinstance(levels[0], str) + isinstance(labels.levels[0], str) < 2:
        known = {_in_any_type(level): position for position, level in enumerate(levels)}
        if len(known) == len(levels):
            found = [known.get(_in_any_type(level), -1) for level in labels.levels]
    positions = np.array(found, dtype=np.int64)
    codes: Ints = positions[labels.codes]
    if (positions < 0).any():
        level = labels.levels[labels.codes[(codes < 0).argmax()]]
        rows.refuse(
            codes < 0,
            f"Term {factor.text!r}",
            f"has the level {level!r}, which the model does not know",
            f"Its levels are {listing(levels, 12)}: recode the row or leave it out.",
        )
    return codes


def compute(factor: Factor, rows: Rows, state: State) -> Any:
    """Whatever the factor's code gives, unchecked."""
    if not factor.is_code:
        return _array(rows.frame[factor.text], integers=False)
    # Whole numbers name levels better.
    integers = factor.text.startswith("C(")
    read = [rows.frame[name] for name in factor.columns(rows.frame.columns)]
    columns = {series.name: _array(series, integers) for series in read}
    try:
        with np.errstate(all="ignore"):
            if not factor.row_wise:
                return compute_as_fitted(factor.text, columns, state)
            code = translate(factor.text)
            for series in read:
                columns[series.name] = _as_fitted(
                    series, columns[series.name], state, code.uses_order
                )
            return code.run(columns, state)
    except Exception as error:  # the term is the user's code
        cause = first_line(error).rstrip(".")
        raise DataError(
            f"The term {factor.text!r} cannot be computed on {rows.sample}: {cause}. "
            "Correct it, or compute it as a column first."
        ) from error


def _array(series: pl.Series, integers: bool) -> Any:
    """Built from NumPy, so that pyarrow is not needed. Times with a zone are in UTC."""
    dtype = series.dtype
    if isinstance(dtype, pl.String | pl.Categorical):
        text = series.cast(pl.String)
        series = text.cast(pl.Enum(text.unique().sort()))
    if isinstance(series.dtype, pl.Enum):
        levels = pd.Index(series.dtype.categories.to_list(), dtype=object)
        codes = series.to_physical().cast(pl.Int64).to_numpy()
        return pd.Series(pd.Categorical.from_codes(codes, levels, ordered=dtype == pl.Enum))
    if dtype.is_integer() and integers:
        return (series if dtype == pl.UInt64 else series.cast(pl.Int64)).to_numpy()
    if dtype.is_numeric():
        plain = (dtype.is_integer() and dtype != pl.Int128) or dtype == pl.Float64
        return (series if plain else as_float64(series)).to_numpy().astype(float, copy=False)
    if dtype == pl.Boolean or dtype.is_temporal():
        return series.to_numpy()
    raise DataError(f"Column {series.name!r} holds {dtype} values. Convert it to numbers or text.")


def _as_fitted(series: pl.Series, values: Any, state: State, uses_order: bool) -> Any:
    """The column with the order of levels, or the clock, that it had in the first rows seen."""
    if is_levels(values) and uses_order:
        own = values.cat.categories.tolist() if values.cat.ordered else []
        order: Any = state.setdefault(f"order of {series.name}", own)
        if values.isin(order).all():
            return values.cat.set_categories(pd.Index(order, dtype=object), ordered=True)
        return values.cat.as_unordered()
    if values.dtype.kind in "mM":
        times, own_zone = pd.Series(values), getattr(series.dtype, "time_zone", None)
        unit, zone = state.setdefault(f"clock of {series.name}", (times.dt.unit, own_zone))
        if (zone is None) != (own_zone is None):
            raise TypeError(f"{series.name!r} must have a time zone in all the data, or in none")
        times = times.dt.as_unit(unit)
        return times if zone is None else times.dt.tz_localize("UTC").dt.tz_convert(zone)
    if series.dtype in (pl.Int64, pl.UInt64) and np.abs(values).max(initial=0) >= 2**53:
        return settled(series.to_numpy())  # Doubles would lose the last digits of an identifier.
    return values


def _in_any_type(level: Any) -> Any:
    """A pandas categorical's numbers arrive as text, and a stored fit holds times in UTC."""
    if isinstance(level, pd.Timestamp) and level.tz is not None:
        return level.tz_convert(None)
    number = as_number(level) if isinstance(level, str) else None
    return level if number is None else number


def _labels(factor: Factor, rows: Rows, value: Any) -> Labels:
    if np.ndim(value) != 1:
        raise DataError(f"The term {factor.text!r} must give one level for each row.")
    series = pd.Series(value, copy=False)
    codes, levels = pd.factorize(series)
    remedy = "Give the row a level or leave it out."
    rows.refuse(codes < 0, f"Term {factor.text!r}", "has no level", remedy)
    order = series.cat.categories.tolist() if getattr(series.dtype, "ordered", False) else ()
    return Labels(codes.astype(np.int64, copy=False), levels.tolist(), order)


def _numbers(factor: Factor, rows: Rows, value: Any) -> Floats:
    value = value if hasattr(value, "dtype") else np.asarray(value)
    if value.dtype.kind not in "biuf":
        raise DataError(
            f"The term {factor.text!r} holds {value.dtype} values, not numbers. "
            f"Convert it, or write C({factor.text}) to make its values levels."
        )
    numbers: Floats = np.asarray(value, dtype=np.float64).reshape(len(rows), -1)
    if not np.isfinite(numbers).all():
        bad = np.asarray(~np.isfinite(numbers).all(axis=1))
        row = rows.frame.row(int(bad.argmax()), named=True)
        read = ", ".join(f"{name} = {row[name]}" for name in factor.columns(row))
        rows.refuse(
            bad,
            f"Term {factor.text!r}",
            f"is not a finite number ({read})",
            "Correct the row, leave it out, or change the term.",
        )
    return numbers
