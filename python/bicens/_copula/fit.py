"""The result of `copula`."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import polars as pl

from bicens._copula import dependence
from bicens._copula.mle import kendall_of
from bicens._durations.predictions import AXES, given_limits
from bicens._errors import DataError
from bicens._frames.tables import Data
from bicens._inference.hypothesis import HypothesisTest
from bicens._margins import report
from bicens._margins.fit import MarginFit
from bicens._margins.fitted import Solved
from bicens._margins.predict import Quantity, predict
from bicens._results.expressions import of_covariate_expressions
from bicens._results.fit import as_count
from bicens._results.regression import fitting
from bicens._runtime.options import either, option


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class CopulaFit(MarginFit):
    """What `copula` returns. It keeps its rows, so that its tests can refit.

    Example:
        >>> bc.copula(eyes, ("left", "right"), formula="x + z", pair="id")
        <CopulaFit: n_obs=600, converged=True>
    """

    _solved: Solved

    def glance(self) -> pl.DataFrame:
        """One row of fit statistics. `n_obs` counts rows, and `bic` pairs.

        Example:
            >>> fit = bc.copula(eyes, ("left", "right"), pair="id")
            >>> fit.glance().select("n_obs", "n_pairs", "family").row(0)
            (600, 300, 'frank')
        """
        solved = self._solved
        own = {
            "n_pairs": as_count(solved.units.design.counts.sum()),
            "family": solved.model.family,
            "kendall": kendall_of(solved.estimate),
        }
        return report.glance(solved, self._settings, self.converged, own)

    @fitting
    def dependence(self, level: float = 0.95) -> pl.DataFrame:
        """The family's parameter, Kendall's τ given the covariates, and the tails' dependence.

        `lower_tail` is that of late times, and `upper_tail` of early ones. The Gaussian `theta` is
        its correlation, and bb1 adds `delta`. Intervals keep within the family's range. An
        estimate on its boundary has an interval, but no error.

        Example:
            >>> fit = bc.copula(eyes, ("left", "right"), pair="id", family="clayton")
            >>> fit.dependence()["term"].to_list()
            ['theta', 'kendall', 'lower_tail', 'upper_tail']
        """
        return dependence.dependence_table(self._solved, level)

    @fitting
    def test_independence(self) -> HypothesisTest:
        """Test independence against the fit's family, or against Frank's if it has none.

        Example:
            >>> bc.copula(eyes, ("left", "right"), pair="id").test_independence().p_value < 0.001
            True
        """
        return dependence.independence_test(self._solved)

    @fitting
    def compare_families(self) -> pl.DataFrame:
        """The same margins refitted under every family, best first.

        Under clusters or sampling weights `aic` is null, and the order is that of `loglik`.

        Example:
            >>> fit = bc.copula(eyes, ("left", "right"), formula="x + z", pair="id")
            >>> fit.compare_families()["family"][0]
            'clayton'
        """
        return dependence.compare_families(self._solved)

    @of_covariate_expressions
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
        if first is None and second is None:
            if of != "quantile":
                raise DataError("Give the times to predict at, as first=, second= or both.")
            first = 0.5
        if of in ("hazard", "quantile") and first is not None and second is not None:
            raise DataError(
                f"A {of} is one member's. Give first= or second=, and the other's fate in given=."
            )
        asked = dict(zip(AXES, (first, second), strict=True))
        return predict(self._solved, data, asked, given_limits(given), of, level)

    @property
    def _predicts_row_by_row(self) -> bool:
        """In the long form, a row's partner may be anywhere in the table."""
        return len(self._solved.reading.codings) > 1

    def _own_report(self) -> tuple[str, dict[str, pl.DataFrame]]:
        family = self._solved.model.family
        tables = {} if family == "independent" else {"Dependence": self.dependence()}
        return f"Copula regression ({family})", tables

    def _remedies(self) -> tuple[str, str]:
        marginal = f"icreg with the pairs as {option('cluster')}"
        return (
            f"give that covariate's values their own baselines, by {option('baseline_by')} in "
            f"{marginal}.",
            f"Look for a better family with {either('compare_families()', '--families')}. If none "
            "fits, as when many pairs end at the same instant, take the coefficients from "
            f"{marginal}, which assumes no family.",
        )
