"""A constrained fit must equal the model that is reparametrised by hand, with the same moments."""

import pickle

import numpy as np
import polars as pl
import pytest
from polars.testing import assert_frame_equal

import bicens as bc
from gmm_samples import (
    TOP,
    assert_same,
    censored_pair,
    estimates,
    matrix,
    population,
    stacked,
    truncated_pair,
    two_stage,
    two_step,
)

IV = "y ~ w + [x ~ z1 + z2]"
# With x = 2 w, the terms (Intercept, w, x) of IV are this matrix times those of IV_BY_HAND.
IV_BY_HAND = "y ~ [I(w + 2 * x) ~ w + z1 + z2]"
IV_BASIS = np.array([[1, 0], [0, 1], [0, 2]])
REPLICATES = [f"r{number}" for number in range(60)]
OPTIONS = {
    "two-step": {},
    "one-step": {"method": "one-step"},
    "iterated": {"method": "iterated"},
    "known": {"known_moments": [pl.col("z1")]},
    "counts": {"weights": "count", "weight_type": "frequency"},
    "clusters": {"cluster": "town"},
    "survey": {"weights": "weight", "weight_type": "sampling", "strata": "g"},
    "replicates": {"replicates": REPLICATES, "replicate_scale": 1 / 60},
    "one-step replicates": {
        "replicates": REPLICATES,
        "replicate_scale": 1 / 60,
        "method": "one-step",
    },
}


def with_replicates(samples):
    rng = np.random.default_rng(3)
    return [
        rows.with_columns(**{name: rng.exponential(size=len(rows)) for name in REPLICATES})
        for rows in samples
    ]


def assert_reparametrised(held, by_hand, basis, offset=0, rtol=1e-7):
    np.testing.assert_allclose(estimates(held), offset + basis @ estimates(by_hand), rtol=rtol)
    np.testing.assert_allclose(held.vcov, basis @ by_hand.vcov @ basis.T, rtol=10 * rtol)
    assert held.nuisance == pytest.approx(by_hand.nuisance, rel=rtol)
    assert held.j_test().df == by_hand.j_test().df
    assert held.j_test().statistic == pytest.approx(by_hand.j_test().statistic, rel=10 * rtol)


@pytest.mark.parametrize("options", OPTIONS.values(), ids=OPTIONS)
def test_tied_terms_are_one_term_with_the_same_instruments(options):
    samples = with_replicates(censored_pair())
    held = bc.gmm(*samples, IV, censored=TOP, constraints="x = 2 * w", **options)
    by_hand = bc.gmm(*samples, IV_BY_HAND, censored=TOP, **options)
    assert_reparametrised(held, by_hand, IV_BASIS)
    assert held.j_test().df == 2 + len(options.get("known_moments", []))
    np.testing.assert_allclose(
        held.tidy()["conf_low"][:2], by_hand.tidy()["conf_low"], rtol=1e-7, atol=0
    )


def test_truncation_augmenting_moments_and_scans():
    samples = truncated_pair()
    held = bc.gmm(*(rows.lazy() for rows in samples), IV, truncated=TOP, constraints="x = 2 * w")
    assert_reparametrised(held, bc.gmm(*samples, IV_BY_HAND, truncated=TOP), IV_BASIS)
    # Both formulas then augment with the span of w, x, z1 and z2.
    options = {"censored": TOP, "augment": "x"}
    held = bc.gmm(*censored_pair(), IV, constraints="x = 2 * w", **options)
    assert_reparametrised(held, bc.gmm(*censored_pair(), IV_BY_HAND, **options), IV_BASIS)
    assert held.j_test().df == 6


def test_a_fixed_slope_moves_to_the_outcome_and_has_no_error():
    samples = censored_pair()
    held = bc.gmm(*samples, IV, censored=TOP, constraints="w = 0.5")
    by_hand = bc.gmm(*samples, "I(y - 0.5 * w) ~ [x ~ w + z1 + z2]", censored=TOP)
    assert_reparametrised(held, by_hand, np.array([[1, 0], [0, 0], [0, 1]]), [0, 0.5, 0])
    assert held.tidy().row(1) == ("w", 0.5, 0, None, None, 0.5, 0.5)
    with pytest.raises(bc.DataError, match="constraints fix it"):
        held.wald_test("w = 0")
    new = {"w": [2.0], "x": [1.0]}
    assert held.predict(new).row(0)[:2] == pytest.approx(
        np.add(by_hand.predict(new).row(0)[:2], [1, 0])
    )
    assert_frame_equal(held.first_stage(), bc.gmm(*samples, IV, censored=TOP).first_stage())


def test_a_fixed_intercept_is_that_of_the_raw_columns():
    samples = [rows.with_columns(year=pl.col("w") + 2000, one=1.0) for rows in censored_pair()]
    held = bc.gmm(*samples, "y ~ year + z1", censored=TOP, constraints="Intercept = -999")
    formula = "I(y + 999) ~ 0 + z1 + [year ~ one + w]"
    by_hand = bc.gmm(*samples, formula, censored=TOP)
    assert (held.coef["Intercept"], held.se["Intercept"]) == (-999, 0)
    for term in ("year", "z1"):
        assert held.coef[term] == pytest.approx(by_hand.coef[term], rel=1e-7)
        assert held.se[term] == pytest.approx(by_hand.se[term], rel=1e-6)


def test_a_term_that_two_equations_fix_together_has_no_error():
    constraints = ["w + 0.1 * z1 + 0.3 * z2 = 0.5", "0.7 * z1 + 2.1 * z2 = 0.35"]
    held = bc.gmm(*censored_pair(), "y ~ w + z1 + z2", censored=TOP, constraints=constraints)
    assert held.coef["w"] == pytest.approx(0.45, rel=1e-12)
    assert held.se["w"] == 0
    assert held.se["z1"] == pytest.approx(3 * held.se["z2"])


def test_levels_are_tied_wherever_their_columns_are_stored():
    samples = censored_pair()
    held = bc.gmm(*samples, "y ~ C(g) + w", censored=TOP, constraints="C(g)[T.b] = w")
    for_dummies = {f"is_{level}": (pl.col("g") == level) * 1.0 for level in "bcdefg"}
    samples = [rows.with_columns(**for_dummies) for rows in samples]
    formula = "y ~ is_c + is_d + is_e + is_f + is_g + [I(is_b + w) ~ is_b + w]"
    basis = np.eye(7)[[0, 6, 1, 2, 3, 4, 5, 6]]
    assert_reparametrised(held, bc.gmm(*samples, formula, censored=TOP), basis)


def test_the_units_of_other_terms_do_not_matter():
    samples = censored_pair()
    held = bc.gmm(*samples, "y ~ z1 + w + z2", censored=TOP, constraints="w = z2")
    rescaled = [rows.with_columns(pl.col("z1") * 1e10) for rows in samples]
    other = bc.gmm(*rescaled, "y ~ z1 + w + z2", censored=TOP, constraints="w = z2")
    assert_reparametrised(other, held, np.diag([1, 1e-10, 1, 1]))


def test_a_constraint_across_equations_against_the_moments_written_out():
    master, refreshment = censored_pair()
    held = bc.gmm(
        master, refreshment, ["y ~ z1", "v ~ w"], censored=TOP, constraints="y.z1 = 2 * v.w"
    )
    both = stacked(master, refreshment)
    y, v, z1, w, r, one = matrix(both, "y", "v", "z1", "w", "R", "one").T
    in_b = y >= 2

    def rho(point):
        of_y, of_v, slope, k = point
        factor = np.where(in_b, r / k, 1)
        first = factor * (y - of_y - 2 * slope * z1)
        second = factor * (v - of_v - slope * w)
        return np.column_stack([first, z1 * first, second, w * second, in_b * (r - k)])

    k = r[in_b].mean()
    x = np.column_stack([np.r_[one, 0 * one], np.r_[0 * one, one], np.r_[2 * z1, w]])
    z = np.column_stack([x[:, :2], np.r_[z1, 0 * one], np.r_[0 * one, w]])
    first = two_stage(np.r_[y, v], x, z, np.tile(np.where(in_b, r / k, 1), 2))
    point, vcov, j = two_step(rho, np.r_[first, k])
    basis = np.array([[1, 0, 0, 0], [0, 0, 2, 0], [0, 1, 0, 0], [0, 0, 1, 0]])
    np.testing.assert_allclose(estimates(held), basis @ point, rtol=1e-6)
    np.testing.assert_allclose(held.vcov, basis @ vcov @ basis.T, rtol=1e-5)
    assert (held.j_test().statistic, held.j_test().df) == (pytest.approx(j, rel=1e-6), 1)


def curve(frame, theta):
    x = np.column_stack([np.ones(frame.height), frame["w"], frame["z2"]])
    return x * (frame["y"].to_numpy() - np.sinh(x @ theta))[:, None]


def curve_jacobian(frame, theta):
    x = np.column_stack([np.ones(frame.height), frame["w"], frame["z2"]])
    return -np.cosh(x @ theta)[:, None, None] * x[:, :, None] * x[:, None, :]


@pytest.mark.parametrize(
    ("jacobian", "options"),
    [(None, "two-step"), (curve_jacobian, "one-step"), (None, "replicates")],
)
def test_a_moment_function_against_one_with_the_constraint_written_in(jacobian, options):
    samples = with_replicates(censored_pair(600, 400))
    options = {"censored": TOP, **OPTIONS[options]}
    model = bc.Moments(curve, {"a": 0.5, "b": 0.3, "c": 0.3}, jacobian)
    held = bc.gmm(*samples, model, constraints="2 * c + b = 0.9", **options)
    basis = np.array([[1, 0], [0, 1], [0, -0.5]])
    offset = np.array([0, 0, 0.45])
    written_in = bc.Moments(lambda frame, free: curve(frame, offset + basis @ free), [0.5, 0.3])
    assert_reparametrised(held, bc.gmm(*samples, written_in, **options), basis, offset, rtol=1e-6)


def test_constraints_can_identify_a_moment_function():
    def split_mean(frame, theta):
        return frame["y"].to_numpy() - theta.sum()

    samples = censored_pair()
    mean = bc.gmm(*samples, "y ~ 1", censored=TOP)
    model = bc.Moments(split_mean, {"a": 0, "b": 0, "c": 0})
    held = bc.gmm(*samples, model, censored=TOP, constraints="a = b = 2 * c")
    assert_reparametrised(held, mean, np.array([[0.4], [0.4], [0.2]]))
    with pytest.raises(bc.DataError, match="1 moments for 2 free parameters"):
        bc.gmm(*samples, model, censored=TOP, constraints="a = b")


@pytest.mark.parametrize("options", ["two-step", "one-step", "replicates"])
@pytest.mark.parametrize(
    "model", ["y ~ 1", bc.Moments(lambda f, t: f["y"] - t[0], {"Intercept": 0})]
)
def test_with_every_term_fixed_j_tests_the_values(model, options):
    samples = with_replicates([population(300, 1), population(200, 2)])
    held = bc.gmm(*samples, model, constraints="Intercept = 1.1", **OPTIONS[options])
    assert (held.coef, held.se) == ({"Intercept": 1.1}, {"Intercept": 0})
    assert held.j_test().df == 1
    if options != "replicates":
        errors = stacked(*samples)["y"].to_numpy() - 1.1
        assert held.j_test().statistic == pytest.approx(errors.sum() ** 2 / (errors**2).sum())


def test_with_every_term_fixed_the_shares_are_still_estimated():
    samples = censored_pair()
    held = bc.gmm(*samples, "y ~ 1", censored=TOP, constraints="Intercept = 1", cluster="town")
    y, r, town = matrix(stacked(*samples), "y", "R", "town").T

    def rho(point):
        return np.column_stack([np.where(y >= 2, r / point, 1) * (y - 1), (y >= 2) * (r - point)])

    point, _, j = two_step(rho, np.array([r[y >= 2].mean()]), clusters=town)
    assert held.nuisance["K"] == pytest.approx(point[0], rel=1e-6)
    assert held.j_test().statistic == pytest.approx(j, rel=1e-6)
    assert "Intercept = 1" in held.summary()


def test_the_wild_bootstrap_is_that_of_the_reparametrised_model():
    options = {"censored": TOP, "cluster": "town"}
    held = bc.gmm(*censored_pair(), IV, constraints="x = 2 * w", **options)
    by_hand = bc.gmm(*censored_pair(), IV_BY_HAND, **options)
    draws = {"inference": "bootstrap", "n_boot": 499, "seed": 1}
    wanted = by_hand.wald_test("I(w + 2 * x) = 0.48", **draws).p_value
    assert 0.01 < wanted < 0.99
    assert held.wald_test("w = 0.48", **draws).p_value == pytest.approx(wanted)


def test_the_comparison_is_constrained():
    samples = censored_pair()
    table = bc.gmm(*samples, "y ~ w + z2", censored=TOP, constraints="w = z2").compare()
    by_hand = bc.gmm(*samples, "y ~ [I(w + z2) ~ w + z2]", censored=TOP).compare()
    others = pl.exclude("term", "tobit", "tobit_se")
    assert_frame_equal(table.select(others), by_hand.select(others)[[0, 1, 1]])
    tobit = bc.tobit(samples[0], "y ~ I(w + z2)", censored=TOP).tidy()[[0, 1, 1]]
    assert table["tobit"].to_list() == pytest.approx(tobit["estimate"].to_list())
    assert table["tobit_se"].to_list() == pytest.approx(tobit["std_error"].to_list())


def test_groups_and_stored_fits_keep_the_constraints():
    samples = [rows.with_columns(half=pl.col("town") % 2) for rows in censored_pair()]
    options = {"censored": TOP, "constraints": "x = 1"}
    fits = bc.gmm(*samples, IV, by="half", **options)
    for half, fit in enumerate(pickle.loads(pickle.dumps(fits)).values()):
        alone = bc.gmm(*(rows.filter(half=half) for rows in samples), IV, **options)
        assert_same(fit, alone)
        assert_frame_equal(fit.compare(), alone.compare())
        assert fit.compare().row(2) == ("x", 1, 0, 1, 0, None, None, 1, 0, None)
        assert ["Constraints", "x", "=", "1"] in [
            line.replace(":", "").split() for line in fit.summary().splitlines()
        ]


@pytest.mark.parametrize(
    ("constraints", "message"),
    [
        ("z1 = 0", "'z1', which is not a term"),
        ("x = 0, x = 1", "contradict each other"),
        ("x * w = 1", "not linear"),
        (1, "Restrictions are text"),
    ],
)
def test_constraints_that_cannot_be_read_are_refused(constraints, message):
    with pytest.raises(bc.DataError, match=message):
        bc.gmm(*censored_pair(), IV, censored=TOP, constraints=constraints)
