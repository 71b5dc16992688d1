"""This module evaluates Dabrowska's estimate on demand, since a full table would be n × n.

The *sample* holds the distinct rows of the data, each with a count and a sampling weight. An *axis*
is one of the two times. Times are coded as integer *atoms*: atom 2k is an axis's k-th distinct
limit, and atom 2k + 1 is the open gap after it. A *point* has one atom on each axis. A row's
*position* on an axis is the even atom of its event, or the odd atom in which it is censored. A
*replicate* is a set of resampled counts for the rows.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, cast

import numpy as np
from numpy.typing import ArrayLike, NDArray

from bicens import _core
from bicens._arrays import Bools, Floats, Ints
from bicens._curves.axes import Axis
from bicens._curves.diagnostics import is_exact
from bicens._curves.distribution import Distribution
from bicens._curves.estimand import Estimand, Refit, as_numbers
from bicens._curves.orthants import Function, orthant_sums
from bicens._curves.solving import distribution, pool, solve
from bicens._curves.units import Units
from bicens._errors import holding_warnings
from bicens._results.storage import Stored
from bicens._runtime.native import RankedSample, SolverSettings, core
from bicens._sample.design import Design
from bicens._sample.observations import Observations
from bicens._times.intervals import Intervals
from bicens._times.kinds import Closed


class MassSums(NamedTuple):
    """MassSums are summaries of the estimate's masses, with an entry for each set of counts."""

    negative: Floats
    """The absolute value of the sum of the negative masses."""
    finite: Floats
    """The mass at pairs of event times, on which the correlations condition."""
    kendall: Floats
    spearman: Floats


@dataclass(frozen=True, eq=False)
class Surface(Stored):
    """A Surface is Dabrowska's (1988) estimate of the joint survival of two right-censored times.

    It is S(s, t) = S₁(s) S₂(t) ∏ R (R − A − B + C) / ((R − A)(R − B)), over the event times u ≤ s
    and v ≤ t. Of the R pairs at risk at (u, v), A fail at u, B at v, and C at both.

    Points are atoms (points × 2). A method that takes `counts` (replicates × rows) gives a result
    for each replicate.
    """

    axes: tuple[Axis, ...]
    sample: RankedSample
    weight_type: str
    doubt: str | None
    """The warning that the frequency weights look like a survey's, if they do."""
    units: Units | None = None
    """The clusters, strata or replicate weights. It is None where the rows are independent."""

    @cached_property
    def starts(self) -> Ints:
        """Return the first atom at which each time can lie (rows × 2)."""
        return self.sample.rows[:, :, 0].astype(np.int64)

    @cached_property
    def positions(self) -> Ints:
        """Return each time's atom (rows × 2): even for an event, and odd for a censoring."""
        last_outlived = self.starts - 1
        return np.where(is_exact(self.sample.rows), self.starts, last_outlived | 1)

    @cached_property
    def margins(self) -> tuple[Distribution, ...]:
        """Return the two Kaplan–Meier curves, which are the MLEs of each time alone."""
        return tuple(self._kaplan_meier(position) for position in range(len(self.axes)))

    @cached_property
    def negative_mass(self) -> float:
        """Return the absolute value of the sum of the estimate's negative masses."""
        return float(self.mass_sums(self.infinity, self.sample.counts[None]).negative[0])

    @property
    def infinity(self) -> Ints:
        """Return the atom of ∞ on each axis."""
        return np.array([2 * len(axis.values) - 2 for axis in self.axes])

    def event_times(self, position: int) -> Floats:
        """Return the distinct times of the events on one axis, in increasing order."""
        atoms = self.positions[:, position]
        return self.axes[position].times_at(np.unique(atoms[atoms % 2 == 0]))

    def at(self, points: Ints, of: Function) -> Floats:
        """Return the joint survival or distribution function at each point."""
        values: Floats = self.recounted_at(points, of, self.sample.counts[None])[0]
        return values

    def recounted_at(self, points: Ints, of: Function, counts: Floats) -> Floats:
        """Return the function under each replicate's counts (replicates × points).

        The distribution function is F(s, t) = 1 − S₁(s) − S₂(t) + S(s, t).
        """
        if of == "cdf":
            points = np.concatenate([points, points * [1, 0], points * [0, 1]])
        values = self._survival(self.positions, points, counts)
        values[:, (points >= self.infinity).any(axis=1)] = 0.0
        if of == "cdf":
            joint, first, second = np.split(values, 3, axis=1)
            values = (1 - first) - (second - joint)
        # Negative masses can take the estimate outside [0, 1], though seldom by much.
        return np.clip(values, 0.0, 1.0)

    def with_variances(self, points: Ints) -> tuple[Floats, Floats]:
        """Return the survival at finite points, and variances for independent rows (points × 2).

        The first column is the survival's variance, and the second is the cdf's.
        """
        weights = self.sample.counts * self.sample.weights
        squared_weights = weights * self.sample.weights
        with core() as runner:
            values, variances = _core.dabrowska_variance(
                _for_core(self.positions), weights, squared_weights, _for_core(points), runner
            )
        return np.minimum(values, 1.0), variances.reshape(-1, 2)

    def estimand(self, statistic: Callable[["Surface"], ArrayLike]) -> Estimand:
        """Return an Estimand that holds a statistic of the estimate, and the means to refit it."""

        def evaluate(counts: Floats) -> ArrayLike:
            """Return the statistic of the replicate that has these counts."""
            return statistic(replace(self, sample=self.sample.recount(counts), units=None))

        # There is nothing to solve: a replicate is its counts, and is evaluated when asked.
        return Estimand(self, as_numbers(statistic(self)), Refit(np.asarray, evaluate))

    def share_followed(self, points: Ints) -> Floats:
        """Return the probability that both censoring times of a pair lie beyond each point.

        This is Dabrowska's estimate for the censoring times. Adding 1 to every atom turns even into
        odd, and so swaps the roles of events and censorings.
        """
        shares: Floats = self._survival(self.positions + 1, points + 1, self.sample.counts[None])[0]
        return np.minimum(shares, 1.0)

    def n_known(self, points: Ints, of: Function) -> Floats:
        """Count the pairs seen to outlive each point or, for the cdf, to have both events by it."""
        if of == "survival":
            return orthant_sums(self.starts, self.sample.counts, points, of)
        ends = self.sample.rows[:, :, 1].astype(np.int64) // 2 * 2
        return orthant_sums(ends, self.sample.counts, points, of)

    def is_extrapolated(self, points: Ints, survival: Floats) -> Bools:
        """Mark the points that no pair is seen to outlive, though their survival is positive."""
        is_extrapolated: Bools = (survival > 0) & (self.n_known(points, "survival") == 0)
        return is_extrapolated

    def mass_sums(self, upto: Ints, counts: Floats) -> MassSums:
        """Return the negative mass, the finite mass and the rank correlations of each replicate.

        Both times are first censored just after the atoms `upto`. `counts` is replicates × rows.
        """
        positions = _for_core(np.minimum(self.positions, upto | 1))
        with core() as runner:
            sums = _core.dabrowska_masses(positions, counts * self.sample.weights, runner)
        return MassSums(*sums.reshape(len(counts), -1).T)

    def _kaplan_meier(self, position: int) -> Distribution:
        """Fit the Kaplan–Meier curve of one axis, under the same design."""
        axis = self.axes[position]
        left, right = axis.times_at(self.sample.rows[:, position]).T
        time = Intervals(axis.name, left, right, cast(Closed, axis.closed), axis.scale, ())
        design = Design(self.sample.counts, self.sample.weights)
        observations = pool(Observations([time], design, self.doubt), self.units)
        settings = SolverSettings()
        # Reading has already warned of near ties and few clusters.
        with holding_warnings():
            (solved,) = solve(settings, [observations])
            margin = distribution(solved, observations, settings, self.weight_type)
        return replace(margin, axes=(replace(margin.axes[0], title=axis.title),))

    def _survival(self, positions: Ints, points: Ints, counts: Floats) -> Floats:
        """Return the unclipped survival (replicates × points) of rows at these positions."""
        weights = counts * self.sample.weights
        with core() as runner:
            values = _core.dabrowska_survival(
                _for_core(positions), weights, _for_core(points), runner
            )
        return values.reshape(len(counts), len(points))


def _for_core(atoms: Ints) -> NDArray[np.uint32]:
    """Return atoms in the type and layout that the Rust core takes."""
    return np.ascontiguousarray(atoms, dtype=np.uint32)
