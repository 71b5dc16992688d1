"""This module holds `MarginFit`, the methods that the results of `icreg` and `copula` share."""

from abc import abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from os import PathLike
from typing import TYPE_CHECKING, Any, ClassVar, Literal

import polars as pl
from numpy.typing import NDArray

from bicens._durations.fit import Description, LikelihoodFit, exponentiated
from bicens._durations.plots import has_too_many_baselines, plot_survival
from bicens._durations.proportionality import ProportionalityTest
from bicens._errors import DataError, listing
from bicens._frames.tables import Data, label
from bicens._inference.hypothesis import HypothesisTest
from bicens._margins import model_checks
from bicens._margins.baseline_tables import baseline_table
from bicens._margins.fitted_margins import FittedMargins
from bicens._margins.marginal_model import MarginalModel
from bicens._margins.scans.scan import score_tests
from bicens._margins.splines.lines import log_time_ratios
from bicens._margins.steps.fitted_steps import nonparametric_survival
from bicens._results.glance import glance_table
from bicens._results.regression import coefficient_table, fitting
from bicens._runtime.options import check_choice, either, option

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_EFFECTS = {
    "ph": "log hazard ratios",
    "po": "log odds ratios of having failed",
    "probit": "probits",
}
_MODELS = {"ph": "proportional hazards", "po": "proportional odds", "probit": "probit"}
_PROPORTIONALITY = "Proportionality"


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class MarginFit(LikelihoodFit):
    """A MarginFit is the result of `icreg` or of `copula`. The name serves in annotations.

    Example:
        >>> isinstance(bc.icreg(eyes, ("left", "right")), bc.MarginFit)
        True
    """

    _fitted: MarginalModel
    _MOST_CHECKED: ClassVar[float] = 20_000

    @abstractmethod
    def _remedies(self) -> tuple[str, str]:
        """Return two pieces of advice: for non-proportional effects, and for unexplained misfit."""

    def _glance(self, own: Mapping[str, object]) -> pl.DataFrame:
        """Return the row of `glance`, with the estimator's own columns after the counts."""
        statistics = {**self._statistics(), **own, "link": self._fitted.link}
        first = ("n_obs", "n_dropped", "n_events", "loglik", "aic", "bic", "n_parameters", *own)
        floats = ["kendall"] if "kendall" in own else []
        return glance_table(statistics, (*first, "baseline", "link"), floats)

    def _describe_margins(
        self, title: str, tables: Mapping[str, pl.DataFrame], n_pairs: float | None = None
    ) -> Description:
        """Return the parts of the summary that describe the times, the link and the baselines."""
        fitted = self._fitted
        reading = fitted.reading
        form = self._settings.baseline
        baseline = fitted.describe_baseline(form)
        if reading.baseline_by is not None:
            baseline += f", by {label(reading.baseline_by)}"
        facts = {
            "Rows": self.n_obs,
            "Pairs": n_pairs,
            "Members": reading.describe_axes() if len(reading.axes) > 1 else None,
            "Times": ", ".join(f"{count:,.10g} {kind}" for kind, count in reading.kinds.items()),
            "Delayed entry": None if fitted.units.entry is None else True,
            "Model": _MODELS[fitted.link],
            "Baseline": baseline,
        }
        return Description(
            title,
            facts,
            _EFFECTS[fitted.link],
            {**tables, **fitted.baseline_tables(form)},
            likelihood="Log-likelihood" if fitted.estimates_baselines else "Partial log-likelihood",
        )

    def _tests_in_summary(self) -> dict[str, Callable[[], HypothesisTest]]:
        """Return the test of fit and, if there are free coefficients, that of proportionality."""
        tests = super()._tests_in_summary()
        if self._fitted.subspace.dimension:
            tests[_PROPORTIONALITY] = self.test_proportionality
        return tests

    def _advice_on_rejection(self) -> Sequence[str]:
        """Name the baseline, the drifting terms or the missing terms that are at fault."""
        fitted = self._fitted
        form = self._settings.baseline
        for_drift, for_misfit = self._remedies()
        faults = fitted.faults_of_baseline(form)
        if isinstance(drift := self._rejections.get(_PROPORTIONALITY), ProportionalityTest):
            named = listing(model_checks.drifting_terms(drift), model_checks.MOST_NAMED)
            other_link = f"another {option('link')}"
            if form in ("cox", "linear"):
                other_link += f" with {option('baseline', 'spline')}"
            faults.append(
                f"The effect of {named} changes with time. Try {other_link}, or {for_drift}"
            )
        faults += model_checks.faults_of_formula(fitted)
        no_fault = "Neither the baseline nor any one term's form accounts for that."
        return faults or [no_fault, for_misfit]

    @property
    def _ratio_name(self) -> str | None:
        """Return what the exponentials of the coefficients are. Probits have no such meaning."""
        return {"ph": "hazard ratio", "po": "odds ratio"}.get(self._fitted.link)

    def _require_link(self, link: str, ratios: str) -> None:
        """Raise a DataError unless the fit has this `link`, which the named `ratios` need."""
        if self._fitted.link != link:
            raise DataError(
                f"The coefficients are {_EFFECTS[self._fitted.link]}. For {ratios}, fit the model "
                f"with {option('link', link)}."
            )

    def odds_ratios(self, level: float = 0.95) -> pl.DataFrame:
        """Return the factor by which one more unit of each term multiplies the odds of failure.

        The fit must have `link="po"`, under which that factor is the same at every time.

        Example:
            >>> bc.icreg(eyes, ("left", "right"), "x + z", link="po").odds_ratios().columns[1]
            'odds_ratio'
        """
        self._require_link("po", "odds ratios")
        return exponentiated(self.tidy(level), "odds_ratio")

    def time_ratios(self, level: float = 0.95) -> pl.DataFrame:
        """Return the factor by which one more unit of each term multiplies the time.

        The baseline must be linear, so that the factor is the same for every quantile. The interval
        is symmetric in its log, and `std_error` is that of the factor itself.

        Example:
            >>> fit = bc.icreg(eyes, ("left", "right"), "x + z", baseline="weibull")
            >>> round(fit.time_ratios()["time_ratio"][0], 1)
            0.7
        """
        if self._settings.baseline != "linear":
            raise DataError(
                "Only a baseline that is linear in log time gives one time ratio for all times. "
                f"Fit {option('baseline', 'weibull')}, 'loglogistic' or 'lognormal'"
                + either(", or compare predict(of='quantile').", ".")
            )
        if (column := self._fitted.reading.baseline_by) is not None:
            raise DataError(
                f"Each value of {label(column)!r} has its own shape, and so its own time ratios. "
                f"Make it a covariate, or fit the groups apart with {option('by')}."
            )
        assert isinstance(self._fitted, FittedMargins)
        logs, errors = log_time_ratios(self._fitted)
        table = coefficient_table(self._terms, logs, errors, level, self._degrees, self._is_survey)
        ratio_errors = (table["estimate"].exp() * table["std_error"]).alias("std_error")
        return exponentiated(table, "time_ratio").with_columns(ratio_errors)

    @fitting
    def baseline(
        self, times: Any = None, *, centred: bool = False, level: float = 0.95
    ) -> pl.DataFrame:
        """Return each baseline's survival and cumulative hazard, with the hazard's interval.

        Args:
            times: By default, every step of a nonparametric baseline, and otherwise a few
                quantiles of the events' limits.
            centred: Whether the covariates are at their means, rather than at zero.
            level: The confidence level.

        Example:
            >>> bc.icreg(eyes, ("left", "right"), "x + z").baseline([1, 2]).columns
            ['time', 'survival', 'cumulative_hazard', 'std_error', 'conf_low', 'conf_high']
        """
        return baseline_table(self._fitted, times, centred=centred, level=level)

    @fitting
    def test_proportionality(self) -> ProportionalityTest:
        """Test that the coefficients do not change with time, on the scale of the link.

        The result's `by_term` has a test for each term alone.

        Example:
            >>> bc.icreg(eyes, ("left", "right"), "x + z").test_proportionality().df
            2
        """
        return model_checks.proportionality_test(self._fitted)

    @fitting
    def goodness_of_fit(self) -> HypothesisTest:
        """Test the model on its residuals in a few cells.

        A pair's cells divide the plane of both times. A single time's are crossed with thirds of
        the linear predictor.

        Example:
            >>> bc.copula(eyes, ("left", "right"), pair="id").goodness_of_fit().null
            'the model gives the joint distribution of the times'
        """
        return model_checks.goodness_of_fit(self._fitted)

    def score_tests(
        self,
        data: Data | NDArray[Any] | str | PathLike[str],
        columns: Sequence[Any] | None = None,
        *,
        id: Any = None,
    ) -> pl.DataFrame:
        """Test many columns, each as one more covariate, without refitting.

        A missing value takes its column's mean. A column that is constant, or that the fit's terms
        determine, gives null. `estimate` is one Newton step from zero. Where `rare` is true,
        `statistic` is not χ² far into its tail, and a small `p_value` comes from a likelihood
        ratio instead; under clusters or sampling weights it is only marked.

        The results for a .bed file also have `chromosome`, `position`, `counted_allele` and
        `other_allele`. Its people are matched by id, and a warning names any who are absent.

        Args:
            data: The path of a PLINK .bed file, which needs the extra "plink"; a table; or a
                matrix, which may be memory-mapped and in which a negative int8 is missing. A
                matrix, or a table without `id`, has the fitted table's rows in order.
            columns: Names or a selector; by default, all. For a matrix, positions or all names.
                For a .bed file, the ids or positions of variants.
            id: The fitted table's column of people's ids, or its values. They are matched as text
                with the IIDs of a .bed file, or with a table's column of that name or else "IID".
                For a .bed file the default is the one column of ids that matches it.

        Example:
            >>> fit = bc.icreg(eyes, ("left", "right"), "x")
            >>> fit.score_tests(eyes, ["z", "x"])["p_value"].round(4).to_list()
            [0.0, None]
        """
        return score_tests(self._fitted, data, columns, id)

    def plot(
        self,
        ax: "Axes | None" = None,
        *,
        kind: Literal["survival", "coefficients"] | None = None,
        by: str | None = None,
        terms: Sequence[str] | None = None,
    ) -> "Axes":
        """Draw the fitted survival against the nonparametric estimate, or the coefficients.

        Args:
            ax: The axes to draw in; by default, new ones.
            kind: "survival" by default, or "coefficients" where `terms` picks some of them or the
                model has too many baselines to draw.
            by: A factor, or a term with few values, each level of which gets its curves.
            terms: The coefficients to show.

        Example:
            >>> bc.icreg(eyes, ("left", "right"), "x + z").plot(by="x").get_ylabel()
            'survival'
        """
        if kind is None:
            has_no_curves = not by and has_too_many_baselines(self._fitted.reading)
            kind = "coefficients" if terms or (has_no_curves and self._terms) else "survival"
        check_choice("kind", kind, ("survival", "coefficients"))
        if (by and kind == "coefficients") or (terms and kind == "survival"):
            raise DataError("by= goes with kind='survival', and terms= with kind='coefficients'.")
        if kind == "coefficients":
            return super().plot(ax, terms=terms)
        return plot_survival({"": self._fitted}, ax, by, nonparametric_survival)

    @classmethod
    def _plot_groups(
        cls,
        fits: Mapping[str, Any],
        ax: "Axes | None",
        *,
        terms: Sequence[str] | None = None,
        by: str | None = None,
    ) -> "Axes":
        """Draw the groups' survival curves together, or their coefficients if `terms` are given."""
        if terms and by:
            raise DataError("by= splits survival curves, and terms= draws coefficients. Give one.")
        if terms:
            return super()._plot_groups(fits, ax, terms=terms)
        models = {name: fit._fitted for name, fit in fits.items()}
        return plot_survival(models, ax, by, nonparametric_survival)
