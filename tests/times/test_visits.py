from datetime import date

import numpy as np
import polars as pl
import pytest

import bicens as bc


def limits(results, days=None, **settings):
    visits = {"id": [1] * len(results), "day": days or range(len(results)), "seen": results}
    return bc.intervals(visits, id="id", time="day", occurred="seen", **settings).row(0)[1:]


def test_last_negative_and_first_positive():
    assert limits([0, 0, 1, 1]) == (1, 2)
    assert limits([0, 0]) == (1, None)
    assert limits([1, 1]) == (None, 0)
    assert limits([0, None, np.nan, 1, None]) == (0, 3)
    assert limits([None, None]) == (None, None)
    assert limits(["Positive", "NA", "neg", ""], [9, None, 2, 5]) == (2, 9)
    assert limits([0, 1], ["31/01/2020", "01/02/2020"]) == (date(2020, 1, 31), date(2020, 2, 1))


def test_a_negative_after_a_positive():
    results = [0, 1, 0, 1]
    message = r"row 2 .* id = 1 was positive at 1.*reversals='first'.*reversals='last'"
    with pytest.raises(bc.DataError, match=message):
        limits(results)
    assert [limits(results, reversals=way) for way in ("first", "last")] == [(0, 1), (2, 3)]
    assert limits([0, 1, 0], reversals="last") == (2, None)
    same_day = [0, 5, 5, 9]
    with pytest.raises(bc.DataError, match="add the member's column"):
        limits(results, same_day)
    assert [limits(results, same_day, reversals=way) for way in ("first", "last")] == [
        (0, 5),
        (5, 9),
    ]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"id": [1, None]}, "'id': row 1 .* no subject"),
        ({"day": [1, None]}, "'day': row 1 .* has a result"),
        ({"day": [1, np.inf]}, "infinite"),
        ({"day": ["baseline", "3"]}, "not times"),
        ({"day": [True, False]}, "not times"),
        ({"seen": [1, 2]}, "1/2 coding"),
        ({"left": [0, 0]}, "second column named 'left'"),
    ],
)
def test_refusals(change, message):
    visits = {"id": [1, 1], "day": [1, 2], "seen": [0, 1]} | change
    with pytest.raises(bc.DataError, match=message):
        bc.intervals(visits, id="id", time="day", occurred="seen")


def test_columns_that_describe_the_subject_are_kept():
    visits = {
        "id": ["b", "a", "b", "a"],
        "day": [1, 1, 2, 2],
        "seen": [0, 0, 1, 0],
        "arm": [1, 2, 1, 2],
        "age": [None, 50, 60, None],
        "pulse": [70, 70, 71, 70],
    }
    table = bc.intervals(visits, id="id", time="day", occurred=pl.col("seen") == 1)
    assert table.columns == ["id", "left", "right", "arm", "age"]
    assert table.rows() == [("b", 1, 2, 1, 60), ("a", 2, None, 2, 50)]


def test_members_in_rows_or_in_columns_give_the_fit_of_the_true_limits():
    rng = np.random.default_rng(0)
    onsets, rows, twin = rng.exponential(3, (60, 2)), [], []
    for id, (a, b) in enumerate(onsets):
        days = [day for day in range(1, 7) if day == 3 or rng.random() < 0.7]
        rows += [(id, day, day >= a, day >= b) for day in days]
        twin.append(
            [
                limit
                for onset in (a, b)
                for limit in (
                    max((day for day in days if day < onset), default=None),
                    min((day for day in days if day >= onset), default=None),
                )
            ]
        )
    twin = pl.DataFrame(twin, ["l1", "r1", "l2", "r2"], orient="row")
    expected = bc.npmle(twin, ("l1", "r1"), ("l2", "r2")).masses()
    visits = pl.DataFrame(rows, ["id", "day", "a", "b"], orient="row").sample(
        fraction=1, shuffle=True, seed=0
    )
    wide = bc.intervals(visits.lazy(), id="id", time="day", occurred=["a", "b"])
    assert bc.npmle(wide, ("a_left", "a_right"), ("b_left", "b_right")).masses().equals(expected)
    long = visits.unpivot(index=["id", "day"], variable_name="eye")
    eyes = bc.intervals(long, id=["id", "eye"], time="day", occurred="value")
    paired = bc.pairs(eyes, id="id", member="eye")
    assert bc.npmle(paired, ("left_a", "right_a"), ("left_b", "right_b")).masses().equals(expected)
