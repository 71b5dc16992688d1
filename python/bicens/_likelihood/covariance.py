"""This module finds which parameters the data identify, and the covariance of their estimates.

A *direction* is a vector in the space of the parameters. The eigenvectors of the observed
information are of two kinds. A *determined* direction has a positive eigenvalue. A *flat* one has
an eigenvalue of about zero, so the log-likelihood does not change along it. A function of the
parameters is *left open*, which means not identified, if it changes along a flat direction.
"""

from dataclasses import dataclass

import numpy as np

from bicens._arrays import Bools, Floats
from bicens._inference.newton import Maximum
from bicens._inference.restrictions import AffineSubspace
from bicens._results.regression import student_quantiles

# A direction is flat if it has less information than this for each row, with covariates
# standardised and hazards on the log scale. One event among a hundred million rows gives 1e-8,
# and a parameter that has run off to infinity gives 1e-13.
FLAT = 1e-10
# A quantity is left open if a unit step along a flat direction moves it by more than this.
_LEAST_MOVE = 1e-4
# Variances are computed from at most this many entries of the gradients at a time, to bound the
# memory.
_BLOCK_CELLS = 2_000_000
# A parameter at its bound of zero counts as free to leave it if the log-likelihood's derivative in
# it, per unit of weight, is smaller than this.
_LEAST_SLOPE = 1e-8


@dataclass(frozen=True)
class Directions:
    """Directions divides the changes in the parameters into the determined and the flat ones.

    Both are matrices of parameters × directions. A parameter that rests on its bound of zero is
    held there, and so is any that the user's constraints fix.
    """

    determined: Floats
    """The directions that the data determine, scaled so that their information is the identity.

    With many step baselines this is a sparse matrix.
    """
    flat: Floats
    """The directions along which the log-likelihood does not change."""

    @classmethod
    def of(
        cls,
        maximum: Maximum,
        bounded: Bools,
        jacobian: Floats,
        size: float,
        *,
        frees_bounds: bool = False,
    ) -> "Directions":
        """Find the directions at a maximum, from the eigenvectors of its observed information.

        Args:
            maximum: The maximum, in the model's free parameters.
            bounded: Which of those cannot be negative.
            jacobian: The derivatives of all the parameters in the free ones, as all × free.
            size: The total weight of the rows.
            frees_bounds: Whether a parameter that could leave zero at no cost in likelihood adds
                to the flat directions.
        """
        point = maximum.point
        derivatives = maximum.derivatives
        if not derivatives.is_finite():
            return cls.undetermined(jacobian)
        # A small hazard is measured against its own spread, or it would look flat on a log scale.
        spreads = 1 / np.sqrt(np.maximum(-np.diag(derivatives.hessian) / size, 1))
        scales = np.where(bounded, np.maximum(point, spreads), 1)
        slopes_of_logged = np.where(bounded & (point > 0), derivatives.gradient, 0)

        def when_moving(is_free: Bools) -> "Directions":
            """Return the directions if only the marked parameters may move."""
            scale = scales[is_free]
            with np.errstate(all="ignore"):
                from_log_scale = np.diag(slopes_of_logged[is_free] / scale)
                hessian = derivatives.hessian[np.ix_(is_free, is_free)] + from_log_scale
                information = -hessian * scale * scale[:, None]
            if not np.isfinite(information).all():
                return cls.undetermined(jacobian)
            values, vectors = np.linalg.eigh(information)
            changes = jacobian[:, is_free] * scale @ vectors
            is_determined = values > FLAT * size
            determined = changes[:, is_determined] / np.sqrt(values[is_determined])
            return cls(determined, changes[:, ~is_determined])

        is_at_zero = bounded & (point == 0)
        directions = when_moving(~is_at_zero)
        is_loose = is_at_zero & (np.abs(derivatives.gradient) * scales < _LEAST_SLOPE * size)
        if frees_bounds and is_loose.any():
            return cls(directions.determined, when_moving(~is_at_zero | is_loose).flat)
        return directions

    @classmethod
    def undetermined(cls, changes: Floats) -> "Directions":
        """Return the Directions in which every column of `changes` is flat, and none determined."""
        return cls(changes[:, :0], changes)

    @property
    def n_determined(self) -> int:
        """Return the number of determined directions, which is the rank of the information."""
        return int(self.determined.shape[1])

    def leave_open(self, gradients: Floats) -> Bools:
        """Say which functions of the parameters change along a flat direction, so are unidentified.

        `gradients` is quantities × parameters, and each row should have a length of about 1.
        """
        largest_moves = np.abs(gradients @ self.flat).max(axis=-1, initial=0)
        is_open: Bools = largest_moves > _LEAST_MOVE
        return is_open

    def coordinates(self, change: Floats) -> Floats:
        """Write `change` as a combination of the directions, and return the determined ones' part.

        The result is the a in change = determined @ a + flat @ b.
        """
        every = np.hstack([self.determined, self.flat])
        lengths = np.linalg.norm(every, axis=0).clip(1e-300)
        coordinates: Floats = np.linalg.pinv(every / lengths) @ change / lengths
        return coordinates[: self.n_determined]


@dataclass(frozen=True)
class Covariance:
    """The covariance of the parameters is D M Dᵀ, where D holds the determined directions."""

    directions: Directions
    matrix: Floats
    """The covariance M along those directions. By the observed information it is the identity."""
    degrees: float = np.inf
    """The degrees of freedom of the errors of hazards and predictions: finite for a sandwich."""
    is_survey: bool = False
    """Whether intervals use Student's t however many the degrees of freedom are."""

    @classmethod
    def observed(cls, directions: Directions) -> "Covariance":
        """Return the inverse of the observed information."""
        return cls(directions, np.eye(directions.n_determined))

    def critical_value(self, level: float) -> float:
        """Return the number of standard errors that an interval spans on each side."""
        return float(student_quantiles(level, np.array([self.degrees]), self.is_survey)[0])

    def of(self, gradients: Floats) -> Floats:
        """Return the covariance of the quantities with these gradients, by the delta method."""
        projected = gradients @ self.directions.determined
        half: Floats = projected @ self.matrix / 2 @ projected.T
        return half + half.T

    def errors(self, gradients: Floats) -> Floats:
        """Return delta-method standard errors, or NaN for a quantity that is not identified.

        `gradients` is quantities × parameters.
        """
        projected = gradients @ self.directions.determined
        variances = np.maximum(self._variances(projected), 0)
        return np.where(self.directions.leave_open(gradients), np.nan, np.sqrt(variances))

    def _variances(self, projected: Floats) -> Floats:
        """Return the diagonal of projected × M × its transpose, in bounded memory."""
        height = max(_BLOCK_CELLS // max(projected.shape[-1], 1), 1)
        if projected.ndim == 1 or projected.shape[0] <= height:
            return np.asarray((projected @ self.matrix * projected).sum(axis=-1))
        starts = range(0, projected.shape[0], height)
        blocks = (projected[start : start + height] for start in starts)
        return np.concatenate([self._variances(block) for block in blocks])

    def of_terms(
        self, gradients: Floats, parameters: Floats, subspace: AffineSubspace
    ) -> tuple[Floats, Floats]:
        """Return the coefficients gradients × parameters, and their covariance.

        A coefficient that the constraints of `subspace` fix has a variance of exactly zero. One
        that the data do not determine is NaN, and so are its row and column of the covariance.
        """
        estimates = gradients @ parameters
        covariance = self.of(gradients)
        lengths = np.linalg.norm(gradients, axis=1)

        free_changes = gradients[:, : len(subspace.basis)] @ subspace.basis
        is_fixed = np.linalg.norm(free_changes, axis=1) < 1e-10 * lengths
        covariance[is_fixed] = 0
        covariance[:, is_fixed] = 0
        rounding = 1e-12 * np.abs(gradients) @ np.abs(parameters)
        estimates[is_fixed & (np.abs(estimates) <= rounding)] = 0

        is_open = self.directions.leave_open(gradients / lengths[:, None])
        covariance[is_open] = np.nan
        covariance[:, is_open] = np.nan
        return np.where(is_open, np.nan, estimates), covariance
