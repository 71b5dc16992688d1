"""What every estimator promises. A new one joins with a line in ESTIMATORS."""

import dataclasses
import pickle
from collections.abc import Callable
from functools import cache, partial
from typing import NamedTuple

import numpy as np
import polars as pl
import pytest
from scipy import stats

import bicens as bc
from batch_samples import LIMITS, TIMES
from bicens._sample import chunks
from every_estimator import COUPLES as SURVEYED
from every_estimator import FIRST, LIKELIHOODS, PAIRS, REGRESSIONS
from gmm_samples import TOP, censored_pair


class Estimator(NamedTuple):
    function: Callable
    samples: list[pl.DataFrame]
    arguments: tuple
    options: dict
    exact: bool
    """Whether the promises hold to the last bit, and not only up to rounding."""

    def __call__(self, samples, **options):
        return self.function(*samples, *self.arguments, **self.options, **options)


def line(function, samples, *arguments, exact=False, **options):
    """The samples gain a key, an arm, whole weights from 0 to 3, and survey weights."""
    random = np.random.default_rng(0)
    samples = [
        frame.with_columns(
            key=pl.int_range(len(frame)) % 2,
            arm=random.integers(0, 2, len(frame)),
            repeats=random.integers(0, 4, len(frame)),
            survey=random.uniform(0.5, 2, len(frame)),
        )
        for frame in samples
    ]
    return Estimator(function, samples, arguments, options, exact)


SURVEY, VISITS = [bc.simulate.survey(300)], [bc.simulate.visits(90)]
FOLLOWED, SHOCKS = [bc.simulate.rightcens(1500)], [bc.simulate.shocks(3000)[0]]
EYES, COUPLES = bc.simulate.eyes(200)[:1], [bc.simulate.visits(300)]
CENSUS, IV = bc.simulate.census(1500, 0)[:1], "y ~ center(w) + [x ~ z1 + z2]"
CAUSE = pl.when(pl.col("r1").is_finite()).then(pl.col("arm") + 1)
permuted = partial(bc.compare_groups, by="arm", n_permutations=19, seed=1)
ESTIMATORS = {
    "npmle": line(bc.npmle, SURVEY, *TIMES, exact=True),
    "dabrowska": line(bc.dabrowska, FOLLOWED, *TIMES, exact=True),
    "incidence": line(bc.cumulative_incidence, SURVEY, TIMES[0], CAUSE, exact=True),
    "aalen-johansen": line(bc.cumulative_incidence, FOLLOWED, TIMES[0], CAUSE, exact=True),
    "gmoph": line(bc.gmoph, SHOCKS, *TIMES, "scale(x) + C(z)"),
    "gmoph-chi2": line(bc.gmoph, SHOCKS, *TIMES, "center(x)", method="min-chi2"),
    "icreg": line(bc.icreg, EYES, ("left", "right"), "scale(z) + C(x)"),
    "cox": line(bc.icreg, EYES, ("left", "right"), "z + x", baseline="nonparametric"),
    "partial cox": line(bc.icreg, FOLLOWED, TIMES[0], "survey + arm", baseline="cox"),
    "copula": line(bc.copula, COUPLES, *TIMES, formula="center(survey)", baseline="weibull"),
    "gmm": line(bc.gmm, censored_pair(), IV, censored=TOP, augment=True),
    "gmm-clusters": line(bc.gmm, censored_pair(), IV, censored=TOP, augment=True, cluster="town"),
    "tobit": line(bc.tobit, CENSUS, "log(age) ~ C(law) + center(cohort)", censored=LIMITS),
    "scores": line(permuted, VISITS, *TIMES, method="logrank", exact=True),
    "likelihood ratio": line(permuted, SURVEY, *TIMES, method="likelihood", exact=True),
}
# In a comparison of groups, by= names the groups compared.
FITTED = [name for name, estimator in ESTIMATORS.items() if estimator.function is not permuted]
WEIGHTS = {
    "none": {},
    "counts": {"weights": "repeats", "weight_type": "frequency"},
    "survey": {"weights": "survey", "weight_type": "sampling"},
}
# Each is asked of every fit that has it.
METHODS = [
    *("tidy", "glance", "masses", "baseline", "first_stage", "compare", "j_test"),
    *("goodness_of_fit", "test_independence", "test_proportionality", "test_same_population"),
]
each_estimator = pytest.mark.parametrize("name", ESTIMATORS)


def results(fit):
    if isinstance(fit, bc.HypothesisTest):
        return {"test": as_table(fit)}
    found = {name: getattr(fit, name)() for name in METHODS if hasattr(fit, name)}
    assert found["glance"].select("n_obs", "converged").row(0) == (fit.n_obs, True)
    if isinstance(fit, bc.RegressionFit):
        found["vcov"] = pl.DataFrame(fit.vcov)
    else:
        grids = [[fit.marginal(axis).quantile(0.3)] for axis in getattr(fit, "axes", ())]
        grids = grids or [fit.tidy()[:, 1].head(3)]
        for inference in ("information", "bootstrap"):
            found[inference] = fit.tidy(*grids, inference=inference, n_boot=10, seed=1)
        if hasattr(fit, "dependence"):
            found["dependence"] = fit.dependence(1, n_boot=10, seed=1)
    return {name: as_table(result) for name, result in found.items()}


def as_table(result):
    if isinstance(result, pl.DataFrame):
        return result
    return pl.DataFrame([{it: getattr(result, it) for it in ("statistic", "df", "p_value")}])


@cache
def plain(name, weights):
    """The results of the samples as they are, on one thread."""
    estimator = ESTIMATORS[name]
    with bc.parallel(threads=1):
        return results(estimator(estimator.samples, **WEIGHTS[weights]))


def assert_same(found, expected, exact):
    assert list(found) == list(expected)
    for what, table in found.items():
        assert table.schema == expected[what].schema, what
        for column in table:
            values = expected[what][column.name].to_numpy()
            if column.dtype.is_float() and not exact:
                np.testing.assert_allclose(
                    column, values, 1e-9, 1e-12, err_msg=f"{what} {column.name}"
                )
            else:
                assert column.equals(expected[what][column.name]), f"{what} {column.name}"


def assert_unchanged(name, weights, change, fitted_with=None):
    estimator = ESTIMATORS[name]
    fit = estimator(map(change, estimator.samples), **WEIGHTS[fitted_with or weights])
    assert_same(results(fit), plain(name, weights), estimator.exact)


@each_estimator
@pytest.mark.parametrize("weights", ["none", "survey"])
def test_the_order_of_the_rows_changes_nothing(name, weights):
    assert_unchanged(name, weights, lambda rows: rows.sample(fraction=1, shuffle=True, seed=1))


@each_estimator
def test_the_number_of_threads_changes_nothing(name):
    with bc.parallel(threads=3):
        assert_unchanged(name, "survey", pl.DataFrame.clone)


@each_estimator
def test_frequency_weights_are_repeated_rows(name):
    def repeated(rows):
        return rows[np.repeat(np.arange(len(rows)), rows["repeats"])]

    assert_unchanged(name, "counts", repeated, fitted_with="none")


@each_estimator
@pytest.mark.parametrize("weights", ["counts", "survey"])
def test_a_row_of_weight_zero_is_absent(name, weights):
    estimator, counted = ESTIMATORS[name], pl.col("repeats") > 0
    options = WEIGHTS[weights] | {"weights": pl.col(WEIGHTS[weights]["weights"]) * counted}
    with_zeros = estimator(estimator.samples, **options)
    without = estimator((rows.filter(counted) for rows in estimator.samples), **options)
    assert_same(results(with_zeros), results(without), estimator.exact)


@each_estimator
@pytest.mark.parametrize("weights", WEIGHTS)
def test_a_lazy_frame_gives_what_its_rows_give(name, weights, monkeypatch):
    plain(name, weights)  # Cached before the chunks shrink.
    monkeypatch.setattr(chunks, "CHUNK_ROWS", 700)
    assert_unchanged(name, weights, pl.DataFrame.lazy)


@pytest.mark.parametrize("name", FITTED)
@pytest.mark.parametrize("weights", WEIGHTS)
def test_by_is_a_loop(name, weights):
    estimator, options = ESTIMATORS[name], WEIGHTS[weights]
    exact = estimator.exact and weights != "survey"
    if weights == "survey":
        # The mean is each group's own, and polars rounds it.
        options = options | {"weights": pl.col("survey") / pl.col("survey").mean()}
    loop = [
        estimator((rows.filter(key=key) for rows in estimator.samples), **options) for key in (0, 1)
    ]
    for held in (pl.DataFrame.clone, pl.DataFrame.lazy):
        fits = estimator(map(held, estimator.samples), by="key", **options)
        assert list(fits) == [0, 1]
        for key, alone in enumerate(loop):
            stacked = {
                it: getattr(fits, it)().filter(key=key).drop("key") for it in ("tidy", "glance")
            }
            assert_same(stacked, {it: getattr(alone, it)() for it in stacked}, exact)
    if weights == "counts":
        assert_same(results(fits[1]), results(loop[1]), exact)


@each_estimator
def test_a_result_is_immutable_and_opens_whole(name):
    estimator = ESTIMATORS[name]
    fit = estimator(estimator.samples, **WEIGHTS["counts"])
    opened = pickle.loads(pickle.dumps(fit))
    assert_same(results(opened), results(fit), exact=True)
    if name in FITTED:
        assert opened.summary() == fit.summary()
    for each in (fit, opened):
        with pytest.raises(dataclasses.FrozenInstanceError):
            setattr(each, dataclasses.fields(each)[0].name, 0)


@cache
def regression(name, constraints=None):
    return REGRESSIONS[name](SURVEYED, constraints=constraints)


@pytest.mark.filterwarnings("ignore:The copula moves")
@pytest.mark.parametrize("name", REGRESSIONS)
def test_every_regression_takes_constraints(name):
    first, second = list(regression(name).coef)[-2:]
    tied = regression(name, f"{first} = 2 * {second} + 0.5")
    assert tied.coef[first] == pytest.approx(2 * tied.coef[second] + 0.5)
    assert tied.se[first] == pytest.approx(2 * tied.se[second])
    assert "Constraints" in tied.summary()
    assert tied.glance()["n_parameters"][0] == regression(name).glance()["n_parameters"][0] - 1
    # Holding a term at its estimate moves no other term.
    held = regression(name, f"{first} = {regression(name).coef[first]}")
    assert held.coef == pytest.approx(regression(name).coef, abs=1e-6)
    assert held.se[first] == 0


@pytest.mark.parametrize("name", LIKELIHOODS)
def test_every_regression_with_a_likelihood_has_the_ratio_test(name):
    fit = regression(name)
    first, second = list(fit.coef)[-2:]
    null = f"{first} = 0.3, {second} = 0.1"
    ratio = 2 * (fit.loglik - regression(name, null).loglik)
    test = fit.lr_test(null)
    assert (test.statistic, test.df) == (pytest.approx(ratio), 2)
    assert test.p_value == pytest.approx(stats.chi2.sf(ratio, 2), rel=1e-5)


# Beside the coefficients, these count the baselines, the dependence, the scale and gmm's share.
N_PARAMETERS = {
    "spline": 2 + 3,
    "weibull with entry": 2 + 2,
    "steps": 2 + 5,
    "partial likelihood": 2,
    "copula": 2 + 4 + 1,
    "gmoph": 2 + 15,
    "tobit": 3 + 1,
    "gmm": 3 + 1,
}


@pytest.mark.parametrize("name", REGRESSIONS)
def test_every_regression_has_the_common_statistics(name):
    fit = regression(name)
    glance = fit.glance()
    types = dict.fromkeys(["n_obs", "n_dropped", "n_parameters", "n_iter"], pl.Int64)
    types |= dict.fromkeys(["loglik", "aic", "bic"], pl.Float64)
    types |= {"vcov": pl.String, "converged": pl.Boolean}
    assert {column: glance.schema.get(column) for column in types} == types
    count = N_PARAMETERS[name]
    assert glance.select("n_obs", "n_dropped", "n_parameters").row(0) == (600, 0, count)
    criteria = glance.select("loglik", "aic", "bic").row(0)
    if name not in LIKELIHOODS:
        assert criteria == (None, None, None)
        return
    if name == "steps":
        # The steps grow in number with the sample, so no criterion counts them.
        assert criteria == (fit.loglik, None, None)
        return
    # As in R, the size of a partial likelihood is its number of events.
    size = SURVEYED["ended1"].sum() if name == "partial likelihood" else 600
    deviance = -2 * fit.loglik
    expected = (fit.loglik, deviance + 2 * count, deviance + np.log(size) * count)
    assert criteria == pytest.approx(expected)


@pytest.mark.parametrize("name", REGRESSIONS)
def test_every_regressions_summary_takes_a_level(name):
    fit = regression(name)
    term = list(fit.coef)[-1]
    lines = [line.split() for line in str(fit.summary(level=0.5)).splitlines()]
    row = next(words for words in lines if words[:1] == [term])
    limits = stats.norm.interval(0.5, fit.coef[term], fit.se[term])
    assert [float(word) for word in row[-2:]] == pytest.approx(limits, abs=1e-3)


@pytest.mark.parametrize("name", REGRESSIONS)
def test_a_table_shows_the_kind_of_errors_of_every_regression(name):
    fits = [regression(name), REGRESSIONS[name](SURVEYED, cluster="cluster")]
    table = bc.table(fits, format="markdown", terms=[], statistics=["vcov"])
    row = next(line for line in table.splitlines() if "clusters" in line)
    plain, clustered = (cell.strip() for cell in row.split("|")[2:4])
    assert plain == ("robust" if name == "gmm" else "observed information")
    assert clustered == "clustered (60 clusters)"


@pytest.mark.parametrize(("baseline", "own_link"), [("loglogistic", "po"), ("lognormal", "probit")])
@pytest.mark.parametrize("fit", [partial(bc.icreg, time=FIRST, formula="x"), PAIRS["copula"]])
def test_a_link_that_is_asked_for_is_not_replaced_in_silence(fit, baseline, own_link):
    with pytest.warns(bc.DataWarning, match=f"its own link, '{own_link}', which takes the place"):
        replaced = fit(SURVEYED, baseline=baseline, link="ph")
    assert replaced.glance()["link"].item() == own_link
    assert replaced.coef == fit(SURVEYED, baseline="linear", link=own_link).coef
    with pytest.raises(bc.DataError, match="has its own link, 'ph'"):
        fit(SURVEYED, baseline="weibull", link=own_link)


def test_every_estimator_is_here():
    functions = {name: getattr(bc, name) for name in bc.__all__}
    batched = {it for it in functions.values() if "by" in getattr(it, "__annotations__", ())}
    assert batched == {getattr(it.function, "func", it.function) for it in ESTIMATORS.values()}
