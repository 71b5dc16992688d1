"""Runs every command of the installed bicens, in an empty folder. It needs no extra."""

import json
import re
import shlex
import shutil
import subprocess
import sysconfig
from contextlib import chdir
from pathlib import Path
from tempfile import TemporaryDirectory

import polars as pl

import bicens as bc

TOP_CODED = '--formula "log(age) ~ C(law) + white" --censored-above age=limit'
COMMANDS = {
    "npmle": "marriage.csv --time husband_left,husband_right --time wife_left,wife_right "
    "--weights count --at 21 --at 19 --bounds --inference likelihood",
    "dabrowska": "followed.csv --time l1,r1 --time l2,r2 --at 1 --at 1 --inference information "
    "--quantiles 0.5 --restricted-mean 1 --risk-table 0,1",
    "cumulative_incidence": "exits.csv --exact months --cause exit --at 6",
    "icreg": "eyes.csv --time left,right --formula x+z --cluster id --baseline nonparametric "
    "--save eyes.bicens --no-rows",
    "predict": "eyes.bicens eyes.csv --at 1,2 --keep id",
    "copula": "eyes.csv --time left,right --formula x+z --pair id --family clayton",
    "gmoph": "shocks --time l1,r1 --time l2,r2 --formula x --by z",
    "gmm": f"master.csv refreshment.csv {TOP_CODED} --compare",
    "tobit": f"master.csv {TOP_CODED}",
    "compare_groups": "eyes.csv --time left,right --by x --cluster id",
    "intervals": "visits.csv --id id --time day --occurred positive",
}


def write_samples() -> None:
    bc.datasets.marriage().write_csv("marriage.csv")
    bc.simulate.rightcens(200).write_csv("followed.csv")
    bc.simulate.eyes(200)[0].write_csv("eyes.csv")
    bc.simulate.shocks(4000)[0].write_parquet("shocks", partition_by="z")
    for name, sample in zip(("master", "refreshment"), bc.simulate.census(4000, 1000), strict=True):
        sample.write_csv(f"{name}.csv")
    Path("exits.csv").write_text("months,exit\n2,job\n3,\n5,school\n8,job\n")
    Path("visits.csv").write_text("id,day,positive\n1,3,no\n1,8,yes\n2,5,no\n")


def run(*arguments: str) -> str:
    program = shutil.which("bicens", path=sysconfig.get_path("scripts"))
    if program is None:
        raise SystemExit("This Python has no bicens command.")
    return subprocess.check_output([program, *arguments], encoding="utf-8")


if __name__ == "__main__":
    with TemporaryDirectory() as folder, chdir(folder):
        print(run("--version").strip(), "in", Path(bc.__file__).parent)
        offered = re.findall(r"\{(.*?)\}", run("--help"))[0].split(",")
        if untried := set(offered) - set(COMMANDS):
            raise SystemExit(f"Add these commands to {__file__}: {sorted(untried)}")
        write_samples()
        for name, arguments in COMMANDS.items():
            report = [] if name == "intervals" else ["--json"]
            printed = run(name, *shlex.split(arguments), "--out", f"{name}.csv", *report)
            if report:
                json.loads(printed)
            if not (rows := pl.read_csv(f"{name}.csv").height):
                raise SystemExit(f"bicens {name} wrote no rows.")
            print(f"bicens {name}: {rows} rows")
