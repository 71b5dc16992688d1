"""Seeded samples for trying the estimators, and for the benchmarks and coverage studies.

The first four give the limits of time j in the columns `lj` and `rj`. Their true times are
correlated and log-normal: log T has mean 0 and standard deviation 0.5.
"""

from collections.abc import Sequence

import numpy as np
import polars as pl

from bicens._arrays import Floats
from bicens._runtime.options import check_choice, check_count

__all__ = ["case2", "census", "eyes", "rightcens", "shocks", "survey", "visits"]


def case2(n: int, seed: int = 0, d: int = 2) -> pl.DataFrame:
    """Two random inspections of each of `d` times: wide rectangles, few regions with mass.

    Example:
        >>> bc.simulate.case2(100).columns
        ['l1', 'r1', 'l2', 'r2']
    """
    rng = np.random.default_rng(seed)
    times = _true_times(rng, n, d)
    return _limit_frame([_bracket(t, np.sort(rng.uniform(0, 3, (n, 2)), axis=1)) for t in times.T])


def visits(n: int, seed: int = 0, d: int = 2) -> pl.DataFrame:
    """Ten irregular clinic visits at which all `d` times are checked: narrow rectangles.

    Example:
        >>> bc.simulate.visits(100, d=3).shape
        (100, 6)
    """
    rng = np.random.default_rng(seed)
    times = _true_times(rng, n, d)
    schedule = np.cumsum(rng.uniform(0.1, 0.5, (n, 10)), axis=1)
    return _limit_frame([_bracket(t, schedule) for t in times.T])


def rightcens(n: int, seed: int = 0) -> pl.DataFrame:
    """Continuous times that are exact or right-censored: about `n` regions with mass.

    Example:
        >>> bc.simulate.rightcens(100, seed=1).height
        100
    """
    rng = np.random.default_rng(seed)
    times, censoring = _true_times(rng, n, 2), rng.uniform(0, 4, (n, 2))
    left, right = np.minimum(times, censoring), np.where(times <= censoring, times, np.inf)
    return _limit_frame(list(zip(left.T, right.T, strict=True)))


def survey(n: int, seed: int = 0) -> pl.DataFrame:
    """Whole-year ages that are exact, bracketed, current-status or missing, as in a panel survey.

    The true age is ceil(13 + 9 T), and the two log T have correlation 0.8.

    Example:
        >>> bc.simulate.survey(100)["r1"].max()
        inf
    """
    rng = np.random.default_rng(seed)
    ages = np.ceil(13 + 9 * _true_times(rng, n, 2, correlation=0.8))
    last_interview = rng.integers(33, 43, n)
    limits = []
    for age in ages.T:
        kind = rng.choice(4, n, p=[0.45, 0.2, 0.15, 0.2])
        exact, bracketed, asked_once = kind == 0, kind == 1, kind == 2
        step = rng.integers(1, 5, n)
        offset = rng.integers(0, step)
        asked = rng.integers(14, 40, n)
        before = np.floor((age - 1 - offset) / step) * step + offset
        kinds = [exact, bracketed, asked_once]
        left = np.select(kinds, [age, before, np.where(age <= asked, 0, asked)], 0.0)
        right = np.select(
            kinds, [age, before + step, np.where(age <= asked, asked, np.inf)], np.inf
        )
        late = (exact | bracketed) & (right > last_interview)
        last_wave = np.floor((last_interview - offset) / step) * step + offset
        last_seen = np.where(exact, last_interview, last_wave)
        limits.append((np.where(late, last_seen, left), np.where(late, np.inf, right)))
    return _limit_frame(limits)


def shocks(
    n: int,
    seed: int = 0,
    breaks: Sequence[float] | Floats = (0.4, 0.8, 1.3),
    continuous: int = 0,
    common: float = 0.25,
) -> tuple[pl.DataFrame, dict[str, float]]:
    """Durations ended by three Weibull shocks and grouped on `breaks`, and the true coefficients.

    The covariates are the binary `x` and `z`, and `continuous` standard normals `c1`, `c2`, ….
    The shocks' cumulative baseline hazards are 0.5 t^1.3, 0.4 t and `common` t^0.8.

    Example:
        >>> durations, truth = bc.simulate.shocks(100)
        >>> truth["first.x"]
        0.5
    """
    check_count("n", n, minimum=0)
    rng = np.random.default_rng(seed)
    covariates = np.c_[rng.integers(0, 2, (n, 2)), rng.standard_normal((n, continuous))]
    names = ["x", "z"] + [f"c{i + 1}" for i in range(continuous)]
    effects = np.c_[[[0.5, -0.3], [-0.4, 0.2], [0.0, 0.6]], np.full((3, continuous), 0.1)]
    with np.errstate(divide="ignore"):
        first, second, both = (
            (rng.exponential(size=n) / (scale * np.exp(covariates @ effect))) ** (1 / shape)
            for scale, shape, effect in zip(
                (0.5, 0.4, common), (1.3, 1.0, 0.8), effects, strict=True
            )
        )
    schedule = np.broadcast_to(np.asarray(breaks, float), (n, len(breaks)))
    frame = _limit_frame([_bracket(np.minimum(own, both), schedule) for own in (first, second)])
    truth = {
        f"{shock}.{name}": float(value)
        for shock, effect in zip(("first", "second", "both"), effects, strict=True)
        for name, value in zip(names, effect, strict=True)
    }
    return frame.hstack(pl.DataFrame(dict(zip(names, covariates.T, strict=True)))), truth


def census(
    n_master: int, n_refreshment: int, seed: int = 0, whole_years: bool = True, states: int = 50
) -> tuple[pl.DataFrame, pl.DataFrame]:
    """Age at marriage in a master sample, censored at `limit`, and in a clean refreshment sample.

    Example:
        >>> master, refreshment = bc.simulate.census(1000, 100)
        >>> (master["age"] <= master["limit"]).all()
        True
    """
    check_count("n_master", n_master, minimum=0)
    check_count("n_refreshment", n_refreshment, minimum=0)
    rng = np.random.default_rng(seed)

    def draw(n: int) -> pl.DataFrame:
        cohort, state = rng.integers(1925, 1945, n), rng.integers(0, states, n)
        law = np.clip((cohort - 1925) // 7 + state % 3 - 1 + rng.integers(0, 2, n), 0, 3)
        white = (rng.random(n) < 0.88).astype(int)
        index = 2 + 0.03 * law - 0.2 * white + 0.02 * (state % 5) - 0.004 * (cohort - 1925)
        age = 14 + np.exp(index + 0.5 * rng.standard_normal(n))
        return pl.DataFrame(
            {
                "age": np.floor(age) if whole_years else age,
                "limit": 1960.0 - cohort,
                "law": law,
                "white": white,
                "cohort": cohort,
                "state": state,
            }
        )

    master = draw(n_master).with_columns(age=pl.min_horizontal("age", "limit"))
    return master, draw(n_refreshment)


def eyes(
    n: int,
    seed: int = 0,
    family: str = "clayton",
    theta: float = 2.0,
    baseline: str = "weibull",
    exact: bool = False,
) -> tuple[pl.DataFrame, dict[str, float]]:
    """A row for each eye of n people, with proportional hazards, and the true coefficients.

    The copula, "clayton", "frank" or "independent", joins the survival functions. `x` is the
    person's and `z` the eye's. The cumulative baseline hazard is (t / 2)^1.5, or for "hump"
    log(1 + (t / 1.5)³). Times lie between six visits, or with `exact` are right-censored.

    Example:
        >>> bc.simulate.eyes(100)[0].columns
        ['id', 'eye', 'left', 'right', 'x', 'z']
    """
    check_count("n", n, minimum=0)
    check_choice("family", family, ("clayton", "frank", "independent"))
    check_choice("baseline", baseline, ("weibull", "hump"))
    rng = np.random.default_rng(seed)
    x, z = rng.integers(0, 2, (n, 1)), rng.standard_normal((n, 2))
    # The second eye's survival inverts its distribution given the first's.
    u, v = rng.random(n), rng.random(n)
    if family == "clayton":
        v = (u**-theta * (v ** (-theta / (1 + theta)) - 1) + 1) ** (-1 / theta)
    elif family == "frank":
        rest = (1 - v) * np.exp(-theta * u)
        v = np.log((v + rest) / (v * np.exp(-theta) + rest)) / theta
    hazard = -np.log(np.c_[u, v]) / np.exp(0.5 * x - 0.3 * z)
    times = 2 * hazard ** (1 / 1.5) if baseline == "weibull" else 1.5 * np.expm1(hazard) ** (1 / 3)
    if exact:
        end = rng.uniform(0.5, 5, (n, 1))
        left, right = np.minimum(times, end).ravel(), np.where(times <= end, times, np.inf).ravel()
    else:
        schedule = np.cumsum(rng.uniform(0.2, 0.8, (n, 6)), axis=1)
        left, right = _bracket(times.ravel(), schedule.repeat(2, axis=0))
    columns = {
        "id": np.arange(n).repeat(2),
        "eye": np.tile([1, 2], n),
        "left": left,
        "right": right,
    }
    return pl.DataFrame(columns | {"x": x.repeat(2), "z": z.ravel()}), {"x": 0.5, "z": -0.3}


def _true_times(rng: "np.random.Generator", n: int, d: int, correlation: float = 0.6) -> Floats:
    check_count("n", n, minimum=0)
    check_count("d", d)
    common, own = rng.standard_normal((n, 1)), rng.standard_normal((n, d))
    times: Floats = np.exp(0.5 * (np.sqrt(correlation) * common + np.sqrt(1 - correlation) * own))
    return times


def _bracket(times: Floats, schedule: Floats) -> tuple[Floats, Floats]:
    """The two visits around each time, with 0 before the first and infinity after the last."""
    n = len(times)
    visits_before = (schedule < times[:, None]).sum(axis=1)
    padded = np.c_[np.zeros(n), schedule, np.full(n, np.inf)]
    rows = np.arange(n)
    return padded[rows, visits_before], padded[rows, visits_before + 1]


def _limit_frame(limits: Sequence[tuple[Floats, Floats]]) -> pl.DataFrame:
    columns = {}
    for axis, (left, right) in enumerate(limits, start=1):
        columns[f"l{axis}"], columns[f"r{axis}"] = left, right
    return pl.DataFrame(columns)
