"""Restrictions are read from text as equations, or are refused with the reason."""

import numpy as np
import pytest

from bicens import DataError
from bicens._inference.restrictions import parse_restrictions

TERMS = ["a", "a:b", "C(g, Sum)[S.x=1]", "I(a - 1)"]


@pytest.mark.parametrize(
    ("text", "rows"),
    [
        ("a", [[1, 0, 0, 0, 0]]),
        ("a:b == 2e-1", [[0, 1, 0, 0, 0.2]]),
        ("2*(a - `a:b`)/4 = -I(a - 1) + 3", [[0.5, -0.5, 0, 1, 3]]),
        ("a = C(g, Sum)[S.x=1] = 1", [[1, 0, -1, 0, 0], [0, 0, 1, 0, 1]]),
        (["a = 1", "a:b = 1, a = a:b"], [[1, 0, 0, 0, 1], [0, 1, 0, 0, 1]]),
    ],
)
def test_equations_are_read_and_redundant_ones_dropped(text, rows):
    parsed = parse_restrictions(text, TERMS)
    assert np.c_[parsed.matrix, parsed.values].tolist() == rows


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("a:c = 0", "'a:c', which is not a term. Did you mean 'a:b'"),
        ("a * a:b = 0", "not linear"),
        ("a / 0", "not linear"),
        ("a =", "not linear"),
        ("a > 0", "Cannot read '>'"),
        ("a>0", "Cannot read '>'"),
        ("a^2 = 1", r"Cannot read '\^'"),
        ("a = 1, a = 2", "contradict"),
        ("a = a", "restrict nothing"),
        ("", "restrict nothing"),
        (3, "Restrictions are text"),
    ],
)
def test_bad_restrictions_are_named(text, message):
    with pytest.raises(DataError, match=message):
        parse_restrictions(text, TERMS)
