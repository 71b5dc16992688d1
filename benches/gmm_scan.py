"""The peak memory and time of gmm on a master sample scanned from Parquet.

Usage: python benches/gmm_scan.py [--millions 40] [--collect]
"""

import argparse
import multiprocessing
import resource
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import polars as pl

import bicens as bc

FORMULA = "log(age) ~ C(law) + white + C(cohort) + C(state)"


def write(folder: Path, millions: int) -> None:
    for part in range(millions):
        master, _ = bc.simulate.census(1_000_000, 0, seed=part + 1)
        master.write_parquet(folder / f"{part}.parquet")


def measure(folder: Path, collect: bool) -> str:
    gmm, scan = bc.gmm, pl.scan_parquet(folder / "*.parquet")
    _, refreshment = bc.simulate.census(0, 200_000)
    start = time.perf_counter()
    master = scan.collect() if collect else scan
    fit = gmm(master, refreshment, FORMULA, censored={"age": (None, "limit")})
    seconds = time.perf_counter() - start
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
    return (
        f"{'in memory' if collect else 'scanned'}: {fit.n_obs:,} rows, {seconds:.1f} s, "
        f"peak {peak:.0f} MB, white = {fit.coef['white']:.12f} ({fit.se['white']:.12f})"
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--millions", type=int, default=40, help="of master rows")
    parser.add_argument("--collect", action="store_true", help="also fit in memory")
    options = parser.parse_args()
    # A fresh process for each step, so that each peak is its own.
    pool = ProcessPoolExecutor(1, multiprocessing.get_context("spawn"), max_tasks_per_child=1)
    with pool, tempfile.TemporaryDirectory() as folder:
        pool.submit(write, Path(folder), options.millions).result()
        for collect in (False, True)[: 1 + options.collect]:
            print(pool.submit(measure, Path(folder), collect).result())


if __name__ == "__main__":
    main()
