"""Large fits and inference, against targets in units of MLEcens' time on `case2(2000)`.

Usage: python benches/targets.py [PART ...] [--unit SECONDS]
"""

import argparse
import warnings
from collections.abc import Callable
from functools import partial

import numpy as np

import bicens as bc
import peers
from bicens.simulate import case2, rightcens, shocks, visits
from npmle_speed import measure, median_seconds, paired_ratio

TIMES = ("l1", "r1"), ("l2", "r2")
ONCE = 1e-9


def judge(work: str, figure: float, target: float, unit: str) -> None:
    verdict = "met" if figure <= target else "MISSED"
    print(f"{work}: {figure:.3g} {unit}, against at most {target:.3g}: {verdict}", flush=True)


def large_fits(unit: float) -> None:
    targets = {
        case2: {100_000: (None, None), 1_000_000: (1 / 4, 1)},
        visits: {100_000: (1 / 20, None), 1_000_000: (1, 4)},
        rightcens: {100_000: (1, 2)},
    }
    for simulate, sizes in targets.items():
        seconds = []
        for rows, (units, gigabytes) in sizes.items():
            run = measure(f"{simulate.__name__}({rows})", partial(simulate, rows), budget=ONCE)
            seconds.append(run.seconds)
            if units:
                judge("    time", run.seconds / unit, units, "U")
            if gigabytes:
                judge("    memory", run.megabytes / 1024, gigabytes, "GB")
        if len(seconds) == 2:
            judge("    ten times the rows", seconds[1] / seconds[0], 15, "times the time")


def likelihood_intervals(unit: float) -> None:
    cold = partial(bc.npmle, visits(2000), *TIMES)
    fits = paired_ratio(lambda: cold().tidy([1.0], [1.0], inference="likelihood"), cold, 7)
    judge("one likelihood interval on visits(2000), with its fit", fits, 10, "cold fits")
    single, grid = case2(10_000, d=1), np.linspace(0.3, 2.8, 100)
    band, _ = median_seconds(lambda: bc.npmle(single, TIMES[0]).tidy(grid, inference="likelihood"))
    judge("100 likelihood intervals on case2(10000, d=1)", band / unit, 1 / 50, "U")


def dabrowska_tables(unit: float) -> None:
    grid = np.linspace(0.03, 3, 100)
    for rows, units in ((1000, 1 / 3500), (20_000, 1 / 50)):
        fit = partial(bc.dabrowska, rightcens(rows), *TIMES)
        seconds, _ = median_seconds(lambda fit=fit: fit().tidy(grid, grid))
        judge(f"dabrowska, 100 x 100 on rightcens({rows})", seconds / unit, units, "U")


def gmoph_costs(unit: float) -> None:
    grouped, _ = shocks(5000, breaks=np.linspace(0.1, 2, 13))
    cold = partial(bc.gmoph, grouped, *TIMES, "x + z")
    tests = [cold().test_independence for _ in range(5)]
    fits = paired_ratio(lambda: tests.pop()(), cold, len(tests))
    judge("gmoph's test_independence with 13 breaks", fits, 3, "fits")

    formula = "x + z + c1"
    pairs, _ = shocks(1_000_000, breaks=np.linspace(0.2, 2, 10), continuous=1)
    exact = bc.gmoph(pairs.head(5000), *TIMES, formula).simulate(pairs, seed=0)
    fit = partial(bc.gmoph, exact, bc.Exact("t1"), bc.Exact("t2"), formula)
    judge("gmoph on a million exact pairs", median_seconds(fit, ONCE)[0] / unit, 1 / 5, "U")


def main() -> None:
    parts: dict[str, Callable[[float], None]] = {
        "intervals": likelihood_intervals,
        "dabrowska": dabrowska_tables,
        "npmle": large_fits,
        "gmoph": gmoph_costs,
    }
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=list(parts), help=f"of {', '.join(parts)}")
    parser.add_argument("--unit", type=float, metavar="SECONDS", help="U, if it is already known")
    options = parser.parse_args()
    warnings.simplefilter("ignore", bc.DataWarning)
    if (unit := options.unit) is None:
        if (timing := peers.run("computeMLE", case2(2000), repeats=1)) is None:
            print("Without MLEcens there is no unit. Install it, or give --unit.")
            return
        unit = timing.seconds
    print(f"U = {unit:.1f} s", flush=True)
    for name in options.parts:
        parts[name](unit)


if __name__ == "__main__":
    main()
