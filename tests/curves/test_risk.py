import numpy as np
import pytest
from scipy.optimize import minimize

import bicens as bc
import npmle_twin as twin

LATE = bc.RightCensored("t", "e", entry="entry")


@pytest.mark.parametrize(("rows", "decimals"), [(60, 1), (3000, 6)])
def test_delayed_entry_is_the_left_truncated_kaplan_meier(rows, decimals):
    for seed in range(4):
        time, event = twin.right_censored(seed, rows, decimals)
        rng = np.random.default_rng(seed)
        entry = np.round(rng.uniform(-0.3, 0.5, rows), decimals)
        seen = entry < time
        time, event, entry = time[seen], event[seen], entry[seen]
        weights = rng.integers(1, 4, len(time))
        fit = bc.npmle({"t": time, "e": event, "entry": entry, "w": weights}, LATE, weights="w")
        table = fit.tidy(time[:50], inference="information")
        survival, errors = twin.kaplan_meier(time, event, time[:50], entry, weights)
        np.testing.assert_allclose(table["estimate"], survival, atol=1e-12)
        np.testing.assert_allclose(table["std_error"], errors, atol=1e-12)


def test_bracketed_times_maximise_turnbulls_truncated_likelihood():
    t = np.arange(0.5, 9, 0.5)
    for seed in range(10):
        rng = np.random.default_rng(seed)
        left = rng.integers(0, 6, 40).astype(float)
        right = np.where(rng.random(40) < 0.3, np.inf, left + rng.integers(1, 4, 40))
        entry = np.where(rng.random(40) < 0.5, 0, rng.integers(0, right.clip(max=6)))
        inside, seen = twin.holds(np.maximum(left, entry), right, t), t > entry[:, None]

        def loss(logs, inside=inside, seen=seen):
            return -np.log(inside @ np.exp(logs) / (seen @ np.exp(logs))).sum()

        best = minimize(loss, np.zeros(len(t)), method="BFGS", options={"gtol": 1e-8})
        fit = bc.npmle({"l": left, "r": right, "s": entry}, bc.Interval("l", "r", entry="s"))
        assert fit.converged
        assert fit.loglik == pytest.approx(-best.fun, abs=1e-5)
        mass = -np.diff(fit.survival(np.r_[0, t[:-1], np.inf]))
        assert fit.loglik == pytest.approx(np.log(inside @ mass / (seen @ mass)).sum())


def test_entry_before_every_time_changes_nothing():
    data = bc.simulate.visits(3000, d=1).with_columns(entry=-1)
    late, plain = (
        bc.npmle(data, bc.Interval("l1", "r1", entry="entry")),
        bc.npmle(data, ("l1", "r1")),
    )
    assert late.loglik == pytest.approx(plain.loglik, abs=1e-6)
    np.testing.assert_allclose(late.survival(data["r1"]), plain.survival(data["r1"]), atol=1e-7)


def test_an_emptied_risk_set_has_no_maximiser():
    with pytest.raises(bc.DataError, match=r"no maximiser: no row that has entered by 2\.0"):
        bc.npmle({"t": [1, 2, 5], "e": [1, 1, 1], "entry": [0, 0, 3]}, LATE)


def test_a_stretch_that_nobody_watches_leaves_later_survival_open():
    data = {"t": [1, 2, 5, 6], "e": [1, 0, 1, 0], "entry": [0, 0, 3, 3]}
    with pytest.warns(bc.DataWarning, match=r"at risk just after 2\.0"):
        fit = bc.npmle(data, LATE)
    table = fit.tidy([2, 4, 5], bounds=True, inference="information")
    np.testing.assert_allclose(
        table["estimate", "lower_bound", "upper_bound"].to_numpy(),
        [[0.5, 0.5, 0.5], [0.5, 0, 0.5], [0.25, 0, 0.25]],
    )
    assert table["std_error"].is_null().to_list() == [False, True, True]
    assert fit.cdf_bounds(5) == pytest.approx((0.75, 1))
    assert not fit.unique


def test_entry_needs_one_axis_and_the_default_solver():
    data = {"t": [1], "e": [1], "entry": [0]}
    with pytest.raises(bc.DataError, match="one time only"):
        bc.npmle(data, LATE, bc.Exact("t"))
    with pytest.raises(bc.DataError, match="needs method='newton'"):
        bc.npmle(data, LATE, method="self-consistent")
