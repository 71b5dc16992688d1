"""One made-up survey that every estimator can fit, for the shared tests of designs and of sizes."""

from functools import partial

import numpy as np
import polars as pl

import bicens as bc

FIRST, SECOND = ("l1", "r1"), ("l2", "r2")
FOLLOWED = bc.RightCensored("t1", "ended1")
VISITS = np.array([0, 0.2, 0.4, 0.7, 1.0, 1.5, np.inf])
TOP_CODE = 2.0


def draw_couples(n):
    """Draw couples whose two times share a shock, in 60 clusters that lie in 6 strata.

    The strata differ in the effect of x, so a variance that ignores them is plainly too large.
    """
    random = np.random.default_rng(11)
    cluster = np.arange(n) % 60
    stratum = cluster // 10
    x = random.normal(size=n).round(2)
    z = random.integers(0, 2, n)
    index = (0.1 + 0.1 * stratum) * x - 0.3 * z + random.normal(0, 0.2, 60)[cluster]
    shocks = random.exponential(size=(3, n)) / (np.array([[0.6], [0.5], [0.3]]) * np.exp(index))
    columns = {
        "cluster": cluster,
        "stratum": stratum,
        "period": random.integers(0, 40, n),
        "weight": random.uniform(0.5, 2, n).round(2),
        "x": x,
        "z": z,
        "y": 1 + index + random.normal(size=n),
        "near_x": x + random.normal(size=n),
        "also_near_x": x + random.normal(size=n),
    }
    for member, time in enumerate(np.minimum(shocks[:2], shocks[2]), 1):
        leaving = random.uniform(0.5, 4, n)
        visit = np.searchsorted(VISITS, time)
        columns[f"l{member}"] = VISITS[visit - 1]
        columns[f"r{member}"] = VISITS[visit]
        columns[f"t{member}"] = np.minimum(time, leaving)
        columns[f"ended{member}"] = time <= leaving
    return pl.DataFrame(columns).with_columns(
        cause=pl.col("ended1") * (1 + pl.col("z")),
        bracketed_cause=pl.col("r1").is_finite() * (1 + pl.col("z")),
        entry=pl.col("t1") * (pl.col("period") % 3) / 4,
    )


COUPLES = draw_couples(600)


def top_coded(rows):
    return rows.with_columns(pl.col("y").clip(upper_bound=TOP_CODE))


def tobit(rows, **options):
    return bc.tobit(top_coded(rows), "y ~ x + z", censored=(None, TOP_CODE), **options)


def gmm(rows, formula="y ~ x + z", **options):
    """Take half of the rows as the refreshment sample, and top-code the others."""
    is_clean = pl.col("period") < 20
    samples = top_coded(rows.filter(~is_clean)), rows.filter(is_clean)
    return bc.gmm(*samples, formula, censored=(None, TOP_CODE), **options)


def on(estimator, *arguments, **settings):
    """Return a function that fits any rows with these arguments and any further options."""
    return lambda rows, **options: estimator(rows, *arguments, **settings | options)


LATE = bc.RightCensored("t1", "ended1", entry="entry")
CURVES = {
    "npmle": on(bc.npmle, FIRST),
    "npmle of pairs": on(bc.npmle, FIRST, SECOND),
    "kaplan-meier": on(bc.npmle, LATE),
    "dabrowska": on(bc.dabrowska, FOLLOWED, bc.RightCensored("t2", "ended2")),
    "incidence": on(bc.cumulative_incidence, FIRST, "bracketed_cause"),
    "aalen-johansen": on(bc.cumulative_incidence, FOLLOWED, "cause"),
}
SINGLE_TIMES = {
    "spline": on(bc.icreg, FIRST, "x + z", df=2),
    "weibull with entry": on(bc.icreg, LATE, "x + z", baseline="weibull"),
    "steps": on(bc.icreg, FIRST, "x + z", baseline="nonparametric"),
    "partial likelihood": on(bc.icreg, FOLLOWED, "x + z", baseline="cox"),
}
PAIRS = {
    "copula": on(bc.copula, FIRST, SECOND, formula="x", baseline="weibull"),
    "gmoph": on(bc.gmoph, FIRST, SECOND, {"first": "x", "second": "x"}),
}
DURATIONS = SINGLE_TIMES | PAIRS
LIKELIHOODS = DURATIONS | {"tobit": tobit}
REGRESSIONS = LIKELIHOODS | {"gmm": gmm}
FITS = CURVES | REGRESSIONS
instrumented_gmm = partial(gmm, formula="y ~ z + [x ~ near_x + also_near_x]")

NEW_ROWS = pl.DataFrame({"x": [-0.5, 1.0], "z": [0, 1]})


def predictions(fit, rows=NEW_ROWS, **options):
    """Return a regression's predictions for some rows, or a few points of a curve, with errors."""
    if isinstance(fit, bc.LikelihoodFit):
        return fit.predict(rows, [0.4, 1.0], **options)
    if isinstance(fit, bc.RegressionFit):
        return fit.predict(rows, **options)
    grids = [[0.4, 1.0]] * len(getattr(fit, "axes", "t"))
    return fit.tidy(*grids, **{"inference": "information"} | options)


def with_jackknife(rows, cluster, stratum):
    """Add the columns rw0, rw1, …: each leaves out a cluster, and its stratum makes up for it."""
    size = pl.col(cluster).n_unique().over(stratum)
    return rows.with_columns(
        pl.when(pl.col(cluster) == left_out)
        .then(0.0)
        .when(pl.col(stratum) == its_stratum)
        .then(pl.col("weight") * size / (size - 1))
        .otherwise("weight")
        .alias(f"rw{left_out}")
        for left_out, its_stratum in sorted(rows.select(cluster, stratum).unique().rows())
    )
