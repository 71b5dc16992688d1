"""Tables with a row for each point of a product of grids."""

import math
from collections.abc import Callable, Iterable, Sequence

import numpy as np
import polars as pl

from bicens._arrays import Floats, Ints
from bicens._curves.axes import Axis, check_one_for_each
from bicens._errors import DataError
from bicens._runtime.options import count_values, either

MOST_POINTS = 5_000_000


def on_grid(
    axes: Sequence[Axis],
    grids: Sequence[object],
    default_grid: Callable[[int], Floats],
    results: Callable[[Ints], pl.DataFrame],
    *,
    strict: bool = False,
) -> pl.DataFrame:
    """The times of each point beside its `results`, which takes atoms as points × axes.

    `default_grid` takes the position in `axes` of one whose grid is None, or not given. If
    `strict`, the results are those at the last instant before each time.
    """
    numbers = grid_numbers(axes, grids, default_grid)
    sizes = [len(grid) for grid in numbers]
    places = np.indices(sizes).reshape(len(sizes), math.prod(sizes))
    sides = list(zip(axes, numbers, places, strict=True))
    atoms = [axis.atoms(grid, strict=strict)[at] for axis, grid, at in sides]
    table = results(np.stack(atoms, axis=1))
    check_names(axes, table.columns)
    # The name comes last, since polars would take one such as "^t$" for a pattern of columns.
    times = (
        axis.scale.to_series("time", grid).gather(at).alias(axis.name) for axis, grid, at in sides
    )
    return pl.DataFrame([*times, *table])


def check_names(axes: Sequence[Axis], columns: Iterable[str]) -> None:
    """Refuse a table in which an axis would have the name of one of the results."""
    if taken := {axis.name for axis in axes} & set(columns):
        raise DataError(
            f"The axis {min(taken)!r} is named as a column of results. Rename it"
            + either(", by giving the time another name=.", " in the file.")
        )


def grid_numbers(
    axes: Sequence[Axis], grids: Sequence[object], default_grid: Callable[[int], Floats]
) -> list[Floats]:
    """Return each axis's grid as numbers, unless their product would be too large."""
    grids = grids or [None] * len(axes)
    check_one_for_each(axes, grids, "grid")
    defaults = {at: default_grid(at) for at, grid in enumerate(grids) if grid is None}
    sizes = [count_values(defaults.get(at, grid)) for at, grid in enumerate(grids)]
    # One axis's own grid is no larger than the sample, which is in memory already.
    is_own_curve = len(axes) == 1 and len(defaults) == 1
    if math.prod(sizes) > MOST_POINTS and not is_own_curve:
        raise DataError(
            f"A grid of {' × '.join(f'{size:,}' for size in sizes)} points exceeds the limit of "
            f"{MOST_POINTS:,}. Give a coarser grid for each axis."
        )
    return [
        defaults[at] if grid is None else axis.numbers(grid).ravel()
        for at, (axis, grid) in enumerate(zip(axes, grids, strict=True))
    ]
