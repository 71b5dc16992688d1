"""Finds equal rows, so that each is computed once."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import polars as pl
from numpy.typing import NDArray

from bicens._arrays import Ints

_ODD_MULTIPLIER = np.uint64(0x9E3779B97F4A7C15)


def merge_rows(
    n_rows: int, columns: Sequence[NDArray[Any] | pl.Series], within: Ints | None = None
) -> tuple[Ints, Ints]:
    """Each row's place among the distinct rows, and where each of those first occurs.

    Their order depends on their values alone. With codes `within`, it is first by those, and
    only rows of one code merge. No column holds a null or NaN.
    """
    numbers = list(map(_numbers, columns))
    keys = _hash(numbers, n_rows)
    if within is not None and (bits := int(within.max()).bit_length()):
        keys = (within << (64 - bits)).view(np.uint64) | keys >> np.uint64(bits)
    codes, first = _places(keys)
    if len(first) == n_rows:
        return codes, first
    copies = (
        slice(None) if 2 * len(first) < n_rows else np.flatnonzero(np.bincount(codes)[codes] > 1)
    )
    originals = first[codes[copies]]
    for column in numbers:
        # Rows that share a hash by chance are parted again.
        if (column[originals] != column[copies]).any():
            ranks = np.unique(column, return_inverse=True)[1]
            codes, first = _places((codes * n_rows + ranks).astype(np.uint64))
    return codes, first


def _places(keys: NDArray[np.uint64]) -> tuple[Ints, Ints]:
    ordered = np.sort(keys)
    is_new = np.append(True, ordered[1:] != ordered[:-1])
    distinct = ordered[is_new]
    if 16 * len(distinct) > len(keys):
        codes = np.empty(len(keys), np.int64)
        codes[np.argsort(keys)] = np.cumsum(is_new) - 1
    else:
        # Few keys are found faster in a table. Those that lose their slot are searched for.
        bits = (16 * len(distinct)).bit_length()
        table = np.zeros(2**bits, np.int64)
        table[distinct * _ODD_MULTIPLIER >> (64 - bits)] = np.arange(len(distinct))
        codes = table[(keys * _ODD_MULTIPLIER >> (64 - bits)).view(np.int64)]
        (lost,) = np.nonzero(distinct[codes] != keys)
        codes[lost] = np.searchsorted(distinct, keys[lost])
    first = np.full(len(distinct), len(keys))
    np.minimum.at(first, codes, np.arange(len(keys)))
    return codes, first


def _numbers(column: NDArray[Any] | pl.Series) -> NDArray[Any]:
    if not isinstance(column, pl.Series):
        return column
    column = column.to_physical()
    is_plain = column.dtype.is_numeric() and column.dtype != pl.Int128
    return (column if is_plain else column.rank("dense")).to_numpy()


def _hash(columns: Sequence[NDArray[Any]], n_rows: int) -> NDArray[np.uint64]:
    mixed, bits = np.zeros((2, n_rows), np.uint64)
    for column in columns:
        wide = np.float64 if column.dtype.kind == "f" else np.int64
        np.add(column, 0, out=bits.view(wide), dtype=wide)  # adding 0 turns −0 into 0
        mixed ^= bits
        mixed ^= np.right_shift(mixed, 32, out=bits)
        mixed *= _ODD_MULTIPLIER
    return mixed
