"""Truncation, marginal effects and functions of coefficients, against slow twins."""

from dataclasses import replace

import numpy as np
import polars as pl
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats

import bicens as bc
from bicens._cli.main import main


def sample(lower=-np.inf, upper=np.inf, top=np.inf):
    x, error = np.random.default_rng(0).normal(size=(2, 400))
    rows = pl.DataFrame({"x": x, "y": 1 + x + error, "g": np.arange(400) % 25})
    return rows.filter(pl.col("y").is_between(lower, upper)).with_columns(
        pl.col("y").clip(None, top)
    )


@pytest.mark.parametrize(("lower", "upper", "top"), [(0, 3, np.inf), (0, np.inf, 2.5)])
def test_truncation_maximises_the_conditional_likelihood(lower, upper, top):
    rows = sample(lower, upper, top)
    x, y = rows["x"].to_numpy(), rows["y"].to_numpy()

    def loss(theta):
        law = stats.norm(theta[0] + theta[1] * x, theta[2])
        own = np.where(y < top, law.logpdf(y), law.logsf(y))
        return -(own - np.log(law.cdf(upper) - law.cdf(lower))).sum()

    censored = {"censored": (None, top)} if top < np.inf else {}
    fit = bc.tobit(rows, "y ~ x", truncated=(lower, upper), **censored)
    theta = np.array([*fit.coef.values(), fit.scale])
    assert fit.loglik == pytest.approx(-loss(theta))
    assert_allclose(optimize.approx_fprime(theta, loss), 0, atol=1e-4)
    steps = 1e-4 * np.eye(3)
    hessian = [
        [
            loss(theta + a + b) - loss(theta + a - b) - loss(theta - a + b) + loss(theta - a - b)
            for a in steps
        ]
        for b in steps
    ]
    assert_allclose(fit.vcov, np.linalg.inv(np.array(hessian) / 4e-8)[:2, :2], 1e-4)
    law = stats.norm(theta[0], theta[2])
    mean = law.expect(lambda y: min(y, top), lb=lower, ub=upper, conditional=True)
    assert fit.predict({"x": [0]}, "censored")["estimate"].item() == pytest.approx(mean)
    chance = law.cdf(min(upper, top)) - law.cdf(lower)
    assert fit.predict({"x": [0]}, "probability")["estimate"].item() == pytest.approx(chance)


@pytest.mark.parametrize("of", ["censored", "truncated", "probability"])
@pytest.mark.parametrize("lower", [-np.inf, 0])
def test_marginal_effects_are_average_slopes_of_predictions(of, lower):
    rows = sample(lower, top=2)
    fit = bc.tobit(rows, "y ~ x", censored=(None, 2), truncated=(lower, None), cluster="g")

    def slope(theta):
        moved = replace(fit, _estimates=theta[:2], scale=theta[2])
        above, below = (moved.predict(rows + by, of)["estimate"].mean() for by in (1e-3, -1e-3))
        return (above - below) / 2e-3

    theta = np.array([*fit.coef.values(), fit.scale])
    gradient = optimize.approx_fprime(theta, slope, 1e-6)
    expected = slope(theta), np.sqrt(gradient @ fit._full_vcov @ gradient)
    for table in (fit.marginal_effects(of), replace(fit, _slopes=None).marginal_effects(of, rows)):
        assert_allclose(table["estimate", "std_error"].row(0), expected, 1e-4)


def test_combine_is_the_delta_method_under_the_design():
    fit = bc.tobit(sample(top=2), "y ~ x", censored=(None, 2), cluster="g")
    assert_allclose(fit.combine(lambda b: dict(b))[:, 1:], fit.tidy()[:, 1:], 1e-6)
    a, b = fit.coef.values()
    gradient = np.array([1 / b, -a / b**2])
    error = fit.combine(lambda b: b["Intercept"] / b["x"])["std_error"].item()
    assert error == pytest.approx(np.sqrt(gradient @ fit.vcov @ gradient))
    with pytest.raises(bc.DataError, match="'z'"):
        fit.combine(lambda b: b["z"])


def test_limits_that_tobit_cannot_use():
    with pytest.raises(bc.DataError, match="same side"):
        bc.tobit(sample(top=2), "y ~ x", censored=(None, 2), truncated=(None, 3))
    with pytest.raises(bc.DataError, match="own column"):
        bc.tobit(sample(), "y ~ x", truncated={"x": (-9, None)})


def test_the_command_takes_truncation(tmp_path, capsys):
    sample(0).write_csv(path := tmp_path / "rows.csv")
    words = "--formula y~x --truncated-below y=0 --marginal-effects truncated"
    assert main(["tobit", str(path), *words.split()]) == 0
    assert "Average marginal effects" in capsys.readouterr().out
