"""The stretches of time whose hazards give the probability of a pair's rectangle.

Write G(z) = 1 − exp(−z). The probability of a rectangle factors as

    exp(−H) × [G(U) + exp(−U) G(X) G(Y)].

H is the three shocks' hazard up to the rectangle's lower corner, U the common shock's where the
two intervals overlap, and X and Y all other hazard that ends the first or the second duration
inside its interval. Nothing is subtracted, so narrow intervals lose no digits. At an exact time,
a rate takes the place of G, and exp(−U) is 1.
"""

from dataclasses import dataclass

import numpy as np

from bicens._arrays import Bools, Floats
from bicens._durations.rectangles import Rectangles

# The eight spans, by shock: H and X for the first, H and Y for the second, and H, U, X and Y for
# the common one.
H1, X1, H2, Y2, H3, U3, X3, Y3 = range(8)
SPANS_OF_SHOCK = (slice(H1, H2), slice(H2, H3), slice(H3, Y3 + 1))
SHOCK_OF_SPAN = (0, 0, 1, 1, 2, 2, 2, 2)


@dataclass(frozen=True)
class Exposures:
    """Stretches of time (start, end]. Where `is_rate`, the hazard rate at `end` is meant."""

    start: Floats
    end: Floats
    is_rate: Bools

    @classmethod
    def up_to(cls, times: Floats) -> "Exposures":
        return cls.between(np.zeros_like(times), times)

    @classmethod
    def between(cls, start: Floats, end: Floats) -> "Exposures":
        return cls(start, end, np.zeros(end.shape, bool))

    def take(self, spans: slice) -> "Exposures":
        return Exposures(self.start[spans], self.end[spans], self.is_rate[spans])


def spans_of(rectangles: Rectangles) -> Exposures:
    """The eight spans of each rectangle. One that never ends is left empty: its G is 1."""
    left, right, exact = np.maximum(rectangles.left, 0), rectangles.right, rectangles.exact
    corner, overlap_end = left.max(axis=0), right.min(axis=0)
    start, end = np.zeros((2, 8, len(rectangles)))
    is_rate = np.zeros(start.shape, bool)
    end[[H1, H2, H3]] = left[0], left[1], corner
    start[U3], end[U3] = corner, overlap_end
    for axis, (own, common) in enumerate(((X1, X3), (Y2, Y3))):
        start[own], end[own] = left[axis], right[axis]
        start[common], end[common] = np.maximum(corner, overlap_end), right[axis]
        together = exact[axis] & rectangles.contain(1 - axis, right[axis])
        is_rate[U3] |= together
        is_rate[own] = exact[axis] & ~rectangles.tied
        is_rate[common] = exact[axis] & ~together & (right[axis] >= right[1 - axis])
    empty = ~is_rate & ((end <= start) | np.isinf(end))
    end[empty] = 0
    return Exposures(np.where(is_rate | empty, end, start), end, is_rate)
