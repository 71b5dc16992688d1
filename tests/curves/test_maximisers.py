import numpy as np
import polars as pl
import pytest
from scipy.optimize import linprog

import bicens as bc
import npmle_twin as twin
from reference import DATA

AGES = ("husband_left", "husband_right"), ("wife_left", "wife_right")


@pytest.mark.parametrize(
    "options", [{}, {"method": "self-consistent", "support": "grid"}, {"tol": 0.01}]
)
def test_marriage_bounds_are_the_sharp_ones(options):
    known = pl.read_csv(DATA / "marriage_survival.csv")
    fit = bc.npmle(bc.datasets.marriage(), *AGES, weights="count", **options)
    lower, upper = fit.survival_bounds(known["husband"], known["wife"])
    np.testing.assert_allclose(lower, known["lower_bound"], atol=1e-6)
    np.testing.assert_allclose(upper, known["upper_bound"], atol=1e-6)
    assert np.count_nonzero(lower < upper) == 42


@pytest.mark.parametrize("of", ["survival", "cdf"])
@pytest.mark.parametrize(("axes", "values"), [(1, 7), (2, 5), (3, 3)])
def test_bounds_equal_a_linear_program_over_all_points(axes, values, of):
    for seed in range(20):
        data = twin.tied_rows(seed, 3 + seed, axes, values)
        fit = bc.npmle(data, *twin.times(axes), tol=1e-12)
        points = np.random.default_rng(seed).integers(0, 2 * values, (3, axes)) / 2
        lower, upper = getattr(fit, f"{of}_bounds")(*points.T)
        known = np.array([twin.bounds(data, fit, point, of) for point in points])
        np.testing.assert_allclose(np.c_[lower, upper], known, atol=1e-7)
        estimate = getattr(fit, of)(*points.T)
        assert ((lower <= estimate) & (estimate <= upper)).all()


def test_uniqueness_equals_a_linear_program_for_each_mass():
    seen = set()
    for seed in range(60):
        data = twin.tied_rows(seed, 4 + seed % 9)
        fit = bc.npmle(data, *twin.times(), tol=1e-12)
        regions = twin.inner_points(bc.maximal_intersections(data, *twin.times()), 2)
        equations = np.vstack([twin.incidence(data, regions), np.ones(len(regions))])
        targets = np.append(twin.row_probabilities(data, fit), 1)
        ranges = [
            -sum(linprog(sign * mass, A_eq=equations, b_eq=targets).fun for sign in (1, -1))
            for mass in np.eye(len(regions))
        ]
        assert fit.unique == (max(ranges) < 1e-7)
        seen.add(fit.unique)
    assert seen == {True, False}


def test_summary_says_whether_masses_are_unique(marriage):
    assert "Masses unique      no" in marriage.summary()
    assert "Masses unique      yes" in bc.npmle({"t": [1, 2]}, bc.Exact("t")).summary()


def test_exact_pairs_need_no_matrix():
    x, y = np.random.default_rng(0).random((2, 10_000))
    fit = bc.npmle({"x": x, "y": y}, bc.Exact("x"), bc.Exact("y"))
    share = np.mean((x > 0.3) & (y > 0.6))
    assert fit.survival_bounds(0.3, 0.6) == pytest.approx((share, share))
    with pytest.raises(bc.DataError, match="limit is 6,000"):
        fit.tidy([0.3], [0.6], inference="information")
