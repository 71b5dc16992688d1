"""The score test of groups under a design: a Wald test on each row's influence on their sums."""

from collections.abc import Iterator

import numpy as np

from bicens._arrays import Floats
from bicens._inference.effective_size import degrees_of_freedom, effective_counts
from bicens._inference.hypothesis import HypothesisTest, chi_square_test, under_design
from bicens._inference.sandwich import score_covariance
from bicens._inference.whitening import whitener
from bicens._npmle.design_effect import group_influences
from bicens._npmle.group_reading import Compared
from bicens._npmle.score_test import NAMES
from bicens._npmle.scores import Kind, pooled_scores
from bicens._npmle.small_strata import SmallStrata, check_split_strata

# A sum whose terms have a smaller mean square than this is rounding.
_NO_SCORE = 1e-20


def design_test(compared: Compared, kind: Kind) -> HypothesisTest:
    """Compare the groups' weighted sums of scores with their variance under the design."""
    observations = compared.observations
    groups = compared.groups
    null = compared.null
    design = observations.design
    design.scheme.check()
    positions = range(len(observations.times))
    scores = [pooled_scores(observations, at, kind, compared.strata) for at in positions]
    sums = np.column_stack([np.bincount(groups, design.weights * it.values()) for it in scores])
    by_block = group_influences(scores, design.weights, groups)

    def influences() -> Iterator[Floats]:
        return (block.reshape(len(block), -1) for _, block in by_block())

    # The groups' sums add to zero, and the axes may repeat each other.
    independent = score_covariance(influences(), design.unclustered())
    varies = np.diag(independent) > _NO_SCORE * design.weights.sum()
    kept = varies & (np.arange(sums.size) >= len(scores))
    basis = whitener(independent * kept * kept[:, None])
    method = f"{NAMES[kind]} under the design ({design.scheme.describe() or 'sampling weights'})"
    if not len(basis):
        return HypothesisTest(0.0, None, 1.0, null, method)
    covariance = score_covariance(influences(), design)
    if compared.strata is not None:
        check_split_strata(compared.strata, design)
        small_strata = SmallStrata(compared.strata, design)
        for block, moves in by_block():
            small_strata.add(block, moves.reshape(len(moves), -1))
        covariance = covariance + small_strata.missing_covariance()
    distance = whitener(basis @ covariance @ basis.T) @ basis @ sums.ravel()
    counts = effective_counts(influences(), design, np.diag(covariance) * varies)
    fewest = counts.reshape(sums.shape).min(axis=1)
    own = degrees_of_freedom(compared.names, fewest, scheme=design.scheme)
    degrees = min(design.scheme.degrees or np.inf, max(own.min(), len(basis)))
    test = chi_square_test(float(distance @ distance), len(basis), null, method)
    return under_design(test, degrees)
