import numpy as np
import polars as pl
import pytest
from scipy import stats

import bicens as bc
from gmoph_twin import EXACT, TIMES, exponential_pairs, fitted, shocks


def with_rare_level(size):
    """Exact times, of which the first always ends first in the rare level."""
    pairs = exponential_pairs(2000).with_row_index()
    rare = pairs.filter(pl.col("t1") < pl.col("t2"))["index"][:size].to_list()
    return pairs.with_columns(rare=pl.col("index").is_in(rare).cast(int))


@pytest.mark.parametrize("weight", [None, 1e-6, 1e6])
def test_the_effective_events_of_a_rare_level_are_its_events(weight):
    options = {"formula": {"first": "x + rare"}, "baseline": "exponential"}
    if weight:
        options |= {"weights": pl.lit(weight), "weight_type": "sampling"}
    with pytest.warns(bc.DataWarning) as caught:
        fit = bc.gmoph(with_rare_level(3), *EXACT, **options)
    assert "(under 5) bear on 'first.rare' (3.0). " in str(caught[-1].message)
    assert "'first.rare' (3.0)" in " ".join(fit.summary().split())
    assert bc.gmoph(with_rare_level(40), *EXACT, **options).converged


def test_terms_that_are_nearly_collinear_do_not_lack_events():
    pairs = shocks(continuous=1).with_columns(twin=pl.col("x") + pl.col("c1") / 100)
    assert bc.gmoph(pairs, *TIMES, "x + twin").se["first.x"] > 2


@pytest.mark.parametrize("treated", [1, 2])
def test_a_term_that_rests_on_one_or_two_clusters_is_named(treated):
    pairs = shocks().with_columns(g=pl.int_range(3000) % 40)
    pairs = pairs.with_columns(law=(pl.col("g") < treated).cast(int))
    with pytest.warns(bc.DataWarning, match=r"effective clusters .* on 'first.law' \([12]\.\d\)\."):
        fit = bc.gmoph(pairs, *TIMES, {"first": "x + law"}, cluster="g")
    assert "effective clusters" in fit.summary()


def test_intervals_with_few_clusters_use_students_law():
    fit = bc.gmoph(shocks().with_columns(g=pl.int_range(3000) % 21), *TIMES, "x", cluster="g")
    row, hazard = fit.tidy().row(0, named=True), fit.baseline().row(0, named=True)
    reaches = [
        (row["conf_high"] - row["estimate"]) / row["std_error"],
        np.log(hazard["conf_high"] / hazard["cumulative_hazard"])
        / (hazard["std_error"] / hazard["cumulative_hazard"]),
    ]
    assert reaches == pytest.approx([stats.t.ppf(0.975, 20)] * 2, abs=0.02)


@pytest.mark.parametrize("method", ["mle", "min-chi2"])
@pytest.mark.parametrize("form", [pl.DataFrame.lazy, pl.DataFrame.clone])
def test_fractional_weights_are_doubted_unless_their_type_is_given(method, form):
    pairs = form(shocks().with_columns(w=2.5))
    with pytest.warns(bc.DataWarning, match=r"'w' are not whole.*weight_type='sampling'"):
        doubted = bc.gmoph(pairs, *TIMES, "x + z", weights="w", method=method)
    chosen = bc.gmoph(pairs, *TIMES, "x + z", weights="w", method=method, weight_type="frequency")
    assert "'sampling'" in doubted.summary() and "'sampling'" not in chosen.summary()
    assert (doubted.n_obs, doubted.se) == (7500, pytest.approx(chosen.se))
    assert doubted.se["first.x"] == pytest.approx(fitted(method=method).se["first.x"] / 2.5**0.5)
