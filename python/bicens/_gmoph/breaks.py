"""The breaks between which the baseline hazards are constant."""

from typing import Any

import numpy as np

from bicens._arrays import Bools, Floats
from bicens._errors import DataError
from bicens._gmoph.hazards import Pieces
from bicens._gmoph.rectangles import Rectangles
from bicens._gmoph.sample import Sample
from bicens._input.grouping import read_breaks, snap
from bicens._input.options import either
from bicens._input.scales import Scale

# Monthly for over forty years. A Newton step costs the cube of this.
MOST_BREAKS = 500
EXTREME = "beyond 1e30 or nearer to 0 than 1e-30"
_SMALL_GRID, _MOST_QUANTILES = 12, 10


def choose_pieces(breaks: Any, sample: Sample, scale: Scale) -> tuple[Pieces, str]:
    """The pieces, and where their breaks came from."""
    if breaks is not None:
        return Pieces(given_breaks(breaks, _limits(sample.rectangles), scale)), "given"
    if (grid := _own_grid(sample)) is not None:
        return Pieces(grid), "the data's grid"
    return Pieces(_quantiles(sample)), "quantiles of the event times"


def given_breaks(breaks: Any, limits: Floats, scale: Scale) -> Floats:
    """The user's breaks, less the 0 and infinity that go without saying."""
    numbers = read_breaks(breaks, scale, MOST_BREAKS)
    if numbers[0] < 0 or numbers[-1] == 0:
        raise DataError(
            f"breaks must be positive, since durations start at 0, but the first is {numbers[0]:g}."
        )
    if (extreme := is_extreme(numbers)).any():
        raise DataError(f"The break {numbers[extreme][0]:g} is {EXTREME}. Leave it out.")
    return np.unique(snap(numbers[numbers > 0], limits, scale))


def is_extreme(times: Floats) -> Bools:
    """Finite, positive times whose hazards' squares and powers a float might not hold."""
    return ((times > 1e30) & (times < np.inf)) | ((times > 0) & (times < 1e-30))


def refuse_unreached(pieces: Pieces, rectangles: Rectangles) -> None:
    latest = _limits(rectangles).max()
    if (beyond := pieces.starts >= latest).any():
        raise DataError(
            f"No pair was followed into the interval {pieces.name(int(beyond.argmax()))}, since "
            f"the data end at {latest:g}. Leave out the breaks that come after it."
        )


def how_to_group() -> str:
    return "turn the times into intervals with " + either("bicens.group()", "--group")


def on_grid(limits: Floats, pieces: Pieces) -> bool:
    """Whether every limit is a break or an open end."""
    return bool((np.isin(limits, pieces.breaks) | (limits <= 0) | np.isinf(limits)).all())


def events_on_grid(rectangles: Rectangles, pieces: Pieces) -> bool:
    """Whether the data say nothing of when in a piece the events fall."""
    ended = np.isfinite(rectangles.right)
    limits = np.concatenate([rectangles.left[ended], rectangles.right[ended]])
    return on_grid(limits, pieces) and not rectangles.exact.any()


def _limits(rectangles: Rectangles) -> Floats:
    limits = np.concatenate([rectangles.left.ravel(), rectangles.right.ravel()])
    inside: Floats = limits[np.isfinite(limits) & (limits > 0)]
    return inside


def _own_grid(sample: Sample) -> Floats | None:
    """The distinct limits, if they are few or intervals often run from one to the next."""
    rectangles = sample.rectangles
    if rectangles.exact.any():
        return None
    ended = np.isfinite(rectangles.right)
    left, right = rectangles.left[ended], rectangles.right[ended]
    counts = np.broadcast_to(sample.counts(), ended.shape)[ended]
    grid = _distinct(np.concatenate([left[left > 0], right]))
    steps = np.searchsorted(grid, right, "right") - np.searchsorted(grid, left, "right")
    regular = counts[steps == 1].sum() >= counts.sum() / 3
    # Intervals of a day are a grid too, but one that most samples are too small to fill.
    if len(grid) > min(_SMALL_GRID, counts.sum()) and not (
        regular and len(grid) <= min(MOST_BREAKS, counts.sum() / 3)
    ):
        return None
    # A few more times of censoring are visits that found no event; many are censoring at any time.
    whole = _distinct(_limits(rectangles))
    return whole if len(whole) <= min(1.25 * len(grid) + 1, MOST_BREAKS) else grid


def _distinct(times: Floats) -> Floats:
    times = np.unique(times)
    return np.compress(np.append(True, np.diff(times) > 1e-12 * times[1:]), times)


def _quantiles(sample: Sample) -> Floats:
    """Breaks with about equally many events between them, more of both as the sample grows."""
    right = sample.rectangles.right
    ended = np.isfinite(right) & (right > 0)
    if not ended.any():
        return np.array([_limits(sample.rectangles).max()])
    order = np.argsort(right[ended])
    times = right[ended][order]
    seen = np.cumsum(np.broadcast_to(sample.counts(), ended.shape)[ended][order])
    count = int(np.clip(np.rint(np.cbrt(seen[-1]) / 2), 1, _MOST_QUANTILES))
    shares = np.arange(1, count) / count * (1 - 1e-12)
    return np.unique(np.append(times[np.searchsorted(seen, shares * seen[-1])], times[-1]))
