"""The data as the likelihood reads them: equal rows merged, and covariates standardised."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np

from bicens._arrays import Floats, Ints
from bicens._durations.rectangles import Rectangles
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
        return self.size / float(self.design.squares.sum())

    def counts(self) -> Floats:
        """How many independent pairs each rectangle's rows are worth."""
        return np.add.reduceat(self.design.weights, self.run_starts[:-1]) * self.per_weight

    def by_row(self, by_rectangle: Ints) -> Ints:
        return np.repeat(by_rectangle, np.diff(self.run_starts))

    def thinned(self, stride: int) -> "PairSample":
        """Every stride-th row."""
        first_kept = -(-self.run_starts // stride)
        (runs,) = np.nonzero(np.diff(first_kept))
        weights = self.design.weights[::stride].copy()
        return PairSample(
            self.rectangles.take(runs),
            np.append(first_kept[runs], len(weights)),
            each_distinct(lambda matrix: matrix[:, ::stride].copy(), self.matrices),
            Design(weights),
        )


def each_distinct(function: Callable[[Floats], Floats], matrices: ModelMatrices) -> ModelMatrices:
    results = {id(matrix): function(matrix) for matrix in distinct(matrices)}
    return tuple(results[id(matrix)] for matrix in matrices)


def distinct(matrices: ModelMatrices) -> list[Floats]:
    return list({id(matrix): matrix for matrix in matrices}.values())


def merge(rectangles: Rectangles, matrices: ModelMatrices, design: Design) -> PairSample:
    columns = [column for matrix in distinct(matrices) for column in matrix]
    if design.clusters is not None:
        columns.append(design.clusters.astype(np.float64))
    runs, run_rows = merge_rows(len(rectangles), [*rectangles.left, *rectangles.right])
    codes, first = merge_rows(len(rectangles), columns, within=runs)
    weights, squares = (np.bincount(codes, each) for each in (design.weights, design.squares))
    return PairSample(
        rectangles.take(run_rows),
        np.append(0, np.cumsum(np.bincount(runs[first]))),
        each_distinct(lambda matrix: matrix.take(first, axis=1), matrices),
        Design.of_sums(weights.astype(float), squares.astype(float), design.take(first).clusters),
    )
