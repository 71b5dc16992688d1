import numpy as np
import polars as pl
import pytest
from scipy import stats
from scipy.optimize import minimize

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


def test_a_likelihood_ratio_is_twice_the_loss_from_the_constraints():
    null = "first.z = second.z, both.x = 0"
    test = fitted().lr_test(null)
    assert test.statistic == pytest.approx(2 * (fitted().loglik - fitted(constraints=null).loglik))
    assert (test.df, test.null) == (2, null)
    assert test.p_value == pytest.approx(stats.chi2.sf(test.statistic, 2))
    assert test.statistic == pytest.approx(fitted().wald_test(null).statistic, rel=0.05)


def test_restrictions_are_counted_against_the_fits_constraints():
    fit = fitted(constraints="first.z = second.z")
    assert fit.lr_test("first.z = second.z = 0").df == 1
    with pytest.raises(bc.DataError, match="already impose"):
        fit.lr_test("second.z = first.z")
    with pytest.raises(bc.DataError, match="contradict"):
        fit.lr_test("second.z = first.z + 1")
    with pytest.raises(bc.DataError, match="constraints fix it"):
        fit.wald_test("second.z = first.z")


def test_independence_in_a_two_by_two_table_is_the_one_sided_g_test():
    counts = [[20, 20], [20, 40]]
    g_test = stats.chi2_contingency(counts, correction=False, lambda_="log-likelihood")
    test = bc.gmoph(table_of(counts, [1]), *TIMES, **COUNTS).test_independence()
    assert (test.statistic, test.p_value) == pytest.approx((g_test.statistic, g_test.pvalue / 2))
    negative = bc.gmoph(table_of([[5, 35], [25, 35]], [1]), *TIMES, **COUNTS).test_independence()
    assert (negative.statistic, negative.p_value) == (0, 1)


@pytest.mark.parametrize(
    ("baseline", "df"), [("proportional", 1), ("weibull", 1), ("piecewise", 3)]
)
def test_independence_is_rejected_under_each_baseline(baseline, df):
    test = fitted(baseline=baseline, constraints="first.z = both.z").test_independence()
    assert (test.df, test.p_value < 1e-20) == (df, True)


@pytest.mark.parametrize(("kind", "df"), [("weibull", 3), ("exponential", 6), ("proportional", 4)])
def test_a_baseline_test_compares_the_two_fits(kind, df):
    statistic = 2 * (fitted().loglik - fitted(baseline=kind).loglik)
    for fit in (fitted(), fitted(baseline="weibull")):
        test = fit.test_baseline(kind)
        assert (test.statistic, test.df) == pytest.approx((statistic, df))


def test_one_shock_can_be_tested_alone():
    increments = np.array([[0.1, 0.2, 0.3], [0.2, 0.2, 0.2], [0.3, 0.2, 0.1]])
    fit = bc.gmoph(table_of(2000 * grid_chances(increments), [1, 2, 3]), *TIMES, **COUNTS)
    rejected = {"exponential": "first both", "increasing": "both", "decreasing": "first"}
    for kind, shocks_rejected in rejected.items():
        for shock in ("first", "second", "both"):
            p_value = fit.test_baseline(kind, shock=shock).p_value
            assert p_value < 1e-6 if shock in shocks_rejected else p_value > 0.5
    assert fit.test_baseline("weibull", shock="first").df == 1


def test_off_the_grid_the_weibull_is_nested_in_a_piecewise_weibull():
    pairs = exponential_pairs(400).with_columns(pl.col("t1", "t2") ** 3)
    test = bc.gmoph(pairs, *EXACT, breaks=[0.5, 5, 50]).test_baseline("weibull")
    assert test.df == 6
    assert test.statistic > 0 and test.p_value > 0.01


def test_monotone_means_hazard_per_unit_of_time():
    breaks, widths = [1, 3, 7], np.array([1, 2, 4])
    counts = 2000 * grid_chances(np.outer([1, 1.5, 0.5], [0.12, 0.1, 0.08] * widths))
    fit = bc.gmoph(table_of(counts, breaks), *TIMES, **COUNTS)
    assert fit.test_baseline("decreasing").p_value == 1

    def loss(steps):
        return -(counts * np.log(grid_chances(steps.reshape(3, 3).cumsum(1) * widths))).sum() / 2000

    bounds = [(1e-3, 1), (0, 1), (0, 1)] * 3
    best = minimize(loss, np.full(9, 0.03), bounds=bounds, method="SLSQP", tol=1e-14)
    statistic = fit.test_baseline("increasing").statistic
    assert statistic == pytest.approx(2 * (fit.loglik + 2000 * best.fun), abs=1e-4)


@pytest.mark.parametrize("baseline", ["piecewise", "proportional", "weibull"])
def test_clusters_of_copies_add_no_evidence(baseline):
    pairs = shocks(400, common=0.04).with_row_index("pair")
    fit = bc.gmoph(pairs, *TIMES, {"first": "x", "second": "z"}, baseline=baseline)
    copied = bc.gmoph(
        pl.concat([pairs] * 5),
        *TIMES,
        {"first": "x", "second": "z"},
        baseline=baseline,
        cluster="pair",
    )
    for name, *arguments in [
        ("lr_test", "second.z"),
        ("test_baseline", "exponential"),
        ("test_baseline", "weibull"),
        ("test_baseline", "increasing"),
        ("test_independence",),
        ("test_proportionality",),
    ]:
        once, five = (getattr(each, name)(*arguments).p_value for each in (fit, copied))
        assert five == pytest.approx(once, abs=0.015), name


def test_tests_that_cannot_be_made_say_why():
    with pytest.raises(bc.DataError, match="'increasing', 'decreasing'"):
        fitted().test_baseline("monotone")
    with pytest.raises(bc.DataError, match="all three shocks"):
        fitted().test_baseline("proportional", shock="both")
    with pytest.raises(bc.DataError, match="2 breaks cannot tell"):
        bc.gmoph(shocks(breaks=tuple(BREAKS[:2])), *TIMES).test_baseline("weibull")
