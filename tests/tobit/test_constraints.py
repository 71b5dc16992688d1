"""Constraints and likelihood ratio tests, against models that are reparametrised by hand."""

import json
import pickle

import numpy as np
import polars as pl
import pytest
from numpy.testing import assert_allclose

import bicens as bc
from bicens._cli.main import main
from design_samples import with_jackknife
from gmm_samples import TOP, censored_pair, errors, estimates, population
from reference import shared_csv

ROWS = population(600, 3).with_columns(
    pl.col("y").clip(upper_bound=2), half=pl.int_range(600) % 2, town=pl.int_range(600) % 60
)
SURVEY = with_jackknife(
    ROWS.with_columns(cluster=pl.col("town") % 20, stratum=pl.col("town") % 20 // 5)
)
FULL = "y ~ x + w + z1"
# Under these, y − z1 / 4 = a + b (2x + w) + error, and the limits move with the outcome.
HELD = "x = 2 * w, z1 = 0.25"
TO_FULL = np.array([[1, 0], [0, 2], [0, 1], [0, 0]])
CASES = {
    "plain": (ROWS, {}),
    "opg": (ROWS, {"vcov": "opg"}),
    "sandwich": (ROWS, {"vcov": "sandwich"}),
    "counts": (ROWS, {"weights": "count", "weight_type": "frequency"}),
    "sampling": (ROWS, {"weights": "weight", "weight_type": "sampling"}),
    "clusters": (ROWS, {"cluster": "town"}),
    "strata": (SURVEY, {"weights": "weight", "cluster": "cluster", "strata": "stratum"}),
    "replicates": (SURVEY, {"weights": "weight", "replicates": r"^rw\d+$", "replicate_scale": 0.8}),
}


def by_hand(rows, lowest=None, **options):
    shift = pl.col("z1") / 4
    rows = rows.with_columns(y=pl.col("y") - shift, top=2 - shift, s=2 * pl.col("x") + pl.col("w"))
    if lowest is not None:
        rows = rows.with_columns(bottom=lowest - shift)
        options["truncated"] = ("bottom", None)
    return bc.tobit(rows, "y ~ s", censored=(None, "top"), **options)


def assert_reparametrised(held, small):
    assert_allclose(estimates(held), TO_FULL @ estimates(small) + [0, 0, 0, 0.25], atol=1e-7)
    assert_allclose(held.vcov, TO_FULL @ small.vcov @ TO_FULL.T, rtol=1e-5, atol=1e-12)
    names = ["loglik", "scale", "scale_std_error", "aic", "n_parameters"]
    found, expected = (fit.glance().select(names).to_numpy() for fit in (held, small))
    assert_allclose(found, expected, rtol=1e-6)
    assert held.tidy()["conf_low"][2] == pytest.approx(small.tidy()["conf_low"][1], rel=1e-4)
    assert (held.se["z1"], held.tidy()["p_value"][3]) == (0, None)


@pytest.mark.parametrize("lowest", [None, -1.0])
@pytest.mark.parametrize("case", CASES)
def test_constraints_and_their_test_equal_the_smaller_model(case, lowest):
    rows, options = CASES[case]
    limits = {"censored": TOP}
    if lowest is not None:
        rows = rows.filter(pl.col("y") > lowest)
        limits["truncated"] = (lowest, None)
    small = by_hand(rows, lowest, **options)
    assert_reparametrised(bc.tobit(rows, FULL, constraints=HELD, **limits, **options), small)
    full = bc.tobit(rows, FULL, **limits, **options)
    test = full.lr_test(HELD)
    assert test.df == 2
    if case in ("plain", "opg", "sandwich", "counts"):
        statistic = 2 * (full.loglik - small.loglik)
        assert test.statistic == pytest.approx(statistic, rel=1e-7)
        assert test.p_value == pytest.approx(np.exp(-statistic / 2), rel=1e-5)


@pytest.mark.parametrize("case", ["sampling", "clusters", "strata", "replicates"])
def test_under_a_design_the_ratio_is_like_walds_test_near_the_estimate(case):
    rows, options = CASES[case]
    fit = bc.tobit(rows, FULL, censored=TOP, **options)
    near = f"w = {fit.coef['w'] + fit.se['w'] / 2}"
    assert fit.lr_test(near).p_value == pytest.approx(fit.wald_test(near).p_value, abs=0.015)


def test_copies_within_a_cluster_add_no_evidence():
    rows = ROWS.with_row_index("id")
    once, thrice = (
        bc.tobit(pl.concat([rows] * copies), FULL, censored=TOP, cluster="id").lr_test("z1")
        for copies in (1, 3)
    )
    assert thrice.p_value == pytest.approx(once.p_value, rel=1e-6)


@pytest.mark.parametrize("case", ["plain", "clusters", "replicates"])
def test_a_lazy_frame_gives_the_same(case, tmp_path):
    rows, options = CASES[case]
    rows.write_parquet(tmp_path / "rows.parquet")
    lazy = pl.scan_parquet(tmp_path / "rows.parquet")
    held = bc.tobit(lazy, FULL, censored=TOP, constraints=HELD, **options)
    assert_reparametrised(held, by_hand(rows, **options))
    scanned, eager = (bc.tobit(data, FULL, censored=TOP, **options) for data in (lazy, rows))
    for restrictions in ("z1", HELD):
        assert scanned.lr_test(restrictions).p_value == pytest.approx(
            eager.lr_test(restrictions).p_value, rel=1e-6
        )


def test_each_group_is_constrained_and_tested_on_its_own_rows():
    held = bc.tobit(ROWS, FULL, censored=TOP, constraints=HELD, by="half")
    full = bc.tobit(ROWS, FULL, censored=TOP, by="half")
    for half in (0, 1):
        small = by_hand(ROWS.filter(half=half))
        assert_reparametrised(held[half], small)
        gain = full[half].loglik - small.loglik
        assert full[half].lr_test(HELD).statistic == pytest.approx(2 * gain)


def test_predictions_and_effects_follow_the_constraints():
    held = bc.tobit(ROWS, FULL, censored=TOP, constraints="z1")
    small = bc.tobit(ROWS, "y ~ x + w", censored=TOP)
    found, expected = (fit.predict(ROWS.head(), "censored") for fit in (held, small))
    assert_allclose(found.to_numpy(), expected.to_numpy(), rtol=1e-6)
    found, expected = (fit.marginal_effects().drop("term") for fit in (held, small))
    assert_allclose(found.head(2).to_numpy(), expected.to_numpy(), rtol=1e-5, atol=1e-12)


def test_every_coefficient_may_be_fixed():
    exact = ROWS.filter(pl.col("y") < 2)
    fit = bc.tobit(exact, "y ~ x", censored=TOP, constraints="Intercept = 1, x = 0.5")
    residuals = (exact["y"] - 1 - exact["x"] / 2).to_numpy()
    assert fit.scale == pytest.approx(np.sqrt(np.mean(residuals**2)))
    assert list(fit.se.values()) == [0, 0]


def test_a_test_adds_to_the_constraints_and_may_not_repeat_or_contradict_them():
    fit = bc.tobit(ROWS, FULL, censored=TOP, constraints="z1 = 0.25")
    test = fit.lr_test(HELD)
    gain = fit.loglik - by_hand(ROWS).loglik
    assert (test.statistic, test.df) == pytest.approx((2 * gain, 1))
    assert "z1 = 0.25" in fit.summary()
    with pytest.raises(bc.DataError, match="already impose"):
        fit.lr_test("4 * z1 = 1")
    with pytest.raises(bc.DataError, match="contradict the fit's constraints"):
        fit.lr_test("z1 = 0")


def test_a_stored_fit_keeps_its_constraints_but_cannot_refit():
    fit = bc.tobit(ROWS, FULL, censored=TOP, constraints=HELD)
    stored = pickle.loads(pickle.dumps(fit))
    assert stored.summary() == fit.summary()
    with pytest.raises(bc.DataError, match="holds no rows for lr_test"):
        stored.lr_test("x")


# R's survreg(Surv(affairs, affairs > 0, type = "left") ~ I(yearsmarried - age) + religiousness +
# offset(-2 * rating), dist = "gaussian"). Its ratio is against the model with four free slopes.
# Each entry has the estimates, their errors, the scale and the ratio.
SURVREG = {
    None: (
        [8.1250409150, 0.0732720183, -1.3605879290],
        [2.1646120192, 0.0756459949, 0.3910038543],
        8.3748264203,
        20.8809238656,
    ),
    "count": (
        [8.0951081855, 0.0725041892, -1.3156600372],
        [1.4865187824, 0.0509665999, 0.2670683647],
        8.0730121425,
        28.2108766054,
    ),
}
AFFAIRS = "affairs ~ yearsmarried + religiousness + age + rating"
OPPOSED = "age = -yearsmarried, rating = -2"


def affairs(formula=AFFAIRS, **options):
    row = pl.int_range(pl.len())
    rows = shared_csv("affairs.csv").with_columns(count=1 + row % 3, town=row % 60)
    return bc.tobit(rows, formula, censored=(0, None), **options)


@pytest.mark.parametrize("weights", SURVREG)
def test_against_survreg(weights):
    coefficients, standard_errors, scale, ratio = SURVREG[weights]
    held = affairs(constraints=OPPOSED, weights=weights)
    assert_allclose(estimates(held)[:3], coefficients, rtol=1e-7)
    assert_allclose(errors(held)[:3], standard_errors, rtol=1e-7)
    assert held.scale == pytest.approx(scale, rel=1e-7)
    assert affairs(weights=weights).lr_test(OPPOSED).statistic == pytest.approx(ratio, rel=1e-7)


def test_clusters_and_a_factor_against_survreg():
    # R has no factor G / (G − 1).
    robust = np.array([2.3732463559, 0.0718685966, 0.4508608831]) * np.sqrt(60 / 59)
    assert_allclose(errors(affairs(constraints=OPPOSED, cluster="town"))[:3], robust, rtol=1e-6)
    test = affairs("affairs ~ age + C(rating)").lr_test("rating")
    assert (test.statistic, test.df) == pytest.approx((45.7758154776, 4), rel=1e-7)


@pytest.fixture
def command(tmp_path, capsys):
    def run(name, frames, *arguments):
        files = [str(tmp_path / f"{number}.parquet") for number in range(len(frames))]
        for frame, file in zip(frames, files, strict=True):
            frame.write_parquet(file)
        shared = ["--formula", FULL, "--censored-above", "y=2", "--json"]
        assert main([name, *files, *shared, *arguments]) == 0
        return json.loads(capsys.readouterr().out)

    return run


def test_the_tobit_command_constrains_and_tests(command):
    small = by_hand(ROWS)
    assert command("tobit", [ROWS], "--constraints", HELD)["loglik"] == pytest.approx(small.loglik)
    result = command("tobit", [ROWS], "--lr", HELD, "--lr", "w")
    ratio = 2 * (result["loglik"] - small.loglik)
    assert result["tests"][0]["statistic"] == pytest.approx(ratio)
    assert [test["df"] for test in result["tests"]] == [2, 1]


def test_the_tobit_command_tests_each_group(command):
    printed = json.dumps(command("tobit", [ROWS], "--lr", HELD, "--by", "half"))
    for half in (0, 1):
        rows = ROWS.filter(half=half)
        ratio = 2 * (bc.tobit(rows, FULL, censored=TOP).loglik - by_hand(rows).loglik)
        assert f'"statistic": {ratio:.10f}'[:-6] in printed


def test_the_gmm_command_constrains(command):
    result = command("gmm", censored_pair(), "--constraints", HELD)
    _, x, w, z1 = (row["estimate"] for row in result["coefficients"])
    assert (x, z1, result["j_df"]) == pytest.approx((2 * w, 0.25, 2))
