"""This module holds a Cox model's baseline hazard, in a form that predicts without the rows.

Λ is the cumulative baseline hazard, a step function. It is stored by *slot*: each stratum has an
opening slot, for all time before its first event, and then a slot for each distinct event time.
`rows` are the covariates and strata of the predictions.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from bicens._arrays import Floats, Ints
from bicens._durations.sample import DurationSample, Regressors
from bicens._margins.cox.likelihood import CoxTerms
from bicens._margins.cox.periods import Periods
from bicens._margins.cox.risk_sets import EventTimes
from bicens._margins.steps.step_function import smoothing_half_width
from bicens._runtime.native import core


class HazardSum(NamedTuple):
    """A sum Σⱼ factorⱼ × H(slotⱼ) for each prediction. Both arrays are j × predictions.

    A prediction depends on the fit only through its row's cumulative hazards H(t) = exp(xβ) Λ(t).
    So to first order its error is that of such a sum, whose factors are its derivatives.
    """

    slots: Ints
    factors: Floats


@dataclass(frozen=True)
class CoxBaseline:
    """CoxBaseline is Breslow's (1972) cumulative baseline hazard Λ, with Efron's ties if asked."""

    slots: EventTimes
    periods: Periods
    coefficients: Floats
    references: Floats
    """The linear predictor to which Λ belongs in each slot: the largest in its stratum."""
    cumulative: Floats
    """The value of Λ in each slot."""
    variances: Floats
    """The variance of Λ in each slot, for independent rows and known coefficients."""
    slopes: Floats
    """Minus the derivative of Λ in each coefficient, as coefficients × slots."""

    @classmethod
    def of(
        cls, units: DurationSample, slots: EventTimes, terms: CoxTerms, coefficients: Floats
    ) -> "CoxBaseline":
        """Estimate the baseline from the likelihood's terms at these coefficients."""
        with core() as runner:
            references, cumulative, variances, *_ = terms.native.baseline_hazard(runner)
        slopes = terms.hazard_slopes(units.regressors[0].covariates)
        return cls(
            slots, Periods.of(units), coefficients, references, cumulative, variances, slopes
        )

    def without_rows(self) -> "CoxBaseline":
        """Return the baseline without each row's place among the event times."""
        none = np.zeros(0, np.int64)
        slots = replace(self.slots, entries=none, exits=none, has_event=np.zeros(0, bool))
        return replace(self, slots=slots)

    def risks(self, rows: Regressors) -> Floats:
        """Return each row's relative risk exp(xβ − reference), which multiplies `cumulative`."""
        references = self.references[self.slots.openings[rows.strata]]
        with np.errstate(over="ignore"):
            return np.exp(self.coefficients @ rows.covariates - references)

    def hazards_between(self, rows: Regressors, first: Ints, last: Ints) -> Floats:
        """Return each row's cumulative hazard after one slot, up to and including another.

        The slots may have further leading axes, such as one for the nodes of an integral.
        """
        gained = self.cumulative[last] - self.cumulative[first]
        with np.errstate(invalid="ignore"):
            return np.where(gained > 0, self.risks(rows) * gained, 0.0)

    def coefficient_gradients(self, rows: Regressors, wanted: HazardSum) -> Floats:
        """Return the derivatives in β of the sums Σ factor × H(slot) that `wanted` describes.

        H is exp(xβ) Λ, and the derivatives include the dependence of the estimate of Λ on β. The
        result is coefficients × predictions.
        """
        factors = wanted.factors * self.risks(rows)
        totals = (factors * self.cumulative[wanted.slots]).sum(axis=0)
        through_baseline = np.einsum("jn,cjn->cn", factors, self.slopes[:, wanted.slots])
        gradients: Floats = totals * rows.covariates - through_baseline
        return gradients

    def step_variances(self, rows: Regressors, wanted: HazardSum) -> Floats:
        """Return the variance of each sum in `wanted` for known β and independent rows.

        The formula is that of Tsiatis (1981).

        The steps of Λ are then uncorrelated, and each enters with the factors of all later slots.
        """
        order = np.argsort(wanted.slots, axis=0)
        slots = np.take_along_axis(wanted.slots, order, axis=0)
        factors = np.take_along_axis(wanted.factors, order, axis=0) * self.risks(rows)
        later_factors = np.cumsum(factors[::-1], axis=0)[::-1]
        gains = np.diff(self.variances[slots], axis=0, prepend=0)
        variances: Floats = (later_factors**2 * gains).sum(axis=0)
        return variances

    def log_probability(
        self, rows: Regressors, start: Floats, time: Floats, end: Floats
    ) -> tuple[Floats, HazardSum]:
        """Return log P(time < T ≤ end | start < T ≤ end), and its derivatives in the hazards.

        If A is the hazard in (start, time] and B that in (time, end], the log probability is
        −A + log(1 − exp(−B)) − log(1 − exp(−A − B)).
        """
        slots = np.array([self.slots.slots_at(rows.strata, limit) for limit in (start, time, end)])
        before = self.hazards_between(rows, slots[0], slots[1])
        has_end = np.isfinite(end)
        if not has_end.any():
            ones = np.ones(len(before))
            return -before, HazardSum(slots[:2], np.array([ones, -ones]))
        after = np.where(has_end, self.hazards_between(rows, slots[1], slots[2]), np.inf)
        logs = -before + np.log(np.expm1(-after) / np.expm1(-before - after))
        in_whole = 1 / np.expm1(before + after)
        in_after = 1 / np.expm1(after)
        factors = np.array([1 + in_whole, -1 - in_after, in_after - in_whole])
        is_certain = time <= start
        factors[:, is_certain | (after == 0)] = 0
        return np.where(is_certain, 0.0, logs), HazardSum(slots, factors)

    def smoothed_log_hazard(
        self, rows: Regressors, times: Floats, ends: Floats
    ) -> tuple[Floats, HazardSum]:
        """Return the log of a smoothed hazard, and its derivatives in the cumulative hazards.

        The hazard is the slope of the chord of H between event times a few before and after the
        time.

        For a row that is known to fail by its end, the hazard is divided by its probability of
        failing between the time and that end.
        """
        slots = self.slots
        strata = rows.strata
        current = slots.slots_at(strata, times)
        half_widths = smoothing_half_width(np.diff(slots.openings)[strata] - 1)
        # The chord runs from one step to another, in the period of follow-up that holds the time.
        # It must not span a time when nobody was at risk, or take in a mass at the very start.
        period = self.periods.holding(strata, times)
        period_start = self.periods.starts[period]
        before = slots.slots_at(strata, period_start)
        before -= (slots.times[before] == period_start) & ~slots.is_opening[before]
        first = np.maximum(current - half_widths, before + 1)
        last = np.minimum(current + half_widths, slots.slots_at(strata, self.periods.ends[period]))
        has_chord = first < last
        first = np.where(has_chord, first, before)
        chord_start = np.where(has_chord, slots.times[first], period_start)
        chord_end = np.maximum(slots.times[last], times)
        gained = self.hazards_between(rows, first, last)
        # Before the first event, the steps that follow would lend a hazard that was never seen.
        logs = np.where(current > before, np.log(gained / (chord_end - chord_start)), -np.inf)
        logs[times < period_start] = np.nan
        wanted = HazardSum(np.array([first, last]), np.array([-1 / gained, 1 / gained]))
        if np.isposinf(ends).all():
            return logs, wanted
        latest = slots.slots_at(strata, ends)
        remaining = self.hazards_between(rows, current, latest)
        remaining[np.isposinf(ends)] = np.inf
        slopes = 1 / np.expm1(remaining)
        wanted = HazardSum(
            np.vstack([wanted.slots, current, latest]), np.vstack([wanted.factors, slopes, -slopes])
        )
        return logs - np.log(-np.expm1(-remaining)), wanted

    def times_reaching(self, rows: Regressors, starts: Floats, logs: Floats) -> Floats:
        """Return the first event times at which log survival since `starts` falls to `logs`."""
        slots = self.slots
        at_start = self.cumulative[slots.slots_at(rows.strata, starts)]
        with np.errstate(divide="ignore", invalid="ignore"):
            # The slack keeps the rounding of a sum from deciding a tie.
            targets = at_start - logs * (1 - 1e-9) / self.risks(rows)
        last_short = slots.last_at_most(self.cumulative, rows.strata, targets)
        is_reached = last_short + 1 < slots.openings[rows.strata + 1]
        times = np.where(is_reached, slots.times[last_short + is_reached], np.inf)
        return np.where(np.isnan(targets), np.nan, times)
