"""Writes R's answers for the cases of cox_samples.py into survival_coxph.json.

Usage: PYTHONPATH=tests python tests/data/write_coxph.py

It needs R with the packages survival, survey and jsonlite.
"""

import json
import subprocess
import tempfile
from pathlib import Path

from cox_samples import CASES, table

FOLDER = Path(__file__).parent
HOW = (
    "coxph, or svycoxph for a survey, on the tables of tests/cox_samples.py, with whole counts as "
    "repeated rows; survfit for the curves of two rows; cox.zph; residuals; concordance. "
    "See r/coxph.R."
)


def run_r(name):
    case = CASES[name]
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "rows.csv"
        table(name).write_csv(path)
        arguments = [path, case.formula, case.weight_type or "none"]
        return json.loads(subprocess.check_output(["Rscript", FOLDER / "r/coxph.R", *arguments]))


if __name__ == "__main__":
    answers = {name: run_r(name) for name in CASES}
    versions = [answer.pop("versions") for answer in answers.values()]
    entries = {"how": HOW, "versions": versions[0]} | answers
    lines = (f"{json.dumps(name)}: {json.dumps(entry)}" for name, entry in entries.items())
    (FOLDER / "survival_coxph.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")
