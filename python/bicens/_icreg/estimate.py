"""This module holds `icreg`, which checks its options and chooses the likelihood to maximise."""

from functools import partial
from typing import Literal, TypeAlias, overload

import numpy as np
import polars as pl

from bicens._durations.reading import Reading
from bicens._durations.sample import DurationSample
from bicens._errors import DataError
from bicens._formulas.parsing import parse_terms
from bicens._frames.tables import Column, Data, as_frame, column_names, label
from bicens._icreg.fit import IcregFit
from bicens._inference.restrictions import RestrictionsLike
from bicens._inference.sandwich import VcovKind, choose_vcov
from bicens._likelihood.covariance import Covariance
from bicens._likelihood.errors import with_errors
from bicens._margins.baseline_findings import findings, instead_of_many_baselines
from bicens._margins.cox.fitted_cox import fit_cox
from bicens._margins.cox.risk_sets import TIES, Ties, is_right_censored
from bicens._margins.kernel import Link
from bicens._margins.marginal_model import MarginalModel
from bicens._margins.mle import MAX_ITER
from bicens._margins.options import (
    SMOOTH_BASELINES,
    MarginOptions,
    SmoothBaseline,
    fit_table,
)
from bicens._margins.splines.fitted_splines import FittedSplines
from bicens._margins.splines.growth import fit_margins
from bicens._margins.steps.fitted_steps import FittedSteps
from bicens._margins.steps.solver import half_open, solve_steps
from bicens._margins.units import MarginRequest, baseline_inputs, read_units
from bicens._results.groups import GroupFits
from bicens._results.regression import fitting
from bicens._runtime.cautions import caution, keeping_cautions
from bicens._runtime.options import check_choice, option
from bicens._sample.keys import By, key_columns
from bicens._sample.reading import warn_of_lone_strata
from bicens._sample.replicates import Replicates, ReplicateScale
from bicens._sample.roster import Clustering
from bicens._sample.weights import WeightChoice
from bicens._times.kinds import TimeLike, as_time

Baseline: TypeAlias = SmoothBaseline | Literal["cox", "nonparametric"]

# The full likelihood has parameters for each baseline. The partial one takes any number.
_MOST_BASELINES = 200


@overload
def icreg(
    data: Data,
    time: TimeLike,
    formula: str = ...,
    *,
    baseline: Baseline = ...,
    link: Link | None = ...,
    df: int | None = ...,
    ties: Ties | None = ...,
    baseline_by: By | None = ...,
    constraints: RestrictionsLike | None = ...,
    vcov: VcovKind | None = ...,
    cluster: Clustering | None = ...,
    strata: Column | None = ...,
    replicates: Replicates | None = ...,
    replicate_scale: ReplicateScale | None = ...,
    weights: Column | None = ...,
    weight_type: WeightChoice = ...,
    max_iter: int = ...,
    by: None = None,
) -> IcregFit: ...
@overload
def icreg(
    data: Data,
    time: TimeLike,
    formula: str = ...,
    *,
    baseline: Baseline = ...,
    link: Link | None = ...,
    df: int | None = ...,
    ties: Ties | None = ...,
    baseline_by: By | None = ...,
    constraints: RestrictionsLike | None = ...,
    vcov: VcovKind | None = ...,
    cluster: Clustering | None = ...,
    strata: Column | None = ...,
    replicates: Replicates | None = ...,
    replicate_scale: ReplicateScale | None = ...,
    weights: Column | None = ...,
    weight_type: WeightChoice = ...,
    max_iter: int = ...,
    by: By,
) -> GroupFits[IcregFit]: ...
def icreg(
    data: Data,
    time: TimeLike,
    formula: str = "1",
    *,
    baseline: Baseline = "spline",
    link: Link | None = None,
    df: int | None = None,
    ties: Ties | None = None,
    baseline_by: By | None = None,
    constraints: RestrictionsLike | None = None,
    vcov: VcovKind | None = None,
    cluster: Clustering | None = None,
    strata: Column | None = None,
    replicates: Replicates | None = None,
    replicate_scale: ReplicateScale | None = None,
    weights: Column | None = None,
    weight_type: WeightChoice = None,
    max_iter: int = MAX_ITER,
    by: By | None = None,
) -> IcregFit | GroupFits[IcregFit]:
    """Fit a regression of one censored time: g(S(t | x)) = s(t) + xβ.

    A positive coefficient means earlier events. With `cluster`, this is the marginal model for
    pairs and larger families, which assumes nothing about their dependence.

    Args:
        data: The table, with a row for each time.
        time: The time, such as `("left", "right")` or `RightCensored("t", "event", entry="age")`.
        formula: The covariates, as a right-hand side.
        baseline: The form of s: a monotone "spline" or "linear" in log time, or "nonparametric"
            steps. "weibull", "loglogistic" and "lognormal" are linear, with their link. "cox" is
            Cox's model: by the partial likelihood if every time is exact or right-censored, and
            otherwise by the full likelihood of "nonparametric".
        link: "ph" (log hazard ratios), "po" (log odds ratios of having failed) or "probit". The
            default is "ph", unless the baseline has its own.
        df: The spline's parameters beside its level; 1 is a line. By default it starts at 3 for
            50 events and 5 for 1,000, and grows if the data reject that spline.
        ties: How Cox's partial likelihood takes tied events: "efron", the default, or "breslow".
        baseline_by: The column whose values each have their own baseline, as `strata()` in R.
            With a list of columns, each combination of their values has one.
        constraints: Linear equations in the coefficients, such as "x = z".
        vcov: "observed", "opg" or "sandwich". The default is "observed", or "sandwich" with
            a design or sampling weights.
        cluster: The column that marks groups of rows that are not independent, or `TwoWay`.
        strata: The column of a survey's strata.
        replicates: The columns of replicate weights: a list, a selector or a "^pattern$".
        replicate_scale: The factor of each replicate's squared deviation, or one for each.
        weights: The column of row weights.
        weight_type: "frequency" (the same as repeating rows) or "sampling" (survey weights).
            Left out, it is "frequency", with a warning if the weights do not look like counts.
        max_iter: The most Newton steps to take.
        by: The column or columns whose groups are fitted separately.

    Example:
        >>> eyes, truth = bc.simulate.eyes(2000)
        >>> fit = bc.icreg(eyes, ("left", "right"), "x + z", cluster="id")
        >>> round(fit.coef["z"], 1), truth["z"]
        (-0.3, -0.3)
    """
    check_choice("baseline", baseline, (*SMOOTH_BASELINES, "cox", "nonparametric"))
    if ties is not None:
        check_choice("ties", ties, TIES)
        if baseline != "cox":
            raise DataError(f"{option('ties')} goes only with {option('baseline', 'cox')}.")
    if baseline_by is None and strata is not None:
        warn_of_lone_strata(
            strata,
            (weights, weight_type, cluster, replicates),
            "they all share one baseline",
            f"For a baseline in each, give {option('baseline_by', label(strata))} in its place.",
        )
    frame = as_frame(data)
    terms = parse_terms(formula, constant=False)
    baseline_columns = _baseline_columns(baseline_by)
    request = MarginRequest(
        times=(as_time(time),),
        formulas=[terms],
        columns=terms.columns(column_names(frame)),
        extras=baseline_inputs(baseline_columns),
        baseline_by=baseline_columns,
        is_smooth=baseline in SMOOTH_BASELINES,
        weights=weights,
        weight_type=weight_type,
        cluster=cluster,
        strata=strata,
        replicates=replicates,
        replicate_scale=replicate_scale,
    )
    vcov_kind = choose_vcov(
        vcov, sampling_weights=request.has_sampling_weights, clustered=request.has_design
    )
    options = MarginOptions.checked(baseline, link, df, constraints, vcov_kind, max_iter)
    return fit_table(partial(_estimate, options, ties), frame, request, by)


def _baseline_columns(baseline_by: By | None) -> tuple[Column, ...]:
    """Return the columns of `baseline_by`, which may be one column or a list of them."""
    if baseline_by is None:
        return ()
    if isinstance(baseline_by, list | tuple) and not baseline_by:
        raise DataError(
            f"{option('baseline_by')} names no column. Give at least one, or leave it out."
        )
    return tuple(key_columns(baseline_by))


@fitting
def _estimate(
    options: MarginOptions, ties: Ties | None, request: MarginRequest, frame: pl.DataFrame
) -> IcregFit:
    """Fit one table, or one of its groups."""
    with keeping_cautions() as cautions:
        units, reading = read_units(frame, request)
        fitted, errors = with_errors(_maximise(options, ties, units, reading), options.vcov)
    return IcregFit._assemble(
        fitted,
        errors,
        findings(fitted, options.max_iter),
        cautions,
        baseline=options.baseline,
        constraints=options.constraints,
    )


def _maximise(
    options: MarginOptions, ties: Ties | None, units: DurationSample, reading: Reading
) -> MarginalModel:
    """Fit by the partial likelihood, or by the full one with step or spline baselines.

    The partial likelihood serves `baseline="cox"` where every time is exact or right-censored.
    """
    if options.baseline == "cox" and is_right_censored(units):
        subspace = reading.subspace(options.constraints)
        return fit_cox(units, reading, subspace, ties or "efron", options.vcov, options.max_iter)
    if ties is not None:
        caution(
            f"{option('ties')} has no effect here. Some times are bracketed or left-censored, "
            "so the fit is by the full likelihood, which needs no approximation. Leave it out."
        )
    is_smooth = options.baseline in SMOOTH_BASELINES
    _check_baselines(units, reading, is_smooth=is_smooth)
    if not is_smooth:
        return _fit_steps(options, units, reading)
    estimate = fit_margins(options, units, reading)
    return FittedSplines(units, reading, estimate, Covariance.observed(estimate.directions))


def _check_baselines(units: DurationSample, reading: Reading, *, is_smooth: bool) -> None:
    """Refuse values of `baseline_by` that the full likelihood cannot take."""
    strata = reading.strata
    if strata is None:
        return
    if len(strata) > _MOST_BASELINES:
        subject = "The combination" if reading.crossed_columns else "Column"
        raise DataError(
            f"{subject} {strata.name!r} has {len(strata):,} values, and {option('baseline_by')} "
            f"takes at most {_MOST_BASELINES} in a full likelihood. "
            f"{instead_of_many_baselines(units)}"
        )
    events = np.bincount(units.regressors[0].strata, np.isfinite(units.limits.right[0]))
    if is_smooth and not events.all():
        raise DataError(
            f"No row whose {strata.name!r} is {strata[int(events.argmin())]!r} has an event, so "
            "that baseline cannot be smooth. Merge it with another, leave its rows out, or use "
            f"{option('baseline', 'cox')}."
        )


def _fit_steps(options: MarginOptions, units: DurationSample, reading: Reading) -> FittedSteps:
    """Fit step baselines by the full likelihood, and warn if the risk set ever empties."""
    units = half_open(units)
    subspace = reading.subspace(options.constraints)
    steps = solve_steps(options.link, subspace, units, options.max_iter)
    if steps.gaps:
        entry = f"{max(steps.gaps):.6g}{reading.unit}"
        caution(
            f"Every row at risk may have ended before others entered at {entry}, so the "
            "fitted survival falls to 0 by then. The coefficients stand. For predictions, "
            f"raise earlier entries to {entry} and drop the rows that ended by then, or "
            f"use {option('baseline', 'spline')}."
        )
    covariance = Covariance.observed(steps.estimate.directions)
    return FittedSteps(steps.units, reading, steps.estimate, covariance)
