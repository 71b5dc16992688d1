"""A slow, direct version of the nonparametric MLE's parts, written from the definitions."""

import itertools

import numpy as np
import polars as pl
from scipy.optimize import brentq, linprog, minimize

INF = np.inf


def times(axes=2):
    return [(f"l{axis + 1}", f"r{axis + 1}") for axis in range(axes)]


def tied_rows(seed, rows=12, axes=2, values=5):
    """Small whole-number limits with every kind of censoring, and many ties."""
    rng = np.random.default_rng(seed)
    columns = {}
    for left_name, right_name in times(axes):
        left, right = np.sort(rng.integers(0, values, (2, rows)), axis=0).astype(float)
        columns[left_name] = np.where(rng.random(rows) < 0.2, -INF, left)
        columns[right_name] = np.where(rng.random(rows) < 0.2, INF, right)
    return pl.DataFrame(columns)


def holds(left, right, t, closed="right"):
    """Intervals × times."""
    left, right = np.asarray(left)[:, None], np.asarray(right)[:, None]
    closed = np.broadcast_to(np.asarray(closed), len(left))[:, None]
    at_left = np.isin(closed, ["left", "both"]) | (left == right)
    at_right = np.isin(closed, ["right", "both"]) | (left == right)
    return ((t > left) | ((t == left) & at_left)) & ((t < right) | ((t == right) & at_right))


def probes(frame, axis):
    """Every finite limit of an axis, and a time between and beyond them."""
    limits = np.unique(frame.select(times(axis + 1)[axis]).to_numpy())
    limits = np.append(limits[np.isfinite(limits)], 0.0)
    limits = np.unique(limits)
    return np.unique(np.r_[limits, (limits[1:] + limits[:-1]) / 2, limits[0] - 1, limits[-1] + 1])


def axes_of(frame):
    return sum(name[0] == "l" and name[1:].isdigit() for name in frame.columns)


def lattice(frame):
    """Points × axes: one point in every piece of the space that the rows cut out."""
    return np.array(list(itertools.product(*(probes(frame, a) for a in range(axes_of(frame))))))


def incidence(frame, points, closed="right"):
    """Rows × points."""
    each = [
        holds(frame[left], frame[right], points[:, axis], closed)
        for axis, (left, right) in enumerate(times(axes_of(frame)))
    ]
    return np.all(each, axis=0)


def region_incidence(regions, points):
    """Regions, as `masses()` or `maximal_intersections` gives them, × points."""
    each = [
        holds(*(regions[f"t{a + 1}_{part}"] for part in ("left", "right")), points[:, a],
              regions[f"t{a + 1}_closed"].to_list())
        for a in range(points.shape[1])
    ]  # fmt: skip
    return np.all(each, axis=0)


def maximal_sets(frame, closed="right"):
    """Each maximal intersection as the set of lattice points in it."""
    holders = incidence(frame, lattice(frame), closed).T
    cliques = np.unique(holders, axis=0)
    maximal = [c for c in cliques if (cliques >= c).all(axis=1).sum() == 1]
    return {frozenset(np.flatnonzero((holders == clique).all(axis=1))) for clique in maximal}


def inner_points(regions, axes):
    """A point inside each region."""
    columns = []
    for axis in range(1, axes + 1):
        left, right = (regions[f"t{axis}_{side}"].to_numpy() for side in ("left", "right"))
        left = np.where(np.isfinite(left), left, np.minimum(right, 0) - 1)
        right = np.where(np.isfinite(right), right, np.maximum(left, 0) + 1)
        columns.append((left + right) / 2)
    return np.column_stack(columns)


def row_probabilities(frame, fit, closed="right"):
    masses = fit.masses()
    return (
        incidence(frame, inner_points(masses, axes_of(frame)), closed) @ masses["mass"].to_numpy()
    )


def certificate(frame, fit, weights=None, closed="right"):
    """The log-likelihood and optimality gap of a fit's masses, on one or two axes of any size."""
    weights = np.ones(frame.height) if weights is None else np.asarray(weights, float)
    probabilities = row_probabilities(frame, fit, closed)
    pulls = weights / weights.sum() / probabilities
    if axes_of(frame) == 2:
        x, y = (
            holds(frame[a], frame[b], probes(frame, i), closed) for i, (a, b) in enumerate(times())
        )
        gradient = (x.T * pulls) @ y
    else:
        gradient = pulls @ incidence(frame, lattice(frame), closed)
    return weights @ np.log(probabilities), gradient.max() - 1


def bounds(frame, fit, t, of="survival"):
    """The range of the function at `t` over all distributions with the fit's row probabilities."""
    points = lattice(
        pl.concat([frame, pl.DataFrame([np.repeat(t, 2).tolist()], frame.schema, orient="row")])
    )
    inside = ((points > t) if of == "survival" else (points <= t)).all(axis=1).astype(float)
    equations = np.vstack([incidence(frame, points), np.ones(len(points))])
    targets = np.append(row_probabilities(frame, fit), 1.0)
    return [s * linprog(s * inside, A_eq=equations, b_eq=targets).fun for s in (1, -1)]


def likelihood_interval(frame, t, of="survival", cut=1.920729410347):
    """The range of the function at `t` over all distributions within `cut` of the maximum.

    A column `entry` makes each row conditional on outliving it.
    """
    limits = frame.select(pl.col("^[lr][0-9]$"))
    extra = [np.repeat(t, 2).tolist()]
    if "entry" in frame.columns:
        extra += [[entry, entry] for entry in frame["entry"]]
    points = lattice(pl.concat([limits, pl.DataFrame(extra, limits.schema, orient="row")]))
    entry = frame["entry"].to_numpy() if "entry" in frame.columns else np.full(frame.height, -INF)
    points = points[points[:, 0] > entry.min()]
    seen = points[:, 0] > entry[:, None]
    inside = ((points > t) if of == "survival" else (points <= t)).all(axis=1)
    kinds = np.unique(np.vstack([incidence(limits, points) & seen, seen, inside]), axis=1) * 1.0
    rows, seen, inside = kinds[: frame.height], kinds[frame.height : -1], kinds[-1]

    def loglik(masses):
        return np.log(np.maximum(rows @ masses, 1e-300) / (seen @ masses)).sum()

    def slopes(masses):
        return rows.T @ (1 / np.maximum(rows @ masses, 1e-12)) - seen.T @ (1 / (seen @ masses))

    def best(share=None):
        """The highest log-likelihood with this much mass in the orthant, and that mass."""
        sums, totals = np.ones((1, len(inside))), np.ones(1)
        if share is not None:
            sums, totals = np.array([inside, 1 - inside]), np.array([share, 1 - share])
        # Each group's masses are its total times parts that sum to one, which keeps the scale.
        scale = totals @ sums
        found = minimize(
            lambda parts: -loglik(parts * scale) / len(rows),
            (1 / sums.sum(axis=1)) @ sums,
            jac=lambda parts: -slopes(parts * scale) * scale / len(rows),
            bounds=[(1e-13, 1)] * len(inside),
            constraints={
                "type": "eq",
                "fun": lambda parts: sums @ parts - 1,
                "jac": lambda _: sums,
            },
            method="SLSQP",
            options={"ftol": 1e-12, "maxiter": 500},
        )
        return loglik(found.x * scale), inside @ (found.x * scale)

    highest, estimate = best()

    def limit(end):
        if best(end)[0] >= highest - cut:
            return round(end)
        start = np.clip(estimate, 1e-7, 1 - 1e-7)
        return brentq(lambda share: best(share)[0] - highest + cut, start, end, xtol=1e-8)

    return limit(1e-7), limit(1 - 1e-7)


def kaplan_meier(time, event, at, entry=None, weights=None):
    """The product-limit estimate and Greenwood's standard error at the times `at`."""
    entry = np.full(len(time), -INF) if entry is None else entry
    weights = np.ones(len(time)) if weights is None else weights
    steps = np.unique(time[event])
    risk = np.array([weights[(entry < t) & (time >= t)].sum() for t in steps])
    ended = np.array([weights[event & (time == t)].sum() for t in steps])
    past = steps <= np.asarray(at)[:, None]
    survival = np.where(past, 1 - ended / risk, 1).prod(axis=1)
    terms = ended / risk / np.where(risk > ended, risk - ended, INF)
    return survival, survival * np.sqrt(past @ terms)


def right_censored(seed, rows=60, decimals=1):
    rng = np.random.default_rng(seed)
    true, censoring = np.round(rng.exponential(size=(2, rows)) + 0.1, decimals)
    return np.minimum(true, censoring), true <= censoring
