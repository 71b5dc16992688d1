"""The mass beyond a point on every axis (survival), or at most at it (distribution function)."""

import math
from collections.abc import Iterator
from typing import Literal, TypeAlias

import numpy as np

from bicens._arrays import Bools, Floats, Ints
from bicens._curves.running_sums import count_up_to
from bicens._runtime.native import Spans

Function: TypeAlias = Literal["survival", "cdf"]
FUNCTIONS = ("survival", "cdf")

# The most entries in a working array.
_BLOCK = 4_000_000


def upper_corners(regions: Spans) -> Ints:
    """The atoms of the right limits: where the estimate counts a region's mass."""
    return regions[:, :, 1].astype(np.int64) // 2 * 2


def extreme_corners(regions: Spans, of: Function) -> tuple[Ints, Ints]:
    """Where each region's mass adds least to the function, and where most.

    The first lies in an orthant if the whole region does, the second if any of it does.
    """
    lower, upper = regions[:, :, 0].astype(np.int64), upper_corners(regions)
    return (lower, upper) if of == "survival" else (upper, lower)


def distinct_spans(spans: Spans) -> tuple[Spans, Ints]:
    """Return the distinct rectangles in lexicographic order, and each one's place among them."""
    keys = spans[:, :, 0].astype(np.uint64) << np.uint64(32) | spans[:, :, 1]
    order = np.lexsort(keys.T[::-1])
    ordered = keys[order]
    is_new = np.ones(len(spans), dtype=np.bool_)
    is_new[1:] = (ordered[1:] != ordered[:-1]).any(axis=1)
    places = np.empty(len(spans), dtype=np.int64)
    places[order] = np.cumsum(is_new) - 1
    return spans[order[is_new]], places


def in_orthants(corners: Ints, points: Ints, of: Function) -> Bools:
    """Points × corners."""
    inside = np.ones((len(points), len(corners)), dtype=np.bool_)
    for corner, point in zip(corners.T, points.T, strict=True):
        inside &= corner > point[:, None] if of == "survival" else corner <= point[:, None]
    return inside


def blocks(length: int, width: int) -> Iterator[slice]:
    """Slices of `length` rows, short enough that rows × `width` fits in a working array."""
    step = max(_BLOCK // max(width, 1), 1)
    return (slice(start, start + step) for start in range(0, length, step))


def orthant_sums(corners: Ints, masses: Floats, points: Ints, of: Function) -> Floats:
    """The mass in each point's orthant."""
    if of == "survival":
        # corner > point is the same as −corner ≤ −point − 1.
        corners, points = -corners, -points - 1
    if points.shape[1] == 1:
        order = np.argsort(corners[:, 0], kind="stable")
        running = np.append(0.0, np.cumsum(masses[order]))
        return running[count_up_to(corners[order, 0], points[:, 0])]
    grids, places = zip(*(np.unique(each, return_inverse=True) for each in points.T), strict=True)
    shape = tuple(len(grid) + 1 for grid in grids)
    if math.prod(shape) > max(_BLOCK, 4 * len(points)):
        parts = blocks(len(points), len(corners))
        return np.concatenate([in_orthants(corners, points[at], "cdf") @ masses for at in parts])
    table = np.zeros(shape)
    np.add.at(table, tuple(map(np.searchsorted, grids, corners.T)), masses)
    for axis in range(table.ndim):
        np.cumsum(table, axis=axis, out=table)
    sums: Floats = table[places]
    return sums


def probabilities(regions: Spans, masses: Floats, points: Ints, of: Function) -> Floats:
    """The estimate at each point: exactly one where the orthant holds every region."""
    corners = upper_corners(regions)
    if of == "survival":
        whole = (points < corners.min(axis=0)).all(axis=1)
    else:
        whole = (points >= corners.max(axis=0)).all(axis=1)
    return np.where(whole, 1.0, np.minimum(orthant_sums(corners, masses, points, of), 1.0))
