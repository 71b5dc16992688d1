"""What one more covariate would do to a partial likelihood, for scans of many columns."""

from typing import TYPE_CHECKING

import numpy as np

from bicens._arrays import Floats, Ints
from bicens._inference.newton import Derivatives, maximise
from bicens._margins.scans.shifts import Shifts

if TYPE_CHECKING:
    from bicens._margins.cox.fitted import FittedCox

# A likelihood ratio is refined until it is about this near its maximum.
_RATIO_TOLERANCE = 1e-6
_MOST_STEPS = 30


class CoxShifts(Shifts):
    """The counterpart of `Shifts`. Values of columns are members × units × columns."""

    def __init__(self, fitted: "FittedCox") -> None:
        self._fitted = fitted
        self._terms = fitted.row_terms
        self.slopes = self._terms.martingale_residuals[None]
        self.curvatures = self._terms.expected[None, None]
        self.crosses = [self._terms.information_rows(fitted.covariates).T]

    def taken_by_risk_sets(self, block: Floats, rows: Ints) -> Floats:
        """Return the part of Σ w × expected × z² that is due to the means of the risk sets."""
        columns = np.ascontiguousarray(block.take(rows[0], axis=0).T)
        about_zero = self._terms.expected * columns - self._terms.information_rows(columns)
        taken: Floats = (columns * about_zero) @ self._terms.weights
        return taken

    def residuals(self, values: Floats, changes: Floats) -> Floats:
        """Return the units' scores in each column, less those along the coefficients' `changes`."""
        return self._terms.score_residuals(self._net(values, changes)).T

    def likelihood_ratios(
        self, values: Floats, changes: Floats, score: Floats, information: Floats
    ) -> Floats:
        """Maximise along each column, while the coefficients follow it to first order."""
        return np.array([self._likelihood_ratio(it) for it in self._net(values, changes)])

    def _net(self, values: Floats, changes: Floats) -> Floats:
        net: Floats = values[0].T - changes.T @ self._fitted.covariates
        return net

    def _likelihood_ratio(self, column: Floats) -> float:
        predictors = self._fitted.parameters @ self._fitted.covariates

        def objective(effect: Floats) -> Derivatives:
            return self._fitted.likelihood.derivatives(predictors + effect * column, column[None])

        top = maximise(
            objective,
            np.zeros(1),
            size=1.0,
            tol=_RATIO_TOLERANCE,
            max_iter=_MOST_STEPS,
            longest_step=2 / np.abs(column).max(),
        )
        return 2 * max(top.derivatives.value - self._terms.loglik, 0.0)
