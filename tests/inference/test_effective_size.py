"""Effective numbers of clusters and rows agree with counts that are derived by hand."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import bicens as bc
from bicens._inference.effective_size import EffectiveCounts, degrees_of_freedom, effective_counts
from bicens._runtime.cautions import keeping_cautions
from bicens._sample.design import Design
from bicens._sample.scheme import Scheme


def counted(influences, rows, variance):
    """Return the effective count of one term, from the expected sizes of its influences."""
    counts = EffectiveCounts(1, rows.n_clusters, realised=False)
    counts.add(np.array(influences, dtype=float)[:, None], rows)
    return counts.result(np.array([variance]))[0]


def test_counts_by_hand():
    # Clusters of 1 and 3 like rows add 1 and 3 if independent, and 1 and 9 if identical.
    rows = Design.of(4, clusters=np.array([0, 1, 1, 1]))
    assert counted([1, 1, 1, 1], rows, 4) == pytest.approx(16 / 10)
    assert counted([1, 1, 1, 1], rows, 10) == pytest.approx(100 / 82)
    weights = np.array([1.0, 3])
    assert counted([1, 1], Design.of(2, weights, "frequency"), 4) == pytest.approx(4)
    assert counted([1, 1], Design.of(2, weights, "sampling"), 10) == pytest.approx(100 / 82)


@pytest.mark.parametrize("treated", [1, 2, 5, 20])
def test_a_difference_of_means_rests_on_its_smaller_side(treated):
    clusters = np.repeat(np.arange(200), 100)
    inside = clusters < treated
    y = np.random.default_rng(0).standard_normal(len(clusters))
    influences = np.where(
        inside, (y - y[inside].mean()) / inside.sum(), (y[~inside].mean() - y) / (~inside).sum()
    )
    variance = (np.bincount(clusters, influences) ** 2).sum()
    rows = Design.of(len(y), clusters=clusters)
    blocks = np.array_split(influences[:, None], 3)
    others = 200 - treated
    expected = (1 / treated + 1 / others) ** 2 / (1 / treated**3 + 1 / others**3)
    assert_allclose(effective_counts(blocks, rows, np.array([variance])), expected, rtol=0.05)


def test_only_terms_that_rest_on_little_are_named_and_the_caution_is_kept():
    with pytest.warns(bc.DataWarning, match=r"on 'reform' \(1.1\)\."), keeping_cautions() as kept:
        degrees = degrees_of_freedom(["x", "reform"], np.array([25, 1.1]), scheme=Scheme(30))
    assert degrees.tolist() == [24, 1]
    assert len(kept) == 1
