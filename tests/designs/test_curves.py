"""Figures that are not in expected.json are those of R's survey 4.1.1, by the call beside them."""

import pickle

import numpy as np
import polars as pl
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

import bicens as bc
from batch_samples import TIMES
from design_samples import EXPECTED, INSIDE, JACKKNIFE, STRATIFIED, SURVEY, WEIGHTED, in_design

Y, X = bc.Exact("y"), bc.Exact("x")
FITS = {
    "one axis": lambda rows, **design: bc.npmle(rows, Y, **design),
    "two axes": lambda rows, **design: bc.npmle(rows, Y, X, **design),
    "dabrowska": lambda rows, **design: bc.dabrowska(rows, Y, X, **design),
}
each_fit = pytest.mark.parametrize("fit", FITS.values(), ids=FITS)


def above(fit, cutoffs=(1.5,), inference="information", **options):
    return fit.tidy(cutoffs, *[[-np.inf]] * (len(fit.axes) - 1), inference=inference, **options)


@each_fit
@pytest.mark.parametrize("design", [STRATIFIED, JACKKNIFE])
def test_linearised_errors_are_those_of_r(fit, design):
    expected, fitted = EXPECTED["P(y > c), linearised"], fit(SURVEY, **design)
    cutoffs = expected["cutoffs"]
    for table in (
        above(fitted, cutoffs),
        fitted.marginal(0).tidy(cutoffs, inference="information"),
    ):
        assert_allclose(table["estimate"], expected["estimate"], atol=1e-8)
        assert_allclose(table["std_error"], expected["se"], atol=1e-8)
    odds = special.logit(table["conf_high"].to_numpy()) - special.logit(expected["estimate"])
    spread = table["estimate"] * (1 - table["estimate"])
    assert_allclose(odds * spread / table["std_error"], stats.t.ppf(0.975, 16), rtol=1e-6)
    assert fitted.n_obs == 198
    assert "16 degrees of freedom" in pickle.loads(pickle.dumps(fitted)).summary()


@each_fit
def test_replicate_weights_give_the_jackknife_of_r(fit):
    # svymean(~ as.numeric(y > 1.5), as.svrepdesign(design, "JKn", mse = TRUE))
    fitted = fit(SURVEY, **JACKKNIFE)
    assert above(fitted, inference="replicates")["std_error"][0] == pytest.approx(0.05889671246)
    result = fitted.bootstrap(lambda it: it.marginal(0).survival(1.5))
    assert result.std_error == pytest.approx(0.05889671246)
    assert result.conf_high - result.estimate == pytest.approx(2.119905 * 0.05889671246)


@each_fit
@pytest.mark.parametrize(
    ("design", "inside", "error", "degrees"),
    [
        # svymean(~ as.numeric(y > 1.5), subset(design, ...)), and degf()
        (STRATIFIED, INSIDE, 0.06737445798, 14),
        (JACKKNIFE, INSIDE, 0.06737445798, 16),
        (WEIGHTED | {"cluster": "cluster"}, INSIDE, 0.06430787932, 17),
        (WEIGHTED | {"strata": "stratum"}, pl.col("x") > 0, 0.05713772372, 91),
    ],
)
def test_a_subpopulation_keeps_the_whole_design(fit, design, inside, error, degrees):
    # A group without weight makes the groups be read one by one.
    lost = pl.when(~inside & (pl.col("period") == 1)).then(None).otherwise(inside)
    zeroed = design | {"weights": pl.col("weight") * inside}
    with pytest.warns(bc.DataWarning, match="could not be fitted"):
        apart = fit(SURVEY, **zeroed, by=lost)
    for each in (fit(SURVEY, **zeroed), fit(SURVEY.lazy(), **design, by=inside)[True], apart[True]):
        assert above(each)["std_error"][0] == pytest.approx(error)
        assert f"{degrees} degrees of freedom" in each.summary()


def censored(kind):
    rows = {
        "visits": bc.simulate.survey(200),
        "followed": bc.simulate.rightcens(120).select(pl.all().round(1)),
    }[kind]
    return in_design(rows).with_columns(entry=pl.col("l1") * (pl.col("period") % 2) / 2 - 0.01)


CENSORED = {
    "intervals": (lambda **it: bc.npmle(censored("visits"), TIMES[0], **it), [[22, 25]]),
    "joint": (lambda **it: bc.npmle(censored("visits"), *TIMES, **it), [[22], [22]]),
    "entry": (
        lambda **it: bc.npmle(censored("followed"), bc.Interval("l1", "r1", entry="entry"), **it),
        [[0.5, 1]],
    ),
    "dabrowska": (
        lambda **it: bc.dabrowska(censored("followed"), *TIMES, **it),
        [[0.3, 0.75, np.inf], [-1, 0.5, 1]],
    ),
}


@pytest.mark.parametrize("name", CENSORED)
@pytest.mark.parametrize("of", ["survival", "cdf"])
def test_with_a_row_in_each_cluster_it_is_the_sandwich_of_independent_rows(name, of):
    fit, grids = CENSORED[name]
    apart, plain = fit(**WEIGHTED, cluster=pl.int_range(pl.len())), fit(**WEIGHTED)
    found, expected = (it.tidy(*grids, of=of, inference="information") for it in (apart, plain))
    assert expected["std_error"].max() > 0.01
    factor = np.sqrt(plain.n_obs / (plain.n_obs - 1))
    assert_allclose(found["std_error"], factor * expected["std_error"], rtol=1e-6, atol=1e-12)
    if name != "dabrowska":
        assert_allclose(apart.covariance(), factor**2 * plain.covariance(), atol=1e-9)


@pytest.mark.parametrize("name", ["intervals", "entry", "dabrowska"])
def test_linearised_errors_are_the_limit_of_small_changes_in_the_weights(name):
    fit, grids = CENSORED[name]
    nudged = [pl.col("weight") * 0.999 + pl.col(f"rw{it + 1}") * 0.001 for it in range(20)]
    by_refits = fit(weights="weight", replicates=nudged, replicate_scale=0.8e6)
    found = fit(**STRATIFIED).tidy(*grids, of="cdf", inference="information")
    expected = by_refits.tidy(*grids, of="cdf", inference="replicates")
    assert_allclose(found["std_error"], expected["std_error"], rtol=2e-3, atol=1e-9)


@pytest.mark.parametrize("design", [STRATIFIED, JACKKNIFE, WEIGHTED | {"strata": "stratum"}])
def test_neither_the_order_of_the_rows_nor_a_lazy_frame_changes_anything(design):
    rows, inference = censored("visits"), "replicates" if design is JACKKNIFE else "bootstrap"
    rows = pl.concat([rows, rows.head(50)])
    first, shuffled, lazy = (
        bc.npmle(it, *TIMES, **design).tidy([22], [22], inference=inference, n_boot=5, seed=1)
        for it in (rows, rows.sample(fraction=1, shuffle=True, seed=1), rows.lazy())
    )
    assert shuffled.equals(first)
    assert_allclose(lazy.drop("reason"), first.drop("reason"), atol=1e-8)


def test_a_whole_curve_has_the_errors_of_its_points():
    fit = bc.npmle(SURVEY, bc.RightCensored("time", "event"), **STRATIFIED)
    curve = fit.tidy(inference="information")
    some = curve[[5, 40, 80]]
    assert_allclose(fit.covariance(some[fit.axes[0]]).diagonal(), some["std_error"] ** 2)


def test_any_smooth_function_of_the_masses_has_an_error():
    # The mean of y is a regression on a constant.
    fitted = bc.npmle(SURVEY, Y, **STRATIFIED)._fitted
    times = fitted.axes[0].times_at(fitted.maximisers.regions[:, 0, 0])
    mean = bc.tobit(SURVEY, "y ~ 1", censored=(None, 100), **STRATIFIED)
    assert_allclose(fitted.information.functional_covariance(times[:, None]), mean.vcov)


@pytest.mark.parametrize("fit", [FITS["one axis"], FITS["dabrowska"]])
@pytest.mark.parametrize("design", [STRATIFIED, WEIGHTED | {"strata": "stratum"}])
def test_the_bootstrap_draws_within_strata(fit, design):
    fitted = fit(SURVEY, **design | {"weights": pl.col("weight") * INSIDE})
    drawn = above(fitted, inference="bootstrap", n_boot=400, seed=1)
    assert drawn["std_error"][0] == pytest.approx(above(fitted)["std_error"][0], rel=0.12)
    # Clusters of one size, with one value in each stratum, leave nothing to vary.
    even = in_design(pl.DataFrame({"x": np.arange(100)})).with_columns(y="stratum", weight=1)
    result = fit(even, **design).bootstrap(lambda it: it.marginal(0).survival(1), 20, seed=1)
    assert_allclose(result.replicates, 0.75)


def test_copies_of_a_row_in_its_cluster_add_no_information():
    rows = bc.simulate.survey(200).with_row_index("id")
    once, five = (bc.npmle(pl.concat([rows] * n), *TIMES, cluster="id") for n in (1, 5))
    plain = bc.npmle(rows, *TIMES)
    for inference in ("information", "bootstrap", "likelihood"):
        options = {"inference": inference, "n_boot": 20, "seed": 1}
        tables = [it.tidy([-1, 22], [22], **options) for it in (once, five, plain)]
        limits = [it.select("conf_low", "conf_high").to_numpy() for it in tables]
        assert_allclose(limits[1], limits[0], atol=0.002)
        if inference != "bootstrap":
            assert_allclose(limits[1], limits[2], atol=0.002)
    assert five.marginal(0).quantiles().equals(once.marginal(0).quantiles())
    # An estimate of 0 has the exact limit of 200 rows, and not of 1,000.
    exact = bc.npmle(pl.concat([rows] * 5), bc.Exact("id"), cluster="id")
    beyond = exact.tidy([500], inference="information")["conf_high"][0]
    assert beyond == pytest.approx(1 - 0.05 ** (1 / 200), rel=0.03)


def test_quantiles_and_correlations_take_replicates():
    fit = bc.npmle(SURVEY, Y, X, **JACKKNIFE)
    y, x = SURVEY["y"].to_numpy(), SURVEY["x"].to_numpy()
    covariances = [np.cov(y, x, aweights=it.to_numpy()) for it in SURVEY.select("weight", "^rw.*$")]
    full, *others = (it[0, 1] / np.sqrt(it[0, 0] * it[1, 1]) for it in covariances)
    error = np.sqrt(0.8 * np.sum((others - full) ** 2))
    assert fit.bootstrap(lambda it: it.correlation()).std_error == pytest.approx(error)
    linearised, replicated = (
        fit.marginal(0).quantiles([0.5], inference=it) for it in ("information", "replicates")
    )
    assert_allclose(replicated, linearised, atol=0.03)
    both = bc.dabrowska(SURVEY, Y, X, **JACKKNIFE | STRATIFIED)
    kendall = fit.bootstrap(lambda it: it.correlation("kendall")).std_error
    assert both.dependence(inference="replicates")["std_error"][0] == pytest.approx(kendall)


@pytest.mark.parametrize("design", [STRATIFIED, JACKKNIFE])
@pytest.mark.parametrize(
    ("by", "statistic", "df"),
    # svylogrank(Surv(time, event) ~ ..., design)
    [(pl.col("x") > 0, 5.60874443794, 1), (pl.col("period") % 3, 1.1718602711, 2)],
)
def test_the_log_rank_test_is_that_of_r(design, by, statistic, df):
    test = bc.compare_groups(SURVEY, bc.RightCensored("time", "event"), by=by, **design)
    assert (test.statistic, test.df) == (pytest.approx(statistic, rel=1e-5), df)
    assert test.p_value == pytest.approx(stats.f.sf(statistic * (17 - df) / 16 / df, df, 17 - df))


def test_a_group_in_few_clusters_is_pointed_out():
    with pytest.warns(bc.DataWarning, match="Too few effective clusters bear on"):
        test = bc.compare_groups(SURVEY, Y, by=pl.col("cluster") == 1, **STRATIFIED)
    assert "F(1, 1.0)" in test.method


def test_negative_replicate_weights_are_pointed_out():
    fit = bc.npmle(SURVEY.with_columns(pl.col("rw1") - 0.1), Y, **JACKKNIFE)
    with pytest.warns(bc.DataWarning, match="negative weight in 1 replicates"):
        assert above(fit, inference="replicates")["std_error"][0] == pytest.approx(0.0589, abs=1e-3)


@each_fit
@pytest.mark.parametrize(
    ("design", "inference", "remedy"),
    [
        (JACKKNIFE, "bootstrap", "inference='replicates'"),
        (STRATIFIED, "replicates", "needs replicate weights"),
        ({}, "replicates", "needs replicate weights"),
        ({"cluster": bc.TwoWay("cluster", "x")}, "bootstrap", "inference='information'"),
    ],
)
def test_a_method_that_would_ignore_the_design_is_refused(fit, design, inference, remedy):
    with pytest.raises(bc.DataError, match=remedy):
        above(fit(SURVEY, **design), inference=inference)
