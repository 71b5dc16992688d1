"""The asymptotic covariance from the observed information, on two or more axes.

Over the regions that can have mass, the information is I = Σ weight × a aᵀ / P², where a marks a
row's regions and P is its probability. For a set of regions c that holds the mass S, the variance
is (c − S)ᵀ I⁻ (c − S). Any generalised inverse gives the same, provided that S is determined.
"""

import numpy as np
from scipy import linalg

from bicens._arrays import Bools, Floats, Ints
from bicens._curves.maximisers import Maximisers, check_matrix
from bicens._curves.orthants import Function, blocks, in_orthants, upper_corners
from bicens._errors import DataError
from bicens._inference.sandwich import sandwich
from bicens._runtime.native import Spans, likelihood_instead
from bicens._sample.design import Design

# Multiplications: about a minute.
_MOST_WORK = 2e12


class JointInformation:
    """Results are NaN where the information cannot tell."""

    def __init__(self, maximisers: Maximisers) -> None:
        self._maximisers = maximisers
        self._basis = maximisers.independent
        sample = maximisers.sample
        design = Design(sample.counts, sample.weights)
        self._chances = maximisers.row_sums(maximisers.masses)
        squared = self._chances**2
        information = maximisers.gram(design.weights / squared, self._basis)
        try:
            self._root = linalg.cholesky(information, lower=True)
        except linalg.LinAlgError:
            raise ill_conditioned() from None
        # With equal sampling weights, the sandwich is the inverse times that weight.
        self._meat: Floats | float = float(sample.weights[0])
        if np.ptp(sample.weights) > 0:
            scores = maximisers.gram(design.squares / squared, self._basis)
            self._meat = self._whiten(self._whiten(scores).T)

    def variances(self, points: Ints, of: Function) -> Floats:
        check_work(len(points), len(self._basis) ** 2, _MOST_WORK)
        variances = np.empty(len(points))
        for part in blocks(len(points), len(self._maximisers.regions)):
            loadings = self._loadings(self._orthants(points[part], of))
            variances[part] = (loadings * np.dot(self._meat, loadings)).sum(axis=0)
        return variances

    def covariance(self, points: Ints, of: Function) -> Floats:
        check_matrix(len(points), "points")
        return self._covariance(self._orthants(points, of))

    def mass_covariance(self, regions: Spans) -> Floats:
        check_matrix(len(regions))
        same = self._maximisers.matching(regions)
        covariance = self._covariance(same)
        # The mass of a mere part of a maximal intersection can move to the rest of it.
        partial = ~same.any(axis=1)
        covariance[partial], covariance[:, partial] = np.nan, np.nan
        return covariance

    def influences(self, gradients: Floats) -> Floats:
        """Rows × functions: how far a unit of weight moves each, from regions × derivatives."""
        loadings = self._loadings(gradients.T)
        known = np.flatnonzero(~np.isnan(loadings).any(axis=0))
        moves = np.zeros((len(known), len(gradients)))
        moves[:, self._basis] = linalg.solve_triangular(self._root.T, loadings[:, known]).T
        influences = np.full((gradients.shape[1], len(self._chances)), np.nan)
        for place, move in zip(known, moves, strict=True):
            influences[place] = self._maximisers.row_sums(move) / self._chances
        return influences.T

    def _orthants(self, points: Ints, of: Function) -> Bools:
        return in_orthants(upper_corners(self._maximisers.regions), points, of)

    def _covariance(self, sets: Bools) -> Floats:
        return sandwich(self._loadings(sets).T, self._meat)

    def _loadings(self, sets: Bools | Floats) -> Floats:
        """A column for each set of regions, in coordinates that whiten the information."""
        held = np.where((sets == 1).all(axis=1), 1.0, sets @ self._maximisers.masses)
        loadings = self._whiten(sets[:, self._basis].T - held)
        loadings[:, ~self._maximisers.is_fixed(sets)] = np.nan
        return loadings

    def _whiten(self, matrix: Floats) -> Floats:
        return linalg.solve_triangular(self._root, matrix, lower=True, check_finite=False)


def ill_conditioned() -> DataError:
    return DataError(
        "The information matrix is too ill-conditioned to invert, as happens when weights "
        "differ by many orders of magnitude. " + likelihood_instead()
    )


def check_work(points: int, for_each: float, limit: float) -> None:
    if points * for_each > limit:
        raise DataError(
            f"On this fit, errors can be had for {int(limit / for_each):,} points at once, not "
            f"{points:,}. Give a coarser grid."
        )
