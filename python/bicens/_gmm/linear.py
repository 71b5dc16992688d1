"""This module gives linear equations their moments g = z (y − x'θ), from their cross-products.

These are the paper's Examples 4.2 to 4.4: a regression, instrumental variables and a system.

The paper is Devereux and Tripathi (2005). z is a row's instruments, x its regressors, y its outcome
and w its weight. A row's kind says which sample it is in and where it lies relative to the limits,
`factors` has the multiplier of g for each kind, and a piece is a chunk of rows of one kind.
"""

from collections.abc import Iterator, Sequence

import numpy as np

from bicens._arrays import Floats
from bicens._gmm.constraints import FreeParameters
from bicens._gmm.moment_model import Coefficients
from bicens._inference.least_squares import block_diagonal, left_inverse
from bicens._inference.matrix import Matrix
from bicens._inference.sandwich import ScoreColumns
from bicens._limited.linear import FirstStep, LinearModel, Products
from bicens._limited.regression import Regression
from bicens._limited.source import Piece


class LinearMoments(LinearModel):
    """LinearMoments is the MomentModel of formulas, with a block of moments for each equation.

    θ holds the coefficients of one equation after another. Within each they belong to the columns
    of its MatrixBuilder, which are reordered and centred.
    """

    has_separate_errors = True

    def __init__(
        self, regressions: Sequence[Regression], products: Sequence[Products] | None = None
    ) -> None:
        """Start from the equations' `products` if they are known, and otherwise from no rows."""
        super().__init__(regressions, products)
        self.parameters = [
            name for regression in regressions for name in regression.label(regression.x.names)
        ]
        self.moments = [regression.label(regression.z.names) for regression in regressions]
        sizes = [len(regression.x.names) for regression in regressions]
        self._boundaries = np.cumsum(sizes)[:-1]
        """The positions in θ at which the second and later equations begin."""

    def constrained_first_step(
        self, factors: Floats, free: FreeParameters, near: Floats | None
    ) -> FirstStep:
        """Return the 2SLS estimate of φ under the constraint θ = offset + basis φ.

        The square root of its weight matrix comes with it. The moments are linear in φ, so one
        least-squares step from zero is exact, and the starting guess `near` is not needed.
        """
        root = self.first_step(factors).root
        if not len(free):
            return FirstStep(np.zeros(0), root)
        residuals = root @ (factors @ self.sums(free.offset))
        jacobian = root @ self.jacobian(free.offset, factors) @ free.basis
        return FirstStep(-left_inverse(jacobian) @ residuals, root)

    def sums(self, theta: Floats) -> Floats:
        """Return Σ w z y − (Σ w z x') θ within each kind of row, kinds × moments."""
        return np.hstack(
            [products.zy - products.zx @ beta for _, products, beta in self._equations(theta)]
        )

    def jacobian(self, theta: Floats, factors: Floats) -> Floats:
        """Return −Σ factor × w z x', moments × parameters, with a block for each equation."""
        blocks = [np.tensordot(factors, products.zx, 1) for products in self.products]
        return -block_diagonal(blocks)

    def scores(self, piece: Piece, theta: Floats, factor: float) -> list[ScoreColumns]:
        """Return each equation's instruments in a piece, and the factor times its residuals."""
        scores: list[ScoreColumns] = []
        for regression, _, beta in self._equations(theta):
            residuals = regression.outcome(piece) - regression.x.of(piece) @ beta
            scores.append((regression.z.of(piece), factor * residuals))
        return scores

    def typical_scores(
        self, piece: Piece, theta: Floats, total: float
    ) -> list[tuple[Matrix, float]]:
        """Return each equation's instruments in a piece, and its root mean square residual.

        The mean is over all rows of the piece's kind, whose weights sum to `total`.
        """
        kind = piece.kind
        blocks = []
        for regression, products, beta in self._equations(theta):
            sum_of_squares = (
                products.yy[kind] - 2 * beta @ products.xy[kind] + beta @ products.xx[kind] @ beta
            )
            typical_residual = float(np.sqrt(max(sum_of_squares, 0) / total))
            blocks.append((regression.z.of(piece), typical_residual))
        return blocks

    def rounding_noise(self, factors: Floats) -> Floats:
        """Return for each moment the variance below which it is only rounding error.

        That is 10⁻²⁰ (Σ w z²)(Σ w y²), as if the residuals were 10⁻¹⁰ times the size of y.
        """
        sizes = []
        for products in self.products:
            instrument_squares = factors @ np.diagonal(products.zz, axis1=1, axis2=2)
            sizes.append(instrument_squares * (factors @ products.yy))
        return 1e-20 * np.concatenate(sizes)

    def restore(self, theta: Floats, vcov: Floats) -> Coefficients:
        """Convert θ and its covariance to the coefficients of the formulas' own columns."""
        terms = []
        estimates = []
        for regression, _, beta in self._equations(theta):
            terms += regression.label(regression.x.coding.names)
            estimates.append(regression.x.restore(beta, regression.y.shift[0]))
        return Coefficients(terms, np.concatenate(estimates), self.in_terms(self.in_terms(vcov).T))

    def in_terms(self, changes: Floats) -> Floats:
        """Convert differences in θ (along axis 0) to differences in the formulas' coefficients.

        θ belongs to centred columns. Unlike `restore`, this adds no shift of the outcome.
        """
        return np.concatenate(
            [regression.x.restore(part) for regression, _, part in self._equations(changes)]
        )

    def _equations(self, theta: Floats) -> Iterator[tuple[Regression, Products, Floats]]:
        """Yield each equation with its cross-products and its own part of θ."""
        parts = np.split(theta, self._boundaries)
        return zip(self.regressions, self.products, parts, strict=True)
