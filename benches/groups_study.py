"""How often compare_groups rejects at the 5% level.

Usage: python benches/groups_study.py [DESIGN ...] [--methods logrank wilcoxon] [--shift 0]
"""

import argparse
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import polars as pl

import bicens as bc
from bicens._comparison import compare, mantel_cox, score_test

# Where a test chooses to permute, these are enough to show its size.
score_test.DEFAULT_PERMUTATIONS = mantel_cox.DEFAULT_PERMUTATIONS = 99
compare.DEFAULT_PERMUTATIONS = 19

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


def grid(
    sizes: list[int], counts: list[int], rng: np.random.Generator, shift: float, axes: int = 1
) -> Columns:
    """Visits every quarter, of which each group has its own number."""
    group, times = draw(rng, shift, sizes, axes)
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


def missed_visits(
    sizes: list[int], attended: list[float], rng: np.random.Generator, shift: float
) -> Columns:
    """Two times, at eight quarterly visits, of which each group attends its own share."""
    group, times = draw(rng, shift, sizes, 2)
    came = rng.random((8, len(group))) < np.array(attended)[group]
    return {"g": group} | inspected(times, np.arange(1, 9)[:, None] / 4 * came)


def whole_months(
    followed: list[tuple[int, int]], rng: np.random.Generator, shift: float
) -> Columns:
    """Two arms of 60 with exponential times, each followed for its own range of whole months.

    The second arm's mean is 8 months, and its hazard is exp(`shift`) times the first's.
    """
    group = np.repeat([0, 1], 60)
    months = np.ceil(rng.exponential(8 * np.exp(shift * (group == 0))))
    shortest, longest = np.array(followed)[group].T
    return {"g": group} | censored(months[None], rng.integers(shortest, longest + 1)[None])


def stratified(
    n_strata: int,
    sizes: list[int],
    spans: list[float],
    rng: np.random.Generator,
    shift: float,
    seen: str = "visits",
    design: str = "",
) -> Columns:
    """Strata that each hold groups of these sizes, and whose log times differ by N(0, 0.4²).

    `spans` are each group's gaps between visits, or its longest follow-up. The `design` adds
    sampling weights, or 40 clusters that cut across the strata and share a part of the log times.
    """
    group = np.tile(np.repeat(np.arange(len(sizes)), sizes), n_strata)
    stratum = np.repeat(np.arange(n_strata), sum(sizes))
    columns = {"g": group, "stratum": stratum}
    logs = rng.normal(0, 0.4, n_strata)[stratum] + rng.normal(shift * (group == 0), 0.4)
    if design == "weights":
        columns["w"] = rng.uniform(1, 4, len(group))
    if design == "clusters":
        columns["cluster"] = 20 * group + rng.integers(0, 20, len(group))
        logs += rng.normal(0, 0.2, 40)[columns["cluster"]]
    times = np.exp(logs)[None]
    own_spans = np.array(spans)[group]
    if seen == "right":
        return columns | censored(times, rng.random(times.shape) * own_spans)
    schedule = np.cumsum(rng.uniform(0.5, 1.5, (6, len(group))), axis=0) * own_spans
    return columns | inspected(times, schedule)


def clustered_instead(design: Design, rng: np.random.Generator, shift: float) -> Columns:
    """The same rows with their strata as clusters, as the warning on small strata advises."""
    columns = design(rng, shift)
    columns["cluster"] = columns.pop("stratum")
    return columns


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
    "months": partial(whole_months, [(8, 20), (8, 20)]),
    "months-differ": partial(whole_months, [(20, 40), (3, 12)]),
    "few-events": partial(follow_up, [10, 10], [1.5, 1.5]),
    "few-events-uneven": partial(follow_up, [4, 60], [2, 2]),
    "few-events-groups": partial(follow_up, [5] * 6, [4] * 6),
    "grid-pairs": partial(grid, [100, 100], [8, 8], axes=2),
    "grid-pairs-differ": partial(grid, [60, 240], [8, 3], axes=2),
    "missed": partial(missed_visits, [100, 100], [0.7, 0.7]),
    "missed-differ": partial(missed_visits, [60, 240], [0.9, 0.6]),
    "matched-right": partial(stratified, 100, [1, 1], [4, 4], seen="right"),
    "matched-right-differ": partial(stratified, 100, [1, 1], [6, 1.5], seen="right"),
    "matched-visits": partial(stratified, 100, [1, 1], [0.3, 0.3]),
    "matched-visits-differ": partial(stratified, 100, [1, 1], [0.4, 0.15]),
    "matched-weights": partial(stratified, 100, [1, 1], [4, 4], seen="right", design="weights"),
    "matched-clusters": partial(stratified, 200, [1, 1], [0.3, 0.3], design="clusters"),
    "centres-clusters": partial(stratified, 30, [6, 6], [0.3, 0.3], design="clusters"),
    "centres-right": partial(stratified, 30, [2, 6], [6, 1.5], seen="right"),
    "centres-visits": partial(stratified, 30, [2, 6], [0.3, 0.3]),
    "centres-visits-differ": partial(stratified, 30, [2, 6], [0.4, 0.15]),
    "centres-weights": partial(stratified, 6, [6, 10], [4, 4], seen="right", design="weights"),
    "stages-visits": partial(stratified, 4, [20, 60], [0.3, 0.3]),
    "stages-visits-differ": partial(stratified, 4, [20, 60], [0.4, 0.15]),
}
DESIGNS["matched-as-clusters"] = partial(clustered_instead, DESIGNS["matched-visits-differ"])


def rejects(design: Design, method: Any, shift: float, seed: int) -> dict[str, bool]:
    """Say whether the test rejects in one sample, and what else it did."""
    data = pl.DataFrame(design(np.random.default_rng(seed), shift))
    entry = "entry" if "entry" in data else None
    times = [bc.Interval(f"l{j}", f"r{j}", entry=entry) for j in (0, 1) if f"l{j}" in data]
    with warnings.catch_warnings(record=True, action="always") as caught:
        test = bc.compare_groups(
            data,
            *times,
            by="g",
            within="stratum" if "stratum" in data else None,
            method=method,
            weights="w" if "w" in data else None,
            weight_type="sampling",
            cluster="cluster" if "cluster" in data else None,
            seed=seed,
        )
    return {
        "rejected": test.p_value <= 0.05,
        "corrected": "design effect" in test.method,
        "permuted": "permutations" in test.method,
        "warned": bool(caught),
    }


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
            shares = pl.DataFrame(list(map(test, range(options.samples)))).mean().row(0, named=True)
            shown = ", ".join(f"{100 * share:.1f}% {what}" for what, share in shares.items())
            print(f"{name}, {method}: {shown}", flush=True)


if __name__ == "__main__":
    main()
