import io
import json
import pickle
import subprocess
import sys
from datetime import UTC, date, datetime, time, timedelta
from decimal import Decimal
from pathlib import Path

import numpy as np
import polars as pl
import pytest
from polars.testing import assert_frame_equal

import bicens as bc
from batch_samples import LIMITS, samples
from bicens._results import migrations, storage, tags
from data import write_fits
from data.write_fits import assert_gives

DATA = Path(write_fits.__file__).parent


@pytest.fixture(scope="module")
def fits():
    return write_fits.fits()


def packages_named(fit):
    named = set()

    class Watching(migrations.Reader):
        def find_class(self, module, name):
            named.add(module.partition(".")[0])
            return super().find_class(module, name)

    Watching(io.BytesIO(fit.__reduce__()[1][1]), storage.FORMAT).load()
    return named - sys.stdlib_module_names


@pytest.mark.parametrize(
    "path", sorted(DATA.glob("format_*/*.pickle")), ids=lambda it: f"{it.parent.name}-{it.stem}"
)
def test_the_fits_of_every_format_give_the_results_that_they_gave(path):
    # Stored again, so that what is migrated must also be whole in today's format.
    fit = pickle.loads(pickle.dumps(pickle.loads(path.read_bytes())))
    recorded = json.loads((path.parent / "results.json").read_text())[path.stem]
    assert_gives(write_fits.results(path.stem, fit), recorded, path.stem)


def test_every_format_has_its_files_and_every_tag_its_place():
    assert all((DATA / f"format_{n + 1}" / "results.json").exists() for n in range(storage.FORMAT))
    for tag, place in tags.PLACES.items():
        found = tags.find(place)
        assert tags.TAGS[f"{found.__module__}.{found.__qualname__}"] == tag


@pytest.mark.parametrize("number", range(1, storage.FORMAT + 1))
def test_public_values_that_are_no_fits_open_in_a_fresh_process(number):
    script = (
        "import pickle, sys\n"
        "test, summary, time, flagged, error = pickle.load(open(sys.argv[1], 'rb'))\n"
        "import bicens as bc\n"
        "print(test.p_value, summary[:13], summary._repr_html_()[0],"
        " isinstance(error, bc.DataError),"
        " bc.npmle({'l': [1], 'r': [2]}, time).axes, flagged.event)"
    )
    path = DATA / f"format_{number}" / "values.pkl"
    printed = subprocess.check_output([sys.executable, "-c", script, path], text=True)
    assert printed == "0.25 Nonparametric < True ('age',) e\n"


def test_fits_give_their_results_in_a_fresh_process(fits, tmp_path):
    for name, fit in fits.items():
        (tmp_path / f"{name}.pickle").write_bytes(pickle.dumps(fit))
    script = (
        "import json, pathlib, sys; sys.path.insert(0, sys.argv[1]); import write_fits\n"
        "print(json.dumps(write_fits.read(pathlib.Path(sys.argv[2]))))"
    )
    printed = json.loads(subprocess.check_output([sys.executable, "-c", script, DATA, tmp_path]))
    for name, fit in fits.items():
        assert_gives(printed[name], write_fits.results(name, fit), name)


def test_a_pickle_names_no_module_and_no_path(fits):
    for name, fit in fits.items():
        assert not packages_named(fit), name
        assert str(Path(bc.__file__).parent).encode() not in pickle.dumps(fit)


def test_a_newer_format_is_refused(fits, monkeypatch):
    with monkeypatch.context() as later:
        later.setattr(storage, "FORMAT", storage.FORMAT + 1)
        stored = [pickle.dumps(fit) for fit in fits.values()]
    for content in stored:
        with pytest.raises(bc.BicensError, match=r"by a newer bicens.*Upgrade"):
            pickle.loads(content)


def test_a_kind_of_fit_that_only_a_newer_version_knows_is_refused(fits, monkeypatch):
    stored = pickle.dumps(fits["icreg_partial"])
    monkeypatch.delitem(tags.PLACES, "cox fitted")
    with pytest.raises(bc.BicensError, match=r"only a newer bicens knows.*Upgrade"):
        pickle.loads(stored)


@pytest.mark.parametrize(
    "term",
    [
        "poly(cohort, 2)",
        "cr(cohort, df=3)",
        "center(cohort)",
        "C(law, contr.sum)",
        "C(day)",
        "text",
    ],
)
def test_what_a_formula_learns_is_stored_plainly(term):
    day = pl.date(2020, 1, 1 + pl.col("law"))
    data = samples("tobit")[0].with_columns(day=day, text=pl.format("law {}", "law"))
    fit = bc.tobit(data, f"age ~ 0 + {term}", censored=LIMITS)
    assert not packages_named(fit)
    assert pickle.loads(pickle.dumps(fit)).predict(data).equals(fit.predict(data))


@pytest.mark.parametrize(
    "key",
    [
        pl.Series([date(2020, 1, 1), None]),
        pl.Series([datetime(2020, 1, 1, tzinfo=UTC), None]).dt.convert_time_zone("Asia/Tokyo"),
        pl.Series([timedelta(days=1), None], dtype=pl.Duration("ms")),
        pl.Series([time(3), None]),
        pl.Series([Decimal("1.50"), None]),
        pl.Series(["b", "a"], dtype=pl.Enum(["b", "a"])),
        pl.Series([0.1, None], dtype=pl.Float32),
        pl.Series([True, False]),
    ],
    ids=lambda key: str(key.dtype),
)
def test_keys_keep_their_type(key):
    fits = bc.npmle(pl.DataFrame({"g": key, "t": [1, 2]}), bc.Exact("t"), by="g")
    copy = pickle.loads(pickle.dumps(fits))
    assert (list(copy), packages_named(fits)) == (list(fits), set())
    assert_frame_equal(copy.glance(), fits.glance())


def test_arrays_stay_read_only(fits):
    copies = pickle.loads(pickle.dumps(fits))
    for array in (copies["gmm"].vcov, copies["bootstrap"].replicates):
        with pytest.raises(ValueError, match="read-only"):
            array[0] = np.nan


def test_a_limit_that_polars_cannot_read_back_may_be_given_as_a_column(monkeypatch):
    (data,), limit = samples("tobit"), 1960 - pl.col("cohort")
    fit = bc.tobit(data, "age ~ law", censored=(None, limit))
    expected = fit.predict(data, "censored")
    assert pickle.loads(pickle.dumps(fit)).predict(data, "censored").equals(expected)
    monkeypatch.setattr(type(limit.meta), "serialize", lambda _: b"from another version")
    with pytest.warns(bc.DataWarning, match="in a column named"):
        copy = pickle.loads(pickle.dumps(fit))
    assert copy.predict(data.with_columns(limit.alias(str(limit))), "censored").equals(expected)
