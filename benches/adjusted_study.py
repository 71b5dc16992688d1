"""How often the intervals of adjusted estimates and their contrasts cover the truth.

Usage: python benches/adjusted_study.py [samples] [part of a design's name]

Each sample is `simulate.eyes`, in which S(t | x, z) = exp(−(t / 2)^1.5 exp(0.5 x − 0.3 z)) and z is
standard normal. The truths are integrals of that over z.
"""

from functools import partial

import numpy as np
from scipy import integrate

import bicens as bc
from awkward import covers, main

ARMS = {"x": [0, 1]}
TIME = 1.5
HORIZON = 2.0


def true_survival(time, x):
    z, weights = np.polynomial.hermite_e.hermegauss(60)
    curves = np.exp(-((time / 2) ** 1.5) * np.exp(0.5 * x - 0.3 * z))
    return weights @ curves / weights.sum()


SURVIVAL = np.array([true_survival(TIME, x) for x in (0, 1)])
MEANS = np.array([integrate.quad(true_survival, 0, HORIZON, args=(x,))[0] for x in (0, 1)])


def design(seed, *, baseline, exact):
    eyes, _ = bc.simulate.eyes(200, seed, exact=exact)
    fit = bc.icreg(eyes, ("left", "right"), "x + z", baseline=baseline, cluster="id")
    risks = 1 - SURVIVAL
    difference = fit.adjusted(ARMS, TIME, contrast="difference")
    risk_ratio = fit.adjusted(ARMS, TIME, of="risk", contrast="ratio")
    in_means = fit.adjusted(ARMS, of="mean", upto=HORIZON, contrast="difference")
    return {
        "survival": covers(fit.adjusted({"x": 1}, TIME), SURVIVAL[1]),
        "its difference": covers(difference, SURVIVAL[1] - SURVIVAL[0]),
        "risk ratio": covers(risk_ratio, risks[1] / risks[0]),
        "difference in means": covers(in_means, MEANS[1] - MEANS[0]),
    }


DESIGNS = {
    "visits, spline": partial(design, baseline="spline", exact=False),
    "visits, cox": partial(design, baseline="cox", exact=False),
    "right-censored, spline": partial(design, baseline="spline", exact=True),
    "right-censored, cox": partial(design, baseline="cox", exact=True),
}

if __name__ == "__main__":
    main(DESIGNS, 1000)
