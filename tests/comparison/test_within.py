"""Tests of groups within strata, and the check that groups are censored alike."""

from itertools import product

import numpy as np
import polars as pl
import pytest
from scipy import stats

import bicens as bc
from bicens._comparison.permutations import deal_many
from bicens._comparison.reading import read_compared
from bicens._comparison.scores import pooled_scores
from bicens._curves.request import request_for
from bicens._frames.tables import as_frame
from bicens._sample.design import Design
from bicens._sample.observations import Observations

METHODS = ["auto", "mantel-cox", "logrank", "wilcoxon", "likelihood"]
LIMITS = "l", "r"


def inspected(seed, groups, strata, n_visits=(8, 8, 8), shift=0.0):
    """Times seen at quarterly visits, of which each group has its own number."""
    random = np.random.default_rng(seed)
    times = np.exp(random.normal(0.3 * (strata % 3) - shift * groups, 0.5))
    last = np.array(n_visits)[groups] / 4
    right = np.ceil(4 * times) / 4
    limits = {"l": np.minimum(right - 0.25, last), "r": np.where(right <= last, right, np.inf)}
    return pl.DataFrame({"g": groups, "s": strata} | limits)


def pairs(n_first, n_second, n_tied=0):
    """Matched pairs, in so many of which group 0 comes first, comes second, or ties."""
    gaps = np.repeat([1, -1, 0], [n_first, n_second, n_tied])
    start = 2 + np.arange(len(gaps)) % 5
    columns = {"t": np.column_stack([start, start + gaps]).ravel()}
    row = pl.int_range(pl.len())
    return pl.DataFrame(columns).with_columns(g=row % 2, s=row // 2, l=pl.col("t") - 1, r="t")


@pytest.mark.parametrize("method", METHODS)
def test_groups_that_are_alike_in_each_stratum_do_not_differ(method):
    cells = [("early", 0, 4), ("early", 1, 1), ("late", 0, 1), ("late", 1, 4)]
    rows = pl.DataFrame(
        {"stage": stage, "arm": arm, "months": month * (5.0 if stage == "early" else 1.0)}
        for stage, arm, copies in cells
        for month in list(range(1, 13)) * copies
    )
    asked = {"by": "arm", "method": method, "n_permutations": 19, "seed": 0}
    assert bc.compare_groups(rows, bc.Exact("months"), **asked).p_value == 0.05
    test = bc.compare_groups(rows, bc.Exact("months"), within="stage", **asked)
    assert (test.statistic, test.p_value) == pytest.approx((0, 1), abs=1e-6)
    assert test.null == "the groups of arm share one distribution within each stratum of stage"


def test_a_surveys_strata_alone_point_to_the_stratified_test():
    with pytest.warns(bc.DataWarning, match="within='half'"):
        rows = pairs(20, 10).with_columns(half=pl.col("s") % 2)
        bc.compare_groups(rows, bc.Exact("t"), by="g", strata="half")


@pytest.mark.parametrize("method", METHODS[:4])
def test_matched_pairs_give_the_sign_test(method):
    time = bc.Exact("t") if method == "mantel-cox" else LIMITS
    rows = pairs(40, 25, 9)
    asked = {"by": "g", "within": "s", "method": method}
    test = bc.compare_groups(rows, time, **asked)
    assert (test.statistic, test.df) == (pytest.approx(15**2 / 65), 1)
    assert test.p_value == pytest.approx(stats.chi2.sf(15**2 / 65, 1))
    permuted = bc.compare_groups(rows, time, n_permutations=999, seed=0, **asked)
    assert permuted.p_value == pytest.approx(stats.binomtest(40, 65).pvalue, abs=0.025)


@pytest.mark.parametrize("n_pairs", [(40, 25), (12, 5)])
def test_a_design_of_independent_rows_gives_the_sign_test_too(n_pairs):
    # Without the allowance for small strata, the statistic would be twice as large.
    rows = pairs(*n_pairs).with_columns(w=3.0)
    asked = {"by": "g", "within": "s", "weights": "w", "weight_type": "sampling"}
    right = (n_pairs[0] - n_pairs[1]) ** 2 / sum(n_pairs)
    test = bc.compare_groups(rows, bc.Exact("t"), method="mantel-cox", **asked)
    assert test.statistic == pytest.approx(right)


def test_clusters_and_replicates_that_hold_whole_strata_agree():
    rows = inspected(0, np.arange(240) % 2, np.arange(240) // 4).with_columns(c=pl.col("s") % 20)
    jackknife = {f"rw{c}": (pl.col("c") != c) * 20 / 19 for c in range(20)}
    clustered = bc.compare_groups(rows, LIMITS, by="g", within="s", cluster="c")
    replicated = bc.compare_groups(
        rows.with_columns(**jackknife),
        LIMITS,
        by="g",
        within="s",
        replicates=list(jackknife),
        replicate_scale=19 / 20,
    )
    assert replicated.statistic == pytest.approx(clustered.statistic, rel=0.01)


def test_clusters_that_cut_across_tiny_strata_are_pointed_out():
    rows = pairs(40, 25).with_columns(c=pl.int_range(130) % 23)
    with pytest.warns(bc.DataWarning, match="cut across strata"):
        bc.compare_groups(rows, LIMITS, by="g", within="s", cluster="c")
    with pytest.raises(bc.DataError, match="two clusterings"):
        bc.compare_groups(rows, LIMITS, by="g", within="s", cluster=bc.TwoWay("c", "s"))


@pytest.mark.parametrize("kind", ["logrank", "wilcoxon"])
def test_the_statistic_has_the_variance_of_all_permutations_within_strata(kind):
    # The second stratum lacks a group, and the last has only one.
    groups = np.array([0, 1, 2, 0, 0, 1, 1, 2, 1, 0, 2, 2])
    rows = inspected(3, groups, np.repeat([0, 1, 2, 3], [4, 3, 3, 2]))
    observed = np.zeros(3)
    covariance = np.zeros((3, 3))
    for part in rows.head(10).partition_by("s"):
        alone = read_compared(part, request_for([LIMITS]), "g", None).observations
        scores = pooled_scores(alone, 0, kind).values()
        labels = part["g"].to_numpy()
        observed += np.bincount(labels, scores, 3)
        orders = [
            it for it in product(range(3), repeat=len(labels)) if sorted(it) == sorted(labels)
        ]
        covariance += np.cov([np.bincount(it, scores, 3) for it in orders], rowvar=False, ddof=0)
    test = bc.compare_groups(rows, LIMITS, by="g", within="s", method=kind, seed=0)
    assert test.statistic == pytest.approx(observed @ np.linalg.pinv(covariance, 1e-9) @ observed)


@pytest.mark.parametrize("kind", ["logrank", "wilcoxon"])
def test_each_stratum_has_the_scores_and_influences_of_its_own_fit(kind):
    random = np.random.default_rng(0)
    left = random.integers(0, 5, 300)
    columns = {
        "l": left,
        "r": left + random.choice([1, 1, 2, np.inf], 300),
        "entry": np.maximum(left - random.integers(0, 6, 300), 0),
        "g": random.integers(0, 2, 300),
    }
    request = request_for([bc.Interval("l", "r", entry="entry")])
    compared = read_compared(as_frame(columns), request, "g", pl.int_range(300) % 3)

    def influences(rows, strata):
        scores = pooled_scores(compared.observations.take(rows), 0, kind, strata)
        adjustments = scores.adjustments(np.ones(len(rows)), compared.groups[rows])
        return np.column_stack([scores.values(), scores.along(adjustments, slice(None))])

    together = influences(np.arange(300), compared.strata)
    for rows in np.arange(300).reshape(-1, 3).T:
        assert together[rows] == pytest.approx(influences(rows, None), abs=1e-5)


def test_gaps_in_the_risk_sets_of_small_strata_are_no_error():
    random = np.random.default_rng(0)
    entry = random.integers(0, 8, 200)
    columns = {"entry": entry, "t": entry + random.integers(1, 6, 200), "g": np.arange(200) % 2}
    rows = pl.DataFrame(columns).with_columns(s=pl.int_range(200) // 4, event=pl.col("t") % 5 > 0)
    time = bc.RightCensored("t", "event", entry="entry")
    compared = read_compared(rows, request_for([time]), "g", "s")
    alone = Observations(compared.observations.times, Design(np.ones(200)))
    scores = pooled_scores(alone, 0, "logrank", compared.strata).values()
    t, event, s = (rows[name].to_numpy() for name in ("t", "event", "s"))
    # Rows × events: who is at risk at each.
    at_risk = (s[:, None] == s[event]) & (entry[:, None] < t[event]) & (t[event] <= t[:, None])
    assert scores == pytest.approx(event - at_risk @ (1 / at_risk.sum(axis=0)), abs=1e-5)


@pytest.mark.parametrize("method", ["mantel-cox", "logrank", "likelihood"])
@pytest.mark.parametrize("scale", [1, 40])
def test_permutations_of_counts_within_strata_follow_hypergeometric_laws(method, scale):
    # With one time of events in each stratum, every statistic grows with the cells' deviations.
    counts = 5 * scale + int(np.sqrt(scale)) * np.array([1, -1, -1, 1] * 2)
    rows = {"s": [0] * 4 + [1] * 4, "g": [0, 0, 1, 1] * 2, "t": [1, 2, 1, 2, 5, 6, 5, 6]}
    asked = {"weights": "n", "method": method, "n_permutations": 999, "seed": 0}
    test = bc.compare_groups(rows | {"n": counts}, bc.Exact("t"), by="g", within="s", **asked)
    half = 10 * scale
    cells = np.arange(half + 1)
    chances = stats.hypergeom.pmf(cells, 2 * half, half, half)
    if method == "likelihood":
        ratios = -4 * half * stats.entropy([cells, half - cells])
        statistics = np.add.outer(ratios, ratios)
    else:
        statistics = np.abs(np.add.outer(cells, cells) - half)
    as_large = statistics >= statistics[counts[0], counts[0]] - 1e-9
    assert test.p_value == pytest.approx(np.outer(chances, chances)[as_large].sum(), abs=0.05)


def test_many_deals_at_once_keep_the_totals_and_favour_no_row():
    hands = deal_many(np.array([1.0, 2, 3]), [1, 2, 3], np.random.default_rng(0), 4000)
    assert (hands.sum(axis=1) == [1, 2, 3]).all() and (hands.sum(axis=2) == [1, 2, 3]).all()
    assert hands.mean(axis=0) == pytest.approx(np.outer([1, 2, 3], [1, 2, 3]) / 6, abs=0.04)


def test_the_likelihood_ratio_adds_up_over_strata_and_is_blind_in_pairs():
    rows = inspected(0, np.arange(120) % 2, np.arange(120) % 3)
    asked = {"by": "g", "method": "likelihood", "n_permutations": 9, "seed": 0}
    parts = [bc.compare_groups(it, LIMITS, **asked).statistic for it in rows.partition_by("s")]
    assert bc.compare_groups(rows, LIMITS, within="s", **asked).statistic == pytest.approx(
        sum(parts)
    )
    with pytest.warns(bc.DataWarning, match="no power.*logrank"):
        assert bc.compare_groups(pairs(20, 1), LIMITS, within="s", **asked).p_value == 1


@pytest.mark.parametrize("method", METHODS)
def test_the_order_and_form_of_the_table_change_nothing(method):
    rows = inspected(1, np.arange(90) % 3, np.arange(90) // 18)
    time = bc.RightCensored("l", pl.col("r").is_finite())
    asked = {"by": "g", "method": method, "n_permutations": 19, "seed": 0}
    test = bc.compare_groups(rows, time, within="s", **asked)
    shuffled = rows.sample(fraction=1, shuffle=True, seed=1).lazy()
    both = [pl.col("s") // 2, pl.col("s") % 2]
    other = bc.compare_groups(shuffled, time, within=both, **asked)
    assert (other.statistic, other.p_value) == pytest.approx((test.statistic, test.p_value))


def test_rows_without_a_stratum_are_left_out_and_counted():
    rows = pairs(30, 12)
    gappy = rows.with_columns(s=pl.when(pl.col("s") >= 3).then("s"))
    with pytest.warns(bc.DataWarning, match="Left out 6 of the 84 rows.*6 in 's'"):
        test = bc.compare_groups(gappy, bc.Exact("t"), by="g", within="s")
    assert test.statistic == pytest.approx(15**2 / 39)


@pytest.mark.parametrize(
    ("within", "message"),
    [("g", "No stratum of g holds more than one"), ([], "within names no"), ("ss", "no column")],
)
def test_strata_that_cannot_serve_are_refused(within, message):
    with pytest.raises(bc.DataError, match=message):
        bc.compare_groups(pairs(3, 3), bc.Exact("t"), by="g", within=within)


def test_small_strata_under_unequal_visits_are_pointed_out_and_the_advice_works():
    rows = inspected(0, np.arange(400) % 2, np.arange(400) // 2, n_visits=(8, 3))
    with pytest.warns(bc.DataWarning, match="censored differently.*cluster="):
        bc.compare_groups(rows, LIMITS, by="g", within="s")
    assert bc.compare_groups(rows, LIMITS, by="g", cluster="s").p_value > 0.05


@pytest.mark.parametrize("shift", [0, 0.8])
def test_the_likelihood_ratio_is_kept_only_where_the_groups_are_censored_alike(shift):
    def sample(n_visits):
        first, second = (
            inspected(seed, np.arange(300) % 2, np.zeros(300), n_visits, shift) for seed in (0, 1)
        )
        return first.with_columns(l2=second["l"], r2=second["r"])

    times = LIMITS, ("l2", "r2")
    asked = {"by": "g", "n_permutations": 9, "seed": 0}
    alike, unlike = sample((8, 8)), sample((8, 3))
    assert bc.compare_groups(alike, *times, **asked).method.startswith("Likelihood")
    assert bc.compare_groups(alike, LIMITS, **asked).method.startswith("Log-rank")
    assert bc.compare_groups(unlike, *times, **asked).method.startswith("Log-rank")
    with pytest.warns(bc.DataWarning, match="censored differently.*logrank"):
        bc.compare_groups(unlike, *times, method="likelihood", **asked)
