"""The option --level of the regressions' commands."""

import json
from statistics import NormalDist

import polars as pl
import pytest

import bicens as bc
from bicens._cli.main import main

Z_90 = NormalDist().inv_cdf(0.95)
MARGIN = "eyes.csv --time left,right --formula x --baseline weibull --time-ratios --at 1,2"
AGES = "--formula age~law --censored-above age=limit"
COMMANDS = {
    "icreg": MARGIN,
    "copula": f"{MARGIN} --pair id --family clayton",
    "gmoph": "pairs.csv --time l1,r1 --time l2,r2 --formula x",
    "gmm": f"master.csv refreshment.csv {AGES}",
    "tobit": f"master.csv {AGES} --marginal-effects censored",
}
EYES = bc.simulate.eyes(200)[0]
PAIRS = bc.simulate.shocks(1000)[0]
MASTER, REFRESHMENT = bc.simulate.census(2000, 500, whole_years=False)

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    """Run a command on its sample, and return the status, the output and the messages."""
    monkeypatch.chdir(tmp_path)
    samples = {"eyes": EYES, "pairs": PAIRS, "master": MASTER, "refreshment": REFRESHMENT}
    for name, table in samples.items():
        table.write_csv(f"{name}.csv")

    def run(command, options):
        status = main([command, *COMMANDS[command].split(), *options.split()])
        return status, *capsys.readouterr()

    return run


def fit_in_python(command):
    """Return the fit that the command makes."""
    time = ("left", "right")
    if command == "icreg":
        return bc.icreg(EYES, time, "x", baseline="weibull")
    if command == "copula":
        return bc.copula(EYES, time, formula="x", baseline="weibull", pair="id", family="clayton")
    if command == "gmoph":
        return bc.gmoph(PAIRS, ("l1", "r1"), ("l2", "r2"), "x")
    if command == "gmm":
        return bc.gmm(MASTER, REFRESHMENT, "age~law", censored={"age": (None, "limit")})
    return bc.tobit(MASTER, "age~law", censored=(None, "limit"))


def other_tables(command, level):
    """Return the tables with intervals that the command adds to the coefficients."""
    fit = fit_in_python(command)
    tables = {}
    if command in ("icreg", "copula"):
        tables["baseline_hazards"] = fit.baseline([1, 2], level=level)
        tables["time_ratios"] = fit.time_ratios(level=level)
    if command == "copula":
        tables["dependence"] = fit.dependence(level=level)
    if command == "gmoph":
        tables["baseline_hazards"] = fit.baseline(level=level)
    if command == "tobit":
        tables["marginal_effects"] = fit.marginal_effects(level=level)
    return tables


def assert_90_percent_limits(coefficients):
    half_width = Z_90 * coefficients["std_error"].to_numpy()
    estimate = coefficients["estimate"].to_numpy()
    assert coefficients["conf_low"].to_numpy() == pytest.approx(estimate - half_width)
    assert coefficients["conf_high"].to_numpy() == pytest.approx(estimate + half_width)


@pytest.mark.parametrize("command", COMMANDS)
def test_the_level_reaches_every_table(command, run):
    status, printed, _ = run(command, "--level 0.9 --json --out table.csv")
    assert status == 0
    result = json.loads(printed)
    assert_90_percent_limits(pl.DataFrame(result["coefficients"]))
    assert_90_percent_limits(pl.read_csv("table.csv"))
    expected = other_tables(command, 0.9)
    with_limits = {name for name, value in result.items() if "conf_low" in str({name: value})}
    assert with_limits == {"coefficients", *expected}
    for name, table in expected.items():
        for limit in ("conf_low", "conf_high"):
            assert [row[limit] for row in result[name]] == pytest.approx(table[limit].to_list())


@pytest.mark.parametrize("command", COMMANDS)
def test_the_level_reaches_the_printed_summary(command, run):
    coefficients = json.loads(run(command, "--json")[1])["coefficients"]
    # A row's limits are printed side by side.
    printed = " ".join(run(command, "--level 0.9")[1].split())
    for row in coefficients:
        half_width = Z_90 * row["std_error"]
        assert f"{row['estimate'] - half_width:.5g} {row['estimate'] + half_width:.5g}" in printed
        assert f"{row['conf_low']:.5g} {row['conf_high']:.5g}" not in printed


def test_the_level_reaches_each_group(run):
    assert run("tobit", "--level 0.9 --by white --out table.csv")[0] == 0
    assert_90_percent_limits(pl.read_csv("table.csv"))


@pytest.mark.parametrize("command", COMMANDS)
def test_a_percentage_is_refused_before_the_fit(command, run):
    status, _, message = run(command, "--level 90 --weights absent")
    assert status == 1
    assert "--level must be a number between 0 and 1, not 90" in message


def test_the_shortest_abbreviation_of_lr_still_asks_for_that_test(run):
    abbreviated = run("gmoph", "--l first.x --lr second.x --json")
    assert len(json.loads(abbreviated[1])["tests"]) == 2
    assert abbreviated == run("gmoph", "--lr first.x --lr second.x --json")
