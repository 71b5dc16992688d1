"""Linear equations, reduced to cross-products: g = z (y − x'θ) for each."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from bicens._arrays import Floats
from bicens._errors import DataError
from bicens._gmm.algebra import block_diagonal, first_redundant, inverse_root, left_inverse
from bicens._gmm.matrices import Layout, Matrix, Scores
from bicens._gmm.model import FirstStep
from bicens._gmm.regions import Stratum
from bicens._gmm.source import Piece
from bicens._gmm.terms import check_outcome
from bicens._input.coding import Coding
from bicens._input.collinearity import refuse_collinear
from bicens._input.formulas import Equation
from bicens._input.rows import Rows


@dataclass(frozen=True)
class Regression:
    """One equation. Without instruments `z` is `x`."""

    name: str
    """Empty unless it is part of a system."""
    y: Layout
    x: Layout
    z: Layout
    mix: Floats | None = None
    """The outcome is this combination of the columns of `y`, or else its only column."""

    @classmethod
    def of(
        cls, name: str, equation: Equation, codings: Sequence[Coding], pilot: Rows
    ) -> "Regression":
        """`codings` are those of the outcome, the regressors and any instruments."""
        check_outcome(codings[0], equation.outcome)
        x = Layout(codings[1], pilot)
        z = x if equation.instruments is None else Layout(codings[2], pilot)
        regression = cls(name, Layout(codings[0], pilot, shift=x.has_constant), x, z)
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
        if self.mix is None and y.cells is None:
            return y.dense[:, 0]
        return y @ (np.ones(1) if self.mix is None else self.mix)

    def label(self, names: Sequence[str]) -> list[str]:
        return [f"{self.name}.{name}" if self.name else name for name in names]


@dataclass(frozen=True)
class Products:
    """Weighted cross-products, with the stratum first. Without instruments, z is x."""

    zz: Floats
    zx: Floats
    xx: Floats
    zy: Floats
    xy: Floats
    yy: Floats

    @classmethod
    def zeros(cls, regression: Regression) -> "Products":
        strata, p, q = len(Stratum), len(regression.x.names), len(regression.z.names)
        zz = zx = xx = np.zeros((strata, q, q))
        zy = xy = np.zeros((strata, q))
        if regression.z is not regression.x:
            zx, xx, xy = np.zeros((strata, q, p)), np.zeros((strata, p, p)), np.zeros((strata, p))
        return cls(zz, zx, xx, zy, xy, np.zeros(strata))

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
        stratum, weights = piece.stratum, piece.weights
        for regression, products in zip(self.regressions, self.products, strict=True):
            y = regression.outcome(piece)
            x, z = regression.x.of(piece), regression.z.of(piece)
            products.zz[stratum] += z.cross(z, weights)
            products.zy[stratum] += z.total(weights * y)
            products.yy[stratum] += weights @ y**2
            if x is not z:
                products.zx[stratum] += z.cross(x, weights)
                products.xx[stratum] += x.cross(x, weights)
                products.xy[stratum] += x.total(weights * y)

    def first_step(self, factors: Floats) -> FirstStep:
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

    def scores(self, piece: Piece, theta: Floats, factor: float) -> list[Scores]:
        return [
            (it.z.of(piece), factor * (it.outcome(piece) - it.x.of(piece) @ own))
            for it, own in zip(self.regressions, np.split(theta, self._cuts), strict=True)
        ]

    def typical_scores(
        self, piece: Piece, theta: Floats, total: float
    ) -> list[tuple[Matrix, float]]:
        blocks, at = [], piece.stratum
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
