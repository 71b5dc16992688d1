"""One linear equation, as the matrices of its outcome, regressors and instruments."""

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
    """One equation. Without instruments `z` is `x`."""

    name: str
    """Empty unless it is part of a system."""
    y: MatrixBuilder
    x: MatrixBuilder
    z: MatrixBuilder
    mix: Floats | None = None
    """The outcome is this combination of the columns of `y`, or else its only column."""

    @classmethod
    def of(
        cls, name: str, equation: Equation, codings: Sequence[Coding], pilot: Rows
    ) -> "Regression":
        """`codings` are those of the outcome, the regressors and any instruments."""
        check_outcome(codings[0], equation.outcome)
        x = MatrixBuilder(codings[1], pilot)
        z = x if equation.instruments is None else MatrixBuilder(codings[2], pilot)
        regression = cls(name, MatrixBuilder(codings[0], pilot, shift=x.has_constant), x, z)
        if len(z.names) < len(x.names):
            endogenous, excluded = regression.endogenous, regression.excluded
            raise DataError(
                f"The formula {equation.text!r} has too few instruments: {len(excluded)} "
                f"({', '.join(excluded)}) for {len(endogenous)} endogenous columns "
                f"({', '.join(endogenous)}). Add instruments after the '~' in the brackets."
            )
        return regression

    @property
    def endogenous(self) -> list[str]:
        instruments = set(self.z.names)
        return [name for name in self.x.coding.names if name not in instruments]

    @property
    def excluded(self) -> list[str]:
        regressors = set(self.x.names)
        return [name for name in self.z.coding.names if name not in regressors]

    def outcome(self, piece: Piece) -> Floats:
        y = self.y.of(piece)
        if self.mix is None and y.patterns is None:
            return y.dense[:, 0]
        return y @ (np.ones(1) if self.mix is None else self.mix)

    def label(self, names: Sequence[str]) -> list[str]:
        return [f"{self.name}.{name}" if self.name else name for name in names]
