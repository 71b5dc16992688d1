"""The asymptotic covariance from the observed information, on one axis.

The parameters are the regions' cumulative hazards λ, so that S = exp(−Σ λ). Delayed entry then
adds nothing to the information, and regions are linked only by rows that hold several. With exact
and right-censored times it is diagonal: that gives Greenwood's formula, and every variance comes
from one sweep.
"""

import numpy as np
from scipy import sparse

from bicens._arrays import Floats, Ints
from bicens._curves.counting_process import FollowUp, Term, sweep_variances
from bicens._curves.hazard_inverse import HazardInverse
from bicens._curves.joint_information import check_work
from bicens._curves.maximisers import Maximisers, check_matrix
from bicens._curves.orthants import Function, blocks, upper_corners
from bicens._curves.risk import first_unwatched_atom
from bicens._curves.running_sums import count_up_to
from bicens._curves.units import Units
from bicens._runtime.native import Spans
from bicens._sample.design import Design

# Rows × points, where each point needs every row's influence: about a minute, and under a second.
_MOST_WORK = 2e9
_LITTLE_WORK = 2e7


class HazardInformation:
    """A point's *step* is the number of regions that end at or before it."""

    def __init__(self, maximisers: Maximisers) -> None:
        sample = maximisers.sample
        self._sample = sample
        self._starts = maximisers.regions[:, 0, 0].astype(np.int64)
        self._design = Design(sample.counts, sample.weights)
        self._corners = upper_corners(maximisers.regions)[:, 0]
        self._survival = np.append(np.cumsum(maximisers.masses[::-1])[::-1], 0.0)
        # The last region with mass takes all that is left, and so has no parameter.
        self._size = int(np.count_nonzero(self._survival)) - 1
        # Each row holds the regions first ≤ j < end.
        self._first = self._regions_before(sample.rows[:, 0, 0])
        self._end = self._regions_before(sample.rows[:, 0, 1])
        self._entered = None if sample.entry is None else self._regions_before(sample.entry)
        self._ends = self._end <= self._size
        first = self._first[self._ends]
        end = self._end[self._ends]
        self.is_diagonal = bool((end - first == 1).all())
        if self.is_diagonal:
            inside = maximisers.masses[first]
        else:
            inside = maximisers.row_sums(maximisers.masses)[self._ends]
        # 1 / (exp(Σ λ) − 1), over the regions in a row.
        odds = self._survival[end] / inside
        self._odds = np.zeros(len(self._ends))
        self._odds[self._ends] = odds
        curvatures = self._design.weights[self._ends] * odds * (1 + odds)
        self._inverse = HazardInverse(first, end, curvatures, self._size)

    def is_quick_for(self, n_points: int, units: Units | None = None) -> bool:
        """Whether the errors at so many points cost little more than those at a few."""
        if self.is_diagonal:
            return True
        if not self._inverse.is_written_out:
            return False
        if units is None and not self._is_weighted:
            return True
        return n_points * len(self._first if units is None else units.rows) <= _LITTLE_WORK

    def variances(self, points: Ints, of: Function) -> Floats:
        """Return the survival's variances, which are also the cdf's, for independent rows."""
        if self.is_diagonal and self._is_weighted:
            return self.swept_variances(points, None)
        steps = self._steps(points)
        if self._is_weighted:
            steps, place = np.unique(steps, return_inverse=True)
            self.check_points(len(steps))
            parts = blocks(len(steps), len(self._first))
            sandwich = [(self._influence(steps[part]) ** 2).sum(axis=0) for part in parts]
            return np.concatenate(sandwich or [np.empty(0)])[place]
        if self.is_diagonal:
            of_hazard = self._expected(1.0)[steps]
        else:
            distinct, place = np.unique(np.minimum(steps, self._size), return_inverse=True)
            of_hazard = self._inverse.running_variances(distinct)[place]
        variances: Floats = self._sample.weights[0] * self._survival[steps] ** 2 * of_hazard
        return variances

    def swept_variances(self, points: Ints, units: Units | None) -> Floats:
        """Return the survival's variances under any design, if the information is diagonal."""
        steps = self._steps(points)
        return self._sweep(units, [self._term(1.0, -self._survival[steps])], steps)

    def swept_mean_variances(self, times: Floats, horizons: Floats, units: Units | None) -> Floats:
        """Return the variances of Σ mass × min(time, horizon), if the information is diagonal.

        `times` has one for each region, in increasing order, and only the last may be infinite.
        A hazard λⱼ before the horizon scales the area beyond its own time, so the derivative in it
        is A(timeⱼ) − A(horizon), where A is the area under the curve.
        """
        times = np.minimum(times[: self._size + 1], horizons.max())
        areas = np.append(0.0, np.cumsum(np.diff(times) * self._survival[1 : self._size + 1]))
        steps = np.searchsorted(times, horizons)
        # After the last time with mass the survival is 0, so the area stays as it is.
        last = np.maximum(steps - 1, 0)
        beyond = np.maximum(horizons - times[last], 0.0) * self._survival[steps]
        terms = [
            self._term(areas[:-1], np.ones(len(horizons))),
            self._term(1.0, -(areas[last] + beyond)),
        ]
        return self._sweep(units, terms, steps)

    def covariance(self, points: Ints, of: Function) -> Floats:
        return self._covariance(self._steps(points))

    def mass_covariance(self, regions: Spans) -> Floats:
        before = np.searchsorted(self._starts, regions[:, 0, 0])
        after = np.searchsorted(self._starts, regions[:, 0, 1])
        steps, (before, after) = _shared_steps(np.minimum([before, after], self._size + 1))
        survival = self._covariance(steps)
        across = survival[before] - survival[after]
        covariance: Floats = across[:, before] - across[:, after]
        if (unwatched := first_unwatched_atom(self._sample)) is not None:
            later = regions[:, 0, 1] > unwatched
            covariance[later], covariance[:, later] = np.nan, np.nan
        return covariance

    def influences(self, gradients: Floats) -> Floats:
        """Rows × functions: how far a unit of weight moves each, from regions × derivatives."""
        # Σ gradient × mass is also Σ (rise in the gradient) × survival.
        rises = (
            np.diff(gradients[: self._size + 1], axis=0) * self._survival[1 : self._size + 1, None]
        )
        slopes = np.cumsum(rises[::-1], axis=0)[::-1]
        influences: Floats = self._scores(1.0) @ _running(self._inverse.solve(-slopes))
        return influences

    def changes(self, weights: sparse.csr_array, points: Ints) -> Floats:
        """How far each column of `weights`, added to the rows', moves the survival at points."""
        steps = self._steps(points)
        self._inverse.check_solves(weights.shape[1])
        scores = _in_hazards((self._scores(1.0).T @ weights).toarray())
        changes: Floats = -_running(self._inverse.solve(scores))[steps].T * self._survival[steps]
        return changes

    def check_points(self, count: int) -> None:
        """Refuse more points than can each be given every row's influence in a few minutes."""
        self._inverse.check_solves(count)
        check_work(count, len(self._first), _MOST_WORK)

    @property
    def _is_weighted(self) -> bool:
        return bool(np.ptp(self._sample.weights) > 0)

    def _regions_before(self, atoms: Spans) -> Ints:
        return count_up_to(self._starts[: self._size + 1], atoms.astype(np.int64) - 1)

    def _steps(self, points: Ints) -> Ints:
        return count_up_to(self._corners[: self._size + 1], points[:, 0])

    def _expected(self, slopes: Floats | float) -> Floats:
        """Return Σ slope / information over the hazards before each step. It must be diagonal."""
        assert self._inverse.diagonal is not None
        return _running((slopes * self._inverse.diagonal)[:, None])[:, 0]

    def _term(self, slopes: Floats | float, multipliers: Floats) -> Term:
        """Return the rows' influence on Σ slope × λ, over the hazards before each step.

        A row's score is −1 in each hazard for which it is at risk, and its event adds 1 + odds.
        """
        assert self._inverse.diagonal is not None
        jumps = np.zeros(len(self._ends))
        for_each_unit = (slopes * self._inverse.diagonal)[self._first[self._ends]]
        jumps[self._ends] = (1 + self._odds[self._ends]) * for_each_unit
        return Term(jumps, self._expected(slopes), multipliers)

    def _sweep(self, units: Units | None, terms: list[Term], steps: Ints) -> Floats:
        follow_up = FollowUp(self._entered, np.where(self._ends, self._end, self._first))
        return sweep_variances(self._sample, units, follow_up, terms, steps)

    def _slopes(self, steps: Ints) -> Floats:
        """Minus the derivatives of the survival at each step, as hazards × steps."""
        slopes: Floats = (np.arange(self._size)[:, None] < steps) * self._survival[steps]
        return slopes

    def _covariance(self, steps: Ints) -> Floats:
        check_matrix(len(steps), "points")
        self.check_points(len(steps))
        covariance = np.empty((len(steps), len(steps)))
        for part in blocks(len(steps), len(self._first)):
            if self._is_weighted:
                at_steps = self._scores().T @ self._influence(steps[part])
                solved = self._inverse.solve(_in_hazards(at_steps))
            else:
                solved = self._inverse.solve(self._slopes(steps[part])) * self._sample.weights[0]
            covariance[:, part] = _running(solved)[steps] * self._survival[steps, None]
        return covariance

    def _influence(self, steps: Ints) -> Floats:
        """Rows × steps, scaled so that its cross-product is the sandwich covariance."""
        influence: Floats = self._scores() @ _running(self._inverse.solve(self._slopes(steps)))
        return influence

    def _scores(self, factor: float | None = None) -> sparse.csr_array:
        """Each row's score in the running sums of the hazards, by default × weight × √count."""
        scale = (
            np.sqrt(self._design.squares) if factor is None else np.full(len(self._odds), factor)
        )
        rows = np.tile(np.arange(len(scale)), 3)
        entered = np.zeros_like(self._first) if self._entered is None else self._entered
        steps = np.concatenate([entered, self._first, self._end])
        values = np.concatenate([scale, -scale * (1 + self._odds), scale * self._odds])
        return sparse.csr_array((values, (rows, steps)), shape=(len(scale), self._size + 2))


def _in_hazards(at_steps: Floats) -> Floats:
    """Scores in the running sums of the hazards, as scores in the hazards."""
    return np.cumsum(at_steps[::-1], axis=0)[::-1][1:-1]


def _running(by_hazard: Floats) -> Floats:
    """Sums over the hazards before each step."""
    zero = np.zeros((1, by_hazard.shape[1]))
    return np.cumsum(np.concatenate([zero, by_hazard, zero]), axis=0)


def _shared_steps(pairs: Ints) -> tuple[Ints, Ints]:
    steps, place = np.unique(pairs, return_inverse=True)
    return steps, place.reshape(pairs.shape)
