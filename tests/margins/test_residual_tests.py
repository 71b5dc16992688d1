import numpy as np
import polars as pl
import pytest
from scipy import stats

import bicens as bc

TIME, TERMS = ("left", "right"), "x + z"
BASELINES = ["linear", "spline", "nonparametric"]


@pytest.mark.parametrize("baseline", BASELINES)
@pytest.mark.parametrize("exact", [False, True])
def test_crossing_hazards_are_found_and_own_baselines_mend_them(baseline, exact):
    rows = bc.simulate.eyes(400, family="independent", exact=exact)[0]
    sound = bc.icreg(rows, TIME, TERMS, baseline=baseline)
    assert min(sound.test_proportionality().p_value, sound.goodness_of_fit().p_value) > 0.01
    rows = rows.with_columns(pl.col(*TIME) ** (1 + pl.col("x")))
    fit = bc.icreg(rows, TIME, TERMS, baseline=baseline)
    assert fit.test_proportionality().p_value < 1e-6
    assert "baseline_by" in fit.summary()
    mended = bc.icreg(rows, TIME, "z", baseline=baseline, baseline_by="x")
    assert min(mended.test_proportionality().p_value, mended.goodness_of_fit().p_value) > 0.01


@pytest.mark.parametrize("baseline", BASELINES)
def test_a_missing_square_is_found(baseline):
    rows = bc.simulate.eyes(600, family="independent")[0]
    rows = rows.with_columns(pl.col(*TIME) * (0.3 * pl.col("z").abs() + 0.2 * pl.col("z")).exp())
    assert bc.icreg(rows, TIME, "z", baseline=baseline).goodness_of_fit().p_value < 0.01
    assert bc.icreg(rows, TIME, "z + abs(z)", baseline=baseline).goodness_of_fit().p_value > 0.01


def test_the_wrong_family_is_found_and_the_right_one_is_not():
    rows = bc.simulate.eyes(500)[0]
    right, wrong = (
        bc.copula(rows, TIME, formula=TERMS, pair="id", family=it) for it in ("clayton", "joe")
    )
    assert right.goodness_of_fit().p_value > 0.01 > 1e-5 > wrong.goodness_of_fit().p_value
    assert "compare_families()" in wrong.summary() and "reject" not in right.summary()


def test_on_a_grid_the_test_of_fit_is_about_pearsons():
    counts = np.array([260, 235, 170, 1335])
    rows = {"left": [0, 1, 2, 3], "right": [1, 2, 3, None], "n": counts}
    fit = bc.icreg(rows, TIME, baseline="weibull", weights="n")
    survival = fit.baseline([0, 1, 2, 3])["survival"].to_numpy()
    chances = -np.diff(np.append(survival, 0))
    pearson = stats.chisquare(counts, 2000 * chances, ddof=2)
    test = fit.goodness_of_fit()
    assert (test.statistic, test.df) == (pytest.approx(pearson.statistic, rel=0.05), 1)


@pytest.mark.parametrize("baseline", BASELINES)
def test_copies_in_a_cluster_add_no_evidence(baseline):
    rows = bc.simulate.eyes(150, family="independent")[0].with_row_index()
    options = {"baseline": baseline, "cluster": "index"} | (
        {"df": 3} if baseline == "spline" else {}
    )
    once, twice = (bc.icreg(it, TIME, TERMS, **options) for it in (rows, pl.concat([rows, rows])))
    assert twice.lr_test("x = 0.4").p_value == pytest.approx(once.lr_test("x = 0.4").p_value)
    assert twice.test_proportionality().p_value == pytest.approx(
        once.test_proportionality().p_value
    )
