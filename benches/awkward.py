"""The driver of the studies of awkward designs: how often a design warns, and how often it covers.

A *design* is a function of a seed. It draws one sample, fits it, and returns a dict that says for
each quantity whether its 95% interval held the truth, or whether a test at 5% kept a true null.
"""

import sys
import warnings
from collections import defaultdict

import numpy as np

import bicens as bc


def covers(row, truth):
    """Say whether the interval in a one-row table holds the truth. A null interval does not."""
    low, high = row.select("conf_low", "conf_high").row(0)
    return low is not None and high is not None and low <= truth <= high


def run_sample(design, seed):
    """Return the outcomes of one sample, and whether bicens warned of it or refused it."""
    with warnings.catch_warnings(record=True, action="always") as caught:
        try:
            outcomes = design(seed)
        except bc.BicensError:
            return {}, True
    return outcomes, bool(caught)


def study(name, design, n_samples):
    """Print the share of samples that warn, and each quantity's coverage in percent.

    Where some samples warn, the coverage among the others follows in brackets.
    """
    every = defaultdict(list)
    quiet = defaultdict(list)
    n_warned = 0
    for seed in range(n_samples):
        outcomes, has_warned = run_sample(design, seed)
        n_warned += has_warned
        for quantity, outcome in outcomes.items():
            every[quantity].append(outcome)
            if not has_warned:
                quiet[quantity].append(outcome)
    cells = []
    for quantity, outcomes in every.items():
        cell = f"{quantity} {100 * np.mean(outcomes):.1f}"
        if n_warned and quiet[quantity]:
            cell += f" ({100 * np.mean(quiet[quantity]):.1f})"
        cells.append(cell)
    print(f"{name:48} warns {100 * n_warned / n_samples:5.1f}   {', '.join(cells)}", flush=True)


def main(designs, n_samples=400):
    """Study the designs. The arguments are the number of samples, and a part of their names."""
    if sys.argv[1:]:
        n_samples = int(sys.argv[1])
    wanted = " ".join(sys.argv[2:])
    for name, design in designs.items():
        if wanted in name:
            study(name, design, n_samples)
