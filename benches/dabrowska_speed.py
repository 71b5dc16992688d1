"""The processor time of dabrowska on `simulate.rightcens`, and its negative mass.

Usage: python benches/dabrowska_speed.py [ROWS ...]
"""

import sys
import time
from collections.abc import Callable

import numpy as np

import bicens as bc

TIMES = ("l1", "r1"), ("l2", "r2")
GRID = np.linspace(0.03, 3, 100)


def seconds(work: Callable[[], object]) -> str:
    start = time.process_time()
    work()
    return f"{time.process_time() - start:.3f} s"


def report(n: int) -> None:
    data = bc.simulate.rightcens(n)
    fit = bc.dabrowska(data, *TIMES)
    table = seconds(lambda: bc.dabrowska(data, *TIMES).tidy(GRID, GRID))
    errors = seconds(lambda: bc.dabrowska(data, *TIMES).tidy(GRID, GRID, inference="information"))
    masses = seconds(lambda: fit.negative_mass)
    print(f"{n} pairs: table {table}, with intervals {errors}")
    print(f"  negative mass {fit.negative_mass:.2f}, in {masses}")


if __name__ == "__main__":
    for rows in sys.argv[1:] or (500, 2000, 20_000):
        report(int(rows))
