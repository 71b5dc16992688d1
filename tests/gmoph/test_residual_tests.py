import numpy as np
import polars as pl
import pytest

import bicens as bc
from gmoph_twin import (
    BREAKS,
    COUNTS,
    EXACT,
    TIMES,
    exponential_pairs,
    fitted,
    grid_chances,
    shocks,
    slopes,
    table_of,
)

GROUPED = ("t1_left", "t1_right"), ("t2_left", "t2_right")


def test_ryus_statistic_matches_influence_found_by_reweighting():
    table = (
        shocks(breaks=(0.8, 1.3))
        .group_by("l1", "r1", "l2", "r2", "x", maintain_order=True)
        .len("n")
    )
    table = bc.group(table, *TIMES, breaks=[0.8])
    counts, formula = table["n"].to_numpy().astype(float), {"first": "x", "both": "x"}

    def difference(weights):
        reweighted = table.with_columns(n=weights)
        fits = [bc.gmoph(reweighted, *times, formula, **COUNTS) for times in (GROUPED, TIMES)]
        return np.subtract(*(list(fit.coef.values()) for fit in fits))

    influence, change = slopes(difference, counts, step=1), difference(counts)
    statistic = change @ np.linalg.solve((influence * counts) @ influence.T, change)
    test = bc.gmoph(table, *TIMES, formula, **COUNTS).test_proportionality([0.8])
    assert (test.statistic, test.df) == pytest.approx((statistic, 2), rel=5e-3)
    assert "Ryu" in test.method


@pytest.mark.parametrize(("censored", "method"), [(False, "Ryu"), (True, "Score test")])
@pytest.mark.parametrize("crossing", [False, True])
def test_hazards_that_cross_are_found(censored, method, crossing):
    pairs = exponential_pairs(1500).with_columns(x=pl.col("x") > 0)
    power = 1 + crossing * pl.col("x").cast(float)
    end = np.random.default_rng(1).uniform(0, 6, 1500) if censored else np.full(1500, 99.0)
    pairs = pairs.with_columns(pl.col("t1", "t2") ** power, end=end)
    times = [
        bc.RightCensored(pl.min_horizontal(t, "end"), pl.col(t) < pl.col("end"))
        for t in ("t1", "t2")
    ]
    test = bc.gmoph(pairs, *times, "x", breaks=[0.5, 1, 2, 4]).test_proportionality()
    assert method in test.method and test.df == 3
    assert test.p_value < 1e-6 if crossing else test.p_value > 0.01


def test_pearsons_statistic_is_that_of_the_fitted_table():
    counts = np.array([[50, 20, 30], [10, 40, 35], [25, 30, 90]])
    fit = bc.gmoph(table_of(counts, [1, 2]), *TIMES, **COUNTS)
    expected = counts.sum() * grid_chances(fit.baseline()["increment"].to_numpy().reshape(3, 2))
    test = fit.goodness_of_fit()
    assert (test.statistic, test.df) == pytest.approx(
        (((counts - expected) ** 2 / expected).sum(), 2)
    )


def test_on_a_full_table_the_residual_test_is_close_to_pearsons():
    pearson = bc.gmoph(shocks(20000), *TIMES).goodness_of_fit()
    fit = bc.gmoph(shocks(20000), *TIMES, weights=pl.lit(2), weight_type="sampling")
    test = fit.goodness_of_fit()
    assert "residuals" in test.method
    assert (test.statistic, test.df) == pytest.approx((pearson.statistic, pearson.df), rel=0.05)


def test_another_kind_of_dependence_is_found_in_any_data():
    assert bc.gmoph(bc.simulate.visits(1000), *TIMES).goodness_of_fit().p_value < 1e-6
    assert bc.gmoph(exponential_pairs(1000), *EXACT, "x").goodness_of_fit().p_value > 0.01


def test_tests_that_cannot_be_made_say_why():
    for breaks in ([0.5], BREAKS):
        with pytest.raises(bc.DataError, match="some but not all of the fit's breaks"):
            fitted().test_proportionality(breaks)
    saturated = bc.gmoph(table_of([[20, 20], [10, 50]], [1]), *TIMES, **COUNTS)
    with pytest.raises(bc.DataError, match="no free coefficient"):
        saturated.test_proportionality()
    with pytest.raises(bc.DataError, match="nothing to test"):
        saturated.goodness_of_fit()
