"""The result of `gmoph`."""

from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
import polars as pl

from bicens._errors import DataError, warn
from bicens._formulas.coding import Coding
from bicens._frames.tables import Data
from bicens._gmoph import independence, plots, predict, ratio_tests, report, residual_tests
from bicens._gmoph.fitted import FittedShocks
from bicens._inference.hypothesis import HypothesisTest
from bicens._inference.restrictions import RestrictionsLike
from bicens._results.expressions import of_covariate_expressions
from bicens._results.regression import RegressionFit, fitting
from bicens._results.summary import Summary
from bicens._runtime.options import check_choice, either

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class GmophFit(RegressionFit):
    """What `gmoph` returns. It keeps its distinct rows, so that its tests can refit.

    Example:
        >>> pairs, _ = bc.simulate.shocks(2000)
        >>> bc.gmoph(pairs, ("l1", "r1"), ("l2", "r2"), "x + z")
        <GmophFit: n_obs=2000, converged=True>
    """

    loglik: float
    """Σ weight × log probability at the estimate, by either method."""
    _fitted: FittedShocks
    _choices: report.Choices
    _notes: tuple[str, ...]

    def summary(self) -> Summary:
        """The fit as text, or as HTML in a notebook, with its goodness of fit.

        Example:
            >>> fit = bc.gmoph(bc.simulate.shocks(2000)[0], ("l1", "r1"), ("l2", "r2"), "x + z")
            >>> "0.4, 0.8, 1.3 (the data's grid)" in fit.summary()
            True
        """
        statistics = self.glance().row(0, named=True)
        return report.summary(
            self._fitted,
            self._choices,
            statistics,
            self.tidy(),
            self._cautions + self._notes,
            self._misfit,
        )

    @cached_property
    def _misfit(self) -> HypothesisTest | None:
        """The goodness of fit, if it can be tested. It costs about as much as the fit itself."""
        if not self._fitted.solution.maximum.converged:
            return None
        with suppress(DataError):
            return self.goodness_of_fit()
        return None

    def glance(self) -> pl.DataFrame:
        """One row of fit statistics.

        Example:
            >>> fit = bc.gmoph(bc.simulate.shocks(2000)[0], ("l1", "r1"), ("l2", "r2"), "x + z")
            >>> fit.glance().select("n_obs", "n_parameters", "breaks_from").row(0)
            (2000, 15, "the data's grid")
        """
        return report.glance(self._fitted, self._choices, self.loglik, self.converged)

    def hazard_ratios(self, level: float = 0.95) -> pl.DataFrame:
        """The factor by which one more unit of each term multiplies its shock's hazard.

        Example:
            >>> fit = bc.gmoph(bc.simulate.shocks(2000)[0], ("l1", "r1"), ("l2", "r2"), "x + z")
            >>> fit.hazard_ratios().columns
            ['term', 'hazard_ratio', 'conf_low', 'conf_high', 'p_value']
        """
        ratio, limits = pl.col("estimate").alias("hazard_ratio"), pl.col("conf_low", "conf_high")
        return self.tidy(level).select("term", ratio.exp(), limits.exp(), "p_value")

    def baseline(self, *, centred: bool = False, level: float = 0.95) -> pl.DataFrame:
        """Each shock's hazard in each interval, and cumulated to the interval's end.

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
        if not centred and self._fitted.baseline_overflows():
            warn(
                "Covariates of zero lie so far from the data that a float cannot hold the hazard "
                f"there. Use {either('baseline(centred=True)', '--centred')}."
            )
        return self._fitted.baseline(centred, level)

    @of_covariate_expressions
    @fitting
    def predict(
        self,
        data: Data,
        first: Any = None,
        second: Any = None,
        *,
        given: Mapping[str, tuple[Any, Any]] | None = None,
        of: Literal["survival", "together"] = "survival",
        upto: Any = None,
        level: float = 0.95,
    ) -> pl.DataFrame:
        """Probabilities, with errors and intervals, for each row of covariates.

        The result has a row for each row of `data` and each time; `row` says which. A time
        beyond the last event brings a warning.

        Args:
            data: The covariates. A row that lacks one gets null.
            first: The time that the first duration must exceed: one for all rows, a list, or a
                column. Leave it out for the second duration's marginal survival.
            second: The same for the second duration. Two lists are paired.
            given: What is known, as (left, right] limits for "first" or "second": `(5, None)` has
                lasted beyond 5, `(None, 5)` ended by 5, and `(5, 5)` ended at 5.
            of: "survival", or "together" for the chance that both end at the same instant.
            upto: With "together", the time by which they must do so. The default, ever, carries
                the last piece's hazards beyond the data.
            level: The confidence level.

        Example:
            >>> fit = bc.gmoph(bc.simulate.shocks(2000)[0], ("l1", "r1"), ("l2", "r2"), "x + z")
            >>> pair = {"x": [1], "z": [0]}
            >>> fit.predict(pair, first=[0.4, 0.8], given={"second": (0.4, None)}).columns
            ['row', 'first', 'estimate', 'std_error', 'conf_low', 'conf_high']
            >>> fit.predict(pair, of="together", upto=1.3).height
            1
        """
        check_choice("of", of, ("survival", "together"))
        if of == "survival":
            if upto is not None:
                raise DataError(
                    "upto= goes with of='together'. For survival, give first= or second=."
                )
            return predict.predict_survival(self._fitted, data, (first, second), given, level)
        if any(argument is not None for argument in (first, second, given)):
            raise DataError("of='together' takes upto=, and not first=, second= or given=.")
        return predict.predict_together(self._fitted, data, upto, level)

    def simulate(self, data: Data, seed: int | np.random.Generator | None = None) -> pl.DataFrame:
        """The data with two exact durations drawn for each row, in columns named after the axes.

        A duration is infinite if the last piece has no hazard to end it.

        Example:
            >>> fit = bc.gmoph(bc.simulate.shocks(2000)[0], ("l1", "r1"), ("l2", "r2"), "x + z")
            >>> fit.simulate({"x": [0, 1], "z": [1, 1]}, seed=1).columns
            ['x', 'z', 't1', 't2']
        """
        return predict.simulate(self._fitted, data, seed)

    @fitting
    def lr_test(self, restrictions: RestrictionsLike) -> HypothesisTest:
        """Test linear restrictions on the coefficients by refitting under them.

        Example:
            >>> fit = bc.gmoph(bc.simulate.shocks(2000)[0], ("l1", "r1"), ("l2", "r2"), "x + z")
            >>> fit.lr_test("first.x = second.x").p_value < 0.001
            True
        """
        return ratio_tests.coefficient_test(self._fitted, restrictions, self._degrees)

    @fitting
    def test_independence(self) -> HypothesisTest:
        """Test that there is no common shock, against one without covariates.

        Example:
            >>> fit = bc.gmoph(bc.simulate.shocks(2000)[0], ("l1", "r1"), ("l2", "r2"), "x + z")
            >>> fit.test_independence().p_value < 0.001
            True
        """
        return independence.independence_test(self._fitted, self._choices.breaks_from)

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
        return ratio_tests.baseline_test(self._fitted, kind, shock)

    @fitting
    def test_proportionality(self, breaks: Iterable[Any] | None = None) -> HypothesisTest:
        """Test that the coefficients stay the same when the times are grouped more coarsely.

        `breaks` are some of the fit's own, by default the first half. Where pairs are censored
        between them or miss visits, regrouping would bias the estimates, and the test is instead
        a score test for coefficients that change at those breaks.

        Example:
            >>> fit = bc.gmoph(bc.simulate.shocks(2000)[0], ("l1", "r1"), ("l2", "r2"), "x + z")
            >>> fit.test_proportionality([0.8]).df
            6
        """
        return residual_tests.proportionality_test(self._fitted, breaks)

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
        return residual_tests.goodness_of_fit(self._fitted)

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
        draw = plots.plot_baselines if kind == "baseline" else plots.plot_survival
        return draw(self._fitted, ax)

    def _codings(self) -> Sequence[Coding]:
        return self._fitted.study.covariates.codings
