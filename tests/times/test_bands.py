import operator
from datetime import date

import numpy as np
import pandas as pd
import polars as pl
import pytest

import bicens as bc
from bicens._times.intervals import read_intervals

INF = np.inf


def read(cells, **settings):
    (found,) = read_intervals(pl.DataFrame({"age": cells}), [bc.Interval("age", **settings)])
    return list(zip(found.left.tolist(), found.right.tolist(), strict=True)), found.closed


@pytest.mark.parametrize(
    ("cells", "limits", "closed"),
    [
        (["(2, 5]", "(2,5]", "]2;5]", "（２，５］"], (2, 5), "right"),
        (["[2, 5)", "[2;5[", "2 to <5", "2 to under 5 years"], (2, 5), "left"),
        (["[2, 5]"], (2, 5), "both"),
        (["0.5-1.5", "0,5 – 1,5", "(0,5; 1,5]", "5e-1 to 1.5"], (0.5, 1.5), "right"),
        (["-2.5--1", "-2.5 - -1"], (-2.5, -1), "right"),
        (["6+", "> 6", "(6,Inf]", "(6, NA)", "over 6", "6+ years"], (6, INF), "right"),
        (["≥6", ">=6", "6 and over", "6 years or more"], (6, INF), "left"),
        (["<0.5", "under .5"], (-INF, 0.5), "left"),
        (["≤0.5", "<= 0.5", "(-inf, 0.5]"], (-INF, 0.5), "right"),
        (["(1e+03,2e+03]", "($1,000, $2,000]"], (1000, 2000), "right"),
        (["(1970-01-02, 1970-01-05]"], (1, 4), "right"),
        (["[1970-01, 1970-02)"], (0, 31), "left"),
        (["7", "[7,7]"], (7, 7), "right"),
        (["NA", "", None, "n/a"], (-INF, INF), "right"),
    ],
)
def test_spellings(cells, limits, closed):
    for cell in cells:
        assert read([cell]) == ([limits], closed), cell


@pytest.mark.parametrize(
    "cells",
    [
        ["15-24", "25-34"],
        ["15-24", "(2, 5]", "6+", "<0.5"],
        ["15-24", "25+"],
        ["0.5-0.9", "1.0-1.4"],
        ["$0-$9,999", "$10,000+"],
    ],
)
def test_bands_that_may_count_completed_units_need_an_answer(cells):
    with pytest.raises(bc.DataError, match=r"may mean \[.*completed=True.*closed='both'"):
        read(cells)


def test_each_answer():
    cells = ["<15", "15-24", "25-34", "35+"]
    with pytest.raises(bc.DataError, match=r"'15-24' may mean \[15, 25\)"):
        read(cells)
    assert read(cells, completed=True) == ([(-INF, 15), (15, 25), (25, 35), (35, INF)], "left")
    assert read(cells[1:], closed="both") == ([(15, 24), (25, 34), (35, INF)], "both")
    assert read(cells[1:], closed="right") == ([(15, 24), (25, 34), (35, INF)], "right")
    with pytest.warns(bc.DataWarning, match=r"read as \[15, 24\)"):
        read(cells, closed="left")
    assert read(["0", "≤14", ">64"], completed=True)[0] == [(0, 1), (-INF, 15), (65, INF)]
    assert read(["0.1-0.2", "0.3-0.6"], completed=True)[0] == [(0.1, 0.3), (0.3, 0.7)]
    mixed = ["0.0-0.0", "0.5-0.9", "1-4", "5.1-6.0"]
    assert read(mixed, completed=True)[0] == [(0, 0.1), (0.5, 1), (1, 5), (5.1, 6.1)]
    assert read(["1,000-1,999"], completed=True)[0] == [(1000, 2000)]
    assert read(["1970-01-01 to 1970-01-31"], completed=True)[0] == [(0, 31)]
    assert read(["0-5", "5-10", "10+"]) == ([(0, 5), (5, 10), (10, INF)], "right")
    assert read(["<5", "5-10", "10+"])[1] == "left"
    assert read(["5-10", "10-999"], infinity=999)[0] == [(5, 10), (10, INF)]


@pytest.mark.parametrize(
    ("cells", "message"),
    [
        (["(2,5]", "old"], "row 1 .* 'old', which is not a bracket"),
        (["(2,5]", "2-"], "not a bracket"),
        (["(2,5]", "24-15"], "row 1 .*greater than"),
        (["(2,5]", "(2,2]"], "row 1 .* holds no time"),
        (["(2,5]", "(5,9]", "2020-10-14"], "row 2 .* spreadsheet"),
        (["1-6 months", "1-2 years"], "another unit"),
        (["-14", "15-24"], "negative number or an open band"),
        (["Jan 2020 - Mar 2020"], "how much of a month"),
        (["1,250-1,750"], "ambiguous.*without thousands"),
        (["500-1.000"], "ambiguous"),
        ([1, 2], r"not brackets.*Exact\('age'\)"),
    ],
)
def test_refusals(cells, message):
    with pytest.raises(bc.DataError, match=message):
        read(cells)


def test_rows_overlap_exactly_when_their_brackets_do():
    rng = np.random.default_rng(0)
    points = np.arange(0, 4.5, 0.5)
    tests = {"(": operator.gt, "[": operator.ge, ")": operator.lt, "]": operator.le}
    for _ in range(60):
        rows = [
            (rng.choice(list("([")), low, high, rng.choice(list(")]")))
            if low < high
            else ("[", low, high, "]")
            for low, high in np.sort(rng.integers(0, 5, (5, 2)))
        ]
        holds = np.array(
            [tests[a](points, low) & tests[b](points, high) for a, low, high, b in rows]
        )
        limits, closed = read([f"{a}{low},{high}{b}" for a, low, high, b in rows])
        left, right = np.array(limits).T
        exact = left == right
        touches = (exact | (closed != "right"))[:, None] & (exact | (closed != "left"))
        starts_in_time = (left[:, None] < right) | ((left[:, None] == right) & touches)
        assert ((starts_in_time & starts_in_time.T) == holds @ holds.T).all(), rows


def test_a_plus_that_may_be_a_top_code():
    cells = ["0", "1", "2", "3+"]
    with pytest.warns(bc.DataWarning, match="more than 3.*closed='left'"):
        read(cells)
    assert read(cells, closed="left") == ([(0, 0), (1, 1), (2, 2), (3, INF)], "left")
    assert read([*cells, "4"])[1] == read(cells, closed="right")[1] == "right"


def test_limits_of_detection_are_apart_from_values_at_the_limit():
    fit = bc.npmle({"x": ["<0.5", "0.5", "10", ">10"]}, bc.Interval("x"))
    assert fit.masses()["mass"].to_list() == pytest.approx([0.25] * 4)


def test_the_fit_is_that_of_two_columns():
    rng = np.random.default_rng(0)
    bands = pd.cut(rng.uniform(0, 12, 200), [0, 2, 5, 9, INF])
    group = rng.integers(0, 2, 200)
    twin = {"l": [band.left for band in bands], "r": [band.right for band in bands], "g": group}
    text = pl.DataFrame({"age": list(map(str, bands)), "g": group})
    for data in (pd.DataFrame({"age": bands, "g": group}), text, text.lazy()):
        for by in (None, "g"):
            fit = bc.npmle(data, bc.Interval("age"), by=by)
            assert fit.tidy().equals(bc.npmle(twin, ("l", "r"), by=by).tidy())


@pytest.mark.parametrize(
    "spell", ["{:%Y-%m}".format, "{:%b %Y}".format, lambda day: f"{day.year}Q{day.month // 3 + 1}"]
)
def test_months_and_quarters_give_the_fit_of_their_first_days(spell, tmp_path):
    days = [date(2020, month, 1) for month in (1, 4, 7, 10)]
    twin = {"l": [days[0], days[0], days[1], days[2]], "r": [days[1], days[2], days[3], None]}
    text = {name: [day and spell(day) for day in column] for name, column in twin.items()}
    pl.DataFrame(text).write_csv(tmp_path / "data")
    expected = bc.npmle(twin, ("l", "r"))
    for data in (text, bc.read(tmp_path / "data")):
        fit = bc.npmle(data, ("l", "r"))
        assert fit.masses().equals(expected.masses())
        assert fit.survival(spell(days[1])) == expected.survival(days[1])
