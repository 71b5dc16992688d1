import itertools

import numpy as np
import polars as pl
import pytest

import bicens as bc
import npmle_twin as twin
from reference import DATA

TIME = bc.RightCensored("t", "e")


def test_marriage_errors_where_determined_and_a_reason_elsewhere(marriage):
    known = pl.read_csv(DATA / "marriage_survival.csv")
    grids = known["husband"].unique().sort(), known["wife"].unique().sort()
    table = marriage.tidy(*grids, inference="information")
    assert table["std_error"].count() == 68
    np.testing.assert_allclose(table["std_error"], known["information_se"], atol=1e-6)
    assert table["reason"].is_null().equals(table["std_error"].is_not_null(), check_names=False)
    assert table["reason"].drop_nulls().str.starts_with("not determined").all()
    low, estimate, high = table.drop_nulls("std_error")["conf_low", "estimate", "conf_high"]
    assert ((low > 0) & (low < estimate) & (estimate < high) & (high < 1)).all()


@pytest.mark.parametrize(("rows", "decimals"), [(1, 1), (12, 1), (300, 1), (9000, 7)])
def test_one_right_censored_axis_has_greenwoods_errors(rows, decimals):
    for seed in range(3):
        time, event = twin.right_censored(seed, rows, decimals)
        at = np.append(time[:100], 0)
        table = bc.npmle({"t": time, "e": event}, TIME).tidy(at, inference="information")
        np.testing.assert_allclose(
            table["std_error"], twin.kaplan_meier(time, event, at)[1], atol=1e-9
        )


def test_an_interval_is_symmetric_in_the_log_odds():
    table = bc.npmle({"t": [1] * 20 + [2] * 80}, bc.Exact("t")).tidy(
        [0, 1, 2], inference="information", level=0.9
    )
    limits = 1 / (1 + np.exp(-np.log(4) + np.array([1, -1]) * 1.6448536 / np.sqrt(16)))
    edge = 0.1 ** (1 / 100)
    np.testing.assert_allclose(
        table["conf_low", "conf_high"].to_numpy(), [[edge, 1], limits, [0, 1 - edge]], atol=1e-7
    )


@pytest.mark.parametrize("axes", [1, 2])
def test_exact_data_have_the_multinomial_covariance(axes):
    data = {"x": [1, 2, 3], "y": [5, 4, 6], "n": [10, 30, 60]}
    fit = bc.npmle(data, *[bc.Exact("x"), bc.Exact("y")][:axes], weights="n")
    p = np.array([0.1, 0.3, 0.6])
    np.testing.assert_allclose(fit.covariance(), (np.diag(p) - np.outer(p, p)) / 100, atol=1e-12)
    covariance = fit.covariance(*[[1, 2], np.inf][:axes], of="cdf")
    np.testing.assert_allclose(covariance, np.array([[0.09, 0.06], [0.06, 0.24]]) / 100, atol=1e-12)


def test_masses_that_can_move_have_no_covariance():
    rows = [(0, 1, None, None), (1, 2, None, None), (0, 2, 0, 1), (0, 2, 1, 2), (5, 5, 5, 5)]
    fit = bc.npmle(pl.DataFrame(rows, ["l1", "r1", "l2", "r2"], orient="row"), *twin.times())
    variances = fit.covariance().diagonal()
    assert np.isnan(variances[:-1]).all()
    assert variances[-1] == pytest.approx(0.2 * 0.8 / 5)


def jackknife_covariance(data, times, points, weight_type):
    """The infinitesimal jackknife, which is the sandwich, by numerical derivatives."""

    def survival(weights):
        fit = bc.npmle(data.with_columns(w=weights), *times, weights="w", tol=1e-13)
        return fit.survival(*points)

    weights = data["w"].to_numpy()
    steps = 1e-5 * np.diag(weights)
    influence = (
        np.array([survival(weights + step) - survival(weights - step) for step in steps]) / 2e-5
    )
    return influence.T @ (influence if weight_type == "sampling" else influence / weights[:, None])


# Under delayed entry, the inverse information equals the sandwich only in the limit.
@pytest.mark.parametrize(
    ("kind", "weight_type"),
    [
        *itertools.product(["one axis", "two axes"], ["frequency", "sampling"]),
        ("delayed entry", "sampling"),
    ],
)
def test_covariance_equals_the_infinitesimal_jackknife(kind, weight_type):
    exact = pl.DataFrame(
        [(x, x, y, y) for x in range(5) for y in range(5)], twin.tied_rows(0).schema, orient="row"
    )
    data = pl.concat([exact, twin.tied_rows(2, 40)])
    rng = np.random.default_rng(0)
    data = data.with_columns(
        w=rng.uniform(0.5, 3, 65),
        entry=pl.min_horizontal(pl.col("r1") - 1, pl.Series(rng.integers(-3, 3, 65))),
    )
    times, points = twin.times(), ([0, 1, 2, 3], [2, 0, 1, 3])
    if kind != "two axes":
        times, points = (
            [bc.Interval("l1", "r1", entry="entry" if kind == "delayed entry" else None)],
            points[:1],
        )
    fit = bc.npmle(data, *times, weights="w", weight_type=weight_type, tol=1e-13)
    known = jackknife_covariance(data, times, points, weight_type)
    np.testing.assert_allclose(fit.covariance(*points), known, rtol=1e-5)
    errors = [
        fit.tidy(*np.c_[point].T, inference="information")["std_error"].item()
        for point in zip(*points, strict=True)
    ]
    np.testing.assert_allclose(errors, np.sqrt(known.diagonal()), rtol=1e-5)


@pytest.mark.parametrize("axes", [1, 2])
def test_the_scale_of_sampling_weights_does_not_matter(axes):
    data, times = bc.simulate.survey(800).with_columns(w=250.0), twin.times(axes)
    surveyed = bc.npmle(data, *times, weights="w", weight_type="sampling")
    assert surveyed.n_obs == 800
    grids = [[20, 24]] * axes
    errors = [
        fit.tidy(*grids, inference="information")["std_error"]
        for fit in (surveyed, bc.npmle(data, *times))
    ]
    np.testing.assert_allclose(*errors, rtol=1e-7)
