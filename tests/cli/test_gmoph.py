import json

import polars as pl
import pytest

import bicens as bc
from bicens._cli.main import main
from gmoph_twin import EXACT, TIMES, exponential_pairs, fitted, shocks

BOTH = ["--time", "l1,r1", "--time", "l2,r2"]


@pytest.fixture
def file(tmp_path):
    shocks().write_csv(tmp_path / "pairs.csv")
    return str(tmp_path / "pairs.csv")


def test_json_holds_the_fit_and_its_tests(file, capsys):
    options = ["--formula", "x + z", "--breaks", "0.4,0.8,1.3", "--lr", "both.x", "--json"]
    tests = [word for name in ("fit", "weibull", "independence") for word in ("--test", name)]
    assert main(["gmoph", file, *BOTH, *options, *tests]) == 0
    result = json.loads(capsys.readouterr().out)
    assert result["loglik"] == pytest.approx(fitted().loglik)
    coefficients = {row["term"]: row["estimate"] for row in result["coefficients"]}
    assert coefficients == pytest.approx(fitted().coef)
    assert (result["baseline"], len(result["baseline_hazards"])) == ("piecewise", 9)
    assert [test["df"] for test in result["tests"]] == [45, 3, 3, 1]


def test_the_summary_table_and_plot_follow_the_options(file, tmp_path, capsys):
    out, plot = tmp_path / "terms.csv", tmp_path / "hazards.png"
    options = ["--formula", "x", "--both-formula", "z", "--baseline", "weibull", "--wald", "both.z"]
    assert main(["gmoph", file, *BOTH, *options, "--out", str(out), "--plot", str(plot)]) == 0
    formula = {"first": "x", "second": "x", "both": "z"}
    fit = bc.gmoph(shocks(), *TIMES, formula, baseline="weibull")
    assert capsys.readouterr().out == f"{fit.summary()}\n\n{fit.wald_test('both.z')}\n"
    assert pl.read_csv(out)["term"].to_list() == ["first.x", "second.x", "both.z"]
    assert plot.read_bytes().startswith(b"\x89PNG")


def test_exact_times_can_be_grouped_first(tmp_path, capsys):
    pairs, path = exponential_pairs(300), str(tmp_path / "exact.csv")
    pairs.write_csv(path)
    command = ["gmoph", path, "--exact", "t1", "--exact", "t2", "--test", "independence", "--json"]
    assert main(command) == 1
    assert "--group" in capsys.readouterr().err
    assert main([*command, "--group", "--breaks", "1,2"]) == 0
    grouped = bc.group(pairs, *EXACT, breaks=[1, 2])
    fit = bc.gmoph(grouped, ("t1_left", "t1_right"), ("t2_left", "t2_right"))
    assert json.loads(capsys.readouterr().out)["loglik"] == pytest.approx(fit.loglik)


@pytest.mark.parametrize(
    ("options", "status", "message"),
    [
        (BOTH[:2], 1, "needs two times, not 1"),
        ([*BOTH, "--breaks", "0.8,0.4"], 1, "--breaks must increase"),
        ([*BOTH, "--breaks", "soon"], 1, "soon"),
        ([*BOTH, "--group"], 1, "--group needs"),
        ([*BOTH, "--max-iter", "1"], 3, "did not converge"),
    ],
)
def test_failures_are_told_and_set_the_status(file, capsys, options, status, message):
    assert main(["gmoph", file, *options]) == status
    assert message in capsys.readouterr().err


def test_weights_that_are_not_counts_are_doubted_in_the_commands_words(tmp_path, capsys):
    shocks().with_columns(w=2.5).write_csv(path := str(tmp_path / "survey.csv"))
    assert main(["gmoph", path, *BOTH, "--weights", "w"]) == 0
    assert "--weight-type sampling" in capsys.readouterr().err
    assert main(["gmoph", path, *BOTH, "--weights", "w", "--weight-type", "frequency"]) == 0
    assert "sampling" not in capsys.readouterr().err
