"""Other programs' fits, run as black boxes where they are installed."""

import importlib.util
import shutil
import statistics
import subprocess
import tempfile
import time
from pathlib import Path
from typing import NamedTuple

import numpy as np
import polars as pl

_PACKAGES = {"computeMLE": "MLEcens", "reduc": "MLEcens", "ic_np": "icenReg"}


class Timing(NamedTuple):
    seconds: float
    result: float
    """The log-likelihood, or the number of intersections."""


def run(peer: str, data: pl.DataFrame, repeats: int) -> Timing | None:
    """None, with a line that says so, if the peer is not installed."""
    return _surpyval(data, repeats) if peer == "surpyval" else _in_r(peer, data, repeats)


def _in_r(peer: str, data: pl.DataFrame, repeats: int) -> Timing | None:
    probe = ["Rscript", "-e", f"library({_PACKAGES[peer]})"]
    if not shutil.which("Rscript") or subprocess.run(probe, capture_output=True).returncode:
        print(f"    {peer}: not run, since R's {_PACKAGES[peer]} is not installed")
        return None
    with tempfile.TemporaryDirectory() as folder:
        data.write_csv(path := Path(folder, "limits.csv"))
        command = ["Rscript", Path(__file__).with_name("peers.R"), peer, path, str(repeats)]
        output = subprocess.run(command, capture_output=True, text=True, check=True).stdout
    return Timing(*map(float, output.split()[-2:]))


def _surpyval(data: pl.DataFrame, repeats: int) -> Timing | None:
    if importlib.util.find_spec("surpyval") is None:
        print("    surpyval: not run, since it is not installed")
        return None
    from surpyval import Turnbull

    left, right = data.to_numpy().T
    seconds = []
    for _ in range(repeats):
        start = time.perf_counter()
        model = Turnbull.fit(xl=left, xr=right, turnbull_estimator="Kaplan-Meier")
        seconds.append(time.perf_counter() - start)
    inside = np.where(left > 0, model.sf(left), 1) - np.where(right < np.inf, model.sf(right), 0)
    return Timing(statistics.median(seconds), float(np.log(inside).sum()))
