"""This module gives the covariance of a joint nonparametric MLE, from the observed information.

Over the regions that can have mass, the information is I = Σ weight × a aᵀ / P², where a marks a
row's regions and P is its probability. For a set of regions c that holds the mass S, the variance
is (c − S)ᵀ I⁻ (c − S). Any generalised inverse gives the same, provided that S is determined. The
one used here inverts I on a *basis*, which is a largest set of linearly independent regions.

Unequal sampling weights replace I⁻ by the sandwich I⁻ M I⁻, where M is I with squared weights.

A *region* is an interval (on several axes, a rectangle) on which the estimate can put probability
mass. c and a are vectors of zeros and ones over the regions. S is *determined* if all maximisers of
the likelihood agree on it. A *point* has one time on each axis, coded as an integer. L is the
Cholesky factor of I on the basis, and to *whiten* is to multiply by L⁻¹.
"""

import numpy as np
from scipy import linalg

from bicens._arrays import Bools, Floats, Ints
from bicens._curves.maximisers import Maximisers, check_matrix
from bicens._curves.orthants import Function, blocks, in_orthants, upper_corners
from bicens._errors import DataError
from bicens._inference.sandwich import sandwich
from bicens._runtime.native import Spans, likelihood_advice
from bicens._sample.design import Design

# This bounds the number of multiplications, so that the variances take about a minute at most.
_MOST_WORK = 2e12


class JointInformation:
    """A JointInformation gives the variances and the rows' influences for a fit of several times.

    A quantity on which the maximisers of the likelihood differ gets NaN.
    """

    def __init__(self, maximisers: Maximisers) -> None:
        """Factor the information on the basis as L Lᵀ, and compute the meat L⁻¹ M L⁻ᵀ."""
        self._maximisers = maximisers
        self._basis = maximisers.basis
        sample = maximisers.sample
        design = Design(sample.counts, sample.weights)
        self._row_probabilities = maximisers.row_sums(maximisers.masses)
        squared_probabilities = self._row_probabilities**2
        information = maximisers.gram(design.weights / squared_probabilities, self._basis)
        try:
            self._cholesky = linalg.cholesky(information, lower=True)
        except linalg.LinAlgError:
            raise ill_conditioned() from None
        # With equal sampling weights, the sandwich is the inverse times that weight.
        self._meat: Floats | float = float(sample.weights[0])
        if np.ptp(sample.weights) > 0:
            score_products = maximisers.gram(design.squares / squared_probabilities, self._basis)
            self._meat = self._whiten(self._whiten(score_products).T)

    def variances(self, points: Ints, of: Function) -> Floats:
        """Return the variance of the survival or cdf at each of the points × axes."""
        check_work(len(points), len(self._basis) ** 2, _MOST_WORK)
        variances = np.empty(len(points))
        for block in blocks(len(points), len(self._maximisers.regions)):
            whitened = self._whitened_gradients(self._orthants(points[block], of))
            variances[block] = (whitened * np.dot(self._meat, whitened)).sum(axis=0)
        return variances

    def covariance(self, points: Ints, of: Function) -> Floats:
        """Return the covariance of the survival or cdf at the points, as points × points."""
        check_matrix(len(points), "points")
        return self._set_covariance(self._orthants(points, of))

    def mass_covariance(self, regions: Spans) -> Floats:
        """Return the covariance matrix of these regions' masses, with NaN for undetermined ones."""
        check_matrix(len(regions))
        is_same = self._maximisers.matching(regions)
        covariance = self._set_covariance(is_same)
        # The mass of a mere part of a maximal intersection can move to the rest of it.
        is_partial = ~is_same.any(axis=1)
        covariance[is_partial] = np.nan
        covariance[:, is_partial] = np.nan
        return covariance

    def influences(self, gradients: Floats) -> Floats:
        """Return the derivative of each function of the masses in each row's weight.

        This is the influence function, as rows × functions.

        `gradients` is regions × functions, and holds each function's derivatives c in the masses.
        The influence is aᵀ I⁻ (c − S) / P, where S = Σ c × mass.
        """
        n_regions, n_functions = gradients.shape
        whitened = self._whitened_gradients(gradients.T)
        determined = np.flatnonzero(~np.isnan(whitened).any(axis=0))
        solved = linalg.solve_triangular(self._cholesky.T, whitened[:, determined])
        directions = np.zeros((len(determined), n_regions))
        directions[:, self._basis] = solved.T
        influences = np.full((n_functions, len(self._row_probabilities)), np.nan)
        for function, direction in zip(determined, directions, strict=True):
            influences[function] = self._maximisers.row_sums(direction) / self._row_probabilities
        return influences.T

    def _orthants(self, points: Ints, of: Function) -> Bools:
        """Mark the regions whose masses add up to the survival or cdf, as points × regions."""
        return in_orthants(upper_corners(self._maximisers.regions), points, of)

    def _set_covariance(self, sets: Bools) -> Floats:
        """Return the covariance matrix of the masses of sets, which are given as sets × regions."""
        return sandwich(self._whitened_gradients(sets).T, self._meat)

    def _whitened_gradients(self, gradients: Bools | Floats) -> Floats:
        """Return L⁻¹ (c − S) for each row c of functions × regions, as basis × functions.

        The column of a function that differs between maximisers is NaN.
        """
        # The set of all regions must have a mass of exactly 1, so that its variance is exactly 0.
        is_whole_space = (gradients == 1).all(axis=1)
        estimates = np.where(is_whole_space, 1.0, gradients @ self._maximisers.masses)
        whitened = self._whiten(gradients[:, self._basis].T - estimates)
        whitened[:, ~self._maximisers.is_determined(gradients)] = np.nan
        return whitened

    def _whiten(self, matrix: Floats) -> Floats:
        """Return L⁻¹ times a matrix of basis × columns."""
        return linalg.solve_triangular(self._cholesky, matrix, lower=True, check_finite=False)


def ill_conditioned() -> DataError:
    """Return the error to raise when an information matrix cannot be inverted."""
    return DataError(
        "The information matrix is too ill-conditioned to invert, as happens when weights "
        "differ by many orders of magnitude. " + likelihood_advice()
    )


def check_work(n_points: int, work_per_point: float, limit: float) -> None:
    """Raise a DataError if n_points × work_per_point exceeds `limit`.

    The message says for how many points standard errors can be computed at once.
    """
    if n_points * work_per_point > limit:
        raise DataError(
            f"On this fit, errors can be had for {int(limit / work_per_point):,} points at once, "
            f"not {n_points:,}. Give a coarser grid."
        )
