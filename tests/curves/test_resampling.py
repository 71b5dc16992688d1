import numpy as np
import polars as pl
import pytest

import bicens as bc
import npmle_twin as twin


def middle(fit):
    return fit.survival([20, 24], [21, 22])


@pytest.fixture(scope="module")
def survey():
    return bc.npmle(bc.simulate.survey(1500), *twin.times())


def test_a_seed_gives_the_same_numbers_on_any_number_of_threads(survey):
    results = []
    for threads in (1, 2, 3):
        with bc.parallel(threads=threads):
            results.append(survey.bootstrap(middle, 30, seed=7).replicates)
    np.testing.assert_array_equal(results[0], results[1])
    np.testing.assert_array_equal(results[0], results[2])
    assert not np.array_equal(results[0], survey.bootstrap(middle, 30, seed=8).replicates)


def test_a_drawn_seed_repeats_the_result(survey):
    first = survey.bootstrap(middle, 5)
    np.testing.assert_array_equal(
        survey.bootstrap(middle, 5, first.seed).replicates, first.replicates
    )


def test_a_replicate_is_the_fit_of_its_own_rows():
    def check(fit):
        fitted = fit._fitted
        limits = [axis.times_at(fitted.sample.rows[:, i]) for i, axis in enumerate(fitted.axes)]
        rows = pl.DataFrame(np.hstack(limits), ["l1", "r1", "l2", "r2"], orient="row")
        return [fit.n_obs, twin.certificate(rows, fit, fitted.sample.counts)[1]]

    replicates = (
        bc.npmle(twin.tied_rows(0, 60), *twin.times()).bootstrap(check, 40, seed=0).replicates
    )
    assert (replicates[:, 0] == 60).all()
    assert replicates[:, 1].max() <= 1e-9


@pytest.mark.parametrize("m", [None, 100])
def test_a_proportion_has_its_binomial_error(m):
    fit = bc.npmle({"t": [1, 2], "n": [120, 280]}, bc.Exact("t"), weights="n")
    result = fit.bootstrap(lambda fit: fit.cdf(1), 4000, seed=1, m=m)
    error = np.sqrt(0.3 * 0.7 / 400)
    assert result.estimate == pytest.approx(0.3)
    assert result.std_error == pytest.approx(error, rel=0.04)
    assert (result.conf_low, result.conf_high) == pytest.approx(
        (0.3 - 1.96 * error, 0.3 + 1.96 * error), abs=0.006
    )


def test_fewer_draws_pull_the_percentiles_towards_the_estimate():
    fit = bc.npmle({"t": [1, 2], "n": [20, 380]}, bc.Exact("t"), weights="n")
    result = fit.bootstrap(lambda fit: fit.cdf(1), 4000, seed=1, m=25)
    # Binomial(25, 0.05) has its 2.5% and 97.5% points at 0 and 4, and √(25 / 400) is a quarter.
    known = 0.05 + (np.array([0, 4]) / 25 - 0.05) / 4
    assert (result.conf_low, result.conf_high) == pytest.approx(known)


def test_rate_scales_the_deviations(survey):
    half, third = (survey.bootstrap(middle, 20, seed=0, m=300, rate=rate) for rate in (None, 1 / 3))
    np.testing.assert_allclose(third.std_error / half.std_error, 5 ** (1 / 6))


def test_sampling_weights_are_resampled_with_their_rows():
    rng = np.random.default_rng(0)
    t, w = rng.integers(1, 4, 300), rng.gamma(1, 100, 300)
    fit = bc.npmle({"t": t, "w": w}, bc.Exact("t"), weights="w", weight_type="sampling")
    share = w @ (t > 1) / w.sum()
    linearised = np.sqrt(((w * ((t > 1) - share)) ** 2).sum()) / w.sum()
    assert fit.bootstrap(lambda fit: fit.survival(1), 3000, seed=0).std_error == pytest.approx(
        linearised, rel=0.05
    )


def test_weights_resample_as_repeated_rows(marriage):
    couples = bc.datasets.marriage()
    repeated = bc.npmle(
        couples[np.repeat(np.arange(34), couples["count"])],
        couples.columns[:2],
        couples.columns[2:4],
    )
    np.testing.assert_array_equal(
        *(fit.bootstrap(middle, 20, seed=3).replicates for fit in (marriage, repeated))
    )


def test_tidy_bootstraps_only_what_is_determined(marriage):
    table = marriage.tidy([16, 17], [18], inference="bootstrap", seed=0)
    # The information gives 0.056 here.
    assert table["std_error"][0] == pytest.approx(0.056, abs=0.005)
    assert table["std_error"][1] is None
    assert (
        marriage.tidy([17], [18], inference="bootstrap", n_boot=5)["reason"]
        .item()
        .startswith("not determined")
    )


def test_replicates_without_a_value_are_reported():
    data = {"t": [1, 2, 3, 4, 5, 6], "e": [1] * 6, "entry": [0, 0, 0, 0, 2, 2]}
    fit = bc.npmle(data, bc.RightCensored("t", "e", entry="entry"))
    with pytest.warns(bc.DataWarning, match=r"of 200 replicates have no value.*no maximiser"):
        assert 100 < len(fit.bootstrap(lambda fit: fit.survival(3), 200, seed=0).replicates) < 200


@pytest.mark.parametrize(
    ("statistic", "options", "message"),
    [
        (middle, {"n_boot": 1}, "n_boot must be"),
        (middle, {"seed": -1}, "seed must be"),
        (middle, {"m": 5000}, "exceeds the 1,500"),
        (middle, {"rate": 0.4}, "only with m"),
        (middle, {"level": 95}, "level must be"),
        (lambda fit: "high", {}, "must return a number"),
        (lambda fit: fit.masses()["mass"], {"n_boot": 5, "seed": 0}, "fixed times"),
    ],
)
def test_bad_requests_are_refused(survey, statistic, options, message):
    with pytest.raises(bc.DataError, match=message):
        survey.bootstrap(statistic, **options)


def test_fractional_counts_cannot_be_resampled():
    fit = bc.npmle({"t": [1, 2], "w": [0.5, 1.5]}, bc.Exact("t"), weights="w")
    with pytest.raises(bc.DataError, match="weight_type='sampling'"):
        fit.bootstrap(lambda fit: fit.cdf(1))


def test_replicates_of_yearly_brackets_hold_only_their_own_rows():
    years = np.floor(np.random.default_rng(0).lognormal(1, 0.5, (2, 100)))
    data = {"l1": years[0], "r1": years[0] + 1, "l2": years[1], "r2": years[1] + 1}
    fit = bc.npmle(data, ("l1", "r1"), ("l2", "r2"))
    tau = fit.bootstrap(lambda replicate: replicate.correlation("kendall"), n_boot=100, seed=0)
    assert tau.conf_low < 0.2 and tau.conf_high > -0.2
    least = fit.bootstrap(lambda replicate: replicate.masses()["mass"].min(), n_boot=100, seed=0)
    assert least.replicates.min() == pytest.approx(0.01)
