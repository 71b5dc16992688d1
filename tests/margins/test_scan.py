import numpy as np
import polars as pl
import pytest
from scipy import stats

import bicens as bc
from bicens._margins.scans import added_columns

TIME = ("left", "right")
RANDOM = np.random.default_rng(0)
EYES = bc.simulate.eyes(200)[0][1:].with_columns(g=RANDOM.integers(0, 3, 399))
WIDE = bc.simulate.case2(300).with_columns(x=RANDOM.random(300), g=RANDOM.integers(0, 3, 300))
LATE = EYES.with_columns(entry=pl.col("left").clip(upper_bound=pl.lit(RANDOM.random(399) / 3)))
MODELS = {
    "spline": lambda **it: bc.icreg(LATE, bc.Interval(*TIME, entry="entry"), **it),
    "cox": lambda **it: bc.icreg(EYES, TIME, baseline="nonparametric", **it),
    "long": lambda **it: bc.copula(EYES, TIME, pair="id", **it),
    "wide": lambda **it: bc.copula(WIDE, ("l1", "r1"), ("l2", "r2"), baseline="weibull", **it),
}


@pytest.mark.parametrize("name", MODELS)
def test_the_score_and_its_information_are_the_profiles_slope_and_curvature(name):
    held = "first.g = second.g" if name == "wide" else "g"
    low, null, high = (
        MODELS[name](formula="x + g", constraints=f"{held} = {it}").loglik
        for it in (-1e-3, 0, 1e-3)
    )
    slope, curvature = (high - low) / 2e-3, (2 * null - high - low) / 1e-6
    row = (
        MODELS[name](formula="x")
        .score_tests(WIDE if name == "wide" else EYES, "g")
        .row(0, named=True)
    )
    assert (row["estimate"], row["std_error"]) == pytest.approx(
        (slope / curvature, curvature**-0.5), 1e-3
    )
    assert row["p_value"] == pytest.approx(stats.chi2.sf(row["statistic"], 1))
    assert row["neg_log10_p"] == pytest.approx(-np.log10(row["p_value"]))


def test_under_clusters_the_error_is_the_sandwich_of_a_fit_whose_estimate_is_zero():
    full = bc.icreg(EYES, TIME, "x + g", cluster="id")
    null = bc.icreg(EYES, TIME, "x + g", cluster="id", constraints=f"g = {full.coef['g']}")
    row = null.score_tests(EYES, "g").row(0, named=True)
    assert (row["estimate"], row["std_error"]) == pytest.approx((0, full.se["g"]), abs=1e-7)


def test_a_memory_map_in_blocks_gives_what_a_table_with_means_gives(tmp_path, monkeypatch):
    rows = EYES.with_columns(x=pl.when(pl.col("id") != 7).then("x"))
    with pytest.warns(bc.DataWarning, match="Left out 2"):
        fit = bc.copula(rows, TIME, formula="x", pair="id")
    matrix = RANDOM.choice([-9, 0, 1, 2], (399, 23), p=[0.05, 0.45, 0.3, 0.2]).astype(np.int8)
    matrix[:, 3], matrix[:, 4], matrix[:, 5] = 2, -1, EYES["x"]
    matrix[:9, 3] = -1
    np.save(tmp_path / "g.npy", matrix)
    values, used = np.ma.masked_less(matrix, 0), rows["x"].is_not_null().to_numpy()
    table = pl.DataFrame(np.where(values.mask, values[used].mean(axis=0).filled(0), matrix))
    expected = fit.score_tests(table, pl.selectors.numeric())
    monkeypatch.setattr(added_columns, "_SLAB_CELLS", 4000)
    monkeypatch.setattr(added_columns, "_BLOCK_CELLS", 1)
    for data in (np.load(tmp_path / "g.npy", mmap_mode="r"), values.astype(int)):
        found = fit.score_tests(data, table.columns)
        assert found["term"].equals(expected["term"])
        np.testing.assert_allclose(found["statistic"], expected["statistic"])
    assert found["p_value"].is_null().arg_true().to_list() == [3, 4, 5]
    assert fit.score_tests(matrix, [6])["statistic"].item() == pytest.approx(found["statistic"][6])


def test_a_rare_variants_p_value_is_near_a_refits_where_the_chi_square_is_not():
    early = EYES.filter(pl.col("right") < 0.7)["id"].unique().sort()[:4]
    rows = EYES.with_columns(g=pl.col("id").is_in(early.implode()).cast(pl.Int8))
    null = bc.copula(rows, TIME, formula="x", pair="id")
    with pytest.warns(bc.DataWarning, match="Too few effective events"):
        refit = -np.log10(bc.copula(rows, TIME, formula="x + g", pair="id").lr_test("g").p_value)
    row = null.score_tests(rows, "g").row(0, named=True)
    assert row["rare"] and row["neg_log10_p"] == pytest.approx(refit, abs=0.1)
    assert -np.log10(stats.chi2.sf(row["statistic"], 1)) > refit + 0.5


def test_doubtful_columns_are_refused_or_warned_of():
    fit = bc.icreg(EYES, TIME, "x")
    with pytest.raises(bc.DataError, match="have 398 rows; the fitted table had 399"):
        fit.score_tests(EYES[1:], "g")
    with pytest.raises(bc.DataError, match="'right' holds an infinite value"):
        fit.score_tests(EYES, "right")
    with pytest.warns(bc.DataWarning, match="every negative value is missing"):
        fit.score_tests((EYES.select("g").to_numpy() - 1).astype(np.int8))


@pytest.mark.parametrize("codes", [(-9, -1), (-9, 9), (9, 99)])
def test_two_codes_for_a_missing_genotype_in_one_column_are_both_found(codes):
    fit = bc.icreg(EYES, TIME, "x", baseline="weibull")
    doses = EYES["g"].to_numpy().astype(float)
    doses[:20] = np.nan
    expected = fit.score_tests({"g": doses})
    doses[:20] = codes * 10
    with pytest.warns(bc.DataWarning, match=f"but for {codes[0]} or {codes[1]},"):
        assert fit.score_tests({"g": doses}).equals(expected)
    # Beside a value that is neither a dose nor a code, the column is no genotype.
    doses[20] = 5
    shifted = fit.score_tests({"g": doses, "shifted": doses + 1000})["statistic"]
    assert shifted[0] == pytest.approx(shifted[1])
