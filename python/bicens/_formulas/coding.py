"""A Coding is what a formula has learned from data. It gives the same columns for any rows.

A *factor* is a column or a piece of code in the formula, numeric or categorical, and a *term* is a
product of factors. A *level* is a value of a categorical factor. A *basis* is the set of columns
that a spline or a polynomial makes. It *spans the constant* if some combination of them is
constant.
"""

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

# A dense matrix of this many doubles takes 4 GB, and a larger one is refused.
MOST_DENSE_CELLS = 500_000_000


@dataclass(frozen=True)
class Part:
    """A Part is one factor of a block, with the way in which its values become columns."""

    factor: Factor
    columns: tuple[str, ...]
    """The columns of the data that the factor reads."""
    contrasts: "Sparse | None" = None
    """The contrast matrix of a categorical factor, as levels × columns."""
    kept: tuple[int, ...] | None = None
    """The columns to keep of a basis that spans the constant. None keeps them all."""


@dataclass(frozen=True)
class Block:
    """A Block is a run of the matrix's columns: every product of one column from each part.

    The first part varies fastest. A block without parts is the constant.
    """

    names: tuple[str, ...]
    parts: tuple[Part, ...]
    scale: float = 1.0
    """The number that multiplies every column, as in the term `2:x`."""

    @property
    def categorical(self) -> bool:
        """Return whether any part is a categorical factor."""
        return any(part.contrasts is not None for part in self.parts)

    def reads(self, columns: Collection[str]) -> bool:
        """Return whether the block reads any of these columns of the data."""
        return any(name in columns for part in self.parts for name in part.columns)


@dataclass(frozen=True)
class Coding:
    """A Coding turns rows of data into a matrix of covariates.

    `building.build_coding` makes it. It holds no rows, and can be pickled.
    """

    blocks: tuple[Block, ...]
    levels: Mapping[str, tuple[Any, ...]]
    """The levels of each categorical factor, by its text."""
    state: State
    """What transforms such as center() have learned from the fitted rows."""

    @property
    def names(self) -> list[str]:
        """Return the names of the matrix's columns."""
        return [name for block in self.blocks for name in block.names]

    @property
    def columns(self) -> list[str]:
        """Return the columns of the data that the coding reads."""
        return list(dict.fromkeys(name for part in self._parts() for name in part.columns))

    def only(self, wanted: Callable[[Block], bool]) -> "Coding":
        """Return the coding of only those blocks for which `wanted` is true."""
        return replace(self, blocks=tuple(filter(wanted, self.blocks)))

    def dense(self, rows: Rows) -> Floats:
        """Return the covariates as a dense matrix of rows × terms, in column-major order."""
        width = len(self.names)
        if len(rows) * width > MOST_DENSE_CELLS:
            raise DataError(
                f"The formula makes a matrix of {len(rows):,} rows and {width:,} columns, and the "
                f"limit is {MOST_DENSE_CELLS:,} cells. Merge levels, or use fewer terms or rows."
            )
        matrix = np.empty((len(rows), width), order="F")
        if not len(rows):
            return matrix
        values = self._values(rows)
        start = 0
        for block in self.blocks:
            parts = [_dense_part(part, values[part.factor.text]) for part in block.parts]
            end = start + len(block.names)
            with np.errstate(over="ignore", invalid="ignore"):
                product = reduce(_dense_product, parts) if parts else 1.0
                np.multiply(product, block.scale, out=matrix[:, start:end])
            start = end
        return matrix

    def sparse(self, rows: Rows) -> Sparse:
        """Return the covariates as a sparse matrix of rows × terms."""
        if not self.blocks or not len(rows):
            return sparse.csr_array((len(rows), len(self.names)))
        values = self._values(rows)
        matrices = []
        for block in self.blocks:
            parts = [_sparse_part(part, values[part.factor.text]) for part in block.parts]
            parts = parts or [sparse.csr_array(np.ones((len(rows), 1)))]
            product = reduce(_sparse_product, parts)
            matrices.append(product if block.scale == 1 else product * block.scale)
        return sparse.csr_array(sparse.hstack(matrices, format="csr"))

    def _parts(self) -> list[Part]:
        """Return one part for each distinct factor."""
        by_text = {part.factor.text: part for block in self.blocks for part in block.parts}
        return list(by_text.values())

    def _values(self, rows: Rows) -> dict[str, Any]:
        """Return each factor's values in these rows, by the factor's text."""
        return {part.factor.text: self._value(part, rows) for part in self._parts()}

    def _value(self, part: Part, rows: Rows) -> Any:
        """Return each row's position among the fitted levels, or numbers as rows × columns.

        A factor that was fitted on numbers and has levels here, or the reverse, is refused.
        """
        factor = part.factor
        was_categorical = part.contrasts is not None
        value = evaluate(factor, rows, self.state, as_levels=was_categorical and not factor.is_code)
        if isinstance(value, Labels) and was_categorical:
            return codes_in(self.levels[factor.text], value, factor, rows)
        if isinstance(value, Labels) or was_categorical:
            fitted_on = "levels" if was_categorical else "numbers"
            holds = "numbers" if was_categorical else "levels"
            raise DataError(
                f"The term {factor.text!r} was fitted on {fitted_on}, but holds {holds} in "
                f"{rows.sample}. Give the column the same type everywhere."
            )
        return value


def rows_to_predict(data: Data, columns: Collection[str]) -> tuple[Rows, int]:
    """Return the rows of new data that have a value in all `columns`, and the number of all rows.

    This warns of the incomplete rows, for which the caller should predict null.
    """
    rows = drop_incomplete(all_rows(as_frame(data), list(columns)))
    warn_of_dropped(rows.dropped, rows.n_dropped, len(rows), rows.sample)
    return rows, len(rows) + rows.n_dropped


def _dense_part(part: Part, value: Any) -> Any:
    """Return a part's columns as a dense matrix, from its level positions or its numbers."""
    if part.contrasts is not None:
        return part.contrasts.toarray().take(value, axis=0)
    return value if part.kept is None else value[:, part.kept]


def _sparse_part(part: Part, value: Any) -> Any:
    """Return a part's columns as a sparse matrix, from its level positions or its numbers."""
    if part.contrasts is not None:
        return part.contrasts[value]
    return sparse.csr_array(_dense_part(part, value))


def _dense_product(fast: Floats, slow: Floats) -> Floats:
    """Return the Kronecker product of each row of `slow` with the same row of `fast`.

    For shapes rows × a and rows × b, the result is rows × ab, with `fast` varying fastest.
    """
    return (slow[:, :, None] * fast[:, None, :]).reshape(len(fast), -1)


def _sparse_product(fast: Sparse, slow: Sparse) -> Sparse:
    """Return the same product as `_dense_product`, from the stored entries of sparse matrices."""
    n_fast = np.diff(fast.indptr).astype(np.int64)
    n_products = n_fast * np.diff(slow.indptr)
    row_starts = np.r_[0, np.cumsum(n_products)]
    # Each entry of the result pairs a stored entry of `slow` with one of `fast` in the same row.
    row = np.repeat(np.arange(len(n_products)), n_products)
    in_slow, in_fast = np.divmod(np.arange(row_starts[-1]) - row_starts[row], n_fast[row])
    in_slow += slow.indptr[row]
    in_fast += fast.indptr[row]
    columns = slow.indices[in_slow].astype(np.int64) * fast.shape[1] + fast.indices[in_fast]
    with np.errstate(over="ignore"):
        values = slow.data[in_slow] * fast.data[in_fast]
    shape = (len(n_products), fast.shape[1] * slow.shape[1])
    return sparse.csr_array((values, columns, row_starts), shape=shape)
