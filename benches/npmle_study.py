"""How often npmle's 95% intervals cover the truth on whole years.

Usage: python benches/npmle_study.py information|bootstrap [--samples 1000]
"""

import argparse
from collections.abc import Callable
from functools import partial

import numpy as np
import polars as pl
from scipy.stats import multivariate_normal

import bicens as bc

TIMES = ("l1", "r1"), ("l2", "r2")
AGES = [19, 22, 26]
# Their fifth from each end make a 95% interval.
REPLICATES = 199


def survey_survival(first: float, second: float) -> float:
    """The truth behind `simulate.survey`: age = ceil(13 + 9 exp(z / 2)), with correlation 0.8."""
    z = 2 * np.log((np.array([first, second]) - 13) / 9)
    return float(multivariate_normal(cov=[[1, 0.8], [0.8, 1]]).cdf(-z))


def covered(table: pl.DataFrame, truth: list[float]) -> list[float]:
    """NaN where the sample gives no interval."""
    inside = (table["conf_low"] <= pl.Series(truth)) & (pl.Series(truth) <= table["conf_high"])
    return inside.cast(pl.Float64).fill_null(np.nan).to_list()


def joint(inference: str, seed: int) -> dict[str, float]:
    fit = bc.npmle(bc.simulate.survey(5000, seed), *TIMES)
    table = fit.tidy(AGES, AGES, inference=inference, n_boot=REPLICATES, seed=seed)
    points = table.select("t1", "t2").rows()
    outcomes = covered(table, [survey_survival(*point) for point in points])
    return {f"S({s:g}, {t:g})": each for (s, t), each in zip(points, outcomes, strict=True)}


STUDIES: dict[str, Callable[[int], dict[str, float]]] = {
    "information": partial(joint, "information"),
    "bootstrap": partial(joint, "bootstrap"),
}


def report(outcomes: pl.DataFrame) -> None:
    for column in outcomes:
        known = column.drop_nans()
        print(f"{column.name}: {100 * known.to_numpy().mean():.1f}% of {len(known)} samples")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("study", choices=STUDIES)
    parser.add_argument("--samples", type=int, default=1000)
    options = parser.parse_args()
    report(pl.DataFrame([STUDIES[options.study](seed) for seed in range(options.samples)]))


if __name__ == "__main__":
    main()
