import pickle

import numpy as np
import polars as pl
import pytest

import bicens as bc
from gmm_samples import TOP, assert_same, censored_pair, errors, estimates, matrix, truncated_pair


def design(frame, *names):
    return np.c_[np.ones(len(frame)), matrix(frame, *names)]


def linear_iv(frame, theta):
    residual = frame["y"].to_numpy() - design(frame, "w", "x") @ theta
    return design(frame, "w", "z1", "z2") * residual[:, None]


def linear_iv_jacobian(frame, theta):
    return -design(frame, "w", "z1", "z2")[:, :, None] * design(frame, "w", "x")[:, None, :]


def logit(frame, theta):
    x = design(frame, "x")
    return x * ((frame["y"] > 2.5).to_numpy() - 1 / (1 + np.exp(-x @ theta)))[:, None]


def mean(frame, theta):
    return frame["y"] - theta[0]


@pytest.mark.parametrize("jacobian", [None, linear_iv_jacobian])
@pytest.mark.parametrize(
    ("pair", "kind"), [(censored_pair, "censored"), (truncated_pair, "truncated")]
)
def test_linear_moments_iterate_to_the_formulas_answer(pair, kind, jacobian):
    options = {kind: TOP, "method": "iterated", "cluster": "town", "weights": "count"}
    options["known_moments"] = "w"
    fit = bc.gmm(*pair(), bc.Moments(linear_iv, [0, 0, 0], jacobian), **options)
    other = bc.gmm(*pair(), "y ~ w + [x ~ z1 + z2]", **options)
    assert_same(fit, other, rtol=1e-7)
    assert fit.j_test().statistic == pytest.approx(other.j_test().statistic)
    assert list(fit.coef) == ["theta0", "theta1", "theta2"]


def test_a_nonlinear_parameter_follows_the_delta_method():
    model = bc.Moments(
        lambda frame, theta: frame.select(pl.col("y") - np.exp(theta[0])), {"log": 4}
    )
    master, refreshment = censored_pair()
    fit = bc.gmm(master.lazy(), refreshment, model, censored=TOP, augment="x")
    plain = bc.gmm(master, refreshment, "y ~ 1", censored=TOP, augment="x")
    assert np.exp(fit.coef["log"]) == pytest.approx(plain.coef["Intercept"])
    assert fit.se["log"] == pytest.approx(plain.se["Intercept"] / plain.coef["Intercept"])
    assert pickle.loads(pickle.dumps(fit)).compare()["refreshment"][0] == pytest.approx(
        np.log(refreshment["y"].mean())
    )


@pytest.mark.parametrize("unit", [1e-7, 1e7])
def test_differences_find_a_step_in_any_units(unit):
    fit = bc.gmm(*censored_pair(), bc.Moments(logit, [0, 0]), censored=TOP)
    scaled = [frame.with_columns(pl.col("x") * unit) for frame in censored_pair()]
    other = bc.gmm(*scaled, bc.Moments(logit, [0, 0]), censored=TOP)
    np.testing.assert_allclose(estimates(other) * [1, unit], estimates(fit), rtol=1e-7)
    np.testing.assert_allclose(errors(other) * [1, unit], errors(fit), rtol=1e-6)


def test_moments_that_cannot_be_zero_are_never_called_converged():
    model = bc.Moments(lambda frame, theta: frame["y"] ** 2 + np.cosh(theta[0]), [1])
    with pytest.raises(bc.DataError, match="can all be zero"):
        bc.gmm(*censored_pair(), model, censored=TOP)


def test_running_out_of_iterations_is_reported():
    model = bc.Moments(lambda frame, theta: frame["y"] - np.exp(theta[0]), [30])
    with pytest.warns(bc.ConvergenceWarning):
        assert not bc.gmm(*censored_pair(), model, censored=TOP, max_iter=1).converged
    assert bc.gmm(*censored_pair(), model, censored=TOP).converged


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (bc.Moments(lambda frame, theta: linear_iv(frame, theta).T, [0, 0, 0]), "a row for each"),
        (bc.Moments(lambda frame, theta: None, [0]), "a row for each"),
        (bc.Moments(lambda frame, theta: frame["g"], [0]), "array of numbers"),
        (bc.Moments(mean, [0, 0]), "1 moments for 2 parameters"),
        (
            bc.Moments(lambda frame, theta: frame["y"].log() - theta[0], [0]),
            r"row \d+ .* not finite",
        ),
        (bc.Moments(lambda frame, theta: frame["absent"], [0]), "not in both samples"),
        (bc.Moments(lambda frame, theta: (frame["y"] < theta[0]) - 0.5, [1]), "smoothly"),
        (
            bc.Moments(lambda f, t: linear_iv(f, np.r_[t[:2], 1]), {"a": 0, "b": 0, "c": 0}),
            "identify 'c'",
        ),
        (bc.Moments(lambda f, t: np.c_[mean(f, t), 2 * mean(f, t)], [0]), "singular.*'moment 1'"),
        (bc.Moments(mean, [0], lambda frame, theta: np.ones(len(frame))), "jacobian disagrees"),
        (bc.Moments(mean, [0], lambda frame, theta: -1.0), "rows × moments × parameters"),
    ],
)
def test_bad_moment_functions_are_named(model, message):
    with pytest.raises(bc.DataError, match=message):
        bc.gmm(*censored_pair(), model, censored=TOP)


@pytest.mark.parametrize("start", [[], [np.nan], "a", [[1, 2]]])
def test_a_bad_start_is_refused(start):
    with pytest.raises(bc.DataError, match="start must be"):
        bc.Moments(mean, start)
