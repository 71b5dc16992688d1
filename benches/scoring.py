"""Scoring: many groups are fitted, saved without rows, and predict lazily in another process.

The rows to score come in random order of group, which is the hardest order for routing.

Usage: python benches/scoring.py [--groups 2000] [--rows 10000000] [--models default cox]
"""

import argparse
import resource
import subprocess
import sys
import tempfile
import time
import warnings
from pathlib import Path

import numpy as np
import polars as pl

import bicens as bc

ROWS_IN_A_GROUP = 300
ROWS_IN_A_FILE = 1_000_000
HORIZON = 1.0


def write_training_rows(folder: Path, n_groups: int) -> None:
    """Write Weibull times in a partition for each group, both right-censored and between visits."""
    random = np.random.default_rng(1)
    n_rows = n_groups * ROWS_IN_A_GROUP
    group = np.repeat(np.arange(n_groups), ROWS_IN_A_GROUP)
    x = random.integers(0, 2, n_rows)
    z = random.normal(size=n_rows)
    log_hazard = random.normal(0, 0.3, n_groups)[group] + 0.5 * x - 0.3 * z
    event = (random.exponential(size=n_rows) / np.exp(log_hazard)) ** (1 / 1.5)
    last_visit = random.uniform(1, 3, n_rows)
    spacing = last_visit / 6
    has_ended = event <= last_visit
    left = np.where(has_ended, np.floor(event / spacing) * spacing, last_visit)
    columns = {
        "g": group,
        "x": x,
        "z": z,
        "time": np.minimum(event, last_visit),
        "event": has_ended,
        "left": left,
        "right": np.where(has_ended, left + spacing, np.inf),
    }
    pl.DataFrame(columns).write_parquet(folder, partition_by="g")


def write_new_rows(folder: Path, n_groups: int, n_rows: int) -> None:
    """Write the rows to be scored, each with an identifier and a group drawn at random."""
    random = np.random.default_rng(2)
    folder.mkdir()
    for start in range(0, n_rows, ROWS_IN_A_FILE):
        size = min(ROWS_IN_A_FILE, n_rows - start)
        columns = {
            "id": np.arange(start, start + size),
            "g": random.integers(0, n_groups, size),
            "x": random.integers(0, 2, size),
            "z": random.normal(size=size),
        }
        pl.DataFrame(columns).write_parquet(folder / f"{start:012}.parquet")


def fit(folder: Path, model: str) -> None:
    """Fit every group, and save the fits without their rows."""
    rows = pl.scan_parquet(folder / "training", hive_partitioning=True)
    start = time.perf_counter()
    with warnings.catch_warnings(action="ignore"):
        if model == "cox":
            fits = bc.icreg(
                rows, bc.RightCensored("time", "event"), "x + z", baseline="cox", by="g"
            )
        else:
            fits = bc.icreg(rows, ("left", "right"), "x + z", by="g")
    seconds = time.perf_counter() - start
    path = folder / f"{model}.bicens"
    fits.save(path, rows=False)
    print(f"{model}: {fits!r} in {seconds:.1f} s, saved in {path.stat().st_size / 1e6:.1f} MB")


def score(folder: Path, model: str) -> None:
    """Open the fits, write each new row's survival to a file, and report time and peak memory."""
    start = time.perf_counter()
    fits = bc.load(folder / f"{model}.bicens")
    opened = time.perf_counter()
    print(f"  opened in {opened - start:.1f} s, with a peak of {peak_megabytes():.0f} MB")
    survival = fits.predict(pl.struct("g", "x", "z"), HORIZON, unknown="null")
    scores = folder / "scores.parquet"
    pl.scan_parquet(folder / "new").select("id", survival).sink_parquet(scores)
    seconds = time.perf_counter() - opened
    print(f"  scored in {seconds:.1f} s, with a peak of {peak_megabytes():.0f} MB")
    check(fits, folder / "new", scores)


def check(fits: bc.GroupFits[bc.IcregFit], new: Path, scores: Path) -> None:
    """Compare the scores of the last group with its own fit's predictions, and count the nulls."""
    key = list(fits)[-1]
    rows = pl.scan_parquet(new).filter(g=key).join(pl.scan_parquet(scores), on="id").collect()
    np.testing.assert_allclose(rows["estimate"], fits[key].predict(rows, HORIZON)["estimate"])
    counts = pl.scan_parquet(scores).select(pl.len(), pl.col("estimate").null_count()).collect()
    print("  {:,} rows, of which {:,} are null".format(*counts.row(0)))


def peak_megabytes() -> float:
    """Return the most memory that this process has held."""
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return peak / 1e6 if sys.platform == "darwin" else peak * 1024 / 1e6


def main() -> None:
    """Run each step in a process of its own, since a child inherits its parent's peak memory."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--groups", type=int, default=2000)
    parser.add_argument("--rows", type=int, default=10_000_000)
    parser.add_argument(
        "--models", nargs="+", choices=["default", "cox"], default=["default", "cox"]
    )
    parser.add_argument("--step", nargs=3, help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.step is None:
        steps = [(step, model) for model in options.models for step in ("fit", "score")]
        with tempfile.TemporaryDirectory() as folder:
            for step, model in [("write", ""), *steps]:
                command = [sys.executable, *sys.argv, "--step", step, folder, model]
                subprocess.run(command, check=True)
        return
    step, folder, model = options.step
    if step == "write":
        write_training_rows(Path(folder, "training"), options.groups)
        write_new_rows(Path(folder, "new"), options.groups, options.rows)
    else:
        {"fit": fit, "score": score}[step](Path(folder), model)


if __name__ == "__main__":
    main()
