"""A flag is a column that marks the censored rows, whose values need then not equal their limit.

`Rows` is a chunk of the table, with the columns that the fit reads. A limit is the value at which a
column is censored from below or from above.
"""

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
    """Return the user's flags by the name of the censored column that each belongs to.

    A flag that is given without a name belongs to the only censored column.
    """
    if flags is None:
        return {}
    censored = regions.censored_columns
    keyword = option("censored_flag")
    if not isinstance(flags, Mapping):
        if len(censored) > 1:
            raise DataError(f"{keyword} must say which of {censored} each flag belongs to.")
        flags = dict.fromkeys(censored or ["any column"], flags)
    parsed = {}
    for name, flag in flags.items():
        check_column(flag)
        matches = [name] if name in censored else similar_columns(str(name), censored)
        if not matches:
            raise DataError(
                f"{keyword} needs the censoring limits too, and none are given for {name!r}."
            )
        parsed[matches[0]] = flag
    return parsed


def flag_key(column: str) -> str:
    """Return the name under which the rows hold the flag of a censored column."""
    return f"(flag of {column})"


def read_flag(rows: Rows, column: str, flag: Column) -> pl.Series:
    """Read the flag of a censored column as 1 in the flagged rows and 0 in the others.

    A missing flag stays missing, and a value that is no flag is refused.
    """
    given = rows.frame[flag_key(column)]
    codes = given
    if type(given.dtype) in (pl.String, pl.Categorical, pl.Enum):
        words = given.cast(pl.String).str.strip_chars().str.to_lowercase()
        codes = words.replace(FLAG_WORDS)
    elif not (given.dtype.is_numeric() or given.dtype in (pl.Boolean, pl.Null)):
        raise DataError(f"Column {label(flag)!r} holds {given.dtype} values, not flags.")
    codes = codes.cast(pl.Float64, strict=False)
    is_readable = (codes.is_in([0.0, 1.0]) | codes.is_nan()).fill_null(False)
    is_invalid = given.is_not_null() & ~is_readable
    if is_invalid.any():
        example = given.filter(is_invalid)[0]
        rows.refuse(
            is_invalid.to_numpy(),
            f"Column {label(flag)!r}",
            f"is {example!r}, but a flag is 0 or 1, true or false, or yes or no",
            "Recode it, so that it is true in the censored rows.",
        )
    return codes.alias(label(flag))


def move_to_limits(rows: Rows, bounds: ColumnLimits, flag: pl.Series) -> Rows:
    """Return the rows with each flagged value replaced by its limit: the nearer, if it has two."""
    is_flagged = flag.to_numpy() == 1
    values = rows.numbers(rows.frame[bounds.column]).copy()
    flagged_rows = rows.take(is_flagged)
    recorded = values[is_flagged]
    lower, upper = bounds.limits(flagged_rows)
    has_two_limits = np.isfinite(lower) & np.isfinite(upper)
    where = f"Column {bounds.column!r}"
    flagged_rows.refuse(
        np.isinf(lower) & np.isinf(upper),
        where,
        f"is flagged by {flag.name!r}, but has no limit",
        "Give the row the limit at which it was censored.",
    )
    flagged_rows.refuse(
        has_two_limits & np.isnan(recorded),
        where,
        "is flagged and null, so either of its limits may be meant",
        "Record it as that limit.",
    )
    with np.errstate(invalid="ignore"):
        midpoint = lower / 2 + upper / 2
        takes_upper = np.where(has_two_limits, recorded > midpoint, np.isfinite(upper))
    values[is_flagged] = np.where(takes_upper, upper, lower)
    return replace(rows, frame=rows.frame.with_columns(pl.Series(bounds.column, values)))
