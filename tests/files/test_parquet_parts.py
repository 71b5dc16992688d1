"""Folders and patterns of Parquet files."""

from datetime import date
from pathlib import Path

import polars as pl
import pytest

import bicens as bc


@pytest.fixture(autouse=True)
def in_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def write(path, **columns):
    Path(path).parent.mkdir(parents=True, exist_ok=True)
    with Path(path).open("wb") as file:
        pl.DataFrame(columns).write_parquet(file)


@pytest.mark.parametrize(
    "path", ["d", "./d/", "d/../d", Path("d"), "d/*", "d/**", "d/**/*.parquet", "d/y=*/*"]
)
def test_partitions_become_columns_and_numbers_order_the_files(path):
    write("d/y=10/town=S%C3%A3o%20Paulo/0.parquet", t=[4])
    write("d/y=9/town=__HIVE_DEFAULT_PARTITION__/part-10.parquet", t=[3])
    write("d/y=9/town=__HIVE_DEFAULT_PARTITION__/part-2.parquet", t=[1, 2])
    write("d/_temporary/0.parquet", t=[99])
    Path("d/_SUCCESS").touch()
    Path("d/.0.parquet.crc").touch()
    assert bc.read(path).to_dict(as_series=False) == {
        "t": [1, 2, 3, 4],
        "y": [9, 9, 9, 10],
        "town": [None, None, None, "São Paulo"],
    }


@pytest.mark.parametrize(
    ("names", "values"),
    [
        (["01", "02"], [1, 2]),
        (["0.5", "1"], [0.5, 1.0]),
        (["false", "true"], [False, True]),
        (["2024-01-31", "2024-02-29"], [date(2024, 1, 31), date(2024, 2, 29)]),
        (["007", "7"], ["007", "7"]),
        (["NA", "NZ"], ["NA", "NZ"]),
        (["1", "9" * 20], ["1", "9" * 20]),
    ],
)
def test_a_key_takes_the_type_that_keeps_its_values_apart(names, values):
    for name in names:
        write(f"d/k={name}/data", t=[1])
    assert bc.read("d")["k"].equals(pl.Series(values), check_dtypes=True)
    assert bc.read("d", text="k")["k"].to_list() == names


def test_a_key_that_the_files_hold_keeps_its_type():
    table = pl.DataFrame({"k": ["01", "02"], "t": [1.5, 2.5]})
    table.write_parquet("d", partition_by="k")
    assert bc.read("d").equals(table)


def test_folders_above_the_one_named_are_not_partitions():
    write("run=3/d/0.parquet", t=[1])
    assert bc.read("run=3/d").columns == bc.read("run=3/d/*.parquet").columns == ["t"]


@pytest.mark.parametrize("folders", [("d", "d"), ("d/k=1", "d/k=2")])
def test_columns_are_matched_by_name_and_codes_are_null(folders):
    write(f"{folders[0]}/a.parquet", x=[1], y=[2])
    write(f"{folders[1]}/b.parquet", y=[-99], x=[3])
    assert bc.read("d", missing=-99).select("x", "y").rows() == [(1, 2), (3, None)]


def test_a_name_with_brackets_is_no_pattern_if_it_exists():
    write("wave[1].parquet", t=[1])
    write("wave1.parquet", t=[2])
    write("d[1]/a[1].parquet", t=[3])
    assert (bc.read("wave[1].parquet").item(), bc.read("d[1]").item()) == (1, 3)


@pytest.mark.parametrize(
    ("path", "columns", "message"),
    [
        ("d/b.parquet", {"t": [1.5]}, r"'t' is Int64 in d.a.parquet, and Float64 in d.b.parquet"),
        ("d/b.parquet", {"u": [1]}, r"a.parquet has 't', which d.b.parquet lacks"),
        ("d/b.parquet", {"t": [1], "u": [1]}, r"b.parquet has 'u', which d.a.parquet lacks"),
        ("d/k=1/b.parquet", {"t": [1]}, r"not partitioned alike.*b.parquet under \['k'\]"),
        ("d/_delta_log/0.parquet", {"t": [1]}, "Delta table"),
    ],
)
def test_files_that_are_not_one_table_are_refused(path, columns, message):
    write("d/a.parquet", t=[1])
    write(path, **columns)
    with pytest.raises(bc.DataError, match=message):
        bc.read("d")


@pytest.mark.parametrize("content", [b"", b"PAR1\x15cut short"])
def test_a_damaged_part_is_named(content):
    write("d/a.parquet", t=[1])
    Path("d/b.parquet").write_bytes(content)
    with pytest.raises(bc.DataError, match=r"b\.parquet cannot be read"):
        bc.read("d")


def test_nothing_to_read_is_an_error_and_other_files_get_a_warning():
    Path("d").mkdir()
    with pytest.raises(bc.DataError, match="'d' holds no Parquet file"):
        bc.read("d")
    with pytest.raises(bc.DataError, match=r"No file matches 'd/\*.parquet'"):
        bc.read("d/*.parquet")
    Path("d/more.csv").write_text("t\n2\n")
    with pytest.raises(bc.DataError, match=r"no Parquet file, only d.more\.csv"):
        bc.read("d/*.csv")
    write("d/a.parquet", t=[1])
    with pytest.warns(bc.DataWarning, match=r"left out: d.more\.csv"):
        assert bc.read("d").item() == 1
    with pytest.raises(bc.DataError, match="Only Parquet"):
        bc.read("d", format="csv")
