import numpy as np
import polars as pl
import pytest
from scipy.stats import chi2_contingency

import bicens as bc
from bicens._gmm import frequencies
from bicens._sample import chunks
from gmm_samples import TOP, censored_pair, population, truncated_pair


def test_one_discrete_column_gives_pearsons_test():
    counts = np.array([[100, 200, 150, 90], [70, 80, 60, 55]])
    master = {"y": np.repeat([1, 2, 3, 4], counts[0])}
    refreshment = {"y": np.repeat([1, 2, 3, 4, 7], [70, 80, 60, 30, 25])}
    test = bc.gmm(master, refreshment, "y ~ 1", censored={"y": (None, 4)}).test_same_population()
    pearson = chi2_contingency(counts)
    assert (test.statistic, test.df, test.p_value) == pytest.approx(
        (pearson.statistic, 3, pearson.pvalue)
    )


@pytest.mark.parametrize(
    "options", [{}, {"weights": "weight", "weight_type": "sampling"}, {"cluster": "town"}]
)
def test_a_shifted_column_is_found_and_named(options):
    master, refreshment = censored_pair()
    same = bc.gmm(master, refreshment, "y ~ w + g", censored=TOP, **options).test_same_population()
    assert same.p_value > 0.01
    shifted = refreshment.with_columns(pl.col("w") + 0.5)
    test = bc.gmm(master, shifted, "y ~ w + g", censored=TOP, **options).test_same_population()
    assert test.p_value < 1e-3
    assert test.by_column.sort("p_value")["column"][0] == "w"


def test_the_qq_plot_compares_rows_within_the_limits():
    master, refreshment = truncated_pair()
    test = bc.gmm(master, refreshment, "x ~ 1", truncated=TOP).test_same_population()
    inside, shares = refreshment.filter(pl.col("y") <= 2), np.arange(1, 100) / 100
    for column in (None, "x"):
        points = test.plot(column=column).lines[-1].get_xydata()
        for drawn, frame in zip(points.T, (inside, master), strict=True):
            quantiles = np.quantile(frame[column or "y"], shares - 1e-9, method="inverted_cdf")
            np.testing.assert_allclose(drawn, quantiles)


def results(master, refreshment, formula, **options):
    test = bc.gmm(master, refreshment, formula, censored=TOP, **options).test_same_population()
    return np.r_[test.statistic, test.df, test.plot().lines[-1].get_xydata().ravel()]


def test_the_order_of_very_many_rows_does_not_matter():
    master, refreshment = censored_pair(330_000, 2000)
    found = results(master, refreshment, "y ~ w")
    np.testing.assert_allclose(results(master.sort("w"), refreshment, "y ~ w"), found, rtol=1e-9)
    inside = master.filter(pl.col("y") < 2)["y"].to_numpy()
    assert len(inside) > 200_000
    shares = np.searchsorted(np.sort(inside), found[3::2], side="right") / len(inside)
    np.testing.assert_allclose(shares, np.arange(1, 100) / 100, atol=5e-4)


def test_pooled_values_do_not_depend_on_chunks_or_repeats(monkeypatch):
    monkeypatch.setattr(frequencies, "_MOST_VALUES", 200)
    monkeypatch.setattr(chunks, "CHUNK_ROWS", 150)
    pair = censored_pair()
    weighted = results(*pair, "y ~ w + g", weights="count")
    repeated = [it[np.repeat(np.arange(len(it)), it["count"])].sort("w").lazy() for it in pair]
    np.testing.assert_allclose(results(*repeated, "y ~ w + g"), weighted, rtol=1e-9)


def test_tiny_samples_cannot_be_compared():
    with pytest.raises(bc.DataError, match="too few rows"):
        bc.gmm(population(8, 1), population(8, 2), "y ~ 1").test_same_population()
