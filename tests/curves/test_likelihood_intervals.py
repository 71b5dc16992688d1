import numpy as np
import polars as pl
import pytest
from scipy.optimize import brentq
from scipy.stats import binom

import bicens as bc
import npmle_twin as twin
from reference import shared_csv

TEN = {"t": [2, 5, 6, 9, 13, 14, 20, 27, 35, 48]}
EXACT_CUT = np.log(20)


def limits(fit, *times, inference="likelihood", **options):
    table = fit.tidy(*([t] for t in times), inference=inference, **options)
    return table.select("conf_low", "conf_high").row(0)


def binomial_interval(count, size):
    def excess(p):
        return binom.logpmf(count, size, count / size) - binom.logpmf(count, size, p) - 1.92072941

    return brentq(excess, 1e-15, count / size), brentq(excess, count / size, 1 - 1e-15)


def test_three_of_ten_is_the_binomial_interval():
    fit = bc.npmle(TEN, bc.Exact("t"))
    assert limits(fit, 7, of="cdf") == pytest.approx((0.0846, 0.6065), abs=5e-5)
    assert limits(fit, 6) == pytest.approx((1 - 0.6065, 1 - 0.0846), abs=5e-5)


@pytest.mark.parametrize(("count", "size"), [(1, 2), (1, 1000), (999, 1000), (3 * 10**6, 10**7)])
def test_counts_give_the_binomial_interval_on_two_axes(count, size):
    rows = {"x": [2, 1, 2], "y": [2, 2, 1], "n": [count, (size - count) / 2, (size - count) / 2]}
    fit = bc.npmle(rows, bc.Exact("x"), bc.Exact("y"), weights="n", weight_type="frequency")
    assert limits(fit, 1, 1) == pytest.approx(binomial_interval(count, size), rel=1e-5)


@pytest.mark.parametrize("inference", ["information", "bootstrap", "likelihood"])
@pytest.mark.parametrize("level", [0.9, 0.95])
def test_an_estimate_of_zero_or_one_gets_the_exact_one_sided_limit(inference, level):
    fit, edge = bc.npmle(TEN, bc.Exact("t")), (1 - level) ** (1 / 10)
    options = {"inference": inference, "level": level, "n_boot": 20}
    assert limits(fit, 1, **options) == pytest.approx((edge, 1), abs=1e-6)
    assert limits(fit, 48, **options) == pytest.approx((0, 1 - edge), abs=1e-6)
    assert limits(fit, -np.inf, **options) == (1, 1)
    assert limits(fit, np.inf, **options) == (0, 0)


def test_three_rows_do_not_make_certainty():
    data = {"t": [1, 1, 1, 2, 2, 2, 3, 3, 3], "occurred": [0, 0, 0, 1, 0, 0, 1, 1, 0]}
    fit = bc.npmle(data, bc.CurrentStatus("t", "occurred"))
    frame = pl.DataFrame(data).select(
        l1=pl.when(occurred=0).then("t").otherwise(-np.inf),
        r1=pl.when(occurred=1).then("t").otherwise(np.inf),
    )
    expected = twin.likelihood_interval(frame, [1.0], cut=EXACT_CUT)
    assert limits(fit, 1, inference="information") == pytest.approx(expected, abs=1e-5)


def test_durations_that_start_at_zero_are_sure_to_outlive_it():
    assert limits(bc.npmle(bc.simulate.case2(50, d=1), ("l1", "r1")), 0) == (1, 1)


def assert_equals_the_twin(frame, fit, t, of):
    low, high = limits(fit, *t, of=of)
    least, most = getattr(fit, f"{of}_bounds")(*t)
    usual = exact = twin.likelihood_interval(frame, t, of)
    if least < 1e-9 or most > 1 - 1e-9:
        exact = twin.likelihood_interval(frame, t, of, EXACT_CUT)
    # Where only some maximisers give 0 or 1, the cut depends on which one was found.
    lows = [exact[0]] if least > 1 - 1e-9 else [usual[0], exact[0]][: 1 + (most > 1 - 1e-9)]
    highs = [exact[1]] if most < 1e-9 else [usual[1], exact[1]][: 1 + (least < 1e-9)]
    assert min(abs(low - each) for each in lows) < 1e-5
    assert min(abs(high - each) for each in highs) < 1e-5
    assert low <= least + 1e-9 and most <= high + 1e-9


@pytest.mark.parametrize("seed", range(12))
@pytest.mark.parametrize("axes", [1, 2, 3])
def test_small_samples_equal_the_slow_twin(axes, seed):
    frame = twin.tied_rows(seed, rows=16 - 2 * axes, axes=axes, values=6 - axes)
    t = np.random.default_rng(seed).integers(0, 10 - 2 * axes, axes) / 2
    assert_equals_the_twin(
        frame, bc.npmle(frame, *twin.times(axes)), t, ("survival", "cdf")[seed % 2]
    )


@pytest.mark.parametrize("seed", range(8))
def test_delayed_entry_equals_the_slow_twin(seed):
    rng = np.random.default_rng(seed)
    entry = np.r_[np.zeros(5), rng.integers(0, 3, 10)]
    left = entry + np.r_[5, rng.integers(1, 4, 14)]
    right = left + rng.choice([0, 1, 2, np.inf], 15)
    frame = pl.DataFrame({"l1": left, "r1": right, "entry": entry})
    fit = bc.npmle(frame, bc.Interval("l1", "r1", entry="entry"))
    assert_equals_the_twin(frame, fit, [0.5 + seed * 0.75], ("survival", "cdf")[seed % 2])


@pytest.mark.parametrize("delayed", [False, True])
def test_right_censored_times_give_the_interval_of_thomas_and_grunkemeier(delayed):
    time, event = twin.right_censored(1, rows=400, decimals=3)
    entry = np.where(np.arange(400) % 2 * delayed, time / 2, 0.0)
    steps = np.unique(time[event & (time <= 0.7)])[:, None]
    risk, ended = ((entry < steps) & (steps <= time)).sum(1), ((time == steps) & event).sum(1)

    def excess(shift):
        best, moved = (binom.logpmf(ended, risk, ended / (risk + s)).sum() for s in (0, shift))
        return best - moved - 1.92072941

    shifts = brentq(excess, 1e-6 + (ended - risk).max(), 0), brentq(excess, 0, 1e4)
    data = {"t": time, "e": event, "in": entry}
    fit = bc.npmle(data, bc.RightCensored("t", "e", entry="in" if delayed else None))
    expected = [np.prod(1 - ended / (risk + shift)) for shift in shifts]
    assert limits(fit, 0.7) == pytest.approx(expected, abs=1e-6)


def test_nothing_bounds_the_survival_from_below_once_nobody_is_at_risk():
    rows = {"in": [0, 0, 0, 5, 5], "t": [1, 2, 3, 6, 7], "e": [1, 0, 0, 1, 0]}
    with pytest.warns(bc.DataWarning, match="Nobody is known to be at risk"):
        fit = bc.npmle(rows, bc.RightCensored("t", "e", entry="in"))
    assert limits(fit, 2)[0] == pytest.approx(binomial_interval(2, 3)[0], abs=1e-6)
    assert limits(fit, 4)[0] == 0


def test_a_marginal_is_the_joint_with_a_free_axis(marriage):
    for of, free in (("survival", -np.inf), ("cdf", np.inf)):
        assert limits(marriage.marginal(1), 19, of=of) == limits(marriage, free, 19, of=of)


def test_every_cell_of_the_marriage_table_has_an_interval_around_its_bounds(marriage):
    table = marriage.tidy(range(15, 25, 2), range(15, 25, 2), inference="likelihood", bounds=True)
    assert (table["lower_bound"] < table["upper_bound"]).any()
    assert (table["conf_low"] < table["lower_bound"]).all(ignore_nulls=False)
    assert (table["upper_bound"] < table["conf_high"]).all(ignore_nulls=False)


def test_the_solver_and_the_threads_make_no_difference():
    data = bc.simulate.visits(300)
    with bc.parallel(threads=1):
        alone = limits(bc.npmle(data, *twin.times()), 1, 1)
    assert limits(bc.npmle(data.reverse(), *twin.times()), 1, 1) == alone
    rough = bc.npmle(data, *twin.times(), method="self-consistent", tol=1e-2)
    assert limits(rough, 1, 1) == pytest.approx(alone, abs=1e-6)


@pytest.mark.parametrize("scale", [1e-6, 1, 1e9])
def test_sampling_weights_count_each_row_once_on_any_scale(scale):
    data = bc.simulate.case2(200).with_columns(equal=scale, w=scale * (1 + pl.int_range(200) % 5))
    equal, unequal = (
        bc.npmle(data, *twin.times(), weights=name, weight_type="sampling")
        for name in ("equal", "w")
    )
    assert limits(equal, 1, 1) == pytest.approx(
        limits(bc.npmle(data, *twin.times()), 1, 1), abs=1e-6
    )
    rescaled = bc.npmle(data, *twin.times(), weights=pl.col("w") / scale, weight_type="sampling")
    assert limits(unequal, 1, 1) == pytest.approx(limits(rescaled, 1, 1), abs=1e-6)


@pytest.mark.parametrize("entry", [None, "in"])
def test_informative_weights_give_the_width_of_the_linearised_interval(entry):
    t = np.random.default_rng(0).integers(1, 11, 200_000)
    w = np.where(t > 8, 0.1, 1.0) * (1 + np.arange(200_000) % 3)
    data = {"t": t, "w": w, "in": np.zeros(200_000)}
    fit = bc.npmle(data, bc.Exact("t", entry=entry), weights="w", weight_type="sampling")
    share = w @ (t > 8) / w.sum()
    error = np.sqrt(((w * ((t > 8) - share)) ** 2).sum()) / w.sum()
    low, high = limits(fit, 8)
    assert (high - low) / (2 * 1.96 * error) == pytest.approx(1, abs=0.01)


@pytest.mark.parametrize("inference", ["information", "bootstrap", "likelihood"])
def test_extreme_quantiles_of_a_small_sample_have_no_outer_limit(inference):
    # All ten times fall below the 90th percentile with chance 0.9 ** 10 = 0.35.
    marginal = bc.npmle(TEN, bc.Exact("t")).marginal(0)
    table = marginal.quantiles([0.1, 0.5, 0.9], inference=inference, n_boot=200, seed=0)
    assert (table["conf_low"][0], table["conf_high"][2]) == (-np.inf, np.inf)
    assert table["conf_low"][1] >= 2 and table["conf_high"][1] <= 48


def test_a_quantile_of_exact_times_lies_between_the_order_statistics_of_the_binomial():
    counts = [k for k in range(1, 40) if np.prod(np.subtract(binomial_interval(k, 40), 0.3)) < 0]
    marginal = bc.npmle({"t": np.arange(1, 41)}, bc.Exact("t")).marginal(0)
    row = marginal.quantiles([0.3], inference="likelihood").row(0, named=True)
    assert (row["conf_low"], row["conf_high"]) == (counts[0], counts[-1] + 1)


def test_a_quantile_holds_the_times_that_the_pointwise_intervals_do_not_rule_out():
    data = bc.simulate.case2(40)
    marginal = bc.npmle(data, *twin.times()).marginal(1)
    table = marginal.tidy(np.unique(data.select("l2", "r2")), of="cdf", inference="likelihood")
    row = marginal.quantiles([0.5], inference="likelihood").row(0, named=True)
    assert row["conf_high"] == table.filter(pl.col("conf_low") >= 0.5)["t2"][0]
    # Between two limits the upper one is already that of the later.
    reached = (table["conf_high"] >= 0.5).arg_max()
    assert row["conf_low"] in table["t2"][reached - 1 : reached + 1]


def test_a_bootstrap_that_cannot_move_says_so():
    with pytest.warns(bc.DataWarning, match="no width.*likelihood"):
        bc.npmle(TEN, bc.Exact("t")).bootstrap(lambda fit: fit.survival(1), 20, seed=0)


def test_areds_gives_a_joint_table_with_intervals_and_no_warning():
    eyes = bc.pairs(
        shared_csv("areds.csv").select("id", "ind", "Left", "Right"), id="id", member="ind"
    )
    fit = bc.npmle(eyes, ("Left_1", "Right_1"), ("Left_2", "Right_2"))
    table = fit.tidy([2, 6], [2, 6], inference="likelihood")
    assert (
        (table["conf_low"] < table["estimate"]) & (table["estimate"] < table["conf_high"])
    ).all()
    assert (table["conf_high"] - table["conf_low"]).max() < 0.12


def test_a_very_light_row_does_not_keep_a_limit_from_zero():
    rows = {"x": [1, 2], "y": [1, 2], "w": [1, 1e-6]}
    fit = bc.npmle(rows, bc.Exact("x"), bc.Exact("y"), weights="w", weight_type="sampling")
    assert limits(fit, 1, 1)[0] == pytest.approx(0, abs=1e-10)
