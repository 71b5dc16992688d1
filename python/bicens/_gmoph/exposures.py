"""The probability of a pair's rectangle follows from the hazards over eight spans of time.

It is the four-term difference of the joint survival function, as in equations (3) and (12) of An
(1996).

Write G(z) = 1 − exp(−z). The probability of a rectangle factors as

    exp(−H) × [G(U) + exp(−U) G(X) G(Y)].

H is the three shocks' hazard up to the rectangle's lower corner, U the common shock's where the
two intervals overlap, and X and Y all other hazard that ends the first or the second duration
inside its interval. Nothing is subtracted, so narrow intervals lose no digits. At an exact time,
a rate takes the place of G, and exp(−U) is 1.

A pair's rectangle is (left₁, right₁] × (left₂, right₂], the intervals in which its two durations
are known to lie. A span is an interval of time over which one shock's hazard is integrated.
"""

from dataclasses import dataclass

import numpy as np

from bicens._arrays import Bools, Floats
from bicens._durations.rectangles import Rectangles

# The number of the shock that ends both durations. Shocks 0 and 1 each end one.
COMMON = 2
# The positions of the eight spans. The letter is the total (H, U, X or Y) to which the span adds,
# and the digit is its shock: 1 ends the first duration, 2 the second, and 3 both.
H1, X1, H2, Y2, H3, U3, X3, Y3 = range(8)
# The positions of the spans that belong to each shock.
SPANS_OF_SHOCK = (slice(H1, H2), slice(H2, H3), slice(H3, Y3 + 1))
# The shock, numbered from 0, to which each span belongs.
SHOCK_OF_SPAN = (0, 0, 1, 1, COMMON, COMMON, COMMON, COMMON)


@dataclass(frozen=True)
class Exposures:
    """Exposures are spans of time (start, end], over which a hazard is to be integrated.

    Where `is_rate`, the hazard rate at `end` is meant instead. The three arrays have one shape.
    """

    start: Floats
    end: Floats
    is_rate: Bools

    @classmethod
    def up_to(cls, times: Floats) -> "Exposures":
        """Return the spans from 0 to each time, whose hazards are the cumulative ones."""
        return cls.between(np.zeros_like(times), times)

    @classmethod
    def between(cls, start: Floats, end: Floats) -> "Exposures":
        """Return the spans (start, end], of which none stands for a rate."""
        return cls(start, end, np.zeros(end.shape, bool))

    def take(self, spans: slice) -> "Exposures":
        """Return some of the spans, by their positions along the first axis."""
        return Exposures(self.start[spans], self.end[spans], self.is_rate[spans])


def spans_of(rectangles: Rectangles) -> Exposures:
    """Return the eight spans of each rectangle, as spans × rectangles.

    A span that never ends is left empty, since its G is 1 whatever the hazards are.
    """
    left = np.maximum(rectangles.left, 0)
    right = rectangles.right
    exact = rectangles.exact
    corner = left.max(axis=0)
    overlap_end = right.min(axis=0)
    start, end = np.zeros((2, 8, len(rectangles)))
    is_rate = np.zeros(start.shape, bool)
    end[[H1, H2, H3]] = left[0], left[1], corner
    start[U3] = corner
    end[U3] = overlap_end
    for axis, (own_span, common_span) in enumerate(((X1, X3), (Y2, Y3))):
        start[own_span] = left[axis]
        end[own_span] = right[axis]
        start[common_span] = np.maximum(corner, overlap_end)
        end[common_span] = right[axis]
        may_end_together = exact[axis] & rectangles.contain(1 - axis, right[axis])
        is_rate[U3] |= may_end_together
        is_rate[own_span] = exact[axis] & ~rectangles.tied
        is_rate[common_span] = exact[axis] & ~may_end_together & (right[axis] >= right[1 - axis])
    is_empty = ~is_rate & ((end <= start) | np.isinf(end))
    end[is_empty] = 0
    return Exposures(np.where(is_rate | is_empty, end, start), end, is_rate)
