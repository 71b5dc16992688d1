"""This module holds a model of margins that was fitted by the full likelihood.

Each *margin*, the distribution of one time alone, follows g(S(t | x)) = s(t) + xβ, with link g and
baseline s. A *unit* is one time, or a pair of *members* joined by a copula. A *region*, or `known`,
is an interval for each of a unit's times. A *corner* is a point of a grid of times, with a
coordinate for each member. `DurationModel` and `MarginalModel` describe the methods' arguments.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from bicens._arrays import Bools, Floats, Ints
from bicens._durations.duration_model import Quantity
from bicens._durations.full_likelihood import CornerProbabilities, FullLikelihoodModel, corners
from bicens._durations.proportionality import TestOfChanges
from bicens._durations.reading import Reading
from bicens._durations.rectangles import Rectangles
from bicens._durations.residual_tests import cell_test
from bicens._durations.sample import DurationSample, Regressors, block_slices, take_units
from bicens._inference.design_variance import summed_by
from bicens._inference.hypothesis import HypothesisTest
from bicens._inference.restrictions import AffineSubspace
from bicens._likelihood.contributions import AnyMatrix
from bicens._likelihood.covariance import Covariance
from bicens._margins import inversion, score_tests
from bicens._margins.baseline import Baseline
from bicens._margins.early_times import check_early_times, shares_ended_unseen
from bicens._margins.extent import MarginExtent
from bicens._margins.kernel import Link
from bicens._margins.likelihood import scores_along
from bicens._margins.marginal_model import FollowedPeriod, MarginalModel
from bicens._margins.mle import MarginEstimate
from bicens._margins.model import MarginModel
from bicens._margins.predictors import region_contribution
from bicens._margins.scans.shifts import FullLikelihoodShifts, Shifts
from bicens._margins.schoenfeld import schoenfeld_residuals
from bicens._results.no_rows import NoRows


@dataclass(frozen=True)
class FittedMargins(MarginalModel, FullLikelihoodModel):
    """FittedMargins is a fit whose baselines are parameters, beside the coefficients and copula.

    `FittedSplines` and `FittedSteps` add the solver and the words that go with their baselines.
    """

    units: DurationSample
    reading: Reading
    estimate: MarginEstimate
    covariance: Covariance
    kept_extents: tuple[MarginExtent, ...] = ()
    """When each margin's rows were seen, in a model without its rows."""

    @cached_property
    def extents(self) -> tuple[MarginExtent, ...]:
        """Return when each margin's rows were seen, or nothing if that left with the rows."""
        if isinstance(self.units, NoRows):
            return self.kept_extents
        # The extents do not depend on the covariates, which are costly to copy.
        bare = tuple(replace(one, covariates=one.covariates[:0]) for one in self.units.regressors)
        units = replace(self.units, regressors=bare)
        return tuple(
            MarginExtent.of(units.pooled(self.model.members_of(margin, units.n_members)))
            for margin in range(self.model.n_margins)
        )

    @cached_property
    def unseen_shares(self) -> list[Floats]:
        """Return, by margin and stratum, the share of times that end before the earliest limits."""
        return [
            shares_ended_unseen(self, extent, margin) for margin, extent in enumerate(self.extents)
        ]

    def without_rows(self) -> Self:
        """Return the model with a few counts, and the margins' extents, in place of its units."""
        return replace(super().without_rows(), kept_extents=self.extents)

    @property
    def model(self) -> MarginModel:
        """Return the form of the model."""
        return self.estimate.model

    @property
    def link(self) -> Link:
        """Return the scale on which the covariates add."""
        return self.model.link

    @property
    def subspace(self) -> AffineSubspace:
        """Return the standardised coefficients that the user's constraints allow."""
        return self.model.subspace

    @property
    def n_parameters(self) -> int:
        """Return the number of free parameters."""
        return self.model.n_free

    def named_baselines(self, margin: int) -> tuple[Baseline, ...]:
        """Return the baseline of each value of `baseline_by`, in order.

        A step fit may hold further baselines, for rows that entered after everyone at risk had
        failed. Those are left out.
        """
        return self.model.baselines[margin][: self.reading.n_baselines]

    def scores_along(self, directions: Floats) -> Iterator[Floats]:
        """Yield the units' unweighted scores along some directions, in blocks."""
        return scores_along(self.model, self.units, self.parameters, directions)

    def baseline_gradients(self) -> Floats:
        """Return the gradient of the first baseline's value in the middle of the data.

        Predictions take their degrees of freedom from this value. The gradient is a single row, in
        the basis of the identified parameters in which the information is the identity.
        """
        gradient = np.zeros((1, self.model.size))
        for block, baseline in self.model.baselines_by_block.items():
            if baseline.size:
                gradient[0, self.model.layout[block].start + baseline.middle_parameter] = 1
                break
        return np.asarray(gradient @ self.estimate.directions.determined)

    def log_probability(
        self, regressors: Sequence[Regressors], region: Rectangles
    ) -> tuple[Floats, AnyMatrix]:
        """Return the log probability of each unit's region, and its gradient."""
        contribution = region_contribution(self.model, regressors, region)
        return contribution.log_probabilities(self.parameters)

    def log_survival(self, margin: int, regressors: Sequence[Regressors], times: Floats) -> Floats:
        """Return the log of one margin's survival, for each row at its own time."""
        return log_survival(self.estimate, margin, regressors[0], times)[0]

    def log_survival_errors(
        self, margin: int, regressors: Sequence[Regressors], times: Floats
    ) -> Floats:
        """Return the delta-method standard errors of `log_survival`."""
        return self.errors(log_survival(self.estimate, margin, regressors[0], times)[1])

    def log_survival_with_gradients(
        self, margin: int, regressors: Sequence[Regressors], times: Floats
    ) -> tuple[Floats, AnyMatrix]:
        """Return the log of one margin's survival, and its gradients."""
        return log_survival(self.estimate, margin, regressors[0], times)

    def cumulative_hazards(self, margin: int, units: DurationSample, times: Floats) -> Floats:
        """Return the cumulative hazard of each time in a margin's `marginal_sample`.

        A pair that entered late was seen only because the partner outlasted its own entry too. So
        the hazard is that of P(T > t, partner > its entry), up to a constant for each unit.
        """
        if self.units.n_members == 1 or self.units.entry is None:
            return super().cumulative_hazards(margin, units, times)
        members = range(margin, 2, self.n_margins)
        hazards = []
        for member, own_times in zip(members, times.reshape(len(members), -1), strict=True):
            limits = self.units.entry.copy()
            limits[member] = np.where(np.isposinf(own_times), 0, own_times)
            for block in block_slices(len(self.units)):
                regressors = take_units(self.regressors, block)
                with np.errstate(all="ignore"):
                    logs, _ = self.log_probability(regressors, Rectangles.beyond(limits[:, block]))
                hazards.append(-logs)
        return np.where(np.isposinf(times), np.inf, np.concatenate(hazards))

    def schoenfeld_residuals(self, margin: int, times: DurationSample) -> Floats:
        """Return the expectations of Schoenfeld's residuals, given what was seen."""
        return schoenfeld_residuals(self, margin, times)

    def times_reaching(
        self, regressors: Sequence[Regressors], axis: int, known: Rectangles, logs: Floats
    ) -> Floats:
        """Return the first times at which one member's conditional log survival falls to `logs`."""
        return inversion.times_reaching(self.estimate, regressors, axis, known, logs)

    def draw_times(self, regressors: Sequence[Regressors], random: np.random.Generator) -> Floats:
        """Draw exact times from the fitted model, as members × units."""
        return inversion.draw_times(self.estimate, regressors, random)

    def follow_up(self, margin: int, strata: Ints, times: Floats) -> FollowedPeriod:
        """Return the start and end of follow-up in each of these strata."""
        baselines = self.model.baselines[self.model.margin_of(margin)]
        starts = np.array([baseline.origin for baseline in baselines])
        ends = np.array([baseline.last_seen for baseline in baselines])
        has_ended = np.array([own.is_after(end) for own, end in zip(baselines, ends, strict=True)])
        no_gap = np.zeros(len(strata), bool)
        return FollowedPeriod(starts[strata], ends[strata], has_ended[strata], no_gap)

    def check_extrapolation(
        self, regressors: Sequence[Regressors], times: Floats, known: Rectangles, of: Quantity
    ) -> Bools:
        """Warn as `MarginalModel` does, and of predictions that rest on times before the data."""
        if self.extents:
            for member, rows in enumerate(regressors):
                extent = self.extents[self.model.margin_of(member)]
                check_early_times(self, extent, member, rows.strata, times[member], known, of)
        return super().check_extrapolation(regressors, times, known, of)

    def added_terms_test(
        self, covariates: Sequence[Floats], null: str, method: str, *, drift: bool
    ) -> TestOfChanges:
        """Return the score test of further covariates, or of their drift with time."""
        return score_tests.added_terms_test(self, covariates, null, method, drift=drift)

    def cell_test(self, edges: Sequence[Floats], groups: Floats, null: str) -> HypothesisTest:
        """Test the residuals in the cells that these edges and groups make."""
        return cell_test(self, edges, groups, null)

    def corner_probabilities(
        self, units: slice, edges: Sequence[Floats], group_weights: Floats
    ) -> tuple[CornerProbabilities, CornerProbabilities]:
        """Return each unit's survival at the corners, given its observed intervals and given entry.

        `edges` has each member's grid of times. `group_weights` is units × groups, and weights the
        sums whose gradients are returned too.
        """
        block = self.units.take(units)
        return (
            self._corners_given(block.limits, block.regressors, edges, group_weights),
            self._corners_given(block.truncation_region, block.regressors, edges, group_weights),
        )

    def _corners_given(
        self,
        known: Rectangles,
        regressors: Sequence[Regressors],
        edges: Sequence[Floats],
        group_weights: Floats,
    ) -> CornerProbabilities:
        """Return the probabilities of outlasting each corner given `known`, with gradients."""
        shape = tuple(map(len, edges))
        probabilities = np.zeros((*shape, len(known)))
        gradients = np.zeros((*shape, self.model.size, group_weights.shape[1]))
        log_known, known_gradients = self.log_probability(regressors, known)
        for corner, times in corners(edges):
            beyond, is_possible = known.outlasting(times)
            probabilities[corner] = is_possible
            (rows,) = np.nonzero(is_possible & (times > known.left).any(axis=0))
            if not len(rows):
                continue
            logs, log_gradients = self.log_probability(
                take_units(regressors, rows), beyond.take(rows)
            )
            conditional = np.exp(logs - log_known[rows])
            probabilities[corner][rows] = conditional
            weights = conditional[:, None] * group_weights[rows]
            gradients[corner] = (log_gradients - known_gradients[rows]).T @ weights
        return CornerProbabilities(probabilities, gradients)

    def shifts(self) -> Shifts:
        """Return the log-likelihood's derivatives in each member's linear predictor, for scans."""
        return FullLikelihoodShifts(self.estimate, self.units)

    def compared_covariates(self) -> Floats | None:
        """Return the covariates less their means in each row's stratum, if there are strata."""
        if self.reading.strata is None:
            return None
        (rows,) = self.units.regressors
        sizes = np.bincount(rows.strata).clip(1)
        means = summed_by(rows.strata, len(sizes), rows.covariates.T) / sizes[:, None]
        centred: Floats = rows.covariates - means[rows.strata].T
        return centred

    def compared_covariance(self) -> Floats | None:
        """Return the covariance of the covariates within the strata, if there are any."""
        centred = self.compared_covariates()
        return None if centred is None else centred @ centred.T / len(self.units)

    def leaves_baseline_open(self) -> bool:
        """Say whether the likelihood is flat in some change of a baseline."""
        flat = self.estimate.directions.flat[self.model.layout.positions("baseline")]
        return bool(np.abs(flat).max(initial=0) > 1e-4)


def log_survival(
    estimate: MarginEstimate, margin: int, regressors: Regressors, times: Floats
) -> tuple[Floats, AnyMatrix]:
    """Return the log of one margin's survival, and its gradient as rows × parameters."""
    region = Rectangles.beyond(times[None])
    contribution = region_contribution(estimate.model, [regressors], region, first_margin=margin)
    return contribution.log_probabilities(estimate.parameters)
