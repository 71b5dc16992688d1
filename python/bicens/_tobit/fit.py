"""The result of `tobit`."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Literal

import numpy as np
import polars as pl

from bicens._arrays import Floats
from bicens._formulas.coding import Coding, rows_to_predict
from bicens._frames.numbering import THE_DATA
from bicens._frames.tables import Column, Data, as_frame
from bicens._limited.outcome import CensoredOutcome
from bicens._limited.prediction import linear_index, prediction_table, row_degrees
from bicens._limited.report import student_note
from bicens._results.regression import RegressionFit
from bicens._results.summary import Summary
from bicens._runtime.keywords import also_spelled
from bicens._runtime.options import check_choice
from bicens._sample.chunks import narrow
from bicens._tobit.means import Mean, censored_mean, truncated_mean
from bicens._tobit.report import summarise_tobit

_MEANS = {"censored": censored_mean, "truncated": truncated_mean}


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class TobitFit(RegressionFit):
    """The result of `tobit`. The coefficients are those of the latent outcome.

    Example:
        >>> master, _ = bc.simulate.census(2000, 0)
        >>> fit = bc.tobit(master, "log(age) ~ white", censored={"age": (None, "limit")})
        >>> round(fit.scale, 1)
        0.2
    """

    loglik: float
    scale: float
    """The standard deviation of the latent error."""
    _full_vcov: Floats
    """Of the coefficients and then the scale."""
    _regressors: Coding
    _outcome: CensoredOutcome
    _is_simple: bool
    """Under sampling weights or clusters the likelihood is only a working one."""
    _statistics: Mapping[str, float]
    _facts: Mapping[str, object]

    @also_spelled(of="kind")
    def predict(
        self,
        data: Data,
        of: Literal["latent", "censored", "truncated"] = "latent",
        level: float = 0.95,
    ) -> pl.DataFrame:
        """The mean outcome in each row, with its standard error and confidence interval.

        Args:
            data: The regressors, and row-wise limits unless `of` is "latent".
            of: "latent" is the mean before censoring, "censored" that of the values as
                recorded, and "truncated" that of the values strictly between the limits.
            level: The intervals' confidence level.

        Example:
            >>> master, _ = bc.simulate.census(2000, 0)
            >>> fit = bc.tobit(master, "age ~ white", censored={"age": (None, "limit")})
            >>> new = {"white": [1], "limit": [20]}
            >>> [round(fit.predict(new, of)["estimate"][0]) for of in ("latent", "truncated")]
            [21, 17]
        """
        check_choice("of", of, ("latent", *_MEANS))
        frame, bounds = as_frame(data), self._outcome.bounds
        inputs: dict[str, Column] = {name: name for name in self._regressors.columns}
        if of != "latent":
            others = [name for name in self._outcome.coding.columns if name != bounds.column]
            inputs |= {name: name for name in others} | bounds.inputs
        rows, n_rows = rows_to_predict(narrow(frame, inputs, THE_DATA) if inputs else frame, inputs)
        index, variance = linear_index(self._regressors, rows, self._estimates, self.vcov)
        with_scale = self._regressors.sparse(rows) @ self._full_vcov[:-1, -1]
        mean = Mean(index, np.ones(len(rows)), np.zeros(len(rows)))
        if of != "latent" and len(rows):
            with np.errstate(all="ignore"):
                mean = _MEANS[of](index, self.scale, *self._outcome.limits(rows))
        variance = (
            mean.in_index**2 * variance
            + 2 * mean.in_index * mean.in_scale * with_scale
            + mean.in_scale**2 * self._full_vcov[-1, -1]
        )
        degrees = row_degrees(self._regressors, rows, self.vcov, self._degrees, self._is_survey)
        return prediction_table(rows, n_rows, mean.value, variance, degrees, level)

    def glance(self) -> pl.DataFrame:
        """One row of fit statistics.

        Example:
            >>> rows = {"y": [0, 0, 1, 3, 2, 5], "x": [1, 2, 3, 4, 5, 6]}
            >>> bc.tobit(rows, "y ~ x", censored=(0, None)).glance()["n_censored"][0]
            2
        """
        size = len(self._terms) + 1
        penalties = {"aic": 2.0, "bic": float(np.log(self.n_obs))}
        row = {
            "n_obs": self.n_obs,
            **self._statistics,
            "loglik": self.loglik,
            **{
                name: size * penalty - 2 * self.loglik if self._is_simple else None
                for name, penalty in penalties.items()
            },
            "scale": self.scale,
            "scale_std_error": float(np.sqrt(self._full_vcov[-1, -1])),
            "converged": self.converged,
        }
        return pl.DataFrame([row], schema_overrides=dict.fromkeys(penalties, pl.Float64))

    def summary(self) -> Summary:
        """The fit as text, or as HTML in a notebook.

        Example:
            >>> rows = {"y": [0, 0, 1, 3, 2, 5], "x": [1, 2, 3, 4, 5, 6]}
            >>> bc.tobit(rows, "y ~ x", censored=(0, None)).summary().splitlines()[0]
            'Tobit regression'
        """
        glance = self.glance().row(0, named=True)
        notes = [*self._cautions, *student_note(self._degrees, self._design)]
        return summarise_tobit(self._facts, glance, self.tidy(), notes)
