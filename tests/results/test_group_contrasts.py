"""The quantiles, restricted means, contrasts and dependence of groups, against R and by hand."""

import numpy as np
import polars as pl
import pytest
from numpy.testing import assert_allclose
from polars.testing import assert_frame_equal
from scipy import stats

import bicens as bc
from survfit_cases import from_rdatasets

SAMPLING = {"weights": "w", "weight_type": "sampling"}


def clustered_rows():
    """Three groups that share 40 clusters in 4 strata, with a jackknife's replicate weights."""
    i = np.arange(240)
    group = (i * i + i // 7) % 3
    cluster = i // 6
    weight = 1.0 + i % 5
    columns = {"g": group, "cl": cluster, "s": cluster % 4, "w": weight, "e": i * 3 % 7 > 1}
    columns["t"] = 1 + cluster * 7 % 11 + i * 5 % 3 + group
    return pl.DataFrame(columns | {f"r{r}": weight * (cluster != r) * 40 / 39 for r in range(40)})


def test_the_arms_of_the_colon_trial():
    # survival 3.5.3: survfit(Surv(time, status) ~ rx, colon, etype == 2), with rmean = 1826.
    means = np.array([1339.074591, 1322.945652, 1450.514494])
    errors = np.array([33.46561893, 34.20518562, 33.02220065])
    deaths = from_rdatasets("survival", "colon").filter(etype=2)
    deaths = deaths.with_columns(pl.col("rx").cast(pl.Enum(["Obs", "Lev", "Lev+5FU"])))
    fits = bc.npmle(deaths, bc.RightCensored("time", "status"), by="rx")
    assert fits.quantiles([0.33])["estimate"].to_list() == [1021, 968, 1550]
    assert_allclose(fits.restricted_mean(1826)["estimate", "std_error"], np.c_[means, errors], 1e-8)

    columns = ["estimate", "std_error", "p_value", "conf_low", "conf_high"]
    z = stats.norm.ppf(0.95)
    table = fits.restricted_mean(1826, contrast="difference", level=0.9)
    assert table["rx", "reference"].rows() == [("Lev", "rx = Obs"), ("Lev+5FU", "rx = Obs")]
    gap = means[1:] - means[0]
    error = np.hypot(errors[1:], errors[0])
    p_value = 2 * stats.norm.sf(abs(gap) / error)
    expected = np.c_[gap, error, p_value, gap - z * error, gap + z * error]
    assert_allclose(table[columns], expected, 1e-6)

    ratio = means[1:] / means[0]
    error = np.hypot(errors[1:] / means[1:], errors[0] / means[0])
    p_value = 2 * stats.norm.sf(abs(np.log(ratio)) / error)
    factor = np.exp(z * error)
    expected = np.c_[ratio, ratio * error, p_value, ratio / factor, ratio * factor]
    assert_allclose(
        fits.restricted_mean(1826, contrast="ratio", level=0.9)[columns], expected, 1e-6
    )


@pytest.mark.parametrize("held", [pl.DataFrame.clone, pl.DataFrame.lazy])
@pytest.mark.parametrize(
    ("design", "errors"),
    [
        ({"cluster": "cl"}, (0.398915953751, 0.0606693349759)),
        ({"cluster": "cl", "strata": "s"}, (0.409688900406, 0.0622904038904)),
        ({"strata": "s"}, (0.470600368043, 0.0711861152107)),
    ],
)
def test_groups_that_share_a_survey(design, errors, held):
    # survey: svycontrast of svyby(~pmin(t, 10), ~g, design, svymean, covmat = TRUE).
    fits = bc.npmle(held(clustered_rows()), bc.Exact("t"), by="g", **SAMPLING, **design)
    difference = fits.restricted_mean([10, 8], contrast="difference")
    ratio = fits.restricted_mean(10, contrast="ratio")
    assert difference["g", "upto"].rows() == [(1, 10), (1, 8), (2, 10), (2, 8)]
    assert_allclose([difference["estimate"][0], ratio["estimate"][0]], [0.5002891845, 1.072842105])
    assert_allclose([difference["std_error"][0], ratio["std_error"][0]], errors)


def test_groups_that_share_replicate_weights():
    # To first order, the jackknife of clusters has the error that survey gives for clusters.
    replicates = {"replicates": [f"r{r}" for r in range(40)], "replicate_scale": 39 / 40}
    fits = bc.npmle(clustered_rows(), bc.Exact("t"), by="g", **SAMPLING, **replicates)
    error = fits.restricted_mean(10, contrast="difference")["std_error"][0]
    assert error == pytest.approx(0.398915953751)


@pytest.mark.parametrize("has_bad_group", [False, True])
def test_censored_groups_that_share_clusters(has_bad_group):
    # survival: the clusters' sums u of ±residuals(survfit, 10, "rmst") give √(40 / 39 × Σ u²).
    rows = clustered_rows()
    time = bc.RightCensored("t", "e")
    if has_bad_group:
        # The groups are then read one by one, and must still share their clusters' codes.
        rows = rows.with_columns(t=pl.when(g=2).then(np.inf).otherwise("t"))
        with pytest.warns(bc.DataWarning, match="could not be fitted"):
            fits = bc.npmle(rows, time, cluster="cl", by="g")
    else:
        fits = bc.npmle(rows, time, cluster="cl", by="g")
    row = fits.restricted_mean(10, contrast="difference").row(0, named=True)
    assert_allclose([row["estimate"], row["std_error"]], [0.338190452664, 0.406010591281])
    degrees = min(rows.filter(g=group)["cl"].n_unique() for group in (0, 1)) - 1
    assert row["p_value"] == pytest.approx(2 * stats.t.sf(0.338190452664 / 0.406010591281, degrees))


def test_a_contrast_of_bracketed_times_holds_its_bounds():
    # The shares in (0, 1] are 0.8 and 0.3, and the rest lie in (1, 4]. So the means lie in
    # [0.2, 1.6] and [0.7, 3.1], and a bound moves by 1 or by 3 with its share.
    rows = {"g": [0, 0, 1, 1], "l": [0, 1, 0, 1], "r": [1, 4, 1, 4], "n": [80, 20, 30, 70]}
    fits = bc.npmle(rows, ("l", "r"), weights="n", by="g")
    row = fits.restricted_mean(4, contrast="difference").row(0, named=True)
    z = stats.norm.ppf(0.975)
    expected = {
        "estimate": 1.5,
        "lower_bound": -0.9,
        "upper_bound": 2.9,
        "conf_low": -0.9 - z * np.sqrt(0.0021 + 9 * 0.0016),
        "conf_high": 2.9 + z * np.sqrt(9 * 0.0021 + 0.0016),
        "p_value": 1,
    }
    assert {name: row[name] for name in expected} == pytest.approx(expected)


def test_durations_give_a_difference_of_their_type_and_a_plain_ratio():
    rows = clustered_rows()
    plain = bc.npmle(rows, bc.Exact("t"), by="g")
    timed = bc.npmle(rows.with_columns(t=pl.duration(days="t")), bc.Exact("t"), by="g")
    upto = np.timedelta64(10, "D")
    columns = ["estimate", "std_error", "conf_low"]
    difference = timed.restricted_mean(upto, contrast="difference")
    days = difference.select(pl.col(columns).dt.total_microseconds() / 86400e6)
    assert_allclose(days, plain.restricted_mean(10, contrast="difference")[columns], 1e-6)
    ratio = timed.restricted_mean(upto, contrast="ratio")
    assert_allclose(ratio[columns], plain.restricted_mean(10, contrast="ratio")[columns], 1e-6)


def test_means_that_cannot_vary_have_no_interval():
    fits = bc.npmle(clustered_rows(), bc.Exact("t"), by="g")
    with pytest.warns(bc.DataWarning, match="cannot vary"):
        table = fits.restricted_mean(0.5, contrast="difference")
    assert table["estimate", "p_value", "conf_low"].row(0) == (0, None, None)


def test_two_times_need_an_axis_and_have_a_dependence():
    rows = bc.simulate.rightcens(200).with_columns(g=pl.int_range(pl.len()) % 2)
    fits = bc.dabrowska(rows, ("l1", "r1"), ("l2", "r2"), by="g")
    with pytest.raises(bc.DataError, match="axis='t1'"):
        fits.quantiles()
    alone = bc.npmle(rows, ("l2", "r2"), by="g")
    assert_frame_equal(
        fits.restricted_mean(1, contrast="ratio", axis="t2"),
        alone.restricted_mean(1, contrast="ratio"),
    )
    options = {"upto": 1, "n_boot": 20, "seed": 1}
    stacked = fits.dependence(**options)
    assert_frame_equal(stacked.filter(g=1).drop("g"), fits[1].dependence(**options))


def test_what_groups_cannot_give_is_refused_with_a_remedy():
    rows = clustered_rows()
    fits = bc.npmle(rows, bc.Exact("t"), by="g")
    with pytest.raises(bc.DataError, match="lose their covariance"):
        fits.restricted_mean(10, contrast="ratio", inference="bootstrap")
    with pytest.raises(bc.DataError, match="contrast must be one of"):
        fits.restricted_mean(10, contrast="odds")
    with pytest.raises(bc.DataError, match="correlation"):
        fits.dependence()
    with pytest.raises(bc.DataError, match="two fitted groups"):
        bc.npmle(rows.filter(g=0), bc.Exact("t"), by="g").restricted_mean(10, contrast="ratio")
    with pytest.raises(bc.DataError, match="of='quantile'"):
        bc.tobit(
            rows.with_columns(pl.col("t").clip(None, 13)), "t ~ w", censored=(None, 13), by="g"
        ).quantiles()


@pytest.mark.parametrize("keys", [[0, 0, 0, 1], [1, 1, 1, 0]])
@pytest.mark.parametrize("contrast", ["difference", "ratio"])
def test_a_contrast_with_a_group_of_one_has_no_interval(keys, contrast):
    fits = bc.npmle({"g": keys, "t": [5, 6, 7, 2]}, bc.Exact("t"), by="g")
    with pytest.warns(bc.DataWarning, match=f"groups {keys[-1]}, .*Merge"):
        table = fits.restricted_mean(10, contrast=contrast)
    assert table["std_error", "conf_low", "conf_high", "p_value"].row(0) == (None,) * 4
    assert table["estimate"].item() is not None
    assert "too few" in table["reason"].item()


def cohorts(entries):
    """Two groups with the hazard 0.05 at every age, followed from their entries to 90."""
    t = entries + np.random.default_rng(0).exponential(20, len(entries))
    g = np.arange(len(entries)) % 2
    return pl.DataFrame({"g": g, "entry": entries, "t": np.minimum(t, 90), "e": t < 90})


AGE = bc.RightCensored("t", "e", entry="entry")


@pytest.mark.parametrize("entries", [[60, 70], [70, 60]])
@pytest.mark.parametrize("contrast", ["difference", "ratio"])
def test_cohorts_are_contrasted_from_the_later_first_entry(entries, contrast):
    rows = cohorts(np.tile(entries, 1000))
    table = bc.npmle(rows, AGE, by="g").restricted_mean([85, 65], contrast=contrast)
    # Nobody is censored before 85, so the means are plain averages among those who outlive 70.
    times = [rows.filter(pl.col("t") > 70, g=g)["t"].clip(None, 85).to_numpy() for g in (0, 1)]
    means = np.array([t.mean() for t in times])
    errors = np.array([t.std() / np.sqrt(len(t)) for t in times])
    ratio = means[1] / means[0]
    expected = {
        "difference": [70, means[1] - means[0], np.hypot(*errors)],
        "ratio": [70, ratio, ratio * np.hypot(*errors / means)],
    }
    assert_allclose(table["start", "estimate", "std_error"].row(0), expected[contrast], 1e-6)
    assert table["p_value"][0] > 0.05
    assert table["estimate"][1] is None
    assert "no follow-up in common" in table["reason"][1]


def test_a_bracket_that_straddles_the_common_start_widens_the_bounds():
    # Given T > 3, the first group's mean lies between (3 + 4) / 2 and 6, and is estimated as 5.
    # The second group's lies between (3 + 4) / 2 and (4 + 6) / 2.
    rows = {"g": [0, 0, 0, 1, 1], "entry": [0, 0, 0, 3, 3], "l": [0, 2, 4, 3, 4]}
    rows |= {"r": [2, 4, 6, 4, 6]}
    fits = bc.npmle(rows, bc.Interval("l", "r", entry="entry"), by="g")
    table = fits.restricted_mean(6, contrast="difference")
    assert_allclose(table["lower_bound", "estimate", "upper_bound"][0], [[-2.5, 0, 1.5]], atol=1e-6)


def test_a_group_that_has_died_out_before_the_other_enters_has_no_contrast():
    rows = {"g": [0, 0, 1, 1], "entry": [0, 0, 5, 5], "t": [1, 2, 6, 7]}
    fits = bc.npmle(rows, bc.Exact("t", entry="entry"), by="g")
    table = fits.restricted_mean(8, contrast="ratio")
    assert table["estimate", "p_value"].row(0) == (None, None)


@pytest.mark.filterwarnings("error")
def test_summaries_of_different_cohorts_warn_and_the_advice_gives_the_true_median():
    rows = cohorts(np.tile([60, 70], 1000))
    fits = bc.npmle(rows, AGE, by="g")
    for summarise in (fits.quantiles, lambda: fits.restricted_mean(85)):
        with pytest.warns(bc.DataWarning, match="groups 1 enter later.*outlive 70"):
            summarise()
    advised = rows.filter(pl.col("t") > 70).with_columns(pl.col("entry").clip(70))
    medians = bc.npmle(advised, AGE, by="g").quantiles([0.5])
    assert_allclose(medians["estimate"], 70 + 20 * np.log(2), atol=2)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("seed", range(10))
def test_groups_of_one_cohort_bring_no_warning(seed):
    fits = bc.npmle(cohorts(np.random.default_rng(seed).uniform(60, 65, 400)), AGE, by="g")
    fits.restricted_mean(85)
    assert fits.restricted_mean(85, contrast="difference")["reason"].item() is None


def test_completed_years_keep_the_events_of_the_common_first_year():
    # From the age of 2, both groups have one event in [2, 3) and one in [3, 4).
    rows = {"g": [0, 0, 0, 1, 1], "entry": [0, 0, 0, 2, 2], "t": [1, 2, 3, 2, 3], "e": [1] * 5}
    fits = bc.npmle(rows, bc.RightCensored("t", "e", completed=True, entry="entry"), by="g")
    table = fits.restricted_mean(4, contrast="difference")
    assert_allclose(table["lower_bound", "estimate", "upper_bound"], [[-1, 0, 1]], atol=1e-6)
