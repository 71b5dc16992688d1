"""How often npmle's 95% intervals cover the truth, and compare_groups rejects.

Usage: python benches/npmle_study.py information|bootstrap|m-out-of-n|groups [--samples 1000]
"""

import argparse
import warnings
from collections.abc import Callable
from functools import partial

import numpy as np
import polars as pl
from scipy.stats import multivariate_normal, norm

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


def finely_spread(seed: int) -> dict[str, float]:
    fit = bc.npmle(bc.simulate.case2(1000, seed, d=1), TIMES[0])
    at, outcomes = [0.5, 0.7, 1.0, 1.5, 2.0], {}
    truth = norm.cdf(2 * np.log(at))
    for m in (100, None):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", bc.DataWarning)
            result = fit.bootstrap(lambda fit: fit.cdf(at), REPLICATES, seed, m=m)
        inside = (result.conf_low <= truth) & (truth <= result.conf_high)
        outcomes |= {f"F({t}), m={m}": float(each) for t, each in zip(at, inside, strict=True)}
    return outcomes


def groups(seed: int) -> dict[str, float]:
    data = bc.simulate.survey(100, seed).with_columns(group=pl.int_range(100) % 2)
    outcomes = {}
    for years in (0, 4):
        later = data.with_columns(
            pl.when(pl.col(name) > 0).then(pl.col(name) + years * pl.col("group")).otherwise(name)
            for name in ("l1", "r1", "l2", "r2")
        )
        test = bc.compare_groups(later, *TIMES, by="group", n_permutations=19, seed=seed)
        outcomes[f"rejects at 5%, one group {years} years later"] = float(test.p_value <= 0.05)
    return outcomes


STUDIES: dict[str, Callable[[int], dict[str, float]]] = {
    "information": partial(joint, "information"),
    "bootstrap": partial(joint, "bootstrap"),
    "m-out-of-n": finely_spread,
    "groups": groups,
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
