"""Censored normal regression."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from typing import Literal, overload

import numpy as np
import polars as pl

from bicens._arrays import Floats
from bicens._errors import ConvergenceWarning, DataError, warn
from bicens._gmm.chunks import narrow
from bicens._gmm.linear import Regression
from bicens._gmm.outcome import CensoredOutcome
from bicens._gmm.prediction import linear_index, prediction_table
from bicens._gmm.regions import Box, Limit, Regions, Stratum
from bicens._gmm.report import count, summarise_tobit
from bicens._gmm.source import Request, Source
from bicens._gmm.terms import learn_codings
from bicens._gmm.tobit_likelihood import maximise_tobit
from bicens._gmm.tobit_means import Mean, censored_mean, truncated_mean
from bicens._input.coding import Coding, rows_to_predict
from bicens._input.formulas import Equation, parse_equation
from bicens._input.frames import Column, Data, Frame, as_frame, column_names
from bicens._input.keys import By
from bicens._input.numbering import THE_DATA
from bicens._input.options import check_choice, check_count
from bicens._input.weights import WeightType
from bicens._shared.covariance import VcovKind, choose_vcov, describe_vcov
from bicens._shared.groups import GroupFits
from bicens._shared.regression import RegressionFit, fitting
from bicens._shared.regression_groups import fit_groups
from bicens._shared.summary import Summary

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
    _statistics: Mapping[str, float]
    _facts: Mapping[str, object]

    def predict(
        self,
        data: Data,
        kind: Literal["latent", "censored", "truncated"] = "latent",
        level: float = 0.95,
    ) -> pl.DataFrame:
        """The mean outcome in each row, with its standard error and confidence interval.

        Args:
            data: The regressors, and row-wise limits unless `kind` is "latent".
            kind: "latent" is the mean before censoring, "censored" that of the values as
                recorded, and "truncated" that of the values strictly between the limits.
            level: The intervals' confidence level.

        Example:
            >>> master, _ = bc.simulate.census(2000, 0)
            >>> fit = bc.tobit(master, "age ~ white", censored={"age": (None, "limit")})
            >>> new = {"white": [1], "limit": [20]}
            >>> [round(fit.predict(new, kind)["estimate"][0]) for kind in ("latent", "truncated")]
            [21, 17]
        """
        check_choice("kind", kind, ("latent", *_MEANS))
        frame, bounds = as_frame(data), self._outcome.bounds
        inputs: dict[str, Column] = {name: name for name in self._regressors.columns}
        if kind != "latent":
            others = [name for name in self._outcome.coding.columns if name != bounds.column]
            inputs |= {name: name for name in others} | bounds.inputs
        rows, n_rows = rows_to_predict(narrow(frame, inputs, THE_DATA) if inputs else frame, inputs)
        index, variance = linear_index(self._regressors, rows, self._estimates, self.vcov)
        with_scale = self._regressors.sparse(rows) @ self._full_vcov[:-1, -1]
        mean = Mean(index, np.ones(len(rows)), np.zeros(len(rows)))
        if kind != "latent":
            with np.errstate(all="ignore"):
                mean = _MEANS[kind](index, self.scale, *self._outcome.limits(rows))
        variance = (
            mean.in_index**2 * variance
            + 2 * mean.in_index * mean.in_scale * with_scale
            + mean.in_scale**2 * self._full_vcov[-1, -1]
        )
        return prediction_table(rows, n_rows, mean.value, variance, level)

    def glance(self) -> pl.DataFrame:
        """One row of fit statistics.

        Example:
            >>> rows = {"y": [0, 0, 1, 3, 2, 5], "x": [1, 2, 3, 4, 5, 6]}
            >>> bc.tobit(rows, "y ~ x", censored=(0, None)).glance()["n_censored"][0]
            2
        """
        size = len(self._terms) + 1
        row = {
            "n_obs": self.n_obs,
            **self._statistics,
            "loglik": self.loglik,
            "aic": 2 * size - 2 * self.loglik,
            "bic": size * float(np.log(self.n_obs)) - 2 * self.loglik,
            "scale": self.scale,
            "scale_std_error": float(np.sqrt(self._full_vcov[-1, -1])),
            "converged": self.converged,
        }
        return pl.DataFrame([row])

    def summary(self) -> Summary:
        """The fit as text, or as HTML in a notebook.

        Example:
            >>> rows = {"y": [0, 0, 1, 3, 2, 5], "x": [1, 2, 3, 4, 5, 6]}
            >>> bc.tobit(rows, "y ~ x", censored=(0, None)).summary().splitlines()[0]
            'Tobit regression'
        """
        return summarise_tobit(self._facts, self.glance().row(0, named=True), self.tidy())


@overload
def tobit(
    data: Data,
    formula: str,
    *,
    censored: Box | tuple[Limit, Limit],
    weights: Column | None = ...,
    weight_type: WeightType = ...,
    vcov: VcovKind | None = ...,
    cluster: Column | None = ...,
    max_iter: int = ...,
    by: None = None,
) -> TobitFit: ...
@overload
def tobit(
    data: Data,
    formula: str,
    *,
    censored: Box | tuple[Limit, Limit],
    weights: Column | None = ...,
    weight_type: WeightType = ...,
    vcov: VcovKind | None = ...,
    cluster: Column | None = ...,
    max_iter: int = ...,
    by: By,
) -> GroupFits[TobitFit]: ...
def tobit(
    data: Data,
    formula: str,
    *,
    censored: Box | tuple[Limit, Limit],
    weights: Column | None = None,
    weight_type: WeightType = "frequency",
    vcov: VcovKind | None = None,
    cluster: Column | None = None,
    max_iter: int = 100,
    by: By | None = None,
) -> TobitFit | GroupFits[TobitFit]:
    """Regress an outcome with normal errors that is censored at one limit or two.

    Args:
        data: A table. A LazyFrame is read in chunks, once for each iteration.
        formula: Such as "log(age) ~ white + C(state)".
        censored: `{column: (lower, upper)}`, or just the pair if the outcome reads one column.
            A limit is None, a number, a column or an expression. Limits apply to the raw column,
            and a value at its limit is censored.
        weights: A column of row weights.
        weight_type: "frequency" counts repeated rows, and "sampling" marks survey weights.
        vcov: "observed", "opg" or "sandwich". The default is "observed", and "sandwich" with
            sampling weights or clusters.
        cluster: A column that labels groups of dependent rows.
        max_iter: The most Newton steps.
        by: The column or columns whose groups are fitted separately.

    Example:
        >>> master, _ = bc.simulate.census(2000, 0)
        >>> fit = bc.tobit(master, "log(age) ~ white", censored={"age": (None, "limit")})
        >>> list(fit.coef)
        ['Intercept', 'white']
    """
    check_count("max_iter", max_iter)
    kind = choose_vcov(
        vcov,
        sampling_weights=weights is not None and weight_type == "sampling",
        clustered=cluster is not None,
    )
    frame, equation = as_frame(data), parse_equation(formula)
    if equation.instruments is not None:
        raise DataError("tobit takes no instruments. Use gmm with a refreshment sample.")
    names = column_names(frame)
    outcome_columns = equation.outcome.columns(names)
    if isinstance(censored, tuple | list) and len(outcome_columns) == 1:
        censored = {outcome_columns[0]: censored}
    covariates = equation.regressors.columns(names)
    columns = outcome_columns + covariates
    regions = Regions.parse(censored, None).respelled(columns, names)  # type: ignore[arg-type]
    request = Request(columns, covariates, regions, weights, weight_type, cluster)
    estimate = partial(_estimate, equation, request, kind, max_iter)
    if by is None:
        return estimate(frame)
    return fit_groups(estimate, {THE_DATA: frame}, by, list(request.inputs.values()))


@fitting
def _estimate(
    equation: Equation, request: Request, kind: VcovKind, max_iter: int, frame: Frame
) -> TobitFit:
    source, regions = Source.open({THE_DATA: frame}, request), request.regions
    if not source.totals[Stratum.MASTER]:
        raise DataError(
            f"Every row is censored ({regions.describe()['Censored']}), so nothing shows the "
            "outcome's scale. Check the limits."
        )
    with np.errstate(all="ignore"):
        codings, pilot = learn_codings([equation.outcome, equation.regressors], source)
        regression = Regression.of("", equation, codings, pilot)
        outcome = CensoredOutcome.of(codings[0], codings[1], regions, pilot)
        solution = maximise_tobit(source, regression, outcome, kind, max_iter)
    if not solution.converged:
        warn(
            f"tobit stopped after {solution.n_iter} steps without converging. Raise max_iter, or "
            "check that there are more uncensored rows than terms.",
            ConvergenceWarning,
        )
    return TobitFit(
        n_obs=count(source.counts.sum()),
        converged=solution.converged,
        vcov=solution.vcov[:-1, :-1],
        loglik=solution.loglik,
        scale=float(solution.estimates[-1]),
        _terms=tuple(codings[1].names),
        _estimates=solution.estimates[:-1],
        _full_vcov=solution.vcov,
        _regressors=codings[1],
        _outcome=outcome,
        _statistics={
            "n_censored": count(source.counts[Stratum.CENSORED]),
            "n_dropped": source.n_dropped,
            "n_iter": solution.n_iter,
        },
        _facts={
            "Model": equation.text,
            **regions.describe(),
            "Covariance": describe_vcov(kind, source.n_clusters),
        },
    )
