import numpy as np
import pytest
from scipy import stats

import bicens as bc
from gmoph_twin import TIMES, exponential_pairs, independent_pairs, visited


def dependent_pairs():
    times = exponential_pairs(400).select("t1", "t2").to_numpy().T
    return visited(times, np.random.default_rng(0).uniform(0.1, 0.5, (400, 8)).cumsum(axis=1))


def test_default_breaks_off_the_grid_test_one_multiplier():
    test = bc.gmoph(dependent_pairs(), *TIMES).test_independence()
    assert test.df == 1 and test.p_value < 1e-6
    assert test.p_value == pytest.approx(stats.chi2.sf(test.statistic, 1) / 2)


@pytest.mark.parametrize("options", [{"breaks": [1, 1.5]}, {"baseline": "exponential"}])
def test_dependence_that_a_stiff_baseline_invents_is_pointed_out(options):
    with pytest.warns(bc.DataWarning, match="may only be misfit of the baselines"):
        assert bc.gmoph(independent_pairs(0), *TIMES, **options).test_independence().p_value < 0.01
    assert bc.gmoph(dependent_pairs(), *TIMES, **options).test_independence().p_value < 0.01
