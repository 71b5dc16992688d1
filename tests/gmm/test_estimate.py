import numpy as np
import polars as pl
import pytest

import bicens as bc
from gmm_samples import (
    LIMIT,
    TOP,
    assert_same,
    censored_pair,
    errors,
    estimates,
    matrix,
    population,
    stacked,
    truncated_pair,
    two_stage,
    two_step,
)
from reference import expected

IV = "y ~ w + [x ~ z1 + z2]"


@pytest.mark.parametrize("kind", ["censored", "truncated"])
def test_reference_answers(kind):
    master, refreshment = bc.simulate.census(20000, 2000)
    options = {"censored": LIMIT}
    if kind == "truncated":
        master = bc.simulate.census(0, 20000, seed=1)[1].filter(pl.col("age") < 25)
        options = {"truncated": pl.col("age") < 25}
    fit = bc.gmm(master, refreshment, "log(age) ~ law + white", **options)
    assert fit.coef == pytest.approx(expected()["gmm"][kind]["coef"], abs=1e-6)
    assert fit.se == pytest.approx(expected()["gmm"][kind]["se"], abs=1e-6)


def test_ties_with_the_limit_by_hand():
    # Exact: 1, 2, 3, 2. At or beyond 4: two master rows, and the clean 4 and 8 for all four.
    with pytest.warns(bc.DataWarning, match="Only 2 refreshment rows"):
        fit = bc.gmm({"y": [1, 2, 3, 4, 4]}, {"y": [2, 4, 8]}, "y ~ 1", censored={"y": (None, 4)})
    assert fit.coef["Intercept"] == pytest.approx((8 + 4 * 6) / 8)
    assert fit.nuisance == pytest.approx({"K": 0.5})


def test_example_4_1():
    master, refreshment = censored_pair()
    fit, y = bc.gmm(master, refreshment, "y ~ 1", censored=TOP), stacked(master, refreshment)["y"]
    mean = (y < 2).mean() * y.filter(y < 2).mean() + (y >= 2).mean() * y.filter(y > 2).mean()
    assert fit.coef["Intercept"] == pytest.approx(mean, rel=1e-12)
    assert fit.nuisance["K"] == pytest.approx((y > 2).sum() / (y >= 2).sum(), rel=1e-12)


def test_example_5_1():
    master, refreshment = truncated_pair()
    fit, y = bc.gmm(master, refreshment, "y ~ 1", truncated=TOP), stacked(master, refreshment)["y"]
    b = (refreshment["y"] <= 2).mean()
    mean = b * y.filter(y <= 2).mean() + (1 - b) * y.filter(y > 2).mean()
    assert fit.coef["Intercept"] == pytest.approx(mean, rel=1e-12)
    assert fit.nuisance == pytest.approx({"K": len(refreshment) / len(y), "b": b}, rel=1e-12)


def iv_parts(both):
    x, z = matrix(both, "one", "w", "x"), matrix(both, "one", "w", "z1", "z2")
    return both["y"].to_numpy(), x, z, both["R"].to_numpy()


def nuisance_errors(fit):
    return {name: error for name, _, error in fit._nuisance}


def test_theorem_4_2():
    master, refreshment = censored_pair(150_000, 50_000)
    fit = bc.gmm(master, refreshment, IV, censored=TOP)
    y, x, z, _ = iv_parts(stacked(master, refreshment))
    n, k = len(y), fit.nuisance["K"]
    a = (y != 2) / (k + (1 - k) * (y < 2))
    rho1, rho2 = z * (a * (y - x @ estimates(fit)))[:, None], (y > 2) - k * (y >= 2)
    d, sigma = (z.T * a) @ x / n, rho1.T @ rho2 / n
    omega = rho1.T @ rho1 / n - np.outer(sigma, sigma) / np.mean(rho2**2)
    theory = np.linalg.inv(d.T @ np.linalg.solve(omega, d))
    np.testing.assert_allclose(n * fit.vcov, theory, atol=1e-3 * theory.max())
    variance = k * (1 - k) / np.mean(y >= 2)
    assert n * nuisance_errors(fit)["K"] ** 2 == pytest.approx(variance, rel=1e-3)


def test_theorem_5_1():
    master, refreshment = truncated_pair(200_000, 50_000)
    fit = bc.gmm(master, refreshment, IV, truncated=TOP)
    y, x, z, r = iv_parts(stacked(master, refreshment))
    n, k, b = len(y), fit.nuisance["K"], fit.nuisance["b"]
    a, alpha = k + (1 - k) * (y <= 2) / b, k * b + 1 - k
    rho1, rho2, rho3 = z * ((y - x @ estimates(fit)) / a)[:, None], ((y <= 2) - b) * r, r - k
    d, s12, s13 = (z.T / a) @ x / n, rho1.T @ rho2 / n, rho1.T @ rho3 / n
    v2, v3 = np.mean(rho2**2), np.mean(rho3**2)
    omega = rho1.T @ rho1 / n - np.outer(s12, s12) / v2 - np.outer(s13, s13) / v3
    inverse = np.linalg.inv(omega + (alpha / b) ** 2 * np.outer(s12, s12) / v2)
    theory = np.linalg.inv(d.T @ inverse @ d)
    np.testing.assert_allclose(n * fit.vcov, theory, atol=5e-3 * theory.max())
    m = inverse - inverse @ d @ theory @ d.T @ inverse
    variances = {"K": k * (1 - k), "b": v2 / k**2 - (alpha / (k * b)) ** 2 * s12 @ m @ s12}
    found = {name: n * error**2 for name, error in nuisance_errors(fit).items()}
    assert found == pytest.approx(variances, rel=5e-3)


DESIGNS = {
    "plain": {},
    "survey": {"weights": "weight", "weight_type": "sampling"},
    "clustered": {"cluster": "town"},
    "both": {"weights": "weight", "weight_type": "sampling", "cluster": "town"},
}


def design_of(both, options):
    weights = both["weight"].to_numpy() if "weights" in options else np.ones(len(both))
    return weights, both["town"].to_numpy() if "cluster" in options else None


def assert_twin(fit, twin):
    point, vcov, j = twin
    p = len(fit.coef)
    np.testing.assert_allclose([*estimates(fit), *fit.nuisance.values()], point, atol=1e-7)
    np.testing.assert_allclose(fit.vcov, vcov[:p, :p], atol=1e-9)
    np.testing.assert_allclose(list(nuisance_errors(fit).values()), np.diag(vcov)[p:] ** 0.5, 1e-6)
    assert fit.j_test().statistic == pytest.approx(j, abs=1e-6)


@pytest.mark.parametrize("options", DESIGNS.values(), ids=DESIGNS)
def test_censored_iv_with_known_and_augmenting_moments_equals_the_twin(options):
    """Two columns are censored, one on both sides and one at a row-wise limit."""
    limit = pl.col("count") * 0.5
    refreshment = population(900, 2)
    master = population(1500, 1).with_columns(
        pl.col("y").clip(-1, 3), x=pl.min_horizontal("x", limit)
    )
    fit = bc.gmm(
        master,
        refreshment,
        IV,
        censored={"y": (-1, 3), "x": (None, limit)},
        known_moments=[pl.col("y") - 1],
        augment=True,
        **options,
    )
    both = stacked(master, refreshment)
    (y, x, z, r), (weights, clusters) = iv_parts(both), design_of(both, options)
    hidden = (y <= -1) | (y >= 3) | (x[:, 2] >= 0.5 * both["count"].to_numpy())

    def rho(point):
        g = np.c_[z * (y - x @ point[:3])[:, None], y - 1]
        return np.c_[
            g * np.where(hidden, r / point[3], 1)[:, None], z * (hidden * (r - point[3]))[:, None]
        ]

    k = np.average(r[hidden], weights=weights[hidden])
    first = np.r_[two_stage(y, x, z, weights * np.where(hidden, r / k, 1)), k]
    assert_twin(fit, two_step(rho, first, weights, clusters))
    assert fit.j_test().df == 5


@pytest.mark.parametrize("options", DESIGNS.values(), ids=DESIGNS)
def test_truncated_iv_equals_the_twin(options):
    region = pl.col("y") + pl.col("w").abs() < 3
    master, refreshment = population(2000, 1).filter(region), population(700, 2)
    fit, both = (
        bc.gmm(master, refreshment, IV, truncated=region, **options),
        stacked(master, refreshment),
    )
    (y, x, z, r), (weights, clusters) = iv_parts(both), design_of(both, options)
    seen = both.select(region).to_series().to_numpy()

    def rho(point):
        k, b = point[3:]
        g = z * ((y - x @ point[:3]) / (k + (1 - k) * seen / b))[:, None]
        return np.c_[g, (seen - b) * r, r - k]

    k, b = np.average(r, weights=weights), np.average(seen, weights=weights * r)
    first = np.r_[two_stage(y, x, z, weights / (k + (1 - k) * seen / b)), k, b]
    assert_twin(fit, two_step(rho, first, weights, clusters))


def test_a_system_with_sparse_dummies_equals_the_twin():
    master, refreshment = censored_pair()
    fit = bc.gmm(master, refreshment, [IV, "v ~ g + z1"], censored=TOP, cluster="town")
    both = stacked(master, refreshment)
    (y, x, z, r), v = iv_parts(both), both["v"].to_numpy()
    dummies = np.column_stack([both["g"].to_numpy() == level for level in "bcdefg"])
    x2, hidden = np.c_[both["one"], dummies, both["z1"]], y >= 2

    def rho(point):
        g = np.c_[z * (y - x @ point[:3])[:, None], x2 * (v - x2 @ point[3:11])[:, None]]
        return np.c_[g * np.where(hidden, r / point[11], 1)[:, None], hidden * (r - point[11])]

    a = np.where(hidden, r / r[hidden].mean(), 1)
    first = np.r_[two_stage(y, x, z, a), two_stage(v, x2, x2, a), r[hidden].mean()]
    assert_twin(fit, two_step(rho, first, clusters=both["town"].to_numpy()))
    assert list(fit.coef)[2:5] == ["y.x", "v.Intercept", "v.g[T.b]"]


def test_censoring_within_truncation_mixes_three_means():
    master = population(3000, 1).filter(pl.col("y") >= 0).with_columns(pl.col("y").clip(None, 2))
    refreshment = population(700, 2)
    fit = bc.gmm(master, refreshment, "y ~ 1", censored=TOP, truncated={"y": (0, None)})
    y, clean = stacked(master, refreshment)["y"].to_numpy(), refreshment["y"].to_numpy()
    b, top = np.mean(clean >= 0), np.mean(y[y >= 0] >= 2)
    inside = top * clean[clean >= 2].mean() + (1 - top) * y[(y >= 0) & (y < 2)].mean()
    assert fit.coef["Intercept"] == pytest.approx(b * inside + (1 - b) * clean[clean < 0].mean())
    assert list(fit.nuisance) == ["K", "b", "K_censored"]


@pytest.mark.parametrize("options", DESIGNS.values(), ids=DESIGNS)
@pytest.mark.parametrize("method", ["one-step", "two-step", "iterated"])
def test_with_nothing_censored_it_equals_linearmodels(method, options):
    iv = pytest.importorskip("linearmodels.iv")
    master, refreshment = population(500, 1), population(300, 2)
    fit = bc.gmm(master, refreshment, IV, censored={"y": (None, 99)}, method=method, **options)
    both = stacked(master, refreshment)
    (y, x, z, _), (weights, clusters) = iv_parts(both), design_of(both, options)
    kind = "robust" if clusters is None else "clustered"
    config = {} if clusters is None else {"clusters": clusters}
    data = (y, x[:, :2], x[:, 2:], z[:, 2:])
    steps = {"iter_limit": 100, "tol": 1e-20} if method == "iterated" else {}
    peer = iv.IVGMM(*data, weights=weights, weight_type=kind, **config).fit(
        cov_type=kind, **config, **steps
    )
    assert fit.j_test().statistic == pytest.approx(peer.j_stat.stat, rel=1e-7)
    assert fit.j_test().p_value == pytest.approx(peer.j_stat.pval, rel=1e-7)
    if method == "one-step":
        peer = iv.IV2SLS(*data, weights=weights).fit(cov_type=kind, **config)
    np.testing.assert_allclose(estimates(fit), peer.params, rtol=1e-8)
    np.testing.assert_allclose(fit.vcov, peer.cov, rtol=1e-7, atol=1e-13)
    assert fit.nuisance["K"] == pytest.approx(weights[500:].sum() / weights.sum())


def test_first_stage_equals_linearmodels():
    iv = pytest.importorskip("linearmodels.iv")
    master, refreshment = population(500, 1), population(300, 2)
    with pytest.warns(bc.DataWarning, match="instruments for 'weight' are weak"):
        fit = bc.gmm(master, refreshment, "y ~ w + [x + weight ~ z1 + z2 + v]")
    both = stacked(master, refreshment)
    columns = [("y",), ("one", "w"), ("x", "weight"), ("z1", "z2", "v")]
    peer = iv.IV2SLS(*(matrix(both, *names) for names in columns)).fit().first_stage.diagnostics
    found = fit.first_stage()
    np.testing.assert_allclose(found["f_statistic"] * found["df"], peer["f.stat"].astype(float))
    np.testing.assert_allclose(found["partial_r2"], peer["partial.rsquared"].astype(float))
    np.testing.assert_allclose(found["shea_r2"], peer["shea.rsquared"].astype(float))


def test_first_stage_carries_the_censoring():
    fit = bc.gmm(*censored_pair(), IV, censored=TOP)
    wald = bc.gmm(*censored_pair(), "x ~ w + z1 + z2", censored=TOP).wald_test("z1, z2")
    assert fit.first_stage()["f_statistic"][0] == pytest.approx(wald.statistic / 2)


def test_sampling_weights_have_no_scale():
    options = {"censored": TOP, "weight_type": "sampling"}
    fit = bc.gmm(*censored_pair(), IV, weights="weight", **options)
    assert_same(fit, bc.gmm(*censored_pair(), IV, weights=pl.col("weight") * 1e7, **options))
    assert fit.n_obs == 2200


def test_units_and_origins_do_not_matter():
    pair = censored_pair()
    fit = bc.gmm(*pair, IV, censored=TOP, augment=True)
    moved = [
        frame.with_columns(w=pl.col("w") + 1e7, x=pl.col("x") * 1e9, z1=pl.col("z1") * 1e-9)
        for frame in pair
    ]
    other = bc.gmm(*moved, "I(y + 1e6) ~ w + [x ~ z1 + z2]", censored=TOP, augment=True)
    assert other.converged
    np.testing.assert_allclose(estimates(other)[1:] * [1, 1e9], estimates(fit)[1:], rtol=1e-7)
    np.testing.assert_allclose(errors(other)[1:] * [1, 1e9], errors(fit)[1:], rtol=1e-7)
    intercept = 1e6 + fit.coef["Intercept"] - 1e7 * fit.coef["w"]
    assert other.coef["Intercept"] == pytest.approx(intercept)


def test_censoring_from_below_mirrors_above():
    pair = censored_pair()
    mirrored = [frame.with_columns(-pl.col("y")) for frame in pair]
    below = bc.gmm(*mirrored, "I(-y) ~ x", censored={"y": (-2, None)})
    assert_same(below, bc.gmm(*pair, "y ~ x", censored=TOP))


def test_a_transform_need_not_be_defined_at_the_limit():
    master, refreshment = censored_pair()
    refreshment = refreshment.filter(pl.col("y") != 2)
    fit = bc.gmm(master, refreshment, "log(abs(y - 2)) ~ 1", censored=TOP)
    assert np.isfinite(errors(fit)).all()


def test_augment_drops_redundant_moments_by_rank():
    # Rows with w below 0 are never censored, so within B the indicator of w > 0 is constant.
    limit = pl.when(pl.col("w") > 0).then(2.0).otherwise(float("inf"))
    master = population(1500, 1).with_columns(y=pl.min_horizontal("y", limit))
    options = {"censored": {"y": (None, limit)}, "augment": "z2 + I(2 * z1)"}
    assert bc.gmm(master, population(700, 2), "y ~ z1 + I(w > 0)", **options).j_test().df == 2


def test_iterations_that_run_out_are_reported():
    with pytest.warns(bc.ConvergenceWarning):
        fit = bc.gmm(*censored_pair(), IV, censored=TOP, method="iterated", max_iter=1)
    assert not fit.converged
    assert "did not converge" in fit.summary()


@pytest.mark.parametrize(
    ("model", "options", "message"),
    [
        ("y ~ [x + w ~ z1]", {}, r"too few instruments: 1 \(z1\) for 2"),
        ("y ~ x + w + I(x - w)", {}, r"'I\(x - w\)' is a combination of .*'x', 'w'"),
        ("y ~ x + I(0 * w + 3)", {}, "does not vary"),
        ("y ~ [x ~ z1 + I(2 * z1)]", {}, "instruments are collinear"),
        ("y ~ I(x * 1e200)", {}, "too large to square"),
        ("g ~ x", {}, "must be one column of numbers"),
        ("y ~ x", {"known_moments": ["w", 2 * pl.col("w")]}, r"singular.*known moment 1 \(w\)"),
        ("y ~ x", {"known_moments": 3}, "known_moments takes"),
        ("y ~ x", {"known_moments": pl.col("w").log()}, r"known moment 0 \(w\): row \d+"),
        (
            "y ~ g + w + [x ~ z1 + z2]",
            {"cluster": pl.col("town") % 20, "augment": True},
            "20 clusters",
        ),
        ("y ~ x", {"augment": "y"}, "cannot use 'y'"),
        ("y ~ x", {"augment": True, "censored": None}, "no column is censored"),
        ("y ~ x", {"augment": True, "method": "one-step"}, "Choose another method"),
        ("y ~ x", {"method": "cue"}, "method must be one of"),
        ([], {}, "The model must be"),
    ],
)
def test_bad_models_are_named(model, options, message):
    with pytest.raises(bc.DataError, match=message):
        bc.gmm(*censored_pair(), model, **{"censored": TOP} | options)


def test_a_level_with_one_row_makes_the_moments_singular():
    master, refreshment = population(300, 1), population(300, 2)
    model = "y ~ I(w == w_top) + [x ~ z1 + z2]"
    pair = [frame.with_columns(w_top=master["w"].max()) for frame in (master, refreshment)]
    with pytest.raises(bc.DataError, match=r"singular: that of 'I\(w == w_top\)' never varies"):
        bc.gmm(*pair, model)
    with pytest.warns(bc.DataWarning, match=r"effective rows bear on 'I\(w == w_top\)' \(1.0\)"):
        fit = bc.gmm(*pair, model, method="one-step")
    assert fit.glance()["j_statistic"][0] is None
    with pytest.raises(bc.DataError, match="J needs the optimal weights"):
        fit.j_test()
