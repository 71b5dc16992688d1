"""The strength of a pair's dependence: its measures, its test, and the families compared."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
import polars as pl
from scipy.optimize import brentq

from bicens._arrays import Bools, Floats
from bicens._copula.advice import coefficients_without_family
from bicens._copula.families import MEASURES, Measure, parameters_with, quantities
from bicens._copula.mle import PERFECT, central_slopes, is_perfect, join, kendall_of
from bicens._errors import ConvergenceWarning, DataWarning, warn
from bicens._inference.hypothesis import HypothesisTest, chi_square_test
from bicens._inference.null_distributions import chi_bar_p_value
from bicens._inference.sandwich import sandwich, score_covariance
from bicens._inference.whitening import generalised_inverse
from bicens._likelihood.findings import Finding
from bicens._likelihood.fitted_model import ScoreMoments
from bicens._likelihood.parameters import DEPENDENCE
from bicens._likelihood.ratio_tests import (
    CHI_BAR_TEST,
    RATIO_TEST,
    corrected_for_design,
    likelihood_ratio,
)
from bicens._margins.fitted_margins import FittedMargins
from bicens._margins.kernel import FAMILIES
from bicens._margins.likelihood import scores_along
from bicens._margins.mle import MarginEstimate, maximise_from, rough_start, solve
from bicens._margins.model import MarginModel
from bicens._results.glance import information_criteria
from bicens._runtime.options import option

_NULL = "the times are independent given the covariates"
_ROUNDING = 1e-8


def dependence_table(fitted: FittedMargins, level: float) -> pl.DataFrame:
    """Tabulate the measures of dependence, with their errors and intervals.

    Each interval is symmetric in artanh τ, and then cut off where the family's range ends. It is
    null where the fit has no usable variance of the dependence.
    """
    reach, model = fitted.covariance.critical_value(level), fitted.model
    point, covariance = fitted.parameters[model.dependence], _covariance(fitted)
    at_limit = _weakest_kept(fitted, reach) if is_perfect(fitted.estimate) else None
    has_variance = not is_perfect(fitted.estimate) and _is_usable(covariance, point)

    def error(function: Callable[[Floats], float]) -> float:
        slopes = central_slopes(function, point)
        return float(np.sqrt(np.maximum(slopes @ covariance @ slopes, 0)))

    def row(
        term: str, family: str, measure: Measure, parameter: Callable[[Floats], float]
    ) -> list[object]:
        if family == "independent":
            return [term, 0.0, 0.0, 0.0, 0.0]
        own, value = MEASURES[family], parameter(point)

        def pivot(at: Floats) -> float:
            return float(np.arctanh(own.kendall(parameter(at))))

        if at_limit is not None:
            ends = [parameter(it) for it in (at_limit, point * np.inf)]
            return [term, measure(value), None, *sorted(map(measure, ends))]
        if not has_variance:
            return [term, measure(value), None, None, None]
        limits = np.tanh(pivot(point) + np.array([-1, 1]) * reach * error(pivot))
        limits = limits.clip(0 if FAMILIES[family].is_bounded else -1)
        is_inside = value != 0 or not FAMILIES[family].is_bounded
        spread = error(lambda at: measure(parameter(at))) if is_inside else None
        return [term, measure(value), spread, *(measure(own.parameter(it)) for it in limits)]

    numbers = dict.fromkeys(("estimate", "std_error", "conf_low", "conf_high"), pl.Float64)
    rows = [row(*it) for it in quantities(model.family)]
    return pl.DataFrame(rows, schema={"term": pl.String} | numbers, orient="row")


def _is_usable(covariance: Floats, point: Floats) -> bool:
    """Say whether the dependence's covariance is finite, and more than rounding error."""
    is_visible = np.diag(covariance) > (_ROUNDING * (1 + np.abs(point))) ** 2
    return bool(np.isfinite(covariance).all() and is_visible.all())


def _weakest_kept(fitted: FittedMargins, reach: float) -> Floats | None:
    """Find the weakest dependence that the likelihood ratio allows, when the estimate is perfect.

    It gives None for a fit whose likelihood or errors could not be evaluated.
    """
    model, units, sign = fitted.model, fitted.units, np.sign(kendall_of(fitted.estimate))
    # The margins' mean design effect stands in for that of the dependence, which has no score.
    variances = fitted.covariance.matrix.diagonal()
    if not (np.isfinite(fitted.estimate.loglik) and variances.sum() > 0):
        return None
    weight = 1.0 if units.design.is_simple else 1 / variances.mean()

    def parameters(size: float) -> Floats:
        return np.array(parameters_with(model.family, sign * size))

    def excess(size: float) -> float:
        start = model.layout.join(fitted.estimate.blocks | {DEPENDENCE: parameters(size)})
        held = maximise_from(model, units, start, holds_dependence=True)
        statistic = 2 * weight * (fitted.estimate.loglik - held.loglik)
        # The root finder needs a finite value where the dependence makes some pair impossible.
        return float(np.fmin(statistic, 1 / _ROUNDING)) - reach**2

    if excess(0.0) <= 0:
        return parameters(0.0)
    return parameters(PERFECT if excess(PERFECT) > 0 else brentq(excess, 0, PERFECT, xtol=1e-4))


def _covariance(fitted: FittedMargins) -> Floats:
    """That of the dependence. The fit takes a parameter on its boundary as known; this does not."""
    model, directions = fitted.model, fitted.estimate.directions
    picks = np.eye(model.size)[model.dependence]
    if directions.leave_open(picks).any():
        return np.full((len(picks), len(picks)), np.nan)
    if not _on_boundary(fitted.estimate).any():
        return fitted.covariance.of(picks)
    held = picks[_on_boundary(fitted.estimate)].T
    return _by_scores(fitted, model, fitted.parameters, np.hstack([directions.determined, held]))[1]


def _by_scores(
    fitted: FittedMargins, model: MarginModel, parameters: Floats, moves: Floats
) -> tuple[Floats, Floats]:
    """The dependence's covariance by the outer product of scores, and under the design.

    On a boundary the Hessian need not be definite.
    """
    design = fitted.units.design
    scores = np.concatenate(list(scores_along(model, fitted.units, parameters, moves)))
    inverse = generalised_inverse(score_covariance([scores], design.unclustered()))[0]
    picks = moves[model.dependence]
    return sandwich(picks, inverse), sandwich(picks @ inverse, score_covariance([scores], design))


def _on_boundary(estimate: MarginEstimate) -> Bools:
    model = estimate.model
    return np.asarray(
        (estimate.parameters[model.dependence] == 0) & FAMILIES[model.family].is_bounded
    )


def findings(fitted: FittedMargins) -> list[Finding]:
    """Report a dependence that is perfect, undetermined, or on the boundary of its family."""
    estimate, family = fitted.estimate, fitted.model.family
    if not estimate.converged:
        return []
    way_out = coefficients_without_family(fitted.model, fitted.units)
    if is_perfect(estimate):
        text = (
            "The dependence is estimated as perfect: no pair speaks against one time fixing the "
            "other. It has an interval, but no error. The coefficients' errors take it as known. "
            f"{way_out}"
        )
        return [Finding(text, DataWarning)]
    dependence = fitted.model.dependence
    held = _on_boundary(estimate)
    picks = np.eye(fitted.model.size)[dependence]
    covariance = fitted.covariance.of(picks[~held])
    is_open = estimate.directions.leave_open(picks).any()
    if is_open or not _is_usable(covariance, fitted.parameters[dependence][~held]):
        text = f"The data do not determine the dependence. {way_out}"
        return [Finding(text, ConvergenceWarning)]
    if not held.any():
        return []
    if not held.all():
        same = "gumbel" if held[0] else "clayton"
        return [Finding(f"One parameter is on its boundary, where bb1 is the {same!r} family.")]
    text = (
        f"The dependence is estimated at none, which is the boundary of the {family!r} family. It "
        f"cannot be negative there, as it can with {option('family', 'frank')} or 'gaussian'."
    )
    return [Finding(text, DataWarning)]


def _margins(fitted: FittedMargins) -> MarginEstimate:
    model = fitted.model.joined_by("independent")
    if fitted.model.family == "independent":
        return fitted.estimate
    return solve(model, fitted.units, rough_start(model))


def independence_test(fitted: FittedMargins) -> HypothesisTest:
    null, design = _margins(fitted), fitted.units.design
    free = join(null, fitted.units, "frank") if null is fitted.estimate else fitted.estimate
    statistic, model = likelihood_ratio(null, free), free.model
    is_bounded, count = FAMILIES[model.family].is_bounded, len(FAMILIES[model.family].slots)
    test = chi_square_test(statistic, count, _NULL, RATIO_TEST)
    if count > 1 or not design.is_simple:
        # At independence these scores are uncorrelated with the margins'.
        moves = np.eye(model.size)[:, model.dependence]
        at_independence = model.layout.join(null.blocks | {DEPENDENCE: np.zeros(count)})
        naive, robust = _by_scores(fitted, model, at_independence, moves)
        moments = ScoreMoments.of_contrasts(naive, robust)
        needs_f_law = fitted.covariance.is_survey or fitted.has_few_clusters
        test = replace(test, df=len(moments.information))
        test = corrected_for_design(
            test, moments, fitted.covariance.degrees if needs_f_law else None
        )
    if not is_bounded:
        return test
    p_value = test.p_value / 2 if statistic > 0 else 1.0
    if count > 1:
        own, degrees = None if design.is_simple else robust, design.scheme.degrees
        p_value = chi_bar_p_value(statistic, naive, own, null_is_orthant=False, degrees=degrees)
    return replace(test, p_value=p_value, method=CHI_BAR_TEST)


def compare_families(fitted: FittedMargins) -> pl.DataFrame:
    margins = _margins(fitted)
    rows: list[list[object]] = []
    for family in FAMILIES:
        is_own = family == fitted.model.family
        found = fitted.estimate if is_own else join(margins, fitted.units, family)
        if not found.converged:
            warn(f"The {family!r} fit did not converge, so its row is null.", ConvergenceWarning)
            rows.append([family, None, None, None])
            continue
        aic = information_criteria(found.loglik, found.model.n_free, fitted.criteria_size())["aic"]
        rows.append([family, found.loglik, aic, kendall_of(found)])
    schema = {"family": pl.String} | dict.fromkeys(("loglik", "aic", "kendall"), pl.Float64)
    table = pl.DataFrame(rows, schema=schema, orient="row")
    return table.sort("aic", -pl.col("loglik").round(6), nulls_last=True, maintain_order=True)
