"""Newton's method finds known maxima, including those on the boundary."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import nnls, rosen, rosen_der, rosen_hess

from bicens._inference.newton import Derivatives, maximise


def test_it_maximises_an_objective_that_is_not_concave():
    def objective(point):
        return Derivatives(-rosen(point), -rosen_der(point), -rosen_hess(point))

    maximum = maximise(objective, np.array([-1.2, 3.0]), size=1)
    assert maximum.converged
    assert_allclose(maximum.point, 1, atol=1e-6)
    assert not maximise(objective, np.array([-1.2, 3.0]), size=1, max_iter=2).converged


@pytest.mark.parametrize("seed", range(20))
@pytest.mark.parametrize("start", [0.0, 1.0])
def test_it_reaches_and_leaves_the_boundary_exactly(seed, start):
    rng = np.random.default_rng(seed)
    matrix = rng.standard_normal((9, 6)) + 1
    target = rng.standard_normal(9) + 2

    def objective(point):
        residuals = target - matrix @ point
        return Derivatives(-residuals @ residuals / 2, residuals @ matrix, -matrix.T @ matrix)

    maximum = maximise(objective, np.full(6, start), size=1, non_negative=np.ones(6, bool))
    expected = nnls(matrix, target)[0]
    assert maximum.converged
    assert_allclose(maximum.point, expected, atol=1e-6)
    assert ((maximum.point == 0) == (expected == 0)).all()


def test_an_infeasible_start_is_not_called_converged():
    def objective(point):
        return Derivatives(np.log(point[0]), point, np.eye(1))

    assert not maximise(objective, np.array([-1.0]), size=1).converged
