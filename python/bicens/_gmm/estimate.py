"""This module has the public function `gmm`, which checks the arguments and starts the fit."""

from functools import partial
from typing import overload

import polars as pl

from bicens._errors import DataError
from bicens._frames.tables import Column, Data, as_frame, column_names
from bicens._gmm.auxiliary import KnownMoments, name_known_moments
from bicens._gmm.fit import GmmFit
from bicens._gmm.fitting import GmmProblem, fit_samples
from bicens._gmm.solve import GmmSettings, Method
from bicens._gmm.specification import ModelLike, Specification
from bicens._inference.restrictions import RestrictionsLike
from bicens._limited.flags import FlagsLike, parse_flags
from bicens._limited.regions import Box, Limit, Regions
from bicens._limited.source import MASTER, REFRESHMENT, LimitedRequest
from bicens._results.groups import GroupFits
from bicens._results.regression_groups import fit_groups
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
    constraints: RestrictionsLike | None = ...,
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
    constraints: RestrictionsLike | None = ...,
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
    constraints: RestrictionsLike | None = None,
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
        constraints: Linear equations in the coefficients, such as "x = z". Every moment is kept,
            so each equation adds a degree of freedom to the J test.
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
    settings = _checked_settings(method, tol, max_iter)
    known = name_known_moments(known_moments)
    specification = Specification.parse(formula, augment, constraints)
    samples = {REFRESHMENT: as_frame(refreshment), MASTER: as_frame(master)}
    in_refreshment = column_names(samples[REFRESHMENT])
    in_master = set(column_names(samples[MASTER]))
    available = [*in_refreshment, *in_master]
    regions = Regions.parse(censored, truncated, specification.outcome_columns(in_refreshment))
    _check_auxiliary_moments(regions, settings, augment=bool(augment), known=bool(known))
    columns = specification.columns(available)
    shared = [name for name in in_refreshment if name in in_master] if specification.moments else []
    regions = regions.respelled(columns, in_refreshment)
    request = LimitedRequest(
        columns=columns,
        covariates=specification.columns(available, outcomes=False),
        regions=regions,
        weights=weights,
        weight_type=weight_type,
        cluster=cluster,
        strata=strata,
        replicates=replicates,
        replicate_scale=replicate_scale,
        extras={name: name for name in shared} | known,
        flags=parse_flags(censored_flag, regions),
    ).prepared(samples, by=by)
    problem = GmmProblem(
        specification=specification,
        request=request,
        settings=settings,
        shared_columns=shared,
        known_moments=list(known),
        augment=bool(augment),
    )
    if by is None:
        return fit_samples(problem, samples[REFRESHMENT], samples[MASTER])
    # Only the master has the flags, so no one list of columns serves both samples.
    needed = None if request.flags else list(request.inputs.values())
    return fit_groups(partial(fit_samples, problem), samples, by, needed)


def _checked_settings(method: Method, tol: float, max_iter: int) -> GmmSettings:
    """Return the solver's settings, or refuse one that is not valid."""
    check_choice("method", method, ("two-step", "iterated", "one-step"))
    check_fraction("tol", tol)
    check_count("max_iter", max_iter)
    return GmmSettings(method, tol, max_iter)


def _check_auxiliary_moments(
    regions: Regions, settings: GmmSettings, *, augment: bool, known: bool
) -> None:
    """Refuse augmenting or known moments where they could have no effect."""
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
