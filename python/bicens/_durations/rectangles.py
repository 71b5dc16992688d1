"""A rectangle holds what is known of one or more durations, which is an interval for each.

A rectangle belongs to one *unit*, which is a single time or a pair. It has an *axis* for each time.
"""

from dataclasses import dataclass, replace

import numpy as np

from bicens._arrays import Bools, Floats, Ints
from bicens._times.kinds import Closed


@dataclass(frozen=True)
class Rectangles:
    """Rectangles holds the limits of some units' times, as axes × rectangles.

    Open ends are infinite, and equal limits are an exact time.
    """

    left: Floats
    right: Floats
    closed: tuple[Closed, Closed] = ("right", "right")
    """The side on which each axis's intervals hold their limit."""

    @classmethod
    def beyond(cls, times: Floats) -> "Rectangles":
        """Return the rectangles in which every time exceeds these, which are axes × units."""
        return cls(times, np.full(times.shape, np.inf))

    def __len__(self) -> int:
        return int(self.left.shape[1])

    @property
    def exact(self) -> Bools:
        """Say whether each time is known exactly, as axes × rectangles."""
        exact: Bools = self.left == self.right
        return exact

    @property
    def tied(self) -> Bools:
        """Say for each pair whether both its times are exact and equal."""
        tied: Bools = self.exact.all(axis=0) & (self.left[0] == self.left[1])
        return tied

    def take(self, which: Ints | slice) -> "Rectangles":
        """Return some of the rectangles."""
        return replace(self, left=self.left[:, which], right=self.right[:, which])

    def with_limits(self, axis: int, left: Floats, right: Floats) -> "Rectangles":
        """Return the rectangles with other limits on one axis."""
        changed = replace(self, left=self.left.copy(), right=self.right.copy())
        changed.left[axis] = left
        changed.right[axis] = right
        return changed

    def half_open(self) -> "Rectangles":
        """Return the intervals of single times rewritten in the form (left, right].

        A limit that is included or excluded otherwise moves down to the next floating-point number.
        So an exact time t becomes (the float before t, t].
        """
        closed = self.closed[0]
        moves_left = self.exact | (closed != "right")
        moves_right = ~self.exact & np.isfinite(self.right) & (closed == "left")
        return Rectangles(
            np.where(moves_left, np.nextafter(self.left, -np.inf), self.left),
            np.where(moves_right, np.nextafter(self.right, -np.inf), self.right),
        )

    def contain(self, axis: int, times: Floats) -> Bools:
        """Say for each i whether rectangle i's interval on one axis contains times[i]."""
        left = self.left[axis]
        right = self.right[axis]
        closed = self.closed[axis]
        is_after_left = times > left if closed == "right" else times >= left
        is_before_right = times < right if closed == "left" else times <= right
        is_inside: Bools = np.where(left == right, times == left, is_after_left & is_before_right)
        return is_inside

    def outlasting(self, times: Floats) -> tuple["Rectangles", Bools]:
        """Intersect each rectangle with {T > times}, and say whether the intersection is non-empty.

        `times` is axes × rectangles, or axes × 1. A rectangle whose intersection is empty is
        returned unchanged.
        """
        exists = np.asarray((times < self.right).all(axis=0))
        left = np.where(exists, np.maximum(self.left, times), self.left)
        return replace(self, left=left), exists
