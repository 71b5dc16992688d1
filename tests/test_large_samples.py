"""The code that only large samples reach gives the results of the code for small ones.

Every block size and every threshold of size is made so small that 600 rows count as many.
"""

import importlib
import pkgutil
import re
from contextlib import contextmanager
from functools import partial

import numpy as np
import polars as pl
import pytest
from polars.testing import assert_frame_equal

import bicens as bc
from every_estimator import (
    COUPLES,
    FIRST,
    FITS,
    FOLLOWED,
    SECOND,
    instrumented_gmm,
    on,
    predictions,
    with_jackknife,
)
from reference import tolerances

# A constant is known by its folder or file and by its usual value, so its name is free to change.
SMALL_SIZES = {
    ("_comparison.likelihood_ratio", 20): 2,  # strata in a task
    ("_comparison.permutations", 100): 7,  # permutations in a task
    ("_comparison.risk_sets", 2**22): 50,  # cells in a block of the numbers at risk
    ("_copula", 10_000): 200,  # pairs from which a rival family is tried on a part
    ("_copula", 2_500): 150,  # pairs in that part
    ("_curves.hazard_inverse", 1_000_000): 1,  # entries of an inverse that is written out
    ("_curves.likelihood_intervals", 10_000): 2,  # limits in a task
    ("_curves.null_space", 5_000): 20,  # entries in a batch of linear programs
    ("_curves.orthants", 4_000_000): 20,  # entries of a working array
    ("_curves.resampling", 6_000_000): 1,  # counts in a task of the bootstrap
    ("_dabrowska.influence", 50_000_000): 1,  # values kept in a sweep
    ("_durations", 16_384): 170,  # units in a block
    ("_files.archives", 1 << 22): 100,  # bytes unpacked at once
    ("_gmoph", 8192): 170,  # rows in a block
    ("_gmoph", 500_000): 900,  # cells in a block
    ("_gmoph", 8000): 150,  # rows of the pilot fit
    ("_inference.effective_size", 250_000): 100,  # influences in a batch
    ("_inference.effective_size", 1024): 70,  # the fewest rows in that batch
    ("_inference.wild_bootstrap", 2_000_000): 5000,  # values in a block of draws
    ("_likelihood", 2_000_000): 300,  # cells in a block of gradients
    ("_limited.patterns", 5000): 50,  # rows from which equal ones are grouped
    ("_limited.prediction", 4_000_000): 100,  # cells in a block of predictions
    ("_margins", 60_000): 300,  # units from which there is a pilot fit
    ("_margins.mle", 16): 3,  # units for each one in that pilot
    ("_margins", 2_000_000): 300,  # cells in a block of scores
    ("_margins", 50_000): 1,  # cells from which a matrix is sparse
    ("_margins", 10_000): 200,  # units from which a spline is first checked on a part
    ("_margins.scans", 32_000_000): 3000,  # cells that a scan reads at once
    ("_margins.scans", 65_536): 1,  # cells that it tests at once
    ("_margins.scans.added_columns", 4): 2,  # the fewest columns that it tests at once
    ("_results.routing", 2_000_000): 70,  # rows that an expression sorts into groups at once
    ("_results.expressions", 1_000_000): 70,  # rows in a call from an expression
    ("_sample.chunks", 200_000): 170,  # rows in a chunk of a lazy frame
    ("_sample.observations", 500_000): 100,  # rows from which polars merges equal ones
    ("_sample.streaming", 200_000): 100,  # rows that decide whether merging pays
}
NAMED_AS_A_SIZE = re.compile("BLOCK|SLAB|AT_ONCE|IN_A_CHUNK|IN_A_BATCH|CHUNK_|PILOT_ROWS")
# The first rows give only the centres of tobit's columns, and a hundred are few already.
LEFT_ALONE = {("_limited.matrices", 101)}


def whole_constants():
    """Yield the module, name and value of each constant in the package that is a whole number."""
    for found in pkgutil.walk_packages(bc.__path__, "bicens."):
        if found.name != "bicens.__main__":
            module = importlib.import_module(found.name)
            for name, value in vars(module).items():
                if name.isupper() and type(value) is int:
                    yield module, name, value


CONSTANTS = list(whole_constants())


def constants_at(place, usual):
    """Return the modules and names of a size, with those of its imported copies."""
    names = {
        name
        for module, name, value in CONSTANTS
        if f"{module.__name__}.".startswith(f"bicens.{place}.") and value == usual
    }
    assert names, f"No constant in {place} is {usual:,}. Bring the table of sizes up to date."
    return [
        (module, name)
        for module, name, value in CONSTANTS
        if name in names and value == usual
        if not name.startswith("_") or module.__name__.startswith(f"bicens.{place}")
    ]


@contextmanager
def small_sizes():
    with pytest.MonkeyPatch.context() as patch:
        for (place, usual), small in SMALL_SIZES.items():
            for module, name in constants_at(place, usual):
                patch.setattr(module, name, small)
        yield


def test_every_block_size_is_in_the_table():
    listed = {found for size in [*SMALL_SIZES, *LEFT_ALONE] for found in constants_at(*size)}
    named = {(module, name) for module, name, _ in CONSTANTS if NAMED_AS_A_SIZE.search(name)}
    unlisted = sorted(f"{module.__name__}.{name}" for module, name in named - listed)
    assert not unlisted, "Give each of these a small value in SMALL_SIZES."


ROWS = with_jackknife(COUPLES.with_columns(half=pl.col("cluster") % 2), "cluster", "stratum")
DESIGNS = {
    "independent rows": {},
    "survey": {"weights": "weight", "cluster": "cluster", "strata": "stratum"},
    # There are more clusters than a block has rows.
    "small clusters": {"cluster": pl.col("cluster") * 4 + pl.col("period") % 4},
    "replicates": {"weights": "weight", "replicates": r"^rw[0-4]?[05]$", "replicate_scale": 1},
}
MORE_FITS = {
    "default spline": on(bc.icreg, FOLLOWED, "x + z"),
    "a step at each event": on(bc.icreg, FOLLOWED, "x + z", baseline="nonparametric"),
    "baselines by a column": on(bc.icreg, FIRST, "x + z", baseline="weibull", baseline_by="half"),
    "weibull shocks": on(bc.gmoph, FIRST, SECOND, {"first": "x"}, baseline="weibull"),
    "instruments": instrumented_gmm,
}
METHODS = [
    *("tidy", "baseline", "masses", "first_stage", "compare", "marginal_effects", "j_test"),
    *("goodness_of_fit", "test_proportionality", "test_independence", "test_same_population"),
]


def requests(fit, design):
    """Return, by name, a function for each result that the fit offers."""
    asked = {name: getattr(fit, name) for name in METHODS if hasattr(fit, name)}
    asked["glance"] = lambda: fit.glance().drop("n_iter", strict=False)
    asked["predictions"] = partial(predictions, fit, ROWS)
    if not isinstance(fit, bc.RegressionFit):
        resampling = "replicates" if design == "replicates" else "bootstrap"
        asked["resampled"] = partial(predictions, fit, inference=resampling, n_boot=5, seed=1)
        return asked
    term = list(fit.coef)[-1]
    asked["vcov"] = lambda: pl.DataFrame(fit.vcov)
    if hasattr(fit, "lr_test"):
        asked["ratio"] = partial(fit.lr_test, term)
    # With a step at each event, there are too many parameters to keep the clusters' scores.
    if design == "survey" and fit.glance()["n_parameters"][0] < 100:
        asked["wild bootstrap"] = partial(
            fit.wald_test, term, inference="bootstrap", n_boot=199, seed=1
        )
    if not isinstance(fit, bc.LikelihoodFit):
        return asked
    asked["adjusted"] = partial(fit.adjusted, {"x": [0, 1]}, 0.5, of="mean", contrast="ratio")
    asked["means"] = partial(fit.predict, ROWS[:40], 0.5, of="mean")
    if design != "independent rows":
        return asked
    asked["residuals"] = fit.residuals
    asked["dfbeta"] = partial(fit.residuals, "dfbeta")
    asked["hazards"] = partial(fit.predict, ROWS, 0.5, of="hazard")
    asked["quantiles"] = partial(fit.predict, ROWS[:200], 0.1, of="quantile")
    asked["expression"] = lambda: ROWS.select(fit.predict(pl.col("x", "z", "half"), 0.4))
    if isinstance(fit, bc.GmophFit):
        asked["together"] = partial(fit.predict, ROWS, of="together", upto=1.5)
        return asked
    asked["long baseline"] = partial(fit.baseline, np.linspace(0.3, 1.4, 200))
    added = np.random.default_rng(0).normal(size=(len(ROWS), 11))
    asked["scan"] = partial(fit.score_tests, added)
    if isinstance(fit, bc.CopulaFit):
        asked["dependence"] = fit.dependence
        asked["families"] = fit.compare_families
    return asked


def as_table(result):
    if isinstance(result, pl.DataFrame):
        return result
    return pl.DataFrame({"statistic": result.statistic, "p_value": result.p_value})


def results(name, design, rows):
    fit = (FITS | MORE_FITS)[name](rows, **DESIGNS[design])
    assert fit.converged
    return {label: as_table(ask()) for label, ask in requests(fit, design).items()}


def assert_same(found, expected):
    for label, table in expected.items():
        try:
            assert_frame_equal(found[label], table, **tolerances(absolute=1e-7))
        except AssertionError as error:
            error.add_note(label)
            raise


CASES = [(name, design) for name in FITS for design in DESIGNS]
CASES += [(name, design) for name in MORE_FITS for design in ("independent rows", "survey")]


@pytest.mark.filterwarnings("ignore:.*(an interval of no width|as constant in)")
# The times are grouped coarsely, so their means rightly warn of what the data leave open.
@pytest.mark.filterwarnings("ignore:.*(before the earliest limits|each step falls)")
@pytest.mark.parametrize(("name", "design"), CASES)
def test_small_blocks_and_early_pilots_change_no_result(name, design):
    expected = results(name, design, ROWS)
    with small_sizes():
        found = results(name, design, ROWS.lazy() if design == "survey" else ROWS)
    assert_same(found, expected)


@pytest.mark.parametrize(
    ("times", "options"),
    [
        ([FOLLOWED], {"method": "mantel-cox", "within": "stratum"}),
        ([FOLLOWED], DESIGNS["survey"]),
        ([FIRST, SECOND], DESIGNS["small clusters"]),
        ([FIRST, SECOND], {"method": "logrank", "n_permutations": 49, "seed": 1}),
        ([FIRST], {"method": "likelihood", "within": "stratum", "n_permutations": 19, "seed": 1}),
    ],
)
def test_small_blocks_change_no_comparison_of_groups(times, options):
    compare = partial(bc.compare_groups, ROWS, *times, by=pl.col("period") % 3, **options)
    expected = as_table(compare())
    with small_sizes():
        assert_same({"test": as_table(compare())}, {"test": expected})


def test_small_tasks_change_no_likelihood_interval():
    def intervals():
        return bc.npmle(ROWS, FIRST).tidy([0.2, 0.4, 0.7, 1.0], inference="likelihood")

    expected = intervals()
    with small_sizes():
        assert_same({"intervals": intervals()}, {"intervals": expected})


def test_small_blocks_change_no_prediction_by_the_fit_of_each_rows_group():
    fits = FITS["tobit"](ROWS, by="half")
    by_group = [fits[half].predict(ROWS)["estimate"] for half in (0, 1)]
    with small_sizes():
        found = ROWS.select(fits.predict(pl.col("half", "x", "z"))).to_series()
    np.testing.assert_allclose(found, np.choose(ROWS["half"], by_group))
