"""Each estimator with data in groups, for the tests of batches."""

from functools import cache

import numpy as np
import polars as pl

import bicens as bc

TIMES = ("l1", "r1"), ("l2", "r2")
LIMITS = {"age": (None, "limit")}
ESTIMATORS = {
    "npmle": lambda data, **options: bc.npmle(data, *TIMES, **options),
    "gmoph": lambda data, **options: bc.gmoph(data, *TIMES, "x + C(z)", **options),
    "tobit": lambda data, **options: bc.tobit(data, "log(age) ~ law", censored=LIMITS, **options),
    "gmm": lambda *data, **options: bc.gmm(*data, "log(age) ~ law", censored=LIMITS, **options),
}


def in_groups(frame, count=3):
    """With the key `g`, whose groups are interleaved, and whole weights `w`."""
    random = np.random.default_rng(frame.height)
    return frame.with_columns(
        g=pl.int_range(pl.len()) % count, w=random.integers(1, 4, frame.height)
    )


@cache
def samples(name, count=3):
    if name == "npmle":
        frames = [bc.simulate.survey(100 * count)]
    elif name == "gmoph":
        frames = [bc.simulate.shocks(1000 * count)[0]]
    else:
        frames = bc.simulate.census(600 * count, 300 * count)[: 1 + (name == "gmm")]
    return tuple(in_groups(frame, count) for frame in frames)


def with_cell(frame, column, row, value):
    return frame.with_columns(frame[column].clone().scatter(row, value))
