"""This module reads breaks, and widens times to the intervals between breaks.

*Breaks* are the increasing cut points that the user gives to divide the time axis into intervals. A
`Scale` converts the user's times, which may be dates or durations, to floats.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np
import polars as pl

from bicens._arrays import Floats
from bicens._errors import DataError
from bicens._runtime.options import count_values, option
from bicens._times.scales import Scale

# More breaks than this are surely a mistake, and would take much memory.
MOST_BREAKS = 1_000_000


def read_breaks(breaks: Any, scale: Scale, most: int = MOST_BREAKS) -> Floats:
    """Return the user's finite breaks as floats on `scale`, after checking that they increase."""
    name = option("breaks")
    if isinstance(breaks, str | Mapping) or not hasattr(breaks, "__len__"):
        raise DataError(f"{name} must be a list of times, such as [4, 8, 12], not {breaks!r}.")
    count = count_values(breaks)
    if count > most:
        raise DataError(f"There are {count:,} breaks, and the limit is {most:,}. Use fewer.")
    numbers = scale.to_numbers(breaks)
    if numbers.ndim != 1 or not np.isfinite(numbers).any() or np.isnan(numbers).any():
        raise DataError(
            f"{name} must be a flat list with a finite time and no null in it, not {breaks!r}."
        )
    unordered = numbers[1:] <= numbers[:-1]
    if unordered.any():
        position = int(unordered.argmax())
        earlier, later = list(breaks)[position : position + 2]
        raise DataError(
            f"{name} must increase, but {later} follows {earlier}. Sort them and remove repeats."
        )
    return numbers[np.isfinite(numbers)]


def snap_to_targets(times: Floats, targets: Floats, scale: Scale) -> Floats:
    """Replace each time by the nearest of `targets`, if the two differ only by rounding.

    So 3 × 0.2 becomes a target of 0.6. Two whole numbers never differ by rounding, and nor do times
    of an exact type such as dates.
    """
    if not scale.is_float or not len(targets):
        return times
    targets = np.unique(targets)
    midpoints = targets[1:] / 2 + targets[:-1] / 2
    nearest = targets[np.searchsorted(midpoints, times)]
    relative_rounding = 1e-7 if scale.dtype == pl.Float32 else 1e-15
    are_whole = (times == np.rint(times)) & (nearest == np.rint(nearest))
    are_close = np.abs(nearest - times) <= relative_rounding * np.abs(nearest)
    return np.where(are_close & ~are_whole, nearest, times)


def widen(left: Floats, right: Floats, breaks: Floats) -> tuple[Floats, Floats]:
    """Return the limits of the smallest (break, break] around each (left, right] or exact time.

    Beyond the first or last break, the limit is infinite. With breaks at 4 and 8, both (5, 7] and
    the exact time 8 become (4, 8], and (3, 5] becomes (−∞, 8].
    """
    edges = np.concatenate([[-np.inf], breaks, [np.inf]])
    upper = np.searchsorted(breaks, right) + 1
    lower = np.searchsorted(breaks, left, side="right")
    # An exact time on a break belongs to the interval that ends there.
    lower = np.minimum(lower, upper - 1)
    return edges[lower], edges[upper]
