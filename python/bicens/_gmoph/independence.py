"""The test of no common shock, against one without covariates: under the null they mean nothing."""

from dataclasses import replace

import numpy as np

from bicens._errors import DataError, holding_warnings, warn
from bicens._gmoph.baseline_tests import ratio
from bicens._gmoph.breaks import QUANTILES, default_pieces, how_to_unround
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
_LEVEL, _MUCH_WEAKER = 0.05, 10


def independence_test(fitted: FittedShocks, breaks_from: str) -> HypothesisTest:
    sample, model = fitted.sample, fitted.model
    if (tied := sample.rectangles.tied).any():
        raise DataError(
            "Exact ties are impossible under independence, and the data have "
            f"{sample.counts() @ tied:,.0f}. If they are real, the durations are dependent. If "
            f"they may come from rounding, {how_to_unround()}."
        )
    is_free = model.forms[2] == "free"
    if is_free and breaks_from == QUANTILES:
        return _on_default_breaks(fitted)
    test = _on_own_baselines(fitted)
    resolved = (
        is_free and np.isin(default_pieces(sample)[0].breaks, model.layout.pieces.breaks).all()
    )
    if test.p_value < _LEVEL and not resolved:
        with holding_warnings():
            freed = _on_default_breaks(fitted).p_value
        if freed > max(_LEVEL, _MUCH_WEAKER * test.p_value):
            warn(
                "The dependence may only be misfit of the baselines, which both durations share: "
                f"with free hazards between the default breaks, p = {freed:.2g}. Leave out "
                f"{option('breaks')} and {option('baseline')} to use those."
            )
    return test


def _on_own_baselines(fitted: FittedShocks) -> HypothesisTest:
    model = fitted.model
    model = replace(model, subspace=model.subspace.without(model.layout.coefficients[2]))
    shaped = (*model.layout.shaped[:2], False)
    alternative = model.with_baselines(model.forms, shaped)
    common = alternative.hazard_parameters[2]
    check_inequalities(common.stop - common.start)
    absent = model.with_baselines((*model.forms[:2], "absent"), shaped)
    null, statistic = ratio(fitted, absent, alternative)
    return _referred(fitted.sample, null, alternative, statistic)


def _on_default_breaks(fitted: FittedShocks) -> HypothesisTest:
    """Against a common shock in proportion to the lower of the two durations' hazards.

    An increment for each of many small pieces would leave the test far below its level.
    """
    sample, own = fitted.sample, fitted.model
    layout = ParameterIndex(own.layout.n_terms, default_pieces(sample)[0])
    absent = ShockModel(
        layout, own.subspace.without(layout.coefficients[2]), ("free", "free", "absent")
    )
    null = solve(sample, absent)
    # A hazard that ran off to infinity is capped.
    levels = np.minimum([null.parameters[at] for at in layout.levels[:2]], 5)
    outline = levels.min(axis=0) if levels.min(axis=0).any() else levels.max(axis=0)
    free = replace(absent, forms=("free", "free", "outlined"), outline=outline / outline.sum())
    statistic = likelihood_ratio(null, solve(sample, free, null.parameters))
    return _referred(sample, null, free, statistic)


def _referred(
    sample: PairSample, null: Solution, free: ShockModel, statistic: float
) -> HypothesisTest:
    common = free.hazard_parameters[2]
    count = common.stop - common.start
    point = np.insert(null.maximum.point, common.start, np.zeros(count))
    moving = ~(free.non_negative & (point == 0))
    moving[common] = True
    tangents = free.expand(point)[1][:, moving]
    contrasts = np.eye(free.size)[common][:, moving]
    covariances = contrast_covariances(sample, null, tangents, contrasts)
    degrees = sample.design.scheme.degrees
    p_value = chi_bar_p_value(statistic, *covariances, null_is_orthant=False, degrees=degrees)
    return HypothesisTest(statistic, count, p_value, _NULL, CHI_BAR_TEST)
