import dataclasses
import datetime as dt
import pickle

import numpy as np
import polars as pl
import pytest

import bicens as bc
import npmle_twin as twin


@pytest.mark.parametrize("axes", [1, 2, 3])
def test_functions_count_mass_at_upper_corners(axes):
    data = twin.tied_rows(1, 40, axes)
    fit, points = bc.npmle(data, *twin.times(axes)), twin.lattice(data)
    corners = fit.masses().select(pl.selectors.ends_with("_right")).to_numpy()
    mass = fit.masses()["mass"].to_numpy()
    np.testing.assert_allclose(
        fit.survival(*points.T), (corners > points[:, None]).all(2) @ mass, atol=1e-15
    )
    np.testing.assert_allclose(
        fit.cdf(*points.T), (corners <= points[:, None]).all(2) @ mass, atol=1e-15
    )
    assert fit.survival(*[-np.inf] * axes) == fit.cdf(*[np.inf] * axes) == 1


def test_scattered_points_equal_single_ones():
    fit = bc.npmle(bc.simulate.visits(3000), *twin.times())
    x, y = np.random.default_rng(0).uniform(0, 2, (2, 9000))
    singles = [fit.survival(*point) for point in zip(x[:20], y[:20], strict=True)]
    np.testing.assert_allclose(fit.survival(x, y)[:20], singles, atol=1e-14)


def test_times_broadcast(marriage):
    assert isinstance(marriage.survival(20, 20), float)
    assert marriage.survival([[18], [20], [22]], [19, 24]).shape == (3, 2)
    assert marriage.cdf([], 20).shape == (0,)


@pytest.mark.parametrize(
    ("times", "message"),
    [
        ((20,), "one time for each axis"),
        ((20, np.nan), "null or NaN"),
        (([1, 2], [1, 2, 3]), "broadcast"),
    ],
)
def test_bad_times_are_refused(marriage, times, message):
    with pytest.raises(bc.DataError, match=message):
        marriage.survival(*times)


def test_tidy_is_the_product_grid(marriage):
    table = marriage.tidy([20, 25], [18, 19, 24], of="cdf")
    assert table.columns == ["husband", "wife", "estimate"]
    assert table.select("husband", "wife").rows()[:4] == [(20, 18), (20, 19), (20, 24), (25, 18)]
    np.testing.assert_array_equal(table["estimate"], marriage.cdf(table["husband"], table["wife"]))


def test_tidy_defaults_to_where_the_estimate_steps():
    fit = bc.npmle({"t": [3, 1, 3, 7], "e": [1, 1, 1, 0]}, bc.RightCensored("t", "e"))
    np.testing.assert_allclose(fit.tidy().to_numpy(), [[1, 0.75], [3, 0.25]])


def test_tidy_refuses_a_huge_grid(marriage):
    with pytest.raises(bc.DataError, match="limit of 5,000,000"):
        marriage.tidy(np.arange(10_000), np.arange(10_000))


def test_summary_counts_each_kind_of_censoring():
    data = {"l": [1, 1, 2, None, 3, None], "r": [1, 1, 4, 2, None, None], "w": [1, 2, 4, 5, 6, 7]}
    lines = bc.npmle(data, bc.Interval("l", "r", closed="both"), weights="w").summary().splitlines()
    header = next(i for i, line in enumerate(lines) if line.startswith("axis"))
    counts = dict(zip(lines[header].split(), lines[header + 1].split(), strict=True))
    assert counts == {
        "axis": "t1", "exact": "3", "interval": "4",
        "left-censored": "5", "right-censored": "6", "missing": "7"
    }  # fmt: skip
    assert any("[left, right]" in line for line in lines)


def test_summary_counts_zero_as_the_start_of_positive_times(marriage):
    row = next(line for line in marriage.summary().splitlines() if line.startswith("wife"))
    assert row.split() == ["wife", "39", "12", "19", "7", "23"]


def test_names_stay_text_in_html():
    html = bc.npmle({"t": [1]}, bc.Exact("t", name="<b>"))._repr_html_()
    assert "&lt;b&gt;" in html
    assert "<b>" not in html


def test_a_fit_is_immutable_and_pickles(marriage):
    with pytest.raises(dataclasses.FrozenInstanceError):
        marriage.loglik = 0
    marriage.survival_bounds(17, 18)
    stored = pickle.dumps(marriage)
    assert b"Maximisers" not in stored
    options = {"bounds": True, "inference": "information"}
    assert pickle.loads(stored).tidy(**options).equals(marriage.tidy(**options))


def test_dates_come_back_as_dates():
    days = [dt.date(2020, 1, day) for day in (1, 5, 9, 20)]
    fit = bc.npmle({"l": days[:3], "r": [days[1], days[2], None]}, ("l", "r"))
    assert fit.masses()["t1_right"].to_list() == [days[1], days[2], None]
    assert fit.survival(days[1]) == pytest.approx(2 / 3)
    assert fit.marginal(0).quantile(0.5) == days[2]
    assert fit.tidy()["t1"].to_list() == days[1:3]


def test_limits_that_differ_by_rounding_warn():
    with pytest.warns(bc.DataWarning, match="differ only by rounding"):
        bc.npmle({"l": [0, 0.3], "r": [0.1 + 0.2, 1]}, ("l", "r"))
