"""This module says what predictions, tests, summaries and plots ask of a model of durations.

An *axis* is one of the times of a unit: there is one for `icreg`, and two for a pair. A *margin*
is the distribution of such a time alone, which both members of a pair may share.
"""

from abc import abstractmethod
from collections.abc import Iterator, Sequence
from typing import Any, Literal, NamedTuple, Self, TypeAlias

import numpy as np

from bicens._arrays import Bools, Floats
from bicens._durations.few_events import EventRows
from bicens._durations.quadrature import Nodes, Panels
from bicens._durations.reading import Reading
from bicens._durations.rectangles import Rectangles
from bicens._durations.sample import (
    DurationSample,
    Regressors,
    block_slices,
    take_units,
    units_per_weight,
)
from bicens._errors import DataError
from bicens._inference.effective_size import EffectiveCounts
from bicens._inference.matrix import Matrix
from bicens._inference.replication import Refit, replicate_covariance
from bicens._inference.restrictions import AffineSubspace, Restrictions
from bicens._inference.sandwich import blocks_with_designs
from bicens._likelihood.fitted_model import FittedModel, ScoreBlock, Scores
from bicens._results.no_rows import NoRows
from bicens._sample.design import Design
from bicens._sample.scheme import Scheme

Quantity: TypeAlias = Literal["survival", "hazard", "quantile", "mean"]

# A corrected ratio keeps its size under the χ² law if there are so many clusters, and at least the
# second number of them bear on the terms tested. Otherwise it needs the F law, as Wald's test does.
_MANY_CLUSTERS = 50
_FEWEST_BEARING = 30
# A mean curve is the average of those of so many typical units.
_TYPICAL_UNITS = 100


class LogEstimates(NamedTuple):
    """The logs of some predictions, and their standard errors."""

    logs: Floats
    errors: Floats
    """The errors of the logs, with NaN where the data do not determine a prediction."""


class HazardLimits(NamedTuple):
    """The cumulative hazard since entry at each time's left limit, and at its right one."""

    lower: Floats
    upper: Floats
    has_event: Bools
    """Whether the right limit is finite. Its hazard may be infinite all the same."""


class AveragedSurvival(NamedTuple):
    """A sum of survival at some times for each of some rows, and the error of their average."""

    values: Floats
    influences: Floats
    """How far a unit of each fitted unit's weight moves the average, through the estimates."""
    unexplained_variance: float
    """Any variance that the influences leave out, or NaN if the data do not determine the sum."""


class DurationModel(FittedModel):
    """A DurationModel is a fitted model of one or two durations, given covariates.

    In its methods, `regressors` has an entry for each member or shock, and arrays of times have a
    value for each of those units. `known` is what is known of each unit's times.
    """

    reading: Reading

    @property
    @abstractmethod
    def design(self) -> Design:
        """Return the weights and the design of the fitted units."""

    @property
    @abstractmethod
    def regressors(self) -> Sequence[Regressors]:
        """Return the regressors of the fitted units."""

    @property
    @abstractmethod
    def n_events(self) -> float:
        """Return how many of the fitted times are known to have ended."""

    @property
    @abstractmethod
    def total_weight(self) -> float:
        """Return the sum of the units' weights."""

    @property
    @abstractmethod
    def n_parameters(self) -> int:
        """Return the number of free parameters."""

    @property
    @abstractmethod
    def certainty_cause(self) -> str:
        """Return a clause that says why some predictions are certain, with {} for their number."""

    @abstractmethod
    def scores_along(self, directions: Floats) -> Iterator[Floats]:
        """Yield the units' unweighted scores along some directions, in blocks of units × those."""

    @abstractmethod
    def replicate_refit(self) -> Refit:
        """Return the function that refits under new weights. It goes to worker processes."""

    @abstractmethod
    def event_rows(self) -> list[EventRows]:
        """Return the rows and events behind each linear predictor."""

    @abstractmethod
    def marginal_sample(self, margin: int) -> DurationSample:
        """Return the single times that have this margin, with the regressors that it depends on."""

    @abstractmethod
    def log_survival(self, margin: int, regressors: Sequence[Regressors], times: Floats) -> Floats:
        """Return the log of one margin's survival, for regressors like `marginal_sample`'s."""

    @abstractmethod
    def log_conditional_probability(
        self, regressors: Sequence[Regressors], event: Rectangles, known: Rectangles
    ) -> LogEstimates:
        """Return log P(event | known), where the two differ only in their left limits."""

    @abstractmethod
    def log_hazard(
        self, regressors: Sequence[Regressors], axis: int, times: Floats, known: Rectangles
    ) -> Floats:
        """Return the log of one axis's hazard, at times that lie within what is known of it."""

    @abstractmethod
    def log_hazard_errors(
        self, regressors: Sequence[Regressors], axis: int, times: Floats, known: Rectangles
    ) -> Floats:
        """Return the standard errors of `log_hazard`, or NaN where the data leave it open."""

    @abstractmethod
    def times_reaching(
        self, regressors: Sequence[Regressors], axis: int, known: Rectangles, logs: Floats
    ) -> Floats:
        """Return the first times at which one axis's conditional log survival falls to `logs`."""

    @abstractmethod
    def draw_times(self, regressors: Sequence[Regressors], random: np.random.Generator) -> Floats:
        """Draw exact times from the fitted model, as axes × units."""

    @abstractmethod
    def panels(self, axis: int) -> Panels:
        """Return the panels over which one axis's survival is integrated."""

    @abstractmethod
    def survival_sums(
        self, regressors: Sequence[Regressors], axis: int, known: Rectangles, nodes: Nodes
    ) -> tuple[Floats, Floats]:
        """Return weight × S(time | known) as units × nodes, and the error of each unit's sum."""

    @abstractmethod
    def averaged_survival(
        self, margin: int, regressors: Sequence[Regressors], shares: Floats, nodes: Nodes
    ) -> AveragedSurvival:
        """Return each row's Σ weight × S(time), and what the error of their average needs.

        The regressors are like `marginal_sample`'s, the rows' `shares` sum to 1, and all the rows
        have the same nodes.
        """

    @abstractmethod
    def schoenfeld_residuals(self, margin: int, times: DurationSample) -> Floats:
        """Return those of a margin's standardised covariates, as terms × its marginal sample."""

    @abstractmethod
    def without_rows(self) -> Self:
        """Return a model that predicts as this one does, and holds nothing of any one unit."""

    @abstractmethod
    def check_extrapolation(
        self, regressors: Sequence[Regressors], times: Floats, known: Rectangles, of: Quantity
    ) -> Bools:
        """Warn of predictions that reach outside the data, and mark those that must be null.

        `times` is axes × predictions, with −∞ on an axis of which nothing is asked.
        """

    @property
    def terms(self) -> tuple[str, ...]:
        """Return the names of the coefficients."""
        return self.reading.terms

    @property
    def term_gradients(self) -> Floats:
        """Return the matrix that takes the parameters to the coefficients in the user's units."""
        matrix = self.reading.to_user_units
        n_others = len(self.parameters) - len(matrix)
        return np.pad(matrix, ((0, 0), (0, n_others)))

    @property
    def scheme(self) -> Scheme:
        """Return the clusters, strata and replicates of the sample."""
        return self.design.scheme

    @property
    def has_simple_design(self) -> bool:
        """Say whether the units are independent, and any weights are counts."""
        return self.design.is_simple

    @property
    def per_weight(self) -> float:
        """Return how many independent units a unit of weight is worth."""
        return units_per_weight(self.design)

    @property
    def information_per_weight(self) -> float:
        """Return the factor that turns the information into that of independent units."""
        return self.per_weight

    @property
    def loglik(self) -> float:
        """Return the weighted log-likelihood at the estimate."""
        return self.estimate.loglik

    @property
    def n_margins(self) -> int:
        """Return the number of distinct margins."""
        return len(self.reading.axes)

    @property
    def allows_events_at_zero(self) -> bool:
        """Say whether a prediction may be given that a time ended at exactly 0."""
        return False

    @property
    def has_few_clusters(self) -> bool:
        """Say whether there are too few clusters for the χ² law of a corrected ratio."""
        n_clusters = self.design.n_clusters
        return n_clusters is not None and n_clusters < _MANY_CLUSTERS

    def coefficients_of(self, member: int) -> slice:
        """Return where the coefficients of one member or shock lie among the parameters."""
        n_terms = self.reading.n_terms
        predictor = member % len(n_terms)
        return slice(sum(n_terms[:predictor]), sum(n_terms[: predictor + 1]))

    def regressors_needed(self, is_involved: Sequence[bool]) -> list[bool]:
        """Say which regressors a prediction needs, given which axes it involves."""
        return list(is_involved)

    def predictors_of(self, margin: int) -> list[int]:
        """Return the linear predictors whose regressors are in a margin's `marginal_sample`."""
        return [margin]

    def check_influences(self, result: str) -> None:
        """Refuse a result that rests on the units' influences, unless the fit is a maximum."""
        if not self.estimate.converged:
            raise DataError(
                f"There is no {result} for a fit that did not converge. Its summary says what to "
                "change."
            )

    def influences(self, gradients: Floats) -> Floats:
        """Return how far a unit of each unit's weight moves some quantities: units × quantities.

        That is the unit's score times the inverse information times the quantities' `gradients`.
        """
        directions = self.estimate.directions.determined
        responses = directions @ (gradients @ directions).T
        return np.concatenate(list(self.scores_along(responses)))

    def cumulative_hazards(self, margin: int, units: DurationSample, times: Floats) -> Floats:
        """Return the cumulative hazard of each of a margin's units, at a time of its own."""
        hazards = np.empty(len(units))
        for block in block_slices(len(units)):
            regressors = take_units(units.regressors, block)
            with np.errstate(all="ignore"):
                hazards[block] = -self.log_survival(margin, regressors, times[block])
        return np.where(np.isposinf(times), np.inf, hazards)

    def hazard_limits(self, margin: int, times: DurationSample) -> HazardLimits:
        """Return the cumulative hazards at the limits of a margin's `marginal_sample`."""
        limits = times.limits
        lower = self.cumulative_hazards(margin, times, limits.left[0])
        upper = self.cumulative_hazards(margin, times, limits.right[0])
        at_entry = (
            0 if times.entry is None else self.cumulative_hazards(margin, times, times.entry[0])
        )
        return HazardLimits(lower - at_entry, upper - at_entry, np.isfinite(limits.right[0]))

    def ordered_sample(self, margin: int) -> DurationSample:
        """Return a margin's times in the order that the model gives them, with the same ties."""
        return self.marginal_sample(margin)

    def risk_scores(self, margin: int, times: DurationSample) -> Floats:
        """Return a number for each of a margin's times that rises with its predicted risk."""
        return self.parameters[self.coefficients_of(margin)] @ times.regressors[0].covariates

    def _design_without_rows(self) -> Any:
        """Return what stands in for the design in a model without its rows."""
        design = self.design
        return NoRows(
            scheme=design.scheme, is_simple=design.is_simple, n_clusters=design.n_clusters
        )

    def criteria_size(self) -> float | None:
        """Return the sample size of the BIC, or None where information criteria have no meaning.

        Under sampling weights or clusters the likelihood is only a working one.
        """
        return self.total_weight if self.has_simple_design else None

    def scores(self, directions: Floats) -> Scores:
        """Return the units' scores along the directions, each block with its part of the design."""
        blocks = (
            ScoreBlock(design, [(Matrix(scores), 1.0)])
            for scores, design in blocks_with_designs(self.scores_along(directions), self.design)
        )
        width = directions.shape[1]
        return Scores(blocks, [width], np.eye(width))

    def replicate_covariance(self) -> Floats:
        """Return the covariance of the refits under the design's replicate weights."""
        replicates = self.design.replicates
        scales = self.scheme.scales
        assert replicates is not None and scales is not None
        return replicate_covariance(self.replicate_refit(), list(replicates), scales)

    def subspace_under(self, restrictions: Restrictions) -> AffineSubspace:
        """Return the standardised coefficients that satisfy both the constraints and these."""
        return self.subspace.under_null(restrictions, self.reading.to_user_units)

    def ratio_degrees(self, restrictions: Restrictions, term_degrees: Floats | None) -> float:
        """Return Wald's degrees of freedom where few clusters bear on a test, and otherwise ∞."""
        needs_f_law = (
            self.covariance.is_survey or self.has_few_clusters or self._rests_on_few(restrictions)
        )
        return super().ratio_degrees(restrictions, term_degrees) if needs_f_law else np.inf

    def _rests_on_few(self, restrictions: Restrictions) -> bool:
        """Say whether the covariates and weights alone put a test's burden on few clusters."""
        responses = self.responses_to(restrictions)
        n_restrictions = responses.shape[1]
        shifts = np.zeros((len(self.design), n_restrictions))
        for member, regressors in enumerate(self.regressors):
            shifts += np.abs(regressors.covariates.T @ responses[self.coefficients_of(member)])
        counts = EffectiveCounts(n_restrictions, self.design.n_clusters, realised=False)
        counts.add(shifts, self.design)
        # An infinite variance takes the rows of a cluster as alike, which gives the fewest.
        return bool(counts.result(np.full(n_restrictions, np.inf)).min() < _FEWEST_BEARING)

    def mean_survival(self, margin: int, units: DurationSample, times: Floats) -> Floats:
        """Return a margin's fitted survival at these times, averaged over some of its units.

        The average is over units at evenly spaced quantiles of the linear predictor. If the first
        time is positive, each curve is conditional on outlasting it.
        """
        own = units.regressors[0]
        weights = units.design.weights
        order = np.lexsort([self.risk_scores(margin, units), own.strata])
        shares = np.cumsum(weights[order]) / weights.sum()
        typical = order[np.searchsorted(shares, (np.arange(_TYPICAL_UNITS) + 0.5) / _TYPICAL_UNITS)]
        regressors = take_units(units.regressors, typical.repeat(len(times)))
        logs = self.log_survival(margin, regressors, np.tile(times, _TYPICAL_UNITS))
        curves = survival_from_start(logs.reshape(_TYPICAL_UNITS, -1), times)
        mean: Floats = curves.mean(axis=0)
        return mean

    def inspection_grid(self) -> Floats | None:
        """Return the only times at which the data show survival, if they are grouped."""
        return None


def survival_from_start(logs: Floats, times: Floats) -> Floats:
    """Turn log survival, as curves × times, into survival given the first of the times.

    Curves that start at 0 are not made conditional, so that they show any events at 0.
    """
    at_start = logs[..., :1] if times[0] > 0 else 0.0
    with np.errstate(invalid="ignore"):
        survival: Floats = np.exp(logs - at_start)
    return survival
