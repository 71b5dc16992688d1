"""This module holds one linear equation as matrices of its outcome, regressors and instruments.

y is the outcome, x the regressors and z the instruments. A builder makes the matrix of one of them
for a piece, which is a chunk of rows. A coding says how a formula's terms become numeric columns.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from bicens._arrays import Floats
from bicens._errors import DataError
from bicens._formulas.coding import Coding
from bicens._formulas.parsing import Equation
from bicens._frames.rows import Rows
from bicens._limited.matrices import MatrixBuilder
from bicens._limited.source import Piece
from bicens._limited.terms import check_outcome


@dataclass(frozen=True)
class Regression:
    """A Regression is one equation y = x'θ + error, whose error is uncorrelated with z."""

    name: str
    """The equation's name in a system. A lone equation has an empty name."""
    y: MatrixBuilder
    """The builder of the outcome."""
    x: MatrixBuilder
    """The builder of the regressors."""
    z: MatrixBuilder
    """The builder of all the instruments. It is `x` itself if the formula names none."""
    mix: Floats | None = None
    """The weights that combine several columns of `y` into the outcome, as in a first stage."""

    @classmethod
    def of(
        cls, name: str, equation: Equation, codings: Sequence[Coding], pilot: Rows
    ) -> "Regression":
        """Build an equation from the codings of its outcome, its regressors and any instruments.

        The `pilot` rows give the typical values from which the columns are measured.
        """
        check_outcome(codings[0], equation.outcome)
        x = MatrixBuilder(codings[1], pilot)
        z = x if equation.instruments is None else MatrixBuilder(codings[2], pilot)
        y = MatrixBuilder(codings[0], pilot, shift=x.has_constant)
        regression = cls(name, y, x, z)
        if len(z.names) < len(x.names):
            endogenous = regression.endogenous
            excluded = regression.excluded
            raise DataError(
                f"The formula {equation.text!r} has too few instruments: {len(excluded)} "
                f"({', '.join(excluded)}) for {len(endogenous)} endogenous columns "
                f"({', '.join(endogenous)}). Add instruments after the '~' in the brackets."
            )
        return regression

    @property
    def endogenous(self) -> list[str]:
        """Return the names of the regressors that are not among the instruments."""
        instruments = set(self.z.names)
        return [name for name in self.x.coding.names if name not in instruments]

    @property
    def excluded(self) -> list[str]:
        """Return the names of the instruments that are not among the regressors."""
        regressors = set(self.x.names)
        return [name for name in self.z.coding.names if name not in regressors]

    def outcome(self, piece: Piece) -> Floats:
        """Return the outcome in each row of a piece, measured from its typical value `y.shift`."""
        y = self.y.of(piece)
        if self.mix is None and y.patterns is None:
            return y.dense[:, 0]
        return y @ (np.ones(1) if self.mix is None else self.mix)

    def label(self, names: Sequence[str]) -> list[str]:
        """Prefix the names of columns with that of the equation, if it is part of a system."""
        return [f"{self.name}.{name}" if self.name else name for name in names]
