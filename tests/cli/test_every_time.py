"""Every command, with every way of giving a time."""

import io
import re
import sys

import numpy as np
import polars as pl
import pytest

import bicens as bc
from bicens._cli.main import main

PYTHON_CODE = r"pl\.col|bicens\.[a-zA-Z]|\w\(\)|[a-z_]=(True|['\[(]|[ .,])"
# Each with whether its times are exact or right-censored.
FORMS = {
    "--time left{0},right{0}": False,
    "--time band{0}": False,
    "--time whole{0},last{0} --completed": False,
    "--right-censored t{0},ended{0}": True,
    "--right-censored t{0},status{0}=dead": True,
    "--right-censored whole{0},ended{0} --completed": False,
    "--current-status asked{0},seen{0}": False,
    "--exact t{0}": True,
    "--surv time{0},right{0},code{0}": False,
    "--visits id,day,seen{0}": False,
}
N_TIMES = {
    "npmle": 2,
    "dabrowska": 2,
    "gmoph": 2,
    "copula": 2,
    "icreg": 1,
    "cumulative_incidence": 1,
    "compare_groups": 2,
}


def columns_of(event):
    """One time, followed until 4, in all its forms."""
    has_ended, whole = event < 4, np.floor(np.minimum(event, 4))
    asked = 1.0 + np.arange(len(event)) % 4
    bands = [f"({it:g}, {it + 1:g}]" if it < 4 else ">4" for it in whole]
    return {
        "event": event,
        "t": np.minimum(event, 4),
        "ended": has_ended,
        "status": np.where(has_ended, "dead", "well"),
        "left": whole,
        "right": np.where(has_ended, whole + 1, np.inf),
        "whole": whole,
        "last": np.where(has_ended, whole, np.inf),
        "band": bands,
        "asked": asked,
        "seen": event <= asked,
        "time": whole,
        "code": 3 * has_ended,
    }


@pytest.fixture(scope="module")
def files(tmp_path_factory):
    random = np.random.default_rng(0)
    events = np.minimum(random.exponential(5, (2, 300)), random.exponential(8, 300))
    columns = {
        "id": np.arange(300),
        "x": np.arange(300) // 4 % 2,
        "kind": random.integers(1, 3, 300),
    }
    for axis, event in enumerate(events, start=1):
        columns |= {f"{name}{axis}": it for name, it in columns_of(event).items()}
    people = pl.DataFrame(columns).with_columns(
        why=pl.col("kind") * pl.col("ended1"), why_by_then=pl.col("kind") * pl.col("seen1")
    )
    visits = people.join(pl.DataFrame({"day": [1, 2, 3, 4]}), how="cross").with_columns(
        seen1=pl.col("event1") <= pl.col("day"), seen2=pl.col("event2") <= pl.col("day")
    )
    folder = tmp_path_factory.mktemp("times")
    people.write_csv(folder / "people.csv")
    visits.write_csv(folder / "visits.csv")
    return folder


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("command", N_TIMES)
def test_a_command_takes_the_time_or_refuses_it_in_its_own_words(command, form, files, capsys):
    line = [command, str(files / ("visits.csv" if "--visits" in form else "people.csv"))]
    for axis in range(N_TIMES[command]):
        line += form.format(axis + 1).split()
    if command == "cumulative_incidence":
        line += ["--cause", "why_by_then" if "--current" in form else "why"]
    elif command in ("icreg", "copula", "gmoph"):
        line += ["--formula", "x"]
    elif command == "compare_groups":
        line += ["--by", "x", "--within", "kind"]
    else:
        line += ["--quantiles", "0.25", "--restricted-mean", "3", "--risk-table", "1,2"]
    status = main(line)
    printed = capsys.readouterr()
    assert status == (command == "dabrowska" and not FORMS[form]), printed.err
    assert not re.search(PYTHON_CODE, printed.err)
    assert status or re.search("df = 2" if "--by" in line else r"\b300\b", printed.out)


@pytest.mark.parametrize(
    "line",
    [
        "icreg --right-censored end,died",
        "gmoph --right-censored end,died --right-censored start,died",
        "npmle --right-censored days,state",
        "npmle --exact days --by died,died",
        "icreg --exact days --vcov observed --cluster state",
        "cumulative_incidence --time died,days --cause state --entry died",
    ],
)
def test_advice_is_not_given_as_python_code(line, tmp_path, capsys):
    rows = "start,end,died,days,state\n2020-01-05,2020-03-01,1,5,a\n2020-02-01,2020-09-12,0,7,b\n"
    (file := tmp_path / "dates.csv").write_text(rows)
    command, *options = line.split()
    assert main([command, str(file), *options]) == 1
    assert not re.search(PYTHON_CODE, capsys.readouterr().err)


def test_strict_gives_the_share_before_each_time(files, capsys):
    line = ["npmle", str(files / "people.csv"), "--exact", "whole1", "--at", "2", "--of", "cdf"]
    assert main([*line, "--strict"]) == 0
    share = (pl.read_csv(files / "people.csv")["whole1"] < 2).mean()
    assert capsys.readouterr().out.split()[-1] == f"{share:.5g}"


def test_a_table_on_standard_output_keeps_its_labels_on_any_code_page(tmp_path, monkeypatch):
    (file := tmp_path / "visits.csv").write_text("id,day,ill\nŁucja,3,no\nŁucja,8,yes\n", "utf-8")
    redirected = io.TextIOWrapper(io.BytesIO(), "cp1252", write_through=True)
    monkeypatch.setattr(sys, "stdout", redirected)
    assert main(["intervals", str(file), "--id", "id", "--time", "day", "--occurred", "ill"]) == 0
    assert bc.read(io.BytesIO(redirected.buffer.getvalue())).rows() == [("Łucja", 3, 8)]
