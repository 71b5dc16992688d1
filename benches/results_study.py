"""Coverage of restricted means and cumulative incidence on interval-censored times.

Usage: python benches/results_study.py [samples]
"""

import sys
import warnings

import numpy as np
import polars as pl

import bicens as bc

N, UPTO, AT, SHARE = 300, 2.0, 1.0, 0.4
MEAN, INCIDENCE = 1 - np.exp(-UPTO), SHARE * (1 - np.exp(-AT))


def sample(design: str, random: np.random.Generator) -> pl.DataFrame:
    """Unit exponential times, seen at visits."""
    if design == "quarterly visits, half missed":
        visits = np.where(random.random((N, 10)) < 0.5, np.arange(1, 11) / 4, 0)
    else:
        visits = random.uniform(0, 2.5, (N, 1 if design == "current status" else 4))
    time = random.exponential(size=(N, 1))
    left = np.where(visits < time, visits, 0).max(axis=1)
    right = np.where(visits >= time, visits, np.inf).min(axis=1)
    cause = np.where(random.random(N) < SHARE, 1, 2) * (right < np.inf)
    return pl.DataFrame({"l": left, "r": right, "cause": cause})


def covers(rows: pl.DataFrame) -> list[float]:
    """NaN where there is no interval."""
    fit = bc.cumulative_incidence(rows, ("l", "r"), "cause")
    tables = [
        (bc.npmle(rows, ("l", "r")).marginal(0).restricted_mean(UPTO), MEAN),
        *((fit.tidy([AT], inference=it), INCIDENCE) for it in ("information", "likelihood")),
    ]
    limits = [(*table["conf_low", "conf_high"].row(0), truth) for table, truth in tables]
    return [np.nan if low is None else low <= truth <= high for low, high, truth in limits]


if __name__ == "__main__":
    warnings.simplefilter("ignore", bc.DataWarning)
    count, random = int(sys.argv[1]) if sys.argv[1:] else 100, np.random.default_rng(0)
    print("design: mean, incidence by information, by likelihood; samples without an interval")
    for design in ("quarterly visits, half missed", "four random visits", "current status"):
        found = np.array([covers(sample(design, random)) for _ in range(count)], dtype=float)
        print(design, np.nanmean(found, axis=0).round(3), np.isnan(found).sum(axis=0), flush=True)
