"""Goes past each stated limit, in a process capped at 4 GB and 30 seconds.

Usage: python benches/limits.py
"""

import multiprocessing
import resource
import time
import warnings
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor

import numpy as np
import polars as pl

import bicens as bc
from bicens.simulate import case2, census, shocks, survey

TIMES = [(f"l{axis}", f"r{axis}") for axis in range(1, 10)]
PAIR = TIMES[:2]
GRID = np.linspace(14, 40, 2000)


def surveyed() -> bc.NpmleFit:
    return bc.npmle(survey(500), *PAIR)


def exact_pairs(rows: int) -> bc.NpmleFit:
    x, y = np.random.default_rng(0).random((2, rows))
    return bc.npmle({"x": x, "y": y}, bc.Exact("x"), bc.Exact("y"))


def with_ids(data: pl.DataFrame) -> pl.DataFrame:
    return data.with_columns(id=pl.int_range(pl.len()))


CASES: dict[str, Callable[[], object]] = {
    "axes": lambda: bc.npmle(case2(100, d=9), *TIMES),
    "work on three or more axes": lambda: bc.npmle(case2(100_000, d=3), *TIMES[:3]),
    "listed intersections": lambda: bc.maximal_intersections(case2(200_000), *PAIR),
    "self-consistent regions": lambda: bc.npmle(case2(100_000), *PAIR, method="self-consistent"),
    "self-consistent grid": lambda: bc.npmle(
        case2(100_000), *PAIR, method="self-consistent", support="grid"
    ),
    "regions in a covariance": lambda: exact_pairs(100_000).tidy(
        [0.5], [0.5], inference="information"
    ),
    "points in a covariance": lambda: surveyed().covariance(GRID[:, None], GRID),
    "grid points": lambda: surveyed().tidy(np.arange(10**6), np.arange(10**6)),
    "a range as a grid": lambda: surveyed().tidy(range(10**12), [20]),
    "broadcast points": lambda: surveyed().survival(np.arange(10**5)[:, None], np.arange(10**5)),
    "bootstrap values": lambda: surveyed().bootstrap(lambda fit: fit.survival(GRID, 20), 10**9),
    "drawn rectangles": lambda: exact_pairs(300_000).plot(kind="rectangles"),
    "gmoph breaks": lambda: bc.gmoph(shocks(1000)[0], *PAIR, breaks=np.arange(1, 10**6)),
    "gmoph design columns": lambda: bc.gmoph(with_ids(shocks(200_000)[0]), *PAIR, "C(id)"),
    "cells of a spline": lambda: bc.tobit(
        with_ids(census(200_000, 0)[0]), "age ~ bs(id, df=4000)", censored=(None, "limit")
    ),
    "gmm design columns": lambda: bc.gmm(
        *map(with_ids, census(200_000, 200_000)), "age ~ C(id)", censored={"age": (None, "limit")}
    ),
}


def attempt(name: str) -> str:
    # The data segment, since thread pools reserve far more address space than they use.
    resource.setrlimit(resource.RLIMIT_DATA, (4 << 30, 4 << 30))
    resource.setrlimit(resource.RLIMIT_CPU, (30, 30))
    warnings.simplefilter("ignore", bc.DataWarning)
    start = time.perf_counter()
    try:
        CASES[name]()
    except bc.DataError as error:
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
        return f"refused in {time.perf_counter() - start:.1f} s at {peak:.0f} MB: {error}"
    raise AssertionError(f"{name}: nothing was refused")


def main() -> None:
    for name in CASES:
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
            print(f"{name}: {pool.submit(attempt, name).result()}", flush=True)


if __name__ == "__main__":
    main()
