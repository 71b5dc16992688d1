"""A matrix of covariates or scores keeps its dummies sparse, and stores equal rows once.

The stored rows are the rows that are held in memory. Where rows repeat, each distinct one (a
pattern) is stored once, and `patterns` gives each row's position among the stored rows.
"""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
from scipy import sparse

from bicens._arrays import Floats, Ints

if TYPE_CHECKING:
    from bicens._formulas.coding import Sparse


@dataclass(frozen=True)
class Matrix:
    """A Matrix X (rows × columns) has some dense columns, followed by some sparse ones."""

    dense: Floats
    """The dense columns of the stored rows."""
    sparse: "Sparse | None" = None
    """The sparse columns of the stored rows, or None if there are none."""
    patterns: Ints | None = None
    """Row i of X is the stored row `patterns[i]`. With None, every row is stored."""

    def __matmul__(self, vector: Floats) -> Floats:
        """Return the product X v, which has an entry for each row."""
        n_dense = self.dense.shape[1]
        product: Floats = self.dense @ vector[:n_dense]
        if self.sparse is not None:
            product += np.asarray(self.sparse @ vector[n_dense:])
        return self._by_row(product)

    def __add__(self, other: "Matrix") -> "Matrix":
        """Add two matrices with the same columns and no patterns, such as two sums by group."""
        if self.sparse is None or other.sparse is None:
            return Matrix(self.dense + other.dense)
        return Matrix(self.dense + other.dense, sparse.csr_array(self.sparse + other.sparse))

    def take(self, rows: Ints) -> "Matrix":
        """Return the matrix of these rows, which stores only the patterns that they use."""
        if self.patterns is None:
            stored_rows = rows
            patterns = None
        else:
            stored_rows, patterns = np.unique(self.patterns[rows], return_inverse=True)
        sparse_columns = None if self.sparse is None else self.sparse[stored_rows]
        return Matrix(self.dense[stored_rows], sparse_columns, patterns)

    def multiply_stored_rows(self, loadings: Floats, stored_rows: slice) -> Floats:
        """Multiply some of the stored rows by `loadings`, which is columns × quantities."""
        n_dense = self.dense.shape[1]
        product: Floats = self.dense[stored_rows] @ loadings[:n_dense]
        if self.sparse is not None:
            product += np.asarray(self.sparse[stored_rows] @ loadings[n_dense:])
        return product

    def total(self, weights: Floats) -> Floats:
        """Return Xᵀw, the weighted total of each column, given a weight for each row."""
        weights = self._by_pattern(weights)
        dense_totals: Floats = weights @ self.dense
        if self.sparse is None:
            return dense_totals
        return np.concatenate([dense_totals, self.sparse.T @ weights])

    def cross(self, other: "Matrix", weights: Floats) -> Floats:
        """Return the weighted cross product Xᵀ diag(w) Y with a matrix Y of the same rows.

        The result is dense, and has the shape columns of X × columns of Y.
        """
        if self.patterns is not other.patterns:
            return self._expanded().cross(other._expanded(), weights)
        weights = self._by_pattern(weights)
        # The top of the result belongs to the dense columns of X, and the bottom to the sparse.
        weighted_dense = self.dense * weights[:, None]
        top: Floats = weighted_dense.T @ other.dense
        if other.sparse is not None:
            top_right = np.asarray(other.sparse.T @ weighted_dense).T
            top = np.hstack([top, top_right])
        if self.sparse is None:
            return top
        weighted_sparse = _scale_rows(self.sparse, weights)
        if other is self:
            # The product is symmetric, so this block is already known.
            bottom_left = top[:, self.dense.shape[1] :].T
        else:
            bottom_left = np.asarray(weighted_sparse.T @ other.dense)
        bottom = [bottom_left]
        if other.sparse is not None:
            bottom.append((weighted_sparse.T.tocsr() @ other.sparse).toarray())
        return np.vstack([top, np.hstack(bottom)])

    def by_group(self, groups: Ints, n_groups: int, weights: Floats) -> "Matrix":
        """Return the weighted sum of each group's rows, as groups × columns."""
        stored_rows = np.arange(len(groups)) if self.patterns is None else self.patterns
        shape = (n_groups, len(self.dense))
        membership = sparse.csr_array((weights, (groups, stored_rows)), shape=shape)
        sparse_sums = None if self.sparse is None else membership @ self.sparse
        return Matrix(np.asarray(membership @ self.dense), sparse_sums)

    def _by_row(self, stored: Floats) -> Floats:
        """Expand a value for each stored row into a value for each row."""
        return stored if self.patterns is None else stored[self.patterns]

    def _by_pattern(self, weights: Floats) -> Floats:
        """Sum the weights of the rows that share a stored row."""
        if self.patterns is None:
            return weights
        return np.asarray(np.bincount(self.patterns, weights), dtype=np.float64)

    def _expanded(self) -> "Matrix":
        """Return the same matrix with every row stored."""
        if self.patterns is None:
            return self
        sparse_columns = None if self.sparse is None else self.sparse[self.patterns]
        return Matrix(self.dense[self.patterns], sparse_columns)


def _scale_rows(matrix: "Sparse", weights: Floats) -> "Sparse":
    """Multiply each row of a sparse matrix by its weight."""
    entries_per_row = np.diff(matrix.indptr)
    values = matrix.data * np.repeat(weights, entries_per_row)
    return sparse.csr_array((values, matrix.indices, matrix.indptr), shape=matrix.shape)
