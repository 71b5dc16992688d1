"""How well the data determine the parameters, and which combinations they leave open."""

from dataclasses import dataclass

import numpy as np

from bicens._arrays import Bools, Floats
from bicens._inference.newton import Maximum
from bicens._inference.restrictions import AffineSubspace
from bicens._results.regression import student_quantiles

# Information for each row, with covariates standardised and hazards on the log scale. One event
# among a hundred million rows gives 1e-8; a parameter that has run off to infinity, 1e-13.
FLAT = 1e-10
_MOVES = 1e-4
_BLOCK_CELLS = 2_000_000
# The slope, for each row, below which nothing holds a parameter at its bound.
_NO_PULL = 1e-8


@dataclass(frozen=True)
class Directions:
    """Columns of changes in the full parameters. Those that are bounded and at zero stay there."""

    determined: Floats
    """Scaled so that the information in these coordinates is the identity.

    With many step baselines it is a sparse matrix, and so is a `covariance` that is the identity.
    """
    flat: Floats
    """Those along which the objective does not change."""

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
        """Split the changes at a maximum into those that the data determine and the others.

        `jacobian` takes the maximum's free parameters to the full ones. With `frees_bounds`, a
        parameter that could leave zero at no cost in likelihood adds to the flat directions.
        """
        point, at = maximum.point, maximum.derivatives
        # A small hazard is measured against its own spread, or it would look flat on a log scale.
        spread = 1 / np.sqrt(np.maximum(-np.diag(at.hessian) / size, 1))
        scales = np.where(bounded, np.maximum(point, spread), 1)

        def moving(free: Bools) -> "Directions":
            scale = scales[free]
            with np.errstate(all="ignore"):
                on_log_scale = np.diag((bounded * (point > 0) * at.gradient)[free] / scale)
                curvature = at.hessian[np.ix_(free, free)] + on_log_scale
                information = -curvature * scale * scale[:, None]
            if not np.isfinite(information).all():
                return cls(jacobian[:, :0], jacobian)
            values, vectors = np.linalg.eigh(information)
            moves = jacobian[:, free] * scale @ vectors
            kept = values > FLAT * size
            return cls(moves[:, kept] / np.sqrt(values[kept]), moves[:, ~kept])

        at_zero = bounded & (point == 0)
        directions = moving(~at_zero)
        is_loose = at_zero & (np.abs(at.gradient) * scales < _NO_PULL * size)
        if frees_bounds and is_loose.any():
            return cls(directions.determined, moving(~at_zero | is_loose).flat)
        return directions

    def leave_open(self, gradients: Floats) -> Bools:
        """Which quantities the data do not determine, from gradients on a scale of about 1."""
        moved: Bools = np.abs(gradients @ self.flat).max(axis=-1, initial=0) > _MOVES
        return moved

    def coordinates(self, change: Floats) -> Floats:
        """A change in the full parameters, along the determined directions."""
        moves = np.hstack([self.determined, self.flat])
        lengths = np.linalg.norm(moves, axis=0).clip(1e-300)
        along: Floats = np.linalg.pinv(moves / lengths) @ change / lengths
        return along[: self.determined.shape[1]]


@dataclass(frozen=True)
class Covariance:
    directions: Directions
    matrix: Floats
    """In the coordinates of the determined directions."""
    degrees: float = np.inf
    """The degrees of freedom of errors of hazards and predictions: finite for a sandwich."""
    is_survey: bool = False

    def critical_value(self, level: float) -> float:
        """How many standard errors an interval reaches on each side."""
        return float(student_quantiles(level, np.array([self.degrees]), self.is_survey)[0])

    def of(self, gradients: Floats) -> Floats:
        """Return the covariance of the quantities with these gradients, by the delta method."""
        projected = gradients @ self.directions.determined
        half: Floats = projected @ self.matrix / 2 @ projected.T
        return half + half.T

    def errors(self, gradients: Floats) -> Floats:
        """Delta-method errors; NaN for a quantity that the data do not determine."""
        projected = gradients @ self.directions.determined
        variances = np.maximum(self._variances(projected), 0)
        return np.where(self.directions.leave_open(gradients), np.nan, np.sqrt(variances))

    def _variances(self, projected: Floats) -> Floats:
        """Return the diagonal of projected × covariance × its transpose, in bounded memory."""
        block = max(_BLOCK_CELLS // max(projected.shape[-1], 1), 1)
        if projected.ndim == 1 or projected.shape[0] <= block:
            return np.asarray((projected @ self.matrix * projected).sum(axis=-1))
        starts = range(0, projected.shape[0], block)
        return np.concatenate([self._variances(projected[at : at + block]) for at in starts])

    def of_terms(
        self, gradients: Floats, full: Floats, subspace: AffineSubspace
    ) -> tuple[Floats, Floats]:
        """The coefficients and their covariance. NaN where the data do not determine them."""
        covariance, estimates = self.of(gradients), gradients @ full
        lengths = np.linalg.norm(gradients, axis=1)
        basis = gradients[:, : len(subspace.basis)] @ subspace.basis
        fixed = np.linalg.norm(basis, axis=1) < 1e-10 * lengths
        covariance[fixed], covariance[:, fixed] = 0, 0
        open_terms = self.directions.leave_open(gradients / lengths[:, None])
        covariance[open_terms], covariance[:, open_terms] = np.nan, np.nan
        rounding = 1e-12 * np.abs(gradients) @ np.abs(full)
        estimates[fixed & (np.abs(estimates) <= rounding)] = 0
        return np.where(open_terms, np.nan, estimates), covariance
