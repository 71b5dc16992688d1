from datetime import timedelta

import numpy as np
import polars as pl
import pytest
from numpy.testing import assert_allclose

import bicens as bc


def test_under_clusters_it_is_a_mean_with_its_clustered_error():
    t, g = np.random.default_rng(0).exponential(size=200), np.arange(200) % 40
    row = bc.npmle({"t": t, "g": g}, bc.Exact("t"), cluster="g").marginal(0).restricted_mean(1)
    means = np.bincount(g, np.minimum(t, 1)) / 5
    assert_allclose(
        row["estimate", "std_error"].row(0), [means.mean(), means.std(ddof=1) / 40**0.5]
    )


def test_bounds_are_over_every_maximiser():
    """Four bars cross in four corners, and either diagonal can hold the mass."""
    rows = {"a": [0, 2, 0, 0], "b": [1, 3, 3, 3], "c": [0, 0, 0, 2], "d": [3, 3, 1, 3]}
    fit = bc.npmle(rows, ("a", "b"), ("c", "d"))
    row = fit.marginal(0).restricted_mean(3, inference=None)
    assert_allclose(row["lower_bound", "upper_bound"].row(0), [1, 2])


def test_the_interval_reaches_beyond_both_bounds_and_the_bootstrap_agrees():
    marginal = bc.npmle(bc.simulate.survey(300), (pl.col("l1") - 1, "r1")).marginal(0)
    drawn = marginal.restricted_mean(25, inference="bootstrap", n_boot=60, seed=1)
    row = marginal.restricted_mean(25).row(0, named=True)
    assert row["conf_low"] < row["lower_bound"] < row["upper_bound"] < row["conf_high"]
    assert row["std_error"] == pytest.approx(drawn["std_error"].item(), rel=0.3)


def test_durations_give_durations():
    marginal = bc.npmle({"t": [timedelta(1), timedelta(5)]}, bc.Exact("t")).marginal(0)
    assert marginal.restricted_mean(timedelta(3))["estimate"].item() == timedelta(2)


def test_numbers_at_risk_with_entry_and_intervals():
    rows = pl.DataFrame({"l": [1, 3, 4, 2], "r": [3, 3, None, 5], "e": [0, 2, 1, 0]})
    table = bc.npmle(rows, bc.Interval("l", "r", entry="e")).marginal(0).risk_table([0, 2, 3, 5])
    assert table[:, 1:].rows() == [(2, 0, 0), (2, 0, 0), (2, 2, 0), (0, 1, 1)]
