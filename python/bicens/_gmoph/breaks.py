"""This module chooses and checks the breaks between which the baseline hazards are constant.

A piece is the interval between two consecutive breaks. The limits of a duration are the ends of the
interval (left, right] in which it is known to lie, and a pair's two intervals form its rectangle.
The data have a grid if the pairs were inspected at common times.
"""

from typing import Any

import numpy as np

from bicens._arrays import Floats
from bicens._durations.rectangles import Rectangles
from bicens._durations.valid_times import EXTREME, is_extreme
from bicens._errors import DataError
from bicens._gmoph.hazards import Pieces
from bicens._gmoph.sample import PairSample
from bicens._runtime.options import either
from bicens._times.breaks import read_breaks, snap_to_targets
from bicens._times.scales import Scale

# This allows monthly breaks for over forty years. A Newton step costs the cube of their number.
MOST_BREAKS = 500
# These say where the breaks came from, in the words of the summary.
GIVEN = "given"
OWN_GRID = "the data's grid"
QUANTILES = "quantiles of the event times"
# Up to this many distinct limits count as a grid, however the intervals lie on them.
_SMALL_GRID = 12
# The most breaks that are put at quantiles, which keeps the default fit quick.
_MOST_QUANTILES = 30
# The fewest durations that must outlast a break at a quantile, for the next hazard to be finite.
_LEAST_OUTLASTING = 5


def choose_pieces(breaks: Any, sample: PairSample, scale: Scale) -> tuple[Pieces, str]:
    """Return the pieces between the user's breaks or the default ones, and the breaks' source."""
    if breaks is not None:
        return Pieces(given_breaks(breaks, _limits(sample.rectangles), scale)), GIVEN
    return default_pieces(sample)


def default_pieces(sample: PairSample) -> tuple[Pieces, str]:
    """Return the default pieces, and the summary's words for where their breaks came from.

    The breaks are the data's grid of inspection times if there is one, and otherwise quantiles of
    the events' limits.
    """
    if (grid := _own_grid(sample)) is not None:
        return Pieces(grid), OWN_GRID
    return Pieces(_quantiles(sample)), QUANTILES


def given_breaks(breaks: Any, limits: Floats, scale: Scale) -> Floats:
    """Return the user's breaks as sorted numbers, without any 0 or infinity.

    A break that differs only by rounding from one of the data's `limits` is moved onto it.
    """
    numbers = read_breaks(breaks, scale, MOST_BREAKS)
    if numbers[0] < 0 or numbers[-1] == 0:
        raise DataError(
            f"breaks must be positive, since durations start at 0, but the first is {numbers[0]:g}."
        )
    if (extreme := is_extreme(numbers)).any():
        raise DataError(f"The break {numbers[extreme][0]:g} is {EXTREME}. Leave it out.")
    return np.unique(snap_to_targets(numbers[numbers > 0], limits, scale))


def refuse_unreached(pieces: Pieces, rectangles: Rectangles) -> None:
    """Raise a DataError if a piece starts after all follow-up has ended."""
    latest = _limits(rectangles).max()
    beyond = pieces.starts >= latest
    if beyond.any():
        raise DataError(
            f"No pair was followed into the interval {pieces.name(int(beyond.argmax()))}, since "
            f"the data end at {latest:g}. Leave out that interval's end, and any later breaks."
        )


def how_to_group() -> str:
    """Return the clause that tells the user how to group exact times into intervals."""
    return "turn the times into intervals with " + either("bicens.group()", "--group")


def how_to_unround() -> str:
    """Return the clause that tells the user how to give rounded times as intervals.

    Groups coarser than the rounding's would bias the hazards, if times are censored inside them.
    """
    return (
        "give each event as the interval that was rounded to it, such as (t − 1, t] for times "
        f"rounded up, or {how_to_group()}, with breaks at the edges of the rounding"
    )


def on_grid(limits: Floats, pieces: Pieces) -> bool:
    """Say whether every limit is a break, is at most 0, or is infinite."""
    return bool((np.isin(limits, pieces.breaks) | (limits <= 0) | np.isinf(limits)).all())


def events_on_grid(rectangles: Rectangles, pieces: Pieces) -> bool:
    """Say whether all events are known only to lie between breaks, and not where in a piece."""
    ended = np.isfinite(rectangles.right)
    limits = np.concatenate([rectangles.left[ended], rectangles.right[ended]])
    return on_grid(limits, pieces) and not rectangles.exact.any()


def _limits(rectangles: Rectangles) -> Floats:
    """Return all the finite, positive limits of both durations, with their repeats."""
    limits = np.concatenate([rectangles.left.ravel(), rectangles.right.ravel()])
    inside: Floats = limits[np.isfinite(limits) & (limits > 0)]
    return inside


def _own_grid(sample: PairSample) -> Floats | None:
    """Return the grid of times at which the pairs were inspected, or None if there is none.

    The events' distinct limits form a grid if they are few, or if at least a third of the events
    lie between two consecutive ones. Data with an exact time have no grid.
    """
    rectangles = sample.rectangles
    if rectangles.exact.any():
        return None
    ended = np.isfinite(rectangles.right)
    left = rectangles.left[ended]
    right = rectangles.right[ended]
    counts = np.broadcast_to(sample.counts(), ended.shape)[ended]
    n_events = counts.sum()
    grid = _distinct(np.concatenate([left[left > 0], right]))
    n_spanned = np.searchsorted(grid, right, "right") - np.searchsorted(grid, left, "right")
    is_small = len(grid) <= min(_SMALL_GRID, n_events)
    is_regular = counts[n_spanned == 1].sum() >= n_events / 3
    # Intervals of a day are a grid too, but one that most samples are too small to fill.
    is_filled = len(grid) <= min(MOST_BREAKS, n_events / 3)
    if not (is_small or (is_regular and is_filled)):
        return None
    # A few more times of censoring are visits that found no event; many are censoring at any time.
    with_censoring = _distinct(_limits(rectangles))
    adds_few = len(with_censoring) <= min(1.25 * len(grid) + 1, MOST_BREAKS)
    return with_censoring if adds_few else grid


def _distinct(times: Floats) -> Floats:
    """Return the sorted distinct times, taking those that agree to twelve digits as one."""
    times = np.unique(times)
    return np.compress(np.append(True, np.diff(times) > 1e-12 * times[1:]), times)


def _quantiles(sample: PairSample) -> Floats:
    """Return about ∛events breaks, at quantiles of the events' limits.

    The quantiles lie closest at both ends, where the cumulative hazards have most curvature. With
    fewer breaks, both durations share the baselines' misfit, and the common shock takes it up.
    """
    left = sample.rectangles.left
    right = sample.rectangles.right
    ended = np.isfinite(right) & (right > 0)
    if not ended.any():
        return np.array([_limits(sample.rectangles).max()])
    counts = np.broadcast_to(sample.counts(), ended.shape)
    n_breaks = int(np.clip(np.rint(np.cbrt(counts[ended].sum())), 1, _MOST_QUANTILES))
    has_left_limit = ended & (left > 0) & (left < right)
    limits = np.concatenate([left[has_left_limit], right[ended]])
    order = np.argsort(limits)
    # An exact time is both limits of its event, so it counts twice.
    right_counts = np.where(left == right, 2 * counts, counts)
    limit_counts = np.concatenate([counts[has_left_limit], right_counts[ended]])
    cumulative_counts = np.cumsum(limit_counts[order])
    # The first is the lowest limit, so that a hazard can be zero until the events begin.
    shares = (1 - np.cos(np.pi * np.arange(n_breaks) / n_breaks)) / 2 * (1 - 1e-12)
    inner = limits[order[np.searchsorted(cumulative_counts, shares * cumulative_counts[-1])]]
    # A last piece that no duration is known to outlast would have an infinite hazard.
    outlasted = [counts[left > time].sum() >= _LEAST_OUTLASTING for time in inner]
    return _distinct(np.append(inner[outlasted], limits.max()))
