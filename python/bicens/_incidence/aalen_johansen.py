"""This module gives the cumulative incidence of exact and right-censored times in closed form.

The *sample* holds the distinct rows of the data, each with a count and a sampling weight. Its first
axis is the time, and its second the cause. Times are coded as integer *atoms*: atom 2k is an axis's
k-th distinct limit, and atom 2k + 1 is the open gap after it.
"""

import numpy as np

from bicens._arrays import Bools, Floats, Ints
from bicens._curves.axes import Axis
from bicens._curves.counting_process import FollowUp, Term, sweep_variances
from bicens._curves.diagnostics import is_exact
from bicens._curves.distribution import Distribution
from bicens._curves.orthants import distinct_spans
from bicens._curves.risk import is_right_censored
from bicens._curves.running_sums import covering_sums, sums_by_step
from bicens._curves.units import Units
from bicens._errors import DataError
from bicens._runtime.native import Estimate, RankedSample

# A risk set below this share of the largest is empty, apart from the rounding of running sums.
_EMPTY_RISK_SET = 1e-20
# A hazard this near 1 is 1 apart from rounding, and must take the survival to exactly 0.
_HAZARD_ROUNDING = 1e-12


def has_closed_form(fitted: Distribution) -> bool:
    """Say whether all times are exact or right-censored, so the MLE is Aalen and Johansen's."""
    if not fitted.has_rows:
        return bool(fitted.kept.right_censored[0])
    return is_right_censored(fitted.axes[0], fitted.sample.rows[:, 0])


class AalenJohansen:
    """This is the estimate of Aalen and Johansen (1978) for competing causes.

    A *step* is a number of distinct event times that have passed. With the hazard h(j) of all
    causes and the hazard c(j) of one cause, the survival at step k is S(k) = ∏ (1 − h(j)), and the
    cause's incidence is F(k) = Σ S(j − 1) c(j), both over j ≤ k.
    """

    def __init__(self, sample: RankedSample, weights: Floats | None = None) -> None:
        """Compute the risk sets and the survival, with `weights` in place of the rows' own."""
        self._sample = sample
        self._weights = sample.counts * sample.weights if weights is None else weights
        self._is_event = is_exact(sample.rows[:, 0])
        starts = sample.rows[:, 0, 0].astype(np.int64)
        is_event_time = np.zeros(starts.max() + 1, dtype=np.bool_)
        is_event_time[starts[self._is_event]] = True
        self._event_atoms = np.flatnonzero(is_event_time)
        self._n_steps = len(self._event_atoms) + 1

        # A row is at risk in the steps after it enters, up to the one at which it leaves.
        steps_before = np.append(0, np.cumsum(is_event_time))
        # An event's row is still at risk at its own time, so it leaves one atom later.
        self._exit_step = steps_before[starts + self._is_event]
        self._entry_step = None
        if sample.entry is not None:
            self._entry_step = steps_before[np.minimum(sample.entry, starts)]
        first_step = None if self._entry_step is None else self._entry_step + 1
        at_risk = covering_sums(first_step, self._exit_step + 1, self._weights, self._n_steps)
        at_risk = np.where(at_risk > _EMPTY_RISK_SET * at_risk.max(), at_risk, 0.0)
        self._inverse_at_risk = _reciprocal(at_risk)

        hazards = self._hazards(self._is_event)
        self._total_hazard = np.where(hazards > 1 - _HAZARD_ROUNDING, 1.0, hazards)
        self.survival = np.cumprod(1 - self._total_hazard)
        self._survival_before = np.append(1.0, self.survival[:-1])

    def steps(self, atoms: Ints) -> Ints:
        """Return the number of distinct event times at or before each of the atoms."""
        return np.searchsorted(self._event_atoms, atoms, "right")

    def incidence(self, of_cause: Bools) -> Floats:
        """Return the incidence at each step, of the cause whose events are the marked rows."""
        increments = self._survival_before * self._hazards(of_cause)
        incidence: Floats = np.minimum(np.cumsum(increments), 1.0)
        return incidence

    def variances(self, of_cause: Bools, steps: Ints, units: Units | None) -> Floats:
        """Return the infinitesimal jackknife's variance of one cause's incidence F at these steps.

        `of_cause` marks that cause's events, and `units` holds any clusters or strata. The
        derivative of F(k) in the cause's hazard c(j) is S(j − 1). Its derivative in the hazard h(j)
        of all causes is −(F(k) − F(j)) / (1 − h(j)). A row's influence on F(k) thus has two terms:
        `gained` holds the parts that are free of F(k), and `lost` holds the multiple of F(k).
        """
        incidence = self.incidence(of_cause)
        # These are the effects of one event at each step, through the two hazards.
        through_cause = self._survival_before * self._inverse_at_risk
        through_total = _reciprocal(1 - self._total_hazard) * self._inverse_at_risk
        already_incurred = through_total * incidence

        exit_step = self._exit_step
        cause_jumps = np.where(of_cause, through_cause[exit_step], 0.0)
        event_jumps = np.where(self._is_event, already_incurred[exit_step], 0.0)
        expected = through_cause * self._hazards(of_cause) + already_incurred * self._total_hazard
        gained = Term(
            jumps=cause_jumps + event_jumps,
            expected=np.cumsum(expected),
            multipliers=np.ones(len(steps)),
        )
        lost = Term(
            jumps=np.where(self._is_event, through_total[exit_step], 0.0),
            expected=np.cumsum(through_total * self._total_hazard),
            multipliers=-incidence[steps],
        )
        follow_up = FollowUp(self._entry_step, exit_step)
        return sweep_variances(self._sample, units, follow_up, [gained, lost], steps)

    @property
    def runs_empty(self) -> bool:
        """Say whether the survival falls to 0 before some rows have entered."""
        if self._entry_step is None:
            return False
        survival_at_entry = self.survival[self._entry_step[self._weights > 0]]
        return bool((survival_at_entry == 0).any())

    def check(self, axis: Axis) -> None:
        """Refuse a sample whose survival falls to 0 before some rows have entered."""
        if not self.runs_empty:
            return
        last_event = self._event_atoms[np.count_nonzero(self.survival) - 1]
        time = axis.scale.to_values(axis.times_at(last_event))
        raise DataError(
            f"With delayed entry, every row at risk at {time} has its event then, so no one "
            "would be left, yet other rows enter later. Start from a later time s, when more "
            "are at risk: keep the rows that outlive s, and raise earlier entries to s."
        )

    def estimate(self) -> Estimate:
        """Return the estimate as probability masses, with its log-likelihood.

        There is a mass on each distinct time and cause of an event. Any survival that remains is a
        mass on the interval of the last censored row.
        """
        rows = self._sample.rows
        events = np.flatnonzero(self._is_event)
        regions, region_of_event = distinct_spans(rows.take(events, axis=0))
        mass_per_weight = self._survival_before * self._inverse_at_risk
        event_masses = mass_per_weight[self._exit_step[events]] * self._weights[events]
        masses = sums_by_step(region_of_event, event_masses, len(regions))
        probabilities = self.survival[self._exit_step]
        probabilities[events] = masses[region_of_event]
        if self._entry_step is not None:
            probabilities /= self.survival[self._entry_step]
        loglik = float(self._weights @ np.log(probabilities))
        if self.survival[-1] > 0:
            last_censored = np.where(self._is_event, 0, rows[:, 0, 0]).argmax()
            regions = np.concatenate([regions, rows[[last_censored]]])
            masses = np.append(masses, self.survival[-1])
        return Estimate(regions, masses, loglik, gap=0.0, n_iter=0)

    def _hazards(self, is_counted: Bools) -> Floats:
        """Return the weight of the marked events at each step, over the weight at risk."""
        event_weights = self._weights * is_counted
        return sums_by_step(self._exit_step, event_weights, self._n_steps) * self._inverse_at_risk


def _reciprocal(values: Floats) -> Floats:
    """Return 1 / value where the value is positive, and 0 elsewhere."""
    inverse: Floats = np.divide(1.0, values, out=np.zeros(len(values)), where=values > 0)
    return inverse
