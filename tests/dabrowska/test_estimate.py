from datetime import date, timedelta

import numpy as np
import polars as pl
import pytest
from polars.testing import assert_frame_equal

import bicens as bc
import dabrowska_twin as twin
from dabrowska_twin import LIMITS, TIMES
from reference import expected

GRID = [1, 2, 3.5, 5]


def table(data, *times, **keywords):
    fit = bc.dabrowska(data, *(times or TIMES), **keywords)
    return fit.tidy(GRID, GRID, inference="information")


def test_the_eyes_match_other_programs():
    fit = twin.eyes()
    for point, value in expected()["dabrowska"]["diabetic.csv"]["survival"].items():
        assert fit.survival(*map(float, point.split(","))) == pytest.approx(value, abs=1e-8)
    estimates = fit.tidy([12, 24, 48], [12, 24, 48], inference="information")
    assert (estimates["conf_low"] < estimates["estimate"]).all(ignore_nulls=False)
    assert (estimates["estimate"] < estimates["conf_high"]).all(ignore_nulls=False)


@pytest.mark.parametrize("seed", range(12))
def test_it_equals_the_slow_twin(seed):
    values = 7 if seed % 2 else 40
    data = twin.rows(seed, values=values)
    fit = bc.dabrowska(data, *TIMES, weights="w", weight_type="sampling")
    s, t = np.random.default_rng(seed).integers(0, values + 3, (2, 15))
    for ours, slow in ((fit.survival, twin.survival), (fit.cdf, twin.cdf)):
        right = [slow(data, *point, data["w"].to_numpy()) for point in zip(s, t, strict=True)]
        assert ours(s, t) == pytest.approx(np.clip(right, 0, 1), abs=1e-12)


def test_without_censoring_it_is_the_empirical_distribution():
    x, y = np.random.default_rng(0).random((2, 300))
    fit = bc.dabrowska({"x": x, "y": y}, bc.Exact("x"), bc.Exact("y"))
    right = ((x > x[:, None]) & (y > y[:, None])).mean(axis=1)
    assert fit.survival(x, y) == pytest.approx(right, abs=1e-12)
    assert fit.negative_mass == 0


@pytest.mark.parametrize("seed", range(5))
def test_the_negative_mass_is_that_of_the_twin(seed):
    data = twin.rows(seed)
    masses = twin.masses(data, 11)
    fit = bc.dabrowska(data, *TIMES)
    assert fit.negative_mass == pytest.approx(-masses[masses < 0].sum(), abs=1e-12)
    assert fit.glance()["negative_mass"].item() == fit.negative_mass
    assert f"Negative mass     {fit.negative_mass:.4g}" in fit.summary()


def test_the_margins_are_kaplan_meier_curves():
    data = twin.rows(3, 60)
    fit = bc.dabrowska(data, *TIMES)
    right = [twin.survival(data, 0, t) for t in GRID]
    assert fit.survival(-np.inf, GRID) == pytest.approx(right)
    assert fit.marginal("t2").survival(GRID) == pytest.approx(right)
    assert fit.cdf(np.inf, GRID) == pytest.approx(1 - np.array(right))
    assert fit.survival(np.inf, 1) == 0
    assert_frame_equal(
        fit.marginal(1).quantiles(), bc.npmle(data, TIMES[1]).marginal(0).quantiles()
    )


def test_a_missing_partner_is_censored_at_the_start():
    data = twin.rows(1, 60)
    filled = data.with_columns(pl.col("y").fill_nan(0), dy=pl.col("dy") & pl.col("y").is_not_nan())
    assert data["y"].is_nan().any()
    assert_frame_equal(table(data), table(filled))


def test_a_closed_left_limit_is_censored_just_before_it():
    data = twin.rows(2, 60).fill_nan(0)
    limits = data.with_columns(right=pl.when("dx").then("x"))
    earlier = data.with_columns(x=pl.col("x") - 0.25 * ~pl.col("dx"))
    closed = bc.Interval("x", "right", closed="both")
    assert_frame_equal(table(limits, closed, TIMES[1]), table(earlier))


def test_sampling_weights_have_no_scale():
    data = twin.rows(0, 40)
    for scale in (1e-60, 1e60):
        weighted = table(data, weights=pl.lit(scale) + 0 * pl.col("w"), weight_type="sampling")
        assert_frame_equal(weighted, table(data))


def test_groups_are_fitted_alone_and_a_bad_row_fails_only_its_own():
    data = bc.simulate.rightcens(90).with_columns(g=pl.int_range(90) % 3)
    data[4, "l2"], data[4, "r2"] = 1.0, 2.0
    with pytest.warns(bc.DataWarning, match="row 4 "):
        fits = bc.dabrowska(data, *LIMITS, by="g")
    assert (list(fits), list(fits.failures)) == ([0, 2], [1])
    assert fits[2].survival(1, 1) == bc.dabrowska(data.filter(g=2), *LIMITS).survival(1, 1)
    assert fits.tidy([1], [1])["g"].to_list() == fits.glance()["g"].to_list() == [0, 2]


def test_dates_are_times_too():
    data, start = twin.rows(0, 80).fill_nan(None), date(2020, 1, 1)
    dated = data.with_columns(x=pl.lit(start) + pl.duration(days="x"))
    fit, day = bc.dabrowska(dated, *TIMES), start + timedelta(3)
    plain = bc.dabrowska(data, *TIMES)
    assert fit.survival(day, 2) == plain.survival(3, 2)
    assert fit.tidy([day], [2], inference="information")["t1"].to_list() == [day]
    assert fit.correlation(upto=(day, 4)) == plain.correlation(upto=(3, 4))
    median = start + timedelta(plain.marginal(0).quantile(0.5))
    assert str(median) in fit.summary()


@pytest.mark.parametrize("frame", [pl.DataFrame, pl.LazyFrame])
@pytest.mark.parametrize(
    "time",
    [("x", "right"), bc.CurrentStatus("x", "seen"), bc.Exact("x", entry="entry")],
    ids=["interval", "current status", "entry"],
)
def test_other_kinds_of_time_are_sent_to_npmle(frame, time):
    data = {"x": [1, 1, 3], "right": [1, 1, 4], "seen": [0, 0, 1], "entry": [0, 0, 2]}
    with pytest.raises(bc.DataError, match=r"'t2'.*row 2 .*bicens\.npmle"):
        bc.dabrowska(frame(data), bc.Exact("right"), time)


def test_an_entry_before_every_event_changes_nothing():
    data = twin.rows(0).with_columns(entry=0)
    entering = bc.RightCensored("x", "dx", entry="entry")
    assert_frame_equal(table(data, entering, TIMES[1]), table(data))


@pytest.mark.parametrize(
    "columns",
    [
        ([1], [1], [2], [1]),
        ([1, 2], [0, 0], [1, 2], [0, 0]),
        ([1, 2], [1, 1], [None, None], [0, 0]),
    ],
    ids=["one row", "no events", "no partners"],
)
def test_every_method_copes_with_bare_samples(columns):
    data = pl.DataFrame(dict(zip(("x", "dx", "y", "dy"), columns, strict=True)))
    fit = bc.dabrowska(data.cast(pl.Float64), *TIMES)
    assert fit.survival(0, 0) == 1
    assert "Negative mass     0\n" in fit.summary()
    for inference in ("information", "bootstrap"):
        assert fit.tidy(inference=inference, n_boot=5).height >= 1
    assert fit.tidy([], [1], inference="information").is_empty()
    for kind in ("survival", "marginals"):
        fit.plot(kind=kind).figure.canvas.draw()
    with pytest.raises(bc.DataError, match="correlation"):
        fit.correlation()


def test_the_plots_show_the_estimates():
    fit = bc.dabrowska(twin.rows(0, 60), *TIMES)
    assert fit.plot().collections[0].get_array()[2, 1] == fit.survival(2, 3)
    times, values = fit.plot(kind="marginals").lines[1].get_data()
    assert values[1:] == pytest.approx(fit.marginal(1).survival(times[1:]))
