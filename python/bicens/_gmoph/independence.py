"""This module tests that there is no common shock, which is independence (An 1996, section 5.2).

Under the null the common shock's coefficients mean nothing, so the alternative is a common shock
without covariates. Its hazard is on a boundary, so the likelihood ratio has a chi-bar-square law.

A baseline is "free" if it has a separate hazard, called a level, in each piece (the interval
between two consecutive breaks). The default breaks are those that `gmoph` would choose itself.
"""

from dataclasses import replace

import numpy as np

from bicens._errors import DataError, holding_warnings, warn
from bicens._gmoph.baseline_tests import fit_null_and_compare
from bicens._gmoph.breaks import QUANTILES, default_pieces, how_to_unround
from bicens._gmoph.exposures import COMMON
from bicens._gmoph.fitted_shocks import FittedShocks
from bicens._gmoph.mle import Solution, solve
from bicens._gmoph.model import ParameterIndex, ShockModel
from bicens._gmoph.null_moments import contrast_covariances
from bicens._gmoph.sample import PairSample
from bicens._inference.hypothesis import HypothesisTest
from bicens._inference.null_distributions import check_inequalities, chi_bar_p_value
from bicens._likelihood.ratio_tests import CHI_BAR_TEST, likelihood_ratio
from bicens._runtime.options import option

_NULL = "the durations are independent given the covariates"
# A p-value below this significance level is checked by a second test, with free baselines.
_LEVEL = 0.05
# The user is warned if that check does not reject, and its p-value is this many times as large.
_MUCH_WEAKER = 10


def independence_test(fitted: FittedShocks, breaks_from: str) -> HypothesisTest:
    """Test that the durations are independent, and warn if a rejection may be mere misfit.

    `breaks_from` is the source of the fit's breaks, as `choose_pieces` gives it.
    """
    sample = fitted.sample
    model = fitted.model
    tied = sample.rectangles.tied
    if tied.any():
        raise DataError(
            "Exact ties are impossible under independence, and the data have "
            f"{sample.counts() @ tied:,.0f}. If they are real, the durations are dependent. If "
            f"they may come from rounding, {how_to_unround()}."
        )
    is_free = model.forms[COMMON] == "free"
    if is_free and breaks_from == QUANTILES:
        return _on_default_breaks(fitted)
    test = _on_own_baselines(fitted)
    has_default_breaks = False
    if is_free:
        default_breaks = default_pieces(sample)[0].breaks
        has_default_breaks = bool(np.isin(default_breaks, model.layout.pieces.breaks).all())
    if test.p_value < _LEVEL and not has_default_breaks:
        with holding_warnings():
            free_p_value = _on_default_breaks(fitted).p_value
        if free_p_value > max(_LEVEL, _MUCH_WEAKER * test.p_value):
            warn(
                "The dependence may only be misfit of the baselines, which both durations share: "
                f"with free hazards between the default breaks, p = {free_p_value:.2g}. Leave out "
                f"{option('breaks')} and {option('baseline')} to use those."
            )
    return test


def _on_own_baselines(fitted: FittedShocks) -> HypothesisTest:
    """Test independence with the fit's own breaks and forms of the baselines."""
    model = fitted.model
    model = replace(model, subspace=model.subspace.without(model.layout.coefficients[COMMON]))
    shaped = (*model.layout.shaped[:COMMON], False)
    alternative = model.with_baselines(model.forms, shaped)
    common = alternative.hazard_parameters[COMMON]
    check_inequalities(common.stop - common.start)
    absent = model.with_baselines((*model.forms[:COMMON], "absent"), shaped)
    null, statistic = fit_null_and_compare(fitted, absent, alternative)
    return _chi_bar_test(fitted.sample, null, alternative, statistic)


def _on_default_breaks(fitted: FittedShocks) -> HypothesisTest:
    """Test independence with free baselines between the default breaks.

    The alternative is a common shock in proportion to the lower of the two durations' hazards. An
    increment for each of many small pieces would leave the test far below its level.
    """
    sample = fitted.sample
    layout = ParameterIndex(fitted.layout.n_terms, default_pieces(sample)[0])
    subspace = fitted.model.subspace.without(layout.coefficients[COMMON])
    absent = ShockModel(layout, subspace, ("free", "free", "absent"))
    null = solve(sample, absent)
    # A hazard that ran off to infinity is capped.
    levels = np.minimum([null.parameters[of_shock] for of_shock in layout.levels[:COMMON]], 5)
    lower = levels.min(axis=0)
    outline = lower if lower.any() else levels.max(axis=0)
    free = replace(absent, forms=("free", "free", "outlined"), outline=outline / outline.sum())
    statistic = likelihood_ratio(null, solve(sample, free, null.parameters))
    return _chi_bar_test(sample, null, free, statistic)


def _chi_bar_test(
    sample: PairSample, null: Solution, free: ShockModel, statistic: float
) -> HypothesisTest:
    """Refer a likelihood ratio for the common shock's hazard to its chi-bar-square law.

    The law's weights come from the covariance of that hazard's parameters at the null. Levels of
    the other shocks that are estimated at zero are taken as known.
    """
    common = free.hazard_parameters[COMMON]
    n_common = common.stop - common.start
    point = np.insert(null.maximum.point, common.start, np.zeros(n_common))
    is_estimated = ~(free.non_negative & (point == 0))
    is_estimated[common] = True
    tangents = free.expand(point)[1][:, is_estimated]
    contrasts = np.eye(free.size)[common][:, is_estimated]
    covariances = contrast_covariances(sample, null, tangents, contrasts)
    degrees = sample.design.scheme.degrees
    p_value = chi_bar_p_value(statistic, *covariances, null_is_orthant=False, degrees=degrees)
    return HypothesisTest(statistic, n_common, p_value, _NULL, CHI_BAR_TEST)
