"""Results that lie beyond the range of the data's own type."""

from datetime import UTC, datetime, timedelta
from decimal import Decimal

import numpy as np
import polars as pl
import pytest

import bicens as bc
from bicens._times.scales import Scale

# These rows are followed for ten years, and most medians lie far beyond that.
pytestmark = pytest.mark.filterwarnings("ignore:.*the last time seen:bicens.DataWarning")

IN_DAYS = bc.RightCensored("days", "ended")
AS_DURATION = bc.RightCensored("t", "ended")
VALUES = "estimate", "std_error", "conf_low", "conf_high"


def cohort(unit):
    random = np.random.default_rng(1)
    x = random.normal(size=1000)
    event = random.exponential(30 * 365, 1000) / np.exp(0.7 * x)
    leaving = random.uniform(365, 3650, 1000)
    days = np.ceil(np.minimum(event, leaving)).astype(np.int64)
    rows = pl.DataFrame({"days": days, "ended": event <= leaving, "x": x})
    return rows.with_columns(t=pl.duration(days="days", time_unit=unit), g=pl.int_range(1000) % 2)


def days(durations):
    return durations.dt.total_milliseconds().to_numpy() / 86_400_000


def test_one_far_limit_does_not_lose_every_predicted_median():
    rows = cohort("ns")
    right = bc.icreg(rows, IN_DAYS, "x").predict(rows, of="quantile")
    assert right["conf_high"].max() > 293 * 365
    found = bc.icreg(rows, AS_DURATION, "x").predict(rows, of="quantile")
    for name in VALUES:
        assert days(found[name]) == pytest.approx(right[name].to_numpy(), rel=1e-4)
    assert (found["estimate"] < found["conf_high"]).all()


def test_expressions_and_simulations_reach_as_far():
    rows = cohort("ns")
    fit, plain = (bc.icreg(rows, time, "x", baseline="weibull") for time in (AS_DURATION, IN_DAYS))
    new = pl.DataFrame({"x": [0.0, -8.0]})
    query = new.lazy().select(fit.predict(pl.col("x"), of="quantile"))
    assert query.collect_schema()["estimate"] == pl.Duration("us")
    right = plain.predict(new, of="quantile")["estimate"].to_numpy()
    assert days(query.collect()["estimate"]) == pytest.approx(right)
    drawn, in_days = (each.simulate(rows, seed=0)["t1"] for each in (fit, plain))
    assert in_days.max() > 293 * 365
    assert days(drawn) == pytest.approx(in_days.to_numpy())


@pytest.mark.parametrize("unit", ["ns", "us", "ms"])
def test_a_value_beyond_every_unit_is_null_alone(unit):
    fit = bc.icreg(cohort(unit), AS_DURATION, "x", baseline="weibull")
    with pytest.warns(bc.DataWarning, match="Null for 1 of the values of .*as floats"):
        table = fit.predict({"x": [0, -25]}, of="quantile")
    assert None not in table.row(0)
    assert table["estimate"][1] is None


def test_model_free_tables_take_far_times_and_groups_still_stack():
    rows = cohort("ns").with_columns(ended=True)
    far = timedelta(days=400 * 365)
    fit = bc.npmle(rows, AS_DURATION)
    assert fit.tidy([far]).select("t1", "estimate").row(0) == (far, 0)
    means = fit.marginal(0).restricted_mean(far, inference=None)
    assert days(means["estimate"]) == pytest.approx([rows["days"].mean()])
    assert bc.npmle(rows, AS_DURATION, by="g").tidy([far])["t1"].to_list() == [far, far]


def test_datetimes_keep_their_zone_and_decimals_their_other_cells():
    moments = pl.Series([datetime(2020, 1, 1, tzinfo=UTC)]).dt.cast_time_unit("ns")
    far = datetime(2500, 1, 1, tzinfo=UTC)
    scale = Scale.of([moments])
    assert scale.to_series("t", scale.to_numbers([far])).to_list() == [far]
    with pytest.warns(bc.DataWarning, match="Null for 1 of"):
        amounts = Scale.of([pl.Series([Decimal("1.50")])]).to_series("t", [2.5, 1e40, np.inf])
    assert amounts.to_list() == [Decimal("2.50"), None, None]
