"""This module sums masses over orthants, which gives joint survival and distribution functions.

The *orthant* of a point t is the set T > t on every axis for the survival function, and T ≤ t on
every axis for the cdf. All arrays hold atoms, which `axes.py` defines. Regions are
regions × axes × (start, end), their corners are regions × axes, and points are points × axes.

Times are coded as integer *atoms*: atom 2k is an axis's k-th distinct limit, and atom 2k + 1 is the
open gap after it. A *region* is a rectangle that can have mass, with the atoms start ≤ atom < end
on each axis.
"""

import math
from collections.abc import Iterator
from typing import Literal, TypeAlias

import numpy as np

from bicens._arrays import Bools, Floats, Ints
from bicens._curves.running_sums import count_up_to
from bicens._runtime.native import Spans

Function: TypeAlias = Literal["survival", "cdf"]
FUNCTIONS = ("survival", "cdf")

# This bounds the entries of a working array, so that it takes at most 32 MB.
_BLOCK = 4_000_000


def upper_corners(regions: Spans) -> Ints:
    """Return the atoms of each region's right limits, where the estimate counts its mass."""
    return regions[:, :, 1].astype(np.int64) // 2 * 2


def extreme_corners(regions: Spans, of: Function) -> tuple[Ints, Ints]:
    """Return the corners at which each region's mass adds least to the function, and most.

    The first lies in an orthant if the whole region does, and the second if any of it does.
    """
    lower = regions[:, :, 0].astype(np.int64)
    upper = upper_corners(regions)
    return (lower, upper) if of == "survival" else (upper, lower)


def distinct_spans(spans: Spans) -> tuple[Spans, Ints]:
    """Return the distinct rectangles in lexicographic order, and each one's position among them."""
    # One 64-bit key holds both the start and the end on an axis.
    keys = (spans[:, :, 0].astype(np.uint64) << np.uint64(32)) | spans[:, :, 1]
    order = np.lexsort(keys.T[::-1])
    sorted_keys = keys[order]
    is_new = np.ones(len(spans), dtype=np.bool_)
    is_new[1:] = (sorted_keys[1:] != sorted_keys[:-1]).any(axis=1)
    positions = np.empty(len(spans), dtype=np.int64)
    positions[order] = np.cumsum(is_new) - 1
    return spans[order[is_new]], positions


def in_orthants(corners: Ints, points: Ints, of: Function) -> Bools:
    """Say whether each corner lies in each point's orthant, as points × corners."""
    is_inside = np.ones((len(points), len(corners)), dtype=np.bool_)
    for corner_atoms, point_atoms in zip(corners.T, points.T, strict=True):
        if of == "survival":
            is_inside &= corner_atoms > point_atoms[:, None]
        else:
            is_inside &= corner_atoms <= point_atoms[:, None]
    return is_inside


def blocks(length: int, width: int) -> Iterator[slice]:
    """Split `length` rows into slices so short that rows × `width` fits in a working array."""
    step = max(_BLOCK // max(width, 1), 1)
    return (slice(start, start + step) for start in range(0, length, step))


def orthant_sums(corners: Ints, masses: Floats, points: Ints, of: Function) -> Floats:
    """Return, for each point, the sum of the masses whose corners lie in its orthant.

    One axis needs only a running sum. Several use a table of running sums over the grid that the
    points span or, if that grid is too large, compare every point with every corner.
    """
    if of == "survival":
        # For integers, corner > point is the same as −corner ≤ −point − 1, which is a cdf's test.
        corners = -corners
        points = -points - 1
    if points.shape[1] == 1:
        order = np.argsort(corners[:, 0], kind="stable")
        running = np.append(0.0, np.cumsum(masses[order]))
        return running[count_up_to(corners[order, 0], points[:, 0])]

    grids = []
    point_cells = []
    for point_atoms in points.T:
        grid, positions = np.unique(point_atoms, return_inverse=True)
        grids.append(grid)
        point_cells.append(positions)
    # Each axis has one more cell, for the corners beyond its last point.
    shape = tuple(len(grid) + 1 for grid in grids)
    if math.prod(shape) > max(_BLOCK, 4 * len(points)):
        by_block = [
            in_orthants(corners, points[block], "cdf") @ masses
            for block in blocks(len(points), len(corners))
        ]
        return np.concatenate(by_block)
    table = np.zeros(shape)
    corner_cells = tuple(map(np.searchsorted, grids, corners.T))
    np.add.at(table, corner_cells, masses)
    for axis in range(table.ndim):
        np.cumsum(table, axis=axis, out=table)
    sums: Floats = table[tuple(point_cells)]
    return sums


def probabilities(regions: Spans, masses: Floats, points: Ints, of: Function) -> Floats:
    """Return the estimated survival or cdf at each point.

    It is exactly 1 where the orthant holds every region, however the sum of the masses rounds.
    """
    corners = upper_corners(regions)
    if of == "survival":
        holds_all = (points < corners.min(axis=0)).all(axis=1)
    else:
        holds_all = (points >= corners.max(axis=0)).all(axis=1)
    sums = orthant_sums(corners, masses, points, of)
    return np.where(holds_all, 1.0, np.minimum(sums, 1.0))
