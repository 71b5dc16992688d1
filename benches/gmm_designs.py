"""Designs for gmm_awkward.py. Each draws its sizes, shares and shapes afresh for every sample."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import polars as pl

import bicens as bc

Rng = np.random.Generator
Y = pl.col("y")


@dataclass(frozen=True)
class Trial:
    """A model of y = 1 + x/2 + d/2 + error, and how to draw its rows."""

    n_master: int
    n_clean: int
    hidden: float
    """About this share of the rows lies beyond the limit."""
    skewed: bool
    """Errors are skewed and heteroskedastic, except for tobit, whose model needs them normal."""
    share: float
    """The share of rows with d = 1; or of clusters, if there are any."""
    formula: str = "y ~ x + d"
    judged: dict[str, float] = field(default_factory=lambda: {"x": 0.5, "d": 0.5})
    options: dict[str, Any] = field(default_factory=dict)
    n_clusters: int = 0
    unevenness: float = 0
    """The standard deviation of the logarithm of the clusters' sizes."""
    n_noise: int = 0
    """Regressors or instruments z0, z1, … that do not enter the outcome."""
    change: Callable[[pl.DataFrame, Rng], pl.DataFrame] = lambda frame, _: frame
    record: Callable[[pl.DataFrame, Rng], pl.DataFrame] = lambda frame, _: frame
    """Applied to the master once it is censored."""


def between(rng: Rng, low: float, high: float) -> float:
    return float(np.exp(rng.uniform(np.log(low), np.log(high))))


def whole(rng: Rng, low: int, high: int) -> int:
    return int(between(rng, low, high + 1))


def people(trial: Trial, rng: Rng) -> pl.DataFrame:
    n = trial.n_master + trial.n_clean
    x, error = rng.standard_normal((2, n))
    d, town = rng.random(n) < trial.share, np.zeros(n, dtype=int)
    if trial.skewed:
        error = (rng.gamma(4, 0.5, n) - 2) * (0.8 + 0.4 * (x > 0))
    if count := trial.n_clusters:
        sizes = rng.lognormal(0, trial.unevenness, count)
        town = rng.choice(count, n, p=sizes / sizes.sum())
        d, alike = town < max(round(trial.share * count), 1), rng.uniform(0, 0.3)
        error = np.sqrt(1 - alike) * error + np.sqrt(alike) * rng.standard_normal(count)[town]
    noise = {f"z{j}": rng.standard_normal(n) for j in range(trial.n_noise)}
    columns = {"x": x, "d": d.astype(int), "town": town, "error": error, **noise}
    frame = trial.change(pl.DataFrame(columns), rng)
    return frame.with_columns(y=1 + 0.5 * pl.col("x") + 0.5 * pl.col("d") + pl.col("error"))


def fit(trial: Trial, estimator: str, rng: Rng) -> Any:
    trial = replace(trial, skewed=trial.skewed and estimator != "tobit")
    # The limits are set from other rows, and vary with the year.
    top = people(replace(trial, n_master=500, n_clean=0), rng)["y"].quantile(1 - trial.hidden)
    frame = people(trial, rng)
    frame = frame.with_columns(limit=top + 0.0617 * pl.Series(rng.integers(-2, 3, frame.height)))
    master, clean = frame.head(trial.n_master), frame.tail(trial.n_clean)
    limits = {"y": (None, "limit")}
    if estimator == "truncated":
        master = master.filter(pl.col("limit") >= Y)
        return bc.gmm(master, clean, trial.formula, truncated=limits, **trial.options)
    master = master.with_columns(top=pl.col("limit") <= Y, y=pl.min_horizontal("y", "limit"))
    master = trial.record(master, rng)
    if estimator == "tobit":
        return bc.tobit(master, trial.formula, censored=limits, **trial.options)
    return bc.gmm(master, clean, trial.formula, censored=limits, **trial.options)


def healthy(rng: Rng) -> Trial:
    sizes = whole(rng, 2000, 4000), whole(rng, 1000, 2000)
    return Trial(*sizes, rng.uniform(0.15, 0.5), bool(rng.integers(2)), rng.uniform(0.25, 0.75))


def clustered(rng: Rng, count: int, share: float, unevenness: float) -> Trial:
    shape = {"n_clusters": count, "share": share, "unevenness": unevenness}
    return replace(healthy(rng), options={"cluster": "town"}, **shape)


def weighted(rng: Rng, spread: float, kind: str | None, rounded: bool = False) -> Trial:
    def change(frame: pl.DataFrame, rng: Rng) -> pl.DataFrame:
        weights = 1000 * rng.lognormal(0, spread, frame.height)
        return frame.with_columns(w=np.ceil(weights) if rounded else weights)

    return replace(healthy(rng), change=change, options={"weights": "w", "weight_type": kind})


def with_noise(trial: Trial, count: int, **options: Any) -> Trial:
    formula = " + ".join([trial.formula, *(f"z{j}" for j in range(count))])
    judged = trial.judged | {f"z{j}": 0.0 for j in range(count)}
    return replace(
        trial, formula=formula, judged=judged, n_noise=count, options=trial.options | options
    )


def instrumented(trial: Trial, rng: Rng, count: int, strength: float) -> Trial:
    """`strength` is about the first-stage F in the refreshment sample alone."""
    names, endogeneity = [f"z{j}" for j in range(count)], rng.uniform(0.2, 0.8)
    moved = pl.sum_horizontal(names) * np.sqrt(strength / trial.n_clean)
    x = moved + endogeneity * pl.col("error") + np.sqrt(1 - endogeneity**2) * pl.col("x")
    formula = f"y ~ d + [x ~ {' + '.join(names)}]"
    return replace(trial, formula=formula, n_noise=count, change=lambda it, _: it.with_columns(x=x))


def two_endogenous(rng: Rng, apart: float) -> Trial:
    """The instruments move x and d alike, but for `apart`."""

    def change(frame: pl.DataFrame, rng: Rng) -> pl.DataFrame:
        both, error = pl.sum_horizontal("z0", "z1", "z2") / 2, pl.col("error") / 2
        own = pl.Series(rng.standard_normal(frame.height))
        return frame.with_columns(
            x=both + error + pl.col("x"), d=both + apart * pl.col("z0") - error + own
        )

    return replace(healthy(rng), formula="y ~ [x + d ~ z0 + z1 + z2]", n_noise=3, change=change)


def rare_level(rng: Rng) -> Trial:
    trial = replace(healthy(rng), share=between(rng, 0.002, 0.15), formula="y ~ x + C(d)")
    return replace(trial, judged={"C(d)[T.1]": 0.5})


def recorded(rng: Rng, value: pl.Expr, **options: Any) -> Trial:
    return replace(healthy(rng), record=lambda it, _: it.with_columns(y=value), options=options)


def rounded_down(rng: Rng) -> Trial:
    """One year's top-code survives the rounding, so that some rows are still at their limit."""
    scale, survives = 10 ** int(rng.integers(1, 4)), pl.col("limit").max() == Y
    return recorded(rng, pl.when(survives).then(Y).otherwise((Y * scale).floor() / scale))


def replaced(rng: Rng) -> Trial:
    return recorded(rng, Y + rng.uniform(-0.1, 1) * pl.col("top"), censored_flag="top")


def wrong_scale(rng: Rng) -> Trial:
    limit = pl.col("limit").exp()
    return replace(healthy(rng), record=lambda master, _: master.with_columns(limit))


def on_d(trial: Trial) -> Trial:
    return replace(trial, judged={"d": 0.5})


def long_tailed(frame: pl.DataFrame, rng: Rng) -> pl.DataFrame:
    return frame.with_columns((pl.col("x") * rng.uniform(0.5, 1.2)).exp())


ALL, GMM = ("censored", "truncated", "tobit"), ("censored", "truncated")
CENSORING = ("censored", "tobit")
Designs = dict[str, tuple[tuple[str, ...], Callable[[Rng], Trial]]]

HEALTHY: Designs = {
    "plain": (ALL, healthy),
    "clusters": (CENSORING, lambda r: clustered(r, whole(r, 40, 200), r.uniform(0.3, 0.7), 0.3)),
    "survey": (CENSORING, lambda r: weighted(r, r.uniform(0.2, 0.6), "sampling")),
    "augment": (("censored",), lambda r: with_noise(healthy(r), whole(r, 1, 2), augment=True)),
    "instruments": (("censored",), lambda r: two_endogenous(r, r.uniform(0.5, 1))),
}
AWKWARD: Designs = {
    "small": (
        ALL,
        lambda r: replace(healthy(r), n_master=whole(r, 20, 400), n_clean=whole(r, 60, 500)),
    ),
    "rare-level": (ALL, rare_level),
    "long-tailed-x": (
        CENSORING,
        lambda r: replace(healthy(r), change=long_tailed, judged={"x": 0.5}),
    ),
    "many-terms": (
        CENSORING,
        lambda r: with_noise(
            replace(healthy(r), n_master=whole(r, 100, 2000), n_clean=whole(r, 150, 1000)),
            whole(r, 4, 20),
        ),
    ),
    "augment-few-hidden": (
        ("censored",),
        lambda r: with_noise(
            replace(healthy(r), n_master=whole(r, 4000, 15000), n_clean=whole(r, 150, 2000)),
            whole(r, 1, 15),
            augment=True,
        ),
    ),
    "few-clusters": (CENSORING, lambda r: clustered(r, whole(r, 6, 40), 0.5, 0.3)),
    "few-treated-clusters": (
        CENSORING,
        lambda r: on_d(clustered(r, 80, whole(r, 1, 25) / 80, 0.3)),
    ),
    "uneven-clusters": (
        CENSORING,
        lambda r: clustered(r, whole(r, 25, 150), 0.5, r.uniform(0.8, 1.6)),
    ),
    "clustered-augment": (
        ("censored",),
        lambda r: with_noise(
            clustered(r, whole(r, 25, 200), 0.5, 0.3), whole(r, 1, 8), augment=True
        ),
    ),
    "uneven-weights": (ALL, lambda r: weighted(r, r.uniform(1, 2), "sampling")),
    "weights-as-counts": (CENSORING, lambda r: weighted(r, 0.5, None, bool(r.integers(2)))),
    "weak-instruments": (
        ("censored",),
        lambda r: replace(
            instrumented(healthy(r), r, whole(r, 1, 10), between(r, 1, 60)), judged={"x": 0.5}
        ),
    ),
    "jointly-weak": (("censored",), lambda r: two_endogenous(r, between(r, 0.02, 0.5))),
    "rounded-top-code": (CENSORING, rounded_down),
    "flagged-top-code": (CENSORING, replaced),
    "float32": (CENSORING, lambda r: recorded(r, Y.cast(pl.Float32))),
    "wrong-scale": (CENSORING, wrong_scale),
}
