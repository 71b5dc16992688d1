"""Quantiles, restricted means and risk tables from the model-free commands."""

import json
from datetime import date

import polars as pl
import pytest

import bicens as bc

# The Kaplan–Meier curve of t is 4/5 from 1, 8/15 from 3 and 4/15 from 4. All of u are exact.
ROWS = pl.DataFrame({"t": [1, 2, 3, 4, 5], "d": [1, 0, 1, 1, 0], "u": [20, 10, 30, 50, 40]})
ONE = "rows.csv --right-censored t,d"

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


def test_the_summaries_are_those_derived_by_hand(shell):
    ROWS.write_csv("rows.csv")
    line = f"npmle {ONE} --quantiles 0.1,0.5 --restricted-mean 4 --risk-table 0,3"
    result = json.loads(shell(f"{line} --json --out out.csv")[1])
    assert [row["estimate"] for row in result["quantiles"]] == [1, 4]
    assert result["restricted_means"][0]["estimate"] == pytest.approx(1 + 2 * 4 / 5 + 8 / 15)
    assert result["at_risk"][1] == {
        "axis": "t1",
        "time": 3,
        "n_at_risk": 3,
        "n_events": 2,
        "n_censored": 1,
    }
    assert pl.read_csv("out.csv")["probability"].to_list() == [0.1, 0.5]
    printed = shell(f"{line} --at 3 --out out.csv")[1]
    assert all(name in printed for name in ("Quantiles", "Restricted means", "Numbers at risk"))
    assert pl.read_csv("out.csv")["estimate"].to_list() == pytest.approx([8 / 15])


@pytest.mark.parametrize("command", ["npmle", "dabrowska"])
def test_each_group_and_axis_has_its_rows(command, shell):
    pl.concat([ROWS.with_columns(g=1), ROWS.with_columns(pl.col("u") + 5, g=2)]).write_csv("g.csv")
    line = f"{command} g.csv --exact t --exact u --by g --out out.csv"
    assert shell(f"{line} --quantiles 0.5")[0] == 0
    medians = pl.read_csv("out.csv").select("g", "axis", "estimate").rows()
    assert medians == [(1, "t1", 3), (1, "t2", 30), (2, "t1", 3), (2, "t2", 35)]
    assert shell(f"{line} --restricted-mean 2 --restricted-mean 20")[0] == 0
    assert pl.read_csv("out.csv")["estimate"].to_list() == pytest.approx([1.8, 18, 1.8, 19])
    assert shell(f"{line} --risk-table 3 --risk-table 45")[0] == 0
    assert pl.read_csv("out.csv")["n_at_risk"].to_list() == [3, 1, 3, 2]


def test_the_choice_of_intervals_reaches_the_summaries_alone(shell):
    ROWS.write_csv("rows.csv")
    flags = "--inference bootstrap --n-boot 50 --seed 1 --level 0.8"
    printed = shell(f"npmle {ONE} --restricted-mean 4 {flags} --out out.csv")[1]
    marginal = bc.npmle(ROWS, bc.RightCensored("t", "d")).marginal(0)
    expected = marginal.restricted_mean(4, inference="bootstrap", n_boot=50, seed=1, level=0.8)
    assert pl.read_csv("out.csv")["conf_low"][0] == pytest.approx(expected["conf_low"][0])
    assert "Estimates" not in printed


def test_a_date_stays_a_date_beside_a_number(shell):
    ROWS.with_columns(day=pl.date(2020, 1, "t")).write_csv("rows.csv")
    result = json.loads(shell("npmle rows.csv --exact day --exact u --quantiles 0.5 --json")[1])
    day, number = (row["estimate"] for row in result["quantiles"])
    assert (date.fromisoformat(day), float(number)) == (date(2020, 1, 3), 30)


def test_competing_causes_have_a_risk_table(shell):
    ROWS.write_csv("rows.csv")
    line = "cumulative_incidence rows.csv --exact t --cause d --risk-table 0,3 --out out.csv"
    assert "Numbers at risk" in shell(line)[1]
    assert pl.read_csv("out.csv").rows() == [(0, 5, 0, 0), (3, 3, 2, 1)]


@pytest.mark.parametrize(
    ("flags", "status", "words"),
    [
        ("--quantiles 50", 2, "0.5 for the median"),
        ("--quantiles median", 2, "0.5 for the median"),
        ("--risk-table 1 --risk-table 2", 1, "--risk-table 12,24"),
        ("--restricted-mean 4 --inference likelihood", 1, "--inference likelihood"),
        ("--restricted-mean soon", 1, "soon"),
        ("--restricted-mean 4 --contrast ratio", 1, "--by arm"),
        ("--restricted-mean 4 --contrast ratio --by d --inference bootstrap", 1, "--inference"),
    ],
)
def test_mistakes_are_explained(flags, status, words, shell):
    ROWS.write_csv("rows.csv")
    result = shell(f"npmle {ONE} {flags}")
    assert (result[0], words in result[2]) == (status, True)


def test_the_contrast_of_two_plain_means_is_the_one_derived_by_hand(shell):
    pl.DataFrame({"g": [1, 1, 1, 2, 2, 2], "t": [1, 2, 3, 2, 4, 6]}).write_csv("g.csv")
    line = "npmle g.csv --exact t --by g --restricted-mean 6 --contrast"
    result = json.loads(shell(f"{line} difference --json --out out.csv")[1])
    (row,) = result["contrasts"]
    assert (row["g"], row["reference"], row["estimate"]) == (2, "g = 1", pytest.approx(4 - 2))
    # The variance of a mean is the sum of the squared deviations over n².
    assert row["std_error"] == pytest.approx(((2 + 8) / 9) ** 0.5)
    assert pl.read_csv("out.csv").columns == list(row)
    assert "Contrasts of restricted means" in shell(f"{line} ratio --out out.csv")[1]
    assert pl.read_csv("out.csv")["estimate"].item() == pytest.approx(4 / 2)


@pytest.mark.filterwarnings("always")
def test_a_contrast_does_not_repeat_the_warnings_of_the_groups(shell):
    visits = [1 + i / 100 for i in range(200)]
    left = [visit if i % 3 else 0.0 for i, visit in enumerate(visits)]
    right = [None if i % 3 else visit for i, visit in enumerate(visits)]
    pl.DataFrame({"g": [0, 1] * 100, "l": left, "r": right}).write_csv("g.csv")
    line = "npmle g.csv --time l,r --by g --restricted-mean 2"
    warnings = shell(line)[2]
    assert "only approximate" in warnings
    assert shell(f"{line} --contrast difference")[2] == warnings
