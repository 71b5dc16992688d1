"""This module lays out tables with a row for each point of a product of grids.

An *axis* is one time variable of a fit, and its *grid* lists the times wanted on it. A *point*
takes one time from each grid. Times are coded as integer *atoms*: atom 2k is an axis's k-th
distinct limit, and atom 2k + 1 is the open gap after it.
"""

import math
from collections.abc import Callable, Iterable, Sequence

import numpy as np
import polars as pl

from bicens._arrays import Floats, Ints
from bicens._curves.axes import Axis, check_one_for_each
from bicens._errors import DataError
from bicens._runtime.options import count_values, either

# This bounds the rows of a table, since two default grids can multiply to more than memory holds.
MOST_POINTS = 5_000_000


def on_grid(
    axes: Sequence[Axis],
    grids: Sequence[object],
    default_grid: Callable[[int], Floats],
    results: Callable[[Ints], pl.DataFrame],
    *,
    strict: bool = False,
) -> pl.DataFrame:
    """Return a table of the times of each point, beside the columns that `results` gives there.

    `results` takes the points as atoms (points × axes). `default_grid` takes the position of an
    axis whose grid is None or not given. If `strict`, the results are those at the last instant
    before each time.
    """
    numbers = grid_numbers(axes, grids, default_grid)
    sizes = [len(grid) for grid in numbers]
    # For each axis, this has the index in its grid of every point of the product.
    indices = np.indices(sizes).reshape(len(sizes), math.prod(sizes))
    sides = list(zip(axes, numbers, indices, strict=True))
    atoms = [axis.atoms(grid, strict=strict)[index] for axis, grid, index in sides]
    table = results(np.stack(atoms, axis=1))
    check_names(axes, table.columns)
    # The name comes last, since polars would take one such as "^t$" for a pattern of columns.
    time_columns = [
        axis.scale.to_series("time", grid).gather(index).alias(axis.name)
        for axis, grid, index in sides
    ]
    return pl.DataFrame([*time_columns, *table])


def check_names(axes: Sequence[Axis], columns: Iterable[str]) -> None:
    """Refuse a table in which an axis would have the name of one of the results."""
    if clashes := {axis.name for axis in axes} & set(columns):
        raise DataError(
            f"The axis {min(clashes)!r} is named as a column of results. Rename it"
            + either(", by giving the time another name=.", " in the file.")
        )


def grid_numbers(
    axes: Sequence[Axis], grids: Sequence[object], default_grid: Callable[[int], Floats]
) -> list[Floats]:
    """Return each axis's grid as numbers, and refuse grids whose product is too large."""
    grids = grids or [None] * len(axes)
    check_one_for_each(axes, grids, "grid")
    defaults = {
        position: default_grid(position) for position, grid in enumerate(grids) if grid is None
    }
    sizes = [count_values(defaults.get(position, grid)) for position, grid in enumerate(grids)]
    # One axis's own grid is no larger than the sample, which is in memory already.
    is_own_curve = len(axes) == 1 and len(defaults) == 1
    if math.prod(sizes) > MOST_POINTS and not is_own_curve:
        raise DataError(
            f"A grid of {' × '.join(f'{size:,}' for size in sizes)} points exceeds the limit of "
            f"{MOST_POINTS:,}. Give a coarser grid for each axis."
        )
    return [
        defaults[position] if grid is None else axis.numbers(grid).ravel()
        for position, (axis, grid) in enumerate(zip(axes, grids, strict=True))
    ]
