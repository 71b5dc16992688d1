"""This module reduces linear equations to cross-products, and fits them by least squares.

An equation has an outcome y, p regressors x and q instruments z. Its moments are z (y − x'θ).

w is a row's weight. A row's kind (`RowKind`) says which sample it is in and where it lies relative
to the limits of censoring and truncation. `factors` has a multiplier of the weights for each kind,
and a piece is a chunk of rows of one kind. 2SLS is two-stage least squares.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from bicens._arrays import Floats
from bicens._errors import DataError
from bicens._formulas.collinearity import refuse_collinear
from bicens._inference.least_squares import (
    block_diagonal,
    first_redundant,
    inverse_cholesky,
    left_inverse,
)
from bicens._limited.regions import RowKind
from bicens._limited.regression import Regression
from bicens._limited.source import Piece


@dataclass(frozen=True)
class FirstStep:
    """A FirstStep is a GMM estimate under a weight matrix that needs no earlier estimate.

    For a linear equation it is 2SLS. It precedes the step that uses the moments' covariance.
    """

    theta: Floats
    """The parameters that minimise the length of root · Σ g, where g is a row's moments."""
    root: Floats
    """A square root of the weight matrix W = root' root, moments × moments."""
    converged: bool = True


@dataclass(frozen=True)
class Products:
    """The Products of an equation are weighted sums such as Σ w z x', for each kind of row.

    The kind is the first axis of every array, until `combined` sums over it. Without instruments
    z is x, and the fields that would be equal are one and the same array.
    """

    zz: Floats
    """Σ w z z', kinds × q × q."""
    zx: Floats
    """Σ w z x', kinds × q × p."""
    xx: Floats
    """Σ w x x', kinds × p × p."""
    zy: Floats
    """Σ w z y, kinds × q."""
    xy: Floats
    """Σ w x y, kinds × p."""
    yy: Floats
    """Σ w y², one for each kind."""

    @classmethod
    def zeros(cls, regression: Regression) -> "Products":
        """Return the cross-products of an equation before any row has been added."""
        n_kinds = len(RowKind)
        p = len(regression.x.names)
        q = len(regression.z.names)
        zz = np.zeros((n_kinds, q, q))
        zy = np.zeros((n_kinds, q))
        yy = np.zeros(n_kinds)
        if regression.z is regression.x:
            return cls(zz, zz, zz, zy, zy, yy)
        zx = np.zeros((n_kinds, q, p))
        xx = np.zeros((n_kinds, p, p))
        xy = np.zeros((n_kinds, p))
        return cls(zz, zx, xx, zy, xy, yy)

    def combined(self, factors: Floats) -> "Products":
        """Sum the cross-products over the kinds of row, with each kind multiplied by its factor."""
        zz = np.tensordot(factors, self.zz, 1)
        zy = np.tensordot(factors, self.zy, 1)
        yy = np.tensordot(factors, self.yy, 1)
        if self.zx is self.zz:
            return Products(zz, zz, zz, zy, zy, yy)
        zx = np.tensordot(factors, self.zx, 1)
        xx = np.tensordot(factors, self.xx, 1)
        xy = np.tensordot(factors, self.xy, 1)
        return Products(zz, zx, xx, zy, xy, yy)


class LinearModel:
    """A LinearModel gathers the cross-products of one or more equations, and fits each by 2SLS."""

    def __init__(
        self, regressions: Sequence[Regression], products: Sequence[Products] | None = None
    ) -> None:
        """Start from the equations' `products` if they are known, and otherwise from no rows."""
        self.regressions = regressions
        self.products = products or [Products.zeros(regression) for regression in regressions]

    def add(self, piece: Piece) -> None:
        """Add the rows of a piece to the cross-products of their kind, in every equation."""
        kind = piece.kind
        weights = piece.weights
        for regression, products in zip(self.regressions, self.products, strict=True):
            y = regression.outcome(piece)
            x = regression.x.of(piece)
            z = regression.z.of(piece)
            products.zz[kind] += z.cross(z, weights)
            products.zy[kind] += z.total(weights * y)
            products.yy[kind] += weights @ y**2
            if x is not z:
                products.zx[kind] += z.cross(x, weights)
                products.xx[kind] += x.cross(x, weights)
                products.xy[kind] += x.total(weights * y)

    def first_step(self, factors: Floats, near: Floats | None = None) -> FirstStep:
        """Fit each equation by 2SLS, with the weights of each kind of row multiplied by its factor.

        The estimate has a closed form, so it has no use for the starting value `near`.
        """
        steps = [
            _two_stage_least_squares(regression, products.combined(factors))
            for regression, products in zip(self.regressions, self.products, strict=True)
        ]
        theta = np.concatenate([step.theta for step in steps])
        return FirstStep(theta, block_diagonal([step.root for step in steps]))


def _two_stage_least_squares(regression: Regression, products: Products) -> FirstStep:
    """Return θ = (X'Z W Z'X)⁻¹ X'Z W Z'y with W = (Z'Z)⁻¹, or refuse a θ that is not identified.

    The `products` have been summed over the kinds of row. Where z is x, this is least squares.
    """
    of_equation = f" of {regression.name!r}" if regression.name else ""
    has_instruments = regression.z is not regression.x
    refuse_collinear(products.xx, regression.x.names, f"The regressors{of_equation}")
    if has_instruments:
        refuse_collinear(products.zz, regression.z.names, f"The instruments{of_equation}")
    if not np.isfinite(products.yy):
        raise DataError(f"The outcome{of_equation} is too large to square. Rescale it.")
    root = inverse_cholesky(products.zz)
    projected = root @ products.zx
    if has_instruments:
        # A projection that is mere rounding error must not pass for an independent column.
        is_predicted = (projected**2).sum(axis=0) > 1e-20 * np.diag(products.xx)
        unidentified = first_redundant(np.where(is_predicted, projected, 0))
        if unidentified is not None:
            raise DataError(
                f"The instruments{of_equation} do not identify "
                f"{regression.x.names[unidentified]!r}: they predict nothing of it that the other "
                "regressors do not. Use other instruments."
            )
    return FirstStep(left_inverse(projected) @ (root @ products.zy), root)
