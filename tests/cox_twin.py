"""A slow twin of the Cox model: the textbook sums, one event at a time."""

import numpy as np
from scipy import optimize


def steps(rows, predictors, weights, ties):
    """Yields each event time's stratum, time, term of the likelihood and step of the hazard."""
    start, time, event, strata = (rows[it].to_numpy() for it in ("start", "time", "event", "s"))
    risks = weights * np.exp(predictors)
    for stratum, now in sorted(set(zip(strata[event], time[event], strict=True))):
        at_risk = (strata == stratum) & (start < now) & (time >= now)
        ending = at_risk & event & (time == now)
        shares = np.arange(ending.sum()) / ending.sum() * (ties == "efron")
        remaining = risks[at_risk].sum() - shares * risks[ending].sum()
        each = weights[ending].mean()
        term = weights[ending] @ predictors[ending] - each * np.log(remaining).sum()
        yield stratum, now, term, each * (1 / remaining).sum()


def loglik(rows, predictors, weights, ties):
    return sum(term for _, _, term, _ in steps(rows, predictors, weights, ties))


def coefficient(rows, weights, ties):
    """That of the one covariate x, from a complex step's exact slope."""
    x = rows["x"].to_numpy()
    slope = lambda beta: loglik(rows, (beta + 1e-30j) * x, weights, ties).imag  # noqa: E731
    return optimize.brentq(slope, -4, 4, xtol=1e-14)


def hazards(rows, weights, ties, x, stratum, times):
    """The cumulative hazards of one row, after a fit with these weights."""
    beta = coefficient(rows, weights, ties)
    found = np.array(list(steps(rows, beta * rows["x"].to_numpy(), weights, ties)))
    own = found[found[:, 0] == stratum]
    return np.exp(beta * x) * np.array([own[own[:, 1] <= it, 3].sum() for it in times])
