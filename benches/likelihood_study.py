"""The coverage and width of 95% likelihood intervals, beside the m-out-of-n bootstrap's.

Usage: python benches/likelihood_study.py designs|weights|entry|quantiles [--samples 1000]
"""

import argparse
import warnings
from collections.abc import Callable, Iterator

import numpy as np
import polars as pl
from scipy.stats import multivariate_normal, norm

import bicens as bc

ROWS, REPLICATES = 300, 199
TIMES = ("l1", "r1"), ("l2", "r2")
# The survival at these is 0.50 and 0.08 on one axis, and 0.35 and 0.03 on two.
POINTS = {"middle": 1.0, "tail": 2.0}

# The labels of a cell, and then the truth and the interval's limits.
Outcome = tuple[tuple[object, ...], float, float, float]


def survival(t: float, axes: int) -> float:
    """The truth behind `simulate.case2` and `visits`: exp(z / 2), with correlation 0.6."""
    covariance = np.full((axes, axes), 0.6) + 0.4 * np.eye(axes)
    return float(multivariate_normal(cov=covariance, seed=0).cdf(np.full(axes, -2 * np.log(t))))


TRUTH = {(t, axes): survival(t, axes) for t in POINTS.values() for axes in (1, 2)}


def true_times(rng: np.random.Generator, rows: int, axes: int) -> np.ndarray:
    shared, own = rng.standard_normal((rows, 1)), rng.standard_normal((rows, axes))
    return np.exp((np.sqrt(0.6) * shared + np.sqrt(0.4) * own) / 2)


def seen(true: np.ndarray, inspections: np.ndarray) -> pl.DataFrame:
    """`inspections` are rows × axes × increasing times."""
    before = inspections < true[:, :, None]
    left = np.where(before, inspections, 0).max(axis=2)
    right = np.where(before, np.inf, inspections).min(axis=2)
    return pl.DataFrame(
        {f"{side}{axis + 1}": ends[:, axis]
         for axis in range(true.shape[1]) for side, ends in zip("lr", (left, right), strict=True)}
    )  # fmt: skip


def inspect(design: str, true: np.ndarray, rng: np.random.Generator) -> pl.DataFrame:
    if design == "coarse grid":
        attended = np.where(rng.random((*true.shape, 5)) < 0.7, np.arange(1, 6) / 2, 0)
        return seen(true, attended)
    return seen(true, rng.uniform(0, 3, (*true.shape, 1 if design == "current status" else 2)))


def draw(design: str, axes: int, seed: int) -> pl.DataFrame:
    if design in ("case2", "visits"):
        return getattr(bc.simulate, design)(ROWS, seed, d=axes)
    rng = np.random.default_rng(seed)
    return inspect(design, true_times(rng, ROWS, axes), rng)


def likelihood(fit: bc.NpmleFit, *labels: object) -> Iterator[Outcome]:
    axes = len(fit.axes)
    for place, t in POINTS.items():
        limits = fit.tidy(*[[t]] * axes, inference="likelihood")["conf_low", "conf_high"].row(0)
        yield (*labels, axes, place, "likelihood"), TRUTH[t, axes], *limits


def designs(seed: int) -> Iterator[Outcome]:
    for design in ("current status", "case2", "visits", "coarse grid"):
        for axes in (1, 2):
            fit = bc.npmle(draw(design, axes, seed), *TIMES[:axes])
            yield from likelihood(fit, design)
            at = [list(POINTS.values())] * axes
            with warnings.catch_warnings(action="ignore", category=bc.DataWarning):
                drawn = fit.bootstrap(
                    lambda each, at=at: each.survival(*at),
                    REPLICATES,
                    seed,
                    m=round(ROWS ** (2 / 3)),
                )
            for (place, t), *limits in zip(
                POINTS.items(), drawn.conf_low, drawn.conf_high, strict=True
            ):
                yield (design, axes, place, "m-out-of-n"), TRUTH[t, axes], *limits


def weights(seed: int) -> Iterator[Outcome]:
    """Each unit is sampled with a chance that is the inverse of its weight."""
    rng = np.random.default_rng(seed)
    for axes in (1, 2):
        true = true_times(rng, 40 * ROWS, axes)
        is_late = true[:, 0] * np.exp(0.2 * rng.standard_normal(len(true))) > 1.5
        schemes = {
            "unrelated": np.exp(rng.standard_normal(len(true)).clip(-2, 2) + 2),
            "late times oversampled": np.where(is_late, 1.0, 5.0),
            "late times undersampled": np.where(is_late, 5.0, 1.0),
        }
        for scheme, weight in schemes.items():
            rows = np.flatnonzero(rng.random(len(true)) < 1 / weight)[:ROWS]
            for design in ("case2", "coarse grid"):
                data = inspect(design, true[rows], rng).with_columns(w=weight[rows])
                fit = bc.npmle(data, *TIMES[:axes], weights="w", weight_type="sampling")
                yield from likelihood(fit, scheme, design)


def entry(seed: int) -> Iterator[Outcome]:
    """A third are watched from the start, and the rest from a time up to 1.5, if still there."""
    rng = np.random.default_rng(seed)
    true = true_times(rng, 4 * ROWS, 1)
    start = rng.uniform(0, 1.5, len(true)) * (rng.random(len(true)) < 2 / 3)
    rows = np.flatnonzero(true[:, 0] > start)[:ROWS]
    true, start = true[rows], start[rows]
    visits = start[:, None, None] + np.cumsum(rng.uniform(0.1, 0.7, (ROWS, 1, 6)), axis=2)
    end, time = start + rng.uniform(0, 4, ROWS), true[:, 0]
    exact = pl.DataFrame({"l1": np.minimum(time, end), "r1": np.where(time <= end, time, np.inf)})
    for design, data in {"visits": seen(true, visits), "right-censored": exact}.items():
        fit = bc.npmle(data.with_columns(start=start), bc.Interval("l1", "r1", entry="start"))
        yield from likelihood(fit, design)


def quantiles(seed: int) -> Iterator[Outcome]:
    """A width is infinite where any sample leaves the quantile without an outer limit."""
    wanted = [0.1, 0.5, 0.9]
    exact = bc.npmle({"t": true_times(np.random.default_rng(seed), 10, 1)[:, 0]}, bc.Exact("t"))
    cases = {
        ("10 exact times", "information"): exact,
        ("30 right-censored", "information"): bc.npmle(bc.simulate.rightcens(30, seed), TIMES[0]),
        ("case2", "likelihood"): bc.npmle(draw("case2", 1, seed), TIMES[0]),
    }
    for labels, fit in cases.items():
        table = fit.marginal(0).quantiles(wanted, inference=labels[1])
        for probability, *limits in table["probability", "conf_low", "conf_high"].rows():
            yield (*labels, probability), np.exp(norm.ppf(probability) / 2), *limits


STUDIES: dict[str, Callable[[int], Iterator[Outcome]]] = {
    study.__name__: study for study in (designs, weights, entry, quantiles)
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("study", choices=STUDIES)
    parser.add_argument("--samples", type=int, default=1000)
    options = parser.parse_args()
    cells: dict[tuple[object, ...], list[tuple[bool, float]]] = {}
    for seed in range(options.samples):
        for labels, truth, low, high in STUDIES[options.study](seed):
            cells.setdefault(labels, []).append((low <= truth <= high, high - low))
    for labels, outcomes in cells.items():
        coverage, width = np.mean(outcomes, axis=0)
        print(*labels, f"{100 * coverage:.1f}%", f"width {width:.3f}", sep=" | ")


if __name__ == "__main__":
    with bc.parallel(threads=1):
        main()
