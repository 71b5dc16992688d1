"""Cox fits of public data sets equal those of R's survival and survey, to six digits."""

import json
from functools import cache

import numpy as np
import pytest

import bicens as bc
from cox_samples import CASES, table
from reference import DATA

ANSWERS = json.loads((DATA / "survival_coxph.json").read_text())
ROLES = {"baseline_by": "matched", "weights": "w", "cluster": "cluster", "strata": "stratum"}
pytestmark = [
    pytest.mark.parametrize("ties", ["efron", "breslow"]),
    # The ovarian trial has 12 deaths, and one patient dominates the effect of sex on kidneys.
    pytest.mark.filterwarnings("ignore:Too few effective .* bear on '(age|sex)'"),
]
# R's tests, and the errors of its curves, take the rows as independent whatever the design.
INDEPENDENT = [
    name
    for name, case in CASES.items()
    if case.weight_type != "sampling" and "cluster" not in case.columns
]


def six_digits(expected):
    return pytest.approx(expected, rel=1e-6, abs=1e-9)


@cache
def fitted(name, ties, formula=None):
    rows = table(name)
    time = bc.RightCensored("time", "event", entry="start" if "start" in rows.columns else None)
    options = {keyword: column for keyword, column in ROLES.items() if column in rows.columns}
    options |= {"baseline": "cox", "ties": ties, "weight_type": CASES[name].weight_type}
    return bc.icreg(rows, time, formula or CASES[name].formula, **options)


@pytest.mark.parametrize("name", CASES)
def test_coefficients_errors_and_likelihoods_are_coxphs(name, ties):
    fit, expected = fitted(name, ties), ANSWERS[name][ties]
    assert list(fit.coef.values()) == six_digits(expected["coef"])
    assert list(fit.se.values()) == six_digits(expected["se"])
    assert fit.loglik == pytest.approx(expected["loglik"], rel=1e-9)
    assert fitted(name, ties, "1").loglik == pytest.approx(expected["null_loglik"], rel=1e-9)


@pytest.mark.parametrize("name", CASES)
@pytest.mark.filterwarnings("ignore:No row was followed", "ignore:.* with no width")
def test_predicted_curves_are_survfits(name, ties):
    for curve in ANSWERS[name][ties]["curves"]:
        found = fitted(name, ties).predict(table(name)[curve["row"]], curve["times"])
        assert found["estimate"].to_list() == six_digits(curve["survival"])
        if name in INDEPENDENT:
            assert found["std_error"].fill_null(0).to_list() == six_digits(curve["std_error"])


@pytest.mark.parametrize("name", INDEPENDENT)
def test_the_ratio_test_and_the_criteria_are_rs(name, ties):
    fit, expected = fitted(name, ties), ANSWERS[name][ties]
    gain = 2 * (expected["loglik"] - expected["null_loglik"])
    assert fit.lr_test(list(fit.coef)).statistic == pytest.approx(gain, rel=1e-6, abs=1e-5)
    assert fit.glance()["aic"].item() == six_digits(expected["aic"])
    # R counts a row with a fractional weight as one event.
    if "fractional" not in name:
        assert fit.glance()["bic"].item() == six_digits(expected["bic"])


@pytest.mark.parametrize("name", [it for it in INDEPENDENT if "fractional" not in it])
def test_the_test_of_proportionality_is_cox_zphs(name, ties):
    fit, expected = fitted(name, ties), ANSWERS[name][ties]["zph"]
    if expected is None:
        with pytest.raises(bc.DataError, match="nothing to test"):
            fit.test_proportionality()
    else:
        assert fit.test_proportionality().statistic == six_digits(expected)


@pytest.mark.parametrize("name", ["gehan, matched pairs", "channing, delayed entry"])
def test_a_scan_gives_coxphs_score_test(name, ties):
    codes = table(name)[CASES[name].formula].rank("dense").to_numpy()
    found = fitted(name, ties, "1").score_tests(np.array([codes]).T)
    assert found["statistic"].item() == six_digits(ANSWERS[name][ties]["score"])


# R's residuals are by row, so they compare only where it was not given repeated rows for counts.
UNREPEATED = [name for name in CASES if name not in ("larynx, counts", "rotterdam, large counts")]


def digest(columns, by):
    values = columns.to_numpy()
    return [*(values**2).sum(axis=0), *(np.cos(by.to_numpy()) @ values)]


@pytest.mark.parametrize("name", UNREPEATED)
def test_the_residuals_are_coxphs(name, ties):
    fit, expected = fitted(name, ties), ANSWERS[name][ties]["diagnostics"]
    found = fit.residuals()
    for kind in ("martingale", "deviance"):
        assert digest(found.select(kind), found["row"] + 1) == six_digits(expected[kind])
    found = fit.residuals("dfbeta")
    assert digest(found.drop("row"), found["row"] + 1) == six_digits(expected["dfbeta"])
    found = fit.residuals("schoenfeld").drop_nulls()
    assert digest(found.drop("row", "time"), found["time"]) == six_digits(expected["schoenfeld"])


@pytest.mark.parametrize("name", CASES)
def test_the_concordance_is_rs(name, ties):
    estimate, error = ANSWERS[name][ties]["diagnostics"]["concordance"]
    found = fitted(name, ties).concordance()
    assert found["estimate"].item() == six_digits(estimate)
    if name in INDEPENDENT and "fractional" not in name:
        assert found["std_error"].item() == six_digits(error)


@pytest.mark.parametrize("name", [it for it in INDEPENDENT if "fractional" not in it])
def test_each_terms_test_of_proportionality_is_cox_zphs(name, ties):
    expected = ANSWERS[name][ties]["diagnostics"]["zph"]
    if expected is None:
        pytest.skip("All the events come at one time, so R has no test either.")
    by_term = fitted(name, ties).test_proportionality().by_term
    found = dict(by_term.select("term", "statistic").iter_rows())
    assert [found[term] for term in CASES[name].formula.split(" + ")] == six_digits(expected)
