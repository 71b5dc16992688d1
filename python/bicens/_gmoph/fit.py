"""This module holds `GmophFit`, the result of `gmoph`."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Literal

import polars as pl

from bicens._durations.fit import Description, LikelihoodFit
from bicens._durations.plots import plot_survival
from bicens._durations.predict import QUANTITIES, predict_pair, table_to_predict
from bicens._durations.proportionality import ProportionalityTest
from bicens._errors import DataError, warn
from bicens._frames.tables import Data
from bicens._gmoph import baseline_tests, description, independence, specification_tests
from bicens._gmoph.baseline_plot import plot_baselines
from bicens._gmoph.fitted_shocks import FittedShocks
from bicens._gmoph.shock_table import baseline_overflows, baseline_table
from bicens._gmoph.together import predict_together
from bicens._inference.hypothesis import HypothesisTest
from bicens._margins.steps.fitted_steps import nonparametric_survival
from bicens._results.expressions import accepts_covariate_expressions
from bicens._results.glance import glance_table
from bicens._results.regression import fitting
from bicens._runtime.options import check_choice, either

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class GmophFit(LikelihoodFit):
    """A GmophFit is what `gmoph` returns. It keeps its distinct rows, so that its tests can refit.

    Example:
        >>> pairs, _ = bc.simulate.shocks(2000)
        >>> bc.gmoph(pairs, ("l1", "r1"), ("l2", "r2"), "x + z")
        <GmophFit: n_obs=2000, converged=True>
    """

    _fitted: FittedShocks
    _breaks_from: str
    """Where the breaks came from, in the words of the summary."""

    def _describe(self, level: float) -> Description:
        """Return the summary's facts, and its tables of the baselines."""
        return description.describe(self._fitted, self._settings.baseline, self._breaks_from)

    def _advice_on_rejection(self) -> Sequence[str]:
        """Return the sentences of advice that follow a test's rejection of the model."""
        return description.advice(self._fitted, self._settings.baseline, self._breaks_from)

    def glance(self) -> pl.DataFrame:
        """Return one row of fit statistics.

        Example:
            >>> fit = bc.gmoph(bc.simulate.shocks(2000)[0], ("l1", "r1"), ("l2", "r2"), "x + z")
            >>> fit.glance().select("n_obs", "n_parameters", "breaks_from").row(0)
            (2000, 15, "the data's grid")
        """
        statistics = self._statistics() | {
            "method": "mle" if self._fitted.chi_square is None else "min-chi2",
            "n_breaks": len(self._fitted.layout.pieces),
            "breaks_from": self._breaks_from,
        }
        order = ["n_obs", "n_dropped", "loglik", "aic", "n_parameters", "method", "baseline"]
        order += ["n_breaks", "breaks_from", "vcov", "n_iter", "converged"]
        if (chi_square := self._fitted.chi_square) is not None:
            of_equations = {
                "chi2": chi_square.statistic,
                "df": chi_square.df,
                "n_equations": chi_square.n_equations,
                "n_equations_dropped": chi_square.n_dropped,
            }
            statistics |= of_equations
            order += of_equations
        return glance_table(statistics, order)

    def baseline(self, *, centred: bool = False, level: float = 0.95) -> pl.DataFrame:
        """Return each shock's hazard in each interval, and cumulated to the interval's end.

        `std_error`, `conf_low` and `conf_high` belong to `cumulative_hazard`. An increment on the
        boundary has `at_zero` true and no error. A Weibull fit adds `shape` and its error.

        Args:
            centred: Whether the covariates are at their means, rather than at zero.
            level: The confidence level.

        Example:
            >>> fit = bc.gmoph(bc.simulate.shocks(2000)[0], ("l1", "r1"), ("l2", "r2"), "x + z")
            >>> fit.baseline().select("shock", "start", "end", "at_zero").row(-1)
            ('both', 0.8, 1.3, False)
        """
        if not centred and baseline_overflows(self._fitted):
            warn(
                "Covariates of zero lie so far from the data that a float cannot hold the hazard "
                f"there. Use {either('baseline(centred=True)', '--centred')}."
            )
        return baseline_table(self._fitted, centred=centred, level=level)

    @accepts_covariate_expressions
    @fitting
    def predict(
        self,
        data: Data | None = None,
        first: Any = None,
        second: Any = None,
        *,
        given: Mapping[str, tuple[Any, Any]] | None = None,
        of: Literal["survival", "hazard", "quantile", "mean", "together"] = "survival",
        upto: Any = None,
        level: float = 0.95,
    ) -> pl.DataFrame:
        """Return survival, hazards, quantiles or means, with intervals, for rows of covariates.

        The result has a row for each row of `data` and each time; `row` says which. A time
        beyond the last event brings a warning.

        Args:
            data: The covariates. A row that lacks one gets null. A model without any needs none.
            first: The time that the first duration must exceed: one for all rows, a list, or a
                column. For quantiles, the shares that have ended, by default a half. For a mean,
                its horizon. Leave it out to ask of the second duration alone.
            second: The same for the second duration. Two lists are paired.
            given: What is known, as (left, right] limits for "first" or "second": `(5, None)` has
                lasted beyond 5, `(None, 5)` ended by 5, and `(5, 5)` ended at 5.
            of: "survival"; one duration's "hazard", "quantile" or "mean"; or "together" for the
                probability that both end at the same instant.
            upto: With "together", the time by which they must do so. The default, ever, carries
                the last piece's hazards beyond the data. With "mean", it is the first's horizon.
            level: The confidence level.

        Example:
            >>> fit = bc.gmoph(bc.simulate.shocks(2000)[0], ("l1", "r1"), ("l2", "r2"), "x + z")
            >>> pair = {"x": [1], "z": [0]}
            >>> fit.predict(pair, first=[0.4, 0.8], given={"second": (0.4, None)}).columns
            ['row', 'first', 'estimate', 'std_error', 'conf_low', 'conf_high']
            >>> fit.predict(pair, of="together", upto=1.3).height
            1
        """
        check_choice("of", of, (*QUANTITIES, "together"))
        if of == "together":
            if any(argument is not None for argument in (first, second, given)):
                raise DataError("of='together' takes upto=, and not first=, second= or given=.")
            return predict_together(
                self._fitted, table_to_predict(self._fitted.reading, data), upto, level
            )
        if upto is not None and of != "mean":
            raise DataError(
                f"upto= goes with of='together' or of='mean'. For a {of}, give first= or second=."
            )
        return predict_pair(self._fitted, data, first, second, given, of, upto, level)

    @fitting
    def test_independence(self) -> HypothesisTest:
        """Test that there is no common shock, against one without covariates.

        Example:
            >>> fit = bc.gmoph(bc.simulate.shocks(2000)[0], ("l1", "r1"), ("l2", "r2"), "x + z")
            >>> fit.test_independence().p_value < 0.001
            True
        """
        return independence.independence_test(self._fitted, self._breaks_from)

    @fitting
    def test_baseline(
        self,
        kind: Literal["weibull", "exponential", "proportional", "increasing", "decreasing"],
        *,
        shock: Literal["first", "second", "both"] | None = None,
    ) -> HypothesisTest:
        """Test a form of the baseline hazards, of all shocks or of one, against free ones.

        Example:
            >>> fit = bc.gmoph(bc.simulate.shocks(2000)[0], ("l1", "r1"), ("l2", "r2"), "x + z")
            >>> fit.test_baseline("increasing", shock="first").null
            "the baseline of 'first' is increasing"
        """
        return baseline_tests.baseline_test(self._fitted, kind, shock)

    @fitting
    def test_proportionality(self, breaks: Iterable[Any] | None = None) -> ProportionalityTest:
        """Test that the coefficients stay the same when the times are grouped more coarsely.

        `breaks` are some of the fit's own, by default the first half. Where pairs are censored
        between them or miss visits, regrouping would bias the estimates, and the test is instead
        a score test for coefficients that change at those breaks. The result's `by_term` has a test
        for each term alone.

        Example:
            >>> fit = bc.gmoph(bc.simulate.shocks(2000)[0], ("l1", "r1"), ("l2", "r2"), "x + z")
            >>> fit.test_proportionality([0.8]).df
            6
        """
        return specification_tests.proportionality_test(self._fitted, breaks)

    @fitting
    def goodness_of_fit(self) -> HypothesisTest:
        """Test the model against the counts of pairs in the cells of the grid.

        This is the minimised chi-square, or Pearson's where grouped data fill a table. Other data
        are tested on their residuals in up to 4 × 4 cells.

        Example:
            >>> fit = bc.gmoph(bc.simulate.shocks(2000)[0], ("l1", "r1"), ("l2", "r2"), "x + z")
            >>> fit.goodness_of_fit().df
            45
        """
        return specification_tests.goodness_of_fit(self._fitted)

    def plot(
        self,
        ax: "Axes | None" = None,
        *,
        kind: Literal["baseline", "survival", "coefficients"] | None = None,
        terms: Sequence[str] | None = None,
    ) -> "Axes":
        """Draw the cumulative hazards, fitted against nonparametric survival, or the coefficients.

        `kind` is "baseline" by default, or "coefficients" where `terms` picks some of them.

        Example:
            >>> fit = bc.gmoph(bc.simulate.shocks(2000)[0], ("l1", "r1"), ("l2", "r2"), "x + z")
            >>> fit.plot().get_ylabel()
            'cumulative hazard at mean covariates'
        """
        kind = kind or ("coefficients" if terms else "baseline")
        check_choice("kind", kind, ("baseline", "survival", "coefficients"))
        if kind == "coefficients":
            return super().plot(ax, terms=terms)
        if terms:
            raise DataError(f"The plot {kind!r} shows no terms. Leave out kind or terms.")
        if kind == "baseline":
            return plot_baselines(self._fitted, ax)
        return plot_survival({"": self._fitted}, ax, None, nonparametric_survival)
