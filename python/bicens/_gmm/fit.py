"""The result of `gmm`."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Self

import polars as pl

from bicens._errors import DataError, warn
from bicens._formulas.coding import Coding, rows_to_predict
from bicens._frames.tables import Data
from bicens._gmm.compare import Comparison
from bicens._gmm.deferred import Deferred
from bicens._gmm.first_stage import Strength, strength_table
from bicens._gmm.plots import plot_comparison
from bicens._gmm.population import SamePopulationTest
from bicens._gmm.report import summarise_gmm
from bicens._inference.hypothesis import HypothesisTest, chi_square_test, under_design
from bicens._limited.prediction import linear_index, prediction_table, row_degrees
from bicens._limited.report import student_note
from bicens._results.expressions import of_covariate_expressions
from bicens._results.regression import RegressionFit
from bicens._results.summary import Summary
from bicens._runtime.options import check_choice, option

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_J_NULL, _J_METHOD = "all the moment conditions hold", "Hansen's J test"


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class GmmFit(RegressionFit):
    """The result of `gmm`. Its covariance carries the estimation of K and b.

    Example:
        >>> master, refreshment = bc.simulate.census(5000, 1000)
        >>> fit = bc.gmm(master, refreshment, "age ~ white", censored={"age": (None, "limit")})
        >>> fit.n_obs
        6000
    """

    _nuisance: tuple[tuple[str, float, float], ...]
    """Name, estimate and standard error."""
    _j_statistic: float
    _j_df: int
    _regressors: Mapping[str, Coding]
    """By equation. Empty for a nonlinear model."""
    _first_stage: Strength
    _comparison: Deferred[Comparison]
    _population: Deferred[SamePopulationTest]
    _statistics: Mapping[str, object]
    _facts: Mapping[str, object]
    _notes: tuple[str, ...]

    @property
    def nuisance(self) -> dict[str, float]:
        """K, the refreshment sample's share, and under truncation b, the share the master sees.

        Example:
            >>> master, refreshment = bc.simulate.census(4000, 1000)
            >>> fit = bc.gmm(master, refreshment, "age ~ 1", censored={"age": (None, "limit")})
            >>> round(fit.nuisance["K"], 1)
            0.2
        """
        return {name: estimate for name, estimate, _ in self._nuisance}

    def j_test(self) -> HypothesisTest:
        """Test the overidentifying moments. With none, df is 0 and the p-value is NaN.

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
        return under_design(test, self._design.scheme.degrees if self._design else None)

    def first_stage(self) -> pl.DataFrame:
        """The strength of the instruments, with a row for each endogenous regressor.

        `f_statistic` is the robust Wald statistic of the excluded instruments over its `df`. With
        several endogenous regressors, judge by `conditional_f`, that of Sanderson and Windmeijer:
        it is small where the instruments do not tell the regressors apart.

        Example:
            >>> master, refreshment = bc.simulate.census(5000, 1000)
            >>> model, limits = "age ~ [law ~ cohort]", {"age": (None, "limit")}
            >>> bc.gmm(master, refreshment, model, censored=limits).first_stage().columns
            ['term', 'f_statistic', 'df', 'p_value', 'partial_r2', 'shea_r2', 'conditional_f']
        """
        return strength_table(self._first_stage)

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
        """Four estimates of each term side by side, each with its standard error.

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

    @of_covariate_expressions
    def predict(self, data: Data, equation: str | None = None, level: float = 0.95) -> pl.DataFrame:
        """x'θ in each row, with its standard error and interval. A system needs `equation`.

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
        names = list(self._regressors)
        start = sum(
            len(self._regressors[name].names) for name in names[: names.index(str(equation))]
        )
        coding = self._regressors[str(equation)]
        own = slice(start, start + len(coding.names))
        rows, n_rows = rows_to_predict(data, coding.columns)
        index, variance = linear_index(coding, rows, self._estimates[own], self.vcov[own, own])
        degrees = None if self._degrees is None else self._degrees[own]
        degrees = row_degrees(coding, rows, self.vcov[own, own], degrees, self._is_survey)
        return prediction_table(rows, n_rows, index, variance, degrees, level)

    def glance(self) -> pl.DataFrame:
        """One row of fit statistics.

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
            "j_statistic": test and test.statistic,
            "j_df": self._j_df,
            "j_p_value": test and test.p_value,
            "converged": self.converged,
            "n_iter": self._statistics["n_steps"],
        }
        types = {"j_statistic": pl.Float64, "j_p_value": pl.Float64, "n_clusters": pl.Int64}
        return pl.DataFrame([row], schema_overrides=types)

    def summary(self) -> Summary:
        """The fit as text, or as HTML in a notebook.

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
            "Coefficients": self.tidy(),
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
            return plot_comparison(self._rows_of(terms, self.compare()), ax)
        return super().plot(ax, terms=terms)

    def _codings(self) -> Sequence[Coding]:
        return list(self._regressors.values())

    def _without_rows(self) -> Self:
        return self._deferring(None, None)

    def _refitting(self, refit: Callable[[], Self]) -> Self:
        return self._deferring(lambda: refit()._comparison.get(), lambda: refit()._population.get())

    def _deferring(
        self,
        comparison: Callable[[], Comparison] | None,
        population: Callable[[], SamePopulationTest] | None,
    ) -> Self:
        return replace(
            self,
            _comparison=Deferred("compare()", comparison, scans=False),
            _population=Deferred("test_same_population()", population, scans=False),
        )
