"""Simulated chi-bar-square laws agree with closed forms and with SciPy's projections."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from scipy.optimize import nnls

from bicens._inference import null_distributions


@pytest.mark.parametrize("correlation", [-0.8, 0, 0.6])
@pytest.mark.parametrize("null_is_orthant", [False, True])
def test_two_contrasts_have_weights_in_closed_form(correlation, null_is_orthant):
    covariance = np.array([[4, 6 * correlation], [6 * correlation, 9]])
    both_positive = 0.25 + np.arcsin(correlation) / (2 * np.pi)
    top = 0.5 - both_positive if null_is_orthant else both_positive
    expected = 0.5 * stats.chi2.sf(3, 1) + top * stats.chi2.sf(3, 2)
    p_value = null_distributions.chi_bar_p_value(
        3, covariance, None, null_is_orthant=null_is_orthant
    )
    assert p_value == pytest.approx(expected, abs=0.004)
    inflated = null_distributions.chi_bar_p_value(
        6, covariance, 2 * covariance, null_is_orthant=null_is_orthant
    )
    assert inflated == pytest.approx(expected, abs=0.01)


@pytest.mark.parametrize("size", [1, 5, 12, 20])
def test_projections_in_a_batch_equal_those_made_one_by_one(size):
    rng = np.random.default_rng(size)
    metric = rng.standard_normal((size, size))
    targets = rng.standard_normal((200, size))
    expected = [nnls(metric, target)[0] for target in targets]
    assert_allclose(null_distributions._nearest_in_orthant(metric, targets), expected, atol=1e-6)
