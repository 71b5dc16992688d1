import json

import polars as pl
import pytest

import bicens as bc
from bicens._cli.main import main
from gmm_samples import TOP, censored_pair, truncated_pair


@pytest.fixture
def run(tmp_path, capsys):
    def run(pair, *arguments):
        paths = [tmp_path / "master.csv", tmp_path / "clean.parquet"]
        pair[0].write_csv(paths[0])
        pair[1].write_parquet(paths[1])
        status = main(["gmm", *map(str, [*paths, *arguments])])
        return status, *capsys.readouterr()

    return run


def coefficients(printed):
    return {row["term"]: row["estimate"] for row in json.loads(printed)["coefficients"]}


def test_json_equals_the_library(run):
    pair, model = [frame.with_columns(top=2) for frame in censored_pair()], "y ~ w + [x ~ z1 + z2]"
    flags = (
        "--censored-above y=top --augment --known-mean y=1 --cluster town --weights count --json"
    )
    status, out, _ = run(pair, "--formula", model, *flags.split(), "--method", "iterated")
    options = {"augment": True, "cluster": "town", "weights": "count", "method": "iterated"}
    fit = bc.gmm(*pair, model, censored=TOP, known_moments=pl.col("y") - 1, **options)
    assert status == 0
    assert coefficients(out) == pytest.approx(fit.coef)
    assert json.loads(out)["j_statistic"] == pytest.approx(fit.j_test().statistic)


def test_a_truncated_system(run):
    flags = "--formula y~x --formula v~w --truncated-above y=2 --truncated-below y=-50 --json"
    fit = bc.gmm(*truncated_pair(), ["y ~ x", "v ~ w"], truncated=TOP)
    assert coefficients(run(truncated_pair(), *flags.split())[1]) == pytest.approx(fit.coef)


def test_text_and_files(run, tmp_path):
    flags = "--formula y~x --censored-above y=2 --compare --same-population"
    files = ["--out", tmp_path / "out.csv", "--plot", tmp_path / "out.png"]
    _, out, _ = run(censored_pair(), *flags.split(), *files)
    assert all(text in out for text in ("Coefficients", "tobit_se", "(share censored)"))
    assert pl.read_csv(tmp_path / "out.csv")["term"].to_list() == ["Intercept", "x"]
    assert (tmp_path / "out.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--censored-above y=1", "above its censoring limit of 1"),
        ("--censored-above y=top", "no column 'top'"),
        ("--censored-above y=2 --censored-above y=3", "two limits on the same side"),
        ("--known-mean y=x", "takes a number"),
        ("--augment", "--augment uses the other columns"),
    ],
)
def test_mistakes_get_a_message(run, flags, message):
    status, _, error = run(censored_pair(), "--formula", "y ~ x", *flags.split())
    assert status == 1
    assert message in error


@pytest.mark.parametrize("flag", ["top", "y=top"])
def test_a_flag_marks_the_censored_rows(run, flag):
    master, clean = censored_pair()
    top = pl.col("y") == 2
    recoded = master.with_columns(y=pl.when(top).then(2.7).otherwise("y"), top=top.cast(int))
    flags = ["--formula", "y~x", "--censored-above", "y=2", "--json"]
    assert "--censored-flag" in run((recoded, clean), *flags)[2]
    out = run((recoded, clean), *flags, "--censored-flag", flag)[1]
    assert coefficients(out) == pytest.approx(bc.gmm(master, clean, "y ~ x", censored=TOP).coef)


def test_fractional_weights_are_queried_unless_their_type_is_given(run):
    flags = ["--formula", "y~x", "--censored-above", "y=2", "--weights", "weight"]
    assert "--weight-type sampling" in run(censored_pair(), *flags)[2]
    assert not run(censored_pair(), *flags, "--weight-type", "frequency")[2]


def test_tests_are_asked_for_as_in_the_other_commands(run):
    flags = ["--formula", "y~x", "--censored-above", "y=2", "--json", "--wald", "x = 1"]
    printed = run(censored_pair(), *flags, "--test", "same-population")[1]
    assert printed == run(censored_pair(), *flags, "--same-population")[1]
    fit, result = bc.gmm(*censored_pair(), "y~x", censored=TOP), json.loads(printed)
    assert result["tests"][0]["p_value"] == pytest.approx(fit.wald_test("x = 1").p_value)
    assert result["same_population"][0]["df"] == fit.test_same_population().df
    assert "same_population" not in json.loads(run(censored_pair(), *flags)[1])
