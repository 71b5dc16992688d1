import numpy as np
import polars as pl
import pytest
from numpy.testing import assert_allclose

import bicens as bc

# Nobody is censored before time 2, so the incidences there are multinomial shares of 0.3 and 0.2.
COUNTED = pl.DataFrame({"t": [1.0, 2, 3], "k": ["a", "b", None], "n": [120, 80, 200]}).with_columns(
    left=pl.col("t") - 1, right=pl.when(pl.col("k").is_not_null()).then("t")
)


def at_two(fit):
    return fit.tidy([2])["estimate"].to_numpy()


@pytest.mark.parametrize("time", [bc.Exact("t"), ("left", "right")], ids=["formula", "solver"])
@pytest.mark.parametrize("m", [None, 100])
def test_a_difference_of_causes_has_the_multinomial_error(time, m):
    fit = bc.cumulative_incidence(COUNTED, time, "k", weights="n", weight_type="frequency")
    result = fit.bootstrap(lambda replicate: at_two(replicate) @ [1, -1], 400, seed=1, m=m)
    assert result.estimate == pytest.approx(0.1)
    assert result.std_error == pytest.approx(np.sqrt((0.3 + 0.2 - 0.1**2) / 400), rel=0.1)


def test_clusters_of_equal_rows_give_the_error_of_one_row_each():
    rows = pl.DataFrame({"t": [1.0, 2, 3, 3] * 15, "k": ["a", "b", None, None] * 15})
    fit = bc.cumulative_incidence(
        pl.concat([rows.with_row_index("id")] * 4), bc.Exact("t"), "k", cluster="id"
    )
    result = fit.bootstrap(at_two, 400, seed=1)
    assert_allclose(result.std_error, np.sqrt(0.25 * 0.75 / 59), rtol=0.1)


@pytest.mark.parametrize("time", [bc.Exact("t"), ("left", "right")], ids=["formula", "solver"])
def test_a_replicate_without_events_keeps_every_cause(time):
    rows = COUNTED.with_columns(n=pl.Series([1, 1, 8]))
    fit = bc.cumulative_incidence(rows, time, "k", weights="n", weight_type="frequency")
    result = fit.bootstrap(at_two, 60, seed=1)
    assert result.replicates.shape == (60, 2)
    assert (result.replicates == 0).all(axis=1).any()
    assert_allclose(result.replicates * 10, np.round(result.replicates * 10), atol=1e-6)


def test_a_replicate_whose_risk_set_runs_empty_is_left_out():
    # Only the second row links the first event to the rows that enter later.
    rows = {"t": [1.0, 3, 4, 5, 6], "k": [1, 2, 1, 2, 0], "entry": [0.0, 0, 2, 2, 2]}
    fit = bc.cumulative_incidence(rows, bc.Exact("t", entry="entry"), "k")
    with pytest.warns(bc.DataWarning, match="have no value.*risk set runs empty"):
        result = fit.bootstrap(lambda replicate: replicate.tidy([4])["estimate"][0], 50, seed=1)
    assert result.estimate == pytest.approx(1 / 2 + 3 / 8 * 1 / 3)
    assert 25 < len(result.replicates) < 50


def test_an_interval_of_no_width_points_to_the_likelihood():
    fit = bc.cumulative_incidence(COUNTED, bc.Exact("t"), "k")
    with pytest.warns(bc.DataWarning, match=r"For an incidence, use tidy\(inference='likelihood'"):
        fit.bootstrap(lambda replicate: replicate.tidy([0.5])["estimate"], 20, seed=1)
