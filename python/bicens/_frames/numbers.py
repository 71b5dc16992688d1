"""This module reads columns as floats, and checks text that is to be used as categories."""

import numpy as np
import polars as pl

from bicens._arrays import Floats
from bicens._errors import DataError, warn
from bicens._frames.cells import resembles_values
from bicens._frames.characters import is_ascii, plain_cells
from bicens._frames.odd_cells import explain_odd_cell
from bicens._frames.text import Spelling, is_text, parse_columns, parse_values

# This matches a number with its unit, such as "72.5 kg" or "$40".
_MEASUREMENT = r"^[$€£¥]?[+-]?\d[\d.,]* ?[^\d\s.,+-][^\d]{0,10}\d?$"
# A column gets a warning only if at least this many of its labels are numbers with a unit. Fewer
# may well be categories, as doses are.
_MANY_MEASUREMENTS = 12


def read_numbers(series: pl.Series) -> Floats:
    """Return a column as a contiguous array of floats, with NaN for null.

    Text must spell numbers. The array may share its memory with the column.
    """
    if not isinstance(series.dtype, pl.Float64):
        series = as_float64(_as_numeric(series))
    return np.ascontiguousarray(series.to_numpy())


def as_float64(series: pl.Series) -> pl.Series:
    """Convert a numeric column to Float64, keeping each value as it prints in decimal digits.

    A plain cast would turn a Float32 of 0.1 into 0.10000000149, which ties with no other 0.1.
    """
    if isinstance(series.dtype, pl.Decimal):
        return series.cast(pl.String).cast(pl.Float64)
    doubles = series.cast(pl.Float64)
    if isinstance(series.dtype, pl.Float32):
        # A whole number is already exact, and its shortest spelling may round its last digits.
        from_digits = series.cast(pl.String).cast(pl.Float64)
        return doubles.zip_with(doubles == doubles.floor(), from_digits)
    return doubles


def nan_as_null(series: pl.Series) -> pl.Series:
    """Replace NaN by null in a column of floats, and return any other column as it is."""
    return series.fill_nan(None) if series.dtype.is_float() else series


def check_categories(series: pl.Series) -> None:
    """Check a column that is about to be used as categories although the user did not ask for it.

    Text that is mostly numbers, such as "21", "35" and "about 30", raises a DataError. Labels that
    are nearly alike, or are numbers with a unit, get a warning.
    """
    if not resembles_values(series):
        warn_of_like_labels(series)
        if is_text(series):
            _warn_of_measurements(series)
        return
    (parsed,) = parse_columns([series], Spelling())
    cause = explain_odd_cell(parsed) if is_text(parsed) else "convert it to numbers."
    raise DataError(
        f"Column {series.name!r} looks like numbers but holds text: {cause} "
        f"If its values are categories, write C({series.name}) in the formula."
    )


def _warn_of_measurements(series: pl.Series) -> None:
    """Warn if a column's labels are numbers with a unit, such as "72.5 kg", since each is a level.

    Such labels must be many and at least half of all, with at most two spellings of the unit.
    """
    labels = series.drop_nulls().unique(maintain_order=True).cast(pl.String).str.strip_chars()
    measured = labels.filter(labels.str.contains(_MEASUREMENT))
    units = measured.str.replace(r"[+-]?\d[\d.,]* ?", "").str.to_lowercase()
    if len(measured) >= max(_MANY_MEASUREMENTS, len(labels) / 2) and units.n_unique() <= 2:
        warn(
            f"Column {series.name!r} holds numbers with a unit, such as {measured[0]!r}. That is "
            f"text, so each of its {len(labels):,} values counts as a category. Remove the unit "
            f"or, if they are categories, write C({series.name}) in the formula."
        )


def warn_of_like_labels(series: pl.Series) -> None:
    """Warn if two labels differ only in case, spacing or the width of their letters.

    The labels "Male" and "male " would otherwise be two categories in silence.
    """
    if not is_text(series):
        return
    labels = series.drop_nulls().unique().cast(pl.String).sort()
    folded = plain_cells(labels).str.replace_all(r"\s+", " ").str.strip_chars().str.to_lowercase()
    if not is_ascii(folded):
        folded = folded.str.normalize("NFC")
    repeated = folded.filter(folded.is_duplicated())
    if len(repeated):
        first, second = labels.filter(folded == repeated[0]).head(2)
        warn(
            f"Column {series.name!r} has the labels {first!r} and {second!r}, which count as "
            "different categories. If they are one, spell them alike."
        )


def _as_numeric(series: pl.Series) -> pl.Series:
    """Return a column in a numeric type, after parsing any text, or else raise a DataError.

    A column that is all null counts as floats, whatever its type.
    """
    (series,) = parse_values([series], "numbers")
    if series.dtype.is_numeric():
        return series
    if series.null_count() == len(series):
        return pl.Series(series.name, dtype=pl.Float64).extend_constant(None, len(series))
    raise DataError(
        f"Column {series.name!r} holds {series.dtype} values, not numbers. Convert it first."
    )
