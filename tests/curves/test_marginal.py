import numpy as np
import polars as pl
import pytest

import bicens as bc
import npmle_twin as twin


def test_a_marginal_is_the_joint_with_other_axes_free(marriage):
    ages, wife = np.arange(10, 45), marriage.marginal("wife")
    np.testing.assert_array_equal(wife.survival(ages), marriage.survival(-np.inf, ages))
    np.testing.assert_allclose(wife.cdf(ages), 1 - wife.survival(ages), atol=1e-14)
    masses = marriage.marginal(1).masses()
    assert masses.filter(pl.col("wife_right") > 24)["mass"].sum() == pytest.approx(
        wife.survival(24)
    )
    options = {"bounds": True, "inference": "information"}
    joint = marriage.tidy([-np.inf], ages, **options).drop("husband")
    assert wife.tidy(ages, **options).equals(joint)


def test_quantiles_of_exact_times_are_order_statistics():
    t = np.random.default_rng(0).normal(size=40)
    levels = [0.025, 0.1, 0.25, 0.5, 0.51, 1.0]
    marginal = bc.npmle({"t": t}, bc.Exact("t")).marginal(0)
    np.testing.assert_array_equal(
        marginal.quantile(levels), np.quantile(t, levels, method="inverted_cdf")
    )


def test_quantile_intervals_are_brookmeyer_and_crowleys():
    time, event = twin.right_censored(0, 300, 3)
    steps = np.unique(time[event])
    survival, error = twin.kaplan_meier(time, event, steps)
    steps, survival, error = (each[survival > 0] for each in (steps, survival, error))
    z = np.log(survival / (1 - survival)) / (error / survival / (1 - survival))
    row = (
        bc.npmle({"t": time, "e": event}, bc.RightCensored("t", "e"))
        .marginal(0)
        .quantiles(0.5)
        .row(0, named=True)
    )
    assert row["conf_low"] == steps[z < 1.959964][0]
    assert row["conf_high"] == steps[z < -1.959964][0]
    assert row["lower_bound"] == row["estimate"] == row["upper_bound"] == steps[survival <= 0.5][0]


def test_a_quantile_inside_a_region_has_its_limits_as_bounds():
    marginal = bc.npmle({"l": [0, 4, 9], "r": [2, 7, None]}, ("l", "r")).marginal(0)
    table = marginal.quantiles([0.5, 0.9], inference=None)
    assert table.rows() == [(0.5, 7, 4, 7), (0.9, np.inf, 9, np.inf)]


def test_bootstrap_intervals_agree_with_the_information():
    marginal = bc.npmle(bc.simulate.survey(3000), ("l1", "r1")).marginal(0)
    tables = [
        marginal.quantiles(inference=kind, n_boot=300, seed=0)
        for kind in ("information", "bootstrap")
    ]
    np.testing.assert_allclose(*(table.to_numpy() for table in tables), atol=1)


@pytest.mark.parametrize("axis", ["bride", 2, -3, 1.0])
def test_an_unknown_axis_is_named(marriage, axis):
    with pytest.raises(bc.DataError, match="'husband', 'wife'"):
        marriage.marginal(axis)


@pytest.mark.parametrize("probability", [0, 50, np.nan, "half"])
def test_a_bad_probability_is_refused(marriage, probability):
    with pytest.raises(bc.DataError, match="above 0 and at most 1"):
        marriage.marginal(0).quantile(probability)
