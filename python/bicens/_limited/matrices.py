"""This module builds a formula's design matrix for each piece of rows.

A piece is a chunk of rows from one sample and one side of the limits. A coding says how a formula's
terms become numeric columns, and has a block for each term. Pilot rows are a few rows from which
typical values are taken. A pattern is a distinct combination of the covariates, which a matrix
stores once.
"""

import numpy as np

from bicens._arrays import Floats
from bicens._formulas.coding import Block, Coding
from bicens._frames.rows import Rows
from bicens._inference.matrix import Matrix
from bicens._limited.patterns import Patterns
from bicens._limited.source import Piece

# A categorical term with at most this number of columns is stored dense, which is faster.
_WIDEST_DENSE = 4
# The number of rows whose median is subtracted from a column. That is near enough to its centre to
# avoid a loss of precision.
_PILOT_ROWS = 101


class MatrixBuilder:
    """A MatrixBuilder makes the Matrix of one formula for any piece of rows.

    Its columns differ from the formula's in two ways, which `restore` undoes in the coefficients.
    The dense columns come before the sparse ones. And where there is a constant, each numeric
    column is measured from a typical value, since cross-products would otherwise lose the digits
    of a column such as a year.
    """

    def __init__(self, coding: Coding, pilot: Rows, *, shift: bool | None = None) -> None:
        """Take the typical values from the `pilot` rows.

        `shift` says whether to subtract them. By default they are subtracted beside a constant.
        """
        self.coding = coding
        self._dense = coding.only(_is_dense)
        self._sparse = coding.only(lambda block: not _is_dense(block))
        self.names = self._dense.names + self._sparse.names
        """The names of the matrix's columns, in its own order."""
        self.has_constant = bool(coding.blocks) and not coding.blocks[0].parts
        if shift is None:
            shift = self.has_constant
        self.shift = self._typical_values(pilot) if shift else np.zeros(len(self._dense.names))
        """The amount that is subtracted from each dense column."""

    def of(self, piece: Piece) -> Matrix:
        """Return the piece's matrix, rows × columns. The piece keeps it for the next call."""
        if self not in piece.memo:
            reads_only_covariates = set(self.coding.columns) <= set(piece.covariates)
            patterns = piece.patterns if reads_only_covariates else Patterns(piece.rows, None)
            dense = self._dense.dense(patterns.rows)
            dense -= self.shift
            sparse = self._sparse.sparse(patterns.rows) if self._sparse.blocks else None
            piece.memo[self] = Matrix(dense, sparse, patterns.codes)
        matrix: Matrix = piece.memo[self]
        return matrix

    def restore(self, coefficients: Floats, outcome_shift: float = 0) -> Floats:
        """Convert coefficients of this matrix's columns to those of the formula's own columns.

        The coefficients run along the first axis. They are put in the formula's order, and the
        intercept gains outcome_shift − shift'β, where `outcome_shift` was taken from the outcome.
        """
        restored = coefficients.copy()
        if self.has_constant:
            adjustment = outcome_shift - self.shift @ coefficients[: len(self.shift)]
            restored[0] += adjustment / self.coding.blocks[0].scale
        positions = {name: position for position, name in enumerate(self.names)}
        return restored[[positions[name] for name in self.coding.names]]

    def _typical_values(self, pilot: Rows) -> Floats:
        """Return each dense column's median in the first rows; 0 for a constant or an indicator."""
        head = Rows(pilot.frame.head(_PILOT_ROWS), pilot.index[:_PILOT_ROWS], pilot.sample)
        ordered = np.sort(self._dense.dense(head), axis=0)
        is_indicator = ((ordered == 0) | (ordered == 1)).all(axis=0)
        medians = np.where(is_indicator, 0, ordered[len(ordered) // 2])
        if self.has_constant:
            medians[0] = 0
        return medians


def constant(piece: Piece, values: Floats) -> Matrix:
    """Return a matrix, rows × values, that holds the same values in every row of the piece."""
    return Matrix(np.tile(values, (len(piece.patterns.rows), 1)), patterns=piece.patterns.codes)


def _is_dense(block: Block) -> bool:
    """Say whether a term's columns are stored dense: all are but those of a wide factor."""
    return not block.categorical or len(block.names) <= _WIDEST_DENSE
