"""Design matrices whose dummies stay sparse, and the variance of sums over their rows."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import combinations_with_replacement
from typing import TypeAlias

import numpy as np
from scipy import sparse

from bicens._arrays import Floats, Ints
from bicens._formulas.coding import Block, Coding, Sparse
from bicens._frames.rows import Rows
from bicens._limited.patterns import Patterns
from bicens._limited.source import Piece, Source

# Up to this many columns, a categorical term is faster dense.
_WIDEST_DENSE = 4
_PILOT_ROWS = 101


@dataclass(frozen=True)
class Matrix:
    """The dense columns, followed by the sparse ones."""

    dense: Floats
    sparse: "Sparse | None" = None
    cells: Ints | None = None
    """If given, row i is the stored row `cells[i]`."""

    def __matmul__(self, vector: Floats) -> Floats:
        split = self.dense.shape[1]
        product: Floats = self.dense @ vector[:split]
        if self.sparse is not None:
            product += np.asarray(self.sparse @ vector[split:])
        return self._by_row(product)

    def __add__(self, other: "Matrix") -> "Matrix":
        """Of two sums by group."""
        if self.sparse is None or other.sparse is None:
            return Matrix(self.dense + other.dense)
        return Matrix(self.dense + other.dense, sparse.csr_array(self.sparse + other.sparse))

    def stored_times(self, loadings: Floats, lines: slice) -> Floats:
        """Some of the stored rows, times a matrix."""
        split = self.dense.shape[1]
        product: Floats = self.dense[lines] @ loadings[:split]
        if self.sparse is not None:
            product += np.asarray(self.sparse[lines] @ loadings[split:])
        return product

    def total(self, weights: Floats) -> Floats:
        """X'w."""
        weights = self._by_cell(weights)
        dense: Floats = weights @ self.dense
        return dense if self.sparse is None else np.r_[dense, self.sparse.T @ weights]

    def cross(self, other: "Matrix", weights: Floats) -> Floats:
        """X' diag(w) Y."""
        if self.cells is not other.cells:
            return self._expanded().cross(other._expanded(), weights)
        weights = self._by_cell(weights)
        left = self.dense * weights[:, None]
        top: Floats = left.T @ other.dense
        if other.sparse is not None:
            top = np.hstack([top, np.asarray(other.sparse.T @ left).T])
        if self.sparse is None:
            return top
        own = self.sparse
        values = own.data * np.repeat(weights, np.diff(own.indptr))
        weighted = sparse.csr_array((values, own.indices, own.indptr), shape=own.shape).T
        corner = top[:, self.dense.shape[1] :].T if other is self else weighted @ other.dense
        bottom = [np.asarray(corner)]
        if other.sparse is not None:
            bottom.append((weighted.tocsr() @ other.sparse).toarray())
        return np.vstack([top, np.hstack(bottom)])

    def by_group(self, groups: Ints, n_groups: int, weights: Floats) -> "Matrix":
        """The weighted sum of each group's rows."""
        stored = np.arange(len(groups)) if self.cells is None else self.cells
        members = sparse.csr_array((weights, (groups, stored)), shape=(n_groups, len(self.dense)))
        wide = None if self.sparse is None else members @ self.sparse
        return Matrix(np.asarray(members @ self.dense), wide)

    def _by_row(self, stored: Floats) -> Floats:
        return stored if self.cells is None else stored[self.cells]

    def _by_cell(self, weights: Floats) -> Floats:
        if self.cells is None:
            return weights
        return np.asarray(np.bincount(self.cells, weights), dtype=np.float64)

    def _expanded(self) -> "Matrix":
        if self.cells is None:
            return self
        wide = None if self.sparse is None else self.sparse[self.cells]
        return Matrix(self.dense[self.cells], wide)


class MatrixBuilder:
    """Makes a coding's Matrix.

    Beside a constant, numeric columns are measured from a typical value. Cross-products would
    otherwise lose the digits of a column such as a year.
    """

    def __init__(self, coding: Coding, pilot: Rows, *, shift: bool | None = None) -> None:
        self.coding = coding
        self._dense, self._sparse = coding.only(_is_dense), coding.only(lambda b: not _is_dense(b))
        self.names = self._dense.names + self._sparse.names
        self.has_constant = bool(coding.blocks) and not coding.blocks[0].parts
        self.shift = np.zeros(len(self._dense.names))
        if self.has_constant if shift is None else shift:
            head = Rows(pilot.frame.head(_PILOT_ROWS), pilot.index[:_PILOT_ROWS], pilot.sample)
            values = np.sort(self._dense.dense(head), axis=0)
            indicator = ((values == 0) | (values == 1)).all(axis=0)
            self.shift = np.where(indicator, 0, values[len(values) // 2])
            self.shift[: self.has_constant] = 0

    def of(self, piece: Piece) -> Matrix:
        if self not in piece.memo:
            shares = set(self.coding.columns) <= set(piece.covariates)
            cells = piece.patterns if shares else Patterns(piece.rows, None)
            dense = self._dense.dense(cells.rows)
            dense -= self.shift
            wide = self._sparse.sparse(cells.rows) if self._sparse.blocks else None
            piece.memo[self] = Matrix(dense, wide, cells.codes)
        matrix: Matrix = piece.memo[self]
        return matrix

    def restore(self, coefficients: Floats, outcome_shift: float = 0) -> Floats:
        """Coefficients (along the first axis) as those of the formula's own columns."""
        restored = coefficients.copy()
        if self.has_constant:
            lost = outcome_shift - self.shift @ coefficients[: len(self.shift)]
            restored[0] += lost / self.coding.blocks[0].scale
        position = {name: at for at, name in enumerate(self.names)}
        return restored[[position[name] for name in self.coding.names]]


# Some moments in every row of a piece: the rows of the matrix times the factors. None is zero.
Scores: TypeAlias = tuple[Matrix, Floats | float] | None


class ScoreVariance:
    """The variance of Σ weight × score, uncentred, built up piece by piece."""

    def __init__(self, widths: Sequence[int], source: Source) -> None:
        self._source = source
        ends = np.cumsum(widths)
        self._spans = [slice(end - width, end) for end, width in zip(ends, widths, strict=True)]
        self._variance = np.zeros((ends[-1], ends[-1]))
        self._by_cluster: dict[int, Matrix] = {}

    def add(self, piece: Piece, scores: Sequence[Scores]) -> None:
        blocks = {at: block for at, block in enumerate(scores) if block is not None}
        if self._source.n_clusters is None:
            self._add_products(blocks, piece.design.squares)
            return
        clusters = piece.design.clusters
        assert clusters is not None
        for at, (matrix, factors) in blocks.items():
            sums = matrix.by_group(clusters, self._source.n_clusters, piece.weights * factors)
            self._by_cluster[at] = self._by_cluster[at] + sums if at in self._by_cluster else sums

    def result(self) -> Floats:
        if self._source.n_clusters is not None:
            blocks = {at: (self._by_cluster.pop(at), 1.0) for at in sorted(self._by_cluster)}
            self._add_products(blocks, np.ones(self._source.n_clusters))
        return np.triu(self._variance) + np.triu(self._variance, 1).T

    def _add_products(
        self, blocks: Mapping[int, tuple[Matrix, Floats | float]], squares: Floats
    ) -> None:
        for i, j in combinations_with_replacement(blocks, 2):
            (left, own), (right, other) = blocks[i], blocks[j]
            product = left.cross(right, squares * own * other)
            self._variance[self._spans[i], self._spans[j]] += product


def constant(piece: Piece, values: Floats) -> Matrix:
    """The same values in every row."""
    return Matrix(np.tile(values, (len(piece.patterns.rows), 1)), cells=piece.patterns.codes)


def _is_dense(block: Block) -> bool:
    return not block.categorical or len(block.names) <= _WIDEST_DENSE
