import datetime

import numpy as np
import polars as pl
import pytest

import bicens as bc
from gmoph_twin import EXACT, TIMES, exponential_pairs, fitted, shocks

ROW = pl.int_range(pl.len())


def at_row(row, column, value):
    return pl.when(row == ROW).then(value).otherwise(pl.col(column)).alias(column)


def test_rows_that_lack_a_covariate_weight_or_cluster_share_one_mask():
    pairs = shocks().with_columns(g=ROW % 50, w=1.0)
    holed = pairs.with_columns(
        at_row(1, "x", None), at_row(2, "z", np.nan), at_row(3, "g", None), at_row(0, "w", 0)
    )
    with pytest.warns(bc.DataWarning, match="1 in 'x', 1 in 'z', 1 in 'g'"):
        fit = bc.gmoph(holed, *TIMES, {"first": "x", "both": "z"}, cluster="g", weights="w")
    whole = bc.gmoph(pairs[4:], *TIMES, {"first": "x", "both": "z"}, cluster="g")
    assert fit.se == pytest.approx(whole.se)
    assert fit.glance().select("n_obs", "n_dropped").row(0) == (2996, 3)
    assert "Rows left out for missing values: 3" in fit.summary()


def test_every_kind_of_table_gives_the_same_fit():
    for table in (shocks().lazy(), shocks().to_pandas(), shocks().to_dict(as_series=False)):
        assert bc.gmoph(table, *TIMES, "x + z").coef == fitted().coef


def test_an_open_left_end_is_zero():
    opened = shocks().with_columns(pl.col("l1", "l2").replace(0, None))
    assert bc.gmoph(opened, *TIMES, "x + z").loglik == pytest.approx(fitted().loglik)


def test_durations_and_their_breaks_may_be_timedeltas():
    days = [(pl.col(name).replace(np.inf, None) * 10).round() for pair in TIMES for name in pair]
    pairs = shocks().with_columns(pl.duration(days=n).alias(n.meta.output_name()) for n in days)
    breaks = [datetime.timedelta(days=n) for n in (4, 8, 13)]
    fit = bc.gmoph(pairs, *TIMES, "x + z", breaks=breaks)
    assert fit.coef == pytest.approx(fitted().coef, abs=1e-6)
    assert fit.baseline()["end"][:3].to_list() == breaks
    predicted = fit.predict(pairs[:1], first=breaks[1])["estimate"][0]
    assert predicted == pytest.approx(fitted().predict(pairs[:1], first=0.8)["estimate"][0])
    assert fit.simulate(pairs[:3], seed=0).schema["t1"] == pl.Duration
    assert "4, 8, 13 days" in fit.summary()
    with pytest.raises(bc.DataError, match="one clock"):
        bc.gmoph(pairs.with_columns(shocks()["l2"], shocks()["r2"]), *TIMES)


@pytest.mark.parametrize(
    ("changes", "formula", "message"),
    [
        ([at_row(7, "l2", -1)], "x", r"'l2' and 'r2': row 7 \(0-based\) has a negative duration"),
        ([at_row(5, "l1", None), at_row(5, "r1", 0)], "x", r"row 5 .* ended by time 0"),
        ([pl.lit(None).alias("l2"), pl.lit(None).alias("r2")], "x", "'r2': the time is missing"),
        ([pl.lit(None).alias("r1"), pl.lit(None).alias("r2")], "x", "every duration is censored"),
        ([(1 - pl.col("x")).alias("y")], "x + y", "'y' is a combination of 'x'"),
        ([pl.lit(3).alias("y")], {"both": "y"}, "of 'both' are collinear: 'y' is constant"),
        ([(ROW % 600).alias("g")], "C(g)", "1,797 coefficients, and the limit is 1,500"),
        ([at_row(2, "r1", 1e150)], "x", r"row 2 .* beyond 1e30"),
        ([], {"common": "x"}, "the key 'common'"),
        ([], "x + age", "no column 'age'"),
    ],
)
def test_bad_data_are_named(changes, formula, message):
    with pytest.raises(bc.DataError, match=message):
        bc.gmoph(shocks().with_columns(changes), *TIMES, formula)


def test_calendar_times_and_delayed_entry_are_refused():
    dates = {name: [datetime.date(2020, 1, day) for day in (1, 2)] for name in ("t1", "t2")}
    with pytest.raises(bc.DataError, match=r"points in time.*Subtract"):
        bc.gmoph(dates, *EXACT)
    with pytest.raises(bc.DataError, match=r"delayed entry.*understate the hazards.*npmle"):
        bc.gmoph(shocks(), bc.Interval("l1", "r1", entry="l1"), TIMES[1])


def test_the_advice_on_delayed_entry_gives_the_true_hazards():
    pairs = exponential_pairs(4000).with_columns(e=pl.int_range(4000) % 2)
    pairs = pairs.filter(pl.min_horizontal("t1", "t2") > pl.col("e"))
    times = [bc.Exact(name, entry="e") for name in ("t1", "t2")]
    fit = bc.gmoph(pairs.filter(e=0), *times, baseline="exponential", breaks=[1])
    assert fit.baseline()["increment"].to_list() == pytest.approx([0.5, 0.4, 0.25], abs=0.03)
    assert bc.npmle(pairs, times[0]).survival(1) == pytest.approx(np.exp(-0.75), abs=0.03)


def test_the_advice_on_rounded_times_gives_the_true_hazards():
    years = exponential_pairs(4000).select(pl.col("t1", "t2").ceil())
    intervals = [(pl.col(name) - 1, name) for name in ("t1", "t2")]
    fit = bc.gmoph(years, *intervals, baseline="exponential", breaks=[1])
    assert fit.baseline()["increment"].to_list() == pytest.approx([0.5, 0.4, 0.25], abs=0.03)


def test_an_exact_zero_has_a_density_except_under_a_weibull_baseline():
    pairs = exponential_pairs(100)
    fit, nearly = (
        bc.gmoph(pairs.with_columns(at_row(4, "t1", time)), *EXACT, breaks=[1, 2])
        for time in (0, 1e-12)
    )
    assert fit.loglik == pytest.approx(nearly.loglik)
    with pytest.raises(bc.DataError, match="row 4"):
        bc.gmoph(pairs.with_columns(at_row(4, "t1", 0)), *EXACT, baseline="weibull")
    with pytest.raises(bc.DataError, match="exact time of 0"):
        fit.test_baseline("weibull")


def test_ties_made_or_broken_by_rounding_are_pointed_out():
    pairs = exponential_pairs(500)
    with pytest.warns(bc.DataWarning, match=r"because the times are rounded.*group"):
        bc.gmoph(pairs.with_columns(pl.col("t1", "t2").ceil()), *EXACT, baseline="exponential")
    with pytest.warns(bc.DataWarning, match="0.3 and 0.30000000000000004"):
        bc.gmoph(pairs.with_columns(at_row(0, "t1", 0.3), at_row(0, "t2", 0.1 + 0.2)), *EXACT)
