"""The files come from R itself, by tests/data/r/write.R."""

import bz2
import gzip
import io
import sys
from datetime import UTC, date, datetime, timedelta
from pathlib import Path

import polars as pl
import pytest

import bicens as bc

FOLDER = Path(__file__).parents[1] / "data" / "r"


def test_each_class_keeps_its_meaning():
    with pytest.warns(bc.DataWarning, match="'nested' .* is left out"):
        table = bc.read(FOLDER / "types.rds")
    assert table.to_dict(as_series=False) == {
        "row_names": ["Ann", "Bo", "Cy"],
        "count": [1, None, 3],
        "x": [0.1, None, None],
        "flag": [True, None, False],
        "word": ["é", None, "NA"],
        "arm": ["placebo", None, "drug"],
        "grade": ["low", "high", None],
        "day": [date(1950, 1, 2), None, date(2020, 3, 4)],
        "moment": [
            datetime(2020, 7, 1, 16, 0, 0, 250_000, UTC),
            None,
            datetime(1970, 1, 1, 4, tzinfo=UTC),
        ],
        "wait": [timedelta(10.5), None, timedelta(-14)],
        "band": ["[0,2]", "(2,Inf]", None],
        "digits": ["100000", None, "7"],
        "latin": ["é", None, "NA"],
        "parsed": [
            datetime(2020, 1, 31, 13, 5, tzinfo=UTC),
            None,
            datetime(1999, 12, 31, tzinfo=UTC),
        ],
        "month": [date(2020, 1, 1), None, date(2020, 12, 1)],
        "coded": [1, None, 2],
        "scaled": [-1, 0, 1],
        "seen.time1": [1, 2, 4],
        "seen.time2": [1, 1, 5],
        "seen.status": [0, 2, 3],
        "below.time1": [1, 2, 3],
        "below.time2": [1, 2, 3],
        "below.status": [1, 2, 1],
    }
    assert table.schema["arm"] == pl.Enum(["placebo", "unused", "drug"])
    assert table.schema["grade"] == pl.Enum(["low", "high"])
    assert table.schema["moment"].time_zone == "America/New_York"


def test_a_fit_is_that_of_the_same_table_in_any_compression():
    twin = {"left": [0, 2, 2, 5], "right": [2, 5, None, None]}
    plain = gzip.decompress((FOLDER / "plain.rds").read_bytes())
    for file in (FOLDER / "plain.rds", io.BytesIO(plain), io.BytesIO(bz2.compress(plain))):
        fit = bc.npmle(bc.read(file), ("left", "right"))
        assert fit.masses().equals(bc.npmle(twin, ("left", "right")).masses())


def test_a_factor_s_first_level_is_the_reference():
    fit = bc.tobit(bc.read(FOLDER / "plain.rds"), "left ~ arm", censored=(None, 99))
    assert list(fit.coef.values()) == pytest.approx([1, 2.5])


def test_tables_among_other_objects():
    assert bc.read(FOLDER / "one.rda").rows() == [(1,), (2,), (3,)]
    with pytest.raises(bc.DataError, match=r"tables: 'first', 'waves\$second'.*table='first'"):
        bc.read(FOLDER / "several.rda")
    assert bc.read(FOLDER / "several.rda", table="waves$second").rows() == [(7,), (8,)]


@pytest.mark.parametrize(
    ("name", "message"), [("letters", "no data frame"), ("long", "2,000,000,000 cells")]
)
def test_refusals(name, message):
    with pytest.raises(bc.DataError, match=message):
        bc.read(FOLDER / f"{name}.rds")


def test_a_file_cut_short_anywhere_is_refused():
    plain = gzip.decompress((FOLDER / "plain.rds").read_bytes())
    for end in range(6, len(plain), 7):
        with pytest.raises(bc.DataError, match="cut short"):
            bc.read(io.BytesIO(plain[:end]))


def test_a_column_named_a_is_not_r_s_text_format():
    assert bc.read(io.StringIO("A\n3\n263168\n7\n")).height == 3


def test_a_missing_extra_is_named(monkeypatch):
    monkeypatch.setitem(sys.modules, "rdata", None)
    with pytest.raises(bc.MissingExtraError, match="pip install rdata"):
        bc.read(FOLDER / "plain.rds")
