"""An axis converts between times and atoms, the integers on which a model-free fit is computed.

The distinct limits v₀ < v₁ < … of the rows' intervals cut the axis into *atoms*. The atom 2k is the
limit vₖ itself, and the atom 2k + 1 is the open stretch between vₖ and vₖ₊₁. A *span* is a pair
(start, end) that stands for the atoms start ≤ atom < end. Every interval is a span, whether its
ends are open or closed. A *point* has one atom on each axis.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from numbers import Integral
from typing import Any

import numpy as np
import polars as pl
from numpy.typing import NDArray

from bicens._arrays import Floats, Ints
from bicens._errors import DataError
from bicens._runtime.native import Spans
from bicens._runtime.options import check_points
from bicens._times.kinds import Time
from bicens._times.scales import Scale
from bicens._times.titles import time_titles

# This names the second axis of a fit of competing causes. No time can be given it by mistake.
CAUSE = "(cause)"
# These say which ends of an interval are closed, in the words of polars' `is_between`. A word's
# position is its code: a closed left end adds 1, and a closed right end adds 2.
_CLOSED_WORDS = ("none", "left", "right", "both")
_CLOSED_BY_CODE = pl.Series(_CLOSED_WORDS, dtype=pl.Enum(_CLOSED_WORDS))


@dataclass(frozen=True, eq=False)
class Axis:
    """An Axis describes one time of a fit, and holds the limits that define its atoms."""

    name: str
    scale: Scale
    """The scale converts between the user's values, such as dates, and floats."""
    closed: str
    """This says which ends of the observed intervals are closed: "left", "right" or "both"."""
    values: Floats
    """These are the distinct limits in increasing order, from −∞ to ∞."""
    title: str = ""
    """These words come from the time's columns, and stand for a name such as t1 in pictures."""

    @property
    def label(self) -> str:
        """Return what a picture calls this time."""
        return self.title or self.name

    @property
    def infinite_atom(self) -> int:
        """Return the last atom, which is that of the limit ∞."""
        return 2 * len(self.values) - 2

    def numbers(self, times: object) -> Floats:
        """Convert the times that a user asks for to floats, and refuse missing ones."""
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
        last_limit = np.searchsorted(self.values, numbers, side="right") - 1
        is_between_limits = self.values[last_limit] != numbers
        atoms: Ints = 2 * last_limit + is_between_limits.astype(np.int64)
        return atoms

    def times_at(self, bounds: NDArray[np.integer[Any]]) -> Floats:
        """Return the time at each start or end of a span, in an array of the same shape."""
        return self.values[bounds // 2]

    def columns(self, spans: Spans) -> list[pl.Series]:
        """Convert spans × 2 to three columns: the left limit, the right, and the closed ends."""
        start, end = spans.T
        # A closed left end is an even start, and a closed right end is an odd end.
        left_code = 1 - start % 2
        right_code = 2 * (end % 2)
        closed = (left_code + right_code).astype(np.uint8)
        return interval_columns(
            self.name, self.scale, self.times_at(start), self.times_at(end), closed
        )


def interval_columns(
    name: str, scale: Scale, left: Floats, right: Floats, closed: NDArray[np.uint8]
) -> list[pl.Series]:
    """Return intervals as the columns `<name>_left`, `<name>_right` and `<name>_closed`.

    `closed` has a code for each interval: 0 if neither end is closed, 1 if the left end is, 2 if
    the right end is, and 3 if both are.
    """
    if len(closed) and closed.min() == closed.max():
        # Without exact times or open tails all codes are equal, and repeating one word is faster.
        closed_words = _CLOSED_BY_CODE.new_from_index(int(closed[0]), len(closed))
    else:
        closed_words = _CLOSED_BY_CODE[closed]
    return [
        scale.to_series(f"{name}_left", left),
        scale.to_series(f"{name}_right", right),
        closed_words.alias(f"{name}_closed"),
    ]


def position_of(axes: Sequence[Axis], axis: str | int) -> int:
    """Return the position of the axis that a user gives by name or by a possibly negative index."""
    names = [known.name for known in axes]
    if isinstance(axis, str) and axis in names:
        return names.index(axis)
    if isinstance(axis, Integral) and -len(names) <= axis < len(names):
        return int(axis) % len(names)
    raise DataError(
        f"There is no axis {axis!r}. Use one of {', '.join(map(repr, names))}, or a position "
        f"from 0 to {len(names) - 1}."
    )


def positions_of(axes: Sequence[Axis], chosen: Sequence[str | int] | None) -> list[int]:
    """Return the positions of the chosen axes, or of all axes if none is chosen."""
    if chosen is None:
        return list(range(len(axes)))
    if isinstance(chosen, str):
        chosen = [chosen]
    return [position_of(axes, axis) for axis in chosen]


def pair_of(axes: Sequence[Axis], pair: Sequence[str | int] | None, task: str) -> tuple[int, int]:
    """Return the positions of two different axes, which need no naming in a fit of two.

    `task` says what needs the pair, and begins the message of an error.
    """
    if len(axes) == 1:
        raise DataError(f"{task} needs two axes, and this fit has one.")
    if pair is None and len(axes) == 2:
        return 0, 1
    positions = [position_of(axes, axis) for axis in pair or ()]
    if len(positions) != 2 or positions[0] == positions[1]:
        raise DataError(f"{task} needs two different axes. Choose them, as in axes=(0, 1).")
    return positions[0], positions[1]


def check_one_for_each(axes: Sequence[Axis], given: Sequence[object], what: str) -> None:
    """Refuse arguments unless there is one for each axis. `what` names one, such as "grid"."""
    if len(given) != len(axes):
        names = ", ".join(repr(axis.name) for axis in axes)
        raise DataError(f"Give one {what} for each axis ({names}); got {len(given)}.")


def points_at(
    axes: Sequence[Axis], times: Sequence[object], *, strict: bool = False
) -> tuple[Ints, tuple[int, ...]]:
    """Broadcast the axes' times together, and return their atoms and their common shape.

    The atoms are points × axes. The shape lets a caller arrange its results as the times were.
    """
    check_one_for_each(axes, times, "time")
    atoms = [
        axis.atoms(axis.numbers(time), strict=strict)
        for axis, time in zip(axes, times, strict=True)
    ]
    try:
        broadcast = np.broadcast_arrays(*atoms)
    except ValueError:
        shapes = " and ".join(str(np.shape(axis_atoms)) for axis_atoms in atoms)
        raise DataError(
            f"Times of shapes {shapes} do not broadcast together. For a grid, use tidy()."
        ) from None
    check_points(broadcast[0].size, "points")
    points = np.stack([axis_atoms.ravel() for axis_atoms in broadcast], axis=1)
    return points, broadcast[0].shape


def with_titles(axes: Sequence[Axis], times: Sequence[Time]) -> tuple[Axis, ...]:
    """Return the axes with the words by which pictures call their times."""
    titles = time_titles(times, [axis.name for axis in axes])
    return tuple(replace(axis, title=title) for axis, title in zip(axes, titles, strict=True))
