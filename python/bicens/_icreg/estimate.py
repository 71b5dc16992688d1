"""The public function `icreg`."""

from dataclasses import replace
from functools import partial
from typing import Literal, overload

import polars as pl

from bicens._formulas.parsing import parse_terms
from bicens._frames.tables import Column, Data, as_frame, column_names
from bicens._icreg.fit import IcregFit
from bicens._inference.restrictions import RestrictionsLike
from bicens._inference.sandwich import VcovKind, choose_vcov
from bicens._margins.estimation import (
    SMOOTH_BASELINES,
    MarginChoices,
    SmoothBaseline,
    finish,
    fit_table,
)
from bicens._margins.mle import MAX_ITER
from bicens._margins.model import Link
from bicens._margins.reading import BASELINE_BY, MarginRequest, read_units
from bicens._margins.smooth_baselines import fit_margins
from bicens._margins.steps import half_open, solve_steps
from bicens._results.groups import GroupFits
from bicens._results.regression import fitting
from bicens._runtime.cautions import caution, keeping_cautions
from bicens._runtime.options import check_choice, option
from bicens._sample.keys import By
from bicens._sample.replicates import Replicates, ReplicateScale
from bicens._sample.roster import Clustering
from bicens._sample.weights import WeightChoice
from bicens._times.kinds import TimeLike, as_time


@overload
def icreg(
    data: Data,
    time: TimeLike,
    formula: str = ...,
    *,
    baseline: SmoothBaseline | Literal["nonparametric"] = ...,
    link: Link = ...,
    df: int | None = ...,
    baseline_by: Column | None = ...,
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
    baseline: SmoothBaseline | Literal["nonparametric"] = ...,
    link: Link = ...,
    df: int | None = ...,
    baseline_by: Column | None = ...,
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
    baseline: SmoothBaseline | Literal["nonparametric"] = "spline",
    link: Link = "ph",
    df: int | None = None,
    baseline_by: Column | None = None,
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
    """Regression on one censored time: g(S(t | x)) = s(t) + xβ.

    A positive coefficient means earlier events. With `cluster`, this is the marginal model for
    pairs and larger families, which assumes nothing about their dependence.

    Args:
        data: The table, with a row for each time.
        time: The time, such as `("left", "right")` or `RightCensored("t", "event", entry="age")`.
        formula: The covariates, as a right-hand side.
        baseline: The form of s: a monotone "spline" or "linear" in log time, or "nonparametric"
            (the Cox model). "weibull", "loglogistic" and "lognormal" are linear, with their link.
        link: "ph" (log hazard ratios), "po" (log odds ratios of having failed) or "probit".
        df: The spline's parameters beside its level; 1 is a line. It grows with the events by
            default: 3 for 50, and 5 for 1,000.
        baseline_by: The column whose values each have their own baseline.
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
    check_choice("baseline", baseline, (*SMOOTH_BASELINES, "nonparametric"))
    frame, terms = as_frame(data), parse_terms(formula, constant=False)
    request = MarginRequest(
        times=(as_time(time),),
        formulas=[terms],
        columns=terms.columns(column_names(frame)),
        extras={} if baseline_by is None else {BASELINE_BY: baseline_by},
        baseline_by=baseline_by,
        is_smooth=baseline != "nonparametric",
        weights=weights,
        weight_type=weight_type,
        cluster=cluster,
        strata=strata,
        replicates=replicates,
        replicate_scale=replicate_scale,
    )
    surveyed = request.has_sampling_weights
    kind = choose_vcov(vcov, sampling_weights=surveyed, clustered=request.has_design)
    specification = MarginChoices.checked(baseline, link, df, constraints, kind, max_iter)
    return fit_table(partial(_estimate, specification), frame, request, by)


@fitting
def _estimate(
    specification: MarginChoices, request: MarginRequest, frame: pl.DataFrame
) -> IcregFit:
    with keeping_cautions() as cautions:
        units, reading = read_units(frame, request)
        if specification.baseline == "nonparametric":
            units = replace(units, limits=half_open(units.limits))
            subspace = specification.subspace(reading)
            steps = solve_steps(specification.link, subspace, units, specification.max_iter)
            units, estimate = steps.units, steps.estimate
            if steps.gaps:
                entry = f"{max(steps.gaps):.6g}{reading.unit}"
                caution(
                    f"Every row at risk may have ended before others entered at {entry}, so the "
                    "fitted survival falls to 0 by then. The coefficients stand. For predictions, "
                    f"raise earlier entries to {entry} and drop the rows that ended by then, or "
                    f"use {option('baseline', 'spline')}."
                )
        else:
            estimate = fit_margins(specification, units, reading)
        return IcregFit(**finish(specification, units, reading, estimate, cautions))
