"""This module puts covariates on a common scale, and takes estimates back to the user's units."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import linalg

from bicens._arrays import Floats
from bicens._errors import DataError
from bicens._formulas.collinearity import refuse_collinear


@dataclass(frozen=True)
class Standardiser:
    """A Standardiser takes covariates x to z = matrix (x − means), of mean 0 and covariance I."""

    means: Floats
    matrix: Floats

    @classmethod
    def of(cls, means: Floats, covariance: Floats) -> "Standardiser":
        """Return the standardiser of these moments, from the correlations' Cholesky factor."""
        deviations = np.sqrt(np.diag(covariance))
        factor = np.linalg.cholesky(covariance / deviations / deviations[:, None])
        return cls(means, np.linalg.inv(factor) / deviations)

    @property
    def zero(self) -> Floats:
        """Return the standardised covariates of a row whose own covariates are all zero."""
        return -self.matrix @ self.means

    def apply(self, values: Floats) -> Floats:
        """Standardise covariates that are terms × rows."""
        return self.matrix @ (values - self.means[:, None])

    def original(self, standardised: Floats, term: int) -> Floats:
        """Return one term's column in the user's units, from standardised terms × rows.

        The values are rounded to eight digits of their spread, so that equal ones are equal again.
        """
        loadings = np.linalg.inv(self.matrix)[term]
        decimals = 8 - int(np.ceil(np.log10(np.linalg.norm(loadings))))
        values: Floats = np.round(loadings @ standardised + self.means[term], decimals)
        # Adding zero turns −0 into 0.
        return values + 0.0


def to_user_units(standardisers: Sequence[Standardiser]) -> Floats:
    """Return the matrix that takes coefficients of standardised covariates to the user's."""
    blocks = [standardiser.matrix.T for standardiser in standardisers]
    return np.asarray(linalg.block_diag(*blocks), np.float64)


def standardiser_of(matrix: Floats, weights: Floats, names: list[str], where: str) -> Standardiser:
    """Return the standardiser of weighted covariates, which are terms × rows.

    It refuses terms that are constant or collinear. `where` begins that message.
    """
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
