"""Arguments are counted before they are built, so that a huge grid is refused cheaply."""

import numpy as np
import polars as pl
import pytest

import bicens as bc
from batch_samples import ESTIMATORS, TIMES, samples
from bicens._runtime.options import count_values

WIDE = np.arange(10**5)


@pytest.mark.parametrize(
    "values", [3, range(2, 11, 3), range(9, 0, -2), range(0), [[1, 2], range(2)], np.eye(3), [1, 2]]
)
def test_values_are_counted_as_numpy_would(values):
    assert count_values(values) == np.size(values)


@pytest.mark.parametrize(
    "ask",
    [
        lambda fit, huge: fit.tidy(huge, [20]),
        lambda fit, huge: fit.survival(huge, 20),
        lambda fit, huge: fit.cdf_bounds([huge], 20),
        lambda fit, huge: fit.covariance(huge, 20),
        lambda fit, huge: fit.marginal(0).tidy(huge),
        lambda fit, huge: fit.marginal(0).quantile(huge),
        lambda fit, huge: bc.group({"t": [1]}, bc.Exact("t"), breaks=huge),
    ],
)
@pytest.mark.parametrize("huge", [range(10**12), range(10**30), np.broadcast_to(0.5, 10**12)])
def test_a_huge_range_is_refused_before_it_is_built(ask, huge, marriage):
    with pytest.raises(bc.DataError, match="limit"):
        ask(marriage, huge)


def test_times_that_broadcast_to_a_huge_grid_are_refused(marriage):
    for fit in (marriage, bc.dabrowska(bc.simulate.rightcens(100), *TIMES)):
        with pytest.raises(bc.DataError, match="10,000,000,000 points"):
            fit.survival(WIDE[:, None], WIDE)
    with pytest.raises(bc.DataError, match="limit"):
        ESTIMATORS["gmoph"](*samples("gmoph")).predict({"x": [0], "z": [0]}, range(10**12))


def test_a_range_is_its_list(marriage):
    assert marriage.tidy(range(30, 15, -4), pl.Series([20])).equals(
        marriage.tidy([30, 26, 22, 18], [20])
    )
