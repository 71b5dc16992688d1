"""The result of `copula`."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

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
from bicens._errors import holding_warnings, warn
from bicens._frames.tables import Data
from bicens._inference.hypothesis import HypothesisTest
from bicens._margins.fit import MarginFit
from bicens._margins.fitted_margins import FittedMargins
from bicens._results.expressions import accepts_covariate_expressions
from bicens._results.fit import as_count
from bicens._results.regression import fitting
from bicens._runtime.options import option


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class CopulaFit(MarginFit):
    """What `copula` returns. It keeps its rows, so that its tests can refit.

    Example:
        >>> bc.copula(eyes, ("left", "right"), formula="x + z", pair="id")
        <CopulaFit: n_obs=600, converged=True>
    """

    _fitted: FittedMargins

    def glance(self) -> pl.DataFrame:
        """One row of fit statistics. `n_obs` counts rows, and `bic` pairs.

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
        """The family's parameter, Kendall's τ given the covariates, and the tails' dependence.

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
        families = self._extrapolation if is_left_to_dependence(self._fitted) else None
        if families is not None and (text := families.warning()) is not None:
            warn(text)
        return table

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
        """The same margins refitted under every family, best first.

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
        data: Data,
        first: Any = None,
        second: Any = None,
        *,
        of: Quantity = "survival",
        given: Mapping[str, tuple[Any, Any]] | None = None,
        level: float = 0.95,
    ) -> pl.DataFrame:
        """Survival, hazards or quantiles, with errors and intervals, for each row of covariates.

        In the long form, "first" is the row's own member and "second" its partner: the other row
        of its pair, or a member like itself if `data` lack the column of pairs.

        Args:
            data: The covariates. A row that lacks one gets null.
            first: The first member's times: one for all rows, a list, or a column. For quantiles,
                the shares that have ended, by default a half.
            second: The same for the second. With both, survival is joint, and lists are paired.
            of: "survival", "hazard" or "quantile".
            given: What is known, as (left, right] limits for "first" or "second": `(5, None)` has
                lasted beyond 5, `(None, 5)` ended by 5, and `(5, 5)` ended at 5.
            level: The confidence level.

        Example:
            >>> fit = bc.copula(eyes, ("left", "right"), formula="x", pair="id")
            >>> known = {"first": (1, None), "second": (None, 1)}
            >>> fit.predict({"x": [1]}, first=[1.5, 2], given=known).columns
            ['row', 'first', 'estimate', 'std_error', 'conf_low', 'conf_high']
        """
        return predict_pair(self._fitted, data, first, second, given, of, level)

    @property
    def _n_pairs(self) -> float:
        """Return the number of pairs, with frequency weights as repeats."""
        return as_count(self._fitted.design.counts.sum())

    @property
    def _predicts_row_by_row(self) -> bool:
        """In the long form, a row's partner may be anywhere in the table."""
        return len(self._fitted.reading.codings) > 1

    @cached_property
    def _extrapolation(self) -> Extrapolation | None:
        return extrapolation(self._fitted, above=MOSTLY_UNSEEN)

    @fitting
    def _describe(self, level: float) -> Description:
        """Return the summary's title and facts, and its tables of the dependence."""
        family = self._fitted.model.family
        tables = {}
        if family != "independent":
            tables["Dependence"] = dependence.dependence_table(self._fitted, level)
        if self._extrapolation is not None:
            tables |= self._extrapolation.tables()
        return self._describe_margins(f"Copula regression ({family})", tables, self._n_pairs)

    def _remedies(self) -> tuple[str, str]:
        model, units = self._fitted.model, self._fitted.units
        return advice.separate_baselines(model, units), self._remedy_for_misfit

    @cached_property
    def _remedy_for_misfit(self) -> str:
        """Name the family that fits better, if one does, and then the way out that needs none."""
        model, units = self._fitted.model, self._fitted.units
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
