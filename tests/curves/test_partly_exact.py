"""Many partly exact times link thousands of hazards, and the defaults must still work."""

import numpy as np
import polars as pl
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose

import bicens as bc
from bicens import _core
from bicens._curves import hazard_information, hazard_inverse, one_axis
from bicens._curves.tidy import TableOptions
from bicens._runtime.native import core

TIME = bc.Interval("left", "right")
LATE = bc.Interval("left", "right", entry="entry")
SAMPLING = {"weights": "w", "weight_type": "sampling"}


def partly_exact(n):
    rng = np.random.default_rng(0)
    event = rng.exponential(size=n)
    is_exact = rng.random(n) < 0.4
    left = np.where(is_exact, event, event * rng.uniform(0.5, 1, n))
    right = np.where(is_exact, event, event + rng.uniform(0, 0.5, n))
    entry = left * rng.uniform(-1, 1, n).clip(0)
    columns = {"left": left, "right": right, "entry": entry, "w": rng.uniform(0.3, 3, n)}
    return pl.DataFrame(columns | {"site": np.arange(n) % 40})


@pytest.mark.parametrize(
    ("time", "options"), [(TIME, {}), (LATE, {}), (TIME, SAMPLING), (TIME, {"cluster": "site"})]
)
def test_iterative_solves_give_what_the_written_out_inverse_gives(time, options, monkeypatch):
    def results():
        fit = bc.npmle(partly_exact(800), time, **options)
        curve = fit.marginal(0)
        return [
            curve.tidy([0.1, 1, 2], inference="information").drop("reason"),
            curve.restricted_mean([0.5, 2]).drop("reason"),
            curve.quantiles([0.002, 0.1, 0.5, 0.9, 0.999]),
            fit.covariance([0.5, 1]),
        ]

    exact_tables = results()
    for name in ("_FEW_ENTRIES", "_FEW_ENTRIES_PER_HAZARD", "MOST_IN_A_MATRIX"):
        monkeypatch.setattr(hazard_inverse, name, 0)
    monkeypatch.setattr(hazard_information, "_LITTLE_WORK", 0)
    for found, exact in zip(results(), exact_tables, strict=True):
        assert_allclose(np.asarray(found), np.asarray(exact), 1e-8)


def test_a_pictures_interpolated_band_lies_close_to_the_exact_one():
    fit = bc.npmle(partly_exact(4000), TIME)
    drawn = one_axis.curve(fit._fitted, 0, TableOptions(inference="information"))
    drawn = drawn.drop_nulls("conf_low").unique("time", keep="first", maintain_order=True)
    exact = fit.tidy(drawn["time"], inference="information")
    width = exact["conf_high"] - exact["conf_low"]
    for limit in ("conf_low", "conf_high"):
        missed = (drawn[limit] - exact[limit]).abs() / width
        assert 0 < missed.mean() < 0.01


def test_the_defaults_work_on_twenty_thousand_partly_exact_times():
    n = 20_000
    curve = bc.npmle(partly_exact(n), TIME).marginal(0)

    median = curve.quantiles().row(1, named=True)
    assert median["conf_low"] < median["estimate"] < median["conf_high"]
    limits = curve.tidy([median["conf_low"], median["conf_high"]], inference="information")
    assert_allclose([limits["conf_low"][0], limits["conf_high"][1]], 0.5, atol=5e-4)
    # The errors lie between those of n exact times and those of the 40% that are exact.
    assert limits["std_error"].is_between(0.5 / np.sqrt(n), 0.5 / np.sqrt(0.4 * n)).all()

    # min(T, 1.5) has the variance 1 − 3 exp(−1.5) − exp(−3).
    spread = np.sqrt(1 - 3 * np.exp(-1.5) - np.exp(-3))
    error = curve.restricted_mean(1.5)["std_error"].item()
    assert 0.95 * spread / np.sqrt(n) < error < spread / np.sqrt(0.4 * n)

    legend = curve.plot(Figure().subplots()).get_legend()
    assert "95% interval" in [text.get_text() for text in legend.get_texts()]


def test_refining_a_large_fit_stops_where_rounding_does():
    fitted = bc.npmle(partly_exact(150_000), TIME)._fitted
    with core() as runner:
        *_, gap, n_iter = _core.maximisers(fitted.sample, fitted.estimate, 10**6, runner)[1]
    assert gap < 1e-9
    assert n_iter < 10


@pytest.mark.parametrize("time", [TIME, LATE])
def test_a_tolerance_below_rounding_is_given_up_with_the_reason(time):
    rows = partly_exact(2000)
    with pytest.warns(bc.ConvergenceWarning, match="rounding allows no smaller gap. Raise tol"):
        fit = bc.npmle(rows, time, tol=1e-18)
    assert fit.n_iter < 30
    assert bc.npmle(rows, time, tol=100 * fit.gap).converged
