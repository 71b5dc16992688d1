"""Names that clash with ours, and intervals that have no width or miss their estimate."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import polars as pl
import pytest
from matplotlib.figure import Figure

import bicens as bc

ROWS = pl.DataFrame({"t": [1.0, 2, 3, 4], "why": [1, 2, 1, 0], "w": [1.0] * 4})
ENDED = bc.RightCensored("t", pl.col("why") > 0)


def named(name):
    return bc.RightCensored("t", pl.col("why") > 0, name=name)


@pytest.mark.parametrize("name", ["n_events", "n_at_risk", "cause", "estimate", "time", "^t$"])
def test_summaries_and_plots_take_a_time_of_any_name(name):
    causes = bc.cumulative_incidence(ROWS, named(name), "why")
    assert causes.summary().splitlines()[-2].split() == ["1", "2", "3", "0.5"]
    for fit in (causes, bc.npmle(ROWS, named(name))):
        ax = fit.plot(Figure().subplots(), at_risk=True)
        assert "At risk" in [text.get_text() for text in ax.texts]


@pytest.mark.parametrize("name", ["cause", "estimate", "reason"])
def test_a_table_refuses_a_time_named_like_its_own_column(name):
    fit = bc.cumulative_incidence(ROWS, named(name), "why")
    with pytest.raises(bc.DataError, match=f"'{name}' is named as a column of results.*name="):
        fit.tidy(inference="information")


def test_a_name_that_looks_like_a_pattern_heads_its_column():
    assert bc.npmle(ROWS, named("^t$")).tidy([1]).rows(named=True) == [{"^t$": 1, "estimate": 0.75}]


@pytest.mark.parametrize("inference", ["information", "bootstrap"])
def test_identical_clusters_give_no_interval_of_no_width(inference):
    rows = ROWS.join(pl.DataFrame({"site": np.arange(30)}), how="cross")
    options = {"inference": inference, "n_boot": 20, "seed": 1}
    curve = bc.npmle(rows, ENDED, cluster="site").marginal(0)
    causes = bc.cumulative_incidence(rows, ENDED, "why", cluster="site")
    for table in (causes.tidy([2.5], **options), curve.restricted_mean(3.5, **options)):
        assert table["conf_low"].is_null().all()
        assert table["reason"].str.contains("cannot vary").all()
    low, high = curve.tidy([2.5], **options).select("conf_low", "conf_high").row(0)
    assert low < 0.45 < 0.55 < high


@pytest.mark.parametrize("seed", range(5))
def test_a_tables_percentiles_hold_the_estimate_however_few_the_replicates(seed):
    rng = np.random.default_rng(seed)
    rows = {"t": rng.exponential(size=60), "u": rng.exponential(size=60)}
    rows["why"] = rng.integers(0, 3, 60)
    options = {"n_boot": 2, "seed": seed}
    curve = bc.npmle(rows, ENDED).marginal(0)
    pairs = bc.dabrowska(rows, bc.Exact("t"), bc.Exact("u"))
    tables = [
        curve.tidy([0.3, 1], inference="bootstrap", **options),
        curve.restricted_mean([0.5, 1], inference="bootstrap", **options),
        bc.cumulative_incidence(rows, ENDED, "why").tidy([1], inference="bootstrap", **options),
        pairs.tidy([0.3], [0.3], inference="bootstrap", **options),
        pairs.dependence(**options),
    ]
    for table in tables:
        assert table["estimate"].is_between(table["conf_low"], table["conf_high"]).all()


def test_the_bootstrap_warns_of_a_statistic_that_resampling_shifts_or_cannot_move():
    distinct = bc.npmle({"t": np.arange(50)}, bc.Exact("t"))
    with pytest.warns(bc.DataWarning, match="does not hold it"):
        distinct.bootstrap(lambda fit: fit.loglik, 50, seed=1)
    tied = bc.npmle({"t": [1] * 39 + [2] * 22 + [3] * 39}, bc.Exact("t"))
    with pytest.warns(bc.DataWarning, match="no width"):
        tied.bootstrap(lambda fit: fit.marginal(0).quantile(0.5), 400, seed=1)


def test_an_incidence_leaves_out_a_replicate_without_weight():
    rows = ROWS.with_columns(
        pl.col("why").sign(),
        r0=pl.lit(0.0),
        r1=pl.Series([1.2, 1, 1, 0.8]),
        r2=pl.Series([0.8, 1, 1, 1.2]),
        r3=pl.Series([1.0, 1.2, 0.8, 1]),
    )
    design = {"weights": "w", "replicates": r"^r\d$", "replicate_scale": 0.25}
    fit = bc.cumulative_incidence(rows, ENDED, "why", **design)
    with pytest.warns(bc.DataWarning, match="1 of 4 replicates have no estimate"):
        found = fit.tidy([2], inference="replicates")
    # The three other replicates each deviate by 0.05, and stand in for the fourth.
    assert found["std_error"].item() == pytest.approx(0.05)


def test_the_bootstrap_of_an_incidence_goes_to_the_executor():
    class Counting(ThreadPoolExecutor):
        tasks = 0

        def submit(self, *arguments, **keywords):
            self.tasks += 1
            return super().submit(*arguments, **keywords)

    fit = bc.cumulative_incidence(ROWS, ENDED, "why")
    options = {"inference": "bootstrap", "n_boot": 20, "seed": 1}
    with Counting(1) as pool, bc.parallel(executor=pool):
        sent = fit.tidy([2], **options)
    assert pool.tasks
    assert sent.equals(fit.tidy([2], **options))
