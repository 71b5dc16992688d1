"""This module holds the fitted distribution that a nonparametric MLE and its marginals share.

An *axis* is one time variable. Times are coded as integer *atoms*: atom 2k is an axis's k-th
distinct limit, and atom 2k + 1 is the open gap after it. A *span* (start, end) is the interval of
the atoms start ≤ atom < end. A *point* has one atom on each axis. A *region* is an interval (on
several axes, a rectangle) on which the estimate can put probability mass.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from bicens._arrays import Floats, Ints
from bicens._curves.axes import Axis
from bicens._curves.orthants import Function, probabilities
from bicens._curves.units import Units
from bicens._results.no_rows import NoRows
from bicens._runtime.native import Estimate, RankedSample, SolverSettings, Spans

if TYPE_CHECKING:
    from bicens._curves.design_information import DesignInformation
    from bicens._curves.hazard_information import HazardInformation
    from bicens._curves.joint_information import JointInformation
    from bicens._curves.maximisers import Maximisers

# Values closer than this are the same: the bounds come from a refined fit, which differs from the
# estimate by about its optimality gap.
_SAME = 1e-8


@dataclass(frozen=True, eq=False)
class Distribution:
    """A Distribution is a nonparametric MLE: masses on rectangles of atoms, with their sample.

    Its bounds and its information need SciPy, so they are imported and computed on first use.
    """

    axes: tuple[Axis, ...]
    sample: RankedSample
    """The distinct rows. In a fit that was saved without them, a `NoRows` stands here."""
    estimate: Estimate
    settings: SolverSettings
    weight_type: str
    doubt: str | None = None
    """The warning that the frequency weights look like a survey's, if they do."""
    units: Units | None = None
    """The clusters, strata or replicate weights. It is None where the rows are independent."""

    def __reduce__(self) -> tuple[object, ...]:
        """Pickle the fields alone, and so none of the cached properties."""
        return Distribution, tuple(getattr(self, name) for name in self.__dataclass_fields__)

    @property
    def converged(self) -> bool:
        """Say whether the optimality gap is within the tolerance."""
        return self.estimate.gap <= self.settings.tol

    @property
    def has_rows(self) -> bool:
        """Say whether the fit has its rows, which it lacks after it was saved without them."""
        return not isinstance(self.sample, NoRows)

    @property
    def kept(self) -> Any:
        """Return the `NoRows` of a fit that was saved without its rows.

        Its attributes are the totals and notes that were kept, such as `n_distinct`.
        """
        return self.sample

    @property
    def is_unique(self) -> bool:
        """Say whether every maximiser gives each maximal intersection the same mass."""
        return self.maximisers.are_unique if self.has_rows else bool(self.kept.is_unique)

    def at(self, points: Ints, of: Function) -> Floats:
        """Return the survival or distribution function at each point (points × axes, in atoms)."""
        return probabilities(self.estimate.regions, self.estimate.masses, points, of)

    def bounds(
        self, points: Ints, of: Function, estimate: Floats | None = None
    ) -> tuple[Floats, Floats]:
        """Return the function's least and greatest values at each point, over all maximisers.

        A bound that the estimate attains is returned as exactly the estimate. A caller that has the
        estimate at these points can pass it, to save computing it again.
        """
        if estimate is None:
            estimate = self.at(points, of)
        lower, upper = self.maximisers.bounds(points, of)
        upper = np.where(np.abs(upper - estimate) < _SAME, estimate, upper)
        lower = np.where(np.abs(lower - estimate) < _SAME, estimate, lower)
        return np.where(upper - lower < _SAME, upper, lower), upper

    def for_limits(self, *, strict: bool) -> "Distribution":
        """Return a version of this fit on which to evaluate P(T < t) if `strict`, or P(T ≤ t).

        It is the fit itself, unless `strict` is set and some axis has intervals [left, right).
        Those need an extra atom for the last instant before each right limit.
        """
        has_open_right_ends = any(axis.closed == "left" for axis in self.axes)
        return self._closed_above if strict and has_open_right_ends else self

    @cached_property
    def _closed_above(self) -> "Distribution":
        """Return the same fit, with each [left, right) as [left, the last instant before right].

        The data determine P(T < right), but no atom of the fit lies at that last instant.
        """
        axes = list(self.axes)
        regions = self.estimate.regions.copy()
        rows = self.sample.rows.copy() if self.has_rows else regions[:0]
        entry = self.sample.entry if self.has_rows else None
        for position, axis in enumerate(self.axes):
            ends = np.concatenate([rows[:, position, 1], regions[:, position, 1]])
            open_ends = axis.times_at(ends[ends % 2 == 0])
            instants = np.nextafter(open_ends[np.isfinite(open_ends)], -np.inf)
            finer = replace(axis, values=np.union1d(axis.values, instants))
            axes[position] = finer
            rows[:, position] = _closed_spans(rows[:, position], axis, finer)
            regions[:, position] = _closed_spans(regions[:, position], axis, finer)
            if entry is not None and position == 0:
                entry = (finer.atoms(axis.times_at(entry)) + entry % 2).astype(entry.dtype)
        sample = self.sample._replace(rows=rows, entry=entry) if self.has_rows else self.sample
        estimate = self.estimate._replace(regions=regions)
        return replace(self, axes=tuple(axes), sample=sample, estimate=estimate)

    @cached_property
    def maximisers(self) -> "Maximisers":
        """Return the set of all distributions that maximise the likelihood."""
        from bicens._curves.maximisers import Maximisers

        return Maximisers.of(self.sample, self.estimate)

    @cached_property
    def hazard_information(self) -> "HazardInformation":
        """Return the information of a fit of one time, as if its rows were independent."""
        from bicens._curves.hazard_information import HazardInformation

        return HazardInformation(self.maximisers)

    @cached_property
    def information(self) -> "HazardInformation | JointInformation | DesignInformation":
        """Return the object that computes this fit's variances from the observed information.

        It suits the number of axes, and allows for any clusters, strata or replicate weights.
        """
        from bicens._curves.design_information import DesignInformation
        from bicens._curves.joint_information import JointInformation

        has_one_axis = len(self.axes) == 1
        of_rows = self.hazard_information if has_one_axis else JointInformation(self.maximisers)
        if self.units is None:
            return of_rows
        return DesignInformation(of_rows, self.maximisers, self.units)


def _closed_spans(spans: Spans, axis: Axis, finer: Axis) -> Ints:
    """Return spans of `axis` in the atoms of `finer`, where every finite right end is closed."""
    times = axis.times_at(spans)
    moved: Ints = finer.atoms(times) + spans % 2
    is_open = (spans[:, 1] % 2 == 0) & np.isfinite(times[:, 1])
    moved[is_open, 1] = finer.atoms(times[is_open, 1], strict=True) + 1
    return moved
