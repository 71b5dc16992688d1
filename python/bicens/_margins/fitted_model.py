"""What predictions, tests, reports and plots ask of a fitted model, whatever its likelihood.

`FittedMargins` answers for the full likelihood, and `FittedCox` for the partial one. The *full*
parameters of either begin with the coefficients of the standardised covariates.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from typing import NamedTuple, Protocol

import numpy as np

from bicens._arrays import Bools, Floats, Ints
from bicens._errors import DataError
from bicens._inference.restrictions import AffineSubspace
from bicens._likelihood.covariance import Covariance, Directions
from bicens._likelihood.rectangles import Rectangles
from bicens._margins.model import Link
from bicens._margins.reading import Reading
from bicens._margins.sample import MarginSample, Member


class Optimum(Protocol):
    """Where a solver stopped."""

    @property
    def full(self) -> Floats: ...
    @property
    def loglik(self) -> float: ...
    @property
    def converged(self) -> bool: ...
    @property
    def n_iter(self) -> int: ...
    @property
    def directions(self) -> Directions: ...


class FollowedPeriod(NamedTuple):
    """For each prediction, the period in which the rows of its baseline were followed."""

    start: Floats
    end: Floats
    has_ended: Bools
    """Whether the fitted survival is 0 by the end, so that later times are determined too."""
    follows_gap: Bools
    """Whether other rows were followed earlier, and then none for a while."""


class FittedModel(ABC):
    """A model at its maximum, with its data and its errors. Subclasses are frozen dataclasses."""

    units: MarginSample
    reading: Reading
    estimate: Optimum
    covariance: Covariance

    @property
    @abstractmethod
    def link(self) -> Link:
        """Return the scale on which the covariates add."""

    @property
    @abstractmethod
    def subspace(self) -> AffineSubspace:
        """Return the coefficients that the user's constraints allow."""

    @property
    @abstractmethod
    def has_steps(self) -> bool:
        """Say whether the baselines are step functions."""

    @property
    @abstractmethod
    def n_parameters(self) -> int:
        """Return the number of free parameters."""

    @abstractmethod
    def refit(self, subspace: AffineSubspace) -> Optimum:
        """Maximise the same likelihood with the coefficients held in a subspace."""

    @abstractmethod
    def scores_along(self, directions: Floats) -> Iterator[Floats]:
        """Yield blocks of the units' unweighted scores along columns of the full parameters."""

    @abstractmethod
    def log_survival(self, margin: int, member: Member, times: Floats) -> Floats:
        """Return the log of one margin's survival, for each row at its own time."""

    @abstractmethod
    def log_survival_errors(self, margin: int, member: Member, times: Floats) -> Floats:
        """Return the standard errors of `log_survival`, or NaN where the data leave it open."""

    @abstractmethod
    def log_probability(
        self, members: Sequence[Member], event: Rectangles, known: Rectangles
    ) -> tuple[Floats, Floats]:
        """Return log P(event | known) and its standard error. Only their left limits differ."""

    @abstractmethod
    def log_hazard(
        self, members: Sequence[Member], place: int, times: Floats, known: Rectangles
    ) -> Floats:
        """Return the log of one member's hazard at times that lie within what is known of it."""

    @abstractmethod
    def log_hazard_errors(
        self, members: Sequence[Member], place: int, times: Floats, known: Rectangles
    ) -> Floats:
        """Return the standard errors of `log_hazard`, or NaN where the data leave it open."""

    @abstractmethod
    def times_reaching(
        self, members: Sequence[Member], place: int, known: Rectangles, logs: Floats
    ) -> Floats:
        """Return the first times at which one member's conditional log survival falls to `logs`."""

    @abstractmethod
    def draw_times(self, members: Sequence[Member], random: np.random.Generator) -> Floats:
        """Draw exact times from the fitted model, as members × units."""

    @abstractmethod
    def follow_up(self, margin: int, strata: Ints, times: Floats) -> FollowedPeriod:
        """Return the period of follow-up that bears on each of these times."""

    @abstractmethod
    def baseline_times(self, margin: int) -> tuple[Ints, Floats]:
        """Return the strata and times at which a table of the baselines shows them by default."""

    @property
    def full(self) -> Floats:
        return self.estimate.full

    def coefficients_of(self, member: int) -> slice:
        """Return where the coefficients of a member's margin lie among the full parameters."""
        widths = [len(coding.names) for coding in self.reading.codings]
        margin = member % len(widths)
        return slice(sum(widths[:margin]), sum(widths[: margin + 1]))

    def margin_sample(self, margin: int) -> MarginSample:
        """Return the single times of the members that have this margin."""
        n_margins = len(self.reading.codings)
        return self.units.pooled(list(range(margin, len(self.units.members), n_margins)))

    @property
    def term_gradients(self) -> Floats:
        """Return the matrix that takes the full parameters to the coefficients in users' units."""
        matrix = self.reading.to_user_units
        return np.pad(matrix, ((0, 0), (0, len(self.full) - len(matrix))))

    def varying_term_gradients(self) -> Floats:
        """Return `term_gradients`, with zeros for the terms that are fixed or have no estimate."""
        varies = np.diag(self.coefficients()[1]) > 0
        return self.term_gradients * varies[:, None]

    @property
    def undetermined_terms(self) -> Bools:
        """Say for each term whether the likelihood is flat in some direction that moves it."""
        gradients = self.term_gradients
        lengths = np.linalg.norm(gradients, axis=1, keepdims=True)
        return self.estimate.directions.leave_open(gradients / lengths)

    def coefficients(self) -> tuple[Floats, Floats]:
        """Return the coefficients in the user's units and their covariance; NaN if undetermined."""
        return self.covariance.of_terms(self.term_gradients, self.full, self.subspace)

    def check_regular(self, what: str) -> None:
        """Refuse a test that expands the likelihood about its maximum, if there is none."""
        if not self.estimate.converged or self.undetermined_terms.any():
            raise DataError(
                f"There is no {what} for a fit that has no finite maximum. Its summary says what "
                "to change."
            )
