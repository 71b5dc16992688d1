from itertools import combinations

import numpy as np
import polars as pl
import pytest
from scipy import stats

import bicens as bc
from bicens._comparison import mantel_cox, risk_sets

TIME = bc.RightCensored("t", "event")
LATE = bc.RightCensored("t", "event", entry="entry")


def follow_up(seed, size, n_groups=3, n_strata=4):
    random = np.random.default_rng(seed)
    entry = random.integers(0, 4, size)
    return pl.DataFrame(
        {
            "entry": entry,
            "t": entry + random.integers(1, 7, size),
            "event": random.random(size) < 0.7,
            "g": np.arange(size) % n_groups,
            "s": random.integers(0, n_strata, size),
            "n": random.integers(1, 4, size),
        }
    )


def slow_statistic(rows):
    """Return the statistic and its degrees of freedom, from one table for each time of events."""
    time, event, entry, group, stratum = (
        rows[name].to_numpy() for name in ("t", "event", "entry", "g", "s")
    )
    n_groups = group.max() + 1
    differences = np.zeros(n_groups)
    covariance = np.zeros((n_groups, n_groups))
    for s, t in set(zip(stratum[event], time[event], strict=True)):
        at_risk = (stratum == s) & (entry < t) & (t <= time)
        fails = at_risk & event & (time == t)
        if at_risk.sum() > 1:
            law = stats.multivariate_hypergeom(
                np.bincount(group[at_risk], minlength=n_groups), fails.sum()
            )
            differences += np.bincount(group[fails], minlength=n_groups) - law.mean()
            covariance += law.cov()
    statistic = differences @ np.linalg.pinv(covariance, 1e-10) @ differences
    return statistic, np.linalg.matrix_rank(covariance, 1e-10)


def test_four_events_give_the_statistic_derived_by_hand():
    # Group a has 2 events and expects 2/4 + 1/3 + 1/2. The variance is 1/4 + 2/9 + 1/4.
    rows = {"t": [1, 2, 3, 4], "g": ["a", "b", "a", "b"]}
    test = bc.compare_groups(rows, bc.Exact("t"), by="g", method="mantel-cox")
    assert (test.statistic, test.df) == (pytest.approx(8 / 13), 1)
    assert test.p_value == pytest.approx(stats.chi2.sf(8 / 13, 1))


@pytest.mark.parametrize("seed", range(8))
def test_entry_ties_strata_and_counts_agree_with_a_table_for_each_time(seed, monkeypatch):
    monkeypatch.setattr(risk_sets, "_MOST_CELLS", [7, 1000][seed % 2])
    rows = follow_up(seed, 10 + 5 * seed, n_groups=2 + seed % 4)
    test = bc.compare_groups(rows, LATE, by="g", within="s", weights="n", method="mantel-cox")
    repeated = rows[np.repeat(np.arange(rows.height), rows["n"])]
    assert (test.statistic, test.df) == pytest.approx(slow_statistic(repeated))


def test_a_group_that_is_never_at_risk_beside_another_adds_no_degree_of_freedom():
    # survdiff gives 0.0588 on 1 degree of freedom. With events in the second stratum it fails.
    rows = {"t": range(1, 9), "g": [1, 2, 1, 2, 3, 3, 3, 3], "s": [1] * 4 + [2] * 4}
    for later in (0, 1):
        rows["event"] = [1, 1, 0, 1] + [later] * 4
        test = bc.compare_groups(rows, TIME, by="g", within="s", method="mantel-cox")
        assert (test.statistic, test.df) == (pytest.approx(1 / 17), 1)


@pytest.mark.parametrize("method", ["auto", "mantel-cox"])
def test_without_events_there_is_no_evidence(method):
    rows = {"g": [0, 0, 1, 1], "t": [1, 2, 3, 4], "event": [0, 0, 0, 0]}
    test = bc.compare_groups(rows, TIME, by="g", method=method)
    assert (test.statistic, test.p_value) == (0, 1)


def test_closed_ends_missing_times_and_durations_are_honoured():
    rows = follow_up(0, 90)
    earlier = rows.with_columns(pl.col("t") - 0.5 * ~pl.col("event"))
    right = bc.compare_groups(earlier, TIME, by="g").statistic
    closed = bc.Interval("t", pl.when("event").then("t"), closed="both")
    assert bc.compare_groups(rows, closed, by="g").statistic == pytest.approx(right)
    hours = earlier.with_columns(t=pl.duration(hours=2 * pl.col("t")))
    unknown = pl.concat([hours, hours.head(9).with_columns(t=None)], how="vertical_relaxed")
    assert bc.compare_groups(unknown, TIME, by="g").statistic == pytest.approx(right)


def test_times_that_differ_by_rounding_are_pointed_out():
    rows = {"t": [0.3, 0.1 + 0.2, 1, 2], "g": [1, 2, 1, 2]}
    with pytest.warns(bc.DataWarning, match="differ only by rounding"):
        bc.compare_groups(rows, bc.Exact("t"), by="g", method="mantel-cox")


def test_the_default_sees_a_doubled_hazard_under_unequal_follow_up():
    shares = (np.arange(100) + 0.5) / 100
    months = np.ceil(np.r_[-8 * np.log(shares), -4 * np.log(shares)])
    followed = np.r_[8 + np.arange(100) % 13, 1 + np.arange(100) % 5]
    columns = {"t": np.minimum(months, followed), "event": months <= followed}
    rows = pl.DataFrame(columns).with_columns(g=pl.int_range(200) // 100, s=0, entry=0)
    test = bc.compare_groups(rows, TIME, by="g", seed=1)
    assert (test.statistic, test.df) == pytest.approx(slow_statistic(rows))
    assert test.p_value < 0.005
    permuted = bc.compare_groups(rows, TIME, by="g", n_permutations=99, seed=1)
    assert (permuted.statistic, permuted.p_value) == (pytest.approx(test.statistic), 0.01)


def test_with_few_events_the_default_takes_the_statistics_permutation_law():
    rows = follow_up(1, 8).with_columns(g=(pl.int_range(8) < 2).cast(int), s=0, entry=0)
    statistics = [
        slow_statistic(rows.with_columns(g=pl.int_range(8).is_in(chosen).cast(int)))[0]
        for chosen in combinations(range(8), 2)
    ]
    test = bc.compare_groups(rows, TIME, by="g", seed=0)
    assert test.method == "Mantel–Cox log-rank test with 999 permutations"
    exact = np.mean(np.array(statistics) >= statistics[0] - 1e-9)
    assert test.p_value == pytest.approx(exact, abs=0.04)


def test_a_tiny_group_that_makes_the_default_permute_is_named():
    tiny = pl.when(pl.int_range(200) == 0).then(9).otherwise("g")
    rows = follow_up(0, 200).with_columns(g=tiny)
    with pytest.warns(bc.DataWarning, match="in group '9', .*Merge.*survdiff.*'mantel-cox'"):
        warned = bc.compare_groups(rows, TIME, by="g", seed=1)
    # Each way out is quiet.
    assert bc.compare_groups(rows, TIME, by="g", n_permutations=999, seed=1) == warned
    assert bc.compare_groups(rows, TIME, by="g", method="mantel-cox").df == 3
    assert bc.compare_groups(rows, TIME, by=pl.col("g").clip(0, 2)).df == 2
    with pytest.warns(bc.DataWarning, match="in group '9', .*Merge.*n_permutations=999"):
        bc.compare_groups(rows, ("entry", "t"), by="g", seed=1)


def test_a_rare_group_among_too_many_rows_to_permute_is_named(monkeypatch):
    monkeypatch.setattr(mantel_cox, "_MOST_PERMUTED", 5)
    rare = pl.when(pl.int_range(200) < 2).then(pl.lit("rare")).otherwise(pl.lit("common"))
    with pytest.warns(bc.DataWarning, match="groups 'rare', .*n_permutations=999"):
        assert bc.compare_groups(follow_up(0, 200), TIME, by=rare).df == 1


def test_what_it_cannot_take_is_refused_with_the_way_out():
    rows = follow_up(0, 60)
    asked = {"by": "g", "method": "mantel-cox"}
    with pytest.raises(bc.DataError, match=r"'entry' and 't' are left- or .*method='logrank'"):
        bc.compare_groups(rows, ("entry", "t"), **asked)
    with pytest.raises(bc.DataError, match=r"takes one time.*method='logrank'"):
        bc.compare_groups(rows, TIME, bc.Exact("n"), **asked)
    with pytest.raises(bc.DataError, match="does not permute rows with sampling weights"):
        bc.compare_groups(
            rows, TIME, weights="n", weight_type="sampling", n_permutations=9, **asked
        )


def test_missing_labels_are_not_silently_a_group():
    label = pl.when(pl.col("g") > 0).then("g")
    with pytest.warns(bc.DataWarning, match="'g' has missing values.*group of their own"):
        assert bc.compare_groups(follow_up(0, 90), TIME, by=label).df == 2
