"""This module inverts the information in the hazards of one time.

The information is Σ curvature × a aᵀ over the rows with an event, where a marks the hazards
first ≤ j < end that a row holds. A row that holds several hazards is a *link*. The matrix is block
diagonal, and a *block* is a run of hazards that links join together. Right-censored times join
none, and partly exact ones can join thousands.

The hazards are the increments of the cumulative hazard, in order of time. A row *holds* those that
lie inside its censoring interval. Its *curvature* is minus the second derivative of its weighted
log-likelihood in the sum of those hazards.
"""

from collections.abc import Iterator
from functools import cached_property

import numpy as np
from scipy import linalg, sparse

from bicens._arrays import Floats, Ints
from bicens._curves.joint_information import check_work, ill_conditioned
from bicens._curves.maximisers import MOST_IN_A_MATRIX
from bicens._curves.running_sums import covering_sums, sums_by_step

# An inverse with at most this many entries is small enough to store.
_FEW_ENTRIES = 1_000_000
# A larger inverse is stored too, if it has at most this many entries for each hazard.
_FEW_ENTRIES_PER_HAZARD = 20
# Conjugate gradients stop at this relative residual. A few dozen iterations are usual.
_RESIDUAL = 1e-11
# A variance's error is the square of the residual, so its solve can stop sooner.
_RESIDUAL_FOR_A_VARIANCE = 1e-7
# A system that needs more iterations than this is reported as ill-conditioned.
_MOST_ITERATIONS = 5_000
# This bounds systems × (links + hazards), so that conjugate gradients take a few minutes at most.
_MOST_WORK = 5e8
# Inverting a block of n hazards costs as much as n³ / (this × (links + hazards)) iterative solves.
_COST_OF_A_SOLVE = 5_000


class HazardInverse:
    """A HazardInverse solves linear systems in the information.

    It stores the inverse if that is small, and otherwise uses conjugate gradients.
    """

    def __init__(self, first: Ints, end: Ints, curvatures: Floats, n_hazards: int) -> None:
        """Sum the rows' curvatures by the run of hazards, first ≤ j < end, that each holds."""
        is_link = end - first != 1
        self._n_hazards = n_hazards
        self._single_curvatures = sums_by_step(first[~is_link], curvatures[~is_link], n_hazards)
        """For each hazard, this is what the rows that hold it alone add to the diagonal."""
        # Equal links are merged, and sorted by their first hazard.
        keys = first[is_link] * (n_hazards + 1) + end[is_link]
        keys, link_of_row = np.unique(keys, return_inverse=True)
        self._link_first, self._link_end = np.divmod(keys, n_hazards + 1)
        self._link_curvatures = sums_by_step(link_of_row, curvatures[is_link], len(keys))
        self._n_links = len(keys)

    @cached_property
    def diagonal(self) -> Floats | None:
        """Return the inverse's diagonal if the information is diagonal, and otherwise None."""
        return None if self._n_links else 1 / self._single_curvatures

    @cached_property
    def is_explicit(self) -> bool:
        """Say whether the inverse is small enough to store, so that a solve costs one product."""
        n_entries = (np.diff(self._block_edges) ** 2).sum()
        return bool(n_entries <= max(_FEW_ENTRIES, _FEW_ENTRIES_PER_HAZARD * self._n_hazards))

    def solve(self, targets: Floats) -> Floats:
        """Return the inverse information times a matrix of hazards × columns."""
        if self.is_explicit:
            return np.asarray(self._explicit_inverse @ targets)
        solutions = np.empty(targets.shape)
        for column, target in enumerate(targets.T):
            solutions[:, column] = self._conjugate_gradients(target, _RESIDUAL)
        return solutions

    def check_solves(self, count: int) -> None:
        """Raise a DataError if solving `count` linear systems would take over a few minutes."""
        if not self.is_explicit:
            check_work(count, self._n_links + self._n_hazards, _MOST_WORK)

    def running_variances(self, steps: Ints) -> Floats:
        """Return the variance of the sum of the first k hazards, for each k in `steps`.

        It is cᵀ I⁻¹ c, where c marks those hazards. It comes from the blocks' inverses or from
        one iterative solve for each step, whichever is cheaper.
        """
        widest = np.diff(self._block_edges).max(initial=0)
        break_even = widest**3 / (_COST_OF_A_SOLVE * (self._n_links + self._n_hazards + 1))
        if self.is_explicit or (widest <= MOST_IN_A_MATRIX and len(steps) > break_even):
            # Each hazard adds its own variance, and twice its covariance with the earlier ones.
            increments = self._unlinked_variances()
            for start, inverse in self._block_inverses():
                block = slice(start, start + len(inverse))
                increments[block] = 2 * np.tril(inverse).sum(axis=1) - inverse.diagonal()
            variances: Floats = np.append(0.0, np.cumsum(increments))[steps]
            return variances
        self.check_solves(len(steps))
        variances = np.empty(len(steps))
        for index, step in enumerate(steps):
            is_summed = (np.arange(self._n_hazards) < step).astype(np.float64)
            solution = self._conjugate_gradients(is_summed, _RESIDUAL_FOR_A_VARIANCE)
            variances[index] = is_summed @ solution
        return variances

    @cached_property
    def _block_edges(self) -> Ints:
        """Return the first hazard of each block, and last the number of hazards.

        The edge k lies just before the hazard k, and a link crosses it if first < k < end.
        """
        n_opening = np.bincount(self._link_first + 1, minlength=self._n_hazards + 1)
        n_closing = np.bincount(self._link_end, minlength=self._n_hazards + 1)
        n_crossing = np.cumsum(n_opening - n_closing)
        return np.flatnonzero(n_crossing == 0)

    def _unlinked_variances(self) -> Floats:
        """Return the inverse's diagonal in the blocks of one hazard, and 0 in the others."""
        variances = np.zeros(self._n_hazards)
        unlinked = self._block_edges[:-1][np.diff(self._block_edges) == 1]
        variances[unlinked] = 1 / self._single_curvatures[unlinked]
        return variances

    def _block_inverses(self) -> Iterator[tuple[int, Floats]]:
        """Yield the first hazard and the dense inverse of each block of several hazards."""
        link_edges = np.searchsorted(self._link_first, self._block_edges)
        for block in np.flatnonzero(np.diff(self._block_edges) > 1):
            start, stop = self._block_edges[block : block + 2]
            links = slice(link_edges[block], link_edges[block + 1])
            first_hazards = self._link_first[links] - start
            last_hazards = self._link_end[links] - start - 1
            # The entry (j, k), for j ≤ k, sums the links that start by j and end after k.
            information = np.zeros((stop - start, stop - start))
            information[first_hazards, last_hazards] = self._link_curvatures[links]
            np.cumsum(information, axis=0, out=information)
            np.cumsum(information[:, ::-1], axis=1, out=information[:, ::-1])
            information[np.diag_indices_from(information)] += self._single_curvatures[start:stop]
            # In the transpose, which LAPACK can overwrite, those entries are the lower triangle.
            cholesky, failure = linalg.lapack.dpotrf(information.T, lower=True, overwrite_a=True)
            if failure:
                raise ill_conditioned()
            inverse, _ = linalg.lapack.dpotri(cholesky, lower=True, overwrite_c=True)
            # LAPACK fills only the lower triangle of the inverse.
            inverse += np.tril(inverse, -1).T
            yield int(start), inverse

    @cached_property
    def _explicit_inverse(self) -> sparse.csr_array:
        """Return the whole inverse as a sparse matrix, hazards × hazards."""
        rows = [np.arange(self._n_hazards)]
        columns = [np.arange(self._n_hazards)]
        values = [self._unlinked_variances()]
        for start, inverse in self._block_inverses():
            block_rows, block_columns = np.indices(inverse.shape).reshape(2, -1) + start
            rows.append(block_rows)
            columns.append(block_columns)
            values.append(inverse.ravel())
        cells = (np.concatenate(rows), np.concatenate(columns))
        shape = (self._n_hazards, self._n_hazards)
        return sparse.csr_array((np.concatenate(values), cells), shape=shape)

    @cached_property
    def _preconditioner(self) -> Floats:
        """Return Jacobi's preconditioner, which is the reciprocal of the information's diagonal."""
        of_links = covering_sums(
            self._link_first, self._link_end, self._link_curvatures, self._n_hazards
        )
        return 1 / (self._single_curvatures + of_links)

    def _multiply(self, vector: Floats) -> Floats:
        """Return the information times a vector, in one pass over the links and the hazards."""
        running = np.append(0.0, np.cumsum(vector))
        # Each link adds curvature × (a · vector) to all of its hazards.
        by_link = self._link_curvatures * (running[self._link_end] - running[self._link_first])
        opening = sums_by_step(self._link_first, by_link, self._n_hazards)
        closing = sums_by_step(self._link_end, by_link, self._n_hazards)
        return self._single_curvatures * vector + np.cumsum(opening - closing)

    def _conjugate_gradients(self, target: Floats, tolerance: float) -> Floats:
        """Solve information × solution = target by preconditioned conjugate gradients.

        `tolerance` bounds the relative residual, and a target with NaN gives NaN. The number of
        iterations grows only as the share of exact times shrinks.
        """
        solution = np.zeros(self._n_hazards)
        residual = target.copy()
        direction = self._preconditioner * residual
        squared_norm = residual @ direction
        small_enough = tolerance**2 * squared_norm
        for _ in range(_MOST_ITERATIONS):
            if np.isnan(squared_norm):
                return np.full(self._n_hazards, np.nan)
            if squared_norm <= small_enough:
                return solution
            product = self._multiply(direction)
            step_length = squared_norm / (direction @ product)
            solution += step_length * direction
            residual -= step_length * product
            preconditioned = self._preconditioner * residual
            previous_norm = squared_norm
            squared_norm = residual @ preconditioned
            direction = preconditioned + squared_norm / previous_norm * direction
        raise ill_conditioned()
