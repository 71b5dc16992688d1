import pickle
from itertools import product

import numpy as np
import polars as pl
import pytest

import bicens as bc
from batch_samples import TIMES
from design_samples import JACKKNIFE, STRATIFIED, SURVEY, in_design

pytestmark = pytest.mark.filterwarnings("ignore:Column .* has only", "ignore:Too few effective")
OPEN = {"censored": (None, 100)}


@pytest.mark.parametrize("null", [-0.1, 0.3, 0.9])
def test_for_least_squares_it_is_the_restricted_wild_cluster_bootstrap(null):
    rows = SURVEY.filter(pl.col("cluster") <= 8)
    y, cluster = rows["y"].to_numpy(), rows["cluster"].to_numpy() - 1
    x = np.c_[np.ones(len(y)), rows["x"]]
    solving = np.linalg.pinv(x)

    def statistic(y):
        moves = np.bincount(cluster, solving[1] * (y - x @ (solving @ y)))
        return (solving[1] @ y - null) ** 2 / (moves**2).sum()

    fitted = null * x[:, 1] + np.mean(y - null * x[:, 1])
    signs = np.array(list(product([-1, 1], repeat=8)))
    drawn = fitted + signs[:, cluster] * (y - fitted)
    expected = np.mean([statistic(each) >= statistic(y) * (1 - 1e-9) for each in drawn])
    for fit in (
        bc.tobit(rows, "y ~ x", **OPEN, cluster="cluster"),
        bc.gmm(rows[::2], rows[1::2], "y ~ x", **OPEN, cluster="cluster"),
    ):
        test = fit.wald_test(f"x = {null}", inference="bootstrap")
        assert test.p_value == pytest.approx(expected)
        assert "all 256 sets of signs" in test.method


@pytest.mark.parametrize("design", [{"cluster": "cluster"}, STRATIFIED])
def test_with_twenty_even_clusters_it_is_near_the_ordinary_test(design):
    fit = bc.gmoph(in_design(bc.simulate.shocks(1000)[0]), *TIMES, {"first": "x + z"}, **design)
    x, z = (fit.coef[it] + 1.5 * fit.se[it] for it in fit.coef)
    for text in (f"first.x = {x}", f"first.x = {x}, first.z = {z}"):
        wild = fit.wald_test(text, inference="bootstrap", n_boot=999, seed=1)
        assert wild.statistic == fit.wald_test(text).statistic
        assert wild.p_value == pytest.approx(fit.wald_test(text).p_value, abs=0.08)
    opened = pickle.loads(pickle.dumps(fit))
    assert opened.wald_test(text, inference="bootstrap", n_boot=999, seed=1) == wild


def test_of_two_clusterings_it_draws_the_coarser():
    # Where one lies within the other, the finer one's two terms cancel.
    nested = bc.TwoWay(pl.col("cluster") * 100 + pl.col("period"), "cluster")
    fits = (bc.tobit(SURVEY, "y ~ 1", **OPEN, cluster=it) for it in (nested, "cluster"))
    both, coarser = (it.wald_test("Intercept = 1.3", inference="bootstrap", seed=1) for it in fits)
    assert both.p_value == coarser.p_value


def test_five_clusters_can_still_reject():
    fit = bc.tobit(SURVEY.filter(stratum=1), "y ~ 1", **OPEN, cluster="cluster")
    assert fit.wald_test("Intercept = -20", inference="bootstrap", seed=1).p_value < 0.01


@pytest.mark.parametrize("design", [{}, JACKKNIFE])
def test_it_needs_clusters(design):
    with pytest.raises(bc.DataError, match="Fit the model with cluster"):
        bc.tobit(SURVEY, "y ~ x", **OPEN, **design).wald_test("x", inference="bootstrap")
