"""A slow, literal Marshall–Olkin model in high precision, and samples for the gmoph tests."""

from decimal import Decimal, localcontext
from functools import cache
from itertools import product

import numpy as np
import polars as pl

import bicens as bc
from bicens._durations.rectangles import Rectangles
from bicens._gmoph.hazards import Pieces
from bicens._gmoph.model import ParameterIndex
from bicens._gmoph.sample import PairSample

TIMES = ("l1", "r1"), ("l2", "r2")
EXACT = bc.Exact("t1"), bc.Exact("t2")
BREAKS = [0.4, 0.8, 1.3]
INF = np.inf
# Expected counts are fractions, which are doubted unless they are said to be counts.
COUNTS = {"weights": "n", "weight_type": "frequency"}
# Cells, missed visits, censoring at any time, a missing value, and exact times on and off breaks.
LIMITS = [
    (-INF, 0.4), (0.4, 0.8), (0.0, 1.3), (0.3, 0.9), (0.6, 2.0), (1.3, INF), (0.5, INF),
    (-INF, INF), (0.5, 0.5), (0.8, 0.8), (0.9, 0.9), (1.7, 1.7),
]  # fmt: skip
EVERY_KIND = list(product(LIMITS, LIMITS))


@cache
def shocks(n=3000, **options):
    return bc.simulate.shocks(n, **options)[0]


@cache
def fitted(**options):
    return bc.gmoph(shocks(), *TIMES, "x + z", **options)


def exponential_pairs(n, seed=0, rates=(0.5, 0.4, 0.25)):
    rng = np.random.default_rng(seed)
    times = rng.exponential(size=(3, n)) / np.array(rates)[:, None]
    t1, t2 = np.minimum(times[:2], times[2])
    return pl.DataFrame({"t1": t1, "t2": t2, "x": rng.standard_normal(n)})


def visited(times, visits):
    """Two rows of durations, seen only at each pair's visits."""
    edges, rows = np.pad(visits, ((0, 0), (1, 1)), constant_values=(0, INF)), np.arange(len(visits))
    at = (visits < times[..., None]).sum(axis=-1)
    limits = (edges[rows, at[axis] + side] for axis in (0, 1) for side in (0, 1))
    return pl.DataFrame(dict(zip(("l1", "r1", "l2", "r2"), limits, strict=True)))


def independent_pairs(seed, n=1000, delay=0):
    """Weibull times of shape 3, whose hazard is far from constant, seen at eight close visits."""
    rng = np.random.default_rng(seed)
    times, visits = rng.weibull(3, (2, n)), rng.uniform(0.1, 0.3, (n, 8)).cumsum(axis=1)
    return visited(times + delay, visits + delay)


def table_of(counts, breaks):
    """A row with the weight n for each cell of a square table."""
    edges = [0.0, *breaks, INF]
    rows = [
        (edges[i], edges[i + 1], edges[j], edges[j + 1], float(n))
        for (i, j), n in np.ndenumerate(counts)
    ]
    return pl.DataFrame(rows, schema=["l1", "r1", "l2", "r2", "n"], orient="row")


def problem(pairs, shaped=False, seed=0, closed=("right", "right")):
    """Rows with these limits and random covariates, and a random point of the parameter space."""
    rng = np.random.default_rng(seed)
    limits = np.array(pairs, dtype=float)
    designs = tuple(rng.standard_normal((width, len(pairs))) for width in (2, 1, 2))
    sample = PairSample.unmerged(Rectangles(limits[..., 0].T, limits[..., 1].T, closed), designs)
    layout = ParameterIndex((2, 1, 2), Pieces(np.array(BREAKS)), (shaped,) * 3)
    full = rng.uniform(-0.4, 0.4, layout.size)
    for levels in layout.levels:
        full[levels] = rng.uniform(0.1, 0.5, 3)
        full[levels.stop] *= shaped
    return sample, layout, full


def log_chance(pair, risks, baselines, breaks=BREAKS):
    """An's four-term difference (12). An exact time is an interval of width 1e-20, per unit."""
    with localcontext(prec=70):
        edges = [Decimal(0), *(Decimal(time) / Decimal(breaks[-1]) for time in breaks)]

        def cumulative(shock, time):
            *levels, log_shape = map(Decimal, baselines[shock])
            shape, total = log_shape.exp(), Decimal(0)
            time /= Decimal(breaks[-1])
            for j, level in enumerate(levels):
                end = time if j == len(levels) - 1 else min(time, edges[j + 1])
                if end > edges[j]:
                    total += level * (end**shape - edges[j] ** shape) / (edges[j + 1] - edges[j])
            return Decimal(risks[shock]) * total

        def survival(s, t):
            if max(s, t).is_infinite():
                return 0
            return (-cumulative(0, s) - cumulative(1, t) - cumulative(2, max(s, t))).exp()

        width = Decimal("1e-20")
        (a, b), (c, d) = (
            (Decimal(max(left, 0)) - width * (left == right), Decimal(right))
            for left, right in pair
        )
        chance = survival(a, c) - survival(b, c) - survival(a, d) + survival(b, d)
        return float((chance / width ** len({r for left, r in pair if left == r})).ln())


def slopes(function, point, step=1e-6):
    """Central differences, with the parameter along the last axis."""
    changes = [
        function(point + move) - function(point - move) for move in step * np.eye(len(point))
    ]
    return np.stack(changes, axis=-1) / (2 * step)


def grid_chances(increments, risks=(1, 1, 1)):
    """The (m + 1) × (m + 1) table of An's (10) and (12)."""
    totals = np.pad(np.cumsum(increments, axis=1), ((0, 0), (1, 0))) * np.array(risks)[:, None]
    i, j = np.indices((totals.shape[1],) * 2)
    survival = np.exp(-totals[0, i] - totals[1, j] - totals[2, np.maximum(i, j)])
    return np.diff(np.diff(np.pad(survival, (0, 1)), axis=0), axis=1)
