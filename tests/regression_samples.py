"""One small fit of every kind of regression on durations, for the tests of what they share."""

from functools import cache
from typing import NamedTuple

import numpy as np
import polars as pl

import bicens as bc

VISITS = ("left", "right")


def eyes(*, exact=False, n=120):
    return bc.simulate.eyes(n, seed=3, exact=exact)[0]


def in_wide_form(rows):
    first, second = (rows.gather_every(2, start) for start in (0, 1))
    return first.with_columns(left2=second["left"], right2=second["right"], z2=second["z"])


def shocks(n=300):
    """Draw Marshall–Olkin pairs that are seen in whole periods, up to the third."""
    random = np.random.default_rng(5)
    x = random.integers(0, 2, n)
    z = random.integers(-1, 2, n)
    times = random.exponential(size=(3, n)) / (0.3 * np.exp(0.5 * x - 0.3 * z))
    columns = {"x": x, "z": z}
    for suffix, own in (("", times[0]), ("2", times[1])):
        left = np.minimum(np.floor(np.minimum(own, times[2])), 3)
        columns |= {f"left{suffix}": left, f"right{suffix}": np.where(left < 3, left + 1, np.inf)}
    return pl.DataFrame(columns)


class Kind(NamedTuple):
    rows: object
    estimate: object
    """A function of the rows and further options, which returns the fit."""
    axes: tuple[str, ...] = ("at",)
    """The keyword of `predict` for the time of each margin."""


def _icreg(**own):
    return lambda rows, formula="x + z", **more: bc.icreg(rows, VISITS, formula, **own, **more)


def _long_copula(rows, formula="x + z", **options):
    return bc.copula(rows, VISITS, formula=formula, pair="id", baseline="weibull", **options)


def _wide_copula(rows, formula="x + z", **options):
    times = (VISITS, ("left2", "right2"))
    return bc.copula(rows, *times, formula=formula, baseline="weibull", **options)


def _gmoph(rows, formula="x + z", **options):
    return bc.gmoph(rows, VISITS, ("left2", "right2"), formula, **options)


BOTH = ("first", "second")
KINDS = {
    "weibull": Kind(eyes(), _icreg(baseline="weibull")),
    "spline odds": Kind(eyes(exact=True), _icreg(link="po")),
    "cox": Kind(eyes(exact=True), _icreg(baseline="cox")),
    "steps": Kind(eyes(), _icreg(baseline="nonparametric")),
    "long copula": Kind(eyes(), _long_copula, ("first",)),
    "wide copula": Kind(in_wide_form(eyes(n=200)), _wide_copula, BOTH),
    "gmoph": Kind(shocks(), _gmoph, BOTH),
}


@cache
def fitted(name):
    return KINDS[name].estimate(KINDS[name].rows)


def predicted(name, fit, rows, time, margin=0, **options):
    """Return one margin's predictions, whatever the estimator calls its time."""
    return fit.predict(rows, **{KINDS[name].axes[margin]: time}, **options)["estimate"].to_numpy()
