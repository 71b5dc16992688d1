"""Columns as numbers or flags."""

import numpy as np
import polars as pl

from bicens._arrays import Bools, Floats
from bicens._errors import DataError
from bicens._input.frames import name_rows, refuse_rows


def read_numbers(series: pl.Series) -> Floats:
    """The column as floats, with NaN for null."""
    check_numeric(series)
    if series.dtype != pl.Float64:
        series = series.cast(pl.Float64)
    return np.ascontiguousarray(series.to_numpy())


def check_numeric(series: pl.Series) -> None:
    if series.dtype.is_numeric() or series.null_count() == len(series):
        return
    where = f"Column {series.name!r}"
    if series.dtype not in (pl.String, pl.Categorical, pl.Enum):
        raise DataError(f"{where} holds {series.dtype} values, not numbers. Convert it first.")
    text = series.cast(pl.String)
    bad = text.is_not_null() & text.cast(pl.Float64, strict=False).is_null()
    rows = (bad if bad.any() else text.is_not_null()).to_numpy()
    raise DataError(
        f"{where} holds text, not numbers: {name_rows(rows)} is {text[int(rows.argmax())]!r}. "
        "Convert it to numbers, with null where the value is unknown."
    )


def read_flags(series: pl.Series, needed: Bools) -> Bools:
    """The column as booleans. It may be null only in rows that are not `needed`."""
    values = read_numbers(series.cast(pl.Float64) if series.dtype == pl.Boolean else series)
    where = f"Column {series.name!r}"
    absent = np.isnan(values)
    refuse_rows(
        absent & needed,
        where,
        "is null, so it is unknown whether the event happened",
        "Fill it in, or set the time to null to make the value missing.",
    )
    refuse_rows(
        ~absent & (values != 0) & (values != 1),
        where,
        "is neither 0 nor 1",
        f"Say which code marks the event, as in pl.col({series.name!r}) == 2.",
    )
    flags: Bools = values == 1
    return flags
