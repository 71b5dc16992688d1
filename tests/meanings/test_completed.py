"""Times in completed years, and other intervals [left, right)."""

from datetime import date, timedelta

import numpy as np
import polars as pl
import pytest
from polars.testing import assert_frame_equal

import bicens as bc
from reference import tolerances

INF = np.inf
BANDS = bc.Interval("age", completed=True)


def limits(rows, time):
    """Each row's limits, as `group` gives them on a grid that widens nothing."""
    grouped = bc.group(rows, time, breaks=range(100))
    return grouped.select("t1_left", "t1_right").rows()


@pytest.mark.parametrize(
    ("time", "expected"),
    [
        (bc.Exact("a", completed=True), [(20, 21), (30, 31)]),
        (bc.RightCensored("a", "flag", completed=True), [(20, 21), (30, INF)]),
        (bc.CurrentStatus("a", "flag", completed=True), [(-INF, 21), (30, INF)]),
        (bc.Interval("a", "b", completed=True), [(20, 25), (30, INF)]),
        (bc.Surv("a", "b", "code", completed=True), [(20, 25), (-INF, 31)]),
        (BANDS, [(20, 25), (30, INF)]),
    ],
)
def test_every_kind_of_time_takes_completed_units_and_stays_missing(time, expected):
    rows = {"a": [20, 30, None], "b": [24, None, None], "flag": [1, 0, None], "code": [3, 2, None]}
    rows["age"] = ["20-24", "30+", None]
    assert limits(rows, time) == [*expected, (-INF, INF)]
    assert bc.npmle(rows, time).masses()["t1_closed"][0] in ("left", "none")


@pytest.mark.parametrize("start", [date(2020, 1, 1), timedelta(3)])
def test_dates_and_durations_count_completed_days(start):
    fit = bc.npmle({"t": [start]}, bc.Exact("t", completed=True))
    assert fit.masses().row(0)[:2] == (start, start + timedelta(1))


def test_a_fraction_is_no_completed_unit():
    with pytest.raises(bc.DataError, match=r"'t': row 1 .* not a whole number"):
        bc.npmle({"t": [1, 2.5]}, bc.Exact("t", completed=True))


def test_a_missing_bracket_does_not_spoil_a_regression():
    random = np.random.default_rng(0)
    x = random.integers(0, 2, 200)
    lows = (np.minimum(random.gamma(4, 5, 200) * np.exp(0.3 * x), 50) // 10 * 10).astype(int)
    bands = [f"{low}-{low + 9}" if low < 50 else "50+" for low in lows]
    rows = pl.DataFrame({"x": x, "age": [None, *bands[1:]]})
    fits = [bc.icreg(it, BANDS, "x", baseline="lognormal") for it in (rows, rows[1:])]
    assert fits[0].coef["x"] == pytest.approx(fits[1].coef["x"])


def test_strict_limits_leave_out_the_events_at_the_time():
    rows = {"s": [1, 2, 2, 3], "t": [1, 1, 2, 2], "why": [1, 1, 2, 1]}
    times = bc.Exact("s"), bc.Exact("t")
    for fit in (bc.npmle(rows, *times), bc.dabrowska(rows, *times)):
        assert fit.cdf(2, INF, strict=True) == pytest.approx(0.25)
        assert fit.survival(2, 2, strict=True) == pytest.approx(0.5)
        assert fit.tidy([2], [2], strict=True).row(0) == pytest.approx((2, 2, 0.5))
        assert fit.marginal(0).survival(2, strict=True) == pytest.approx(0.75)
        assert fit.marginal(0).tidy([3], of="cdf", strict=True).row(0) == pytest.approx((3, 0.75))
        column = fit.cdf(pl.col("s"), INF, strict=True)
        assert pl.DataFrame(rows).select(column).to_series().to_list() == pytest.approx(
            [0, 0.25, 0.25, 0.75]
        )
    incidence = bc.cumulative_incidence(rows, times[0], "why").tidy([2], strict=True)
    assert incidence["estimate"].to_list() == [0.25, 0]


def life_table(seed=0, n=400):
    """Two ages in whole years, with late entry, a covariate, a cause and a design."""
    random = np.random.default_rng(seed)
    x = random.integers(0, 2, n)
    columns = {"x": x, "psu": np.arange(n) % 40}
    for axis in "12":
        age = np.floor(random.gamma(4, 1.5, n) * np.exp(-0.2 * x))
        asked = random.integers(2, 11, n)
        columns[f"l{axis}"] = np.minimum(age, asked)
        columns[f"r{axis}"] = np.where(age < asked, age + 1, INF)
    columns["entry"] = np.minimum(random.integers(0, 5, n), columns["l1"]) * (
        random.random(n) < 0.6
    )
    columns["why"] = random.integers(1, 3, n) * np.isfinite(columns["r1"])
    return pl.DataFrame(columns)


def both_ways(axis="1", **options):
    return [bc.Interval(f"l{axis}", f"r{axis}", closed=it, **options) for it in ("left", "right")]


@pytest.mark.parametrize("inference", ["information", "likelihood", "bootstrap"])
@pytest.mark.parametrize("design", [{}, {"cluster": "psu"}])
@pytest.mark.parametrize("entry", [None, "entry"])
def test_left_closed_curves_mirror_right_closed_ones(inference, design, entry):
    left, right = (bc.npmle(life_table(), it, **design) for it in both_ways(entry=entry))
    assert left.loglik == pytest.approx(right.loglik)
    asked = {"inference": inference, "n_boot": 30, "seed": 1}
    found = left.tidy([3, 6], bounds=True, strict=True, **asked)
    assert_frame_equal(found, right.tidy([3, 6], bounds=True, **asked), **tolerances(absolute=1e-5))
    assert found["conf_low"].null_count() == 0
    assert_frame_equal(*(it.marginal(0).quantiles(**asked) for it in (left, right)))
    assert_frame_equal(*(it.marginal(0).restricted_mean(8) for it in (left, right)))


def test_left_closed_pairs_and_causes_mirror_right_closed_ones():
    rows = life_table()
    left, right = (bc.npmle(rows, *it) for it in zip(both_ways(), both_ways("2"), strict=True))
    assert left.covariance(3, [3, 4], strict=True) == pytest.approx(right.covariance(3, [3, 4]))
    assert left.cdf_bounds(4, 5, strict=True) == pytest.approx(right.cdf_bounds(4, 5))
    left, right = (bc.cumulative_incidence(rows, it, "why") for it in both_ways())
    asked = {"inference": "information", "bounds": True}
    assert_frame_equal(left.tidy([3, 6], strict=True, **asked), right.tidy([3, 6], **asked))


@pytest.mark.parametrize("entry", [None, "entry"])
def test_left_closed_regressions_and_tests_mirror_right_closed_ones(entry):
    rows, times = life_table(), both_ways(entry=entry)
    left, right = (bc.compare_groups(rows, it, by="x") for it in times)
    assert left.statistic == pytest.approx(right.statistic)
    for baseline in ("cox", "spline"):
        left, right = (bc.icreg(rows, it, "x", baseline=baseline) for it in times)
        assert_frame_equal(left.tidy(), right.tidy(), **tolerances(absolute=1e-6))
        assert_frame_equal(
            *(it.predict({"x": [1]}, [3, 6]) for it in (left, right)), **tolerances(absolute=1e-6)
        )
        assert_frame_equal(*(it.baseline() for it in (left, right)), **tolerances(absolute=1e-6))
        assert left.goodness_of_fit().statistic == pytest.approx(right.goodness_of_fit().statistic)


def test_an_undetermined_value_at_a_birthday_points_to_strict():
    fit = bc.npmle(life_table(), both_ways()[0])
    reasons = fit.tidy([4, 4.5], inference="information")["reason"]
    assert "strict=True" in reasons[0] and "maximisers" in reasons[1]


def test_the_median_and_the_band_of_completed_ages_are_narrow():
    # Of 2,000 ages half are under 25, give or take 1.1%, and each year holds 5%. So the
    # median may lie anywhere in the year before 25, or in the year after.
    fit = bc.npmle({"age": [str(age) for age in range(15, 35) for _ in range(100)]}, BANDS)
    median = fit.marginal(0).quantiles([0.5])
    assert median.select("conf_low", "estimate", "conf_high").row(0) == (24, 25, 26)
    shaded = [path for each in fit.plot().collections for path in each.get_paths()]
    assert not any(path.contains_point((17.5, 0.3)) for path in shaded)


def interviews(n=40_000):
    """Ages at marriage and at interview in completed years. By 25, 75.3% have married."""
    random = np.random.default_rng(0)
    wed, asked = 15 + random.gamma(2.5, 3, n), random.uniform(15, 26, n)
    rows = pl.DataFrame({"wed": np.where(wed < asked, wed // 1, np.nan), "asked": asked // 1})
    return rows.fill_nan(None)


@pytest.mark.parametrize("estimator", [bc.npmle, bc.icreg])
def test_the_year_of_the_interview_is_warned_of(estimator):
    age, has_married = pl.coalesce("wed", "asked"), pl.col("wed").is_not_null()
    for time in (bc.RightCensored(age, has_married, completed=True), (age, pl.col("wed") + 1)):
        with pytest.warns(bc.DataWarning) as caught:
            estimator(interviews(2000), time)
        assert "censored at 25" in str(caught[0].message)


def test_the_recipe_for_the_year_of_the_interview_is_unbiased():
    from scipy.stats import gamma

    in_whole_year = (pl.col("wed") < pl.col("asked")).fill_null(False)
    time = bc.RightCensored(pl.min_horizontal("wed", "asked"), in_whole_year, completed=True)
    ages = np.arange(17, 26)
    table = bc.npmle(interviews(), time).tidy(ages, of="cdf", strict=True, inference="information")
    errors = (table["estimate"] - gamma.cdf(ages - 15, 2.5, scale=3)) / table["std_error"]
    assert errors.abs().max() < 2.5 and table["std_error"].max() < 0.007


def test_completed_ages_at_inspection_are_sent_to_the_middle_of_their_year():
    from scipy.stats import gamma

    rows = interviews().with_columns(married=pl.col("wed").is_not_null())
    with pytest.warns(bc.DataWarning, match=r"pl.col\('asked'\) \+ 0.5"):
        bc.npmle(rows, bc.CurrentStatus("asked", "married", completed=True))
    fit = bc.npmle(rows, bc.CurrentStatus(pl.col("asked") + 0.5, "married"))
    ages = np.arange(17.5, 26)
    assert fit.cdf(ages) == pytest.approx(gamma.cdf(ages - 15, 2.5, scale=3), abs=0.02)


def test_a_life_table_is_not_called_finely_spread_and_has_greenwoods_errors():
    random = np.random.default_rng(0)
    age, asked = np.floor(random.gamma(4, 6, 3000)) + 10, random.integers(15, 80, 3000)
    rows = {"left": np.minimum(age, asked), "right": np.where(age < asked, age + 1, INF)}
    rows |= {"t": np.minimum(age + 1, asked), "ended": age < asked}
    table = bc.npmle(rows, ("left", "right")).tidy([30], inference="information")
    exact = bc.npmle(rows, bc.RightCensored("t", "ended")).tidy([30], inference="information")
    assert_frame_equal(table, exact)
    rows["why"] = rows["ended"] * random.integers(1, 3, 3000)
    incidence = bc.cumulative_incidence(rows, ("left", "right"), "why")
    assert incidence.tidy([30], inference="information")["std_error"].null_count() == 0
