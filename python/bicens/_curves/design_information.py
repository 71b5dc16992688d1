"""This module gives the linearised covariances of a nonparametric MLE under a sampling design.

The information of independent rows gives each row's influence on an estimate. The estimate's
variance is then the design's variance of the total Σ weight × influence.

A row's *influence* on an estimate is the derivative of the estimate in that row's weight. A
*region* is an interval (on several axes, a rectangle) on which the estimate can put probability
mass. A *point* has one time on each axis, coded as an integer. `Units` holds the clusters, strata
or replicate weights.
"""

import numpy as np
from scipy import sparse

from bicens._arrays import Floats, Ints
from bicens._curves.hazard_information import HazardInformation
from bicens._curves.joint_information import JointInformation, check_work
from bicens._curves.maximisers import Maximisers, check_matrix
from bicens._curves.orthants import Function, blocks, in_orthants, upper_corners
from bicens._curves.units import Units
from bicens._inference.design_variance import variances_of_sums
from bicens._runtime.native import Spans

# This bounds rows × points, so that their influences take about a minute at most.
_MOST_WORK = 2e9
# This bounds clusters × regions, so that a table of the clusters' sums takes at most 400 MB.
_MOST_SUMS = 5e7


class DesignInformation:
    """A DesignInformation gives variances and covariances that allow for clusters and strata.

    It can stand in for the HazardInformation or JointInformation that it wraps.
    """

    def __init__(
        self,
        independent: HazardInformation | JointInformation,
        maximisers: Maximisers,
        units: Units,
    ) -> None:
        """Combine the information of independent rows with the design in `units`."""
        self._independent = independent
        self._maximisers = maximisers
        self._units = units

    def influences(self, gradients: Floats) -> Floats:
        """Return the derivative of each function of the masses in each row's weight.

        The result is rows × functions.

        `gradients` is regions × functions, and holds the functions' derivatives in the masses.
        """
        return self._independent.influences(gradients)

    def functional_covariance(self, gradients: Floats) -> Floats:
        """Return the covariance matrix of smooth functions of the masses, by the delta method.

        `gradients` is regions × functions, and holds the derivatives in the masses. A function with
        an influence of NaN, as when the data do not identify it, gets a row and a column of NaN.
        """
        check_work(gradients.shape[1], len(self._units.rows), _MOST_WORK / 10)
        influences = self.influences(gradients)
        is_unknown = np.isnan(influences).any(axis=0)
        covariance = self._units.covariance(np.where(is_unknown, 0, influences))
        covariance[is_unknown] = np.nan
        covariance[:, is_unknown] = np.nan
        return covariance

    def variances(self, points: Ints, of: Function) -> Floats:
        """Return the variance of the survival or cdf at each of the points × axes."""
        units = self._units
        n_regions = len(self._maximisers.regions)
        if isinstance(self._independent, HazardInformation):
            if self._independent.is_diagonal:
                return self._independent.swept_variances(points, units)
            n_clusters = units.design.n_clusters or np.inf
            has_few_clusters = n_clusters < len(points) and n_clusters * n_regions < _MOST_SUMS
            if units.design.clusters is not None and has_few_clusters:
                # A whole curve then costs a solve for each cluster, and not for each point.
                shape = (len(self._maximisers.sample.rows), int(n_clusters))
                cells = (units.rows, units.design.clusters)
                cluster_weights = sparse.csr_array((units.design.weights, cells), shape=shape)
                cluster_sums = self._independent.survival_changes(cluster_weights, points)
                return variances_of_sums(units.design.scheme, cluster_sums)
            self._independent.check_points(len(points))
        check_work(len(points), len(units.rows), _MOST_WORK)
        variances = np.empty(len(points))
        for block in blocks(len(points), max(len(units.rows), n_regions)):
            gradients = self._orthant_gradients(points[block], of)
            variances[block] = units.variances(self.influences(gradients))
        return variances

    def covariance(self, points: Ints, of: Function) -> Floats:
        """Return the covariance of the survival or cdf at the points, as points × points."""
        check_matrix(len(points), "points")
        return self.functional_covariance(self._orthant_gradients(points, of))

    def mass_covariance(self, regions: Spans) -> Floats:
        """Return the covariance matrix of these regions' masses, with NaN for undetermined ones."""
        is_undetermined = np.isnan(self._independent.mass_covariance(regions).diagonal())
        is_same = self._maximisers.matching(regions)
        is_unmatched = ~is_same.any(axis=1)
        gradients = np.where(is_undetermined | is_unmatched, np.nan, is_same.T)
        return self.functional_covariance(gradients)

    def _orthant_gradients(self, points: Ints, of: Function) -> Floats:
        """Return the derivative of the survival or cdf at each point in each region's mass.

        It is 1 if the mass counts towards that probability, and otherwise 0. The result is regions
        × points.
        """
        corners = upper_corners(self._maximisers.regions)
        return in_orthants(corners, points, of).T.astype(np.float64)
