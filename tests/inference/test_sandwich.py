import numpy as np
import polars as pl
import pytest
from numpy.testing import assert_allclose

import bicens as bc
from bicens._inference.sandwich import score_covariance
from bicens._inference.whitening import generalised_inverse
from bicens._sample.design import Design, check_clusters

SCORES, WEIGHTS = np.array([[1.0], [2], [-1]]), np.array([2.0, 1, 3])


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
    assert score_covariance([SCORES], sampling) == variance
    assert score_covariance([SCORES[:1], SCORES[1:]], sampling) == variance


def test_the_rank_does_not_depend_on_units():
    factor = np.array([[1e9, 0], [0, 1e-9], [1, 1], [0, 0]])
    inverse, rank = generalised_inverse(factor @ factor.T)
    assert rank == 2
    assert_allclose(factor.T @ inverse @ factor, np.eye(2), atol=1e-12)


def test_too_few_clusters_are_pointed_out():
    with pytest.warns(bc.DataWarning, match="'g' has only 2 clusters"):
        check_clusters(pl.Series("g", ["b", "a"]))
    with pytest.raises(bc.DataError, match="one cluster"):
        check_clusters(pl.Series("g", [7]))
