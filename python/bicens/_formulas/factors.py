"""Compute the values of a formula's factors in some rows, as numbers or as levels.

A *factor* is a column or a piece of code in a formula, whether numeric or categorical. A *level* is
a value of a categorical factor. The *state* is a dict of what the fitted rows have fixed, such as
the mean that center() subtracts.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import polars as pl

from bicens._arrays import Floats, Ints
from bicens._errors import DataError, first_line, listing
from bicens._formulas.arithmetic import as_number, in_standard_type, is_levels
from bicens._formulas.parsing import Factor
from bicens._formulas.row_wise import State as State
from bicens._formulas.row_wise import translate
from bicens._formulas.unchecked_terms import compute_as_fitted
from bicens._frames.numbers import as_float64
from bicens._frames.rows import Rows


@dataclass(frozen=True)
class Labels:
    """Labels are the values of a categorical factor: row i has the level `levels[codes[i]]`.

    Every level occurs in some row.
    """

    codes: Ints
    levels: list[Any]
    order: Sequence[Any] = ()
    """The user's order of all possible levels, if there is one."""


def evaluate(factor: Factor, rows: Rows, state: State, as_levels: bool = False) -> Labels | Floats:
    """Return a factor's checked values: Labels, or finite numbers as rows × columns.

    A transform that has nothing in `state` yet learns from these rows, and adds to it. With
    `as_levels`, numbers are taken as levels too.
    """
    value = compute(factor, rows, state)
    # formulaic wraps the results of C() and of its bases, and gives a basis as a dict of columns.
    metadata = getattr(value, "__formulaic_metadata__", None)
    value = getattr(value, "__wrapped__", value)
    is_categorical = metadata is not None and metadata.kind.value == "categorical"
    if isinstance(value, dict):
        columns = [column for key, column in value.items() if not str(key).startswith("__")]
        value = np.column_stack(columns)
    if np.ndim(value) == 0 or len(value) != len(rows):
        raise DataError(f"The term {factor.text!r} must give one value for each row.")
    dtype = getattr(value, "dtype", None)
    is_text = getattr(dtype, "kind", "f") in "OUT"
    if as_levels or is_categorical or is_text:
        return _as_labels(factor, rows, value)
    return _as_finite_numbers(factor, rows, value)


def codes_in(levels: Sequence[Any], labels: Labels, factor: Factor, rows: Rows) -> Ints:
    """Return each row's position among the fitted `levels`, and refuse a level that is new.

    Unless both sides are text, a level may match in another type, as "1" matches 1.
    """
    position_of = {level: position for position, level in enumerate(levels)}
    matches = [position_of.get(level, -1) for level in labels.levels]
    if -1 in matches and not (isinstance(levels[0], str) and isinstance(labels.levels[0], str)):
        position_of = {_comparable_level(level): position for position, level in enumerate(levels)}
        if len(position_of) == len(levels):
            matches = [position_of.get(_comparable_level(level), -1) for level in labels.levels]
    positions = np.array(matches, dtype=np.int64)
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
    """Return a factor's column, or whatever its code gives, without checking the values."""
    # A saved file's code is checked only where it stands in a Factor.
    if type(factor) is not Factor:
        raise DataError("This fit's formula is damaged. Fit the model again.")
    if not factor.is_code:
        return _to_array(rows.frame[factor.text], keep_integers=False)
    # Integers make better names for levels: C(x)[T.2], and not C(x)[T.2.0].
    keep_integers = factor.text.startswith("C(")
    inputs = [rows.frame[name] for name in factor.columns(rows.frame.columns)]
    columns = {series.name: _to_array(series, keep_integers) for series in inputs}
    try:
        with np.errstate(all="ignore"):
            if not factor.row_wise:
                return compute_as_fitted(factor.text, columns, state)
            code = translate(factor.text)
            for series in inputs:
                columns[series.name] = _as_fitted(
                    series, columns[series.name], state, code.uses_order
                )
            return code.run(columns, state)
    except Exception as error:  # The term is the user's code, and may raise anything.
        cause = first_line(error).rstrip(".")
        raise DataError(
            f"The term {factor.text!r} cannot be computed on {rows.sample}: {cause}. "
            "Correct it, or compute it as a column first."
        ) from error


def _to_array(series: pl.Series, keep_integers: bool) -> Any:
    """Convert a polars column to a NumPy array, or to a pandas categorical if it holds text.

    Numbers become doubles, except integers with `keep_integers`. Times with a zone are in UTC. The
    conversion goes through NumPy, so that pyarrow is not needed.
    """
    dtype = series.dtype
    if isinstance(dtype, pl.String | pl.Categorical):
        text = series.cast(pl.String)
        series = text.cast(pl.Enum(text.unique().sort()))
    if isinstance(series.dtype, pl.Enum):
        levels = pd.Index(series.dtype.categories.to_list(), dtype=object)
        codes = series.to_physical().cast(pl.Int64).to_numpy()
        return pd.Series(pd.Categorical.from_codes(codes, levels, ordered=dtype == pl.Enum))
    if dtype.is_integer() and keep_integers:
        return (series if dtype == pl.UInt64 else series.cast(pl.Int64)).to_numpy()
    if dtype.is_numeric():
        converts_directly = (dtype.is_integer() and dtype != pl.Int128) or dtype == pl.Float64
        return (
            (series if converts_directly else as_float64(series))
            .to_numpy()
            .astype(float, copy=False)
        )
    if dtype == pl.Boolean or dtype.is_temporal():
        return series.to_numpy()
    raise DataError(f"Column {series.name!r} holds {dtype} values. Convert it to numbers or text.")


def _as_fitted(series: pl.Series, values: Any, state: State, uses_order: bool) -> Any:
    """Give a column's values the order of levels, or the unit and zone, of the fitted rows.

    The first rows seen record these in `state`. Integers too large for doubles are kept exact.
    """
    if is_levels(values) and uses_order:
        declared_order = values.cat.categories.tolist() if values.cat.ordered else []
        order: Any = state.setdefault(f"order of {series.name}", declared_order)
        if values.isin(order).all():
            return values.cat.set_categories(pd.Index(order, dtype=object), ordered=True)
        return values.cat.as_unordered()
    if values.dtype.kind in "mM":
        times = pd.Series(values)
        column_zone = getattr(series.dtype, "time_zone", None)
        unit, zone = state.setdefault(f"clock of {series.name}", (times.dt.unit, column_zone))
        if (zone is None) != (column_zone is None):
            raise TypeError(f"{series.name!r} must have a time zone in all the data, or in none")
        times = times.dt.as_unit(unit)
        return times if zone is None else times.dt.tz_localize("UTC").dt.tz_convert(zone)
    if series.dtype in (pl.Int64, pl.UInt64) and np.abs(values).max(initial=0) >= 2**53:
        # Doubles would lose the last digits of an identifier.
        return in_standard_type(series.to_numpy())
    return values


def _comparable_level(level: Any) -> Any:
    """Return a level in a form that does not depend on how it was stored.

    Text that spells a number becomes that number, since a pandas categorical's numbers arrive as
    text. A time with a zone becomes a time in UTC without one, which is how a stored fit holds it.
    """
    if isinstance(level, pd.Timestamp) and level.tz is not None:
        return level.tz_convert(None)
    number = as_number(level) if isinstance(level, str) else None
    return level if number is None else number


def _as_labels(factor: Factor, rows: Rows, value: Any) -> Labels:
    """Return a factor's values as Labels, and refuse a row that has no level."""
    if np.ndim(value) != 1:
        raise DataError(f"The term {factor.text!r} must give one level for each row.")
    series = pd.Series(value, copy=False)
    codes, levels = pd.factorize(series)
    remedy = "Give the row a level or leave it out."
    rows.refuse(codes < 0, f"Term {factor.text!r}", "has no level", remedy)
    order = series.cat.categories.tolist() if getattr(series.dtype, "ordered", False) else ()
    return Labels(codes.astype(np.int64, copy=False), levels.tolist(), order)


def _as_finite_numbers(factor: Factor, rows: Rows, value: Any) -> Floats:
    """Return a factor's values as doubles, rows × columns, and refuse a row that is not finite."""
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
        inputs = ", ".join(f"{name} = {row[name]}" for name in factor.columns(row))
        rows.refuse(
            bad,
            f"Term {factor.text!r}",
            f"is not a finite number ({inputs})",
            "Correct the row, leave it out, or change the term.",
        )
    return numbers
