"""This module holds `IcregFit`, the result of `icreg`."""

from dataclasses import dataclass
from datetime import timedelta
from numbers import Real
from typing import Any

import numpy as np
import polars as pl

from bicens._durations.duration_model import Quantity
from bicens._durations.fit import Description
from bicens._durations.predict import default_points, predict
from bicens._errors import DataError
from bicens._frames.tables import Data
from bicens._margins.fit import MarginFit
from bicens._results.expressions import accepts_covariate_expressions
from bicens._results.regression import fitting
from bicens._runtime.options import option


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class IcregFit(MarginFit):
    """An IcregFit is what `icreg` returns. It keeps its rows, so that its tests can refit.

    Example:
        >>> bc.icreg(eyes, ("left", "right"), "x + z")
        <IcregFit: n_obs=600, converged=True>
    """

    def glance(self) -> pl.DataFrame:
        """Return one row of fit statistics.

        `aic` and `bic` are null under a design, and for steps fitted by the full likelihood. Those
        of Cox's partial likelihood compare only with those of other such fits.

        Example:
            >>> fit = bc.icreg(eyes, ("left", "right"), "x + z", baseline="weibull")
            >>> fit.glance().select("n_obs", "n_parameters", "baseline", "link").row(0)
            (600, 4, 'linear', 'ph')
        """
        return self._glance({})

    @accepts_covariate_expressions
    @fitting
    def predict(
        self,
        data: Data | None = None,
        at: Any = None,
        *,
        of: Quantity = "survival",
        given: tuple[Any, Any] | None = None,
        upto: Any = None,
        level: float = 0.95,
    ) -> pl.DataFrame:
        """Return survival, hazards, quantiles or means, with intervals, for rows of covariates.

        The result has a row for each row of `data` and each of `at`; `row` says which.

        Args:
            data: The covariates. A row that lacks one gets null. A model without any needs none.
            at: The times: one for all rows, a list, or a column. For quantiles, the shares that
                have ended, by default a half.
            of: "survival", "hazard", "quantile" or "mean". A step baseline's hazard is smoothed.
            given: What is known, as (left, right] limits: `(60, None)` has lasted beyond 60.
            upto: The horizon of a restricted mean, given as times are. Only a smooth baseline has
                a mean without one.
            level: The confidence level.

        Example:
            >>> fit = bc.icreg(eyes, ("left", "right"), "x")
            >>> fit.predict({"x": [0, 1]}, [1, 2]).columns
            ['row', 'time', 'estimate', 'std_error', 'conf_low', 'conf_high']
            >>> fit.predict({"x": [0, 1]}, of="quantile").height
            2
        """
        if at is None and not self._fitted.reading.columns and _are_times(data):
            # A model without covariates may be asked as predict([1, 2]).
            at = data
            data = None
        points = default_points(at, of, upto, "as in predict(data, [1, 2, 5])")
        limits = (None, None) if given is None else given
        if not isinstance(limits, tuple | list) or len(limits) != 2:
            raise DataError(
                "given is a pair of limits, as in (5, None) for a time known to exceed 5, not "
                f"{given!r}."
            )
        asked = {"upto" if of == "mean" else "time": points}
        return predict(self._fitted, data, asked, [limits], of, level)

    def _describe(self, level: float) -> Description:
        """Return the summary's title and facts."""
        return self._describe_margins("Regression on a censored time", {})

    def _remedies(self) -> tuple[str, str]:
        """Return two pieces of advice: for non-proportional effects, and for unexplained misfit."""
        of_drift = f"give that covariate's values their own baselines with {option('baseline_by')}."
        of_misfit = f"Look for a missing covariate, or try another {option('link')}."
        if self._fitted.units.design.n_clusters is None:
            of_misfit += f" Rows that are not independent need {option('cluster')}."
        return of_drift, of_misfit


def _are_times(value: object) -> bool:
    """Say whether a value is one time or a list of times, and so no table."""
    if isinstance(value, list | tuple | np.ndarray | pl.Series | range):
        return len(value) > 0 and _are_times(value[0]) and np.ndim(value[0]) == 0
    return isinstance(value, Real | timedelta | np.timedelta64)
