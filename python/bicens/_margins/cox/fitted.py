"""A fitted Cox model: its estimate with errors, and its answers to the shared questions."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from bicens._arrays import Floats, Ints
from bicens._inference.design_errors import Errors, likelihood_errors
from bicens._inference.design_variance import total_variances
from bicens._inference.effective_size import effective_counts
from bicens._inference.replication import not_converged
from bicens._inference.restrictions import AffineSubspace
from bicens._inference.sandwich import VcovKind
from bicens._likelihood.covariance import Covariance
from bicens._likelihood.rectangles import Rectangles
from bicens._margins.cox.baseline import CoxBaseline, HazardSum
from bicens._margins.cox.likelihood import (
    CoxEstimate,
    CoxLikelihood,
    CoxTerms,
    maximise_partial_likelihood,
)
from bicens._margins.cox.risk_sets import EventTimes, Ties
from bicens._margins.fitted_model import FittedModel, FollowedPeriod
from bicens._margins.mle import MAX_ITER
from bicens._margins.model import Link
from bicens._margins.reading import Reading
from bicens._margins.sample import MarginSample, Member
from bicens._margins.step_function import smoothing_reach
from bicens._results.storage import Stored
from bicens._sample.design import Design

# A time in which nobody is at risk matters if it is over this share of the stratum's follow-up.
_LONG_GAP = 0.02


@dataclass(frozen=True)
class FittedCox(FittedModel, Stored):
    """A Cox model at its maximum. Its baseline follows from the rows, when it is first needed."""

    units: MarginSample
    reading: Reading
    estimate: CoxEstimate
    covariance: Covariance
    ties: Ties
    vcov: VcovKind

    @property
    def link(self) -> Link:
        return "ph"

    @property
    def subspace(self) -> AffineSubspace:
        return self.estimate.subspace

    @property
    def has_steps(self) -> bool:
        return True

    @property
    def n_parameters(self) -> int:
        return self.subspace.dimension

    @property
    def covariates(self) -> Floats:
        """Return the standardised covariates, as terms × rows."""
        return self.units.members[0].covariates

    @cached_property
    def likelihood(self) -> CoxLikelihood:
        return CoxLikelihood(EventTimes.of(self.units), self.units.design, self.ties)

    @cached_property
    def terms(self) -> CoxTerms:
        """Return the likelihood's terms at the estimate."""
        return CoxTerms(self.likelihood, self.full @ self.covariates)

    @cached_property
    def baseline(self) -> CoxBaseline:
        return CoxBaseline(
            self.likelihood.slots,
            self.terms,
            self.units,
            self.full,
            self.covariance,
            uses_sandwich=self.vcov == "sandwich",
        )

    def refit(self, subspace: AffineSubspace) -> CoxEstimate:
        return maximise_partial_likelihood(self.likelihood, self.covariates, subspace, MAX_ITER)

    def scores_along(self, directions: Floats) -> Iterator[Floats]:
        yield self.terms.score_residuals(directions.T @ self.covariates).T

    def log_survival(self, margin: int, member: Member, times: Floats) -> Floats:
        slots = self.baseline.slots
        last = slots.slots_at(member.strata, times)
        return -self.baseline.hazards_between(member, slots.openings[member.strata], last)

    def log_survival_errors(self, margin: int, member: Member, times: Floats) -> Floats:
        slots = self.baseline.slots.slots_at(member.strata, times)
        return self.baseline.errors(member, HazardSum(slots[None], np.ones((1, len(times)))))

    def log_probability(
        self, members: Sequence[Member], event: Rectangles, known: Rectangles
    ) -> tuple[Floats, Floats]:
        """Return log P(t < T ≤ b | a < T ≤ b), with its standard error.

        If A is the hazard in (a, t] and B that in (t, b], it is
        −A + log(1 − exp(−B)) − log(1 − exp(−A − B)).
        """
        (member,) = members
        start, middle, end = (
            self.baseline.slots.slots_at(member.strata, limits[0])
            for limits in (known.left, event.left, known.right)
        )
        before = self.baseline.hazards_between(member, start, middle)
        ones = np.ones(len(before))
        has_end = np.isfinite(known.right[0])
        if not has_end.any():
            wanted = HazardSum(np.array([start, middle]), np.array([ones, -ones]))
            return -before, self.baseline.errors(member, wanted)
        after = np.where(has_end, self.baseline.hazards_between(member, middle, end), np.inf)
        logs = -before + np.log(np.expm1(-after) / np.expm1(-before - after))
        in_whole = 1 / np.expm1(before + after)
        in_after = 1 / np.expm1(after)
        factors = np.array([1 + in_whole, -1 - in_after, in_after - in_whole])
        is_certain = event.left[0] <= known.left[0]
        factors[:, is_certain | (after == 0)] = 0
        errors = self.baseline.errors(member, HazardSum(np.array([start, middle, end]), factors))
        return np.where(is_certain, 0.0, logs), errors

    def log_hazard(
        self, members: Sequence[Member], place: int, times: Floats, known: Rectangles
    ) -> Floats:
        return self._smoothed_hazard(members[0], times, known)[0]

    def log_hazard_errors(
        self, members: Sequence[Member], place: int, times: Floats, known: Rectangles
    ) -> Floats:
        return self.baseline.errors(members[0], self._smoothed_hazard(members[0], times, known)[1])

    def _smoothed_hazard(
        self, member: Member, times: Floats, known: Rectangles
    ) -> tuple[Floats, HazardSum]:
        """Return the log of the mean hazard over the nearest steps, and its derivatives.

        For a row known to end by b, the hazard is divided by its chance of ending in (t, b].
        """
        slots = self.baseline.slots
        own = slots.slots_at(member.strata, times)
        n_steps = np.diff(slots.openings)[member.strata] - 1
        reach = smoothing_reach(n_steps)
        # The chord runs from one step to another, in the period of follow-up that holds the time.
        # It must not span a time when nobody was at risk, or take in a mass at the very start.
        _, starts, ends = self._periods
        period = self._periods_at(member.strata, times)
        before = slots.slots_at(member.strata, starts[period])
        before -= (slots.times[before] == starts[period]) & ~slots.is_opening[before]
        first = np.maximum(own - reach, before + 1)
        last = np.minimum(own + reach, slots.slots_at(member.strata, ends[period]))
        has_chord = first < last
        first = np.where(has_chord, first, before)
        start = np.where(has_chord, slots.times[first], starts[period])
        end = np.maximum(slots.times[last], times)
        gained = self.baseline.hazards_between(member, first, last)
        # Before the first event, the steps that follow would lend a hazard that was never seen.
        logs = np.where(own > before, np.log(gained / (end - start)), -np.inf)
        logs[times < starts[period]] = np.nan
        wanted = HazardSum(np.array([first, last]), np.array([-1 / gained, 1 / gained]))
        if np.isposinf(known.right[0]).all():
            return logs, wanted
        latest = slots.slots_at(member.strata, known.right[0])
        remaining = self.baseline.hazards_between(member, own, latest)
        remaining[np.isposinf(known.right[0])] = np.inf
        slope = 1 / np.expm1(remaining)
        wanted = HazardSum(
            np.vstack([wanted.slots, own, latest]), np.vstack([wanted.factors, slope, -slope])
        )
        return logs - np.log(-np.expm1(-remaining)), wanted

    def times_reaching(
        self, members: Sequence[Member], place: int, known: Rectangles, logs: Floats
    ) -> Floats:
        (member,) = members
        slots = self.baseline.slots
        cumulative = self.baseline.cumulative
        start = slots.slots_at(member.strata, known.left[0])
        with np.errstate(divide="ignore", invalid="ignore"):
            # The slack keeps the rounding of a sum from deciding a tie.
            target = cumulative[start] - logs * (1 - 1e-9) / self.baseline.risks(member)
        reached = slots.last_at_most(cumulative, member.strata, target) + 1
        never = reached == slots.openings[member.strata + 1]
        times = np.where(never, np.inf, slots.times[reached - never])
        return np.where(np.isnan(target), np.nan, times)

    def draw_times(self, members: Sequence[Member], random: np.random.Generator) -> Floats:
        count = len(members[0].strata)
        unknown = Rectangles(np.full((1, count), -np.inf), np.full((1, count), np.inf))
        return self.times_reaching(members, 0, unknown, -random.exponential(size=count))[None]

    def follow_up(self, margin: int, strata: Ints, times: Floats) -> FollowedPeriod:
        period_strata, starts, ends = self._periods
        first = np.searchsorted(period_strata, strata)
        last = np.searchsorted(period_strata, strata, "right") - 1
        own = self._periods_at(strata, times)
        return FollowedPeriod(starts[own], ends[last], np.zeros(len(strata), bool), own > first)

    def _periods_at(self, strata: Ints, times: Floats) -> Ints:
        """Return each time's period: the first of its stratum that has not ended before it."""
        period_strata, _, ends = self._periods
        last = np.searchsorted(period_strata, strata, "right") - 1
        scale = 2 * max(float(ends.max()), 1e-300)
        keys = strata + np.nan_to_num(times / scale).clip(0, 0.5)
        return np.asarray(np.minimum(np.searchsorted(period_strata + ends / scale, keys), last))

    @cached_property
    def _periods(self) -> tuple[Ints, Floats, Floats]:
        """Return the stratum, start and end of each period in which some row is always at risk."""
        strata = self.units.members[0].strata
        exits = self.units.limits.left[0].clip(0)
        latest = np.zeros(strata.max() + 1)
        np.maximum.at(latest, strata, exits)
        if self.units.entry is None:
            return np.arange(len(latest)), np.zeros(len(latest)), latest
        entries = self.units.entry[0].clip(0)
        order = np.lexsort([entries, strata])
        strata, entries, exits = (values[order] for values in (strata, entries, exits))
        # As a share of its stratum's follow-up, a time can be compared across all strata at once.
        spans = np.maximum(latest, 1e-300)[strata]
        followed_to = np.maximum.accumulate(2 * strata + exits / spans)
        is_first = np.append(True, strata[1:] > strata[:-1])
        gaps = (2 * strata + entries / spans)[1:] - followed_to[:-1]
        begins = is_first | np.append(False, (gaps > _LONG_GAP) & (exits > entries)[1:])
        ends = np.maximum.reduceat(exits, np.flatnonzero(begins))
        return strata[begins], entries[begins], ends

    def baseline_times(self, margin: int) -> tuple[Ints, Floats]:
        slots = self.baseline.slots
        is_step = ~slots.is_opening
        return slots.strata[is_step], slots.times[is_step]


def fit_cox(
    units: MarginSample,
    reading: Reading,
    subspace: AffineSubspace,
    ties: Ties,
    vcov: VcovKind,
    max_iter: int,
) -> tuple[FittedCox, Errors]:
    """Maximise the partial likelihood, and find the coefficients' errors under the design."""
    design = units.design
    covariates = units.members[0].covariates
    slots = EventTimes.of(units)
    likelihood = CoxLikelihood(slots, design, ties)
    estimate = maximise_partial_likelihood(likelihood, covariates, subspace, max_iter)
    determined = estimate.directions.determined
    identity = np.eye(determined.shape[1])
    fitted = FittedCox(
        units, reading, estimate, Covariance(estimate.directions, identity), ties, vcov
    )
    bare_design = Design(design.counts, design.sampling_weights)
    errors = likelihood_errors(
        design,
        vcov,
        scores=partial(fitted.scores_along, determined),
        inverse_information=identity,
        refit=partial(_refit, slots, covariates, bare_design, ties, estimate),
        terms=reading.terms,
        gradients=fitted.varying_term_gradients() @ determined,
        # As in coxph, clusters bring no factor G / (G − 1). A survey has its own, as in svycoxph.
        corrected=False,
    )
    degrees = _degrees_of_predictions(fitted) if vcov == "sandwich" else np.inf
    is_survey = design.scheme.degrees is not None
    precision = Covariance(estimate.directions, errors.covariance, degrees, is_survey)
    return replace(fitted, covariance=precision), errors


def _degrees_of_predictions(fitted: FittedCox) -> float:
    """Return those of the baselines' common level, whose scores are the martingale residuals."""
    design = fitted.units.design
    if design.scheme.degrees is not None:
        return design.scheme.degrees
    residuals = fitted.terms.martingale_residuals[:, None]
    counts = effective_counts([residuals], design, total_variances(design, residuals))
    return max(float(counts[0]) - 1, 1.0)


def _refit(
    slots: EventTimes,
    covariates: Floats,
    design: Design,
    ties: Ties,
    estimate: CoxEstimate,
    weights: Floats,
) -> Floats:
    """Return how far a replicate's weights move the estimate, along its determined directions."""
    if (weights < 0).any():
        # A risk set may then have no positive weight, so one Newton step stands in for the refit.
        terms = CoxTerms(CoxLikelihood(slots, design, ties), estimate.full @ covariates)
        return terms.score_residuals(estimate.directions.determined.T @ covariates) @ weights
    likelihood = CoxLikelihood(slots, Design(design.counts, weights / design.counts), ties)
    found = maximise_partial_likelihood(
        likelihood, covariates, estimate.subspace, MAX_ITER, estimate.full
    )
    if not found.converged or found.directions.flat.shape[1] > estimate.directions.flat.shape[1]:
        raise not_converged()
    return estimate.directions.coordinates(found.full - estimate.full)
