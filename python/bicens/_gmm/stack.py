"""This module stacks all the moments of a fit into one vector, the paper's ρ in (4.7) and (5.4).

The stack is a function of one point, which holds θ and then the nuisance parameters. With a the
factor of the row's kind, its blocks are, in order:

    a · g(Z, θ)            the model's moments
    the nuisance moments   those of K and b, from `reweighting`
    a · m(Z)               the known moments
    h(X) 1[B] (R − K)      the augmenting moments

Everything here is a weighted sum over the rows, and not a mean.

The paper is Devereux and Tripathi (2005). Z is a row. Its kind says which sample it is in and where
it lies relative to the limits, and a piece is a chunk of rows of one kind. R is 1 in the clean
refreshment sample and 0 in the master. B is the censored region, and h(X) the terms that read no
censored column. K is the refreshment sample's share of the rows (in the last block, of those in B),
and b the share of the population that a truncated master sees.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from bicens._arrays import Bools, Floats
from bicens._gmm.auxiliary import CensoredCovariates, KnownSums, TruncatedCovariates
from bicens._gmm.moment_model import MomentModel
from bicens._gmm.reweighting import Factors, Reweighting, are_shares
from bicens._inference.effective_size import EffectiveCounts, add_influences
from bicens._inference.kept_design import KeptDesign
from bicens._inference.sandwich import ScoreColumns, ScoreVariance, sandwich
from bicens._inference.wild_bootstrap import ClusterInformation
from bicens._limited.matrices import constant
from bicens._limited.source import Piece, Source


class Covariances(NamedTuple):
    """Covariances holds the covariance of a fit's summed moments, and that of its estimate."""

    of_moments: Floats
    """The covariance S of the summed moments, moments × moments."""
    of_point: Floats
    """The sandwich covariance of θ and the nuisance parameters."""
    effective_counts: Floats | None = None
    """For each of the user's terms, the effective number of clusters or rows."""
    design: KeptDesign | None = None
    """The scheme and the clusters' scores, which the fit keeps for its tests."""


class MomentStack:
    """A MomentStack gives the sums of all the moments at a point, their jacobian and covariance.

    The sums and the jacobian come from what `accumulate` has gathered. Only a covariance needs
    another pass over the rows.
    """

    def __init__(
        self,
        source: Source,
        model: MomentModel,
        reweighting: Reweighting,
        known: KnownSums | None = None,
        covariates: CensoredCovariates | None = None,
        augmenting: Bools | None = None,
    ) -> None:
        """Stack a model and any auxiliary moments, which must already have been shown the rows.

        `augmenting` says which columns of the `covariates` give moments. By default, all those do
        that are not redundant.
        """
        self.source = source
        self.model = model
        self.reweighting = reweighting
        self._known = known or KnownSums([])
        self._covariates = covariates
        if augmenting is None:
            augmenting = covariates.informative() if covariates else np.zeros(0, dtype=bool)
        self._augmenting = augmenting
        self._covariate_sums = covariates.sums[:, augmenting] if covariates else None

    @property
    def names(self) -> list[str]:
        """Return the name of each moment, for messages."""
        covariates = self._covariates.builder.names if self._covariates else []
        augmenting = np.array(covariates, dtype=object)[self._augmenting]
        return [
            *(name for block in self.model.moments for name in block),
            *(f"the moment of {name}" for name in self.reweighting.names),
            *self._known.names,
            *(f"{name} (augment)" for name in augmenting),
        ]

    @property
    def has_auxiliary(self) -> bool:
        """Say whether the stack has known or augmenting moments."""
        return bool(self._known.names) or self.augments

    @property
    def augments(self) -> bool:
        """Say whether the stack has augmenting moments."""
        return bool(self._augmenting.any())

    def split(self, point: Floats) -> tuple[Floats, Floats]:
        """Split a point into θ and the nuisance parameters."""
        size = len(self.model.parameters)
        return point[:size], point[size:]

    def sums(self, point: Floats) -> Floats:
        """Return Σ weight × ρ, or NaN to mark a point whose shares are not between 0 and 1."""
        theta, nuisance = self.split(point)
        if not are_shares(nuisance):
            return np.full(len(self.names), np.nan)
        return self._combine_kinds(self.model.sums(theta), self.reweighting.factors(nuisance))

    def jacobian(self, point: Floats) -> Floats:
        """Return the derivative G of `sums`, moments × (parameters + nuisance parameters)."""
        theta, nuisance = self.split(point)
        model_sums = self.model.sums(theta)
        of_model = self.model.jacobian(theta, self.reweighting.factors(nuisance).model)
        # The moments after the model's do not depend on θ.
        in_theta = np.pad(of_model, ((0, len(self.names) - len(of_model)), (0, 0)))
        # The sums are linear in the factors, so the factors' derivatives combine as they do.
        in_nuisance = [
            self._combine_kinds(model_sums, derivative)
            for derivative in self.reweighting.derivatives(nuisance)
        ]
        return np.column_stack([in_theta, *in_nuisance])

    def moment_covariance(self, point: Floats) -> Floats:
        """Return the covariance S of `sums` under the design, moments × moments, in one pass."""
        return self._among_moments(self._score_variance(point))

    def covariances(self, point: Floats, influence: Floats) -> Covariances:
        """Return S and the sandwich A S A', with the effective counts and the clusters' scores.

        The `influence` A = (G'WG)⁻¹ G'W is parameters × moments: an error e in the summed moments
        moves the estimate by −A e. One pass over the rows serves for all the results.
        """
        model = self.model
        source = self.source
        theta, nuisance = self.split(point)
        factors = self.reweighting.factors(nuisance).model
        on_terms = -model.in_terms(influence[: len(theta)])
        # The loadings, columns of the scores × terms, say how a row's scores move the terms.
        loadings = np.zeros((len(self._is_moment), len(on_terms)))
        loadings[self._is_moment] = on_terms.T
        block_ends = np.cumsum([len(block) for block in model.moments])
        loadings_by_block = np.split(loadings, block_ends)[:-1]
        realised = not model.has_separate_errors
        counts = EffectiveCounts(len(on_terms), source.n_clusters, realised=realised)
        information = ClusterInformation(self._block_widths, source.scheme, realised=False)

        def add_piece(piece: Piece, scores: list[ScoreColumns]) -> None:
            """Add a piece's rows to the effective counts and to the clusters' information.

            The counts use the typical size of a residual in place of each row's own residual.
            """
            factor = factors[piece.kind]
            if factor:
                typical = model.typical_scores(piece, theta, source.totals[piece.kind])
                blocks = []
                for block, (matrix, error_size) in enumerate(typical):
                    blocks.append((matrix, factor * error_size * loadings_by_block[block]))
                    # The information squares this, and the jacobian has the factor only once.
                    scores[block] = (matrix, factor**0.5)
                add_influences(counts, piece.design, blocks)
            information.add(piece.design, scores)

        score_variance = self._score_variance(point, add_piece)
        of_moments = self._among_moments(score_variance)
        of_point = sandwich(influence, of_moments)
        of_terms = model.restore(theta, of_point[: len(theta), : len(theta)]).vcov
        design = KeptDesign.of(source.scheme, information.with_scores(score_variance, loadings))
        return Covariances(of_moments, of_point, counts.result(np.diag(of_terms)), design)

    def on_source(self, source: Source, model: MomentModel) -> "MomentStack":
        """Return the same moments under other weights of the same rows, given a fresh `model`."""
        known = KnownSums(self._known.names)
        reweighting = self.reweighting.on(source.totals)
        covariates = CensoredCovariates(self._covariates.builder) if self._covariates else None
        accumulate(source, model, reweighting, known, covariates)
        return MomentStack(source, model, reweighting, known, covariates, self._augmenting)

    @property
    def _block_widths(self) -> list[int]:
        """Return the number of columns in each block of scores. The last has all columns of h."""
        others = [len(self.reweighting.names), len(self._known.names), len(self._augmenting)]
        return [*map(len, self.model.moments), *others]

    @property
    def _is_moment(self) -> Bools:
        """Say which columns of the scores are moments: all but the redundant columns of h."""
        n_before_covariates = len(self.names) - self._augmenting.sum()
        return np.append(np.ones(n_before_covariates, bool), self._augmenting)

    def _combine_kinds(self, model_sums: Floats, factors: Factors) -> Floats:
        """Sum every moment over the kinds of row, given the model's sums as kinds × moments."""
        blocks = [
            factors.model @ model_sums,
            self.source.totals @ factors.nuisance,
            factors.model @ self._known.sums,
        ]
        if self._covariate_sums is not None:
            blocks.append(factors.nuisance[:, -1] @ self._covariate_sums)
        return np.concatenate(blocks)

    def _score_variance(
        self, point: Floats, also: Callable[[Piece, list[ScoreColumns]], None] | None = None
    ) -> ScoreVariance:
        """Accumulate the variance of the summed scores, in one pass over the rows.

        A row's scores are its values of ρ, with the redundant columns of h included. If `also` is
        given, it is called with each piece and its scores.
        """
        theta, nuisance = self.split(point)
        factors = self.reweighting.factors(nuisance)
        variance = ScoreVariance(self._block_widths, self.source.scheme)
        for piece in self.source:
            scores = self._scores(piece, theta, factors)
            variance.add(piece.design, scores)
            if also:
                also(piece, scores)
        return variance

    def _among_moments(self, variance: ScoreVariance) -> Floats:
        """Return the covariance of those columns of the scores that are moments."""
        is_moment = self._is_moment
        covariance: Floats = variance.result(corrected=False)[np.ix_(is_moment, is_moment)]
        return covariance

    def _scores(self, piece: Piece, theta: Floats, factors: Factors) -> list[ScoreColumns]:
        """Return ρ in each row of a piece, block by block. A block of zeros is None, or absent."""
        factor = float(factors.model[piece.kind])
        nuisance_moments = factors.nuisance[piece.kind]
        scores: list[ScoreColumns] = [None] * len(self.model.moments)
        if factor:
            scores = self.model.scores(piece, theta, factor)
        scores.append((constant(piece, nuisance_moments), 1.0) if nuisance_moments.any() else None)
        scores.append((self._known.of(piece), factor) if factor and self._known.names else None)
        if self._covariates and nuisance_moments[-1]:
            scores.append((self._covariates.builder.of(piece), float(nuisance_moments[-1])))
        return scores


def accumulate(
    source: Source,
    model: MomentModel,
    reweighting: Reweighting,
    known: KnownSums,
    *covariates: CensoredCovariates | TruncatedCovariates | None,
) -> None:
    """Make one pass over the rows, and add each piece to everything that sums them.

    The model and the known moments are not shown censored rows, whose factor is zero.
    """
    factors = reweighting.factors(reweighting.start).model
    for piece in source:
        if factors[piece.kind]:
            model.add(piece)
            known.add(piece)
        for sums in covariates:
            if sums is not None:
                sums.add(piece)
