"""On exact and right-censored times the maximum has a closed form, as have its errors."""

import numpy as np

from bicens._arrays import Bools, Floats, Ints
from bicens._curves.axes import Axis
from bicens._curves.counting_process import FollowUp, Term, sweep_variances
from bicens._curves.diagnostics import is_exact
from bicens._curves.orthants import distinct_spans
from bicens._curves.running_sums import covering_sums, tally
from bicens._curves.units import Units
from bicens._errors import DataError
from bicens._runtime.native import Estimate, RankedSample


class AalenJohansen:
    """A *step* is a number of distinct event times that have passed."""

    def __init__(self, sample: RankedSample, weights: Floats | None = None) -> None:
        """`weights` take the place of the rows' own."""
        self._sample = sample
        self._weights = sample.counts * sample.weights if weights is None else weights
        self._is_event = is_exact(sample.rows[:, 0])
        starts = sample.rows[:, 0, 0].astype(np.int64)
        is_event_time = np.zeros(starts.max() + 1, dtype=np.bool_)
        is_event_time[starts[self._is_event]] = True
        self.atoms = np.flatnonzero(is_event_time)
        self._n_steps = len(self.atoms) + 1

        # A row is at risk in the steps after it enters, up to the one at which it leaves.
        steps_before = np.append(0, np.cumsum(is_event_time))
        self._left = steps_before[starts + self._is_event]
        self._entered = None
        if sample.entry is not None:
            self._entered = steps_before[np.minimum(sample.entry, starts)]
        first_step = None if self._entered is None else self._entered + 1
        at_risk = covering_sums(first_step, self._left + 1, self._weights, self._n_steps)
        self._per_unit = _reciprocal(np.where(at_risk > 1e-20 * at_risk.max(), at_risk, 0.0))

        hazards = self._hazards(self._is_event)
        self._hazard = np.where(hazards > 1 - 1e-12, 1.0, hazards)
        self.survival = np.cumprod(1 - self._hazard)
        self._before = np.append(1.0, self.survival[:-1])

    def steps(self, atoms: Ints) -> Ints:
        """Return the step at each of these times."""
        return np.searchsorted(self.atoms, atoms, "right")

    def incidence(self, of_cause: Bools) -> Floats:
        """Return the incidence at each step, of the cause whose events are these rows."""
        incidence: Floats = np.minimum(np.cumsum(self._before * self._hazards(of_cause)), 1.0)
        return incidence

    def variances(self, of_cause: Bools, steps: Ints, units: Units | None) -> Floats:
        """Return the infinitesimal jackknife's variance of the incidence F at these steps.

        A rise in the cause's own hazard at step j adds S(j − 1) to F(k). A rise in the hazard h of
        all causes takes (F(k) − F(j)) / (1 − h) away, which is its share of all later incidence.
        """
        incidence = self.incidence(of_cause)
        later = _reciprocal(1 - self._hazard) * self._per_unit
        own = self._before * self._per_unit
        kept = later * incidence
        gained = Term(
            jumps=own[self._left] * of_cause + kept[self._left] * self._is_event,
            expected=np.cumsum(own * self._hazards(of_cause) + kept * self._hazard),
            multipliers=np.ones(len(steps)),
        )
        lost = Term(
            jumps=later[self._left] * self._is_event,
            expected=np.cumsum(later * self._hazard),
            multipliers=-incidence[steps],
        )
        follow_up = FollowUp(self._entered, self._left)
        return sweep_variances(self._sample, units, follow_up, [gained, lost], steps)

    def check(self, axis: Axis) -> None:
        """Refuse a sample whose survival falls to 0 before some rows have entered."""
        last = int(np.count_nonzero(self.survival))
        if self._entered is not None and (self._entered[self._weights > 0] >= last).any():
            time = axis.scale.to_values(axis.times_at(self.atoms)[last - 1])
            raise DataError(
                f"With delayed entry, every row at risk at {time} has its event then, so no one "
                "would be left, yet other rows enter later. Start from a later time s, when more "
                "are at risk: keep the rows that outlive s, and raise earlier entries to s."
            )

    def estimate(self) -> Estimate:
        """Return it as the solver would: mass on each event, and the rest beyond follow-up."""
        rows = self._sample.rows
        events = np.flatnonzero(self._is_event)
        regions, place = distinct_spans(rows.take(events, axis=0))
        shares = (self._before * self._per_unit)[self._left[events]] * self._weights[events]
        masses = tally(place, shares, len(regions))
        chances = self.survival[self._left]
        chances[events] = masses[place]
        if self._entered is not None:
            chances /= self.survival[self._entered]
        loglik = float(self._weights @ np.log(chances))
        if self.survival[-1] > 0:
            last_censored = np.where(self._is_event, 0, rows[:, 0, 0]).argmax()
            regions = np.concatenate([regions, rows[[last_censored]]])
            masses = np.append(masses, self.survival[-1])
        return Estimate(regions, masses, loglik, 0.0, 0)

    def _hazards(self, events: Bools) -> Floats:
        return tally(self._left, self._weights * events, self._n_steps) * self._per_unit


def _reciprocal(values: Floats) -> Floats:
    inverse: Floats = np.divide(1.0, values, out=np.zeros(len(values)), where=values > 0)
    return inverse
