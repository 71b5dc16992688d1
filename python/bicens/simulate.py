"""These functions draw seeded samples, for trying the estimators and for studies of them.

`case2`, `visits`, `rightcens` and `survey` give the limits of time j in the columns `lj` and `rj`.
Their true times are correlated and log-normal: log T has mean 0 and standard deviation 0.5.
"""

from collections.abc import Sequence

import numpy as np
import polars as pl

from bicens._arrays import Floats
from bicens._runtime.options import check_choice, check_count

__all__ = ["case2", "census", "eyes", "rightcens", "shocks", "survey", "visits"]


def case2(n: int, seed: int = 0, d: int = 2) -> pl.DataFrame:
    """Draw `d` times, each of which is inspected twice at random.

    The observed rectangles are wide, so few regions get mass.

    Example:
        >>> bc.simulate.case2(100).columns
        ['l1', 'r1', 'l2', 'r2']
    """
    rng = np.random.default_rng(seed)
    times = _true_times(rng, n, d)
    limits = []
    for time in times.T:
        inspections = np.sort(rng.uniform(0, 3, (n, 2)), axis=1)
        limits.append(_bracket(time, inspections))
    return _limit_frame(limits)


def visits(n: int, seed: int = 0, d: int = 2) -> pl.DataFrame:
    """Draw `d` times, all of which are checked at the same ten irregular visits.

    The observed rectangles are narrow.

    Example:
        >>> bc.simulate.visits(100, d=3).shape
        (100, 6)
    """
    rng = np.random.default_rng(seed)
    times = _true_times(rng, n, d)
    schedule = np.cumsum(rng.uniform(0.1, 0.5, (n, 10)), axis=1)
    return _limit_frame([_bracket(time, schedule) for time in times.T])


def rightcens(n: int, seed: int = 0) -> pl.DataFrame:
    """Draw pairs of continuous times, each of which is exact or right-censored.

    About `n` regions get mass.

    Example:
        >>> bc.simulate.rightcens(100, seed=1).height
        100
    """
    rng = np.random.default_rng(seed)
    times = _true_times(rng, n, 2)
    left, right = _right_censor(times, rng.uniform(0, 4, (n, 2)))
    return _limit_frame(list(zip(left.T, right.T, strict=True)))


def survey(n: int, seed: int = 0) -> pl.DataFrame:
    """Draw pairs of whole-year ages, as a panel survey records them.

    Each age is exact, bracketed by two waves, of current status, or missing.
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
        exact = kind == 0
        bracketed = kind == 1
        asked_once = kind == 2
        # A person's waves take place at the ages offset + k × step.
        step = rng.integers(1, 5, n)
        offset = rng.integers(0, step)
        age_asked = rng.integers(14, 40, n)
        wave_before = np.floor((age - 1 - offset) / step) * step + offset
        kinds = [exact, bracketed, asked_once]
        left = np.select(kinds, [age, wave_before, np.where(age <= age_asked, 0, age_asked)], 0.0)
        right = np.select(
            kinds, [age, wave_before + step, np.where(age <= age_asked, age_asked, np.inf)], np.inf
        )
        # An event after the last interview is right-censored where the person was last seen.
        is_late = (exact | bracketed) & (right > last_interview)
        last_wave = np.floor((last_interview - offset) / step) * step + offset
        last_seen = np.where(exact, last_interview, last_wave)
        limits.append((np.where(is_late, last_seen, left), np.where(is_late, np.inf, right)))
    return _limit_frame(limits)


def shocks(
    n: int,
    seed: int = 0,
    breaks: Sequence[float] | Floats = (0.4, 0.8, 1.3),
    continuous: int = 0,
    common: float = 0.25,
) -> tuple[pl.DataFrame, dict[str, float]]:
    """Draw pairs of durations that three Weibull shocks end, and give the true coefficients too.

    Each duration ends at its own shock or at the common one, and is grouped on `breaks`.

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
    shock_times = []
    for scale, shape, effect in zip((0.5, 0.4, common), (1.3, 1.0, 0.8), effects, strict=True):
        rate = scale * np.exp(covariates @ effect)
        # With common=0, that shock comes at infinity.
        with np.errstate(divide="ignore"):
            shock_times.append((rng.exponential(size=n) / rate) ** (1 / shape))
    first, second, both = shock_times
    schedule = np.broadcast_to(np.asarray(breaks, float), (n, len(breaks)))
    durations = [np.minimum(first, both), np.minimum(second, both)]
    frame = _limit_frame([_bracket(duration, schedule) for duration in durations])
    truth = {
        f"{shock}.{name}": float(value)
        for shock, effect in zip(("first", "second", "both"), effects, strict=True)
        for name, value in zip(names, effect, strict=True)
    }
    return frame.hstack(pl.DataFrame(dict(zip(names, covariates.T, strict=True)))), truth


def census(
    n_master: int, n_refreshment: int, seed: int = 0, whole_years: bool = True, states: int = 50
) -> tuple[pl.DataFrame, pl.DataFrame]:
    """Draw ages at marriage for a master sample and for a refreshment sample.

    The master's ages are censored at the column `limit`, which is the age in 1960. The refreshment
    sample's ages are not censored.

    Example:
        >>> master, refreshment = bc.simulate.census(1000, 100)
        >>> (master["age"] <= master["limit"]).all()
        True
    """
    check_count("n_master", n_master, minimum=0)
    check_count("n_refreshment", n_refreshment, minimum=0)
    rng = np.random.default_rng(seed)

    def draw(n: int) -> pl.DataFrame:
        """Draw `n` people with their uncensored ages at marriage."""
        cohort = rng.integers(1925, 1945, n)
        state = rng.integers(0, states, n)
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
    """Draw a row for each eye of `n` people, and give the true coefficients too.

    The hazards are proportional in the person's `x` and the eye's `z`. The copula, "clayton",
    "frank" or "independent", joins the two survival functions. The cumulative baseline hazard is
    (t / 2)^1.5, or for "hump" log(1 + (t / 1.5)³). Times are interval-censored by six visits, or
    with `exact` are exact or right-censored.

    Example:
        >>> bc.simulate.eyes(100)[0].columns
        ['id', 'eye', 'left', 'right', 'x', 'z']
    """
    check_count("n", n, minimum=0)
    check_choice("family", family, ("clayton", "frank", "independent"))
    check_choice("baseline", baseline, ("weibull", "hump"))
    rng = np.random.default_rng(seed)
    x = rng.integers(0, 2, (n, 1))
    z = rng.standard_normal((n, 2))
    # u and v are the eyes' survival probabilities at their event times. A uniform v is passed
    # through the inverse of the copula's conditional distribution given u.
    u = rng.random(n)
    v = rng.random(n)
    if family == "clayton":
        v = (u**-theta * (v ** (-theta / (1 + theta)) - 1) + 1) ** (-1 / theta)
    elif family == "frank":
        rest = (1 - v) * np.exp(-theta * u)
        v = np.log((v + rest) / (v * np.exp(-theta) + rest)) / theta
    cumulative_hazard = -np.log(np.c_[u, v]) / np.exp(0.5 * x - 0.3 * z)
    if baseline == "weibull":
        times = 2 * cumulative_hazard ** (1 / 1.5)
    else:
        times = 1.5 * np.expm1(cumulative_hazard) ** (1 / 3)
    if exact:
        censoring = rng.uniform(0.5, 5, n)
        left, right = _right_censor(times.ravel(), censoring.repeat(2))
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
    """Draw n × d log-normal times, whose logs have mean 0, deviation 0.5 and one correlation."""
    check_count("n", n, minimum=0)
    check_count("d", d)
    common = rng.standard_normal((n, 1))
    specific = rng.standard_normal((n, d))
    normal = np.sqrt(correlation) * common + np.sqrt(1 - correlation) * specific
    times: Floats = np.exp(0.5 * normal)
    return times


def _right_censor(times: Floats, censoring: Floats) -> tuple[Floats, Floats]:
    """Return each time's limits: the time twice, or else its censoring time and infinity."""
    return np.minimum(times, censoring), np.where(times <= censoring, times, np.inf)


def _bracket(times: Floats, schedule: Floats) -> tuple[Floats, Floats]:
    """Return the visits just before and after each time, from a `schedule` of rows × visits.

    The left limit is 0 before the first visit, and the right limit is infinity after the last.
    """
    n = len(times)
    visits_before = (schedule < times[:, None]).sum(axis=1)
    padded = np.c_[np.zeros(n), schedule, np.full(n, np.inf)]
    rows = np.arange(n)
    return padded[rows, visits_before], padded[rows, visits_before + 1]


def _limit_frame(limits: Sequence[tuple[Floats, Floats]]) -> pl.DataFrame:
    """Return a table with each axis's left and right limits in the columns l1, r1, l2, r2, …."""
    columns = {}
    for axis, (left, right) in enumerate(limits, start=1):
        columns[f"l{axis}"] = left
        columns[f"r{axis}"] = right
    return pl.DataFrame(columns)
