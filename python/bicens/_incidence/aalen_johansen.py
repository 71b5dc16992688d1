"""On exact and right-censored times the maximum has a closed form, as have its influences."""

import numpy as np

from bicens._arrays import Bools, Floats, Ints
from bicens._curves.axes import Axis
from bicens._curves.diagnostics import is_exact
from bicens._errors import DataError
from bicens._runtime.native import Estimate, RankedSample


class AalenJohansen:
    """A *step* is a number of distinct event times that have passed."""

    def __init__(self, sample: RankedSample, weights: Floats | None = None) -> None:
        """`weights` take the place of the rows' own."""
        self._sample, starts = sample, sample.rows[:, 0, 0]
        self._weights = sample.counts * sample.weights if weights is None else weights
        self._is_event = is_exact(sample.rows[:, 0])
        self.atoms = np.unique(starts[self._is_event])
        # A row is at risk in the steps after it enters, up to the one at which it leaves.
        self._left = np.searchsorted(self.atoms, starts + self._is_event)
        entry = np.zeros_like(starts) if sample.entry is None else sample.entry
        self._entered = np.minimum(np.searchsorted(self.atoms, entry), self._left)
        flow = self._by_step(self._left, True) - self._by_step(self._entered, True)
        at_risk = np.cumsum(flow[::-1])[::-1]
        self._per_unit = _reciprocal(np.where(at_risk > 1e-13 * at_risk.max(), at_risk, 0.0))
        hazards = self._hazards(self._is_event)
        self._hazard = np.where(hazards > 1 - 1e-12, 1.0, hazards)
        self.survival = np.cumprod(1 - self._hazard)
        self._before = np.append(1.0, self.survival[:-1])

    def steps(self, atoms: Ints) -> Ints:
        return np.searchsorted(self.atoms, atoms, "right")

    def incidence(self, of_cause: Bools) -> Floats:
        """At each step, of the cause whose events are these rows."""
        incidence: Floats = np.minimum(np.cumsum(self._before * self._hazards(of_cause)), 1.0)
        return incidence

    def influences(self, of_cause: Bools, steps: Ints) -> Floats:
        """Rows × steps: how far a unit of weight moves the incidence."""
        incidence, own = self.incidence(of_cause), self._hazards(of_cause)
        # An event of any cause takes its share of all later incidence away.
        later = _reciprocal(1 - self._hazard)

        def summed(factor: Floats, events: Bools, hazard: Floats) -> Floats:
            """Σ factor × (event − hazard) / number at risk, over each row's steps so far."""
            factor = factor * self._per_unit
            expected = np.cumsum(factor * hazard)
            entered, left = (np.minimum.outer(it, steps) for it in (self._entered, self._left))
            seen = (factor[self._left] * events)[:, None] * (self._left[:, None] <= steps)
            total: Floats = seen - expected[left] + expected[entered]
            return total

        return (
            summed(self._before, of_cause, own)
            + summed(later * incidence, self._is_event, self._hazard)
            - summed(later, self._is_event, self._hazard) * incidence[steps]
        )

    def check(self, axis: Axis) -> None:
        last = int(np.count_nonzero(self.survival))
        if last < len(self.survival) and (self._entered[self._weights > 0] >= last).any():
            time = axis.scale.to_values(axis.times_at(self.atoms)[last - 1])
            raise DataError(
                f"With delayed entry, every row at risk at {time} has its event then, so no one "
                "would be left, yet other rows enter later. Start from a later time s, when more "
                "are at risk: keep the rows that outlive s, and raise earlier entries to s."
            )

    def estimate(self) -> Estimate:
        """As the solver would give it: mass on each event, and the rest beyond follow-up."""
        rows, is_event = self._sample.rows, self._is_event
        regions, place = np.unique(rows[is_event], axis=0, return_inverse=True)
        shares = (self._before * self._per_unit)[self._left] * self._weights
        masses = np.bincount(place.ravel(), shares[is_event]).astype(np.float64)
        chances = self.survival[self._left]
        chances[is_event] = masses[place.ravel()]
        loglik = float(self._weights @ np.log(chances / self.survival[self._entered]))
        if self.survival[-1] > 0:
            tail = rows[~is_event][[rows[~is_event, 0, 0].argmax()]]
            regions, masses = np.concatenate([regions, tail]), np.append(masses, self.survival[-1])
        return Estimate(regions, masses, loglik, 0.0, 0)

    def _by_step(self, steps: Ints, chosen: Bools | bool) -> Floats:
        return np.bincount(steps, self._weights * chosen, len(self.atoms) + 1).astype(np.float64)

    def _hazards(self, events: Bools) -> Floats:
        return self._by_step(self._left, events) * self._per_unit


def _reciprocal(values: Floats) -> Floats:
    inverse: Floats = np.divide(1.0, values, out=np.zeros(len(values)), where=values > 0)
    return inverse
