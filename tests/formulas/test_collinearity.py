import numpy as np
import pytest

from bicens import DataError
from bicens._formulas.collinearity import independent_columns, refuse_collinear

A, B, C = np.random.default_rng(0).normal(size=(3, 50))


def test_later_columns_give_way_to_earlier_ones_at_any_scale():
    x = np.c_[A * 1e8, 0 * A, B * 1e-8, A - B, C]
    assert independent_columns(x.T @ x).tolist() == [True, False, True, False, True]


def test_the_message_names_only_the_columns_involved():
    x = np.c_[A, B, C, 2 * A - C]
    with pytest.raises(DataError, match=r"'d' is a combination of 'a', 'c'\."):
        refuse_collinear(x.T @ x, "abcd")
