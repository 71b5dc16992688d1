"""The estimate on atoms. It is computed from the rows when asked for: all of it would be n × n."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, cast

import numpy as np
from numpy.typing import NDArray

from bicens import _core
from bicens._arrays import Bools, Floats, Ints
from bicens._curves.axes import Axis
from bicens._curves.diagnostics import is_exact
from bicens._curves.distribution import Distribution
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


class Masses(NamedTuple):
    """Sums over the estimate's masses, with an entry for each set of counts."""

    negative: Floats
    finite: Floats
    """The mass at pairs of event times, on which the correlations condition."""
    kendall: Floats
    spearman: Floats


@dataclass(frozen=True, eq=False)
class Surface(Stored):
    """Methods that take `counts` give a result for each of its rows, as the bootstrap needs."""

    axes: tuple[Axis, ...]
    sample: RankedSample
    weight_type: str
    doubt: str | None
    """Why the frequency weights look like a survey's."""
    units: Units | None = None
    """None where the rows are independent."""

    @cached_property
    def starts(self) -> Ints:
        """Rows × axes: the first atom at which each time can lie."""
        return self.sample.rows[:, :, 0].astype(np.int64)

    @cached_property
    def positions(self) -> Ints:
        """Rows × axes: the even atom of an event, or the odd one in which a time is censored."""
        return np.where(is_exact(self.sample.rows), self.starts, (self.starts - 1) | 1)

    @cached_property
    def margins(self) -> tuple[Distribution, ...]:
        """The Kaplan–Meier curves, which are the MLEs of each time alone."""
        parts = []
        for position, axis in enumerate(self.axes):
            left, right = axis.times_at(self.sample.rows[:, position]).T
            intervals = Intervals(axis.name, left, right, cast(Closed, axis.closed), axis.scale, ())
            design = Design(self.sample.counts, self.sample.weights)
            parts.append(pool(Observations([intervals], design, self.doubt), self.units))
        # Reading has already warned of near ties and few clusters.
        with holding_warnings():
            return tuple(
                distribution(
                    solve(SolverSettings(), [part])[0], part, SolverSettings(), self.weight_type
                )
                for part in parts
            )

    @cached_property
    def negative_mass(self) -> float:
        return float(self.masses(self.infinity, self.sample.counts[None]).negative[0])

    @property
    def infinity(self) -> Ints:
        return np.array([2 * len(axis.values) - 2 for axis in self.axes])

    def event_times(self, position: int) -> Floats:
        atoms = self.positions[:, position]
        return self.axes[position].times_at(np.unique(atoms[atoms % 2 == 0]))

    def at(self, points: Ints, of: Function) -> Floats:
        values: Floats = self.recounted_at(points, of, self.sample.counts[None])[0]
        return values

    def recounted_at(self, points: Ints, of: Function, counts: Floats) -> Floats:
        if of == "cdf":
            points = np.concatenate([points, points * [1, 0], points * [0, 1]])
        values = self._survival(self.positions, points, counts)
        values *= (points < self.infinity).all(axis=1)
        if of == "cdf":
            both, first, second = np.split(values, 3, axis=1)
            values = (1 - first) - (second - both)
        # Negative masses can take the estimate outside, though seldom by much.
        return np.clip(values, 0.0, 1.0)

    def with_variances(self, points: Ints) -> tuple[Floats, Floats]:
        """The survival at finite points, and points × (its variance, that of the cdf)."""
        weights = self.sample.counts * self.sample.weights
        with core() as runner:
            values, variances = _core.dabrowska_variance(
                _atoms(self.positions),
                weights,
                weights * self.sample.weights,
                _atoms(points),
                runner,
            )
        return np.minimum(values, 1.0), variances.reshape(-1, 2)

    def followed(self, points: Ints) -> Floats:
        """The chance that a pair is censored on neither axis by then: the estimate in reverse."""
        chances = self._survival(self.positions + 1, points + 1, self.sample.counts[None])[0]
        clipped: Floats = np.minimum(chances, 1.0)
        return clipped

    def known(self, points: Ints, of: Function) -> Floats:
        """The number of pairs seen to outlive both times of each point, or to fail by both."""
        ends = self.sample.rows[:, :, 1].astype(np.int64) // 2 * 2
        return orthant_sums(
            self.starts if of == "survival" else ends, self.sample.counts, points, of
        )

    def is_extrapolated(self, points: Ints, survival: Floats) -> Bools:
        """Where no pair is seen to outlive the point, yet the estimate says that some do."""
        extrapolated: Bools = (survival > 0) & (self.known(points, "survival") == 0)
        return extrapolated

    def masses(self, upto: Ints, counts: Floats) -> Masses:
        """Those of the estimate with both times censored just after these atoms."""
        positions = _atoms(np.minimum(self.positions, upto | 1))
        with core() as runner:
            sums = _core.dabrowska_masses(positions, counts * self.sample.weights, runner)
        return Masses(*sums.reshape(len(counts), -1).T)

    def _survival(self, positions: Ints, points: Ints, counts: Floats) -> Floats:
        weights = counts * self.sample.weights
        with core() as runner:
            values = _core.dabrowska_survival(_atoms(positions), weights, _atoms(points), runner)
        return values.reshape(len(counts), len(points))


def _atoms(atoms: Ints) -> NDArray[np.uint32]:
    return np.ascontiguousarray(atoms, dtype=np.uint32)
