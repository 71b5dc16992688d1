"""One right-censored time is fitted by a formula, and gets every error from one sweep."""

import tracemalloc
from fractions import Fraction

import numpy as np
import polars as pl
import pytest
from numpy.testing import assert_allclose

import bicens as bc
from bicens._curves.running_sums import count_up_to, covering_sums

FOLLOWED = bc.RightCensored("t", pl.col("cause") > 0)
LATE = bc.RightCensored("t", pl.col("cause") > 0, entry="entry")
SAMPLING = {"weights": "w", "weight_type": "sampling"}


def followed(n, seed=0, decimals=12):
    rng = np.random.default_rng(seed)
    event = rng.exponential(size=n)
    leaving = rng.uniform(0, 3, n)
    time = np.minimum(event, leaving).round(decimals) + 0.125
    number = np.arange(n)
    weights = rng.uniform(0.3, 3, n)
    return pl.DataFrame(
        {
            "t": time,
            "cause": (event <= leaving) * rng.integers(1, 3, n),
            "entry": time * rng.uniform(-1, 0.9, n).clip(0),
            "w": weights,
            "site": number % 24,
            "year": number // 2 % 21,
            "region": number % 3,
        }
        | {f"r{it}": weights * rng.uniform(0, 2, n) for it in range(4)}
    )


def product_limit(rows, weights, times, has_entry):
    """Return the survival, the restricted mean and cause 1's incidence, by their definitions."""
    time, cause, entry = (rows[name].to_numpy() for name in ("t", "cause", "entry"))
    events = np.unique(time[cause > 0])[:, None]
    at_risk = ((time >= events) & (entry * has_entry < events)) @ weights
    survival = np.append(1, np.cumprod(1 - ((time == events) & (cause > 0)) @ weights / at_risk))
    gains = survival[:-1] * (((time == events) & (cause == 1)) @ weights) / at_risk
    steps = np.searchsorted(events[:, 0], times, "right")
    means = [survival @ np.diff(np.minimum(np.r_[0, events[:, 0], np.inf], it)) for it in times]
    return np.concatenate([survival[steps], means, np.append(0, np.cumsum(gains))[steps]])


def clustered(influences, clusters):
    totals = np.array([influences[clusters == it].sum(axis=0) for it in np.unique(clusters)])
    return len(totals) / (len(totals) - 1) * ((totals - totals.mean(axis=0)) ** 2).sum(axis=0)


def design_variances(rows, design, influences):
    """Return the textbook variance of Σ weight × influence under each design."""
    site, year, region, weights = (rows[it].to_numpy() for it in ("site", "year", "region", "w"))
    weighted = weights[:, None] * influences
    if design == "replicates":
        changes = rows.select(r"^r\d$").to_numpy().T - weights
        return 0.3 * ((changes @ influences) ** 2).sum(axis=0)
    if design == "two-way":
        either = clustered(weighted, site) + clustered(weighted, year)
        return np.abs(either - clustered(weighted, 100 * site + year))
    if design == "rows":
        return (weighted**2).sum(axis=0)
    units = np.arange(len(rows)) if design == "strata" else site
    strata = np.zeros(len(rows)) if design == "clusters" else region
    return sum(clustered(weighted[strata == it], units[strata == it]) for it in np.unique(strata))


DESIGNS = {
    "rows": {},
    "clusters": {"cluster": "site"},
    "strata": {"strata": "region"},
    "clusters in strata": {"strata": "region", "cluster": "site"},
    "two-way": {"cluster": bc.TwoWay("site", "year")},
    "replicates": {"replicates": r"^r\d$", "replicate_scale": 0.3},
}


@pytest.mark.parametrize("has_entry", [False, True])
@pytest.mark.parametrize("decimals", [1, 12])
@pytest.mark.parametrize("design", DESIGNS)
def test_errors_are_the_infinitesimal_jackknifes_under_every_design(design, decimals, has_entry):
    rows = followed(120, seed=decimals, decimals=decimals)
    times = [0.2, 0.625, 1.0, 1.7]
    weights = rows["w"].to_numpy()
    # The imaginary part of a tiny complex step is the derivative, free of cancellation.
    moved = [product_limit(rows, weights + it, times, has_entry) for it in 1e-20j * np.eye(120)]
    influences = np.imag(moved) * 1e20

    time = LATE if has_entry else FOLLOWED
    options = SAMPLING | DESIGNS[design]
    curve = bc.npmle(rows, time, **options).marginal(0)
    causes = bc.cumulative_incidence(rows, time, "cause", **options)
    tables = [
        curve.tidy(times, inference="information"),
        curve.restricted_mean(times),
        causes.tidy(times, inference="information").filter(cause=1),
    ]
    found = pl.concat(table.select("estimate", "std_error") for table in tables)
    assert_allclose(found["estimate"], product_limit(rows, weights, times, has_entry), 1e-11)
    assert_allclose(found["std_error"] ** 2, design_variances(rows, design, influences), 1e-8)


def test_a_tiny_sample_by_hand():
    rows = {"t": [1, 2, 3, 4, 5], "cause": [1, 0, 1, 1, 0]}
    fit = bc.npmle(rows, FOLLOWED)
    assert (fit.n_iter, fit.gap) == (0, 0)
    # The hazards are 1/5, 1/3 and 1/2, and the curve is 4/5, 8/15 and 4/15 after them.
    assert fit.loglik == pytest.approx(np.log(1 / 5 * 4 / 5 * (4 / 15) ** 3))
    mean = fit.marginal(0).restricted_mean(5).row(0, named=True)
    assert mean["estimate"] == pytest.approx(1 + 2 * 4 / 5 + 8 / 15 + 4 / 15)
    # Σ (area after the event)² × d / (n (n − d))
    variance = (36 / 15) ** 2 / 20 + (12 / 15) ** 2 / 6 + (4 / 15) ** 2 / 2
    assert mean["std_error"] ** 2 == pytest.approx(variance)


def test_a_life_table_has_the_closed_form_too():
    rows = {"left": [0, 1, 1, 2], "right": [1, None, 2, None], "n": [10, 30, 15, 45]}
    fit = bc.npmle(rows, ("left", "right"), weights="n")
    assert fit.n_iter == 0
    assert_allclose(fit.survival([1, 2]), [0.9, 0.9 * 45 / 60], 1e-14)


def test_whole_curves_of_a_large_untied_cohort_have_greenwoods_errors():
    rows = followed(100_000, seed=1).sort("t").with_columns(cause=pl.col("cause").sign())
    at_risk = np.arange(len(rows), 0, -1.0)[rows["cause"].to_numpy() > 0]
    survival = np.cumprod(1 - 1 / at_risk)
    greenwood = survival * np.sqrt(np.cumsum(1 / (at_risk * (at_risk - 1))))

    curve = bc.npmle(rows, FOLLOWED).tidy(inference="information")
    assert_allclose(curve["estimate"], survival, 1e-9)
    assert_allclose(curve["std_error"], greenwood, 1e-8)
    # With one cause the incidence is one minus that curve.
    incidence = bc.cumulative_incidence(rows, FOLLOWED, "cause").tidy(inference="information")
    assert_allclose(incidence["std_error"], greenwood, 1e-8)
    # A cluster for each row adds only the factor G / (G − 1).
    alone = bc.npmle(rows.with_row_index(), FOLLOWED, cluster="index").tidy(inference="information")
    assert_allclose(alone["std_error"] * np.sqrt(1 - 1 / len(rows)), greenwood, 1e-8)


@pytest.mark.parametrize("options", [{}, SAMPLING | {"cluster": "site"}])
def test_restricted_means_at_many_horizons_need_little_memory(options):
    rows = followed(5000, decimals=5)
    curve = bc.npmle(rows, FOLLOWED, **options).marginal(0)
    horizons = np.arange(1, 1826) / 730
    curve.restricted_mean(1)
    tracemalloc.start()
    means = curve.restricted_mean(horizons)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    # One matrix of rows × horizons would take 73 MB.
    assert peak < 10e6
    weights = rows["w"].to_numpy() if options else np.ones(len(rows))
    assert means["estimate"][-1] == pytest.approx(product_limit(rows, weights, [2.5], False)[1])


def test_a_small_running_sum_after_a_large_one_is_precise():
    values = np.append(np.random.default_rng(0).uniform(0, 1e9, 1000), 1e-3)
    start = np.append(np.arange(1000) % 3, 0)
    stop = np.append(np.arange(1000) % 4 + 3, 8)
    exact = [float(sum(map(Fraction, values[(start <= k) & (k < stop)]))) for k in range(8)]
    assert_allclose(covering_sums(start, stop, values, 8), exact, 1e-12)


@pytest.mark.parametrize("n_limits", [2, 500])
def test_counting_by_table_and_by_search_agree(n_limits):
    rng = np.random.default_rng(0)
    ordered = np.sort(rng.integers(-100, 100, 80))
    limits = rng.integers(-120, 120, n_limits)
    assert (count_up_to(ordered, limits) == (ordered <= limits[:, None]).sum(axis=1)).all()
