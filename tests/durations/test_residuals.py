"""Residuals and concordance under any censoring equal their definitions, computed slowly."""

import numpy as np
import polars as pl
import pytest
from scipy import integrate, optimize

import bicens as bc
from regression_samples import KINDS, VISITS, eyes, fitted, predicted

pytestmark = pytest.mark.filterwarnings(
    "ignore:The time .* is (beyond|before)", "ignore:.*no width"
)


def hazards_at_limits(name, rows):
    """Return the predicted cumulative hazards at each row's two limits."""
    left = rows["left"].fill_null(0).clip(0)
    right = rows["right"].fill_null(np.inf)
    has_event = right.is_finite().to_numpy()
    rows = rows.drop("id", strict=False).with_columns(
        a=left, b=pl.when(right.is_finite()).then(right).otherwise(left)
    )
    lower, upper = (-np.log(predicted(name, fitted(name), rows, limit)) for limit in "ab")
    return lower, np.where(has_event, upper, np.inf)


def slow_residuals(lower, upper):
    """Integrate the unit exponential, and maximise the row's likelihood over its hazard ratio."""
    if np.isinf(upper):
        return -lower, -np.sqrt(2 * lower), lower
    probability = np.exp(-lower) - np.exp(-upper)
    mean = integrate.quad(lambda h: h * np.exp(-h), lower, upper)[0] / probability
    best = optimize.minimize_scalar(
        lambda log_ratio: -np.log(np.exp(-np.exp(log_ratio) * np.array([lower, upper])) @ [1, -1]),
        bounds=(-8, 12 if lower == 0 else 2 - np.log(lower)),
        method="bounded",
        options={"xatol": 1e-9},
    )
    deviance = 2 * (-best.fun - np.log(probability))
    return 1 - mean, np.sign(1 - mean) * np.sqrt(max(deviance, 0)), mean


@pytest.mark.parametrize("name", ["weibull", "long copula", "wide copula", "gmoph"])
def test_the_residuals_of_intervals_are_expectations_of_a_unit_exponential(name):
    rows = KINDS[name].rows.head(40)
    expected = [slow_residuals(*it) for it in zip(*hazards_at_limits(name, rows), strict=True)]
    prefix = "first." if len(KINDS[name].axes) == 2 else ""
    found = fitted(name).residuals().head(40)
    assert found["row"].to_list() == list(range(40))
    found = found.select(prefix + kind for kind in ("martingale", "deviance", "cox_snell"))
    assert found.to_numpy() == pytest.approx(np.array(expected), abs=1e-5)


@pytest.mark.parametrize("name", ["weibull", "cox", "steps"])
def test_under_proportional_hazards_the_martingale_residuals_are_the_scores(name):
    martingale = fitted(name).residuals()["martingale"].to_numpy()
    covariates = KINDS[name].rows.select(pl.lit(1), "x", "z").to_numpy()
    assert martingale @ covariates == pytest.approx([0, 0, 0], abs=1e-3)


@pytest.mark.parametrize("name", KINDS)
def test_dfbeta_is_the_derivative_of_the_estimates_in_a_rows_weight(name):
    rows = KINDS[name].rows
    is_moved = (
        pl.col("id") == rows["id"][6] if name == "long copula" else pl.int_range(pl.len()) == 6
    )
    step = 0.01
    options = {"weights": "w", "weight_type": "sampling"}
    high, low = (
        KINDS[name].estimate(rows.with_columns(w=1 + sign * step * is_moved), **options).coef
        for sign in (1, -1)
    )
    found = fitted(name).residuals("dfbeta").drop("row").row(6, named=True)
    expected = {term: (high[term] - low[term]) / (2 * step) for term in found}
    assert found == pytest.approx(expected, rel=0.01, abs=1e-5)


def test_rows_keep_their_places_when_others_are_left_out():
    rows = eyes()
    with_gaps = rows.with_columns(pl.when(pl.int_range(pl.len()) % 10 > 0).then("z"))
    with pytest.warns(bc.DataWarning, match="Left out"):
        found = bc.icreg(with_gaps, VISITS, "x + z").residuals()
    kept = with_gaps.with_row_index().drop_nulls("z")
    assert found["row"].to_list() == kept["index"].to_list()
    assert found.drop("row").equals(bc.icreg(kept, VISITS, "x + z").residuals().drop("row"))


def test_a_groups_residuals_name_the_rows_of_the_whole_table():
    rows = eyes()
    fits = bc.icreg(rows, VISITS, "z", baseline="weibull", by="x")
    assert fits[1].residuals()["row"].to_list() == np.flatnonzero(rows["x"]).tolist()


def test_narrow_intervals_give_nearly_the_schoenfeld_residuals_of_exact_times():
    rows = eyes(exact=True, n=400)
    narrow = rows.with_columns(pl.col("right") * 1.0001)
    exact = bc.icreg(rows, VISITS, "x + z", baseline="cox").residuals("schoenfeld")
    found = bc.icreg(narrow, VISITS, "x + z", baseline="weibull").residuals("schoenfeld")
    assert found["time"].is_null().equals(exact["time"].is_null())
    assert (found["z"] - exact["z"]).abs().mean() < 0.03


def slow_concordance(risks, left, right):
    """Count the pairs in which one had ended by a time that the other is known to outlast."""
    is_exact = left == right
    is_earlier = np.where(is_exact, right[:, None] < left, right[:, None] <= left)
    agreement = (1 + np.sign(np.round(risks[:, None] - risks, 12))) / 2
    return agreement[is_earlier].mean()


@pytest.mark.parametrize("name", KINDS)
def test_the_concordance_counts_the_pairs_whose_order_is_known(name):
    rows = KINDS[name].rows.drop("id", strict=False)
    risks = -predicted(name, fitted(name), rows, 1)
    left = rows["left"].fill_null(0).to_numpy()
    right = rows["right"].fill_null(np.inf).to_numpy()
    expected = slow_concordance(risks, left, right)
    assert fitted(name).concordance()["estimate"][0] == pytest.approx(expected)


def test_times_that_all_overlap_have_no_concordance():
    # The two intervals overlap, and so neither time is known to be the earlier.
    rows = {"left": [1, 2] * 50, "right": [3, 4] * 50, "x": [0, 0, 1, 1] * 25}
    with pytest.warns(bc.ConvergenceWarning):
        fit = bc.icreg(rows, VISITS, "x", baseline="weibull")
    with pytest.raises(bc.DataError, match="known order"):
        fit.concordance()


def test_under_late_entry_a_true_copulas_residuals_have_mean_zero():
    random = np.random.default_rng(0)
    x = random.integers(0, 2, (4000, 2))
    frailty = random.gamma(1 / 4, size=(4000, 1))
    times = np.log1p(random.exponential(size=(4000, 2)) / frailty) / 4 / np.exp(x)
    entry = random.uniform(0, 1.5, (4000, 1)).repeat(2, axis=1)
    columns = {"id": np.arange(8000) // 2, "x": x, "entry": entry, "t": times}
    rows = pl.DataFrame({name: values.ravel() for name, values in columns.items()})
    rows = rows.filter((pl.col("t") > pl.col("entry")).all().over("id"))
    time = bc.Exact("t", entry="entry")
    fit = bc.copula(rows, time, formula="x", pair="id", family="clayton", baseline="weibull")
    # They are unit exponentials, of which about a thousand have each value of x.
    means = rows.hstack(fit.residuals()).group_by("x").agg(pl.col("cox_snell").mean())
    assert means["cox_snell"].to_list() == pytest.approx([1, 1], abs=0.1)


@pytest.mark.parametrize("baseline", ["weibull", "cox"])
def test_a_terms_test_of_proportionality_does_not_test_its_constraint(baseline):
    def tests(constraint):
        fit = bc.icreg(eyes(exact=True), VISITS, "x + z", baseline=baseline, constraints=constraint)
        test = fit.test_proportionality()
        return pytest.approx(test.statistic), test.by_term["statistic"].to_list()

    joint, by_term = tests("x = 2")
    assert by_term == [None, joint]
    joint, by_term = tests("x = z")
    assert by_term == [joint, joint]
