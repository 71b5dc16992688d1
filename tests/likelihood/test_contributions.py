"""The chain rule over contributions, against differences of a likelihood written row by row.

The toy model is a pairwise likelihood. Each family is a unit, each of its pairs is a row, and a
pair's factor is one over the family's size less one. A second contribution has a row for each
family and the factor −1, as the probability of having entered does.
"""

from itertools import combinations

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse

from bicens._likelihood.contributions import (
    Contribution,
    KernelTerms,
    Predictor,
    WeightedContributions,
    log_likelihood,
    unit_scores,
)

RANDOM = np.random.default_rng(0)
# The family of one has no pair, and the pairs of a family are not next to each other.
SIZES = np.array([3, 2, 1, 4, 2])
UNITS = RANDOM.permutation(
    [family for family, size in enumerate(SIZES) for _ in combinations(range(size), 2)]
)
FACTORS = 1 / (SIZES[UNITS] - 1)
WEIGHTS = RANDOM.uniform(0.5, 2, len(SIZES))
PARAMETERS = RANDOM.normal(0, 0.4, 6)
# The predictors share parameter 1, one takes its columns out of order, and none uses parameter 5.
COLUMNS = {"a": np.array([0, 1, 2]), "b": np.array([4, 1, 3])}
OF_PAIRS = {name: RANDOM.normal(size=(len(UNITS), 3)).round() for name in COLUMNS}
OF_FAMILIES = {name: RANDOM.normal(size=(len(SIZES), 3)).round() for name in COLUMNS}


def toy_value(a, b):
    return a * np.sin(b) - np.exp(a)


def toy_kernel(predictors):
    a = predictors["a"]
    b = predictors["b"]
    gradients = {"a": np.sin(b) - np.exp(a), "b": a * np.cos(b)}
    hessians = {"a": {"a": -np.exp(a), "b": np.cos(b)}, "b": {"a": np.cos(b), "b": -a * np.sin(b)}}
    return KernelTerms(toy_value(a, b), gradients, hessians)


def by_family(parameters):
    """Return each family's unweighted log-likelihood, a row at a time."""

    def term(matrices, row):
        return toy_value(*(matrices[name][row] @ parameters[COLUMNS[name]] for name in "ab"))

    totals = np.array([-term(OF_FAMILIES, family) for family in range(len(SIZES))])
    for pair, family in enumerate(UNITS):
        totals[family] += term(OF_PAIRS, pair) / (SIZES[family] - 1)
    return totals


def differences(function, point, step=1e-4):
    """Return the central differences of a function, with the parameters on the last axis."""
    changes = [function(point + move) - function(point - move) for move in step * np.eye(6)]
    return np.stack(changes, axis=-1) / (2 * step)


@pytest.fixture(params=["dense", "sparse matrices", "sparse gradients"])
def contributions(request):
    convert = np.asarray if request.param == "dense" else sparse.csr_array

    def contribution(matrices, **options):
        predictors = [Predictor(name, convert(matrices[name]), COLUMNS[name]) for name in "ab"]
        is_sparse = request.param == "sparse gradients"
        return Contribution(predictors, toy_kernel, 6, has_sparse_gradients=is_sparse, **options)

    pairs = contribution(OF_PAIRS, factor=FACTORS, units=UNITS)
    return [pairs, contribution(OF_FAMILIES, factor=-1.0)]


def dense(matrix):
    return matrix.toarray() if sparse.issparse(matrix) else matrix


def test_the_value_gradient_and_hessian_are_those_of_the_sum_over_blocks(contributions):
    blocks = [WeightedContributions(weights, contributions) for weights in (WEIGHTS, WEIGHTS**2)]
    found = log_likelihood(blocks, PARAMETERS)

    def total(parameters):
        return (WEIGHTS + WEIGHTS**2) @ by_family(parameters)

    def gradient(parameters):
        return differences(total, parameters)

    assert found.value == pytest.approx(total(PARAMETERS))
    assert_allclose(found.gradient, gradient(PARAMETERS), rtol=1e-6)
    assert_allclose(found.hessian, differences(gradient, PARAMETERS), rtol=1e-5, atol=1e-5)


def test_a_units_score_is_the_slope_of_all_its_rows(contributions):
    scores = unit_scores(contributions, PARAMETERS, len(SIZES))
    assert_allclose(dense(scores), differences(by_family, PARAMETERS), atol=1e-6)


@pytest.mark.parametrize("factor", [1.0, -1.0])
@pytest.mark.parametrize("impossible", [-np.inf, np.nan])
def test_an_impossible_row_has_no_gradient_and_makes_the_whole_impossible(factor, impossible):
    def kernel(predictors):
        slopes = np.array([1, np.nan])
        return KernelTerms(np.array([-1, impossible]), {"a": slopes}, {"a": {"a": slopes}})

    contribution = Contribution([Predictor("a", np.ones((2, 1)), np.array([0]))], kernel, 1, factor)
    logs, gradients = contribution.log_probabilities(np.zeros(1))
    assert logs.tolist() == [-1, -np.inf]
    assert gradients.tolist() == [[1], [0]]
    block = WeightedContributions(np.ones(2), [contribution])
    assert log_likelihood([block], np.zeros(1)).value == -np.inf
