"""A list of columns in baseline_by gives what one column that numbers their combinations gives."""

import pickle

import numpy as np
import polars as pl
import pytest
from polars.testing import assert_frame_equal

import bicens as bc

RANDOM = np.random.default_rng(3)
ROWS = pl.DataFrame(
    {
        "t": RANDOM.exponential(size=800),
        "died": RANDOM.random(800) < 0.8,
        "z": RANDOM.normal(size=800),
        "site": RANDOM.choice([2, 10], 800),
        "sex": RANDOM.choice(["f", "m"], 800),
        "half": np.arange(800) % 2,
    }
)
ROWS = ROWS.with_columns(cell=2 * pl.col("site") + (pl.col("sex") == "m"))
TIME = bc.RightCensored("t", "died")


@pytest.mark.parametrize("baseline", ["cox", "weibull"])
def test_each_combination_has_a_baseline(baseline):
    fit = bc.icreg(ROWS, TIME, "z", baseline=baseline, baseline_by=["site", "sex"])
    fit = pickle.loads(pickle.dumps(fit))
    twin = bc.icreg(ROWS, TIME, "z", baseline=baseline, baseline_by="cell")
    assert_frame_equal(fit.tidy(), twin.tidy())
    new = ROWS.head(20).cast({"site": float, "sex": pl.Categorical})
    assert_frame_equal(fit.predict(new.drop("cell"), [0.5]), twin.predict(new, [0.5]))
    table = fit.baseline([0.5])
    assert table["baseline"].to_list() == ["2, f", "2, m", "10, f", "10, m"]
    assert_frame_equal(table.drop("baseline"), twin.baseline([0.5]).drop("baseline"))
    assert "by site, sex" in fit.summary()


def test_the_columns_may_be_expressions_of_a_lazy_table_in_groups():
    columns = ("site", pl.col("sex") == "m")
    fits = bc.icreg(ROWS.lazy(), TIME, "z", baseline="cox", baseline_by=columns, by="half")
    twin = bc.icreg(ROWS.filter(half=1), TIME, "z", baseline="cox", baseline_by=["cell"])
    assert_frame_equal(fits[1].predict(ROWS[:9], [0.5]), twin.predict(ROWS[:9], [0.5]))
    assert twin.baseline([0.5])["baseline"].to_list() == [4, 5, 20, 21]


def test_missing_values_and_unknown_combinations_are_reported():
    rows = ROWS.with_columns(sex=pl.when(pl.col("cell") != 21).then("sex"))
    with pytest.warns(bc.DataWarning, match="Left out .*'sex'"):
        fit = bc.icreg(rows, TIME, "z", baseline="cox", baseline_by=["site", "sex"])
    with pytest.raises(bc.DataError, match=r"Columns 'site', 'sex': row 1 .* \(2, 'f'\)"):
        fit.predict({"z": [0, 0], "site": [2, 10], "sex": ["m", "m"]}, [0.5])
    with pytest.raises(bc.DataError, match="names no column"):
        bc.icreg(ROWS, TIME, "z", baseline_by=[])
