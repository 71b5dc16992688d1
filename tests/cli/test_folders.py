"""The commands on folders and patterns of Parquet files."""

import json
from pathlib import Path

import polars as pl
import pytest

import bicens as bc
from bicens._cli import options

EYES = bc.simulate.eyes(150)[0].with_columns(site=pl.col("id") // 76).sort("site", "id")


@pytest.fixture(autouse=True)
def folder(shell):
    EYES.write_parquet("whole.parquet")
    for (site,), rows in EYES.group_by("site"):
        Path(f"eyes/site={site}").mkdir(parents=True)
        rows.drop("site").write_parquet(f"eyes/site={site}/0.parquet")


@pytest.mark.parametrize("path", ["eyes", "eyes/*/*.parquet"])
@pytest.mark.parametrize(
    "line",
    [
        "npmle {} --time left,right --by site --at 1",
        "icreg {} --time left,right --formula x+site --baseline weibull --cluster id",
        "compare_groups {} --time left,right --by site",
    ],
)
def test_the_parts_are_scanned_and_give_the_result_of_one_file(line, path, shell, monkeypatch):
    assert shell(line.format("whole.parquet") + " --out whole.csv")[0] == 0
    monkeypatch.delattr(options, "load")
    assert shell(line.format(path) + " --out parts.csv")[0] == 0
    expected = pl.read_csv("whole.csv").row(-1)
    assert pl.read_csv("parts.csv").row(-1) == pytest.approx(expected)


def test_a_command_that_needs_the_whole_table_reads_a_folder_too(shell):
    printed = shell("tobit eyes --formula left~site --censored-below left=0 --json")[1]
    assert json.loads(printed)["n_obs"] == 300


@pytest.mark.parametrize(
    ("table", "out", "is_refused"),
    [
        ("eyes", "eyes/new.parquet", True),
        ("eyes", "eyes/site=0/../site=1/new.parquet", True),
        ("eyes/*", "eyes/site=1/new.parquet", True),
        ("eyes/*/*.parquet", "eyes/site=1/new.parquet", True),
        ("eyes/**/*.parquet", "eyes/new.parquet", True),
        ("wh*.parquet", "what.parquet", True),
        ("wh*.parquet", "new.parquet", False),
        ("eyes/*/*.parquet", "eyes/new.parquet", False),
        ("eyes", "eyes.parquet", False),
        ("eyes", "eyes/new.csv", False),
    ],
)
def test_a_result_does_not_become_a_part_of_the_input(table, out, is_refused, shell):
    status, _, message = shell(f"icreg {table} --time left,right --baseline weibull --out {out}")
    assert (status, "among the files" in message) == (int(is_refused), is_refused)
    assert Path(out).exists() != is_refused


def test_no_part_is_overwritten(shell):
    status, _, message = shell("npmle eyes --time left,right --out eyes/site=1/0.parquet")
    assert (status, "would overwrite" in message) == (1, True)


@pytest.mark.parametrize(
    ("path", "status", "words"),
    [
        ("empty", 1, "holds no Parquet file"),
        ("eyes/*.parquet", 1, "No file matches"),
        (".", 1, "differ in their columns"),
        ("eyes/site=0/0.parquet eyes/site=1/0.parquet", 2, "pattern in quotes"),
    ],
)
def test_what_is_not_one_table_is_explained(path, status, words, shell):
    Path("empty").mkdir()
    result = shell(f"npmle {path} --time left,right")
    assert (result[0], words in result[2]) == (status, True)
