"""Model-free pictures carry the columns' names, and fit in a journal's column."""

import datetime as dt

import numpy as np
import polars as pl
import pytest
from matplotlib.figure import Figure

import bicens as bc

RANDOM = np.random.default_rng(0)
ROWS = pl.DataFrame(
    {
        "months": RANDOM.exponential(30, 300).round(1) + 0.1,
        "status": RANDOM.choice(3, 300, p=[0.6, 0.03, 0.37]),
        "arm": RANDOM.choice(["placebo", "low dose", "high dose"], 300),
    }
).vstack(pl.DataFrame({"months": [300.0], "status": [0], "arm": ["placebo"]}))
TIME = bc.RightCensored("months", pl.col("status") > 0)


def column():
    return Figure(figsize=(3.5, 2.8), layout="constrained").subplots()


def legend(ax):
    return [text.get_text() for text in ax.get_legend().get_texts()]


def ticks(ax):
    return [text.get_text() for text in ax.get_xticklabels()]


def test_a_kaplan_meier_curve_shows_its_open_tail_only_when_asked():
    fit = bc.npmle(ROWS, TIME)
    plain = fit.plot(column())
    assert "∞" not in ticks(plain)
    assert legend(plain) == ["95% interval"]
    assert plain.lines[0].get_xdata()[[0, -1]].tolist() == [0, 300]
    asked = fit.plot(column(), bounds=True)
    assert ticks(asked)[-1] == "∞"
    assert "not determined" in legend(asked)


def test_other_curves_show_what_is_not_determined_unless_told_not_to(marriage):
    wife = marriage.marginal("wife")
    assert "not determined" in legend(wife.plot(column()))
    assert wife.plot(column(), bounds=False, level=None).get_legend() is None
    rows = {"entry": [0, 0, 5, 5], "t": [1, 2, 6, 7], "e": [1, 0, 1, 0]}
    with pytest.warns(bc.DataWarning, match="Nobody is known to be at risk"):
        gap = bc.npmle(rows, bc.RightCensored("t", "e", entry="entry"))
    assert "not determined" in legend(gap.plot(column()))


@pytest.mark.parametrize(
    ("names", "label"),
    [
        (("age_left", "age_right"), "age"),
        (("low.onset.day", "high.onset.day"), "onset day"),
        (("l_1", "r_1"), "time (l_1, r_1)"),
    ],
)
def test_a_picture_names_the_columns_and_a_table_keeps_t1(names, label):
    rows = dict(zip(names, ([0, 1], [2, 3]), strict=True))
    fit = bc.npmle(rows, names)
    assert (fit.plot(column()).get_xlabel(), fit.tidy().columns[0]) == (label, "t1")
    assert bc.npmle(rows, bc.Interval(*names, name="x")).plot(column()).get_xlabel() == "x"


def test_incidence_is_scaled_to_its_bands():
    fit = bc.cumulative_incidence(ROWS, TIME, "status")
    ax = fit.plot(column(), causes=[1])
    highest = fit.tidy(inference="information").filter(cause=1)["conf_high"].max()
    assert highest < ax.get_ylim()[1] < 1.1 * highest < 0.5
    assert (ax.get_xlabel(), legend(ax)[0]) == ("months", "status = 1")


def test_groups_have_colours_and_causes_dashes_and_nothing_is_clipped():
    ax = bc.cumulative_incidence(ROWS, TIME, "status", by="arm").plot(column())
    assert [line.get_linestyle() for line in ax.lines] == ["-", "--"] * 3
    assert legend(ax)[2:5] == ["arm = placebo", "status = 1", "status = 2"]
    ax.figure.draw_without_rendering()
    for artist in [ax.get_legend(), ax.xaxis.label, ax.yaxis.label, *ax.texts]:
        assert all(ax.figure.bbox.contains(*it) for it in artist.get_window_extent().corners())


def test_dates_are_ticked_at_the_starts_of_months():
    days = [dt.date(2000, 1, 6), dt.date(2002, 10, 19)]
    ax = bc.npmle({"day": days}, bc.Exact("day")).plot(column())
    assert ticks(ax) == ["2001-01-01", "2002-01-01"]
