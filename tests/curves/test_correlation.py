import numpy as np
import pytest
from scipy import stats

import bicens as bc

PEERS = {"pearson": stats.pearsonr, "kendall": stats.kendalltau, "spearman": stats.spearmanr}
EXACT = bc.Exact("x"), bc.Exact("y")


@pytest.mark.parametrize("upto", [None, 4, (3, None), (5, 6)])
@pytest.mark.parametrize("kind", PEERS)
def test_exact_pairs_give_the_sample_correlation(kind, upto):
    rng = np.random.default_rng(0)
    x = rng.integers(0, 7, 200)
    y = x + rng.integers(-3, 4, 200)
    limits = [np.inf if limit is None else limit for limit in np.broadcast_to(np.array(upto), 2)]
    kept = (x <= limits[0]) & (y <= limits[1])
    correlation = bc.npmle({"x": x, "y": y}, *EXACT).correlation(kind, upto)
    assert correlation == pytest.approx(PEERS[kind](x[kept], y[kept]).statistic)


@pytest.mark.parametrize("upto", [None, (40, None), np.inf])
@pytest.mark.parametrize("kind", PEERS)
def test_mass_in_an_open_tail_asks_for_upto(marriage, kind, upto):
    data = {"x": [1, 2, 3, 4], "y": [2, 1, 4, 5], "e": [1, 1, 1, 0]}
    fit = bc.npmle(data, bc.Exact("x"), bc.RightCensored("y", "e"))
    with pytest.raises(bc.DataError, match=r"0\.25 lies in an open tail.*upto=\(4\.0, 4\.0\)"):
        fit.correlation(kind, upto)


def test_the_marriage_correlation_says_that_it_is_not_determined():
    couples = bc.datasets.marriage()
    options = {"weights": "count", "method": "self-consistent", "support": "grid"}
    fit = bc.npmle(couples, couples.columns[:2], couples.columns[2:4], **options)
    with pytest.warns(bc.DataWarning, match="other masses fit the data as well"):
        assert fit.correlation(upto=(40, 39)) == pytest.approx(-0.05, abs=0.005)


def test_mass_across_upto_warns():
    data = {"x": [1, 2, 3, 4], "l": [2, 1, 4, 4], "r": [2, 1, 4, 9]}
    with pytest.warns(bc.DataWarning, match=r"0\.25 may lie on either side"):
        bc.npmle(data, bc.Exact("x"), ("l", "r")).correlation(upto=6)


def test_the_pair_is_chosen_among_three_axes():
    fit = bc.npmle(
        {"x": [1, 2, 3], "y": [1, 3, 2], "z": [9, 8, 7]}, *EXACT, bc.Exact("z", name="z")
    )
    assert fit.correlation(axes=(0, "z")) == pytest.approx(-1)
    with pytest.raises(bc.DataError, match="two different axes"):
        fit.correlation()


def test_a_constant_time_has_no_correlation():
    with pytest.raises(bc.DataError, match="fewer than two times of 't2'"):
        bc.npmle({"x": [1, 2], "y": [3, 3]}, *EXACT).correlation()


@pytest.mark.parametrize("kind", ["kendall", "spearman", "pearson"])
def test_a_correlation_of_wide_brackets_says_that_it_is_one(kind):
    z = np.random.default_rng(0).multivariate_normal([0, 0], [[1, 0.7], [0.7, 1]], 2000).T

    def fit(width):
        left = np.floor(z / width) * width
        data = {"l1": left[0], "r1": left[0] + width, "l2": left[1], "r2": left[1] + width}
        return bc.npmle(data, ("l1", "r1"), ("l2", "r2"))

    with pytest.warns(bc.DataWarning, match="of the brackets, not of the times"):
        fit(1).correlation(kind)
    of_times = {"kendall": 2 / np.pi * np.arcsin(0.7), "spearman": 6 / np.pi * np.arcsin(0.35)}
    assert fit(0.125).correlation(kind) == pytest.approx(of_times.get(kind, 0.7), abs=0.03)
