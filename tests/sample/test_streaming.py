from collections import Counter

import numpy as np
import polars as pl
import pytest

import bicens as bc
from batch_samples import ESTIMATORS, TIMES, samples, with_cell
from bicens._gmoph.reading import PairRequest
from bicens._sample.reading import COUNTS, Request
from bicens._sample.streaming import condense


def test_condensing_counts_equal_rows_and_finds_the_first_of_each():
    cells = np.random.default_rng(1).choice(np.array([0, 1, None]), (300, 2)).tolist()
    rows = list(map(tuple, cells))
    frame = pl.LazyFrame(rows, schema=["a", "*"], orient="row")
    table = condense(frame, Request(columns=["a", "*"]), None, lambda _: True, find_rows=True)
    assert table.frame.columns[-1] == COUNTS
    assert table.frame.rows() == [(*row, count) for row, count in Counter(rows).items()]
    assert table.first_rows.tolist() == [rows.index(row) for row in Counter(rows)]


@pytest.mark.parametrize("name", ESTIMATORS)
@pytest.mark.parametrize("by", [None, "g"])
def test_a_scan_reads_only_the_columns_it_needs(name, by, tmp_path):
    scans = []
    for place, frame in enumerate(samples(name)):
        frame.with_columns(note=pl.lit("text")).write_csv(path := tmp_path / f"{place}.csv")
        # Reading this column would fail.
        scans.append(pl.scan_csv(path, schema_overrides={**frame.schema, "note": pl.Int64}))
    scanned, loaded = (ESTIMATORS[name](*each, by=by).tidy() for each in (scans, samples(name)))
    np.testing.assert_allclose(scanned["estimate"], loaded["estimate"], atol=1e-9)


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("x + C(z)", {}),
        ("x + z", {"method": "min-chi2"}),
        ("x", {"weights": "w", "vcov": "opg"}),
        ("x", {"weights": pl.col("w") / pl.col("w").sum(), "weight_type": "sampling"}),
        ("x", {"cluster": "site", "weights": pl.col("w") - 1}),
        ("scale(site)", {"weights": "w", "weight_type": "sampling"}),
        ("1", {"baseline": "weibull"}),
    ],
)
def test_gmoph_gives_the_same_from_a_scan(formula, options):
    data = samples("gmoph")[0].with_columns(site=pl.int_range(pl.len()) % 25)
    scanned, loaded = (bc.gmoph(each, *TIMES, formula, **options) for each in (data.lazy(), data))
    assert scanned.coef == pytest.approx(loaded.coef, abs=1e-10)
    np.testing.assert_allclose(scanned.vcov, loaded.vcov, atol=1e-12)
    assert scanned.glance().to_dicts()[0] == pytest.approx(loaded.glance().to_dicts()[0])
    assert scanned.baseline()["increment"].to_list() == pytest.approx(
        loaded.baseline()["increment"].to_list()
    )


def test_gmoph_merges_rows_unless_nearly_all_differ(monkeypatch):
    monkeypatch.setattr("bicens._sample.streaming._ROWS_TRIED", 1000)
    data = bc.simulate.shocks(3000, continuous=1)[0]
    times = tuple(bc.Interval(*time) for time in TIMES)
    for columns, height in ((["x"], data.drop("z", "c1").n_unique()), (["x", "c1"], 3000)):
        asked = PairRequest(times=times, columns=columns, formulas=[], zero_allowed=True)
        table = condense(data.lazy(), asked, None, asked.is_worth_merging, find_rows=True)
        assert table.frame.height == height


def test_gmoph_counts_the_users_rows_among_those_dropped():
    (data,) = samples("gmoph")
    data = with_cell(with_cell(data, "x", range(500), None), "z", range(400, 700), np.nan)
    message = (
        "Left out 700 of the 3,000 rows of the data for missing values: 500 in 'x', 300 in 'z'"
    )
    with pytest.warns(bc.DataWarning, match=message):
        fit = bc.gmoph(data.lazy(), *TIMES, "x + z")
    assert fit.glance().select("n_obs", "n_dropped").row(0) == (2300, 700)


@pytest.mark.parametrize(
    ("name", "column", "value"),
    [("npmle", "r1", -1), ("npmle", "w", -1), ("gmoph", "r1", -1), ("gmoph", "x", np.inf)],
)
def test_an_error_names_the_row_of_the_scan(name, column, value):
    data = with_cell(samples(name)[0], column, [280, 290], value)
    with pytest.raises(bc.DataError, match="row 280 "):
        ESTIMATORS[name](data.lazy(), weights="w")


def test_fractional_weights_are_summed_alike_on_every_scan():
    data = bc.simulate.survey(3000).with_columns(w=np.random.default_rng(1).random(3000))
    assert len({bc.npmle(data.lazy(), TIMES[0], weights="w").loglik for _ in range(6)}) == 1


@pytest.mark.parametrize("name", ["npmle", "gmoph"])
def test_a_scan_that_fails_or_is_empty_is_a_data_error(name, tmp_path):
    with pytest.raises(bc.DataError, match="cannot be computed"):
        ESTIMATORS[name](pl.scan_parquet(tmp_path / "absent.parquet"))
    with pytest.raises(bc.DataError, match="no rows"):
        ESTIMATORS[name](samples(name)[0].lazy().filter(g=9))
