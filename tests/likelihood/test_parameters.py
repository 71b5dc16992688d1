"""The places of named blocks in a vector of parameters, counted by hand."""

import numpy as np
import pytest

from bicens._likelihood.parameters import DEPENDENCE, Block, ParameterLayout

SIZES = {
    Block("coefficients", 0): 2,
    Block("coefficients", 1): 0,
    Block("baseline", 0, stratum=0): 3,
    Block("baseline", 1): 2,
    Block("baseline", 0, stratum=1): 1,
    DEPENDENCE: 1,
}
LAYOUT = ParameterLayout(SIZES)


def test_blocks_follow_each_other_in_the_order_given():
    assert LAYOUT.size == 9
    assert LAYOUT[Block("baseline", 1)] == slice(5, 7)
    assert LAYOUT[DEPENDENCE] == slice(8, 9)
    with pytest.raises(KeyError):
        LAYOUT[Block("baseline", 2)]


@pytest.mark.parametrize(
    ("kind", "predictor", "expected"),
    [
        ("baseline", None, [2, 3, 4, 5, 6, 7]),
        ("baseline", 0, [2, 3, 4, 7]),
        ("baseline", 1, [5, 6]),
        ("coefficients", 1, []),
        ("baseline", 2, []),
    ],
)
def test_positions_gather_a_kind_and_can_index_even_when_empty(kind, predictor, expected):
    assert np.arange(9)[LAYOUT.positions(kind, predictor)].tolist() == expected


def test_joining_undoes_splitting():
    parameters = np.arange(9.0)
    blocks = LAYOUT.split(parameters)
    assert {block: len(values) for block, values in blocks.items()} == SIZES
    assert LAYOUT.join(blocks).tolist() == parameters.tolist()


def test_an_estimate_carries_over_to_a_model_with_other_blocks():
    other = ParameterLayout({Block("baseline", 2): 1, Block("baseline", 1): 2, DEPENDENCE: 0})
    assert other.join(LAYOUT.split(np.arange(9.0))).tolist() == [0, 5, 6]
