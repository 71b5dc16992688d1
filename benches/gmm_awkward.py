"""Whether gmm and tobit cover or warn on awkward designs, and keep quiet on healthy ones.

Usage: python benches/gmm_awkward.py [--samples 300] [--seed 0] [--fit censored] [DESIGN ...]
"""

import argparse
import warnings

import numpy as np
import polars as pl

import bicens as bc
from gmm_designs import ALL, AWKWARD, HEALTHY, fit

DESIGNS = HEALTHY | AWKWARD
# Where the fault is in every sample, and so is the warning, few samples show it.
PLAIN_FAULTS = ("weights-as-counts", "rounded-top-code", "wrong-scale")


def one_sample(name: str, estimator: str, seed: list[int]) -> tuple[bool, float]:
    """Whether the user was warned or refused, and the share of the judged intervals that cover."""
    rng = np.random.default_rng([*seed, *(name + estimator).encode()])
    trial = DESIGNS[name][1](rng)
    with warnings.catch_warnings(record=True, action="always") as caught:
        try:
            table = fit(trial, estimator, rng).tidy()
        except bc.DataError:
            return True, np.nan
    truth = pl.col("term").replace_strict(trial.judged, default=None)
    covers = table.select(truth.is_between("conf_low", "conf_high").mean()).item()
    return bool(caught), np.nan if covers is None else covers


def table_row(name: str, estimator: str, results: list[tuple[bool, float]]) -> str:
    warned, covers = (np.array(column) for column in zip(*results, strict=True))
    groups = covers[~warned], covers[warned & ~np.isnan(covers)]
    cells = [f"{100 * it.mean():.1f} ({len(it)})" if len(it) else "" for it in groups]
    return f"| `{name}` | {estimator} | {100 * warned.mean():.1f} | {' | '.join(cells)} |"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("designs", nargs="*", metavar="DESIGN", help=", ".join(DESIGNS))
    parser.add_argument("--samples", type=int, default=300)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--fit", choices=ALL, help="only this kind of fit")
    options = parser.parse_args()
    print("| Design | Fit | Warned, % | Coverage if silent, % | Coverage if warned, % |")
    print("|---" * 5 + "|")
    for name in options.designs or DESIGNS:
        n_samples = options.samples // 4 if name in PLAIN_FAULTS else options.samples
        for estimator in DESIGNS[name][0]:
            if options.fit not in (None, estimator):
                continue
            results = [one_sample(name, estimator, [options.seed, at]) for at in range(n_samples)]
            print(table_row(name, estimator, results), flush=True)


if __name__ == "__main__":
    main()
