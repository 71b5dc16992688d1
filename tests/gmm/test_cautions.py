"""Ordinary data on which the usual errors mislead."""

import pickle
from pathlib import Path

import numpy as np
import polars as pl
import pytest
from scipy import stats
from scipy.linalg import hadamard

import bicens as bc
from bicens._inference import effective_size
from bicens._sample import chunks
from gmm_samples import TOP, assert_same, censored_pair, matrix, population, stacked

ESTIMATORS = {
    "tobit": lambda pair, model, **options: bc.tobit(pair[0], model, censored=TOP, **options),
    "gmm": lambda pair, model, **options: bc.gmm(*pair, model, censored=TOP, **options),
}


@pytest.fixture(params=ESTIMATORS)
def estimate(request):
    return ESTIMATORS[request.param]


def changed(**columns):
    return [frame.with_columns(**columns) for frame in censored_pair()]


def notes(fit):
    return " ".join(fit.summary().split())


@pytest.mark.parametrize("weights", ["weight", (1000 * pl.col("weight")).round()])
def test_survey_weights_are_not_silently_taken_for_counts(estimate, weights):
    with pytest.warns(bc.DataWarning, match="weight_type='sampling'"):
        fit = estimate(censored_pair(), "y ~ x", weights=weights)
    chosen = estimate(censored_pair(), "y ~ x", weights=weights, weight_type="frequency")
    assert_same(fit, chosen)
    assert "sampling" in notes(fit)
    assert "sampling" not in notes(chosen)
    assert "warnings in the summary of: a." in bc.table({"a": fit, "b": chosen})


def test_a_table_of_counts_is_trusted(estimate):
    rows = [it.with_columns(pl.col("x", "y").round()) for it in censored_pair(30000, 10000)]
    tables = [it.group_by("y", "x", "g").len() for it in rows]
    assert_same(estimate(tables, "y ~ x", weights="len"), estimate(rows, "y ~ x"))


@pytest.mark.parametrize("treated", [1, 2])
def test_a_term_that_rests_on_one_or_two_clusters_is_named(estimate, treated):
    pair = changed(reform=(pl.col("town") < treated).cast(int))
    with pytest.warns(bc.DataWarning, match=r"clusters .* on 'reform' \([12].\d\)\. "):
        fit = estimate(pair, "y ~ x + reform", cluster="town")
    assert "bear on 'reform'" in notes(fit)


def test_moment_functions_count_clusters_too():
    def shift(frame, theta):
        x = np.column_stack([np.ones(frame.height), frame["town"] == 0])
        return x * (frame["y"].to_numpy() - x @ theta)[:, None]

    model = bc.Moments(shift, {"mean": 0, "reform": 0})
    with pytest.warns(bc.DataWarning, match=r"on 'reform' \(1.\d\)\. "):
        bc.gmm(*censored_pair(), model, censored=TOP, cluster="town")


def test_the_mean_of_few_equal_clusters_has_students_interval():
    y = np.random.default_rng(0).standard_normal((10, 8))
    data = {"y": y.ravel(), "g": np.repeat(np.arange(10), 8)}
    with pytest.warns(bc.DataWarning, match="only 10 clusters"):
        fit = bc.tobit(data, "y ~ 1", censored=(None, None), cluster="g")
    test = stats.ttest_1samp(y.mean(axis=1), 0)
    for table in (fit.tidy(), fit.predict({"any": [0]})):
        assert table.select("conf_low", "conf_high").row(0) == pytest.approx(
            test.confidence_interval()
        )
    assert fit.wald_test("Intercept").p_value == pytest.approx(test.pvalue)
    assert "only 10 clusters" in notes(fit)


def with_rare_level():
    """No refreshment row of the rare level is above the limit."""
    rng = np.random.default_rng(1)
    rare = rng.random(20400) < 0.02
    people = pl.DataFrame({"g": np.where(rare, "rare", "usual"), "y": rng.standard_normal(20400)})
    people = people.with_columns(rare=rare.astype(int), limit=np.where(rare, np.inf, 1))
    clean = people.tail(400).filter((pl.col("g") == "usual") | (pl.col("y") <= 1))
    return people.head(20000).filter(pl.col("y") <= 1), clean


@pytest.mark.parametrize("region", [{"y": (None, 1)}, pl.col("y") <= 1])
def test_a_level_unseen_in_the_truncated_region_is_named(region):
    with pytest.raises(bc.DataError, match="level 'rare' of 'g' cannot be identified"):
        bc.gmm(*with_rare_level(), "y ~ g", truncated=region)
    with pytest.warns(bc.DataWarning, match="outside the region do not identify 'rare'"):
        bc.gmm(*with_rare_level(), "y ~ rare", truncated=region)


def test_a_level_that_cannot_be_truncated_needs_no_row_outside():
    master, clean = with_rare_level()
    fit = bc.gmm(master, clean, "y ~ 0 + g", truncated={"y": (None, "limit")})
    rare = pl.concat([master, clean]).filter(g="rare")
    assert fit.coef["g[rare]"] == pytest.approx(rare["y"].mean())
    with pytest.warns(bc.DataWarning, match="Unless the region holds all of that level"):
        bc.gmm(master, clean, "y ~ g", truncated=(pl.col("y") <= 1) | (pl.col("g") == "rare"))


def test_augment_with_few_hidden_rows_says_so():
    rng = np.random.default_rng(0)
    x = rng.standard_normal((10250, 20))
    people = pl.from_numpy(x).with_columns(y=0.2 * x.sum(1) + rng.standard_normal(10250))
    master, clean = people.head(10000).with_columns(pl.col("y").clip(None, 1.1)), people.tail(250)
    formula = "y ~ " + " + ".join(people.columns[:20])
    with pytest.warns(bc.DataWarning, match="20 overidentifying moments need .* Leave out augment"):
        fit = bc.gmm(master, clean, formula, censored={"y": (None, 1.1)}, augment=True)
    assert "Leave out augment" in notes(fit)


def test_instruments_that_cannot_tell_two_regressors_apart_are_called_weak():
    def fit(loadings):
        rng = np.random.default_rng(0)
        z, shocks = rng.standard_normal((2600, 3)), rng.standard_normal((2600, 2))
        people = pl.from_numpy(z, ["z1", "z2", "z3"]).with_columns(
            hours=z.sum(1) + shocks[:, 0],
            tenure=z @ loadings - shocks[:, 1],
            y=shocks.sum(1) + 0.3 * rng.standard_normal(2600),
        )
        master = people.head(2000).with_columns(pl.col("y").clip(None, 1.5))
        model = "y ~ [hours + tenure ~ z1 + z2 + z3]"
        return bc.gmm(master, people.tail(600), model, censored={"y": (None, 1.5)})

    assert fit([1, -1, 0]).first_stage()["conditional_f"].min() > 1000
    with pytest.warns(bc.DataWarning, match="'hours' are weak: the conditional"):
        weak = fit([1, 1, 1])
    assert weak.first_stage()["f_statistic"].min() > 1000
    assert "are weak" in notes(weak)


@pytest.mark.parametrize(("count", "weak", "least"), [(1, 15, 20), (8, 32, 40)])
def test_the_f_that_instruments_need_grows_with_their_number(count, weak, least):
    def fit(strength):
        # Orthogonal columns of ±1, so that the first stage's F is `strength` but for rounding.
        columns = hadamard(1024)[:, [*range(1, count + 1), 64, 128]].astype(float)
        names, own, error = [f"z{j}" for j in range(count)], *columns[:, count:].T
        x = columns[:, :count].sum(axis=1) * (strength / 1024) ** 0.5 + own
        people = pl.from_numpy(columns[:, :count], names).with_columns(x=x, y=x + own + error)
        model = f"y ~ [x ~ {' + '.join(names)}]"
        return bc.gmm(people.head(512), people.tail(512), model, method="one-step")

    with pytest.warns(bc.DataWarning, match=rf"F is {weak}\.\d+, below {least}\."):
        fit(weak + 0.5)
    assert "are weak" not in notes(fit(least + 2))


def test_the_conditional_f_equals_its_two_regressions_in_linearmodels():
    iv = pytest.importorskip("linearmodels.iv")
    pair = [
        it.with_columns(u=pl.col("v") + pl.col("count"))
        for it in map(population, (500, 300), (1, 2))
    ]
    found = bc.gmm(*pair, "y ~ w + [x + u ~ z1 + z2 + count]").first_stage()["conditional_f"]
    both = stacked(*pair)
    exogenous, z = matrix(both, "one", "w"), matrix(both, "z1", "z2", "count")
    for f, own, other in zip(found, "xu", "ux", strict=True):
        residuals = iv.IV2SLS(matrix(both, own), exogenous, matrix(both, other), z).fit().resids
        second = iv.IV2SLS(residuals.to_numpy(), np.c_[exogenous, z], None, None).fit()
        wald = second.wald_test(np.eye(5)[2:], np.zeros(3)).stat
        assert f == pytest.approx(wald / (3 - 1))


def test_singular_moments_advise_only_what_is_allowed():
    pair, model = changed(few=pl.col("town") % 3), "y ~ x + w"
    refused = pytest.raises(bc.DataError, match="leave out the known and augmenting moments")
    with pytest.warns(bc.DataWarning, match="only 3 clusters"), refused:
        bc.gmm(*pair, model, censored=TOP, cluster="few", augment=True)


@pytest.mark.parametrize("missing", [pl.Series([None]), pl.Series([None], dtype=pl.Float64)])
def test_an_incomplete_row_is_predicted_null_even_alone(estimate, missing):
    fit = estimate(censored_pair(), "y ~ center(x) + g")
    kinds = [("latent",), ("censored",), ("truncated",)] if isinstance(fit, bc.TobitFit) else [()]
    for kind in kinds:
        with pytest.warns(bc.DataWarning, match="Left out 1 of the 1 rows"):
            assert fit.predict({"x": missing, "g": ["a"]}, *kind).rows() == [(None,) * 4]


def test_counts_do_not_depend_on_blocks_patterns_or_chunks(monkeypatch):
    rng = np.random.default_rng(0)
    pair = [
        it.with_columns(pl.col("x").round(2), town=rng.integers(0, 25, len(it)))
        for it in censored_pair(30000, 700)
    ]

    def intervals(master):
        fit = bc.gmm(master, pair[1], ["y ~ x + g", "v ~ x"], censored=TOP, cluster="town")
        return fit.tidy()["conf_high"].to_numpy()

    whole = intervals(pair[0])
    monkeypatch.setattr(effective_size, "_ENTRIES_AT_ONCE", 1)
    monkeypatch.setattr(chunks, "CHUNK_ROWS", 4000)
    for master in (pair[0], pair[0].lazy()):
        np.testing.assert_allclose(intervals(master), whole, rtol=1e-8)


def test_a_first_stage_stored_without_the_conditional_f_still_opens():
    old = pickle.loads((Path(__file__).parents[1] / "data/format_1/gmm_iv.pickle").read_bytes())
    assert old.first_stage()["conditional_f"].to_list() == [old.first_stage()["f_statistic"].item()]
    assert "conditional_f" in old.summary()
