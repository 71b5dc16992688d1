"""This module tests by the likelihood ratio, with Rao and Scott's (1984) correction for designs."""

from bicens._arrays import Floats
from bicens._errors import ConvergenceWarning, warn
from bicens._inference.hypothesis import HypothesisTest, chi_square_test
from bicens._inference.null_distributions import rao_scott_corrected
from bicens._inference.restrictions import RestrictionsLike, parse_restrictions
from bicens._likelihood.fitted_model import FittedModel, Optimum, ScoreMoments

RATIO_TEST = "Likelihood ratio test"
CHI_BAR_TEST = f"{RATIO_TEST} (chi-bar-square)"


def coefficient_test(
    fitted: FittedModel, restrictions: RestrictionsLike, term_degrees: Floats | None
) -> HypothesisTest:
    """Test linear restrictions on the coefficients, by a refit under them.

    `term_degrees` are the degrees of freedom of each term's error.
    """
    parsed = parse_restrictions(restrictions, fitted.terms)
    subspace = fitted.subspace_under(parsed)
    null = fitted.refit(subspace)
    statistic = likelihood_ratio(null, fitted.alternative_to(null))
    df = fitted.subspace.dimension - subspace.dimension
    test = chi_square_test(statistic, df, parsed.text, RATIO_TEST)
    if fitted.has_simple_design:
        return test
    moments = fitted.score_moments(parsed, null)
    return corrected_for_design(test, moments, fitted.ratio_degrees(parsed, term_degrees))


def corrected_for_design(
    test: HypothesisTest, moments: ScoreMoments, degrees: float | None
) -> HypothesisTest:
    """Apply the Rao–Scott correction for weights and clusters to a likelihood ratio test.

    `moments` holds the information and the design's variance of the score. If that variance has
    finite `degrees` of freedom, the reference distribution is F rather than χ².
    """
    return rao_scott_corrected(test, *moments, degrees)


def likelihood_ratio(null: Optimum, alternative: Optimum) -> float:
    """Return the statistic 2 (alternative − null log-likelihood), or 0 if it is within rounding.

    It warns if either fit did not converge.
    """
    if not (null.converged and alternative.converged):
        warn(
            "A fit that the test needs did not converge, so its result cannot be trusted. "
            "Fit a model with fewer terms.",
            ConvergenceWarning,
        )
    gain = alternative.loglik - null.loglik
    return 2 * gain if gain > rounding_of(null.loglik) else 0.0


def rounding_of(loglik: float) -> float:
    """Return the difference from this log-likelihood that rounding alone could make."""
    return 1e-12 * abs(loglik)
