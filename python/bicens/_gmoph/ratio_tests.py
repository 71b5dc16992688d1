"""Likelihood ratio tests of coefficients and of the baselines' form."""

from dataclasses import replace

import numpy as np

from bicens._arrays import Floats
from bicens._errors import ConvergenceWarning, DataError, warn
from bicens._gmoph.breaks import events_on_grid, refuse_unreached
from bicens._gmoph.fitted import FittedShocks
from bicens._gmoph.likelihood import Likelihood
from bicens._gmoph.mle import Solution, solve
from bicens._gmoph.model import FORMS, Form, Model, ParameterIndex
from bicens._gmoph.sample import SHOCKS, PairSample
from bicens._gmoph.starts import search
from bicens._inference.hypothesis import HypothesisTest, chi_square_test
from bicens._inference.null_distributions import (
    check_inequalities,
    chi_bar_p_value,
    rao_scott_corrected,
)
from bicens._inference.restrictions import RestrictionsLike, parse_restrictions
from bicens._inference.sandwich import sandwich, score_covariance
from bicens._results.regression import degrees_of_test
from bicens._runtime.options import check_choice

BASELINE_NULLS = {
    "weibull": "Weibull",
    "exponential": "constant",
    "proportional": "proportional to each other",
    "increasing": "increasing",
    "decreasing": "decreasing",
}
_RATIO = "Likelihood ratio test"
CHI_BAR = f"{_RATIO} (chi-bar-square)"


def coefficient_test(
    fitted: FittedShocks, restrictions: RestrictionsLike, term_degrees: Floats | None
) -> HypothesisTest:
    """Test linear restrictions by a refit. `term_degrees` are those of each term's error."""
    study, model = fitted.study, fitted.solution.model
    parsed = parse_restrictions(restrictions, study.covariates.terms)
    subspace = model.subspace.to_test(parsed, study.covariates.to_user_units)
    null, statistic = ratio(fitted, replace(model, subspace=subspace), model)
    used = parsed.used
    is_survey = fitted.covariance.is_survey
    degrees = degrees_of_test(term_degrees, used, len(parsed.matrix), is_survey=is_survey)
    return _equality_test(study.sample, null, model, statistic, parsed.text, degrees)


def baseline_test(fitted: FittedShocks, kind: str, shock: str | None) -> HypothesisTest:
    """A form of the baselines against free ones, whatever form the fit itself has."""
    sample, model = fitted.study.sample, fitted.solution.model
    tested = _tested_shocks(kind, shock)
    pieces = model.layout.pieces
    refuse_unreached(pieces, sample.rectangles)
    if kind == "weibull" and (sample.rectangles.right == 0).any():
        raise DataError(
            "A Weibull hazard gives an exact time of 0 no density. Give those rows the interval "
            "from 0 in which they ended, and refit."
        )
    forms: tuple[Form, ...] = tuple(FORMS[kind] if each else "free" for each in tested)
    shaped = tuple(each and kind == "weibull" for each in tested)
    restricted = model.with_baselines(forms, shaped)
    # Off the grid a Weibull hazard is no step function, so the steps multiply a power of time.
    keeps_shape = not events_on_grid(sample.rectangles, pieces)
    free = model.with_baselines(("free",) * 3, shaped if keeps_shape else (False,) * 3)
    if len(pieces) < 2 or (kind == "weibull" and free.size <= restricted.size):
        raise DataError(
            f"{len(pieces)} break{'s' * (len(pieces) > 1)} cannot tell a baseline that is "
            f"{BASELINE_NULLS[kind]} from any other. Fit the model with more breaks."
        )
    subject = "the baseline hazards are" if shock is None else f"the baseline of {shock!r} is"
    text = f"{subject} {BASELINE_NULLS[kind]}"
    if kind in ("increasing", "decreasing"):
        return _monotone_test(fitted, restricted, free, text)
    null, statistic = ratio(fitted, restricted, free)
    return _equality_test(sample, null, free, statistic, text, sample.design.scheme.degrees)


def _tested_shocks(kind: str, shock: str | None) -> list[bool]:
    check_choice("kind", kind, BASELINE_NULLS)
    if shock is not None:
        check_choice("shock", shock, SHOCKS)
        if kind == "proportional":
            raise DataError("Proportional baselines concern all three shocks. Leave out shock=.")
    return [shock in (None, name) for name in SHOCKS]


def _monotone_test(
    fitted: FittedShocks, restricted: Model, free: Model, text: str
) -> HypothesisTest:
    """The law is taken where the hazards are constant, which is least favourable to the null."""
    layout, rows = free.layout, []
    rises = np.diff(np.diag(1 / layout.pieces.widths), axis=0)
    for form, levels in zip(restricted.forms, layout.levels, strict=True):
        if form != "free":
            rows.append(np.zeros((len(rises), layout.size)))
            rows[-1][:, levels] = rises if form == "increasing" else -rises
    contrasts = np.concatenate(rows)
    check_inequalities(len(contrasts))
    null, statistic = ratio(fitted, restricted, free)
    tangents = free.expand(np.ones(free.size))[1]
    covariances = contrast_covariances(fitted.study.sample, null, tangents, contrasts @ tangents)
    degrees = fitted.study.sample.design.scheme.degrees
    p_value = chi_bar_p_value(statistic, *covariances, null_is_orthant=True, degrees=degrees)
    return HypothesisTest(statistic, len(contrasts), p_value, text, CHI_BAR)


def ratio(fitted: FittedShocks, restricted: Model, free: Model) -> tuple[Solution, float]:
    """The fit under the null, and twice the gain from freeing it."""
    sample, near = fitted.study.sample, fitted.solution.full
    if not fitted.solution.maximum.converged or fitted.undetermined_terms().any():
        near = np.where(np.arange(len(near)) < fitted.layout.n_coefficients, 0, near.clip(-1, 1))
    null = search(sample, restricted, near)[0]
    same = free is fitted.solution.model
    alternative = fitted.by_likelihood() if same else search(sample, free, near)[0]
    return null, twice_the_gain(sample, null, alternative)


def twice_the_gain(sample: PairSample, null: Solution, alternative: Solution) -> float:
    rounding = 1e-12 * (abs(null.value) + sample.size)
    if alternative.value < null.value - rounding:
        alternative = solve(sample, alternative.model, null.full)
    if not (null.maximum.converged and alternative.maximum.converged):
        warn(
            "A fit that the test needs did not converge, so its result cannot be trusted. "
            "Give the shocks fewer terms, 'both' first.",
            ConvergenceWarning,
        )
    gain = alternative.value - null.value
    return 2 * gain if gain > rounding else 0.0


def _equality_test(
    sample: PairSample,
    null: Solution,
    free: Model,
    statistic: float,
    text: str,
    degrees: float | None,
) -> HypothesisTest:
    df = free.size - null.model.size
    test = chi_square_test(statistic, df, text, _RATIO)
    if sample.design.is_simple:
        return test
    free = free.with_baselines(free.forms, null.model.layout.shaped)
    same_forms = free.forms == null.model.forms
    own = null.maximum.point[null.model.subspace.dimension :]
    point = (
        np.concatenate([np.zeros(free.subspace.dimension), own])
        if same_forms
        else np.ones(free.size)
    )
    information, variance = _score_moments(sample, null.model.layout, null.full)
    alternative = free.expand(point)[1]
    return rao_scott_corrected(test, information, variance, null.jacobian, alternative, degrees)


def _score_moments(
    sample: PairSample, layout: ParameterIndex, full: Floats
) -> tuple[Floats, Floats]:
    """The information, and the variance of the score under the sampling design.

    The outer product serves as the information, since the Hessian need not be definite at a null.
    """
    likelihood, design = Likelihood(sample, layout), sample.design
    information = score_covariance(likelihood.scores(full), design.unclustered())
    if design.is_simple:
        return information, information
    return information, score_covariance(likelihood.scores(full), design)


def contrast_covariances(
    sample: PairSample, null: Solution, tangents: Floats, contrasts: Floats
) -> tuple[Floats, Floats | None]:
    """By the inverse information, and by the sandwich if the design calls for it."""
    moments = _score_moments(sample, null.model.layout, null.full)
    information, variance = (sandwich(tangents.T, moment) for moment in moments)
    # The ridge gives a contrast that the data say nothing about a huge variance, not none.
    information += np.diag(1e-9 * np.diag(information) + 1e-14 * sample.size)
    influence = np.linalg.solve(information, contrasts.T).astype(float)
    robust = None if sample.design.is_simple else sandwich(influence.T, variance)
    return contrasts @ influence, robust
