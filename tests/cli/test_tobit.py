import json

import polars as pl
import pytest

import bicens as bc
from bicens._cli.main import main
from reference import expected, shared_csv

FORMULA = "affairs ~ age + yearsmarried + religiousness + occupation + rating"


@pytest.fixture
def run(tmp_path, capsys):
    def run(data, *arguments):
        data.write_csv(file := tmp_path / "data.csv")
        return main(["tobit", *map(str, [file, *arguments])]), *capsys.readouterr()

    return run


def test_the_affairs_give_the_known_answer_a_test_and_files(run, tmp_path):
    asked = ["--formula", FORMULA, "--censored-below", "affairs=0", "--wald", "age", "--json"]
    files = ["--out", tmp_path / "table.csv", "--plot", tmp_path / "plot.png"]
    status, printed, messages = run(shared_csv("affairs.csv"), *asked, *files)
    assert (status, messages) == (0, "")
    result, known = json.loads(printed), expected()["tobit"]["affairs.csv"]
    assert result["loglik"] == pytest.approx(known["loglik"], abs=1e-6)
    age = pl.read_csv(tmp_path / "table.csv").row(1, named=True)
    assert result["tests"][0]["statistic"] == pytest.approx(age["statistic"] ** 2)
    assert (tmp_path / "plot.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize(
    "options",
    [{"vcov": "opg"}, {"cluster": "state", "weights": "w", "weight_type": "sampling"}],
)
def test_flagged_rows_and_the_errors_are_those_of_python(run, options):
    data = bc.simulate.census(2000, 0)[0].with_columns(
        top=pl.col("age") == pl.col("limit"), w=pl.col("white") + 0.5
    )
    data = data.with_columns(age=pl.when("top").then(99).otherwise("age"))
    flags = [f"--{name.replace('_', '-')}={value}" for name, value in options.items()]
    asked = ["--formula", "age ~ law", "--censored-above", "age=limit", "--censored-flag", "top"]
    fit = bc.tobit(data, "age ~ law", censored=(None, "limit"), censored_flag="top", **options)
    assert run(data, *asked, *flags) == (0, f"{fit.summary()}\n", "")


def test_a_limit_is_asked_for(run):
    status, _, message = run(pl.DataFrame({"y": [1, 2]}), "--formula", "y ~ 1")
    assert status == 1 and "--censored-above wage=5000" in message
