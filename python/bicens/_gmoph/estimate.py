"""The public function `gmoph` checks its arguments, reads the pairs and fits the model."""

from collections.abc import Iterable, Mapping
from functools import partial
from typing import Any, Literal, TypeAlias, cast, overload

import polars as pl

from bicens._durations.reading import Reading
from bicens._errors import DataError
from bicens._frames.numbering import THE_DATA
from bicens._frames.tables import Column, Data, as_frame, column_names
from bicens._gmoph.breaks import QUANTILES, choose_pieces, refuse_unreached
from bicens._gmoph.fit import GmophFit
from bicens._gmoph.fitted_shocks import FittedShocks
from bicens._gmoph.hazards import Pieces
from bicens._gmoph.min_chi2 import minimise_chi_square
from bicens._gmoph.mle import Solution, busiest_piece
from bicens._gmoph.model import FORMS, ParameterIndex, ShockModel
from bicens._gmoph.reading import PairRequest, parse_formulas, read_pairs
from bicens._gmoph.sample import PairSample
from bicens._gmoph.shock_findings import findings
from bicens._gmoph.starts import search
from bicens._inference.restrictions import RestrictionsLike
from bicens._inference.sandwich import VcovKind, choose_vcov
from bicens._likelihood.covariance import Covariance
from bicens._likelihood.errors import Errors, with_errors
from bicens._results.groups import GroupFits
from bicens._results.regression import fitting
from bicens._results.regression_groups import fit_groups
from bicens._runtime.cautions import keeping_cautions
from bicens._runtime.options import check_choice, check_count, option
from bicens._sample.keys import By
from bicens._sample.reading import warn_of_lone_strata
from bicens._sample.replicates import Replicates, ReplicateScale
from bicens._sample.roster import Clustering
from bicens._sample.streaming import Condensed, condense
from bicens._sample.weights import WeightChoice
from bicens._times.intervals import columns_of
from bicens._times.kinds import TimeLike, as_time

Baseline: TypeAlias = Literal["piecewise", "proportional", "weibull", "exponential"]
BASELINES = ("piecewise", "proportional", "weibull", "exponential")


@overload
def gmoph(
    data: Data,
    first: TimeLike,
    second: TimeLike,
    formula: str | Mapping[str, str] = ...,
    *,
    breaks: Iterable[Any] | None = ...,
    method: Literal["mle", "min-chi2"] = ...,
    baseline: Baseline = ...,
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
) -> GmophFit: ...
@overload
def gmoph(
    data: Data,
    first: TimeLike,
    second: TimeLike,
    formula: str | Mapping[str, str] = ...,
    *,
    breaks: Iterable[Any] | None = ...,
    method: Literal["mle", "min-chi2"] = ...,
    baseline: Baseline = ...,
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
) -> GroupFits[GmophFit]: ...
def gmoph(
    data: Data,
    first: TimeLike,
    second: TimeLike,
    formula: str | Mapping[str, str] = "1",
    *,
    breaks: Iterable[Any] | None = None,
    method: Literal["mle", "min-chi2"] = "mle",
    baseline: Baseline = "piecewise",
    constraints: RestrictionsLike | None = None,
    vcov: VcovKind | None = None,
    cluster: Clustering | None = None,
    strata: Column | None = None,
    replicates: Replicates | None = None,
    replicate_scale: ReplicateScale | None = None,
    weights: Column | None = None,
    weight_type: WeightChoice = None,
    max_iter: int = 200,
    by: By | None = None,
) -> GmophFit | GroupFits[GmophFit]:
    """Fit the Marshall–Olkin proportional hazards model to pairs of censored durations.

    Three independent shocks end the first duration, the second, or both at once. Each has its own
    baseline hazard and its own coefficients, named `first.x`, `second.x` and `both.x`. This is
    An's (1996) generalisation of the model of Marshall and Olkin (1967).

    Args:
        data: The table, with a row per pair. A LazyFrame's equal rows are counted as it is read.
        first: The first duration, such as `("left", "right")` or `RightCensored("t", "event")`.
        second: The second duration, on the same clock.
        formula: A right-hand side for all three shocks, or a dict with any of the keys "first",
            "second" and "both". A shock that is left out has no covariates.
        breaks: Up to 500 increasing times between which the hazards are constant. By default, the
            data's own grid if they have one, and otherwise quantiles of the events' limits.
        method: "mle", or "min-chi2" for times on the grid and covariates with few values.
        baseline: "piecewise", "proportional" (to each other), "weibull" or "exponential".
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
        >>> pairs, truth = bc.simulate.shocks(5000)
        >>> fit = bc.gmoph(pairs, ("l1", "r1"), ("l2", "r2"), "x + z")
        >>> round(fit.coef["first.x"], 1), truth["first.x"]
        (0.5, 0.5)
    """
    check_choice("method", method, ("mle", "min-chi2"))
    check_choice("baseline", baseline, BASELINES)
    check_count("max_iter", max_iter)
    warn_of_lone_strata(
        strata,
        (weights, weight_type, cluster, replicates),
        "they all share each shock's baseline",
        f"For baselines in each, give it as {option('by')}, or make it a term of the formula.",
    )
    frame = as_frame(data)
    formulas = parse_formulas(formula)
    names = column_names(frame)
    columns = [column for terms in formulas for column in terms.columns(names)]
    request = PairRequest(
        times=(as_time(first), as_time(second)),
        columns=list(dict.fromkeys(columns)),
        weights=weights,
        weight_type=weight_type,
        cluster=cluster,
        strata=strata,
        replicates=replicates,
        replicate_scale=replicate_scale,
        formulas=formulas,
        zero_allowed=baseline != "weibull",
    )
    if method == "min-chi2" and (vcov is not None or request.has_design):
        raise DataError(
            "Minimum chi-square has its own covariance, for independent pairs. With "
            f"{option('vcov')}, {option('cluster')} or a survey, use {option('method', 'mle')}."
        )
    vcov_kind = choose_vcov(
        vcov, sampling_weights=request.has_sampling_weights, clustered=request.has_design
    )
    if isinstance(frame, pl.DataFrame):
        table = Condensed(frame, request, {})
    else:
        table = condense(frame, request, by, request.is_worth_merging, find_rows=True)
        by = [pl.col(key).alias(name) for key, name in table.keys.items()] or None
    table_request = cast(PairRequest, table.request)
    table_request = table_request.prepared({THE_DATA: table.frame}, by=by)
    estimate = partial(
        _estimate, table_request, breaks, method, baseline, constraints, vcov_kind, max_iter
    )
    with table.numbered():
        if by is None:
            return estimate(table.frame)
        times = (column for time in table_request.times for column in columns_of(time))
        inputs = [*times, *table_request.inputs.values()]
        return fit_groups(estimate, {THE_DATA: table.frame}, by, inputs)


@fitting
def _estimate(
    request: PairRequest,
    breaks: Iterable[Any] | None,
    method: Literal["mle", "min-chi2"],
    baseline: Baseline,
    constraints: RestrictionsLike | None,
    vcov_kind: VcovKind,
    max_iter: int,
    frame: pl.DataFrame,
) -> GmophFit:
    """Fit the model to one table, or to one `by` group, and return the finished result."""
    with keeping_cautions() as cautions:
        sample, reading = read_pairs(frame, request)
        pieces, breaks_from = choose_pieces(breaks, sample, reading.scale)
        model = _model(sample, reading, pieces, baseline, constraints)
        rivals: list[Solution] = []
        chi_square = None
        if method == "mle":
            solution, rivals = search(sample, model, max_iter=max_iter)
        else:
            solution, chi_square = minimise_chi_square(sample, reading, model, max_iter)
        covariance = Covariance.observed(solution.directions)
        fitted = FittedShocks(sample, reading, solution, covariance, chi_square)
        errors = Errors("generalised least squares")
        if method == "mle":
            fitted, errors = with_errors(fitted, vcov_kind)
    return GmophFit._assemble(
        fitted,
        errors,
        findings(fitted, rivals, max_iter, has_quantile_breaks=breaks_from == QUANTILES),
        cautions,
        baseline=baseline,
        constraints=constraints,
        _breaks_from=breaks_from,
    )


def _model(
    sample: PairSample,
    reading: Reading,
    pieces: Pieces,
    baseline: Baseline,
    constraints: RestrictionsLike | None,
) -> ShockModel:
    """Return the model in which all three shocks have the baseline that the user named."""
    form = FORMS[baseline]
    if form != "constant":
        refuse_unreached(pieces, sample.rectangles)
    layout = ParameterIndex(reading.n_terms, pieces, (baseline == "weibull",) * 3)
    anchor = busiest_piece(sample, pieces)
    return ShockModel(layout, reading.subspace(constraints), (form,) * 3, anchor)
