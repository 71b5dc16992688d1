import numpy as np
import polars as pl
import pytest
from numpy.testing import assert_allclose
from scipy import integrate

import bicens as bc
from gmoph_twin import COUNTS, EXACT, INF, TIMES, fitted, log_chance, shocks, slopes, table_of

PAIR = {"x": [1], "z": [1]}
extrapolating = pytest.mark.filterwarnings("ignore:.*beyond the last event")


def chance(fit, first, second):
    risks = np.exp(np.reshape(list(fit.coef.values()), (3, 2)).sum(axis=1))
    increments = fit.baseline()["increment"].to_numpy().reshape(3, 3)
    return np.exp(log_chance((first, second), risks, np.pad(increments, ((0, 0), (0, 1)))))


def estimate(fit, *times, **options):
    return fit.predict(PAIR, *times, **options)["estimate"].item()


@extrapolating
def test_joint_and_marginal_survival():
    fit = fitted()
    assert estimate(fit, 0.5, 2) == pytest.approx(chance(fit, (0.5, INF), (2, INF)))
    assert estimate(fit, second=1) == pytest.approx(chance(fit, (0, INF), (1, INF)))
    ends = fit.predict(PAIR, [0, INF]).select("estimate", "conf_low", "conf_high")
    assert ends.rows() == [(1, 1, 1), (0, None, None)]


@pytest.mark.parametrize("partner", [(0.6, INF), (0, 0.6), (0.6, 0.6), (0.9, 1.1)])
@pytest.mark.parametrize("time", [0.3, 0.6, 1.0])
def test_conditional_survival(partner, time):
    fit = fitted()
    expected = chance(fit, (time, INF), partner) / chance(fit, (0.2, INF), partner)
    given = {"first": (0.2, None), "second": partner}
    assert estimate(fit, time, given=given) == pytest.approx(expected)


def test_errors_in_a_saturated_model_are_binomial():
    fit = bc.gmoph(table_of([[20, 20], [10, 50]], [1]), *TIMES, **COUNTS)
    for options, share, n in [
        ({"first": 1, "second": 1}, 0.5, 100),
        ({"first": 1}, 0.6, 100),
        ({"first": 1, "given": {"second": (None, 1)}}, 1 / 3, 30),
    ]:
        row = fit.predict(PAIR, **options).row(0, named=True)
        error = np.sqrt(share * (1 - share) / n)
        assert (row["estimate"], row["std_error"]) == pytest.approx((share, error), rel=1e-5)
        power = np.exp(1.959964 * error / share / -np.log(share))
        assert row["conf_low"] == pytest.approx(share**power, rel=1e-5)


@extrapolating
@pytest.mark.parametrize("upto", [None, 0.7])
@pytest.mark.parametrize("baseline", ["exponential", "weibull"])
def test_ending_together_is_the_integral_of_the_ties_density(baseline, upto):
    fit = fitted(baseline=baseline)
    table = fit.baseline()[2::3]
    shapes = table["shape"].to_numpy() if baseline == "weibull" else np.ones(3)
    risks = np.exp(np.reshape(list(fit.coef.values()), (3, 2)).sum(axis=1))
    scales = risks * table["cumulative_hazard"].to_numpy() / 1.3**shapes
    expected, _ = integrate.quad(
        lambda t: scales[2] * shapes[2] * t ** (shapes[2] - 1) * np.exp(-scales @ t**shapes),
        0,
        upto or INF,
    )
    assert estimate(fit, of="together", upto=upto) == pytest.approx(expected, rel=2e-5)


@pytest.mark.parametrize("baseline", ["piecewise", "weibull"])
@extrapolating
def test_the_error_of_ending_together_matches_the_infinitesimal_jackknife(baseline):
    table = shocks(breaks=(0.5, 1.0)).group_by("l1", "r1", "l2", "r2", "x").len("n")
    counts = table["n"].to_numpy().astype(float)

    def together(weights):
        reweighted = table.with_columns(n=weights)
        fit = bc.gmoph(reweighted, *TIMES, "x", **COUNTS, baseline=baseline, vcov="sandwich")
        return fit.predict(PAIR, of="together")

    influence = slopes(lambda weights: together(weights)["estimate"].item(), counts, step=1)
    error = together(counts)["std_error"].item()
    assert error == pytest.approx(np.sqrt(counts @ influence**2), rel=2e-3)


def test_times_may_be_lists_or_columns_and_incomplete_rows_get_null():
    rows = pl.DataFrame({"x": [0, None, 1, 1], "z": [1, 1, 1, 1], "t": [0.5, 0.5, 1.0, None]})
    with pytest.warns(bc.DataWarning, match="1 in 'x'"):
        listed, own = fitted().predict(rows, [0.5, 1.0], 0.2), fitted().predict(rows, "t", 0.2)
    assert listed["row"].to_list() == [0, 0, 1, 1, 2, 2, 3, 3]
    assert own["estimate"].to_list() == [listed["estimate"][0], None, listed["estimate"][5], None]


def test_rows_that_are_all_incomplete_get_null():
    fit, rows = bc.gmoph(shocks(), *TIMES, "C(x) + scale(z)"), {"x": [None, 1], "z": [1, None]}
    with pytest.warns(bc.DataWarning, match="1 in 'x', 1 in 'z'"):
        assert fit.predict(rows, [0.4, 0.8])["estimate"].to_list() == [None] * 4
        assert fit.predict(rows, of="together")["estimate"].to_list() == [None] * 2
        assert fit.simulate(rows, seed=0)["t1"].to_list() == [None] * 2


def test_new_rows_use_the_fitted_coding():
    pairs = shocks().with_columns(
        g=pl.when(pl.col("z") == 1).then(pl.lit("b")).otherwise(pl.lit("a"))
    )
    fit = bc.gmoph(pairs, *TIMES, "scale(x) + g")
    predicted = fit.predict({"x": [1], "g": ["b"]}, 1)["estimate"].item()
    assert predicted == pytest.approx(estimate(fitted(), 1))
    with pytest.raises(bc.DataError, match="the level 'c'"):
        fit.predict({"x": [1], "g": ["c"]}, 1)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "Give a time"),
        ({"first": -1}, "no time -1"),
        ({"first": [1, 2], "second": [1, 2, 3]}, "paired"),
        ({"first": 1, "given": {"second": 1}}, r"\(left, right\) limits"),
        ({"first": 1, "given": {"second": (2, 1)}}, r"limits \(2, 1\]"),
        ({"first": 1, "upto": 1}, "upto= goes with"),
        ({"first": 1, "of": "together"}, "takes upto="),
        ({"of": "together", "upto": 0}, "one positive time"),
        ({"first": 1, "level": 95}, "level"),
    ],
)
def test_bad_requests_are_named(options, message):
    with pytest.raises(bc.DataError, match=message):
        fitted().predict(PAIR, **options)


@pytest.mark.parametrize("baseline", ["piecewise", "weibull"])
@extrapolating
def test_simulated_durations_follow_the_predictions(baseline):
    fit, rows = fitted(baseline=baseline), pl.DataFrame(PAIR).sample(40_000, with_replacement=True)
    drawn = fit.simulate(rows, seed=1)
    assert drawn.equals(fit.simulate(rows, seed=1))
    t1, t2 = drawn["t1"], drawn["t2"]
    shares = [((t1 > 0.3) & (t2 > 1)).mean(), (t1 > 2).mean(), (t1 == t2).mean()]
    expected = [estimate(fit, 0.3, 1), estimate(fit, 2), estimate(fit, of="together")]
    assert_allclose(shares, expected, atol=0.008)
    assert bc.gmoph(drawn[:500], *EXACT).converged


def test_hazard_ratios_are_exponentials():
    ratios, tidy = fitted().hazard_ratios(0.9), fitted().tidy(0.9)
    assert_allclose(ratios["hazard_ratio"], np.exp(tidy["estimate"]))
    assert_allclose(ratios["conf_high"], np.exp(tidy["conf_high"]))
