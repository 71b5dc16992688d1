"""This module says what the solver needs from a model with moments g(Z, θ).

Z is a row and θ the parameters. A row's kind says which of the two samples it is in and where it
lies relative to the limits. A piece is a chunk of rows of one kind. "The paper" is Devereux and
Tripathi (2005).
"""

from collections.abc import Sequence
from typing import NamedTuple, Protocol

from bicens._arrays import Floats
from bicens._inference.matrix import Matrix
from bicens._inference.sandwich import ScoreColumns
from bicens._limited.linear import FirstStep
from bicens._limited.source import Piece


class Coefficients(NamedTuple):
    """Coefficients are estimates in the terms, order and units in which the user wrote a model."""

    terms: Sequence[str]
    estimates: Floats
    vcov: Floats


class MomentModel(Protocol):
    """A MomentModel is a function g of a row Z and parameters θ, with E g(Z, θ) = 0 at the true θ.

    This is the paper's (2.1). A model may order and centre θ as suits its arithmetic, and `restore`
    converts it to the user's terms. Wherever they occur, `factors` has one number for each kind of
    row, which multiplies g in the rows of that kind.
    """

    @property
    def has_separate_errors(self) -> bool:
        """Say whether g is known to be instruments times an error, as in a linear equation."""

    @property
    def parameters(self) -> Sequence[str]:
        """Return the names of the elements of θ."""

    @property
    def moments(self) -> Sequence[Sequence[str]]:
        """Return the names of the elements of g, in blocks: one for each equation."""

    def add(self, piece: Piece) -> None:
        """Accumulate a piece of uncensored rows. Each is added once, before the first step."""

    def first_step(self, factors: Floats, near: Floats | None = None) -> FirstStep:
        """Estimate θ without the moments' covariance.

        `near` is a starting value: the estimate under other weights of the same rows.
        """

    def sums(self, theta: Floats) -> Floats:
        """Return Σ weight × g within each kind of row, kinds × moments."""

    def jacobian(self, theta: Floats, factors: Floats) -> Floats:
        """Return the derivative of factors · sums(θ) in θ, moments × parameters."""

    def scores(self, piece: Piece, theta: Floats, factor: float) -> list[ScoreColumns]:
        """Return factor × g in each row of a piece: rows × moments for each block."""

    def typical_scores(
        self, piece: Piece, theta: Floats, total: float
    ) -> list[tuple[Matrix, float]]:
        """Return, for each block, the instruments and the typical size of the errors.

        That size is the root mean square in all rows of the piece's kind, whose weights sum to
        `total`. A model without separate errors returns g itself and a size of 1.
        """

    def in_terms(self, changes: Floats) -> Floats:
        """Convert changes in θ, which run along the first axis, to changes in the user's terms."""

    def rounding_noise(self, factors: Floats) -> Floats:
        """Return, for each moment, n times the variance that rounding alone could give its sum."""

    def restore(self, theta: Floats, vcov: Floats) -> Coefficients:
        """Convert θ and its covariance to the user's terms."""
