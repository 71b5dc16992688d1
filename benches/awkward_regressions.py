"""Coverage and warnings of `icreg` on designs with many baselines, late entry or few clusters.

Usage: python benches/awkward_regressions.py [samples of each design] [part of a design's name]
"""

from functools import partial

import numpy as np
import polars as pl
from scipy.stats import norm

import bicens as bc
from awkward import covers, main

EFFECT = 0.7
FOLLOWED = bc.RightCensored("time", "event")
VISITS = ("left", "right")


def observed(random, times, columns):
    """Return the rows, both as right-censored and as seen between four visits."""
    count = len(times)
    leaving = random.uniform(0.5, 3, count)
    visits = np.cumsum(random.uniform(0.2, 0.7, (count, 4)), axis=1)
    left = np.where(visits < times[:, None], visits, 0).max(axis=1)
    right = np.where(visits >= times[:, None], visits, np.inf).min(axis=1)
    followed = {"time": np.minimum(times, leaving), "event": times <= leaving}
    return pl.DataFrame(followed | {"left": left, "right": right} | columns)


def coefficient(fit, truth=EFFECT):
    return {"x": covers(fit.tidy().filter(term="x"), truth)}


def centres(seed, n_centres, size, baseline, time=FOLLOWED):
    """Each centre has its own level of risk, and half of its rows are treated."""
    random = np.random.default_rng(seed)
    centre = np.arange(n_centres).repeat(size)
    x = np.arange(len(centre)) % 2
    risk = np.exp(EFFECT * x + 0.5 * random.normal(size=n_centres)[centre])
    times = random.exponential(size=len(x)) / risk
    rows = observed(random, times, {"x": x, "centre": centre})
    if baseline not in ("cox", "nonparametric"):
        rows = rows.filter(pl.col("event").any().over("centre"))
    return coefficient(bc.icreg(rows, time, "x", baseline=baseline, baseline_by="centre"))


def late_visits(seed, n):
    """A cohort enters between 0 and 10, and is then seen four times."""
    random = np.random.default_rng(seed)
    x = random.integers(0, 2, 4 * n)
    times = random.exponential(10, len(x)) / np.exp(EFFECT * x)
    entry = random.uniform(0, 10, len(x))
    kept = np.flatnonzero(times > entry)[:n]
    x, times, entry = (column[kept] for column in (x, times, entry))
    visits = entry[:, None] + np.cumsum(random.uniform(1, 3, (n, 4)), axis=1)
    left = np.where(visits < times[:, None], visits, entry[:, None]).max(axis=1)
    right = np.where(visits >= times[:, None], visits, np.inf).min(axis=1)
    rows = {"entry": entry, "left": left, "right": right, "x": x}
    fit = bc.icreg(rows, bc.Interval(*VISITS, entry="entry"), "x", baseline="cox")
    return coefficient(fit)


def clustered(seed, n_clusters, spread, baseline, n_treated=None):
    """Clusters of uneven size are treated as wholes, and the treatment does nothing."""
    random = np.random.default_rng(seed)
    sizes = np.ceil(random.lognormal(2.5, spread, n_clusters)).astype(int)
    cluster = np.arange(n_clusters).repeat(sizes)
    shared = 0.5 * random.normal(size=n_clusters)[cluster]
    times = -np.log(norm.cdf(shared + 0.75**0.5 * random.normal(size=len(cluster))))
    x = cluster % 2 if n_treated is None else (cluster < n_treated).astype(int)
    rows = observed(random, times, {"x": x, "cluster": cluster})
    fit = bc.icreg(rows, FOLLOWED, "x", baseline=baseline, cluster="cluster")
    survival = covers(fit.predict({"x": [0]}, 1), np.exp(-1))
    return coefficient(fit, 0) | {"lr_test": fit.lr_test("x").p_value > 0.05, "survival": survival}


COVARIATES = {
    "binary": lambda random, n: random.integers(0, 2, n),
    "normal": lambda random, n: random.normal(size=n),
    "log-normal": lambda random, n: random.lognormal(size=n),
    "mostly zero": lambda random, n: random.lognormal(size=n) * (random.random(n) < 0.4),
}


def healthy(seed, n, covariate, effect, baseline, time=FOLLOWED, **options):
    """One covariate of the given law acts beside a binary one."""
    random = np.random.default_rng(seed)
    x = COVARIATES[covariate](random, n)
    z = random.integers(0, 2, n)
    times = random.exponential(size=n) / np.exp(effect * x - 0.3 * z)
    rows = observed(random, times, {"x": x, "z": z, "family": np.arange(n) // 2})
    fit = bc.icreg(rows, time, "x + z", baseline=baseline, **options)
    return coefficient(fit, effect)


def cox_results(seed, **options):
    """Every kind of result of a Cox fit, where a family's two members are alike if clustered."""
    rows, truth = bc.simulate.eyes(200, seed, "clayton" if options else "independent", exact=True)
    fit = bc.icreg(rows, VISITS, "x + z", baseline="cox", **options)
    new = {"x": [1], "z": [0.0]}
    risk = np.exp(truth["x"])
    genotypes = np.random.default_rng(seed + 10**6).binomial(2, 0.3, (200, 1)).repeat(2, axis=0)
    later = np.exp(-risk * (0.75**1.5 - 0.25**1.5))
    return coefficient(fit, truth["x"]) | {
        "survival": covers(fit.predict(new, 1), np.exp(-risk * 0.5**1.5)),
        "conditional": covers(fit.predict(new, 1.5, given=(0.5, None)), later),
        "hazard": covers(fit.predict(new, 1, of="hazard"), risk * 0.75 * 0.5**0.5),
        "median": covers(fit.predict(new, of="quantile"), 2 * (np.log(2) / risk) ** (1 / 1.5)),
        "proportionality": fit.test_proportionality().p_value > 0.05,
        "fit": fit.goodness_of_fit().p_value > 0.05,
        "scan": fit.score_tests(genotypes)["p_value"].item() > 0.05,
    }


def designs():
    for n_centres, size in ((100, 2), (100, 8), (100, 40), (10, 60)):
        name = f"{n_centres} baselines of {size}"
        sized = partial(centres, n_centres=n_centres, size=size)
        yield f"{name}, cox", partial(sized, baseline="cox")
        yield f"{name}, nonparametric", partial(sized, baseline="nonparametric")
        yield f"{name}, cox between visits", partial(sized, baseline="cox", time=VISITS)
        if size > 2:
            yield f"{name}, weibull", partial(sized, baseline="weibull")
    for n in (100, 300, 1000):
        yield f"late entry and visits, {n} rows", partial(late_visits, n=n)
    for baseline in ("cox", "weibull"):
        sample = partial(clustered, baseline=baseline)
        yield f"24 uneven clusters, {baseline}", partial(sample, n_clusters=24, spread=0.8)
        yield f"60 uneven clusters, {baseline}", partial(sample, n_clusters=60, spread=0.8)
        few = partial(sample, n_clusters=80, spread=0.2, n_treated=10)
        yield f"10 of 80 clusters treated, {baseline}", few
    yield "healthy: all results, cox", cox_results
    yield "healthy: all results, cox with clusters", partial(cox_results, cluster="id")
    laws = [("binary", 0.7), ("normal", 0.5), ("log-normal", 0.3), ("log-normal", -0.3)]
    for covariate, effect in [*laws, ("mostly zero", 0.3)]:
        name = f"healthy: {covariate} {effect}"
        sample = partial(healthy, covariate=covariate, effect=effect)
        yield f"{name}, 60 rows, cox", partial(sample, n=60, baseline="cox")
        yield f"{name}, 400 rows, cox", partial(sample, n=400, baseline="cox")
        yield (
            f"{name}, 400 rows, clusters",
            partial(sample, n=400, baseline="cox", cluster="family"),
        )
        yield f"{name}, 200 rows, visits", partial(sample, n=200, baseline="cox", time=VISITS)
        yield f"{name}, 200 rows, spline", partial(sample, n=200, baseline="spline")


if __name__ == "__main__":
    main(dict(designs()))
