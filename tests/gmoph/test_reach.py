import datetime

import numpy as np
import polars as pl
import pytest

import bicens as bc
from gmoph_twin import (
    COUNTS,
    TIMES,
    fitted,
    grid_chances,
    shocks,
    table_of,
)

PAIR = {"x": [1], "z": [1]}


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"first": [1.3, 2]}, "time 2 is beyond the last event of t1, at 1.3"),
        ({"first": 0.8, "given": {"second": (3, None)}}, "time 3 is beyond the last event of t2"),
        ({"of": "together"}, "ending together ever counts times beyond the last event, at 1.3"),
        ({"of": "together", "upto": 2}, "ending together by 2 counts times beyond"),
    ],
)
@pytest.mark.parametrize("baseline", ["piecewise", "weibull"])
def test_predictions_beyond_the_last_event_are_pointed_out(baseline, options, message):
    with pytest.warns(bc.DataWarning, match=message):
        assert fitted(baseline=baseline).predict(PAIR, **options)["estimate"].null_count() == 0


def test_the_last_event_and_open_ends_are_within_the_data():
    single = shocks().cast({name: pl.Float32 for pair in TIMES for name in pair})
    fit = bc.gmoph(single, *TIMES, "x + z")
    assert fit.predict(PAIR, [0, 1.3, np.inf], given={"second": (1.3, None)}).height == 3
    assert fit.predict(PAIR, of="together", upto=1.3).height == 1


def test_durations_are_named_in_days():
    pairs = shocks().select(
        pl.duration(days=(pl.col(name).replace(np.inf, None) * 10).round()).alias(name)
        for pair in TIMES
        for name in pair
    )
    with pytest.warns(bc.DataWarning, match="20 days is beyond the last event of t1, at 13 days"):
        bc.gmoph(pairs, *TIMES).predict(PAIR, datetime.timedelta(days=20))


def weibull_table(shape, **options):
    increments = np.outer([0.4, 0.4, 0.2], np.diff((np.arange(4) / 2.5) ** shape))
    return bc.gmoph(
        table_of(9000 * grid_chances(increments), [1, 2, 3]), *TIMES, **COUNTS, **options
    )


@pytest.mark.parametrize(("time", "piece"), [(0.5, r"\(0, 1\]"), (1.5, r"\(1, 2\]")])
def test_a_trend_that_moves_a_prediction_between_breaks_is_pointed_out(time, piece):
    with pytest.warns(bc.DataWarning, match=f"as constant in {piece}.*baseline='weibull'"):
        weibull_table(3).predict(PAIR, time)
    for shape, fit in ((3, weibull_table(3, baseline="weibull")), (1, weibull_table(1))):
        truth = np.exp(-0.6 * (time / 2.5) ** shape)
        assert fit.predict(PAIR, time)["estimate"][0] == pytest.approx(truth)
    assert weibull_table(3).predict(PAIR, [1, 2, 3]).height == 3


def test_a_trend_too_mild_to_be_seen_is_pointed_out_deep_in_the_first_piece():
    with pytest.warns(bc.DataWarning, match=r"as constant in \(0, 1\].*allow a trend"):
        stepped = weibull_table(1.03).predict(PAIR, 0.1)
    truth = np.exp(-0.6 * (0.1 / 2.5) ** 1.03)
    assert stepped["conf_high"][0] < truth
    advised = weibull_table(1.03, baseline="weibull").predict(PAIR, 0.1)
    assert advised["estimate"][0] == pytest.approx(truth)
    assert weibull_table(1.03).predict(PAIR, [0.8, 1.5]).height == 2


def test_a_grid_of_one_point_says_nothing_of_earlier_times():
    fit = bc.gmoph(table_of([[30, 20], [20, 50]], [1]), *TIMES, **COUNTS)
    with pytest.warns(bc.DataWarning, match="0.5 is before the earliest limit of t1, at 1"):
        fit.predict(PAIR, 0.5)


def test_a_prediction_before_any_inspection_is_pointed_out():
    rng = np.random.default_rng(0)
    seen, times = rng.uniform(1, 2, 300), rng.exponential(2, (2, 300))
    data = {"seen": seen, "a": times[0] < seen, "b": times[1] < seen}
    fit = bc.gmoph(data, bc.CurrentStatus("seen", "a"), bc.CurrentStatus("seen", "b"))
    with pytest.warns(bc.DataWarning, match="0.5 is before the earliest limit of t1, at 1.0"):
        fit.predict(PAIR, 0.5)


def test_an_interval_of_no_width_is_pointed_out():
    fit = bc.gmoph(table_of([[0, 0, 0], [0, 20, 20], [0, 10, 50]], [1, 2]), *TIMES, **COUNTS)
    with pytest.warns(bc.DataWarning, match="1 of the predictions, so each is 1"):
        assert fit.predict(PAIR, [0, 1, 2])["estimate"][1] == 1
