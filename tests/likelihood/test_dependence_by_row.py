"""The margins' kernel takes a different dependence in each row, as a regression on it needs."""

from decimal import Decimal

import numpy as np
import pytest
from numpy.testing import assert_allclose

from bicens._likelihood.contributions import (
    Contribution,
    Predictor,
    WeightedContributions,
    log_likelihood,
)
from bicens._margins.kernel import (
    AFTER,
    BETWEEN,
    EXACT,
    FAMILIES,
    MarginKernel,
    dependence_in,
    level_of,
    rise_of,
)
from copula_twin import COPULAS

N_ROWS = 9
RANDOM = np.random.default_rng(0)
MARGINS = {level_of(member): RANDOM.uniform(-1.5, 0.5, N_ROWS) for member in (0, 1)}
MARGINS |= {rise_of(member): RANDOM.uniform(0.2, 0.8, N_ROWS) for member in (0, 1)}
DEPENDENCE = RANDOM.uniform(0.2, 2, (2, N_ROWS))
KINDS = np.array([AFTER, BETWEEN, EXACT], np.uint8)
# The core's parameters are 0 at independence, and the textbook's are these amounts larger.
SHIFTS = {"clayton": [0], "frank": [0], "gumbel": [1], "joe": [1], "bb1": [0, 1]}


@pytest.mark.parametrize("family", SHIFTS)
def test_each_pair_of_survivors_has_the_copula_of_its_own_parameters(family):
    slots = FAMILIES[family].slots
    predictors = MARGINS | {dependence_in(slot): DEPENDENCE[slot] for slot in slots}
    kernel = MarginKernel("ph", family, [np.full(N_ROWS, AFTER, np.uint8)] * 2)
    survival = [np.exp(-np.exp(MARGINS[level_of(member)])) for member in (0, 1)]
    usual = DEPENDENCE[list(slots)] + np.array(SHIFTS[family])[:, None]
    rows = np.vstack([survival, usual]).T
    expected = [float(COPULAS[family](*map(Decimal, row)).ln()) for row in rows]
    assert_allclose(kernel(predictors).values, expected, rtol=1e-10)


@pytest.mark.parametrize("family", [*SHIFTS, "gaussian"])
def test_a_regression_on_the_dependence_has_the_derivatives_of_its_values(family):
    predictors = [
        Predictor(name, values[:, None], np.array([position]))
        for position, (name, values) in enumerate(MARGINS.items())
    ]
    for slot in FAMILIES[family].slots:
        matrix = np.column_stack([np.ones(N_ROWS), DEPENDENCE[slot]])
        predictors.append(Predictor(dependence_in(slot), matrix, np.array([4, 5]) + 2 * slot))
    kernel = MarginKernel("ph", family, [KINDS.repeat(3), np.tile(KINDS, 3)])
    blocks = [WeightedContributions(np.ones(N_ROWS), [Contribution(predictors, kernel, 8)])]
    point = np.array([1, 1, 1, 1, 0.1, 0.4, 0.2, 0.3])
    found = log_likelihood(blocks, point)
    for position, move in enumerate(1e-5 * np.eye(8)):
        above = log_likelihood(blocks, point + move)
        below = log_likelihood(blocks, point - move)
        slope = (above.value - below.value) / 2e-5
        curvature = (above.gradient - below.gradient) / 2e-5
        assert found.gradient[position] == pytest.approx(slope, rel=1e-5, abs=1e-6)
        assert_allclose(found.hessian[position], curvature, rtol=1e-5, atol=1e-5)
