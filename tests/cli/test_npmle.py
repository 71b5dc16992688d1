import json
from importlib.resources import files

import polars as pl
import pytest

from bicens._cli.main import main
from reference import DATA, shared_path

MARRIAGE = [
    *("npmle", str(files("bicens.datasets") / "marriage.csv")),
    *("--time", "husband_left,husband_right", "--time", "wife_left,wife_right"),
    *("--weights", "count", "--infinity", "100"),
]
TABLE = pl.read_csv(DATA / "marriage_survival.csv")


def test_json_holds_the_fit_and_out_the_masses(tmp_path, capsys):
    out = tmp_path / "masses.parquet"
    assert main([*MARRIAGE, "--json", "--out", str(out)]) == 0
    result = json.loads(capsys.readouterr().out)
    assert result["loglik"] == pytest.approx(-175.168788, abs=1e-6)
    assert (result["n_obs"], result["converged"]) == (100, True)
    masses = pl.read_parquet(out)
    assert masses["mass"].to_list() == [row["mass"] for row in result["masses"]]
    assert masses["mass"].sum() == pytest.approx(1)
    open_ends = [row["t1_right"] is None for row in result["masses"]]
    assert any(open_ends)
    assert open_ends == masses["t1_right"].is_infinite().to_list()


def test_the_table_of_estimates_is_the_papers_with_bounds_and_errors(tmp_path):
    out = tmp_path / "table.csv"
    grids = [",".join(map(str, TABLE[axis].unique().sort())) for axis in ("husband", "wife")]
    route = ["--method", "self-consistent", "--support", "grid"]
    asked = ["--at", grids[0], "--at", grids[1], "--bounds", "--inference", "information"]
    assert main([*MARRIAGE, *route, *asked, "--out", str(out)]) == 0
    table = pl.read_csv(out)
    assert table["estimate"].round(3).to_list() == TABLE["printed_survival"].to_list()
    for ours, known in (("lower_bound", "lower_bound"), ("std_error", "information_se")):
        assert table[ours].to_list() == pytest.approx(TABLE[known].to_list(), abs=1e-6)


def test_a_seeded_bootstrap_prints_the_same_twice(capsys):
    asked = ["--at", "16", "--at", "18", "--inference", "bootstrap", "--n-boot", "30"]
    printed = []
    for seed in "112":
        assert main([*MARRIAGE, *asked, "--seed", seed]) == 0
        printed.append(capsys.readouterr().out)
    assert printed[0] == printed[1] != printed[2]


def test_an_unconverged_fit_warns_and_exits_with_3(capsys):
    assert main([*MARRIAGE, "--max-iter", "1"]) == 3
    assert "bicens: warning: The solver stopped after 1 iterations" in capsys.readouterr().err


def test_bad_data_give_one_message_and_leave_the_output_whole(tmp_path, capsys):
    data, out = tmp_path / "data.csv", tmp_path / "masses.csv"
    data.write_text("l,r\n1,2\n5,3\n")
    out.write_text("earlier")
    assert main(["npmle", str(data), "--time", "l,r", "--out", str(out)]) == 1
    printed = capsys.readouterr()
    (message,) = printed.err.splitlines()
    assert "row 1 (0-based): left end 5 is greater than right end 3" in message
    assert (printed.out, out.read_text()) == ("", "earlier")


def test_areds_gives_a_joint_table_of_likelihood_intervals_and_no_warning(tmp_path, capsys):
    out = tmp_path / "table.csv"
    eyes = [str(shared_path("areds.csv")), "--pair-by", "id,ind", "--time", "Left,Right"]
    asked = ["--at", "2,6", "--at", "2,6", "--inference", "likelihood", "--out", str(out)]
    assert main(["npmle", *eyes, *asked]) == 0
    assert capsys.readouterr().err == ""
    table = pl.read_csv(out)
    assert table["estimate"].is_between(table["conf_low"], table["conf_high"], "none").sum() == 4


def test_a_life_table_has_the_hazards_that_are_counted_by_hand(shell):
    pl.DataFrame({"t": [1, 2, 2, 3, 4], "ended": [1, 1, 0, 1, 0]}).write_csv("lives.csv")
    shell("npmle lives.csv --right-censored t,ended --of hazard --at 0,2,4 --out table.csv")
    assert pl.read_csv("table.csv")["estimate"].to_list() == pytest.approx([2 / 5, 1 / 2])
