"""How often compare_groups rejects at the 5% level.

Usage: python benches/groups_study.py [DESIGN ...] [--methods logrank wilcoxon] [--shift 0]
"""

import argparse
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import polars as pl

import bicens as bc
from bicens._npmle import score_test

# Where a score test chooses to permute, these are enough to show its size.
score_test.DEFAULT_PERMUTATIONS = 99

Columns = dict[str, Any]
Design = Callable[[np.random.Generator, float], Columns]


def draw(
    rng: np.random.Generator, shift: float, sizes: list[int], axes: int = 1
) -> tuple[Any, Any]:
    """Groups, and log-normal times with correlation 0.6. Group 0's log times are `shift` later."""
    group = np.repeat(np.arange(len(sizes)), sizes)
    common, own = rng.standard_normal(len(group)), rng.standard_normal((axes, len(group)))
    return group, np.exp(0.5 * (0.6**0.5 * common + 0.4**0.5 * own) + shift * (group == 0))


def censored(times: Any, ends: Any) -> Columns:
    return limits(np.minimum(times, ends), np.where(times <= ends, times, np.inf))


def inspected(times: Any, visits: Any) -> Columns:
    """`visits` is visits × rows."""
    before = visits < times[:, None]
    return limits(np.where(before, visits, 0).max(1), np.where(before, np.inf, visits).min(1))


def limits(left: Any, right: Any) -> Columns:
    return {
        f"{side}{j}": it for side, all in (("l", left), ("r", right)) for j, it in enumerate(all)
    }


def follow_up(
    sizes: list[int], longest: list[float], rng: np.random.Generator, shift: float, axes: int = 1
) -> Columns:
    group, times = draw(rng, shift, sizes, axes)
    return {"g": group} | censored(times, rng.random(times.shape) * np.array(longest)[group])


def visits(
    sizes: list[int], gaps: list[float], rng: np.random.Generator, shift: float, axes: int = 1
) -> Columns:
    group, times = draw(rng, shift, sizes, axes)
    schedule = np.cumsum(rng.uniform(0.5, 1.5, (6, len(group))), axis=0) * np.array(gaps)[group]
    return {"g": group} | inspected(times, schedule)


def current_status(
    sizes: list[int], longest: list[float], rng: np.random.Generator, shift: float
) -> Columns:
    group, times = draw(rng, shift, sizes)
    return {"g": group} | inspected(times, rng.random((1, len(group))) * np.array(longest)[group])


def grid(sizes: list[int], counts: list[int], rng: np.random.Generator, shift: float) -> Columns:
    """Visits every quarter, of which each group has its own number."""
    group, times = draw(rng, shift, sizes)
    schedule = np.minimum(np.arange(1, max(counts) + 1)[:, None], np.array(counts)[group]) / 4
    return {"g": group} | inspected(times, schedule)


def survey(alike: bool, rng: np.random.Generator, shift: float) -> Columns:
    """Late events are sampled a third as often: in both groups, or only in the smaller one."""
    group, times = draw(rng, shift, [150, 300])
    chance = np.where((times[0] > 1) & (alike | (group == 0)), 1 / 3, 1)
    columns = {"g": group, "w": 1 / chance} | censored(times, rng.uniform(0, 4, times.shape))
    kept = rng.random(len(group)) < chance
    return {name: column[kept] for name, column in columns.items()}


def late_entry(latest: list[float], rng: np.random.Generator, shift: float) -> Columns:
    """A third are seen from the start."""
    group, times = draw(rng, shift, [100, 200])
    entry = np.maximum(rng.uniform(-0.5, 1, len(group)), 0) * np.array(latest)[group]
    columns = {"g": group, "entry": entry} | censored(times, entry + rng.uniform(0, 3, times.shape))
    return {name: column[times[0] > entry] for name, column in columns.items()}


DESIGNS: dict[str, Design] = {
    "right": partial(follow_up, [100, 100], [4, 4]),
    "right-small": partial(follow_up, [8, 12], [4, 4]),
    "right-uneven": partial(follow_up, [30, 270], [4, 4]),
    "right-pairs": partial(follow_up, [60, 60, 60], [4, 4, 4], axes=2),
    "visits-pairs": partial(visits, [100, 100], [0.3, 0.3], axes=2),
    "status": partial(current_status, [100, 100], [3, 3]),
    "grid": partial(grid, [100, 100], [8, 8]),
    "survey": partial(survey, True),
    "entry": partial(late_entry, [1, 1]),
    "follow-up-differs": partial(follow_up, [100, 100], [1.5, 6]),
    "small-group-longer": partial(follow_up, [50, 250], [6, 1.5]),
    "small-group-shorter": partial(follow_up, [50, 250], [1.5, 6]),
    "pairs-differ": partial(follow_up, [50, 100, 150], [6, 3, 1.5], axes=2),
    "visits-differ": partial(visits, [60, 240], [0.4, 0.15]),
    "status-differs": partial(current_status, [60, 240], [1.5, 4]),
    "grid-differs": partial(grid, [60, 240], [8, 3]),
    "weights-differ": partial(survey, False),
    "entry-differs": partial(late_entry, [0.3, 1.5]),
}


def rejects(design: Design, method: Any, shift: float, seed: int) -> tuple[bool, bool]:
    """Whether the test rejects, and whether it applied a design effect."""
    data = pl.DataFrame(design(np.random.default_rng(seed), shift))
    entry = "entry" if "entry" in data else None
    times = [bc.Interval(f"l{j}", f"r{j}", entry=entry) for j in (0, 1) if f"l{j}" in data]
    test = bc.compare_groups(
        data,
        *times,
        by="g",
        method=method,
        weights="w" if "w" in data else None,
        weight_type="sampling",
        n_permutations=19 if method == "likelihood" else None,
        seed=seed,
    )
    return test.p_value <= 0.05, "design effect" in test.method


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("designs", nargs="*", help=f"of {', '.join(DESIGNS)}; by default all")
    parser.add_argument("--methods", nargs="+", default=["logrank", "wilcoxon"])
    parser.add_argument("--shift", type=float, default=0.0, help="of one group's log times")
    parser.add_argument("--samples", type=int, default=1000)
    options = parser.parse_args()
    for name in options.designs or DESIGNS:
        for method in options.methods:
            test = partial(rejects, DESIGNS[name], method, options.shift)
            rejected, corrected = 100 * np.mean(list(map(test, range(options.samples))), axis=0)
            print(f"{name}, {method}: {rejected:.1f}% ({corrected:.0f}% corrected)", flush=True)


if __name__ == "__main__":
    main()
