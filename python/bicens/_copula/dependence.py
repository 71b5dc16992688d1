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
from bicens._likelihood.few_events import Finding
from bicens._margins.fitted import FittedMargins
from bicens._margins.likelihood import scores_along
from bicens._margins.mle import MarginEstimate, climb, rough_start, solve
from bicens._margins.model import FAMILIES, MarginModel
from bicens._margins.ratio_tests import RATIO, rao_scott, twice_the_gain
from bicens._margins.report import criteria
from bicens._runtime.options import option

_NULL = "the times are independent given the covariates"
_ROUNDING = 1e-8


def dependence_table(solved: FittedMargins, level: float) -> pl.DataFrame:
    """Tabulate the measures of dependence, with their errors and intervals.

    Each interval is symmetric in artanh τ, and then cut off where the family's range ends. It is
    null where the fit has no usable variance of the dependence.
    """
    reach, model = solved.covariance.critical_value(level), solved.model
    point, covariance = solved.full[model.dependence], _covariance(solved)
    at_limit = _weakest_kept(solved, reach) if is_perfect(solved.estimate) else None
    has_variance = not is_perfect(solved.estimate) and _is_usable(covariance, point)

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


def _weakest_kept(solved: FittedMargins, reach: float) -> Floats | None:
    """Find the weakest dependence that the likelihood ratio allows, when the estimate is perfect.

    It gives None for a fit whose likelihood or errors could not be evaluated.
    """
    model, units, sign = solved.model, solved.units, np.sign(kendall_of(solved.estimate))
    # The margins' mean design effect stands in for that of the dependence, which has no score.
    variances = solved.covariance.matrix.diagonal()
    if not (np.isfinite(solved.estimate.loglik) and variances.sum() > 0):
        return None
    weight = 1.0 if units.design.is_simple else 1 / variances.mean()

    def parameters(size: float) -> Floats:
        return np.array(parameters_with(model.family, sign * size))

    def excess(size: float) -> float:
        start = np.append(solved.full[: model.dependence.start], parameters(size))
        held = climb(model, units, start, holds_dependence=True)
        statistic = 2 * weight * (solved.estimate.loglik - held.loglik)
        # The root finder needs a finite value where the dependence makes some pair impossible.
        return float(np.fmin(statistic, 1 / _ROUNDING)) - reach**2

    if excess(0.0) <= 0:
        return parameters(0.0)
    return parameters(PERFECT if excess(PERFECT) > 0 else brentq(excess, 0, PERFECT, xtol=1e-4))


def _covariance(solved: FittedMargins) -> Floats:
    """That of the dependence. The fit takes a parameter on its boundary as known; this does not."""
    model, directions = solved.model, solved.estimate.directions
    picks = np.eye(model.size)[model.dependence]
    if directions.leave_open(picks).any():
        return np.full((len(picks), len(picks)), np.nan)
    if not _on_boundary(solved.estimate).any():
        return solved.covariance.of(picks)
    held = picks[_on_boundary(solved.estimate)].T
    return _by_scores(solved, model, solved.full, np.hstack([directions.determined, held]))[1]


def _by_scores(
    solved: FittedMargins, model: MarginModel, full: Floats, moves: Floats
) -> tuple[Floats, Floats]:
    """The dependence's covariance by the outer product of scores, and under the design.

    On a boundary the Hessian need not be definite.
    """
    design = solved.units.design
    scores = np.concatenate(list(scores_along(model, solved.units, full, moves)))
    inverse = generalised_inverse(score_covariance([scores], design.unclustered()))[0]
    picks = moves[model.dependence]
    return sandwich(picks, inverse), sandwich(picks @ inverse, score_covariance([scores], design))


def _on_boundary(estimate: MarginEstimate) -> Bools:
    model = estimate.model
    return np.asarray((estimate.full[model.dependence] == 0) & FAMILIES[model.family].is_bounded)


def findings(solved: FittedMargins) -> list[Finding]:
    """Report a dependence that is perfect, undetermined, or on the boundary of its family."""
    estimate, family = solved.estimate, solved.model.family
    if not estimate.converged:
        return []
    way_out = coefficients_without_family(solved.model, solved.units)
    if is_perfect(estimate):
        text = (
            "The dependence is estimated as perfect: no pair speaks against one time fixing the "
            "other. It has an interval, but no error. The coefficients' errors take it as known. "
            f"{way_out}"
        )
        return [Finding(text, DataWarning)]
    dependence = solved.model.dependence
    held = _on_boundary(estimate)
    picks = np.eye(solved.model.size)[dependence]
    covariance = solved.covariance.of(picks[~held])
    is_open = estimate.directions.leave_open(picks).any()
    if is_open or not _is_usable(covariance, solved.full[dependence][~held]):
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


def _margins(solved: FittedMargins) -> MarginEstimate:
    model = solved.model.joined_by("independent")
    if solved.model.family == "independent":
        return solved.estimate
    return solve(model, solved.units, rough_start(model, solved.units))


def independence_test(solved: FittedMargins) -> HypothesisTest:
    null, design = _margins(solved), solved.units.design
    free = join(null, solved.units, "frank") if null is solved.estimate else solved.estimate
    statistic, model = twice_the_gain(null, free), free.model
    is_bounded, count = FAMILIES[model.family].is_bounded, len(FAMILIES[model.family].slots)
    test = chi_square_test(statistic, count, _NULL, RATIO)
    if count > 1 or not design.is_simple:
        # At independence these scores are uncorrelated with the margins'.
        moves = np.eye(model.size)[:, model.dependence]
        naive, robust = _by_scores(solved, model, np.pad(null.full, (0, count)), moves)
        test = rao_scott(statistic, naive, robust, _NULL, solved)
    if not is_bounded:
        return test
    p_value = test.p_value / 2 if statistic > 0 else 1.0
    if count > 1:
        own, degrees = None if design.is_simple else robust, design.scheme.degrees
        p_value = chi_bar_p_value(statistic, naive, own, null_is_orthant=False, degrees=degrees)
    return replace(test, p_value=p_value, method=f"{RATIO} (chi-bar-square)")


def compare_families(solved: FittedMargins) -> pl.DataFrame:
    margins = _margins(solved)
    rows: list[list[object]] = []
    for family in FAMILIES:
        is_own = family == solved.model.family
        found = solved.estimate if is_own else join(margins, solved.units, family)
        if not found.converged:
            warn(f"The {family!r} fit did not converge, so its row is null.", ConvergenceWarning)
            rows.append([family, None, None, None])
            continue
        aic = criteria(solved, found.loglik, found.model.n_free)["aic"]
        rows.append([family, found.loglik, aic, kendall_of(found)])
    schema = {"family": pl.String} | dict.fromkeys(("loglik", "aic", "kendall"), pl.Float64)
    table = pl.DataFrame(rows, schema=schema, orient="row")
    return table.sort("aic", -pl.col("loglik").round(6), nulls_last=True, maintain_order=True)
