"""This module converts any table to a polars frame, and selects its columns."""

import difflib
import unicodedata
from collections.abc import Mapping, Sequence
from os import PathLike
from typing import Any, TypeAlias

import numpy as np
import polars as pl

from bicens._arrays import Bools
from bicens._errors import DataError, first_line, listing
from bicens._frames.conversion import from_columns, from_pandas, is_pandas
from bicens._frames.numbering import is_renumbered, row_number

# Data may be a polars DataFrame or LazyFrame, a pandas or Arrow table, or a dict of arrays.
Data: TypeAlias = Any
Column: TypeAlias = str | pl.Expr
Frame: TypeAlias = pl.DataFrame | pl.LazyFrame


def as_frame(data: Data) -> Frame:
    """Convert any table with named columns to a polars frame. A LazyFrame stays lazy."""
    if isinstance(data, pl.DataFrame | pl.LazyFrame):
        return data
    if is_pandas(data, "DataFrame"):
        return from_pandas(data)
    if isinstance(data, Mapping):
        return from_columns(data.items())
    if isinstance(data, np.ndarray) and data.dtype.names:
        return from_columns((name, data[name]) for name in data.dtype.names)
    if isinstance(data, str | PathLike):
        raise DataError(f"The data must be a table, not a path. Use bicens.read({str(data)!r}).")
    try:
        if hasattr(data, "__arrow_c_stream__") or hasattr(data, "__arrow_c_array__"):
            return pl.DataFrame(data)
    except (pl.exceptions.PolarsError, TypeError, ValueError) as error:
        raise DataError(f"The data cannot be read as a table: {first_line(error)}") from error
    raise DataError(
        "The data must have named columns: a polars DataFrame or LazyFrame, a pandas or Arrow "
        f"table, a dict of arrays or a structured array, not {type(data).__name__}."
    )


def label(column: Column) -> str:
    """Return what to call a column in a message: its name, or its expression's output name."""
    if isinstance(column, str):
        return column
    return column.meta.output_name(raise_if_undetermined=False) or str(column)


def select(frame: Frame, columns: Sequence[Column]) -> list[pl.Series]:
    """Return the columns in the order asked, each named by its label and as long as the frame.

    A table without rows is an error.
    """
    # By-name access skips the query engine, whose start-up would dominate a small fit.
    if isinstance(frame, pl.DataFrame) and all(isinstance(column, str) for column in columns):
        selected = [_get_by_name(frame, label(column)) for column in columns]
    else:
        selected = _evaluate(frame, columns)
    if selected and len(selected[0]) == 0:
        raise DataError("The data have no rows. Check the file or the filter that made them.")
    return selected


def query_for(frame: Frame, columns: Mapping[str, Column]) -> pl.LazyFrame:
    """Build a query that computes each of these columns under its key.

    A name within an expression may differ from the table's in case or spacing, as a plain name may.
    """
    names = column_names(frame)
    # Temporary names keep a key from overwriting a column of the table.
    aliases = {f"bicens {position}": key for position, key in enumerate(columns)}
    expressions = {alias: as_expression(columns[key], names) for alias, key in aliases.items()}
    inputs = (name for expression in expressions.values() for name in expression.meta.root_names())
    respelled = {name: as_expression(name, names) for name in inputs if name not in names}
    # with_columns, unlike select, refuses an expression that changes the number of rows.
    computed = frame.lazy().with_columns(**respelled).with_columns(**expressions)
    return computed.select(list(aliases)).rename(aliases)


def as_expression(column: Column, names: Sequence[str]) -> pl.Expr:
    """Return the expression for a column, finding a name among the table's `names`."""
    if isinstance(column, pl.Expr):
        return column
    check_column(column)
    name = find_column(column, names)
    # pl.col would take these names for patterns.
    if name == "*" or name.startswith("^"):
        return pl.nth(names.index(name))
    return pl.col(name)


def check_column(column: object) -> None:
    """Raise a DataError unless a column is given by a name or by a polars expression."""
    if not isinstance(column, str | pl.Expr):
        raise DataError(
            "A column is given by its name or a polars expression, not "
            f"{type(column).__name__}. Add the values to the data and name them."
        )


def collect(frame: Frame, *, streaming: bool = False) -> pl.DataFrame:
    """Return a frame in memory, computing it if it is lazy. A failure is a DataError."""
    if isinstance(frame, pl.DataFrame):
        return frame
    try:
        return frame.collect(engine="streaming" if streaming else "auto")
    except (pl.exceptions.PolarsError, OSError) as error:
        raise DataError(f"The data cannot be computed: {first_line(error)}") from error


def column_names(frame: Frame) -> list[str]:
    """Return the names of a frame's columns, without computing a lazy frame's rows."""
    try:
        return frame.columns if isinstance(frame, pl.DataFrame) else frame.collect_schema().names()
    except (pl.exceptions.PolarsError, OSError) as error:
        raise DataError(f"The data cannot be computed: {first_line(error)}") from error


def similar_columns(name: str, names: Sequence[str]) -> list[str]:
    """Return the name itself if it is among `names`, or else those that differ in case or spacing.

    So "wife_left" and "wifeleft" both find "Wife Left".
    """
    if name in names:
        return [name]
    wanted = _spellings(name)
    return [other for other in names if wanted & _spellings(other)]


def find_column(name: str, names: Sequence[str]) -> str:
    """Return the one column that the user means by a name, or raise an error with suggestions."""
    matches = similar_columns(name, names)
    if len(matches) == 1:
        return matches[0]
    suggestions = matches or _nearest_columns(name, names)
    hint = f"Did you mean {' or '.join(map(repr, suggestions))}? " if suggestions else ""
    raise DataError(
        f"There is no column {name!r} in the data. {hint}The columns are: {listing(names)}."
    )


def refuse_rows(bad: Bools, where: str, cause: str, remedy: str) -> None:
    """Raise a DataError that names the first bad row, if there is one.

    `cause` completes "row 3 (0-based) ...".
    """
    if np.count_nonzero(bad):
        raise DataError(f"{where}: {name_rows(bad)} {cause}. {remedy}")


def name_rows(bad: Bools) -> str:
    """Name the first of the `bad` rows and their count, as in "row 3 (0-based, the first of 12)".

    If the rows in hand are a subset or were merged, their count is not the user's, and is left out.
    """
    count = int(np.count_nonzero(bad))
    others = f", the first of {count:,}" if count > 1 else ""
    if others and is_renumbered():
        others = ", among others"
    return f"row {row_number(int(bad.argmax()))} (0-based{others})"


def _nearest_columns(name: str, names: Sequence[str]) -> list[str]:
    """Return the numbered copies of a name, such as "x (1)", or else the closest spelling."""
    copies = [other for other in names if other.startswith(f"{name} (")]
    if copies:
        return copies
    folded = {other.casefold(): other for other in names}
    return [folded[other] for other in difflib.get_close_matches(name.casefold(), folded, n=1)]


def _spellings(name: str) -> set[str]:
    """Return the two forms of a name by which columns are matched.

    Both are in lower case. "Wife Left" gives "wifeleft" and "wife_left".
    """
    words = unicodedata.normalize("NFKC", name).casefold().split()
    return {"".join(words), "_".join(words)}


def _get_by_name(frame: pl.DataFrame, name: str) -> pl.Series:
    """Return the column that a name means, under that name as the user spelled it."""
    try:
        return frame.get_column(name)
    except pl.exceptions.ColumnNotFoundError:
        return frame.get_column(find_column(name, frame.columns)).alias(name)


def _evaluate(frame: Frame, columns: Sequence[Column]) -> list[pl.Series]:
    """Compute columns through polars' query engine, and name each by its label."""
    query = query_for(frame, {str(position): column for position, column in enumerate(columns)})
    try:
        result = query.collect()
    except (pl.exceptions.PolarsError, OSError) as error:
        listed = listing([label(column) for column in columns])
        raise DataError(f"Columns {listed} cannot be computed: {first_line(error)}") from error
    return [series.alias(label(column)) for series, column in zip(result, columns, strict=True)]
