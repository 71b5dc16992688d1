"""Any table as a polars frame, and its columns by name or expression."""

import difflib
from collections.abc import Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np
import polars as pl

from bicens._arrays import Bools
from bicens._errors import DataError

# A polars DataFrame or LazyFrame, a pandas or Arrow table, or a dict of arrays.
Data: TypeAlias = Any
Column: TypeAlias = str | pl.Expr
Frame: TypeAlias = pl.DataFrame | pl.LazyFrame


def as_frame(data: Data) -> Frame:
    """The table as polars holds it. A LazyFrame stays lazy."""
    if isinstance(data, pl.DataFrame | pl.LazyFrame):
        return data
    try:
        if type(data).__module__.partition(".")[0] == "pandas":
            return pl.from_pandas(data)
        if isinstance(data, Mapping) or hasattr(data, "__arrow_c_stream__"):
            return pl.DataFrame(data, strict=False)
    except (pl.exceptions.PolarsError, TypeError, ValueError) as error:
        raise DataError(f"The data cannot be read as a table: {_first_line(error)}") from error
    raise DataError(
        "The data must be a polars DataFrame or LazyFrame, a pandas or Arrow table, "
        f"or a dict of arrays, not {type(data).__name__}."
    )


def label(column: Column) -> str:
    """What to call a column in a message."""
    if isinstance(column, str):
        return column
    return column.meta.output_name(raise_if_undetermined=False) or str(column)


def select(frame: Frame, columns: Sequence[Column]) -> list[pl.Series]:
    """The columns, in the order asked, each named by its label and as long as the frame."""
    names = frame.columns if isinstance(frame, pl.DataFrame) else frame.collect_schema().names()
    for column in columns:
        _check_present(column, names)
    # By-name access skips the query engine, whose start-up would dominate a small fit.
    if isinstance(frame, pl.DataFrame) and all(isinstance(column, str) for column in columns):
        selected = [frame.get_column(label(column)) for column in columns]
    else:
        selected = _evaluate(frame, columns, names)
    if selected and len(selected[0]) == 0:
        raise DataError("The data have no rows. Check the file or the filter that made them.")
    return selected


def refuse_rows(bad: Bools, where: str, cause: str, remedy: str) -> None:
    """Raise a DataError that names the first bad row, if there is one.

    `cause` completes "row 3 (0-based) ...".
    """
    if bad.any():
        raise DataError(f"{where}: {name_rows(bad)} {cause}. {remedy}")


def name_rows(bad: Bools) -> str:
    """The first bad row, and how many there are."""
    count = int(np.count_nonzero(bad))
    others = f", the first of {count:,}" if count > 1 else ""
    return f"row {int(bad.argmax())} (0-based{others})"


def _check_present(column: object, names: Sequence[str]) -> None:
    if not isinstance(column, str | pl.Expr):
        raise DataError(
            f"A column is given by its name or a polars expression, not {type(column).__name__}. "
            "Add the values to the data and name them."
        )
    for name in [column] if isinstance(column, str) else column.meta.root_names():
        if name not in names:
            nearest = difflib.get_close_matches(name, names, n=1)
            shown = ", ".join(map(repr, names[:20])) + (", …" if len(names) > 20 else "")
            hint = f"Did you mean {nearest[0]!r}?" if nearest else f"The columns are: {shown}."
            raise DataError(f"There is no column {name!r} in the data. {hint}")


def _evaluate(frame: Frame, columns: Sequence[Column], names: Sequence[str]) -> list[pl.Series]:
    aliases = [f"bicens column {position}" for position in range(len(columns))]
    expressions = [
        (pl.nth(names.index(column)) if isinstance(column, str) else column).alias(alias)
        for column, alias in zip(columns, aliases, strict=True)
    ]
    try:
        # with_columns, unlike select, refuses an expression that changes the number of rows.
        result = frame.lazy().with_columns(expressions).select(aliases).collect()
    except pl.exceptions.PolarsError as error:
        listed = ", ".join(repr(label(column)) for column in columns)
        raise DataError(f"Columns {listed} cannot be computed: {_first_line(error)}") from error
    return [series.alias(label(column)) for series, column in zip(result, columns, strict=True)]


def _first_line(error: Exception) -> str:
    return str(error).partition("\n")[0]
