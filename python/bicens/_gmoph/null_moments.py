"""This module gives the information and the variance of the score, at a null estimate.

Together they set the null distribution of a likelihood ratio statistic. Tangents are the
derivatives of all the likelihood's parameters in the free parameters of one model.

The outer product of the scores serves as the information, since the Hessian of the larger model
need not be definite at the null.
"""

import numpy as np

from bicens._arrays import Floats
from bicens._gmoph.likelihood import Likelihood
from bicens._gmoph.mle import Solution
from bicens._gmoph.model import ShockModel
from bicens._gmoph.sample import PairSample
from bicens._inference.sandwich import sandwich, score_covariance
from bicens._likelihood.fitted_model import ScoreMoments


def moments_at_null(sample: PairSample, null: Solution, alternative: ShockModel) -> ScoreMoments:
    """Return the information and the score's variance at `null`, and both models' tangents."""
    alternative = alternative.with_baselines(alternative.forms, null.model.layout.shaped)
    # Only proportional baselines have tangents that depend on the point at which they are taken.
    point = np.ones(alternative.size)
    if alternative.forms == null.model.forms:
        of_baselines = null.maximum.point[null.model.subspace.dimension :]
        point = np.append(np.zeros(alternative.subspace.dimension), of_baselines)
    information, variance = _information_and_variance(sample, null)
    return ScoreMoments(information, variance, null.jacobian, alternative.expand(point)[1])


def contrast_covariances(
    sample: PairSample, null: Solution, tangents: Floats, contrasts: Floats
) -> tuple[Floats, Floats | None]:
    """Return the model-based and the sandwich covariance of some contrasts, at the null.

    The sandwich is None for a simple design, where the two agree. `tangents` is parameters × free
    parameters of the alternative, and `contrasts` is contrasts × those free parameters.
    """
    information, variance = _information_and_variance(sample, null)
    information = sandwich(tangents.T, information)
    # The ridge gives a contrast that the data say nothing about a huge variance, and not none.
    information += np.diag(1e-9 * np.diag(information) + 1e-14 * sample.size)
    influences = np.linalg.solve(information, contrasts.T).astype(np.float64)
    if sample.design.is_simple:
        return contrasts @ influences, None
    return contrasts @ influences, sandwich(influences.T, sandwich(tangents.T, variance))


def _information_and_variance(sample: PairSample, null: Solution) -> tuple[Floats, Floats]:
    """Return the outer product of the scores, and their total's variance under the design."""
    likelihood = Likelihood(sample, null.model.layout)
    design = sample.design
    information = score_covariance(likelihood.scores(null.parameters), design.unclustered())
    if design.is_simple:
        return information, information
    return information, score_covariance(likelihood.scores(null.parameters), design)
