"""This module holds the fitted shock model, from which predictions, residuals and tests come.

`FittedShocks` implements the interface that all models of durations share. Shock 0 ends the first
duration, shock 1 the second, and shock 2 (the common shock) both. `margin` and `axis` are 0 for the
first duration and 1 for the second. A rectangle, or region, is a pair of intervals (left, right],
one for each duration. A piece is the interval between two consecutive breaks, and a level is the
parameter that multiplies a shock's baseline hazard in one piece. A unit is a row of the sample. A
direction is a vector of changes in the parameters.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, Self

import numpy as np

from bicens._arrays import Bools, Floats
from bicens._durations.duration_model import Quantity
from bicens._durations.few_events import EventRows
from bicens._durations.full_likelihood import CornerProbabilities, FullLikelihoodModel, corners
from bicens._durations.quadrature import Panels
from bicens._durations.reading import Reading
from bicens._durations.rectangles import Rectangles
from bicens._durations.roots import find_roots
from bicens._durations.sample import DurationSample, Regressors
from bicens._errors import DataError
from bicens._gmoph import extrapolation, hazards
from bicens._gmoph.exposures import COMMON, Exposures
from bicens._gmoph.extent import Extent
from bicens._gmoph.likelihood import Likelihood
from bicens._gmoph.min_chi2 import ChiSquare
from bicens._gmoph.mle import Solution, maximise_over
from bicens._gmoph.model import ParameterIndex, ShockModel
from bicens._gmoph.null_moments import moments_at_null
from bicens._gmoph.sample import ModelMatrices, PairSample
from bicens._gmoph.starts import at_least_as_high, search
from bicens._inference.replication import Refit, not_converged_error
from bicens._inference.restrictions import AffineSubspace, Restrictions
from bicens._likelihood.covariance import Covariance
from bicens._likelihood.fitted_model import Optimum, ScoreMoments
from bicens._results.no_rows import NoRows
from bicens._results.storage import Stored
from bicens._runtime.options import option
from bicens._sample.design import Design

# The number of equal subintervals, from 0 to twice the last break, over which survival is
# integrated to give a mean.
_EVEN_PANELS = 40
# Before this share of the first break, even a row at very high risk has hardly begun to end.
_EARLIEST = 2.0**-12
# The same share for a Weibull hazard, which may be infinite at 0.
_EARLIEST_WEIBULL = 2.0**-80
# A quantile is sought within a factor of e to this power, on each side of the last break.
_WIDEST_LOG_TIME = 60.0


@dataclass(frozen=True)
class FittedShocks(FullLikelihoodModel, Stored):
    """FittedShocks is An's (1996) model at its estimate, by either of his methods.

    Three independent shocks end the first duration, the second, or both. So the joint survival is
    S(s, t) = exp(−H₁(s) − H₂(t) − H₃(max(s, t))), where Hₖ(t) = exp(xβₖ) Λₖ(t).

    Λₖ is the cumulative baseline hazard of shock k. The methods are maximum likelihood and minimum
    chi-square.
    """

    sample: PairSample
    reading: Reading
    """How the table was read: the durations' names, and the coding and scaling of the terms."""
    estimate: Solution
    covariance: Covariance
    chi_square: ChiSquare | None
    """The minimised statistic, or None if the fit is by maximum likelihood."""
    kept_extent: Extent | None = None
    """The extent of the data, in a model without its rows."""

    @cached_property
    def extent(self) -> Extent:
        """Return the range of times that the data cover, for warnings of extrapolation."""
        return self.kept_extent or Extent.of(self.sample.rectangles, self.layout.pieces)

    @property
    def model(self) -> ShockModel:
        """Return the form of the model."""
        return self.estimate.model

    @property
    def layout(self) -> ParameterIndex:
        """Return where each shock's parameters lie."""
        return self.model.layout

    @property
    def subspace(self) -> AffineSubspace:
        """Return the standardised coefficients that the user's constraints allow."""
        return self.model.subspace

    @property
    def design(self) -> Design:
        """Return the weights and the design of the distinct rows."""
        return self.sample.design

    @property
    def regressors(self) -> Sequence[Regressors]:
        """Return each shock's covariates in the distinct rows."""
        return [Regressors.unstratified(matrix) for matrix in self.sample.matrices]

    @property
    def n_events(self) -> float:
        """Return how many durations are known to have ended."""
        return self.sample.n_events

    @property
    def total_weight(self) -> float:
        """Return the sum of the pairs' weights."""
        return self.sample.size

    @property
    def n_parameters(self) -> int:
        """Return the number of free parameters."""
        return self.model.size

    @property
    def loglik(self) -> float:
        """Return the log-likelihood at the estimate, even where that minimises a chi-square."""
        if self.chi_square is None:
            return self.estimate.loglik
        terms = Likelihood(self.sample, self.layout).terms(self.parameters)
        return float(self.design.weights @ terms)

    @property
    def information_per_weight(self) -> float:
        """Return the factor that turns the maximised function's curvature into information.

        For maximum likelihood it is the number of independent pairs per unit of weight. For minimum
        chi-square it is 1, since the chi-square is already on that scale.
        """
        return self.per_weight if self.chi_square is None else 1.0

    @property
    def allows_events_at_zero(self) -> bool:
        """Say whether an event at 0 has a density, as it has unless a hazard is Weibull."""
        return not any(self.layout.shaped)

    @property
    def certainty_cause(self) -> str:
        """Return a clause that says why some predictions are certain, with {} for their number."""
        return "No event was placed so as to bear on {} of the predictions"

    def maximise(self, model: ShockModel) -> Solution:
        """Fit another model to the same pairs by maximum likelihood, starting from this fit."""
        if model is self.model and self.chi_square is None:
            return self.estimate
        start = self.parameters
        if not self.estimate.converged or self.undetermined_terms.any():
            # Parameters that ran off to infinity would be too far away to come back from.
            start = start.clip(-1, 1)
            start[: self.layout.n_coefficients] = 0
        return search(self.sample, model, start)[0]

    def by_likelihood(self) -> "FittedShocks":
        """Return the same model at its maximum likelihood estimate, on which the tests rest."""
        if self.chi_square is None:
            return self
        estimate = self.maximise(self.model)
        covariance = Covariance.observed(estimate.directions)
        return FittedShocks(self.sample, self.reading, estimate, covariance, None)

    def refit(self, subspace: AffineSubspace) -> Solution:
        """Maximise the likelihood with the coefficients held in a subspace."""
        return self.maximise(replace(self.model, subspace=subspace))

    def alternative_to(self, null: Optimum) -> Solution:
        """Return the unrestricted maximum likelihood fit, for a likelihood ratio against `null`.

        If its log-likelihood is below that of `null`, it is found again, starting from `null`.
        """
        assert isinstance(null, Solution)
        return at_least_as_high(self.sample, self.maximise(self.model), null)

    def score_moments(self, restrictions: Restrictions, null: Optimum) -> ScoreMoments:
        """Return the information and the variance of the total score, at the null estimate.

        `restrictions` is not used, since the model of `null` already holds them.
        """
        assert isinstance(null, Solution)
        return moments_at_null(self.sample, null, self.model)

    def scores_along(self, directions: Floats) -> Iterator[Floats]:
        """Yield the rows' unweighted scores times `directions`, in blocks of rows.

        `directions` is parameters × directions, and each block is rows × directions.
        """
        for scores in Likelihood(self.sample, self.layout).scores(self.parameters):
            yield scores @ directions

    def replicate_refit(self) -> Refit:
        """Return the function that refits under new weights, starting from the estimate."""
        sample = replace(self.sample, design=self.design.unclustered())
        return partial(_change_under_weights, sample, self.estimate)

    def baseline_gradients(self) -> Floats:
        """Return the change in the parameters that multiplies all baseline hazards by one factor.

        The result is a single row, with that change's coordinates along the directions that the
        data identify.
        """
        scaling = np.zeros(self.layout.size)
        for levels in self.layout.levels:
            scaling[levels] = self.parameters[levels]
        determined = self.estimate.directions.determined
        return np.asarray(np.linalg.lstsq(determined, scaling, rcond=None)[0][None], np.float64)

    def event_rows(self) -> list[EventRows]:
        """Return each shock's covariates, with a 0/1 mark of the rows where it may have struck.

        Shocks 0 and 1 may have struck where their duration ended, and the common shock where both
        ended.
        """
        has_ended = np.isfinite(self.sample.rectangles.right).astype(np.int64)
        first, second = self.sample.by_row(has_ended).astype(np.float64)
        shocks = zip(
            self.reading.codings,
            self.reading.standardisers,
            self.sample.matrices,
            (first, second, first * second),
            strict=True,
        )
        return [
            EventRows(coding, standardiser, covariates, self.design, has_event)
            for coding, standardiser, covariates, has_event in shocks
        ]

    def without_rows(self) -> Self:
        """Return the model with a few counts, and the extent of the data, in place of its rows."""
        sample: Any = NoRows(
            size=self.sample.size,
            n_events=self.sample.n_events,
            design=self._design_without_rows(),
        )
        reading = self.reading.without_rows()
        return replace(self, sample=sample, reading=reading, kept_extent=self.extent)

    def check_influences(self, result: str) -> None:
        """Raise a DataError if the rows' influence functions are not available.

        A fit by minimum chi-square has none. `result` names what the user asked for.
        """
        super().check_influences(result)
        if self.chi_square is not None:
            raise DataError(
                f"There is no {result} for a fit by minimum chi-square, in which a row has no "
                f"score of its own. Use {option('method', 'mle')}."
            )

    def schoenfeld_residuals(self, margin: int, times: DurationSample) -> Floats:
        """Refuse these residuals, which would need to know which shock each event was."""
        raise DataError(
            "gmoph has no Schoenfeld residuals, since the data seldom say which shock ended a "
            "duration. Use test_proportionality().by_term, or icreg on each duration."
        )

    def predictors_of(self, margin: int) -> list[int]:
        """Return the two shocks that can end a duration."""
        return [margin, COMMON]

    def risk_scores(self, margin: int, times: DurationSample) -> Floats:
        """Return each row's log cumulative hazard of one duration, at the middle break.

        This ranks the rows by risk. Two shocks end a duration, so the ranking can differ a little
        at other times.
        """
        breaks = self.layout.pieces.breaks
        middle = np.full(len(times), breaks[len(breaks) // 2])
        return np.log(np.maximum(self.cumulative_hazards(margin, times, middle), 1e-300))

    def panels(self, axis: int) -> Panels:
        """Return the subintervals of time over which survival is integrated to give a mean.

        Every break ends one, and they are short enough for a steep Weibull hazard.
        """
        pieces = self.layout.pieces
        even = np.linspace(0, 2 * pieces.unit, _EVEN_PANELS + 1)
        earliest = pieces.breaks[0] * (_EARLIEST_WEIBULL if any(self.layout.shaped) else _EARLIEST)
        return Panels.of_smooth_curve(np.r_[earliest, pieces.breaks, even], pieces.unit)

    def regressors_needed(self, is_involved: Sequence[bool]) -> list[bool]:
        """Say that every prediction needs the covariates of all three shocks."""
        return [True] * 3

    def log_probability(
        self, regressors: Sequence[Regressors], region: Rectangles
    ) -> tuple[Floats, Floats]:
        """Return the log probability of each pair's region, and its gradient."""
        likelihood = self._likelihood_of(regressors, region)
        logs = likelihood.terms(self.parameters)
        gradients = np.concatenate(list(likelihood.scores(self.parameters)))
        is_possible = np.isfinite(logs)
        gradients[~is_possible] = 0
        return np.where(is_possible, logs, -np.inf), gradients

    def _likelihood_of(self, regressors: Sequence[Regressors], region: Rectangles) -> Likelihood:
        """Return the likelihood of new pairs that each have their own region."""
        return Likelihood(PairSample.unmerged(region, _matrices(regressors)), self.layout)

    def log_hazard(
        self, regressors: Sequence[Regressors], axis: int, times: Floats, known: Rectangles
    ) -> Floats:
        """Return one duration's log hazard, or NaN at the very instant when the other ended.

        The common shock gives that instant a probability of its own, and so no hazard rate.
        """

        def log_probability(right: Floats) -> Floats:
            region = known.with_limits(axis, times, right)
            return self._likelihood_of(regressors, region).terms(self.parameters)

        logs = log_probability(times) - log_probability(known.right[axis])
        other = 1 - axis
        return np.where(known.exact[other] & (known.left[other] == times), np.nan, logs)

    def times_reaching(
        self, regressors: Sequence[Regressors], axis: int, known: Rectangles, logs: Floats
    ) -> Floats:
        """Return the first times at which one duration's conditional log survival falls to `logs`.

        The search is on the log of the cumulative hazard against log time, which is nearly a line.

        For each row this is the least t with log P(T > t, given the rectangle `known`) ≤ `logs`,
        where T is the duration `axis`. It is infinite if survival never falls so far.
        """
        log_known = self._likelihood_of(regressors, known).terms(self.parameters)

        def excess(log_times: Floats) -> tuple[Floats, Floats]:
            times = np.exp(log_times)
            beyond = known.with_limits(axis, np.maximum(times, known.left[axis]), known.right[axis])
            log_beyond = self._likelihood_of(regressors, beyond).terms(self.parameters)
            cumulative = np.maximum(log_known - log_beyond, 1e-300)
            rates = np.exp(self.log_hazard(regressors, axis, times, known))
            # Where no hazard has accrued the slope is of no use, and NaN makes the search bisect.
            slopes = np.where(cumulative > 1e-12, times * rates / cumulative, np.nan)
            return np.log(cumulative / -logs), slopes

        centre = np.log(self.layout.pieces.unit)
        highest = centre + _WIDEST_LOG_TIME
        log_times = find_roots(excess, centre - _WIDEST_LOG_TIME, highest, len(logs))
        times = np.where(log_times > highest - 1, np.inf, np.exp(log_times))
        # A search can only come near the jump at the instant when the other duration ended.
        partner = known.left[1 - axis]
        is_at_jump = known.exact[1 - axis] & np.isclose(times, partner, rtol=1e-8, atol=0)
        return np.where(np.isfinite(log_known + logs), np.where(is_at_jump, partner, times), np.nan)

    def draw_times(self, regressors: Sequence[Regressors], random: np.random.Generator) -> Floats:
        """Draw the times of the three shocks, and return the first that ends each duration."""
        layout = self.layout
        with np.errstate(all="ignore"):
            risks = layout.risks(self.parameters, _matrices(regressors))
            cumulative_hazards = random.exponential(size=risks.shape) / risks
            shocks = [
                hazards.times_reaching(cumulative, layout.pieces, self.parameters[baseline])
                for cumulative, baseline in zip(cumulative_hazards, layout.baselines, strict=True)
            ]
        durations: Floats = np.minimum(shocks[:COMMON], shocks[COMMON])
        return durations

    def check_extrapolation(
        self, regressors: Sequence[Regressors], times: Floats, known: Rectangles, of: Quantity
    ) -> Bools:
        """Warn of predictions after the last event, or that rest on a hazard's being constant.

        Return a mask of the predictions to report as null, which for this model is all False.
        """
        for axis, asked in enumerate(times):
            limits = np.array([asked, known.left[axis], known.right[axis]])
            extrapolation.check_late_times(self, axis, limits)
            if of != "hazard":
                extrapolation.check_times_within_pieces(self, axis, asked)
        return np.zeros(times.shape[1], bool)

    def corner_probabilities(
        self, units: slice, edges: Sequence[Floats], group_weights: Floats
    ) -> tuple[CornerProbabilities, CornerProbabilities]:
        """Return P(T₁ > s, T₂ > t) for some rows, at each s in edges[0] and t in edges[1].

        The first result is conditional on the row's observed rectangle, and the second on its
        covariates alone. `group_weights` is not used.
        """
        seen = self.sample.take(units)
        anything = Rectangles.beyond(np.full((2, 1), -np.inf))
        unseen = replace(seen, rectangles=anything, run_starts=np.array([0, len(seen)]))
        return self._corners_given(seen, edges), self._corners_given(unseen, edges)

    def _corners_given(self, known: PairSample, edges: Sequence[Floats]) -> CornerProbabilities:
        """Return P(T₁ > s, T₂ > t) given each row's rectangle, as edges[0] × edges[1] × rows."""
        log_known = Likelihood(known, self.layout).terms(self.parameters)
        probabilities = np.zeros((*map(len, edges), len(known)))
        for corner, times in corners(edges):
            beyond, is_possible = known.rectangles.outlasting(times)
            logs = Likelihood(replace(known, rectangles=beyond), self.layout).terms(self.parameters)
            is_counted = known.by_row(is_possible.astype(np.int64))
            probabilities[corner] = is_counted * np.exp(logs - log_known)
        return CornerProbabilities(probabilities)

    def marginal_sample(self, margin: int) -> DurationSample:
        """Return one duration's times, with the covariates of its own shock and the common one."""
        rectangles = self.sample.rectangles
        rows = self.sample.by_row(np.arange(len(rectangles)))
        limits = Rectangles(
            rectangles.left[None, margin, rows],
            rectangles.right[None, margin, rows],
            (rectangles.closed[margin],) * 2,
        )
        regressors = self.regressors
        design = Design(self.design.counts, self.design.sampling_weights)
        return DurationSample((regressors[margin], regressors[COMMON]), limits, None, design)

    def log_survival(self, margin: int, regressors: Sequence[Regressors], times: Floats) -> Floats:
        """Return the log of one duration's marginal survival, at each row's time.

        It is minus the sum of the cumulative hazards of that duration's shock and the common one.
        """
        risks, baselines = self._margin_hazards(
            margin, regressors, np.nan_to_num(times, posinf=0).clip(0)
        )
        logs: Floats = -(risks * baselines).sum(axis=0)
        return np.where(np.isposinf(times), -np.inf, logs)

    def log_survival_with_gradients(
        self, margin: int, regressors: Sequence[Regressors], times: Floats
    ) -> tuple[Floats, Floats]:
        """Return the log of one duration's survival, and its gradients."""
        own, common = regressors
        other = Regressors.unstratified(np.zeros((self.layout.n_terms[1 - margin], len(times))))
        limits = np.full((2, len(times)), -np.inf)
        limits[margin] = times
        shocks = [own, other, common] if margin == 0 else [other, own, common]
        return self.log_probability(shocks, Rectangles.beyond(limits))

    def mean_survival(self, margin: int, units: DurationSample, times: Floats) -> Floats:
        """Return one duration's survival at these times, averaged over all the units."""
        risks, baselines = self._margin_hazards(margin, units.regressors, times)
        shares = units.design.weights / units.size
        return np.array([np.exp(-at_time @ risks) @ shares for at_time in baselines.T])

    def _margin_hazards(
        self, margin: int, regressors: Sequence[Regressors], times: Floats
    ) -> tuple[Floats, Floats]:
        """Return exp(xβ) as shocks × units and Λ as shocks × times, for a duration's two shocks."""
        risks = []
        baselines = []
        for shock, own in zip((margin, COMMON), regressors, strict=True):
            risks.append(np.exp(self.parameters[self.coefficients_of(shock)] @ own.covariates))
            baselines.append(
                self.layout.hazards(self.parameters, shock, Exposures.up_to(times)).values
            )
        return np.array(risks), np.array(baselines)

    def inspection_grid(self) -> Floats | None:
        """Return the breaks if every event is known only to lie between two of them."""
        pieces = self.layout.pieces
        return pieces.breaks if self.extent.is_on_grid else None


def _matrices(regressors: Sequence[Regressors]) -> ModelMatrices:
    """Return each shock's covariates, as terms × rows."""
    return tuple(shock.covariates for shock in regressors)


def _change_under_weights(sample: PairSample, estimate: Solution, weights: Floats) -> Floats:
    """Refit under one replicate's weights, and return that estimate less the full sample's.

    The difference is given by its coordinates along the directions that the data identify.
    """
    sample = sample.reweighted(weights)
    objective = Likelihood(sample, estimate.model.layout).derivatives
    refitted = maximise_over(objective, estimate.model, estimate.maximum.point, sample.size)
    if not refitted.converged:
        raise not_converged_error()
    return estimate.directions.coordinates(refitted.parameters - estimate.parameters)
