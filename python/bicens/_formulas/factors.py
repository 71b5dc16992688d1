"""The values of a formula's factors in some rows."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import polars as pl
from formulaic.utils.layered_mapping import LayeredMapping
from formulaic.utils.stateful_transforms import stateful_eval

from bicens._arrays import Floats, Ints
from bicens._errors import DataError, first_line, listing
from bicens._formulas.parsing import FUNCTIONS, Factor
from bicens._frames.numbers import as_float64
from bicens._frames.rows import Rows

# What stateful transforms such as center() and bs() have learned, by their text.
State = dict[str, Any]


@dataclass(frozen=True)
class Labels:
    """A categorical factor: row i has the level `levels[codes[i]]`. Every level occurs."""

    codes: Ints
    levels: list[Any]
    ordered: bool
    """Whether the order of the levels is the user's."""


def evaluate(factor: Factor, rows: Rows, state: State) -> Labels | Floats:
    """Labels, or finite numbers with a column for each part. An empty state is filled in."""
    value = compute(factor, rows, state)
    metadata = getattr(value, "__formulaic_metadata__", None)
    value = getattr(value, "__wrapped__", value)
    declared = metadata is not None and metadata.kind.value == "categorical"
    if isinstance(value, dict):
        parts = [part for key, part in value.items() if not str(key).startswith("__")]
        value = np.column_stack(parts)
    if np.ndim(value) == 0 or len(value) != len(rows):
        raise DataError(f"The term {factor.text!r} must give one value for each row.")
    if declared or getattr(getattr(value, "dtype", None), "kind", "f") in "OUT":
        return _labels(factor, rows, value)
    return _numbers(factor, rows, np.asarray(value))


def codes_in(levels: Sequence[Any], labels: Labels, factor: Factor, rows: Rows) -> Ints:
    """Each row's position among the fitted levels."""
    known = {level: position for position, level in enumerate(levels)}
    positions = np.array([known.get(level, -1) for level in labels.levels], dtype=np.int64)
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


def as_pandas(rows: Rows, names: Iterable[str], *, integers: bool) -> dict[str, Any]:
    """Columns as pandas holds them, built from NumPy so that pyarrow is not needed."""
    return {name: pd.Series(_array(rows.frame[name], integers), copy=False) for name in names}


def compute(factor: Factor, rows: Rows, state: State) -> Any:
    """Whatever the factor's code gives, unchecked."""
    if not factor.is_code and rows.frame[factor.text].dtype.is_numeric():
        return _array(rows.frame[factor.text], integers=False)
    # Whole numbers name levels better, but in arithmetic they would overflow without a word.
    integers = factor.text.startswith("C(")
    columns = as_pandas(rows, factor.columns(rows.frame.columns), integers=integers)
    if not factor.is_code:
        return columns[factor.text]
    scope = LayeredMapping(LayeredMapping(columns, name="data"), FUNCTIONS)
    try:
        with np.errstate(all="ignore"):
            return stateful_eval(factor.text, scope, None, state, None)
    except Exception as error:  # the term is the user's code
        cause = first_line(error)
        raise DataError(
            f"The term {factor.text!r} cannot be computed on {rows.sample}: {cause}. "
            "Correct it, or compute it as a column first."
        ) from error


def _array(series: pl.Series, integers: bool) -> Any:
    dtype = series.dtype
    if dtype in (pl.String, pl.Categorical):
        text = series.cast(pl.String)
        series = text.cast(pl.Enum(text.unique().sort()))
    if isinstance(series.dtype, pl.Enum):
        levels = pd.Index(series.dtype.categories.to_list(), dtype=object)
        codes = series.to_physical().cast(pl.Int64).to_numpy()
        return pd.Categorical.from_codes(codes, levels, ordered=dtype == pl.Enum)
    if dtype.is_integer() and integers:
        return (series if dtype == pl.UInt64 else series.cast(pl.Int64)).to_numpy()
    if dtype.is_numeric():
        plain = (dtype.is_integer() and dtype != pl.Int128) or dtype == pl.Float64
        return (series if plain else as_float64(series)).to_numpy().astype(float, copy=False)
    if dtype == pl.Boolean or dtype.is_temporal():
        return series.to_numpy()
    raise DataError(f"Column {series.name!r} holds {dtype} values. Convert it to numbers or text.")


def _labels(factor: Factor, rows: Rows, value: Any) -> Labels:
    if np.ndim(value) != 1:
        raise DataError(f"The term {factor.text!r} must give one level for each row.")
    series = pd.Series(value, copy=False)
    codes, levels = pd.factorize(series)
    remedy = "Give the row a level or leave it out."
    rows.refuse(codes < 0, f"Term {factor.text!r}", "has no level", remedy)
    ordered = bool(getattr(series.dtype, "ordered", False))
    if ordered:
        used = series.cat.remove_unused_categories().cat
        return Labels(np.asarray(used.codes, np.int64), used.categories.tolist(), True)
    return Labels(codes.astype(np.int64, copy=False), levels.tolist(), False)


def _numbers(factor: Factor, rows: Rows, value: Any) -> Floats:
    if value.dtype.kind not in "biuf":
        raise DataError(
            f"The term {factor.text!r} holds {value.dtype} values, not numbers. "
            f"Convert it, or write C({factor.text}) to make its values levels."
        )
    numbers: Floats = value.astype(np.float64, copy=False).reshape(len(rows), -1)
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
