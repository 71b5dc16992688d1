"""This module has the result of `gmm`.

The master is the censored or truncated sample, and the refreshment sample is the clean one. The
nuisance parameters by which rows are reweighted are K, the refreshment sample's share of the rows,
and under truncation b, the share of the population that the master sees.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Self, cast

import polars as pl

from bicens._errors import DataError, warn
from bicens._formulas.coding import Coding, rows_to_predict
from bicens._frames.tables import Data
from bicens._gmm.compare import Comparison
from bicens._gmm.deferred import Deferred
from bicens._gmm.first_stage import FirstStageRows, first_stage_table
from bicens._gmm.plots import plot_comparison
from bicens._gmm.population import SamePopulationTest
from bicens._gmm.report import summarise_gmm
from bicens._inference.hypothesis import HypothesisTest, chi_square_test, with_survey_degrees
from bicens._limited.prediction import (
    frame_to_predict,
    linear_index,
    prediction_table,
    row_degrees,
)
from bicens._limited.report import student_note
from bicens._results.expressions import accepts_covariate_expressions
from bicens._results.glance import glance_table
from bicens._results.regression import RegressionFit
from bicens._results.summary import Summary
from bicens._runtime.options import check_choice, option

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_J_NULL = "all the moment conditions hold"
_J_METHOD = "Hansen's J test"


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class GmmFit(RegressionFit):
    """A GmmFit is the result of `gmm`. Its covariance allows for the estimation of K and b.

    Example:
        >>> master, refreshment = bc.simulate.census(5000, 1000)
        >>> fit = bc.gmm(master, refreshment, "age ~ white", censored={"age": (None, "limit")})
        >>> fit.n_obs
        6000
    """

    _nuisance: tuple[tuple[str, float, float], ...]
    """The name, estimate and standard error of each nuisance parameter."""
    _j_statistic: float
    """Hansen's J. It is NaN if the optimal weights of the moments cannot be found."""
    _j_df: int
    """The number of moments, less that of the free parameters."""
    _regressors: Mapping[str, Coding]
    """The coding of each equation's regressors, by its name. A moment function has none."""
    _first_stage: FirstStageRows
    _comparison: Deferred[Comparison]
    _population: Deferred[SamePopulationTest]
    _statistics: Mapping[str, object]
    """The counts that `glance` reports."""
    _facts: Mapping[str, object]
    """The summary's first lines, which say what was fitted and how."""
    _notes: tuple[str, ...]
    """The summary's notes that are not warnings."""

    @property
    def nuisance(self) -> dict[str, float]:
        """Return the estimated shares by which the rows were reweighted.

        K is the refreshment sample's share of the rows; under censoring alone, of those at or
        beyond a limit. Under truncation, b is the share of the population that the master sees.

        Example:
            >>> master, refreshment = bc.simulate.census(4000, 1000)
            >>> fit = bc.gmm(master, refreshment, "age ~ 1", censored={"age": (None, "limit")})
            >>> round(fit.nuisance["K"], 1)
            0.2
        """
        return {name: estimate for name, estimate, _ in self._nuisance}

    def j_test(self) -> HypothesisTest:
        """Test the overidentifying moments, together with any constraints, by Hansen's J.

        If there are neither, df is 0 and the p-value is NaN.

        Example:
            >>> master, refreshment = bc.simulate.census(5000, 1000)
            >>> limits = {"age": (None, "limit")}
            >>> bc.gmm(master, refreshment, "age ~ law", censored=limits, augment=True).j_test().df
            1
        """
        if not self._j_df:
            return HypothesisTest(0.0, 0, math.nan, "none: the model is just identified", _J_METHOD)
        if math.isnan(self._j_statistic):
            raise DataError(
                "J needs the optimal weights, which cannot be found for this model. "
                f"Fitting with {option('method', 'two-step')} shows why."
            )
        test = chi_square_test(self._j_statistic, self._j_df, _J_NULL, _J_METHOD)
        return with_survey_degrees(test, self._design.scheme.degrees if self._design else None)

    def first_stage(self) -> pl.DataFrame:
        """Return the strength of the instruments, with a row for each endogenous regressor.

        `f_statistic` is the robust Wald statistic of the excluded instruments over its `df`. With
        several endogenous regressors, judge by `conditional_f`, that of Sanderson and Windmeijer:
        it is small where the instruments do not tell the regressors apart.

        Example:
            >>> master, refreshment = bc.simulate.census(5000, 1000)
            >>> model, limits = "age ~ [law ~ cohort]", {"age": (None, "limit")}
            >>> bc.gmm(master, refreshment, model, censored=limits).first_stage().columns
            ['term', 'f_statistic', 'df', 'p_value', 'partial_r2', 'shea_r2', 'conditional_f']
        """
        return first_stage_table(self._first_stage)

    def test_same_population(self) -> SamePopulationTest:
        """Test that the samples agree where the master sees exact values.

        The result has `by_column`, a test for each column, and `plot()`, a QQ plot.

        Example:
            >>> master, refreshment = bc.simulate.census(5000, 1000)
            >>> fit = bc.gmm(master, refreshment, "age ~ law", censored={"age": (None, "limit")})
            >>> fit.test_same_population().p_value > 0.01
            True
        """
        return self._population.get()

    def compare(self) -> pl.DataFrame:
        """Return four estimates of each term side by side, each with its standard error.

        `naive` takes the master as recorded, `refreshment` uses that sample alone, and `tobit`
        fits the master with normal errors (null unless the outcome alone is censored). `gain` is
        the share by which the `combined` error is smaller than the refreshment sample's.

        Example:
            >>> master, refreshment = bc.simulate.census(5000, 1000)
            >>> fit = bc.gmm(master, refreshment, "age ~ law", censored={"age": (None, "limit")})
            >>> fit.compare().columns[1::2]
            ['naive', 'refreshment', 'tobit', 'combined', 'gain']
        """
        comparison = self._comparison.get()
        for failure in comparison.failures:
            warn(failure)
        return pl.DataFrame({"term": pl.Series(self._terms), **comparison.columns}).fill_nan(None)

    @accepts_covariate_expressions
    def predict(
        self, data: Data | None = None, equation: str | None = None, level: float = 0.95
    ) -> pl.DataFrame:
        """Predict x'θ in each row, with its error and interval. A system needs `equation`.

        An equation without covariates needs no `data`, and then gives one row.

        Example:
            >>> master, refreshment = bc.simulate.census(5000, 1000)
            >>> fit = bc.gmm(master, refreshment, "age ~ white", censored={"age": (None, "limit")})
            >>> fit.predict({"white": [0, 1]}).columns
            ['estimate', 'std_error', 'conf_low', 'conf_high']
        """
        if not self._regressors:
            raise DataError("A model given by Moments has no outcome to predict. Use its coef.")
        if equation is None and len(self._regressors) == 1:
            (equation,) = self._regressors
        check_choice("equation", equation, self._regressors)
        coding = self._regressors[str(equation)]
        span = self._terms_of(str(equation))
        vcov = self.vcov[span, span]
        rows, n_rows = rows_to_predict(frame_to_predict(data, coding.columns), coding.columns)
        index, variance = linear_index(coding, rows, self._estimates[span], vcov)
        term_degrees = None if self._degrees is None else self._degrees[span]
        degrees = row_degrees(coding, rows, vcov, term_degrees, self._is_survey)
        return prediction_table(rows, n_rows, index, variance, degrees, level)

    def glance(self) -> pl.DataFrame:
        """Return one row of fit statistics. There is no likelihood, so `loglik` is null.

        `n_parameters` counts the free coefficients and the nuisance parameters that were estimated.

        Example:
            >>> master, refreshment = bc.simulate.census(5000, 1000)
            >>> fit = bc.gmm(master, refreshment, "age ~ 1", censored={"age": (None, "limit")})
            >>> fit.glance().select("n_master", "n_refreshment").row(0)
            (5000, 1000)
        """
        test = self.j_test() if self._j_df and not math.isnan(self._j_statistic) else None
        row = {
            "n_obs": self.n_obs,
            **self._statistics,
            **self.nuisance,
            "j_statistic": None if test is None else test.statistic,
            "j_df": self._j_df,
            "j_p_value": None if test is None else test.p_value,
            "converged": self.converged,
            "n_iter": self._statistics["n_steps"],
            "n_parameters": cast(int, self._statistics["n_moments"]) - self._j_df,
            "vcov": self._facts["Covariance"],
        }
        table = glance_table(row, floats=["j_statistic", "j_p_value"])
        return table.cast({"n_clusters": pl.Int64})

    def summary(self, level: float = 0.95) -> Summary:
        """Return a summary of the fit, which shows as text, or as HTML in a notebook.

        Example:
            >>> master, refreshment = bc.simulate.census(5000, 1000)
            >>> fit = bc.gmm(master, refreshment, "age ~ 1", censored={"age": (None, "limit")})
            >>> fit.summary().splitlines()[0]
            'GMM with a refreshment sample'
        """
        nuisance = pl.DataFrame(
            self._nuisance, schema=["parameter", "estimate", "std_error"], orient="row"
        )
        tables = {
            "Coefficients": self._summary_table(level),
            "Nuisance parameters": nuisance.fill_nan(None),
            "First stage": self.first_stage(),
        }
        notes = [*self._cautions, *student_note(self._degrees, self._design), *self._notes]
        return summarise_gmm(self._facts, self.glance().row(0, named=True), tables, notes)

    def plot(
        self, ax: "Axes | None" = None, terms: Sequence[str] | None = None, compare: bool = False
    ) -> "Axes":
        """Draw the coefficients, or some `terms`; with `compare`, those of each estimator.

        Example:
            >>> master, refreshment = bc.simulate.census(5000, 1000)
            >>> fit = bc.gmm(master, refreshment, "age ~ law", censored={"age": (None, "limit")})
            >>> ax = fit.plot(compare=True)
        """
        if compare:
            return plot_comparison(self.compare(), terms, ax)
        return super().plot(ax, terms=terms)

    def _first_stage_f(self) -> Mapping[str, float | None]:
        """Return each endogenous regressor's conditional F, which for a lone one is its F."""
        return dict(self.first_stage().select("term", "conditional_f").iter_rows())

    def _terms_of(self, equation: str) -> slice:
        """Return the positions of one equation's terms among those of the whole system."""
        names = list(self._regressors)
        earlier = names[: names.index(equation)]
        start = sum(len(self._regressors[name].names) for name in earlier)
        return slice(start, start + len(self._regressors[equation].names))

    def _codings(self) -> Sequence[Coding]:
        """Return the coding of each equation's regressors."""
        return list(self._regressors.values())

    def _without_rows(self) -> Self:
        """Return the fit without the rows that its deferred results would read."""
        return self._deferring(None, None)

    def _refitting(self, refit: Callable[[], Self]) -> Self:
        """Return the fit with deferred results that call `refit` to get the rows back."""
        return self._deferring(lambda: refit()._comparison.get(), lambda: refit()._population.get())

    def _deferring(
        self,
        comparison: Callable[[], Comparison] | None,
        population: Callable[[], SamePopulationTest] | None,
    ) -> Self:
        """Return a copy whose `compare` and `test_same_population` call the given functions.

        Each function is called on first use. With None, the method has no result and raises an
        error.
        """
        return replace(
            self,
            _comparison=Deferred("compare()", comparison, scans=False),
            _population=Deferred("test_same_population()", population, scans=False),
        )
