import pickle

import numpy as np
import polars as pl
import pytest
from scipy import integrate, optimize, stats

import bicens as bc
from gmm_samples import TOP, errors, estimates, matrix, population
from reference import expected, shared_csv

LIMITS = {"y": (-0.5, "top")}
DATA = population(600, 3).with_columns(top=1.0 + pl.col("count"))
DATA = DATA.with_columns(pl.col("y").clip(-0.5, pl.col("top")))


@pytest.fixture(scope="module")
def fit():
    return bc.tobit(DATA, "y ~ x + w", censored=LIMITS)


def test_affairs():
    answer = expected()["tobit"]["affairs.csv"]
    formula = "affairs ~ age + yearsmarried + religiousness + occupation + rating"
    fit = bc.tobit(shared_csv("affairs.csv"), formula, censored={"affairs": (0, None)})
    assert (fit.loglik, fit.scale) == pytest.approx((answer["loglik"], answer["scale"]), abs=1e-6)
    assert fit.coef == pytest.approx(answer["coef"], abs=1e-6)
    assert fit.se == pytest.approx(answer["se"], abs=1e-6)


def logliks(point):
    y, top = DATA["y"].to_numpy(), DATA["top"].to_numpy()
    law = stats.norm(point[0] + matrix(DATA, "x", "w") @ point[1:3], point[3])
    return np.select([y <= -0.5, y >= top], [law.logcdf(y), law.logsf(y)], law.logpdf(y))


def slopes(function, point, step=1e-4):
    units = step * np.eye(len(point))
    return np.array([function(point + h) - function(point - h) for h in units]).T / (2 * step)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"vcov": "opg"},
        {"vcov": "sandwich"},
        {"cluster": "town"},
        {"weights": "weight", "weight_type": "sampling"},
    ],
)
def test_two_limits_equal_the_likelihood_written_out(options):
    fit = bc.tobit(DATA, "y ~ x + w", censored=LIMITS, **options)
    w = DATA["weight"].to_numpy() if "weights" in options else np.ones(len(DATA))
    point = np.r_[estimates(fit), fit.scale]
    assert fit.loglik == pytest.approx(w @ logliks(point))
    scores = slopes(logliks, point) * w[:, None]
    np.testing.assert_allclose(scores.sum(axis=0), 0, atol=1e-4)
    vcov = np.linalg.inv(-slopes(lambda at: w @ slopes(logliks, at), point))
    if "cluster" in options:
        towns = DATA["town"].to_numpy()
        scores = np.array([scores[towns == town].sum(axis=0) for town in np.unique(towns)])
        scores *= np.sqrt(len(scores) / (len(scores) - 1))
    if options:
        meat = scores.T @ scores
        vcov = np.linalg.inv(meat) if options == {"vcov": "opg"} else vcov @ meat @ vcov
    np.testing.assert_allclose(fit.vcov, vcov[:3, :3], atol=1e-8)
    assert fit.glance()["scale_std_error"][0] == pytest.approx(np.sqrt(vcov[3, 3]), rel=1e-5)


@pytest.mark.parametrize("kind", ["latent", "censored", "truncated"])
@pytest.mark.parametrize("top", [2.0, np.inf])
def test_predictions_equal_integrals_with_delta_method_errors(fit, kind, top):
    def mean(point):
        law = stats.norm(point[0] + point[1] * 0.7 - point[2], point[3])
        if kind == "latent":
            return law.mean()
        inside = integrate.fixed_quad(lambda y: y * law.pdf(y), -0.5, min(top, 15), n=80)[0]
        if kind == "truncated":
            return inside / (law.cdf(top) - law.cdf(-0.5))
        return inside - 0.5 * law.cdf(-0.5) + min(top, 15) * law.sf(top)

    point = np.r_[estimates(fit), fit.scale]
    gradient = optimize.approx_fprime(point, mean, 1e-7)
    row = (
        pickle.loads(pickle.dumps(fit)).predict({"x": [0.7], "w": [-1], "top": [top]}, kind).row(0)
    )
    assert row[0] == pytest.approx(mean(point))
    assert row[1] == pytest.approx(np.sqrt(gradient @ fit._full_vcov @ gradient), rel=1e-5)


def test_truncated_means_stay_inside_far_limits(fit):
    low, high = fit.predict({"x": [-60, 60], "w": [0, 0], "top": [2, 2]}, "truncated")["estimate"]
    assert -0.5 < low < -0.45
    assert 1.95 < high < 2


@pytest.mark.parametrize(("outcome", "sign"), [("log(e)", 1), ("log(1 / e)", -1)])
def test_limits_apply_before_a_transform(fit, outcome, sign):
    data = DATA.with_columns(e=pl.col("y").exp(), e_top=pl.col("top").exp())
    other = bc.tobit(data, f"{outcome} ~ x + w", censored=(data["e"].min(), "e_top"))
    np.testing.assert_allclose(sign * estimates(other), estimates(fit))
    found = other.predict(data.drop("e"), "censored")["estimate"]
    np.testing.assert_allclose(sign * found, fit.predict(data, "censored")["estimate"])


def test_with_nothing_censored_it_is_least_squares():
    fit = bc.tobit(DATA, "v ~ 1", censored=(None, 99))
    assert (fit.coef["Intercept"], fit.scale) == pytest.approx((DATA["v"].mean(), DATA["v"].std(0)))
    assert fit.predict(DATA.head(2), "censored")["estimate"].to_list() == pytest.approx(
        [DATA["v"].mean()] * 2
    )


def test_units_do_not_matter(fit):
    data = DATA.with_columns(x=pl.col("x") * 1e-9, w=pl.col("w") + 1e7)
    other = bc.tobit(data, "I(y * 1e6) ~ x + w", censored=LIMITS)
    np.testing.assert_allclose(estimates(other)[1:] / [1e15, 1e6], estimates(fit)[1:], rtol=1e-7)
    np.testing.assert_allclose(errors(other)[1:] / [1e15, 1e6], errors(fit)[1:], rtol=1e-7)


def test_running_out_of_steps_is_reported():
    with pytest.warns(bc.ConvergenceWarning):
        assert not bc.tobit(DATA, "y ~ x", censored=LIMITS, max_iter=1).converged


@pytest.mark.parametrize(
    ("data", "formula", "censored", "message"),
    [
        (DATA, "y ~ x", TOP, "above its censoring limit of 2"),
        (DATA, "v ~ x", LIMITS, "from which the outcome 'v' is computed"),
        (DATA, "y ~ x", None, "limits of one column"),
        (DATA, "y ~ I(y * x)", LIMITS, "also among the regressors"),
        (DATA, "y ~ [x ~ z1]", LIMITS, "no instruments"),
        (DATA, "I(y**2) ~ x", LIMITS, "rise, or fall"),
        (DATA, "y ~ x + I(2 * x)", LIMITS, "collinear"),
        (DATA.with_columns(low=pl.col("y") == -0.5), "y ~ low", LIMITS, "do not identify 'low'"),
        (DATA.with_columns(copy="y"), "y ~ copy", LIMITS, "fit the outcome exactly"),
        (DATA.filter(y=-0.5), "y ~ x", LIMITS, "Every row is censored"),
    ],
)
def test_bad_input_is_named(data, formula, censored, message):
    with pytest.raises(bc.DataError, match=message):
        bc.tobit(data, formula, censored=censored)


def test_information_criteria_need_a_true_likelihood():
    rows = {"y": [0, 0, 1, 3, 2, 5], "x": [1, 2, 3, 4, 5, 6], "w": [2] * 6}
    fit = bc.tobit(rows, "y ~ x", censored=(0, None), weights="w")
    known = (6 - 2 * fit.loglik, 3 * np.log(12) - 2 * fit.loglik)
    assert fit.glance().select("aic", "bic").row(0) == pytest.approx(known)
    surveyed = bc.tobit(rows, "y ~ x", censored=(0, None), weights="w", weight_type="sampling")
    assert surveyed.glance().select("aic", "bic").row(0) == (None, None)
