"""This module finds the roots of many increasing functions at once."""

from collections.abc import Callable

import numpy as np

from bicens._arrays import Floats

_MOST_STEPS = 100
_RELATIVE_TOLERANCE = 1e-11


def find_roots(
    rising: Callable[[Floats], tuple[Floats, Floats]], low: float, high: float, count: int
) -> Floats:
    """Return the root of each of `count` increasing functions between `low` and `high`.

    `rising` gives each function's value and slope at its own point. The method is Newton's, and it
    bisects whenever a step would leave the bracket. A value of NaN counts as past the root, and a
    root that lies outside gives the nearer end.
    """
    below = np.full(count, low)
    above = np.full(count, high)
    points: Floats = (below + above) / 2
    for _ in range(_MOST_STEPS):
        with np.errstate(all="ignore"):
            values, slopes = rising(points)
            by_newton = points - values / slopes
        below = np.where(values < 0, points, below)
        above = np.where(values < 0, above, points)
        is_in_bracket = (below <= by_newton) & (by_newton <= above)
        moved: Floats = np.where(is_in_bracket, by_newton, (below + above) / 2)
        if (np.abs(moved - points) <= _RELATIVE_TOLERANCE * (1 + np.abs(points))).all():
            return moved
        points = moved
    return points
