"""Breaks, and the intervals between them that hold given times."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import polars as pl

from bicens._arrays import Floats
from bicens._errors import DataError
from bicens._runtime.options import count_values, option
from bicens._times.scales import Scale

MOST_BREAKS = 1_000_000


def read_breaks(breaks: Any, scale: Scale, most: int = MOST_BREAKS) -> Floats:
    """The finite breaks, checked to increase."""
    name = option("breaks")
    if isinstance(breaks, str | Mapping) or not hasattr(breaks, "__len__"):
        raise DataError(f"{name} must be a list of times, such as [4, 8, 12], not {breaks!r}.")
    if (count := count_values(breaks)) > most:
        raise DataError(f"There are {count:,} breaks, and the limit is {most:,}. Use fewer.")
    numbers = scale.to_numbers(breaks)
    if numbers.ndim != 1 or not np.isfinite(numbers).any() or np.isnan(numbers).any():
        raise DataError(
            f"{name} must be a flat list with a finite time and no null in it, not {breaks!r}."
        )
    if (unordered := numbers[1:] <= numbers[:-1]).any():
        at = int(unordered.argmax())
        earlier, later = list(breaks)[at : at + 2]
        raise DataError(
            f"{name} must increase, but {later} follows {earlier}. Sort them and remove repeats."
        )
    return numbers[np.isfinite(numbers)]


def snap(times: Floats, targets: Floats, scale: Scale) -> Floats:
    """Move each time onto a target that differs only by rounding, as 0.6 does from 3 × 0.2."""
    if not scale.is_float or not len(targets):
        return times
    targets = np.unique(targets)
    nearest = targets[np.searchsorted(targets[1:] / 2 + targets[:-1] / 2, times)]
    rounding = 1e-7 if scale.dtype == pl.Float32 else 1e-15
    whole = (times == np.rint(times)) & (nearest == np.rint(nearest))
    close = np.abs(nearest - times) <= rounding * np.abs(nearest)
    return np.where(close & ~whole, nearest, times)


def widen(left: Floats, right: Floats, breaks: Floats) -> tuple[Floats, Floats]:
    """The smallest (break, break] around each (left, right] or exact time."""
    edges = np.concatenate([[-np.inf], breaks, [np.inf]])
    upper = np.searchsorted(breaks, right) + 1
    lower = np.minimum(np.searchsorted(breaks, left, side="right"), upper - 1)
    return edges[lower], edges[upper]
