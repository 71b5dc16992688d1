import pickle

import numpy as np
import polars as pl
import pytest
from polars.testing import assert_frame_equal

import bicens as bc
from batch_samples import ESTIMATORS, LIMITS, TIMES, samples, with_cell
from bicens._results.group_fitting import gather
from bicens._results.groups import Outcome

each_estimator = pytest.mark.parametrize("name", ESTIMATORS)
eager_and_lazy = pytest.mark.parametrize("held", [pl.DataFrame.clone, pl.DataFrame.lazy])


def assert_same(table, expected):
    assert table.columns == expected.columns
    for name in table.columns:
        values = expected[name].to_list()
        is_rounded = expected[name].dtype.is_float()
        assert table[name].to_list() == (pytest.approx(values, abs=1e-9) if is_rounded else values)


@each_estimator
@eager_and_lazy
def test_keys_may_be_several_null_or_computed(name, held):
    label = pl.col("g").replace_strict({0: None, 1: "b", 2: "a"}).alias("label")
    frames = [held(frame.with_columns(label)) for frame in samples(name)]
    fits = ESTIMATORS[name](*frames, by=["label", pl.col("g") > 1])
    assert list(fits) == [("a", True), ("b", False), (None, False)]
    assert fits.glance().columns[:2] == ["label", "g"]
    plain = ESTIMATORS[name](*samples(name), by="g")
    assert_same(fits[None, False].tidy(), plain[0].tidy())


@eager_and_lazy
@pytest.mark.parametrize(
    ("name", "sample", "column", "value"),
    [
        ("npmle", 0, "l1", np.inf),
        ("gmoph", 0, "l1", -1),
        ("gmoph", 0, "x", np.inf),
        ("tobit", 0, "age", 99),
        ("gmm", 0, "age", 99),
        ("gmm", 1, "limit", None),
        *((name, 0, "w", -1) for name in ESTIMATORS),
    ],
)
def test_a_bad_row_fails_its_group_alone_and_keeps_its_number(name, held, sample, column, value):
    frames = list(samples(name))
    frames[sample] = with_cell(frames[sample], column, 250, value)
    with pytest.warns(bc.DataWarning, match="1 of 3 groups could not be fitted") as caught:
        fits = ESTIMATORS[name](*map(held, frames), by="g", weights="w")
    assert caught[0].filename.endswith("batch_samples.py")
    assert (list(fits), list(fits.failures), 1 in fits) == ([0, 2], [1], False)
    assert isinstance(fits.failures[1], bc.DataError)
    assert "row 250 " in str(fits.failures[1]).lower()
    assert fits.glance()["g"].to_list() == [0, 2]
    assert "Group 1 failed" in fits.summary()
    with pytest.raises(KeyError, match="Group 1 has no fit"):
        fits[1]


def test_text_among_numbers_is_named_by_its_row_in_its_own_sample():
    master, refreshment = samples("gmm")
    master = with_cell(master.cast({"w": pl.String}), "w", 250, "many")
    with pytest.warns(bc.DataWarning, match="row 250 "):
        ESTIMATORS["gmm"](master, refreshment, by="g", weights="w")


def test_a_key_in_one_sample_only_is_that_groups_failure():
    master, refreshment = samples("gmm")
    master, refreshment = master.filter(pl.col("g") != 0), refreshment.filter(pl.col("g") != 2)
    with pytest.warns(bc.DataWarning, match="2 of 3 groups"):
        fits = ESTIMATORS["gmm"](master, refreshment.cast({"g": pl.Int8}), by="g")
    assert list(fits) == [1]
    assert "no row with this key in the master" in str(fits.failures[0])
    assert "no row with this key in the refreshment" in str(fits.failures[2])


def test_the_samples_must_both_have_the_key_in_one_type():
    master, refreshment = samples("gmm")
    with pytest.raises(bc.DataError, match="In the master sample: There is no column 'g'"):
        ESTIMATORS["gmm"](master.drop("g"), refreshment, by="g")
    with pytest.raises(bc.DataError, match="'g' holds Int64 in the refreshment sample but String"):
        ESTIMATORS["gmm"](master.cast({"g": pl.String}), refreshment, by="g")


def test_a_groups_comparison_and_test_are_those_of_its_own_fit():
    frames = samples("gmm")
    fits = ESTIMATORS["gmm"](*frames, by="g")
    alone = ESTIMATORS["gmm"](*(frame.filter(g=1) for frame in frames))
    for fit in (fits[1], pickle.loads(pickle.dumps(fits))[1]):
        assert_frame_equal(fit.compare(), alone.compare())
        assert fit.test_same_population().p_value == pytest.approx(
            alone.test_same_population().p_value
        )


def test_whatever_a_moment_function_raises_is_a_failure_that_pickles():
    class Odd(Exception):
        pass

    def moments(frame, theta):
        if frame["g"][0] == 2:
            raise Odd("not this one")
        return frame["age"].to_numpy()[:, None] - theta

    with pytest.warns(bc.DataWarning, match="not this one"):
        fits = bc.gmm(*samples("gmm"), bc.Moments(moments, [20]), censored=LIMITS, by="g")
    assert "not this one" in str(pickle.loads(pickle.dumps(fits)).failures[2])


@each_estimator
def test_the_groups_warnings_come_as_one(name):
    options = {"max_iter": 1} | ({"method": "iterated", "augment": True} if name == "gmm" else {})
    with pytest.warns(UserWarning) as caught:
        fits = ESTIMATORS[name](*samples(name), by="g", **options)
    (stalled,) = (each for each in caught if each.category is bc.ConvergenceWarning)
    assert "3 of 3 groups" in str(stalled.message)
    assert list(fits.warnings) == [0, 1, 2]
    summary = "".join(pickle.loads(pickle.dumps(fits)).summary().split())
    # Lines break at spaces and after hyphens.
    for held in fits.warnings.values():
        assert all("".join(str(each).split()) in summary for each in held)


def test_a_summary_gives_each_warning_once_and_counts_those_left_out():
    fit = bc.npmle({"t": [1]}, bc.Exact("t"))
    held = [(bc.DataWarning("<Alike>."), bc.DataWarning(f"Own {key}.")) for key in range(32)]
    with pytest.warns(bc.DataWarning):
        summary = gather(
            pl.DataFrame({"g": range(32)}), [Outcome(fit, it) for it in held]
        ).summary()
    assert summary.count("<Alike>.") == summary._repr_html_().count("&lt;Alike&gt;.") == 1
    assert "19 and 12 more: <Alike>." in " ".join(summary.split())
    assert summary.endswith("Group 28: Own 28.\n\nSee `warnings` for 3 more.")


@each_estimator
def test_it_is_an_error_if_no_group_can_be_fitted(name):
    with pytest.raises(bc.DataError, match=r"No group could be fitted.*negative"):
        ESTIMATORS[name](*samples(name), by="g", weights=-pl.col("w"))
    with pytest.raises(bc.DataError, match="no column 'absent'"):
        ESTIMATORS[name](*samples(name), by="g", weights="absent")
    with pytest.raises(bc.DataError, match="no rows"):
        ESTIMATORS[name](*(frame.clear() for frame in samples(name)), by="g")


def test_a_key_cannot_hide_a_column_of_results():
    fits = bc.npmle(*samples("npmle"), *TIMES, by=pl.col("g").alias("loglik"))
    with pytest.raises(bc.DataError, match="named as a column of results"):
        fits.glance()


def test_groups_saved_without_rows_keep_no_message_that_may_quote_them(tmp_path):
    fit = bc.npmle({"t": [1, 2]}, bc.Exact("t"))
    outcomes = [
        Outcome(fit, (bc.ConvergenceWarning("row 3 holds 123.5"),)),
        Outcome.failed(bc.DataError("row 4 holds 123.5")),
    ]
    with pytest.warns(UserWarning, match="123.5"):
        fits = gather(pl.DataFrame({"g": ["a", "b"]}), outcomes)
    fits.save(tmp_path / "fits.bicens", rows=False)
    bare = bc.load(tmp_path / "fits.bicens")
    assert b"123.5" not in pickle.dumps(bare) and "123.5" in str(fits.failures["b"])
    assert type(bare.failures["b"]) is bc.DataError
    assert list(map(type, bare.warnings["a"])) == [bc.ConvergenceWarning]
    assert bare["a"].survival(1) == 0.5
    with pytest.raises(bc.DataError, match="rows=False"):
        bare.restricted_mean(2)
