"""This module measures and tests a pair's dependence, and compares the families' fits.

τ is Kendall's. The dependence is *perfect* if |τ| exceeds 0.999. It is on the *boundary* if a
parameter is 0 in a family that allows no negative value. The *margins* are the regressions of the
two single times.
"""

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
# A standard error below this share of its parameter's size is only rounding error.
_ROUNDING = 1e-8


def dependence_table(fitted: FittedMargins, level: float) -> pl.DataFrame:
    """Tabulate the measures of dependence, with their errors and intervals.

    Each interval is symmetric in artanh τ, and then cut off where the family's range ends. It is
    null where the fit has no usable variance of the dependence.
    """
    model = fitted.model
    critical_value = fitted.covariance.critical_value(level)
    point = fitted.parameters[model.dependence]
    covariance = _dependence_covariance(fitted)
    weakest = _weakest_allowed(fitted, critical_value) if is_perfect(fitted.estimate) else None
    has_variance = not is_perfect(fitted.estimate) and _is_usable(covariance, point)

    def error(function: Callable[[Floats], float]) -> float:
        """Return the delta-method standard error of a function of the copula's parameters."""
        slopes = central_slopes(function, point)
        return float(np.sqrt(np.maximum(slopes @ covariance @ slopes, 0)))

    def row(
        term: str, family: str, measure: Measure, parameter: Callable[[Floats], float]
    ) -> list[object]:
        """Return the name, estimate, error and interval of one `DependenceQuantity`."""
        if family == "independent":
            return [term, 0.0, 0.0, 0.0, 0.0]
        measures = MEASURES[family]
        value = parameter(point)

        def pivot(parameters: Floats) -> float:
            """Return artanh τ, the scale on which the interval is symmetric."""
            return float(np.arctanh(measures.kendall(parameter(parameters))))

        if weakest is not None:
            # The interval of a perfect dependence runs to the end of the family's range.
            ends = [parameter(weakest), parameter(point * np.inf)]
            return [term, measure(value), None, *sorted(map(measure, ends))]
        if not has_variance:
            return [term, measure(value), None, None, None]
        is_bounded = FAMILIES[family].is_bounded
        half_width = critical_value * error(pivot)
        kendall_limits = np.tanh(pivot(point) + np.array([-half_width, half_width]))
        kendall_limits = kendall_limits.clip(0 if is_bounded else -1)
        limits = [measure(measures.parameter(kendall)) for kendall in kendall_limits]
        if is_bounded and value == 0:
            return [term, measure(value), None, *limits]
        std_error = error(lambda parameters: measure(parameter(parameters)))
        return [term, measure(value), std_error, *limits]

    numbers = dict.fromkeys(("estimate", "std_error", "conf_low", "conf_high"), pl.Float64)
    rows = [row(*quantity) for quantity in quantities(model.family)]
    return pl.DataFrame(rows, schema={"term": pl.String} | numbers, orient="row")


def _is_usable(covariance: Floats, point: Floats) -> bool:
    """Say whether the dependence's covariance is finite, and more than rounding error."""
    is_visible = np.diag(covariance) > (_ROUNDING * (1 + np.abs(point))) ** 2
    return bool(np.isfinite(covariance).all() and is_visible.all())


def _weakest_allowed(fitted: FittedMargins, critical_value: float) -> Floats | None:
    """Return the copula's parameters at the profile likelihood confidence limit nearest τ = 0.

    A perfect dependence has no standard error, so its interval comes from the likelihood ratio. The
    result is None for a fit whose likelihood or covariance could not be evaluated.
    """
    model = fitted.model
    units = fitted.units
    sign = np.sign(kendall_of(fitted.estimate))
    # The margins' mean design effect stands in for that of the dependence, which has no score.
    variances = fitted.covariance.matrix.diagonal()
    if not (np.isfinite(fitted.estimate.loglik) and variances.sum() > 0):
        return None
    weight = 1.0 if units.design.is_simple else 1 / variances.mean()

    def parameters(size: float) -> Floats:
        """Return the copula's parameters for a τ of this size, with the estimate's sign."""
        return np.array(parameters_with(model.family, sign * size))

    def excess(size: float) -> float:
        """Return the likelihood ratio statistic at this size of τ, less its critical value."""
        start = model.layout.join(fitted.estimate.blocks | {DEPENDENCE: parameters(size)})
        held = maximise_from(model, units, start, holds_dependence=True)
        statistic = 2 * weight * (fitted.estimate.loglik - held.loglik)
        # The root finder needs a finite value where the dependence makes some pair impossible.
        return float(np.fmin(statistic, 1 / _ROUNDING)) - critical_value**2

    if excess(0.0) <= 0:
        return parameters(0.0)
    return parameters(PERFECT if excess(PERFECT) > 0 else brentq(excess, 0, PERFECT, xtol=1e-4))


def _dependence_covariance(fitted: FittedMargins) -> Floats:
    """Return the covariance of the copula's parameters, or NaN if they are not identified.

    The fit's own covariance takes a parameter on its boundary as known, and this one does not.
    """
    model = fitted.model
    directions = fitted.estimate.directions
    picks = np.eye(model.size)[model.dependence]
    if directions.leave_open(picks).any():
        return np.full((len(picks), len(picks)), np.nan)
    if not _on_boundary(fitted.estimate).any():
        return fitted.covariance.of(picks)
    held = picks[_on_boundary(fitted.estimate)].T
    moves = np.hstack([directions.determined, held])
    return _covariances_by_scores(fitted, model, fitted.parameters, moves)[1]


def _covariances_by_scores(
    fitted: FittedMargins, model: MarginModel, parameters: Floats, moves: Floats
) -> tuple[Floats, Floats]:
    """Return the model-based and the sandwich covariance of the copula's parameters.

    Both estimate the information by the outer product of the scores, since on a boundary the
    Hessian need not be definite. The columns of `moves`, which is parameters × directions, span the
    changes in the parameters that count as estimated.
    """
    design = fitted.units.design
    scores = np.concatenate(list(scores_along(model, fitted.units, parameters, moves)))
    inverse = generalised_inverse(score_covariance([scores], design.unclustered()))[0]
    picks = moves[model.dependence]
    return sandwich(picks, inverse), sandwich(picks @ inverse, score_covariance([scores], design))


def _on_boundary(estimate: MarginEstimate) -> Bools:
    """Say which of the copula's parameters are at 0, in a family that allows none lower."""
    model = estimate.model
    return np.asarray(
        (estimate.parameters[model.dependence] == 0) & FAMILIES[model.family].is_bounded
    )


def findings(fitted: FittedMargins) -> list[Finding]:
    """Report a dependence that is perfect, undetermined, or on the boundary of its family."""
    estimate = fitted.estimate
    family = fitted.model.family
    if not estimate.converged:
        return []
    remedy = coefficients_without_family(fitted.model, fitted.units)
    if is_perfect(estimate):
        text = (
            "The dependence is estimated as perfect: no pair speaks against one time fixing the "
            "other. It has an interval, but no error. The coefficients' errors take it as known. "
            f"{remedy}"
        )
        return [Finding(text, DataWarning)]
    dependence = fitted.model.dependence
    on_boundary = _on_boundary(estimate)
    picks = np.eye(fitted.model.size)[dependence]
    covariance = fitted.covariance.of(picks[~on_boundary])
    is_open = estimate.directions.leave_open(picks).any()
    if is_open or not _is_usable(covariance, fitted.parameters[dependence][~on_boundary]):
        text = f"The data do not determine the dependence. {remedy}"
        return [Finding(text, ConvergenceWarning)]
    if not on_boundary.any():
        return []
    if not on_boundary.all():
        simpler_family = "gumbel" if on_boundary[0] else "clayton"
        return [
            Finding(
                f"One parameter is on its boundary, where bb1 is the {simpler_family!r} family."
            )
        ]
    text = (
        f"The dependence is estimated at none, which is the boundary of the {family!r} family. It "
        f"cannot be negative there, as it can with {option('family', 'frank')} or 'gaussian'."
    )
    return [Finding(text, DataWarning)]


def _independent_fit(fitted: FittedMargins) -> MarginEstimate:
    """Return the fit of the same margins under independence."""
    model = fitted.model.joined_by("independent")
    if fitted.model.family == "independent":
        return fitted.estimate
    return solve(model, fitted.units, rough_start(model))


def independence_test(fitted: FittedMargins) -> HypothesisTest:
    """Test independence against the fit's family by a likelihood ratio, corrected for any design.

    A fit without a family is tested against Frank's. Where independence is on the family's
    boundary, the law is a mixture of chi-squares (Self and Liang 1987): half χ²₁ for one parameter.
    """
    null = _independent_fit(fitted)
    design = fitted.units.design
    free = join(null, fitted.units, "frank") if null is fitted.estimate else fitted.estimate
    statistic = likelihood_ratio(null, free)
    model = free.model
    is_bounded = FAMILIES[model.family].is_bounded
    n_parameters = len(FAMILIES[model.family].slots)
    test = chi_square_test(statistic, n_parameters, _NULL, RATIO_TEST)
    if n_parameters > 1 or not design.is_simple:
        # At independence these scores are uncorrelated with the margins'.
        moves = np.eye(model.size)[:, model.dependence]
        at_independence = model.layout.join(null.blocks | {DEPENDENCE: np.zeros(n_parameters)})
        naive, robust = _covariances_by_scores(fitted, model, at_independence, moves)
        moments = ScoreMoments.of_contrasts(naive, robust)
        needs_f_law = fitted.covariance.is_survey or fitted.has_few_clusters
        test = replace(test, df=len(moments.information))
        f_degrees = fitted.covariance.degrees if needs_f_law else None
        test = corrected_for_design(test, moments, f_degrees)
    if not is_bounded:
        return test
    p_value = test.p_value / 2 if statistic > 0 else 1.0
    if n_parameters > 1:
        under_design = None if design.is_simple else robust
        degrees = design.scheme.degrees
        p_value = chi_bar_p_value(
            statistic, naive, under_design, null_is_orthant=False, degrees=degrees
        )
    return replace(test, p_value=p_value, method=CHI_BAR_TEST)


def compare_families(fitted: FittedMargins) -> pl.DataFrame:
    """Fit every family, and tabulate its log-likelihood, AIC and Kendall's τ, best first."""
    margins = _independent_fit(fitted)
    rows: list[list[object]] = []
    for family in FAMILIES:
        is_own = family == fitted.model.family
        estimate = fitted.estimate if is_own else join(margins, fitted.units, family)
        if not estimate.converged:
            warn(f"The {family!r} fit did not converge, so its row is null.", ConvergenceWarning)
            rows.append([family, None, None, None])
            continue
        size = fitted.criteria_size()
        aic = information_criteria(estimate.loglik, estimate.model.n_free, size)["aic"]
        rows.append([family, estimate.loglik, aic, kendall_of(estimate)])
    schema = {"family": pl.String} | dict.fromkeys(("loglik", "aic", "kendall"), pl.Float64)
    table = pl.DataFrame(rows, schema=schema, orient="row")
    return table.sort("aic", -pl.col("loglik").round(6), nulls_last=True, maintain_order=True)
