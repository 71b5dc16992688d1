"""The public function `copula` checks its arguments, reads the pairs and fits the model."""

from collections.abc import Mapping
from functools import partial
from typing import overload

import polars as pl

from bicens._copula.dependence import findings
from bicens._copula.extrapolation import LARGELY_UNSEEN, extrapolation
from bicens._copula.families import FamilyName
from bicens._copula.fit import CopulaFit
from bicens._copula.lone_survivors import CopulaRequest, read_pairs
from bicens._copula.margins_check import margin_findings
from bicens._copula.mle import join
from bicens._durations.prediction_times import AXES
from bicens._errors import DataError, DataWarning
from bicens._formulas.parsing import Formula, parse_terms
from bicens._frames.tables import Column, Data, as_frame, column_names
from bicens._inference.restrictions import RestrictionsLike
from bicens._inference.sandwich import VcovKind, choose_vcov
from bicens._likelihood.covariance import Covariance
from bicens._likelihood.errors import with_errors
from bicens._likelihood.findings import Finding
from bicens._margins import baseline_findings
from bicens._margins.fitted_margins import FittedMargins
from bicens._margins.kernel import FAMILIES, Link
from bicens._margins.mle import MAX_ITER, MarginEstimate
from bicens._margins.options import (
    SMOOTH_BASELINES,
    MarginOptions,
    SmoothBaseline,
    fit_table,
)
from bicens._margins.splines.fitted_splines import FittedSplines
from bicens._margins.splines.growth import fit_margins
from bicens._margins.units import PAIR, MarginRequest
from bicens._results.groups import GroupFits
from bicens._results.regression import fitting
from bicens._runtime.cautions import keeping_cautions
from bicens._runtime.options import check_choice, either, option
from bicens._sample.keys import By
from bicens._sample.reading import warn_of_lone_strata
from bicens._sample.replicates import Replicates, ReplicateScale
from bicens._sample.roster import Clustering
from bicens._sample.weights import WeightChoice
from bicens._times.kinds import TimeLike, as_time


@overload
def copula(
    data: Data,
    *times: TimeLike,
    formula: str | Mapping[str, str] = ...,
    pair: Column | None = ...,
    family: FamilyName = ...,
    baseline: SmoothBaseline = ...,
    link: Link | None = ...,
    df: int | None = ...,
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
) -> CopulaFit: ...
@overload
def copula(
    data: Data,
    *times: TimeLike,
    formula: str | Mapping[str, str] = ...,
    pair: Column | None = ...,
    family: FamilyName = ...,
    baseline: SmoothBaseline = ...,
    link: Link | None = ...,
    df: int | None = ...,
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
) -> GroupFits[CopulaFit]: ...
def copula(
    data: Data,
    *times: TimeLike,
    formula: str | Mapping[str, str] = "1",
    pair: Column | None = None,
    family: FamilyName = "frank",
    baseline: SmoothBaseline = "spline",
    link: Link | None = None,
    df: int | None = None,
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
) -> CopulaFit | GroupFits[CopulaFit]:
    """Fit a regression to a pair of censored times: S(s, t | x) = C(S₁(s | x), S₂(t | x)).

    Each margin is a model of `icreg`, so the coefficients are marginal effects, and the copula C
    holds the dependence. A member without a partner counts through its margin, unless it entered
    late: being alone may then mean that the partner has failed, so it is left out with a warning.
    The families are those of Clayton (1978), Frank (1979), Gumbel (1960) and Joe (1993), the
    Gaussian, and BB1 (Joe 1997).

    Args:
        data: The table.
        *times: One time, with `pair`: a row is a member, and both members share one margin. Or
            two: a row is a pair, and the margins' terms are named `first.x` and `second.x`.
        formula: The covariates, as a right-hand side. With two times it may be a dict with the
            keys "first" and "second"; a margin that is left out has no covariates.
        pair: The column that says which two rows belong together.
        family: "clayton", "frank", "gumbel", "joe", "gaussian", "bb1" or "independent". Only
            Frank's and the Gaussian can be negative.
        baseline: A monotone "spline" or "linear" in log time. "weibull", "loglogistic" and
            "lognormal" are linear, with their link.
        link: "ph" (log hazard ratios), "po" (log odds ratios of having failed) or "probit". The
            default is "ph", unless the baseline has its own.
        df: The spline's parameters beside its level; 1 is a line. By default it starts at 3 for
            50 events and 5 for 1,000, and grows if the data reject that spline.
        constraints: Linear equations in the coefficients, such as "first.x = second.x".
        vcov: "observed", "opg" or "sandwich". The default is "observed", or "sandwich" with
            a design or sampling weights.
        cluster: The column that marks groups of pairs that are not independent, or `TwoWay`.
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
        >>> fit = bc.copula(eyes, ("left", "right"), formula="x + z", pair="id", family="clayton")
        >>> round(fit.coef["z"], 1), round(fit.glance()["kendall"].item(), 1)
        (-0.3, 0.5)
    """
    check_choice("family", family, FAMILIES)
    if str(baseline) in ("nonparametric", "cox"):
        raise DataError(
            f"A copula's baselines are smooth. For the Cox model of pairs use icreg, with "
            f"{option('baseline', 'cox')} and the pairs as {option('cluster')}; or raise the "
            f"spline's {option('df')}."
        )
    check_choice("baseline", baseline, SMOOTH_BASELINES)
    if len(times) != (2 if pair is None else 1):
        hint = f"; name the formula, as in formula={times[-1]!r}" if _ends_in_text(times) else ""
        raise DataError(
            f"copula takes one time with {option('pair')}, where a row is a member, or two times "
            f"without it, where a row is a pair. It was given {len(times)}{hint}."
        )
    if _ends_in_text(times):
        raise DataError(f"Name the formula, as in formula={times[-1]!r}, and the pairs with pair=.")
    frame = as_frame(data)
    formulas = _parse_formulas(formula, len(times))
    by_margin = [terms.columns(column_names(frame)) for terms in formulas]
    shared = [name for name in by_margin[0] if all(name in columns for columns in by_margin)]
    unshared = {name: name for columns in by_margin for name in columns if name not in shared}
    warn_of_lone_strata(
        strata,
        (weights, weight_type, cluster, replicates),
        "they all share each margin's baseline",
        f"For a baseline in each, use {option('by')}, or {option('baseline_by')} in icreg.",
    )
    if strata is not None and cluster is None:
        cluster = pair
    request = CopulaRequest(
        times=tuple(map(as_time, times)),
        formulas=formulas,
        columns=shared,
        extras=unshared if pair is None else {PAIR: pair},
        pair=pair,
        is_smooth=True,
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
    return fit_table(partial(_estimate, options, family), frame, request, by)


def _ends_in_text(times: tuple[object, ...]) -> bool:
    """Say whether the last positional argument looks like a formula, given in place of a time."""
    return len(times) > 1 and isinstance(times[-1], str) and not isinstance(times[0], str)


def _parse_formulas(formula: str | Mapping[str, str], n_margins: int) -> list[Formula]:
    """Return a parsed formula for each margin, from one text or a dict by the margins' names."""
    if not isinstance(formula, Mapping):
        return [parse_terms(formula, constant=False)] * n_margins
    if n_margins == 1:
        raise DataError(
            f"With {option('pair')} both members share one margin, and so one formula. For margins "
            f"that differ, give two times in one row; {either('bicens.pairs', '--pair-by')} "
            "reshapes the table."
        )
    if unknown := [key for key in formula if key not in AXES]:
        raise DataError(
            f"formula has the key {unknown[0]!r}; the margins are 'first' and 'second'."
        )
    return [parse_terms(formula.get(axis, "1"), constant=False) for axis in AXES]


@fitting
def _estimate(
    options: MarginOptions, family: str, request: MarginRequest, frame: pl.DataFrame
) -> CopulaFit:
    """Fit one table or one of its groups: first the margins alone, and then with the copula."""
    assert isinstance(request, CopulaRequest)
    with keeping_cautions() as cautions:
        units, reading = read_pairs(frame, request, family)
        if family != "independent" and not units.is_seen.all(axis=0).any():
            raise DataError(
                "No pair has both its times, so the data say nothing of their dependence. Check "
                "that the members of a pair are matched, or fit the margin alone with icreg."
            )
        margins = fit_margins(options, units, reading)
        estimate = join(margins, units, family, options.max_iter)
        fitted = FittedSplines(units, reading, estimate, Covariance.observed(estimate.directions))
        fitted, errors = with_errors(fitted, options.vcov)
        reports = _findings(margins, fitted)
        reports += baseline_findings.findings(fitted, options.max_iter)
    return CopulaFit._assemble(
        fitted,
        errors,
        reports,
        cautions,
        baseline=options.baseline,
        constraints=options.constraints,
    )


def _findings(margins: MarginEstimate, fitted: FittedMargins) -> list[Finding]:
    """Collect what the user must be told of the dependence, and of its effect on the margins."""
    reports = findings(fitted) + margin_findings(margins, fitted)
    families = extrapolation(fitted, above=LARGELY_UNSEEN)
    text = None if families is None else families.warning()
    if text is not None:
        reports.append(Finding(text, DataWarning))
    return reports
