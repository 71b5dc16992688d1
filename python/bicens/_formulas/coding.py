"""A formula's fitted coding: plain data that give the same columns for any rows."""

from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, replace
from functools import reduce
from typing import Any, TypeAlias

import numpy as np
from scipy import sparse

from bicens._arrays import Floats
from bicens._errors import DataError
from bicens._formulas.factors import Labels, State, codes_in, evaluate
from bicens._formulas.parsing import Factor
from bicens._frames.rows import Rows, all_rows, drop_incomplete, warn_of_dropped
from bicens._frames.tables import Data, as_frame

Sparse: TypeAlias = "sparse.csr_array[np.float64]"

MOST_DENSE_CELLS = 500_000_000


@dataclass(frozen=True)
class Part:
    """One factor of a block."""

    factor: Factor
    columns: tuple[str, ...]
    contrasts: "Sparse | None" = None
    """Of a categorical: a row for each level."""
    kept: tuple[int, ...] | None = None
    """Of a basis that spans the constant: the columns that remain beside it."""


@dataclass(frozen=True)
class Block:
    """Every product of one column from each part, the first varying fastest."""

    names: tuple[str, ...]
    parts: tuple[Part, ...]
    scale: float = 1.0

    @property
    def categorical(self) -> bool:
        return any(part.contrasts is not None for part in self.parts)

    def reads(self, columns: Collection[str]) -> bool:
        return any(name in columns for part in self.parts for name in part.columns)


@dataclass(frozen=True)
class Coding:
    """Made by `building.build_coding`. It holds no rows, and pickles."""

    blocks: tuple[Block, ...]
    levels: Mapping[str, tuple[Any, ...]]
    """The levels of each categorical factor, by its text."""
    state: State

    @property
    def names(self) -> list[str]:
        """The names of the matrix's columns."""
        return [name for block in self.blocks for name in block.names]

    @property
    def columns(self) -> list[str]:
        """The columns of the data that it reads."""
        return list(dict.fromkeys(name for part in self._parts() for name in part.columns))

    def only(self, wanted: Callable[[Block], bool]) -> "Coding":
        return replace(self, blocks=tuple(filter(wanted, self.blocks)))

    def dense(self, rows: Rows) -> Floats:
        width = len(self.names)
        if len(rows) * width > MOST_DENSE_CELLS:
            raise DataError(
                f"The formula makes a matrix of {len(rows):,} rows and {width:,} columns, and the "
                f"limit is {MOST_DENSE_CELLS:,} cells. Merge levels, or use fewer terms or rows."
            )
        matrix = np.empty((len(rows), width), order="F")
        if not len(rows):
            return matrix
        values, start = self._values(rows), 0
        for block in self.blocks:
            parts = [_dense_part(part, values[part.factor.text]) for part in block.parts]
            with np.errstate(over="ignore", invalid="ignore"):
                product = reduce(_dense_product, parts) if parts else 1.0
                np.multiply(product, block.scale, out=matrix[:, start : start + len(block.names)])
            start += len(block.names)
        return matrix

    def sparse(self, rows: Rows) -> Sparse:
        if not self.blocks or not len(rows):
            return sparse.csr_array((len(rows), len(self.names)))
        values, matrices = self._values(rows), []
        for block in self.blocks:
            parts = [_sparse_part(part, values[part.factor.text]) for part in block.parts]
            parts = parts or [sparse.csr_array(np.ones((len(rows), 1)))]
            product = reduce(_sparse_product, parts)
            matrices.append(product if block.scale == 1 else product * block.scale)
        return sparse.csr_array(sparse.hstack(matrices, format="csr"))

    def _parts(self) -> list[Part]:
        return list({p.factor.text: p for block in self.blocks for p in block.parts}.values())

    def _values(self, rows: Rows) -> dict[str, Any]:
        return {part.factor.text: self._value(part, rows) for part in self._parts()}

    def _value(self, part: Part, rows: Rows) -> Any:
        factor = part.factor
        value = evaluate(
            factor, rows, self.state, part.contrasts is not None and not factor.is_code
        )
        if isinstance(value, Labels) and part.contrasts is not None:
            return codes_in(self.levels[factor.text], value, factor, rows)
        if isinstance(value, Labels) or part.contrasts is not None:
            kinds = ["numbers", "levels"][:: 1 if part.contrasts is None else -1]
            raise DataError(
                f"The term {factor.text!r} was fitted on {kinds[0]}, but holds {kinds[1]} in "
                f"{rows.sample}. Give the column the same type everywhere."
            )
        return value


def rows_to_predict(data: Data, columns: Collection[str]) -> tuple[Rows, int]:
    """The complete rows of new data, and the number of all. Predict null for the others."""
    rows = drop_incomplete(all_rows(as_frame(data), list(columns)))
    warn_of_dropped(rows.dropped, rows.n_dropped, len(rows), rows.sample)
    return rows, len(rows) + rows.n_dropped


def _dense_part(part: Part, value: Any) -> Any:
    if part.contrasts is not None:
        return part.contrasts.toarray().take(value, axis=0)
    return value if part.kept is None else value[:, part.kept]


def _sparse_part(part: Part, value: Any) -> Any:
    if part.contrasts is not None:
        return part.contrasts[value]
    return sparse.csr_array(_dense_part(part, value))


def _dense_product(fast: Floats, slow: Floats) -> Floats:
    return (slow[:, :, None] * fast[:, None, :]).reshape(len(fast), -1)


def _sparse_product(fast: Sparse, slow: Sparse) -> Sparse:
    """The Kronecker product of each row of `slow` with the same row of `fast`."""
    n_fast = np.diff(fast.indptr).astype(np.int64)
    counts = n_fast * np.diff(slow.indptr)
    starts = np.r_[0, np.cumsum(counts)]
    row = np.repeat(np.arange(len(counts)), counts)
    in_slow, in_fast = np.divmod(np.arange(starts[-1]) - starts[row], n_fast[row])
    in_slow += slow.indptr[row]
    in_fast += fast.indptr[row]
    columns = slow.indices[in_slow].astype(np.int64) * fast.shape[1] + fast.indices[in_fast]
    with np.errstate(over="ignore"):
        values = slow.data[in_slow] * fast.data[in_fast]
    shape = (len(counts), fast.shape[1] * slow.shape[1])
    return sparse.csr_array((values, columns, starts), shape=shape)
