"""The speed of npmle: beside its peers, by size, on awkward data, and for inference.

Usage: python benches/npmle_speed.py [PART ...] [--plot FILE]
"""

import argparse
import compileall
import multiprocessing
import statistics
import subprocess
import sys
import time
import warnings
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import polars as pl

import bicens as bc
import peers
from bicens.simulate import case2, rightcens, survey, visits

Workload = Callable[[], pl.DataFrame]


class Measured(NamedTuple):
    seconds: float
    megabytes: float
    """The peak of the whole process."""
    result: str


def times_of(data: pl.DataFrame) -> list[tuple[str, str]]:
    return [(name, f"r{name[1:]}") for name in data.columns if name[0] == "l"]


def median_seconds(call: Callable[[], Any], budget: float = 1.0) -> tuple[float, Any]:
    """Repeats the call until the budget of seconds is spent."""
    seconds: list[float] = []
    while sum(seconds) < budget:
        start = time.perf_counter()
        result = call()
        seconds.append(time.perf_counter() - start)
    return statistics.median(seconds), result


def paired_ratio(first: Callable[[], Any], second: Callable[[], Any], pairs: int) -> float:
    """The median of first's time over second's, taken in turn so that drift cancels."""
    once = partial(median_seconds, budget=1e-9)
    return statistics.median(once(first)[0] / once(second)[0] for _ in range(pairs))


def peak_megabytes() -> float:
    # getrusage would report the parent's peak, which a new process inherits.
    return int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0]) / 1024


def measure_here(workload: Workload, options: dict[str, Any], budget: float) -> Measured:
    warnings.simplefilter("ignore", bc.DataWarning)
    warnings.simplefilter("ignore", bc.ConvergenceWarning)
    data = workload()
    weights = "w" if "w" in data.columns else None
    call = partial(bc.npmle, data, *times_of(data), weights=weights, **options)
    seconds, fit = median_seconds(call, budget)
    result = f"loglik {fit.loglik:.6f}, gap {fit.gap:.0e}, {fit.n_iter} iterations"
    return Measured(seconds, peak_megabytes(), result)


def measure(name: str, workload: Workload, budget: float = 1.0, **options: Any) -> Measured:
    """In a new process, so that the peak memory is this workload's."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        ours = pool.submit(measure_here, workload, options, budget).result()
    print(f"{name}: {ours.seconds:.4g} s, {ours.megabytes:.0f} MB, {ours.result}", flush=True)
    return ours


def compare(peer: str, data: pl.DataFrame, ours: Callable[..., Any], rounds: int) -> None:
    """Takes turns with the peer, since a machine's speed drifts."""
    turns = []
    for _ in range(rounds):
        seconds, _ = median_seconds(partial(ours, data, *times_of(data)))
        if (timing := peers.run(peer, data, repeats=1 if rounds == 1 else 5)) is None:
            return
        turns.append((seconds, timing.seconds, timing.seconds / seconds))
    seconds, theirs, ratio = np.median(turns, axis=0)
    ratios = [turn[2] for turn in turns]
    spread = f" ({min(ratios):,.1f} to {max(ratios):,.1f})" * (rounds > 1)
    print(
        f"    {peer}: {theirs:.4g} s against {seconds:.4g} s, {ratio:,.1f} times{spread}, "
        f"result {timing.result:.6f}"
    )


def beside_peers() -> None:
    warnings.simplefilter("ignore", bc.DataWarning)
    for simulate, rows in ((case2, 2000), (visits, 2000), (rightcens, 1000)):
        measure(f"{simulate.__name__}({rows})", partial(simulate, rows))
        compare("computeMLE", simulate(rows), bc.npmle, rounds=1)


def one_axis() -> None:
    measure("case2(100000, d=1)", partial(case2, 100_000, d=1))
    for peer in ("ic_np", "surpyval"):
        compare(peer, case2(100_000, d=1), bc.npmle, rounds=7)


def intersections() -> None:
    data = case2(4000)

    def search(threads: int) -> pl.DataFrame:
        with bc.parallel(threads=threads):
            return bc.maximal_intersections(data, *times_of(data))

    gain = paired_ratio(partial(search, 1), partial(search, 2), 1000)
    print(f"{search(2).height} intersections of case2(4000): {gain:.2f} times by a second core")
    compare("reduc", data, bc.maximal_intersections, rounds=7)


def by_size() -> dict[str, dict[int, float]]:
    sizes = {case2: (2, 7), visits: (2, 7), rightcens: (2, 6), survey: (2, 8)}
    seconds = {}
    for simulate, powers in sizes.items():
        name = simulate.__name__
        runs = {
            10**p: measure(f"{name}({10**p})", partial(simulate, 10**p)) for p in range(*powers)
        }
        seconds[name] = {rows: run.seconds for rows, run in runs.items()}
    measure("visits(1000, d=3)", partial(visits, 1000, d=3))
    measure("partly_exact(10000)", partial(partly_exact, 10_000, seed=0))
    return seconds


def current_status(rows: int) -> pl.DataFrame:
    """The times of `case2`, each inspected once."""
    random = np.random.default_rng(0)
    times = np.exp(random.multivariate_normal([0, 0], [[1, 0.6], [0.6, 1]], rows).T / 2)
    limits = {}
    for axis, (true, seen) in enumerate(zip(times, random.uniform(0, 3, (2, rows)), strict=True)):
        limits[f"l{axis + 1}"] = np.where(true <= seen, 0, seen)
        limits[f"r{axis + 1}"] = np.where(true <= seen, seen, np.inf)
    return pl.DataFrame(limits)


def partly_exact(rows: int, seed: int) -> pl.DataFrame:
    """The brackets of `visits`, two fifths of them replaced by an exact time."""
    data, random = visits(rows, seed=seed), np.random.default_rng(seed)
    for left, right in times_of(data):
        exact = pl.Series(random.random(rows) < 0.4)
        width = (pl.col(right) - pl.col(left)).clip(upper_bound=1)
        time = pl.col(left) + width * pl.Series(random.random(rows))
        data = data.with_columns(
            pl.when(exact).then(time).otherwise(limit).alias(limit) for limit in (left, right)
        )
    return data


def reshaped(simulate: Callable[..., pl.DataFrame], rows: int, shape: str) -> pl.DataFrame:
    data = simulate(rows, seed=int(shape[-1]) if shape.startswith("seed") else 0)
    spread = np.random.default_rng(0).standard_normal(rows)
    changes = {
        "heavy ties": [
            (pl.col("l1", "l2") * 20).floor(),
            (pl.col("r1", "r2") * 20).ceil(),
        ],
        "log weights of sd 2": [pl.Series("w", np.exp(2 * spread))],
        "log weights of sd 5": [pl.Series("w", np.exp(5 * spread))],
        "negative dependence": [-pl.col("r2").alias("l2"), -pl.col("l2").alias("r2")],
    }
    return data.with_columns(changes.get(shape, []))


def awkward_shapes() -> None:
    shapes = ["seed 0", "seed 1", "seed 2", "heavy ties", "negative dependence"]
    workloads = (case2, 10_000), (visits, 10_000), (rightcens, 2000), (partly_exact, 2000)
    for simulate, rows in workloads:
        for shape in [*shapes, "log weights of sd 2", "log weights of sd 5"]:
            workload = partial(reshaped, simulate, rows, shape)
            measure(f"{simulate.__name__}({rows}), {shape}", workload, budget=0.5)
    measure("current status, 10000 rows", partial(current_status, 10_000), budget=0.5)


def small_costs() -> None:
    couples = bc.datasets.marriage()
    for method in ("newton", "self-consistent"):
        ages = couples.columns[:2], couples.columns[2:4]
        seconds, fit = median_seconds(
            partial(bc.npmle, couples, *ages, weights="count", method=method)
        )
        print(f"marriage, {method}: {1000 * seconds:.2f} ms, {fit.n_iter} iterations")

    def load(modules: str) -> Callable[[], Any]:
        return partial(subprocess.run, [sys.executable, "-c", f"import {modules}"], check=True)

    # As pip does on installing.
    compileall.compile_dir(Path(bc.__file__).parent, quiet=1)
    ratio = paired_ratio(load("bicens"), load("numpy, polars"), 15)
    print(f"import bicens: {ratio:.2f} times the cost of NumPy and polars")


def beside_self_consistent() -> None:
    for simulate, rows in ((survey, 11_774), (case2, 200), (case2, 2000)):
        for method in ("newton", "self-consistent"):
            name = f"{simulate.__name__}({rows}), {method}"
            measure(name, partial(simulate, rows), method=method)


def inference_costs() -> None:
    data = survey(11_774)
    cold = partial(bc.npmle, data, *times_of(data))
    cold().tidy(bounds=True)
    tasks = {
        "bounds on the whole table": (lambda: cold().tidy(bounds=True), 9),
        "information errors on the whole table": (lambda: cold().tidy(inference="information"), 9),
        "1,000 bootstrap fits": (lambda: cold().bootstrap(lambda f: f.survival(22, 22), seed=0), 3),
    }
    for name, (task, pairs) in tasks.items():
        ratio = 10 * paired_ratio(task, lambda: [cold() for _ in range(10)], pairs)
        print(f"survey(11774), {name}: {ratio:.1f} cold fits, the first fit included")


def plot(seconds: dict[str, dict[int, float]], path: str) -> None:
    from matplotlib import pyplot

    figure, ax = pyplot.subplots(figsize=(6, 4), layout="constrained")
    colours = ("#0072B2", "#E69F00", "#009E73", "#CC79A7")
    for (name, runs), colour, marker in zip(seconds.items(), colours, "os^D", strict=True):
        ax.loglog(list(runs), list(runs.values()), marker=marker, color=colour, label=name)
    ax.set(xlabel="rows", ylabel="seconds to a gap of 1e-9")
    ax.grid(alpha=0.3)
    ax.legend()
    figure.savefig(path, dpi=110)


def main() -> None:
    parts = {
        "peers": beside_peers,
        "one-axis": one_axis,
        "intersections": intersections,
        "scale": by_size,
        "shapes": awkward_shapes,
        "small": small_costs,
        "self-consistent": beside_self_consistent,
        "inference": inference_costs,
    }
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=list(parts), help=f"of {', '.join(parts)}")
    parser.add_argument("--plot", metavar="FILE", help="where scale draws time against size")
    options = parser.parse_args()
    for name in options.parts:
        seconds = parts[name]()
        if seconds and options.plot:
            plot(seconds, options.plot)


if __name__ == "__main__":
    main()
