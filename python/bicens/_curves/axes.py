"""Between an axis's times and its atoms, on which everything else is computed."""

from collections.abc import Sequence
from dataclasses import dataclass
from numbers import Integral
from typing import Any

import numpy as np
import polars as pl
from numpy.typing import NDArray

from bicens._arrays import Floats, Ints
from bicens._errors import DataError
from bicens._runtime.native import Spans
from bicens._runtime.options import check_points
from bicens._times.scales import Scale

# The second axis of a fit of competing causes. No time can be given this name by mistake.
CAUSE = "(cause)"
# By the code 1 × left + 2 × right. The words are those of polars' `is_between`.
_ENDS = ("none", "left", "right", "both")
_CLOSED = pl.Series(_ENDS, dtype=pl.Enum(_ENDS))


@dataclass(frozen=True, eq=False)
class Axis:
    name: str
    scale: Scale
    closed: str
    values: Floats
    """The distinct limits in increasing order, from −∞ to ∞."""

    def numbers(self, times: object) -> Floats:
        numbers = self.scale.to_numbers(times)
        if np.isnan(numbers).any():
            raise DataError(
                f"A time asked for on {self.name!r} is null or NaN. To leave that axis free, use "
                "-inf in a survival function and inf in a distribution function."
            )
        return numbers

    def atoms(self, numbers: Floats, *, strict: bool = False) -> Ints:
        """Return the atom that holds each time or, if `strict`, the last instant before it."""
        if strict:
            numbers = np.where(np.isfinite(numbers), np.nextafter(numbers, -np.inf), numbers)
        below = np.searchsorted(self.values, numbers, side="right") - 1
        atoms: Ints = 2 * below + (self.values[below] != numbers)
        return atoms

    def times_at(self, bounds: NDArray[np.integer[Any]]) -> Floats:
        """The times at the starts or ends of spans."""
        return self.values[bounds // 2]

    def columns(self, spans: Spans) -> list[pl.Series]:
        """Spans of this axis as the columns of a table."""
        start, end = spans.T
        closed = (1 - start % 2 + 2 * (end % 2)).astype(np.uint8)
        return interval_columns(
            self.name, self.scale, self.times_at(start), self.times_at(end), closed
        )


def interval_columns(
    name: str, scale: Scale, left: Floats, right: Floats, closed: NDArray[np.uint8]
) -> list[pl.Series]:
    # Without exact times or open tails all are alike, and repeating one beats looking each up.
    alike = len(closed) and closed.min() == closed.max()
    ends = _CLOSED.new_from_index(int(closed[0]), len(closed)) if alike else _CLOSED[closed]
    return [
        scale.to_series(f"{name}_left", left),
        scale.to_series(f"{name}_right", right),
        ends.alias(f"{name}_closed"),
    ]


def position_of(axes: Sequence[Axis], axis: str | int) -> int:
    names = [each.name for each in axes]
    if isinstance(axis, str) and axis in names:
        return names.index(axis)
    if isinstance(axis, Integral) and -len(names) <= axis < len(names):
        return int(axis) % len(names)
    raise DataError(
        f"There is no axis {axis!r}. Use one of {', '.join(map(repr, names))}, or a position "
        f"from 0 to {len(names) - 1}."
    )


def positions_of(axes: Sequence[Axis], chosen: Sequence[str | int] | None) -> list[int]:
    """Those of the axes chosen, which by default are all."""
    if chosen is None:
        return list(range(len(axes)))
    return [position_of(axes, axis) for axis in ([chosen] if isinstance(chosen, str) else chosen)]


def pair_of(axes: Sequence[Axis], pair: Sequence[str | int] | None, task: str) -> tuple[int, int]:
    """Two different axes, which need not be named where there are only two."""
    if len(axes) == 1:
        raise DataError(f"{task} needs two axes, and this fit has one.")
    if pair is None and len(axes) == 2:
        return 0, 1
    positions = [position_of(axes, axis) for axis in pair or ()]
    if len(positions) != 2 or positions[0] == positions[1]:
        raise DataError(f"{task} needs two different axes. Choose them, as in axes=(0, 1).")
    return positions[0], positions[1]


def check_one_for_each(axes: Sequence[Axis], given: Sequence[object], what: str) -> None:
    if len(given) != len(axes):
        names = ", ".join(repr(axis.name) for axis in axes)
        raise DataError(f"Give one {what} for each axis ({names}); got {len(given)}.")


def points_at(
    axes: Sequence[Axis], times: Sequence[object], *, strict: bool = False
) -> tuple[Ints, tuple[int, ...]]:
    """The atoms of times broadcast together, as points × axes, and their common shape."""
    check_one_for_each(axes, times, "time")
    atoms = [
        axis.atoms(axis.numbers(time), strict=strict)
        for axis, time in zip(axes, times, strict=True)
    ]
    try:
        broadcast = np.broadcast_arrays(*atoms)
    except ValueError:
        shapes = " and ".join(str(np.shape(each)) for each in atoms)
        raise DataError(
            f"Times of shapes {shapes} do not broadcast together. For a grid, use tidy()."
        ) from None
    check_points(broadcast[0].size, "points")
    return np.stack([each.ravel() for each in broadcast], axis=1), broadcast[0].shape
