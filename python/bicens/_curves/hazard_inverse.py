"""The inverse of the information in the hazards of one axis.

The information is Σ curvature × a aᵀ over the rows that end, where a marks the hazards
first ≤ j < end that a row holds. It is block diagonal: a *block* is a run of hazards that such rows
link together. Right-censored times link none, and partly exact ones can link thousands.
"""

from collections.abc import Iterator
from functools import cached_property

import numpy as np
from scipy import linalg, sparse

from bicens._arrays import Floats, Ints
from bicens._curves.joint_information import check_work, ill_conditioned
from bicens._curves.maximisers import MOST_IN_A_MATRIX
from bicens._curves.running_sums import covering_sums, tally

# The inverse is written out if it has no more entries than this, or than this for each hazard.
_FEW_ENTRIES = 1_000_000
_FEW_FOR_EACH = 20
# Conjugate gradients stop at this relative residual. A few dozen iterations are usual.
_RESIDUAL = 1e-11
# A variance's error is the square of the residual, so it can stop sooner.
_RESIDUAL_FOR_A_VARIANCE = 1e-7
_MOST_ITERATIONS = 5_000
# Systems solved by conjugate gradients × the rows that link hazards: a few minutes.
_MOST_WORK = 5e8


class HazardInverse:
    """Solves systems in the information: by its inverse if that is small, or else iteratively."""

    def __init__(self, first: Ints, end: Ints, curvatures: Floats, size: int) -> None:
        is_single = end - first == 1
        self._size = size
        self._diagonal = tally(first[is_single], curvatures[is_single], size)
        """What the rows that hold a single hazard add. The other rows are the *links*."""
        pairs, place = np.unique(
            first[~is_single] * (size + 1) + end[~is_single], return_inverse=True
        )
        self._first, self._end = np.divmod(pairs, size + 1)
        self._curvatures = tally(place, curvatures[~is_single], len(pairs))

    @cached_property
    def diagonal(self) -> Floats | None:
        """The inverse's diagonal if it has nothing else, and otherwise None."""
        return None if len(self._first) else 1 / self._diagonal

    @cached_property
    def is_written_out(self) -> bool:
        """Whether the inverse is small enough to keep, so that a solve costs one product."""
        entries = (np.diff(self._cuts) ** 2).sum()
        return bool(entries <= max(_FEW_ENTRIES, _FEW_FOR_EACH * self._size))

    def solve(self, targets: Floats) -> Floats:
        """Return the inverse times a matrix of hazards × columns."""
        if self.is_written_out:
            return np.asarray(self._matrix @ targets)
        solutions = np.empty(targets.shape)
        for column, target in enumerate(targets.T):
            solutions[:, column] = self._conjugate_gradients(target, _RESIDUAL)
        return solutions

    def check_solves(self, count: int) -> None:
        """Refuse more systems than can be solved in a few minutes."""
        if not self.is_written_out:
            check_work(count, len(self._first) + self._size, _MOST_WORK)

    def running_variances(self, steps: Ints) -> Floats:
        """Return the variance of the sum of the first k hazards, for each k in `steps`."""
        widest = np.diff(self._cuts).max(initial=0)
        # Inverting the widest block costs about as much as this many iterative solves.
        worth = widest**3 / (5_000 * (len(self._first) + self._size + 1))
        if self.is_written_out or (widest <= MOST_IN_A_MATRIX and len(steps) > worth):
            growth = self._single_variances()
            for low, inverse in self._block_inverses():
                growth[low : low + len(inverse)] = (
                    2 * np.tril(inverse).sum(axis=1) - inverse.diagonal()
                )
            variances: Floats = np.append(0.0, np.cumsum(growth))[steps]
            return variances
        self.check_solves(len(steps))
        variances = np.empty(len(steps))
        for at, step in enumerate(steps):
            is_summed = (np.arange(self._size) < step).astype(np.float64)
            variances[at] = is_summed @ self._conjugate_gradients(
                is_summed, _RESIDUAL_FOR_A_VARIANCE
            )
        return variances

    @cached_property
    def _cuts(self) -> Ints:
        """The limits of the blocks: the places that no link spans."""
        starting = np.bincount(self._first + 1, minlength=self._size + 1)
        ending = np.bincount(self._end, minlength=self._size + 1)
        return np.flatnonzero(np.cumsum(starting - ending) == 0)

    def _single_variances(self) -> Floats:
        """Return the inverse's diagonal in the blocks of one hazard, and 0 in the others."""
        variances = np.zeros(self._size)
        single = self._cuts[:-1][np.diff(self._cuts) == 1]
        variances[single] = 1 / self._diagonal[single]
        return variances

    def _block_inverses(self) -> Iterator[tuple[int, Floats]]:
        """Yield the first hazard and the inverse of each block of several hazards."""
        links = np.searchsorted(self._first, self._cuts)
        for block in np.flatnonzero(np.diff(self._cuts) > 1):
            low, high = self._cuts[block : block + 2]
            own = slice(links[block], links[block + 1])
            # The entry (j, k), for j ≤ k, sums the links that start by j and end after k.
            matrix = np.zeros((high - low, high - low))
            matrix[self._first[own] - low, self._end[own] - low - 1] = self._curvatures[own]
            np.cumsum(matrix, axis=0, out=matrix)
            np.cumsum(matrix[:, ::-1], axis=1, out=matrix[:, ::-1])
            matrix[np.diag_indices_from(matrix)] += self._diagonal[low:high]
            # In the transpose, which LAPACK can overwrite, those entries are the lower triangle.
            factor, failure = linalg.lapack.dpotrf(matrix.T, lower=True, overwrite_a=True)
            if failure:
                raise ill_conditioned()
            lower, _ = linalg.lapack.dpotri(factor, lower=True, overwrite_c=True)
            lower += np.tril(lower, -1).T
            yield int(low), lower

    @cached_property
    def _matrix(self) -> sparse.csr_array:
        rows = [np.arange(self._size)]
        columns = [np.arange(self._size)]
        values = [self._single_variances()]
        for low, inverse in self._block_inverses():
            row, column = np.indices(inverse.shape).reshape(2, -1) + low
            rows.append(row)
            columns.append(column)
            values.append(inverse.ravel())
        entries = (np.concatenate(values), (np.concatenate(rows), np.concatenate(columns)))
        return sparse.csr_array(entries, shape=(self._size, self._size))

    @cached_property
    def _preconditioner(self) -> Floats:
        """The reciprocal of the information's diagonal."""
        linked = covering_sums(self._first, self._end, self._curvatures, self._size)
        return 1 / (self._diagonal + linked)

    def _times(self, hazards: Floats) -> Floats:
        """Return the information times a vector, through running sums."""
        running = np.append(0.0, np.cumsum(hazards))
        pulls = self._curvatures * (running[self._end] - running[self._first])
        changes = tally(self._first, pulls, self._size) - tally(self._end, pulls, self._size)
        return self._diagonal * hazards + np.cumsum(changes)

    def _conjugate_gradients(self, target: Floats, tolerance: float) -> Floats:
        """Solve one system. The iterations grow only as the share of exact times shrinks."""
        solution = np.zeros(self._size)
        residual = target.copy()
        direction = self._preconditioner * residual
        error = residual @ direction
        enough = tolerance**2 * error
        for _ in range(_MOST_ITERATIONS):
            if np.isnan(error):
                return np.full(self._size, np.nan)
            if error <= enough:
                return solution
            product = self._times(direction)
            length = error / (direction @ product)
            solution += length * direction
            residual -= length * product
            scaled = self._preconditioner * residual
            previous_error = error
            error = residual @ scaled
            direction = scaled + error / previous_error * direction
        raise ill_conditioned()
