"""gmm on samples the size of the paper's, against pyfixest's weighted fit of the same formula.

Usage: python benches/gmm_speed.py [--repeats 3]
"""

import argparse
import resource
import time
from collections.abc import Callable
from typing import Any

import numpy as np
import polars as pl

import bicens as bc

RIGHT = "C(law) + white + C(cohort) + C(state)"


def timed(name: str, fit: Callable[[], Any], repeats: int) -> tuple[float, Any]:
    seconds = []
    for _ in range(repeats):
        start = time.perf_counter()
        result = fit()
        seconds.append(time.perf_counter() - start)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
    runs = ", ".join(f"{run:.3f}" for run in seconds)
    print(f"{name}: median {np.median(seconds):.3f} s ({runs}); process peak so far {peak:.0f} MB")
    return float(np.median(seconds)), result


def weighted_rows(master: pl.DataFrame, refreshment: pl.DataFrame, k: float) -> Any:
    """The rows and weights whose least squares give the same coefficients, but not the errors."""
    hidden = pl.col("age") >= pl.col("limit")
    parts = [
        master.filter(~hidden).with_columns(weight=1.0),
        refreshment.with_columns(weight=pl.when(hidden).then(1 / k).otherwise(1.0)),
    ]
    return pl.concat(parts).with_columns(log_age=pl.col("age").log()).to_pandas()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--repeats", type=int, default=3)
    repeats = parser.parse_args().repeats
    master, refreshment = bc.simulate.census(220730, 223903)
    gmm, formula, limits = bc.gmm, f"log(age) ~ {RIGHT}", {"age": (None, "limit")}
    ours, fit = timed("gmm", lambda: gmm(master, refreshment, formula, censored=limits), repeats)
    timed("compare()", fit.compare, 1)
    timed(
        "augment", lambda: gmm(master, refreshment, formula, censored=limits, augment=True), repeats
    )

    import pyfixest

    rows = weighted_rows(master, refreshment, fit.nuisance["K"])

    def feols(right: str) -> Callable[[], Any]:
        return lambda: pyfixest.feols(f"log_age ~ {right}", rows, weights="weight", vcov="hetero")

    theirs, peer = timed("pyfixest", feols(RIGHT), repeats)
    gap = max(abs(value - fit.coef[term]) for term, value in peer.coef().items())
    print(f"{theirs / ours:.1f} times as fast; {len(fit.coef)} coefficients differ by {gap:.1e}")
    timed("pyfixest, cohort and state absorbed", feols("C(law) + white | cohort + state"), repeats)


if __name__ == "__main__":
    main()
