import numpy as np
import polars as pl
import pytest
from numpy.testing import assert_allclose

import bicens as bc
from gmoph_twin import (
    BREAKS,
    COUNTS,
    EXACT,
    TIMES,
    exponential_pairs,
    fitted,
    grid_chances,
    shocks,
    table_of,
)

EDGES = np.array([0, *BREAKS])
INCREMENTS = {
    "piecewise": np.array([[0.2, 0.1, 0.3], [0.1, 0.3, 0.2], [0.1, 0.05, 0.2]]),
    "proportional": np.outer([1, 2, 0.5], [0.2, 0.1, 0.3]),
    "exponential": np.outer([0.5, 0.4, 0.2], np.diff(EDGES)),
    "weibull": 0.3 * np.diff(EDGES ** np.array([[1.3], [1], [0.8]])),
}


@pytest.mark.parametrize("baseline", INCREMENTS)
def test_counts_at_their_expectations_give_the_truth_and_the_information(baseline):
    effects = np.array([0.5, -0.4, 0.2])
    pairs = pl.concat(
        table_of(
            5000 * grid_chances(INCREMENTS[baseline], np.exp(x * effects)), BREAKS
        ).with_columns(x=x)
        for x in (0, 1, 2)
    )
    fit, mle = (
        bc.gmoph(pairs, *TIMES, "x", **COUNTS, baseline=baseline, method=method)
        for method in ("min-chi2", "mle")
    )
    assert_allclose(list(fit.coef.values()), effects, atol=1e-6)
    assert_allclose(fit.baseline()["increment"], INCREMENTS[baseline].ravel(), atol=1e-6)
    # With a diagonal covariance, as the paper has it, the two would differ.
    assert_allclose(fit.vcov, mle.vcov, rtol=1e-4)
    assert fit.loglik == pytest.approx(mle.loglik)
    test = fit.goodness_of_fit()
    assert test.statistic == pytest.approx(0, abs=1e-8)
    assert test.df == 45 - mle.glance()["n_parameters"][0]


def test_undefined_equations_are_dropped_and_counted():
    with pytest.warns(bc.DataWarning, match=r"of the 60 minimum chi-square equations.*'mle'"):
        fit = bc.gmoph(shocks(120), *TIMES, "x + z", method="min-chi2")
    row = fit.glance().row(0, named=True)
    assert row["n_equations"] + row["n_equations_dropped"] == 60
    assert row["df"] == row["n_equations"] - 15


def test_its_likelihood_ratio_tests_are_those_of_the_maximum_likelihood_fit():
    statistic = fitted(method="min-chi2").lr_test("both.x").statistic
    assert statistic == pytest.approx(fitted().lr_test("both.x").statistic, abs=1e-6)


@pytest.mark.parametrize(
    ("pairs", "times", "options", "message"),
    [
        (shocks(continuous=1), TIMES, {"formula": "x + c1"}, r"'c1' alone has 3,000.*'mle'"),
        (exponential_pairs(50), EXACT, {}, r"t1 has the exact time .*group"),
        (shocks(), TIMES, {"breaks": [0.4, 1.3]}, r"t1 has \(0.\d, [\d.]+\]"),
        (shocks(breaks=tuple(np.arange(1, 42) / 20)), TIMES, {}, "at most 40 breaks, not 41"),
        (
            table_of([[5, 35], [25, 35]], [1]),
            TIMES,
            {"weights": "n"},
            r"'both' in the interval \(0, 1\]",
        ),
    ],
)
def test_data_that_it_cannot_take_are_named(pairs, times, options, message):
    with pytest.raises(bc.DataError, match=message):
        bc.gmoph(pairs, *times, method="min-chi2", **options)
