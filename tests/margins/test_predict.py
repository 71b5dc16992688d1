from datetime import timedelta

import numpy as np
import polars as pl
import pytest

import bicens as bc

TIME, TERMS = ("left", "right"), "x + z"
EYES = bc.simulate.eyes(200)[0]
NEW = pl.DataFrame({"x": [0, 1], "z": [0.5, -1.0]})


@pytest.fixture(scope="module")
def pairs():
    return bc.copula(EYES, TIME, formula=TERMS, pair="id", family="clayton")


@pytest.fixture(scope="module", params=["linear", "spline", "nonparametric"])
def single(request):
    return bc.icreg(EYES, TIME, TERMS, baseline=request.param)


def estimates(table):
    return table["estimate"].to_numpy()


@pytest.mark.filterwarnings("ignore:.* 1 or 0 with no width")
def test_survival_is_the_baselines_power_and_never_rises(single):
    times = np.linspace(0, 3, 301)
    table = single.predict(NEW, times)
    risks = np.exp(NEW.to_numpy() @ list(single.coef.values()))
    expected = single.baseline(times)["survival"].to_numpy() ** risks[:, None]
    np.testing.assert_allclose(estimates(table), expected.ravel(), atol=1e-12)
    assert (np.diff(expected) <= 0).all() and (expected[:, 0] == 1).all()
    assert (table["conf_low"] <= table["estimate"]).all() and (table["conf_high"] <= 1).all()


def test_a_predictions_error_is_that_of_a_fit_in_which_it_is_the_baseline(single):
    moved = EYES.with_columns(pl.col("x") - 1, pl.col("z") + 1)
    baseline = bc.icreg(moved, TIME, TERMS, baseline=single.glance()["baseline"].item()).baseline(
        1.5
    )
    found = single.predict(NEW[1], 1.5)
    assert found["std_error"].item() == pytest.approx(
        (baseline["survival"] * baseline["std_error"]).item()
    )


def test_a_quantile_is_where_survival_first_falls_so_far(single):
    table = single.predict(NEW, [0.2, 0.6], of="quantile", given=(0.5, None))
    asked = NEW[table["row"]].with_columns(at=table["estimate"])
    before, after = (
        estimates(single.predict(asked, pl.col("at") + it, given=(0.5, None)))
        for it in (-1e-6, 1e-6)
    )
    assert (before > 1 - table["share"].to_numpy()).all()
    assert (after < 1 - table["share"].to_numpy()).all()
    assert (
        (table["conf_low"] <= table["estimate"]) & (table["estimate"] <= table["conf_high"])
    ).all()


def test_every_baseline_simulates_its_own_survival_and_has_about_the_same_hazard(single):
    drawn = single.simulate(NEW[[1] * 4000], seed=0)["t1"]
    assert (drawn > 1).mean() == pytest.approx(
        single.predict(NEW[1], 1)["estimate"].item(), abs=0.025
    )
    line = bc.icreg(EYES, TIME, TERMS, baseline="weibull")
    rate, expected = (it.predict(NEW, 1.0, of="hazard")["estimate"] for it in (single, line))
    np.testing.assert_allclose(rate, expected, rtol=0.2)


def test_a_pairs_chances_are_claytons(pairs):
    theta = pairs.dependence()["estimate"][0]
    people = NEW.with_columns(id=pl.lit("a"))
    u, v = estimates(pairs.predict(NEW, 2.0)), estimates(pairs.predict(NEW, 1.0))[::-1]
    joint = (u**-theta + v**-theta - 1) ** (-1 / theta)
    np.testing.assert_allclose(estimates(pairs.predict(people, 2.0, 1.0)), joint)
    fates = {
        (1, None): joint / v,
        (None, 1): (u - joint) / (1 - v),
        (1, 1): (joint / v) ** (1 + theta),
    }
    for fate, chance in fates.items():
        np.testing.assert_allclose(
            estimates(pairs.predict(people, 2.0, given={"second": fate})), chance
        )
    # The hazard of one whose partner has just failed is 1 + θ times that of one whose has not.
    failed, lasting = (
        estimates(pairs.predict(people, 2.0, of="hazard", given={"second": (1, it)}))
        for it in (1, None)
    )
    np.testing.assert_allclose(failed / lasting, 1 + theta)
    given = {"second": (None, 1)}
    median = people.with_columns(at=pairs.predict(people, of="quantile", given=given)["estimate"])
    np.testing.assert_allclose(estimates(pairs.predict(median, "at", given=given)), 0.5)


def test_a_smooth_hazard_is_the_slope_of_log_survival(pairs):
    logs = np.log(estimates(pairs.predict(NEW[0], [1.2 - 1e-4, 1.2 + 1e-4])))
    rate = pairs.predict(NEW[0], 1.2, of="hazard")["estimate"].item()
    assert rate == pytest.approx((logs[0] - logs[1]) / 2e-4)


def test_a_time_beyond_the_data_is_warned_of_or_null(pairs):
    with pytest.warns(bc.DataWarning, match="2 of the predictions lie beyond"):
        assert pairs.predict(NEW, 5)["estimate"].null_count() == 0
    rows, time = {"t": [1, 2, 3], "e": [1, 1, 0]}, bc.RightCensored("t", "e")
    steps = bc.icreg(rows, time, baseline="nonparametric")
    with pytest.warns(bc.DataWarning, match="Null for 1"):
        assert steps.predict(NEW[0], [3, 4])["estimate"].to_list() == [pytest.approx(1 / 3), None]
    with pytest.warns(bc.DataWarning, match="1 or 0 with no width"):
        assert steps.predict(NEW[0], 0.5)["estimate"].item() == 1


def test_durations_come_back_as_durations():
    days = EYES.with_columns(
        pl.duration(days=(pl.col(it) * 365).cast(pl.Int64, strict=False)).alias(it) for it in TIME
    )
    fit = bc.icreg(days, TIME, "x")
    median = fit.predict({"x": [0]}, of="quantile")["estimate"].item()
    assert timedelta(400) < median < timedelta(700)
    assert fit.predict({"x": [0]}, median)["estimate"].item() == pytest.approx(0.5)


def test_a_row_without_covariates_or_a_partner_is_not_guessed(pairs):
    with pytest.warns(bc.DataWarning, match="Left out 1"):
        table = pairs.predict({"x": [1, None], "z": [0, 0]}, 1)
    assert table["estimate"].is_null().to_list() == [False, True]
    with pytest.raises(bc.DataError, match=r"row 0 .* has no partner"):
        pairs.predict(NEW.with_row_index("id"), 1, 1)
    with pytest.raises(bc.DataError, match=r"between 0 and 1.* not 50"):
        pairs.predict(NEW, 50, of="quantile")


def test_the_plot_has_a_fitted_and_a_nonparametric_curve_for_each_arm(single):
    ax = single.plot(by="x")
    assert [it.get_text() for it in ax.get_legend().texts] == ["x = 0", "x = 1", "nonparametric"]
    times, free = ax.lines[3].get_data()
    expected = bc.npmle(EYES.filter(x=1), TIME).survival(times)
    assert np.median(np.abs(free - expected)) < 1e-6
    assert np.abs(ax.lines[2].get_ydata() - free).mean() < 0.04
