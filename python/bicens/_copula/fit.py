"""This module holds `CopulaFit`, the result of `copula`."""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import polars as pl

from bicens._copula import advice, dependence
from bicens._copula.extrapolation import (
    MOSTLY_UNSEEN,
    Extrapolation,
    extrapolation,
    is_left_to_dependence,
)
from bicens._copula.lone_survivors import lone_survivors
from bicens._copula.mle import kendall_of
from bicens._durations.duration_model import Quantity
from bicens._durations.fit import Description
from bicens._durations.predict import predict_pair
from bicens._errors import DataError, holding_warnings, warn
from bicens._frames.tables import Data
from bicens._inference.hypothesis import HypothesisTest
from bicens._margins.fit import MarginFit
from bicens._margins.fitted_margins import FittedMargins
from bicens._results.expressions import accepts_covariate_expressions
from bicens._results.fit import as_count
from bicens._results.no_rows import NoRows
from bicens._results.regression import fitting
from bicens._runtime.options import option


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class CopulaFit(MarginFit):
    """A CopulaFit is what `copula` returns. It keeps its rows, so that its tests can refit.

    Example:
        >>> bc.copula(eyes, ("left", "right"), formula="x + z", pair="id")
        <CopulaFit: n_obs=600, converged=True>
    """

    _fitted: FittedMargins
    _dependence_warning: str | None = None
    """The warning of an extrapolated τ, kept for `dependence` in a fit saved without its rows."""

    def glance(self) -> pl.DataFrame:
        """Return one row of fit statistics. `n_obs` counts rows, and `bic` pairs.

        Example:
            >>> fit = bc.copula(eyes, ("left", "right"), pair="id")
            >>> fit.glance().select("n_obs", "n_pairs", "family").row(0)
            (600, 300, 'frank')
        """
        fitted = self._fitted
        own = {
            "n_pairs": self._n_pairs,
            "family": fitted.model.family,
            "kendall": kendall_of(fitted.estimate),
        }
        return self._glance(own)

    @fitting
    def dependence(self, level: float = 0.95) -> pl.DataFrame:
        """Return the family's parameter, Kendall's τ given the covariates, and tail dependence.

        `lower_tail` is that of late times, and `upper_tail` of early ones. The Gaussian `theta` is
        its correlation, and bb1 adds `delta`. Intervals keep within the family's range. An
        estimate on its boundary has an interval, but no error.

        Where most times lie outside the follow-up, τ rests on the family's form. The other families
        are then fitted too, and a warning gives τ's range if its own interval would mislead.

        Example:
            >>> fit = bc.copula(eyes, ("left", "right"), pair="id", family="clayton")
            >>> fit.dependence()["term"].to_list()
            ['theta', 'kendall', 'lower_tail', 'upper_tail']
        """
        table = dependence.dependence_table(self._fitted, level)
        if (text := self._warning_of_dependence()) is not None:
            warn(text)
        return table

    def _warning_of_dependence(self) -> str | None:
        """Return the warning of an extrapolated τ, unless `copula` gave it or none is needed."""
        if isinstance(self._fitted.units, NoRows):
            return self._dependence_warning
        families = self._extrapolation if is_left_to_dependence(self._fitted) else None
        return None if families is None else families.warning()

    @fitting
    def _without_data(self) -> Self:
        """Return the fit without its rows, keeping the warning that only they can give."""
        return replace(super()._without_data(), _dependence_warning=self._warning_of_dependence())

    @fitting
    def test_independence(self) -> HypothesisTest:
        """Test independence against the fit's family, or against Frank's if it has none.

        Example:
            >>> bc.copula(eyes, ("left", "right"), pair="id").test_independence().p_value < 0.001
            True
        """
        return dependence.independence_test(self._fitted)

    @fitting
    def compare_families(self) -> pl.DataFrame:
        """Refit the same margins under every family, and return a table with the best first.

        Under clusters or sampling weights `aic` is null, and the order is that of `loglik`.

        Example:
            >>> fit = bc.copula(eyes, ("left", "right"), formula="x + z", pair="id")
            >>> fit.compare_families()["family"][0]
            'clayton'
        """
        if lone_survivors(self._fitted.units, self._fitted.reading).any():
            warn(
                "Some members have a delayed entry without their partner, which biases every "
                "family but 'independent'. Compare them from a new fit of another family, which "
                "leaves those members out."
            )
        return dependence.compare_families(self._fitted)

    @accepts_covariate_expressions
    @fitting
    def predict(
        self,
        data: Data | None = None,
        first: Any = None,
        second: Any = None,
        *,
        of: Quantity = "survival",
        given: Mapping[str, tuple[Any, Any]] | None = None,
        upto: Any = None,
        level: float = 0.95,
    ) -> pl.DataFrame:
        """Return survival, hazards, quantiles or means, with intervals, for rows of covariates.

        In the long form, "first" is the row's own member and "second" its partner: the other row
        of its pair, or a member like itself if `data` lack the column of pairs.

        Args:
            data: The covariates. A row that lacks one gets null. A model without any needs none.
            first: The first member's times: one for all rows, a list, or a column. For quantiles,
                the shares that have ended, by default a half. For a mean, its horizon.
            second: The same for the second. With both, survival is joint, and lists are paired.
            of: "survival", or one member's "hazard", "quantile" or "mean".
            given: What is known, as (left, right] limits for "first" or "second": `(5, None)` has
                lasted beyond 5, `(None, 5)` ended by 5, and `(5, 5)` ended at 5.
            upto: Another name for the horizon of the first member's mean.
            level: The confidence level.

        Example:
            >>> fit = bc.copula(eyes, ("left", "right"), formula="x", pair="id")
            >>> known = {"first": (1, None), "second": (None, 1)}
            >>> fit.predict({"x": [1]}, first=[1.5, 2], given=known).columns
            ['row', 'first', 'estimate', 'std_error', 'conf_low', 'conf_high']
        """
        return predict_pair(self._fitted, data, first, second, given, of, upto, level)

    @property
    def _n_pairs(self) -> float:
        """Return the number of pairs, with frequency weights as repeats."""
        return as_count(self._fitted.units.count)

    @property
    def _predicts_row_by_row(self) -> bool:
        """Say whether a row holds its own pair. In the long form, its partner may be anywhere."""
        return len(self._fitted.reading.codings) > 1

    @cached_property
    def _extrapolation(self) -> Extrapolation | None:
        """Return τ under the other families, if most times lie outside the follow-up."""
        if isinstance(self._fitted.units, NoRows):
            return None
        return extrapolation(self._fitted, above=MOSTLY_UNSEEN)

    @fitting
    def _describe(self, level: float) -> Description:
        """Return the summary's title and facts, and its tables of the dependence."""
        family = self._fitted.model.family
        tables = {}
        if family != "independent":
            # On a boundary the interval needs the rows, which the fit may have been saved without.
            with suppress(DataError):
                tables["Dependence"] = dependence.dependence_table(self._fitted, level)
        if self._extrapolation is not None:
            tables |= self._extrapolation.tables()
        return self._describe_margins(f"Copula regression ({family})", tables, self._n_pairs)

    def _remedies(self) -> tuple[str, str]:
        """Return two pieces of advice: for non-proportional effects, and for unexplained misfit."""
        for_drift = advice.separate_baselines(self._fitted.model, self._fitted.units)
        return for_drift, self._remedy_for_misfit

    @cached_property
    def _remedy_for_misfit(self) -> str:
        """Return advice that names any better family, and what to report if no family fits."""
        model = self._fitted.model
        units = self._fitted.units
        comparison = advice.comparison_of_families()
        with holding_warnings():
            best = self.compare_families()["family"][0]
        way_out = advice.coefficients_without_family(model, units)
        if best in (model.family, "independent"):
            return f"No other family in {comparison} does better. {way_out}"
        return (
            f"Try {option('family', best)}, which is the best in {comparison}. That may be "
            f"rejected too, as when many pairs end at the same instant. If so, {way_out[0].lower()}"
            f"{way_out[1:]}"
        )
