"""This module gives the covariance of one time's nonparametric MLE, from the observed information.

The regions that can have mass are numbered in order of time. The parameters are their hazards λ,
which are increments of the cumulative hazard. A *step* k is a number of regions that have passed,
and the survival there is S(k) = exp(−Λ(k)), where Λ(k) is the sum of the first k hazards. A row
that enters at step e and holds the regions first ≤ j < end has the log-likelihood

    Λ(e) − Λ(first) + log(1 − exp(Λ(first) − Λ(end))).

Only the last term is curved, and a right-censored row lacks it. So delayed entry adds nothing to
the information, and regions are linked only by rows that hold several. With exact and
right-censored times the information is diagonal: that gives Greenwood's formula, and every variance
comes from one sweep.

A *region* is an interval on which the estimate can put mass, and a row *holds* the regions inside
its censoring interval. A row's *influence* on an estimate is the derivative of the estimate in that
row's weight. Times are coded as integer *atoms*: atom 2k is an axis's k-th distinct limit, and atom
2k + 1 is the open gap after it. A *sweep* is one pass of running sums over the steps, in
`counting_process.py`.
"""

import numpy as np
from scipy import sparse

from bicens._arrays import Floats, Ints
from bicens._curves.counting_process import FollowUp, Term, sweep_variances
from bicens._curves.hazard_inverse import HazardInverse
from bicens._curves.joint_information import check_work
from bicens._curves.maximisers import Maximisers, check_matrix
from bicens._curves.orthants import Function, blocks, upper_corners
from bicens._curves.risk import first_gap_in_risk_set
from bicens._curves.running_sums import count_up_to
from bicens._curves.units import Units
from bicens._runtime.native import Spans
from bicens._sample.design import Design

# This bounds rows × points where each point needs every row's influence, to about a minute.
_MOST_WORK = 2e9
# With rows × points up to this, those influences take under a second, which counts as quick.
_LITTLE_WORK = 2e7


class HazardInformation:
    """A HazardInformation gives the variances and the rows' influences for a fit of one time.

    Its methods take `points` as atoms, points × 1. The survival and the cdf have the same
    covariance, so the argument `of` is there only to match JointInformation.
    """

    def __init__(self, maximisers: Maximisers) -> None:
        """Locate each row among the regions, and set up the information in the hazards."""
        sample = maximisers.sample
        self._sample = sample
        self._design = Design(sample.counts, sample.weights)
        self._region_starts = maximisers.regions[:, 0, 0].astype(np.int64)
        self._region_corners = upper_corners(maximisers.regions)[:, 0]
        self._survival = np.append(np.cumsum(maximisers.masses[::-1])[::-1], 0.0)
        # The last region with mass takes all that is left, and so has no parameter.
        self._n_hazards = int(np.count_nonzero(self._survival)) - 1
        # Each row holds the regions first ≤ j < end.
        self._first = self._regions_before(sample.rows[:, 0, 0])
        self._end = self._regions_before(sample.rows[:, 0, 1])
        self._entered = None if sample.entry is None else self._regions_before(sample.entry)
        # A row that holds the last region with mass counts as right-censored.
        self._has_event = self._end <= self._n_hazards
        first = self._first[self._has_event]
        end = self._end[self._has_event]
        self.is_diagonal = bool((end - first == 1).all())
        """The information is diagonal if every event lies in a single region."""
        if self.is_diagonal:
            probabilities = maximisers.masses[first]
        else:
            probabilities = maximisers.row_sums(maximisers.masses)[self._has_event]
        # These are the odds of outliving a row's interval once in it: 1 / (exp(Σ λ) − 1), with the
        # sum over the row's regions. They are also the slope of the log-likelihood's last term.
        odds = self._survival[end] / probabilities
        self._odds = np.zeros(len(self._has_event))
        self._odds[self._has_event] = odds
        curvatures = self._design.weights[self._has_event] * odds * (1 + odds)
        self._inverse = HazardInverse(first, end, curvatures, self._n_hazards)

    def is_quick_for(self, n_points: int, units: Units | None = None) -> bool:
        """Say whether standard errors at `n_points` points cost little more than those at a few."""
        if self.is_diagonal:
            return True
        if not self._inverse.is_explicit:
            return False
        if units is None and not self._has_unequal_weights:
            return True
        n_rows = len(self._first) if units is None else len(units.rows)
        return n_points * n_rows <= _LITTLE_WORK

    def variances(self, points: Ints, of: Function) -> Floats:
        """Return the variance of the survival or cdf at each point, for independent rows.

        It is S² × Var(Λ). That comes from the inverse information if the sampling weights are
        equal, and otherwise from the sandwich.
        """
        if self.is_diagonal and self._has_unequal_weights:
            return self.swept_variances(points, None)
        steps = self._steps(points)
        if self._has_unequal_weights:
            return self._sandwich_variances(steps)
        if self.is_diagonal:
            log_variances = self._diagonal_sums(1.0)[steps]
        else:
            # No hazard follows the last one, so later steps share its sum.
            distinct, positions = np.unique(np.minimum(steps, self._n_hazards), return_inverse=True)
            log_variances = self._inverse.running_variances(distinct)[positions]
        variances: Floats = self._sample.weights[0] * self._survival[steps] ** 2 * log_variances
        return variances

    def swept_variances(self, points: Ints, units: Units | None) -> Floats:
        """Return the survival's variances under any design, if the information is diagonal."""
        steps = self._steps(points)
        term = self._influence_term(1.0, -self._survival[steps])
        return self._sweep(units, [term], steps)

    def swept_mean_variances(self, times: Floats, horizons: Floats, units: Units | None) -> Floats:
        """Return the variances of Σ mass × min(time, horizon), if the information is diagonal.

        `times` has one for each region, in increasing order, and only the last may be infinite.
        A hazard λⱼ before the horizon scales the area beyond its own time, so the derivative in it
        is A(timeⱼ) − A(horizon), where A is the area under the curve.
        """
        n_regions = self._n_hazards + 1
        times = np.minimum(times[:n_regions], horizons.max())
        areas = np.append(0.0, np.cumsum(np.diff(times) * self._survival[1:n_regions]))
        steps = np.searchsorted(times, horizons)
        # After the last time with mass the survival is 0, so the area stays as it is.
        last_region = np.maximum(steps - 1, 0)
        last_strip = np.maximum(horizons - times[last_region], 0.0) * self._survival[steps]
        areas_to_horizons = areas[last_region] + last_strip
        terms = [
            self._influence_term(areas[:-1], np.ones(len(horizons))),
            self._influence_term(1.0, -areas_to_horizons),
        ]
        return self._sweep(units, terms, steps)

    def covariance(self, points: Ints, of: Function) -> Floats:
        """Return the covariance of the survival or cdf at the points, as points × points."""
        return self._survival_covariance(self._steps(points))

    def mass_covariance(self, regions: Spans) -> Floats:
        """Return the covariance matrix of these regions' masses, each S(before) − S(after).

        The masses after a gap in the risk set are not determined, and get NaN.
        """
        # This is 2 × regions: the step before each region, and the step after it.
        sides = np.searchsorted(self._region_starts, regions[:, 0].T)
        sides = np.minimum(sides, self._n_hazards + 1)
        steps, positions = np.unique(sides, return_inverse=True)
        before, after = positions.reshape(sides.shape)
        of_survival = self._survival_covariance(steps)
        mass_with_survival = of_survival[before] - of_survival[after]
        covariance: Floats = mass_with_survival[:, before] - mass_with_survival[:, after]
        gap_atom = first_gap_in_risk_set(self._sample)
        if gap_atom is not None:
            is_after_gap = regions[:, 0, 1] > gap_atom
            covariance[is_after_gap] = np.nan
            covariance[:, is_after_gap] = np.nan
        return covariance

    def influences(self, gradients: Floats) -> Floats:
        """Return the derivative of each function of the masses in each row's weight.

        This is the influence function, as rows × functions. `gradients` is regions × functions, and
        holds the functions' derivatives in the masses. The influence is the row's score × the
        inverse information × the derivatives in the hazards.
        """
        n_regions = self._n_hazards + 1
        # Summed by parts, Σ gradient × mass is a constant plus Σ (rise in the gradient) × survival.
        # A hazard lowers every later survival in proportion.
        rises = np.diff(gradients[:n_regions], axis=0) * self._survival[1:n_regions, None]
        hazard_gradients = -np.cumsum(rises[::-1], axis=0)[::-1]
        directions = _cumulate(self._inverse.solve(hazard_gradients))
        influences: Floats = self._unit_scores() @ directions
        return influences

    def survival_changes(self, weights: sparse.csr_array, points: Ints) -> Floats:
        """Return Σ weights[i, c] × (row i's influence on the survival), as columns c × points.

        `weights` is rows × columns, such as a column for each cluster. The sum is the first-order
        change in the survival when that column is added to the rows' weights.
        """
        steps = self._steps(points)
        self._inverse.check_solves(weights.shape[1])
        scores = _scores_in_hazards((self._unit_scores().T @ weights).toarray())
        cumulative_changes = _cumulate(self._inverse.solve(scores))
        changes: Floats = -cumulative_changes[steps].T * self._survival[steps]
        return changes

    def check_points(self, count: int) -> None:
        """Refuse more points than can each be given every row's influence in a few minutes."""
        self._inverse.check_solves(count)
        check_work(count, len(self._first), _MOST_WORK)

    @property
    def _has_unequal_weights(self) -> bool:
        """Say whether the sampling weights differ, so that a variance needs the sandwich."""
        return bool(np.ptp(self._sample.weights) > 0)

    def _regions_before(self, atoms: Spans) -> Ints:
        """Count the regions that start before each atom, up to the last region with mass."""
        starts = self._region_starts[: self._n_hazards + 1]
        return count_up_to(starts, atoms.astype(np.int64) - 1)

    def _steps(self, points: Ints) -> Ints:
        """Return each point's step, which is the number of regions that end at or before it."""
        return count_up_to(self._region_corners[: self._n_hazards + 1], points[:, 0])

    def _diagonal_sums(self, slopes: Floats | float) -> Floats:
        """Return Σ slope / information over the hazards before each step.

        The information must be diagonal. With slopes of 1, this is the sum in Greenwood's formula.
        """
        assert self._inverse.diagonal is not None
        by_hazard = slopes * self._inverse.diagonal
        return _cumulate(by_hazard[:, None])[:, 0]

    def _influence_term(self, slopes: Floats | float, multipliers: Floats) -> Term:
        """Return the rows' influence on multiplier × Σ slope × λ, over the hazards before a step.

        `slopes` has a value for each hazard, and `multipliers` one for each point. A row's score is
        −1 in each hazard for which it is at risk, and its event adds 1 + odds.
        """
        assert self._inverse.diagonal is not None
        by_hazard = slopes * self._inverse.diagonal
        event_scores = 1 + self._odds[self._has_event]
        jumps = np.zeros(len(self._has_event))
        jumps[self._has_event] = event_scores * by_hazard[self._first[self._has_event]]
        return Term(jumps, self._diagonal_sums(slopes), multipliers)

    def _sweep(self, units: Units | None, terms: list[Term], steps: Ints) -> Floats:
        """Return the design's variance at each step, for an influence that sums the `terms`."""
        exits = np.where(self._has_event, self._end, self._first)
        return sweep_variances(self._sample, units, FollowUp(self._entered, exits), terms, steps)

    def _cdf_gradients(self, steps: Ints) -> Floats:
        """Return the derivatives of 1 − S at each step in the hazards, as hazards × steps."""
        is_before_step = np.arange(self._n_hazards)[:, None] < steps
        gradients: Floats = is_before_step * self._survival[steps]
        return gradients

    def _sandwich_variances(self, steps: Ints) -> Floats:
        """Return Σ count × (weight × influence)² over the rows, for the survival at each step."""
        distinct, positions = np.unique(steps, return_inverse=True)
        self.check_points(len(distinct))
        variances = np.empty(len(distinct))
        for block in blocks(len(distinct), len(self._first)):
            variances[block] = (self._weighted_influences(distinct[block]) ** 2).sum(axis=0)
        return variances[positions]

    def _survival_covariance(self, steps: Ints) -> Floats:
        """Return the covariance of the survival at the steps, as steps × steps.

        For gradients G and the information I, it is weight × Gᵀ I⁻¹ G if the sampling weights are
        equal. Otherwise it is Gᵀ I⁻¹ M I⁻¹ G, where M sums the weighted scores' outer products.
        """
        check_matrix(len(steps), "points")
        self.check_points(len(steps))
        covariance = np.empty((len(steps), len(steps)))
        for block in blocks(len(steps), len(self._first)):
            if self._has_unequal_weights:
                products = self._weighted_scores().T @ self._weighted_influences(steps[block])
                solved = self._inverse.solve(_scores_in_hazards(products))
            else:
                gradients = self._cdf_gradients(steps[block])
                solved = self._inverse.solve(gradients) * self._sample.weights[0]
            covariance[:, block] = _cumulate(solved)[steps] * self._survival[steps, None]
        return covariance

    def _weighted_influences(self, steps: Ints) -> Floats:
        """Return each row's influence on the cdf times its weight × √count, as rows × steps."""
        directions = _cumulate(self._inverse.solve(self._cdf_gradients(steps)))
        influences: Floats = self._weighted_scores() @ directions
        return influences

    def _unit_scores(self) -> sparse.csr_array:
        """Return the score in Λ of one unit of weight in each row, as rows × steps."""
        return self._scaled_scores(np.ones(len(self._odds)))

    def _weighted_scores(self) -> sparse.csr_array:
        """Return each row's score in Λ times its weight × √count, as the sandwich needs it."""
        return self._scaled_scores(np.sqrt(self._design.squares))

    def _scaled_scores(self, scales: Floats) -> sparse.csr_array:
        """Return each row's score in the cumulative hazards Λ times its scale, as rows × steps.

        The score is 1 at the row's entry, −(1 + odds) at its `first`, and the odds at its `end`.
        """
        rows = np.tile(np.arange(len(scales)), 3)
        entered = np.zeros_like(self._first) if self._entered is None else self._entered
        steps = np.concatenate([entered, self._first, self._end])
        values = np.concatenate([scales, -scales * (1 + self._odds), scales * self._odds])
        return sparse.csr_array((values, (rows, steps)), shape=(len(scales), self._n_hazards + 2))


def _scores_in_hazards(by_step: Floats) -> Floats:
    """Convert scores in Λ, steps × columns, to scores in λ, hazards × columns.

    A hazard is a part of Λ at every later step, so its score is the sum of theirs.
    """
    return np.cumsum(by_step[::-1], axis=0)[::-1][1:-1]


def _cumulate(by_hazard: Floats) -> Floats:
    """Sum hazards × columns over the hazards before each step, which gives steps × columns.

    There are two more steps than hazards: one before the first region, and one after the last.
    """
    zero = np.zeros((1, by_hazard.shape[1]))
    return np.cumsum(np.concatenate([zero, by_hazard, zero]), axis=0)
