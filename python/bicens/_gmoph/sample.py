"""The data as the likelihood reads them: equal rows merged, and covariates standardised."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray
from scipy import linalg

from bicens._arrays import Bools, Floats, Ints
from bicens._gmoph.rectangles import Rectangles
from bicens._shared.covariance import Sampling

SHOCKS = ("first", "second", "both")
# Each shock's covariates as terms × rows. Shocks with the same formula hold the same array.
Designs: TypeAlias = tuple[Floats, ...]

_ODD_MULTIPLIER = np.uint64(0x9E3779B97F4A7C15)


@dataclass(frozen=True)
class Sample:
    """Rows in runs that share a rectangle, so that baselines are computed once for each run."""

    rectangles: Rectangles
    run_starts: Ints
    """Where each rectangle's rows begin, and then the number of rows."""
    designs: Designs
    sampling: Sampling

    @classmethod
    def unmerged(cls, rectangles: Rectangles, designs: Designs) -> "Sample":
        rows = len(rectangles)
        return cls(rectangles, np.arange(rows + 1), designs, Sampling.of(rows))

    def __len__(self) -> int:
        return int(self.run_starts[-1])

    @property
    def size(self) -> float:
        return float(self.sampling.weights.sum())

    @property
    def per_weight(self) -> float:
        """How many independent pairs a unit of weight is worth: 1 for frequency weights."""
        return self.size / float(self.sampling.squares.sum())

    def counts(self) -> Floats:
        """How many independent pairs each rectangle's rows are worth."""
        return np.add.reduceat(self.sampling.weights, self.run_starts[:-1]) * self.per_weight

    def by_row(self, by_rectangle: Ints) -> Ints:
        return np.repeat(by_rectangle, np.diff(self.run_starts))

    def thinned(self, stride: int) -> "Sample":
        """Every stride-th row."""
        first_kept = -(-self.run_starts // stride)
        (runs,) = np.nonzero(np.diff(first_kept))
        weights = self.sampling.weights[::stride].copy()
        return Sample(
            self.rectangles.take(runs),
            np.append(first_kept[runs], len(weights)),
            each_distinct(lambda design: design[:, ::stride].copy(), self.designs),
            Sampling(weights, weights),
        )


@dataclass(frozen=True)
class Standardiser:
    """Takes one shock's covariates to mean zero and unit covariance, whatever their units."""

    means: Floats
    matrix: Floats

    @classmethod
    def of(cls, means: Floats, covariance: Floats) -> "Standardiser":
        spread = np.sqrt(np.diag(covariance))
        factor = np.linalg.cholesky(covariance / spread / spread[:, None])
        return cls(means, np.linalg.inv(factor) / spread)

    def apply(self, design: Floats) -> Floats:
        return self.matrix @ (design - self.means[:, None])


def to_user_units(standardisers: Sequence[Standardiser]) -> Floats:
    """The matrix that takes coefficients of standardised covariates to those of the user's."""
    return np.asarray(linalg.block_diag(*(each.matrix.T for each in standardisers)), np.float64)


def each_distinct(function: Callable[[Floats], Floats], designs: Designs) -> Designs:
    results = {id(design): function(design) for design in distinct(designs)}
    return tuple(results[id(design)] for design in designs)


def distinct(designs: Designs) -> list[Floats]:
    return list({id(design): design for design in designs}.values())


def merge(rectangles: Rectangles, designs: Designs, sampling: Sampling) -> Sample:
    """Bring equal rows together by a hash, and merge them. A collision only misses a merger."""
    limits = [*rectangles.left, *rectangles.right]
    others = [column for design in distinct(designs) for column in design]
    if sampling.clusters is not None:
        others.append(sampling.clusters.astype(np.float64))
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
    merged = replace(
        sampling,
        weights=np.add.reduceat(sampling.weights[order], firsts),
        squares=np.add.reduceat(sampling.squares[order], firsts),
        clusters=None if sampling.clusters is None else sampling.clusters[kept],
    )
    return Sample(
        rectangles.take(order[new_run]),
        np.append(np.flatnonzero(new_run[firsts]), len(firsts)),
        each_distinct(lambda design: design.take(kept, axis=1), designs),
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
