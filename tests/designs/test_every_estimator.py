"""Every estimator's errors under every design, against a twin that only refits.

A cluster's influence is the derivative of the estimates in a factor on that cluster's weights.
The twin takes it from a refit without any design, and applies the textbook's variance of a total.
"""

from functools import cache

import numpy as np
import polars as pl
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import bicens as bc
from every_estimator import (
    COUPLES,
    CURVES,
    DURATIONS,
    FIRST,
    FITS,
    FOLLOWED,
    SECOND,
    predictions,
    with_jackknife,
)

pytestmark = [
    pytest.mark.filterwarnings("ignore:Column .* has only"),
    pytest.mark.filterwarnings("ignore:Too few effective clusters"),
]

# There are 30 towns, in 15 counties of two towns and in 6 strata of five.
TOWNS = np.arange(30)
ROWS = COUPLES.with_columns(town=pl.col("cluster") // 2, county=pl.col("cluster") // 4)
ROWS = with_jackknife(ROWS, "town", "stratum")
WEIGHTED = {"weights": "weight", "weight_type": "sampling"}
JACKKNIFE = {"replicates": r"^rw\d+$", "replicate_scale": 4 / 5}
NUDGE = 1e-3


def among_clusters(influences, clusters):
    """Return G / (G − 1) times the sum of the squared totals of the G clusters."""
    totals = np.array([influences[clusters == label].sum(axis=0) for label in set(clusters)])
    return len(totals) / (len(totals) - 1) * (totals**2).sum(axis=0)


def within_strata(influences):
    """Return the sum over the strata of n times the variance among their n towns."""
    by_stratum = influences.reshape(6, 5, -1)
    return 5 * by_stratum.var(axis=1, ddof=1).sum(axis=0)


# With towns inside counties, the towns' variance is both added and subtracted.
DESIGNS = {
    "clusters": ({"cluster": "town"}, lambda totals: among_clusters(totals, TOWNS)),
    "strata": ({"cluster": "town", "strata": "stratum"}, within_strata),
    "two-way": (
        {"cluster": bc.TwoWay("town", "county")},
        lambda totals: among_clusters(totals, TOWNS // 2),
    ),
}


def reported(fit, column, **options):
    """Return one column of the fit's coefficients, predictions and dependence, end to end."""
    tables = [predictions(fit, **options)]
    if isinstance(fit, bc.RegressionFit):
        tables.append(fit.tidy())
    if isinstance(fit, bc.CopulaFit):
        tables.append(fit.dependence())
    return np.concatenate([table[column].to_numpy() for table in tables])


def estimates_under(name, weights):
    fit = FITS[name](ROWS, weights=weights, weight_type="sampling")
    return reported(fit, "estimate", **({"inference": None} if name in CURVES else {}))


def nudged(town):
    return pl.col("weight") * pl.when(town=town).then(1 + NUDGE).otherwise(1)


@cache
def town_influences(name):
    """Return each town's influence on each estimate, as towns × estimates."""
    refits = np.array([estimates_under(name, nudged(town)) for town in TOWNS])
    return (refits - estimates_under(name, "weight")) / NUDGE


@pytest.mark.parametrize("name", FITS)
@pytest.mark.parametrize("design", DESIGNS)
def test_linearised_errors_are_those_of_the_clusters_influences(name, design):
    options, variance_of = DESIGNS[design]
    variances = variance_of(town_influences(name))
    if name in ("partial likelihood", "gmm") and design == "clusters":
        # These two have no G / (G − 1) outside a survey.
        variances *= 29 / 30
    fit = FITS[name](ROWS, **WEIGHTED, **options)
    assert_allclose(reported(fit, "estimate"), estimates_under(name, "weight"), rtol=1e-6)
    assert_allclose(reported(fit, "std_error"), np.sqrt(variances), rtol=1e-3)


@pytest.mark.parametrize("name", FITS)
def test_replicate_errors_are_the_spread_of_refits(name):
    columns = ["rw0", "rw3", "rw11", "rw17", "rw29"]
    scales = np.array([0.5, 1, 2, 1, 0.25])
    refits = np.array([estimates_under(name, column) for column in columns])
    expected = np.sqrt(scales @ (refits - estimates_under(name, "weight")) ** 2)
    fit = FITS[name](ROWS, weights="weight", replicates=columns, replicate_scale=scales)
    if name in CURVES:
        assert_allclose(reported(fit, "std_error", inference="replicates"), expected, rtol=1e-4)
        return
    errors = reported(fit, "std_error")
    # A prediction's error comes from the parameters' by the delta method, and so is only close.
    assert_allclose(errors, expected, rtol=0.05)
    of_terms = slice(predictions(fit).height, predictions(fit).height + len(fit.coef))
    # A step baseline takes one Newton step in the place of each refit.
    assert_allclose(errors[of_terms], expected[of_terms], rtol=0.01 if name == "steps" else 1e-4)


def observed_less_expected(weights):
    """Return the weighted log-rank sum of the group z = 1."""
    weights = ROWS.select(weights).to_series().to_numpy()
    time, ended, group = (ROWS[name].to_numpy() for name in ("t1", "ended1", "z"))
    at_risk = (time >= time[ended, None]) * weights
    return weights[ended] @ (group[ended] - at_risk @ group / at_risk.sum(axis=1))


@pytest.mark.parametrize("design", [*DESIGNS, "jackknife"])
def test_the_log_rank_statistic_is_its_sum_squared_over_that_sums_variance(design):
    options, variance_of = DESIGNS.get(design, (JACKKNIFE, within_strata))
    total = observed_less_expected("weight")
    nudged_totals = np.array([[observed_less_expected(nudged(town))] for town in TOWNS])
    influences = (nudged_totals - total) / NUDGE
    if design == "clusters":
        # One clustering is a survey with one stratum, so its totals are centred.
        influences -= influences.mean()
    test = bc.compare_groups(ROWS, FOLLOWED, by="z", **WEIGHTED, **options)
    assert test.statistic == pytest.approx(total**2 / variance_of(influences).item(), rel=1e-3)


def test_a_comparison_of_bracketed_pairs_takes_the_design_however_it_is_given():
    def statistic(**design):
        return bc.compare_groups(ROWS, FIRST, SECOND, by="z", **WEIGHTED, **design).statistic

    stratified = statistic(cluster="town", strata="stratum")
    assert statistic(**JACKKNIFE) == pytest.approx(stratified)
    assert statistic(cluster="town") != pytest.approx(stratified, rel=1e-3)


def statistics_of_tests(name, **design):
    fit = DURATIONS[name](ROWS, **WEIGHTED, **design)
    return [fit.test_proportionality().statistic, fit.goodness_of_fit().statistic]


@pytest.mark.parametrize("name", DURATIONS)
def test_tests_of_residuals_take_the_variance_that_the_design_gives(name):
    # For a total, the jackknife is the linearised variance, and the finer clustering cancels.
    stratified = statistics_of_tests(name, cluster="town", strata="stratum")
    clustered = statistics_of_tests(name, cluster="town")
    assert statistics_of_tests(name, **JACKKNIFE) == pytest.approx(stratified, rel=1e-6)
    two_way = statistics_of_tests(name, cluster=bc.TwoWay("cluster", "town"))
    assert two_way == pytest.approx(clustered, rel=1e-6)
    assert not np.isclose(stratified, clustered, rtol=1e-3).any()


@pytest.mark.parametrize("name", DURATIONS)
@pytest.mark.parametrize(
    ("design", "degrees"),
    [
        ({"strata": "stratum"}, 600 - 6),
        ({"cluster": bc.TwoWay("cluster", "period")}, 40 - 1),
        ({"replicates": r"^rw[0-9]$", "replicate_scale": 1}, 10 - 2),
    ],
    ids=["strata alone", "two-way", "replicates"],
)
def test_each_kind_of_survey_has_its_degrees_of_freedom(name, design, degrees):
    fit = DURATIONS[name](ROWS, **WEIGHTED, **design)
    table = fit.tidy()
    half_widths = (table["conf_high"] - table["estimate"]) / table["std_error"]
    assert_allclose(half_widths, stats.t.ppf(0.975, degrees))


def test_every_estimator_is_here():
    assert {type(fit(ROWS)).__name__ for fit in FITS.values()} == {
        name for name in bc.__all__ if name.endswith("Fit")
    } - {"Fit", "RegressionFit", "LikelihoodFit", "MarginFit"}
