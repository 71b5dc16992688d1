"""The baseline hazard of a Cox model, and the errors of what is predicted from it.

A prediction depends on the fit through a few cumulative hazards H(t) = exp(xβ) Λ(t) of one row.
Its error has a part from β and a part from the steps of Λ. For independent rows those parts are
uncorrelated (Tsiatis 1981). Under a design they come from the rows' influences (Lin 2000).
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from bicens._arrays import Floats, Ints
from bicens._durations.sample import DurationSample, Regressors
from bicens._errors import DataError
from bicens._inference.design_variance import RowGroups, row_groups
from bicens._likelihood.covariance import Covariance
from bicens._margins.cox.likelihood import CoxTerms
from bicens._margins.cox.risk_sets import EventTimes
from bicens._runtime.native import core

# Under a design, each distinct time that predictions start from takes a pass over the sample.
MOST_ROW_PASSES = 2_000_000_000


class HazardSum(NamedTuple):
    """For each prediction, Σⱼ factorⱼ × H(slotⱼ). Both arrays are j × predictions."""

    slots: Ints
    factors: Floats


class CoxBaseline:
    """Breslow's (1972) estimate of the cumulative baseline hazard, with Efron's ties if asked."""

    def __init__(
        self,
        slots: EventTimes,
        terms: CoxTerms,
        units: DurationSample,
        coefficients: Floats,
        covariance: Covariance,
        *,
        uses_sandwich: bool,
    ) -> None:
        self.slots = slots
        self._terms = terms
        self._units = units
        self._coefficients = coefficients
        self._covariance = covariance
        self._uses_sandwich = uses_sandwich
        with core() as runner:
            parts = terms.native.baseline_hazard(runner)
        self._references, self.cumulative, self._variances, self._risks, self._own_events = parts

    def risks(self, member: Regressors) -> Floats:
        """Return the factors by which these rows' hazards exceed `cumulative`."""
        references = self._references[self.slots.openings[member.strata]]
        with np.errstate(over="ignore"):
            return np.exp(self._coefficients @ member.covariates - references)

    def hazards_between(self, member: Regressors, first: Ints, last: Ints) -> Floats:
        """Return each row's cumulative hazard after one slot, up to and including another."""
        gained = self.cumulative[last] - self.cumulative[first]
        with np.errstate(invalid="ignore"):
            return np.where(gained > 0, self.risks(member) * gained, 0.0)

    def errors(self, member: Regressors, wanted: HazardSum) -> Floats:
        """Return the standard error of each sum of hazards, or NaN if the data leave it open."""
        slots = wanted.slots
        factors = wanted.factors * self.risks(member)
        total = (factors * self.cumulative[slots]).sum(axis=0)
        gradients = total * member.covariates - (factors * self._slopes[:, slots]).sum(axis=1)
        of_coefficients = self._covariance.errors(gradients.T) ** 2
        if not self._uses_sandwich:
            earlier = np.minimum(slots[:, None], slots[None])
            of_steps = np.einsum("jn,kn,jkn->n", factors, factors, self._variances[earlier])
            return np.asarray(np.sqrt(of_coefficients + np.maximum(of_steps, 0)))

        of_steps = np.einsum("jn,kn,jkn->n", factors, factors, self._design_covariances(slots))
        moves = self._covariance.directions.determined.T @ gradients
        of_scores, with_scores = self._score_covariances
        between = (factors * with_scores[:, slots]).sum(axis=1)
        variances = of_steps + ((2 * between + of_scores @ moves) * moves).sum(axis=0)
        # Two clusterings can give a negative variance, which is turned round as in a matrix.
        return np.where(np.isnan(of_coefficients), np.nan, np.sqrt(np.abs(variances)))

    @cached_property
    def _slopes(self) -> Floats:
        return self._terms.hazard_slopes(self._units.regressors[0].covariates)

    @cached_property
    def _score_covariances(self) -> tuple[Floats, Floats]:
        """Return the design's covariance of the scores, and theirs with each slot's hazard.

        The scores are along the determined directions, and so are the estimate's influences.
        """
        directions = self._covariance.directions.determined
        scores = self._terms.score_residuals(directions.T @ self._units.regressors[0].covariates)
        loadings = np.zeros(scores.shape)
        for part in row_groups(self._units.design, corrected=False):
            loadings += part.covariance_loadings(scores)
        return scores @ loadings.T, self._terms.hazard_responses(loadings)

    @cached_property
    def _parts_within_strata(self) -> list[RowGroups]:
        """A row moves only its own stratum's hazard, so its group can be split by stratum."""
        strata = self._units.regressors[0].strata
        return [part.within(strata) for part in row_groups(self._units.design, corrected=False)]

    @cached_property
    def _design_variances(self) -> Floats:
        """Return the design's variance of each slot's cumulative hazard, with β held."""
        variances = np.zeros(len(self.cumulative))
        for sign, groups, loadings in self._parts_within_strata:
            with core() as runner:
                variances += sign * self._terms.native.squared_influences(groups, loadings, runner)
        return variances

    def _design_covariances(self, slots: Ints) -> Floats:
        """Return the design's covariances among each prediction's slots, as j × k × predictions."""
        earlier = np.minimum(slots[:, None], slots[None])
        later = np.maximum(slots[:, None], slots[None])
        covariances = np.where(earlier == later, self._design_variances[later], 0.0)
        is_needed = (earlier < later) & ~self.slots.is_opening[earlier]
        covariances[is_needed] = self._cross_covariances(earlier[is_needed], later[is_needed])
        return covariances

    def _cross_covariances(self, earlier: Ints, later: Ints) -> Floats:
        """Return the design's covariance of the hazards in pairs of slots of the same stratum.

        One pass over the sample serves one of the earlier slots from every stratum.
        """
        starts, places = np.unique(earlier, return_inverse=True)
        strata = self.slots.strata[starts]
        passes = np.arange(len(starts)) - np.searchsorted(strata, strata)
        n_passes = int(passes.max(initial=-1)) + 1
        self._check_passes(n_passes)
        covariances = np.empty(len(earlier))
        pass_of_pair = passes[places]
        for number in range(n_passes):
            chosen = self.slots.openings[:-1].copy()
            chosen[strata[passes == number]] = starts[passes == number]
            influences = self._influences(chosen[self._units.regressors[0].strata])[None]
            loadings = np.zeros(influences.shape)
            for part in self._parts_within_strata:
                loadings += part.covariance_loadings(influences)
            pairs = pass_of_pair == number
            covariances[pairs] = self._terms.hazard_responses(loadings)[0, later[pairs]]
        return covariances

    def _influences(self, slots: Ints) -> Floats:
        """Return how far a unit of each row's weight moves the cumulative hazard in its slot."""
        entries = self.slots.entries
        exits = self.slots.exits
        exposure = self._variances[slots.clip(entries, exits)] - self._variances[entries]
        influences: Floats = self._own_events * (exits <= slots) - self._risks * exposure
        return influences

    def _check_passes(self, n_passes: int) -> None:
        most = MOST_ROW_PASSES // (len(self._units) * len(self._parts_within_strata))
        if n_passes > max(most, 2):
            raise DataError(
                f"These predictions start from {n_passes:,} different times, and under a design "
                f"this sample allows {most:,} at once. Round the times in given=, or those of the "
                "hazards, to fewer values."
            )
