"""Find the rows that are equal, so that each distinct row is computed once.

A row's *key* is a 64-bit hash of its values, and its *code* is the number from 0 that it shares
with the rows equal to it.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
import polars as pl
from numpy.typing import NDArray

from bicens._arrays import Ints

# This is 2⁶⁴ over the golden ratio. Multiplying by it mixes a key's low bits into its high ones.
_ODD_MULTIPLIER = np.uint64(0x9E3779B97F4A7C15)


def merge_rows(
    n_rows: int, columns: Sequence[NDArray[Any] | pl.Series], within: Ints | None = None
) -> tuple[Ints, Ints]:
    """Return each row's code among the distinct rows, and the first row that has each code.

    The codes follow a hash of the values, so they do not depend on the order of the rows. If
    `within` gives each row's group, only rows of one group merge, and the codes are ordered by
    group first. No column may hold a null or NaN.
    """
    numbers = list(map(_as_numbers, columns))
    keys = _hash_rows(numbers, n_rows)
    group_bits = 0 if within is None else int(within.max()).bit_length()
    if within is not None and group_bits:
        # The group takes the key's highest bits, and so decides the order.
        keys = (within << (64 - group_bits)).view(np.uint64) | (keys >> np.uint64(group_bits))
    codes, first = _rank_keys(keys)
    if len(first) == n_rows:
        return codes, first

    # Unequal rows may share a hash, so each row is compared with the first of its code. Where most
    # rows are distinct, it is faster to pick out those that share a code.
    to_check: slice | Ints = slice(None)
    if 2 * len(first) >= n_rows:
        to_check = np.flatnonzero(np.bincount(codes)[codes] > 1)
    originals = first[codes[to_check]]
    for column in numbers:
        if (column[originals] != column[to_check]).any():
            ranks = np.unique(column, return_inverse=True)[1]
            codes, first = _rank_keys((codes * n_rows + ranks).astype(np.uint64))
    return codes, first


def _rank_keys(keys: NDArray[np.uint64]) -> tuple[Ints, Ints]:
    """Return each key's rank among the distinct keys, and where each of those first occurs."""
    ordered = np.sort(keys)
    is_new = np.append(True, ordered[1:] != ordered[:-1])
    distinct = ordered[is_new]
    if 16 * len(distinct) > len(keys):
        codes = np.empty(len(keys), np.int64)
        codes[np.argsort(keys)] = np.cumsum(is_new) - 1
    else:
        # With few distinct keys, a hash table is faster than sorting the rows.
        bits = (16 * len(distinct)).bit_length()
        table = np.zeros(2**bits, np.int64)
        table[_slots(distinct, bits)] = np.arange(len(distinct))
        codes = table[_slots(keys, bits)]
        # A key whose slot went to another key is found by binary search.
        (displaced,) = np.nonzero(distinct[codes] != keys)
        codes[displaced] = np.searchsorted(distinct, keys[displaced])
    first = np.full(len(distinct), len(keys))
    np.minimum.at(first, codes, np.arange(len(keys)))
    return codes, first


def _slots(keys: NDArray[np.uint64], bits: int) -> Ints:
    """Return each key's slot in a table of 2^`bits` slots, by multiplicative hashing."""
    return ((keys * _ODD_MULTIPLIER) >> (64 - bits)).view(np.int64)


def _as_numbers(column: NDArray[Any] | pl.Series) -> NDArray[Any]:
    """Return a column as an array of numbers that are equal exactly where its values are."""
    if not isinstance(column, pl.Series):
        return column
    column = column.to_physical()
    is_plain = column.dtype.is_numeric() and column.dtype != pl.Int128
    return (column if is_plain else column.rank("dense")).to_numpy()


def _hash_rows(columns: Sequence[NDArray[Any]], n_rows: int) -> NDArray[np.uint64]:
    """Return a 64-bit hash of each row's values in the columns."""
    hashes, bits = np.zeros((2, n_rows), np.uint64)
    for column in columns:
        wide_type = np.float64 if column.dtype.kind == "f" else np.int64
        # Adding 0 copies the column into the buffer `bits`, and turns −0 into 0.
        np.add(column, 0, out=bits.view(wide_type), dtype=wide_type)
        hashes ^= bits
        hashes ^= np.right_shift(hashes, 32, out=bits)
        hashes *= _ODD_MULTIPLIER
    return hashes
