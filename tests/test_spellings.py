"""One idea has one spelling in every estimator, and its other spellings keep working."""

import numpy as np
import pytest
from polars.testing import assert_frame_equal

import bicens as bc
from batch_samples import ESTIMATORS, LIMITS, TIMES, samples

MODEL = "log(age) ~ law"
each_regression = pytest.mark.parametrize("name", ["gmoph", "gmm", "tobit"])


@pytest.mark.parametrize("keyword", ["formula", "model"])
def test_gmm_takes_a_formula(keyword):
    fit = bc.gmm(*samples("gmm"), censored=LIMITS, **{keyword: MODEL})
    assert fit.coef == bc.gmm(*samples("gmm"), MODEL, censored=LIMITS).coef


def test_both_spellings_at_once_are_refused():
    with pytest.raises(TypeError, match="Give only formula="):
        bc.gmm(*samples("gmm"), formula=MODEL, model=MODEL)


@pytest.mark.parametrize("keyword", ["data", "long"])
def test_pairs_takes_data(keyword):
    eyes = {"id": [1, 1], "eye": ["l", "r"], "time": [3, 5]}
    assert bc.pairs(**{keyword: eyes}, id="id", member="eye").rows() == [(1, 3, 5)]


@pytest.mark.parametrize("keyword", ["of", "kind"])
def test_of_says_what_tobit_predicts(keyword):
    fit, new = ESTIMATORS["tobit"](*samples("tobit")), {"law": [1], "limit": [20]}
    assert_frame_equal(fit.predict(new, **{keyword: "censored"}), fit.predict(new, "censored"))
    assert not fit.predict(new, "censored").equals(fit.predict(new))


@pytest.mark.parametrize(
    ("name", "keyword"), [("tobit", "censored"), ("gmm", "censored"), ("gmm", "truncated")]
)
def test_limits_without_a_name_are_those_of_the_outcome(name, keyword):
    master, *others = samples(name)
    if keyword == "truncated":
        master = master.filter(master["age"] < master["limit"])
    bare, named = (
        getattr(bc, name)(master, *others, MODEL, **{keyword: limits})
        for limits in (LIMITS["age"], LIMITS)
    )
    assert bare.summary() == named.summary()


def test_limits_need_a_name_where_there_are_two_outcomes():
    with pytest.raises(bc.DataError, match="must give each column its"):
        bc.gmm(*samples("gmm"), [MODEL, "white ~ law"], censored=LIMITS["age"])


@each_regression
def test_a_regression_plots_some_terms_and_counts_its_iterations(name):
    fit = ESTIMATORS[name](*samples(name))
    last = list(fit.coef)[-1]
    assert [label.get_text() for label in fit.plot(terms=[last]).get_yticklabels()] == [last]
    with pytest.raises(bc.DataError, match="terms must be one of"):
        fit.plot(terms=["absent"])
    row = fit.glance().row(0, named=True)
    assert row["n_iter"] >= 1
    if name == "gmm":
        assert row["n_iter"] == row["n_steps"]
    if name == "gmoph":
        with pytest.raises(bc.DataError, match="shows no terms"):
            fit.plot(kind="baseline", terms=[last])


@pytest.mark.filterwarnings("ignore:.*not consistent:bicens.DataWarning")
@pytest.mark.parametrize("estimator", [bc.npmle, bc.dabrowska])
def test_axes_picks_the_times_to_draw(estimator):
    fit = estimator(bc.simulate.rightcens(40), *TIMES)
    plain, turned = fit.plot(kind="survival"), fit.plot(kind="survival", axes=("t2", 0))
    assert (turned.get_xlabel(), turned.get_ylabel()) == ("time (l2, r2)", "time (l1, r1)")
    np.testing.assert_allclose(
        turned.collections[0].get_array(), plain.collections[0].get_array().T
    )
    assert fit.plot(kind="survival", axes=["t2"]).get_ylabel() == "survival"
