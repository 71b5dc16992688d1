"""The option --save, and the command predict."""

import io
import json
import re
import sys
from pathlib import Path

import numpy as np
import polars as pl
import pytest
from polars.testing import assert_frame_equal

import bicens as bc

EYES = bc.simulate.eyes(200)[0]
PAIRS = bc.simulate.shocks(1000)[0]
MASTER, REFRESHMENT = bc.simulate.census(2000, 500, whole_years=False)
NEW = pl.DataFrame(
    {
        "name": ["Ann", "Bo", "Cy"],
        "x": [0.0, 1.0, 0.5],
        "z": [1, 0, 1],
        "law": [0, 1, 1],
        "limit": [20, 25, 30],
        "seen": [0.2, 0.4, 0.3],
    }
)
MARGIN = "eyes.csv --time left,right --formula x --baseline weibull"
AGES = "--formula age~law --censored-above age=limit"
FITS = {
    "npmle": "eyes.csv --time left,right",
    "dabrowska": "eyes.csv --exact x --exact id",
    "cumulative_incidence": "eyes.csv --exact id --cause eye",
    "icreg": MARGIN,
    "copula": f"{MARGIN} --pair id --family clayton",
    "gmoph": "pairs.csv --time l1,r1 --time l2,r2 --formula x",
    "gmm": f"master.csv refreshment.csv {AGES}",
    "tobit": f"master.csv {AGES}",
}
PYTHON_CODE = r"bicens\.[a-zA-Z]|\w\(\)|[a-z_]=(True|False|['\[(]|[ .])|None"

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


@pytest.fixture
def save(shell):
    """Write the samples, and return a function that fits a model and saves it as fit.bicens."""
    samples = {"eyes": EYES, "pairs": PAIRS, "master": MASTER, "refreshment": REFRESHMENT}
    for name, table in (samples | {"new": NEW}).items():
        table.write_csv(f"{name}.csv")

    def save(command, flags=""):
        status, printed, messages = shell(f"{command} {FITS[command]} --save fit.bicens {flags}")
        assert status == 0, messages
        return printed

    return save


def predicted(shell, flags, file="new.csv"):
    status, printed, messages = shell(f"predict fit.bicens {file} {flags}")
    assert status == 0, messages
    return pl.read_csv(io.StringIO(printed))


@pytest.mark.parametrize("command", FITS)
def test_every_fit_is_saved_with_or_without_its_rows(command, save):
    for flags in [""] if command == "dabrowska" else ["", "--no-rows"]:
        result = json.loads(save(command, f"--json {flags}"))
        assert bc.load("fit.bicens").n_obs == result["n_obs"]


def test_no_rows_leaves_the_rows_out(save):
    save("icreg", "--no-rows")
    with pytest.raises(bc.DataError, match="rows"):
        bc.load("fit.bicens").goodness_of_fit()


def test_survival_follows_from_the_printed_coefficient_and_baseline(save, shell):
    result = json.loads(save("icreg", "--no-rows --json"))
    (effect,) = (row["estimate"] for row in result["coefficients"] if row["term"] == "x")
    table = predicted(shell, "--at 1,2 --keep name,x")
    assert table.columns[:4] == ["row", "name", "x", "time"]
    assert table["name"].to_list() == ["Ann", "Ann", "Bo", "Bo", "Cy", "Cy"]
    # Under proportional hazards, S(t | x) = S(t | 0) ^ exp(βx).
    survival = table["estimate"].to_numpy().reshape(3, 2)
    assert survival == pytest.approx(survival[0] ** np.exp(effect * NEW["x"].to_numpy()[:, None]))
    given = predicted(shell, "--at 2 --given 1,")["estimate"]
    assert given.to_numpy() == pytest.approx(survival[:, 1] / survival[:, 0])


@pytest.mark.parametrize(
    ("command", "flags", "keywords"),
    [
        ("icreg", "--at seen --of hazard", {"at": "seen", "of": "hazard"}),
        ("icreg", "--of quantile --given seen,", {"of": "quantile", "given": ("seen", None)}),
        ("icreg", "--of mean --upto 1,2", {"of": "mean", "upto": [1, 2]}),
        ("copula", "--first 1,2 --second 1", {"first": [1, 2], "second": 1}),
        (
            "copula",
            "--second 2 --given first=,1 --given second=0.5,",
            {"second": 2, "given": {"first": (None, 1), "second": (0.5, None)}},
        ),
        ("gmoph", "--of together --upto 0.8", {"of": "together", "upto": 0.8}),
        ("gmoph", "--first 0.4", {"first": 0.4}),
        ("tobit", "--of censored", {"of": "censored"}),
        ("gmm", "", {}),
    ],
)
def test_the_flags_reach_the_prediction(command, flags, keywords, save, shell):
    save(command, "--no-rows")
    expected = bc.load("fit.bicens").predict(NEW, level=0.8, **keywords)
    table = predicted(shell, f"{flags} --level 0.8 --keep name")
    assert_frame_equal(table.select(expected.columns), expected, check_dtypes=False)
    assert table["name"].equals(NEW["name"].gather(table["row"]))


def test_a_system_predicts_the_equation_that_is_named(save, shell):
    terms = json.loads(save("gmm", "--formula log(age)~law --json"))["coefficients"]
    intercept, slope = (row["estimate"] for row in terms[2:])
    table = predicted(shell, "--equation log(age)")
    assert table["estimate"].to_list() == pytest.approx((intercept + slope * NEW["law"]).to_list())


def test_each_row_goes_to_the_fit_of_its_group(save, shell):
    save("icreg", "--by eye --no-rows")
    NEW.with_columns(eye=pl.Series([2, 7, 1])).write_parquet("parts", partition_by="name")
    status, _, message = shell("predict fit.bicens parts --at 1")
    assert (status, "eye = 7" in message) == (1, True)
    table = predicted(shell, "--at 1 --unknown null --keep name,eye", "parts")
    alone = [
        bc.icreg(EYES.filter(eye=eye), ("left", "right"), "x", baseline="weibull").predict(
            {"x": [x]}, 1
        )
        for eye, x in ((2, 0.0), (1, 0.5))
    ]
    first, last = (part["estimate"].item() for part in alone)
    assert table["estimate"].to_list() == pytest.approx([first, None, last])
    assert table["name"].equals(NEW["name"])


def test_members_are_paired_as_they_were_for_the_fit(save, shell):
    flags = "--first-formula x_1 --second-formula x_2 --baseline weibull --save fit.bicens"
    assert shell(f"copula eyes.csv --pair-by id,eye --time left,right {flags}")[0] == 0
    table = predicted(shell, "--pair-by id,eye --first 1 --second 1 --keep id", "eyes.csv")
    assert table["id"].equals(EYES["id"].unique(maintain_order=True))


def test_durations_are_typed_as_they_are_in_a_file(save, shell):
    days = (100 * pl.col("x").abs() + pl.col("id")).ceil().cast(pl.Int64) + 1
    EYES.with_columns(t=pl.duration(days=days)).write_parquet("days.parquet")
    assert shell("icreg days.parquet --exact t --formula z --save fit.bicens")[0] == 0
    survival = predicted(shell, "--at '50 days,90 days'")["estimate"].to_numpy().reshape(3, 2)
    given = predicted(shell, "--at '90 days' --given '50 days,'")["estimate"]
    assert given.to_numpy() == pytest.approx(survival[:, 1] / survival[:, 0])


def test_predictions_go_to_a_file_or_to_json(save, shell):
    save("tobit")
    assert shell("predict fit.bicens new.csv --out p.parquet")[1] == "Wrote 3 rows to p.parquet.\n"
    result = json.loads(shell("predict fit.bicens new.csv --json")[1])
    assert result == {"predictions": pl.read_parquet("p.parquet").to_dicts()}


@pytest.mark.parametrize(
    ("command", "flags", "words"),
    [
        ("npmle", "--at 1", "save a regression"),
        ("icreg", "", "--at 1,2,5"),
        ("icreg", "--first 1", "does not take --first. It takes --at"),
        ("icreg", "--at 1,,2", "commas"),
        ("icreg", "--at sene", "Did you mean 'seen'"),
        ("icreg", "--at 1 --of odds", "--of must be one of"),
        ("icreg", "--at 50 --of quantile", "0.5 for the median"),
        ("icreg", "--of quantile --given ,2", "right limit"),
        ("icreg", "--at 1 --given 5", "--given 5,"),
        ("icreg", "--at 1 --given 5,2", "earlier first"),
        ("icreg", "--at 1 --unknown null", "--by"),
        ("icreg", "--at 1 --keep nmae", "Did you mean 'name'"),
        ("icreg", "--at 1 --level 95", "--level"),
        ("copula", "--at 1", "--first, --second"),
        ("copula", "--first 1 --given 1,", "second=5,"),
        ("copula", "--first 1 --second 1 --of hazard", "--first or --second"),
        ("copula", "--of mean --second 1 --upto 1", "Leave out --upto"),
        ("gmoph", "--first 1 --upto 1", "--of together"),
        ("gmoph", "--first 1 --of together", "takes --upto"),
        ("tobit", "--at 1", "It takes --of"),
    ],
)
def test_mistakes_are_explained_with_flags(command, flags, words, save, shell):
    save(command)
    status, _, message = shell(f"predict fit.bicens new.csv {flags}")
    assert (status, words in message) == (1, True), message
    assert not re.search(PYTHON_CODE, message)


def test_a_kept_column_may_not_hide_a_result(save, shell):
    save("icreg")
    NEW.with_columns(time=1).write_csv("new.csv")
    assert "also a column" in shell("predict fit.bicens new.csv --at 1 --keep time")[2]


@pytest.mark.parametrize("fit", ["absent.bicens", "new.csv", "cut.bicens"])
def test_a_file_that_is_no_fit_is_named(fit, save, shell):
    save("tobit")
    Path("cut.bicens").write_bytes(Path("fit.bicens").read_bytes()[:-100])
    status, _, message = shell(f"predict {fit} new.csv")
    assert (status, fit in message) == (1, True)


@pytest.mark.parametrize(
    ("line", "words"),
    [
        (f"icreg {MARGIN} --save eyes.csv", "would overwrite"),
        (f"icreg {MARGIN} --save link.bicens", "would overwrite"),
        (f"icreg {MARGIN} --scan new.csv --save new.csv", "would overwrite"),
        (f"gmm {FITS['gmm']} --save refreshment.csv", "would overwrite"),
        ("npmle - --time left,right --save eyes.csv", "would overwrite"),
        ("predict new.csv eyes.csv --out new.csv", "would overwrite"),
        (f"icreg {MARGIN} --save a.csv --out ./a.csv", "its own file"),
        (f"icreg {MARGIN} --save absent/fit.bicens", "no folder"),
        (f"icreg {MARGIN} --save -", "file name"),
        (f"icreg {MARGIN} --no-rows", "--save FILE"),
        (f"dabrowska {FITS['dabrowska']} --save fit.bicens --no-rows", "Leave out --no-rows"),
        (f"icreg {MARGIN} --save fit.bicens --wald absent", "absent"),
    ],
)
def test_a_refused_command_changes_no_file(line, words, save, shell, monkeypatch):
    Path("link.bicens").hardlink_to("eyes.csv")
    Path("fit.bicens").write_text("an earlier fit")
    before = {file: file.read_bytes() for file in Path().iterdir()}
    with Path("eyes.csv").open() as redirected:
        monkeypatch.setattr(sys, "stdin", redirected)
        status, _, message = shell(line)
    assert (status, words in message) == (1, True), message
    assert {file: file.read_bytes() for file in Path().iterdir()} == before


def test_a_failure_while_saving_leaves_the_earlier_files(save, shell, monkeypatch):
    def fill_the_disk(fit, path, rows):
        path.write_bytes(b"PK")
        raise OSError(28, "No space left on device")

    save("tobit", "--out table.csv")
    before = {file: file.read_bytes() for file in Path().iterdir()}
    monkeypatch.setattr(bc.IcregFit, "save", fill_the_disk)
    assert shell(f"icreg {MARGIN} --save fit.bicens --out table.csv")[0] == 1
    assert {file: file.read_bytes() for file in Path().iterdir()} == before
