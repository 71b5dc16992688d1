import polars as pl
import pytest
from matplotlib.figure import Figure

import bicens as bc

ROWS = pl.DataFrame({"t": [3, 9, 20, 30, 2, 5, 8, 11], "k": [1, 2, 1, 0, 1, 0, 2, 0]})
ROWS, TIME = ROWS.with_columns(g=pl.int_range(8) // 4), bc.RightCensored("t", pl.col("k") > 0)


def legend(ax):
    return [text.get_text() for text in ax.get_legend().get_texts()]


def new_axes():
    return Figure(layout="constrained").subplots()


def test_a_second_curve_leaves_the_first_whole():
    ax = new_axes()
    for key, fit in bc.npmle(ROWS, TIME, by="g").items():
        fit.plot(ax, label=f"arm {key}", bounds=True)
    assert ax.get_xlim()[1] > 30
    assert [it.get_xdata()[0] > 30 for it in ax.lines if it.get_linestyle() == ":"] == [True]
    assert len({it.get_color() for it in ax.lines if it.get_drawstyle() == "steps-post"}) == 2
    assert legend(ax)[:2] == ["arm 0", "arm 1"]
    numbers = "At risk|arm 0|4|3|2|2|2|1|1|arm 1|4|3|1|0|0|0|0"
    assert "|".join(text.get_text() for text in ax.texts) == numbers


def test_censoring_marks_lie_on_the_curve():
    ax = bc.npmle(ROWS.filter(g=1), TIME).plot(new_axes())
    (marks,) = (it for it in ax.collections if type(it).__name__ == "PathCollection")
    assert marks.get_offsets().ravel().tolist() == pytest.approx([5, 0.75, 11, 0.375])


def test_groups_of_every_kind_share_a_picture():
    eyes = bc.simulate.eyes(100)[0].with_columns(g=pl.col("x").cast(int))
    for fits, expected in [
        (bc.npmle(ROWS, TIME, by="g"), ["g = 0", "g = 1"]),
        (bc.dabrowska(ROWS, TIME, bc.Exact("k"), by="g"), ["g = 0: t", "g = 0: k"]),
        (
            bc.cumulative_incidence(ROWS, TIME, "k", by="g"),
            ["g = 0: k = 1", "g = 0: k = 2", "g = 1: k = 1"],
        ),
        (bc.tobit(ROWS, "k ~ t", censored=(0, None), by="g"), ["g = 0", "g = 1"]),
        (bc.icreg(eyes, ("left", "right"), baseline="weibull", by="g"), ["g = 0", "g = 1"]),
    ]:
        assert legend(fits.plot(new_axes()))[: len(expected)] == expected
