"""Seeded odd frames give a correct fit or a BicensError, and nothing else.

Each fit that comes back is checked against a slow twin that works on the exact Python values.
Set BICENS_ODD_FRAMES to try more than the default number of frames.
"""

import itertools
import math
import os
import warnings
from datetime import UTC, date, datetime, timedelta
from decimal import Decimal
from fractions import Fraction

import numpy as np
import pandas as pd
import polars as pl
import pytest

import bicens as bc

SEEDS = range(int(os.environ.get("BICENS_ODD_FRAMES", 150)))
INF, NAN = math.inf, math.nan
ODD_NUMBERS = [None, NAN, INF, -INF, 0.0, -0.0, -1.0, 5e-324, 1e-300, 1e-30, 1e18, 1e150, 1.7e308]
WRONG_CELLS = ["soon", [1], {"a": 1}, b"1", 1j]
TIME_TYPES = [
    float,
    int,
    str,
    lambda n: n * 1e300,
    lambda n: n * 1e-310,
    lambda n: 2**62 + n,
    lambda n: Decimal(n) / 10,
    lambda n: date(2020, 1, 1) + timedelta(n),
    lambda n: datetime(2020, 1, 1, tzinfo=UTC) + timedelta(microseconds=n),
    lambda n: timedelta(hours=n),
]


def pick(rng, choices):
    return choices[rng.integers(len(choices))]


def spoil(rng, columns):
    """Put odd values in a few cells, or all through a column."""
    for _ in range(pick(rng, [0, 1, 1, 1, 2, 4])):
        cells = columns[pick(rng, list(columns))]
        odd = pick(rng, WRONG_CELLS if rng.random() < 0.1 else ODD_NUMBERS)
        if rng.random() < 0.15:
            cells[:] = [odd] * len(cells)
        elif cells:
            cells[rng.integers(len(cells))] = odd
    return columns


def contain(rng, columns):
    kind = rng.integers(3)
    if kind == 1:
        return pd.DataFrame(columns, dtype=object)
    kinds = [set(map(type, cells)) - {type(None)} for cells in columns.values()]
    if kind == 2 and all(len(each) <= 1 and complex not in each for each in kinds):
        return pl.LazyFrame(columns)
    return columns


def attempt(estimator, *arguments, **options):
    """The fit, after everything that any fit offers has been asked of it; None if refused."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", bc.DataWarning)
        warnings.simplefilter("ignore", bc.ConvergenceWarning)
        try:
            fit = estimator(*arguments, **options)
        except bc.BicensError:
            return None
        assert fit.summary() and fit.glance().height == 1 and fit.tidy().width
        return fit


def is_absent(cell):
    return cell is None or cell != cell


def exact(cell, otherwise=None):
    """A cell as a number that compares exactly. It fails on what no fit should have taken."""
    if is_absent(cell):
        assert otherwise is not None
        return otherwise
    if isinstance(cell, date):
        cell = cell - (datetime(1970, 1, 1, tzinfo=UTC) if type(cell) is datetime else date.min)
    if isinstance(cell, timedelta):
        return Fraction(cell // timedelta(microseconds=1), 86_400_000_000)
    return cell if cell in (INF, -INF) else Fraction(cell)


def complete(columns, *names):
    """The regressions leave out, with a warning, the rows that lack one of these."""
    rows = [
        row
        for row in range(len(columns["w"]))
        if not any(is_absent(columns[n][row]) for n in names)
    ]
    return {name: [cells[row] for row in rows] for name, cells in columns.items()}


def intervals(columns, axis):
    found = [
        (exact(left, -INF), exact(right, INF))
        for left, right in zip(columns[f"l{axis}"], columns[f"r{axis}"], strict=True)
    ]
    assert all(left <= right and left < INF and right > -INF for left, right in found)
    return found


def weights_of(columns):
    weights = [exact(cell) for cell in columns["w"]]
    assert min(weights) >= 0 and 0 < sum(weights) < INF
    return weights


def covered_cells(rows):
    """Which rows hold each limit, and a point beyond the last."""
    points = sorted({end for row in rows for end in row} - {-INF} | {INF})
    between = [[left < point <= right and left < right for point in points] for left, right in rows]
    at = [
        [left < point <= right or left == point == right for point in points]
        for left, right in rows
    ]
    return np.c_[between, at]


def loglik_bounds(covers, weights):
    """The self-consistent iteration's value, and that plus its optimality gap."""
    mass = np.full(covers.shape[1], 1 / covers.shape[1])
    for _ in range(400):
        gradient = (weights / np.maximum(covers @ mass, 1e-300)) @ covers
        loglik = weights @ np.log(np.maximum(covers @ mass, 1e-300))
        mass *= gradient
    return loglik, loglik + gradient.max() - 1


def check_npmle(rng):
    n, axes = pick(rng, [0, 1, 1, 2, 3, 8, 8, 8]), range(1, pick(rng, [2, 3, 3, 4]))
    columns = {"w": rng.integers(1, 4, n).astype(float).tolist()}
    for axis in axes:
        ends, as_time = np.sort(rng.integers(0, 5, (2, n)), axis=0).tolist(), pick(rng, TIME_TYPES)
        columns[f"l{axis}"], columns[f"r{axis}"] = ([*map(as_time, end)] for end in ends)
    data = contain(rng, spoil(rng, columns))
    fit = attempt(bc.npmle, data, *[(f"l{axis}", f"r{axis}") for axis in axes], weights="w")
    if fit is None or not fit.converged:
        return False
    weights = weights_of(columns)
    covers = np.ones((n, 1), bool)
    for axis in axes:
        cells = covered_cells(intervals(columns, axis))
        covers = np.unique((covers[:, :, None] & cells[:, None, :]).reshape(n, -1), axis=1)
    total = sum(weights)
    low, high = loglik_bounds(covers, np.array([float(weight / total) for weight in weights]))
    assert low - 1e-7 <= fit.loglik / float(total) <= high + 1e-7
    assert fit.masses()["mass"].sum() == pytest.approx(1, abs=1e-9)
    return True


def gmoph_loglik(fit, columns):
    """From the reported numbers, as the sum over the corners of each rectangle."""
    pieces = fit.baseline().rows(named=True)

    def hazard(shock, time, x):
        total = sum(
            piece["increment"] * float(min(max(time - piece["start"], 0), 1))
            for piece in pieces
            if piece["shock"] == shock and piece["end"] <= 3 and time > piece["start"]
        )
        return total and total * math.exp(fit.coef[f"{shock}.x"] * x)

    def survival(s, t, x):
        if INF in (s, t):
            return 0.0
        return math.exp(
            -hazard("first", s, x) - hazard("second", t, x) - hazard("both", max(s, t), x)
        )

    rows = zip(
        intervals(columns, 1), intervals(columns, 2), columns["x"], weights_of(columns), strict=True
    )
    corners = list(itertools.product((0, 1), repeat=2))
    return sum(
        weight * math.log(sum((-1) ** (i + j) * survival(a[i], b[j], x) for i, j in corners))
        for a, b, x, weight in rows
        if weight
    )


def check_gmoph(rng):
    n = pick(rng, [0, 1, 2, 5, 60, 60, 150, 150])
    sample, _ = bc.simulate.shocks(n, int(rng.integers(1000)), breaks=(0.4, 0.8, 1.3))
    whole = pl.col("l1", "r1", "l2", "r2").replace({0.4: 1.0, 0.8: 2.0, 1.3: 3.0})
    columns = sample.select(whole, "x", w=1.0).head(n).to_dict(as_series=False)
    data = contain(rng, spoil(rng, columns))
    baseline = pick(rng, ["piecewise"] * 3 + ["weibull", "exponential", "proportional"])
    breaks = {"breaks": [1, 2, 3]} if baseline in ("piecewise", "proportional") else {}
    times = ("l1", "r1"), ("l2", "r2")
    fit = attempt(bc.gmoph, data, *times, "x", weights="w", baseline=baseline, **breaks)
    if fit is None or not fit.converged:
        return False
    columns = complete(columns, "x")
    weights, rows = weights_of(columns), intervals(columns, 1) + intervals(columns, 2)
    assert all(abs(exact(x)) < INF for x, w in zip(columns["x"], weights, strict=True) if w)
    assert not math.isnan(fit.loglik)
    # The twin knows rectangles on the grid, and needs every estimate to be determined.
    on_grid = all(left < right and {left, right} <= {-INF, 0, 1, 2, 3, INF} for left, right in rows)
    increments = fit.baseline().filter(pl.col("end") <= 3)["increment"].to_list()
    finite = all(v is not None and abs(v) < 50 for v in [*fit.coef.values(), *increments])
    if not (breaks and on_grid and finite and max(map(abs, columns["x"])) < 2):
        return False
    assert fit.loglik == pytest.approx(float(gmoph_loglik(fit, columns)), rel=1e-6)
    return True


def gmm_slope(master, refreshment):
    """Least squares in which the refreshment's rows past their limit stand for all such rows."""
    rows = [
        (exact(y), exact(x), exact(w), y >= exact(limit, INF), clean)
        for clean, sample in ((False, master), (True, refreshment))
        for y, x, limit, w in zip(*sample.values(), strict=True)
        if exact(w)
    ]
    assert all(w > 0 for _, _, w, _, _ in rows)
    beyond = sum(w for _, _, w, past, _ in rows if past)
    seen = sum(w for _, _, w, past, clean in rows if past and clean)
    rows = [
        (y, x, w * beyond / seen if past else w)
        for y, x, w, past, clean in rows
        if clean or not past
    ]
    total = sum(w for _, _, w in rows)
    mean = sum(w * x for _, x, w in rows) / total
    spread = sum(w * (x - mean) ** 2 for _, x, w in rows)
    scale = max(abs(y) for y, _, _ in rows) / max(abs(x - mean) for _, x, _ in rows)
    return sum(w * (x - mean) * y for y, x, w in rows) / spread, scale


def check_gmm(rng):
    def sample(n, censored):
        x = rng.integers(0, 4, n).astype(float)
        y = np.round(x + 2 * rng.standard_normal(n), 1)
        y = np.minimum(y, 2) if censored else y
        columns = {"y": y.tolist(), "x": x.tolist(), "limit": [2.0] * n, "w": [1.0] * n}
        return spoil(rng, columns) if rng.random() < 0.6 else columns

    sizes = [0, 1, 2, 5, 30, 30, 30, 30]
    samples = sample(pick(rng, sizes), True), sample(pick(rng, sizes), False)
    data = [contain(rng, columns) for columns in samples]
    fit = attempt(bc.gmm, *data, "y ~ x", censored={"y": (None, "limit")}, weights="w")
    if fit is None or not fit.converged:
        return False
    slope, scale = gmm_slope(*(complete(columns, "y", "x") for columns in samples))
    assert abs(Fraction(fit.coef["x"]) - slope) <= abs(slope) / 10**6 + scale / 10**9
    return True


@pytest.mark.parametrize("check", [check_npmle, check_gmoph, check_gmm])
def test_odd_frames_give_a_correct_fit_or_a_bicens_error(check):
    verified, faults = 0, []
    for seed in SEEDS:
        try:
            verified += check(np.random.default_rng(seed))
        except (Exception, pl.exceptions.PanicException) as error:
            error.add_note(f"seed {seed}")
            faults.append(error)
    if faults:
        raise BaseExceptionGroup(f"{len(faults)} of {len(SEEDS)} frames went wrong", faults)
    # Refusing everything would pass otherwise.
    assert verified >= len(SEEDS) / 12


@pytest.mark.parametrize(
    "convert",
    [
        pl.DataFrame.lazy,
        pl.DataFrame.to_pandas,
        pl.DataFrame.to_arrow,
        lambda frame: frame.to_numpy(structured=True),
        lambda frame: {series.name: series.to_numpy() for series in frame},
    ],
    ids=["lazy", "pandas", "Arrow", "structured array", "arrays"],
)
def test_other_tables_give_the_same_fits(convert):
    label = pl.when(pl.int_range(pl.len()) % 2 == 0).then(pl.lit("b")).otherwise(pl.lit("a"))
    pairs = bc.simulate.shocks(500)[0].with_columns(pl.col("r1").replace(INF, None), g=label)
    samples = [sample.with_columns(g=label) for sample in bc.simulate.census(600, 300)]
    times, censored = (("l1", "r1"), ("l2", "r2")), {"age": (None, "limit")}

    def estimates(table):
        return [
            bc.npmle(table(pairs), *times).loglik,
            *bc.gmoph(table(pairs), *times, "x + g").coef.values(),
            *bc.gmm(*map(table, samples), "age ~ law + g", censored=censored).coef.values(),
        ]

    assert estimates(convert) == pytest.approx(estimates(lambda frame: frame), rel=1e-9)
