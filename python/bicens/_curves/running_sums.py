"""Sums over the rows that cover each step, in one pass."""

import numpy as np

from bicens._arrays import Floats, Ints


def tally(steps: Ints, values: Floats, n_steps: int) -> Floats:
    """Return the sum of the values at each step from 0 to `n_steps` − 1."""
    return np.bincount(steps, values, n_steps)[:n_steps].astype(np.float64, copy=False)


def count_up_to(ordered: Ints, limits: Ints) -> Ints:
    """Return how many of the ordered integers are at most each limit."""
    if not len(ordered) or 16 * len(limits) < ordered[-1] - ordered[0]:
        return np.searchsorted(ordered, limits, "right")
    # So many limits are looked up faster in a table than they are searched for.
    below = ordered[0] - 1
    counts: Ints = np.cumsum(np.bincount(ordered - below)).take(limits - below, mode="clip")
    return counts


def covering_sums(start: Ints | None, stop: Ints | None, values: Floats, n_steps: int) -> Floats:
    """Return, for each step k, the sum of the values of the rows with start ≤ k < stop.

    A limit of None is open, and a stop is at most `n_steps`. A small sum keeps its precision even
    where it follows a large one, as the last few at risk follow a million.
    """
    if stop is None:
        assert start is not None
        return np.cumsum(tally(start, values, n_steps))
    if start is None:
        return np.cumsum(tally(stop, values, n_steps + 1)[::-1])[::-1][1:]

    def added_and_removed(parts: Floats) -> Floats:
        return np.cumsum(tally(start, parts, n_steps) - tally(stop, parts, n_steps))

    # Adding and subtracting a number above the total rounds each value to a grid on which all sums
    # are exact. What that leaves is so small that its own rounding errors do not matter.
    shift = 4 * np.abs(values).sum()
    coarse = (values + shift) - shift
    return added_and_removed(coarse) + added_and_removed(values - coarse)
