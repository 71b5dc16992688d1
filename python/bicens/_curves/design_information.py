"""Linearised covariances under a design: each row's influence, summed as the design says."""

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

# Rows × points: about a minute. Clusters × regions: 400 MB.
_MOST_WORK, _MOST_SUMS = 2e9, 5e7


class DesignInformation:
    """It answers as the information of independent rows does."""

    def __init__(
        self, rows: HazardInformation | JointInformation, maximisers: Maximisers, units: Units
    ) -> None:
        self._rows, self._maximisers, self._units = rows, maximisers, units

    def influences(self, gradients: Floats) -> Floats:
        return self._rows.influences(gradients)

    def functional_covariance(self, gradients: Floats) -> Floats:
        """That of any smooth functions of the masses, from regions × their derivatives."""
        check_work(gradients.shape[1], len(self._units.rows), _MOST_WORK / 10)
        influences = self.influences(gradients)
        unknown = np.isnan(influences).any(axis=0)
        covariance = self._units.covariance(np.where(unknown, 0, influences))
        covariance[unknown], covariance[:, unknown] = np.nan, np.nan
        return covariance

    def variances(self, points: Ints, of: Function) -> Floats:
        units = self._units
        design = units.design
        n_regions = len(self._maximisers.regions)
        if isinstance(self._rows, HazardInformation):
            if self._rows.is_diagonal:
                return self._rows.swept_variances(points, units)
            count = design.n_clusters or np.inf
            are_few = count < len(points) and count * n_regions < _MOST_SUMS
            if design.clusters is not None and are_few:
                # A whole curve then costs a solve for each cluster, and not for each point.
                shape = len(self._maximisers.sample.rows), int(count)
                entries = design.weights, (units.rows, design.clusters)
                weights = sparse.csr_array(entries, shape=shape)
                return variances_of_sums(design.scheme, self._rows.changes(weights, points))
            self._rows.check_points(len(points))
        check_work(len(points), len(units.rows), _MOST_WORK)
        variances = np.empty(len(points))
        for part in blocks(len(points), max(len(units.rows), n_regions)):
            variances[part] = units.variances(self.influences(self._orthants(points[part], of)))
        return variances

    def covariance(self, points: Ints, of: Function) -> Floats:
        check_matrix(len(points), "points")
        return self.functional_covariance(self._orthants(points, of))

    def mass_covariance(self, regions: Spans) -> Floats:
        unknown = np.isnan(self._rows.mass_covariance(regions).diagonal())
        same = self._maximisers.matching(regions)
        gradients = np.where(unknown | ~same.any(axis=1), np.nan, same.T)
        return self.functional_covariance(gradients)

    def _orthants(self, points: Ints, of: Function) -> Floats:
        return in_orthants(upper_corners(self._maximisers.regions), points, of).T.astype(np.float64)
