import numpy as np
import pytest
from numpy.testing import assert_allclose

from bicens._gmoph.model import ShockModel
from bicens._inference.restrictions import AffineSubspace
from gmoph_twin import EVERY_KIND, problem, slopes


@pytest.mark.parametrize(
    "forms",
    [
        ("free", "constant", "absent"),
        ("increasing", "decreasing", "free"),
        ("proportional",) * 3,
        ("proportional", "proportional", "absent"),
    ],
)
@pytest.mark.parametrize("shaped", [False, True])
def test_the_maps_derivatives_match_finite_differences(forms, shaped):
    _, layout, full = problem(EVERY_KIND[:1], shaped)
    subspace = AffineSubspace.whole(5).restricted(np.array([[1.0, 0, -2, 0, 0]]), np.array([0.3]))
    model = ShockModel(layout, subspace, forms, anchor=1)
    free = model.start_near(full)
    assert (free[model.non_negative] > 0).all()
    expanded, jacobian = model.expand(free)
    assert expanded[0] - 2 * expanded[2] == pytest.approx(0.3)
    assert_allclose(jacobian, slopes(lambda p: model.expand(p)[0], free), atol=1e-8)
    bend = slopes(lambda p: full @ model.expand(p)[1], free)
    assert_allclose(model.curvature(full), bend, atol=1e-8)


def test_dropping_a_shock_keeps_what_the_constraints_imply_for_the_others():
    subspace = AffineSubspace.whole(3).restricted(np.array([[1.0, 0, -1], [0, 1, -1]]), np.zeros(2))
    assert_allclose(np.abs(subspace.without(slice(2, 3)).basis.ravel()), [0.5**0.5, 0.5**0.5, 0])
