"""These functions count and sum rows by integer steps, each in one pass over the rows.

A *step* is a position from 0 on an ordered grid, such as the distinct event times.
"""

import numpy as np

from bicens._arrays import Floats, Ints

# A binary search for one limit costs about as much as this many entries of a table of counts.
_COST_OF_A_SEARCH = 16


def sums_by_step(steps: Ints, values: Floats, n_steps: int) -> Floats:
    """Return, for each k < `n_steps`, the sum of values[i] over the i with steps[i] = k."""
    return np.bincount(steps, values, n_steps)[:n_steps].astype(np.float64, copy=False)


def count_up_to(ordered: Ints, limits: Ints) -> Ints:
    """Return how many of the ordered integers are at most each limit."""
    if not len(ordered) or _COST_OF_A_SEARCH * len(limits) < ordered[-1] - ordered[0]:
        return np.searchsorted(ordered, limits, "right")
    # So many limits are looked up faster in a table than they are searched for.
    offset = ordered[0] - 1
    table = np.cumsum(np.bincount(ordered - offset))
    counts: Ints = table.take(limits - offset, mode="clip")
    return counts


def covering_sums(start: Ints | None, stop: Ints | None, values: Floats, n_steps: int) -> Floats:
    """Return, for each step k, the sum of the values of the rows with start ≤ k < stop.

    A limit of None is open, and a stop is at most `n_steps`. A small sum keeps its precision even
    where it follows a large one, as the last few at risk follow a million.
    """
    if stop is None:
        assert start is not None
        return np.cumsum(sums_by_step(start, values, n_steps))
    if start is None:
        by_stop = sums_by_step(stop, values, n_steps + 1)
        return np.cumsum(by_stop[::-1])[::-1][1:]

    def running_balance(parts: Floats) -> Floats:
        """Add each row's part at its start, remove it at its stop, and return the running sum."""
        return np.cumsum(sums_by_step(start, parts, n_steps) - sums_by_step(stop, parts, n_steps))

    # Adding and subtracting a number above the total rounds each value to a grid on which all sums
    # are exact. What that leaves is so small that its own rounding errors do not matter.
    shift = 4 * np.abs(values).sum()
    coarse = (values + shift) - shift
    return running_balance(coarse) + running_balance(values - coarse)
