"""The default spline on hazards that are hard to follow, and on healthy ones.

    python benches/awkward_baselines.py [samples] [part of a design's name]

For each design it prints the share of samples that warn, the share in which the spline grew, and
the coverage of the coefficient and of the predicted survival at the hardest times.
"""

from functools import partial
from typing import NamedTuple

import numpy as np
import polars as pl
from scipy import stats

import bicens as bc
from awkward import covers, main
from bicens._margins.splines.knots import baseline_times
from bicens._margins.splines.spline import spline_in

EFFECT = 0.5
GRID = np.geomspace(1e-9, 1e4, 30_001)


class Law(NamedTuple):
    """A baseline's cumulative hazard on GRID, with its study's length and its hardest times."""

    hazards: np.ndarray
    end: float
    times: tuple
    visits: tuple

    def survival(self, time):
        return np.exp(-np.interp(time, GRID, self.hazards))


def piecewise(breaks, rates):
    """Return the cumulative hazard of rates that are constant between the breaks."""
    edges = np.r_[0, breaks, GRID[-1]]
    return np.interp(GRID, edges, np.r_[0, np.cumsum(np.diff(edges) * rates)])


YEARLY = tuple(range(1, 11))
AWKWARD = {
    # 14% die in the first month, and few in the rest of the year.
    "operation": Law(
        piecewise([1 / 12, 1], [1.8, 0.033, 0.1]),
        10,
        (1 / 12, 1, 5),
        (1 / 52, 1 / 12, 0.25, 0.5, *YEARLY),
    ),
    "bathtub": Law(
        0.2 * -np.expm1(-GRID / 0.2) + 0.005 * GRID + (GRID / 9) ** 8,
        10,
        (0.5, 5, 8),
        (0.1, 0.25, 0.5, *YEARLY),
    ),
    "late": Law(piecewise([6], [0.015, 0.6]), 10, (3, 6, 7), YEARLY),
}
HEALTHY = {
    "Weibull": Law((GRID / 6) ** 1.5, 10, (1, 3, 7), YEARLY),
    "hump": Law(np.log1p((GRID / 4) ** 3), 10, (2, 4, 7), YEARLY),
    "log-normal": Law(-stats.norm.logsf(np.log(GRID / 4)), 10, (1, 3, 7), YEARLY),
    "Gompertz": Law(0.1 * np.expm1(0.35 * GRID.clip(max=100)), 10, (1, 4, 7), YEARLY),
}


def draw(law, n, seen, rng, *, skewed=False, family=1, entry=False):
    """Draw n rows. Those of one family of rows are joined by Clayton's copula, with τ = 1/3."""
    x = rng.lognormal(size=n) / 2 if skewed else rng.binomial(1, 0.5, n)
    exposure = rng.exponential(size=n)
    if family > 1:
        exposure = np.log1p(exposure / rng.exponential(size=n // family).repeat(family))
    event = np.interp(exposure / np.exp(EFFECT * x), law.hazards, GRID)
    leaving = rng.uniform(0.3, 1.5, n).clip(max=1) * law.end
    if seen in ("censored", "days"):
        if seen == "days":
            event, leaving = np.ceil(np.array([event, leaving]) * 365) / 365
        left = np.minimum(event, leaving)
        right = np.where(event <= leaving, event, np.inf)
    else:
        visits = np.tile(np.array(law.visits, float), (n, 1))
        if seen == "visits":
            visits *= rng.uniform(0.7, 1.3, visits.shape)
        came = (rng.random(visits.shape) < 0.85) & (visits <= leaving[:, None])
        left = np.where(came & (visits < event[:, None]), visits, 0).max(axis=1)
        right = np.where(came & (visits >= event[:, None]), visits, np.inf).min(axis=1)
    rows = pl.DataFrame({"left": left, "right": right, "x": x, "id": np.arange(n) // family})
    if entry:
        entries = rng.uniform(-0.5, 0.5, n).clip(0) * law.end
        return rows.with_columns(entry=entries).filter(left > entries)
    return rows


def has_grown(fit):
    """Say whether any baseline differs from the one that the number of events alone gives."""
    fitted = fit._fitted
    for baseline in baseline_times(fitted.units, fitted.model.n_margins):
        spline = spline_in(fitted.model, baseline.block)
        if not np.array_equal(spline.knots, baseline.first_spline(None, spline.origin).knots):
            return True
    return False


def design(law, n, seen, variant, seed):
    rng = np.random.default_rng(seed)
    family = {"copula": 2, "20 clusters": n // 20}.get(variant, 1)
    rows = draw(
        law, n, seen, rng, skewed=variant == "skewed", family=family, entry=variant == "entry"
    )
    time = bc.Interval("left", "right", entry="entry" if variant == "entry" else None)
    options = {"cluster": "id"} if family > 1 else {}
    if variant == "weights":
        rows = rows.with_columns(w=rng.lognormal(0, 0.6, n))
        options = {"weights": "w", "weight_type": "sampling"}
    if variant == "strata":
        rows = rows.with_columns(site=np.arange(n) % 4)
        options = {"baseline_by": "site"}
    person = {"x": [0], "site": [0]}
    if variant == "copula":
        fit = bc.copula(rows, time, formula="x", pair="id", family="clayton")
        predicted = fit.predict(person, first=list(law.times))
    else:
        fit = bc.icreg(rows, time, "x", **options)
        predicted = fit.predict(person, list(law.times))
    outcomes = {"grows": has_grown(fit), "x": covers(fit.tidy(), EFFECT)}
    for at, when in enumerate(law.times):
        outcomes[f"S({when:.2g})"] = covers(predicted[at], law.survival(when))
    return outcomes


def designs():
    plain = [(200, "censored", ""), (1000, "censored", ""), (1000, "visits", "")]
    variants = ("strata", "entry", "weights", "20 clusters", "copula")
    chosen = [(name, *it) for name in AWKWARD for it in plain]
    chosen += [("operation", 400, "censored", variant) for variant in variants]
    chosen += [(name, *it) for name in HEALTHY for it in (plain[0], plain[2])]
    others = [(50, "visits", ""), (1000, "days", ""), (1000, "schedule", "")]
    others += [(400, "censored", variant) for variant in ("skewed", *variants)]
    chosen += [("Weibull", *it) for it in others]
    found = {}
    for name, n, seen, variant in chosen:
        kind = "awkward" if name in AWKWARD else "healthy"
        label = f"{kind} {name}, {n} {seen} {variant}".strip()
        found[label] = partial(design, (AWKWARD | HEALTHY)[name], n, seen, variant)
    return found


if __name__ == "__main__":
    main(designs())
