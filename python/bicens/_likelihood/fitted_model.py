"""This module defines the interface of a fitted likelihood, for standard errors and tests.

The *parameters* are the coefficients of the standardised covariates, followed by any others. A
*direction* is a vector in their space, and the score *along* it is the inner product of the score
with that vector. The *determined* directions are a basis of the changes that the data identify,
scaled so that the observed information is the identity. The *design* is the weights, clusters,
strata and replicates of the sample.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Sequence
from typing import ClassVar, NamedTuple, Protocol

import numpy as np

from bicens._arrays import Bools, Floats
from bicens._errors import DataError
from bicens._inference.matrix import Matrix
from bicens._inference.restrictions import AffineSubspace, Restrictions
from bicens._inference.sandwich import ScoreVariance, sandwich
from bicens._inference.whitening import whitener
from bicens._likelihood.covariance import Covariance, Directions
from bicens._results.regression import degrees_of_test
from bicens._sample.design import Design
from bicens._sample.scheme import Scheme


class Optimum(Protocol):
    """An Optimum is a solver's result: the parameters at which it stopped, and their likelihood."""

    @property
    def parameters(self) -> Floats:
        """Return all the parameters, with the standardised coefficients first."""

    @property
    def loglik(self) -> float:
        """Return the weighted log-likelihood there."""

    @property
    def converged(self) -> bool:
        """Say whether the place is a maximum."""

    @property
    def n_iter(self) -> int:
        """Return the number of Newton steps that were taken."""

    @property
    def directions(self) -> Directions:
        """Return the directions that the data identify, and those of flat likelihood."""


class ScoreBlock(NamedTuple):
    """The unweighted scores of some rows, in one or more sets of columns."""

    design: Design
    scores: Sequence[tuple[Matrix, Floats | float]]
    """Each set of columns is a matrix whose rows are multiplied by the factors beside it."""
    typical_scores: Sequence[tuple[Matrix, Floats | float]] | None = None
    """The scores with each row's residual replaced by its typical size, if the model knows that."""


class Scores(NamedTuple):
    """The scores of all the rows, which are read once, a block at a time."""

    blocks: Iterable[ScoreBlock]
    widths: Sequence[int]
    """The number of columns in each set."""
    loadings: Floats
    """The matrix that turns those columns into the directions that were asked for."""
    has_typical_scores: bool = False


class ScoreMoments(NamedTuple):
    """What Rao and Scott's correction of a likelihood ratio needs, in common coordinates."""

    information: Floats
    variance: Floats
    """The variance of the total score under the design."""
    null_tangents: Floats
    """Columns that span the changes that the null hypothesis allows."""
    alternative_tangents: Floats
    """Columns that span the changes that the alternative allows."""

    @classmethod
    def of_contrasts(cls, naive: Floats, robust: Floats) -> "ScoreMoments":
        """Return the moments for contrasts that are all zero under the null.

        `naive` is their covariance by the information, and `robust` that under the design.
        """
        whitening = whitener(naive)
        identity = np.eye(len(whitening))
        return cls(identity, sandwich(whitening, robust), np.zeros_like(identity), identity)


class FittedModel(ABC):
    """A FittedModel is a likelihood at its maximum, with the rows that it was fitted to.

    Subclasses are frozen dataclasses. One starts with the covariance of the observed information,
    and `with_errors` replaces that with the one that its design calls for.
    """

    estimate: Optimum
    covariance: Covariance
    corrects_for_few_clusters: ClassVar[bool] = True
    """Whether G clusters outside a survey bring the factor G / (G − 1) to the sandwich."""

    @property
    @abstractmethod
    def terms(self) -> tuple[str, ...]:
        """Return the names of the coefficients."""

    @property
    @abstractmethod
    def term_gradients(self) -> Floats:
        """Return the derivatives of the user's coefficients, as terms × parameters."""

    @property
    @abstractmethod
    def subspace(self) -> AffineSubspace:
        """Return the values of the leading parameters that the user's constraints allow."""

    @property
    @abstractmethod
    def scheme(self) -> Scheme:
        """Return the clusters, strata and replicates of the sample."""

    @property
    @abstractmethod
    def has_simple_design(self) -> bool:
        """Say whether the rows are independent, so that the likelihood is the true one."""

    @abstractmethod
    def scores(self, directions: Floats) -> Scores:
        """Return the rows' scores along the columns of a matrix of parameters × directions."""

    @abstractmethod
    def replicate_covariance(self) -> Floats:
        """Refit under each replicate's weights, and return the covariance of those estimates.

        The covariance is along the determined directions.
        """

    @abstractmethod
    def subspace_under(self, restrictions: Restrictions) -> AffineSubspace:
        """Return the part of `subspace` that also satisfies restrictions in the user's terms."""

    @abstractmethod
    def refit(self, subspace: AffineSubspace) -> Optimum:
        """Maximise the same likelihood with the coefficients held in a subspace."""

    @property
    def parameters(self) -> Floats:
        """Return the estimate of all the parameters."""
        return self.estimate.parameters

    @property
    def undetermined_terms(self) -> Bools:
        """Say for each term whether the likelihood is flat in some direction that moves it."""
        gradients = self.term_gradients
        lengths = np.linalg.norm(gradients, axis=1, keepdims=True)
        return self.estimate.directions.leave_open(gradients / lengths)

    @property
    def varying_terms(self) -> Bools:
        """Say for each term whether it has an error: it is neither fixed nor undetermined."""
        varies: Bools = np.diag(self.coefficients()[1]) > 0
        return varies

    def coefficients(self) -> tuple[Floats, Floats]:
        """Return the coefficients in the user's units and their covariance; NaN if undetermined."""
        return self.covariance.of_terms(self.term_gradients, self.parameters, self.subspace)

    def check_regular(self, test: str) -> None:
        """Refuse a test that expands the likelihood about its maximum, if there is none."""
        if not self.estimate.converged or self.undetermined_terms.any():
            raise DataError(
                f"There is no {test} for a fit that has no finite maximum. Its summary says what "
                "to change."
            )

    def score_variance(self, directions: Floats) -> Floats:
        """Return the design's covariance of the total score along the columns of `directions`."""
        scores = self.scores(directions)
        variance = ScoreVariance(scores.widths, self.scheme)
        for block in scores.blocks:
            variance.add(block.design, block.scores)
        return sandwich(scores.loadings.T, variance.result())

    def baseline_gradients(self) -> Floats:
        """Return the gradients of a few baseline values that stand in for all predictions.

        Under a sandwich, predictions take their degrees of freedom from the effective numbers of
        clusters of those values. The result is values × determined directions. A model without a
        baseline has no rows.
        """
        return np.zeros((0, self.estimate.directions.n_determined))

    def prediction_degrees(self, of_baselines: Floats) -> float:
        """Return the degrees of freedom of predictions, which are the least of `of_baselines`.

        `of_baselines` holds the degrees of freedom of the values in `baseline_gradients`.
        """
        return float(of_baselines.min(initial=np.inf))

    def alternative_to(self, null: Optimum) -> Optimum:
        """Return the unrestricted maximum that a likelihood ratio compares with `null`."""
        return self.estimate

    def score_moments(self, restrictions: Restrictions, null: Optimum) -> ScoreMoments:
        """Return the information and score variance for the Rao–Scott correction of a test.

        They are those of the contrasts that the restrictions set to zero, at the unrestricted
        estimate.
        """
        if self.undetermined_terms[restrictions.used].any():
            raise DataError(
                f"Under weights or clusters, the test of {restrictions.text!r} needs those terms' "
                "errors, and one has none. The fit's summary says why."
            )
        responses = self.responses_to(restrictions)
        naive = restrictions.matrix @ self.term_gradients @ responses
        return ScoreMoments.of_contrasts(naive, self.score_variance(responses))

    def responses_to(self, restrictions: Restrictions) -> Floats:
        """Return the model-based covariance of the parameters with each restriction's contrast.

        This is I⁻¹Cᵀ, as parameters × restrictions, where I is the observed information and C holds
        the contrasts' gradients. A column is the direction in which the estimates move when its
        contrast is forced away from its estimate.
        """
        directions = self.estimate.directions.determined
        contrasts = restrictions.matrix @ self.term_gradients @ directions
        responses: Floats = directions @ contrasts.T
        return responses

    def ratio_degrees(self, restrictions: Restrictions, term_degrees: Floats | None) -> float:
        """Return the denominator degrees of freedom of a Rao–Scott corrected likelihood ratio test.

        They are those of the Wald test of the same restrictions, and ∞ means the χ² distribution.
        `term_degrees` are the degrees of freedom of the single coefficients.
        """
        n_restrictions = len(restrictions.matrix)
        is_survey = self.covariance.is_survey
        return degrees_of_test(term_degrees, restrictions.used, n_restrictions, is_survey=is_survey)
