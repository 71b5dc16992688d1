"""Regressions on times against R's survey package, whose answers data/r/survey.R records."""

import json

import numpy as np
import polars as pl
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import bicens as bc
from design_samples import DATA, JACKKNIFE, STRATIFIED, SURVEY, WEIGHTED

ANSWERS = json.loads((DATA / "r" / "survey.json").read_text())
DESIGNS = {
    "clusters": WEIGHTED | {"cluster": "cluster"},
    "strata": STRATIFIED,
    "strata alone": WEIGHTED | {"strata": "stratum"},
    "jackknife": JACKKNIFE,
    "two-way": WEIGHTED | {"cluster": bc.TwoWay("cluster", "period")},
}


def weibull(**design):
    visits = np.array([0, 1, 2, 4, 8, np.inf])
    after = np.searchsorted(visits, SURVEY["time"], side="right")
    has_ended = SURVEY["event"] == 1
    rows = SURVEY.with_columns(
        left=pl.Series(np.where(has_ended, visits[after - 1], SURVEY["time"])),
        right=pl.Series(np.where(has_ended, visits[after], np.inf)),
    )
    return bc.icreg(rows, ("left", "right"), "x + y", baseline="weibull", **design)


def cox(**design):
    time = bc.RightCensored("time", "event")
    return bc.icreg(SURVEY, time, "x + y", baseline="cox", ties="breslow", **design)


@pytest.mark.filterwarnings("ignore:Column .* has only")
@pytest.mark.parametrize("model", [weibull, cox])
@pytest.mark.parametrize("design", DESIGNS)
def test_coefficients_covariances_and_degrees_of_freedom_are_those_of_r(model, design):
    fit = model(**DESIGNS[design])
    expected = ANSWERS[model.__name__][design]
    covariance = np.array(expected["vcov"])
    if model is cox and design == "clusters":
        # Clusters alone are no survey, so the errors are coxph's, which lack G / (G − 1).
        covariance *= 19 / 20
    assert_allclose(list(fit.coef.values()), expected["coef"], rtol=1e-6)
    assert_allclose(fit.vcov, covariance, rtol=1e-5)
    if design != "clusters":
        statistics = np.abs(expected["coef"]) / np.sqrt(covariance.diagonal())
        p_values = 2 * stats.t.sf(statistics, expected["degrees"])
        assert_allclose(fit.tidy()["p_value"], p_values, rtol=1e-4)
