"""This module holds the fitted Cox model, with its predictions, residuals and standard errors.

`DurationModel` and `MarginalModel` describe the methods' arguments. Λ is the cumulative baseline
hazard, and H = exp(xβ) Λ a row's cumulative hazard. They are stored by *slot*: an event time in a
stratum, or the opening of the stratum before its first event. A `HazardSum` is a prediction's
linearisation, Σ factor × H(slot), from which its standard error follows.

An *influence* is the derivative of an estimate in a row's weight. The *determined directions* are a
basis of the identified coefficients in which the information is the identity. *Nodes* are the times
and weights of a sum Σ weight × S(time), such as a restricted mean.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import ClassVar, Self

import numpy as np

from bicens._arrays import Floats, Ints
from bicens._durations.duration_model import AveragedSurvival, HazardLimits, LogEstimates
from bicens._durations.proportionality import TestOfChanges
from bicens._durations.quadrature import Nodes, Panels
from bicens._durations.reading import Reading
from bicens._durations.rectangles import Rectangles
from bicens._durations.sample import DurationSample, Regressors, block_slices
from bicens._inference.design_variance import total_variances
from bicens._inference.effective_size import effective_counts
from bicens._inference.hypothesis import HypothesisTest
from bicens._inference.replication import Refit, not_converged_error
from bicens._inference.restrictions import AffineSubspace
from bicens._inference.sandwich import VcovKind
from bicens._likelihood.covariance import Covariance
from bicens._margins.cox import score_tests
from bicens._margins.cox.baseline import CoxBaseline, HazardSum
from bicens._margins.cox.influences import DesignMoments, HazardInfluences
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
from bicens._results.storage import Stored
from bicens._sample.design import Design


@dataclass(frozen=True)
class FittedCox(MarginalModel, Stored):
    """FittedCox is a Cox (1972) model at the maximum of its partial likelihood.

    Its baseline follows from the rows when it is first needed, unless those have been dropped.
    """

    units: DurationSample
    reading: Reading
    estimate: CoxEstimate
    covariance: Covariance
    ties: Ties
    vcov: VcovKind
    kept_baseline: CoxBaseline | None = None
    """The baseline of a model without its rows."""
    kept_moments: DesignMoments | None = None
    """The sandwich covariances of Λ and the scores, kept in a model without its rows."""
    has_steps: ClassVar[bool] = True
    estimates_baselines: ClassVar[bool] = False
    # As in coxph, clusters bring no factor G / (G − 1). A survey has its own, as in svycoxph.
    corrects_for_few_clusters: ClassVar[bool] = False

    @property
    def link(self) -> Link:
        """Return the link of proportional hazards."""
        return "ph"

    @property
    def subspace(self) -> AffineSubspace:
        """Return the standardised coefficients that the user's constraints allow."""
        return self.estimate.subspace

    @property
    def n_parameters(self) -> int:
        """Return the number of free coefficients, which are the only parameters."""
        return self.subspace.dimension

    @property
    def covariates(self) -> Floats:
        """Return the standardised covariates, as terms × rows."""
        return self.units.regressors[0].covariates

    @cached_property
    def likelihood(self) -> CoxLikelihood:
        """Return the partial likelihood of the rows."""
        return CoxLikelihood(EventTimes.of(self.units), self.units.design, self.ties)

    @cached_property
    def row_terms(self) -> CoxTerms:
        """Return the partial likelihood evaluated at the estimate, with its rows' residuals."""
        return CoxTerms(self.likelihood, self.parameters @ self.covariates)

    @cached_property
    def baseline(self) -> CoxBaseline:
        """Return the estimate of the baseline hazard."""
        if self.kept_baseline is not None:
            return self.kept_baseline
        return CoxBaseline.of(self.units, self.likelihood.slots, self.row_terms, self.parameters)

    @cached_property
    def _hazard_influences(self) -> HazardInfluences:
        """Return the rows' influences on the baseline hazard."""
        return HazardInfluences(self.units, self.likelihood.slots, self.row_terms)

    @cached_property
    def _moments(self) -> DesignMoments | None:
        """Return the design-based covariances of Λ and the scores, or None without a sandwich."""
        if self.vcov != "sandwich" or self.kept_moments is not None:
            return self.kept_moments
        return self._hazard_influences.design_moments(self.covariance.directions.determined)

    def without_rows(self) -> Self:
        """Return the model with its baseline in the place of its rows."""
        baseline = self.baseline.without_rows()
        return replace(super().without_rows(), kept_baseline=baseline, kept_moments=self._moments)

    def refit(self, subspace: AffineSubspace) -> CoxEstimate:
        """Maximise the partial likelihood with the coefficients held in a subspace."""
        return maximise_partial_likelihood(self.likelihood, self.covariates, subspace, MAX_ITER)

    def scores_along(self, directions: Floats) -> Iterator[Floats]:
        """Yield the rows' score residuals along some directions, as one block."""
        yield self.row_terms.score_residuals(directions.T @ self.covariates).T

    def replicate_refit(self) -> Refit:
        """Return the function that maximises the partial likelihood under new weights."""
        weights_alone = Design(self.design.counts, self.design.sampling_weights)
        slots = self.likelihood.slots
        return partial(
            _change_under_weights, slots, self.covariates, weights_alone, self.ties, self.estimate
        )

    def prediction_degrees(self, of_baselines: Floats) -> float:
        """Return the degrees of freedom of predictions under a sandwich covariance.

        They are one less than the effective number of clusters for a factor that multiplies all the
        baseline hazards. The scores of that factor are the martingale residuals.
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
    ) -> TestOfChanges:
        """Return the score test of further covariates, or of their drift with time."""
        return score_tests.added_terms_test(self, covariates[0], null, method, drift=drift)

    def cell_test(self, edges: Sequence[Floats], groups: Floats, null: str) -> HypothesisTest:
        """Return Schoenfeld's test of the events in these periods and groups."""
        return score_tests.cell_test(self, edges[0], groups, null)

    def shifts(self) -> Shifts:
        """Return the partial likelihood's derivatives in each row's linear predictor, for scans."""
        return CoxShifts(self)

    def compared_covariates(self) -> Floats:
        """Return the covariates less their means in the risk sets that each row is in."""
        expected = self.row_terms.expected
        exposures = self.row_terms.information_rows(self.covariates)
        return exposures / np.where(expected > 0, expected, 1)

    def compared_covariance(self) -> Floats:
        """Return the information at β = 0 divided by the total weight.

        It sums the covariances of the covariates within the risk sets, over the events.
        """
        at_zero = self.likelihood.derivatives(np.zeros(len(self.units)), self.covariates)
        return -at_zero.hessian / self.units.size

    def hazard_limits(self, margin: int, times: DurationSample) -> HazardLimits:
        """Return each row's cumulative hazard from entry to exit, which allows for Efron's ties.

        It is both the lower and the upper limit for an event. A censored row's upper limit is ∞.
        """
        expected = self.row_terms.expected
        has_event = self.likelihood.slots.has_event
        return HazardLimits(expected, np.where(has_event, expected, np.inf), has_event)

    def ordered_sample(self, margin: int) -> DurationSample:
        """Return the rows with slot numbers for times, so that near-equal times are tied."""
        slots = self.likelihood.slots
        exits = slots.exits[None].astype(np.float64)
        limits = Rectangles(exits, np.where(slots.has_event, exits, np.inf))
        return replace(self.units, limits=limits, entry=slots.entries[None].astype(np.float64))

    def schoenfeld_residuals(self, margin: int, times: DurationSample) -> Floats:
        """Return each event's covariates less their mean in its risk set, as terms × rows.

        A score residual is that, less the integral which `information_rows` gives.
        """
        terms = self.row_terms
        return terms.score_residuals(self.covariates) + terms.information_rows(self.covariates)

    def log_survival(self, margin: int, regressors: Sequence[Regressors], times: Floats) -> Floats:
        """Return minus each row's cumulative hazard at its own time."""
        (rows,) = regressors
        slots = self.baseline.slots
        last = slots.slots_at(rows.strata, times)
        return -self.baseline.hazards_between(rows, slots.openings[rows.strata], last)

    def log_survival_errors(
        self, margin: int, regressors: Sequence[Regressors], times: Floats
    ) -> Floats:
        """Return the standard errors of the cumulative hazards."""
        (rows,) = regressors
        slots = self.baseline.slots.slots_at(rows.strata, times)
        return self._errors(rows, HazardSum(slots[None], np.ones((1, len(times)))))

    def log_conditional_probability(
        self, regressors: Sequence[Regressors], event: Rectangles, known: Rectangles
    ) -> LogEstimates:
        """Return the log probability of outlasting the event's left limit, given `known`."""
        (rows,) = regressors
        limits = (known.left[0], event.left[0], known.right[0])
        logs, wanted = self.baseline.log_probability(rows, *limits)
        return LogEstimates(logs, self._errors(rows, wanted))

    def log_hazard(
        self, regressors: Sequence[Regressors], axis: int, times: Floats, known: Rectangles
    ) -> Floats:
        """Return the log of the hazard, smoothed over the nearest steps."""
        return self.baseline.smoothed_log_hazard(regressors[0], times, known.right[0])[0]

    def log_hazard_errors(
        self, regressors: Sequence[Regressors], axis: int, times: Floats, known: Rectangles
    ) -> Floats:
        """Return the standard errors of `log_hazard`."""
        (rows,) = regressors
        return self._errors(rows, self.baseline.smoothed_log_hazard(rows, times, known.right[0])[1])

    def times_reaching(
        self, regressors: Sequence[Regressors], axis: int, known: Rectangles, logs: Floats
    ) -> Floats:
        """Return the first event times at which the conditional log survival falls to `logs`."""
        return self.baseline.times_reaching(regressors[0], known.left[0], logs)

    def draw_times(self, regressors: Sequence[Regressors], random: np.random.Generator) -> Floats:
        """Draw a time for each row from the fitted steps, as 1 × rows."""
        (rows,) = regressors
        logs = -random.exponential(size=len(rows))
        return self.baseline.times_reaching(rows, np.full(len(rows), -np.inf), logs)[None]

    def follow_up(self, margin: int, strata: Ints, times: Floats) -> FollowedPeriod:
        """Return the period of follow-up that holds each of these times."""
        return self.baseline.periods.follow_up(strata, times)

    def baseline_times(self, margin: int) -> tuple[Ints, Floats]:
        """Return every event time, with its stratum."""
        slots = self.baseline.slots
        return slots.strata[~slots.is_opening], slots.times[~slots.is_opening]

    def panels(self, axis: int) -> Panels:
        """Return the stretches between the event times, on which survival is constant."""
        return Panels.of_steps(self.baseline.slots.times)

    def survival_sums(
        self, regressors: Sequence[Regressors], axis: int, known: Rectangles, nodes: Nodes
    ) -> tuple[Floats, Floats]:
        """Return weight × survival at each node, and the standard error of each row's sum."""
        (rows,) = regressors
        parts, wanted = self._sums_as_hazards(rows, known.left[0], nodes)
        spans = np.maximum(nodes.weights.sum(axis=1), 1e-300)
        wanted = wanted._replace(factors=wanted.factors / spans)
        if self._moments is None:
            return parts, spans * self._errors(rows, wanted)
        # Covariances among so many slots would cost more than each sum's own influences.
        errors = np.empty(len(rows))
        for block in block_slices(len(rows), len(self.units) // 100):
            some = HazardSum(wanted.slots[:, block], wanted.factors[:, block])
            factors = np.zeros((some.slots.shape[1], len(self.baseline.cumulative)))
            sums = np.broadcast_to(np.arange(len(factors)), some.slots.shape)
            np.add.at(factors, (sums, some.slots), some.factors * self.baseline.risks(rows)[block])
            gradients = self.baseline.coefficient_gradients(rows.take(block), some).T
            influences = self.influences(gradients) + self._hazard_influences.on_sums(factors).T
            variances = total_variances(self.design, influences)
            is_open = self.estimate.directions.leave_open(gradients)
            errors[block] = np.where(is_open, np.nan, np.sqrt(variances))
        return parts, spans * errors

    def averaged_survival(
        self, margin: int, regressors: Sequence[Regressors], shares: Floats, nodes: Nodes
    ) -> AveragedSurvival:
        """Return each row's Σ weight × S(time), and the influence function of their average.

        The average weights the rows by `shares`. The influences act through both β and Λ.
        """
        (every,) = regressors
        baseline = self.baseline
        values = np.empty(len(every))
        of_slots = np.zeros(len(baseline.cumulative))
        of_own_covariates = np.zeros(len(self.parameters))
        for block in block_slices(len(every), nodes.times.shape[1] // 8):
            rows = every.take(block)
            parts, wanted = self._sums_as_hazards(rows, np.full(len(rows), -np.inf), nodes)
            values[block] = parts.sum(axis=1)
            factors = wanted.factors * (shares[block] * baseline.risks(rows))
            of_slots += np.bincount(wanted.slots.ravel(), factors.ravel(), len(of_slots))
            totals = (factors * baseline.cumulative[wanted.slots]).sum(axis=0)
            of_own_covariates += rows.covariates @ totals
        gradient = (of_own_covariates - baseline.slopes @ of_slots)[None]
        influences = self.influences(gradient)[:, 0]
        influences += self._hazard_influences.on_sums(of_slots[None])[0]
        is_open = self.estimate.directions.leave_open(gradient / max(nodes.weights.sum(), 1e-300))
        return AveragedSurvival(values, influences, np.nan if is_open[0] else 0.0)

    def _sums_as_hazards(
        self, rows: Regressors, starts: Floats, nodes: Nodes
    ) -> tuple[Floats, HazardSum]:
        """Return the terms weight × S(time | T > start), and the linearisation of their sums.

        The terms are rows × nodes. The `HazardSum` holds the derivatives of each row's sum in its
        cumulative hazards H.
        """
        slots = self.baseline.slots
        first = slots.slots_at(rows.strata, starts)
        if len(nodes.times) == 1:
            # Rows that share their nodes need only one search for each stratum among them.
            strata, places = np.unique(rows.strata, return_inverse=True)
        else:
            strata, places = rows.strata, np.arange(len(rows))
        every_stratum, times = np.broadcast_arrays(strata, nodes.times.T)
        last = slots.slots_at(every_stratum, times)[:, places]
        parts = nodes.weights.T * np.exp(-self.baseline.hazards_between(rows, first, last))
        wanted = HazardSum(np.vstack([first, last]), np.vstack([parts.sum(axis=0), -parts]))
        return parts.T, wanted

    def _errors(self, rows: Regressors, wanted: HazardSum) -> Floats:
        """Return the standard error of each sum Σ factor × H(slot), or NaN if it is not identified.

        The variance has a part from β and a part from the steps of Λ. Under a sandwich it also has
        their covariance.
        """
        baseline = self.baseline
        gradients = baseline.coefficient_gradients(rows, wanted)
        of_coefficients = self.covariance.errors(gradients.T) ** 2
        moments = self._moments
        if moments is None:
            return np.asarray(np.sqrt(of_coefficients + baseline.step_variances(rows, wanted)))

        factors = wanted.factors * baseline.risks(rows)
        covariances = self._design_covariances(moments, wanted.slots)
        of_steps = np.einsum("jn,kn,jkn->n", factors, factors, covariances)
        along = self.covariance.directions.determined.T @ gradients
        between = (factors * moments.between[:, wanted.slots]).sum(axis=1)
        variances = of_steps + ((2 * between + moments.of_scores @ along) * along).sum(axis=0)
        # Two clusterings can give a negative variance, which is turned round as in a matrix.
        return np.where(np.isnan(of_coefficients), np.nan, np.sqrt(np.abs(variances)))

    def _design_covariances(self, moments: DesignMoments, slots: Ints) -> Floats:
        """Return the design-based covariance of Λ between every two slots of each prediction.

        `slots` is k × predictions, and the result is k × k × predictions.
        """
        earlier = np.minimum(slots[:, None], slots[None])
        later = np.maximum(slots[:, None], slots[None])
        covariances = np.where(earlier == later, moments.of_hazards[later], 0.0)
        is_needed = (earlier < later) & ~self.baseline.slots.is_opening[earlier]
        if is_needed.any():
            influences = self._hazard_influences
            covariances[is_needed] = influences.covariances(earlier[is_needed], later[is_needed])
        return covariances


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


def _change_under_weights(
    slots: EventTimes,
    covariates: Floats,
    design: Design,
    ties: Ties,
    estimate: CoxEstimate,
    weights: Floats,
) -> Floats:
    """Refit under replicate weights, and return the change in β in the determined directions."""
    directions = estimate.directions
    if (weights < 0).any():
        # A risk set may then have no positive weight, so one Newton step stands in for the refit.
        terms = CoxTerms(CoxLikelihood(slots, design, ties), estimate.parameters @ covariates)
        return terms.score_residuals(directions.determined.T @ covariates) @ weights
    likelihood = CoxLikelihood(slots, Design(design.counts, weights / design.counts), ties)
    refitted = maximise_partial_likelihood(
        likelihood, covariates, estimate.subspace, MAX_ITER, estimate.parameters
    )
    if not refitted.converged or refitted.directions.n_determined < directions.n_determined:
        raise not_converged_error()
    return directions.coordinates(refitted.parameters - estimate.parameters)
