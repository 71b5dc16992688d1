"""The public function `gmm`."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import overload

import numpy as np
import polars as pl

from bicens._errors import ConvergenceWarning, DataError, warn
from bicens._frames.tables import Column, Data, Frame, as_frame, column_names
from bicens._gmm.auxiliary import Known, KnownMoments, Observed, Truncated, name_known
from bicens._gmm.compare import compare
from bicens._gmm.deferred import Deferred
from bicens._gmm.first_stage import first_stage
from bicens._gmm.fit import GmmFit
from bicens._gmm.moment_counts import check_moments
from bicens._gmm.population import same_population
from bicens._gmm.replicates import replicated
from bicens._gmm.reweighting import Reweighting
from bicens._gmm.solve import GmmSettings, GmmSolution, Method, solve
from bicens._gmm.specification import Coded, ModelLike, Specification
from bicens._gmm.stack import Stack, absorb
from bicens._inference.effective_size import degrees_of_freedom
from bicens._inference.sandwich import describe_vcov
from bicens._limited.flags import FlagsLike, parse_flags
from bicens._limited.regions import IN_MASTER, IN_REFRESHMENT, Box, Limit, Regions, RowKind
from bicens._limited.source import MASTER, REFRESHMENT, LimitedRequest, Source
from bicens._results.fit import as_count
from bicens._results.groups import GroupFits
from bicens._results.regression import fitting
from bicens._results.regression_groups import fit_groups
from bicens._runtime.cautions import keeping_cautions
from bicens._runtime.keywords import also_spelled
from bicens._runtime.options import check_choice, check_count, check_fraction, option
from bicens._sample.keys import By
from bicens._sample.replicates import Replicates, ReplicateScale
from bicens._sample.roster import Clustering
from bicens._sample.weights import WeightChoice


@overload
def gmm(
    master: Data,
    refreshment: Data,
    formula: ModelLike,
    *,
    censored: Box | tuple[Limit, Limit] | None = ...,
    censored_flag: FlagsLike | None = ...,
    truncated: Box | tuple[Limit, Limit] | pl.Expr | None = ...,
    known_moments: KnownMoments | None = ...,
    augment: bool | str = ...,
    weights: Column | None = ...,
    weight_type: WeightChoice = ...,
    cluster: Clustering | None = ...,
    strata: Column | None = ...,
    replicates: Replicates | None = ...,
    replicate_scale: ReplicateScale | None = ...,
    method: Method = ...,
    tol: float = ...,
    max_iter: int = ...,
    by: None = None,
) -> GmmFit: ...
@overload
def gmm(
    master: Data,
    refreshment: Data,
    formula: ModelLike,
    *,
    censored: Box | tuple[Limit, Limit] | None = ...,
    censored_flag: FlagsLike | None = ...,
    truncated: Box | tuple[Limit, Limit] | pl.Expr | None = ...,
    known_moments: KnownMoments | None = ...,
    augment: bool | str = ...,
    weights: Column | None = ...,
    weight_type: WeightChoice = ...,
    cluster: Clustering | None = ...,
    strata: Column | None = ...,
    replicates: Replicates | None = ...,
    replicate_scale: ReplicateScale | None = ...,
    method: Method = ...,
    tol: float = ...,
    max_iter: int = ...,
    by: By,
) -> GroupFits[GmmFit]: ...
@also_spelled(formula="model")
def gmm(
    master: Data,
    refreshment: Data,
    formula: ModelLike,
    *,
    censored: Box | tuple[Limit, Limit] | None = None,
    censored_flag: FlagsLike | None = None,
    truncated: Box | tuple[Limit, Limit] | pl.Expr | None = None,
    known_moments: KnownMoments | None = None,
    augment: bool | str = False,
    weights: Column | None = None,
    weight_type: WeightChoice = None,
    cluster: Clustering | None = None,
    strata: Column | None = None,
    replicates: Replicates | None = None,
    replicate_scale: ReplicateScale | None = None,
    method: Method = "two-step",
    tol: float = 1e-8,
    max_iter: int = 100,
    by: By | None = None,
) -> GmmFit | GroupFits[GmmFit]:
    """Estimate a model from a censored or truncated sample and a clean one of the same population.

    This is the GMM of Devereux and Tripathi (2005), in a form that stays right when values tie
    with their limit. It assumes nothing about the distribution of the errors.

    Args:
        master: The censored or truncated sample. For formulas, a LazyFrame is read in chunks.
        refreshment: The clean sample, with the limits that its rows would have had in the master.
        formula: Such as "log(age) ~ white + C(state) + [school ~ law]", where brackets
            hold endogenous regressors and their instruments; a list or dict of formulas, for a
            system; or `Moments`.
        censored: `{column: (lower, upper)}`, or just the pair if the outcome reads one column.
            A limit is None, a number, a column or an expression, and applies to the raw column.
            A master value at its limit is censored.
        censored_flag: A column of the master that is true in its censored rows, whatever value
            they record; or `{column: flag}`, where several columns are censored.
        truncated: As `censored`, with the limits included in what the master sees; or an
            expression that is true where it can see a row.
        known_moments: Expressions whose mean in the population is known to be zero.
        augment: Whether to use the uncensored regressors and instruments of censored rows. Terms
            such as "x + z" are used as well as those.
        weights: A column of row weights, in both samples.
        weight_type: "frequency" counts repeated rows, and "sampling" marks survey weights.
            By default they count rows, with a warning if they look like a survey's.
        cluster: A column that labels groups of dependent rows, or `TwoWay`. A label means one
            group, whichever sample it is in.
        strata: The column of a survey's strata, likewise.
        replicates: The columns of replicate weights: a list, a selector or a "^pattern$".
        replicate_scale: The factor of each replicate's squared deviation, or one for each.
        method: "two-step", "iterated", or "one-step", which for a formula is 2SLS.
        tol: Iterations end when the estimate moves by less than this many standard errors.
        max_iter: The most iterations.
        by: The column or columns whose groups are fitted separately, in both samples.

    Example:
        >>> master, refreshment = bc.simulate.census(20000, 2000)
        >>> limits = {"age": (None, "limit")}
        >>> fit = bc.gmm(master, refreshment, "log(age) ~ law + white", censored=limits)
        >>> round(fit.coef["white"], 2), round(fit.se["white"], 2)
        (-0.07, 0.01)
    """
    settings, known = _settings(method, tol, max_iter), name_known(known_moments)
    specification = Specification.parse(formula, augment)
    samples = {REFRESHMENT: as_frame(refreshment), MASTER: as_frame(master)}
    names, in_master = column_names(samples[REFRESHMENT]), set(column_names(samples[MASTER]))
    regions = Regions.parse(censored, truncated, specification.outcome_columns(names))
    _check_options(regions, settings, augment=bool(augment), known=bool(known))
    columns = specification.columns([*names, *in_master])
    shared = [name for name in names if name in in_master] if specification.moments else []
    regions = regions.respelled(columns, names)
    request = LimitedRequest(
        columns=columns,
        covariates=specification.columns([*names, *in_master], outcomes=False),
        regions=regions,
        weights=weights,
        weight_type=weight_type,
        cluster=cluster,
        strata=strata,
        replicates=replicates,
        replicate_scale=replicate_scale,
        extras={name: name for name in shared} | known,
        flags=parse_flags(censored_flag, regions),
    ).prepared(samples, in_groups=by is not None)
    estimate = partial(
        _estimate, specification, request, settings, shared, list(known), bool(augment)
    )
    if by is None:
        return estimate(*samples.values())
    # Only the master has the flags, so no one list of columns serves both samples.
    return fit_groups(estimate, samples, by, None if request.flags else [*request.inputs.values()])


@fitting
def _estimate(
    specification: Specification,
    request: LimitedRequest,
    settings: GmmSettings,
    shared: Sequence[str],
    known: Sequence[str],
    augment: bool,
    refreshment: Frame,
    master: Frame,
) -> GmmFit:
    samples = {REFRESHMENT: refreshment, MASTER: master}
    with np.errstate(all="ignore"), keeping_cautions() as cautions:
        source = Source.open(samples, request, in_memory=bool(specification.moments))
        reweighting = Reweighting.of(source)
        coded = specification.code(source, shared, settings)
        stack = _stack(source, coded, reweighting, known, augment)
        compared = list(dict.fromkeys([*request.regions.columns, *request.columns])) or shared
        fit = _fit(stack, coded, settings, known, compared, specification.describe())
    return replace(fit, _cautions=tuple(cautions))


def _settings(method: Method, tol: float, max_iter: int) -> GmmSettings:
    check_choice("method", method, ("two-step", "iterated", "one-step"))
    check_fraction("tol", tol)
    check_count("max_iter", max_iter)
    return GmmSettings(method, tol, max_iter)


def _check_options(regions: Regions, settings: GmmSettings, *, augment: bool, known: bool) -> None:
    if augment and not regions.censored:
        raise DataError(
            f"{option('augment')} uses the other columns of censored rows, and no column is "
            "censored. Leave it out."
        )
    if settings.method == "one-step" and (augment or known):
        raise DataError(
            "Known and augmenting moments act through the optimal weights, which "
            f"{option('method', 'one-step')} does not use. Choose another method."
        )


def _stack(
    source: Source,
    coded: Coded,
    reweighting: Reweighting,
    known_names: Sequence[str],
    augment: bool,
) -> Stack:
    model, known = coded.new_model(), Known(known_names)
    observed = Observed(coded.observed) if coded.observed and reweighting.censored else None
    truncated = Truncated(coded.unlimited, source.request.regions) if coded.unlimited else None
    absorb(source, model, reweighting, known, observed, truncated)
    for watcher in (observed, truncated):
        if watcher:
            watcher.warn_of_blind_spots()
    if augment and reweighting.censored and not (observed and observed.informative().any()):
        warn(
            f"{option('augment')} adds nothing: no uncensored regressor or instrument varies "
            f"among the censored rows. Name uncensored columns, as in {option('augment', 'x + z')}."
        )
    return Stack(source, model, reweighting, known, observed if augment else None)


def _fit(
    stack: Stack,
    coded: Coded,
    settings: GmmSettings,
    known: Sequence[str],
    compared: Sequence[str],
    description: str,
) -> GmmFit:
    source, solution = stack.source, solve(stack, settings, counting=True)
    solution = replicated(stack, coded.new_model, solution, settings)
    if not solution.converged:
        warn(
            f"gmm did not converge. Raise {option('max_iter')}; for a moment function, also try "
            "another start, and check that the moments can all be zero.",
            ConvergenceWarning,
        )
    terms, estimates, vcov = coefficients = solution.coefficients(stack.model)
    strength = first_stage(stack)
    source.forget()
    comparison = partial(compare, source, coded, known, settings, coefficients)
    population = partial(same_population, source, compared)
    j_df = solution.n_moments - len(solution.point)
    assert solution.counts is not None
    degrees = degrees_of_freedom(terms, solution.counts, scheme=source.scheme)
    n_terms = max((len(it.x.names) for it in coded.regressions), default=len(terms))
    check_moments(source, n_terms, 0 if settings.method == "one-step" else j_df, stack.augments)
    covariance = "robust" if source.roster is None else describe_vcov("sandwich", source.scheme)
    return GmmFit(
        n_obs=as_count(source.counts.sum()),
        converged=solution.converged,
        vcov=vcov,
        _terms=tuple(terms),
        _estimates=estimates,
        _degrees=degrees,
        _design=solution.design,
        _nuisance=_nuisance(stack, solution),
        _j_statistic=solution.j_statistic,
        _j_df=j_df,
        _regressors={regression.name: regression.x.coding for regression in coded.regressions},
        _first_stage=strength,
        _comparison=Deferred("compare()", comparison, scans=source.is_lazy),
        _population=Deferred("test_same_population()", population, scans=source.is_lazy),
        _statistics=_statistics(source, solution),
        _facts={
            "Model": description,
            **source.request.regions.describe(),
            "Method": settings.method if j_df else "just identified",
            "Covariance": covariance,
        },
        _notes=_notes(source, stack.reweighting),
    )


def _nuisance(stack: Stack, solution: GmmSolution) -> tuple[tuple[str, float, float], ...]:
    if not stack.reweighting.names:
        totals = stack.source.totals
        return (("K", float(totals[list(IN_REFRESHMENT)].sum() / totals.sum()), np.nan),)
    estimates = stack.split(solution.point)[1].tolist()
    errors = np.sqrt(np.abs(stack.split(np.diag(solution.vcov))[1])).tolist()
    return tuple(zip(stack.reweighting.names, estimates, errors, strict=True))


def _statistics(source: Source, solution: GmmSolution) -> dict[str, object]:
    groups = {
        "n_master": IN_MASTER,
        "n_refreshment": IN_REFRESHMENT,
        "n_censored": (RowKind.CENSORED,),
        "n_hidden": (RowKind.BEYOND, RowKind.OUTSIDE),
    }
    return {
        **{name: as_count(source.counts[list(kinds)].sum()) for name, kinds in groups.items()},
        "n_dropped": source.n_dropped,
        "n_clusters": source.n_clusters,
        "n_moments": solution.n_moments,
        "n_steps": solution.n_steps,
    }


def _notes(source: Source, reweighting: Reweighting) -> tuple[str, ...]:
    notes = []
    if not reweighting.names:
        notes.append("Nothing in the master is censored, so this is the pooled estimate.")
    master, refreshment = (
        source.totals[list(kinds)].sum() / source.counts[list(kinds)].sum()
        for kinds in (IN_MASTER, IN_REFRESHMENT)
    )
    if not 0.5 < master / refreshment < 2:
        notes.append(
            f"The mean sampling weight is {master:.3g} in the master and {refreshment:.3g} in the "
            "refreshment sample. The estimate is valid, but is usually more precise when each "
            "sample's weights are divided by their mean."
        )
    return tuple(notes)
