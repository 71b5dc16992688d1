"""Three real files, saved again in each form that people use, give the clean file's numbers."""

import gzip
import io
import json
import sys
from contextlib import redirect_stderr, redirect_stdout
from functools import cache
from pathlib import Path

import polars as pl
import pyreadstat
import pytest

import bicens as bc
from bicens._cli.main import main
from reference import expected, shared_csv, shared_path

CLEAN_FILES = {"marriage": Path(bc.datasets.__file__).with_name("marriage.csv")}
COMMANDS = {
    "marriage": "npmle FILE --time husband_left,husband_right --time wife_left,wife_right "
    "--weights count --infinity 100",
    "diabetic": "gmoph FILE --pair-by id,trt --time Left,Right --breaks 12,24,48 --group "
    "--formula laser+I((age-20)/10)",
    "affairs": "gmm FILE SAMPLE --formula affairs~age+yearsmarried+gender+rating "
    "--censored-below affairs=0",
}


@cache
def table_of(name):
    if name == "marriage":
        return bc.datasets.marriage()
    table = shared_csv(f"{name}.csv")
    if name == "diabetic":
        right = pl.when(status=1).then("time").otherwise(float("inf"))
        return table.with_columns(Left="time", Right=right).drop("time", "status")
    return table


@pytest.fixture(scope="module", autouse=True)
def _clean_files(tmp_path_factory):
    folder = tmp_path_factory.mktemp("clean")
    for name in ("diabetic", "affairs"):
        table_of(name).write_csv(CLEAN_FILES.setdefault(name, folder / f"{name}.csv"))


def text(table, **options):
    return table.write_csv(**options)


def encoded(encoding, separator=","):
    return lambda table: text(table, separator=separator).encode(encoding)


def respelled(old, new):
    return lambda table: text(table).replace(old, new)


def european(table):
    return text(table, separator=";").replace(".", ",")


def from_r(table, header='"",', separator=","):
    numbered = table.with_row_index("", offset=1).with_columns(pl.nth(0).cast(pl.String))
    lines = text(numbered, quote_style="non_numeric", separator=separator).replace("inf", "Inf")
    return header + lines[3:]


def without_infinity(table):
    return table.with_columns(pl.col(pl.Float64).replace(float("inf"), None))


def saved(write):
    def content(table, folder):
        write(table, folder / "saved")
        return (folder / "saved").read_bytes()

    return content


def write_workbook(table, path):
    import xlsxwriter

    with xlsxwriter.Workbook(path) as book:
        sheet = book.add_worksheet()
        sheet.write(0, 0, "A title")
        for number, row in enumerate([table.columns, *table.rows()], start=2):
            sheet.write_row(number, 0, ["Inf" if cell == float("inf") else cell for cell in row])


def write_single_precision_stata(table, path):
    singles = without_infinity(table).with_columns(pl.col(pl.Float64).cast(pl.Float32))
    singles.to_pandas().to_stata(path, write_index=False)


TEXT_FORMS = {
    "byte-order mark": encoded("utf-8-sig"),
    "UTF-16 with tabs": encoded("utf-16", "\t"),
    "code page": lambda table: ("Données\n" + text(table)).encode("cp1252"),
    "gzip": lambda table: gzip.compress(text(table, separator="\t").encode()),
    "decimal commas": european,
    "title": lambda table: "Table 1, as printed\n\n" + text(table),
    "blank rows": respelled("\n", "\n\n"),
    "spaces": respelled(",", " , "),
    "Windows line ends": respelled("\n", "\r\n"),
    "Mac line ends": respelled("\n", "\r"),
    "write.csv": from_r,
    "write.table": lambda table: from_r(table, "", " "),
    "names in capitals": lambda table: text(table.rename(lambda n: n.upper().replace("_", " "))),
    "whole numbers bare": lambda table: text(table).replace(".0,", ",").replace(".0\n", "\n"),
    **{
        f"open end {end!r}": respelled("inf", end) for end in ("Infinity", "∞", "NA", ".", "", ".a")
    },
}
BINARY_FORMS = {
    "Parquet": saved(pl.DataFrame.write_parquet),
    "Arrow": saved(pl.DataFrame.write_ipc),
    "xlsx": saved(write_workbook),
    "Stata": saved(write_single_precision_stata),
    "SPSS": saved(lambda table, path: pyreadstat.write_sav(without_infinity(table), path)),
    "SAS": saved(lambda table, path: pyreadstat.write_xport(without_infinity(table), path)),
}


def run(name, path, *extra):
    files = {"FILE": str(path), "SAMPLE": str(CLEAN_FILES["affairs"])}
    arguments = [files.get(word, word) for word in COMMANDS[name].split()]
    with redirect_stdout(io.StringIO()) as out, redirect_stderr(io.StringIO()) as messages:
        status = main([*arguments, "--json", *extra])
    return json.loads(out.getvalue()) if status == 0 else messages.getvalue()


@cache
def clean(name):
    result = run(name, CLEAN_FILES[name])
    assert isinstance(result, dict), result
    return result


def test_the_clean_marriage_file_gives_the_known_answer():
    known = expected()["npmle"]["marriage.csv"]["loglik"]
    assert clean("marriage")["loglik"] == pytest.approx(known, abs=1e-6)


def test_the_areds_file_gives_the_known_answer(capsys):
    options = "--pair-by id,ind --time Left,Right --breaks 4,8,12 --json"
    formula = "--formula=rs2284665+I((ENROLLAGE-70)/10)"
    assert main(["gmoph", str(shared_path("areds.csv")), formula, *options.split()]) == 0
    known = expected()["gmoph"]["areds.csv"]["loglik"]
    assert json.loads(capsys.readouterr().out)["loglik"] == pytest.approx(known, abs=1e-4)


@pytest.mark.parametrize("form", TEXT_FORMS | BINARY_FORMS)
@pytest.mark.parametrize("name", COMMANDS)
def test_each_form_gives_the_same_result(name, form, tmp_path):
    table = table_of(name)
    content = TEXT_FORMS[form](table) if form in TEXT_FORMS else BINARY_FORMS[form](table, tmp_path)
    (tmp_path / "data").write_bytes(content.encode() if isinstance(content, str) else content)
    assert run(name, tmp_path / "data") == clean(name)


@pytest.mark.parametrize("name", COMMANDS)
def test_standard_input(name, monkeypatch):
    content = gzip.compress(european(table_of(name)).encode("utf-16"))
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(content)))
    assert run(name, "-") == clean(name)


@pytest.mark.parametrize("name", COMMANDS)
@pytest.mark.parametrize(("line", "cell"), [(2, "years"), (-1, "Total")])
def test_a_row_that_is_not_data_gets_a_message_and_its_option(name, line, cell, tmp_path):
    lines = text(table_of(name)).splitlines()
    lines.insert(1 if line == 2 else len(lines), ",".join([cell] * table_of(name).width))
    (tmp_path / "data").write_text("\n".join(lines))
    message = run(name, tmp_path / "data")
    remedy = f"master:{line}" if name == "affairs" else str(line)
    assert "bicens: error" in message and f"--skip-lines {remedy}" in message
    assert run(name, tmp_path / "data", "--skip-lines", remedy) == clean(name)
