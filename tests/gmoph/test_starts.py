import warnings

import numpy as np
import pytest
from scipy.optimize import minimize

import bicens as bc
from bicens._gmoph import starts
from gmoph_twin import BREAKS, TIMES, shocks


def weak_shock(seed):
    return shocks(150, seed=seed, continuous=1, common=0.1)


def highest_of_many_starts(pairs):
    """An's (12) in three coefficients of c1 and nine increments, by a general optimiser."""
    first, second = (np.searchsorted(BREAKS, pairs[column]) for column in ("r1", "r2"))
    covariate = pairs["c1"].to_numpy()

    def loss(point):
        risks = np.exp(np.outer(point[:3], covariate))
        totals = np.c_[np.zeros(3), point[3:].reshape(3, 3).cumsum(axis=1), np.full(3, np.inf)]

        def survival(i, j):
            return np.exp(
                -(risks * [totals[0, i], totals[1, j], totals[2, np.maximum(i, j)]]).sum(0)
            )

        corners = ((a, b) for a in (0, 1) for b in (0, 1))
        chances = sum((-1) ** (a + b) * survival(first + a, second + b) for a, b in corners)
        return -np.log(chances.clip(1e-30)).sum()

    bounds = [(-5, 5)] * 3 + [(0, 3)] * 9
    points = (np.r_[0, 0, slope, [0.2] * 6, [0.02] * 3] for slope in (-2, -1, 0, 1, 2))
    return -min(minimize(loss, at, bounds=bounds, method="SLSQP", tol=1e-10).fun for at in points)


@pytest.mark.filterwarnings("ignore:Too few effective events")
def test_further_starts_find_the_maximum_that_the_first_misses(monkeypatch):
    pairs = weak_shock(2)
    fit = bc.gmoph(pairs, *TIMES, "c1")
    assert fit.loglik == pytest.approx(highest_of_many_starts(pairs), abs=1e-5)
    assert "several maxima" in fit.summary()
    # Rounding decides whether one of its starts rests where the common shock is absent.
    with warnings.catch_warnings(action="ignore", category=bc.DataWarning):
        held = bc.gmoph(pairs, *TIMES, "c1", constraints="first.c1 = 0")
    assert fit.lr_test("first.c1").statistic == pytest.approx(2 * (fit.loglik - held.loglik))
    monkeypatch.setattr(starts, "_CHEAP_CELLS", 0)
    assert bc.gmoph(pairs, *TIMES, "c1").loglik < fit.loglik - 0.5


@pytest.mark.filterwarnings("ignore:Too few effective events")
def test_a_rival_maximum_outside_an_interval_is_a_warning():
    with pytest.warns(bc.DataWarning, match="several maxima.* interval of 'both.c1'.*lr_test"):
        fit = bc.gmoph(weak_shock(34), *TIMES, "c1")
    assert fit.loglik == pytest.approx(highest_of_many_starts(weak_shock(34)), abs=1e-5)


def test_a_well_determined_fit_takes_one_start(monkeypatch):
    monkeypatch.delattr(starts, "_starts")
    assert "maxima" not in bc.gmoph(shocks(500), *TIMES, "x + z").summary()
