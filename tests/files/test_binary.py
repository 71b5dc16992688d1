import io
import sys
from datetime import date, datetime, timedelta

import numpy as np
import pandas as pd
import polars as pl
import pyreadstat
import pytest
from polars.testing import assert_frame_equal

import bicens as bc

TABLE = pl.DataFrame(
    {
        "n": [1, 2, None],
        "x": [0.1, None, 2.5],
        "day": [date(1950, 1, 2), None, date(2020, 3, 4)],
        "moment": [datetime(2020, 1, 2, 3, 4, 5), None, datetime(1999, 1, 1)],
        "label": ["a", None, "c"],
    }
)
WRITERS = {
    "parquet": pl.DataFrame.write_parquet,
    "arrow": pl.DataFrame.write_ipc,
    "stream": pl.DataFrame.write_ipc_stream,
    "stata": pyreadstat.write_dta,
    "old stata": lambda table, path: pyreadstat.write_dta(table, path, version=10),
    "spss": pyreadstat.write_sav,
    "zsav": lambda table, path: pyreadstat.write_sav(table, path, compress=True),
    "xport": pyreadstat.write_xport,
}


@pytest.mark.parametrize("write", WRITERS.values(), ids=WRITERS)
def test_each_format_is_known_by_its_content(write, tmp_path):
    write(TABLE, tmp_path / "data")
    assert_frame_equal(bc.read(tmp_path / "data"), TABLE)


@pytest.mark.parametrize("name", ["parquet", "arrow", "stream", "stata", "spss"])
def test_a_file_cut_short_is_refused(name, tmp_path):
    WRITERS[name](pl.concat([TABLE] * 100), tmp_path / "data")
    content = (tmp_path / "data").read_bytes()
    with pytest.raises(bc.DataError, match="cannot be read as"):
        bc.read(io.BytesIO(content[: len(content) * 2 // 3]))


def test_stata_s_lettered_missing_values_are_null(tmp_path):
    table = pd.DataFrame({"x": [1.5, "a", "z"]})
    pyreadstat.write_dta(table, tmp_path / "data", missing_user_values={"x": ["a", "z"]})
    assert bc.read(tmp_path / "data")["x"].to_list() == [1.5, None, None]


def test_stata_s_single_precision_gives_the_decimals_that_were_typed(tmp_path):
    pd.DataFrame({"x": np.float32([0.1, 5.9])}).to_stata(tmp_path / "data", write_index=False)
    assert bc.read(tmp_path / "data")["x"].to_list() == [0.1, 5.9]


def test_spss_codes_stay_codes_and_declared_missing_values_are_null(tmp_path):
    pyreadstat.write_sav(
        pd.DataFrame({"x": [1, 99]}),
        tmp_path / "data",
        missing_ranges={"x": [99]},
        variable_value_labels={"x": {1: "yes", 99: "refused"}},
    )
    assert bc.read(tmp_path / "data")["x"].to_list() == [1, None]


@pytest.mark.parametrize(
    ("write", "format", "count"),
    [
        (pyreadstat.write_sav, "TIME8", 36 * 3600),
        (pyreadstat.write_xport, "TIME8", 36 * 3600),
        (pyreadstat.write_dta, "%tcHH:MM:SS", 36 * 3600_000),
    ],
)
def test_a_duration_keeps_its_whole_days(write, format, count, tmp_path):
    write(
        pd.DataFrame({"x": [None, count], "n": 1}), tmp_path / "data", variable_format={"x": format}
    )
    assert bc.read(tmp_path / "data")["x"].to_list() == [None, timedelta(hours=36)]


def test_overrides_reach_typed_files(tmp_path):
    pl.DataFrame({"x": [-99.0, 1], "day": ["01/02/2020", "-99"]}).write_parquet(tmp_path / "data")
    table = bc.read(tmp_path / "data", missing=-99, dates="dmy")
    assert table.rows() == [(None, date(2020, 2, 1)), (1, None)]


def test_a_missing_extra_is_named(tmp_path, monkeypatch):
    pyreadstat.write_dta(TABLE, tmp_path / "data")
    monkeypatch.setitem(sys.modules, "pyreadstat", None)
    with pytest.raises(bc.BicensError, match="pip install pyreadstat"):
        bc.read(tmp_path / "data")
