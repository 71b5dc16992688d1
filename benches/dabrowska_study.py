"""How often dabrowska's 95% intervals cover the truth.

Usage: python benches/dabrowska_study.py information|cdf|bootstrap|small|survey|ties|dependence
"""

import argparse
import warnings
from collections.abc import Callable
from functools import cache, partial
from typing import Any

import numpy as np
import polars as pl
from scipy import stats

import bicens as bc

TIMES = ("l1", "r1"), ("l2", "r2")
POINTS = [
    (0.3, 0.3),
    (0.5, 0.5),
    (0.7, 1.0),
    (1.0, 1.0),
    (0.5, 1.5),
    (1.5, 1.5),
    (2, 2),
    (2.5, 2.5),
]
CORRELATION, UPTO = 0.6, 2.0
# Their fifth from each end make a 95% interval.
REPLICATES = 199


@cache
def truth(s: float, t: float, of: str) -> float:
    """`simulate.rightcens` has log T = z / 2."""
    z = 2 * np.log([s, t]) * (1 if of == "cdf" else -1)
    return float(stats.multivariate_normal(cov=[[1, CORRELATION], [CORRELATION, 1]]).cdf(z))


def true_times(rng: np.random.Generator, n: int) -> Any:
    return np.exp(rng.multivariate_normal([0, 0], [[1, CORRELATION], [CORRELATION, 1]], n) / 2)


def at_points(fit: bc.DabrowskaFit, points: Any = POINTS, **keywords: Any) -> pl.DataFrame:
    of = keywords.setdefault("of", "survival")
    keywords.setdefault("inference", "information")
    grids = (sorted(set(times)) for times in zip(*points, strict=True))
    wanted = pl.DataFrame(
        [(s, t, f"({s:g}, {t:g})", truth(s, t, of)) for s, t in points],
        {"t1": pl.Float64, "t2": pl.Float64, "term": pl.String, "truth": pl.Float64},
        orient="row",
    )
    return wanted.join(fit.tidy(*grids, **keywords), ["t1", "t2"], maintain_order="left")


def plain(n: int, seed: int, **keywords: Any) -> pl.DataFrame:
    fit = bc.dabrowska(bc.simulate.rightcens(n, seed), *TIMES)
    return at_points(fit, n_boot=REPLICATES, seed=seed, **keywords)


def censored(times: Any, ends: Any, **keywords: Any) -> bc.DabrowskaFit:
    (x, y), (dx, dy) = np.minimum(times, ends).T, (times <= ends).T
    data = {"x": x, "dx": dx, "y": y, "dy": dy} | keywords.pop("columns", {})
    return bc.dabrowska(data, bc.RightCensored("x", "dx"), bc.RightCensored("y", "dy"), **keywords)


def survey(seed: int) -> pl.DataFrame:
    """About 500 pairs, of which those with an early first event are sampled four times as often."""
    rng = np.random.default_rng(seed)
    times = true_times(rng, 800)
    chance = np.where(times[:, 0] < 1, 1, 0.25)
    kept = rng.random(800) < chance
    ends, weights = rng.uniform(0, 4, (kept.sum(), 2)), {"w": 1 / chance[kept]}
    return at_points(
        censored(times[kept], ends, columns=weights, weights="w", weight_type="sampling")
    )


def ties(seed: int) -> pl.DataFrame:
    """Times in quarters, one end of follow-up for both, and a fifth without a partner."""
    rng = np.random.default_rng(seed)
    times, ends = true_times(rng, 500), rng.uniform(0, 4, (500, 1)).repeat(2, axis=1)
    ends[rng.random(500) < 0.2, 1] = 0
    points = [point for point in POINTS if not np.mod(point, 0.25).any()]
    return at_points(censored(np.ceil(4 * times) / 4, np.ceil(4 * ends) / 4), points)


@cache
def true_dependence() -> list[float]:
    times = true_times(np.random.default_rng(0), 2_000_000)
    x, y = times[times.max(axis=1) <= UPTO].T
    return [stats.kendalltau(x, y).statistic, stats.spearmanr(x, y).statistic]


def dependence(seed: int) -> pl.DataFrame:
    fit = bc.dabrowska(bc.simulate.rightcens(200, seed), *TIMES)
    # In some samples no pair outlives the limits. Their intervals count too.
    with warnings.catch_warnings(action="ignore", category=bc.DataWarning):
        table = fit.dependence(UPTO, n_boot=REPLICATES, seed=seed)
    return table.with_columns(truth=pl.Series(true_dependence()))


STUDIES: dict[str, Callable[[int], pl.DataFrame]] = {
    "information": partial(plain, 500),
    "cdf": partial(plain, 500, of="cdf"),
    "bootstrap": partial(plain, 500, inference="bootstrap"),
    "small": partial(plain, 50),
    "survey": survey,
    "ties": ties,
    "dependence": dependence,
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("studies", choices=STUDIES, nargs="+")
    parser.add_argument("--samples", type=int, default=1000)
    options = parser.parse_args()
    for name in options.studies:
        rows = pl.concat(STUDIES[name](seed) for seed in range(options.samples))
        summary = rows.group_by("term", maintain_order=True).agg(
            pl.first("truth"),
            bias=(pl.col("estimate") - pl.col("truth")).mean(),
            spread=pl.std("estimate"),
            std_error=pl.mean("std_error"),
            width=(pl.col("conf_high") - pl.col("conf_low")).mean(),
            covered=pl.col("truth").is_between("conf_low", "conf_high").mean(),
            intervals=pl.count("conf_low"),
        )
        print(name, summary.with_columns(pl.col(pl.Float64).round(4)))


if __name__ == "__main__":
    main()
