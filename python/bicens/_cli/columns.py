"""These functions read the names of columns, and the codes of events, from the command line."""

import csv

import polars as pl

from bicens._errors import DataError
from bicens._frames.tables import select


def column_list(text: str) -> list[str]:
    """Split text at its commas into names. A name that holds a comma goes in double quotes."""
    rows = csv.reader(text.splitlines(), skipinitialspace=True)
    return [name.strip() for row in rows for name in row]


def rows_with_code(table: pl.DataFrame, name: str, code: str, flag: str) -> pl.Series:
    """Return whether each row of the column `name` holds `code`. A null stays null.

    Numbers are compared as numbers, and text regardless of case. A code that no row holds is
    refused, in a message that names the option `flag`.
    """
    (column,) = select(table, [name])
    wanted = pl.Series([code])
    if column.dtype.is_numeric():
        has_code = column.cast(pl.Float64).fill_nan(None) == wanted.cast(pl.Float64, strict=False)
    else:
        words = column.cast(pl.String).str.strip_chars()
        has_code = words.str.to_lowercase() == wanted.str.to_lowercase()
    if not has_code.any():
        raise DataError(
            f"{flag}: no row of column {column.name!r} is {code!r}. "
            f"Its values include {column.drop_nulls().unique().sort().head(10).to_list()}."
        )
    return has_code
