"""Times `icreg`, `copula` and `score_tests`, errors included, beside icenReg and CopulaCenR.

Usage: python benches/regression_speed.py [--areds FILE] [--no-peers]

The peers run if Rscript finds them. AREDS is the data set of that name in CopulaCenR, as CSV.
"""

import argparse
import multiprocessing
import resource
import shutil
import subprocess
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np
import polars as pl

import bicens as bc

TIME, TERMS = ("left", "right"), "x + z"
AREDS_TERMS = "SevScaleBL + ENROLLAGE + rs2284665"


def seconds(work, repeats=5):
    """The median, after one run that loads what it needs."""
    times = []
    for _ in range(repeats + 1):
        start = time.perf_counter()
        work()
        times.append(time.perf_counter() - start)
    return float(np.median(times[1:]))


def peer_seconds(name, frame):
    with tempfile.TemporaryDirectory() as folder:
        frame.write_csv(file := Path(folder) / "rows.csv")
        script = Path(__file__).with_name("regression_peers.R")
        done = subprocess.run(["Rscript", script, name, file], capture_output=True, text=True)
    return float(done.stdout.split()[-1]) if done.returncode == 0 else np.nan


def workloads(areds):
    """The peer's name for each, its rows, and our seconds."""
    large, small = (bc.simulate.eyes(n, family="independent")[0] for n in (50_000, 5_000))
    for name, rows, baseline in [
        ("weibull", large, "weibull"),
        ("cox", large, "nonparametric"),
        ("cox_bootstrap", small, "nonparametric"),
    ]:
        yield name, rows, seconds(lambda r=rows, b=baseline: bc.icreg(r, TIME, TERMS, baseline=b))
    if areds is None:
        return
    rows = pl.read_csv(areds, infer_schema_length=None)

    def fit(terms):
        return bc.copula(rows, ("Left", "Right"), formula=terms, pair="id", family="bb1", link="po")

    yield "copula", rows, seconds(lambda: fit(AREDS_TERMS))
    random, count = np.random.default_rng(0), 100_000
    people = random.binomial(2, random.uniform(0.05, 0.5, count), (len(rows) // 2, count))
    genotypes, null = people.astype(np.int8).repeat(2, axis=0), fit("SevScaleBL + ENROLLAGE")
    yield "score", rows, seconds(lambda: null.score_tests(genotypes), 1) / count


def growth(model, n_pairs):
    """In a process of its own, so that the peak memory is this fit's."""
    rows = bc.simulate.eyes(n_pairs)[0]

    def fit(frame):
        if model == "cox":
            return bc.icreg(frame, TIME, TERMS, baseline="nonparametric", cluster="id")
        return bc.copula(frame, TIME, formula=TERMS, pair="id", family=model)

    fit(rows[:2000])
    start = time.perf_counter()
    assert fit(rows).converged
    return time.perf_counter() - start, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--areds")
    parser.add_argument("--no-peers", action="store_true")
    options = parser.parse_args()
    for model in ("frank", "cox"):
        results = []
        for n_pairs in (100_000, 1_000_000):
            with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
                results.append(pool.submit(growth, model, n_pairs).result())
        (fewer, _), (more, memory) = results
        print(f"{model}: {fewer:.2f} s, then {more:.1f} s ({more / fewer:.1f}×) in {memory:.2f} GB")
    for name, rows, ours in workloads(options.areds):
        has_peers = not options.no_peers and shutil.which("Rscript")
        theirs = peer_seconds(name, rows) if has_peers else np.nan
        print(f"{name:14} {ours:10.3g} s, peer {theirs:8.3g} s: {theirs / ours:,.0f}×", flush=True)


if __name__ == "__main__":
    main()
