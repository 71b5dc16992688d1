"""This module turns the source of a scan into blocks of floats, and finds their missing values.

A *scan* score-tests many columns, often genotypes, each as one more covariate of a fit. Its
*source* is the file, matrix or table that holds them. A *dose* is a count of alleles, from 0 to 2.
"""

from collections.abc import Iterator, Mapping, Sequence
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl
from numpy.typing import NDArray

from bicens._arrays import Bools, Floats
from bicens._durations.reading import Reading
from bicens._errors import DataError, listing, warn
from bicens._frames.tables import as_frame
from bicens._margins.scans.matching import id_option
from bicens._margins.scans.plink import BedSource
from bicens._margins.scans.sources import MatchedTableSource, MatrixSource, Source, TableSource

# A *slab* of at most this many cells is read from the source at once, which bounds the memory.
_SLAB_CELLS = 32_000_000
# A *block* of a slab is small enough to stay in the processor's cache while it is worked on.
_BLOCK_CELLS = 65_536
# A block has at least this many columns, however long they are, so that matrix products pay.
_NARROWEST_BLOCK = 4
# Programs write these codes for a missing genotype. PLINK's is −9, and EIGENSOFT's is 9.
_MISSING_CODES = (-9, -1, 9, -99, 99, -127, -128, -999, 255)


def open_source(data: Any, columns: Sequence[Any] | None, ids: Any, reading: Reading) -> Source:
    """Return the reader for what the user gave to scan: a .bed file, a matrix or a table.

    `ids` is the user's `id=`. Without it, only the people of a .bed file are matched by id.
    """
    if isinstance(columns, str | pl.Expr):
        columns = [columns]
    if isinstance(data, str | PathLike) and Path(data).suffix.lower() == ".bed":
        return BedSource(Path(data), columns, ids, reading)
    if isinstance(data, np.ndarray):
        if ids is not None:
            raise DataError(
                f"A matrix has no ids to match with {id_option()}. Scan a table that has a column "
                "of ids, or put the matrix in the order of the fitted table's rows and leave "
                f"{id_option()} out."
            )
        return MatrixSource(data, columns, reading)
    if ids is None:
        return TableSource(as_frame(data), columns, reading)
    return MatchedTableSource(as_frame(data), columns, ids, reading)


def read_blocks(source: Source) -> Iterator[tuple[Floats, Bools | None]]:
    """Yield consecutive columns as rows × columns, each block with the mask of its missing values.

    A missing value is 0 in the block, and the mask is None if there are none. The warnings about
    the source come after the last block.
    """
    names = source.names
    slab_width = max(_SLAB_CELLS // source.cells_per_column, 1)
    block_width = max(_BLOCK_CELLS // source.n_rows, _NARROWEST_BLOCK)
    codes_by_name: dict[str, list[float]] = {}
    for slab_start in range(0, len(names), slab_width):
        slab = source.read(slice(slab_start, slab_start + slab_width))
        for block_start in range(0, slab.shape[1], block_width):
            values, is_missing = _split_missing(slab[:, block_start : block_start + block_width])
            codes_by_column = _find_missing_codes(values)
            if codes_by_column:
                is_coded = np.zeros(values.shape, bool)
                for column, codes in codes_by_column.items():
                    codes_by_name[names[slab_start + block_start + column]] = codes
                    is_coded[:, column] = np.isin(values[:, column], codes)
                values = np.where(is_coded, 0, values)
                is_missing = is_coded if is_missing is None else is_coded | is_missing
            yield values.astype(np.float64), is_missing
    _warn_of_codes(codes_by_name)
    source.warn_of_order()


def _split_missing(block: NDArray[Any]) -> tuple[NDArray[Any], Bools | None]:
    """Return a block with 0 for its missing values, and their mask, or None if there are none.

    A value is missing if it is masked, NaN, or a negative int8.
    """
    values = np.ma.getdata(block)
    is_missing = np.ma.getmask(block)
    if values.dtype == np.int8:
        is_missing = is_missing | (values < 0)
    elif values.dtype.kind == "f":
        is_missing = is_missing | np.isnan(values)
    if not np.any(is_missing):
        return values, None
    return np.where(is_missing, 0, values), np.asarray(is_missing)


def _find_missing_codes(block: NDArray[Any]) -> dict[int, list[float]]:
    """Return the codes for a missing genotype in each column that has any, by its position.

    Such a column holds doses from 0 to 2, and nothing else but the usual codes.
    """
    if block.min() >= 0 and block.max() <= 2:
        return {}
    lowest = block.min(axis=0)
    extremes = np.where(lowest < 0, lowest, block.max(axis=0))
    codes_by_column = {}
    for column in np.flatnonzero(np.isin(extremes, _MISSING_CODES)).tolist():
        values = block[:, column]
        is_dose = (values >= 0) & (values <= 2)
        others = np.unique(values[~is_dose]).tolist()
        if is_dose.any() and set(others).issubset(_MISSING_CODES):
            largest_dose = values[is_dose].max()
            codes = [float(code) for code in others if _means_missing(code, largest_dose)]
            if codes:
                codes_by_column[column] = codes
    return codes_by_column


def _means_missing(code: float, largest_dose: float) -> bool:
    """Say whether a usual code stands for a missing genotype, beside doses up to this size."""
    if code == -1:
        # Without a 2, the values −1, 0 and 1 may be a centred dose.
        return largest_dose == 2
    # Values such as 0 and 99 alone may be an indicator on another scale.
    return code == -9 or largest_dose > 0


def _warn_of_codes(codes_by_name: Mapping[str, Sequence[float]]) -> None:
    """Warn that these codes in these columns were taken for missing genotypes."""
    if codes_by_name:
        distinct = sorted({code for codes in codes_by_name.values() for code in codes})
        listed = " or ".join(f"{code:g}" for code in distinct)
        warn(
            f"The values of {listing(list(codes_by_name), 5)} lie from 0 to 2 but for {listed}, "
            "which was taken for a missing genotype and given the mean. Make such codes null to "
            "confirm that. If they are real values, add a constant such as 10 to those columns."
        )
