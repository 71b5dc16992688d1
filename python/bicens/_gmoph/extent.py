"""This module records the range of times that the data of a fit cover."""

from dataclasses import dataclass

import numpy as np

from bicens._arrays import Floats
from bicens._durations.rectangles import Rectangles
from bicens._gmoph.breaks import events_on_grid
from bicens._gmoph.hazards import Pieces


@dataclass(frozen=True)
class Extent:
    """An Extent holds the few facts of the times that say whether a prediction is extrapolated."""

    last_events: Floats
    """The latest time at which each duration may have been seen to end, or 0 if none was."""
    earliest_limits: Floats
    """Each duration's first positive limit, before which the data cannot show a trend.

    It is 0 if any time is exact, or if the events lie on a grid of several pieces, whose first
    piece is judged by the trend of the others.
    """
    is_on_grid: bool
    """Whether every event is known only to lie between two breaks."""

    @classmethod
    def of(cls, rectangles: Rectangles, pieces: Pieces) -> "Extent":
        """Return the extent of the pairs' observed intervals, given the breaks of the fit."""
        is_on_grid = events_on_grid(rectangles, pieces)
        last_events = np.where(np.isfinite(rectangles.right), rectangles.right, 0).max(axis=1)
        limits = np.hstack([rectangles.left, rectangles.right])
        earliest = limits.min(axis=1, initial=np.inf, where=limits > 0)
        shows_trend = rectangles.exact.any(axis=1) | (len(pieces) > 1 and is_on_grid)
        return cls(last_events, np.where(shows_trend, 0.0, earliest), is_on_grid)
