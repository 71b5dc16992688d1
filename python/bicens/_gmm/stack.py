"""All the moments as functions of one point: θ, then the nuisance parameters.

In order they are a·g(Z, θ), the nuisance moments, a·m(Z) and h(X)·1[B](R − K), where the factor a
depends on the row's kind. Everything is a weighted sum over rows, not a mean.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from bicens._arrays import Bools, Floats
from bicens._gmm.auxiliary import Known, Observed, Truncated
from bicens._gmm.reweighting import Factors, Reweighting
from bicens._inference.design_errors import KeptDesign
from bicens._inference.effective_size import EffectiveCounts
from bicens._inference.sandwich import ScoreColumns, ScoreVariance, sandwich
from bicens._inference.wild_bootstrap import ClusterInformation
from bicens._limited.matrices import constant
from bicens._limited.moment_model import MomentModel
from bicens._limited.source import Piece, Source
from bicens._limited.support import add_influences


class Spread(NamedTuple):
    of_sums: Floats
    of_point: Floats
    counts: Floats | None = None
    """Each term's effective number of clusters or rows."""
    design: KeptDesign | None = None


class Stack:
    def __init__(
        self,
        source: Source,
        model: MomentModel,
        reweighting: Reweighting,
        known: Known | None = None,
        observed: Observed | None = None,
        augmenting: Bools | None = None,
    ) -> None:
        """The model and the auxiliary moments must have seen the rows."""
        self.source, self.model, self.reweighting = source, model, reweighting
        self._known = known or Known([])
        self._observed = observed
        if augmenting is None:
            augmenting = observed.informative() if observed else np.zeros(0, dtype=bool)
        self._augmenting = augmenting
        self._h_sums = observed.sums[:, self._augmenting] if observed else None

    @property
    def names(self) -> list[str]:
        h = np.array(self._observed.builder.names if self._observed else [], dtype=object)
        return [
            *(name for block in self.model.moments for name in block),
            *(f"the moment of {name}" for name in self.reweighting.names),
            *self._known.names,
            *(f"{name} (augment)" for name in h[self._augmenting]),
        ]

    def split(self, point: Floats) -> tuple[Floats, Floats]:
        size = len(self.model.parameters)
        return point[:size], point[size:]

    def sums(self, point: Floats) -> Floats:
        theta, nuisance = self.split(point)
        if not ((nuisance > 0) & (nuisance < 1)).all():
            return np.full(len(self.names), np.nan)
        return self._combine(self.model.sums(theta), self.reweighting.factors(nuisance))

    def jacobian(self, point: Floats) -> Floats:
        theta, nuisance = self.split(point)
        by_kind = self.model.sums(theta)
        slopes = self.model.slopes(theta, self.reweighting.factors(nuisance).model)
        in_theta = np.pad(slopes, ((0, len(self.names) - len(slopes)), (0, 0)))
        in_nuisance = [self._combine(by_kind, slope) for slope in self.reweighting.slopes(nuisance)]
        return np.column_stack([in_theta, *in_nuisance])

    def variance(self, point: Floats) -> Floats:
        """The variance of `sums`. This reads the rows."""
        return self._of_moments(self._read(point))

    def _read(
        self, point: Floats, also: Callable[[Piece, list[ScoreColumns]], None] | None = None
    ) -> ScoreVariance:
        theta, nuisance = self.split(point)
        factors = self.reweighting.factors(nuisance)
        variance = ScoreVariance(self._widths, self.source.scheme)
        for piece in self.source:
            variance.add(piece.design, scores := self._scores(piece, theta, factors))
            if also:
                also(piece, scores)
        return variance

    @property
    def _widths(self) -> list[int]:
        others = [len(self.reweighting.names), len(self._known.names), len(self._augmenting)]
        return [*map(len, self.model.moments), *others]

    @property
    def _are_moments(self) -> Bools:
        """Which columns of the scores."""
        return np.append(np.ones(len(self.names) - self._augmenting.sum(), bool), self._augmenting)

    def _of_moments(self, variance: ScoreVariance) -> Floats:
        kept = self._are_moments
        result: Floats = variance.result(corrected=False)[np.ix_(kept, kept)]
        return result

    def covariance(self, point: Floats, influence: Floats) -> Spread:
        """`influence` is how the moments move the point."""
        (theta, nuisance), model, source = self.split(point), self.model, self.source
        factors, size = self.reweighting.factors(nuisance).model, len(theta)
        ends = np.cumsum([len(block) for block in model.moments])
        # The slopes are those of the moments, so the estimate moves against them.
        on_terms = np.zeros((len(self._are_moments), size))
        on_terms[self._are_moments] = -model.in_terms(influence[:size]).T
        loadings = np.split(on_terms, ends)[:-1]
        counts = EffectiveCounts(size, source.n_clusters, realised=not model.knows_design)
        information = ClusterInformation(self._widths, source.scheme, realised=False)

        def count(piece: Piece, scores: list[ScoreColumns]) -> None:
            if factor := factors[piece.kind]:
                typical = model.typical_scores(piece, theta, source.totals[piece.kind])
                pairs = zip(typical, loadings, strict=True)
                blocks = [(matrix, factor * spread * own) for (matrix, spread), own in pairs]
                add_influences(counts, piece, blocks)
                scores[: len(typical)] = [(matrix, factor**0.5) for matrix, _ in typical]
            information.add(piece.design, scores)

        variance = self._of_moments(scores := self._read(point, count))
        vcov = sandwich(influence, variance)
        effective = counts.result(np.diag(model.restore(theta, vcov[:size, :size])[2]))
        return Spread(
            variance,
            vcov,
            effective,
            KeptDesign.of(source.scheme, information.beside(scores, on_terms)),
        )

    def rebuilt(self, source: Source, model: MomentModel) -> "Stack":
        """The same moments on other weights of the same rows, which a fresh `model` is shown."""
        known, reweighting = Known(self._known.names), self.reweighting.on(source.totals)
        observed = self._observed and Observed(self._observed.builder)
        absorb(source, model, reweighting, known, observed)
        return Stack(source, model, reweighting, known, observed, self._augmenting)

    @property
    def has_auxiliary(self) -> bool:
        return bool(self._known.names) or self.augments

    @property
    def augments(self) -> bool:
        return bool(self._augmenting.any())

    def _combine(self, by_kind: Floats, factors: Factors) -> Floats:
        parts = [
            factors.model @ by_kind,
            self.source.totals @ factors.nuisance,
            factors.model @ self._known.sums,
        ]
        if self._h_sums is not None:
            parts.append(factors.nuisance[:, -1] @ self._h_sums)
        return np.concatenate(parts)

    def _scores(self, piece: Piece, theta: Floats, factors: Factors) -> list[ScoreColumns]:
        factor, nuisance = float(factors.model[piece.kind]), factors.nuisance[piece.kind]
        scores: list[ScoreColumns] = [None] * len(self.model.moments)
        if factor:
            scores = self.model.scores(piece, theta, factor)
        scores.append((constant(piece, nuisance), 1.0) if nuisance.any() else None)
        scores.append((self._known.of(piece), factor) if factor and self._known.names else None)
        if self._observed and nuisance[-1]:
            scores.append((self._observed.builder.of(piece), float(nuisance[-1])))
        return scores


def absorb(
    source: Source,
    model: MomentModel,
    reweighting: Reweighting,
    known: Known,
    *watchers: Observed | Truncated | None,
) -> None:
    """Show the rows to everything that sums them, in one pass."""
    factors = reweighting.factors(reweighting.start).model
    for piece in source:
        if factors[piece.kind]:
            model.add(piece)
            known.add(piece)
        for watcher in filter(None, watchers):
            watcher.add(piece)
