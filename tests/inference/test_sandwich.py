"""The variance of a total score agrees with the plain formula, however its rows are stored."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse

import bicens as bc
from bicens._inference.matrix import Matrix
from bicens._inference.sandwich import ScoreVariance, score_covariance
from bicens._inference.whitening import generalised_inverse
from bicens._sample.design import Design
from bicens._sample.scheme import check_clusters

SCORES = np.array([[1.0], [2], [-1]])
WEIGHTS = np.array([2.0, 1, 3])


@pytest.mark.parametrize(
    ("weight_type", "clusters", "variance"),
    [
        ("frequency", None, 2 + 4 + 3),
        ("sampling", None, 4 + 4 + 9),
        ("frequency", np.array([0, 1, 0]), (2 - 3) ** 2 + 2**2),
    ],
)
def test_the_variance_of_a_sum_of_scores_in_one_block_or_several(weight_type, clusters, variance):
    sampling = Design.of(3, WEIGHTS, weight_type, clusters)
    assert score_covariance([SCORES], sampling, corrected=False) == variance
    assert score_covariance([SCORES[:1], SCORES[1:]], sampling, corrected=False) == variance


@pytest.mark.parametrize("n_clusters", [None, 3, 40])
@pytest.mark.parametrize("wide", [False, True])
def test_sparse_and_shared_rows_in_blocks_give_the_plain_formula(n_clusters, wide):
    rng = np.random.default_rng(0)
    dense = rng.normal(size=(5, 2))
    n_dummies = 3 if wide else 0
    dummies = np.eye(5)[:, :n_dummies]
    patterns = np.arange(60) % 5
    factors = rng.normal(size=60)
    other = rng.normal(size=(60, 1))
    other[:20] = 0
    clusters = None if n_clusters is None else rng.permutation(60) % n_clusters
    design = Design(rng.integers(1, 4, 60) * 1.0, rng.uniform(1, 2, 60), clusters)
    variance = ScoreVariance([2 + n_dummies, 1], design.scheme)
    for rows in np.split(np.arange(60), 3):
        matrix = Matrix(dense, sparse.csr_array(dummies) if wide else None, patterns[rows])
        last = (Matrix(other[rows]), 1.0) if rows[0] else None
        variance.add(design.take(rows), [(matrix, factors[rows]), last])

    scores = np.c_[np.c_[dense, dummies][patterns] * factors[:, None], other]
    units = np.repeat(np.arange(60), design.counts.astype(int))
    sums = (scores * design.sampling_weights[:, None])[units]
    if n_clusters:
        sums = np.array([sums[clusters[units] == code].sum(axis=0) for code in range(n_clusters)])
    expected = sums.T @ sums * (n_clusters / (n_clusters - 1) if n_clusters else 1)
    assert_allclose(variance.result(), expected, atol=1e-12)
    assert_allclose(score_covariance(np.split(scores, 6), design), expected, atol=1e-12)


def test_the_rank_does_not_depend_on_units():
    factor = np.array([[1e9, 0], [0, 1e-9], [1, 1], [0, 0]])
    inverse, rank = generalised_inverse(factor @ factor.T)
    assert rank == 2
    assert_allclose(factor.T @ inverse @ factor, np.eye(2), atol=1e-12)


def test_too_few_clusters_are_pointed_out():
    with pytest.warns(bc.DataWarning, match="'g' has only 2 clusters"):
        check_clusters("g", 2)
    with pytest.raises(bc.DataError, match="one cluster"):
        check_clusters("g", 1)
