"""Time gmoph against statsmodels' complementary log-log GLM, or measure its peak memory.

python benches/gmoph_speed.py            the comparison on 100,000 pairs
python benches/gmoph_speed.py million    time and peak memory on a million pairs
"""

import resource
import statistics
import sys
import time
from collections.abc import Callable

import numpy as np
import polars as pl

import bicens as bc

BREAKS = np.linspace(0.2, 2, 10)
COVARIATES = ["x", "z", "c1", "c2", "c3"]


def fit_gmoph(pairs: pl.DataFrame, **options: str) -> bc.GmophFit:
    fit = bc.gmoph(pairs, ("l1", "r1"), ("l2", "r2"), " + ".join(COVARIATES), **options)
    assert fit.converged and fit.tidy()["std_error"].null_count() == 0
    return fit


def person_periods(pairs: pl.DataFrame, member: int) -> tuple[np.ndarray, np.ndarray]:
    """A row for each interval that one member entered: whether it ended there, and regressors."""
    interval = np.searchsorted(BREAKS, pairs[f"r{member}"].to_numpy())
    entered = np.minimum(interval + 1, len(BREAKS))
    person = np.repeat(np.arange(pairs.height), entered)
    period = np.arange(len(person)) - (np.cumsum(entered) - entered)[person]
    regressors = np.c_[np.eye(len(BREAKS))[period], pairs.select(COVARIATES).to_numpy()[person]]
    return (period == interval[person]).astype(float), regressors


def seconds(task: Callable[[], object]) -> float:
    start = time.perf_counter()
    task()
    return time.perf_counter() - start


def compare() -> None:
    import statsmodels.api as sm

    pairs, _ = bc.simulate.shocks(100_000, breaks=BREAKS, continuous=3)
    margins = [person_periods(pairs, member) for member in (1, 2)]
    family = sm.families.Binomial(sm.families.links.CLogLog())

    def fit_margins() -> object:
        return [sm.GLM(ended, regressors, family).fit().bse for ended, regressors in margins]

    fit_gmoph(pairs.head(5000))  # loads SciPy and formulaic
    rounds = [(seconds(lambda: fit_gmoph(pairs)), seconds(fit_margins)) for _ in range(3)]
    ours, theirs = map(statistics.median, zip(*rounds, strict=True))
    rows = sum(len(ended) for ended, _ in margins)
    print(f"gmoph, from the frame, 45 parameters: {ours:.3f} s")
    print(f"statsmodels, from {rows:,} ready-made person-period rows: {theirs:.3f} s")
    print(f"ratio of the medians of 3 rounds: {theirs / ours:.1f}")


def million() -> None:
    pairs, _ = bc.simulate.shocks(1_000_000, breaks=BREAKS, continuous=3)
    fit = fit_gmoph(pairs.head(5000))

    def report(name: str, task: Callable[[], object]) -> None:
        taken = seconds(task)
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
        gigabytes = peak / 1e9 * (1 if sys.platform == "darwin" else 1024)
        print(f"{name}: {taken:.2f} s, peak of the whole process so far {gigabytes:.2f} GB")

    report("grouped", lambda: fit_gmoph(pairs))
    report("grouped, sandwich errors", lambda: fit_gmoph(pairs, vcov="sandwich"))
    exact = fit.simulate(pairs, seed=0)
    formula = " + ".join(COVARIATES)
    times = bc.Exact("t1"), bc.Exact("t2")
    deciles = np.quantile(exact.select("t1", "t2").to_numpy(), np.arange(1, 11) / 10)
    report("exact times, 10 pieces", lambda: bc.gmoph(exact, *times, formula, breaks=deciles))


if __name__ == "__main__":
    million() if sys.argv[1:] == ["million"] else compare()
