"""Columns as numbers or flags."""

import numpy as np
import polars as pl

from bicens._arrays import Bools, Floats
from bicens._errors import DataError, warn
from bicens._frames.characters import is_ascii, plain_cells
from bicens._frames.tables import refuse_rows
from bicens._frames.text import (
    Spelling,
    is_text,
    odd_cell,
    parse_columns,
    parse_values,
    resembles_values,
)
from bicens._runtime.options import either

FLAG_WORDS = {
    **dict.fromkeys(("yes", "y", "true", "t", "positive", "pos"), "1"),
    **dict.fromkeys(("no", "n", "false", "f", "negative", "neg"), "0"),
}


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
        return
    (parsed,) = parse_columns([series], Spelling())
    cause = odd_cell(parsed) if is_text(parsed) else "convert it to numbers."
    raise DataError(
        f"Column {series.name!r} looks like numbers but holds text: {cause} "
        f"If its values are categories, write C({series.name}) in the formula."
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


def read_flags(series: pl.Series, needed: Bools) -> Bools:
    """The column as booleans. It may be null only in rows that are not `needed`."""
    codes = series
    if is_text(series):
        words = plain_cells(series.cast(pl.String)).str.strip_chars().str.to_lowercase()
        words = words.replace(FLAG_WORDS)
        (codes,) = parse_columns([words], Spelling())
        if is_text(codes):
            _refuse_codes(series, (~codes.is_in(["0", "1"])).fill_null(False).to_numpy())
    values = read_numbers(codes.cast(pl.Float64) if codes.dtype == pl.Boolean else codes)
    absent = np.isnan(values)
    _refuse_codes(series, ~absent & (values != 0) & (values != 1))
    refuse_rows(
        absent & needed,
        f"Column {series.name!r}",
        "is null, so it is unknown whether the event happened",
        "Fill it in, or set the time to null to make the value missing.",
    )
    flags: Bools = values == 1
    return flags


def _refuse_codes(series: pl.Series, bad: Bools) -> None:
    if not bad.any():
        return
    name, code = series.name, series[int(bad.argmax())]
    code = int(code) if isinstance(code, float) and code.is_integer() else code
    example = either(f"pl.col({name!r}) == {code!r}", f"TIME,{name}={code}")
    hint = " (R's 1/2 coding has 2 for the event, and many surveys have 1)" if code == 2 else ""
    remedy = f"Say which code marks the event{hint}, as in {example}."
    if series.drop_nulls().n_unique() > 2:
        any_cause = either(f", as in pl.col({name!r}) != 0", "") * series.dtype.is_numeric()
        remedy = (
            "If the codes are competing risks, taking one as the event treats the others as "
            "censoring: one minus the survival then overstates that cause's cumulative incidence. "
            f"Count every cause as the event{any_cause}, for the time to the first. Only where the "
            f"other codes mean censoring, say which marks the event, as in {example}."
        )
    refuse_rows(
        bad,
        f"Column {name!r}",
        f"is {code!r}, but a flag is 0 or 1, true or false, or yes or no",
        remedy,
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
