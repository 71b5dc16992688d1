import pickle

import numpy as np
import polars as pl
import pytest
from polars.testing import assert_frame_equal

import bicens as bc
from gmm_samples import TOP, censored_pair, errors, estimates, matrix, truncated_pair

MASTER, CLEAN = censored_pair()


@pytest.fixture(scope="module")
def fit():
    return bc.gmm(MASTER, CLEAN, "y ~ x + w", censored=TOP)


def least_squares(frame):
    x, y = np.c_[np.ones(len(frame)), matrix(frame, "x", "w")], frame["y"].to_numpy()
    solver = np.linalg.pinv(x)
    return solver @ y, np.linalg.norm(solver * (y - x @ solver @ y), axis=1)


def test_compare_sets_four_estimators_side_by_side(fit):
    table, tobit = fit.compare(), bc.tobit(MASTER, "y ~ x + w", censored=TOP)
    answers = {
        "naive": least_squares(MASTER),
        "refreshment": least_squares(CLEAN),
        "tobit": (estimates(tobit), errors(tobit)),
        "combined": (estimates(fit), errors(fit)),
    }
    for name, answer in answers.items():
        np.testing.assert_allclose(table.select(name, f"{name}_se").to_numpy().T, answer)
    np.testing.assert_allclose(table["gain"], 1 - errors(fit) / least_squares(CLEAN)[1])


def test_compare_leaves_out_tobit_where_it_does_not_apply():
    for fit in (
        bc.gmm(MASTER, CLEAN, "x ~ y", censored=TOP),
        bc.gmm(MASTER, CLEAN, "y ~ [x ~ z1]", censored=TOP),
        bc.gmm(*truncated_pair(), "y ~ x", truncated=TOP),
    ):
        assert fit.compare().null_count().row(0) == (0, 0, 0, 0, 0, 2, 2, 0, 0, 0)


def test_compare_says_why_an_estimator_fails():
    fit = bc.gmm(MASTER, CLEAN, "x ~ I(y > 3)", censored=TOP)
    with pytest.warns(bc.DataWarning, match="no naive estimate.*does not vary"):
        assert fit.compare()["naive"].is_null().all()


def test_predict_is_the_linear_index_with_its_error(fit):
    with pytest.warns(bc.DataWarning, match="1 in 'w'"):
        table = fit.predict({"x": [2.0, 1], "w": [-1.0, None]}, level=0.9)
    x = np.array([1, 2, -1])
    value, error = x @ estimates(fit), np.sqrt(x @ fit.vcov @ x)
    assert table.row(0) == pytest.approx(
        (value, error, value - 1.6448536 * error, value + 1.6448536 * error)
    )
    assert table.row(1) == (None,) * 4


def test_predict_in_a_system():
    system = bc.gmm(MASTER, CLEAN, {"first": "y ~ x", "second": "y ~ g"}, censored=TOP)
    expected = system.coef["second.Intercept"] + system.coef["second.g[T.c]"]
    assert system.predict({"g": ["c"]}, "second")["estimate"][0] == pytest.approx(expected)
    with pytest.raises(bc.DataError, match="'first', 'second'"):
        system.predict({"x": [1]})
    with pytest.raises(bc.DataError, match="level 'z'"):
        system.predict({"g": ["z"]}, "second")


def test_a_pickle_holds_every_result_and_no_rows():
    fit = bc.gmm(*censored_pair(20000, 5000), "y ~ x + g", censored=TOP)
    stored = pickle.dumps(fit)
    copy = pickle.loads(stored)
    assert len(stored) < 20_000
    assert b"polars" not in stored
    assert_frame_equal(copy.compare(), fit.compare())
    assert_frame_equal(copy.predict(CLEAN), fit.predict(CLEAN))
    assert copy.test_same_population() == fit.test_same_population()
    assert not copy.vcov.flags.writeable


def test_a_just_identified_model_has_nothing_for_j_to_test(fit):
    assert fit.j_test().df == 0
    assert np.isnan(fit.j_test().p_value)


def test_summary_and_glance_report_the_samples():
    fit = bc.gmm(MASTER, CLEAN, "y ~ [x ~ z1 + z2]", censored=TOP, cluster="town")
    row = fit.glance().row(0, named=True)
    assert (row["n_censored"], row["n_hidden"]) == (
        (MASTER["y"] == 2).sum(),
        (CLEAN["y"] > 2).sum(),
    )
    for text in ("y above at 2", "80 clusters", "Hansen's J", "First stage"):
        assert text in fit.summary()
    assert "combined" in bc.table({"combined": fit})


def test_unequal_weight_scales_get_a_note():
    master = MASTER.with_columns(pl.col("weight") / 10)
    fit = bc.gmm(master, CLEAN, "y ~ x", censored=TOP, weights="weight", weight_type="sampling")
    assert "mean sampling weight" in fit.summary()


def test_plots_show_the_terms_asked_for(fit):
    assert [label.get_text() for label in fit.plot().get_yticklabels()] == ["x", "w"]
    ax = fit.plot(terms=["w"], compare=True)
    drawn = [bars.lines[0].get_xdata()[0] for bars in ax.containers]
    assert drawn == list(fit.compare().select("naive", "tobit", "refreshment", "combined").row(2))
