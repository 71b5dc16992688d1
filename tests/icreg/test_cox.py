import math
import pickle
from datetime import timedelta
from functools import cache

import numpy as np
import polars as pl
import pytest
from scipy import special, stats

import bicens as bc
import cox_twin

FOLLOWED = bc.RightCensored("time", "event")
LATE = bc.RightCensored("time", "event", entry="start")
TIES = ["efron", "breslow"]


def sample(n, seed=0, strata=2, grid=4):
    """Tied times with delayed entry, weights, and clusters that cross the baselines."""
    random = np.random.default_rng(seed)
    x = random.normal(size=n)
    start = random.integers(0, 3, n) * (random.random(n) < 0.4) / grid
    wait = np.ceil(grid * random.exponential(size=n) * np.exp(-0.5 * x)) / grid
    row = np.arange(n)
    columns = {"start": start, "time": start + wait, "event": random.random(n) < 0.8, "x": x}
    labels = {"s": random.integers(0, strata, n), "c": row % 20, "c2": row // 2, "layer": row % 2}
    return pl.DataFrame(columns | labels | {"w": random.uniform(0.5, 2, n)})


def cox(rows, formula="x", time=LATE, **options):
    return bc.icreg(rows, time, formula, baseline="cox", **options)


@pytest.mark.parametrize("ties", TIES)
@pytest.mark.parametrize("seed", range(5))
def test_the_fit_is_the_maximum_of_the_textbook_likelihood(ties, seed):
    rows = sample(60, seed, strata=1 + 2 * seed)
    weights = rows["w"].to_numpy()
    fit = cox(rows, ties=ties, baseline_by="s", weights="w", weight_type="frequency")
    beta = cox_twin.coefficient(rows, weights, ties)
    low, top, high = (
        cox_twin.loglik(rows, (beta + it) * rows["x"].to_numpy(), weights, ties)
        for it in (-1e-3, 0, 1e-3)
    )
    assert (fit.coef["x"], fit.loglik) == pytest.approx((beta, top), abs=1e-6)
    assert fit.se["x"] == pytest.approx(1e-3 / np.sqrt(2 * top - low - high), rel=1e-5)


def test_matched_pairs_give_the_ratio_of_the_discordant_ones():
    exposed_first = np.arange(6000) < 4000
    rows = {
        "pair": np.arange(6000).repeat(2),
        "x": np.tile([1, 0], 6000),
        "time": np.column_stack([2 - exposed_first, 1 + exposed_first]).ravel(),
        "event": np.ones(12000, bool),
    }
    fit = cox(rows, time=FOLLOWED, baseline_by="pair")
    assert (fit.coef["x"], fit.se["x"]) == pytest.approx(
        (math.log(2), math.hypot(4000**-0.5, 2000**-0.5))
    )
    assert fit.predict({"x": [1], "pair": [5999]}, 1)["estimate"].item() == pytest.approx(
        math.exp(-2 / 3)
    )
    assert fit.baseline().height == 12000
    assert len(pickle.dumps(fit)) < 1_000_000
    assert fit.plot().get_xlabel().startswith("hazard ratio")


@pytest.mark.parametrize("count", [3, 300, 5000, 10**12])
def test_efrons_sum_over_any_number_of_tied_events_is_a_log_factorial(count):
    rows = {"time": [1, 2], "event": [True, True], "n": [count, count]}
    fit = cox(rows, "1", FOLLOWED, weights="n", weight_type="frequency")
    assert fit.loglik == pytest.approx(-special.gammaln(2 * count + 1), rel=1e-12)
    harmonic = special.digamma([2 * count + 1, count + 1, 1])
    assert fit.baseline()["cumulative_hazard"].to_list() == pytest.approx(
        harmonic[0] - harmonic[1:], rel=1e-11
    )


def test_a_stratum_without_events_adds_nothing_and_stops_nothing():
    rows = sample(200, grid=1000)
    more = pl.concat([rows, rows.head(5).with_columns(s=pl.lit(-1, pl.Int64), event=False)])
    for form in ("cox", "nonparametric"):
        fit, kept = (bc.icreg(it, LATE, "x", baseline=form, baseline_by="s") for it in (more, rows))
        np.testing.assert_allclose(fit.tidy().drop("term"), kept.tidy().drop("term"), atol=1e-7)
        assert "Converged" in fit.summary() and -1 not in fit.baseline()["baseline"]
        with pytest.warns(bc.DataWarning, match="1 or 0 with no width"):
            assert fit.predict({"x": [0], "s": [-1]}, 0.5)["estimate"].item() == 1
    with pytest.raises(bc.DataError, match=r"is -1 has an event.*baseline='cox'"):
        bc.icreg(more, LATE, "x", baseline_by="s")


def test_splitting_rows_changes_nothing_though_a_covariate_grows_far_with_time():
    rows = sample(150).with_row_index("id")
    whole = cox(rows, cluster="id")
    cuts = pl.DataFrame({"cut": np.arange(0, 20, 0.25)})
    split = rows.join(cuts, how="cross").filter(pl.col("cut").is_between("start", "time", "left"))
    split = split.with_columns(
        start="cut",
        time=pl.col("cut") + 0.25,
        event=pl.col("event") & (pl.col("time") == pl.col("cut") + 0.25),
        x=pl.col("x") + 8 * pl.col("cut"),
    )
    # The drift is the same for all at risk, but makes the late rows' risks up to e³⁰ times larger.
    fit = cox(split, cluster="id")
    np.testing.assert_allclose(fit.tidy().drop("term"), whole.tidy().drop("term"), rtol=1e-6)


@cache
def influences(ties):
    """How each row's weight moves the hazards of one new row at three times, by differences."""
    rows = sample(40)
    weights = rows["w"].to_numpy()
    moved = [
        [
            cox_twin.hazards(rows, weights + it, ties, 0.3, 1, [0.25, 0.75, 1.5])
            for it in (step, -step)
        ]
        for step in 1e-5 * np.eye(40)
    ]
    at_fit = cox_twin.hazards(rows, weights, ties, 0.3, 1, [0.25, 0.75, 1.5])
    return rows, at_fit, -np.diff(moved, axis=1)[:, 0] / 2e-5 * weights[:, None]


def squared_sums(rows, values, column, corrected=False):
    sums = np.bincount(rows[column], values)
    return sums @ sums * (len(sums) / (len(sums) - 1) if corrected else 1)


def within_layers(rows, values):
    sums = np.bincount(rows["c"], values).reshape(10, 2)
    return 10 * sums.var(axis=0, ddof=1).sum()


JACKKNIFE = {f"r{it}": pl.col("w") * (pl.col("c") != it) * 20 / 19 for it in range(20)}
DESIGNS = {
    "rows": ({}, lambda rows, values: values @ values),
    "clusters": ({"cluster": "c"}, lambda rows, values: squared_sums(rows, values, "c")),
    "survey": ({"cluster": "c", "strata": "layer"}, within_layers),
    "two-way": (
        {"cluster": bc.TwoWay("c", "c2")},
        lambda rows, values: (
            squared_sums(rows, values, "c", True)
            + squared_sums(rows, values, "c2", True)
            - values @ values * 40 / 39
        ),
    ),
    "replicates": (
        {"replicates": r"^r\d+$", "replicate_scale": 0.95},
        lambda rows, values: 20 * np.bincount(rows["c"], values).var(ddof=1),
    ),
}


@pytest.mark.parametrize("ties", TIES)
@pytest.mark.parametrize("name", DESIGNS)
@pytest.mark.filterwarnings("ignore:Too few effective")
def test_under_a_design_a_predictions_error_is_that_of_its_influences(name, ties):
    rows, hazards, moves = influences(ties)
    options, variance = DESIGNS[name]
    options = options | {"weights": "w", "weight_type": "sampling"}
    fit = cox(rows.with_columns(**JACKKNIFE), ties=ties, baseline_by="s", **options)
    early, middle, late = np.exp(-hazards)
    questions = {
        None: lambda s: s[1],
        (0.25, None): lambda s: s[1] / s[0],
        (0.25, 1.5): lambda s: (s[1] - s[2]) / (s[0] - s[2]),
    }
    for given, chance in questions.items():
        found = fit.predict({"x": [0.3], "s": [1]}, 0.75, given=given).row(0, named=True)
        assert found["estimate"] == pytest.approx(chance([early, middle, late]))
        slopes = [chance(np.exp(-hazards - it)).imag / 1e-30 for it in 1e-30j * np.eye(3)]
        assert found["std_error"] ** 2 == pytest.approx(variance(rows, moves @ slopes), rel=1e-5)


@pytest.mark.parametrize("options", [{}, {"cluster": "c2"}], ids=["plain", "clustered"])
def test_many_predictions_at_once_are_those_made_one_by_one(options):
    rows = sample(300, strata=3, grid=50)
    fit = cox(rows, baseline_by="s", **options)
    new = rows.head(12).with_columns(known=pl.col("c") / 30)
    for asked in ({"given": ("known", None)}, {"of": "hazard"}):
        together = fit.predict(new, 0.9, **asked).drop("row")
        apart = pl.concat(fit.predict(it, 0.9, **asked).drop("row") for it in new.iter_slices(1))
        np.testing.assert_allclose(together, apart, rtol=1e-9)


def test_too_many_starting_times_under_a_design_are_refused(monkeypatch):
    rows = sample(300, grid=50)
    monkeypatch.setattr("bicens._margins.cox.influences.MOST_ROW_PASSES", 3000)
    with pytest.raises(bc.DataError, match=r"allows 10 at once\. Round the times"):
        cox(rows, cluster="c2").predict(rows, 2, given=(pl.col("c") / 20, None))


def test_the_jackknife_refits_and_a_negative_weight_takes_one_step():
    rows = sample(200).with_columns(**JACKKNIFE)
    options = {"weights": "w", "replicates": r"^r\d+$", "replicate_scale": 0.95}
    fit = cox(rows, **options)
    refits = [cox(rows, weights=it, weight_type="sampling").coef["x"] for it in JACKKNIFE]
    assert fit.se["x"] ** 2 == pytest.approx(0.95 * np.sum((np.array(refits) - fit.coef["x"]) ** 2))
    negative = rows.with_columns(
        pl.when(pl.col(r"^r\d+$") == 0).then(-1e-3).otherwise(r"^r\d+$").name.keep()
    )
    assert cox(negative, **options).se["x"] == pytest.approx(fit.se["x"], rel=0.1)


@pytest.mark.parametrize("ties", TIES)
def test_a_scan_gives_the_slope_and_curvature_of_the_profile(ties):
    rows = sample(200)
    options = {"ties": ties, "baseline_by": "s"}
    low, null, high = (
        cox(rows, "x + w", constraints=f"w = {it}", **options).loglik for it in (-1e-3, 0, 1e-3)
    )
    slope, curvature = (high - low) / 2e-3, (2 * null - high - low) / 1e-6
    tests = cox(rows, **options).score_tests(rows, ["w", "s", "x"])
    assert tests.row(0)[1:3] == pytest.approx((slope / curvature, curvature**-0.5), 1e-5)
    assert tests["p_value"].is_null().to_list() == [False, True, True]
    full = cox(rows, "x + w", cluster="c", **options)
    held = cox(rows, "x + w", cluster="c", constraints=f"w = {full.coef['w']}", **options)
    assert held.score_tests(rows, "w").row(0)[1:3] == pytest.approx(
        (0, full.se["w"] * (20 / 19) ** 0.5), abs=1e-7
    )


def test_a_rare_variants_p_value_is_near_a_refits():
    rows = (
        sample(400, grid=100)
        .with_columns(g=(pl.col("time").rank("ordinal") % 23 == 1) & (pl.col("time") < 0.2))
        .cast({"g": int})
    )
    with pytest.warns(bc.DataWarning, match="Too few effective events"):
        refit = cox(rows, "x + g").lr_test("g").p_value
    row = cox(rows).score_tests(rows, "g").row(0, named=True)
    assert row["rare"] and row["neg_log10_p"] == pytest.approx(-np.log10(refit), abs=0.02)
    assert stats.chi2.sf(row["statistic"], 1) < refit / 10


def test_quantiles_hazards_and_draws_follow_the_fitted_curve():
    rows = sample(4000, grid=10**6)
    fit = cox(rows)
    new = pl.DataFrame({"x": [1.0]})
    median = fit.predict(new, of="quantile", given=(0.2, None)).row(0, named=True)
    around = fit.predict(new, median["estimate"] + np.array([-1e-7, 0]), given=(0.2, None))
    assert around["estimate"][0] > 0.5 >= around["estimate"][1]
    # A fifth of the ends are censorings, so the hazard is 0.8 exp(0.5 x).
    truth = 0.8 * math.exp(0.5)
    assert median["conf_low"] < 0.2 + math.log(2) / truth < median["conf_high"]
    rates = fit.predict(new, [0.001, 0.5, 2], of="hazard")
    assert ((rates["conf_low"] < truth) & (truth < rates["conf_high"])).all()
    drawn = fit.simulate(new[[0] * 5000], seed=0)["t1"]
    assert (drawn > 1).mean() == pytest.approx(fit.predict(new, 1)["estimate"].item(), abs=0.02)


def test_predictions_outside_the_follow_up_are_null_or_warned_of():
    rows = pl.concat(
        [it := sample(100).filter(pl.col("time") < 2), it.with_columns(pl.col("start", "time") + 5)]
    )
    fit = cox(rows)
    with pytest.warns(bc.DataWarning, match="Null for 1"):
        assert fit.predict({"x": [0]}, 9, given=(5, None))["estimate"].item() is None
    for time in (3, 6):
        with pytest.warns(bc.DataWarning, match=r"for a while before 5.*given=\(5.0, None\)"):
            fit.predict({"x": [0]}, time)
    first, second = (fit.predict({"x": [0]}, it + 1, given=(it, None)) for it in (0, 5))
    assert first.row(0)[2:] == pytest.approx(second.row(0)[2:])


def test_events_at_time_zero_count_and_other_baselines_point_here():
    rows = {"time": [0, 0, 0, 1, 2], "event": [1, 1, 0, 1, 0]}
    fit = cox(rows, "1", FOLLOWED, ties="breslow")
    assert fit.baseline()["cumulative_hazard"].to_list() == pytest.approx([2 / 5, 2 / 5 + 1 / 2])
    with pytest.raises(bc.DataError, match=r"row 0 .* ended by time 0.*use baseline='cox'"):
        bc.icreg(rows, FOLLOWED)
    with pytest.raises(bc.DataError, match="use icreg with baseline='cox'"):
        bc.copula(rows, FOLLOWED, FOLLOWED)
    with pytest.raises(bc.DataError, match="use baseline='piecewise'"):
        bc.gmoph(rows, FOLLOWED, FOLLOWED, baseline="weibull")
    # One who enters at 0 is not at risk at 0.
    late = cox(rows | {"start": [None, None, None, 0, None]}, "1", ties="breslow")
    assert late.baseline()["cumulative_hazard"][0] == pytest.approx(2 / 4)


def test_durations_give_the_fit_of_their_days():
    rows = sample(100)
    days = rows.with_columns(pl.duration(days=pl.col(it) * 4).alias(it) for it in ("start", "time"))
    fit, plain = cox(days), cox(rows)
    assert fit.coef == pytest.approx(plain.coef)
    median = plain.predict({"x": [0]}, of="quantile")["estimate"].item()
    assert fit.predict({"x": [0]}, of="quantile")["estimate"].item() == timedelta(4 * median)


def test_on_other_times_it_is_the_full_likelihood():
    eyes, time = bc.simulate.eyes(100)[0], ("left", "right")
    fit, steps = (bc.icreg(eyes, time, "x", baseline=it) for it in ("cox", "nonparametric"))
    assert (fit.coef, fit.se, fit.loglik) == (steps.coef, steps.se, steps.loglik)
    assert "Cox, by the full likelihood" in fit.summary()
    with pytest.warns(bc.DataWarning, match="ties has no effect here"):
        cox(eyes, time=time, ties="breslow")


def test_a_term_that_the_baselines_absorb_is_told_from_separation():
    rows = (
        sample(200, grid=1000)
        .with_columns(spared=~pl.col("event") & (pl.col("c") < 9))
        .cast({"spared": int})
    )
    with pytest.warns(bc.ConvergenceWarning) as caught:
        fit = cox(rows, "x + s + spared", baseline_by="s")
    absorbed, separated = (str(it.message) for it in caught)
    assert "no estimate of 's'." in absorbed and "no finite estimate of 'spared'." in separated
    rest = cox(rows.filter(spared=0), baseline_by="s")
    assert (fit.coef["x"], fit.se["x"]) == pytest.approx((rest.coef["x"], rest.se["x"]))
    with pytest.warns(bc.ConvergenceWarning, match="no estimate of 's'.*baselines absorb"):
        bc.icreg(rows, LATE, "x + s", baseline="weibull", baseline_by="s")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"baseline": "cox", "link": "po"}, "has its own link, 'ph'.*baseline='nonparametric'"),
        ({"baseline": "cox", "ties": "exact"}, "ties must be one of 'efron', 'breslow'"),
        ({"ties": "efron"}, "ties goes only with baseline='cox'"),
        ({"baseline": "nonparametric", "baseline_by": "x"}, "at most 200.*Use baseline='cox'"),
    ],
)
def test_options_that_do_not_go_with_it_are_refused(options, message):
    with pytest.raises(bc.DataError, match=message):
        bc.icreg(sample(201), LATE, "x", **options)
