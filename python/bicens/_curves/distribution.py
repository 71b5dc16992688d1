"""A fitted distribution on atoms: the state behind a fit and its marginals."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from bicens._arrays import Floats, Ints
from bicens._curves.axes import Axis
from bicens._curves.orthants import Function, probabilities
from bicens._curves.units import Units
from bicens._runtime.native import Estimate, RankedSample, SolverSettings, Spans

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

    def for_limits(self, *, strict: bool) -> "Distribution":
        """Return the form of this fit that answers P(T < t) if `strict`, and else P(T ≤ t)."""
        is_open = any(axis.closed == "left" for axis in self.axes)
        return self._closed_above if strict and is_open else self

    @cached_property
    def _closed_above(self) -> "Distribution":
        """The same fit, with each [left, right) written as [left, the last instant before right].

        The data determine P(T < right), but no atom of the fit lies at that last instant.
        """
        axes = list(self.axes)
        rows = self.sample.rows.copy()
        regions = self.estimate.regions.copy()
        entry = self.sample.entry
        for position, axis in enumerate(self.axes):
            ends = np.concatenate([rows[:, position, 1], regions[:, position, 1]])
            open_ends = axis.times_at(ends[ends % 2 == 0])
            instants = np.nextafter(open_ends[np.isfinite(open_ends)], -np.inf)
            finer = axes[position] = replace(axis, values=np.union1d(axis.values, instants))
            rows[:, position] = _closed_spans(rows[:, position], axis, finer)
            regions[:, position] = _closed_spans(regions[:, position], axis, finer)
            if entry is not None and position == 0:
                entry = (finer.atoms(axis.times_at(entry)) + entry % 2).astype(entry.dtype)
        return replace(
            self,
            axes=tuple(axes),
            sample=self.sample._replace(rows=rows, entry=entry),
            estimate=self.estimate._replace(regions=regions),
        )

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


def _closed_spans(spans: Spans, axis: Axis, finer: Axis) -> Ints:
    """Return spans of `axis` in the atoms of `finer`, where every finite right end is closed."""
    times = axis.times_at(spans)
    moved: Ints = finer.atoms(times) + spans % 2
    is_open = (spans[:, 1] % 2 == 0) & np.isfinite(times[:, 1])
    moved[is_open, 1] = finer.atoms(times[is_open, 1], strict=True) + 1
    return moved
