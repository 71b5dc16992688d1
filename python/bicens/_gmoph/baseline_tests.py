"""This module tests the form of the baselines by likelihood ratios (An 1996, section 5.3).

Each of the three shocks has a baseline hazard. A piece is the interval between two consecutive
breaks, and a "free" baseline has a separate non-negative hazard in every piece.
"""

import numpy as np

from bicens._errors import DataError
from bicens._gmoph.breaks import events_on_grid, refuse_unreached
from bicens._gmoph.fitted_shocks import FittedShocks
from bicens._gmoph.mle import Solution
from bicens._gmoph.model import FORMS, Form, ShockModel
from bicens._gmoph.null_moments import contrast_covariances, moments_at_null
from bicens._gmoph.sample import SHOCKS
from bicens._gmoph.starts import at_least_as_high
from bicens._inference.hypothesis import HypothesisTest, chi_square_test
from bicens._inference.null_distributions import (
    check_inequalities,
    chi_bar_p_value,
)
from bicens._likelihood.ratio_tests import (
    CHI_BAR_TEST,
    RATIO_TEST,
    corrected_for_design,
    likelihood_ratio,
)
from bicens._runtime.options import check_choice

# The words for each null hypothesis, which complete "the baseline hazards are".
BASELINE_NULLS = {
    "weibull": "Weibull",
    "exponential": "constant",
    "proportional": "proportional to each other",
    "increasing": "increasing",
    "decreasing": "decreasing",
}


def baseline_test(fitted: FittedShocks, kind: str, shock: str | None) -> HypothesisTest:
    """Test a form of the baselines against free ones, whatever form the fit itself has.

    `kind` names the form. `shock` names the one shock to test, or is None for all three.
    """
    sample = fitted.sample
    model = fitted.model
    tested = _tested_shocks(kind, shock)
    pieces = model.layout.pieces
    refuse_unreached(pieces, sample.rectangles)
    if kind == "weibull" and (sample.rectangles.right == 0).any():
        raise DataError(
            "A Weibull hazard gives an exact time of 0 no density. Give those rows the interval "
            "from 0 in which they ended, and refit."
        )
    forms: tuple[Form, ...] = tuple(FORMS[kind] if is_tested else "free" for is_tested in tested)
    shaped = tuple(is_tested and kind == "weibull" for is_tested in tested)
    restricted = model.with_baselines(forms, shaped)
    # Off the grid a Weibull hazard is no step function, so the steps multiply a power of time.
    keeps_shape = not events_on_grid(sample.rectangles, pieces)
    free = model.with_baselines(("free",) * 3, shaped if keeps_shape else (False,) * 3)
    if len(pieces) < 2 or (kind == "weibull" and free.size <= restricted.size):
        noun = "breaks" if len(pieces) > 1 else "break"
        raise DataError(
            f"{len(pieces)} {noun} cannot tell a baseline that is "
            f"{BASELINE_NULLS[kind]} from any other. Fit the model with more breaks."
        )
    subject = "the baseline hazards are" if shock is None else f"the baseline of {shock!r} is"
    hypothesis = f"{subject} {BASELINE_NULLS[kind]}"
    if kind in ("increasing", "decreasing"):
        return _monotone_test(fitted, restricted, free, hypothesis)
    null, statistic = fit_null_and_compare(fitted, restricted, free)
    test = chi_square_test(statistic, free.size - restricted.size, hypothesis, RATIO_TEST)
    if fitted.has_simple_design:
        return test
    return corrected_for_design(test, moments_at_null(sample, null, free), fitted.scheme.degrees)


def _tested_shocks(kind: str, shock: str | None) -> list[bool]:
    """Check the test's arguments, and say for each of the three shocks whether it is tested."""
    check_choice("kind", kind, BASELINE_NULLS)
    if shock is not None:
        check_choice("shock", shock, SHOCKS)
        if kind == "proportional":
            raise DataError("Proportional baselines concern all three shocks. Leave out shock=.")
    return [shock in (None, name) for name in SHOCKS]


def _monotone_test(
    fitted: FittedShocks, restricted: ShockModel, free: ShockModel, hypothesis: str
) -> HypothesisTest:
    """Test that hazards are monotone, referring the likelihood ratio to a chi-bar-square law.

    The null says that each change of hazard from one piece to the next has a given sign. The law is
    taken where the hazards are constant, which is least favourable to that null.
    """
    layout = free.layout
    rows = []
    rises = np.diff(np.diag(1 / layout.pieces.widths), axis=0)
    for form, levels in zip(restricted.forms, layout.levels, strict=True):
        if form != "free":
            of_shock = np.zeros((len(rises), layout.size))
            of_shock[:, levels] = rises if form == "increasing" else -rises
            rows.append(of_shock)
    contrasts = np.concatenate(rows)
    check_inequalities(len(contrasts))
    null, statistic = fit_null_and_compare(fitted, restricted, free)
    tangents = free.expand(np.ones(free.size))[1]
    covariances = contrast_covariances(fitted.sample, null, tangents, contrasts @ tangents)
    degrees = fitted.sample.design.scheme.degrees
    p_value = chi_bar_p_value(statistic, *covariances, null_is_orthant=True, degrees=degrees)
    return HypothesisTest(statistic, len(contrasts), p_value, hypothesis, CHI_BAR_TEST)


def fit_null_and_compare(
    fitted: FittedShocks, restricted: ShockModel, free: ShockModel
) -> tuple[Solution, float]:
    """Fit both models, and return the restricted fit and the likelihood ratio statistic.

    The statistic is twice the log-likelihood of `free` less twice that of `restricted`.
    """
    null = fitted.maximise(restricted)
    alternative = at_least_as_high(fitted.sample, fitted.maximise(free), null)
    return null, likelihood_ratio(null, alternative)
