import numpy as np
import polars as pl
import pytest

import bicens as bc
from gmoph_twin import BREAKS, EXACT, TIMES, exponential_pairs, fitted, independent_pairs, shocks


def chosen(fit):
    return fit.baseline()["end"].unique().sort().to_list(), fit.glance()["breaks_from"][0]


def test_the_datas_grid_is_found_despite_missed_visits_and_censoring_at_any_time():
    grid = np.arange(1, 21) / 10
    pairs = shocks(breaks=tuple(grid))
    assert chosen(bc.gmoph(pairs, *TIMES)) == (grid.tolist(), "the data's grid")
    noise = pl.Series(np.random.default_rng(0).random(pairs.height))
    irregular = pairs.with_columns(
        l1=pl.when(pl.col("r1") == np.inf).then(pl.col("l1") + noise).otherwise("l1"),
        l2=pl.when(noise < 0.3).then(0).otherwise("l2"),
    )
    assert chosen(bc.gmoph(irregular, *TIMES)) == (grid.tolist(), "the data's grid")


def test_other_data_get_quantiles_of_the_events_with_weights_as_repeats():
    pairs = exponential_pairs(150).with_columns(n=pl.int_range(150) % 3)
    repeated = pairs[np.repeat(np.arange(150), pairs["n"])]
    events = np.r_[repeated["t1"], repeated["t2"]]
    # 300 events make seven pieces, after the one that ends at the lowest limit.
    shares = np.sin(np.linspace(0, np.pi / 2, 8)) ** 2
    quantiles = np.quantile(events, shares, method="inverted_cdf").tolist()
    for fit in (bc.gmoph(pairs, *EXACT, weights="n"), bc.gmoph(repeated, *EXACT)):
        assert chosen(fit) == (quantiles, "quantiles of the event times")
    assert chosen(bc.gmoph(bc.simulate.case2(200), *TIMES))[1] == "quantiles of the event times"


def test_zero_and_infinity_go_without_saying():
    assert chosen(bc.gmoph(shocks(), *TIMES, breaks=[0, *BREAKS, np.inf])) == (BREAKS, "given")


def test_breaks_that_differ_from_the_limits_by_rounding_are_on_the_grid():
    single = shocks().cast({name: pl.Float32 for pair in TIMES for name in pair})
    for pairs, breaks in ((single, BREAKS), (shocks(), np.nextafter(BREAKS, 9))):
        fit = bc.gmoph(pairs, *TIMES, "x + z", breaks=breaks, method="min-chi2")
        assert fit.coef == pytest.approx(fitted(method="min-chi2").coef)


@pytest.mark.parametrize(
    ("breaks", "message"),
    [
        ([0.8, 0.4], "0.4 follows 0.8"),
        ([0.4, 0.4], "0.4 follows 0.4"),
        ([-1, 1], "must be positive"),
        ([1e-200, 1], "The break 1e-200"),
        ([0], "must be positive"),
        ([], "a finite time"),
        ([0.4, None], "no null"),
        (3, "must be a list"),
        ([0.4, 1.3, 2], r"No pair was followed into the interval \(1.3, 2\]"),
        (range(1, 10**12), "the limit is 500"),
    ],
)
def test_bad_breaks_are_named(breaks, message):
    with pytest.raises(bc.DataError, match=message):
        bc.gmoph(shocks(), *TIMES, breaks=breaks)


def test_a_grid_too_fine_for_the_sample_gives_way_to_quantiles():
    days = exponential_pairs(150).select((pl.col("t1", "t2") * 100).ceil())
    fit = bc.gmoph(days, (pl.col("t1") - 1, "t1"), (pl.col("t2") - 1, "t2"))
    assert chosen(fit)[1] == "quantiles of the event times"


@pytest.mark.parametrize("delay", [0, 3])
def test_default_breaks_neither_invent_dependence_nor_bias_early_predictions(delay):
    fits = [bc.gmoph(independent_pairs(seed, delay=delay), *TIMES) for seed in range(10)]
    # Three or more false rejections, or misses, in ten have a chance of about 1%.
    assert sum(fit.test_independence().p_value < 0.05 for fit in fits) <= 2
    rows = pl.concat(fit.predict({"any": [0]}, first=0.4 + delay) for fit in fits)
    truth = float(np.exp(-(0.4**3)))
    assert ((rows["conf_low"] <= truth) & (truth <= rows["conf_high"])).sum() >= 8


def test_the_last_default_piece_starts_where_durations_are_known_to_last():
    # The 20 latest right limits all belong to intervals that start at 1.
    pairs = independent_pairs(0, 200).with_columns(
        pl.when(pl.int_range(200) < 20).then(value).otherwise(name).alias(name)
        for name, value in (("l1", 1.0), ("r1", 5 + pl.int_range(200)))
    )
    fit = bc.gmoph(pairs, *TIMES)
    *_, start, end = chosen(fit)[0]
    assert (pairs["l1"] > start).sum() + (pairs["l2"] > start).sum() >= 5
    assert end == 24
