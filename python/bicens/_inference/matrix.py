"""A matrix whose dummies stay sparse, and whose equal rows are stored once."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
from scipy import sparse

from bicens._arrays import Floats, Ints

if TYPE_CHECKING:
    from bicens._formulas.coding import Sparse


@dataclass(frozen=True)
class Matrix:
    """The dense columns, followed by the sparse ones."""

    dense: Floats
    sparse: "Sparse | None" = None
    patterns: Ints | None = None
    """If given, row i is the stored row `patterns[i]`."""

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

    def take(self, rows: Ints) -> "Matrix":
        lines = rows if self.patterns is None else self.patterns[rows]
        patterns = None
        if self.patterns is not None:
            lines, patterns = np.unique(lines, return_inverse=True)
        return Matrix(
            self.dense[lines], None if self.sparse is None else self.sparse[lines], patterns
        )

    def stored_times(self, loadings: Floats, lines: slice) -> Floats:
        """Some of the stored rows, times a matrix."""
        split = self.dense.shape[1]
        product: Floats = self.dense[lines] @ loadings[:split]
        if self.sparse is not None:
            product += np.asarray(self.sparse[lines] @ loadings[split:])
        return product

    def total(self, weights: Floats) -> Floats:
        """X'w."""
        weights = self._by_pattern(weights)
        dense: Floats = weights @ self.dense
        return dense if self.sparse is None else np.r_[dense, self.sparse.T @ weights]

    def cross(self, other: "Matrix", weights: Floats) -> Floats:
        """X' diag(w) Y."""
        if self.patterns is not other.patterns:
            return self._expanded().cross(other._expanded(), weights)
        weights = self._by_pattern(weights)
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
        stored = np.arange(len(groups)) if self.patterns is None else self.patterns
        members = sparse.csr_array((weights, (groups, stored)), shape=(n_groups, len(self.dense)))
        wide = None if self.sparse is None else members @ self.sparse
        return Matrix(np.asarray(members @ self.dense), wide)

    def _by_row(self, stored: Floats) -> Floats:
        return stored if self.patterns is None else stored[self.patterns]

    def _by_pattern(self, weights: Floats) -> Floats:
        if self.patterns is None:
            return weights
        return np.asarray(np.bincount(self.patterns, weights), dtype=np.float64)

    def _expanded(self) -> "Matrix":
        if self.patterns is None:
            return self
        wide = None if self.sparse is None else self.sparse[self.patterns]
        return Matrix(self.dense[self.patterns], wide)
