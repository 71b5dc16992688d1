"""This module holds the data of the likelihood, with equal rows merged and covariates scaled.

A rectangle is the pair of intervals (left, right] in which a row's two durations lie. A run is a
stretch of consecutive rows that have the same rectangle.
"""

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
    """A PairSample holds the pairs' rectangles, covariates and weights, with the rows in runs.

    Each run's rectangle is stored once, so that its baseline hazards are computed once.
    """

    rectangles: Rectangles
    run_starts: Ints
    """Where each rectangle's rows begin, and then the number of rows."""
    matrices: ModelMatrices
    design: Design

    @classmethod
    def unmerged(cls, rectangles: Rectangles, matrices: ModelMatrices) -> "PairSample":
        """Return the sample of independent rows that each have their own rectangle."""
        n_rows = len(rectangles)
        return cls(rectangles, np.arange(n_rows + 1), matrices, Design.of(n_rows))

    def __len__(self) -> int:
        return int(self.run_starts[-1])

    @property
    def size(self) -> float:
        """Return the total weight of the rows."""
        return float(self.design.weights.sum())

    @property
    def n_events(self) -> float:
        """Return how many durations are known to have ended, with frequency weights as repeats."""
        n_ended = np.isfinite(self.rectangles.right).sum(axis=0)
        return float(self.design.counts @ self.by_row(n_ended))

    @property
    def per_weight(self) -> float:
        """Return the factor that turns a sum of weights into a number of independent pairs."""
        return units_per_weight(self.design)

    def counts(self) -> Floats:
        """Return each run's total weight, rescaled by `per_weight` to a number of pairs."""
        return np.add.reduceat(self.design.weights, self.run_starts[:-1]) * self.per_weight

    def by_row(self, by_rectangle: Ints) -> Ints:
        """Repeat each rectangle's values, along the last axis, for every row of its run."""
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
        """Return the rows with new weights, as if independent.

        Rows of weight zero are left out, since a refit may well make them impossible.
        """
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
    """Apply a function to each shock's matrix, but only once to one that several shocks share."""
    results = {id(matrix): function(matrix) for matrix in distinct(matrices)}
    return tuple(results[id(matrix)] for matrix in matrices)


def distinct(matrices: ModelMatrices) -> list[Floats]:
    """Return the shocks' matrices, with one that several share only once."""
    return list({id(matrix): matrix for matrix in matrices}.values())


def merge(
    rectangles: Rectangles, matrices: ModelMatrices, design: Design
) -> tuple[PairSample, Ints]:
    """Merge equal rows, and return the sample with each original row's position in it."""
    columns = [column for matrix in distinct(matrices) for column in matrix]
    columns += [key.astype(np.float64) for key in design.keys]
    runs, first_of_runs = merge_rows(len(rectangles), [*rectangles.left, *rectangles.right])
    merged_rows, first_rows = merge_rows(len(rectangles), columns, within=runs)
    sample = PairSample(
        rectangles.take(first_of_runs),
        np.append(0, np.cumsum(np.bincount(runs[first_rows]))),
        each_distinct(lambda matrix: matrix.take(first_rows, axis=1), matrices),
        design.merged(merged_rows, first_rows),
    )
    return sample, merged_rows
