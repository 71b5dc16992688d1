"""Likelihood ratio tests of the coefficients."""

import numpy as np

from bicens._arrays import Floats
from bicens._errors import ConvergenceWarning, DataError, warn
from bicens._inference.effective_size import EffectiveCounts
from bicens._inference.hypothesis import HypothesisTest, chi_square_test
from bicens._inference.null_distributions import rao_scott_corrected
from bicens._inference.restrictions import RestrictionsLike, parse_restrictions
from bicens._inference.sandwich import sandwich, score_covariance
from bicens._inference.whitening import whitener
from bicens._margins.fitted_model import FittedModel, Optimum
from bicens._results.regression import degrees_of_test
from bicens._sample.design import Design

RATIO = "Likelihood ratio test"
# A corrected ratio keeps its size under the χ² law if there are so many clusters, and at least the
# second number of them bear on the terms tested. Otherwise it needs the F law, as Wald's test does.
_MANY_CLUSTERS = 50
_FEW_BEARING = 30


def coefficient_test(
    solved: FittedModel, restrictions: RestrictionsLike, term_degrees: Floats | None
) -> HypothesisTest:
    """Test linear restrictions by a refit. `term_degrees` are those of each term's error."""
    design = solved.units.design
    parsed = parse_restrictions(restrictions, solved.reading.terms)
    subspace = solved.subspace.to_test(parsed, solved.reading.to_user_units)
    statistic = twice_the_gain(solved.refit(subspace), solved.estimate)
    df = solved.subspace.dimension - subspace.dimension
    if design.is_simple:
        return chi_square_test(statistic, df, parsed.text, RATIO)
    used = parsed.used
    if solved.undetermined_terms[used].any():
        raise DataError(
            f"Under weights or clusters, the test of {parsed.text!r} needs those terms' errors, "
            "and one has none. The fit's summary says why."
        )
    directions = solved.estimate.directions.determined
    contrasts = parsed.matrix @ solved.term_gradients @ directions
    variance = score_covariance(solved.scores_along(directions @ contrasts.T), design)
    is_survey = solved.covariance.is_survey
    degrees = np.inf
    if is_survey or _has_few_clusters(design) or _rests_on_few(solved, directions @ contrasts.T):
        degrees = degrees_of_test(term_degrees, used, df, is_survey=is_survey)
    return rao_scott(statistic, contrasts @ contrasts.T, variance, parsed.text, solved, degrees)


def _has_few_clusters(design: Design) -> bool:
    return design.n_clusters is not None and design.n_clusters < _MANY_CLUSTERS


def _rests_on_few(solved: FittedModel, moves: Floats) -> bool:
    """Say whether the covariates and weights alone put a test's burden on few clusters or rows.

    `moves` has a column for each contrast: how the full parameters follow when it is moved.
    """
    units = solved.units
    shifts = np.zeros((len(units), moves.shape[1]))
    for place, member in enumerate(units.members):
        shifts += np.abs(member.covariates.T @ moves[solved.coefficients_of(place)])
    counts = EffectiveCounts(moves.shape[1], units.design.n_clusters, realised=False)
    counts.add(shifts, units.design)
    # An infinite variance takes the rows of a cluster as alike, which gives the fewest.
    return bool(counts.result(np.full(moves.shape[1], np.inf)).min() < _FEW_BEARING)


def rao_scott(
    statistic: float,
    naive: Floats,
    robust: Floats,
    null: str,
    solved: FittedModel,
    degrees: float | None = None,
) -> HypothesisTest:
    """Correct a likelihood ratio for the design, as Rao and Scott (1984) do.

    `naive` is the contrasts' covariance by the information, and `robust` that under the design,
    which has `degrees` of freedom. Left out, those are the ones that predictions have, if few.
    """
    if degrees is None:
        is_few = solved.covariance.is_survey or _has_few_clusters(solved.units.design)
        degrees = solved.covariance.degrees if is_few else np.inf
    whitening = whitener(naive)
    identity = np.eye(len(whitening))
    effects = sandwich(whitening, robust)
    test = chi_square_test(statistic, len(identity), null, RATIO)
    return rao_scott_corrected(test, identity, effects, np.zeros_like(identity), identity, degrees)


def twice_the_gain(null: Optimum, alternative: Optimum) -> float:
    if not (null.converged and alternative.converged):
        warn(
            "A fit that the test needs did not converge, so its result cannot be trusted. "
            "Fit a model with fewer terms.",
            ConvergenceWarning,
        )
    gain = alternative.loglik - null.loglik
    return 2 * gain if gain > 1e-12 * abs(null.loglik) else 0.0
