import datetime

import numpy as np
import polars as pl
import pytest

import bicens as bc

INF = np.inf


def grouped(limits, breaks, **options):
    frame = pl.DataFrame(limits, schema=["l", "r"], orient="row")
    result = bc.group(frame, bc.Interval("l", "r", **options), breaks=breaks)
    return result.select("t1_left", "t1_right").rows()


def test_each_kind_of_time_goes_to_the_smallest_interval_that_holds_it():
    cases = {
        (1.5, 1.5): (1, 2),
        (2.0, 2.0): (1, 2),
        (1.0, 2.0): (1, 2),
        (1.5, 2.5): (1, 3),
        (0.5, 0.5): (-INF, 1),
        (9.0, 9.0): (3, INF),
        (2.5, None): (2, INF),
        (2.0, None): (2, INF),
        (None, None): (-INF, INF),
    }
    assert grouped(list(cases), [1, 2, 3]) == list(cases.values())


def test_closed_ends_on_a_break():
    assert grouped([(2.0, 2.0), (1.0, 2.0)], [1, 2, 3], closed="left") == [(2, 3), (1, 2)]
    assert grouped([(2.0, 2.0), (2.0, 3.0)], [1, 2, 3], closed="both") == [(1, 2), (1, 3)]


def test_a_time_that_misses_a_break_by_rounding_is_on_it():
    assert grouped([(0.1 + 0.2, 0.1 + 0.2)], [0.2, 0.3, 0.4]) == [(0.2, 0.3)]
    assert grouped([(0.6, 0.8)], np.arange(1, 6) * 0.2) == [(3 * 0.2, 0.8)]
    assert grouped([(0.1 + 0.2, 0.1 + 0.2), (0.3, 0.3)], [0.2, 0.3, 0.4]) == [(0.2, 0.3)] * 2


def test_grouping_holds_the_original_and_is_idempotent():
    data, breaks = bc.simulate.rightcens(300), {"t1": [0.5, 1, 2], "t2": np.array([0.7, 1.5])}
    with pytest.warns(bc.DataWarning, match="censored between two breaks"):
        once = bc.group(data.lazy(), ("l1", "r1"), ("l2", "r2"), breaks=breaks)
    assert ((once["t2_left"] <= data["l2"]) & (data["r2"] <= once["t2_right"])).all()
    assert set(once["t2_right"]) == {0.7, 1.5, INF}
    times = ("t1_left", "t1_right"), ("t2_left", "t2_right")
    assert bc.group(once, *times, breaks=breaks).equals(once)


def test_dates_stay_dates():
    days = [datetime.date(2020, month, 1) for month in (1, 3, 6, 9)]
    result = bc.group({"day": days[1::2]}, bc.Exact("day", name="seen"), breaks=days[::2])
    assert result.select("seen_left", "seen_right").rows() == [(days[0], days[2]), (days[2], None)]


@pytest.mark.parametrize(
    ("breaks", "message"),
    [([2, 1], "1 follows 2"), ({"t2": [1]}, "the times are named"), ("1,2", "must be a list")],
)
def test_bad_breaks_are_named(breaks, message):
    with pytest.raises(bc.DataError, match=message):
        grouped([(1.0, 2.0)], breaks)


def test_much_censoring_between_breaks_warns_with_the_size_of_the_bias():
    # 40 of 80 at risk end, against 40 of 100 when the censored count half.
    data = {"t": [1] * 40 + [1.5] * 40 + [5] * 40, "e": [1] * 40 + [0] * 80}
    with pytest.warns(bc.DataWarning, match=r"40 rows of 't1'.*about 0\.10"):
        bc.group(data, bc.RightCensored("t", "e"), breaks=[0, 2, 5])
    assert bc.group(data, bc.RightCensored("t", "e"), breaks=[0, 1.5, 5]).height == 120


def seen_at_visits(true, visits):
    padded = np.c_[np.zeros(len(true)), visits, np.full(len(true), INF)]
    before, rows = (visits < true[:, None]).sum(1), np.arange(len(true))
    return {"l": padded[rows, before], "r": padded[rows, before + 1]}


@pytest.mark.parametrize("closed", ["right", "left", "both"])
def test_visits_that_straddle_breaks_warn_of_the_shift(closed):
    rng = np.random.default_rng(0)
    data = seen_at_visits(rng.exponential(8, 20000), np.cumsum(rng.uniform(1, 3, (20000, 60)), 1))
    with pytest.warns(bc.DataWarning, match=r"raises .* at 2.0 from 0\.7\d+ to 0\.8.*likelihood"):
        bc.group(data, bc.Interval("l", "r", closed=closed), breaks=range(0, 60, 2))


def test_a_shift_downwards_is_told_too():
    rng = np.random.default_rng(0)
    true = 100 - rng.exponential(8, 20000).clip(0, 60)
    data = seen_at_visits(true, 100 - np.cumsum(rng.uniform(1, 3, (20000, 60)), 1)[:, ::-1])
    data["r"] = np.minimum(data["r"], 100)
    with pytest.warns(bc.DataWarning, match=r"lowers .* at 98.0 from 0\.2\d+ to 0\.1"):
        bc.group(data, ("l", "r"), breaks=range(40, 101, 2))


def test_breaks_at_the_visits_bring_no_bias_and_no_warning():
    true = np.random.default_rng(0).exponential(8, 2000)
    data = seen_at_visits(true, np.tile(np.arange(1.0, 31), (2000, 1)))
    fit = bc.npmle(bc.group(data, ("l", "r"), breaks=range(0, 31, 5)), ("t1_left", "t1_right"))
    assert fit.survival(5) == pytest.approx((true > 5).mean())
