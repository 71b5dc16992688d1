"""Covariates on a common scale, and the way back to the user's units."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import linalg

from bicens._arrays import Floats
from bicens._errors import DataError
from bicens._formulas.collinearity import refuse_collinear


@dataclass(frozen=True)
class Standardiser:
    """Takes covariates to mean zero and unit covariance, whatever their units."""

    means: Floats
    matrix: Floats

    @classmethod
    def of(cls, means: Floats, covariance: Floats) -> "Standardiser":
        spread = np.sqrt(np.diag(covariance))
        factor = np.linalg.cholesky(covariance / spread / spread[:, None])
        return cls(means, np.linalg.inv(factor) / spread)

    def apply(self, values: Floats) -> Floats:
        return self.matrix @ (values - self.means[:, None])


def to_user_units(standardisers: Sequence[Standardiser]) -> Floats:
    """The matrix that takes coefficients of standardised covariates to those of the user's."""
    return np.asarray(linalg.block_diag(*(each.matrix.T for each in standardisers)), np.float64)


def standardiser_of(matrix: Floats, weights: Floats, names: list[str], where: str) -> Standardiser:
    # Measuring from one of the rows keeps the digits of a column such as a year.
    shifted = matrix - matrix[:, :1]
    for name, column in zip(names, shifted, strict=True):
        if not column.any():
            raise DataError(
                f"{where} are collinear: {name!r} is constant in the rows used, and the baseline "
                "hazard already holds a constant. Leave it out."
            )
    shares = weights / weights.sum()
    with np.errstate(over="ignore", invalid="ignore"):
        means = shifted @ shares
        shifted -= means[:, None]
        covariance = (shifted * shares) @ shifted.T
    if names:
        refuse_collinear(covariance, names, where)
    return Standardiser.of(matrix[:, 0] + means, covariance)
