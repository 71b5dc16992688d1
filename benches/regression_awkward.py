"""Whether `icreg` and `copula` converge without help on awkward designs.

Usage: python benches/regression_awkward.py [samples of each design]
"""

import sys
import warnings
from collections import Counter
from functools import partial

import numpy as np
import polars as pl

import bicens as bc

TIME = ("left", "right")
LIMITS = pl.col("left", "right")
FAMILIES = ("clayton", "frank", "gumbel", "joe", "gaussian", "bb1")


def eyes(seed, n=300, **options):
    return bc.simulate.eyes(n, seed, **options)[0]


def on_grid(frame, step, last):
    left = (pl.col("left") / step).floor().clip(upper_bound=last) * step
    ended = pl.col("right").is_finite() & (left < last * step)
    return frame.with_columns(left=left, right=pl.when(ended).then(left + step))


def inspected_once(seed):
    frame = eyes(seed, exact=True)
    visit = pl.lit(np.random.default_rng(seed).uniform(0.05, 0.5, frame.height))
    ended = pl.col("right") <= visit
    return frame.with_columns(left=pl.when(~ended).then(visit), right=pl.when(ended).then(visit))


def entering_late(seed, exact):
    frame = eyes(seed, 600, exact=exact).with_columns(LIMITS * 10 + 60)
    entry = np.random.default_rng(seed).uniform(60, 75, frame.height // 2).repeat(2)
    return frame.with_columns(entry=entry).filter(
        (pl.col("left") > pl.col("entry")).all().over("id")
    )


def mixed(seed):
    exact, bracketed = eyes(seed, exact=True), eyes(seed)
    kind = pl.lit(np.random.default_rng(seed).integers(0, 5, exact.height))
    return exact.with_columns(
        pl.when(kind < 2).then(it).when(kind < 4).then(bracketed[it]).alias(it) for it in TIME
    )


DESIGNS = {
    "raw covariates": lambda s: eyes(s).with_columns(
        z=2000 + 1e-3 * pl.col("z"), x=1e6 * pl.col("x")
    ),
    "seconds": lambda s: eyes(s).with_columns(LIMITS * 3e7),
    "ages": lambda s: eyes(s).with_columns(LIMITS * 5 + 60),
    "exact ages": lambda s: eyes(s, exact=True).with_columns(LIMITS * 5 + 60),
    "entry, bracketed": partial(entering_late, exact=False),
    "entry, exact": partial(entering_late, exact=True),
    "three visits": lambda s: on_grid(eyes(s, exact=True), 0.5, 3),
    "two visits": lambda s: on_grid(eyes(s, exact=True), 0.5, 2),
    "days": lambda s: on_grid(eyes(s, exact=True), 1 / 3650, 20000),
    "current status": inspected_once,
    "mixed and missing": mixed,
    "30 pairs": partial(eyes, n=30),
    "hump": partial(eyes, baseline="hump", exact=True),
    "independent": partial(eyes, family="independent"),
    "independent, exact": partial(eyes, family="independent", exact=True),
    "tau = -0.6": partial(eyes, family="frank", theta=-8),
    "tau = -0.95": partial(eyes, family="frank", theta=-78, exact=True),
    "tau = 0.95": partial(eyes, theta=38),
    "tau = 0.95, exact": partial(eyes, theta=38, exact=True),
}


def fits(frame):
    time = bc.Interval(*TIME, entry="entry" if "entry" in frame.columns else None)
    for link in ("ph", "po", "probit"):
        for baseline in ("linear", "spline", "nonparametric"):
            yield (
                f"{link} {baseline}",
                partial(bc.icreg, frame, time, "x + z", link=link, baseline=baseline),
            )
    for family in FAMILIES:
        yield family, partial(bc.copula, frame, time, formula="x + z", pair="id", family=family)


def main(n_samples):
    warnings.simplefilter("ignore")
    for name, draw in DESIGNS.items():
        failures, most = Counter(), 0
        for seed in range(n_samples):
            for model, estimate in fits(draw(seed)):
                try:
                    fit = estimate()
                except bc.DataError:
                    failures[f"{model} (refused)"] += 1
                    continue
                if not fit.converged or not np.isfinite(fit.vcov).all():
                    failures[model] += 1
                most = max(most, fit.glance()["n_iter"].item())
        print(f"{name:20} most steps {most:3}  {dict(failures) or ''}", flush=True)


if __name__ == "__main__":
    main(int(sys.argv[1]) if sys.argv[1:] else 10)
