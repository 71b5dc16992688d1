"""Batches: the gain from a second core, data larger than memory, and the wait after Ctrl-C.

Usage: python benches/batches.py {groups,regressions,memory,scan,interrupt} [--pairs 9]
"""

import argparse
import multiprocessing
import os
import signal
import statistics
import tempfile
import threading
import time
import warnings
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from functools import cache, partial
from pathlib import Path
from typing import Any

import polars as pl

import bicens as bc

TIMES = ("l1", "r1"), ("l2", "r2")
SPAWN = multiprocessing.get_context("spawn")


def seconds(work: Callable[[], object], threads: int | None = None) -> float:
    with bc.parallel(threads=threads, progress=False), warnings.catch_warnings(action="ignore"):
        start = time.perf_counter()
        work()
        return time.perf_counter() - start


def compare(title: str, timers: dict[str, Callable[[], float]], pairs: int) -> None:
    """Each against the first. They take turns, since a shared machine's speed drifts."""
    rounds = [[timer() for timer in timers.values()] for _ in range(pairs)]
    print(title)
    for place, name in enumerate(timers):
        ratios = sorted(row[0] / row[place] for row in rounds)
        print(
            f"  {name:36}{statistics.median(row[place] for row in rounds):7.3f} s, "
            f"{statistics.median(ratios):.2f}× as fast ({ratios[0]:.2f} to {ratios[-1]:.2f})"
        )


@cache
def surveys(count: int) -> pl.DataFrame:
    return bc.simulate.survey(200 * count).with_columns(g=pl.int_range(pl.len()) // 200)


def fit_surveys(count: int = 2000, threads: int | None = None) -> float:
    return seconds(partial(bc.npmle, surveys(count), *TIMES, by="g"), threads)


def groups(options: argparse.Namespace) -> None:
    parts = surveys(2000).partition_by("g")
    with ProcessPoolExecutor(2, SPAWN) as pool:

        def ceiling() -> float:
            return statistics.mean(pool.map(fit_surveys, [2000] * 2, [1] * 2)) / 2

        timers: dict[str, Callable[[], float]] = {
            "by=, one thread": partial(fit_surveys, threads=1),
            "by=, two threads": partial(fit_surveys, threads=2),
            "two separate processes, per batch": ceiling,
            "a Python loop": lambda: seconds(lambda: [bc.npmle(part, *TIMES) for part in parts]),
        }
        ceiling(), fit_surveys()
        compare("npmle on 2,000 groups of survey(200)", timers, options.pairs)


def regressions(options: argparse.Namespace) -> None:
    data = bc.simulate.shocks(500_000)[0].with_columns(g=pl.int_range(pl.len()) // 1000)
    fit = partial(bc.gmoph, data, *TIMES, "x + z", by="g")
    bc.gmoph(data.head(1000), *TIMES, "x + z")
    print(f"Two cores, with the workers' start: {seconds(fit, 2):.2f} s")
    timers = {"one core": partial(seconds, fit, 1), "two cores": partial(seconds, fit, 2)}
    compare("gmoph on 500 groups of shocks(1000)", dict(timers), options.pairs)


def memory(options: argparse.Namespace) -> None:
    data = bc.simulate.survey(10_000_000)
    counted = data.lazy().group_by(data.columns).len()
    timers = {
        "npmle": lambda: seconds(lambda: bc.npmle(data, *TIMES)),
        "group_by().len(), streaming": lambda: seconds(lambda: counted.collect(engine="streaming")),
        "group_by().len()": lambda: seconds(lambda: data.group_by(data.columns).len()),
        "n_unique()": lambda: seconds(data.n_unique),
    }
    compare("survey(10_000_000) in memory", timers, options.pairs)


def write(folder: Path, millions: int) -> None:
    """Ten samples of a million rows, in turn. Drawing them all afresh would take minutes."""
    samples = [bc.simulate.survey(1_000_000, seed).lazy() for seed in range(min(millions, 10))]
    rows = pl.concat(samples[part % len(samples)] for part in range(millions))
    rows.sink_parquet(folder / "survey.parquet")


def fit_file(folder: Path) -> str:
    start = time.perf_counter()
    fit = bc.npmle(pl.scan_parquet(folder / "survey.parquet"), *TIMES)
    taken = time.perf_counter() - start
    # Unlike getrusage, this does not count what the parent held when it started this process.
    status = Path("/proc/self/status").read_text()
    peak = int(status.partition("VmHWM:")[2].split()[0]) / 1024
    return f"{fit.n_obs:,} rows scanned: {taken:.1f} s, peak {peak:.0f} MB, gap {fit.gap:.0e}"


def scan(options: argparse.Namespace) -> None:
    # A fresh process for each step, so that each peak is its own.
    pool = ProcessPoolExecutor(1, SPAWN, max_tasks_per_child=1)
    with pool, tempfile.TemporaryDirectory() as folder:
        pool.submit(write, Path(folder), options.millions).result()
        print(pool.submit(fit_file, Path(folder)).result())


def latency(work: Callable[[], object], after: float) -> float:
    sent = []

    def press() -> None:
        sent.append(time.perf_counter())
        os.kill(os.getpid(), signal.SIGINT)

    timer = threading.Timer(after, press)
    timer.start()
    try:
        seconds(work)
    except KeyboardInterrupt:
        return time.perf_counter() - sent[0]
    timer.cancel()
    raise RuntimeError("The work ended before it could be interrupted.")


def interrupt(_: argparse.Namespace) -> None:
    signal.signal(signal.SIGINT, signal.default_int_handler)
    wide, fit = bc.simulate.visits(400_000), bc.npmle(bc.simulate.survey(5000), *TIMES)
    durations = bc.simulate.shocks(2_000_000)[0].with_columns(g=pl.int_range(pl.len()) // 500)
    works: dict[str, Callable[[], Any]] = {
        "one npmle fit": partial(bc.npmle, wide, *TIMES),
        "bootstrap": partial(fit.bootstrap, lambda each: each.loglik, 1_000_000),
        "npmle batch": partial(bc.npmle, surveys(20_000), *TIMES, by="g"),
        "gmoph batch": partial(bc.gmoph, durations, *TIMES, "x + z", by="g"),
    }
    for name, work in works.items():
        waits = [latency(work, after) for after in (0.1, 0.3, 1, 2, 4)]
        again = bc.npmle(surveys(2), *TIMES, by="g").glance()["converged"].all()
        print(f"{name}: stopped within {max(waits):.3f} s; the next batch converged: {again}")


def main() -> None:
    studies = {each.__name__: each for each in (groups, regressions, memory, scan, interrupt)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("study", choices=studies)
    parser.add_argument("--pairs", type=int, default=9, help="of timings for each ratio")
    parser.add_argument("--millions", type=int, default=100, help="of rows to scan")
    options = parser.parse_args()
    studies[options.study](options)


if __name__ == "__main__":
    main()
