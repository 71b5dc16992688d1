"""This module has the result of `tobit`.

The latent outcome is normal with mean x'β, the index, and standard deviation σ, the scale.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Literal, Self

import numpy as np
import polars as pl

from bicens._arrays import Floats
from bicens._errors import DataError
from bicens._formulas.coding import Coding, rows_to_predict
from bicens._frames.kept_expressions import refuse_unless_row_wise
from bicens._frames.numbering import THE_DATA
from bicens._frames.rows import Rows
from bicens._frames.tables import Column, Data
from bicens._inference.hypothesis import HypothesisTest
from bicens._inference.restrictions import RestrictionsLike
from bicens._likelihood.ratio_tests import coefficient_test
from bicens._limited.prediction import (
    frame_to_predict,
    linear_index,
    prediction_table,
    row_degrees,
)
from bicens._limited.report import student_note
from bicens._results.expressions import accepts_covariate_expressions
from bicens._results.glance import glance_table, information_criteria
from bicens._results.regression import RegressionFit, coefficient_table, fitting
from bicens._results.storage import NOT_STORED
from bicens._results.summary import Summary
from bicens._runtime.keywords import also_spelled
from bicens._runtime.options import check_choice
from bicens._sample.chunks import select_inputs
from bicens._tobit.effects import average_slopes, row_limits
from bicens._tobit.fitted_tobit import FittedTobit
from bicens._tobit.means import MEANS, Mean
from bicens._tobit.outcome import CensoredOutcome
from bicens._tobit.report import summarise_tobit


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class TobitFit(RegressionFit):
    """A TobitFit is the result of `tobit`. Its coefficients are those of the latent outcome.

    Example:
        >>> master, _ = bc.simulate.census(2000, 0)
        >>> fit = bc.tobit(master, "log(age) ~ white", censored={"age": (None, "limit")})
        >>> round(fit.scale, 1)
        0.2
    """

    loglik: float
    """The weighted log-likelihood at the estimate."""
    scale: float
    """The standard deviation of the latent error."""
    _full_vcov: Floats
    """The covariance of the coefficients and, in the last row and column, the scale."""
    _regressors: Coding
    """The coding of the formula's right-hand side."""
    _outcome: CensoredOutcome
    """The outcome's transform, with its limits of censoring."""
    _is_simple: bool
    """Whether rows are independent and weights are counts, as information criteria require."""
    _statistics: Mapping[str, float]
    """The counts that `glance` reports."""
    _facts: Mapping[str, object]
    """The summary's first lines, which say what was fitted and how."""
    _truncation: CensoredOutcome | None = None
    """The outcome's transform with its limits of truncation, or None if there are none."""
    _slopes: Mapping[str, Floats] | None = None
    """For each kind of mean, its slope in the index averaged over the fitted rows.

    Each average is followed by its derivatives in β and σ. The mapping is empty if Boolean flags
    were given in place of limits, and None in a fit that was stored without it.
    """
    _with_rows: Callable[[], FittedTobit] | None = field(default=None, metadata=NOT_STORED)
    """A function that returns the model with its rows, for a refit. A stored fit has None."""

    @accepts_covariate_expressions
    @also_spelled(of="kind")
    def predict(
        self,
        data: Data | None = None,
        of: Literal["latent", "censored", "truncated", "probability"] = "latent",
        level: float = 0.95,
    ) -> pl.DataFrame:
        """Predict the mean outcome in each row, with its standard error and confidence interval.

        Args:
            data: The regressors, and row-wise limits unless `of` is "latent". A model that needs
                neither gives one row without data.
            of: "latent" is the mean before censoring, "censored" that of the values as
                recorded, and "truncated" that of the values strictly between the limits.
                "probability" is that of lying between them, and so of being uncensored.
            level: The intervals' confidence level.

        Example:
            >>> master, _ = bc.simulate.census(2000, 0)
            >>> fit = bc.tobit(master, "age ~ white", censored={"age": (None, "limit")})
            >>> new = {"white": [1], "limit": [20]}
            >>> [round(fit.predict(new, of)["estimate"][0]) for of in ("latent", "truncated")]
            [21, 17]
        """
        check_choice("of", of, ("latent", *MEANS))
        rows, n_rows = self._read_rows(data, with_limits=of != "latent")
        index, index_variance = linear_index(self._regressors, rows, self._estimates, self.vcov)
        covariance_with_scale = self._regressors.sparse(rows) @ self._full_vcov[:-1, -1]
        mean = Mean(value=index, in_index=np.ones(len(rows)), in_scale=np.zeros(len(rows)))
        if of != "latent" and len(rows):
            with np.errstate(all="ignore"):
                limits = row_limits(rows, self._outcome, self._truncation)
                mean = MEANS[of](index, self.scale, limits)
        # This is the delta method, in the index and the scale.
        variance = (
            mean.in_index**2 * index_variance
            + 2 * mean.in_index * mean.in_scale * covariance_with_scale
            + mean.in_scale**2 * self._full_vcov[-1, -1]
        )
        degrees = row_degrees(self._regressors, rows, self.vcov, self._degrees, self._is_survey)
        table = prediction_table(rows, n_rows, mean.value, variance, degrees, level)
        return _with_logit_intervals(table) if of == "probability" else table

    def marginal_effects(
        self,
        of: Literal["censored", "truncated", "probability"] = "censored",
        data: Data | None = None,
        level: float = 0.95,
    ) -> pl.DataFrame:
        """Return the average slope of a mean of `predict` in each term, in a table like `tidy`.

        Each term moves alone, as if continuous. For the step between two levels, or a column that
        enters several terms, compare predictions. Errors take the regressors as given.

        Args:
            of: As in `predict`.
            data: The rows to average over, equally. By default the fitted ones, by their weights.
            level: The intervals' confidence level.

        Example:
            >>> rows = {"y": [0, 0, 1, 3, 2, 5], "x": [1, 2, 3, 4, 5, 6]}
            >>> bc.tobit(rows, "y ~ x", censored=(0, None)).marginal_effects()["term"].to_list()
            ['x']
        """
        check_choice("of", of, MEANS)
        slopes = self._average_slope(of, data)
        slope = slopes[0]
        slope_gradient = slopes[1:]
        # An effect is slope × β, so the product rule gives its gradient in β and σ.
        n_terms = len(self._terms)
        gradients = slope * np.eye(n_terms, n_terms + 1) + np.outer(self._estimates, slope_gradient)
        variances = (gradients @ self._full_vcov * gradients).sum(axis=1)
        errors = np.sqrt(np.maximum(variances, 0))
        table = coefficient_table(
            self._terms, slope * self._estimates, errors, level, self._degrees, self._is_survey
        )
        return table.filter(pl.col("term") != "Intercept")

    def glance(self) -> pl.DataFrame:
        """Return one row of fit statistics.

        Example:
            >>> rows = {"y": [0, 0, 1, 3, 2, 5], "x": [1, 2, 3, 4, 5, 6]}
            >>> bc.tobit(rows, "y ~ x", censored=(0, None)).glance()["n_censored"][0]
            2
        """
        statistics = {"n_obs": self.n_obs, **self._statistics}
        # Fits that were stored without this count have no constraints.
        n_parameters = statistics.pop("n_parameters", len(self._terms) + 1)
        size = self.n_obs if self._is_simple else None
        row = {
            **statistics,
            "loglik": self.loglik,
            **information_criteria(self.loglik, n_parameters, size),
            "scale": self.scale,
            "scale_std_error": float(np.sqrt(self._full_vcov[-1, -1])),
            "converged": self.converged,
            "n_parameters": n_parameters,
            "vcov": self._facts["Covariance"],
        }
        return glance_table(row)

    @fitting
    def lr_test(self, restrictions: RestrictionsLike) -> HypothesisTest:
        """Test linear restrictions on the coefficients by refitting under them.

        Under weights or clusters the likelihood ratio gets Rao and Scott's correction. The refit
        reads the rows again, which a stored fit does not hold.

        Example:
            >>> rows = {"y": [0, 0, 1, 3, 2, 5], "x": [1, 2, 3, 4, 5, 6]}
            >>> bc.tobit(rows, "y ~ x", censored=(0, None)).lr_test("x").df
            1
        """
        if self._with_rows is None:
            raise DataError(
                "This tobit fit was stored, and so holds no rows for lr_test to refit. Use "
                "wald_test, or fit the model again."
            )
        fitted = self._with_rows()
        with np.errstate(all="ignore"):
            test = coefficient_test(fitted, restrictions, self._degrees)
        fitted.likelihood.source.clear_caches()
        return test

    def summary(self, level: float = 0.95) -> Summary:
        """Return the fit as text, or as HTML in a notebook.

        Example:
            >>> rows = {"y": [0, 0, 1, 3, 2, 5], "x": [1, 2, 3, 4, 5, 6]}
            >>> bc.tobit(rows, "y ~ x", censored=(0, None)).summary().splitlines()[0]
            'Tobit regression'
        """
        glance = self.glance().row(0, named=True)
        notes = [*self._cautions, *student_note(self._degrees, self._design)]
        return summarise_tobit(self._facts, glance, self._summary_table(level), notes)

    def _codings(self) -> Sequence[Coding]:
        """Return the coding of the regressors."""
        return [self._regressors]

    def _without_rows(self) -> Self:
        """Return the fit without the rows that `lr_test` would read."""
        return replace(self, _with_rows=None)

    def _refitting(self, refit: Callable[[], Self]) -> Self:
        """Return the fit with a `lr_test` that calls `refit` to get the rows back."""

        def with_rows() -> FittedTobit:
            """Fit the model again, and return it with its rows."""
            whole = refit()
            assert whole._with_rows is not None
            return whole._with_rows()

        return replace(self, _with_rows=with_rows)

    def _average_slope(self, of: str, data: Data | None) -> Floats:
        """Return a mean's average slope in the index, followed by its derivatives in β and σ.

        The average is over the rows of `data`, or else over the fitted rows.
        """
        if data is not None:
            rows, _ = self._read_rows(data, with_limits=True)
            if not len(rows):
                raise DataError("The data have no complete row to average over.")
            limits = row_limits(rows, self._outcome, self._truncation)
            part = (rows, np.ones(len(rows)), limits)
            estimates = np.append(self._estimates, self.scale)
            return average_slopes([part], self._regressors, estimates, [of])[of]
        if self._slopes is None:
            raise DataError(
                "This fit was stored without its marginal effects. Pass its rows as data=."
            )
        if not self._slopes:
            raise DataError(
                "Marginal effects need every row's limit, which flags do not give. Fit with the "
                "limits themselves."
            )
        return self._slopes[of]

    def _read_rows(self, data: Data | None, *, with_limits: bool) -> tuple[Rows, int]:
        """Return the complete rows of new data, and the number of all their rows.

        The rows hold the regressors and, `with_limits`, whatever the outcome's limits depend on.
        """
        inputs: dict[str, Column] = {name: name for name in self._regressors.columns}
        if with_limits:
            bounds = self._outcome.bounds
            # An outcome such as I(pay / hours) needs its other columns to transform a limit.
            inputs |= {name: name for name in self._outcome.coding.columns if name != bounds.column}
            inputs |= bounds.inputs
            if self._truncation is not None:
                inputs |= self._truncation.bounds.inputs
            refuse_unless_row_wise(inputs.values(), "a limit")
        frame = frame_to_predict(data, inputs.values())
        if inputs:
            frame = select_inputs(frame, inputs, THE_DATA)
        return rows_to_predict(frame, inputs)


def _with_logit_intervals(table: pl.DataFrame) -> pl.DataFrame:
    """Give predicted probabilities intervals that are symmetric in the log odds.

    Such intervals stay within 0 and 1. By the delta method, a half width of h around p is one of
    h / (p (1 − p)) in the log odds.
    """
    probability = pl.col("estimate")
    half_width = pl.col("conf_high") - probability
    # The bounds keep a probability of 0 or 1 from giving NaN.
    logit_half_width = half_width / (probability * (1 - probability)).clip(1e-300)
    odds_factor = logit_half_width.clip(0, 300).exp()
    return table.with_columns(
        conf_low=probability / (probability + (1 - probability) * odds_factor),
        conf_high=probability / (probability + (1 - probability) / odds_factor),
    )
