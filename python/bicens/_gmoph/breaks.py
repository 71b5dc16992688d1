"""The breaks between which the baseline hazards are constant."""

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

# Monthly for over forty years. A Newton step costs the cube of this.
MOST_BREAKS = 500
GIVEN, OWN_GRID, QUANTILES = "given", "the data's grid", "quantiles of the event times"
_SMALL_GRID, _MOST_QUANTILES, _LEAST_OUTLASTING = 12, 30, 5


def choose_pieces(breaks: Any, sample: PairSample, scale: Scale) -> tuple[Pieces, str]:
    """The pieces, and where their breaks came from."""
    if breaks is not None:
        return Pieces(given_breaks(breaks, _limits(sample.rectangles), scale)), GIVEN
    return default_pieces(sample)


def default_pieces(sample: PairSample) -> tuple[Pieces, str]:
    if (grid := _own_grid(sample)) is not None:
        return Pieces(grid), OWN_GRID
    return Pieces(_quantiles(sample)), QUANTILES


def given_breaks(breaks: Any, limits: Floats, scale: Scale) -> Floats:
    """The user's breaks, less the 0 and infinity that go without saying."""
    numbers = read_breaks(breaks, scale, MOST_BREAKS)
    if numbers[0] < 0 or numbers[-1] == 0:
        raise DataError(
            f"breaks must be positive, since durations start at 0, but the first is {numbers[0]:g}."
        )
    if (extreme := is_extreme(numbers)).any():
        raise DataError(f"The break {numbers[extreme][0]:g} is {EXTREME}. Leave it out.")
    return np.unique(snap_to_targets(numbers[numbers > 0], limits, scale))


def refuse_unreached(pieces: Pieces, rectangles: Rectangles) -> None:
    latest = _limits(rectangles).max()
    if (beyond := pieces.starts >= latest).any():
        raise DataError(
            f"No pair was followed into the interval {pieces.name(int(beyond.argmax()))}, since "
            f"the data end at {latest:g}. Leave out that interval's end, and any later breaks."
        )


def how_to_group() -> str:
    return "turn the times into intervals with " + either("bicens.group()", "--group")


def how_to_unround() -> str:
    """Coarser groups than the rounding's would bias the hazards, if times are censored inside."""
    return (
        "give each event as the interval that was rounded to it, such as (t − 1, t] for times "
        f"rounded up, or {how_to_group()}, with breaks at the edges of the rounding"
    )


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


def _own_grid(sample: PairSample) -> Floats | None:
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


def _quantiles(sample: PairSample) -> Floats:
    """About ∛events breaks among the events' limits, closest where the hazards bend most.

    With fewer, both durations share the baselines' misfit, and the common shock takes it up.
    """
    left, right = sample.rectangles.left, sample.rectangles.right
    ended = np.isfinite(right) & (right > 0)
    if not ended.any():
        return np.array([_limits(sample.rectangles).max()])
    counts = np.broadcast_to(sample.counts(), ended.shape)
    count = int(np.clip(np.rint(np.cbrt(counts[ended].sum())), 1, _MOST_QUANTILES))
    started = ended & (left > 0) & (left < right)
    limits = np.concatenate([left[started], right[ended]])
    order = np.argsort(limits)
    seen = np.cumsum(
        np.concatenate([counts[started], (counts * (1 + (left == right)))[ended]])[order]
    )
    # The first is the lowest limit, so that a hazard can be zero until the events begin.
    shares = (1 - np.cos(np.pi * np.arange(count) / count)) / 2 * (1 - 1e-12)
    inner = limits[order[np.searchsorted(seen, shares * seen[-1])]]
    # A last piece that no duration is known to outlast would have an infinite hazard.
    outlasted = [counts[left > time].sum() >= _LEAST_OUTLASTING for time in inner]
    return _distinct(np.append(inner[outlasted], limits.max()))
