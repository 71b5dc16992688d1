import pytest
from numpy.testing import assert_allclose

import bicens as bc
from gmoph_twin import BREAKS, EXACT, exponential_pairs, fitted, shocks


def test_the_baseline_plot_passes_through_the_centred_table():
    ax, table = fitted().plot(), fitted().baseline(centred=True)
    assert [line.get_ydata()[-1] for line in ax.lines] == pytest.approx(
        table["cumulative_hazard"][2::3]
    )


def test_grouped_survival_is_drawn_against_the_shares_at_the_breaks():
    curve, points, *_ = fitted().plot(kind="survival").lines
    assert_allclose(points.get_ydata(), [(shocks()["l1"] >= time).mean() for time in BREAKS])
    mean = fitted().predict(shocks(), first=1.3)["estimate"].mean()
    assert curve.get_ydata()[-1] == pytest.approx(mean)


def test_exact_times_are_drawn_against_their_empirical_survival():
    pairs = exponential_pairs(200)
    steps = bc.gmoph(pairs, *EXACT).plot(kind="survival").lines[3]
    assert_allclose(
        steps.get_ydata(), [(pairs["t2"] > t).mean() for t in steps.get_xdata()], atol=1e-8
    )


def test_the_coefficient_plot_lists_the_terms():
    labels = fitted().plot(kind="coefficients").get_yticklabels()
    assert [label.get_text() for label in labels] == list(fitted().coef)


def test_a_name_may_start_with_an_underscore():
    fit = bc.gmoph(exponential_pairs(200), bc.Exact("t1", name="_left"), EXACT[1])
    assert fit.plot(kind="survival").get_legend().get_texts()[0].get_text() == "_left, fitted"


def test_the_coefficient_plot_calls_the_shocks_by_their_times():
    rows = shocks().rename(
        {"l1": "his_left", "r1": "his_right", "l2": "her_left", "r2": "her_right"}
    )
    fit = bc.gmoph(rows, ("his_left", "his_right"), ("her_left", "her_right"), "x")
    labels = fit.plot(kind="coefficients").get_yticklabels()
    assert [label.get_text() for label in labels] == ["his, x", "her, x", "both, x"]
