"""Slow twins of the likelihoods of `icreg` and `copula`: textbook formulas, in many digits."""

from decimal import Decimal, localcontext
from itertools import product

import numpy as np
from scipy import integrate, stats
from scipy.special import ndtr

ONE, STEP = Decimal(1), Decimal("1e-14")


def clayton(u, v, theta):
    return (u**-theta + v**-theta - 1) ** (-1 / theta)


def frank(u, v, theta):
    ends = [(-theta * it).exp() - 1 for it in (u, v, ONE)]
    return -(1 + ends[0] * ends[1] / ends[2]).ln() / theta


def gumbel(u, v, theta):
    return (-(((-u.ln()) ** theta + (-v.ln()) ** theta) ** (1 / theta))).exp()


def joe(u, v, theta):
    a, b = (1 - u) ** theta, (1 - v) ** theta
    return 1 - (a + b - a * b) ** (1 / theta)


def bb1(u, v, theta, delta):
    inner = (u**-theta - 1) ** delta + (v**-theta - 1) ** delta
    return (1 + inner ** (1 / delta)) ** (-1 / theta)


def independent(u, v):
    return u * v


COPULAS = {it.__name__: it for it in (clayton, frank, gumbel, joe, bb1, independent)}
LAWS = {"ph": stats.gumbel_l, "po": stats.logistic, "probit": stats.norm}


def log_copula(family, parameters, first, second):
    """Each member is its survival at its left and right limit. Equal ones take a derivative."""
    if family == "gaussian":
        return np.log(_gaussian(*parameters, first, second))
    with localcontext(prec=100 if max(map(abs, parameters), default=0) > 5 else 55):
        total, scale, sides = Decimal(0), ONE, []
        for larger, smaller in (map(Decimal, first), map(Decimal, second)):
            if larger == smaller:
                larger, scale = larger + STEP, scale * STEP
            sides.append([(larger, 1), (smaller, -1)])
        for (u, one), (v, other) in product(*sides):
            at_edge = u in (0, 1) or v in (0, 1)
            value = u * v if at_edge else COPULAS[family](u, v, *map(Decimal, parameters))
            total += one * other * value
        return float((total / scale).ln())


def _gaussian(rho, first, second):
    if first[0] != first[1] and second[0] == second[1]:
        first, second = second, first
    spread, (high, low) = np.sqrt(1 - rho**2), stats.norm.ppf(second)

    def given(a):
        top, bottom = (high - rho * a) / spread, (low - rho * a) / spread
        if high == low:
            return stats.norm.pdf(top) / spread / stats.norm.pdf(high)
        top, bottom = (-bottom, -top) if bottom > 0 else (top, bottom)
        return ndtr(top) - ndtr(bottom)

    stop, start = stats.norm.ppf(first).clip(-12, 12)
    if start == stop:
        return given(start)
    density = lambda a: given(a) * np.exp(-a * a / 2) / np.sqrt(2 * np.pi)  # noqa: E731
    cuts = np.linspace(start, stop, 12)[1:-1]
    return integrate.quad(density, start, stop, epsabs=0, epsrel=1e-10, points=cuts, limit=200)[0]


def linear_margin(link, shape, scale, shifts, left, right):
    """Survival at both limits, and the log density where they are equal, or else 0."""
    with np.errstate(divide="ignore"):
        levels = shape * np.log(np.array([left, right]).clip(0) / scale) + shifts
        exact = np.asarray(left) == np.asarray(right)
        densities = LAWS[link].logpdf(np.where(exact, levels[0], 0)) + np.log(
            shape / np.array(left)
        )
    return LAWS[link].sf(levels).T, np.where(exact, densities, 0)
