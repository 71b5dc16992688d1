"""Covariates on a common scale, and the way back to the user's units."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import linalg

from bicens._arrays import Floats


@dataclass(frozen=True)
class Standardiser:
    """Takes one shock's covariates to mean zero and unit covariance, whatever their units."""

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
