"""The columns of a scan, as blocks of floats."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import polars as pl
from numpy.typing import NDArray

from bicens._arrays import Bools, Floats
from bicens._durations.reading import Reading
from bicens._errors import DataError, listing, warn
from bicens._frames.identifiers import changed_identifiers
from bicens._frames.numbers import read_numbers
from bicens._frames.tables import Column, Data, Frame, as_frame, column_names, label, select

# A slab is read at once, and a block of it is worked on while it stays in the cache.
_SLAB_CELLS, _BLOCK_CELLS, _NARROWEST = 32_000_000, 65_536, 4
# What programs write for a missing genotype. PLINK's is −9, and EIGENSOFT's 9.
_MISSING_CODES = (-9, -1, 9, -99, 99, -127, -128, -999, 255)


class AddedColumns:
    """The columns to scan, whose rows must be those of the table in the `reading`."""

    def __init__(
        self, data: Data | NDArray[Any], columns: Sequence[Any] | None, reading: Reading
    ) -> None:
        assert reading.n_rows is not None
        self._n_rows = reading.n_rows
        if isinstance(columns, str | pl.Expr):
            columns = [columns]
        if isinstance(data, np.ndarray):
            self._matrix: NDArray[Any] | None = _checked(data)
            self._places, self.names = _of_matrix(data.shape[1], columns)
            self._check_height(len(data))
        else:
            self._matrix, self._frame = None, as_frame(data)
            self._columns = _of_table(self._frame, columns)
            self.names = pl.Series("term", list(map(label, self._columns)), pl.String)
            self._identifiers = reading.identifiers or {}

    def blocks(self) -> Iterator[tuple[Floats, Bools | None]]:
        """The values, with 0 where one is missing, and where that is, if anywhere."""
        slab_width = max(_SLAB_CELLS // self._n_rows // (8 if self._matrix is None else 1), 1)
        width = max(_BLOCK_CELLS // self._n_rows, _NARROWEST)
        coded: dict[str, float] = {}
        for start in range(0, len(self.names), slab_width):
            slab = self._slab(slice(start, start + slab_width))
            for at in range(0, slab.shape[1], width):
                part = slab[:, at : at + width]
                missing = np.ma.getmask(part)
                part = np.ma.getdata(part)
                if part.dtype == np.int8 or part.dtype.kind == "f":
                    missing = missing | (part < 0 if part.dtype == np.int8 else np.isnan(part))
                known = np.where(missing, 0, part) if np.any(missing) else part
                for column, code in _missing_codes(known):
                    coded[self.names[start + at + column]] = code
                    missing = np.broadcast_to(missing, part.shape).copy()
                    missing[:, column] |= known[:, column] == code
                    known = np.where(missing, 0, known)
                yield known.astype(np.float64), np.asarray(missing) if np.any(missing) else None
        _warn_of_codes(coded)
        if self._matrix is None:
            _warn_of_order(changed_identifiers(self._identifiers, self._frame))

    def _slab(self, which: slice) -> NDArray[Any]:
        if self._matrix is not None:
            columns = which if self._places is None else self._places[which]
            return np.array(self._matrix[:, columns], subok=np.ma.isMA(self._matrix))
        series = select(self._frame, self._columns[which])
        self._check_height(len(series[0]))
        return np.array([read_numbers(it) for it in series]).T

    def _check_height(self, height: int) -> None:
        if height != self._n_rows:
            raise DataError(
                f"The data to scan have {height:,} rows; the fitted table had {self._n_rows:,}. "
                "Give the same rows in the same order, with any that the fit left out; in the long "
                "form, repeat a person's row for each member."
            )


def _missing_codes(block: NDArray[Any]) -> Iterator[tuple[int, float]]:
    """Yield each column whose values are doses from 0 to 2 but for one code, and that code."""
    if block.min() >= 0 and block.max() <= 2:
        return
    lowest, highest = block.min(axis=0), block.max(axis=0)
    codes = np.where(lowest < 0, lowest, highest)
    for column in np.flatnonzero(np.isin(codes, _MISSING_CODES)).tolist():
        code = float(codes[column])
        doses = block[block[:, column] != code, column]
        if not len(doses) or doses.min() < 0 or doses.max() > 2:
            continue
        # −1, 0 and 1 may be a centred dose, and 0 and 99 an indicator on another scale.
        if code == -9 or (doses.max() == 2 if code == -1 else doses.max() > 0):
            yield column, code


def _warn_of_codes(coded: Mapping[str, float]) -> None:
    if coded:
        codes = " or ".join(f"{code:g}" for code in sorted(set(coded.values())))
        warn(
            f"The values of {listing(list(coded), 5)} lie from 0 to 2 but for {codes}, which was "
            "taken for a missing genotype and given the mean. Make such codes null to confirm "
            "that. If they are real values, add a constant such as 10 to those columns."
        )


def _warn_of_order(changed: Sequence[str]) -> None:
    if changed:
        warn(
            f"Column {changed[0]!r} does not hold the same values, in the same order, as in the "
            "fitted table. A scan matches rows by their position, so its tests are then of the "
            f"wrong people. Join the columns to the fitted table on {changed[0]!r}, keep that "
            "table's order, and scan the result."
        )


def _of_table(frame: Frame, columns: Sequence[Column] | None) -> list[Column]:
    expanded: list[Column] = []
    for column in column_names(frame) if columns is None else columns:
        is_selector = isinstance(column, pl.Expr) and pl.selectors.is_selector(column)
        expanded += column_names(frame.select(column)) if is_selector else [column]
    return expanded


def _checked(matrix: NDArray[Any]) -> NDArray[Any]:
    if matrix.ndim != 2 or matrix.dtype.kind not in "biuf":
        raise DataError(
            "A matrix to scan holds numbers, as rows × columns. This one has the shape "
            f"{matrix.shape} and holds {matrix.dtype}."
        )
    return matrix


def _of_matrix(width: int, columns: Sequence[Any] | None) -> tuple[NDArray[Any] | None, pl.Series]:
    """Which columns, if not all, and their names."""
    if columns is None:
        return None, pl.Series("term", np.arange(width)).cast(pl.String)
    given = np.asarray(columns)
    if given.dtype.kind in "iu" and given.ndim == 1 and ((given >= 0) & (given < width)).all():
        return given, pl.Series("term", given).cast(pl.String)
    if given.dtype.kind in "UO" and given.shape == (width,):
        return None, pl.Series("term", given.astype(str))
    raise DataError(
        f"For a matrix, columns is a name for each of its {width:,} columns, or the positions of "
        "some of them, from 0."
    )
