"""Likelihood ratio tests of the coefficients."""

from dataclasses import replace

import numpy as np

from bicens._arrays import Floats
from bicens._errors import ConvergenceWarning, DataError, warn
from bicens._inference.hypothesis import HypothesisTest, chi_square_test
from bicens._inference.null_distributions import weighted_chi_square_p_value
from bicens._inference.restrictions import RestrictionsLike, parse_restrictions
from bicens._inference.sandwich import sandwich, score_covariance
from bicens._inference.whitening import whitener
from bicens._margins.fitted import Solved
from bicens._margins.likelihood import scores_along
from bicens._margins.mle import MarginEstimate, climb, rough_start, solve
from bicens._margins.steps import solve_steps

RATIO = "Likelihood ratio test"


def coefficient_test(solved: Solved, restrictions: RestrictionsLike) -> HypothesisTest:
    model, units, reading = solved.model, solved.units, solved.reading
    parsed = parse_restrictions(restrictions, reading.terms)
    subspace = model.subspace.to_test(parsed, reading.to_user_units)
    if model.has_steps:
        null = solve_steps(model.link, subspace, units).estimate
    else:
        restricted = replace(model, subspace=subspace)
        null = climb(
            restricted, units, solved.full, holds_dependence=solved.estimate.holds_dependence
        )
        if not null.converged:
            null = solve(restricted, units, rough_start(restricted, units))
    statistic, df = (
        twice_the_gain(null, solved.estimate),
        model.subspace.dimension - subspace.dimension,
    )
    if units.design.is_simple:
        return chi_square_test(statistic, df, parsed.text, RATIO)
    if solved.undetermined_terms[parsed.matrix.any(axis=0)].any():
        raise DataError(
            f"Under weights or clusters, the test of {parsed.text!r} needs those terms' errors, "
            "and one has none. The fit's summary says why."
        )
    directions = solved.estimate.directions.determined
    contrasts = parsed.matrix @ solved.term_gradients @ directions
    scores = scores_along(model, units, solved.full, directions @ contrasts.T)
    variance = score_covariance(scores, units.design)
    return rao_scott(statistic, contrasts @ contrasts.T, variance, parsed.text, solved)


def rao_scott(
    statistic: float, naive: Floats, robust: Floats, null: str, solved: Solved
) -> HypothesisTest:
    """From the contrasts' covariance by the information, and under the design."""
    whitening = whitener(naive)
    identity = np.eye(len(whitening))
    effects, degrees = sandwich(whitening, robust), solved.units.design.scheme.degrees
    p_value = weighted_chi_square_p_value(
        statistic, identity, effects, np.zeros_like(identity), identity, degrees
    )
    return HypothesisTest(statistic, len(identity), p_value, null, f"{RATIO} (Rao-Scott)")


def twice_the_gain(null: MarginEstimate, alternative: MarginEstimate) -> float:
    if not (null.converged and alternative.converged):
        warn(
            "A fit that the test needs did not converge, so its result cannot be trusted. "
            "Fit a model with fewer terms.",
            ConvergenceWarning,
        )
    gain = alternative.loglik - null.loglik
    return 2 * gain if gain > 1e-12 * abs(null.loglik) else 0.0
