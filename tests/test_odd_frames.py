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
from scipy import stats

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
        if not isinstance(fit, bc.HypothesisTest):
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


def followed(rng, n_times=1):
    """Draw a few tied times, each with a flag of its event, and a binary x and weights."""
    n = pick(rng, [0, 1, 2, 5, 30, 30, 30, 30])
    columns = {"w": rng.integers(1, 4, n), "x": rng.integers(0, 2, n)}
    for axis in range(1, n_times + 1):
        columns[f"t{axis}"] = rng.integers(1, 7, n)
        columns[f"e{axis}"] = rng.random(n) < 0.7
    return {name: cells.astype(float).tolist() for name, cells in columns.items()}


def risk_sets(columns, axis=1):
    """Yield each time of an event, with the weight of each row's event and of its being at risk."""
    weights = np.array(weights_of(columns))
    times = np.array([exact(cell, -INF) for cell in columns[f"t{axis}"]])
    is_event = np.array([exact(cell, 0) != 0 for cell in columns[f"e{axis}"]])
    for time in sorted(set(times[is_event & (weights > 0)]) - {-INF}):
        yield time, weights * (is_event & (times == time)), weights * (times >= time)


def is_ordinary(*numbers):
    """Say whether numbers are so moderate that a twin in floats keeps its digits."""
    return all(not is_absent(number) and abs(number) < 20 for number in numbers)


COUNTED = {"weights": "w", "weight_type": "frequency"}
FOLLOWED = bc.RightCensored("t1", "e1")


def check_dabrowska(rng):
    """Each margin is Kaplan and Meier's."""
    columns = spoil(rng, followed(rng, 2))
    times = FOLLOWED, bc.RightCensored("t2", "e2")
    fit = attempt(bc.dabrowska, contain(rng, columns), *times, **COUNTED)
    if fit is None:
        return False
    for axis in (1, 2):
        survival = 1
        for time, events, at_risk in risk_sets(columns, axis):
            survival *= 1 - events.sum() / at_risk.sum()
            found = fit.marginal(axis - 1).survival(float(time))
            assert found == pytest.approx(float(survival), abs=1e-7)
    return True


def check_incidence(rng):
    """The first cause has Aalen and Johansen's sum."""
    columns = followed(rng)
    causes = [int(event * (1 + x)) for event, x in zip(columns["e1"], columns["x"], strict=True)]
    columns = spoil(rng, columns | {"cause": causes})
    fit = attempt(bc.cumulative_incidence, contain(rng, columns), FOLLOWED, "cause", **COUNTED)
    if fit is None or not fit.converged or columns["cause"] != causes or 1 not in fit.causes:
        return False
    survival = 1
    incidence = 0
    for time, events, at_risk in risk_sets(columns):
        incidence += survival * events[np.equal(causes, 1)].sum() / at_risk.sum()
        survival *= 1 - events.sum() / at_risk.sum()
        found = fit.tidy([float(time)]).filter(cause=1)["estimate"].item()
        assert found == pytest.approx(float(incidence), abs=1e-7)
    return True


def check_compare_groups(rng):
    """The statistic is that of a hypergeometric table at each time."""
    columns = spoil(rng, followed(rng))
    data = contain(rng, columns)
    test = attempt(bc.compare_groups, data, FOLLOWED, by="x", method="mantel-cox", **COUNTED)
    if test is None:
        return False
    assert 0 <= test.p_value <= 1
    if any(cell not in (0, 1) for cell in columns["x"]):
        return False
    is_second = np.equal(columns["x"], 1)
    excess = 0
    variance = 0
    for _, events, at_risk in risk_sets(columns):
        n_events = events.sum()
        size = at_risk.sum()
        share = at_risk[is_second].sum() / size
        excess += events[is_second].sum() - n_events * share
        variance += n_events * share * (1 - share) * (size - n_events) / max(size - 1, 1)
    if not variance or not is_ordinary(*weights_of(columns)):
        return False
    assert test.statistic == pytest.approx(float(excess**2 / variance), rel=1e-6, abs=1e-9)
    return True


def check_partial_likelihood(rng):
    """The value is Breslow's partial log-likelihood at the reported coefficient."""
    columns = spoil(rng, followed(rng))
    data = contain(rng, columns)
    fit = attempt(bc.icreg, data, FOLLOWED, "x", baseline="cox", ties="breslow", **COUNTED)
    if fit is None or not fit.converged or list(fit.coef) != ["x"]:
        return False
    columns = complete(columns, "x")
    x = np.array([float(exact(cell)) for cell in columns["x"]])
    times = [exact(cell, 0) for cell in columns["t1"]]
    if not is_ordinary(fit.coef["x"], *x, *times, *weights_of(columns)):
        return False
    index = fit.coef["x"] * x
    loglik = sum(
        events @ index - events.sum() * math.log(at_risk @ np.exp(index))
        for _, events, at_risk in risk_sets(columns)
    )
    assert fit.loglik == pytest.approx(loglik, rel=1e-6)
    return True


def visited(rng, n_times):
    """Draw times that visits at 1, 2, 3 and 4 bracket, with a binary x and weights."""
    n = pick(rng, [0, 1, 2, 5, 40, 40, 40, 40])
    columns = {"w": rng.integers(1, 4, n), "x": rng.integers(0, 2, n)}
    frailty = rng.gamma(2, 0.5, n)
    for axis in range(1, n_times + 1):
        left = np.floor(rng.exponential(2, n) / frailty).clip(max=4)
        columns[f"l{axis}"] = left
        columns[f"r{axis}"] = np.where(left < 4, left + 1, INF)
    return spoil(rng, {name: cells.astype(float).tolist() for name, cells in columns.items()})


def survival_at_limits(fit, columns, axis, margin=None):
    """Return each row's survival at its two limits, or None where the twin does not apply."""
    rows = intervals(columns, axis)
    slope = fit.coef.get(f"{margin}.x" if margin else "x")
    x = [float(exact(cell)) for cell in columns["x"]]
    on_grid = all(left < right and {left, right} <= {-INF, *range(5), INF} for left, right in rows)
    if not (on_grid and is_ordinary(slope, *x, *weights_of(columns))):
        return None
    with warnings.catch_warnings(action="ignore", category=bc.DataWarning):
        table = fit.baseline([1, 2, 3, 4])
    hazards = (table.filter(margin=margin) if margin else table)["cumulative_hazard"].to_list()
    if not is_ordinary(*hazards):
        return None
    at_limit = {-INF: 0, 0: 0, INF: INF} | dict(enumerate(hazards, 1))
    baselines = np.array([[at_limit[limit] for limit in row] for row in rows]).T
    return np.exp(-baselines * np.exp(slope * np.array(x)))


def assert_loglik(fit, columns, probabilities):
    weights = np.array(weights_of(columns), float)
    counts = weights > 0
    assert fit.loglik == pytest.approx(weights[counts] @ np.log(probabilities[counts]), rel=1e-6)


def check_icreg(rng):
    """The likelihood is that of the reported baseline and coefficient."""
    columns = visited(rng, 1)
    baseline = pick(rng, ["spline", "weibull", "nonparametric"])
    fit = attempt(bc.icreg, contain(rng, columns), ("l1", "r1"), "x", baseline=baseline, **COUNTED)
    if fit is None or not fit.converged:
        return False
    columns = complete(columns, "x")
    survival = survival_at_limits(fit, columns, 1)
    if survival is not None:
        assert_loglik(fit, columns, survival[0] - survival[1])
    return survival is not None


def check_copula(rng):
    """The likelihood is the mass that Frank's copula gives each rectangle."""
    columns = visited(rng, 2)
    times = ("l1", "r1"), ("l2", "r2")
    data = contain(rng, columns)
    fit = attempt(bc.copula, data, *times, formula="x", baseline="weibull", **COUNTED)
    if fit is None or not fit.converged or any(map(is_absent, columns["x"])):
        return False
    first = survival_at_limits(fit, columns, 1, "first")
    second = survival_at_limits(fit, columns, 2, "second")
    with warnings.catch_warnings(action="ignore", category=bc.DataWarning):
        theta = fit.dependence()["estimate"][0]
    if first is None or second is None or not is_ordinary(theta) or not theta:
        return False
    products = np.expm1(-theta * first[:, None]) * np.expm1(-theta * second)
    joint = -np.log1p(products / np.expm1(-theta)) / theta
    assert_loglik(fit, columns, joint[0, 0] - joint[0, 1] - joint[1, 0] + joint[1, 1])
    return True


def check_tobit(rng):
    """The likelihood is that of the reported line and scale."""
    n = pick(rng, [0, 1, 2, 5, 30, 30, 30, 30])
    x = rng.integers(0, 4, n).astype(float)
    y = np.round(x + 2 * rng.standard_normal(n), 1).clip(max=2)
    columns = spoil(rng, {"y": y.tolist(), "x": x.tolist(), "limit": [2.0] * n, "w": [1.0] * n})
    data = contain(rng, columns)
    fit = attempt(bc.tobit, data, "y ~ x", censored={"y": (None, "limit")}, **COUNTED)
    if fit is None or not fit.converged or list(fit.coef) != ["Intercept", "x"]:
        return False
    columns = complete(columns, "y", "x")
    y, x, limit = (
        np.array([float(exact(cell, INF)) for cell in columns[name]])
        for name in ("y", "x", "limit")
    )
    if not is_ordinary(*y, *x, *weights_of(columns), math.log(fit.scale)):
        return False
    law = stats.norm(fit.coef["Intercept"] + fit.coef["x"] * x, fit.scale)
    assert_loglik(fit, columns, np.where(y < limit, law.pdf(y), law.sf(limit)))
    return True


# Each check has the part of the seeds that keeps it quick.
CHECKS = {
    check_npmle: 1,
    check_dabrowska: 1 / 2,
    check_incidence: 1 / 2,
    check_compare_groups: 1,
    check_icreg: 1 / 2,
    check_partial_likelihood: 1 / 2,
    check_copula: 1 / 4,
    check_gmoph: 1,
    check_gmm: 1,
    check_tobit: 1 / 2,
}


@pytest.mark.parametrize("check", CHECKS)
def test_odd_frames_give_a_correct_fit_or_a_bicens_error(check):
    verified, faults = 0, []
    seeds = SEEDS[: math.ceil(len(SEEDS) * CHECKS[check])]
    for seed in seeds:
        try:
            verified += check(np.random.default_rng(seed))
        except (Exception, pl.exceptions.PanicException) as error:
            error.add_note(f"seed {seed}")
            faults.append(error)
    if faults:
        raise BaseExceptionGroup(f"{len(faults)} of {len(seeds)} frames went wrong", faults)
    # Refusing everything would pass otherwise.
    assert verified >= len(seeds) / 12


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
