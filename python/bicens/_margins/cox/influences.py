"""This module gives each row's influence on a Cox baseline, and the design's covariances from it.

Under clusters or sampling weights, the steps of Λ are correlated with each other and with the
coefficients. Their covariances are those of the totals of the rows' influences (Lin 2000).

Λ is the cumulative baseline hazard, and a row's *influence* is the derivative of an estimate in
that row's weight. A *slot* is an event time in a stratum. The *determined directions* are a basis
of the identified coefficients in which the information is the identity.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from bicens._arrays import Floats, Ints
from bicens._durations.sample import DurationSample
from bicens._errors import DataError
from bicens._inference.design_variance import RowGroups, row_groups
from bicens._margins.cox.likelihood import CoxTerms
from bicens._margins.cox.risk_sets import EventTimes
from bicens._runtime.native import core

# Under a design, each distinct time that predictions start from takes a pass over the sample. This
# bounds passes × rows, and so the time taken.
MOST_ROW_PASSES = 2_000_000_000


@dataclass(frozen=True)
class DesignMoments:
    """DesignMoments holds the covariances that a prediction from time 0 needs under a design.

    The scores are along the determined directions, and so equal the estimate's own influences.
    """

    of_hazards: Floats
    """The variance of Λ in each slot, with β held."""
    of_scores: Floats
    """The covariance of the total score, as directions × directions."""
    between: Floats
    """The covariance of the total score with Λ, as directions × slots."""


class HazardInfluences:
    """HazardInfluences gives the derivative of Λ in each row's weight, with β held fixed.

    For row i and Λ(t) it is eᵢ 1[exit ≤ t] − rᵢ (V(min(t, exit)) − V(entry)). Here eᵢ is the effect
    of its own event, rᵢ is its relative risk, and V is the variance of Λ for independent rows.
    """

    def __init__(self, units: DurationSample, slots: EventTimes, terms: CoxTerms) -> None:
        self._units = units
        self._slots = slots
        self._terms = terms
        with core() as runner:
            baseline = terms.native.baseline_hazard(runner)
        *_, self._variances, self._risks, self._own_events = baseline

    def on_sums(self, factors: Floats) -> Floats:
        """Return the influences on sums Σ factor × Λ(slot), as sums × rows.

        `factors` is sums × slots.
        """
        slots = self._slots
        from_the_end = np.pad(np.cumsum(factors[:, ::-1], axis=1)[:, ::-1], ((0, 0), (0, 1)))
        # A step of Λ enters the sum with the factors of its own and all later slots of its stratum.
        of_steps = from_the_end[:, :-1] - from_the_end[:, slots.openings[slots.strata + 1]]
        gains = np.where(slots.is_opening, 0, np.diff(self._variances, prepend=0))
        running = np.cumsum(of_steps * gains, axis=1)
        exposures = running[:, slots.exits] - running[:, slots.entries]
        influences: Floats = self._own_events * of_steps[:, slots.exits] - self._risks * exposures
        return influences

    def design_moments(self, directions: Floats) -> DesignMoments:
        """Return the design's variances of Λ and of the scores along `directions`."""
        scores = self._terms.score_residuals(directions.T @ self._units.regressors[0].covariates)
        loadings = np.zeros(scores.shape)
        for part in row_groups(self._units.design, corrected=False):
            loadings += part.covariance_loadings(scores)
        variances = np.zeros(len(self._variances))
        for sign, groups, own_loadings in self._parts_within_strata:
            with core() as runner:
                squares = self._terms.native.squared_influences(groups, own_loadings, runner)
            variances += sign * squares
        return DesignMoments(variances, scores @ loadings.T, self._terms.hazard_responses(loadings))

    def covariances(self, earlier: Ints, later: Ints) -> Floats:
        """Return the design's covariance of Λ in pairs of slots of the same stratum.

        One pass over the sample serves one of the earlier slots from every stratum.
        """
        starts, places = np.unique(earlier, return_inverse=True)
        strata = self._slots.strata[starts]
        passes = np.arange(len(starts)) - np.searchsorted(strata, strata)
        n_passes = int(passes.max(initial=-1)) + 1
        self._check_passes(n_passes)
        covariances = np.empty(len(earlier))
        for number in range(n_passes):
            chosen = np.zeros((1, len(self._variances)))
            chosen[0, starts[passes == number]] = 1
            influences = self.on_sums(chosen)
            loadings = np.zeros(influences.shape)
            for part in self._parts_within_strata:
                loadings += part.covariance_loadings(influences)
            pairs = passes[places] == number
            covariances[pairs] = self._terms.hazard_responses(loadings)[0, later[pairs]]
        return covariances

    @cached_property
    def _parts_within_strata(self) -> list[RowGroups]:
        """Return the design's groups split by stratum, since a row moves only its own baseline."""
        strata = self._units.regressors[0].strata
        return [part.within(strata) for part in row_groups(self._units.design, corrected=False)]

    def _check_passes(self, n_passes: int) -> None:
        """Refuse predictions that would need too many passes over the sample."""
        most = MOST_ROW_PASSES // (len(self._units) * len(self._parts_within_strata))
        if n_passes > max(most, 2):
            raise DataError(
                f"These predictions start from {n_passes:,} different times, and under a design "
                f"this sample allows {most:,} at once. Round the times in given=, or those of the "
                "hazards, to fewer values."
            )
