import numpy as np
import polars as pl
import pytest
from scipy import stats

import bicens as bc


def test_two_values_in_two_groups_give_the_exact_likelihood_ratio_test():
    data = {"g": [0, 0, 1, 1], "t": [1, 2, 1, 2], "n": [8, 3, 4, 9]}
    asked = {"method": "likelihood", "weights": "n", "n_permutations": 3999, "seed": 0}
    test = bc.compare_groups(data, bc.Exact("t"), by="g", **asked)

    def ratio(k):
        table = [[k, 11 - k], [12 - k, 1 + k]]
        return stats.chi2_contingency(table, correction=False, lambda_=0).statistic

    exact = sum(
        stats.hypergeom.pmf(k, 24, 12, 11) for k in range(12) if ratio(k) >= ratio(8) - 1e-9
    )
    assert test.statistic == pytest.approx(ratio(8))
    assert test.p_value == pytest.approx(exact, abs=0.015)


def test_the_likelihood_ratio_holds_its_size_and_finds_a_shift():
    def p_value(seed, shift):
        data = bc.simulate.survey(90, seed).with_columns(g=pl.int_range(90) % 3)
        data = data.with_columns(pl.col("l1", "r1", "l2", "r2") + shift * pl.col("g"))
        asked = {"method": "likelihood", "n_permutations": 19, "seed": seed}
        return bc.compare_groups(data, ("l1", "r1"), by="g", **asked).p_value

    assert np.mean([p_value(seed, 0) for seed in range(100)]) == pytest.approx(0.525, abs=0.09)
    assert p_value(0, 15) == 0.05


def test_one_group_is_refused():
    with pytest.raises(bc.DataError, match="only one group"):
        bc.compare_groups({"g": [1, 1], "t": [1, 2]}, bc.Exact("t"), by="g")


def test_auto_takes_the_likelihood_ratio_only_on_a_coarse_grid():
    def method(data, *times, **keywords):
        data = data.with_columns(g=pl.int_range(pl.len()) % 2)
        return bc.compare_groups(data, *times, by="g", n_permutations=9, **keywords).method

    survey, pairs = bc.simulate.survey(100), (("l1", "r1"), ("l2", "r2"))
    assert method(survey, *pairs) == "Likelihood ratio test with 9 permutations"
    assert method(bc.simulate.visits(100), *pairs).startswith("Log-rank")
    # Each axis is coarse, but no two rows share a point.
    cube = pl.DataFrame(np.random.default_rng(0).integers(0, 20, (100, 3)))
    assert method(cube, *map(bc.Exact, cube.columns)).startswith("Log-rank")
    weights = {"weights": 1 + 2 * pl.col("g"), "weight_type": "sampling"}
    assert method(survey, *pairs, **weights).startswith("Log-rank test with a design effect")
    with pytest.warns(bc.DataWarning, match="weights differ.*logrank"):
        method(survey, *pairs, method="likelihood", **weights)
    with pytest.warns(bc.DataWarning, match="little power.*logrank"):
        method(cube, bc.Exact(pl.int_range(100)), method="likelihood")


def test_the_likelihood_ratio_sends_delayed_entry_to_the_log_rank_test():
    data = {"g": [0, 1] * 10, "t": [2, 3, 4, 4] * 5, "entry": [0, 0, 1, 2] * 5}
    time = bc.Exact("t", entry="entry")
    with pytest.raises(bc.DataError, match="method='logrank'"):
        bc.compare_groups(data, time, by="g", method="likelihood")
    assert bc.compare_groups(data, time, by="g").method.startswith("Mantel–Cox")


def test_a_group_without_weight_is_refused():
    with pytest.raises(bc.DataError, match=r"Group \(1,\) has no row"):
        bc.compare_groups(
            {"g": [1, 2], "t": [1, 2], "w": [0, 1]}, bc.Exact("t"), by="g", weights="w"
        )
