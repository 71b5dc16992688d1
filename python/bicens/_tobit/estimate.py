"""The public function `tobit` checks its options, reads the rows and assembles the fit."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import overload

import numpy as np

from bicens._arrays import Floats
from bicens._errors import ConvergenceWarning, DataError, warn
from bicens._formulas.parsing import Equation, parse_equation
from bicens._frames.numbering import THE_DATA
from bicens._frames.tables import Column, Data, Frame, as_frame, column_names
from bicens._inference.restrictions import RestrictionsLike, parse_restrictions
from bicens._inference.sandwich import VcovKind, choose_vcov
from bicens._likelihood.errors import with_errors
from bicens._limited.flags import FlagsLike, parse_flags
from bicens._limited.regions import Box, Limit, Regions, RowKind
from bicens._limited.regression import Regression
from bicens._limited.source import LimitedRequest, Source
from bicens._limited.terms import build_codings
from bicens._results.fit import as_count
from bicens._results.groups import GroupFits
from bicens._results.regression import fitting
from bicens._results.regression_groups import fit_groups
from bicens._runtime.cautions import caution, keeping_cautions
from bicens._runtime.options import check_count, either
from bicens._sample.keys import By
from bicens._sample.replicates import Replicates, ReplicateScale
from bicens._sample.roster import Clustering
from bicens._sample.weights import WeightChoice
from bicens._tobit.effects import average_slopes, has_flags_for_limits, row_limits
from bicens._tobit.fit import TobitFit
from bicens._tobit.fitted_tobit import MAX_ITER, fit_tobit
from bicens._tobit.likelihood import NormalLikelihood
from bicens._tobit.outcome import CensoredOutcome

# With fewer uncensored rows than this for each term, the scale is noticeably underestimated.
_ROWS_PER_TERM = 5
# The warning of too few uncensored rows needs at least this number of terms. With fewer, Student's
# t makes up for the small scale.
_SEVERAL_TERMS = 5


@overload
def tobit(
    data: Data,
    formula: str,
    *,
    censored: Box | tuple[Limit, Limit] | None = ...,
    truncated: Box | tuple[Limit, Limit] | None = ...,
    censored_flag: FlagsLike | None = ...,
    constraints: RestrictionsLike | None = ...,
    weights: Column | None = ...,
    weight_type: WeightChoice = ...,
    vcov: VcovKind | None = ...,
    cluster: Clustering | None = ...,
    strata: Column | None = ...,
    replicates: Replicates | None = ...,
    replicate_scale: ReplicateScale | None = ...,
    max_iter: int = ...,
    by: None = None,
) -> TobitFit: ...
@overload
def tobit(
    data: Data,
    formula: str,
    *,
    censored: Box | tuple[Limit, Limit] | None = ...,
    truncated: Box | tuple[Limit, Limit] | None = ...,
    censored_flag: FlagsLike | None = ...,
    constraints: RestrictionsLike | None = ...,
    weights: Column | None = ...,
    weight_type: WeightChoice = ...,
    vcov: VcovKind | None = ...,
    cluster: Clustering | None = ...,
    strata: Column | None = ...,
    replicates: Replicates | None = ...,
    replicate_scale: ReplicateScale | None = ...,
    max_iter: int = ...,
    by: By,
) -> GroupFits[TobitFit]: ...
def tobit(
    data: Data,
    formula: str,
    *,
    censored: Box | tuple[Limit, Limit] | None = None,
    truncated: Box | tuple[Limit, Limit] | None = None,
    censored_flag: FlagsLike | None = None,
    constraints: RestrictionsLike | None = None,
    weights: Column | None = None,
    weight_type: WeightChoice = None,
    vcov: VcovKind | None = None,
    cluster: Clustering | None = None,
    strata: Column | None = None,
    replicates: Replicates | None = None,
    replicate_scale: ReplicateScale | None = None,
    max_iter: int = MAX_ITER,
    by: By | None = None,
) -> TobitFit | GroupFits[TobitFit]:
    """Regress an outcome with normal errors that is censored or truncated, at one limit or two.

    Args:
        data: A table. A LazyFrame is read in chunks, once for each iteration.
        formula: Such as "log(age) ~ white + C(state)".
        censored: `{column: (lower, upper)}`, or just the pair if the outcome reads one column.
            A limit is None, a number, a column or an expression. Limits apply to the raw column,
            and a value at its limit is censored. A Boolean in place of a limit flags the rows that
            are censored on that side, at the value that they record.
        truncated: Limits in the same form, beyond which rows are absent. A row can be truncated on
            one side and censored on the other.
        censored_flag: A column that is true in the rows censored at their limit, whatever value
            they record.
        constraints: Linear equations in the coefficients, such as "x = z". A factor's name
            stands for each of its coefficients.
        weights: A column of row weights.
        weight_type: "frequency" counts repeated rows, and "sampling" marks survey weights.
            By default they count rows, with a warning if they look like a survey's.
        vcov: "observed", "opg" or "sandwich". The default is "observed", and "sandwich" with
            sampling weights or a design.
        cluster: A column that labels groups of dependent rows, or `TwoWay`.
        strata: The column of a survey's strata.
        replicates: The columns of replicate weights: a list, a selector or a "^pattern$".
        replicate_scale: The factor of each replicate's squared deviation, or one for each.
        max_iter: The most Newton steps.
        by: The column or columns whose groups are fitted separately.

    Example:
        >>> master, _ = bc.simulate.census(2000, 0)
        >>> fit = bc.tobit(master, "log(age) ~ white", censored={"age": (None, "limit")})
        >>> list(fit.coef)
        ['Intercept', 'white']
    """
    check_count("max_iter", max_iter)
    frame = as_frame(data)
    equation = parse_equation(formula)
    if equation.instruments is not None:
        raise DataError("tobit takes no instruments. Use gmm with a refreshment sample.")
    names = column_names(frame)
    outcome_columns = equation.outcome.columns(names)
    covariates = equation.regressors.columns(names)
    columns = outcome_columns + covariates
    regions = _regions(censored, truncated, outcome_columns, columns, names)
    flags = parse_flags(censored_flag, regions)
    request = LimitedRequest(
        columns=columns,
        covariates=covariates,
        regions=regions,
        weights=weights,
        weight_type=weight_type,
        cluster=cluster,
        strata=strata,
        replicates=replicates,
        replicate_scale=replicate_scale,
        flags=flags,
    ).prepared({THE_DATA: frame}, by=by)
    kind = choose_vcov(
        vcov, sampling_weights=request.has_sampling_weights, clustered=request.has_design
    )
    estimate = partial(_estimate, equation, request, constraints, kind, max_iter)
    if by is None:
        return estimate(frame)
    return fit_groups(estimate, {THE_DATA: frame}, by, list(request.inputs_of(THE_DATA).values()))


def _regions(
    censored: object,
    truncated: object,
    outcome_columns: Sequence[str],
    model_columns: Sequence[str],
    table_columns: Sequence[str],
) -> Regions:
    """Read the options `censored` and `truncated`. Truncation must be of the outcome's own column.

    A column that is only truncated gets infinite censoring limits, so that every fit has some.
    """
    if censored is None and truncated is None:
        raise DataError(
            "tobit needs the limits of one column"
            + either(
                ", as in censored=(0, None) or truncated=(0, 99).",
                ": give --censored or --truncated.",
            )
        )
    regions = Regions.parse(censored, truncated, outcome_columns)
    regions = regions.respelled(model_columns, table_columns)
    if not regions.truncates:
        return regions
    # Only censoring limits are respelled, so the limits of truncation pass through in their place.
    box = replace(regions, censored=regions.box).respelled(model_columns, table_columns).censored
    no_censoring = tuple(
        replace(limits, lower=-np.inf, upper=np.inf, role="censoring") for limits in box
    )
    regions = replace(regions, censored=regions.censored or no_censoring, box=box)
    limited = regions.limited_columns
    if not box or len(limited) > 1 or limited[0] not in outcome_columns:
        raise DataError(
            f"tobit's {either('truncated=', '--truncated')} takes (lower, upper) limits on the "
            "outcome's own column, which is also the one that may be censored. Selection on "
            "regressors needs no correction; for other regions, use gmm with a refreshment sample."
        )
    return regions


@fitting
def _estimate(
    equation: Equation,
    request: LimitedRequest,
    constraints: RestrictionsLike | None,
    kind: VcovKind,
    max_iter: int,
    frame: Frame,
) -> TobitFit:
    """Fit one table, or one of its groups, and keep the warnings for the summary."""
    with keeping_cautions() as cautions:
        source = Source.open({THE_DATA: frame}, request)
        fit = _fit(equation, source, constraints, kind, max_iter)
    source.clear_caches()
    return replace(fit, _cautions=tuple(cautions))


def _fit(
    equation: Equation,
    source: Source,
    constraints: RestrictionsLike | None,
    kind: VcovKind,
    max_iter: int,
) -> TobitFit:
    """Code the formula, maximise the likelihood, and find the errors and the marginal effects."""
    regions = source.request.regions
    if not source.totals[RowKind.MASTER]:
        raise DataError(
            f"Every row is censored ({regions.describe()['Censored']}), so nothing shows the "
            "outcome's scale. Check the limits."
        )
    with np.errstate(all="ignore"):
        codings, pilot = build_codings([equation.outcome, equation.regressors], source)
        regressors = codings[1]
        regression = Regression.of("", equation, codings, pilot)
        outcome = CensoredOutcome.of(codings[0], regressors, regions, pilot)
        truncation = replace(outcome, bounds=regions.box[0]) if regions.box else None
        if truncation is not None:
            _check_sides(source, outcome, truncation)
        likelihood = NormalLikelihood(source, regression, outcome, truncation)
        fitted = fit_tobit(likelihood, tuple(regressors.names), constraints, max_iter)
        fitted, errors = with_errors(fitted, kind)
        estimates, covariance = fitted.with_scale()
        slopes = {}
        if not has_flags_for_limits(pilot, outcome):
            pieces = (
                (piece.rows, piece.weights, row_limits(piece.rows, outcome, truncation))
                for piece in source
            )
            slopes = average_slopes(pieces, regressors, estimates)
    source.check_limits()
    estimate = fitted.estimate
    if not estimate.converged:
        _warn_of_no_convergence(estimate.n_iter, is_truncated=truncation is not None)
    facts = {"Model": equation.text, **regions.describe()}
    if constraints is not None:
        facts["Constraints"] = parse_restrictions(constraints, fitted.terms).text
    return TobitFit(
        n_obs=as_count(source.counts.sum()),
        converged=estimate.converged,
        vcov=covariance[:-1, :-1],
        loglik=estimate.loglik,
        scale=float(estimates[-1]),
        _terms=fitted.terms,
        _estimates=estimates[:-1],
        _degrees=_degrees(source, fitted.subspace.dimension - 1, fitted.terms, errors.degrees),
        _design=errors.design,
        _full_vcov=covariance,
        _regressors=regressors,
        _outcome=outcome,
        _truncation=truncation,
        _slopes=slopes,
        _is_simple=source.is_simple,
        _statistics={
            "n_censored": as_count(source.counts[RowKind.CENSORED]),
            "n_dropped": source.n_dropped,
            "n_iter": estimate.n_iter,
            "n_parameters": fitted.subspace.dimension,
        },
        _facts=facts | {"Covariance": errors.description},
        _with_rows=lambda: fitted,
    )


def _warn_of_no_convergence(n_iter: int, *, is_truncated: bool) -> None:
    """Warn that the solver stopped short of a maximum, with the likely causes."""
    text = (
        f"tobit stopped after {n_iter} steps without converging. Raise max_iter, or check that "
        "there are more uncensored rows than terms."
    )
    if is_truncated:
        text += " A truncated outcome may also be too far from normal to have a maximum."
    warn(text, ConvergenceWarning)


def _check_sides(source: Source, outcome: CensoredOutcome, truncation: CensoredOutcome) -> None:
    """Refuse a row that has limits of both censoring and truncation on the same side."""
    for piece in source:
        limits = row_limits(piece.rows, outcome, truncation)
        both_below = np.isfinite(limits.censored_below) & np.isfinite(limits.truncated_below)
        both_above = np.isfinite(limits.censored_above) & np.isfinite(limits.truncated_above)
        piece.rows.refuse(
            both_below | both_above,
            f"Column {outcome.bounds.column!r}",
            "is both censored and truncated on the same side",
            "Keep the censoring limit alone if no row is absent, or else use gmm.",
        )


def _degrees(
    source: Source, n_free: int, terms: Sequence[str], of_sandwich: Floats | None
) -> Floats:
    """Return each term's degrees of freedom, and warn if the uncensored rows are too few.

    The residual degrees of freedom are the effective number of uncensored rows less the `n_free`
    coefficients. `of_sandwich` has each term's degrees of freedom under a sandwich covariance, or
    is None. A survey uses `of_sandwich`, and any other fit the smaller of the two.
    """
    n_exact = source.effective_rows(RowKind.MASTER)
    if n_free >= _SEVERAL_TERMS and n_exact < _ROWS_PER_TERM * n_free:
        caution(
            f"There are in effect {n_exact:,.0f} uncensored rows for {n_free:,} terms. With "
            f"under {_ROWS_PER_TERM} for each, the scale and the errors are too small. Use fewer "
            "terms."
        )
    residual: Floats = np.full(len(terms), max(n_exact - n_free, 1))
    if of_sandwich is None:
        return residual
    return np.minimum(residual, of_sandwich) if source.scheme.degrees is None else of_sandwich
