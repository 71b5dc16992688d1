"""Dabrowska's estimate straight from its definition, and samples to try it on."""

import numpy as np
import polars as pl

import bicens as bc
from reference import shared_csv

TIMES = bc.RightCensored("x", "dx"), bc.RightCensored("y", "dy")
LIMITS = ("l1", "r1"), ("l2", "r2")


def rows(seed, n=25, values=7):
    """Dependent times with many ties, some missing partners, and weights."""
    rng = np.random.default_rng(seed)
    x = rng.integers(1, values + 1, n)
    y = np.clip(x + rng.integers(-values // 2, values // 2 + 1, n), 1, None).astype(float)
    y[rng.random(n) < 0.1] = np.nan
    dx, dy = rng.random((2, n)) < 0.7
    return pl.DataFrame({"x": x, "dx": dx, "y": y, "dy": dy, "w": rng.uniform(0.5, 3, n)})


def eyes():
    wide = bc.pairs(shared_csv("diabetic.csv"), id="id", member="trt")
    treated = bc.RightCensored("time_1", "status_1", name="treated")
    return bc.dabrowska(wide, treated, bc.RightCensored("time_0", "status_0", name="control"))


def survival(data, s, t, weights=None):
    w = np.ones(data.height) if weights is None else weights
    x, y = (np.nan_to_num(data[name].to_numpy().astype(float), nan=-1) for name in "xy")
    dx, dy = data["dx"].to_numpy() & (x >= 0), data["dy"].to_numpy() & (y >= 0)
    us, vs = np.unique(x[dx & (x <= s)]), np.unique(y[dy & (y <= t)])
    value = 1.0
    for times, events, steps in ((x, dx, us), (y, dy, vs)):
        for step in steps:
            value *= 1 - w[events & (times == step)].sum() / w[times >= step].sum()
    for u in us:
        for v in vs:
            risk, first, second = (x >= u) & (y >= v), dx & (x == u), dy & (y == v)
            below = w[risk & ~first].sum() * w[risk & ~second].sum()
            if below > 0:
                value *= w[risk].sum() * w[risk & ~first & ~second].sum() / below
    return value


def cdf(data, s, t, weights=None):
    first, second = survival(data, s, 0, weights), survival(data, 0, t, weights)
    return 1 - first - second + survival(data, s, t, weights)


def masses(data, last, weights=None):
    """At 1, 2, …, `last` and beyond, on both axes."""
    table = [[survival(data, s, t, weights) for t in range(last + 1)] for s in range(last + 1)]
    return np.diff(np.diff(np.pad(table, (0, 1)), axis=0), axis=1)


def correlations(masses):
    masses = masses / masses.sum()
    first, second = masses.sum(axis=1), masses.sum(axis=0)
    a, b = (np.sign(np.subtract.outer(*[np.arange(size)] * 2)) for size in masses.shape)
    tau = np.einsum("ij,kl,ik,jl", masses, masses, a, b)
    tau /= np.sqrt((1 - first @ first) * (1 - second @ second))
    x, y = a @ first, b @ second
    return tau, x @ masses @ y / np.sqrt((first @ x**2) * (second @ y**2))
