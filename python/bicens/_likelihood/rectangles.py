"""What is known of one or more durations: an interval for each."""

from dataclasses import dataclass, replace

import numpy as np

from bicens._arrays import Bools, Floats, Ints
from bicens._times.kinds import Closed


@dataclass(frozen=True)
class Rectangles:
    """Limits as axes × rectangles. Open ends are infinite, and equal limits are an exact time."""

    left: Floats
    right: Floats
    closed: tuple[Closed, Closed] = ("right", "right")

    def __len__(self) -> int:
        return int(self.left.shape[1])

    @property
    def exact(self) -> Bools:
        exact: Bools = self.left == self.right
        return exact

    @property
    def tied(self) -> Bools:
        tied: Bools = self.exact.all(axis=0) & (self.left[0] == self.left[1])
        return tied

    def take(self, which: Ints | slice) -> "Rectangles":
        return replace(self, left=self.left[:, which], right=self.right[:, which])

    def contain(self, axis: int, times: Floats) -> Bools:
        left, right, closed = self.left[axis], self.right[axis], self.closed[axis]
        after = times > left if closed == "right" else times >= left
        before = times < right if closed == "left" else times <= right
        inside: Bools = np.where(left == right, times == left, after & before)
        return inside

    def within(self, lower: Floats, upper: Floats) -> tuple["Rectangles", Bools]:
        """The parts inside (lower, upper], and which exist. The others are left as they were."""
        left, right = np.maximum(self.left, lower), np.minimum(self.right, upper)
        inside = np.where(
            self.exact, (lower < self.left) & (self.left <= upper), np.maximum(left, 0) < right
        )
        exists: Bools = inside[0] & inside[1]
        left, right = np.where(exists, left, self.left), np.where(exists, right, self.right)
        return replace(self, left=left, right=right), exists
