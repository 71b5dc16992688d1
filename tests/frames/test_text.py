import re
from datetime import UTC, date, datetime, timedelta

import numpy as np
import polars as pl
import pytest

from bicens import DataError
from bicens._frames.date_patterns import is_pattern
from bicens._frames.dates import spell_durations
from bicens._frames.odd_cells import explain_odd_cell
from bicens._frames.text import Spelling, parse_columns

INF = np.inf


def parse(*columns, **spelling):
    series = [pl.Series(f"c{j}", cells, pl.String) for j, cells in enumerate(columns)]
    return parse_columns(series, Spelling(**spelling))[0]


@pytest.mark.parametrize(
    ("cells", "expected"),
    [
        ([" 1", "+2\u00a0", "−3", "007"], [1, 2, -3, 7]),
        (["Inf", "-Inf", "Infinity", "∞", "-∞", "+inf"], [INF, -INF, INF, INF, -INF, INF]),
        ([".a", "1", "NA", ".", "", " ", ".z", "n/a", "NaN", "#N/A"], [None, 1] + [None] * 8),
        ([".5", "5.", "1e3", "1.5E-1"], [0.5, 5, 1000, 0.15]),
        (["1,5", "2", "Inf", "1,5e2"], [1.5, 2, INF, 150]),
        (["1,234.5", "1,200"], [1234.5, 1200]),
        (["1.234,5", "1.200"], [1234.5, 1200]),
        (["1\u202f234,5", "1'000"], [1234.5, 1000]),
        (["1,234,567"], [1234567]),
        (["0,125"], [0.125]),
        (["TRUE", "false", "NA"], [True, False, None]),
        (["9007199254740993", "Inf"], [2**53 + 1, None]),
        (["18446744073709551617"], [2**64 + 1]),
        (["None", " some ", "NA"], ["None", "some", None]),
        (["3 days", "36:00:00", "-0:00:01"], [timedelta(3), timedelta(1.5), timedelta(0, -1)]),
        (["2020-01-31", "Inf"], [date(2020, 1, 31), None]),
        (["Jose\u0301", "Jos\u00e9"], ["Jos\u00e9"] * 2),
        (["01/01/2020"], [date(2020, 1, 1)]),
    ],
)
def test_values(cells, expected):
    assert parse(cells).to_list() == expected


@pytest.mark.parametrize(
    "cell",
    [
        "2024-01-31",
        "2024/1/31",
        "31/01/2024",
        "1/31/2024",
        "31.01.2024",
        "31. 1. 2024",
        "31 Jan 2024",
        "31jan2024",
        "31-JAN-2024",
        "January 31, 2024",
        "Jan. 31st 2024",
    ],
)
def test_dates(cell):
    assert parse([cell]).to_list() == [date(2024, 1, 31)]


@pytest.mark.parametrize(
    ("cell", "expected"),
    [
        ("2024-01-31T13:05:09.25", datetime(2024, 1, 31, 13, 5, 9, 250_000)),
        ("1/31/2024 12:05 AM", datetime(2024, 1, 31, 0, 5)),
        ("1/31/2024 12:05 PM", datetime(2024, 1, 31, 12, 5)),
        ("31JAN2024:13:05:00", datetime(2024, 1, 31, 13, 5)),
        ("2024-01-31 13:05-03:30", datetime(2024, 1, 31, 16, 35, tzinfo=UTC)),
        ("2024-01-31T13:05:00Z", datetime(2024, 1, 31, 13, 5, tzinfo=UTC)),
    ],
)
def test_timestamps(cell, expected):
    assert parse([cell]).to_list() == [expected]


@pytest.mark.parametrize(
    ("cells", "message"),
    [
        (["1.5", "2.5", "1,5"], "row 2 .* '1,5'"),
        (["1", "2", "1,23,4"], "row 2"),
        (["1", "(2)", "3"], "plain number"),
        (["1", "#DIV/0!", "3"], "spreadsheet's error"),
        (["1", "-", "3"], "missing='-'"),
        (["years", "1", "3"], "skip_lines=2"),
        (["13/01/2020", "14/01/2020", "01/13/2020"], "row 2"),
        (["2020-01-31", "2020-02-30"], "row 1 .* valid date"),
        (["31/01/20"], "two digits"),
        (["9007199254740993", "0.5"], "exactly"),
        (["2020-01-01 00:00Z", "2020-01-01 00:00"], "time zones"),
    ],
)
def test_a_column_with_an_odd_cell_stays_text(cells, message):
    assert parse(cells).to_list() == cells
    assert pl.Series([explain_odd_cell(parse(cells))]).str.contains(message)[0]


def test_day_and_month():
    with pytest.raises(DataError, match=r"2020-02-01 or 2020-01-02.*dates='dmy'.*dates='mdy'"):
        parse(["01/02/2020"], ["2020-05-06"])
    with pytest.raises(DataError, match="ambiguous"):
        parse(["01/02/2020"], ["13/02/2020"], ["02/13/2020"])
    assert parse(["01/02/2020"], ["02/13/2020"])[0] == date(2020, 1, 2)
    assert parse(["01/02/2020"], dates="dmy")[0] == date(2020, 2, 1)
    assert parse(["01/02/99", "Inf"], dates="%d/%m/%y").to_list() == [date(1999, 2, 1), None]
    assert parse(["20200131"], dates="%Y%m%d")[0] == date(2020, 1, 31)
    assert parse(["12345"], dates="%Y%m%d")[0] == 12345


@pytest.mark.parametrize(
    ("cell", "neighbour", "usual", "expected"),
    [
        ("1.234", "7", ".", 1.234),
        ("1.234", "7", ",", None),
        ("1.234", "7", None, None),
        ("1.234", "0.5", ",", 1.234),
        ("1.234", "0,5", ",", 1234),
        ("1.234", "0,5", ".", None),
        ("1,234", "7", ".", None),
        ("1,234", "7", ",", None),
        ("1,234", "0,5", ",", 1.234),
        ("1,234", "0.5", ".", 1234),
        ("1,234", "0.5", ",", None),
    ],
)
def test_a_mark_before_three_digits(cell, neighbour, usual, expected):
    if expected is None:
        with pytest.raises(DataError, match=r"decimal mark is ambiguous.*decimal=','"):
            parse([cell], [neighbour], usual_decimal=usual)
    else:
        assert parse([cell], [neighbour], usual_decimal=usual)[0] == expected
    assert parse([cell], [neighbour], usual_decimal=usual, decimal=cell[1])[0] == 1.234


def test_random_values_survive_being_written():
    rng = np.random.default_rng(0)
    floats = (rng.standard_normal(300) * 10.0 ** rng.integers(-30, 30, 300)).tolist()
    for mark in ".,":
        assert parse([repr(x).replace(".", mark) for x in floats]).to_list() == floats
    for dtype in (pl.Duration("ns"), pl.Datetime("ns")):
        times = pl.Series(rng.integers(-(2**62), 2**62, 300)).cast(dtype)
        text = spell_durations(times) if dtype == pl.Duration else times.dt.to_string("%F %T%.f")
        assert parse(text).equals(times)


@pytest.mark.parametrize(
    ("cells", "expected"),
    [
        (["１２", "－３．５", "\u200e7"], [12, -3.5, 7]),
        (["١٢٫٥", "१२"], [12.5, 12]),
        (
            ["２０２０／１／３１", "2020年2月1日", "Fri, 31 Jan 2020"],
            [date(2020, 1, 31), date(2020, 2, 1), date(2020, 1, 31)],
        ),
        (["10²", "1½"], ["10²", "1½"]),
    ],
)
def test_digits_of_any_width_or_script(cells, expected):
    assert parse(cells).to_list() == expected


@pytest.mark.parametrize(
    "cell",
    [
        *("2020-04", "2020/04", "4/2020", "2020m4", "2020M04", "Apr 2020", "APR2020", "2020 April"),
        *("04.2020", "2020年4月", "2020Q2", "2020-q2", "2020 Q2", "Q2 2020", "2 Q 2020"),
    ],
)
def test_a_month_or_a_quarter_is_its_first_day(cell):
    assert parse([cell, "NA"]).to_list() == [date(2020, 4, 1), None]


@pytest.mark.parametrize(
    ("cells", "message"),
    [
        (["2020-01-15", "2020-02-15", "2020-03"], "row 2 .* only the month"),
        (["2020-01", "2020-02", "2020Q3"], "row 2 .* only the quarter"),
        (["2020-01", "2020-02", "2020-13"], "row 2"),
        (["1/2/20", "13/2/20", "2/13/2020"], "years in full"),
        (["1", "2", "<0.5"], r"Interval\('c0'\)"),
        (["1:30", "2:45"], "1:30:00"),
    ],
)
def test_advice(cells, message):
    assert re.search(message, explain_odd_cell(parse(cells)))


@pytest.mark.parametrize(
    ("cells", "first"),
    [
        (["22MAR89", "23APR90"], date(1989, 3, 22)),
        (["22-Mar-89", "Inf"], date(1989, 3, 22)),
        (["3 March 89"], date(1989, 3, 3)),
        (["Mar 22, 89"], date(1989, 3, 22)),
        (["1/2/89", "1/31/89"], date(1989, 1, 2)),
        (["22.03.89"], date(1989, 3, 22)),
        (["89-03-22"], date(1989, 3, 22)),
        (["03/89"], date(1989, 3, 1)),
        (["1989-3", "1989-12"], date(1989, 3, 1)),
        (["Mar-89"], date(1989, 3, 1)),
        (["3/22/89 1:05 PM"], datetime(1989, 3, 22, 13, 5)),
        (["22MAR89:13:05:09"], datetime(1989, 3, 22, 13, 5, 9)),
        (["2001-02", "2002-03"], date(2001, 2, 1)),
    ],
)
def test_the_pattern_advised_for_a_date_reads_it(cells, first):
    (pattern,) = re.findall("dates='(.+?)'", explain_odd_cell(parse(cells)))
    assert is_pattern(pattern)
    assert parse(cells, dates=pattern)[0] == first


def test_each_reading_of_a_short_year_is_shown():
    advice = explain_odd_cell(parse(["01/02/03"]))
    assert re.findall(r"for (\d{4}-\d\d-\d\d)", advice) == [
        "2003-02-01",
        "2003-01-02",
        "2001-02-03",
    ]
    assert [parse([f"1/1/{year}"], dates="%d/%m/%y")[0].year for year in (69, 70)] == [2069, 1970]
    assert parse(["31/01/20"], dates="%d/%m/%Y")[0] == "31/01/20"
    assert parse(["01/02/2020"], ["01/02/20"], dates="%d/%m/%y")[0] == date(2020, 2, 1)
