import argparse
import csv
import io
import json
import sys
from datetime import UTC, date, datetime, timedelta

import numpy as np
import polars as pl
import pytest

import bicens as bc
from bicens._cli import output
from bicens._cli.options import add_file_options
from bicens._results.fit import Fit
from bicens._results.summary import Summary

TABLE = pl.DataFrame(
    {
        "x": [-0.1, np.inf],
        "day": [date(2020, 1, 2), None],
        "moment": [datetime(2020, 1, 2, 3, 4, 5, 6, UTC), None],
        "span": [timedelta(-1, 5), timedelta(3)],
        "label": ["é, b", "c"],
    }
)


class Drawable(Fit):
    def summary(self):
        return Summary("to ∞")

    def tidy(self):
        return TABLE

    def glance(self):
        return pl.DataFrame({"loglik": [-1.5]})

    def plot(self, ax=None):
        return ax


class Undrawable(Drawable):
    def plot(self, ax=None):
        raise bc.DataError("There are too many axes to draw.")


@pytest.fixture(autouse=True)
def _in_a_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def deliver(arguments, table=TABLE, fit=Drawable):
    parser = argparse.ArgumentParser()
    add_file_options(parser, "file")
    output.add_output_options(parser)
    options = parser.parse_args(["data.csv", *arguments.split()])
    output.deliver(output.Report(fit(), {"rows": table}), options)


@pytest.mark.parametrize("name", ["out.csv", "out.TSV", "out.parquet"])
def test_a_table_reads_back_as_it_was(name, tmp_path):
    deliver(f"--out {name} --plot plot.svg")
    assert bc.read(name).rows() == TABLE.rows()
    assert {path.name for path in tmp_path.iterdir()} == {name, "plot.svg"}


def test_labels_are_not_formulas_in_a_spreadsheet(tmp_path):
    active = ["=1+1", "+x", "-2+3", "@SUM(A1)", "\t=1", " =1"]
    labels = pl.Series("=name", [*active, "-1", "a=b"], pl.Categorical)
    deliver("--out out.csv", pl.DataFrame([labels]).with_columns(x=-0.5))
    header, *rows = csv.reader((tmp_path / "out.csv").read_text().splitlines())
    assert header == ["'=name", "x"]
    assert rows == [[label, "-0.5"] for label in [*("'" + a for a in active), "-1", "a=b"]]


def test_a_failure_leaves_every_file_as_it_was(tmp_path, capsys):
    (tmp_path / "out.csv").write_text("old")
    with pytest.raises(bc.DataError, match="too many axes"):
        deliver("--out out.csv --plot plot.png", fit=Undrawable)
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"]
    assert capsys.readouterr().out == ""


def test_a_link_and_its_permissions_survive(tmp_path):
    (tmp_path / "real.csv").touch(0o600)
    (tmp_path / "link.csv").symlink_to("real.csv")
    deliver("--out link.csv")
    assert (tmp_path / "link.csv").is_symlink() and bc.read("real.csv").height == 2
    assert (tmp_path / "real.csv").stat().st_mode & 0o777 == 0o600


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("--out out.xlsx", "must end in .csv, .tsv or .parquet"),
        ("--plot out.csv", "must end in .png"),
        ("--out absent/out.csv", "no folder"),
        ("--out folder.csv --plot plot.png", "it is a folder"),
        ("--out ./data.csv", "would overwrite the data"),
    ],
)
def test_what_cannot_be_written(arguments, message, tmp_path):
    (tmp_path / "folder.csv").mkdir()
    (tmp_path / "data.csv").touch()
    with pytest.raises(bc.DataError, match=message):
        deliver(arguments)
    assert len(list(tmp_path.iterdir())) == 2


def test_json_is_strict(capsys):
    deliver("--json")
    result = json.loads(capsys.readouterr().out, parse_constant=pytest.fail)
    assert result["loglik"] == -1.5
    assert [list(row.values()) for row in result["rows"]] == [
        [-0.1, "2020-01-02", "2020-01-02T03:04:05.000006+00:00", "-1 days 0:00:05", "é, b"],
        [None, None, None, "3 days", "c"],
    ]


def test_a_terminal_without_unicode(monkeypatch):
    terminal = io.TextIOWrapper(io.BytesIO(), "ascii", write_through=True)
    monkeypatch.setattr(sys, "stdout", terminal)
    deliver("")
    assert terminal.buffer.getvalue() == b"to \\u221e\n"
