import dataclasses
import pickle

import numpy as np
import polars as pl
import pytest
from numpy.testing import assert_allclose

import bicens as bc
from gmoph_twin import TIMES, fitted, grid_chances, log_chance, shocks, slopes
from reference import expected, shared_csv


def check_against(fit, answer):
    assert fit.loglik == pytest.approx(answer["loglik"], abs=1e-4)
    assert fit.coef == pytest.approx(answer["coef"], abs=1e-4)
    assert fit.se == pytest.approx(answer["observed_information_se"], abs=1e-4)
    assert_allclose(fit.baseline()["increment"], np.ravel(answer["hazard_increments"]), atol=1e-4)


def test_simulated_shocks_match_the_outside_answer():
    answer = expected()["gmoph"]["shocks(20000)"]
    check_against(bc.gmoph(shocks(20000), *TIMES, "x + z"), answer)
    fit = bc.gmoph(shocks(20000), *TIMES, "x + z", method="min-chi2")
    assert fit.coef == pytest.approx(answer["min_chi2"]["coef"], abs=1e-4)
    assert fit.se == pytest.approx(answer["min_chi2"]["se"], abs=1e-4)
    test = fit.goodness_of_fit()
    assert test.statistic == pytest.approx(answer["min_chi2"]["chi2"], abs=1e-4)
    assert test.df == answer["min_chi2"]["df"]


def test_areds_matches_the_outside_answer():
    eyes = bc.pairs(shared_csv("areds.csv"), id="id", member="ind")
    eyes = eyes.with_columns(decade=(pl.col("ENROLLAGE") - 70) / 10)
    times = ("Left_1", "Right_1"), ("Left_2", "Right_2")
    fit = bc.gmoph(eyes, *times, "rs2284665 + decade", breaks=[4, 8, 12])
    check_against(fit, expected()["gmoph"]["areds.csv"])


def test_the_diabetic_data_fit_as_they_are_and_grouped():
    eyes = bc.pairs(shared_csv("diabetic.csv"), id="id", member="trt")
    times = [bc.RightCensored(f"time_{treated}", f"status_{treated}") for treated in (1, 0)]
    breaks = [12, 24, 48]
    with pytest.warns(bc.DataWarning, match=r"few effective events .* on 'both.age' \(3.7\)\."):
        exact = bc.gmoph(eyes, *times, "age", breaks=breaks)
    by_hand = 0
    increments = exact.baseline()["increment"].to_numpy().reshape(3, 3)
    for row in eyes.iter_rows(named=True):
        pair = [
            (row[f"time_{j}"], row[f"time_{j}"] if row[f"status_{j}"] else np.inf) for j in "10"
        ]
        risks = np.exp(row["age"] * np.array(list(exact.coef.values())))
        by_hand += log_chance(pair, risks, np.pad(increments, ((0, 0), (0, 1))), breaks)
    assert exact.loglik == pytest.approx(by_hand)
    with pytest.raises(bc.DataError, match=r"impossible under independence.* have 6.*group"):
        exact.test_independence()

    with pytest.warns(bc.DataWarning, match="censored between two breaks"):
        grouped = bc.group(eyes, *times, breaks=breaks)
    with pytest.warns(bc.DataWarning, match="few effective events"):
        coarse = bc.gmoph(grouped, ("t1_left", "t1_right"), ("t2_left", "t2_right"), "age")
    assert exact.converged and coarse.converged
    assert abs(coarse.coef["second.age"] - exact.coef["second.age"]) < exact.se["second.age"]
    assert coarse.test_independence().df == 3


def row_terms(pairs, parameters):
    """Each row's log probability, from three coefficients of x and nine log increments."""
    increments = np.exp(parameters[3:]).reshape(3, 3)
    tables = np.array([grid_chances(increments, np.exp(x * parameters[:3])) for x in (0, 1)])
    cells = [np.searchsorted([0.4, 0.8, 1.3], pairs[column]) for column in ("r1", "r2")]
    return np.log(tables[pairs["x"].to_numpy().astype(int), *cells])


@pytest.mark.parametrize("kind", ["observed", "opg", "sandwich", "sampling", "cluster"])
def test_each_covariance_matches_its_formula(kind):
    rng = np.random.default_rng(0)
    pairs = shocks(800).with_columns(w=rng.integers(1, 4, 800), g=rng.integers(0, 40, 800))
    options = {"sampling": {"weight_type": "sampling"}, "cluster": {"cluster": "g"}}
    fit = bc.gmoph(pairs, *TIMES, "x", weights="w", **options.get(kind, {"vcov": kind}))
    baseline, weights = fit.baseline(), pairs["w"].to_numpy()
    point = np.r_[list(fit.coef.values()), np.log(baseline["increment"])]

    def scores(at):
        return slopes(lambda p: row_terms(pairs, p), at, 1e-4)

    bread = np.linalg.inv(-slopes(lambda p: weights @ scores(p), point, 1e-4))
    weighted = scores(point) * weights[:, None]
    sums = np.eye(40)[pairs["g"]].T @ weighted
    covariance = {
        "observed": bread,
        "opg": np.linalg.inv(weighted.T @ scores(point)),
        "sandwich": bread @ weighted.T @ scores(point) @ bread,
        "sampling": bread @ weighted.T @ weighted @ bread,
        "cluster": bread @ sums.T @ sums @ bread * 40 / 39,
    }[kind]
    assert_allclose(fit.vcov, covariance[:3, :3], atol=1e-7)
    errors = np.exp(point[3:]) * np.sqrt(np.diag(covariance)[3:])
    assert_allclose(baseline["increment_std_error"], errors, rtol=1e-4)
    assert fit.n_obs == (800 if kind == "sampling" else weights.sum())


@pytest.mark.parametrize("method", ["mle", "min-chi2"])
@pytest.mark.parametrize("weight", [1e-6, 1e6])
def test_the_scale_of_sampling_weights_does_not_matter(method, weight):
    fit = bc.gmoph(
        shocks(), *TIMES, "x + z", method=method, weights=pl.lit(weight), weight_type="sampling"
    )
    plain = fitted(vcov="sandwich") if method == "mle" else fitted(method=method)
    assert fit.se == pytest.approx(plain.se, rel=1e-6)
    assert fit.lr_test("both.x").p_value == pytest.approx(plain.lr_test("both.x").p_value, rel=1e-3)


def test_covariates_in_the_millions_fit_as_well_as_standardised_ones():
    pairs = shocks().with_columns(x=pl.col("x") * 3e6 + 5e7, z=pl.col("z") * 1e-7 + 1)
    fit, units = bc.gmoph(pairs, *TIMES, "x + z"), np.tile([3e6, 1e-7], 3)
    assert fit.loglik == pytest.approx(fitted().loglik, abs=1e-8)
    for column in ("estimate", "std_error"):
        assert_allclose(fit.tidy()[column] * units, fitted().tidy()[column], rtol=1e-6)
    test = "first.x = second.x, first.z = both.z"
    for method in ("wald_test", "lr_test"):
        statistic = getattr(fitted(), method)(test).statistic
        assert getattr(fit, method)(test).statistic == pytest.approx(statistic, rel=1e-6)
    assert "covariates at their means" in fit.summary()
    with pytest.warns(bc.DataWarning, match="centred=True"):
        fit.baseline()


def test_swapping_the_durations_and_shuffling_the_rows_swaps_the_terms():
    swapped = bc.gmoph(shocks().sample(fraction=1, shuffle=True, seed=1), *TIMES[::-1], "x + z")
    assert swapped.coef["first.x"] == pytest.approx(fitted().coef["second.x"], abs=1e-6)
    assert swapped.se["both.z"] == pytest.approx(fitted().se["both.z"], abs=1e-6)


@pytest.mark.parametrize("method", ["mle", "min-chi2"])
def test_a_formula_per_shock_equals_constraints_to_zero(method):
    fit = bc.gmoph(shocks(), *TIMES, {"first": "x + z", "both": "z"}, method=method)
    held = fitted(constraints="second.x = second.z = both.x = 0", method=method)
    assert list(fit.coef) == ["first.x", "first.z", "both.z"]
    assert fit.coef == pytest.approx({term: held.coef[term] for term in fit.coef}, abs=1e-6)
    assert fit.se == pytest.approx({term: held.se[term] for term in fit.coef}, abs=1e-6)
    assert (held.coef["both.x"], held.se["both.x"]) == (0, 0)


def test_constraints_hold_across_shocks_with_different_terms():
    formula = {"first": "x + z", "second": "z", "both": "x"}
    fit = bc.gmoph(
        shocks(), *TIMES, formula, constraints=["first.z = 2 * second.z", "both.x = 0.1"]
    )
    assert fit.coef["first.z"] == pytest.approx(2 * fit.coef["second.z"])
    assert fit.se["first.z"] == pytest.approx(2 * fit.se["second.z"])
    assert fit.coef["both.x"] == pytest.approx(0.1)
    assert fit.glance()["n_parameters"][0] == 2 + 9


def test_a_fit_is_immutable_and_pickles_without_the_frame():
    stored = pickle.dumps(bc.gmoph(shocks(20000), *TIMES, "C(x) + z"))
    fit = pickle.loads(stored)
    assert len(stored) < 50_000
    assert fit.predict({"x": [1], "z": [0]}, first=1).height == 1
    with pytest.raises(dataclasses.FrozenInstanceError):
        fit.loglik = 0
    with pytest.raises(ValueError, match="read-only"):
        fit.vcov[0, 0] = 1


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": "gmm"}, "method must be one of"),
        ({"baseline": "cox"}, "baseline must be one of"),
        ({"vcov": "robust"}, "vcov must be one of"),
        ({"vcov": "opg", "cluster": "x"}, "not valid with cluster"),
        ({"method": "min-chi2", "vcov": "opg"}, "its own covariance"),
        ({"constraints": "first.y = 0"}, "'first.y', which is not a term"),
        ({"constraints": "first.x = 1e6"}, "fix a huge coefficient"),
        ({"max_iter": 0}, "max_iter"),
    ],
)
def test_bad_options_are_named(options, message):
    with pytest.raises(bc.DataError, match=message):
        fitted(**options)
