"""How often `copula` warns, and how often its intervals cover, on awkward and healthy designs.

Usage: python benches/awkward_pairs.py [samples] [part of a design's name]

The quantities named "advised" are those that a user gets who follows the warnings' advice.
"""

import re
import warnings
from functools import partial

import numpy as np
import polars as pl
from scipy.stats import norm

import bicens as bc
from awkward import covers, main

FOLLOWED = bc.RightCensored("t", "ended")
LATE = bc.RightCensored("t", "ended", entry="entry")
VISITS = ("left", "right")
EFFECT, TAU = 0.5, 0.5


def clayton_hazards(rng, n):
    """Draw pairs of unit exponentials, joined by Clayton's copula with a τ of 0.5."""
    return np.log1p(rng.exponential(size=(n, 2)) / rng.gamma(0.5, size=(n, 1))) / 2


def gaussian_hazards(rng, n):
    """Draw pairs of unit exponentials, joined by the Gaussian copula with a τ of 0.5."""
    correlation = np.sin(np.pi * TAU / 2)
    shared = np.sqrt(correlation) * rng.normal(size=(n, 1))
    return -norm.logcdf(shared + np.sqrt(1 - correlation) * rng.normal(size=(n, 2)))


def members(times, end, x, **more):
    """Make the long table of times that are followed until `end`. All broadcast to pairs × 2."""
    pair = np.arange(len(times))[:, None]
    columns = {"id": pair, "t": np.minimum(times, end), "ended": times <= end, "x": x} | more
    return pl.DataFrame(
        {name: np.broadcast_to(values, times.shape).ravel() for name, values in columns.items()}
    )


def row_of(table, term):
    return table.filter(term=term)


def outcomes(fit, term="x", tau=TAU):
    return {
        "coefficient": covers(row_of(fit.tidy(), term), EFFECT),
        "τ": covers(row_of(fit.dependence(), "kendall"), tau),
    }


def with_warnings(work):
    """Return the result and the text of its warnings, which are given again for the driver."""
    with warnings.catch_warnings(record=True, action="always") as caught:
        result = work()
    for warning in caught:
        warnings.warn(warning.message, stacklevel=1)
    return result, " ".join(str(warning.message) for warning in caught)


def late_entrants(seed, n, *, only_whole, latest=1.0):
    """Enrol those who outlast their pair's entry, and follow them for one more unit of time."""
    rng = np.random.default_rng(seed)
    x = rng.integers(0, 2, (n, 1))
    times = (clayton_hazards(rng, n) / np.exp(EFFECT * x)) ** (1 / 3)
    entry = rng.uniform(0, latest, (n, 1))
    rows = members(times, entry + 1, x, entry=entry, member=np.array([1, 2]))
    rows = rows.filter(pl.col("t") > pl.col("entry"))
    return rows.filter(pl.len().over("id") == 2) if only_whole else rows


def late_entry(seed, *, only_whole):
    rows = late_entrants(seed, 600, only_whole=only_whole)
    fit = bc.copula(rows, LATE, formula="x", pair="id", family="clayton", baseline="weibull")
    found = outcomes(fit) | {"survival": covers(fit.predict({"x": [0]}, 1.0), np.exp(-1))}
    if not only_whole:
        margins = bc.icreg(rows, LATE, "x", baseline="weibull", cluster="id")
        found["advised survival"] = covers(margins.predict({"x": [0]}, 1.0), np.exp(-1))
    return found


def late_entry_in_wide_form(seed):
    """The partner who failed before the entry has no time, and both share the entry's column."""
    rows = late_entrants(seed, 600, only_whole=False)
    wide = rows.pivot("member", index=["id", "x", "entry"], values=["t", "ended"])
    times = [bc.RightCensored(f"t_{it}", f"ended_{it}", entry="entry") for it in (1, 2)]
    fit = bc.copula(wide, *times, formula="x", family="clayton", baseline="weibull")
    survival = fit.predict({"x": [0]}, 1.0)
    return outcomes(fit, "first.x") | {"survival": covers(survival, np.exp(-1))}


def heavy_censoring(seed, *, family, longest, n=300):
    rng = np.random.default_rng(seed)
    rows = members(clayton_hazards(rng, n), rng.uniform(0, longest, (n, 1)), 0)

    def kendall():
        return row_of(bc.copula(rows, FOLLOWED, pair="id", family=family).dependence(), "kendall")

    row, said = with_warnings(kendall)
    found = {"τ": covers(row, TAU), "advised τ": covers(row, TAU)}
    if advised := re.search(r"from (\S+) to (\S+)\. Report", said):
        found["advised τ"] = float(advised[1]) <= TAU <= float(advised[2])
    return found


def recurrence_and_death(seed, *, family, recurring=0.9):
    """As in the colon trial, most deaths follow a recurrence, which the treatment delays further.

    The treatment multiplies the hazard of death by exp(−0.4). A recurrence comes on average at half
    of the lifetime, and under treatment at three fifths. A share `recurring` of all have one.
    """
    rng = np.random.default_rng(seed)
    n, effect = 900, -0.4
    x = rng.integers(0, 2, n)
    death = rng.exponential(size=n) / np.exp(effect * x)
    recurs = rng.random(n) < recurring
    recurrence = np.where(recurs, death * rng.beta(2 + x, 2), np.inf)
    end = rng.uniform(0.6, 1.1, n)
    last_alive = np.minimum(death, end)
    rows = {
        "x": x,
        "recurrence": np.minimum(recurrence, last_alive),
        "recurred": recurrence <= last_alive,
        "t": last_alive,
        "ended": death <= end,
    }
    times = bc.RightCensored("recurrence", "recurred"), FOLLOWED
    fit, said = with_warnings(lambda: bc.copula(rows, *times, formula="x", family=family))
    row = row_of(fit.tidy(), "second.x")
    advised = bc.icreg(rows, FOLLOWED, "x").tidy() if "icreg" in said else row
    return {"coefficient": covers(row, effect), "advised coefficient": covers(advised, effect)}


def eyes(seed, *, n, exact, lone=0.0):
    rows, _ = bc.simulate.eyes(n, seed, exact=exact)
    rows = rows.filter(np.random.default_rng([seed, 1]).random(2 * n) >= lone)
    return outcomes(bc.copula(rows, VISITS, formula="x + z", pair="id", family="clayton"))


def skewed_covariate(seed):
    rng = np.random.default_rng(seed)
    n = 300
    x = rng.lognormal(sigma=0.7, size=(n, 2))
    times = gaussian_hazards(rng, n) / np.exp(EFFECT * x)
    rows = members(times, rng.uniform(0, 2, (n, 1)), x)
    return outcomes(bc.copula(rows, FOLLOWED, formula="x", pair="id", family="gaussian"))


def clustered(seed):
    """In each of 40 clusters of 10 pairs, about two fifths of the pairs are alike."""
    rng = np.random.default_rng(seed)
    n = 400
    site = np.arange(n) // 10
    source = np.where(rng.random(n) < 0.4, 10 * site, np.arange(n))
    x = rng.integers(0, 2, (n, 2))[source]
    times = clayton_hazards(rng, n)[source] / np.exp(EFFECT * x)
    rows = members(times, rng.uniform(0, 4, (n, 1)), x, site=site[:, None])
    fit = bc.copula(rows, FOLLOWED, formula="x", pair="id", family="clayton", cluster="site")
    return outcomes(fit)


DESIGNS = {
    "awkward: lone survivors, long form": partial(late_entry, only_whole=False),
    "awkward: lone survivors, wide form": late_entry_in_wide_form,
    "awkward: Frank on Clayton, 63% censored": partial(heavy_censoring, family="frank", longest=1),
    "awkward: Frank on Clayton, 82% censored": partial(
        heavy_censoring, family="frank", longest=0.4
    ),
    "awkward: the right family, 63% censored": partial(
        heavy_censoring, family="clayton", longest=1
    ),
    "awkward: recurrence and death, Frank": partial(recurrence_and_death, family="frank"),
    "awkward: recurrence and death, Clayton": partial(recurrence_and_death, family="clayton"),
    "awkward: recurrence before every death": partial(
        recurrence_and_death, family="clayton", recurring=1
    ),
    **{
        f"healthy: {n:,} pairs, {kind}": partial(eyes, n=n, exact=kind != "visits")
        for n in (50, 200, 1000)
        for kind in ("visits", "right-censored")
    },
    "healthy: a fifth of the members missing": partial(eyes, n=300, exact=False, lone=0.2),
    "healthy: a skewed covariate": skewed_covariate,
    "healthy: late entry of whole pairs": partial(late_entry, only_whole=True),
    "healthy: 40 clusters": clustered,
    "healthy: 2,000 pairs, 57% censored": partial(
        heavy_censoring, family="clayton", longest=1.3, n=2000
    ),
}

if __name__ == "__main__":
    main(DESIGNS)
