"""The data as the likelihood reads them: equal rows merged, and covariates standardised."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np

from bicens._arrays import Floats, Ints
from bicens._durations.rectangles import Rectangles
from bicens._durations.sample import units_per_weight
from bicens._sample.design import Design
from bicens._sample.merging import merge_rows

SHOCKS = ("first", "second", "both")
# Each shock's covariates as terms × rows. Shocks with the same formula hold the same array.
ModelMatrices: TypeAlias = tuple[Floats, ...]


@dataclass(frozen=True)
class PairSample:
    """Rows in runs that share a rectangle, so that baselines are computed once for each run."""

    rectangles: Rectangles
    run_starts: Ints
    """Where each rectangle's rows begin, and then the number of rows."""
    matrices: ModelMatrices
    design: Design

    @classmethod
    def unmerged(cls, rectangles: Rectangles, matrices: ModelMatrices) -> "PairSample":
        rows = len(rectangles)
        return cls(rectangles, np.arange(rows + 1), matrices, Design.of(rows))

    def __len__(self) -> int:
        return int(self.run_starts[-1])

    @property
    def size(self) -> float:
        return float(self.design.weights.sum())

    @property
    def per_weight(self) -> float:
        """How many independent pairs a unit of weight is worth: 1 for frequency weights."""
        return units_per_weight(self.design)

    def counts(self) -> Floats:
        """How many independent pairs each rectangle's rows are worth."""
        return np.add.reduceat(self.design.weights, self.run_starts[:-1]) * self.per_weight

    def by_row(self, by_rectangle: Ints) -> Ints:
        return np.repeat(by_rectangle, np.diff(self.run_starts), axis=-1)

    def take(self, rows: slice) -> "PairSample":
        """Return a stretch of consecutive rows, with the rectangles that they have."""
        starts = self.run_starts.clip(rows.start, rows.stop) - rows.start
        (runs,) = np.nonzero(np.diff(starts))
        return PairSample(
            self.rectangles.take(runs),
            np.append(starts[runs], starts[-1]),
            each_distinct(lambda matrix: matrix[:, rows], self.matrices),
            self.design.take(rows),
        )

    def reweighted(self, weights: Floats) -> "PairSample":
        """Without the rows of weight zero, which a refit may well make impossible."""
        (kept,) = np.nonzero(weights)
        starts = np.searchsorted(kept, self.run_starts)
        (runs,) = np.nonzero(np.diff(starts))
        return PairSample(
            self.rectangles.take(runs),
            np.append(starts[runs], len(kept)),
            each_distinct(lambda matrix: matrix.take(kept, axis=1), self.matrices),
            Design(weights[kept]),
        )


def each_distinct(function: Callable[[Floats], Floats], matrices: ModelMatrices) -> ModelMatrices:
    results = {id(matrix): function(matrix) for matrix in distinct(matrices)}
    return tuple(results[id(matrix)] for matrix in matrices)


def distinct(matrices: ModelMatrices) -> list[Floats]:
    return list({id(matrix): matrix for matrix in matrices}.values())


def merge(rectangles: Rectangles, matrices: ModelMatrices, design: Design) -> PairSample:
    columns = [column for matrix in distinct(matrices) for column in matrix]
    columns += [key.astype(np.float64) for key in design.keys]
    runs, run_rows = merge_rows(len(rectangles), [*rectangles.left, *rectangles.right])
    codes, first = merge_rows(len(rectangles), columns, within=runs)
    return PairSample(
        rectangles.take(run_rows),
        np.append(0, np.cumsum(np.bincount(runs[first]))),
        each_distinct(lambda matrix: matrix.take(first, axis=1), matrices),
        design.merged(codes, first),
    )
