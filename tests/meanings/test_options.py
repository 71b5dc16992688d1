"""Strata, weights, genotypes and groups, which other programs read in other ways."""

import pickle
import re

import numpy as np
import pandas as pd
import polars as pl
import pytest
from scipy import stats

import bicens as bc

FOLLOWED = bc.RightCensored("t", "ended")
EYES = bc.simulate.eyes(200)[0].with_columns(site=pl.col("id") % 4)
SHOCKS = bc.simulate.shocks(1500)[0].with_columns(site=pl.int_range(1500) % 4)
VISITS = ("left", "right")
STRATIFIED = {
    "within='site'": lambda **options: bc.compare_groups(EYES, VISITS, by="x", **options),
    "baseline_by='site'": lambda **options: bc.icreg(EYES, VISITS, "x", **options),
    "baseline_by in icreg": lambda **options: bc.copula(EYES, VISITS, pair="id", **options),
    "give it as by": lambda **options: bc.gmoph(SHOCKS, ("l1", "r1"), ("l2", "r2"), **options),
}


@pytest.mark.parametrize("advice", STRATIFIED)
def test_strata_without_a_survey_are_warned_of_until_confirmed(advice):
    with pytest.warns(bc.DataWarning, match=f"strata in which a survey.*{advice}"):
        STRATIFIED[advice](strata="site")
    assert STRATIFIED[advice](strata="site", weight_type="sampling") is not None


@pytest.mark.parametrize("advice", STRATIFIED)
def test_frequency_weights_do_not_make_strata_a_surveys(advice):
    with pytest.warns(bc.DataWarning, match=f"strata in which a survey.*{advice}"):
        STRATIFIED[advice](strata="site", weights=pl.col("site") + 1, weight_type="frequency")


def test_strata_and_offsets_in_a_formula_name_what_does_their_work():
    with pytest.raises(bc.DataError, match="baseline_by"):
        bc.icreg(EYES, VISITS, "x + strata(site)")
    with pytest.raises(bc.DataError, match="constraints='x = 1'"):
        bc.icreg(EYES, VISITS, "z + offset(x)")


def test_a_measurement_with_its_unit_is_named_as_text_but_a_few_doses_are_not():
    rows = EYES.with_columns(mass=pl.format("{} kg", 50 + 1.5 * (pl.col("id") % 15)))
    with pytest.warns(bc.DataWarning, match=r"numbers with a unit.*C\(mass\)"):
        bc.icreg(rows, VISITS, "mass")
    doses = EYES.with_columns(dose=pl.format("{} mg", 10 * pl.col("site")))
    assert len(bc.icreg(doses, VISITS, "dose").coef) == 3


def survey(n, n_months, covariates):
    random = np.random.default_rng(0)
    columns = {"t": random.integers(1, n_months, n), "ended": random.integers(0, 2, n)}
    columns |= {name: random.integers(0, size, n) for name, size in covariates.items()}
    return pl.DataFrame(columns | {"w": random.integers(300_000, 3_000_000, n)})


@pytest.mark.parametrize(
    ("n", "n_months", "covariates"),
    [
        (400, 60, {"a": 2}),
        (150, 60, {"a": 30, "b": 12}),
        (3000, 240, {"a": 5, "b": 5}),
        (300, 12, {}),
    ],
)
def test_whole_survey_weights_are_doubted_where_times_are_whole_months(n, n_months, covariates):
    rows = survey(n, n_months, covariates)
    with pytest.warns(bc.DataWarning, match="weight_type='sampling'"):
        bc.icreg(rows, FOLLOWED, " + ".join(["1", *covariates]), baseline="cox", weights="w")
    with pytest.warns(bc.DataWarning, match="weight_type='sampling'"):
        bc.npmle(rows, FOLLOWED, weights="w").tidy([6], inference="information")


@pytest.mark.parametrize("table", [pl.DataFrame, pl.LazyFrame])
@pytest.mark.parametrize(
    "fit",
    [
        lambda rows, **options: bc.icreg(rows, FOLLOWED, "a", baseline="cox", **options),
        lambda rows, **options: bc.tobit(rows, "t ~ a", censored=(None, 50), **options),
    ],
    ids=["icreg", "tobit"],
)
def test_survey_weights_are_doubted_in_groups_that_are_each_too_small_to_show_it(fit, table):
    rows = survey(300, 60, {"a": 2}).with_columns(arm=pl.int_range(300) % 4)
    rows = table(rows.with_columns(pl.col("t").clip(upper_bound=50)))
    with pytest.warns(bc.DataWarning, match="4 of 4 groups.*weight_type='sampling'"):
        fits = fit(rows, weights="w", by="arm")
    assert "weight_type='sampling'" in " ".join(fits[0].summary().split())
    assert not fit(rows, weights="w", weight_type="frequency", by="arm").warnings


def test_a_census_table_by_cohort_is_trusted_though_its_cohorts_differ_in_length():
    cells = survey(20_000, 40, {"cohort": 4}).unique(["t", "ended", "cohort"], maintain_order=True)
    cells = cells.filter(pl.col("t") < 40 - 8 * pl.col("cohort"))
    fits = bc.npmle(cells, FOLLOWED, weights="w", by="cohort")
    assert fits.tidy([6], inference="information")["std_error"].max() < 1e-3
    assert bc.icreg(cells, FOLLOWED, "cohort", baseline="cox", weights="w").se["cohort"] < 1e-3
    assert not bc.icreg(cells, FOLLOWED, "1", baseline="cox", weights="w", by="cohort").warnings


def cohort(ids):
    random = np.random.default_rng(1)
    doses = random.binomial(2, 0.4, 300)
    people = pl.DataFrame(ids | {"years": random.exponential(np.exp(-0.7 * doses))})
    return people, doses


@pytest.mark.parametrize("code", [-9, -1, 9])
@pytest.mark.parametrize("form", [np.int32, np.float32, "table"])
def test_a_code_for_a_missing_genotype_is_not_taken_for_a_dose(code, form):
    people, doses = cohort({})
    null = bc.icreg(people, bc.Exact("years"))
    is_missing = np.arange(300) % 12 == 0
    expected = null.score_tests(np.where(is_missing, np.nan, doses)[:, None])
    coded = np.where(is_missing, code, doses)
    given = {"0": coded} if form == "table" else coded[:, None].astype(form)
    with pytest.warns(bc.DataWarning, match=f"'0' lie from 0 to 2 but for {code}"):
        assert null.score_tests(given).equals(expected)


def test_centred_doses_and_counts_are_scanned_as_they_are():
    people, doses = cohort({})
    columns = {"dose": doses, "centred": doses - 1, "wide": doses * 4 + 1}
    statistics = bc.icreg(people, bc.Exact("years")).score_tests(columns)["statistic"]
    assert statistics.to_list() == pytest.approx([statistics[0]] * 3)


@pytest.mark.parametrize(
    "ids",
    [{"IID": np.arange(501, 801)}, {"barcode": [f"S{it}" for it in range(300)]}],
    ids=["numbers", "text"],
)
def test_a_scan_notices_that_its_rows_are_in_another_order(ids):
    people, doses = cohort(ids)
    null = pickle.loads(pickle.dumps(bc.icreg(people, bc.Exact("years"))))
    genotypes = pl.DataFrame(ids | {"variant": doses})
    assert null.score_tests(genotypes, "variant")["p_value"].item() < 1e-6
    swapped = genotypes[[*range(298), 299, 298]]
    with pytest.warns(bc.DataWarning, match=f"'{next(iter(ids))}' does not hold the same values"):
        null.score_tests(swapped, "variant")


def test_the_identifiers_of_a_lazy_table_are_checked_in_any_type():
    people, doses = cohort({"IID": np.arange(300)})
    null = bc.icreg(people.lazy(), bc.Exact("years"))
    genotypes = pl.LazyFrame({"iid": people["IID"].cast(pl.String), "variant": doses})
    assert null.score_tests(genotypes, "variant").height == 1
    with pytest.warns(bc.DataWarning, match="'iid' does not hold"):
        null.score_tests(genotypes.reverse(), "variant")


def sites():
    levels = ["a", "b", "c"] * 100 + ["b", "c"] * 150
    rows = pl.DataFrame({"site": [0] * 300 + [1] * 300, "k": levels})
    noise = np.random.default_rng(0).normal(size=600)
    y = pl.col("k").replace_strict({"a": 0.0, "b": 1.0, "c": 3.0}) + noise
    return rows.with_columns(y=y.clip(upper_bound=4), t=y.exp())


@pytest.mark.parametrize(
    "fit",
    [
        lambda terms: bc.tobit(sites(), f"y ~ {terms}", censored=(None, 4), by="site"),
        lambda terms: bc.icreg(sites(), bc.Exact("t"), terms, baseline="lognormal", by="site"),
    ],
)
def test_base_levels_that_differ_between_groups_are_named_with_a_coding_that_agrees(fit):
    with pytest.warns(bc.DataWarning, match="'a' in group 0; 'b' in group 1") as caught:
        fit("k")
    advised = re.search(r"write (.*) in the formula", str(caught[0].message))[1]
    of_c = fit(advised).tidy().filter(pl.col("term").str.ends_with("[T.c]"))["estimate"]
    assert of_c.abs().to_list() == pytest.approx([2, 2], abs=0.35)
    with pytest.warns(bc.DataWarning, match="do not mean the same"):
        fit("C(k, contr.sum)")


def test_a_group_is_found_by_the_value_that_the_user_had():
    days = pd.to_datetime(["2020-01-01", "2021-01-01"])
    for values in ([1, 2], [0.5, 2.0], [False, True], days, pd.cut([1, 9], [0, 5, 10])):
        rows = pd.DataFrame({"g": pd.Categorical(values), "h": [7, 8], "t": [5, 7]})
        assert bc.npmle(rows, bc.Exact("t"), by="g")[values[1]].cdf(6) == 0
        assert (values[0], 7) in bc.npmle(rows, bc.Exact("t"), by=["g", "h"])
    fits = bc.npmle({"g": np.float32([0.1, np.nan]), "t": [5, 7]}, bc.Exact("t"), by="g")
    assert (fits[0.1].cdf(6), fits[np.nan].cdf(6)) == (1, 0)
    assert 0.2 not in fits


@pytest.mark.parametrize("test", ["wald_test", "lr_test"])
def test_a_test_that_is_referred_to_f_prints_the_f_of_its_p_value(test):
    fit = bc.icreg(EYES, VISITS, "x + z", cluster=pl.col("id") % 20, strata=pl.col("id") % 2)
    found = getattr(fit, test)(["x", "z"])
    *degrees, ratio = map(float, re.search(r"F\((.+), (.+)\) = (\S+)", str(found)).groups())
    assert stats.f.sf(ratio, *degrees) == pytest.approx(found.p_value, rel=0.02)


def test_queries_that_hold_a_fit_survive_pickling():
    curve = bc.npmle({"t": [1, 2, 3, 4]}, bc.Exact("t"))
    model = bc.icreg(EYES, VISITS, "x")
    query = pl.LazyFrame({"t": [2.5], "x": [1]}).select(
        curve.survival(pl.col("t")), model.predict(pl.col("x"), pl.col("t"), given=(1, None))
    )
    expected = (0.5, model.predict({"x": [1]}, 2.5, given=(1, None))["estimate"].item())
    assert pickle.loads(pickle.dumps(query)).collect().row(0) == pytest.approx(expected)


@pytest.mark.parametrize("engine", ["in-memory", "streaming"])
def test_a_prediction_sees_no_row_that_an_earlier_filter_or_join_removed(engine):
    rows = EYES.with_columns(arm=pl.col("x").replace_strict({0: "a", 1: "b"}))
    is_likely = bc.icreg(rows, VISITS, "arm").predict(pl.col("arm"), 1.0) > 0
    new = pl.LazyFrame({"arm": ["a", "b", "other"]})
    for known in (new.filter(pl.col("arm") != "other"), new.join(new.head(2), on="arm")):
        assert known.filter(is_likely).collect(engine=engine).height == 2


def test_gmoph_sends_late_pairs_to_an_estimator_that_takes_them():
    pairs = SHOCKS.with_columns(pl.col("l1", "l2").fill_null(0) + 1, pl.col("r1", "r2") + 1, at=0.5)
    times = bc.Interval("l1", "r1", entry="at"), bc.Interval("l2", "r2", entry="at")
    with pytest.raises(bc.DataError, match="use copula, which can"):
        bc.gmoph(pairs, *times)
    assert bc.copula(pairs, *times, baseline="weibull", family="clayton").converged
