"""RegressionFit is the base of all fits with coefficients. Their intervals are computed here.

A *term* is the name of one coefficient. `degrees` are the degrees of freedom of each term's
standard error, which are few where that standard error rests on few clusters or rows. Tests and
intervals then use Student's t in place of the normal distribution. In a survey they always do.
"""

from abc import abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import wraps
from typing import TYPE_CHECKING, Any, Literal, Self

import numpy as np
import polars as pl
from scipy.special import ndtr, ndtri, stdtr, stdtrit

from bicens._arrays import Bools, Floats
from bicens._errors import DataError
from bicens._inference.delta_method import linearise
from bicens._inference.hypothesis import HypothesisTest, hotelling
from bicens._inference.kept_design import KeptDesign
from bicens._inference.restrictions import RestrictionsLike, parse_restrictions
from bicens._inference.wild_bootstrap import MOST_CLUSTERS, wild_bootstrap_test
from bicens._results import maketables
from bicens._results.fit import Fit
from bicens._results.forest import plot_forest
from bicens._results.summary import Summary
from bicens._results.wald import discrepancies, large_sample_wald_test
from bicens._runtime.blas import Arguments, Result, bounded_blas
from bicens._runtime.options import check_choice, check_count, check_fraction, option
from bicens._runtime.progress import Progress

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes

    from bicens._formulas.coding import Coding

# A test uses the normal or χ² distribution once it has this many degrees of freedom for each
# restriction, and t or F below that. A survey always uses t or F.
MANY_DEGREES = 30


# Subclasses take the same dataclass options.
@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class RegressionFit(Fit):
    """A RegressionFit is the result of any of the regressions. `table` takes all of them.

    Example:
        >>> rows = {"y": [0, 0, 1, 3, 2, 5], "x": [1, 2, 3, 4, 5, 6]}
        >>> fit: bc.RegressionFit = bc.tobit(rows, "y ~ x", censored=(0, None))
        >>> list(fit.coef)
        ['Intercept', 'x']
    """

    n_obs: float
    converged: bool
    vcov: Floats
    """The covariance of the coefficients, in the order of `coef`. NaN where there is none."""
    _terms: tuple[str, ...]
    """The name of each coefficient."""
    _estimates: Floats
    """The value of each coefficient."""
    _degrees: Floats | None = None
    """The degrees of freedom of each term's standard error. None is infinitely many."""
    _cautions: tuple[str, ...] = ()
    """The warnings that the summary repeats."""
    _design: KeptDesign | None = None
    """The sampling scheme and the clusters' scores, or None where the rows are independent."""

    def __post_init__(self) -> None:
        """Make the arrays read-only, since a fit is immutable."""
        for value in vars(self).values():
            if isinstance(value, np.ndarray):
                value.flags.writeable = False

    @property
    def coef(self) -> dict[str, float]:
        """Return the coefficients by term.

        Example:
            >>> pairs, _ = bc.simulate.shocks(2000)
            >>> list(bc.gmoph(pairs, ("l1", "r1"), ("l2", "r2"), "x").coef)
            ['first.x', 'second.x', 'both.x']
        """
        return dict(zip(self._terms, self._estimates.tolist(), strict=True))

    @property
    def se(self) -> dict[str, float]:
        """Return the standard errors by term.

        Example:
            >>> pairs, _ = bc.simulate.shocks(2000)
            >>> round(bc.gmoph(pairs, ("l1", "r1"), ("l2", "r2"), "x").se["first.x"], 2)
            0.08
        """
        return dict(zip(self._terms, self._errors().tolist(), strict=True))

    @abstractmethod
    def summary(self, level: float = 0.95) -> Summary:
        """Return the fit as text, or as HTML in a notebook, with intervals at this level.

        Example:
            >>> rows = {"y": [0, 0, 1, 3, 2, 5], "x": [1, 2, 3, 4, 5, 6]}
            >>> "conf_low" in bc.tobit(rows, "y ~ x", censored=(0, None)).summary(level=0.9)
            True
        """

    def tidy(self, level: float = 0.95) -> pl.DataFrame:
        """Return a row for each coefficient, with its statistic, p-value and confidence interval.

        They use the normal law, or Student's t: in a survey, and where a standard error rests on
        few clusters or rows.

        Example:
            >>> pairs, _ = bc.simulate.shocks(2000)
            >>> bc.gmoph(pairs, ("l1", "r1"), ("l2", "r2"), "x").tidy(level=0.9).columns
            ['term', 'estimate', 'std_error', 'statistic', 'p_value', 'conf_low', 'conf_high']
        """
        return coefficient_table(
            self._terms, self._estimates, self._errors(), level, self._degrees, self._is_survey
        )

    def wald_test(
        self,
        restrictions: RestrictionsLike,
        *,
        inference: Literal["information", "bootstrap"] = "information",
        n_boot: int = 9999,
        seed: int | None = None,
    ) -> HypothesisTest:
        """Test linear restrictions such as "a = b, c = 0". A term alone is tested against zero.

        Args:
            restrictions: Equations in the terms, with commas between. A factor's name, such as
                "rx", stands for each of its coefficients.
            inference: "bootstrap" takes the p-value from a wild score bootstrap of the clusters,
                which keeps its level when they are few.
            n_boot: The number of its draws. If there are fewer sets of signs, it takes them all.
            seed: Makes the draws repeatable.

        Example:
            >>> pairs, _ = bc.simulate.shocks(2000)
            >>> fit = bc.gmoph(pairs, ("l1", "r1"), ("l2", "r2"), "x")
            >>> fit.wald_test("first.x = second.x, both.x = 0").df
            2
        """
        check_choice("inference", inference, ("information", "bootstrap"))
        check_count("n_boot", n_boot)
        if seed is not None:
            check_count("seed", seed, minimum=0)
        parsed = parse_restrictions(restrictions, self._terms)
        test = large_sample_wald_test(parsed, self._terms, self._estimates, self.vcov)
        if inference == "bootstrap":
            design = self._design
            if design is None or design.clusters is None:
                raise DataError(
                    "The wild bootstrap needs the clusters' scores, and this fit has none. Fit the "
                    f"model with {option('cluster')}. With over {MOST_CLUSTERS:,} clusters, or a "
                    "million clusters × parameters², use the ordinary test."
                )
            distance = discrepancies(parsed, self._estimates)
            return wild_bootstrap_test(
                test, design.scheme, design.clusters, parsed.matrix, distance, n_boot, seed
            )
        degrees = degrees_of_test(
            self._degrees, parsed.used, len(parsed.matrix), is_survey=self._is_survey
        )
        return hotelling(test, degrees) if np.isfinite(degrees) else test

    def combine(
        self, function: Callable[[Mapping[str, float]], Any], level: float = 0.95
    ) -> pl.DataFrame:
        """Estimate a smooth function of the coefficients, with a delta-method standard error.

        The row is like those of `tidy`, and its test is against zero. The error follows the fit's
        design, and is null if a term that is used has none.

        Args:
            function: Takes the coefficients by term, and returns a number. A list, or a dict by
                name, gives a row for each.
            level: The intervals' confidence level.

        Example:
            >>> rows = {"y": [0, 0, 1, 3, 2, 5], "x": [1, 2, 3, 4, 5, 6]}
            >>> fit = bc.tobit(rows, "y ~ x", censored=(0, None))
            >>> fit.combine(lambda b: {"root": -b["Intercept"] / b["x"]})["term"].to_list()
            ['root']
        """
        names, values, gradients = linearise(function, self._terms, self._estimates, self._errors())
        errors = np.zeros(len(names))
        degrees = np.full(len(names), np.inf)
        for row, gradient in enumerate(gradients):
            used = gradient != 0
            if not used.any():
                continue
            variance = gradient[used] @ self.vcov[np.ix_(used, used)] @ gradient[used]
            errors[row] = np.sqrt(np.maximum(variance, 0))
            if self._degrees is not None:
                degrees[row] = self._degrees[used].min()
        return coefficient_table(names, values, errors, level, degrees, self._is_survey)

    def plot(self, ax: "Axes | None" = None, *, terms: Sequence[str] | None = None) -> "Axes":
        """Draw the coefficients, or some `terms`, with their 95% intervals.

        Log hazard ratios and log odds ratios are drawn as ratios, on a log axis. A factor's name
        stands for all its coefficients.

        Example:
            >>> rows = {"y": [0, 0, 1, 3, 2, 5], "x": [1, 2, 3, 4, 5, 6]}
            >>> ax = bc.tobit(rows, "y ~ x", censored={"y": (0, None)}).plot()
        """
        return plot_forest({"": self.tidy()}, terms, self._ratio_name, ax, self._member_names)

    @classmethod
    def _plot_groups(
        cls, fits: Mapping[str, Any], ax: "Axes | None", *, terms: Sequence[str] | None = None
    ) -> "Axes":
        """Draw the coefficients of several groups' fits together. `fits` are by their labels."""
        tables = {label: fit.tidy() for label, fit in fits.items()}
        first_fit = next(iter(fits.values()))
        return plot_forest(tables, terms, first_fit._ratio_name, ax, first_fit._member_names)

    def _summary_table(self, level: float) -> pl.DataFrame:
        """Return the table of `tidy`, with degrees of freedom if any term uses Student's t.

        They are infinite for a term that uses the normal law, and null for one without a test.
        """
        table = self.tidy(level)
        if self._degrees is None:
            return table
        uses_student = _use_student(self._degrees, self._is_survey)
        has_test = table["statistic"].is_not_null().to_numpy()
        if not (uses_student & has_test).any():
            return table
        degrees = np.where(uses_student, self._degrees.round(1), np.inf)
        column = pl.Series("df", np.where(has_test, degrees, np.nan), nan_to_null=True)
        return table.insert_column(table.columns.index("p_value"), column)

    def _first_stage_f(self) -> Mapping[str, float | None]:
        """Return the F statistic of each endogenous regressor's instruments, for `table`."""
        return {}

    @property
    def _ratio_name(self) -> str | None:
        """Return the name of exp(coefficient), such as "hazard ratio", or None if it has none."""
        return None

    @property
    def _member_names(self) -> Mapping[str, str]:
        """Return the words that a figure shows for the terms' prefixes, such as "first"."""
        return {}

    @property
    def _predicts_row_by_row(self) -> bool:
        """Say whether a row's prediction depends on no other row.

        If so, the polars expression that `predict` returns may be computed on a table in batches.
        """
        return True

    def _prediction_type(self, of: str | None) -> pl.DataType:
        """Return the type of the values that an expression of `predict` gives."""
        return pl.Float64()

    @property
    def __maketables_coef_table__(self) -> "pd.DataFrame":
        """Return the coefficients as the package maketables reads them."""
        return maketables.coefficients(self.tidy())

    @property
    def __maketables_default_stat_keys__(self) -> list[str]:
        """Return the statistics that maketables shows unless it is told otherwise."""
        return ["N", "Warning"] if self.__maketables_stat__("Warning") else ["N"]

    def __maketables_stat__(self, key: str) -> object:
        """Return the statistic that maketables asks for, or None if the fit has none."""
        return maketables.statistic(key, self.glance(), bool(self._cautions))

    def _codings(self) -> Sequence["Coding"]:
        """Return the `Coding` of each formula, which says how a table becomes covariates."""
        return ()

    def _without_rows(self) -> Self:
        """Return the fit without its rows of data, so that it is cheap to send between processes.

        This default returns the fit unchanged. A class that keeps rows overrides it, and
        `_refitting` too.
        """
        return self

    def _refitting(self, refit: Callable[[], Self]) -> Self:
        """Return a fit that calls `refit` when it needs the rows that `_without_rows` dropped.

        `refit` fits the same model again and returns the full fit. This default returns the fit
        unchanged, since the default `_without_rows` drops nothing.
        """
        return self

    @property
    def _is_survey(self) -> bool:
        """Say whether the sample is a survey, whose design has its own degrees of freedom.

        A survey's intervals use Student's t, however many those degrees of freedom are.
        """
        return self._design is not None and self._design.scheme.degrees is not None

    def _errors(self) -> Floats:
        """Return the standard error of each coefficient, or NaN where it has none."""
        return np.sqrt(np.maximum(np.diag(self.vcov), 0))


def fitting(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Decorate a function that fits, so that it keeps to the allowed threads and shows progress."""

    @wraps(function)
    def managed(*arguments: Arguments.args, **keywords: Arguments.kwargs) -> Result:
        """Call the function with BLAS bounded, and with a display of progress if it is slow."""
        with bounded_blas(), Progress("steps"):
            return function(*arguments, **keywords)

    return managed


def normal_quantile(level: float) -> float:
    """Return the normal law's critical value for a two-sided interval at this level."""
    check_fraction("level", level)
    return float(ndtri((1 + level) / 2))


def student_quantiles(level: float, degrees: Floats, is_survey: bool = False) -> Floats:
    """Return the critical value of a two-sided interval for each of these degrees of freedom.

    It is Student's where they are few or the sample is a survey, and otherwise the normal law's.
    """
    critical_values = np.full(len(degrees), normal_quantile(level))
    uses_student = _use_student(degrees, is_survey)
    # Student's quantile is slow, and many rows share their degrees of freedom.
    distinct, position = np.unique(degrees[uses_student], return_inverse=True)
    critical_values[uses_student] = stdtrit(distinct, (1 + level) / 2)[position]
    return critical_values


def degrees_of_test(
    term_degrees: Floats | None, used: Bools, n_restrictions: int, *, is_survey: bool
) -> float:
    """Return the denominator degrees of freedom of a Wald test, or infinity for a χ² test.

    They are the smallest of `term_degrees` among the terms that `used` marks. Outside a survey,
    they count as infinite once they reach MANY_DEGREES × `n_restrictions`.
    """
    degrees = np.inf if term_degrees is None else float(term_degrees[used].min())
    return degrees if is_survey or degrees < MANY_DEGREES * n_restrictions else np.inf


def _use_student(degrees: Floats, is_survey: bool) -> Bools:
    """Say for each of these degrees of freedom whether Student's t replaces the normal law."""
    return degrees < (np.inf if is_survey else MANY_DEGREES)


def coefficient_table(
    terms: tuple[str, ...],
    estimates: Floats,
    errors: Floats,
    level: float,
    degrees: Floats | None = None,
    is_survey: bool = False,
) -> pl.DataFrame:
    """Return each term's estimate, standard error, statistic, p-value and confidence interval.

    This is the table of `tidy`. `errors` are the standard errors, and the statistic is estimate /
    standard error. Whatever is undefined is null.
    """
    degrees = np.full(len(terms), np.inf) if degrees is None else degrees
    half_widths = student_quantiles(level, degrees, is_survey) * errors
    statistics = estimates / np.where(errors > 0, errors, np.nan)
    student_tails = stdtr(degrees, -np.abs(statistics))
    normal_tails = ndtr(-np.abs(statistics))
    columns = {
        "estimate": estimates,
        "std_error": errors,
        "statistic": statistics,
        "p_value": 2 * np.where(_use_student(degrees, is_survey), student_tails, normal_tails),
        "conf_low": estimates - half_widths,
        "conf_high": estimates + half_widths,
    }
    return pl.DataFrame({"term": pl.Series(terms, dtype=pl.String)} | columns, nan_to_null=True)
