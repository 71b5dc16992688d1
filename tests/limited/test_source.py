import pickle

import numpy as np
import polars as pl
import pytest
from polars.testing import assert_frame_equal

import bicens as bc
from bicens._sample import chunks
from gmm_samples import TOP, assert_same, censored_pair, population, truncated_pair

MODEL = "y ~ g + center(w) + [x ~ z1 + z2]"


def spoil(frame, column, row, value):
    return frame.with_columns(frame[column].clone().scatter(row, value))


@pytest.fixture
def small_chunks(monkeypatch):
    monkeypatch.setattr(chunks, "CHUNK_ROWS", 600)


@pytest.mark.usefixtures("small_chunks")
@pytest.mark.parametrize(
    ("suffix", "pair", "options"),
    [
        ("parquet", censored_pair, {"censored": TOP, "augment": True, "weights": "count"}),
        ("csv", truncated_pair, {"truncated": pl.col("y") <= 2, "cluster": "town"}),
    ],
)
def test_a_scan_in_chunks_equals_the_fit_in_memory(tmp_path, suffix, pair, options):
    # Sorting hides most levels and clusters from the first chunk.
    frames, scans = [frame.sort("g", "town") for frame in pair()], []
    for position, frame in enumerate(frames):
        path = tmp_path / f"{position}.{suffix}"
        getattr(frame, f"write_{suffix}")(path)
        scans.append(getattr(pl, f"scan_{suffix}")(path))
    fit, other = (bc.gmm(*samples, MODEL, **options) for samples in (scans, frames))
    assert_same(fit, other)
    assert_frame_equal(fit.glance(), other.glance())
    assert_frame_equal(fit.compare(), other.compare())
    assert_frame_equal(fit.first_stage(), other.first_stage())
    assert_frame_equal(fit.test_same_population().by_column, other.test_same_population().by_column)


@pytest.mark.usefixtures("small_chunks")
def test_slices_stand_in_where_polars_has_no_batches(monkeypatch):
    monkeypatch.delattr(pl.LazyFrame, "collect_batches", raising=False)
    master, refreshment = censored_pair(1200, 700)
    fit = bc.gmm(master.lazy(), refreshment, "y ~ x", censored=TOP)
    assert_same(fit, bc.gmm(master, refreshment, "y ~ x", censored=TOP))


def test_a_scan_reads_only_the_columns_needed():
    master, refreshment = censored_pair()
    unreadable = master.lazy().with_columns(w=pl.col("g").cast(pl.Int64))
    assert bc.gmm(unreadable, refreshment, "y ~ x", censored=TOP).n_obs == 2200
    with pytest.raises(bc.DataError, match="Reading the master sample failed"):
        bc.gmm(unreadable, refreshment, "y ~ w", censored=TOP)


def test_a_query_that_changes_between_readings_is_refused():
    master, refreshment = censored_pair()
    rng = np.random.default_rng(0)
    keep = pl.col("x").map_batches(lambda x: pl.Series(rng.random(len(x)) < 0.5), pl.Boolean)
    with pytest.raises(bc.DataError, match="changed between two readings"):
        bc.gmm(master.lazy().filter(keep), refreshment, "y ~ x", censored=TOP)


def test_a_pickle_does_not_start_a_scan():
    master, refreshment = censored_pair()
    fit = bc.gmm(master.lazy(), refreshment, "y ~ x", censored=TOP)
    table = fit.compare()
    copy = pickle.loads(pickle.dumps(fit))
    assert_frame_equal(copy.compare(), table)
    with pytest.raises(bc.DataError, match="before storing"):
        copy.test_same_population()


@pytest.mark.usefixtures("small_chunks")
@pytest.mark.parametrize("lazy", [False, True])
def test_missing_rows_are_reported_and_later_rows_keep_their_numbers(lazy):
    master, refreshment = censored_pair()
    holed = spoil(spoil(master, "x", [3, 900], None), "town", 5, None)
    options, as_given = (
        {"censored": TOP, "cluster": "town"},
        pl.DataFrame.lazy if lazy else pl.DataFrame,
    )
    message = "3 of the 1,500 rows of the master sample .* 2 in 'x', 1 in 'town'"
    with pytest.warns(bc.DataWarning, match=message):
        fit = bc.gmm(as_given(holed), refreshment, "y ~ x", **options)
    assert_same(fit, bc.gmm(holed.drop_nulls(), refreshment, "y ~ x", **options))
    assert fit.glance()["n_dropped"][0] == 3
    with pytest.raises(
        bc.DataError, match=r"row 1400 .* master sample is 2.5, above .* limit of 2"
    ):
        bc.gmm(as_given(spoil(holed, "y", 1400, 2.5)), refreshment, "y ~ x", **options)


def test_other_tables_types_and_spellings_give_the_same_fit():
    master, refreshment = censored_pair()
    fit = bc.gmm(master, refreshment, "y ~ x + g", censored=TOP, augment=True, cluster="town")
    other = bc.gmm(
        master.to_dict(as_series=False),
        refreshment.cast({"g": pl.Enum(list("abcdefg")), "town": pl.Float64}).to_pandas(),
        "Y ~ x + g",
        censored=TOP,
        augment=True,
        cluster="town",
    )
    assert_same(fit, other)


def test_a_stray_cell_in_a_limit_is_named_by_its_own_row():
    master, refreshment = (frame.with_columns(top=pl.lit("2")) for frame in censored_pair())
    master = spoil(spoil(master, "x", 0, None), "top", 9, "two")
    with pytest.raises(bc.DataError, match=r"row 9 .*'two'"):
        bc.gmm(master, refreshment, "y ~ x", censored={"y": (None, "top")})


def test_a_single_precision_top_code_is_at_its_limit():
    master = population(1500, 1).select(pl.col("y").clip(None, 2.1).cast(pl.Float32))
    fit = bc.gmm(master, population(700, 2), "y ~ 1", censored={"y": (None, 2.1)})
    assert fit.glance()["n_censored"][0] == (population(1500, 1)["y"] >= 2.1).sum()


MASTER, CLEAN = censored_pair()
SEEN, _ = truncated_pair()


@pytest.mark.parametrize(
    ("master", "refreshment", "options", "message"),
    [
        (CLEAN, MASTER, {"censored": TOP}, "of the master sample is .* above its censoring limit"),
        (CLEAN, CLEAN, {"truncated": TOP}, "above its truncation limit of 2"),
        (CLEAN, CLEAN, {"truncated": pl.col("y") < 2}, r"row \d+ .* master sample lies outside"),
        (SEEN, CLEAN, {"truncated": pl.col("y")}, "must be true where"),
        (MASTER, SEEN, {"censored": TOP}, "No refreshment row lies at or beyond .*y above at 2"),
        (SEEN, SEEN, {"truncated": TOP}, "No refreshment row lies outside"),
        (SEEN, CLEAN.filter(pl.col("y") > 2), {"truncated": TOP}, "No refreshment row lies inside"),
        (MASTER, CLEAN.drop("x"), {}, "In the refreshment sample: There is no column 'x'"),
        (MASTER.lazy().drop("x"), CLEAN, {}, "In the master sample: There is no column 'x'"),
        (MASTER.with_columns(c=2), CLEAN, {"censored": {"y": (None, "c")}}, "refreshment.*'c'"),
        (
            MASTER.cast({"x": pl.String}),
            CLEAN,
            {},
            "'x' holds numbers in .* but text in the master",
        ),
        (MASTER.clear(), CLEAN, {}, "master sample"),
        (MASTER.clear().lazy(), CLEAN, {}, "no row in the master sample"),
        (MASTER, spoil(CLEAN, "weight", 7, -1), {"weights": "weight"}, "row 7 .* is negative"),
        (
            MASTER,
            spoil(CLEAN, "count", 7, None),
            {"censored": {"w": ("count", None)}},
            "row 7 .* is null",
        ),
        (MASTER, spoil(CLEAN, "y", 7, np.inf), {"censored": TOP}, "row 7 .* is infinite"),
        (MASTER, CLEAN, {"weights": pl.lit(1e-200)}, "too small to square"),
        (MASTER, CLEAN, {"weights": [1, 2]}, "not list"),
        (MASTER, CLEAN, {"cluster": pl.lit(1)}, "one cluster"),
        (MASTER, CLEAN, {"censored": {"y": 2}}, r"must be a pair \(lower, upper\)"),
        (MASTER, CLEAN, {"censored": "y"}, "must give each column"),
        (MASTER, CLEAN, {"censored": {"y": (None, np.nan)}}, "not nan"),
        (MASTER, CLEAN, {"censored": {"y": (2, 0)}}, "not below its upper"),
    ],
)
def test_bad_samples_are_named(master, refreshment, options, message):
    with pytest.raises(bc.DataError, match=message):
        bc.gmm(master, refreshment, "y ~ x", **options)


def test_a_master_with_no_row_at_its_limit_is_suspect():
    with pytest.warns(bc.DataWarning, match="No master row is at its limit"):
        fit = bc.gmm(SEEN, CLEAN, "y ~ x", censored=TOP)
    assert_same(fit, bc.gmm(SEEN, CLEAN, "y ~ x"))
