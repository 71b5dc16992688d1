import numpy as np
import polars as pl
import pytest

import bicens as bc
from bicens import simulate

N = 20_000


@pytest.mark.parametrize("draw", [simulate.case2, simulate.visits, simulate.rightcens])
def test_limits_bracket_a_median_of_one(draw):
    sample = draw(N, seed=1)
    assert sample.equals(draw(N, seed=1)) and not sample.equals(draw(N, seed=2))
    for left, right in (("l1", "r1"), ("l2", "r2")):
        assert (sample[left] <= sample[right]).all()
        assert (sample[right] <= 1).mean() < 0.5 < (sample[left] < 1).mean()
    assert draw(0).shape == (0, 4)


def test_survey_has_each_kind_of_row():
    left, right = simulate.survey(N).select("l1", "r1").to_numpy().T
    assert (left <= right).all() and (left == np.floor(left)).all()
    assert np.mean((left == 0) & (right == np.inf)) == pytest.approx(0.2, abs=0.012)
    assert 0.4 < np.mean(left == right) < 0.46


def test_shocks_follow_the_stated_hazards():
    sample, truth = simulate.shocks(4 * N)
    base = sample.filter(x=0, z=0)
    both_survive = np.exp(-(0.5 * 0.8**1.3 + 0.4 * 0.8 + 0.25 * 0.8**0.8))
    seen = ((base["l1"] >= 0.8) & (base["l2"] >= 0.8)).mean()
    assert seen == pytest.approx(both_survive, abs=4 * 0.5 / np.sqrt(base.height))
    assert len(truth) == 6 and len(simulate.shocks(5, continuous=2)[1]) == 12


def test_census_censors_the_master_only():
    master, refreshment = simulate.census(1000, 500)
    over = pl.col("age") > pl.col("limit")
    assert (master.height, refreshment.height) == (1000, 500)
    assert master.filter(over).is_empty() and not refreshment.filter(over).is_empty()


@pytest.mark.parametrize("n", [-1, 2.5, "10"])
def test_a_bad_size_is_refused(n):
    with pytest.raises(bc.DataError, match="n must be a whole number"):
        simulate.case2(n)
