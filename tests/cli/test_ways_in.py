"""Each way to hold the same times gives a command the same fit."""

import json
import zipfile
from pathlib import Path

import pandas as pd
import pyreadstat
import pytest

from bicens._cli.main import main

FILES = {
    "clean": "left,right\n0,2\n2,5\n2,\n5,\n",
    "brackets": 'age\n0-2\n"(2, 5]"\n2+\n>5\n',
    "surv": "t,u,s\n0,2,3\n2,5,3\n2,1,0\n5,1,0\n",
    "visits": "id,day,test\n1,0,N\n1,2,P\n1,5,N\n2,2,N\n2,3,\n2,5,P\n3,2,N\n4,2,N\n4,5,N\n",
    "bands": "age\n15-24\n25-34\n35+\n",
    "limits": "l,r\n15,25\n25,35\n35,\n",
    "eyes": "id,eye,day,ill\n1,a,1,0\n1,a,2,1\n1,b,1,1\n2,a,2,0\n2,b,1,0\n2,b,3,1\n",
    "teeth": "id,day,a,b\n1,1,0,1\n1,2,1,\n2,1,,0\n2,2,0,\n2,3,,1\n",
    "pairs": "l,r,m,s\n1,2,,1\n2,,1,3\n",
}


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    with zipfile.ZipFile("zip", "w") as archive:
        for name, text in FILES.items():
            Path(name).write_text(text)
            archive.write(name)
    pyreadstat.write_por(pd.read_csv("clean"), "por")
    Path("rds").write_bytes((Path(__file__).parents[1] / "data" / "r" / "plain.rds").read_bytes())

    def run(arguments):
        return main(arguments.split()), *capsys.readouterr()

    return run


CLEAN, PAIRS = "clean --time left,right", "pairs --time l,r --time m,s"


@pytest.mark.parametrize(
    ("arguments", "twin"),
    [
        ("zip --table clean --time left,right", CLEAN),
        ("rds --time left,right", CLEAN),
        ("por --time left,right", CLEAN),
        ("brackets --time age", CLEAN),
        ("surv --surv t,u,s", CLEAN),
        ("visits --visits id,day,test=P --reversals first", CLEAN),
        ("bands --time age --completed", "limits --time l,r --closed left"),
        ("eyes --visits id,day,ill --pair-by id,eye", PAIRS),
        ("teeth --visits id,day,a --visits id,day,b", PAIRS),
    ],
)
def test_the_same_fit(run, arguments, twin):
    found = run(f"npmle {arguments} --json")
    assert found == run(f"npmle {twin} --json") == (0, found[1], "")


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("zip --exact t", "--table clean"),
        ("bands --time age", "--completed. If it ends at 24, use --closed both"),
        ("bands --exact age", "--time age"),
        ("visits --visits id,day,test=P", "--reversals first"),
        (f"{CLEAN} --completed --closed both", "so it takes no --closed"),
        (f"{CLEAN} --reversals last", "only to --visits"),
    ],
)
def test_messages_name_the_option(run, arguments, message):
    status, _, said = run(f"npmle {arguments}")
    assert status == 1 and message in said


def test_the_command_intervals(run):
    command = "intervals visits --id id --time day --occurred test=P --reversals first"
    assert run(command) == (0, "id,left,right\n1,0,2\n2,2,5\n3,2,\n4,5,\n", "")
    assert json.loads(run(f"{command} --json")[1])["intervals"][2]["right"] is None
    assert run(f"{command} --out made.csv") == (0, "Wrote 4 rows to made.csv.\n", "")
    assert run("npmle made.csv --time left,right --json") == run(f"npmle {CLEAN} --json")
