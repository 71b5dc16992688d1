"""How well the data determine the parameters, and which combinations they leave open."""

from dataclasses import dataclass

import numpy as np

from bicens._arrays import Bools, Floats
from bicens._gmoph.mle import Solution
from bicens._inference.sandwich import sandwich
from bicens._results.regression import student_quantiles

# Information for each pair, with covariates standardised and hazards on the log scale. One event
# among a hundred million pairs gives 1e-8; a parameter that has run off to infinity, 1e-13.
_FLAT = 1e-10
_MOVES = 1e-4


@dataclass(frozen=True)
class Directions:
    """Columns of changes in the full parameters. Hazards at zero stay there."""

    determined: Floats
    """Scaled so that the information in these coordinates is the identity."""
    flat: Floats
    """Those along which the objective does not change."""

    @classmethod
    def of(cls, solution: Solution, size: float) -> "Directions":
        point, at = solution.maximum.point, solution.maximum.derivatives
        bounded = solution.model.non_negative
        free = ~(bounded & (point == 0))
        # A small hazard is measured against its own spread, or it would look flat on a log scale.
        spread = 1 / np.sqrt(np.maximum(-np.diag(at.hessian) / size, 1))
        scale = np.where(bounded, np.maximum(point, spread), 1)[free]
        on_log_scale = np.diag((bounded * at.gradient)[free] / scale)
        information = -(at.hessian[np.ix_(free, free)] + on_log_scale) * scale * scale[:, None]
        values, vectors = np.linalg.eigh(information)
        moves = solution.jacobian[:, free] * scale @ vectors
        kept = values > _FLAT * size
        return cls(moves[:, kept] / np.sqrt(values[kept]), moves[:, ~kept])

    def leave_open(self, gradients: Floats) -> Bools:
        """Which quantities the data do not determine, from gradients on a scale of about 1."""
        moved: Bools = np.abs(gradients @ self.flat).max(axis=-1, initial=0) > _MOVES
        return moved


@dataclass(frozen=True)
class Precision:
    directions: Directions
    covariance: Floats
    """In the coordinates of the determined directions."""
    degrees: float = np.inf
    """The degrees of freedom of errors of hazards and predictions: finite for a sandwich."""
    is_survey: bool = False

    def reach(self, level: float) -> float:
        """How many standard errors an interval reaches on each side."""
        return float(student_quantiles(level, np.array([self.degrees]), self.is_survey)[0])

    def covariance_of(self, gradients: Floats) -> Floats:
        return sandwich(gradients @ self.directions.determined, self.covariance)

    def errors(self, gradients: Floats) -> Floats:
        """Delta-method errors; NaN for a quantity that the data do not determine."""
        projected = gradients @ self.directions.determined
        variances = np.maximum((projected @ self.covariance * projected).sum(axis=-1), 0)
        return np.where(self.directions.leave_open(gradients), np.nan, np.sqrt(variances))
