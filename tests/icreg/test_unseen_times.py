"""Predictions that rest on times at which no row was seen must warn, and healthy ones must not."""

import warnings

import numpy as np
import polars as pl
import pytest

import bicens as bc

LIMITS = ("left", "right")
TREATED = {"x": [1]}
EARLY = "before the earliest limits"
GAP = "No row was followed for a while before 6"
# The true hazard of the treated in `visited_late`.
HAZARD = 0.5 * np.exp(0.7)


def visited_late(seed, jitter, n=1000):
    """Exponential times are bracketed by visits near 1, …, 5. Half end before the first."""
    random = np.random.default_rng(seed)
    x = random.integers(0, 2, n)
    time = 2 * random.exponential(size=(n, 1)) / np.exp(0.7 * x[:, None])
    visits = np.arange(1, 6) + random.normal(0, jitter, (n, 5))
    left = np.where(visits < time, visits, 0).max(axis=1)
    right = np.where(visits >= time, visits, np.inf).min(axis=1)
    return pl.DataFrame({"id": np.arange(n) // 2, "x": x, "left": left, "right": right})


def followed_with_a_gap(n=4000):
    """Half are followed in (0, 2) and half in (6, 8). The hazard is 0.2 where x is 0."""
    random = np.random.default_rng(0)
    x = random.integers(0, 2, n)
    entry = 6.0 * (np.arange(n) % 2)
    time = entry + 5 * random.exponential(size=n) / np.exp(0.5 * x)
    has_event = time < entry + 2
    left = np.minimum(np.floor(4 * time) / 4, entry + 2)
    right = np.where(has_event, np.ceil(4 * time) / 4, np.inf)
    exits = np.minimum(time, entry + 2)
    return pl.DataFrame(
        {"x": x, "entry": entry, "time": exits, "event": has_event, "left": left, "right": right}
    )


def without_rows(fit, folder):
    fit.save(folder / "fit.bicens", rows=False)
    return bc.load(folder / "fit.bicens")


@pytest.mark.parametrize("jitter", [0.04, 0.1])
@pytest.mark.parametrize("seed", range(100, 104))
def test_a_spline_warns_of_its_course_before_the_first_visit(seed, jitter):
    fit = bc.icreg(visited_late(seed, jitter), LIMITS, "x")
    for asked in (
        {"at": 0.5},
        {"at": 0.5, "of": "hazard"},
        {"at": 2, "given": (0.5, None)},
        {"of": "quantile"},
    ):
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            fit.predict(TREATED, **asked)
        assert any(EARLY in str(warning.message) for warning in caught), asked
    later = fit.predict(TREATED, 2).row(0, named=True)
    assert later["estimate"] == pytest.approx(np.exp(-2 * HAZARD), abs=3 * later["std_error"])
    fit.predict(TREATED, of="mean", upto=4, given=(1, None))
    fit.predict(TREATED, of="quantile", given=(1, None))


def test_a_mean_warns_and_the_advised_baseline_is_right(tmp_path):
    rows = visited_late(100, 0.04)
    fit = bc.icreg(rows, LIMITS, "x")
    with pytest.warns(bc.DataWarning, match=EARLY):
        fit.adjusted(TREATED, of="mean", upto=4)
    for opened in (fit, without_rows(fit, tmp_path)):
        with pytest.warns(bc.DataWarning, match=f"{EARLY}.*baseline='weibull'"):
            opened.predict(TREATED, of="mean", upto=4)
    weibull = bc.icreg(rows, LIMITS, "x", baseline="weibull")
    mean = weibull.predict(TREATED, of="mean", upto=4).row(0, named=True)
    assert mean["conf_low"] < -np.expm1(-4 * HAZARD) / HAZARD < mean["conf_high"]


def test_one_stray_early_visit_does_not_silence_the_warning():
    stray = pl.DataFrame({"id": [-1], "x": [0], "left": [0.05], "right": [1.0]})
    fit = bc.icreg(pl.concat([visited_late(100, 0.1), stray]), LIMITS, "x")
    with pytest.warns(bc.DataWarning, match=EARLY):
        fit.predict(TREATED, 0.5)


def test_a_copula_warns_of_its_margins_before_the_first_visit():
    fit = bc.copula(visited_late(100, 0.04), LIMITS, formula="x", pair="id", family="frank")
    pair = {"id": [0, 0], "x": [1, 1]}
    with pytest.warns(bc.DataWarning, match=EARLY):
        fit.predict(pair, 2, 0.5)
    with pytest.warns(bc.DataWarning, match=EARLY):
        fit.adjusted(TREATED, of="mean", upto=4)
    fit.predict(pair, 2, 2)


@pytest.mark.parametrize(("n", "exact"), [(200, False), (5000, False), (15, True)])
def test_early_visits_and_exact_times_are_quiet(n, exact):
    person = {"x": [0, 1], "z": [0.0, 0.0]}
    for seed in range(3):
        fit = bc.icreg(bc.simulate.eyes(n, seed, exact=exact)[0], LIMITS, "x + z")
        fit.predict(person, [0.5, 1, 2])
        fit.predict(person, of="quantile")
        fit.predict(person, of="mean", upto=2)


@pytest.mark.parametrize(
    ("time", "baseline"),
    [
        (bc.RightCensored("time", "event", entry="entry"), "nonparametric"),
        (bc.Interval("left", "right", entry="entry"), "cox"),
    ],
)
def test_steps_of_the_full_likelihood_know_a_gap_in_follow_up(time, baseline, tmp_path):
    fit = bc.icreg(followed_with_a_gap(), time, "x", baseline=baseline)
    untreated = {"x": [0]}
    with pytest.warns(bc.DataWarning, match=GAP):
        fit.adjusted(untreated, 7)
    for opened in (fit, without_rows(fit, tmp_path)):
        with pytest.warns(bc.DataWarning, match=f"{GAP}.*in predict"):
            opened.predict(untreated, 7)
        with pytest.warns(bc.DataWarning, match="Null for 1 of"):
            hazards = opened.predict(untreated, [1.9, 4, 6.1], of="hazard")["estimate"]
        assert hazards[1] is None
        # A chord across the gap would give a fraction of the hazard on either side of it.
        assert hazards.drop_nulls().to_list() == pytest.approx([0.2, 0.2], rel=0.25)
        before = opened.predict(untreated, 1)["estimate"].item()
        after = opened.predict(untreated, 7, given=(6, None))["estimate"].item()
        assert [before, after] == pytest.approx([np.exp(-0.2)] * 2, abs=0.03)


def test_intervals_that_span_a_gap_close_it():
    spanning = pl.DataFrame({"x": [0, 1] * 20, "entry": 0.0, "left": 2.0, "right": 6.0})
    outlasting = spanning.with_columns(left=6.0, right=np.inf)
    rows = pl.concat([followed_with_a_gap(400).select(spanning.columns), spanning, outlasting])
    fit = bc.icreg(rows, bc.Interval("left", "right", entry="entry"), "x", baseline="cox")
    fit.predict(TREATED, 7)


@pytest.mark.parametrize("baseline", ["nonparametric", "spline"])
def test_late_entry_warns_under_proportional_odds(baseline):
    random = np.random.default_rng(0)
    x = random.normal(size=1000)
    time = np.exp(random.logistic(size=1000) / 2 - x / 2)
    late = np.arange(1000) % 2
    rows = pl.DataFrame(
        {"x": x, "late": late, "entry": late / 2, "time": time.clip(max=4), "event": time < 4}
    ).filter(pl.col("time") > pl.col("entry"))
    followed = bc.RightCensored("time", "event", entry="entry")
    fit = bc.icreg(rows, followed, "x", baseline=baseline, link="po", baseline_by="late")
    fit.predict({"x": [0], "late": [0]}, 1)
    entrant = {"x": [0], "late": [1]}
    with pytest.warns(bc.DataWarning, match="No row was followed before 0.5.*model's form"):
        fit.predict(entrant, 1)
    # The true survival is 1 / (1 + t²).
    given = fit.predict(entrant, 1, given=(0.5, None)).row(0, named=True)
    assert given["estimate"] == pytest.approx(1.25 / 2, abs=3 * given["std_error"])


def test_late_entry_of_pairs_names_the_given_that_a_copula_takes():
    rows = bc.simulate.eyes(400, exact=True)[0].filter(pl.col("left").min().over("id") > 0.5)
    time = bc.Interval("left", "right", entry="entry")
    fit = bc.copula(rows.with_columns(entry=0.5), time, formula="x", pair="id", family="clayton")
    pair = {"id": [0, 0], "x": [1, 1]}
    with pytest.warns(bc.DataWarning, match=r"given=\{'first': \(0.5, None\)\}"):
        fit.predict(pair, 1)
    fit.predict(pair, 1, given={"first": (0.5, None)})


def test_the_mean_of_steps_after_a_late_first_visit_covers_or_warns():
    for seed in range(10):
        random = np.random.default_rng(seed)
        times = random.exponential(size=(1000, 1))
        visits = np.arange(1, 6) + random.normal(0, 0.1, (1000, 5))
        left = np.where(visits < times, visits, 0).max(axis=1)
        right = np.where(visits >= times, visits, np.inf).min(axis=1)
        fit = bc.icreg({"left": left, "right": right}, ("left", "right"), baseline="cox")
        with warnings.catch_warnings(record=True, action="always") as caught:
            low, high = fit.predict(of="mean", upto=4).select("conf_low", "conf_high").row(0)
        assert caught or low < 1 - np.exp(-4) < high
