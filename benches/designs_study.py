"""Coverage, size and cost under clusters, strata and replicate weights.

Usage: python benches/designs_study.py {coverage,bootstrap,survey,wild,tests,cost} [--samples N]

A cluster shares a normal effect, which leaves every row's own distribution as it is. So the truth
is that of independent rows.
"""

import argparse
import time
import warnings
from collections import defaultdict
from collections.abc import Callable, Iterator
from typing import Any, TypeAlias

import numpy as np
import polars as pl
from scipy import special, stats

import bicens as bc

Rng: TypeAlias = np.random.Generator
Outcomes: TypeAlias = Iterator[tuple[str, bool]]

TIMES = ("l1", "r1"), ("l2", "r2")
SHARED, BETWEEN_TIMES, EFFECT = 0.2, 0.5, 0.5
VISITS = np.array([0.4, 0.8, 1.3])
# The curves are read at 0.8 on both axes. Their times are exponential, with a normal copula.
_DEVIATE = special.ndtri(np.exp(-0.8))
JOINT = stats.multivariate_normal.cdf([_DEVIATE] * 2, cov=[[1, BETWEEN_TIMES], [BETWEEN_TIMES, 1]])


def normals(rng: Rng, clusters: Any, count: int) -> Any:
    shared = rng.normal(size=(count, clusters.max() + 1))[:, clusters]
    return np.sqrt(SHARED) * shared + np.sqrt(1 - SHARED) * rng.normal(size=shared.shape)


def exponentials(deviates: Any) -> Any:
    return -special.log_ndtr(deviates)


def pair(rng: Rng, clusters: Any) -> Any:
    one, other = normals(rng, clusters, 2)
    return exponentials([one, BETWEEN_TIMES * one + np.sqrt(1 - BETWEEN_TIMES**2) * other])


def limits(left: Any, right: Any) -> pl.DataFrame:
    return pl.DataFrame({"l1": left[0], "r1": right[0], "l2": left[1], "r2": right[1]})


def visited(rng: Rng, times: Any, missed: float) -> pl.DataFrame:
    seen = rng.random((*times.shape, len(VISITS))) >= missed
    before = times[..., None] > VISITS
    return limits(
        np.where(seen & before, VISITS, 0).max(-1), np.where(seen & ~before, VISITS, np.inf).min(-1)
    )


def followed(rng: Rng, times: Any) -> pl.DataFrame:
    """In fiftieths, which keeps the bootstrap quick."""
    times, ends = np.ceil(times * 50) / 50, rng.integers(0, 150, times.shape) / 50
    return limits(np.minimum(times, ends), np.where(times <= ends, times, np.inf))


def shocked(rng: Rng, clusters: Any) -> pl.DataFrame:
    """x is a cluster's, and z a row's."""
    x, z = rng.normal(size=clusters.max() + 1)[clusters], rng.integers(0, 2, len(clusters))
    rates = np.array([0.5 * np.exp(EFFECT * x), 0.5 * np.exp(EFFECT * z), 0.3 + 0 * x])
    shocks = exponentials(normals(rng, clusters, 3)) / rates
    return visited(rng, np.minimum(shocks[:2], shocks[2]), 0).with_columns(x=x, z=z)


def gmoph(rows: pl.DataFrame, **design: Any) -> Any:
    return bc.gmoph(rows, *TIMES, {"first": "x", "second": "z"}, **design)


def covers(table: pl.DataFrame, truth: float, row: int = 0) -> bool:
    return bool(table["conf_low"][row] <= truth <= table["conf_high"][row])


def intervals(rng: Rng, labels: pl.DataFrame, methods: list[str], **design: Any) -> Outcomes:
    clusters, seed = labels["id"].to_numpy(), int(rng.integers(2**32))
    times = pair(rng, clusters)
    samples = {bc.npmle: visited(rng, times, 0.2), bc.dabrowska: followed(rng, times)}
    for estimator, rows in samples.items():
        name, fit = estimator.__name__, estimator(rows.hstack(labels), *TIMES, **design)
        for method in methods:
            if (name, method) != ("dabrowska", "likelihood"):
                table = fit.tidy([0.8], [0.8], inference=method, n_boot=200, seed=seed)
                yield f"{name}, {method}", covers(table, JOINT)
        if "information" in methods:
            table = estimator(rows, *TIMES).tidy([0.8], [0.8], inference="information")
            yield f"{name}, ignoring the design", covers(table, JOINT)
    if "information" in methods:
        median = np.ceil(np.log(2) * 50) / 50
        yield "median of a margin", covers(fit.marginal(0).quantiles([0.5]), median)
        linearised = {key: it for key, it in design.items() if "replicate" not in key}
        table = gmoph(shocked(rng, clusters).hstack(labels), **linearised).tidy()
        yield "gmoph, a cluster's covariate", covers(table, EFFECT)
        yield "gmoph, a row's covariate", covers(table, EFFECT, 1)


FORTY = pl.DataFrame({"id": np.arange(1000) // 25})


def coverage(rng: Rng) -> Outcomes:
    return intervals(rng, FORTY, ["information", "likelihood"], cluster="id")


def bootstrap(rng: Rng) -> Outcomes:
    return intervals(rng, FORTY, ["bootstrap"], cluster="id")


def survey_labels(rng: Rng) -> pl.DataFrame:
    """15 strata of 2 clusters of 20 to 46 rows, whose weights differ by stratum and by row."""
    ids = np.repeat(np.arange(30), rng.integers(20, 47, 30))
    weights = (rng.uniform(1, 3, 15)[ids // 2]) * rng.lognormal(0, 0.4, len(ids))
    jackknife = {f"rw{it}": weights * (1 - (ids == it) + (ids == it ^ 1)) for it in range(30)}
    return pl.DataFrame({"id": ids, "stratum": ids // 2, "w": weights} | jackknife)


SURVEY: dict[str, Any] = {"cluster": "id", "strata": "stratum", "weights": "w"}


def survey(rng: Rng) -> Outcomes:
    replicates: dict[str, Any] = {"replicates": "^rw.*$", "replicate_scale": 0.5}
    methods = ["information", "likelihood", "replicates"]
    return intervals(rng, survey_labels(rng), methods, **SURVEY, **replicates)


def wild(rng: Rng) -> Outcomes:
    """How often a true null is rejected at 5%, with 8 clusters."""
    for sizes, name in (([50] * 8, "equal"), ([15, 20, 30, 40, 50, 60, 80, 105], "unequal")):
        ids = np.repeat(np.arange(8), sizes)
        x, treated = normals(rng, ids, 1)[0], ids % 2
        y = np.minimum(EFFECT * x + normals(rng, ids, 1)[0], 1)
        rows = pl.DataFrame({"y": y, "x": x, "treated": treated, "id": ids})
        tobit = bc.tobit(rows, "y ~ x + treated", censored=(None, 1), cluster="id")
        tests = [
            (tobit, "tobit", it)
            for it in (f"x = {EFFECT}", "treated = 0", f"x = {EFFECT}, treated = 0")
        ]
        if name == "equal":
            fit = gmoph(shocked(rng, ids).with_columns(id=ids), cluster="id")
            tests += [(fit, "gmoph", f"{it} = {EFFECT}") for it in ("first.x", "second.z")]
        for fit, model, null in tests:
            for method in ("information", "bootstrap"):
                p_value = fit.wald_test(null, inference=method).p_value
                yield f"{model}, {name}, {null}, {method}", p_value <= 0.05


def tests(rng: Rng) -> Outcomes:
    """How often a true null is rejected at 5%, in the survey."""
    labels = survey_labels(rng)
    ids = labels["id"].to_numpy()
    rows = visited(rng, pair(rng, ids), 0.2).hstack(labels)
    for name, groups in (
        ("clusters", rng.permutation(30)[ids] % 2),
        ("rows", np.arange(len(ids)) % 3),
    ):
        grouped = rows.with_columns(group=groups)
        test = bc.compare_groups(grouped, *TIMES, by="group", **SURVEY)
        yield f"compare_groups, groups of {name}", test.p_value <= 0.05
        test = bc.compare_groups(grouped, *TIMES, by="group", method="logrank")
        yield f"compare_groups, groups of {name}, ignoring the design", test.p_value <= 0.05
    fit = gmoph(shocked(rng, ids).hstack(labels), **SURVEY)
    null = f"first.x = {EFFECT}, second.z = {EFFECT}"
    yield "gmoph, wald_test", fit.wald_test(null).p_value <= 0.05
    yield "gmoph, lr_test", fit.lr_test(null).p_value <= 0.05
    yield "gmoph, test_proportionality", fit.test_proportionality().p_value <= 0.05


def cost() -> None:
    """CPU time on one thread, and time on the clock with all cores: the least of 7 runs."""
    rng, rows = np.random.default_rng(0), bc.simulate.survey(11774)
    weights = rng.lognormal(0, 0.5, len(rows))
    # The factors of successive differences.
    factors = rng.choice([1 - 0.5**0.5, 1, 1, 1 + 0.5**0.5], (80, len(rows)))
    rows = rows.with_columns(w=weights, **{f"rw{i}": weights * it for i, it in enumerate(factors)})

    def replicated(inference: Any) -> object:
        fit = bc.npmle(rows, *TIMES, weights="w", replicates="^rw.*$", replicate_scale=4 / 80)
        return fit.tidy([22, 25], [22, 25], inference=inference)

    runs: dict[str, Callable[[], object]] = {
        "cold fit": lambda: bc.npmle(rows, *TIMES),
        "80 replicates, refitted": lambda: replicated("replicates"),
        "80 replicates, linearised": lambda: replicated("information"),
    }
    for threads, clock in ((1, time.process_time), (None, time.perf_counter)):
        seconds: dict[str, float] = defaultdict(lambda: np.inf)
        with bc.parallel(threads=threads):
            for name, run in [*runs.items()] * 7:
                start = clock()
                run()
                seconds[name] = min(seconds[name], clock() - start)
        for name, taken in seconds.items():
            ratio = taken / seconds["cold fit"]
            print(f"| {clock.__name__} | {name} | {1000 * taken:.0f} ms | {ratio:.1f} |")


def main() -> None:
    studies = {it.__name__: it for it in (coverage, bootstrap, survey, wild, tests)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("study", choices=[*studies, "cost"])
    parser.add_argument("--samples", type=int, default=1000)
    options = parser.parse_args()
    if options.study == "cost":
        return cost()
    found = defaultdict(list)
    with warnings.catch_warnings(action="ignore"), bc.parallel(threads=1, progress=False):
        for seed in range(options.samples):
            for name, outcome in studies[options.study](np.random.default_rng(seed)):
                found[name].append(outcome)
    for name, outcomes in found.items():
        print(f"| {name} | {100 * np.mean(outcomes):.1f} |")
    return None


if __name__ == "__main__":
    main()
