from datetime import date, datetime, timedelta

import numpy as np
import polars as pl
import pytest

import bicens as bc
from bicens._frames.tables import as_frame
from bicens._times.intervals import read_intervals

INF = np.inf


def limits(time=("l", "r"), **columns):
    return read_intervals(as_frame(columns), [time])[0]


def rows(time=("l", "r"), **columns):
    found = limits(time, **columns)
    return list(zip(found.left.tolist(), found.right.tolist(), strict=True))


def test_open_ends():
    found = rows(l=[None, np.nan, -INF, 1, 2], r=[1, None, INF, np.nan, 2])
    assert found == [(-INF, 1), (-INF, INF), (-INF, INF), (1, INF), (2, 2)]
    assert rows(l=[1], r=[None]) == [(1, INF)]
    assert rows(l=["1", " NA"], r=["Inf", "2.5"]) == [(1, INF), (-INF, 2.5)]
    assert rows(l=[date(1970, 1, 3)], r=[INF]) == [(2, INF)]


def test_limits_are_copies_without_negative_zero():
    values = np.array([-0.0, np.nan])
    found = limits(l=values, r=values)
    assert not np.signbit(found.left[0]) and not np.shares_memory(found.left, values)
    assert np.isnan(values[1])


def test_a_code_for_infinity_in_each_type():
    coded = rows(bc.Interval("l", "r", infinity=100), l=[-100, 99], r=[5, 999])
    assert coded == [(-INF, 5), (99, INF)]
    end = date(9999, 12, 31)
    assert rows(bc.Interval("l", "r", infinity=end), l=[date(1970, 1, 1)], r=[end]) == [(0, INF)]
    long = timedelta(999)
    assert rows(bc.Interval("l", "r", infinity=long), l=[-long], r=[long]) == [(-INF, INF)]
    with pytest.raises(bc.DataError, match="infinity is of the wrong type"):
        rows(bc.Interval("l", "r", infinity=100), l=[end], r=[end])


@pytest.mark.parametrize(
    "settings",
    [{"infinity": x} for x in (0, -1, np.nan, True, "100")] + [{"closed": "no"}, {"name": 1}],
)
def test_bad_settings(settings):
    with pytest.raises(bc.DataError, match=next(iter(settings))):
        bc.Interval("l", "r", **settings)


@pytest.mark.parametrize(
    ("left", "right", "message"),
    [
        ([1, 5.0], [2, 3], r"row 1 \(0-based\): left end 5 is greater than right end 3\."),
        ([date(2020, 2, 1)], [date(2020, 1, 1)], "2020-02-01 is greater than right end 2020-01-01"),
        ([INF], [None], "left limit at infinity"),
        ([None], [-INF], "right limit at infinity"),
        (["1", "x", "2"], [3, 3, 3], r"'l' holds text.*row 1 \(0-based\) is 'x'"),
        (["01/02/2020"], ["03/04/2020"], "day and month is ambiguous.*dates='dmy'"),
        ([date(2020, 1, 1), INF], [None, None], "row 1 .* is infinite"),
        ([None, None], ["3 days", "-∞"], "row 1 .* is infinite"),
        ([], [], "no rows"),
    ],
)
def test_bad_limits(left, right, message):
    with pytest.raises(bc.DataError, match=message):
        rows(l=left, r=right)


def test_one_column_settles_the_day_and_month_of_the_other():
    assert rows(l=["01/02/1970"], r=["13/02/1970"]) == [(31, 43)]


def test_a_date_beside_datetimes_is_midnight():
    found = limits(l=[date(2020, 1, 1)], r=[datetime(2020, 1, 1, 8)])
    assert found.scale.to_values(found.left[0]) == datetime(2020, 1, 1)


@pytest.mark.parametrize(
    "flags",
    [
        [True, False, None],
        [1, 0, None],
        [1.0, 0.0, np.nan],
        ["YES", " no", ""],
        ["T", "F", "NA"],
        ["y", "0", None],
        pl.Series(["Yes", "No", None], dtype=pl.Categorical),
    ],
)
def test_flags(flags):
    columns = {"t": [1, 2, None], "e": flags}
    assert rows(bc.RightCensored("t", "e"), **columns) == [(1, 1), (2, INF), (-INF, INF)]
    assert rows(bc.CurrentStatus("t", "e"), **columns) == [(-INF, 1), (2, INF), (-INF, INF)]


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ([1, 2], r"row 1 .* is 2.*1/2 coding.*pl.col\('e'\) == 2"),
        (["no", "dead"], r"row 1 .*pl.col\('e'\) == 'dead'"),
        ([1, None], "row 1 .* is null"),
    ],
)
def test_bad_flags(flags, message):
    with pytest.raises(bc.DataError, match=message):
        rows(bc.RightCensored("t", "e"), t=[1, 2], e=flags)


def test_exact_times_and_entry():
    found = limits(bc.Exact("t", entry="e"), t=[3, None, 4], e=[1, 2, None])
    assert (found.left.tolist(), found.entry.tolist()) == ([3, -INF, 4], [1, 2, -INF])
    assert found.columns == ("t",)
    assert found.take(np.array([2])).entry.tolist() == [-INF]
    with pytest.raises(bc.DataError, match=r"row 0 .* enters at or after"):
        limits(bc.Exact("t", entry="e"), t=[3], e=[3])
    with pytest.raises(bc.DataError, match="is infinite"):
        limits(bc.Exact("t"), t=[INF])


@pytest.mark.parametrize("kind", [bc.RightCensored, bc.CurrentStatus])
def test_a_row_cannot_be_censored_before_it_enters(kind):
    with pytest.raises(bc.DataError, match=r"row 2 .* enters after it was last seen"):
        limits(kind("t", "d", entry="e"), t=[4, None, 2], d=[0, 0, 0], e=[4, 4, 4])


@pytest.mark.parametrize("other", [pl.Float32, pl.Float64])
def test_a_code_for_infinity_is_found_in_single_precision(other):
    left, right = pl.Series([1, 2], dtype=other), pl.Series([3, 1e12], dtype=pl.Float32)
    assert limits(bc.Interval("l", "r", infinity=1e12), l=left, r=right).right.tolist() == [3, INF]


def test_axis_names():
    frame = pl.DataFrame({"t": [1]})
    named = read_intervals(frame, [bc.Exact("t", name="wife"), bc.Exact("t")])
    assert [each.name for each in named] == ["wife", "t2"]
    with pytest.raises(bc.DataError, match="Two times are named 't2'"):
        read_intervals(frame, [bc.Exact("t", name="t2"), bc.Exact("t")])


@pytest.mark.parametrize("function", [bc.npmle, bc.maximal_intersections])
@pytest.mark.parametrize("other", [0.1 + 0.2, 2020.3 - 2020, float(np.float32(0.3))])
def test_limits_that_differ_by_rounding_warn(other, function):
    with pytest.warns(bc.DataWarning, match=f"{other!r}.*only by rounding"):
        function({"l": [0, other], "r": [0.3, 1]}, ("l", "r"))


def test_limits_that_are_merely_close_do_not_warn(recwarn):
    bc.npmle(bc.simulate.case2(200_000, d=1), ("l1", "r1"))
    for left, right in ([[2**53 - 1, -1e308], [2**53, 1e308]], [[1.0], [1.0000001]], [[None]] * 2):
        bc.npmle({"l": left, "r": right}, ("l", "r"))
    assert not recwarn


def test_three_codes_are_not_passed_off_as_one_event_and_censoring():
    with pytest.raises(bc.DataError, match=r"competing risks.*overstates.*!= 0"):
        rows(bc.RightCensored("t", "e"), t=[1, 2, 3], e=[0, 1, 2])


SURV = bc.Surv("t", "u", "s")


def test_r_s_interval_codes():
    # As R stores them, with 1 where time2 is unused.
    coded = {"t": [9, 4, 2, 5, 6, None], "u": [1, 1, 1, 7, None, 1], "s": [0, 1, 2, 3, 3, None]}
    expected = [(9, INF), (4, 4), (-INF, 2), (5, 7), (6, INF), (-INF, INF)]
    assert rows(SURV, **coded) == expected
    twin = pl.DataFrame(expected, {"l": float, "r": float}, orient="row")
    assert bc.npmle(pl.LazyFrame(coded), SURV).masses().equals(bc.npmle(twin, ("l", "r")).masses())
    assert rows(SURV, t=[date(1970, 1, 3)], u=[None], s=["2"]) == [(-INF, 2)]
    assert rows(SURV, t=[0.2, 0.5], u=[1, 1], s=[0, 1]) == [(0.2, INF), (0.5, 0.5)]


@pytest.mark.parametrize(
    ("t", "u", "s", "message"),
    [
        ([1], [2], [4], "'s': row 0 .* R's codes"),
        ([1], [2], [None], "R's codes"),
        ([3], [2], [3], "greater than"),
        ([INF], [None], [1], "infinity"),
        ([None], [5], [2], "only limit in 'u'"),
        ([0, 1], [5, 3], [0, 1], r"RightCensored\('u', 's', entry='t'\)"),
    ],
)
def test_tables_that_are_not_in_r_s_interval_codes(t, u, s, message):
    with pytest.raises(bc.DataError, match=message):
        rows(SURV, t=t, u=u, s=s)
