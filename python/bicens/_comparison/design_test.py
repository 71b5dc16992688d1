"""This module compares groups under a sampling design, by a Wald test of their sums of scores.

The scores are log-rank or Wilcoxon scores, with one for each row and *axis* (time variable). A
row's *influence* on a group's sum is the derivative of that sum in the row's weight. The sums'
covariance is the design's covariance of Σ weight × influence.
"""

from collections.abc import Iterator

import numpy as np

from bicens._arrays import Floats
from bicens._comparison.design_effect import GroupInfluences
from bicens._comparison.reading import Compared
from bicens._comparison.score_test import NAMES
from bicens._comparison.scores import Kind, pooled_scores
from bicens._comparison.small_strata import SmallStrata, check_split_strata
from bicens._inference.effective_size import degrees_of_freedom, effective_counts
from bicens._inference.hypothesis import HypothesisTest, chi_square_test, with_survey_degrees
from bicens._inference.sandwich import score_covariance
from bicens._inference.whitening import whitener

# A sum whose terms have a smaller mean square than this is rounding error.
_NO_SCORE = 1e-20


def design_test(compared: Compared, kind: Kind) -> HypothesisTest:
    """Compare the groups' weighted sums of scores with their variance under the design.

    The statistic is Uᵀ V⁻ U, where U holds the sums, groups × axes, and V is their covariance. Its
    p-value allows for the design's degrees of freedom, or for fewer if some group has a small
    effective number of clusters or individuals.
    """
    observations = compared.observations
    design = observations.design
    design.scheme.check()
    n_axes = len(observations.times)
    scores_by_axis = [
        pooled_scores(observations, position, kind, compared.strata) for position in range(n_axes)
    ]
    sums = np.column_stack(
        [
            np.bincount(compared.groups, design.weights * scores.values())
            for scores in scores_by_axis
        ]
    )
    influences = GroupInfluences(scores_by_axis, design.weights, compared.groups)

    def flat_influences() -> Iterator[Floats]:
        """Yield the influences for one block of rows after another, each as rows × sums."""
        for _, of_block in influences.by_block():
            yield of_block.reshape(len(of_block), -1)

    # The groups' sums add to zero, so the first group's are left out. The axes may also repeat each
    # other. The covariance of independent rows shows which contrasts remain, under any design.
    unclustered = score_covariance(flat_influences(), design.unclustered())
    varies = np.diag(unclustered) > _NO_SCORE * design.weights.sum()
    is_tested = varies & (np.arange(sums.size) >= n_axes)
    contrasts = whitener(unclustered * np.outer(is_tested, is_tested))
    df = len(contrasts)
    method = f"{NAMES[kind]} under the design ({design.scheme.describe() or 'sampling weights'})"
    if df == 0:
        return HypothesisTest(0.0, None, 1.0, compared.null, method)

    covariance = score_covariance(flat_influences(), design)
    if compared.strata is not None:
        check_split_strata(compared.strata, design)
        small_strata = SmallStrata(compared.strata, design)
        for block, of_block in influences.by_block():
            small_strata.add(block, of_block.reshape(len(of_block), -1))
        covariance = covariance + small_strata.missing_covariance()
    standardised = whitener(contrasts @ covariance @ contrasts.T) @ contrasts @ sums.ravel()

    variances = np.where(varies, np.diag(covariance), 0.0)
    counts = effective_counts(flat_influences(), design, variances)
    group_counts = counts.reshape(sums.shape).min(axis=1)
    group_degrees = degrees_of_freedom(compared.names, group_counts, scheme=design.scheme)
    degrees = min(design.scheme.degrees or np.inf, max(group_degrees.min(), df))
    test = chi_square_test(float(standardised @ standardised), df, compared.null, method)
    return with_survey_degrees(test, degrees)
