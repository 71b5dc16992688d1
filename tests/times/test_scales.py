import pickle
from datetime import UTC, date, datetime, timedelta
from decimal import Decimal
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd
import polars as pl
import pytest

from bicens import DataError
from bicens._times.scales import Scale

NOW = 1_750_000_000_000_000_000


def ticks(values, dtype):
    return pl.Series("t", values, pl.Int64).cast(dtype)


COLUMNS = {
    "float": pl.Series([-1e300, 5e-324, 0.1, 1e300]),
    "single": pl.Series([0.1, 0.3, 16777218.0], dtype=pl.Float32),
    "date": pl.Series([date(1, 1, 1), date(1969, 12, 31), date(9999, 12, 31)]),
    "microseconds": ticks([-1, NOW // 1000, NOW // 1000 + 1], pl.Datetime("us")),
    "far datetime": pl.Series([datetime(1700, 1, 1, 0, 0, 1), datetime(9999, 12, 31)]),
    "nanoseconds": ticks([NOW, NOW + 1, NOW + 10**15], pl.Datetime("ns")),
    "zoned": ticks([0, 1_761_440_400_000, 1_761_440_400_001], pl.Datetime("ms", "Europe/Oslo")),
    "duration": pl.Series([timedelta(-1), timedelta(microseconds=1), timedelta(9000, 7)]),
    "long duration": ticks([0, 10**9, 3 * 10**18], pl.Duration("ns")),
    "decimal": pl.Series(["-0.30", "0.10", "99.99"]).cast(pl.Decimal(4, 2)),
    "wide decimal": pl.Series(["0.1", "12345.678"]).cast(pl.Decimal(38, 18)),
    "long decimal": pl.Series([Decimal("1.000000000000000001"), Decimal("1.000000000000000002")]),
    "large integers": pl.Series([NOW, NOW + 1, NOW + 5]),
    "lowest integers": pl.Series([-(2**63), -(2**63) + 1]),
    "unsigned": pl.Series([2**64 - 2, 2**64 - 1], dtype=pl.UInt64),
}


@pytest.mark.parametrize("column", COLUMNS.values(), ids=COLUMNS)
def test_times_keep_their_order_and_come_back_as_they_were(column):
    scale = pickle.loads(pickle.dumps(Scale.of([column])))
    numbers = scale.read(column)
    assert (np.diff(numbers) > 0).all()
    back = scale.to_series("t", numbers)
    assert back.dtype == column.dtype and back.equals(column)
    assert scale.to_numbers(column).tolist() == numbers.tolist()
    assert scale.to_numbers(scale.to_values(numbers)).tolist() == numbers.tolist()
    assert scale.to_numbers(scale.to_values(numbers[1])) == numbers[1]
    ends = scale.to_series("t", np.array([-np.inf, np.inf])).to_list()
    assert ends == ([-np.inf, np.inf] if column.dtype.is_float() else [None, None])
    assert scale.to_numbers([-np.inf, np.inf]).tolist() == [-np.inf, np.inf]
    assert scale.is_calendar == (column.dtype in (pl.Date, pl.Datetime))


@pytest.mark.parametrize("dtype", [pl.Int64, pl.Datetime("ns"), pl.Duration("ns")])
def test_a_query_compares_with_each_limit_as_the_exact_times_do(dtype):
    rng = np.random.default_rng(0)
    for _ in range(40):
        step, start = 10 ** int(rng.integers(0, 4)), int(rng.integers(-(2**62), 2**62)) | 1
        times = start + step * rng.integers(0, 2 ** int(rng.integers(3, 50)), 6)
        queries = np.concatenate([times - 1, times, times + 1])
        scale = Scale.of([ticks(times, dtype)])
        limits, asked = scale.read(ticks(times, dtype)), scale.to_numbers(ticks(queries, dtype))
        assert (np.sign(asked[:, None] - limits) == np.sign(queries[:, None] - times)).all()


def test_a_query_between_two_days_stays_between_them():
    scale = Scale.of([COLUMNS["date"]])
    day = (date(2020, 1, 2) - date(1970, 1, 1)).days
    assert day - 1 < scale.to_numbers(np.datetime64("2020-01-01T23:59:59.999999999")) < day
    assert day < scale.to_numbers(pd.Timestamp("2020-01-02 00:00:00.000000001")) < day + 1
    assert scale.to_values(day - 0.25) == date(2020, 1, 1)


def test_a_large_integer_query_does_not_round_up_to_a_limit():
    scale = Scale.of([pl.Series([0, 2**60])])
    assert scale.to_numbers([2**60 - 1, 0.5]).tolist() == [2**60 - 128, 0.5]
    assert scale.to_numbers(2**70 - 1) < 2.0**70


def test_queries_keep_their_shape_in_any_spelling():
    scale = Scale.of([COLUMNS["date"]])
    grid = np.array([["1970-01-02"], ["1970-01-04"]])
    for times in (grid, grid.astype("M8[D]"), grid.astype("M8[s]"), grid.astype("M8[D]").tolist()):
        assert scale.to_numbers(times).tolist() == [[1], [3]]
    assert scale.to_numbers([date(1970, 1, 2), np.inf, "3 Jan 1970"]).tolist() == [1, np.inf, 2]
    assert scale.to_numbers(pd.Series(pd.to_datetime(["1970-01-02"]))).tolist() == [1]
    assert scale.to_numbers([]).shape == (0,)
    assert np.isnan(scale.to_numbers(None))
    assert Scale().to_numbers(range(3)).tolist() == [0, 1, 2]


def test_decimals_and_single_precision_meet_the_floats_that_print_alike():
    for name in ("decimal", "wide decimal", "single"):
        scale = Scale.of([COLUMNS[name]])
        assert 0.1 in scale.read(COLUMNS[name])
        assert [scale.to_numbers(t) for t in (0.1, Decimal("0.1"), np.float32(0.1))] == [0.1] * 3
    scale = Scale.of([COLUMNS["decimal"]])
    assert scale.to_numbers(Decimal("0.0999999999999999999999999")) < 0.1
    assert scale.to_values(1000.0) == Decimal(1000)


def test_durations_are_days_whatever_their_unit():
    columns = [ticks([43_200_000], pl.Duration("ms")), ticks([86_400 * 10**11], pl.Duration("ns"))]
    scale = Scale.of(columns)
    assert [scale.read(column)[0] for column in columns] == [0.5, 100]
    assert scale.has_zero and scale.to_numbers(np.timedelta64(2, "W")) == 14
    assert not Scale.of([COLUMNS["large integers"]]).has_zero


def test_time_zones_compare_as_instants():
    scale = Scale.of([COLUMNS["zoned"]])
    tokyo = datetime(1970, 1, 1, 9, tzinfo=ZoneInfo("Asia/Tokyo"))
    assert scale.to_numbers([tokyo, datetime(1970, 1, 1, tzinfo=UTC)]).tolist() == [0, 0]
    assert scale.to_values(0.0).tzinfo == ZoneInfo("Europe/Oslo")


@pytest.mark.parametrize(
    ("name", "query"),
    [
        ("date", 18000),
        ("date", "soon"),
        ("date", "18000"),
        ("float", np.datetime64("2020-01-01")),
        ("float", timedelta(1)),
        ("float", True),
        ("float", 1j),
        ("float", [[1, 2], [3]]),
        ("duration", date(2020, 1, 1)),
        ("zoned", datetime(2020, 1, 1)),
        ("microseconds", datetime(2020, 1, 1, tzinfo=UTC)),
    ],
)
def test_a_query_of_another_type_is_refused(name, query):
    with pytest.raises(DataError, match="Times on this axis must be"):
        Scale.of([COLUMNS[name]]).to_numbers(query)


@pytest.mark.parametrize(
    ("columns", "message"),
    [
        ([pl.Series([0, 1, 2**62 + 1])], "too many digits"),
        ([ticks([1, NOW], pl.Datetime("ns"))], "coarser unit"),
        ([pl.Series([2**53 + 1]), pl.Series([0.5])], "row 0.*2\\^53"),
        ([COLUMNS["long decimal"], pl.Series([0.5])], "more digits"),
        ([COLUMNS["date"], COLUMNS["float"]], "cannot be compared"),
        ([COLUMNS["zoned"], COLUMNS["date"]], "cannot be compared"),
        ([pl.Series([True])], "not times"),
    ],
)
def test_what_cannot_be_exact_is_refused(columns, message):
    with pytest.raises(DataError, match=message):
        scale = Scale.of(columns)
        for column in columns:
            scale.read(column)
