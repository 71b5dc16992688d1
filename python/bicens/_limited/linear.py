"""Linear equations, reduced to cross-products: g = z (y − x'θ) for each."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from bicens._arrays import Floats
from bicens._errors import DataError
from bicens._formulas.collinearity import refuse_collinear
from bicens._inference.least_squares import (
    block_diagonal,
    first_redundant,
    inverse_root,
    left_inverse,
)
from bicens._inference.matrix import Matrix
from bicens._inference.sandwich import ScoreColumns
from bicens._limited.moment_model import FirstStep
from bicens._limited.regions import RowKind
from bicens._limited.regression import Regression
from bicens._limited.source import Piece


@dataclass(frozen=True)
class Products:
    """Weighted cross-products, with the kind of row first. Without instruments, z is x."""

    zz: Floats
    zx: Floats
    xx: Floats
    zy: Floats
    xy: Floats
    yy: Floats

    @classmethod
    def zeros(cls, regression: Regression) -> "Products":
        n_kinds, p, q = len(RowKind), len(regression.x.names), len(regression.z.names)
        zz = zx = xx = np.zeros((n_kinds, q, q))
        zy = xy = np.zeros((n_kinds, q))
        if regression.z is not regression.x:
            zx, xx, xy = (
                np.zeros((n_kinds, q, p)),
                np.zeros((n_kinds, p, p)),
                np.zeros((n_kinds, p)),
            )
        return cls(zz, zx, xx, zy, xy, np.zeros(n_kinds))

    def combined(self, factors: Floats) -> "Products":
        zz, zy, yy = (np.tensordot(factors, it, 1) for it in (self.zz, self.zy, self.yy))
        if self.zx is self.zz:
            return Products(zz, zz, zz, zy, zy, yy)
        zx, xx, xy = (np.tensordot(factors, it, 1) for it in (self.zx, self.xx, self.xy))
        return Products(zz, zx, xx, zy, xy, yy)


class LinearModel:
    knows_design = True

    def __init__(
        self, regressions: Sequence[Regression], products: Sequence[Products] | None = None
    ) -> None:
        self.regressions = regressions
        self.products = products or [Products.zeros(it) for it in regressions]
        self.parameters = [name for it in regressions for name in it.label(it.x.names)]
        self.moments = [it.label(it.z.names) for it in regressions]
        self._cuts = np.cumsum([len(it.x.names) for it in regressions])[:-1]

    def add(self, piece: Piece) -> None:
        kind, weights = piece.kind, piece.weights
        for regression, products in zip(self.regressions, self.products, strict=True):
            y = regression.outcome(piece)
            x, z = regression.x.of(piece), regression.z.of(piece)
            products.zz[kind] += z.cross(z, weights)
            products.zy[kind] += z.total(weights * y)
            products.yy[kind] += weights @ y**2
            if x is not z:
                products.zx[kind] += z.cross(x, weights)
                products.xx[kind] += x.cross(x, weights)
                products.xy[kind] += x.total(weights * y)

    def first_step(self, factors: Floats, near: Floats | None = None) -> FirstStep:
        """Two-stage least squares, equation by equation."""
        steps = [
            _two_stage(regression, products.combined(factors))
            for regression, products in zip(self.regressions, self.products, strict=True)
        ]
        theta = np.concatenate([step.theta for step in steps])
        return FirstStep(theta, block_diagonal([step.root for step in steps]))

    def sums(self, theta: Floats) -> Floats:
        parts = zip(self.products, np.split(theta, self._cuts), strict=True)
        return np.hstack([products.zy - products.zx @ own for products, own in parts])

    def slopes(self, theta: Floats, factors: Floats) -> Floats:
        return -block_diagonal([np.tensordot(factors, it.zx, 1) for it in self.products])

    def scores(self, piece: Piece, theta: Floats, factor: float) -> list[ScoreColumns]:
        return [
            (it.z.of(piece), factor * (it.outcome(piece) - it.x.of(piece) @ own))
            for it, own in zip(self.regressions, np.split(theta, self._cuts), strict=True)
        ]

    def typical_scores(
        self, piece: Piece, theta: Floats, total: float
    ) -> list[tuple[Matrix, float]]:
        blocks, at = [], piece.kind
        parts = zip(self.regressions, self.products, np.split(theta, self._cuts), strict=True)
        for regression, it, own in parts:
            squares = it.yy[at] - 2 * own @ it.xy[at] + own @ it.xx[at] @ own
            blocks.append((regression.z.of(piece), float(np.sqrt(max(squares, 0) / total))))
        return blocks

    def noise(self, factors: Floats) -> Floats:
        sizes = [
            (factors @ np.diagonal(it.zz, axis1=1, axis2=2)) * (factors @ it.yy)
            for it in self.products
        ]
        return 1e-20 * np.concatenate(sizes)

    def restore(self, theta: Floats, vcov: Floats) -> tuple[Sequence[str], Floats, Floats]:
        terms = [name for it in self.regressions for name in it.label(it.x.coding.names)]
        return terms, self._restore(theta, shifted=True), self.in_terms(self.in_terms(vcov).T)

    def in_terms(self, changes: Floats) -> Floats:
        return self._restore(changes, shifted=False)

    def _restore(self, values: Floats, shifted: bool) -> Floats:
        parts = zip(self.regressions, np.split(values, self._cuts), strict=True)
        return np.concatenate(
            [it.x.restore(own, it.y.shift[0] if shifted else 0) for it, own in parts]
        )


def _two_stage(regression: Regression, products: Products) -> FirstStep:
    of = f" of {regression.name!r}" if regression.name else ""
    refuse_collinear(products.xx, regression.x.names, f"The regressors{of}")
    if regression.z is not regression.x:
        refuse_collinear(products.zz, regression.z.names, f"The instruments{of}")
    if not np.isfinite(products.yy):
        raise DataError(f"The outcome{of} is too large to square. Rescale it.")
    root = inverse_root(products.zz)
    projected = root @ products.zx
    if regression.z is not regression.x:
        explained = (projected**2).sum(axis=0) > 1e-20 * np.diag(products.xx)
        if (lost := first_redundant(projected * explained)) is not None:
            raise DataError(
                f"The instruments{of} do not identify {regression.x.names[lost]!r}: they predict "
                "nothing of it that the other regressors do not. Use other instruments."
            )
    return FirstStep(left_inverse(projected) @ (root @ products.zy), root)
