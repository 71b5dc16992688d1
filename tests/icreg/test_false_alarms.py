"""Ordinary designs on which a warning must stay quiet, or must name the true cause."""

import math
import warnings

import numpy as np
import polars as pl
import pytest

import bicens as bc

FOLLOWED = bc.RightCensored("time", "event")
LATE_VISITS = bc.Interval("left", "right", entry="entry")


def prose(fit):
    return " ".join(fit.summary().split())


def test_a_flat_step_of_the_baseline_is_not_separation():
    rows = {
        "entry": [1, 2, 2, 0, 2, 2, 0],
        "left": [1, 4, 3, 0, 4, 3, 2],
        "right": [None, 6, 4, 2, 6, 5, None],
        "x": [0, 1, 0, 1, 0, 1, 0],
    }

    def fit(**options):
        with warnings.catch_warnings(action="ignore", category=bc.DataWarning):
            return bc.icreg(rows, LATE_VISITS, "x", baseline="nonparametric", **options)

    found = fit()
    beside = [fit(constraints=f"x = {found.coef['x'] + step}").loglik for step in (-0.05, 0.05)]
    assert max(beside) < found.loglik
    assert beside[0] == pytest.approx(beside[1], abs=1e-4)


def test_one_subject_entering_as_another_leaves_is_not_separation():
    # In (0, 2], two of three exposed fail, and one of three unexposed. One unexposed survivor is
    # then replaced by two who cover (0, 1] and (1, 2], which leaves the likelihood as it was.
    rows = [(0, 0, 2, 1), (0, 0, 2, 1), (0, 2, None, 1), (0, 0, 2, 0), (0, 2, None, 0)]
    rows += [(0, 1, None, 0), (1, 2, None, 0)]
    table = pl.DataFrame(rows * 10, schema=["entry", "left", "right", "x"], orient="row")
    fit = bc.icreg(table, LATE_VISITS, "x", baseline="nonparametric")
    assert fit.coef["x"] == pytest.approx(math.log(math.log(3) / math.log(1.5)), abs=1e-5)


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.filterwarnings("ignore:Every row at risk may have ended")
def test_a_cohort_with_delayed_entry_and_visits_has_a_cox_estimate(seed):
    random = np.random.default_rng(seed)
    x = random.integers(0, 2, 600)
    time = random.exponential(10, 600) / np.exp(0.7 * x)
    entry = random.uniform(0, 10, 600)
    visits = entry[:, None] + np.cumsum(random.uniform(1, 3, (600, 4)), axis=1)
    left = np.where(visits < time[:, None], visits, entry[:, None]).max(axis=1)
    right = np.where(visits >= time[:, None], visits, np.inf).min(axis=1)
    rows = pl.DataFrame({"entry": entry, "left": left, "right": right, "x": x})
    rows = rows.filter(time > entry)
    steps = bc.icreg(rows, LATE_VISITS, "x", baseline="cox")
    weibull = bc.icreg(rows, LATE_VISITS, "x", baseline="weibull")
    assert steps.coef["x"] == pytest.approx(weibull.coef["x"], abs=weibull.se["x"] / 2)
    assert steps.se["x"] == pytest.approx(weibull.se["x"], rel=0.05)


@pytest.mark.parametrize("seed", range(8))
def test_the_default_spline_converges_when_nobody_outlasts_the_last_visit(seed):
    random = np.random.default_rng(seed)
    x = random.binomial(1, 0.5, 100)
    event = (1.2 * random.weibull(2, 100) / np.exp(0.25 * x))[:, None]
    years = np.array([1.0, 2.0, 3.0])
    came = random.random((100, 3)) < 0.7
    left = np.where(came & (years < event), years, 0).max(axis=1)
    right = np.where(came & (years >= event), years, np.inf).min(axis=1)
    rows = {"left": left, "right": right, "x": x}
    spline = bc.icreg(rows, ("left", "right"), "x")
    # With three visits the spline is as free as the steps.
    steps = bc.icreg(rows, ("left", "right"), "x", baseline="nonparametric")
    assert spline.converged
    assert spline.coef["x"] == pytest.approx(steps.coef["x"], abs=1e-4)
    assert spline.se["x"] == pytest.approx(steps.se["x"], rel=1e-3)


@pytest.mark.parametrize("baseline", ["cox", "nonparametric", "weibull"])
def test_a_skewed_covariate_with_many_events_is_not_warned_of(baseline):
    random = np.random.default_rng(0)
    estimates = []
    for _ in range(20):
        x = random.lognormal(size=400)
        leaving = random.uniform(0, 2, 400)
        time = random.exponential(size=400) * np.exp(0.3 * x)
        rows = {"time": np.minimum(time, leaving), "event": time <= leaving, "x": x}
        estimates.append(bc.icreg(rows, FOLLOWED, "x", baseline=baseline).coef["x"])
    assert np.mean(estimates) == pytest.approx(-0.3, abs=0.05)


@pytest.mark.parametrize("baseline", ["cox", "spline"])
@pytest.mark.parametrize(("rare", "common"), ["ab", "ba"])
def test_a_warning_of_few_events_names_the_level_that_has_few(baseline, rare, common):
    rows = {
        "time": np.random.default_rng(0).exponential(size=220),
        "event": [True] * 3 + [False] * 17 + [True] * 200,
        "stage": [rare] * 20 + [common] * 200,
    }
    with pytest.warns(bc.DataWarning, match=f"Too few .*'{rare}'") as caught:
        bc.icreg(rows, FOLLOWED, "stage", baseline=baseline)
    assert f"'{common}'" not in str(caught[0].message)


def two_waves():
    random = np.random.default_rng(1)
    time = np.where(random.random(600) < 0.5, random.uniform(1, 2, 600), random.uniform(8, 9, 600))
    return {"time": time, "event": [True] * 600, "x": random.normal(size=600), "id": range(600)}


def test_a_rejected_line_is_named_and_its_clustered_fit_is_not_told_to_cluster():
    report = prose(bc.icreg(two_waves(), FOLLOWED, "x", baseline="weibull", cluster="id"))
    assert "reject" in report
    assert "The Weibull baseline has the wrong shape" in report
    assert "need cluster" not in report


def test_a_rejected_spline_of_few_parameters_is_named():
    report = prose(bc.icreg(two_waves(), FOLLOWED, "x", df=2))
    assert "The spline baseline has the wrong shape" in report
    assert "baseline='cox'" in report


@pytest.mark.parametrize("baseline", ["cox", "spline", "nonparametric"])
@pytest.mark.parametrize(
    ("fault", "said"),
    [
        ("drift", "The effect of 'z' changes with time"),
        ("square", "The effect of 'x' is not linear"),
        ("product", "Add the interaction of 'x' with 'z'"),
    ],
)
def test_a_rejected_model_names_the_term_at_fault(baseline, fault, said):
    random = np.random.default_rng(0)
    x, other = random.normal(size=(2, 1500))
    z = random.integers(0, 2, 1500)
    hazard = random.exponential(size=1500)
    time = {
        "drift": (hazard / np.exp(0.5 * x)) ** np.where(z, 0.5, 1),
        "square": hazard / np.exp(x + 0.5 * x**2),
        "product": hazard / np.exp(2 * x * z + z),
    }[fault]
    rows = {"time": time, "event": [True] * 1500, "x": x, "z": z, "other": other}
    report = prose(bc.icreg(rows, FOLLOWED, "x + z + other", baseline=baseline))
    assert said in report
    assert "'other'" not in report


def test_the_summary_of_a_baseline_without_a_free_step():
    rows = {"time": [5, 5, 5, 3, 2], "event": [1, 1, 1, 0, 0]}
    assert bc.icreg(rows, FOLLOWED, baseline="nonparametric").summary().startswith("Regression")
