"""This module carries the limits of a censored column to the scale of an outcome made from it."""

from dataclasses import dataclass, replace

import numpy as np
import polars as pl

from bicens._arrays import Floats
from bicens._errors import DataError
from bicens._formulas.coding import Coding
from bicens._formulas.factors import compute
from bicens._frames.rows import Rows
from bicens._limited.regions import ColumnLimits, Regions
from bicens._runtime.options import either


@dataclass(frozen=True, eq=False)
class CensoredOutcome:
    """A CensoredOutcome is a monotone function of a column with limits, such as log(wage)."""

    coding: Coding
    """The coding that computes the outcome from the column."""
    bounds: ColumnLimits
    """The limits of the column, on its raw scale."""
    direction: int
    """The direction is 1 if the outcome rises with the column, and −1 if it falls."""

    @classmethod
    def of(
        cls, outcome: Coding, regressors: Coding, regions: Regions, pilot: Rows
    ) -> "CensoredOutcome":
        """Check that the outcome alone is censored, and find whether it rises with its column.

        The direction is found by raising the column slightly in `pilot`, some uncensored rows.
        """
        (block,) = outcome.blocks
        columns = regions.censored_columns
        if len(columns) != 1 or len(block.parts) != 1 or not block.reads(columns):
            raise DataError(
                f"tobit needs the limits of one column, from which the outcome {block.names[0]!r} "
                f"is computed, but {either('censored=', '--censored')} names {columns}."
            )
        if columns[0] in regressors.columns:
            raise DataError(
                f"The censored column {columns[0]!r} is also among the regressors. tobit handles a "
                "censored outcome only; gmm with a refreshment sample handles both."
            )
        rising = cls(outcome, regions.censored[0], 1)
        values = rising.bounds.read(pilot)[0]
        typical_size = np.abs(values).mean() or 1
        raised = values + 1e-7 * np.maximum(np.abs(values), typical_size)
        changes = rising._evaluate(pilot, raised) - rising._evaluate(pilot, values)
        rises = (changes > 0).any()
        falls = (changes < 0).any()
        if rises == falls:
            raise rising._not_monotone()
        return rising if rises else replace(rising, direction=-1)

    def limits(self, rows: Rows) -> tuple[Floats, Floats]:
        """Return the lower and upper limit of the outcome in each row, on the outcome's scale.

        The rows need not hold the censored column itself.
        """
        ends = []
        for limit, open_end in zip(self.bounds.limits(rows), (-np.inf, np.inf), strict=True):
            transformed = self._evaluate(rows, limit)
            # A limit outside the transform's domain, such as -1 under log, is never reached.
            is_open = np.isinf(limit) | np.isnan(transformed)
            ends.append(np.where(is_open, self.direction * open_end, transformed))
        at_lower, at_upper = ends
        return (at_lower, at_upper) if self.direction == 1 else (at_upper, at_lower)

    def sides(self, rows: Rows) -> Floats:
        """Return 1 where the outcome is at its upper limit, −1 at its lower, and 0 if exact."""
        values, lower, upper = self.bounds.read(rows)
        if self.coding.blocks[0].parts[0].factor.is_code:
            # The pilot rows cannot show that a transform is monotone everywhere.
            outcome = self._evaluate(rows, values)
            lowest, highest = self.limits(rows)
            if ((outcome < lowest) | (outcome > highest)).any():
                raise self._not_monotone()
        column_sides: Floats = np.select([values >= upper, values <= lower], [1.0, -1.0], 0.0)
        return self.direction * column_sides

    def _evaluate(self, rows: Rows, values: Floats) -> Floats:
        """Return the outcome that each row would have if its censored column held these values."""
        (block,) = self.coding.blocks
        column = pl.Series(self.bounds.column, np.ascontiguousarray(values))
        frame = rows.frame.with_columns(column) if rows.frame.width else column.to_frame()
        computed = compute(block.parts[0].factor, replace(rows, frame=frame), self.coding.state)
        outcome: Floats = np.asarray(computed, dtype=float).reshape(len(rows))
        return block.scale * outcome

    def _not_monotone(self) -> DataError:
        """Return the error for an outcome that is not a monotone function of its column."""
        return DataError(
            f"The outcome {self.coding.names[0]!r} must rise, or fall, steadily with "
            f"{self.bounds.column!r}, so that a limit on one is a limit on the other."
        )
