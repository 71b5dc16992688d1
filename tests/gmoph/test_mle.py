import numpy as np
import polars as pl
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import minimize

import bicens as bc
from bicens._durations.rectangles import Rectangles
from bicens._gmoph import mle
from bicens._gmoph.hazards import Pieces
from bicens._gmoph.sample import PairSample
from gmoph_twin import BREAKS, EXACT, TIMES, exponential_pairs, grid_chances, shocks, table_of


def test_a_two_by_two_table_has_a_closed_form():
    # S(1, 0) = 0.6, S(0, 1) = 0.7 and S(1, 1) = 0.5, in An's (18) to (20).
    fit = bc.gmoph(table_of([[20, 20], [10, 50]], [1]), *TIMES, weights="n")
    assert_allclose(fit.baseline()["increment"], np.log([0.7 / 0.5, 0.6 / 0.5, 0.5 / 0.42]))
    assert fit.loglik == pytest.approx(40 * np.log(0.2) + 10 * np.log(0.1) + 50 * np.log(0.5))


def test_negative_dependence_puts_the_common_shock_at_zero_exactly():
    fit = bc.gmoph(table_of([[5, 35], [25, 35]], [1]), *TIMES, weights="n")
    baseline = fit.baseline()
    assert baseline["increment"].to_list() == pytest.approx([-np.log(0.6), -np.log(0.7), 0])
    assert baseline["at_zero"].to_list() == [False, False, True]
    # What is left is two binomials: the variance of −log S is (1 − S) / (n S).
    assert_allclose(baseline["std_error"][:2], np.sqrt([0.4 / 60, 0.3 / 70]), rtol=1e-6)
    assert baseline["std_error"][2] is None
    assert fit.converged
    assert "'both' is estimated at zero throughout" in fit.summary()


def test_arnolds_estimator_is_equation_7():
    pairs = {"t1": [1.0, 2, 5, 3, 1], "t2": [2.0, 2, 4, 7, 6]}
    sample = bc.gmoph(pairs, *EXACT, baseline="exponential")._fitted.sample
    assert_allclose(mle.arnold_rates(sample), np.array([3, 1, 1]) / 5 / (11 / 4))


def test_exact_exponential_times_solve_the_likelihood_equations_of_equation_6():
    pairs = exponential_pairs(400)
    t1, t2 = pairs["t1"].to_numpy(), pairs["t2"].to_numpy()
    fit = bc.gmoph(pairs, *EXACT, baseline="exponential", breaks=[1])
    one, two, both = fit.baseline()["increment"]
    n1, n2, n3 = (t1 < t2).sum(), (t1 > t2).sum(), (t1 == t2).sum()
    assert n1 / one + n2 / (one + both) == pytest.approx(t1.sum())
    assert n2 / two + n1 / (two + both) == pytest.approx(t2.sum())
    assert n3 / both + n1 / (two + both) + n2 / (one + both) == pytest.approx(
        np.maximum(t1, t2).sum()
    )


EDGES = np.array([0, *BREAKS])
INCREMENTS = {
    "exponential": (3, lambda p: np.outer(p, np.diff(EDGES))),
    "weibull": (6, lambda p: p[:3, None] * np.diff(EDGES ** p[3:, None])),
    "proportional": (5, lambda p: np.outer(p[:3], [1, *p[3:]])),
    "piecewise": (9, lambda p: p.reshape(3, 3)),
}


def cell_table(pairs):
    cells = [np.searchsorted(BREAKS, pairs[column]) for column in ("r1", "r2")]
    return np.bincount(4 * cells[0] + cells[1], minlength=16).reshape(4, 4)


@pytest.mark.parametrize("baseline", INCREMENTS)
def test_each_baseline_matches_a_general_optimiser(baseline):
    counts, (size, increments) = cell_table(shocks()), INCREMENTS[baseline]
    best = minimize(
        lambda p: -(counts * np.log(grid_chances(increments(np.exp(p))))).sum() / counts.sum(),
        np.full(size, -0.5),
        jac="3-point",
        tol=1e-9,
    )
    fit = bc.gmoph(shocks(), *TIMES, baseline=baseline)
    assert fit.loglik == pytest.approx(-best.fun * counts.sum(), abs=1e-6)
    assert_allclose(fit.baseline()["increment"], increments(np.exp(best.x)).ravel(), rtol=1e-5)
    if baseline == "weibull":
        assert_allclose(fit.baseline()["shape"][::3], np.exp(best.x[3:]), rtol=1e-5)


@pytest.mark.parametrize("seed", range(8))
def test_small_samples_reach_the_constrained_maximum(seed):
    pairs, _ = bc.simulate.shocks(60, seed, common=0.05)
    counts = cell_table(pairs)

    def loss(increments):
        return -(counts * np.log(grid_chances(increments.reshape(3, 3)).clip(1e-30))).sum()

    best = minimize(loss, np.full(9, 0.2), bounds=[(0, 3)] * 9, method="SLSQP", tol=1e-12)
    fit = bc.gmoph(pairs, *TIMES)
    assert fit.loglik == pytest.approx(-best.fun, abs=1e-6)
    assert fit.baseline()["at_zero"].to_list() == (best.x < 1e-7).tolist()


def test_a_pilot_fit_does_not_change_the_answer(monkeypatch):
    pairs = shocks(continuous=1)
    plain = bc.gmoph(pairs, *TIMES, "x + c1")
    monkeypatch.setattr(mle, "_PILOT_ROWS", 700)
    assert bc.gmoph(pairs, *TIMES, "x + c1").coef == pytest.approx(plain.coef, abs=1e-6)


def test_a_pilot_stands_for_all_rows_and_keeps_the_longest_whole():
    times = np.random.default_rng(0).exponential(size=(2, 20_000))
    sample = PairSample.unmerged(Rectangles(times, times), ())
    pilot = mle.pilot_sample(sample, Pieces(np.arange(1.0, 9)), 1000)
    longest, weights = pilot.rectangles.left.max(axis=0), pilot.design.weights
    assert 1000 < len(pilot) < 2500
    assert pilot.size == pytest.approx(20_000, rel=0.01)
    assert weights[longest > 2].sum() == pytest.approx((times.max(axis=0) > 2).sum(), rel=0.03)
    assert weights[longest > 6].tolist() == [1] * (times.max(axis=0) > 6).sum()


def test_a_change_of_time_unit_changes_only_the_density():
    pairs = exponential_pairs(300)
    fit, scaled = (
        bc.gmoph(pairs.with_columns(pl.col("t1", "t2") * unit), *EXACT, "x", baseline="weibull")
        for unit in (1, 1e9)
    )
    events = 600 - (pairs["t1"] == pairs["t2"]).sum()
    assert scaled.coef == pytest.approx(fit.coef, abs=1e-6)
    assert scaled.loglik == pytest.approx(fit.loglik - events * np.log(1e9))
