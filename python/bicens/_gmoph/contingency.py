"""This module counts pairs by the values of their covariates and by the cells of the grid.

With m breaks, the grid has the (m + 1)² cells of An (1996), equation (8).

Each duration lies in one of the m intervals that end at a break, or beyond the last break. A
covariate cell is the set of rows that have the same values of all the covariates.
"""

import numpy as np

from bicens._arrays import Floats, Ints
from bicens._durations.rectangles import Rectangles
from bicens._gmoph.hazards import Pieces
from bicens._gmoph.sample import PairSample, distinct
from bicens._sample.merging import merge_rows


def grid_cells(rectangles: Rectangles, pieces: Pieces) -> Ints:
    """Return the number of the grid's interval that each time lies in, as durations × rectangles.

    The number is m beyond the last break, and −1 where the limits are not those of one interval.
    """
    edges = np.concatenate([[0], pieces.breaks, [np.inf]])
    cells = np.searchsorted(edges, rectangles.left, side="right").clip(1) - 1
    fits = (np.maximum(rectangles.left, 0) == edges[cells]) & (rectangles.right == edges[cells + 1])
    return np.where(fits, cells, -1)


def all_cells(breaks: Floats) -> Rectangles:
    """Return the (m + 1)² cells as rectangles, with the second duration varying fastest."""
    edges = np.concatenate([[-np.inf], breaks, [np.inf]])
    cells = np.indices((len(breaks) + 1,) * 2).reshape(2, -1)
    return Rectangles(edges[cells], edges[cells + 1])


def covariate_cells(sample: PairSample) -> tuple[Ints, Ints]:
    """Return the number of each row's covariate cell, and the index of one row in each cell."""
    levels = []
    for column in (column for matrix in distinct(sample.matrices) for column in matrix):
        # Standardising may have rounded equal values differently.
        values = np.unique(column)
        levels.append(np.searchsorted(values[1:][np.diff(values) > 1e-9], column, side="right"))
    return merge_rows(len(sample), levels)


def cell_counts(
    sample: PairSample, cells: Ints, n_pieces: int, groups: Ints, weights: Floats
) -> Floats:
    """Sum the rows' weights, as covariate cells × first interval × second interval.

    `cells` comes from `grid_cells`, and `groups` has each row's number from `covariate_cells`.
    """
    side = n_pieces + 1
    positions = groups * side**2 + sample.by_row(cells[0] * side + cells[1])
    counts = np.bincount(positions, weights, (int(groups.max()) + 1) * side**2)
    return np.asarray(counts, np.float64).reshape(-1, side, side)
