"""This module gives a scan the derivatives of Cox's partial likelihood in an added covariate.

A *scan* score-tests many columns, each as one more covariate. A *shift* is a change in a row's
linear predictor. `values` holds the added columns. `changes` is how far each fitted coefficient
falls when a column's coefficient rises by one, as coefficients × columns.
"""

from typing import TYPE_CHECKING

import numpy as np

from bicens._arrays import Floats, Ints
from bicens._inference.newton import Derivatives, maximise
from bicens._margins.scans.shifts import LONGEST_SHIFT, Shifts

if TYPE_CHECKING:
    from bicens._margins.cox.fitted_cox import FittedCox

# A likelihood ratio is refined until it is about this near its maximum.
_RATIO_TOLERANCE = 1e-6
# The search has one parameter and a concave objective, so it needs far fewer steps than this.
_MOST_STEPS = 30


class CoxShifts(Shifts):
    """CoxShifts takes the derivatives in a shift from the risk sets of a partial likelihood.

    A row's slope is its martingale residual, and its curvature is its expected number of events.
    The values of the added columns are 1 × units × columns, since a unit has one member.
    """

    def __init__(self, fitted: "FittedCox") -> None:
        self._fitted = fitted
        self._terms = fitted.row_terms
        self.slopes = self._terms.martingale_residuals[None]
        self.curvatures = self._terms.expected[None, None]
        self.crosses = [self._terms.information_rows(fitted.covariates).T]

    def taken_by_risk_sets(self, block: Floats, rows: Ints) -> Floats:
        """Return the part of Σ w × expected × z² that is due to the means of the risk sets.

        Here w is a row's weight and z an added column. `block` is the table's rows × columns, and
        `rows` has each unit's row of it, as 1 × units.
        """
        columns = np.ascontiguousarray(block.take(rows[0], axis=0).T)
        of_means = self._terms.expected * columns - self._terms.information_rows(columns)
        taken: Floats = (columns * of_means) @ self._terms.weights
        return taken

    def residuals(self, values: Floats, changes: Floats) -> Floats:
        """Return each column's efficient score residuals, as units × columns.

        They are the score residuals of the column less its regression on the fit's covariates.
        """
        return self._terms.score_residuals(self._adjusted(values, changes)).T

    def likelihood_ratios(
        self, values: Floats, changes: Floats, score: Floats, information: Floats
    ) -> Floats:
        """Return an approximate likelihood ratio statistic for adding each column.

        The fitted coefficients are not refitted, but move linearly with the column's, by `changes`.
        """
        columns = self._adjusted(values, changes)
        return np.array([self._likelihood_ratio(column) for column in columns])

    def _adjusted(self, values: Floats, changes: Floats) -> Floats:
        """Return the columns less their regression on the fit's covariates, as columns × units."""
        adjusted: Floats = values[0].T - changes.T @ self._fitted.covariates
        return adjusted

    def _likelihood_ratio(self, column: Floats) -> float:
        """Return twice the largest gain in log partial likelihood from one adjusted column."""
        predictors = self._fitted.parameters @ self._fitted.covariates

        def objective(effect: Floats) -> Derivatives:
            """Return the log partial likelihood and its derivatives in the column's effect."""
            return self._fitted.likelihood.derivatives(predictors + effect * column, column[None])

        maximum = maximise(
            objective,
            np.zeros(1),
            size=1.0,
            tol=_RATIO_TOLERANCE,
            max_iter=_MOST_STEPS,
            longest_step=LONGEST_SHIFT / np.abs(column).max(),
        )
        return 2 * max(maximum.derivatives.value - self._terms.loglik, 0.0)
