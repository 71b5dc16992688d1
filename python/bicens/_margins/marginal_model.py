"""This module says what `icreg` and `copula` ask of a fit, beyond what all duration models answer.

`FittedMargins` answers for the full likelihood, and `FittedCox` for the partial one.

The model is g(S(t | x)) = s(t) + xβ, with link g and baseline s, for each *margin*: the
distribution of one time alone. A *unit* is one time, or a pair of *members*. Rows are *compared*
with each other if they share a stratum or, in a partial likelihood, a risk set. Only differences
between such rows inform the coefficients.
"""

from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple, Self, cast

import numpy as np
import polars as pl

from bicens._arrays import Bools, Floats, Ints
from bicens._durations.duration_model import DurationModel, Quantity
from bicens._durations.few_events import EventRows
from bicens._durations.proportionality import TestOfChanges
from bicens._durations.rectangles import Rectangles
from bicens._durations.sample import DurationSample, Regressors
from bicens._errors import warn
from bicens._inference.hypothesis import HypothesisTest
from bicens._margins.kernel import Link
from bicens._results.no_rows import NoRows
from bicens._sample.design import Design

if TYPE_CHECKING:
    from bicens._margins.scans.shifts import Shifts

# An entry before this share of the time observed hardly changes what survival means.
EARLY_ENTRY = 0.02


class FollowedPeriod(NamedTuple):
    """The period in which the rows of a baseline were followed, for each prediction."""

    start: Floats
    end: Floats
    has_ended: Bools
    """Whether the fitted survival is 0 by the end, so that later times are determined too."""
    follows_gap: Bools
    """Whether other rows were followed earlier, and then none for a while."""


class MarginalModel(DurationModel):
    """A MarginalModel is a fit of g(S(t | x)) = s(t) + xβ, to single times or to pairs."""

    units: DurationSample
    has_steps: ClassVar[bool]
    """Whether the baselines are step functions, which say nothing beyond the last time seen."""
    estimates_baselines: ClassVar[bool] = True
    """Whether the baselines are parameters of the likelihood, which can bias the coefficients."""

    @property
    @abstractmethod
    def link(self) -> Link:
        """Return the scale on which the covariates add."""

    @abstractmethod
    def describe_baseline(self, form: str) -> str:
        """Return the summary's words for the baselines, whose `form` the user chose."""

    @abstractmethod
    def log_survival_errors(
        self, margin: int, regressors: Sequence[Regressors], times: Floats
    ) -> Floats:
        """Return the standard errors of `log_survival`, or NaN where it is not identified."""

    @abstractmethod
    def follow_up(self, margin: int, strata: Ints, times: Floats) -> FollowedPeriod:
        """Return, for each stratum and time, the start and end of that stratum's follow-up.

        If follow-up has gaps, the start is that of the period which holds the time.
        """

    @abstractmethod
    def baseline_times(self, margin: int) -> tuple[Ints, Floats]:
        """Return the strata and times at which a table of the baselines shows them by default."""

    @abstractmethod
    def added_terms_test(
        self, covariates: Sequence[Floats], null: str, method: str, *, drift: bool
    ) -> TestOfChanges:
        """Return a function that makes score tests for adding covariates to the model.

        `covariates` holds the candidates, as terms × units for each member. The function takes a
        matrix of terms × combinations, and tests that those linear combinations have no effect.
        With `drift`, each candidate is multiplied by a monotone function of time, which tests
        proportionality. `null` and `method` label the result.
        """

    @abstractmethod
    def cell_test(self, edges: Sequence[Floats], groups: Floats, null: str) -> HypothesisTest:
        """Compare observed and expected events in each member's periods, for groups of units."""

    @abstractmethod
    def shifts(self) -> "Shifts":
        """Return the log-likelihood's derivatives in each member's linear predictor, for scans."""

    @abstractmethod
    def compared_covariates(self) -> Floats | None:
        """Return the covariates less their means among the rows that are compared with each other.

        The result is terms × rows. It is None if every row is compared with every other.
        """

    @abstractmethod
    def compared_covariance(self) -> Floats | None:
        """Return the covariance of the standardised covariates within strata or risk sets.

        It is None if every row is compared with every other.
        """

    def faults_of_baseline(self, form: str) -> list[str]:
        """Return a sentence with a remedy if the data reject the baseline's shape.

        This default returns none, since a step function can take any shape.
        """
        return []

    def baseline_tables(self, form: str) -> dict[str, pl.DataFrame]:
        """Return the summary's tables of the baselines' parameters, by their captions."""
        return {}

    def leaves_baseline_open(self) -> bool:
        """Say whether the likelihood is flat in some change of a baseline."""
        return False

    @property
    def design(self) -> Design:
        """Return the weights and the design of the fitted units."""
        return self.units.design

    @property
    def regressors(self) -> Sequence[Regressors]:
        """Return the regressors of each member of the fitted units."""
        return self.units.regressors

    @property
    def n_events(self) -> float:
        """Return how many of the fitted times are known to have ended."""
        return self.units.n_events

    @property
    def total_weight(self) -> float:
        """Return the sum of the units' weights."""
        return self.units.size

    def without_rows(self) -> Self:
        """Return the model with a few counts in the place of its units."""
        units = self.units
        kept = NoRows(
            n_members=units.n_members,
            n_events=units.n_events,
            size=units.size,
            count=units.count,
            entry=None if units.entry is None else NoRows(),
            design=self._design_without_rows(),
        )
        stripped: Self = replace(cast(Any, self), units=kept, reading=self.reading.without_rows())
        return stripped

    @property
    def certainty_cause(self) -> str:
        """Return the clause of a warning that explains predictions with a standard error of zero.

        It has {} where the number of those predictions goes.
        """
        where = "where the fitted baseline is flat, or has run to its limit"
        if self.has_steps:
            where = "before the baseline's first step, between two, or after its last"
        return f"{{}} of the predictions lie {where}"

    def marginal_sample(self, margin: int) -> DurationSample:
        """Return the single times of the members that have this margin."""
        return self.units.pooled(list(range(margin, self.units.n_members, self.n_margins)))

    def event_rows(self) -> list[EventRows]:
        """Return each margin's rows, leaving out the members of pairs that were never seen."""
        predictors = []
        for margin, coding in enumerate(self.reading.codings):
            times = self.marginal_sample(margin)
            if self.units.n_members > 1:
                times = times.take(np.flatnonzero(times.is_seen[0]))
            has_event = np.isfinite(times.limits.right[0]).astype(np.float64)
            covariates = times.regressors[0].covariates
            standardiser = self.reading.standardisers[margin]
            predictors.append(EventRows(coding, standardiser, covariates, times.design, has_event))
        return predictors

    def check_extrapolation(
        self, regressors: Sequence[Regressors], times: Floats, known: Rectangles, of: Quantity
    ) -> Bools:
        """Warn of predictions outside the follow-up, and return a mask of those that must be null.

        Only a step baseline gives nulls: after the last time seen, unless survival has reached 0,
        and for a hazard at a time when no row was followed.

        `times` is members × predictions, and `known` holds the intervals on which they condition.
        """
        is_unknown = np.zeros(times.shape[1], bool)
        for member, own in enumerate(regressors):
            followed = self.follow_up(member, own.strata, times[member])
            latest = np.fmax(times[member], known.left[member])
            is_late = (latest > followed.end * (1 + 1e-9)) & np.isfinite(latest)
            if self.has_steps:
                is_unknown |= is_late & ~followed.has_ended
                if of == "hazard":
                    is_unknown |= times[member] < followed.start
            elif is_late.any():
                _warn_of_late_times(followed, is_late, self.reading.unit)
            starts_late = followed.start > EARLY_ENTRY * followed.end
            is_early = starts_late & (known.left[member] < followed.start) & (times[member] > 0)
            if of != "hazard" and is_early.any():
                _warn_of_entry(followed, int(is_early.argmax()), self.reading.unit)
        return is_unknown


def _warn_of_late_times(followed: FollowedPeriod, is_late: Bools, unit: str) -> None:
    """Warn of predictions that a smooth baseline carries beyond the data."""
    warn(
        f"{is_late.sum():,} of the predictions lie beyond {followed.end[is_late][0]:.6g}{unit}, "
        "the last time seen. They rest on the baseline's form alone, and their intervals do not "
        "allow for that."
    )


def _warn_of_entry(followed: FollowedPeriod, prediction: int, unit: str) -> None:
    """Warn that this prediction spans a time in which no row was followed."""
    entry = float(followed.start[prediction])
    if followed.follows_gap[prediction]:
        warn(
            f"No row was followed for a while before {entry:.6g}{unit}, and these predictions take "
            "the hazard there as 0. Keep to earlier times or, in predict, start from that time "
            f"with given=({entry!r}, None)."
        )
    else:
        warn(
            f"No row was followed before {entry:.6g}{unit}, so these predictions are for those "
            f"who outlasted that time. In predict, say so with given=({entry!r}, None), or later."
        )
