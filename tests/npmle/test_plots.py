import datetime as dt

import numpy as np
import pytest

import bicens as bc
import npmle_twin as twin

KINDS = ["mass", "survival", "rectangles", "marginals", "marginal-masses"]


def drawn(ax):
    ax.figure.canvas.draw()
    return ax


def test_the_heat_map_holds_all_the_mass_with_the_tails_apart(marriage):
    ax = drawn(marriage.plot())
    table = ax.collections[0].get_array()
    assert table.sum() == pytest.approx(1)
    assert table[-1, -1] == pytest.approx(marriage.survival(99, 99))
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("husband", "wife")
    assert ax.get_xticklabels()[-1].get_text() == "∞"


def test_rectangles_show_every_row_and_intersection(marriage):
    observed, _, maximal, _ = drawn(marriage.plot(kind="rectangles")).collections
    assert (len(observed.get_paths()), len(maximal.get_paths())) == (34, 49)


def test_a_curve_follows_the_marginal(marriage):
    wife = marriage.marginal("wife")
    x, y = drawn(wife.plot()).lines[0].get_data()
    np.testing.assert_allclose(y[x > 13], wife.survival(x[x > 13]))


def test_marginal_masses_name_their_medians(marriage):
    ax = drawn(marriage.plot(kind="marginal-masses"))
    assert ax.get_legend().get_texts()[1].get_text() == "wife, median 19"
    assert sum(bar.get_height() for bar in ax.containers[0]) == pytest.approx(1)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize(
    "rows",
    [
        {"l": [1.0], "r": [1.0]},
        {"l": [None], "r": [None]},
        {"l": [None, 3], "r": [1, None]},
        {"l": [dt.date(2020, 1, 1), dt.date(2021, 1, 1)], "r": [dt.date(2020, 6, 1), None]},
    ],
    ids=["one point", "all missing", "only tails", "dates"],
)
def test_odd_fits_and_names_can_be_drawn(rows, kind):
    fit = bc.npmle(rows, bc.Interval("l", "r", name=r"$\oops$"), bc.Interval("l", "r", name="_b"))
    assert np.isfinite(drawn(fit.plot(kind=kind)).get_xlim()).all()


def test_the_default_suits_the_number_of_axes():
    fit = bc.npmle(twin.tied_rows(0, 30, 3), *twin.times(3))
    assert fit.plot().get_ylabel() == "survival"
    assert fit.plot(axes=(2, 0)).get_xlabel() == "time (l3, r3)"
    with pytest.raises(bc.DataError, match="two different axes"):
        fit.plot(kind="mass")


def test_open_tails_of_two_curves_stand_side_by_side(marriage):
    ax = drawn(marriage.plot(kind="marginals", level=None))
    husband, wife = (each.get_paths()[0].get_extents() for each in ax.collections[-2:])
    assert 41 < husband.x0 < husband.x1 <= wife.x0
    assert (wife.y0, wife.y1) == pytest.approx((0, marriage.marginal("wife").survival(99)))


@pytest.mark.parametrize("axes", [1, 2])
def test_the_band_on_finely_spread_times_holds_the_likelihood_intervals(axes):
    fit = bc.npmle(bc.simulate.case2(150), *[("l1", "r1"), ("l2", "r2")][:axes])
    ax = drawn(fit.marginal(0).plot())
    (band,) = ax.collections[0].get_paths()
    assert ax.get_legend().get_texts()[-1].get_text() == "95% interval"
    for t, low, high in (
        fit.marginal(0).tidy([0.8, 1, 1.5], inference="likelihood")["t1", "conf_low", "conf_high"]
    ).rows():
        assert band.contains_points([(t, low + 1e-4), (t, high - 1e-4)]).all()
        assert not band.contains_points([(t, low - 0.15), (t, high + 0.15)]).any()


@pytest.mark.parametrize("kind", ["survival", "rectangles"])
def test_a_legend_hides_none_of_a_filled_frame(marriage, kind):
    ax = drawn(marriage.plot(kind=kind))
    assert not ax.get_legend().get_window_extent().overlaps(ax.get_window_extent())


def test_a_kind_given_in_place_of_the_axes_is_explained(marriage):
    with pytest.raises(bc.DataError, match="first argument of plot"):
        marriage.plot("survival")
