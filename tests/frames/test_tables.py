import subprocess
import sys
from datetime import UTC, date, datetime, timedelta
from decimal import Decimal

import numpy as np
import pandas as pd
import polars as pl
import pytest
from polars.testing import assert_frame_equal

from bicens import DataError, DataWarning
from bicens._frames.numbers import check_categories, read_numbers
from bicens._frames.tables import as_frame, select

FRAME = pl.DataFrame(
    {
        "float": [0.5, None, np.inf],
        "integer": [2**60 + 1, None, 3],
        "flag": [True, None, False],
        "text": ["a", None, "c"],
        "date": [date(2020, 1, 1), None, date(1900, 1, 1)],
        "moment": [datetime(2020, 1, 1, 1, tzinfo=UTC), None, datetime(2021, 1, 1, tzinfo=UTC)],
        "span": [timedelta(1), None, timedelta(0, 1)],
        "decimal": [Decimal("0.1"), None, Decimal("2.5")],
    }
)


def test_arrow_pandas_and_lists_give_the_same_frame():
    pytest.importorskip("pyarrow")
    arrow = FRAME.to_arrow()
    for data in (
        arrow,
        arrow.to_batches()[0],
        dict(zip(arrow.column_names, arrow.columns, strict=True)),
        FRAME.to_pandas(use_pyarrow_extension_array=True),
        pd.DataFrame(FRAME.to_dict(as_series=False), dtype=object),
        FRAME.to_dict(as_series=False),
    ):
        assert_frame_equal(as_frame(data).drop("decimal"), FRAME.drop("decimal"))
        assert as_frame(data)["decimal"].to_list() == FRAME["decimal"].to_list()


def test_pandas_needs_no_pyarrow():
    program = """
import sys
sys.modules["pyarrow"] = None
import pandas as pd, polars as pl
from bicens._frames.tables import as_frame
table = pd.DataFrame({
    "n": pd.array([2**60 + 1, None], "Int64"), "b": pd.array([True, None], "boolean"),
    "s": ["a", None], 7: [0.5, float("nan")], "c": pd.Categorical(["z", None], ["z", "a"]),
    "t": pd.to_datetime(["2020-06-01", None]).tz_localize("Europe/Oslo"),
}, index=pd.Index([4, 5], name="id"))
frame = as_frame(table)
assert frame.columns == ["id", "n", "b", "s", "7", "c", "t"]
assert frame.row(0)[:6] == (4, 2**60 + 1, True, "a", 0.5, "z")
assert str(frame["t"][0]) == "2020-06-01 00:00:00+02:00"
assert frame.row(1) == (5, *[None] * 6)
assert frame["c"].dtype == pl.Enum(["z", "a"])
"""
    result = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True)
    assert result.returncode == 0, result.stderr


@pytest.mark.parametrize(
    ("values", "expected"),
    [
        (np.ma.array([1, 2], mask=[False, True]), [1, None]),
        (np.ma.array(["a", "b"], mask=[True, False]), [None, "b"]),
        (np.array([1, 2], ">i4"), [1, 2]),
        (np.array([0.5], np.float16), [0.5]),
        (np.arange(4.0)[::2], [0, 2]),
        (np.array(["2020-03", "NaT"], "M8[M]"), [date(2020, 3, 1), None]),
        (np.array([90], "M8[m]"), [datetime(1970, 1, 1, 1, 30)]),
        (np.array([2], "m8[D]"), [timedelta(2)]),
        ([1, 2.5, None], [1, 2.5, None]),
        ([np.int8(1), pd.NA, np.float32(0.1)], [1, None, 0.1]),
        ([2**60 + 1, np.inf], ["1152921504606846977", "inf"]),
        (["a", np.nan, 1], ["a", None, "1"]),
        ([Decimal("0.5"), Decimal("0.125")], [Decimal("0.5"), Decimal("0.125")]),
    ],
)
def test_arrays_keep_their_values(values, expected):
    assert as_frame({"x": values})["x"].to_list() == expected


def test_structured_arrays():
    assert as_frame(np.array([(1, 2.5)], [("a", int), ("b", float)])).rows() == [(1, 2.5)]


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (np.zeros((2, 2)), "named columns"),
        (None, "named columns"),
        ("data.csv", r"bicens.read\('data.csv'\)"),
        ({"a": [1], "b": [1, 2]}, "'b' has 2 values"),
        ({"a": 1}, "list or an array"),
        ({"a": np.zeros((2, 2))}, "shape"),
        ({"a": np.array([1], "m8[M]")}, "Convert it to days"),
        (pd.DataFrame([[1, 2]], columns=["a", "a"]), "two columns named 'a'"),
    ],
)
def test_what_is_not_a_table(data, message):
    with pytest.raises(DataError, match=message):
        as_frame(data)


@pytest.mark.parametrize("lazy", [False, True])
def test_names_are_found_despite_case_and_spacing(lazy):
    frame = pl.DataFrame({" Wife Left": [1], "age": [2], "AGE": [3], "*": [4], "l_11": [5]})
    frame = frame.lazy() if lazy else frame
    for column in ("wife_left", "wifeleft", pl.col("WIFE LEFT") * 1):
        assert select(frame, [column])[0].to_list() == [1]
    assert [series[0] for series in select(frame, ["AGE", "age", "*"])] == [3, 2, 4]
    for name, hint in [("Age", "'age' or 'AGE'"), ("wife_lft", "' Wife Left'"), ("l1_1", "'l_11'")]:
        with pytest.raises(DataError, match=f"no column '{name}'.*Did you mean {hint}"):
            select(frame, [name])


@pytest.mark.parametrize("column", [pl.col("x").drop_nulls(), pl.col("x").str.len_bytes(), [1, 2]])
def test_columns_that_cannot_be_computed(column):
    with pytest.raises(DataError, match=r"cannot be computed|given by its name"):
        select(pl.DataFrame({"x": [1, 2, None]}), [column])


def test_numbers_from_other_types():
    for values in (["0.1", "NA"], [Decimal("0.1"), None], np.array([0.1, np.nan], np.float32)):
        np.testing.assert_equal(read_numbers(as_frame({"x": values})["x"]), [0.1, np.nan])
    with pytest.raises(DataError, match="holds Date values, not numbers"):
        read_numbers(FRAME["date"])


def test_numbers_gone_wrong_are_not_taken_for_categories():
    check_categories(pl.Series("x", ["north", "south", "3"]))
    check_categories(pl.Series("x", ["1", "2"], pl.Categorical))
    with pytest.warns(DataWarning, match="'FEMALE' and 'female'"):
        check_categories(pl.Series("x", ["female", "male", "FEMALE"]))
    with pytest.raises(DataError, match=r"row 2 .* 'ca. 30'.*C\(x\)"):
        check_categories(pl.Series("x", ["21", "25", "ca. 30"]))
