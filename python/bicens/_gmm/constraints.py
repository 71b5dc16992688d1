"""This module imposes linear constraints on a model, by solving them for some of its parameters.

The solver sees only the parameters that are left free. There are as many moments as before, so each
constraint adds one overidentifying moment.

θ holds the parameters of the model's moments g(Z, θ), where Z is a row. They may be reordered and
centred, so they differ from the user's terms β. φ holds the free parameters. A row's kind says
which sample it is in and where it lies relative to the limits, `factors` has the multiplier of g
for each kind, and a piece is a chunk of rows of one kind. The first step is the estimate that does
not use the optimal weights of the moments.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np
from scipy import linalg

from bicens._arrays import Bools, Floats, Ints
from bicens._gmm.moment_model import Coefficients, MomentModel
from bicens._inference.matrix import Matrix
from bicens._inference.restrictions import RestrictionsLike, parse_restrictions
from bicens._inference.sandwich import ScoreColumns, sandwich
from bicens._limited.linear import FirstStep
from bicens._limited.source import Piece

# A sum counts as zero if it is below this share of the sum of its terms' absolute values.
_CANCELLATION = 1e-12


@dataclass(frozen=True)
class FreeParameters:
    """FreeParameters φ are those elements of θ that decide the rest: θ = offset + basis · φ.

    An `AffineSubspace` describes the same set by an orthonormal basis, which suits standardised
    parameters. Those of gmm keep the user's units, and such a basis would add large ones to small.
    """

    positions: Ints
    """The position in θ of each free parameter."""
    offset: Floats
    """The value of θ where every free parameter is zero."""
    basis: Floats
    """The derivative of θ in φ, parameters × free parameters."""

    @classmethod
    def unconstrained(cls, size: int) -> "FreeParameters":
        """Leave every one of `size` parameters free."""
        return cls(np.arange(size), np.zeros(size), np.eye(size))

    @classmethod
    def solving(cls, matrix: Floats, values: Floats) -> "FreeParameters":
        """Solve matrix · θ = values, whose rows are independent, for one parameter in each row.

        With the matrix split into the columns A of those parameters and B of the free ones, the
        solution is A⁻¹ (values − B φ). A pivoted QR decomposition chooses a well-conditioned A.
        """
        n_constraints, size = matrix.shape
        scaled = matrix / np.abs(matrix).max(axis=1, keepdims=True)
        pivots = linalg.qr(scaled, mode="r", pivoting=True)[-1].astype(np.int64)
        dependent = pivots[:n_constraints]
        free = np.sort(pivots[n_constraints:])
        a = matrix[:, dependent]
        b = matrix[:, free]
        slopes = np.linalg.solve(a, -b)
        # A parameter that several equations fix together must have slopes of exactly zero.
        sizes = np.abs(np.linalg.inv(a)) @ (np.abs(a) @ np.abs(slopes) + np.abs(b))
        slopes[np.abs(slopes) <= _CANCELLATION * sizes] = 0
        offset = np.zeros(size)
        offset[dependent] = np.linalg.solve(a, values)
        basis = np.eye(size)[:, free]
        basis[dependent] = slopes
        return cls(free, offset, basis)

    def __len__(self) -> int:
        return len(self.positions)

    def expand(self, free_values: Floats) -> Floats:
        """Return the whole of θ, given the values of the free parameters."""
        return self.offset + self.basis @ free_values


@dataclass(frozen=True)
class Constraints:
    """Constraints are the user's equations in a model's terms, solved for the model's own θ."""

    text: str
    free: FreeParameters
    is_fixed: Bools
    """Whether the equations leave each term only one value."""
    fixed_values: Floats
    """The values of the terms that are fixed."""

    @classmethod
    def parse(cls, constraints: RestrictionsLike, model: MomentModel) -> "Constraints":
        """Read equations R β = r in the terms β of a model, which need not have seen any rows.

        The terms are β = c + T θ, so the equations in θ are R T θ = r − R c.
        """
        size = len(model.parameters)
        at_zero = model.restore(np.zeros(size), np.zeros((size, size)))
        parsed = parse_restrictions(constraints, at_zero.terms)
        free = FreeParameters.solving(
            parsed.matrix @ model.in_terms(np.eye(size)),
            parsed.values - parsed.matrix @ at_zero.estimates,
        )
        # A fixed intercept is a sum of centred parameters in θ, so only β shows that it is fixed.
        free_terms = FreeParameters.solving(parsed.matrix, parsed.values)
        is_fixed: Bools = np.count_nonzero(free_terms.basis, axis=1) == 0
        return cls(parsed.text, free, is_fixed, free_terms.offset[is_fixed])


class ConstrainableModel(MomentModel, Protocol):
    """A ConstrainableModel is a MomentModel that can also take its first step under constraints."""

    def constrained_first_step(
        self, factors: Floats, free: FreeParameters, near: Floats | None
    ) -> FirstStep:
        """Return the first-step estimate of φ. `near` is a starting value of φ, or None."""


class ConstrainedModel:
    """A ConstrainedModel is the MomentModel g(Z, offset + basis · φ) in the free parameters φ."""

    def __init__(self, unconstrained: ConstrainableModel, constraints: Constraints) -> None:
        """Wrap the model for whose terms the constraints were parsed."""
        self.unconstrained = unconstrained
        self._constraints = constraints
        self._free = constraints.free
        self.has_separate_errors = unconstrained.has_separate_errors
        self.parameters = [unconstrained.parameters[position] for position in self._free.positions]

    @property
    def moments(self) -> Sequence[Sequence[str]]:
        """Return the names of the moments in blocks. The constraints remove none of them."""
        return self.unconstrained.moments

    def add(self, piece: Piece) -> None:
        """Pass a piece of uncensored rows to the unconstrained model, which accumulates them."""
        self.unconstrained.add(piece)

    def first_step(self, factors: Floats, near: Floats | None = None) -> FirstStep:
        """Estimate the free parameters without the moments' covariance."""
        return self.unconstrained.constrained_first_step(factors, self._free, near)

    def sums(self, theta: Floats) -> Floats:
        """Return Σ weight × g within each kind of row, kinds × moments."""
        return self.unconstrained.sums(self._free.expand(theta))

    def jacobian(self, theta: Floats, factors: Floats) -> Floats:
        """Return the derivative of the moments by the chain rule, moments × free parameters."""
        return self.unconstrained.jacobian(self._free.expand(theta), factors) @ self._free.basis

    def scores(self, piece: Piece, theta: Floats, factor: float) -> list[ScoreColumns]:
        """Return factor × g in each row of a piece: rows × moments for each block."""
        return self.unconstrained.scores(piece, self._free.expand(theta), factor)

    def typical_scores(
        self, piece: Piece, theta: Floats, total: float
    ) -> list[tuple[Matrix, float]]:
        """Return, for each block, the instruments and the typical size of the errors."""
        return self.unconstrained.typical_scores(piece, self._free.expand(theta), total)

    def in_terms(self, changes: Floats) -> Floats:
        """Convert changes in the free parameters (the first axis) to changes in all the terms."""
        in_terms = self.unconstrained.in_terms(self._free.basis @ changes)
        in_terms[self._constraints.is_fixed] = 0
        return in_terms

    def rounding_noise(self, factors: Floats) -> Floats:
        """Return, for each moment, n times the variance that rounding alone could give its sum."""
        return self.unconstrained.rounding_noise(factors)

    def restore(self, theta: Floats, vcov: Floats) -> Coefficients:
        """Return all the user's terms. A fixed term has its exact value and a variance of 0."""
        terms, estimates, vcov = self.unconstrained.restore(
            self._free.expand(theta), sandwich(self._free.basis, vcov)
        )
        is_fixed = self._constraints.is_fixed
        estimates[is_fixed] = self._constraints.fixed_values
        vcov[is_fixed] = 0
        vcov[:, is_fixed] = 0
        return Coefficients(terms, estimates, vcov)
