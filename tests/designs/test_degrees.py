"""A survey's degrees of freedom reach every interval and every test.

The survey has 60 clusters in 6 strata. Outside a survey, so many would bring the normal law, so
each check fails if the design's 54 degrees of freedom are lost on the way.
"""

import warnings
from functools import cache

import numpy as np
import polars as pl
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

import bicens as bc
from bicens._inference.null_distributions import chi_bar_p_value
from every_estimator import (
    COUPLES,
    CURVES,
    DURATIONS,
    FIRST,
    FITS,
    FOLLOWED,
    LIKELIHOODS,
    NEW_ROWS,
    REGRESSIONS,
    SECOND,
    SINGLE_TIMES,
    instrumented_gmm,
    predictions,
)

SURVEY = {"weights": "weight", "cluster": "cluster", "strata": "stratum"}
DEGREES = 54
CRITICAL = stats.t.ppf(0.95, DEGREES)
# The second times are turned about, so that the members of a couple are hardly related.
STRANGERS = COUPLES.with_columns(
    pl.when(pl.col("period") < 6).then(pl.col(name)).otherwise(pl.col(name).reverse())
    for name in SECOND
)


@cache
def fitted(name):
    return FITS[name](COUPLES, **SURVEY)


def assert_student(table, scale=lambda value: value, estimate="estimate"):
    """Require 90% limits that lie Student's critical value apart on this scale."""
    values, errors, low, high = table.select(estimate, "std_error", "conf_low", "conf_high")
    values = values.to_numpy()
    slopes = (scale(values + 1e-6) - scale(values - 1e-6)) / 2e-6
    widths = scale(high.to_numpy()) - scale(low.to_numpy())
    assert_allclose(widths / slopes / errors.to_numpy() / 2, CRITICAL, rtol=1e-6)


def assert_hotelling(statistic, df, p_value):
    """Require the p-value of Wald's statistic under Hotelling's law."""
    denominator = DEGREES - df + 1
    expected = stats.f.sf(statistic * denominator / (DEGREES * df), df, denominator)
    assert_allclose(p_value, expected, rtol=1e-8)


def assert_test_is_hotellings(test):
    assert_hotelling(test.statistic, test.df, test.p_value)


def log_of_minus_log(survival):
    return np.log(-np.log(survival))


@pytest.mark.parametrize("name", REGRESSIONS)
def test_coefficients_and_their_functions(name):
    fit = fitted(name)
    first, second = list(fit.coef)[:2]
    for table in (fit.tidy(0.9), fit.combine(lambda b: b[first] * b[second], 0.9)):
        assert_student(table)
        assert_hotelling(table["statistic"].to_numpy() ** 2, 1, table["p_value"])
    assert_test_is_hotellings(fit.wald_test(first))
    assert_test_is_hotellings(fit.wald_test([first, second]))
    assert "54 degrees of freedom" in fit.summary()


@pytest.mark.parametrize("name", LIKELIHOODS)
def test_the_ratio_over_its_design_effect_has_the_f_law(name):
    term = list(fitted(name).coef)[1]
    null = f"{term} = {fitted(name).coef[term] + 0.1}"
    as_counts = {"weights": "weight", "weight_type": "frequency"}
    free = FITS[name](COUPLES, **as_counts)
    ratio = 2 * (free.loglik - FITS[name](COUPLES, **as_counts, constraints=null).loglik)
    design_effect = (fitted(name).se[term] / free.se[term]) ** 2
    test = fitted(name).lr_test(null)
    assert "F(1, 54.0)" in test.method
    # gmoph takes the design effect at the null, and the others take it at the estimate.
    tolerance = 0.15 if name == "gmoph" else 1e-5
    assert stats.f.isf(test.p_value, 1, DEGREES) == pytest.approx(ratio / design_effect, tolerance)


@pytest.mark.parametrize("name", DURATIONS)
def test_tests_of_residuals(name):
    assert_test_is_hotellings(fitted(name).test_proportionality())
    assert_test_is_hotellings(fitted(name).goodness_of_fit())


@pytest.mark.parametrize("name", FITS)
def test_predictions_and_curves(name):
    table = predictions(fitted(name), level=0.9)
    if name == "dabrowska":
        # At Wilson's limit, the estimate lies the critical number of that limit's errors away.
        estimate, error, limit = table.select("estimate", "std_error", "conf_high").to_numpy().T
        error_at_limit = error * np.sqrt(limit * (1 - limit) / (estimate * (1 - estimate)))
        assert_allclose((limit - estimate) / error_at_limit, CRITICAL, rtol=1e-6)
    elif name in CURVES:
        assert_student(table, special.logit)
    elif name in DURATIONS:
        assert_student(table, log_of_minus_log)
    else:
        assert_student(table)


@pytest.mark.parametrize("name", DURATIONS)
def test_hazards_and_baselines(name):
    fit = fitted(name)
    assert_student(fit.predict(NEW_ROWS, 0.5, of="hazard", level=0.9), np.log)
    assert_student(fit.baseline(level=0.9).tail(3), np.log, "cumulative_hazard")


def test_the_limits_of_a_quantile_are_where_the_curve_meets_the_limits_of_survival():
    fit = fitted("weibull with entry")
    row = NEW_ROWS[:1]
    median = fit.predict(row, of="quantile", level=0.9)
    at_median = fit.predict(row, median["estimate"].item(), level=0.9)
    at_limits = fit.predict(row, median.select("conf_low", "conf_high").row(0))["estimate"]
    assert_allclose(at_limits, at_median.select("conf_high", "conf_low").row(0), rtol=1e-6)


def test_time_ratios():
    table = fitted("weibull with entry").time_ratios(0.9)
    logs = np.log(table["time_ratio"].to_numpy())
    errors = np.log(table["conf_high"] / table["time_ratio"]).to_numpy() / CRITICAL
    assert_hotelling((logs / errors) ** 2, 1, table["p_value"])


@pytest.mark.parametrize("name", SINGLE_TIMES)
def test_a_scan(name):
    table = fitted(name).score_tests(COUPLES, ["near_x", "y"])
    assert_hotelling(table["statistic"].to_numpy(), 1, table["p_value"])


def test_a_copulas_dependence():
    fit = FITS["copula"](STRANGERS, **SURVEY)
    assert_student(fit.dependence(0.9).filter(term="kendall"), np.arctanh)
    assert "F(1, 54.0)" in fit.test_independence().method


def test_the_form_of_gmophs_baseline():
    test = fitted("gmoph").test_baseline("exponential", shock="first")
    law, ratio = test.method.split("referred to F(")[1].split(") = ")
    numerator, denominator = map(float, law.split(","))
    assert denominator / numerator == pytest.approx(DEGREES, rel=0.01)
    assert test.p_value == pytest.approx(stats.f.sf(float(ratio), numerator, denominator), 0.02)


def test_tobits_marginal_effects():
    assert_student(fitted("tobit").marginal_effects(level=0.9))


def test_the_tests_of_gmm():
    fit = instrumented_gmm(COUPLES, **SURVEY)
    assert_test_is_hotellings(fit.j_test())
    assert_test_is_hotellings(fit.test_same_population())
    _, f_statistic, df, p_value, *_ = fit.first_stage().row(0)
    assert_hotelling(f_statistic * df, df, p_value)


@pytest.mark.parametrize("times", [[FOLLOWED], [FIRST], [FIRST, SECOND]])
def test_a_comparison_of_groups(times):
    test = bc.compare_groups(COUPLES, *times, by=pl.col("period") % 3, **SURVEY)
    # It has the smaller of the design's degrees of freedom and those of its scarcest group.
    denominator = float(test.method.split("F(")[1].split(")")[0].split(",")[1])
    assert denominator <= DEGREES - test.df + 1
    assert_test_is_hotellings(test)


def test_a_one_sided_test_of_one_contrast_has_half_the_tail_of_f():
    naive = np.eye(1)
    p_value = chi_bar_p_value(6.0, naive, 2 * naive, null_is_orthant=False, degrees=3)
    assert p_value == pytest.approx(stats.f.sf(3, 1, 3) / 2, rel=0.1)


def doubling(n_groups):
    """Return replicates that each double a group of clusters, and so have the groups' variance."""
    group = pl.col("cluster") % n_groups
    replicates = [pl.col("weight") * (1 + (group == label)) for label in range(n_groups)]
    scale = n_groups / (n_groups - 1)
    return {"weights": "weight", "replicates": replicates, "replicate_scale": scale}


@pytest.mark.filterwarnings("ignore::bicens.DataWarning")
@pytest.mark.parametrize(
    ("name", "options", "test_of"),
    [
        ("gmoph", {}, lambda fit: fit.test_independence()),
        ("gmoph", {}, lambda fit: fit.test_baseline("increasing", shock="first")),
        ("copula", {"family": "bb1"}, lambda fit: fit.test_independence()),
    ],
    ids=["no common shock", "monotone baseline", "bb1"],
)
def test_a_test_on_the_boundary_has_a_longer_tail_in_a_survey(name, options, test_of):
    options = options | {"weights": "weight", "weight_type": "sampling"}
    clustered = test_of(FITS[name](STRANGERS, **options, cluster=pl.col("cluster") % 5))
    surveyed = test_of(FITS[name](STRANGERS, **options | doubling(5)))
    assert surveyed.statistic == pytest.approx(clustered.statistic)
    assert surveyed.p_value > clustered.p_value + 0.01


@pytest.mark.filterwarnings("ignore::bicens.DataWarning")
def test_one_degree_of_freedom_is_too_little_evidence_for_a_spline_to_grow():
    # Many die in the first month and few in the next year, which a small spline cannot follow.
    cumulative_hazards = np.random.default_rng(0).exponential(size=len(COUPLES))
    days = np.interp(cumulative_hazards, [0, 0.15, 0.18, 10.18], [0, 30, 365, 36865])
    rows = COUPLES.with_columns(t1=np.minimum(days, 3000), ended1=days < 3000)

    def size_of_spline(design):
        return bc.icreg(rows, FOLLOWED, **design).glance()["n_parameters"].item()

    assert size_of_spline(doubling(2)) < size_of_spline(SURVEY)


def test_one_degree_of_freedom_is_too_little_evidence_that_a_copula_moves_a_coefficient():
    def is_said_to_move(n_groups):
        # A small scale makes the move many times its error.
        design = doubling(n_groups) | {"replicate_scale": 0.05}
        with warnings.catch_warnings(action="ignore", category=bc.DataWarning):
            fit = FITS["copula"](COUPLES, constraints="first.x = second.x + 0.8", **design)
        return "The copula moves" in fit.summary()

    assert is_said_to_move(10)
    assert not is_said_to_move(2)
