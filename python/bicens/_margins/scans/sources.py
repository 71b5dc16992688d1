"""This module reads the columns of a scan from a matrix or a table, a few at a time.

A *scan* score-tests many columns, each as one more covariate of a fit.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any

import numpy as np
import polars as pl
from numpy.typing import NDArray

from bicens._arrays import Ints
from bicens._durations.reading import Reading
from bicens._errors import DataError, listing, warn
from bicens._frames.identifiers import changed_identifiers, ids_as_text
from bicens._frames.numbers import read_numbers
from bicens._frames.tables import Column, Frame, column_names, label, select
from bicens._margins.scans.matching import (
    given_ids,
    id_column_of,
    id_option,
    locate_ids,
    match_people,
)

# A table's cell is read as a float, and so counts for this many of a genotype's single bytes.
_CELLS_PER_FLOAT = 8


class Source(ABC):
    """A Source reads the columns to scan, with a row for each row of the fitted table."""

    terms: pl.DataFrame
    """What the results say of each column: its name as `term`, and whatever else is known."""
    cells_per_column: int
    """The memory that reading one column takes, as a number of cells."""
    advice_on_missing = ""
    """The sentence, if any, that a warning of many missing values ends with."""

    def __init__(self, reading: Reading) -> None:
        assert reading.n_rows is not None
        self.n_rows = reading.n_rows
        self.cells_per_column = reading.n_rows

    @property
    def names(self) -> pl.Series:
        """Return the name of each column."""
        return self.terms["term"]

    @abstractmethod
    def read(self, columns: slice) -> NDArray[Any]:
        """Return some columns as rows × columns. Masked, NaN and negative int8 mean missing."""

    def warn_of_order(self) -> None:
        """Warn if the rows seem to be in another order than the fitted table's, where it shows."""
        return

    def _check_height(self, height: int) -> None:
        """Refuse data that are matched by position, but have not the fitted table's height."""
        if height != self.n_rows:
            raise DataError(
                f"The data to scan have {height:,} rows; the fitted table had {self.n_rows:,}. "
                "Give the same rows in the same order, with any that the fit left out; in the long "
                "form, repeat a person's row for each member. A table with a column of ids can be "
                f"matched by {id_option()} instead."
            )


class MatrixSource(Source):
    """A MatrixSource reads a matrix, perhaps memory-mapped, whose rows are the fitted table's."""

    advice_on_missing = (
        "In an int8 matrix every negative value is missing: code genotypes as 0, 1 and 2."
    )

    def __init__(
        self, matrix: NDArray[Any], columns: Sequence[Any] | None, reading: Reading
    ) -> None:
        super().__init__(reading)
        if matrix.ndim != 2 or matrix.dtype.kind not in "biuf":
            raise DataError(
                "A matrix to scan holds numbers, as rows × columns. This one has the shape "
                f"{matrix.shape} and holds {matrix.dtype}."
            )
        self._matrix = matrix
        self._positions, names = _pick_from_matrix(matrix.shape[1], columns)
        self.terms = pl.DataFrame({"term": names}).cast(pl.String)
        self._check_height(len(matrix))

    def read(self, columns: slice) -> NDArray[Any]:
        """Return a copy in memory of some columns, with their mask if the matrix has one."""
        picked = columns if self._positions is None else self._positions[columns]
        return np.array(self._matrix[:, picked], subok=np.ma.isMA(self._matrix))


class TableSource(Source):
    """A TableSource reads a table whose rows are the fitted table's, in the same order."""

    def __init__(self, frame: Frame, columns: Sequence[Column] | None, reading: Reading) -> None:
        super().__init__(reading)
        self._frame = frame
        self._columns = _pick_from_table(frame, columns)
        self._checksums = reading.identifiers or {}
        self.terms = _terms_of(self._columns)
        self.cells_per_column = _CELLS_PER_FLOAT * self.n_rows

    def read(self, columns: slice) -> NDArray[Any]:
        """Return some columns as floats, with NaN for null."""
        selected = select(self._frame, self._columns[columns])
        self._check_height(len(selected[0]))
        return np.array([read_numbers(column) for column in selected]).T

    def warn_of_order(self) -> None:
        """Warn if a column of ids differs from the fitted table's column of that name."""
        changed = changed_identifiers(self._checksums, self._frame)
        if changed:
            warn(
                f"Column {changed[0]!r} does not hold the same values, in the same order, as in "
                f"the fitted table. Without {id_option()}, a scan matches rows by their position, "
                f"so its tests are then of the wrong people. Give {id_option()} the column that "
                "names each row's person, and scan a table that has one row for each person. The "
                f"columns of ids that differ are: {listing(changed)}."
            )


class MatchedTableSource(Source):
    """A MatchedTableSource reads a table that has a row for each person, in any order."""

    def __init__(
        self, frame: Frame, columns: Sequence[Column] | None, ids: Any, reading: Reading
    ) -> None:
        super().__init__(reading)
        self._frame = frame
        self._fitted_ids = given_ids(ids, reading)
        self._id_column = id_column_of(column_names(frame), self._fitted_ids.name)
        (self._table_ids,) = select(frame, [self._id_column])
        where = f"column {self._id_column!r} of the table to scan"
        self._people = match_people(self._fitted_ids, ids_as_text(self._table_ids), reading, where)
        self._columns = _pick_from_table(frame, columns, skipped=self._id_column)
        self.terms = _terms_of(self._columns)
        self.cells_per_column = _CELLS_PER_FLOAT * max(self.n_rows, len(self._table_ids))

    def read(self, columns: slice) -> NDArray[Any]:
        """Return some columns as floats, with NaN for null and for people whom the table lacks."""
        table_ids, *selected = select(self._frame, [self._id_column, *self._columns[columns]])
        people = self._people
        # A lazy join or grouping may give its rows in another order each time that it is computed.
        if not table_ids.equals(self._table_ids):
            people = locate_ids(self._fitted_ids, ids_as_text(table_ids))
        slab = np.array([read_numbers(column)[people] for column in selected]).T
        slab[people < 0] = np.nan
        return slab


def as_positions(columns: Sequence[Any], width: int) -> Ints | None:
    """Return `columns` as an array if they are positions among `width` columns, or else None."""
    given = np.asarray(columns)
    if given.dtype.kind in "iu" and given.ndim == 1 and ((given >= 0) & (given < width)).all():
        return given
    return None


def _pick_from_matrix(
    width: int, columns: Sequence[Any] | None
) -> tuple[Ints | None, NDArray[Any]]:
    """Return the positions of the columns to scan, or None for all of them, and their names."""
    if columns is None:
        return None, np.arange(width)
    positions = as_positions(columns, width)
    if positions is not None:
        return positions, positions
    names = np.asarray(columns)
    if names.dtype.kind in "UO" and names.shape == (width,):
        return None, names.astype(str)
    raise DataError(
        f"For a matrix, columns is a name for each of its {width:,} columns, or the positions of "
        "some of them, from 0."
    )


def _pick_from_table(
    frame: Frame, columns: Sequence[Column] | None, skipped: str | None = None
) -> list[Column]:
    """Return the columns to scan, with polars selectors expanded into names.

    The column `skipped`, which holds the ids, is left out unless `columns` names it explicitly.
    """
    if columns is None:
        return [name for name in column_names(frame) if name != skipped]
    picked: list[Column] = []
    for column in columns:
        if isinstance(column, pl.Expr) and pl.selectors.is_selector(column):
            picked += [name for name in column_names(frame.select(column)) if name != skipped]
        else:
            picked.append(column)
    return picked


def _terms_of(columns: Sequence[Column]) -> pl.DataFrame:
    """Return a table whose one column, `term`, holds the names of these columns."""
    return pl.Series("term", list(map(label, columns)), pl.String).to_frame()
