"""Columns as numbers or categories."""

import numpy as np
import polars as pl

from bicens._arrays import Floats
from bicens._errors import DataError, warn
from bicens._frames.characters import is_ascii, plain_cells
from bicens._frames.text import (
    Spelling,
    is_text,
    odd_cell,
    parse_columns,
    parse_values,
    resembles_values,
)

# A number with its unit, such as "72.5 kg" or "$40".
_MEASUREMENT = r"^[$€£¥]?[+-]?\d[\d.,]* ?[^\d\s.,+-][^\d]{0,10}\d?$"
# Text with fewer such labels may well be categories, as doses are.
_MANY_MEASUREMENTS = 12


def read_numbers(series: pl.Series) -> Floats:
    """The column as floats, with NaN for null. Text must spell numbers."""
    if not isinstance(series.dtype, pl.Float64):
        series = as_float64(_numeric(series))
    return np.ascontiguousarray(series.to_numpy())


def as_float64(series: pl.Series) -> pl.Series:
    """Numbers as the doubles that their decimal digits name, so that 0.1 is 0.1 in any type."""
    if isinstance(series.dtype, pl.Decimal):
        return series.cast(pl.String).cast(pl.Float64)
    doubles = series.cast(pl.Float64)
    if isinstance(series.dtype, pl.Float32):
        return doubles.zip_with(doubles == doubles.floor(), series.cast(pl.String).cast(pl.Float64))
    return doubles


def check_categories(series: pl.Series) -> None:
    """Refuse to take text for categories unasked when it looks like numbers gone wrong."""
    if not resembles_values(series):
        warn_of_like_labels(series)
        if is_text(series):
            _warn_of_measurements(series)
        return
    (parsed,) = parse_columns([series], Spelling())
    cause = odd_cell(parsed) if is_text(parsed) else "convert it to numbers."
    raise DataError(
        f"Column {series.name!r} looks like numbers but holds text: {cause} "
        f"If its values are categories, write C({series.name}) in the formula."
    )


def _warn_of_measurements(series: pl.Series) -> None:
    """Warn of many labels that are numbers with one unit, since each becomes a level."""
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
    """Of labels that differ only in case, spacing or the width of their letters."""
    if not is_text(series):
        return
    labels = series.drop_nulls().unique().cast(pl.String).sort()
    folded = plain_cells(labels).str.replace_all(r"\s+", " ").str.strip_chars().str.to_lowercase()
    folded = folded if is_ascii(folded) else folded.str.normalize("NFC")
    if (repeated := folded.is_duplicated()).any():
        first, second = labels.filter(folded == folded.filter(repeated)[0]).head(2)
        warn(
            f"Column {series.name!r} has the labels {first!r} and {second!r}, which count as "
            "different categories. If they are one, spell them alike."
        )


def _numeric(series: pl.Series) -> pl.Series:
    (series,) = parse_values([series], "numbers")
    if series.dtype.is_numeric():
        return series
    if series.null_count() == len(series):
        return pl.Series(series.name, dtype=pl.Float64).extend_constant(None, len(series))
    raise DataError(
        f"Column {series.name!r} holds {series.dtype} values, not numbers. Convert it first."
    )
