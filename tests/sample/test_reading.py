import warnings

import numpy as np
import polars as pl
import pytest

import bicens as bc
from bicens._sample.observations import read_table
from bicens._sample.reading import Request

TIME = (bc.Exact("t"),)
FRAME = pl.DataFrame(
    {"x": [1.0, np.nan, None, 4, 5], "g": ["a", None, "b", "b", "c"], "unused": None}
).with_columns(t=pl.int_range(5), id=pl.Series([1, 1, 2, None, 3]))

TIMES, TOP = (("l1", "r1"), ("l2", "r2")), {"age": (None, "limit")}
MASTER, CLEAN = bc.simulate.census(600, 400)
# The sample, a column whose values can be wrong, and the estimate.
ESTIMATORS = {
    "npmle": (bc.simulate.survey(200), "l1", lambda data, **more: bc.npmle(data, *TIMES, **more)),
    "dabrowska": (
        bc.simulate.rightcens(40),
        "l1",
        lambda data, **more: bc.dabrowska(data, *TIMES, **more),
    ),
    "gmoph": (
        bc.simulate.shocks(1500)[0],
        "l1",
        lambda data, **more: bc.gmoph(data, *TIMES, "x", **more),
    ),
    "gmm": (
        MASTER,
        "age",
        lambda data, **more: bc.gmm(
            data,
            CLEAN.with_columns(w=data.lazy().collect()["w"].max()),
            "age ~ law",
            censored=TOP,
            **more,
        ),
    ),
    "tobit": (
        MASTER,
        "age",
        lambda data, **more: bc.tobit(data, "age ~ law", censored=TOP, **more),
    ),
}
each_estimator = pytest.mark.parametrize(
    ("data", "column", "estimate"), ESTIMATORS.values(), ids=ESTIMATORS
)


def test_one_mask_covers_all_inputs_and_reports_by_column():
    with pytest.warns(bc.DataWarning) as caught:
        read, rows = read_table(FRAME, Request(times=TIME, columns=["x", "g"], cluster="id"))
    assert "3 of the 5 rows of the data for missing values: 2 in 'x', 1 in 'g', 1 in 'id'" in str(
        caught[0].message
    )
    assert rows.index.tolist() == read.times[0].left.tolist() == [0, 4]
    assert rows.frame["x", "g"].rows() == [(1, "a"), (5, "c")]
    assert read.design.clusters.tolist() == [0, 1]
    assert rows.name(np.array([False, True])) == "row 4 (0-based)"


def test_no_columns_keep_every_row():
    assert len(read_table(FRAME, Request(times=TIME))[0]) == 5


def test_losing_every_row_is_an_error():
    with pytest.raises(bc.DataError, match=r"Every row .*5 in 'unused'"):
        read_table(FRAME, Request(times=TIME, columns=["unused"]))


def test_expressions_see_the_rows_that_are_then_left_out():
    request = Request(
        times=(bc.Exact(pl.col("t").cum_sum()),),
        weights=pl.col("t") % 2 / 4,
        weight_type="sampling",
    )
    read = read_table(FRAME, request)[0]
    assert read.times[0].left.tolist() == [1, 6]
    assert (read.design.counts.tolist(), read.design.squares.tolist()) == ([1, 1], [1 / 16] * 2)


@pytest.mark.parametrize(
    ("weights", "message"),
    [
        ([1, -1], "row 1 .* is negative"),
        ([1, None], "row 1 .* is null"),
        ([np.inf, 1], "row 0 .* not finite"),
        ([0, 0], "no row has a positive weight"),
        ([1e308, 1e308], "row 0 .* too large.*Rescale"),
        ([1e-300, 0], "Rescale"),
        (["1", "many"], "row 1 .* is 'many'"),
    ],
)
def test_bad_weights(weights, message):
    with pytest.raises(bc.DataError, match=message):
        bc.npmle({"t": [1, 2], "w": weights}, *TIME, weights="w")


@each_estimator
@pytest.mark.parametrize("lazy", [False, True])
def test_a_row_of_weight_zero_is_absent_whatever_it_holds(data, column, estimate, lazy):
    data = data.with_columns(w=1.0)
    odd = pl.DataFrame({"w": [0.0, 0.0], column: [None, np.inf]})
    padded = pl.concat([odd, data], how="diagonal")
    fit, plain = (estimate(each, weights="w") for each in (padded.lazy() if lazy else padded, data))
    assert fit.glance().row(0, named=True) == pytest.approx(
        plain.glance().row(0, named=True), abs=1e-8, nan_ok=True
    )


@each_estimator
@pytest.mark.parametrize("lazy", [False, True])
def test_a_message_counts_the_rows_of_weight_zero_too(data, column, estimate, lazy):
    number = pl.int_range(pl.len())
    data = data.with_columns(
        pl.when(number == 7).then(np.inf).otherwise(column).alias(column), w=(number > 2) * 1.0
    )
    with pytest.raises(bc.DataError, match=r"row 7 \(0-based"):
        estimate(data.lazy() if lazy else data, weights="w")


@each_estimator
def test_huge_counts_change_no_estimate(data, column, estimate):
    with warnings.catch_warnings(action="ignore", category=bc.DataWarning):
        huge, plain = (estimate(data.with_columns(w=w), weights="w") for w in (1e17, 1.0))
    assert huge.n_obs == pytest.approx(1e17 * plain.n_obs)
    np.testing.assert_allclose(huge.tidy()["estimate"], plain.tidy()["estimate"], atol=1e-6)
    assert huge.summary()


def test_a_flag_may_be_null_in_a_row_of_weight_zero():
    data = {"t": [1, 2, 3, 4], "died": [1, 1, None, 1], "w": [1, 1, 0, 0], "g": [1, 1, 1, 2]}
    time = bc.RightCensored("t", "died")
    assert bc.npmle(data, time, weights="w").survival(1) == pytest.approx(0.5)
    with pytest.warns(bc.DataWarning, match="Group 2.*positive weight"):
        assert bc.npmle(data, time, weights="w", by="g")[1].survival(1) == pytest.approx(0.5)
