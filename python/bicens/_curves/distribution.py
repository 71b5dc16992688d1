"""A fitted distribution on atoms: the state behind a fit and its marginals."""

from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from bicens._arrays import Floats, Ints
from bicens._curves.axes import Axis
from bicens._curves.orthants import Function, probabilities
from bicens._curves.units import Units
from bicens._runtime.native import Estimate, RankedSample, SolverSettings

if TYPE_CHECKING:
    from bicens._curves.design_information import DesignInformation
    from bicens._curves.hazard_information import HazardInformation
    from bicens._curves.joint_information import JointInformation
    from bicens._curves.maximisers import Maximisers

# The bounds come from a refined fit, which differs from this one by about its gap.
_SAME = 1e-8


@dataclass(frozen=True, eq=False)
class Distribution:
    """What needs SciPy is imported and computed on first use."""

    axes: tuple[Axis, ...]
    sample: RankedSample
    estimate: Estimate
    settings: SolverSettings
    weight_type: str
    doubt: str | None = None
    """Why the frequency weights look like a survey's."""
    units: Units | None = None
    """None where the rows are independent."""

    def __reduce__(self) -> tuple[object, ...]:
        return Distribution, tuple(getattr(self, name) for name in self.__dataclass_fields__)

    @property
    def converged(self) -> bool:
        return self.estimate.gap <= self.settings.tol

    def at(self, points: Ints, of: Function) -> Floats:
        return probabilities(self.estimate.regions, self.estimate.masses, points, of)

    def bounds(
        self, points: Ints, of: Function, estimate: Floats | None = None
    ) -> tuple[Floats, Floats]:
        """Return the least and the most that any maximiser gives the function at the points.

        A bound that the estimate attains is given as exactly the estimate, which a caller that has
        it can pass.
        """
        if estimate is None:
            estimate = self.at(points, of)
        lower, upper = self.maximisers.bounds(points, of)
        upper = np.where(np.abs(upper - estimate) < _SAME, estimate, upper)
        lower = np.where(np.abs(lower - estimate) < _SAME, estimate, lower)
        return np.where(upper - lower < _SAME, upper, lower), upper

    @cached_property
    def maximisers(self) -> "Maximisers":
        from bicens._curves.maximisers import Maximisers

        return Maximisers.of(self.sample, self.estimate)

    @cached_property
    def hazard_information(self) -> "HazardInformation":
        """The information of a fit of one time, as if its rows were independent."""
        from bicens._curves.hazard_information import HazardInformation

        return HazardInformation(self.maximisers)

    @cached_property
    def information(self) -> "HazardInformation | JointInformation | DesignInformation":
        from bicens._curves.design_information import DesignInformation
        from bicens._curves.joint_information import JointInformation

        rows = self.hazard_information if len(self.axes) == 1 else JointInformation(self.maximisers)
        return rows if self.units is None else DesignInformation(rows, self.maximisers, self.units)
