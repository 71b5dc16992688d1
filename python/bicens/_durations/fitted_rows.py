"""This module records which rows of the user's table each unit of a fit came from.

A *unit* is one observation of the likelihood: a single time, a pair of times (its *members*), or
several equal rows merged into one. Residuals and adjusted averages need the way back to the rows.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import polars as pl

from bicens._arrays import Floats, Ints
from bicens._formulas.coding import Coding
from bicens._frames.numbering import row_numbers
from bicens._frames.tables import select


@dataclass(frozen=True)
class FittedRows:
    """FittedRows ties a model's units back to the rows of the user's table."""

    numbers: Ints | None
    """Each unit's rows in that table, as members × units, with −1 for a member that has none.

    Where equal rows were merged into units it is 1 × rows. It is then None if those are simply
    the table's rows in order, or if they were merged as a LazyFrame was read.
    """
    units: Ints | None = None
    """The unit of each row, where equal rows were merged."""
    weights: Floats | None = None
    """The weight of each of those rows, unless all are 1."""
    interacting: pl.DataFrame | None = None
    """The columns that enter interactions, with a row for each unit or member.

    When `adjusted` sets x, it needs the original z to recompute a term such as x:z.
    """

    @property
    def table_rows(self) -> Ints | None:
        """Return `numbers` written out in full, or None if the rows are not known."""
        if self.numbers is None and self.units is not None:
            return np.arange(len(self.units))[None]
        return self.numbers

    @classmethod
    def of_members(
        cls, frame: pl.DataFrame, positions: Ints, codings: Sequence[Coding]
    ) -> "FittedRows":
        """Return the record for units that were not merged.

        `positions` is members × units, and holds each member's row in `frame`, or −1 if it has
        none.
        """
        numbers = np.where(positions < 0, -1, row_numbers(positions.clip(0)))
        # A margin that both members share has the first members and then the second ones.
        in_margin = positions.ravel() if len(codings) == 1 else positions[0]
        columns = _interacting_columns(frame, codings)
        return cls(numbers, interacting=None if columns is None else columns[in_margin.clip(0)])

    @classmethod
    def of_merged(
        cls,
        frame: pl.DataFrame,
        positions: Ints,
        units: Ints,
        weights: Floats,
        codings: Sequence[Coding],
    ) -> "FittedRows":
        """Return the record of the rows at these positions, which were merged into `units`."""
        interacting = _interacting_columns(frame, codings)
        if interacting is not None:
            representatives = np.empty(units.max() + 1, np.int64)
            representatives[units] = positions
            by_unit = interacting[representatives]
            # Rows whose terms are equal may differ in a column that a zero has multiplied.
            interacting = by_unit if by_unit[units].equals(interacting[positions]) else None
        numbers = row_numbers(positions)[None]
        own_weights = None if (weights == 1).all() else weights
        are_in_order = np.array_equal(numbers[0], np.arange(len(units)))
        return cls(
            None if are_in_order else _compact(numbers), _compact(units), own_weights, interacting
        )


def _interacting_columns(frame: pl.DataFrame, codings: Sequence[Coding]) -> pl.DataFrame | None:
    """Return the table's columns that a term reads together with others, or None if none is."""
    names: dict[str, None] = {}
    for coding in codings:
        for block in coding.blocks:
            read = dict.fromkeys(name for part in block.parts for name in part.columns)
            if len(read) > 1:
                names |= read
    if not names:
        return None
    return pl.DataFrame(dict(zip(names, select(frame, list(names)), strict=True)))


def _compact(numbers: Ints) -> Ints:
    """Return whole numbers in the narrowest type that holds them, since a fit keeps many."""
    return numbers.astype(np.min_scalar_type(numbers.max()))
