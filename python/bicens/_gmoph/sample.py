"""The data as the likelihood reads them: equal rows merged, and covariates standardised."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray

from bicens._arrays import Bools, Floats, Ints
from bicens._durations.rectangles import Rectangles
from bicens._sample.design import Design

SHOCKS = ("first", "second", "both")
# Each shock's covariates as terms × rows. Shocks with the same formula hold the same array.
ModelMatrices: TypeAlias = tuple[Floats, ...]

_ODD_MULTIPLIER = np.uint64(0x9E3779B97F4A7C15)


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
    """Bring equal rows together by a hash, and merge them. A collision only misses a merger."""
    limits = [*rectangles.left, *rectangles.right]
    others = [column for matrix in distinct(matrices) for column in matrix]
    if design.clusters is not None:
        others.append(design.clusters.astype(np.float64))
    rows, half = len(rectangles), np.uint64(32)
    keys = (_hash(limits, rows) >> half << half) | (_hash(others, rows) >> half)
    order = np.argsort(keys)
    new_run = _changes(column[order] for column in limits)
    new_row = new_run | _changes([keys[order]])
    (suspects,) = np.nonzero(~new_row)
    here, before = order[suspects], order[suspects - 1]
    for column in others:
        new_row[suspects[column[here] != column[before]]] = True

    (firsts,) = np.nonzero(new_row)
    kept = order[firsts]
    sums = (np.add.reduceat(each[order], firsts) for each in (design.weights, design.squares))
    clusters = None if design.clusters is None else design.clusters[kept]
    merged = Design.of_sums(next(sums), next(sums), clusters)
    return PairSample(
        rectangles.take(order[new_run]),
        np.append(np.flatnonzero(new_run[firsts]), len(firsts)),
        each_distinct(lambda matrix: matrix.take(kept, axis=1), matrices),
        merged,
    )


def _hash(columns: Sequence[Floats], rows: int) -> NDArray[np.uint64]:
    mixed = np.zeros(rows, np.uint64)
    for column in columns:
        mixed ^= (column + 0.0).view(np.uint64)  # adding 0 turns −0 into 0
        mixed ^= mixed >> np.uint64(32)
        mixed *= _ODD_MULTIPLIER
    return mixed


def _changes(columns: Iterable[Floats | NDArray[np.uint64]]) -> Bools:
    """Whether each row differs from the one before it."""
    differs = np.any([column[1:] != column[:-1] for column in columns], axis=0)
    return np.append(True, differs)
