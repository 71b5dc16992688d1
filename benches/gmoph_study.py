"""The coverage of gmoph's intervals, and the size and power of its tests, by simulation.

python benches/gmoph_study.py [DESIGN ...] [--samples N]

Sample i of a design always has the seed i. The times are drawn here, not by the code under test.
"""

import argparse
import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import polars as pl
from scipy.special import log_ndtr

import bicens as bc

Outcomes = dict[str, bool]
TIMES = ("l1", "r1"), ("l2", "r2")
BREAKS = [0.4, 0.8, 1.3]
SHOCKS = ("first", "second", "both")
EFFECTS = np.array([[0.5, -0.3], [-0.4, 0.2], [0.0, 0.6]])
TRUTH = {f"{s}.{x}": EFFECTS[k, j] for k, s in enumerate(SHOCKS) for j, x in enumerate("xz")}
RATES = np.array([0.5, 0.4, 0.25])


@dataclass(frozen=True)
class Population:
    """Constant hazards at `RATES` with the coefficients `EFFECTS`, but for the stated changes."""

    n: int
    shapes: Sequence[float] = (1, 1, 1)
    continuous: bool = False
    """Whether z is standard normal rather than binary."""
    late_rate: float = 1
    """A factor on the first shock's hazard after time 0.8."""
    late_effect: float = 0
    """An addition to first.x after time 0.8."""
    frailty: float = 0
    """The variance of a gamma factor that a pair's shocks share."""
    cluster_size: int = 1
    """Pairs in a cluster share x, and a Gaussian copula with correlation 0.5 joins their shocks."""

    def draw(self, rng: np.random.Generator) -> pl.DataFrame:
        n, cluster = self.n, np.arange(self.n) // self.cluster_size
        x = rng.integers(0, 2, n)[cluster]
        z = rng.standard_normal(n) if self.continuous else rng.integers(0, 2, n)
        normal = (rng.standard_normal((3, n)) + rng.standard_normal((3, n))[:, cluster]) / 2**0.5
        risks = RATES[:, None] * np.exp(EFFECTS @ [x, z])
        if self.frailty:
            risks *= rng.gamma(1 / self.frailty, self.frailty, n)
        times = (-log_ndtr(normal) / risks) ** (1 / np.array(self.shapes)[:, None])
        late = 0.8 + (times[0] - 0.8) / (self.late_rate * np.exp(self.late_effect * x))
        times[0] = np.where(times[0] > 0.8, late, times[0])
        t1, t2 = np.minimum(times[:2], times[2])
        return pl.DataFrame({"t1": t1, "t2": t2, "x": x, "z": z, "cluster": cluster})

    def grouped(self, seed: int) -> pl.DataFrame:
        return inspected(self.draw(np.random.default_rng(seed)), np.tile(BREAKS, (self.n, 1)))

    def visited(self, seed: int) -> pl.DataFrame:
        """Four irregular visits, and one partner in ten missing."""
        rng = np.random.default_rng(seed)
        pairs = inspected(self.draw(rng), rng.uniform(0.1, 0.7, (self.n, 4)).cumsum(axis=1))
        seen = pl.Series(rng.random(self.n) > 0.1)
        return pairs.with_columns(pl.when(seen).then(pl.col("l2", "r2")))

    def censored(self, seed: int) -> pl.DataFrame:
        """Exact times, censored at a uniform time."""
        rng = np.random.default_rng(seed)
        pairs, end = self.draw(rng), pl.Series(rng.uniform(0.5, 3, self.n))
        for j in "12":
            time = pl.col(f"t{j}")
            pairs = pairs.with_columns(
                pl.min_horizontal(time, end).alias(f"l{j}"),
                pl.when(time <= end).then(time).alias(f"r{j}"),
            )
        return pairs


def inspected(pairs: pl.DataFrame, visits: np.ndarray) -> pl.DataFrame:
    rows = np.arange(pairs.height)
    edges = np.c_[np.zeros(len(rows)), visits, np.full(len(rows), np.inf)]
    for j in "12":
        at = (visits < pairs[f"t{j}"].to_numpy()[:, None]).sum(axis=1)
        pairs = pairs.with_columns(**{f"l{j}": edges[rows, at], f"r{j}": edges[rows, at + 1]})
    return pairs


def fit_to(pairs: pl.DataFrame, **options: Any) -> bc.GmophFit:
    return bc.gmoph(pairs, *TIMES, "x + z", breaks=BREAKS, **options)


def covers(fit: bc.GmophFit, name: str) -> Outcomes:
    """An interval that is missing counts as a miss."""
    rows = fit.tidy().select("term", "conf_low", "conf_high").fill_null(np.nan).rows()
    return {f"covers, {name}: {term}": bool(low <= TRUTH[term] <= high) for term, low, high in rows}


def rejects(label: str, tests: Mapping[str, bc.HypothesisTest]) -> Outcomes:
    return {f"{label}: {name}": test.p_value < 0.05 for name, test in tests.items()}


def coefficient_tests(fit: bc.GmophFit, null: str) -> dict[str, bc.HypothesisTest]:
    return {f"Wald, {null}": fit.wald_test(null), f"likelihood ratio, {null}": fit.lr_test(null)}


def baseline_tests(fit: bc.GmophFit, *kinds: Any) -> dict[str, bc.HypothesisTest]:
    return {kind: fit.test_baseline(kind) for kind in kinds}


def residual_tests(fit: bc.GmophFit) -> dict[str, bc.HypothesisTest]:
    return {"proportionality": fit.test_proportionality(), "fit": fit.goodness_of_fit()}


def weibull(seed: int) -> Outcomes:
    """shocks(20000): Weibull hazards, grouped on three breaks."""
    pairs, _ = bc.simulate.shocks(20_000, seed)
    fit, chi2 = fit_to(pairs), fit_to(pairs, method="min-chi2")
    tests = coefficient_tests(fit, "both.x = 0") | baseline_tests(fit, "weibull")
    tests |= residual_tests(fit) | {"fit, min-chi2": chi2.goodness_of_fit()}
    return covers(fit, "mle") | covers(chi2, "min-chi2") | rejects("size", tests)


def constant(seed: int) -> Outcomes:
    """5,000 grouped pairs with constant hazards, the edge of the monotone nulls."""
    fit = fit_to(Population(5000).grouped(seed))
    kinds = ("exponential", "proportional", "increasing", "decreasing")
    return rejects("size", baseline_tests(fit, *kinds))


def independent(seed: int) -> Outcomes:
    """shocks(2000, common=0)."""
    pairs, _ = bc.simulate.shocks(2000, seed, common=0)
    fit = bc.gmoph(pairs, *TIMES, {"first": "x + z", "second": "x + z"})
    return rejects("size", {"independence": fit.test_independence()})


def visits(seed: int) -> Outcomes:
    """2,000 pairs with irregular visits, missing partners and a continuous covariate."""
    fit = fit_to(Population(2000, continuous=True).visited(seed))
    origin, (first, second, both) = {"x": [0], "z": [0]}, RATES
    predictions = {
        "joint survival": (fit.predict(origin, 0.5, 1.0), np.exp(-first / 2 - second - both)),
        "ending together": (fit.predict(origin, of="together"), both / RATES.sum()),
    }
    inside = {
        f"covers: {name}": bool(table["conf_low"][0] <= truth <= table["conf_high"][0])
        for name, (table, truth) in predictions.items()
    }
    return covers(fit, "mle") | inside | rejects("size", residual_tests(fit))


def exact(seed: int) -> Outcomes:
    """800 pairs of right-censored exact Weibull times, with a Weibull baseline."""
    fit = fit_to(Population(800, shapes=(1.3, 1, 0.8)).censored(seed), baseline="weibull")
    return covers(fit, "mle") | rejects("size", baseline_tests(fit, "weibull"))


def survey(seed: int) -> Outcomes:
    """A sample that favours early events, with sampling weights, from 1,000 clusters of four."""
    pairs = Population(4000, cluster_size=4).grouped(seed)
    pairs = pairs.with_columns(w=pl.when(pl.col("r1") <= 0.8).then(1).otherwise(3))
    pairs = pairs.filter(np.random.default_rng([1, seed]).random(4000) * pairs["w"].to_numpy() < 1)
    fit = fit_to(pairs, weights="w", weight_type="sampling", cluster="cluster")
    tests = coefficient_tests(fit, "both.x = 0") | baseline_tests(fit, "exponential", "increasing")
    return covers(fit, "mle") | rejects("size", tests | residual_tests(fit))


def steep(seed: int) -> Outcomes:
    """1,000 independent pairs with Weibull shape 3, at eight close visits, with default breaks."""
    rng = np.random.default_rng(seed)
    t1, t2 = rng.weibull(3, (2, 1000))
    visits = rng.uniform(0.1, 0.3, (1000, 8)).cumsum(axis=1)
    fit = bc.gmoph(inspected(pl.DataFrame({"t1": t1, "t2": t2}), visits), *TIMES)
    low, high = fit.predict({"any": [0]}, first=0.4).select("conf_low", "conf_high").row(0)
    covered = {"covers: survival at 0.4": bool(low <= np.exp(-(0.4**3)) <= high)}
    return covered | rejects("size", {"independence": fit.test_independence()})


def power(seed: int) -> Outcomes:
    """2,000 grouped pairs from each of five alternatives."""
    fit = fit_to(bc.simulate.shocks(2000, seed)[0])
    kinds = ("exponential", "proportional", "increasing", "decreasing")
    outcomes = rejects("power, second.z is 0.2", coefficient_tests(fit, "second.z = 0"))
    outcomes |= rejects("power, shapes 1.3, 1 and 0.8", baseline_tests(fit, *kinds))
    weak, _ = bc.simulate.shocks(2000, seed, common=0.02)
    fit = bc.gmoph(weak, *TIMES, {"first": "x + z", "second": "x + z"})
    outcomes |= rejects("power, common scale 0.02", {"independence": fit.test_independence()})
    fit = fit_to(Population(2000, late_rate=0.5).grouped(seed))
    outcomes |= rejects("power, a hazard halves at 0.8", baseline_tests(fit, "weibull"))
    for seen in (Population.grouped, Population.visited):
        fit = fit_to(seen(Population(2000, late_effect=-1), seed))
        tests = {f"proportionality, {seen.__name__}": fit.test_proportionality()}
        outcomes |= rejects("power, first.x falls by 1 at 0.8", tests)
        pairs = seen(Population(2000, frailty=0.5), seed)
        tests = {f"fit, {seen.__name__}": fit_to(pairs).goodness_of_fit()}
        if seen is Population.grouped:
            tests["fit, min-chi2"] = fit_to(pairs, method="min-chi2").goodness_of_fit()
        outcomes |= rejects("power, frailty of variance 0.5", tests)
    return outcomes


DESIGNS: dict[str, Callable[[int], Outcomes]] = {
    design.__name__: design
    for design in (weibull, constant, independent, visits, exact, survey, steep, power)
}


def run(name: str, seed: int) -> Outcomes:
    with warnings.catch_warnings(record=True, action="always") as caught:
        # The chance of ever ending together is asked for on purpose.
        warnings.filterwarnings("ignore", "The chance of ending together ever")
        outcomes = DESIGNS[name](seed)
    return outcomes | {"samples with a warning": bool(caught)}


def report(name: str, samples: Sequence[Outcomes]) -> None:
    print(f"\n{name}, {len(samples):,} samples. {DESIGNS[name].__doc__}")
    for label in samples[0]:
        print(f"  {100 * np.mean([sample[label] for sample in samples]):5.1f}%  {label}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("designs", nargs="*", metavar="DESIGN", help=", ".join(DESIGNS))
    parser.add_argument("--samples", type=int, default=1000)
    options = parser.parse_args()
    for chosen in options.designs or DESIGNS:
        report(chosen, [run(chosen, seed) for seed in range(options.samples)])
