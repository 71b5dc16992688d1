"""This module defines the interface that every fitted regression on durations implements.

Predictions, tests, summaries and plots use a model only through this interface. Its words are:

A *unit* is one observation of the likelihood: a single time, or a pair of times, which are then its
*members*. An *axis* is the position of a time in its unit: there is one for `icreg`, and two for a
pair. A *margin* is the distribution of one member's time alone, which both members may share. A
*shock* is one of the three latent times of the Marshall–Olkin model, `gmoph`, which end the first
member, the second, or both. Each margin or shock has a *linear predictor*.

The *parameters* are the coefficients of the standardised covariates, followed by any others, such
as the baseline's. A *direction* is a vector in the space of the parameters, and the score *along*
it is the inner product of the score with that vector. S(t) is the survival function.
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

# With fewer clusters than this, the Rao–Scott corrected likelihood ratio statistic rejects too
# often against the χ² distribution, so it is referred to an F distribution, as Wald's statistic is.
_MANY_CLUSTERS = 50
# The F distribution is also used if a tested restriction has fewer effective clusters than this, as
# when a covariate is non-zero in only a few of many clusters.
_FEWEST_BEARING = 30
# The number of representative units whose curves `mean_survival` averages, which bounds its cost.
_TYPICAL_UNITS = 100


class LogEstimates(NamedTuple):
    """The logs of some predictions, and their standard errors."""

    logs: Floats
    errors: Floats
    """The standard errors of the logs, with NaN where the data do not identify a prediction."""


class HazardLimits(NamedTuple):
    """The cumulative hazard since entry at each time's left limit, and at its right one."""

    lower: Floats
    upper: Floats
    has_event: Bools
    """Whether the right limit is finite. Its hazard may be infinite all the same."""


class AveragedSurvival(NamedTuple):
    """The result of `DurationModel.averaged_survival`.

    It holds a prediction for each row, and the two parts of the variance of the rows' weighted
    average that come from estimating the model.
    """

    values: Floats
    """For each row, Σₖ wₖ S(tₖ | the row's covariates) over the nodes' times t and weights w."""
    influences: Floats
    """The influence function: the derivative of the average in each fitted unit's weight.

    It counts only the effect through the estimated parameters, with the averaged rows held fixed.
    """
    unexplained_variance: float
    """The variance to add to that of the influence function, where the model's errors are wider.

    It is NaN if the data do not identify the average.
    """


class DurationModel(FittedModel):
    """A DurationModel is a fitted model of one or two durations, given covariates.

    In its methods, `regressors` holds the covariates and baseline strata of some units, with an
    entry for each member or shock. Arrays of times have a value for each of those units. `known` is
    the event on which a prediction is conditional: for each unit and axis, an interval in which the
    time is known to lie.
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
        """Return the model's explanation of predictions whose standard error is zero.

        It is the opening clause of a warning, with {} where the number of those predictions goes.
        """

    @abstractmethod
    def scores_along(self, directions: Floats) -> Iterator[Floats]:
        """Yield the units' unweighted score vectors multiplied by the matrix `directions`.

        `directions` is parameters × directions. Each array that is yielded covers a block of
        consecutive fitted units, as units × directions.
        """

    @abstractmethod
    def replicate_refit(self) -> Refit:
        """Return the function that refits under new weights. It goes to worker processes."""

    @abstractmethod
    def event_rows(self) -> list[EventRows]:
        """Return each linear predictor's covariates, weights and event indicators, row by row.

        They serve to warn of coefficients that are estimated from very few events.
        """

    @abstractmethod
    def marginal_sample(self, margin: int) -> DurationSample:
        """Return the observed times that follow one margin, as a sample of single times.

        Each comes with the regressors on which the margin depends. If both members of a pair share
        the margin, all the first members come before all the second ones.
        """

    @abstractmethod
    def log_survival(self, margin: int, regressors: Sequence[Regressors], times: Floats) -> Floats:
        """Return log S(time | covariates) under one margin, with a time for each unit.

        `regressors` has an entry for each linear predictor in `predictors_of(margin)`.
        """

    @abstractmethod
    def log_conditional_probability(
        self, regressors: Sequence[Regressors], event: Rectangles, known: Rectangles
    ) -> LogEstimates:
        """Return log P(times in `event` | times in `known`) for each unit, with standard errors.

        `event` is `known` with later left limits, so this is a conditional survival probability.
        """

    @abstractmethod
    def log_hazard(
        self, regressors: Sequence[Regressors], axis: int, times: Floats, known: Rectangles
    ) -> Floats:
        """Return the log hazard of one axis at each unit's time, conditional on `known`.

        Each time must lie inside the unit's interval in `known` on that axis.
        """

    @abstractmethod
    def log_hazard_errors(
        self, regressors: Sequence[Regressors], axis: int, times: Floats, known: Rectangles
    ) -> Floats:
        """Return the standard errors of `log_hazard`, or NaN where the data do not identify it."""

    @abstractmethod
    def times_reaching(
        self, regressors: Sequence[Regressors], axis: int, known: Rectangles, logs: Floats
    ) -> Floats:
        """Return quantiles: for each unit, the first t with log P(T > t | known) ≤ `logs`.

        T is the unit's time on the given axis.
        """

    @abstractmethod
    def draw_times(self, regressors: Sequence[Regressors], random: np.random.Generator) -> Floats:
        """Draw exact times from the fitted model, as axes × units."""

    @abstractmethod
    def panels(self, axis: int) -> Panels:
        """Return the intervals of time in which to integrate one axis's survival numerically."""

    @abstractmethod
    def survival_sums(
        self, regressors: Sequence[Regressors], axis: int, known: Rectangles, nodes: Nodes
    ) -> tuple[Floats, Floats]:
        """Return the terms of each unit's quadrature sum Σₖ wₖ S(tₖ | known), and its uncertainty.

        `nodes` holds the times t and weights w, and the sum approximates an area under the survival
        curve of one axis. The results are the terms wₖ S(tₖ | known), as units × nodes, and the
        standard error of each unit's sum.
        """

    @abstractmethod
    def averaged_survival(
        self, margin: int, regressors: Sequence[Regressors], shares: Floats, nodes: Nodes
    ) -> AveragedSurvival:
        """Return each row's Σₖ wₖ S(tₖ), and the influence function of their weighted average.

        `nodes` holds the times t and weights w, which all rows share. One node of weight 1 gives a
        survival probability, and quadrature nodes give a restricted mean. `shares` are the rows'
        weights in the average, and sum to 1. `regressors` is as in `log_survival`.
        """

    @abstractmethod
    def schoenfeld_residuals(self, margin: int, times: DurationSample) -> Floats:
        """Return the Schoenfeld residuals of a margin's standardised covariates.

        `times` is the margin's `marginal_sample`, and the result is terms × times.
        """

    @abstractmethod
    def without_rows(self) -> Self:
        """Return a model that predicts as this one does, and holds nothing of any one unit."""

    @abstractmethod
    def check_extrapolation(
        self, regressors: Sequence[Regressors], times: Floats, known: Rectangles, of: Quantity
    ) -> Bools:
        """Warn of predictions outside the follow-up, and return a mask of those that must be null.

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
        """Return the effective sample size divided by the total weight, which is Kish's Σw / Σw².

        It is 1 without sampling weights.
        """
        return units_per_weight(self.design)

    @property
    def information_per_weight(self) -> float:
        """Return the factor that rescales the weighted information to the effective sample size."""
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
        """Say whether a prediction may be conditional on an event at exactly time 0."""
        return False

    @property
    def has_few_clusters(self) -> bool:
        """Say whether the sample is clustered and has fewer than 50 clusters."""
        n_clusters = self.design.n_clusters
        return n_clusters is not None and n_clusters < _MANY_CLUSTERS

    def coefficients_of(self, member: int) -> slice:
        """Return where the coefficients of one member or shock lie among the parameters."""
        n_terms = self.reading.n_terms
        predictor = member % len(n_terms)
        return slice(sum(n_terms[:predictor]), sum(n_terms[: predictor + 1]))

    def regressors_needed(self, is_involved: Sequence[bool]) -> list[bool]:
        """Say for each member or shock whether a prediction needs its covariates.

        `is_involved` says for each axis whether the prediction asks about its time or is
        conditional on it.
        """
        return list(is_involved)

    def predictors_of(self, margin: int) -> list[int]:
        """Return the indices of the linear predictors on which a margin's survival depends."""
        return [margin]

    def check_influences(self, result: str) -> None:
        """Raise a DataError unless the fit converged, as influence functions assume it did.

        `result` names what the user asked for, such as "dfbeta", for the message.
        """
        if not self.estimate.converged:
            raise DataError(
                f"There is no {result} for a fit that did not converge. Its summary says what to "
                "change."
            )

    def influences(self, gradients: Floats) -> Floats:
        """Return the influence functions of some functions of the parameters, as units × functions.

        An entry is the derivative of a function's estimate in a unit's weight: the unit's score ×
        the inverse information × the function's gradient. `gradients` is functions × parameters.
        """
        directions = self.estimate.directions.determined
        responses = directions @ (gradients @ directions).T
        return np.concatenate(list(self.scores_along(responses)))

    def cumulative_hazards(self, margin: int, units: DurationSample, times: Floats) -> Floats:
        """Return H(times[i] | covariates of unit i), the cumulative hazard under one margin."""
        hazards = np.empty(len(units))
        for block in block_slices(len(units)):
            regressors = take_units(units.regressors, block)
            with np.errstate(all="ignore"):
                hazards[block] = -self.log_survival(margin, regressors, times[block])
        return np.where(np.isposinf(times), np.inf, hazards)

    def hazard_limits(self, margin: int, times: DurationSample) -> HazardLimits:
        """Return H(left) − H(entry) and H(right) − H(entry) for each observed interval.

        H is the fitted cumulative hazard, and `times` is the margin's `marginal_sample`.
        """
        limits = times.limits
        lower = self.cumulative_hazards(margin, times, limits.left[0])
        upper = self.cumulative_hazards(margin, times, limits.right[0])
        at_entry = (
            0 if times.entry is None else self.cumulative_hazards(margin, times, times.entry[0])
        )
        return HazardLimits(lower - at_entry, upper - at_entry, np.isfinite(limits.right[0]))

    def with_earliest_events(self) -> "DurationModel | None":
        """Return an equally likely model whose events come as early as possible, if there is one.

        A baseline of steps does not know where in an interval its survival falls, and takes the
        end. The two models therefore bound any area under the curve.
        """
        return None

    def ordered_sample(self, margin: int) -> DurationSample:
        """Return the sample of a margin's times that the concordance compares.

        It is `marginal_sample`, unless a model overrides this so that the order and the ties of the
        times are those that its likelihood uses.
        """
        return self.marginal_sample(margin)

    def risk_scores(self, margin: int, times: DurationSample) -> Floats:
        """Return a number for each of a margin's times that rises with its predicted risk."""
        return self.parameters[self.coefficients_of(margin)] @ times.regressors[0].covariates

    def _design_without_rows(self) -> Any:
        """Return a placeholder for the design that keeps its summary facts and none of its rows."""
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
        """Return the affine subspace of standardised coefficients that a null hypothesis allows.

        Its points satisfy both the fit's constraints and the tested `restrictions`.
        """
        return self.subspace.under_null(restrictions, self.reading.to_user_units)

    def ratio_degrees(self, restrictions: Restrictions, term_degrees: Floats | None) -> float:
        """Return the denominator degrees of freedom for a corrected likelihood ratio test.

        The Rao–Scott corrected statistic is referred to an F distribution with the Wald test's
        degrees of freedom under a survey design, with fewer than 50 clusters, or if a restriction
        has fewer than 30 effective clusters. Otherwise the result is ∞, which means the χ²
        distribution. `term_degrees` are the degrees of freedom of the single coefficients.
        """
        needs_f_law = (
            self.covariance.is_survey or self.has_few_clusters or self._rests_on_few(restrictions)
        )
        return super().ratio_degrees(restrictions, term_degrees) if needs_f_law else np.inf

    def _rests_on_few(self, restrictions: Restrictions) -> bool:
        """Say whether any restriction rests on fewer than 30 effective clusters.

        The effective number is small when a few clusters supply most of the variance of the
        restriction's estimate. Here a unit's part in it is judged from its weight and covariates
        alone, not from its outcome.
        """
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
        """Return the inspection times that all units share in grouped data, or else None."""
        return None


def survival_from_start(logs: Floats, times: Floats) -> Floats:
    """Turn log survival, as curves × times, into survival given the first of the times.

    Curves that start at 0 are not made conditional, so that they show any events at 0.
    """
    at_start = logs[..., :1] if times[0] > 0 else 0.0
    with np.errstate(invalid="ignore"):
        survival: Floats = np.exp(logs - at_start)
    return survival
