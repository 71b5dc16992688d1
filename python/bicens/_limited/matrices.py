"""From a formula's coding to the Matrix of each piece."""

import numpy as np

from bicens._arrays import Floats
from bicens._formulas.coding import Block, Coding
from bicens._frames.rows import Rows
from bicens._inference.matrix import Matrix
from bicens._limited.patterns import Patterns
from bicens._limited.source import Piece

# Up to this many columns, a categorical term is faster dense.
_WIDEST_DENSE = 4
_PILOT_ROWS = 101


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
            patterns = piece.patterns if shares else Patterns(piece.rows, None)
            dense = self._dense.dense(patterns.rows)
            dense -= self.shift
            wide = self._sparse.sparse(patterns.rows) if self._sparse.blocks else None
            piece.memo[self] = Matrix(dense, wide, patterns.codes)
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


def constant(piece: Piece, values: Floats) -> Matrix:
    """The same values in every row."""
    return Matrix(np.tile(values, (len(piece.patterns.rows), 1)), patterns=piece.patterns.codes)


def _is_dense(block: Block) -> bool:
    return not block.categorical or len(block.names) <= _WIDEST_DENSE
