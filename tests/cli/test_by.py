import json
from datetime import date

import polars as pl
import pytest

from batch_samples import ESTIMATORS, samples, with_cell
from bicens._cli import options
from bicens._cli.main import main

BOTH = ["--time", "l1,r1", "--time", "l2,r2"]
COMMANDS = {
    "npmle": [*BOTH, "--at", "20,25", "--at", "22"],
    "gmoph": [*BOTH, "--formula", "x + C(z)", "--wald", "both.x"],
    "gmm": ["--formula", "log(age) ~ law", "--censored-above", "age=limit", "--compare"],
    "tobit": ["--formula", "log(age) ~ law", "--censored-above", "age=limit", "--wald", "law"],
}
each_command = pytest.mark.parametrize("name", COMMANDS)


@pytest.fixture
def run(tmp_path, capsys):
    def run(name, frames, *more):
        paths = [tmp_path / f"{place}.parquet" for place in range(len(frames))]
        for frame, path in zip(frames, paths, strict=True):
            frame.write_parquet(path)
        return main(list(map(str, [name, *paths, *COMMANDS[name], *more]))), *capsys.readouterr()

    return run


@each_command
def test_each_group_is_reported_as_if_it_were_the_file(name, run, tmp_path):
    frames, out = samples(name), tmp_path / "out.csv"
    alone = [frame.filter(g=1) for frame in frames]
    code, text, _ = run(name, frames, "--by", "g", "--out", out)
    table = pl.read_csv(out)
    assert code == 0
    assert f"[g = 1]\n\n{run(name, alone, '--out', out)[1]}" in text
    assert table.columns == ["g", *pl.read_csv(out).columns]
    assert table.filter(g=1)["estimate"].to_list() == pytest.approx(pl.read_csv(out)["estimate"])
    result = json.loads(run(name, frames, "--by", "g", "--json")[1])
    assert (result["by"], result["failures"]) == (["g"], [])
    assert [group["key"] for group in result["groups"]] == [{"g": 0}, {"g": 1}, {"g": 2}]
    assert list(result["groups"][1]) == ["key", *json.loads(run(name, alone, "--json")[1])]


@each_command
def test_a_failed_group_is_named_and_the_others_are_written(name, run, tmp_path):
    first, *rest = samples(name)
    frames, out = [with_cell(first, "w", 250, -1), *rest], tmp_path / "out.csv"
    code, text, error = run(name, frames, "--by", "g", "--weights", "w", "--json", "--out", out)
    assert (code, error.count("\n")) == (4, 1)
    assert error.startswith("bicens: error: g = 1: ") and "row 250 " in error
    assert [failure["key"] for failure in json.loads(text)["failures"]] == [{"g": 1}]
    assert set(pl.read_csv(out)["g"]) == {0, 2}


def test_a_test_that_one_group_cannot_run_fails_that_group(run):
    (data,) = samples("gmoph")
    data = data.with_columns(z=pl.col("z") * (1 + (pl.col("g") == 2)))
    code, text, error = run("gmoph", [data], "--by", "g", "--wald", "first.C(z)[T.1.0]")
    assert (code, "[g = 1]" in text, "error: g = 2: " in error) == (4, True, True)


def test_keys_may_be_several_null_and_unsafe_in_a_spreadsheet(run, tmp_path):
    label = pl.col("g").replace_strict({0: None, 1: "=1+1", 2: "a"})
    data, out = samples("npmle")[0].with_columns(s=label, d=date(2020, 1, 2)), tmp_path / "out.csv"
    _, text, _ = run("npmle", [data], "--by", "s,d", "--by", "g", "--json", "--out", out)
    assert json.loads(text)["groups"][2]["key"] == {"s": None, "d": "2020-01-02", "g": 0}
    assert set(pl.read_csv(out)["s"]) == {"'=1+1", "a", None}


def test_each_groups_warning_is_printed(run):
    code, _, error = run("npmle", samples("npmle"), "--by", "g", "--max-iter", 1)
    assert code == 3
    assert all(f"warning: g = {key}: The solver stopped" in error for key in range(3))
    assert "--max-iter" in error


@each_command
def test_a_plot_has_a_panel_for_each_group(name, run, tmp_path):
    assert run(name, samples(name), "--by", "g", "--plot", tmp_path / "plot.svg")[0] == 0
    assert all(f"g = {key}" in (tmp_path / "plot.svg").read_text() for key in range(3))


def test_too_many_panels_are_refused(run, tmp_path):
    code, _, error = run("npmle", samples("npmle", 17), "--by", "g", "--plot", tmp_path / "a.png")
    assert (code, "up to 16 groups" in error, (tmp_path / "a.png").exists()) == (1, True, False)


@pytest.mark.parametrize("name", ["npmle", "gmoph"])
def test_a_large_parquet_file_is_scanned(name, run, monkeypatch):
    monkeypatch.setattr(options, "_BYTES_WORTH_A_SCAN", 0)
    monkeypatch.delattr(options, "load")
    result = json.loads(run(name, samples(name), "--json")[1])
    assert result["loglik"] == pytest.approx(ESTIMATORS[name](*samples(name)).loglik)
