"""Samples for the tests of gmm, and a slow twin that writes out the stacked moments row by row."""

import numpy as np
import polars as pl
from scipy.optimize import least_squares

LIMIT = {"age": (None, "limit")}
TOP = {"y": (None, 2.0)}


def population(n, seed):
    """y = 1 + x + w/2 + u, where x is endogenous, z1 and z2 instrument it, and u is skewed."""
    rng = np.random.default_rng(seed)
    z1, z2, w, shared, own = rng.normal(size=(5, n))
    u = 0.5 * shared + (rng.exponential(size=n) - 1) * (1 + 0.3 * np.abs(w))
    x = 0.7 * z1 + 0.5 * z2 + 0.5 * shared + 0.5 * own
    return pl.DataFrame(
        {
            "y": 1 + x + 0.5 * w + u,
            "v": w - x + u + rng.normal(size=n),
            "x": x,
            "w": w,
            "z1": z1,
            "z2": z2,
            "g": rng.choice(list("abcdefg"), n),
            "town": rng.integers(0, 80, n),
            "count": rng.integers(1, 4, n),
            "weight": rng.uniform(0.3, 3, n),
        }
    )


def censored_pair(n_master=1500, n_refreshment=700):
    master = population(n_master, 1).with_columns(pl.col("y").clip(upper_bound=2))
    return master, population(n_refreshment, 2)


def truncated_pair(n_master=1500, n_refreshment=700):
    return population(n_master, 1).filter(pl.col("y") <= 2), population(n_refreshment, 2)


def stacked(master, refreshment):
    both = pl.concat([master.with_columns(R=0.0), refreshment.with_columns(R=1.0)])
    return both.with_columns(one=1.0)


def matrix(frame, *names):
    return frame.select(names).to_numpy().astype(float)


def estimates(fit):
    return np.array(list(fit.coef.values()))


def errors(fit):
    return np.array(list(fit.se.values()))


def assert_same(fit, other, rtol=1e-8):
    np.testing.assert_allclose(estimates(fit), estimates(other), rtol=rtol, atol=1e-11)
    np.testing.assert_allclose(fit.vcov, other.vcov, rtol=10 * rtol, atol=1e-13)


def two_step(rho, first, weights=None, clusters=None):
    """The second step of GMM on the n × q moments rho(point): the point, its covariance and J."""

    def weighted(point):
        return rho(point) if weights is None else rho(point) * weights[:, None]

    def variance(point):
        rows = weighted(point)
        if clusters is not None:
            rows = np.array([rows[clusters == label].sum(axis=0) for label in np.unique(clusters)])
        return rows.T @ rows

    root = np.linalg.inv(np.linalg.cholesky(variance(first)))
    found = least_squares(
        lambda point: root @ weighted(point).sum(axis=0),
        first,
        jac="3-point",
        xtol=1e-15,
        ftol=1e-15,
        gtol=1e-12,
    )
    influence = np.linalg.pinv(found.jac) @ root
    return found.x, influence @ variance(found.x) @ influence.T, 2 * found.cost


def two_stage(y, x, z, weights):
    fitted = z @ np.linalg.solve((z.T * weights) @ z, (z.T * weights) @ x)
    return np.linalg.solve((fitted.T * weights) @ x, (fitted.T * weights) @ y)
