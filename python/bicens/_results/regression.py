"""What every regression fit offers."""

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
from bicens._inference.hypothesis import HypothesisTest, chi_square_test, hotelling
from bicens._inference.kept_design import KeptDesign
from bicens._inference.restrictions import RestrictionsLike, parse_restrictions
from bicens._inference.whitening import whitener
from bicens._inference.wild_bootstrap import MOST_CLUSTERS, wild_bootstrap_test
from bicens._results import maketables
from bicens._results.fit import Fit
from bicens._results.plots import BLUE, GREY, PALETTE, axes_or_new, line_style, literal_label
from bicens._results.summary import Summary
from bicens._runtime.blas import Arguments, Result, bounded_blas
from bicens._runtime.options import check_choice, check_count, check_fraction, option
from bicens._runtime.progress import Progress

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes

    from bicens._formulas.coding import Coding

# From this many degrees of freedom for each restriction, the large-sample laws are used,
# except in a survey.
MANY_DEGREES = 30


# Subclasses take the same dataclass options.
@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class RegressionFit(Fit):
    """A fit with coefficients, from any of the regressions. `table` takes any of them.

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
    _estimates: Floats
    _degrees: Floats | None = None
    """The degrees of freedom of each term's error. None is infinitely many."""
    _cautions: tuple[str, ...] = ()
    """The warnings that the summary repeats."""
    _design: KeptDesign | None = None
    """None where the rows are independent."""

    def __post_init__(self) -> None:
        for value in vars(self).values():
            if isinstance(value, np.ndarray):
                value.flags.writeable = False

    @property
    def coef(self) -> dict[str, float]:
        """The coefficients by term.

        Example:
            >>> pairs, _ = bc.simulate.shocks(2000)
            >>> list(bc.gmoph(pairs, ("l1", "r1"), ("l2", "r2"), "x").coef)
            ['first.x', 'second.x', 'both.x']
        """
        return dict(zip(self._terms, self._estimates.tolist(), strict=True))

    @property
    def se(self) -> dict[str, float]:
        """The standard errors by term.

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
        """A row per term, with its statistic, p-value and confidence interval.

        They use the normal law, or Student's t: in a survey, and where a term's error rests on few
        clusters or rows.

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
            restrictions: Equations in the terms, with commas between.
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
        used = parsed.used
        errors = self._errors()
        if (unknown := used & np.isnan(errors)).any():
            raise DataError(
                f"Term {self._terms[int(unknown.argmax())]!r} has no standard error, so a Wald "
                "test cannot use it. The fit's summary says why."
            )
        matrix, estimates = parsed.matrix[:, used], self._estimates[used]
        covariance = matrix @ self.vcov[np.ix_(used, used)] @ matrix.T
        # What rounding leaves of the variance of a combination that the fit holds fixed.
        varies = np.diag(covariance) > 1e-13 * (np.abs(matrix) @ errors[used]) ** 2
        whitening = whitener(covariance * varies * varies[:, None])
        if len(whitening) < len(matrix):
            raise DataError(
                f"The restrictions {parsed.text!r} cannot be tested: some combination of them has "
                "no variance, because the fit's constraints fix it or there are too few clusters. "
                "Test fewer restrictions."
            )
        distance = matrix @ estimates - parsed.values
        statistic = float(np.sum((whitening @ distance) ** 2))
        test = chi_square_test(statistic, len(matrix), parsed.text, "Wald test")
        if inference == "bootstrap":
            if (kept := self._design) is None or kept.clusters is None:
                raise DataError(
                    "The wild bootstrap needs the clusters' scores, and this fit has none. Fit the "
                    f"model with {option('cluster')}. With over {MOST_CLUSTERS:,} clusters, or a "
                    "million clusters × parameters², use the ordinary test."
                )
            return wild_bootstrap_test(
                test, kept.scheme, kept.clusters, parsed.matrix, distance, n_boot, seed
            )
        degrees = degrees_of_test(self._degrees, used, len(matrix), is_survey=self._is_survey)
        return hotelling(test, degrees) if np.isfinite(degrees) else test

    def combine(
        self, function: Callable[[Mapping[str, float]], Any], level: float = 0.95
    ) -> pl.DataFrame:
        """A smooth function of the coefficients, with its error by the delta method.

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
        errors, degrees = np.zeros(len(names)), np.full(len(names), np.inf)
        for at, gradient in enumerate(gradients):
            if (used := gradient != 0).any():
                variance = gradient[used] @ self.vcov[np.ix_(used, used)] @ gradient[used]
                errors[at] = np.sqrt(np.maximum(variance, 0))
                degrees[at] = np.inf if self._degrees is None else self._degrees[used].min()
        return coefficient_table(names, values, errors, level, degrees, self._is_survey)

    def plot(self, ax: "Axes | None" = None, *, terms: Sequence[str] | None = None) -> "Axes":
        """Draw the coefficients, or some `terms`, with their 95% intervals.

        Example:
            >>> rows = {"y": [0, 0, 1, 3, 2, 5], "x": [1, 2, 3, 4, 5, 6]}
            >>> ax = bc.tobit(rows, "y ~ x", censored={"y": (0, None)}).plot()
        """
        return plot_coefficients(self._rows_of(terms, self.tidy()), ax)

    @classmethod
    def _plot_groups(
        cls, fits: Mapping[str, Any], ax: "Axes | None", *, terms: Sequence[str] | None = None
    ) -> "Axes":
        tables = [fit.tidy() for fit in fits.values()]
        # A group may lack a level, and so a term.
        every = pl.concat(tables).select("term").unique(maintain_order=True)
        if terms:
            chosen = [terms] if isinstance(terms, str) else list(terms)
            for term in chosen:
                check_choice("terms", term, every["term"].to_list())
            every = pl.DataFrame({"term": chosen})
        ax, shown = term_axes(every, ax)
        keys = []
        for place, table in enumerate(tables):
            own = shown.join(table, on="term", how="left", maintain_order="left")
            rows = np.arange(shown.height) + 0.7 * ((place + 0.5) / len(tables) - 0.5)
            colour, marker = line_style(place)[0], "os^D"[place // len(PALETTE)]
            ax.hlines(rows, own["conf_low"].to_numpy(), own["conf_high"].to_numpy(), color=colour)
            keys += ax.plot(own["estimate"].to_numpy(), rows, marker, color=colour)
        ax.legend(keys, list(map(literal_label, fits)), frameon=False)
        return ax

    def _summary_table(self, level: float) -> pl.DataFrame:
        """Return the table of coefficients as the summary prints it."""
        return self.tidy(level)

    @property
    def _ratio_name(self) -> str | None:
        """Return what the exponentials of the coefficients are, or None if they are no ratios."""
        return None

    @property
    def _predicts_row_by_row(self) -> bool:
        """Whether an expression of `predict` may be computed on any part of a table."""
        return True

    def _prediction_type(self, of: str | None) -> pl.DataType:
        return pl.Float64()

    @property
    def __maketables_coef_table__(self) -> "pd.DataFrame":
        return maketables.coefficients(self.tidy())

    @property
    def __maketables_default_stat_keys__(self) -> list[str]:
        return ["N", "Warning"] if self.__maketables_stat__("Warning") else ["N"]

    def __maketables_stat__(self, key: str) -> object:
        return maketables.statistic(key, self.glance(), bool(self._cautions))

    def _rows_of(self, terms: Sequence[str] | None, table: pl.DataFrame) -> pl.DataFrame:
        chosen = [terms] if isinstance(terms, str) else terms or self._terms
        for term in chosen:
            check_choice("terms", term, self._terms)
        return table[[self._terms.index(term) for term in chosen]] if terms else table

    def _codings(self) -> Sequence["Coding"]:
        """Return how each of the fit's formulas was coded."""
        return ()

    def _without_rows(self) -> Self:
        """A fit that is cheap to send between processes. `_refitting` makes it whole again."""
        return self

    def _refitting(self, refit: Callable[[], Self]) -> Self:
        return self

    @property
    def _is_survey(self) -> bool:
        """Whether intervals use Student's t however many its degrees of freedom."""
        return self._design is not None and self._design.scheme.degrees is not None

    def _errors(self) -> Floats:
        return np.sqrt(np.maximum(np.diag(self.vcov), 0))


def fitting(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """For whatever fits or refits: it keeps to the threads allowed, and shows progress if long."""

    @wraps(function)
    def managed(*arguments: Arguments.args, **keywords: Arguments.kwargs) -> Result:
        with bounded_blas(), Progress("steps"):
            return function(*arguments, **keywords)

    return managed


def normal_quantile(level: float) -> float:
    """How many standard errors a two-sided interval reaches on each side."""
    check_fraction("level", level)
    return float(ndtri((1 + level) / 2))


def student_quantiles(level: float, degrees: Floats, is_survey: bool = False) -> Floats:
    """The same for errors with these degrees of freedom."""
    reach, few = np.full(len(degrees), normal_quantile(level)), _use_student(degrees, is_survey)
    distinct, position = np.unique(degrees[few], return_inverse=True)
    reach[few] = stdtrit(distinct, (1 + level) / 2)[position]
    return reach


def degrees_of_test(
    term_degrees: Floats | None, used: Bools, n_restrictions: int, *, is_survey: bool
) -> float:
    """Return the degrees of freedom of a test's covariance: the fewest of the terms that it uses.

    They are infinite where there are enough for the large-sample law, except in a survey.
    """
    degrees = np.inf if term_degrees is None else float(term_degrees[used].min())
    return degrees if is_survey or degrees < MANY_DEGREES * n_restrictions else np.inf


def _use_student(degrees: Floats, is_survey: bool) -> Bools:
    return degrees < (np.inf if is_survey else MANY_DEGREES)


def coefficient_table(
    terms: tuple[str, ...],
    estimates: Floats,
    errors: Floats,
    level: float,
    degrees: Floats | None = None,
    is_survey: bool = False,
) -> pl.DataFrame:
    """The table of `tidy`, with null for whatever is undefined."""
    degrees = np.full(len(terms), np.inf) if degrees is None else degrees
    reach = student_quantiles(level, degrees, is_survey) * errors
    statistic = estimates / np.where(errors > 0, errors, np.nan)
    below, few = -np.abs(statistic), _use_student(degrees, is_survey)
    columns = {
        "estimate": estimates,
        "std_error": errors,
        "statistic": statistic,
        "p_value": 2 * np.where(few, stdtr(degrees, below), ndtr(below)),
        "conf_low": estimates - reach,
        "conf_high": estimates + reach,
    }
    return pl.DataFrame({"term": pl.Series(terms, dtype=pl.String)} | columns, nan_to_null=True)


def plot_coefficients(tidy: pl.DataFrame, ax: "Axes | None") -> "Axes":
    """Estimates and their 95% intervals."""
    ax, shown = term_axes(tidy, ax)
    rows = np.arange(shown.height)
    ax.hlines(rows, shown["conf_low"].to_numpy(), shown["conf_high"].to_numpy(), color=BLUE)
    ax.plot(shown["estimate"].to_numpy(), rows, "o", color=BLUE)
    return ax


def term_axes(table: pl.DataFrame, ax: "Axes | None") -> tuple["Axes", pl.DataFrame]:
    """Axes with a line for each term, top down, and those terms' rows of the table.

    The intercept would dwarf the rest, so it is left out unless it is alone.
    """
    slopes = table.filter(~pl.col("term").str.contains(r"(^|\.)Intercept$"))
    shown = slopes if slopes.height else table
    if not shown.height:
        raise DataError("The fit has no coefficients to plot. Add covariates to the formula.")
    ax = axes_or_new(ax)
    if slopes.height:
        ax.axvline(0, color=GREY, linewidth=0.8)
    size = float(np.clip(300 / shown.height, 3, 10))
    ax.set_yticks(
        range(shown.height), [literal_label(term) for term in shown["term"]], fontsize=size
    )
    ax.set_ylim(shown.height - 0.5, -0.5)
    ax.set_xlabel("coefficient and 95% interval")
    return ax, shown
