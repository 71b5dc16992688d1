"""Log-rank and Wilcoxon scores of one censored time, from the fit of all groups together.

The fit's regions are numbered, and S[j] is the mass of region j and all later ones. Each kind of
score is a direction φ in which S could move. A row that holds the regions from l to before r, and
enters before region e, has the score (φ[l] − φ[r]) / (S[l] − S[r]) − φ[e] / S[e].
"""

from dataclasses import dataclass
from functools import partial
from typing import Literal, TypeAlias

import numpy as np
from scipy import sparse
from scipy.linalg import solve_banded
from scipy.sparse.linalg import LinearOperator, cg

from bicens._arrays import Floats, Ints
from bicens._curves.distribution import Distribution
from bicens._errors import ConvergenceWarning, warn
from bicens._times.intervals import Intervals

Kind: TypeAlias = Literal["logrank", "wilcoxon"]

# Keeps the band invertible where delayed entry leaves a mass undetermined.
_RIDGE = 1e-12


@dataclass(frozen=True)
class Scores:
    kind: Kind
    survival: Floats
    left: Ints
    right: Ints
    entry: Ints

    @classmethod
    def of(cls, kind: Kind, pooled: Distribution, time: Intervals) -> "Scores":
        starts = pooled.estimate.regions[:, 0, 0]
        order = np.argsort(starts)
        survival = np.append(np.cumsum(pooled.estimate.masses[order][::-1])[::-1], 0.0)
        survival /= survival[0]
        return cls(kind, survival, *np.searchsorted(starts[order], _atoms(pooled, time)))

    def values(self) -> Floats:
        """Each row's score, which is high if its event is early."""
        return self.along(self._direction()[:, None], slice(None))[:, 0]

    def along(self, directions: Floats, rows: slice) -> Floats:
        """Rows × directions: the slopes of these rows' log-likelihoods."""
        left, right, entry = self.left[rows], self.right[rows], self.entry[rows]
        survival = self.survival[:, None]
        event = (directions[left] - directions[right]) / (survival[left] - survival[right])
        slopes: Floats = event - directions[entry] / survival[entry]
        return slopes

    def adjustments(self, weights: Floats, groups: Ints) -> Floats:
        """S × groups. A row's slope along a column is how it moves that group's sum by the fit."""
        left, right, entry, size = self.left, self.right, self.entry, len(self.survival)
        chances, seen = self.survival[left] - self.survival[right], self.survival[entry]
        count, direction = int(groups.max()) + 1, self._direction()

        def gradients(event: Floats, entering: Floats) -> Floats:
            places = np.concatenate([left, right, entry]) * count + np.tile(groups, 3)
            terms = np.concatenate([event / chances, -event / chances, -entering / seen])
            return np.bincount(places, terms, size * count).reshape(size, count).astype(np.float64)

        slopes = self._through_direction(gradients(weights, weights)) - gradients(
            weights * (direction[left] - direction[right]) / chances,
            weights * direction[entry] / seen,
        )
        event, entering = weights / chances**2, weights / seen**2
        terms = np.concatenate([event, event, -event, -event, -entering])
        rows, columns = (
            np.r_[left, right, left, right, entry],
            np.r_[left, right, right, left, entry],
        )
        information = sparse.csr_array((terms, (rows, columns)), shape=(size, size))
        adjustments = np.zeros_like(slopes)
        # The first S is always 1, and the last 0.
        if size > 2:
            adjustments[1:-1] = _solve(information[1:-1, 1:-1], slopes[1:-1])
        return adjustments

    def _cumulative_hazard(self) -> Floats:
        return np.append(0.0, np.cumsum(1 - self.survival[1:] / self.survival[:-1]))

    def _direction(self) -> Floats:
        """The log-rank one is Sun's, which gives the usual test on right-censored times."""
        if self.kind == "logrank":
            return -self.survival * self._cumulative_hazard()
        return self.survival * (self.survival - 1)

    def _through_direction(self, slopes: Floats) -> Floats:
        """Slopes in φ, as slopes in S."""
        survival = self.survival[:, None]
        if self.kind == "wilcoxon":
            return (2 * survival - 1) * slopes
        later = np.cumsum((survival * slopes)[::-1], axis=0)[::-1]
        result = -self._cumulative_hazard()[:, None] * slopes
        result[1:] += later[1:] / survival[:-1]
        result[:-1] -= later[1:] * survival[1:] / survival[:-1] ** 2
        return result


def _atoms(pooled: Distribution, time: Intervals) -> Ints:
    """Where each row starts, ends and enters."""
    (axis,) = pooled.axes
    exact = time.left == time.right
    start = axis.atoms(time.left) + (~exact & (time.closed == "right"))
    end = axis.atoms(time.right) + (exact | (time.closed != "left"))
    entry = np.zeros_like(start) if time.entry is None else axis.atoms(time.entry) + 1
    return np.array([np.maximum(start, entry), end, entry])


def _solve(information: sparse.csr_array, slopes: Floats) -> Floats:
    """Wide intervals would fill a factor in. Exact times need only its three middle diagonals."""
    diagonal, beside = information.diagonal(), information.diagonal(1)
    diagonal += _RIDGE * (np.abs(diagonal) + 1)
    band = np.array([np.r_[0, beside], diagonal, np.r_[beside, 0]])
    inverse = LinearOperator(
        information.shape, partial(solve_banded, (1, 1), band), dtype=np.float64
    )
    solved = [cg(information, column, rtol=1e-7, M=inverse) for column in slopes.T]
    if any(failed for _, failed in solved):
        warn("The variance of the groups' scores did not converge.", ConvergenceWarning)
    return np.column_stack([solution for solution, _ in solved])
