"""What the results of `icreg` and `copula` share."""

from abc import abstractmethod
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
import polars as pl
from numpy.typing import NDArray

from bicens._errors import DataError, listing
from bicens._formulas.coding import Coding
from bicens._frames.tables import Data
from bicens._inference.hypothesis import HypothesisTest
from bicens._inference.restrictions import RestrictionsLike
from bicens._margins import baselines, model_checks, plots, predict, ratio_tests, report, scan
from bicens._margins.fitted_model import FittedModel
from bicens._results.regression import RegressionFit, fitting
from bicens._results.summary import Summary
from bicens._runtime.options import check_choice, option

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# A summary tests the fit of so many units at most, and warns of it below this p-value.
_MOST_TESTED = 20_000
_REJECTED = 0.001
_SHOWN = 3


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class MarginFit(RegressionFit):
    """What the fits of `icreg` and `copula` share, for annotations.

    Example:
        >>> isinstance(bc.icreg(eyes, ("left", "right")), bc.MarginFit)
        True
    """

    loglik: float
    """Σ weight × log chance, or log density where a time is exact and the baseline smooth.

    With `baseline="cox"` on exact and right-censored times, it is the partial log-likelihood.
    """
    _solved: FittedModel
    _settings: report.Settings
    _notes: tuple[str, ...]

    def summary(self) -> Summary:
        """The fit as text, or as HTML in a notebook. Up to 20,000 units, it tests the model.

        Example:
            >>> "Proportionality" in bc.icreg(eyes, ("left", "right"), "x + z").summary()
            True
        """
        notes = [*self._cautions, *self._notes]
        checks = self._checks
        if (least := min((it.p_value for it in checks.values()), default=1)) < _REJECTED:
            verdict = f"The data reject this model (p = {least:.2g}), so its estimates may mislead."
            notes.insert(0, " ".join([verdict, *self._faults]))
        tables = {f"Coefficients ({report.EFFECTS[self._solved.link]})": self.tidy()}
        title, own = self._own_report()
        statistics = self.glance().row(0, named=True)
        return report.summary(
            title, self._solved, self._settings, statistics, tables | own, notes, checks
        )

    @abstractmethod
    def _own_report(self) -> tuple[str, dict[str, pl.DataFrame]]:
        """The summary's title, and its further tables."""

    @abstractmethod
    def _remedies(self) -> tuple[str, str]:
        """What to try where effects change with time, and where something else does not fit."""

    @cached_property
    def _faults(self) -> list[str]:
        """Say what is at fault in a rejected model, and what to do about it."""
        of_drift, of_misfit = self._remedies()
        rejecting = [name for name, test in self._checks.items() if test.p_value < _REJECTED]
        faults = model_checks.fault_of_baseline(self._solved, self._settings.baseline)
        if "Proportionality" in rejecting:
            named = listing(model_checks.drifting_terms(self._solved), _SHOWN)
            other_link = f"another {option('link')}"
            if self._settings.baseline in ("cox", "linear"):
                other_link += f" with {option('baseline', 'spline')}"
            faults.append(
                f"The effect of {named} changes with time. Try {other_link}, or {of_drift}"
            )
        faults += model_checks.faults_of_formula(self._solved)
        if faults:
            return faults
        return ["Neither the baseline nor any one term's form accounts for that.", of_misfit]

    @cached_property
    def _checks(self) -> dict[str, HypothesisTest]:
        tests = {
            "Goodness of fit": self.goodness_of_fit,
            "Proportionality": self.test_proportionality,
        }
        found = {}
        for name, test in tests.items() if len(self._solved.units) <= _MOST_TESTED else ():
            with suppress(DataError):
                found[name] = test()
        return found

    def hazard_ratios(self, level: float = 0.95) -> pl.DataFrame:
        """Under `link="ph"`, the factor by which one more unit of each term multiplies the hazard.

        Example:
            >>> bc.icreg(eyes, ("left", "right"), "x + z").hazard_ratios().columns
            ['term', 'hazard_ratio', 'conf_low', 'conf_high', 'p_value']
        """
        return self._ratios("ph", "hazard_ratio", level)

    def odds_ratios(self, level: float = 0.95) -> pl.DataFrame:
        """Under `link="po"`, the same for the odds of having failed, by any time.

        Example:
            >>> bc.icreg(eyes, ("left", "right"), "x + z", link="po").odds_ratios().columns[1]
            'odds_ratio'
        """
        return self._ratios("po", "odds_ratio", level)

    def time_ratios(self, level: float = 0.95) -> pl.DataFrame:
        """With a linear baseline, the same for every quantile of the time.

        Example:
            >>> fit = bc.icreg(eyes, ("left", "right"), "x + z", baseline="weibull")
            >>> round(fit.time_ratios()["time_ratio"][0], 1)
            0.7
        """
        baseline = self._settings.baseline
        logs = baselines.log_time_ratios(self._solved, baseline, self._degrees, level)
        return _exponentiated(logs, "time_ratio")

    def _ratios(self, link: str, name: str, level: float) -> pl.DataFrame:
        if (own := self._solved.link) != link:
            raise DataError(
                f"The coefficients are {report.EFFECTS[own]}. For {name.replace('_', ' ')}s, "
                f"fit the model with {option('link', link)}."
            )
        return _exponentiated(self.tidy(level), name)

    @fitting
    def baseline(
        self, times: Any = None, *, centred: bool = False, level: float = 0.95
    ) -> pl.DataFrame:
        """Each baseline's survival and cumulative hazard, to which the error and limits belong.

        Args:
            times: By default, every step of a nonparametric baseline, and otherwise a few
                quantiles of the events' limits.
            centred: Whether the covariates are at their means, rather than at zero.
            level: The confidence level.

        Example:
            >>> bc.icreg(eyes, ("left", "right"), "x + z").baseline([1, 2]).columns
            ['time', 'survival', 'cumulative_hazard', 'std_error', 'conf_low', 'conf_high']
        """
        return baselines.baseline_table(self._solved, times, centred, level)

    @fitting
    def simulate(self, data: Data, seed: int | np.random.Generator | None = None) -> pl.DataFrame:
        """The data with exact times drawn for each row, in columns named after the times.

        A time is infinite if the fitted survival never falls far enough. A nonparametric
        baseline gives only the ends of its steps.

        Example:
            >>> bc.icreg(eyes, ("left", "right"), "x").simulate({"x": [0, 1]}, seed=1).columns
            ['x', 't1']
        """
        return predict.simulate(self._solved, data, seed)

    @fitting
    def lr_test(self, restrictions: RestrictionsLike) -> HypothesisTest:
        """Test linear restrictions on the coefficients by refitting under them.

        Example:
            >>> bc.icreg(eyes, ("left", "right"), "x + z").lr_test("x, z").df
            2
        """
        return ratio_tests.coefficient_test(self._solved, restrictions, self._degrees)

    @fitting
    def test_proportionality(self) -> HypothesisTest:
        """Test that the coefficients do not change with time, on the scale of the link.

        Example:
            >>> bc.icreg(eyes, ("left", "right"), "x + z").test_proportionality().df
            2
        """
        return model_checks.proportionality_test(self._solved)

    @fitting
    def goodness_of_fit(self) -> HypothesisTest:
        """Test the model on its residuals in a few cells.

        A pair's cells divide the plane of both times. A single time's are crossed with thirds of
        the linear predictor.

        Example:
            >>> bc.copula(eyes, ("left", "right"), pair="id").goodness_of_fit().null
            'the model gives the joint distribution of the times'
        """
        return model_checks.goodness_of_fit(self._solved)

    def score_tests(
        self, data: Data | NDArray[Any], columns: Sequence[Any] | None = None
    ) -> pl.DataFrame:
        """Test many columns, each as one more covariate, without refitting.

        A missing value takes its column's mean. A column that is constant, or that the fit's terms
        determine, gives null. `estimate` is one Newton step from zero. Where `rare` is true,
        `statistic` is not χ² far into its tail, and a small `p_value` comes from a likelihood
        ratio instead; under clusters or sampling weights it is only marked.

        Args:
            data: The fitted table's rows, in order: a table, or a matrix, which may be
                memory-mapped. In an int8 matrix, negative values are missing.
            columns: Names or a selector; by default, all. For a matrix, positions or all names.

        Example:
            >>> fit = bc.icreg(eyes, ("left", "right"), "x")
            >>> fit.score_tests(eyes, ["z", "x"])["p_value"].round(4).to_list()
            [0.0, None]
        """
        return scan.score_tests(self._solved, data, columns)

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
            kind: "survival" by default, or "coefficients" where `terms` picks some of them or a
                Cox model has too many baselines to draw.
            by: A term with few values, such as the treatment, each of which gets its curves.
            terms: The coefficients to show.

        Example:
            >>> bc.icreg(eyes, ("left", "right"), "x + z").plot(by="x").get_ylabel()
            'survival'
        """
        has_no_curves = not by and plots.has_too_many_baselines(self._solved) and bool(self._terms)
        kind = kind or ("coefficients" if terms or has_no_curves else "survival")
        check_choice("kind", kind, ("survival", "coefficients"))
        if by if kind == "coefficients" else terms:
            raise DataError("by= goes with kind='survival', and terms= with kind='coefficients'.")
        if kind == "coefficients":
            return super().plot(ax, terms=terms)
        return plots.plot_survival({"": self._solved}, ax, by)

    @classmethod
    def _plot_groups(
        cls,
        fits: Mapping[str, Any],
        ax: "Axes | None",
        *,
        terms: Sequence[str] | None = None,
        by: str | None = None,
    ) -> "Axes":
        if terms and by:
            raise DataError("by= splits survival curves, and terms= draws coefficients. Give one.")
        if terms:
            return super()._plot_groups(fits, ax, terms=terms)
        return plots.plot_survival({name: fit._solved for name, fit in fits.items()}, ax, by)

    def _codings(self) -> Sequence[Coding]:
        return self._solved.reading.codings

    def _prediction_type(self, of: str | None) -> pl.DataType:
        # An expression declares its type before it sees the rows, so it allows for far ones.
        dtype = self._solved.reading.scale.widest_dtype
        return dtype if of == "quantile" and dtype == pl.Duration else pl.Float64()


def _exponentiated(logs: pl.DataFrame, name: str) -> pl.DataFrame:
    ratio, limits = pl.col("estimate").alias(name), pl.col("conf_low", "conf_high")
    return logs.select("term", ratio.exp(), limits.exp(), "p_value")
