"""Writes a pickle of each kind of fit, with what it predicts, for later versions to open.

Usage: python tests/data/write_fits.py

Run it once for each new format, and keep the folders of the earlier ones.
"""

import json
import pickle
import warnings
from datetime import date
from pathlib import Path

import numpy as np
import polars as pl

import bicens as bc
from bicens._shared.storage import FORMAT

TIMES = ("l1", "r1"), ("l2", "r2")
LIMITS = {"age": (None, "limit")}
NEW = {"x": [1.0], "z": [0.0], "law": [2], "white": [1], "cohort": [1930], "limit": [24.0]}
PREDICT = {
    "npmle": lambda fit: [fit.survival(22, 22), *fit.survival_bounds(22, 22)],
    "npmle_dates": lambda fit: [fit.survival(date(2020, 1, 2))],
    "marginal": lambda fit: [fit.quantile(0.5), fit.cdf(22)],
    "bootstrap": lambda result: result.tidy().row(0),
    "gmoph": lambda fit: [*fit.predict(NEW, 0.4, 0.8).row(0), fit.lr_test("both.x").statistic],
    "gmm": lambda fit: [
        *fit.predict(NEW).row(0),
        fit.compare()["naive"][0],
        fit.test_same_population().statistic,
    ],
    "tobit": lambda fit: fit.predict(NEW, "censored").row(0),
    "groups": lambda fits: [*fits.tidy([22], [22])["estimate"], len(fits.failures)],
}


def fits():
    survey, (master, refreshment) = bc.simulate.survey(90), bc.simulate.census(600, 300)
    joint = bc.npmle(survey, *TIMES)
    keyed = survey.with_columns(g=pl.Series(["a", "b", None] * 30, dtype=pl.Enum(["b", "a"])))
    with warnings.catch_warnings(action="ignore"):
        groups = bc.npmle(keyed, *TIMES, by="g", weights=pl.col("g").ne_missing("a").cast(int))
    model = "log(age) ~ C(law) + white + bs(cohort, df=4)"
    return {
        "npmle": joint,
        "npmle_dates": bc.npmle({"t": [date(2020, 1, day) for day in (1, 2, 5)]}, bc.Exact("t")),
        "marginal": joint.marginal(0),
        "bootstrap": joint.bootstrap(lambda fit: fit.survival(22, 22), 20, seed=1),
        "gmoph": bc.gmoph(bc.simulate.shocks(2000)[0], *TIMES, "x + C(z)"),
        "gmm": bc.gmm(master, refreshment, model, censored=LIMITS),
        "tobit": bc.tobit(master, "log(age) ~ C(law) + scale(cohort)", censored=LIMITS),
        "groups": groups,
    }


def predict(name, fit):
    return np.array(PREDICT[name](fit), dtype=float).tolist()


def write(folder):
    folder.mkdir(exist_ok=True)
    made = fits()
    for name, fit in made.items():
        (folder / f"{name}.pickle").write_bytes(pickle.dumps(fit))
    answers = {name: predict(name, fit) for name, fit in made.items()}
    (folder / "predictions.json").write_text(json.dumps(answers, indent=1) + "\n")


def read(folder):
    stored = {name: (folder / f"{name}.pickle").read_bytes() for name in PREDICT}
    return {name: predict(name, pickle.loads(content)) for name, content in stored.items()}


if __name__ == "__main__":
    write(Path(__file__).parent / f"format_{FORMAT}")
