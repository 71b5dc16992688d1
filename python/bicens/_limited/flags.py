"""Columns that flag the censored rows, whose values need then not equal their limit."""

from collections.abc import Mapping
from dataclasses import replace
from typing import TypeAlias

import numpy as np
import polars as pl

from bicens._errors import DataError
from bicens._frames.flags import FLAG_WORDS
from bicens._frames.rows import Rows
from bicens._frames.tables import Column, check_column, label, similar_columns
from bicens._limited.regions import ColumnLimits, Regions
from bicens._runtime.options import option

FlagsLike: TypeAlias = Column | Mapping[str, Column]


def parse_flags(flags: FlagsLike | None, regions: Regions) -> dict[str, Column]:
    """The flags by censored column. A flag alone belongs to the only such column."""
    if flags is None:
        return {}
    columns, keyword = regions.censored_columns, option("censored_flag")
    if not isinstance(flags, Mapping):
        if len(columns) > 1:
            raise DataError(f"{keyword} must say which of {columns} each flag belongs to.")
        flags = dict.fromkeys(columns or ["any column"], flags)
    parsed = {}
    for name, flag in flags.items():
        check_column(flag)
        if not (found := [name] if name in columns else similar_columns(str(name), columns)):
            raise DataError(
                f"{keyword} needs the censoring limits too, and none are given for {name!r}."
            )
        parsed[found[0]] = flag
    return parsed


def flag_key(column: str) -> str:
    return f"(flag of {column})"


def read_flag(rows: Rows, column: str, flag: Column) -> pl.Series:
    """1 in the flagged rows, 0 in the others, and NaN where the flag is missing."""
    series = rows.frame[flag_key(column)]
    codes = series
    if type(series.dtype) in (pl.String, pl.Categorical, pl.Enum):
        codes = series.cast(pl.String).str.strip_chars().str.to_lowercase().replace(FLAG_WORDS)
    elif not (series.dtype.is_numeric() or series.dtype in (pl.Boolean, pl.Null)):
        raise DataError(f"Column {label(flag)!r} holds {series.dtype} values, not flags.")
    codes = codes.cast(pl.Float64, strict=False)
    odd = series.is_not_null() & ~(codes.is_in([0.0, 1.0]) | codes.is_nan()).fill_null(False)
    if odd.any():
        rows.refuse(
            odd.to_numpy(),
            f"Column {label(flag)!r}",
            f"is {series.filter(odd)[0]!r}, but a flag is 0 or 1, true or false, or yes or no",
            "Recode it, so that it is true in the censored rows.",
        )
    return codes.alias(label(flag))


def at_limits(rows: Rows, bounds: ColumnLimits, flag: pl.Series) -> Rows:
    """With each flagged value replaced by its limit: the nearer one, if it has two."""
    flagged = flag.to_numpy() == 1
    values = rows.numbers(rows.frame[bounds.column]).copy()
    own, recorded = rows.take(flagged), values[flagged]
    lower, upper = bounds.limits(own)
    two, where = np.isfinite(lower) & np.isfinite(upper), f"Column {bounds.column!r}"
    own.refuse(
        np.isinf(lower) & np.isinf(upper),
        where,
        f"is flagged by {flag.name!r}, but has no limit",
        "Give the row the limit at which it was censored.",
    )
    own.refuse(
        two & np.isnan(recorded),
        where,
        "is flagged and null, so either of its limits may be meant",
        "Record it as that limit.",
    )
    with np.errstate(invalid="ignore"):
        above = np.where(two, recorded > lower / 2 + upper / 2, np.isfinite(upper))
    values[flagged] = np.where(above, upper, lower)
    return replace(rows, frame=rows.frame.with_columns(pl.Series(bounds.column, values)))
