"""A fit gives the same results after `save` and `load`."""

import json
import pickle
import subprocess
import sys
import zipfile
from dataclasses import dataclass, replace
from datetime import UTC, date, datetime, time, timedelta
from decimal import Decimal
from pathlib import Path

import numpy as np
import polars as pl
import pytest
from polars.testing import assert_frame_equal

import bicens as bc
from batch_samples import LIMITS, samples
from bicens._results import migrations, storage
from bicens._results.migrations.records import renaming
from bicens._results.no_rows import NoRows
from bicens._results.saved import archive
from data import write_fits
from data.write_fits import assert_gives

DATA = Path(write_fits.__file__).parent


@pytest.fixture(scope="module")
def fits():
    return write_fits.fits()


@pytest.fixture
def path(tmp_path):
    return tmp_path / "fit.bicens"


def reopened(fit, path, **options):
    fit.save(path, **options)
    return bc.load(path)


def test_every_stored_fit_gives_its_recorded_results_once_saved(tmp_path):
    expected = {}
    for source in sorted(DATA.glob("format_[12]/*.pickle")):
        folder = tmp_path / source.parent.name
        folder.mkdir(exist_ok=True)
        pickle.loads(source.read_bytes()).save(folder / f"{source.stem}.bicens")
        expected[folder] = source.parent / "results.json"
    for folder, recorded in expected.items():
        assert_gives(results_in_a_fresh_process(folder), json.loads(recorded.read_text()), folder)


def results_in_a_fresh_process(folder):
    script = (
        "import json, pathlib, sys; sys.path.insert(0, sys.argv[1]); import write_fits\n"
        "print(json.dumps(write_fits.read_saved(pathlib.Path(sys.argv[2]))))"
    )
    return json.loads(subprocess.check_output([sys.executable, "-c", script, DATA, folder]))


def test_every_kind_of_fit_gives_its_results_in_a_fresh_process(fits, tmp_path):
    for name, fit in fits.items():
        fit.save(tmp_path / f"{name}.bicens")
    expected = {name: write_fits.results(name, fit) for name, fit in fits.items()}
    assert_gives(results_in_a_fresh_process(tmp_path), expected, "saved")


def test_the_files_that_each_release_saved_give_the_results_that_they_gave():
    for recorded in DATA.glob("format_*/saved_results.json"):
        results = write_fits.read_saved(recorded.parent)
        assert_gives(results, json.loads(recorded.read_text()), recorded.parent.name)


def test_a_fit_that_was_opened_saves_to_the_same_values(fits, path):
    for name, fit in fits.items():
        copy = reopened(reopened(fit, path), path)
        assert type(copy) is type(fit), name
        assert repr(copy) == repr(fit), name


@pytest.mark.parametrize(
    "key",
    [
        pl.Series([date(2020, 1, 1), None]),
        pl.Series([datetime(2020, 1, 1, tzinfo=UTC), None]).dt.convert_time_zone("Asia/Tokyo"),
        pl.Series([datetime(2020, 1, 1, 3), None]),
        pl.Series([timedelta(days=-1, microseconds=1000), None], dtype=pl.Duration("ms")),
        pl.Series([time(3), None]),
        pl.Series([Decimal("1.50"), None]),
        pl.Series(["b", "a"], dtype=pl.Enum(["b", "a"])),
        pl.Series(['é"[', "\\"], dtype=pl.Categorical),
        pl.Series([0.1, np.inf], dtype=pl.Float32),
        pl.Series([2**64 - 1, 0], dtype=pl.UInt64),
        pl.Series([True, False]),
    ],
    ids=lambda key: str(key.dtype),
)
def test_keys_keep_their_type(key, path):
    fits = bc.npmle(pl.DataFrame({"g": key, "t": [1, 2]}), bc.Exact("t"), by="g")
    copy = reopened(fits, path)
    assert list(map(repr, copy)) == list(map(repr, fits))
    assert_frame_equal(copy.glance(), fits.glance())


def test_the_failures_of_groups_keep_their_class_and_message(fits, path):
    failures = fits["groups"].failures
    assert failures
    assert repr(dict(reopened(fits["groups"], path).failures)) == repr(dict(failures))


@pytest.mark.parametrize(
    "term",
    [
        "bs(cohort, knots=np.quantile(cohort, [0.3, 0.6]))",
        "scale(cohort, center=cohort.median())",
        "C(law, contr.treatment(2), levels=list(range(4)))",
        "C(np.digitize(cohort, np.arange(1926, 1929)))",
        "I(law in [1, 2]) + np.maximum(cohort, 1927)",
        "text.str.upper() + log(input) + `a b`.clip(0, 1928)",
        "I(day.dt.day) + I(open.bid^2)",
    ],
)
def test_the_usual_terms_are_saved(term, path):
    data = samples("tobit")[0].with_columns(
        pl.col("cohort").alias("a b"),
        (pl.col("cohort") % 5).alias("open.bid"),
        day=pl.date(2020, 1, 1 + pl.col("law")),
        text=pl.format("law {}", "law"),
        input=1 + pl.col("state"),
    )
    fit = bc.tobit(data, f"age ~ {term}", censored=LIMITS)
    assert reopened(fit, path).predict(data).equals(fit.predict(data))


@pytest.mark.parametrize(
    "limit",
    [
        1960 - pl.col("cohort"),
        pl.when(pl.col("law").is_in([1, 2])).then("limit").otherwise(np.inf),
        pl.col("law").replace_strict({0: 40.5}, default=pl.col("limit"), return_dtype=pl.Float64),
        pl.max_horizontal("limit", 20).cast(pl.Float64).fill_null(30).clip(0, 99).alias("top"),
    ],
    ids=["arithmetic", "infinity", "table", "functions"],
)
def test_the_usual_expressions_are_saved(limit, path):
    (data,) = samples("tobit")
    fit = bc.tobit(data, "age ~ law", censored=(None, limit))
    expected = fit.predict(data, "censored")
    copy = reopened(reopened(fit, path), path)
    assert copy.predict(data, "censored").equals(expected)


def test_an_expression_with_a_python_function_is_not_saved(path):
    limit = (
        pl.col("limit").cast(pl.Float64).map_batches(lambda column: column, return_dtype=pl.Float64)
    )
    fit = bc.tobit(samples("tobit")[0], "age ~ law", censored=(None, limit))
    with pytest.raises(bc.DataError, match=r"cannot be saved.*as a column.*or pickle"):
        fit.save(path)
    assert not list(path.parent.iterdir())


def test_a_term_with_a_lambda_is_not_saved(path):
    fit = bc.tobit(samples("tobit")[0], "age ~ law.map(lambda v: v * v)", censored=LIMITS)
    with pytest.raises(bc.DataError, match=r"cannot be saved.*a lambda.*as a column.*or pickle"):
        fit.save(path)


def test_shared_values_stay_shared_and_arrays_stay_read_only(fits, path):
    bootstrap = fits["bootstrap"]
    copy = reopened(replace(bootstrap, estimate=bootstrap.replicates), path)
    assert copy.estimate is copy.replicates
    assert not copy.replicates.flags.writeable


def test_many_groups_make_three_members(path):
    data = {"g": np.repeat(np.arange(2000), 2), "t": np.arange(4000)}
    copy = reopened(bc.npmle(data, bc.Exact("t"), by="g"), path)
    assert copy[1999].survival(3998) == 0.5
    with zipfile.ZipFile(path) as zipped:
        assert zipped.namelist() == ["format.json", "fit.json", "arrays.bin"]


def test_a_failed_save_leaves_the_earlier_file_whole(fits, path, monkeypatch):
    fits["tobit"].save(path)
    before = path.read_bytes()

    def fail(*arguments):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(zipfile.ZipFile, "writestr", fail)
    with pytest.raises(bc.DataError, match=r"Cannot write.*No space left"):
        fits["npmle"].save(path)
    assert path.read_bytes() == before
    assert list(path.parent.iterdir()) == [path]


@pytest.mark.skipif(sys.platform == "win32", reason="Windows has no such permissions.")
def test_a_private_file_stays_private(fits, path):
    path.touch(mode=0o600)
    fits["tobit"].save(path)
    assert path.stat().st_mode & 0o777 == 0o600


def test_what_could_not_be_opened_is_not_saved(fits, path, monkeypatch):
    monkeypatch.setitem(archive.MOST_BYTES, "arrays.bin", 100)
    with pytest.raises(bc.DataError, match=r"too large to save.*limit is 100.*rows=False"):
        fits["npmle"].save(path)


def test_bad_arguments_are_refused(fits, path):
    with pytest.raises(bc.DataError, match="True or False"):
        fits["tobit"].save(path, rows="no")
    with pytest.raises(bc.DataError, match="Cannot write"):
        fits["tobit"].save(path / "absent" / "fit.bicens")
    with pytest.raises(bc.DataError, match="not an ordinary file"):
        fits["tobit"].save(path.parent)
    with pytest.raises(bc.DataError, match="Cannot read"):
        bc.load(path)
    with pytest.raises(bc.DataError, match="must name a file"):
        bc.load(3)


@pytest.mark.parametrize("name", ["tobit", "gmm", "bootstrap"])
def test_a_result_that_holds_no_rows_loses_nothing_without_them(fits, name, path):
    copy = reopened(fits[name], path, rows=False)
    assert_gives(write_fits.results(name, copy), write_fits.results(name, fits[name]), name)


def test_a_class_that_does_not_say_how_to_leave_out_its_rows_is_refused(path):
    @dataclass
    class Unknown(storage.Stored):
        rows: np.ndarray

    with pytest.raises(bc.DataError, match="cannot be saved with rows=False"):
        Unknown(np.ones(3)).save(path, rows=False)


@pytest.mark.parametrize("name", ["npmle", "dabrowska", "gmoph", "icreg", "icreg_partial"])
def test_rows_that_a_class_leaves_in_are_refused(fits, name, path, monkeypatch):
    monkeypatch.setattr(type(fits[name]), "_without_data", lambda self: self)
    with pytest.raises(bc.DataError, match="would still hold its rows"):
        fits[name].save(path, rows=False)


def test_the_stand_in_for_rows_keeps_its_facts(fits, path):
    holder = replace(fits["tobit"], _facts={"some": NoRows(size=3), "none": NoRows()})
    for copy in (reopened(holder, path), pickle.loads(pickle.dumps(holder))):
        assert copy._facts["some"].size == 3
        with pytest.raises(bc.DataError, match="rows=False"):
            len(copy._facts["none"])


def test_a_file_passes_through_the_migrations_of_later_formats(fits, path, monkeypatch):
    fits["bootstrap"].save(path)
    swap = renaming(conf_low="conf_high", conf_high="conf_low")
    monkeypatch.setitem(migrations._CHAIN, storage.FORMAT, {"bootstrap": swap})
    monkeypatch.setattr(storage, "FORMAT", storage.FORMAT + 1)
    copy = bc.load(path)
    assert type(copy) is bc.Bootstrap
    assert copy.conf_low == fits["bootstrap"].conf_high
