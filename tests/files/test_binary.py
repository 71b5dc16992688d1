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


def stored(write, values, shown, folder, **options):
    write(pd.DataFrame({"X": values, "N": 1}), folder / "data", variable_format={"X": shown})
    return bc.read(folder / "data", **options)["X"].to_list()


SPSS_2020 = (date(2020, 1, 1) - date(1582, 10, 14)).total_seconds()
DISPLAYS = [
    ("dta", "%tdDD/NN/CCYY %-td %dD_m_Y %tdMon_dd,_CCYY", 21915, date(2020, 1, 1)),
    ("dta", "%td", -0.25, datetime(1959, 12, 31, 18)),
    (
        "dta",
        "%tc %tcDDmonCCYY_HH:MM:SS.sss",
        21915 * 864e5 + 1,
        datetime(2020, 1, 1, 0, 0, 0, 1000),
    ),
    # By 2020 there had been 27 leap seconds.
    ("dta", "%tC", 21915 * 864e5 + 27_000, datetime(2020, 1, 1)),
    ("dta", "%tcMM:SS.ss %-tcHh:MM_am %tc+HH+MM", 1500, timedelta(seconds=1.5)),
    ("dta", "%tm %tmMon_CCYY", -1, date(1959, 12, 1)),
    ("dta", "%tq", 241, date(2020, 4, 1)),
    ("dta", "%th", 121, date(2020, 7, 1)),
    ("dta", "%tw", 60 * 52 + 2, date(2020, 1, 15)),
    ("dta", "%ty %tg %9.0g", 2020, 2020),
    ("sav", "QYR8 MOYR8 WKYR10 SDATE10", SPSS_2020, date(2020, 1, 1)),
    (
        "sav",
        "YMDHMS20 DATETIME23.2 DATE11",
        SPSS_2020 + 0.25,
        datetime(2020, 1, 1, 0, 0, 0, 250_000),
    ),
    ("sav", "MTIME8 DTIME12 TIME11.2", 90_000, timedelta(hours=25)),
    ("sav", "WKDAY3 MONTH3 F8.2", 3, 3),
    ("por", "ADATE10", SPSS_2020, date(2020, 1, 1)),
    (
        "xport",
        "MONYY7. YYQ6. worddate18. YEAR4. JULIAN7. NLDATE20. E8601DA10.",
        21915,
        date(2020, 1, 1),
    ),
    ("xport", "DTDATE9. E8601DZ25. DATETIME22.3", 21915 * 86400, datetime(2020, 1, 1)),
    ("xport", "MMSS5. HOUR5.2 E8601TM8.", 90_000, timedelta(hours=25)),
    ("xport", "BEST12. DAYS.", 3, 3),
]


@pytest.mark.parametrize(("kind", "displays", "count", "expected"), DISPLAYS)
def test_times_in_any_display_format(kind, displays, count, expected, tmp_path):
    for shown in displays.split():
        found = stored(getattr(pyreadstat, f"write_{kind}"), [count, None], shown, tmp_path)
        assert found == [expected, None], shown


@pytest.mark.parametrize(
    ("kind", "shown"), [("sav", "DATE11"), ("sav", "TIME8"), ("dta", "%tm"), ("xport", "DATE9.")]
)
def test_an_impossible_time_is_named_and_the_rest_is_read(kind, shown, tmp_path):
    write = getattr(pyreadstat, f"write_{kind}")
    with pytest.warns(bc.DataWarning, match=r"'X'.* row 1 .*1e\+15.*missing="):
        first, second = stored(write, [0, 1e15], shown, tmp_path)
    assert first is not None and second is None
    assert stored(write, [0, 1e15], shown, tmp_path, missing=1e15) == [first, None]


@pytest.mark.parametrize("version", [5, 8])
@pytest.mark.parametrize("header", [0, 240], ids=["joined files", "one library"])
def test_data_sets_in_a_transport_file(version, header, tmp_path):
    def saved(name, times):
        table, path = pd.DataFrame({"t": times}), tmp_path / "data"
        pyreadstat.write_xport(table, path, table_name=name, file_format_version=version)
        return path.read_bytes()

    content = saved("WAVE1", [1, 2, 3]) + saved("WAVE2", [7, 8])[header:]
    with pytest.raises(bc.DataError, match=r"data sets: 'WAVE1', 'WAVE2'.*table='WAVE1'"):
        bc.read(io.BytesIO(content))
    found = [bc.read(io.BytesIO(content), table=it)["t"].to_list() for it in ("WAVE1", "wave2")]
    assert found == [[1, 2, 3], [7, 8]]


@pytest.mark.parametrize("write", [pyreadstat.write_xport, pyreadstat.write_por])
def test_a_file_without_a_count_of_rows_is_not_read_in_part(write, tmp_path):
    write(pd.DataFrame({"t": range(300)}), tmp_path / "data")
    with pytest.raises(bc.DataError, match="cut short"):
        bc.read(io.BytesIO((tmp_path / "data").read_bytes()[:-200]))
