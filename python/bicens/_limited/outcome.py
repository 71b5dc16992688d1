"""The limits of a censored column on the scale of the outcome that is computed from it."""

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
    coding: Coding
    bounds: ColumnLimits
    direction: int
    """1 if the outcome rises with the censored column, and -1 if it falls."""

    @classmethod
    def of(
        cls, outcome: Coding, regressors: Coding, regions: Regions, pilot: Rows
    ) -> "CensoredOutcome":
        """`pilot` holds some rows that are not censored."""
        (block,), columns = outcome.blocks, regions.censored_columns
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
        nudged = values + 1e-7 * np.maximum(np.abs(values), np.abs(values).mean() or 1)
        changes = rising._at(pilot, nudged) - rising._at(pilot, values)
        if (changes > 0).any() == (changes < 0).any():
            raise DataError(rising._not_monotone())
        return rising if (changes > 0).any() else replace(rising, direction=-1)

    def limits(self, rows: Rows) -> tuple[Floats, Floats]:
        """The outcome's lower and upper limit in each row. The column itself is not needed."""
        ends = []
        for limit, open_end in zip(self.bounds.limits(rows), (-np.inf, np.inf), strict=True):
            # A limit outside the transform's domain, such as -1 under log, is never reached.
            end = self._at(rows, limit)
            ends.append(np.where(np.isinf(limit) | np.isnan(end), self.direction * open_end, end))
        return (ends[0], ends[1]) if self.direction == 1 else (ends[1], ends[0])

    def sides(self, rows: Rows) -> Floats:
        """1 where the outcome is at its upper limit, -1 at its lower, and 0 where it is exact."""
        values, lower, upper = self.bounds.read(rows)
        if self.coding.blocks[0].parts[0].factor.is_code:
            outcome, (lowest, highest) = self._at(rows, values), self.limits(rows)
            if ((outcome < lowest) | (outcome > highest)).any():
                raise DataError(self._not_monotone())
        sides: Floats = (values >= upper).astype(float) - (values <= lower)
        return self.direction * sides

    def _at(self, rows: Rows, values: Floats) -> Floats:
        (block,) = self.coding.blocks
        column = pl.Series(self.bounds.column, np.ascontiguousarray(values))
        frame = rows.frame.with_columns(column) if rows.frame.width else column.to_frame()
        computed = compute(block.parts[0].factor, replace(rows, frame=frame), self.coding.state)
        outcome: Floats = np.asarray(computed, dtype=float).reshape(len(rows))
        return block.scale * outcome

    def _not_monotone(self) -> str:
        return (
            f"The outcome {self.coding.names[0]!r} must rise, or fall, steadily with "
            f"{self.bounds.column!r}, so that a limit on one is a limit on the other."
        )
