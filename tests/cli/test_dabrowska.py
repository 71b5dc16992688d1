import json

import polars as pl
import pytest

import bicens as bc
from bicens._cli.main import main
from reference import expected, shared_csv

TIMES = "--time", "l1,r1", "--time", "l2,r2"


@pytest.fixture
def eyes(tmp_path):
    shared_csv("diabetic.csv").write_csv(file := str(tmp_path / "eyes.csv"))
    return ["dabrowska", file, "--pair-by", "id,trt", "--right-censored", "time,status"]


@pytest.fixture
def file(tmp_path):
    path = tmp_path / "pairs.csv"
    bc.simulate.rightcens(200).with_columns(g=pl.int_range(200) % 2).write_csv(path)
    return str(path)


def test_the_eyes_give_a_table_with_intervals_and_no_warning(eyes, tmp_path, capsys):
    out, plot = tmp_path / "table.csv", tmp_path / "plot.png"
    assert main([*eyes, "--out", str(out), "--plot", str(plot)]) == 0
    printed = capsys.readouterr()
    assert printed.err == ""
    assert "Negative mass" in printed.out
    table = pl.read_csv(out)
    assert (table["conf_high"] - table["conf_low"] > 0).sum() == table.height == 16
    assert plot.read_bytes().startswith(b"\x89PNG")


def test_json_holds_the_estimates_asked_for_and_the_correlations(eyes, capsys):
    asked = ["--at", "36", "--at", "12", "--upto", "48", "--n-boot", "20", "--json"]
    assert main([*eyes, *asked]) == 0
    result = json.loads(capsys.readouterr().out)
    # The control eye, whose trt is 0, comes first.
    right = expected()["dabrowska"]["diabetic.csv"]["survival"]["12,36"]
    assert result["survival"][0]["estimate"] == pytest.approx(right, abs=1e-8)
    assert [row["term"] for row in result["dependence"]] == ["kendall", "spearman"]
    assert result["n_obs"] == 197


def test_groups_and_the_bootstrap_are_those_of_python(file, tmp_path):
    out = tmp_path / "table.parquet"
    asked = [
        "--at",
        "1",
        "--at",
        "1,2",
        "--inference",
        "bootstrap",
        "--n-boot",
        "20",
        "--seed",
        "3",
    ]
    assert (
        main(["dabrowska", file, *TIMES, *asked, "--of", "cdf", "--by", "g", "--out", str(out)])
        == 0
    )
    fits = bc.dabrowska(bc.read(file), ("l1", "r1"), ("l2", "r2"), by="g")
    right = fits.tidy([1], [1, 2], of="cdf", inference="bootstrap", n_boot=20, seed=3)
    assert pl.read_parquet(out).equals(right)


@pytest.mark.parametrize(
    "asked",
    [TIMES[:2], (*TIMES, "--entry", "g"), ("--time", "l1,r1", "--current-status", "l2,g")],
    ids=["one time", "entry", "current status"],
)
def test_what_it_cannot_take_is_sent_to_npmle(file, capsys, asked):
    assert main(["dabrowska", file, *asked]) == 1
    assert "bicens npmle" in capsys.readouterr().err
