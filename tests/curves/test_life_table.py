"""A life table's hazards agree with counts made by hand, and with R's glm, survfit and svyratio."""

import datetime as dt

import numpy as np
import polars as pl
import pytest
from numpy.testing import assert_allclose

import bicens as bc

SPELLS = pl.DataFrame({"y": [0, 0, 1, 1, 1, 2, 2, 3, 3, 3], "e": [1, 1, 1, 1, 0, 1, 0, 0, 0, 0]})
COMPLETED = bc.RightCensored("y", "e", completed=True)
COUNTS = ["n_at_risk", "n_events", "n_censored"]
# The row that is censored at 1 completed year is not followed into the next, so 7 are at risk.
BY_HAND = [(10, 2, 1), (7, 2, 1), (4, 1, 3)]
HAZARDS = np.array([2 / 10, 2 / 7, 1 / 4])
ERRORS = np.sqrt(HAZARDS * (1 - HAZARDS) / [10, 7, 4])


@pytest.mark.parametrize(
    ("time", "closed"),
    [
        (COMPLETED, "left"),
        (bc.Interval("y", pl.when(pl.col("e") == 1).then(pl.col("y") + 1).alias("r")), "right"),
        (bc.RightCensored(pl.col("y") + pl.col("e"), "e"), "right"),
    ],
    ids=["completed", "grouped", "discrete"],
)
def test_the_hazard_is_events_over_those_at_risk(time, closed):
    table = bc.npmle(SPELLS, time).tidy(of="hazard", inference="information")
    assert table[:, :3].rows() == [(0, 1, closed), (1, 2, closed), (2, 3, closed)]
    assert table[COUNTS].rows() == BY_HAND
    assert_allclose(table["estimate"], HAZARDS, atol=1e-8)
    assert_allclose(table["std_error"], ERRORS, atol=1e-8)
    # R: plogis(confint.default(glm(cbind(c(2, 2), c(8, 5)) ~ 0 + factor(1:2), binomial)))
    assert_allclose(table["conf_low"][:2], [0.05041281488, 0.07201679685], atol=1e-7)
    assert_allclose(table["conf_high"][:2], [0.5407080003, 0.6733844860], atol=1e-7)


def test_periods_of_exact_times_agree_with_survfit():
    # These are R's aml data, and the ratios of survfit's curve with Greenwood's errors.
    times = [9, 13, 13, 18, 23, 28, 31, 34, 45, 48, 161, 5, 5, 8, 8, 12, 16, 23, 27, 30, 33, 43, 45]
    events = [1, 1, 0, 1, 1, 0, 1, 1, 0, 1, 0, 1, 1, 1, 1, 1, 0, 1, 1, 1, 1, 1, 1]
    fit = bc.npmle({"t": times, "e": events}, bc.RightCensored("t", "e"))
    table = fit.tidy([0, 12, 24, 36], of="hazard", inference="information")
    assert_allclose(table["estimate"], [0.2608695652, 0.2605042017, 0.4949494949])
    assert_allclose(table["std_error"], [0.09156053715, 0.11253218862, 0.15808951954])
    assert table[COUNTS].rows() == [(23, 6, 0), (17, 4, 2), (11, 5, 1)]
    # In [13, 23), the event and the censoring at 13 are inside, and both events at 23 outside.
    strict = fit.tidy([13, 23], of="hazard", strict=True)
    assert strict[COUNTS].rows() == [(17, 2, 2)]
    assert strict["estimate"].item() == pytest.approx(1 - 16 / 17 * 13 / 14)


@pytest.mark.filterwarnings("ignore:.*only 7 clusters:bicens.DataWarning")
def test_a_survey_agrees_with_svyratio():
    rows = pl.concat([SPELLS] * 3).with_columns(w=1 + pl.int_range(30) % 4, k=pl.int_range(30) % 7)
    fit = bc.npmle(rows, COMPLETED, weights="w", weight_type="sampling", cluster="k")
    table = fit.tidy(of="hazard", inference="information")
    assert_allclose(table["estimate"], [0.17808219178, 0.3090909091, 0.2580645161], atol=1e-8)
    assert_allclose(table["std_error"], [0.05627645048, 0.1069398069, 0.1032574107], atol=1e-8)
    assert_allclose(table["weighted_events"] / table["weighted_at_risk"], table["estimate"])


def test_late_entrants_are_at_risk_from_their_entry():
    rows = SPELLS.with_columns(entry=pl.Series([0, 0, 0, 1, 0, 0, 1, 2, 0, 0]))
    fit = bc.npmle(rows, bc.RightCensored("y", "e", completed=True, entry="entry"))
    table = fit.tidy(of="hazard")
    assert table["n_at_risk"].to_list() == [7, 6, 4]
    assert_allclose(table["estimate"], [2 / 7, 2 / 6, 1 / 4], atol=1e-8)


def test_groups_marginals_and_the_bootstrap_give_the_same_table():
    rows = pl.concat(
        [SPELLS.with_columns(g=pl.lit("a"), n=100), SPELLS.with_columns(g=pl.lit("b"), n=400)]
    )
    fits = bc.npmle(rows, COMPLETED, weights="n", weight_type="frequency", by="g")
    table = fits.tidy([0, 1, 2, 3], of="hazard", inference="bootstrap", n_boot=400, seed=1)
    assert table["g"].to_list() == ["a"] * 3 + ["b"] * 3
    assert_allclose(table["std_error"], np.r_[ERRORS / 10, ERRORS / 20], rtol=0.15)
    joint = bc.npmle(SPELLS.with_columns(one=1), bc.Exact("one"), COMPLETED)
    marginal = joint.marginal(1).tidy(of="hazard", inference="information")
    assert marginal[COUNTS].rows() == BY_HAND
    assert_allclose(marginal["std_error"], ERRORS, atol=1e-6)
    with pytest.raises(bc.DataError, match=r"belongs to one time.*marginal"):
        joint.tidy(of="hazard")


def test_what_the_data_cannot_give_is_null_with_its_reason():
    table = bc.npmle(SPELLS, COMPLETED).tidy([0, 0.5, 2, 3, 4], of="hazard")
    assert table["estimate"].is_null().to_list() == [True, True, False, True]
    assert table["reason"].drop_nulls().str.starts_with("not determined").all()
    days = [dt.date(2020, 1, day) for day in (1, 2, 4, 5)]
    fit = bc.npmle({"t": [days[2]]}, bc.Exact("t"))
    table = fit.tidy(days, of="hazard", inference="information")
    assert table["estimate"].to_list() == [0, 1, None]
    assert table["conf_low"].is_null().all()
    assert table["reason"][-1].startswith("nobody survives")


@pytest.mark.parametrize("strict", [False, True])
@pytest.mark.parametrize("times", [[0, 1, 1], [-2, 3, 3], [4, 4, 4]])
def test_the_default_periods_hold_every_event(times, strict):
    table = bc.npmle({"t": times}, bc.Exact("t")).tidy(of="hazard", strict=strict)
    assert table["n_events"].sum() == 3
    assert_allclose(table["estimate"], table["n_events"] / table["n_at_risk"])


def test_what_a_life_table_cannot_take_is_refused():
    fit = bc.npmle(SPELLS, COMPLETED)
    with pytest.raises(bc.DataError, match="at least two times"):
        fit.tidy([1], of="hazard")
    for options in ({"bounds": True}, {"inference": "likelihood"}):
        with pytest.raises(bc.DataError, match="inference='information'"):
            fit.tidy(of="hazard", **options)
    with pytest.raises(bc.DataError, match="Give the breaks"):
        bc.npmle({"t": np.arange(1001)}, bc.Exact("t")).tidy(of="hazard")
    with pytest.raises(bc.DataError, match="rows=False"):
        fit._without_data().tidy(of="hazard")


def test_a_period_that_starts_before_the_first_entry_is_null():
    rows = {"entry": [70] * 4, "t": [72, 77, 79, 85]}
    fit = bc.npmle(rows, bc.Exact("t", entry="entry"))
    table = fit.tidy([60, 65, 75, 80], of="hazard", inference="information")
    assert table["estimate"].to_list() == [None, None, pytest.approx(2 / 3)]
    assert table["reason"][:2].str.contains("first entry: start a period at 70").all()
    assert fit.tidy([70, 75], of="hazard")["estimate"].item() == pytest.approx(1 / 4)


def test_a_short_wait_for_the_first_entry_is_allowed_only_if_rows_enter_one_by_one():
    rows = pl.DataFrame({"entry": 60.02 + np.arange(20) / 20, "t": [63, 70] * 10})
    time = bc.Exact("t", entry="entry")
    assert bc.npmle(rows, time).tidy([60, 65], of="hazard")["estimate"][0] == pytest.approx(0.5)
    together = bc.npmle(rows.with_columns(entry=60.02), time)
    assert together.tidy([60, 65], of="hazard")["estimate"][0] is None
