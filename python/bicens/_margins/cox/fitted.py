"""A fitted Cox model: its estimate with errors, and its answers to the shared questions."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import ClassVar

import numpy as np

from bicens._arrays import Floats, Ints
from bicens._durations.duration_model import LogEstimates
from bicens._durations.reading import Reading
from bicens._durations.rectangles import Rectangles
from bicens._durations.sample import DurationSample, Regressors
from bicens._inference.design_variance import total_variances
from bicens._inference.effective_size import effective_counts
from bicens._inference.hypothesis import HypothesisTest
from bicens._inference.replication import Refit, not_converged_error
from bicens._inference.restrictions import AffineSubspace
from bicens._inference.sandwich import VcovKind
from bicens._likelihood.covariance import Covariance
from bicens._margins.cox import score_tests
from bicens._margins.cox.baseline import CoxBaseline, HazardSum
from bicens._margins.cox.likelihood import (
    CoxEstimate,
    CoxLikelihood,
    CoxTerms,
    maximise_partial_likelihood,
)
from bicens._margins.cox.risk_sets import EventTimes, Ties
from bicens._margins.cox.shifts import CoxShifts
from bicens._margins.kernel import Link
from bicens._margins.marginal_model import FollowedPeriod, MarginalModel
from bicens._margins.mle import MAX_ITER
from bicens._margins.scans.shifts import Shifts
from bicens._margins.steps.step_function import smoothing_half_width
from bicens._results.storage import Stored
from bicens._sample.design import Design

# A time in which nobody is at risk matters if it is over this share of the stratum's follow-up.
_LONG_GAP = 0.02


@dataclass(frozen=True)
class FittedCox(MarginalModel, Stored):
    """A Cox model at its maximum. Its baseline follows from the rows, when it is first needed."""

    units: DurationSample
    reading: Reading
    estimate: CoxEstimate
    covariance: Covariance
    ties: Ties
    vcov: VcovKind
    has_steps: ClassVar[bool] = True
    estimates_baselines: ClassVar[bool] = False
    # As in coxph, clusters bring no factor G / (G − 1). A survey has its own, as in svycoxph.
    corrects_for_few_clusters: ClassVar[bool] = False

    @property
    def link(self) -> Link:
        return "ph"

    @property
    def subspace(self) -> AffineSubspace:
        return self.estimate.subspace

    @property
    def n_parameters(self) -> int:
        return self.subspace.dimension

    @property
    def covariates(self) -> Floats:
        """Return the standardised covariates, as terms × rows."""
        return self.units.regressors[0].covariates

    @cached_property
    def likelihood(self) -> CoxLikelihood:
        return CoxLikelihood(EventTimes.of(self.units), self.units.design, self.ties)

    @cached_property
    def row_terms(self) -> CoxTerms:
        """Return the likelihood's terms at the estimate."""
        return CoxTerms(self.likelihood, self.parameters @ self.covariates)

    @cached_property
    def baseline(self) -> CoxBaseline:
        return CoxBaseline(
            self.likelihood.slots,
            self.row_terms,
            self.units,
            self.parameters,
            self.covariance,
            uses_sandwich=self.vcov == "sandwich",
        )

    def refit(self, subspace: AffineSubspace) -> CoxEstimate:
        return maximise_partial_likelihood(self.likelihood, self.covariates, subspace, MAX_ITER)

    def scores_along(self, directions: Floats) -> Iterator[Floats]:
        yield self.row_terms.score_residuals(directions.T @ self.covariates).T

    def replicate_refit(self) -> Refit:
        """Return the function that maximises the partial likelihood under new weights."""
        weights_alone = Design(self.design.counts, self.design.sampling_weights)
        slots = self.likelihood.slots
        return partial(_refit, slots, self.covariates, weights_alone, self.ties, self.estimate)

    def prediction_degrees(self, of_baselines: Floats) -> float:
        """Return the degrees of freedom of the baselines' common level.

        The scores of that level are the martingale residuals.
        """
        residuals = self.row_terms.martingale_residuals[:, None]
        variances = total_variances(self.design, residuals)
        counts = effective_counts([residuals], self.design, variances)
        return max(float(counts[0]) - 1, 1.0)

    def criteria_size(self) -> float | None:
        """Return the number of events, which is the size of a partial likelihood, as in R."""
        return self.n_events if self.has_simple_design else None

    def describe_baseline(self, form: str) -> str:
        """Name the model, with its rule for ties."""
        return f"Cox, with {self.ties.capitalize()}'s ties"

    def added_terms_test(
        self, covariates: Sequence[Floats], null: str, method: str, *, drift: bool
    ) -> HypothesisTest:
        """Return the score test of further covariates, or of their drift with time."""
        return score_tests.added_terms_test(self, covariates[0], null, method, drift=drift)

    def cell_test(self, edges: Sequence[Floats], groups: Floats, null: str) -> HypothesisTest:
        """Return Schoenfeld's test of the events in these periods and groups."""
        return score_tests.cell_test(self, edges[0], groups, null)

    def shifts(self) -> Shifts:
        """Return the derivatives of the partial likelihood in a shift of each row's level."""
        return CoxShifts(self)

    def compared_covariates(self) -> Floats:
        """Return the covariates less their means in the risk sets that each row is in."""
        expected = self.row_terms.expected
        exposures = self.row_terms.information_rows(self.covariates)
        return exposures / np.where(expected > 0, expected, 1)

    def compared_covariance(self) -> Floats:
        """Return the information at zero for each row, which sums the risk sets' covariances."""
        at_zero = self.likelihood.derivatives(np.zeros(len(self.units)), self.covariates)
        return -at_zero.hessian / self.units.size

    def log_survival(self, margin: int, regressors: Sequence[Regressors], times: Floats) -> Floats:
        """Return minus each row's cumulative hazard at its own time."""
        (member,) = regressors
        slots = self.baseline.slots
        last = slots.slots_at(member.strata, times)
        return -self.baseline.hazards_between(member, slots.openings[member.strata], last)

    def log_survival_errors(
        self, margin: int, regressors: Sequence[Regressors], times: Floats
    ) -> Floats:
        """Return the standard errors of the cumulative hazards."""
        (member,) = regressors
        slots = self.baseline.slots.slots_at(member.strata, times)
        return self.baseline.errors(member, HazardSum(slots[None], np.ones((1, len(times)))))

    def log_conditional_probability(
        self, regressors: Sequence[Regressors], event: Rectangles, known: Rectangles
    ) -> LogEstimates:
        """Return log P(t < T ≤ b | a < T ≤ b), with its standard error.

        If A is the hazard in (a, t] and B that in (t, b], it is
        −A + log(1 − exp(−B)) − log(1 − exp(−A − B)).
        """
        (member,) = regressors
        start, middle, end = (
            self.baseline.slots.slots_at(member.strata, limits[0])
            for limits in (known.left, event.left, known.right)
        )
        before = self.baseline.hazards_between(member, start, middle)
        ones = np.ones(len(before))
        has_end = np.isfinite(known.right[0])
        if not has_end.any():
            wanted = HazardSum(np.array([start, middle]), np.array([ones, -ones]))
            return LogEstimates(-before, self.baseline.errors(member, wanted))
        after = np.where(has_end, self.baseline.hazards_between(member, middle, end), np.inf)
        logs = -before + np.log(np.expm1(-after) / np.expm1(-before - after))
        in_whole = 1 / np.expm1(before + after)
        in_after = 1 / np.expm1(after)
        factors = np.array([1 + in_whole, -1 - in_after, in_after - in_whole])
        is_certain = event.left[0] <= known.left[0]
        factors[:, is_certain | (after == 0)] = 0
        errors = self.baseline.errors(member, HazardSum(np.array([start, middle, end]), factors))
        return LogEstimates(np.where(is_certain, 0.0, logs), errors)

    def log_hazard(
        self, regressors: Sequence[Regressors], axis: int, times: Floats, known: Rectangles
    ) -> Floats:
        return self._smoothed_hazard(regressors[0], times, known)[0]

    def log_hazard_errors(
        self, regressors: Sequence[Regressors], axis: int, times: Floats, known: Rectangles
    ) -> Floats:
        return self.baseline.errors(
            regressors[0], self._smoothed_hazard(regressors[0], times, known)[1]
        )

    def _smoothed_hazard(
        self, member: Regressors, times: Floats, known: Rectangles
    ) -> tuple[Floats, HazardSum]:
        """Return the log of the mean hazard over the nearest steps, and its derivatives.

        For a row known to end by b, the hazard is divided by its chance of ending in (t, b].
        """
        slots = self.baseline.slots
        own = slots.slots_at(member.strata, times)
        n_steps = np.diff(slots.openings)[member.strata] - 1
        half_width = smoothing_half_width(n_steps)
        # The chord runs from one step to another, in the period of follow-up that holds the time.
        # It must not span a time when nobody was at risk, or take in a mass at the very start.
        _, starts, ends = self._periods
        period = self._periods_at(member.strata, times)
        before = slots.slots_at(member.strata, starts[period])
        before -= (slots.times[before] == starts[period]) & ~slots.is_opening[before]
        first = np.maximum(own - half_width, before + 1)
        last = np.minimum(own + half_width, slots.slots_at(member.strata, ends[period]))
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
        self, regressors: Sequence[Regressors], axis: int, known: Rectangles, logs: Floats
    ) -> Floats:
        (member,) = regressors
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

    def draw_times(self, regressors: Sequence[Regressors], random: np.random.Generator) -> Floats:
        count = len(regressors[0].strata)
        unknown = Rectangles(np.full((1, count), -np.inf), np.full((1, count), np.inf))
        return self.times_reaching(regressors, 0, unknown, -random.exponential(size=count))[None]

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
        strata = self.units.regressors[0].strata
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
    units: DurationSample,
    reading: Reading,
    subspace: AffineSubspace,
    ties: Ties,
    vcov: VcovKind,
    max_iter: int,
) -> FittedCox:
    """Maximise the partial likelihood. The fit has the covariance of the observed information."""
    likelihood = CoxLikelihood(EventTimes.of(units), units.design, ties)
    covariates = units.regressors[0].covariates
    estimate = maximise_partial_likelihood(likelihood, covariates, subspace, max_iter)
    return FittedCox(units, reading, estimate, Covariance.observed(estimate.directions), ties, vcov)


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
        terms = CoxTerms(CoxLikelihood(slots, design, ties), estimate.parameters @ covariates)
        return terms.score_residuals(estimate.directions.determined.T @ covariates) @ weights
    likelihood = CoxLikelihood(slots, Design(design.counts, weights / design.counts), ties)
    found = maximise_partial_likelihood(
        likelihood, covariates, estimate.subspace, MAX_ITER, estimate.parameters
    )
    if not found.converged or found.directions.flat.shape[1] > estimate.directions.flat.shape[1]:
        raise not_converged_error()
    return estimate.directions.coordinates(found.parameters - estimate.parameters)
