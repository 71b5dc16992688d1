"""Any table as a polars frame, and its columns by name or expression."""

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
from bicens._frames.numbering import is_mapped, row_number

# A polars DataFrame or LazyFrame, a pandas or Arrow table, or a dict of arrays.
Data: TypeAlias = Any
Column: TypeAlias = str | pl.Expr
Frame: TypeAlias = pl.DataFrame | pl.LazyFrame


def as_frame(data: Data) -> Frame:
    """The table as polars holds it. A LazyFrame stays lazy."""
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
    """What to call a column in a message."""
    if isinstance(column, str):
        return column
    return column.meta.output_name(raise_if_undetermined=False) or str(column)


def select(frame: Frame, columns: Sequence[Column]) -> list[pl.Series]:
    """The columns, in the order asked, each named by its label and as long as the frame."""
    # By-name access skips the query engine, whose start-up would dominate a small fit.
    if isinstance(frame, pl.DataFrame) and all(isinstance(column, str) for column in columns):
        selected = [_get(frame, label(column)) for column in columns]
    else:
        selected = _evaluate(frame, columns)
    if selected and len(selected[0]) == 0:
        raise DataError("The data have no rows. Check the file or the filter that made them.")
    return selected


def query_for(frame: Frame, columns: Mapping[str, Column]) -> pl.LazyFrame:
    """A query that gives each column under its key."""
    names = column_names(frame)
    aliases = {f"bicens {place}": key for place, key in enumerate(columns)}
    named = {alias: as_expression(columns[key], names) for alias, key in aliases.items()}
    roots = (name for expression in named.values() for name in expression.meta.root_names())
    respelled = {name: as_expression(name, names) for name in roots if name not in names}
    # with_columns, unlike select, refuses an expression that changes the number of rows.
    computed = frame.lazy().with_columns(**respelled).with_columns(**named)
    return computed.select(list(aliases)).rename(aliases)


def as_expression(column: Column, names: Sequence[str]) -> pl.Expr:
    if isinstance(column, pl.Expr):
        return column
    check_column(column)
    found = find_column(column, names)
    # pl.col would take these for patterns.
    return pl.nth(names.index(found)) if found == "*" or found.startswith("^") else pl.col(found)


def check_column(column: object) -> None:
    if not isinstance(column, str | pl.Expr):
        raise DataError(
            "A column is given by its name or a polars expression, not "
            f"{type(column).__name__}. Add the values to the data and name them."
        )


def collect(frame: Frame, *, streaming: bool = False) -> pl.DataFrame:
    if isinstance(frame, pl.DataFrame):
        return frame
    try:
        return frame.collect(engine="streaming" if streaming else "auto")
    except (pl.exceptions.PolarsError, OSError) as error:
        raise DataError(f"The data cannot be computed: {first_line(error)}") from error


def column_names(frame: Frame) -> list[str]:
    try:
        return frame.columns if isinstance(frame, pl.DataFrame) else frame.collect_schema().names()
    except (pl.exceptions.PolarsError, OSError) as error:
        raise DataError(f"The data cannot be computed: {first_line(error)}") from error


def similar_columns(name: str, names: Sequence[str]) -> list[str]:
    """The name itself if it is there, or else those that differ only in case or spacing."""
    if name in names:
        return [name]
    wanted = _spellings(name)
    return [other for other in names if wanted & _spellings(other)]


def find_column(name: str, names: Sequence[str]) -> str:
    """The one column that the user means by this name."""
    found = similar_columns(name, names)
    if len(found) == 1:
        return found[0]
    if not found:
        folded = {other.casefold(): other for other in names}
        nearest = difflib.get_close_matches(name.casefold(), folded, n=1)
        found = [other for other in names if other.startswith(f"{name} (")]
        found = found or [folded[other] for other in nearest]
    hint = f"Did you mean {' or '.join(map(repr, found))}? " if found else ""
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
    """The first bad row, and how many there are."""
    count = int(np.count_nonzero(bad))
    others = f", the first of {count:,}" if count > 1 else ""
    if others and is_mapped():
        others = ", among others"
    return f"row {row_number(int(bad.argmax()))} (0-based{others})"


def _spellings(name: str) -> set[str]:
    words = unicodedata.normalize("NFKC", name).casefold().split()
    return {"".join(words), "_".join(words)}


def _get(frame: pl.DataFrame, name: str) -> pl.Series:
    try:
        return frame.get_column(name)
    except pl.exceptions.ColumnNotFoundError:
        return frame.get_column(find_column(name, frame.columns)).alias(name)


def _evaluate(frame: Frame, columns: Sequence[Column]) -> list[pl.Series]:
    query = query_for(frame, {str(place): column for place, column in enumerate(columns)})
    try:
        result = query.collect()
    except (pl.exceptions.PolarsError, OSError) as error:
        listed = listing([label(column) for column in columns])
        raise DataError(f"Columns {listed} cannot be computed: {first_line(error)}") from error
    return [series.alias(label(column)) for series, column in zip(result, columns, strict=True)]
