"""Figures that are not in expected.json are those of R's survey 4.1.1, by the call beside them."""

import pickle
from functools import partial

import numpy as np
import polars as pl
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import bicens as bc
from batch_samples import TIMES
from design_samples import EXPECTED, INSIDE, JACKKNIFE, STRATIFIED, SURVEY, WEIGHTED, in_design
from gmm_samples import TOP, censored_pair

FEW = pytest.mark.filterwarnings("ignore:Column .* has only")


def by_tobit(rows, **design):
    return bc.tobit(rows, "y ~ x", censored=(None, 100), **design)


def by_gmm(rows, **design):
    halves = rows.gather_every(2), rows.gather_every(2, 1)
    return bc.gmm(*halves, "y ~ x", censored=(None, 100), **design)


least_squares = pytest.mark.parametrize("fit", [by_tobit, by_gmm])


@FEW
@least_squares
@pytest.mark.parametrize(
    ("entry", "design"),
    [
        ("linearised", STRATIFIED),
        ("jackknife within strata, about the full estimate", JACKKNIFE),
        ("jackknife within strata, about the full estimate", JACKKNIFE | STRATIFIED),
        (
            "unweighted, two-way by cluster and period, each term times G/(G - 1)",
            {"cluster": bc.TwoWay("cluster", "period")},
        ),
    ],
)
@pytest.mark.parametrize("held", [pl.DataFrame.clone, pl.DataFrame.lazy])
def test_the_errors_are_those_of_r(fit, entry, design, held):
    found = fit(held(SURVEY), **design)
    expected = EXPECTED[f"y ~ x, {entry}"]["se"]
    assert_allclose(list(found.se.values()), list(expected.values()), atol=1e-8)
    degrees = 16 if "weights" in design else SURVEY["period"].n_unique() - 1
    table = found.tidy()
    reach = (table["conf_high"] - table["estimate"]) / table["std_error"]
    assert_allclose(reach, stats.t.ppf(0.975, degrees))
    assert found.wald_test("x").p_value == pytest.approx(table["p_value"][1])
    assert f"{degrees} degrees of freedom" in found.summary()


def test_a_censored_outcome():
    # svysurvreg(Surv(pmin(y, 2), y < 2) ~ x, design, dist = "gaussian")
    rows = SURVEY.with_columns(pl.col("y").clip(None, 2))
    fit = bc.tobit(rows, "y ~ x", censored=(None, 2), **STRATIFIED)
    assert_allclose(list(fit.se.values()), [0.1455834573, 0.1144951365], atol=1e-7)
    assert fit.n_obs == 198


@least_squares
def test_without_clusters_the_rows_are_drawn_within_strata(fit):
    # svyglm(y ~ x, svydesign(~1, strata = ~stratum, weights = ~weight))
    found = fit(SURVEY, weights="weight", strata="stratum")
    assert_allclose(list(found.se.values()), [0.08977381124, 0.08785767501], atol=1e-9)
    row = found.predict({"x": [1.0]}).row(0, named=True)
    reach = (row["conf_high"] - row["estimate"]) / row["std_error"]
    assert reach == pytest.approx(stats.t.ppf(0.975, 194))


@FEW
@least_squares
def test_a_subpopulation_keeps_the_whole_design(fit):
    # svyglm(y ~ x, subset(design, ...)), whose degf() is 14
    with pytest.warns(bc.DataWarning):
        ways = [
            fit(SURVEY, **STRATIFIED | {"weights": pl.col("weight") * INSIDE}),
            fit(SURVEY, **STRATIFIED, by=INSIDE)[True],
            fit(SURVEY.lazy(), **STRATIFIED, by=INSIDE)[True],
            fit(SURVEY.with_columns(y=pl.when(INSIDE).then("y")), **STRATIFIED),
        ]
    for each in ways:
        assert_allclose(list(each.se.values()), [0.3227560173, 0.2692235417], atol=1e-9)
        assert "20 clusters in 4 strata, 14 degrees" in each.summary()


def mean_of_y(frame, theta):
    return frame["y"].to_numpy() - np.exp(theta[0])


PAIRS = in_design(bc.simulate.shocks(1200)[0])
SAMPLES = list(map(in_design, censored_pair()))
REGRESSIONS = {
    "gmoph": partial(bc.gmoph, PAIRS, *TIMES, {"first": "x", "second": "z"}),
    "weibull": partial(bc.gmoph, PAIRS, *TIMES, {"first": "x"}, baseline="weibull"),
    "tobit": partial(bc.tobit, SAMPLES[0], "y ~ x", censored=TOP),
    "gmm": partial(bc.gmm, *SAMPLES, "y ~ x + w", censored=TOP),
    "2sls": partial(bc.gmm, *SAMPLES, "y ~ [x ~ z1 + z2]", censored=TOP, method="one-step"),
    "moments": partial(bc.gmm, *SAMPLES, bc.Moments(mean_of_y, [0.0]), censored=TOP),
}


@pytest.mark.parametrize("name", REGRESSIONS)
def test_replicates_are_refits_about_the_full_estimate(name):
    fit, columns = REGRESSIONS[name], [f"rw{it}" for it in (1, 2, 7, 13, 20)]
    scales = np.array([0.5, 1, 2, 1, 0.25])
    found = fit(weights="weight", replicates=columns, replicate_scale=scales)
    refits = [list(fit(weights=it, weight_type="sampling").coef.values()) for it in columns]
    deviations = np.array(refits) - list(fit(**WEIGHTED).coef.values())
    assert_allclose(found.vcov, deviations.T * scales @ deviations, rtol=1e-4)


def test_optimal_gmm_has_much_the_same_errors_by_jackknife_and_linearised():
    fit = partial(bc.gmm, *SAMPLES, "y ~ x", censored=TOP, augment=True)
    linearised, replicated = fit(**STRATIFIED), fit(**JACKKNIFE)
    assert replicated.se == pytest.approx(linearised.se, rel=0.03)
    # A jackknife of totals is the linearised variance.
    test = linearised.j_test()
    assert replicated.j_test().statistic == pytest.approx(test.statistic)
    assert test.p_value == pytest.approx(stats.f.sf(test.statistic, 1, 16))
    assert "F(" in linearised.test_same_population().method
    assert_allclose(replicated.compare()["tobit_se"], linearised.compare()["tobit_se"], rtol=0.03)


def test_the_tests_of_gmoph_use_the_design_however_it_is_given():
    linearised, replicated = (REGRESSIONS["gmoph"](**it) for it in (STRATIFIED, JACKKNIFE))
    assert replicated.se == pytest.approx(linearised.se, rel=0.05)
    for ask in (
        lambda fit: fit.lr_test("first.x = 0.5"),
        lambda fit: fit.test_proportionality(),
        lambda fit: fit.goodness_of_fit(),
        lambda fit: fit.test_baseline("increasing"),
    ):
        assert ask(replicated).p_value == pytest.approx(ask(linearised).p_value, rel=1e-6)
    wald, ratio = linearised.wald_test("first.x = 0.5"), linearised.lr_test("first.x = 0.5")
    assert ratio.p_value == pytest.approx(wald.p_value, abs=0.03)
    opened = pickle.loads(pickle.dumps(replicated))
    assert opened.summary() == replicated.summary()
    assert opened.baseline().equals(replicated.baseline())


def test_a_replicate_without_an_estimate_is_reported():
    rows = SURVEY.with_columns(only=pl.col("cluster") == 3)
    with pytest.warns(bc.DataWarning) as caught:
        fit = bc.tobit(rows, "y ~ x + only", censored=(None, 100), **JACKKNIFE)
    assert any("1 of 20 replicates have no estimate" in str(it.message) for it in caught)
    assert "replicate 2 (0-based)" in " ".join(fit.summary().split())


def test_negative_replicate_weights_are_taken_as_they_are():
    rows = SURVEY.with_columns(rw1=pl.when(cluster=1).then(-0.5).otherwise("rw1"))
    x, y = np.c_[np.ones(198), rows["x"]], rows["y"].to_numpy()
    weights = rows.select("weight", "^rw.*$").to_numpy().T
    full, *others = (np.linalg.solve(x.T * it @ x, x.T * it @ y) for it in weights)
    expected = 0.8 * ((others - full) ** 2).sum(axis=0)
    assert_allclose(by_tobit(rows, **JACKKNIFE).vcov.diagonal(), expected)


@pytest.mark.filterwarnings("ignore:No row is at its limit")
def test_two_way_variances_are_never_negative():
    # Both clusterings' sums are zero, so all that is left is what is subtracted.
    rows = pl.DataFrame({"a": np.arange(400) % 20, "b": np.arange(400) // 20})
    rows = rows.with_columns(y=(pl.col("a") + pl.col("b")) % 2)
    fit = bc.tobit(rows, "y ~ 1", censored=(-100, None), cluster=bc.TwoWay("a", "b"))
    assert fit.se["Intercept"] == pytest.approx(0.5 / np.sqrt(399))
