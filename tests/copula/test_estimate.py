import numpy as np
import polars as pl
import pytest
from scipy import stats

import bicens as bc
from bicens._margins.mle import maximise_from
from copula_twin import linear_margin, log_copula
from reference import expected, shared_csv

TIME, TERMS = ("left", "right"), "x + z"
EYES = bc.simulate.eyes(150)[0]
FAMILIES = ["clayton", "frank", "gumbel", "joe", "gaussian", "bb1"]
WIDE_TIMES = [(f"left{it}", f"right{it}") for it in (1, 2)]


def long_fit(rows=EYES, time=TIME, **options):
    return bc.copula(rows, time, **{"formula": TERMS, "pair": "id"} | options)


def wide(rows):
    first, second = (
        rows.filter(eye=it).select("id", pl.exclude("id").name.suffix(str(it))) for it in (1, 2)
    )
    return first.join(second, on="id", how="full", coalesce=True).sort("id")


def measure(fit, term):
    return fit.dependence().row(by_predicate=pl.col("term") == term, named=True)


def assert_matches(fit, peer):
    assert fit.loglik == pytest.approx(peer["loglik"], abs=1e-4)
    assert fit.coef == pytest.approx(peer["coef"], rel=1e-5)
    if "se" in peer:
        assert fit.se == pytest.approx(peer["se"], rel=1e-4)
    if "kendall" in peer:
        assert measure(fit, "kendall")["estimate"] == pytest.approx(peer["kendall"], rel=1e-5)
    if "theta" in peer:
        theta = measure(fit, "theta")
        found = theta["estimate"], theta["std_error"]
        assert found == pytest.approx((peer["theta"], peer["theta_se"]), rel=1e-5)


def test_areds_gives_the_answers_of_icenreg_and_copulacenr():
    rows, time = shared_csv("areds.csv"), ("Left", "Right")
    terms = "SevScaleBL + ENROLLAGE + rs2284665"
    for name, baseline in [("weibull", "weibull"), ("nonparametric, ph", "nonparametric")]:
        fit = bc.icreg(rows.filter(ind=1), time, terms, baseline=baseline)
        assert_matches(fit, expected()["icreg"]["areds.csv"][name])
    peers = expected()["copula"]["areds.csv"]
    for baseline, family in [("weibull", "clayton"), ("loglogistic", "bb1")]:
        fit = long_fit(rows, time, formula=terms, baseline=baseline, family=family)
        assert_matches(fit, peers[f"{baseline}, {family}"])
    null = long_fit(
        rows, time, formula="SevScaleBL + ENROLLAGE", baseline="weibull", family="clayton"
    )
    score = peers["weibull, clayton: score statistic of rs2284665, by the observed information"]
    assert null.score_tests(rows, "rs2284665")["statistic"].item() == pytest.approx(score, rel=1e-5)
    # CopulaCenR's best.
    assert long_fit(rows, time, formula=terms, link="po").glance()["aic"].item() < 4226.4


def test_the_diabetic_retinopathy_study_gives_copulacenrs_answer():
    rows, time = shared_csv("diabetic.csv"), bc.RightCensored("time", "status")
    fit = long_fit(rows, time, formula="trt", baseline="weibull", family="clayton")
    assert_matches(fit, expected()["copula"]["diabetic.csv"]["weibull, clayton"])


@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.filterwarnings("ignore::bicens.DataWarning")
def test_the_fitted_likelihood_is_the_twins_with_mixed_lone_and_late_members(family):
    exact, bracketed = (bc.simulate.eyes(20, exact=it)[0] for it in (True, False))
    rows = pl.concat([exact[::3], bracketed[1::3], exact[2::3][2:]]).sort("id", "eye")
    rows = rows.with_columns(entry=pl.col("left") / 2 * (pl.col("id") % 4 == 0))
    time = bc.Interval(*TIME, entry="entry")
    fit = long_fit(rows, time, formula="z", baseline="weibull", family=family)
    hazards = fit.baseline([1, np.e])["cumulative_hazard"]
    shape = np.log(hazards[1] / hazards[0])
    usual = fit.dependence().filter(pl.col("term").is_in(["theta", "delta"]))["estimate"].to_list()
    total = 0
    for _, pair in rows.group_by("id"):
        margin = ("ph", shape, hazards[0] ** (-1 / shape), fit.coef["z"] * pair["z"].to_numpy())
        never = np.full(len(pair), np.inf)
        for sign, limits in [(1, (pair["left"], pair["right"])), (-1, (pair["entry"], never))]:
            survival, densities = linear_margin(*margin, *map(np.array, limits))
            members = [*survival.tolist(), (1, 0)][:2]
            total += sign * (log_copula(family, usual, *members) + densities.sum())
    assert fit.loglik == pytest.approx(total, abs=1e-7)


def test_the_independent_family_is_icreg_and_with_clusters_its_marginal_model():
    for options in ({}, {"cluster": "id"}):
        fit, single = (
            long_fit(family="independent", **options),
            bc.icreg(EYES, TIME, TERMS, **options),
        )
        assert fit.loglik == pytest.approx(single.loglik)
        np.testing.assert_allclose(fit.vcov, single.vcov, rtol=1e-7)


def test_the_wide_form_has_a_margin_for_each_member_and_keeps_lone_ones():
    rows = EYES[3:-1]
    formulas = {"first": "x1 + z1", "second": "x2 + z2"}
    apart = bc.copula(wide(rows), *WIDE_TIMES, formula=formulas, family="independent")
    singles = [bc.icreg(rows.filter(eye=it), TIME, TERMS) for it in (1, 2)]
    assert apart.loglik == pytest.approx(sum(it.loglik for it in singles))
    assert apart.coef["second.z2"] == pytest.approx(singles[1].coef["z"])
    new = {"x2": [1], "z2": [0.5]}
    own = singles[1].predict({"x": [1], "z": [0.5]}, 1.0).drop("time")
    np.testing.assert_allclose(apart.predict(new, second=1.0).drop("second"), own, atol=1e-7)

    free = bc.copula(wide(rows), *WIDE_TIMES, formula=formulas)
    same = "first.x1 = second.x2, first.z1 = second.z2"
    bound = bc.copula(wide(rows), *WIDE_TIMES, formula=formulas, constraints=same)
    assert bound.coef["first.x1"] == pytest.approx(bound.coef["second.x2"])
    assert free.lr_test(same).statistic == pytest.approx(2 * (free.loglik - bound.loglik))


def test_a_member_without_its_covariates_is_left_out_aloud():
    rows = wide(EYES).with_columns(z2=pl.when(pl.col("id") > 4).then("z2"))
    with pytest.warns(bc.DataWarning, match="second time of 5 rows .* 'z2'"):
        fit = bc.copula(rows, *WIDE_TIMES, formula={"second": "z2"})
    lone = wide(EYES.filter((pl.col("id") > 4) | (pl.col("eye") == 1)))
    assert fit.loglik == pytest.approx(
        bc.copula(lone, *WIDE_TIMES, formula={"second": "z2"}).loglik
    )


@pytest.mark.parametrize("family", FAMILIES)
def test_simulated_pairs_have_the_fitted_tau_and_give_the_fit_back(family):
    fit = long_fit(family=family, baseline="weibull", formula="1")
    drawn = fit.simulate({"id": np.arange(3000).repeat(2)}, seed=1)
    times, tau = drawn["t1"].to_numpy().reshape(-1, 2).T, measure(fit, "kendall")["estimate"]
    assert stats.kendalltau(*times).statistic == pytest.approx(tau, abs=0.03)
    joint = fit.predict({"a": [0]}, 1, 2)["estimate"].item()
    assert ((times[0] > 1) & (times[1] > 2)).mean() == pytest.approx(joint, abs=0.025)


@pytest.mark.parametrize(
    ("family", "theta", "tau", "families"),
    [("clayton", 38, 0.95, FAMILIES), ("frank", -78.3, -0.95, ["frank", "gaussian"])],
)
def test_strong_dependence_converges(family, theta, tau, families):
    rows = bc.simulate.eyes(150, family=family, theta=theta, exact=True)[0]
    for other in families:
        found = measure(long_fit(rows, family=other), "kendall")
        assert found["estimate"] == pytest.approx(tau, abs=0.01 if other == family else 0.1)
        assert -1 < found["conf_low"] < found["estimate"] < found["conf_high"] < 1


@pytest.mark.parametrize("family", ["clayton", "gumbel", "joe", "bb1"])
def test_negative_dependence_meets_the_boundary_and_the_advice_leads_on(family):
    rows = bc.simulate.eyes(150, family="frank", theta=-3)[0]
    with pytest.warns(bc.DataWarning, match="boundary.*family='frank'"):
        fit = long_fit(rows, family=family)
    tau = measure(fit, "kendall")
    assert (tau["estimate"], tau["std_error"], tau["conf_low"]) == (0, None, 0)
    assert 0 < tau["conf_high"] < 0.3
    assert fit.converged and fit.test_independence().p_value == 1
    assert measure(long_fit(rows), "kendall")["conf_high"] < 0


@pytest.mark.parametrize("family", FAMILIES)
def test_perfect_dependence_is_named_and_bounded_below(family):
    twins = EYES.with_columns(pl.col(*TIME, "z").first().over("id"))
    with pytest.warns(bc.DataWarning, match="estimated as perfect"):
        tau = measure(long_fit(twins, family=family, baseline="weibull"), "kendall")
    assert tau["std_error"] is None and 0.98 < tau["conf_low"] < tau["conf_high"] == 1


def test_whole_years_taken_for_exact_are_warned_of_and_as_intervals_give_the_truth():
    rows, times = bc.simulate.survey(1500), [(f"l{it}", f"r{it}") for it in (1, 2)]
    with pytest.warns(bc.DataWarning, match="look rounded"):
        rounded = bc.copula(rows, *times, family="gaussian", link="probit")
    rows = rows.with_columns(
        pl.col(left) - (pl.col(left) == pl.col(right)) for left, right in times
    )
    fit = bc.copula(rows, *times, family="gaussian", link="probit")
    assert fit.goodness_of_fit().p_value > 0.001 > rounded.goodness_of_fit().p_value
    median = fit.predict({"a": [0]}, of="quantile").row(0, named=True)
    assert median["conf_low"] < 13 + 9 < median["conf_high"]
    assert measure(fit, "theta")["estimate"] == pytest.approx(0.8, abs=0.03)


@pytest.mark.filterwarnings("ignore:.* look rounded")
def test_of_two_maxima_the_higher_is_found_and_the_other_named():
    ages = [(f"{it}_left", f"{it}_right") for it in ("husband", "wife")]
    with pytest.warns(bc.DataWarning, match="second maximum, at τ = 0.16"):
        fit = bc.copula(bc.datasets.marriage(), *ages, weights="count")
    solved = fit._fitted
    starts = (np.append(solved.parameters[:-1], theta) for theta in range(-16, 9, 2))
    profile = [
        maximise_from(solved.model, solved.units, it, holds_dependence=True).loglik for it in starts
    ]
    assert 0 <= fit.loglik - max(profile) < 0.1


def test_independence_is_tested_on_its_boundary():
    rows = bc.simulate.eyes(150, theta=0.2)[0]
    null = long_fit(rows, family="independent")
    for family, share in [("frank", 1), ("clayton", 0.5)]:
        fit = long_fit(rows, family=family)
        tail = stats.chi2.sf(2 * (fit.loglik - null.loglik), 1)
        assert fit.test_independence().p_value == pytest.approx(share * tail)
    assert null.test_independence() == long_fit(rows).test_independence()
    # Each pair twice in its cluster doubles the statistic, and adds no evidence.
    twice = pl.concat([rows, rows.with_columns(pl.col("id") + 1000)])
    doubled = long_fit(twice, family="clayton", cluster=pl.col("id") % 1000, df=4)
    assert doubled.test_independence().p_value == pytest.approx(share * tail, rel=0.1)


def test_the_families_compared_are_their_own_fits():
    table = long_fit().compare_families()
    assert table["aic"].is_sorted() and table["family"][0] == "clayton"
    for row in table.filter(pl.col("family").is_in(["joe", "independent"])).iter_rows(named=True):
        own = long_fit(family=row["family"]).glance().select(table.columns).row(0, named=True)
        assert row == pytest.approx(own)


@pytest.mark.parametrize(
    ("rows", "options", "message"),
    [
        (
            pl.concat([EYES, EYES[4]]),
            {},
            r"row 300 .* third member of the pair 2.*icreg.*cluster='id'",
        ),
        (EYES.filter(eye=1), {}, "No pair has both its times"),
        (EYES, {"weights": "eye"}, "row 1 .* another weight than its partner"),
        (EYES, {"cluster": pl.int_range(300) % 29}, "row 1 .* another cluster"),
        (EYES, {"pair": None}, "one time with pair"),
        (EYES, {"formula": {"first": "x"}}, "share one margin"),
        (EYES, {"baseline": "nonparametric"}, "Cox model of pairs use icreg"),
        (EYES, {"baseline": "cox"}, "Cox model of pairs use icreg, with baseline='cox'"),
        (EYES, {"family": "t"}, "family must be one of"),
    ],
)
def test_what_cannot_be_fitted_is_refused(rows, options, message):
    with pytest.raises(bc.DataError, match=message):
        long_fit(rows, **options)
