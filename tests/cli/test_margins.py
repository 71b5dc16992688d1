import json

import numpy as np
import polars as pl
import pytest

import bicens as bc
from bicens._cli.main import main

EYES, TIME = bc.simulate.eyes(150)[0], ("left", "right")


@pytest.fixture
def run(tmp_path, capsys):
    def run(command, *arguments):
        EYES.write_csv(file := tmp_path / "eyes.csv")
        return main(
            [command, *map(str, [file, "--time", "left,right", *arguments])]
        ), *capsys.readouterr()

    return run


def test_icreg_gives_pythons_numbers_tests_and_files(run, tmp_path):
    model = [
        "--formula",
        "z",
        "--baseline",
        "nonparametric",
        "--baseline-by",
        "x",
        "--cluster",
        "id",
    ]
    asked = ["--test", "proportionality", "--lr", "z", "--at", "1,2", "--json"]
    status, printed, messages = run("icreg", *model, *asked, "--plot", tmp_path / "plot.png")
    fit = bc.icreg(EYES, TIME, "z", baseline="nonparametric", baseline_by="x", cluster="id")
    result = json.loads(printed)
    assert (status, messages) == (0, "")
    assert result["coefficients"][0]["std_error"] == pytest.approx(fit.se["z"])
    assert [it["p_value"] for it in result["tests"]] == pytest.approx(
        [fit.test_proportionality().p_value, fit.lr_test("z").p_value]
    )
    assert len(result["baseline_hazards"]) == 4
    assert (tmp_path / "plot.png").read_bytes().startswith(b"\x89PNG")


def test_copula_compares_families_and_writes_a_scan(run, tmp_path):
    np.save(tmp_path / "g.npy", EYES.select("z", "eye").to_numpy())
    model = ["--formula", "x", "--pair", "id", "--family", "clayton", "--baseline", "weibull"]
    asked = ["--families", "--time-ratios", "--test", "independence", "--scan", tmp_path / "g.npy"]
    status, printed, messages = run("copula", *model, *asked, "--out", tmp_path / "scan.csv")
    assert (status, messages) == (0, "")
    assert all(it in printed for it in ("kendall", "gaussian", "time_ratio", "chi-bar-square"))
    fit = bc.copula(EYES, TIME, formula="x", pair="id", family="clayton", baseline="weibull")
    expected = fit.score_tests(EYES, ["z", "eye"])["statistic"]
    np.testing.assert_allclose(pl.read_csv(tmp_path / "scan.csv")["statistic"], expected)


def test_copula_takes_the_wide_form_and_groups(run):
    model = ["--pair-by", "id,eye", "--first-formula", "z_1", "--by", "x", "--json"]
    status, printed, _ = run("copula", *model)
    assert status == 0 and printed.count('"first.z_1"') == 2
    status, _, messages = run("copula")
    assert status == 1 and "one time with --pair" in messages


def test_the_cox_model_takes_its_ties_and_groups(tmp_path, capsys):
    rows = bc.simulate.eyes(150, exact=True)[0].with_columns(pl.col("left", "right").ceil())
    rows.write_csv(file := tmp_path / "eyes.csv")
    model = ["--formula", "z", "--baseline", "cox", "--ties", "breslow", "--by", "x", "--json"]
    assert main(["icreg", str(file), "--time", "left,right", *model]) == 0
    groups = json.loads(capsys.readouterr().out)["groups"]
    found = [group["coefficients"][0]["estimate"] for group in groups]
    for ties in ("breslow", "efron"):
        fits = bc.icreg(rows, TIME, "z", baseline="cox", ties=ties, by="x")
        assert np.allclose(found, fits.tidy()["estimate"]) == (ties == "breslow")


@pytest.mark.parametrize("command", ["icreg", "copula --pair id"])
def test_a_baseline_that_sets_the_link_gives_no_warning_without_one(command, shell):
    bc.simulate.eyes(200)[0].write_csv("eyes.csv")
    line = f"{command} eyes.csv --time left,right --formula x --baseline lognormal"
    status, printed, messages = shell(line)
    assert (status, messages) == (0, "")
    assert printed == shell(f"{line} --link probit")[1]


@pytest.mark.parametrize("columns", ["x,eye", "x --baseline-by eye", "'x, and eye'"])
def test_several_columns_give_a_baseline_to_each_combination(columns, shell):
    crossed = (2 * pl.col("x") + pl.col("eye")).alias("x, and eye")
    eyes = bc.simulate.eyes(200)[0].with_columns(crossed)
    eyes.write_csv("eyes.csv")
    line = "icreg eyes.csv --time left,right --formula z --baseline weibull --json"
    result = json.loads(shell(f"{line} --baseline-by {columns}")[1])
    expected = bc.icreg(eyes, ("left", "right"), "z", baseline="weibull", baseline_by=crossed)
    assert result["loglik"] == pytest.approx(expected.loglik)


def test_a_scan_matches_the_people_of_a_plink_file_by_id(shell):
    bed_reader = pytest.importorskip("bed_reader")
    eyes = bc.simulate.eyes(200)[0].rename({"id": "barcode"})
    eyes.write_csv("eyes.csv")
    eyes.select("x").write_csv("same_rows.csv")
    people = eyes.filter(eye=1).reverse()
    ids = {"iid": people["barcode"].cast(pl.String).to_list()}
    bed_reader.to_bed("study.bed", people.select("x").to_numpy().astype("int8"), ids)
    line = "icreg eyes.csv --time left,right --baseline weibull --json --scan"
    by_id, by_position = (
        json.loads(shell(f"{line} {scan}")[1])["score_tests"][0]["statistic"]
        for scan in ("study.bed --scan-id barcode", "same_rows.csv")
    )
    assert by_id == pytest.approx(by_position)
    assert "would overwrite" in shell(f"{line} study.bed --save study.fam")[2]


@pytest.mark.parametrize(
    ("arguments", "status"),
    [
        ("unnamed.csv --cluster code --scan study.bed", 0),
        ("unnamed.csv --scan study.bed", 1),
        ("rivals.csv --scan study.bed", 1),
        ("eyes.csv --scan study.bed --scan-id z", 1),
        ("eyes.csv --scan reversed.csv", 0),
        ("eyes.csv --scan short.csv", 1),
        ("eyes.csv --scan short.csv --scan-id id", 1),
        ("eyes.csv --scan doses.npy --scan-id id", 1),
    ],
)
def test_messages_about_ids_name_the_flag(arguments, status, shell):
    bed_reader = pytest.importorskip("bed_reader")
    EYES.write_csv("eyes.csv")
    EYES.select(*TIME, "z", code="id").write_csv("unnamed.csv")
    EYES.with_columns(person=pl.col("id").reverse()).write_csv("rivals.csv")
    EYES.select("id", "x").reverse().write_csv("reversed.csv")
    EYES.select("x").head(9).write_csv("short.csv")
    np.save("doses.npy", EYES.select("x").to_numpy())
    people = EYES.filter(eye=1)
    ids = {"iid": people["id"].cast(pl.String).to_list()}
    bed_reader.to_bed("study.bed", people.select("x").to_numpy().astype("int8"), ids)
    options = "--time left,right --baseline weibull"
    assert shell(f"icreg eyes.csv {options} --scan study.bed")[::2] == (0, "")
    result, _, message = shell(f"icreg {arguments} {options}")
    assert (result, "--scan-id" in message, "id=" in message) == (status, True, False)
