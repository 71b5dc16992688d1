from dataclasses import replace

import numpy as np
import pytest

from given_fit import given

FIT = given({"a": (3, 1), "b": (-1, 2), "fixed": (1, 0)})


def test_tidy_by_hand():
    a, _, fixed = FIT.tidy(level=0.9).drop("term").rows()
    assert a == pytest.approx((3, 1, 3, 0.0026998, 3 - 1.644854, 3 + 1.644854), abs=1e-6)
    assert fixed == (1, 0, None, None, 1, 1)


def test_wald_tests_by_hand():
    assert FIT.wald_test("a = b").statistic == pytest.approx(16 / 5)
    joint = FIT.wald_test("a = fixed, b = 1")
    assert (joint.statistic, joint.df, joint.p_value) == pytest.approx((5, 2, np.exp(-2.5)))


def test_the_plot_leaves_out_the_intercept_and_keeps_dollars_plain():
    ax = given({"Intercept": (9, 1), "$x$": (1, 1)}).plot()
    assert [label.get_text() for label in ax.get_yticklabels()] == [r"\$x\$"]


def test_few_degrees_of_freedom_bring_students_t_and_hotellings_law():
    fit = replace(FIT, _degrees=np.array([4.0, 100, 100]))
    a, b, _ = fit.tidy().select("p_value", "conf_high").rows()
    assert a == pytest.approx((0.039942, 3 + 2.776445), abs=1e-6)
    assert b == FIT.tidy().select("p_value", "conf_high").row(1)
    assert fit.wald_test("a").p_value == pytest.approx(a[0])
    # T² = 9.25 is F(2, 3) = 9.25 × 3/8, whose tail is (1 + 2F/3)^(−3/2).
    assert fit.wald_test("a, b").p_value == pytest.approx((1 + 9.25 / 4) ** -1.5)
