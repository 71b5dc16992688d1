import pickle

import numpy as np
import pytest

import bicens as bc
from gmoph_twin import COUNTS, TIMES, fitted, shocks, table_of, visited
from reference import shared_csv


def words(fit):
    return " ".join(fit.summary().split())


@pytest.mark.parametrize("method", ["mle", "min-chi2"])
def test_the_summary_gives_the_goodness_of_fit(method):
    test, text = fitted(method=method).goodness_of_fit(), words(fitted(method=method))
    assert (
        f"Goodness of fit chi-square {test.statistic:.5g} on 45 df, p = {test.p_value:.2g}" in text
    )
    assert "reject" not in text
    assert words(pickle.loads(pickle.dumps(fitted(method=method)))) == text


def test_a_saturated_model_has_no_goodness_of_fit():
    fit = bc.gmoph(table_of([[20, 20], [10, 50]], [1]), *TIMES, **COUNTS)
    assert "Goodness of fit cannot be tested" in words(fit)


def test_shared_frailty_is_rejected_with_advice_that_needs_no_model():
    rng = np.random.default_rng(0)
    times = rng.exponential(size=(2, 1000)) / rng.gamma(0.5, 2, 1000)
    text = words(bc.gmoph(visited(times, np.tile([0.3, 1, 3], (1000, 1))), *TIMES))
    assert "The data reject this model" in text and "npmle" in text and "First" not in text


def test_a_rejection_first_names_what_the_user_can_change():
    text = words(bc.gmoph(shocks(20000), *TIMES, "x + z", baseline="exponential"))
    assert "First free the baselines with baseline='piecewise', and check the cov" in text


def test_the_summary_says_that_areds_rejects_the_model():
    eyes = bc.pairs(shared_csv("areds.csv"), id="id", member="ind")
    fit = bc.gmoph(eyes, ("Left_1", "Right_1"), ("Left_2", "Right_2"), "rs2284665")
    assert fit.goodness_of_fit().p_value < 1e-10
    assert "The data reject this model" in words(fit)
