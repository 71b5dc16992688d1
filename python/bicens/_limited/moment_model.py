"""What the solver needs of a model with moments g(Z, θ)."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Protocol

from bicens._arrays import Floats
from bicens._inference.matrix import Matrix
from bicens._inference.sandwich import ScoreColumns
from bicens._limited.source import Piece


@dataclass(frozen=True)
class FirstStep:
    theta: Floats
    root: Floats
    """θ minimises the length of root · Σ g."""
    converged: bool = True


class MomentModel(Protocol):
    """`factors` multiply g in each kind of row. θ and g are in the model's own order and units."""

    knows_design: bool
    """Whether g is known to be instruments times an error."""

    @property
    def parameters(self) -> Sequence[str]: ...

    @property
    def moments(self) -> Sequence[Sequence[str]]:
        """The names of the moments, in blocks."""

    def add(self, piece: Piece) -> None:
        """See a piece in which g can be computed, once, before anything else."""

    def first_step(self, factors: Floats, near: Floats | None = None) -> FirstStep:
        """`near` is the estimate under other weights of the same rows."""

    def sums(self, theta: Floats) -> Floats:
        """Σ weight × g, kinds of row × moments."""

    def slopes(self, theta: Floats, factors: Floats) -> Floats:
        """The derivative of factors · sums, moments × parameters."""

    def scores(self, piece: Piece, theta: Floats, factor: float) -> list[ScoreColumns]:
        """factor × g in each row, by block."""

    def typical_scores(
        self, piece: Piece, theta: Floats, total: float
    ) -> list[tuple[Matrix, float]]:
        """By block: the instruments and the size of the errors in such rows, or else g and 1.

        `total` is the weight of all rows of the piece's kind.
        """

    def in_terms(self, changes: Floats) -> Floats:
        """Changes in θ, along the first axis, as changes in the user's terms."""

    def noise(self, factors: Floats) -> Floats:
        """For each moment, n times the variance that rounding alone could give its sum."""

    def restore(self, theta: Floats, vcov: Floats) -> tuple[Sequence[str], Floats, Floats]:
        """The terms, estimates and covariance as the user wrote the model."""
