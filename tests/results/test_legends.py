"""matplotlib hides labels that begin with an underscore, but users' columns may."""

import matplotlib
import polars as pl
import pytest

import bicens as bc

matplotlib.use("Agg")

TIMES = ("l1", "r1"), ("l2", "r2")
ROWS = bc.simulate.rightcens(300).with_columns(
    _arm=pl.int_range(300) % 2, x=pl.int_range(300) % 5, cause=pl.col("r1").is_finite().cast(int)
)
PICTURES = {
    "npmle": lambda: bc.npmle(ROWS, TIMES[0], by="_arm").plot(),
    "incidence": lambda: bc.cumulative_incidence(ROWS, TIMES[0], "cause", by="_arm").plot(),
    "icreg": lambda: bc.icreg(ROWS, TIMES[0], "x", by="_arm").plot(),
    "coefficients": lambda: bc.icreg(ROWS, TIMES[0], "x", by="_arm").plot(terms=["x"]),
    "one fit": lambda: bc.icreg(ROWS, TIMES[0], "_arm").plot(by="_arm"),
    "copula": lambda: bc.copula(ROWS, *TIMES, baseline="weibull", by="_arm").plot(),
}


@pytest.fixture(autouse=True)
def close_figures():
    from matplotlib import pyplot

    yield
    pyplot.close("all")


def groups_in(legend):
    return {text.get_text()[:8] for text in legend.get_texts() if "arm" in text.get_text()}


@pytest.mark.parametrize("name", PICTURES)
def test_a_group_whose_column_begins_with_an_underscore_is_in_the_legend(name):
    assert groups_in(PICTURES[name]().get_legend()) == {"_arm = 0", "_arm = 1"}


@pytest.mark.parametrize("name", ["npmle", "icreg"])
def test_it_stays_there_when_the_user_redraws_the_legend(name):
    assert groups_in(PICTURES[name]().legend(loc="upper right")) == {"_arm = 0", "_arm = 1"}
