"""Columns as the command line names them."""

import csv

import polars as pl

from bicens._errors import DataError
from bicens._frames.tables import select


def column_list(text: str) -> list[str]:
    """Names with commas between. A name that holds a comma goes in double quotes."""
    rows = csv.reader(text.splitlines(), skipinitialspace=True)
    return [name.strip() for row in rows for name in row]


def marked(table: pl.DataFrame, name: str, typed: str, flag: str) -> pl.Series:
    """Whether each row has the event's code; null stays null."""
    (column,) = select(table, [name])
    code = pl.Series([typed])
    if column.dtype.is_numeric():
        flags = column.cast(pl.Float64).fill_nan(None) == code.cast(pl.Float64, strict=False)
    else:
        words = column.cast(pl.String).str.strip_chars()
        flags = words.str.to_lowercase() == code.str.to_lowercase()
    if not flags.any():
        raise DataError(
            f"{flag}: no row of column {column.name!r} is {typed!r}. "
            f"Its values include {column.drop_nulls().unique().sort().head(10).to_list()}."
        )
    return flags
