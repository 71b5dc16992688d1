"""The asymptotic covariance from the observed information, on one axis.

The parameters are the regions' cumulative hazards λ, so that S = exp(−Σ λ). Delayed entry then
adds nothing to the information, and regions are linked only by rows that hold several. With exact
and right-censored times it is diagonal, and gives Greenwood's formula at any size.
"""

from itertools import pairwise

import numpy as np
from scipy import sparse

from bicens._arrays import Floats, Ints
from bicens._curves.joint_information import check_work
from bicens._curves.maximisers import Maximisers, check_matrix
from bicens._curves.orthants import Function, blocks, upper_corners
from bicens._curves.risk import first_unwatched_atom
from bicens._runtime.native import Spans
from bicens._sample.design import Design

# Rows × points, with sampling weights: about a minute.
_MOST_WORK = 2e9


class HazardInformation:
    """A point's *step* is the number of regions that end at or before it."""

    def __init__(self, maximisers: Maximisers) -> None:
        sample, starts = maximisers.sample, maximisers.regions[:, 0, 0]
        self._sample, self._starts = sample, starts
        self._design = Design(sample.counts, sample.weights)
        self._corners = upper_corners(maximisers.regions)[:, 0]
        self._survival = np.append(np.cumsum(maximisers.masses[::-1])[::-1], 0.0)
        # The last region with mass takes all that is left, and so has no parameter.
        self._size = int(np.count_nonzero(self._survival)) - 1
        self._first, self._end = np.minimum(
            np.searchsorted(starts, sample.rows[:, 0].T), self._size + 1
        )
        self._entered = np.searchsorted(starts, 0 if sample.entry is None else sample.entry)
        ends = self._end <= self._size
        inside = maximisers.row_sums(maximisers.masses)
        # 1 / (exp(Σ λ) − 1), over the regions in a row.
        self._odds = np.where(ends, self._survival[self._end] / inside, 0.0)
        curvatures = self._design.weights * self._odds * (1 + self._odds)
        self._inverse = _invert(self._first[ends], self._end[ends], curvatures[ends], self._size)

    def variances(self, points: Ints, of: Function) -> Floats:
        steps, place = np.unique(self._steps(points), return_inverse=True)
        if np.ptp(self._sample.weights) > 0:
            check_work(len(steps), len(self._first), _MOST_WORK)
            parts = blocks(len(steps), len(self._first))
            sandwich = [(self._influence(steps[part]) ** 2).sum(axis=0) for part in parts]
            return np.concatenate(sandwich or [np.empty(0)])[place]
        growth = 2 * sparse.tril(self._inverse).sum(axis=1) - self._inverse.diagonal()
        of_hazard = np.concatenate([[0.0], np.cumsum(growth), [0.0]])
        variances: Floats = self._sample.weights[0] * self._survival[steps] ** 2 * of_hazard[steps]
        return variances[place]

    def covariance(self, points: Ints, of: Function) -> Floats:
        return self._covariance(self._steps(points))

    def mass_covariance(self, regions: Spans) -> Floats:
        before = np.searchsorted(self._starts, regions[:, 0, 0])
        after = np.searchsorted(self._starts, regions[:, 0, 1])
        steps, (before, after) = _shared_steps(np.minimum([before, after], self._size + 1))
        survival = self._covariance(steps)
        across = survival[before] - survival[after]
        covariance: Floats = across[:, before] - across[:, after]
        if (unwatched := first_unwatched_atom(self._sample)) is not None:
            later = regions[:, 0, 1] > unwatched
            covariance[later], covariance[:, later] = np.nan, np.nan
        return covariance

    def influences(self, gradients: Floats) -> Floats:
        """Rows × functions: how far a unit of weight moves each, from regions × derivatives."""
        # Σ gradient × mass is also Σ (rise in the gradient) × survival.
        rises = (
            np.diff(gradients[: self._size + 1], axis=0) * self._survival[1 : self._size + 1, None]
        )
        slopes = np.cumsum(rises[::-1], axis=0)[::-1]
        influences: Floats = self._scores(1.0) @ _running(self._inverse @ -slopes)
        return influences

    def changes(self, weights: sparse.csr_array, points: Ints) -> Floats:
        """How far each column of `weights`, added to the rows', moves the survival at points."""
        steps = self._steps(points)
        moved = _running(self._inverse @ _in_hazards((self._scores(1.0).T @ weights).toarray()))
        changes: Floats = -moved[steps].T * self._survival[steps]
        return changes

    def _steps(self, points: Ints) -> Ints:
        return np.minimum(np.searchsorted(self._corners, points[:, 0], "right"), self._size + 1)

    def _slopes(self, steps: Ints) -> Floats:
        """Minus the derivatives of the survival at each step, as hazards × steps."""
        slopes: Floats = (np.arange(self._size)[:, None] < steps) * self._survival[steps]
        return slopes

    def _covariance(self, steps: Ints) -> Floats:
        check_matrix(len(steps), "points")
        check_work(len(steps), len(self._first), _MOST_WORK)
        covariance = np.empty((len(steps), len(steps)))
        for part in blocks(len(steps), len(self._first)):
            solved = self._inverse @ self._slopes(steps[part])
            if np.ptp(self._sample.weights) > 0:
                at_steps = self._scores().T @ self._influence(steps[part])
                solved = self._inverse @ _in_hazards(at_steps)
            else:
                solved = solved * self._sample.weights[0]
            covariance[:, part] = _running(solved)[steps] * self._survival[steps, None]
        return covariance

    def _influence(self, steps: Ints) -> Floats:
        """Rows × steps, scaled so that its cross-product is the sandwich covariance."""
        influence: Floats = self._scores() @ _running(self._inverse @ self._slopes(steps))
        return influence

    def _scores(self, factor: float | None = None) -> sparse.csr_array:
        """Each row's score in the running sums of the hazards, by default × weight × √count."""
        scale = (
            np.sqrt(self._design.squares) if factor is None else np.full(len(self._odds), factor)
        )
        rows = np.tile(np.arange(len(scale)), 3)
        steps = np.concatenate([np.broadcast_to(self._entered, len(scale)), self._first, self._end])
        values = np.concatenate([scale, -scale * (1 + self._odds), scale * self._odds])
        return sparse.csr_array((values, (rows, steps)), shape=(len(scale), self._size + 2))


def _in_hazards(at_steps: Floats) -> Floats:
    """Scores in the running sums of the hazards, as scores in the hazards."""
    return np.cumsum(at_steps[::-1], axis=0)[::-1][1:-1]


def _running(by_hazard: Floats) -> Floats:
    """Sums over the hazards before each step."""
    zero = np.zeros((1, by_hazard.shape[1]))
    return np.cumsum(np.concatenate([zero, by_hazard, zero]), axis=0)


def _shared_steps(pairs: Ints) -> tuple[Ints, Ints]:
    steps, place = np.unique(pairs, return_inverse=True)
    return steps, place.reshape(pairs.shape)


def _invert(first: Ints, end: Ints, curvatures: Floats, size: int) -> sparse.csr_array:
    """The inverse of Σ curvature × a aᵀ, where a marks first ≤ j < end. It is block diagonal."""
    spanning = np.bincount(first + 1, minlength=size + 1) - np.bincount(end, minlength=size + 1)
    cuts = np.flatnonzero(np.cumsum(spanning) == 0)
    single = cuts[:-1][np.diff(cuts) == 1]
    rows, columns = [single], [single]
    values = [1 / np.bincount(first, curvatures, size)[single]]
    order = np.argsort(first)
    block_rows = np.searchsorted(first[order], cuts)
    for (low, high), (start, stop) in zip(pairwise(cuts), pairwise(block_rows), strict=True):
        if high - low > 1:
            check_matrix(int(high - low))
            own = order[start:stop]
            corners = np.zeros((high - low, high - low))
            np.add.at(corners, (first[own] - low, end[own] - low - 1), curvatures[own])
            upper = np.triu(np.cumsum(np.cumsum(corners, axis=0)[:, ::-1], axis=1)[:, ::-1])
            values.append(np.linalg.inv(upper + np.triu(upper, 1).T).ravel())
            row, column = np.indices(upper.shape).reshape(2, -1) + low
            rows.append(row)
            columns.append(column)
    entries = (np.concatenate(values), (np.concatenate(rows), np.concatenate(columns)))
    return sparse.csr_array(entries, shape=(size, size))
