"""The score test of groups under a design: a Wald test on each row's influence on their sums."""

from collections.abc import Iterator, Sequence

import numpy as np

from bicens._arrays import Floats, Ints
from bicens._inference.effective_size import degrees_of_freedom, effective_counts
from bicens._inference.hypothesis import HypothesisTest, chi_square_test, under_design
from bicens._inference.sandwich import score_covariance
from bicens._inference.whitening import whitener
from bicens._npmle.design_effect import group_influences
from bicens._npmle.score_test import NAMES, pooled_scores
from bicens._npmle.scores import Kind
from bicens._sample.observations import Observations

# A sum whose terms have a smaller mean square than this is rounding.
_NO_SCORE = 1e-20


def design_test(
    observations: Observations, groups: Ints, names: Sequence[str], kind: Kind, null: str
) -> HypothesisTest:
    design = observations.design
    design.scheme.check()
    scores = [pooled_scores(observations, at, kind) for at in range(len(observations.times))]
    sums = np.column_stack([np.bincount(groups, design.weights * it.values()) for it in scores])
    by_block = group_influences(scores, design.weights, groups)

    def influences() -> Iterator[Floats]:
        return (block.reshape(len(block), -1) for _, block in by_block())

    # The groups' sums add to zero, and the axes may repeat each other.
    independent = score_covariance(influences(), design.unclustered())
    varies = np.diag(independent) > _NO_SCORE * design.weights.sum()
    kept = varies & (np.arange(sums.size) >= len(scores))
    basis = whitener(independent * kept * kept[:, None])
    method = f"{NAMES[kind]} under the design ({design.scheme.describe()})"
    if not len(basis):
        return HypothesisTest(0.0, None, 1.0, null, method)
    covariance = score_covariance(influences(), design)
    distance = whitener(basis @ covariance @ basis.T) @ basis @ sums.ravel()
    counts = effective_counts(influences(), design, np.diag(covariance) * varies)
    own = degrees_of_freedom(names, counts.reshape(sums.shape).min(axis=1), scheme=design.scheme)
    degrees = min(design.scheme.degrees or np.inf, max(own.min(), len(basis)))
    test = chi_square_test(float(distance @ distance), len(basis), null, method)
    return under_design(test, degrees)
