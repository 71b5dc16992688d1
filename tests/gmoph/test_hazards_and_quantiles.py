"""Hazards and quantiles, against the closed forms of constant shocks and the slope of survival."""

from functools import cache

import numpy as np
import pytest
from numpy.testing import assert_allclose

import bicens as bc
from gmoph_twin import EXACT, exponential_pairs, fitted

ROW = {"x": [1], "z": [0]}
GIVEN = {
    "nothing": {},
    "the partner lives": {"second": (0.6, None)},
    "the partner has ended": {"second": (None, 0.6)},
    "the partner ended between": {"second": (0.2, 0.6)},
    "the partner ended then": {"second": (0.6, 0.6)},
    "both lived": {"first": (0.1, None), "second": (0.6, None)},
}


@cache
def constant_shocks():
    """Return a fit of constant hazards, and its three rates where x is 1."""
    fit = bc.gmoph(exponential_pairs(500), *EXACT, "x", baseline="exponential")
    piece = {row["shock"]: row for row in fit.baseline().rows(named=True)}
    rates = [
        piece[shock]["cumulative_hazard"] / piece[shock]["end"] * np.exp(fit.coef[f"{shock}.x"])
        for shock in ("first", "second", "both")
    ]
    return fit, *rates


def estimates(fit, **options):
    return fit.predict(ROW, **options)["estimate"].to_numpy()


def test_a_members_hazard_is_its_own_shocks_plus_the_common_one():
    fit, first, second, both = constant_shocks()
    assert_allclose(estimates(fit, first=[0.3, 1.0], of="hazard"), first + both)
    assert_allclose(estimates(fit, second=[0.3, 1.0], of="hazard"), second + both)
    # The common shock cannot have come while the partner is known to live.
    given = GIVEN["the partner lives"]
    hazards = estimates(fit, first=[0.3, 1.0], of="hazard", given=given)
    assert_allclose(hazards, [first, first + both])


def test_quantiles_invert_those_hazards():
    fit, first, second, both = constant_shocks()
    shares = np.array([0.1, 0.5, 0.7])
    cumulative = -np.log1p(-shares)
    assert_allclose(estimates(fit, second=shares, of="quantile"), cumulative / (second + both))
    assert_allclose(estimates(fit, of="quantile"), np.log(2) / (first + both))
    afresh = estimates(fit, first=shares, of="quantile", given={"first": (0.4, None)})
    assert_allclose(afresh, 0.4 + cumulative / (first + both))
    with_partner = estimates(fit, first=shares, of="quantile", given=GIVEN["the partner lives"])
    expected = np.minimum(cumulative / first, (cumulative + 0.6 * both) / (first + both))
    assert_allclose(with_partner, expected)


def test_a_quantile_within_the_jump_at_the_partners_end_is_that_time():
    fit, first, second, both = constant_shocks()
    just_before = np.exp(-0.6 * first)
    just_after = just_before * second / (second + both)
    share = 1 - (just_before + just_after) / 2
    found = estimates(fit, first=share, of="quantile", given=GIVEN["the partner ended then"])
    assert_allclose(found, 0.6)


def test_with_constant_hazards_all_predictions_have_the_relative_error_of_the_rate():
    fit = constant_shocks()[0]
    survival = fit.predict(ROW, 0.5).row(0, named=True)
    of_rate = survival["std_error"] / survival["estimate"] / -np.log(survival["estimate"])
    for of in ("hazard", "quantile"):
        table = fit.predict(ROW, 0.5, of=of)
        assert_allclose(table["std_error"] / table["estimate"], of_rate, rtol=1e-6)
        assert_allclose(table["conf_high"] / table["estimate"], np.exp(1.959964 * of_rate), 1e-6)


@pytest.mark.filterwarnings("ignore:The prediction at .* as constant")
@pytest.mark.parametrize("baseline", ["piecewise", "weibull"])
@pytest.mark.parametrize("given", GIVEN.values(), ids=GIVEN)
def test_the_hazard_is_the_slope_of_log_survival_and_a_quantile_is_its_inverse(baseline, given):
    fit = fitted(baseline=baseline)
    times = np.array([0.15, 0.5, 0.7, 1.1])
    before = estimates(fit, first=times - 1e-5, given=given)
    after = estimates(fit, first=times + 1e-5, given=given)
    hazards = estimates(fit, first=times, of="hazard", given=given)
    assert_allclose(hazards, np.log(before / after) / 2e-5, rtol=1e-6)
    shares = 1 - estimates(fit, first=times, given=given)
    assert_allclose(estimates(fit, first=shares, of="quantile", given=given), times, rtol=1e-6)
