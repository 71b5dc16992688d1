"""Covariances of estimates: observed information, outer product, sandwich and clustered."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from itertools import accumulate, combinations_with_replacement, pairwise
from typing import Literal, TypeAlias

import numpy as np

from bicens._arrays import Floats
from bicens._errors import DataError
from bicens._inference.matrix import Matrix
from bicens._inference.whitening import generalised_inverse
from bicens._runtime.options import check_choice
from bicens._sample.design import Design

VcovKind: TypeAlias = Literal["observed", "opg", "sandwich"]
# Unweighted scores, rows × parameters, in consecutive blocks of rows. One block will do.
ScoreBlocks: TypeAlias = Iterable[Floats]
# Some columns of the unweighted scores: the rows of the matrix times the factors. None is zero.
ScoreColumns: TypeAlias = tuple[Matrix, Floats | float] | None


def choose_vcov(vcov: VcovKind | None, *, sampling_weights: bool, clustered: bool) -> VcovKind:
    """The covariance asked for, or the default. Survey weights and clusters need the sandwich."""
    if vcov is None:
        return "sandwich" if sampling_weights or clustered else "observed"
    check_choice("vcov", vcov, ("observed", "opg", "sandwich"))
    if vcov != "sandwich" and (sampling_weights or clustered):
        cause = "cluster=" if clustered else "sampling weights"
        raise DataError(
            f"vcov={vcov!r} is not valid with {cause}. Use vcov='sandwich', or leave it out."
        )
    return vcov


def describe_vcov(kind: VcovKind, n_clusters: int | None) -> str:
    if n_clusters is not None:
        return f"clustered ({n_clusters:,} clusters)"
    return {"observed": "observed information", "opg": "outer product"}.get(kind, kind)


class ScoreVariance:
    """The variance of Σ weight × score under the design, uncentred, built up from blocks of rows.

    The scores come in sets of columns of the given `widths`. `n_clusters` is the whole sample's.
    """

    def __init__(self, widths: Sequence[int], n_clusters: int | None) -> None:
        self._n_clusters = n_clusters
        self._spans = [slice(*ends) for ends in pairwise(accumulate(widths, initial=0))]
        self._variance = np.zeros((sum(widths), sum(widths)))
        self._by_cluster: dict[int, Matrix] = {}

    def add(self, design: Design, scores: Sequence[ScoreColumns]) -> None:
        given = {at: columns for at, columns in enumerate(scores) if columns is not None}
        if design.clusters is None or self._n_clusters is None:
            self._add_products(given, design.squares)
            return
        for at, (matrix, factors) in given.items():
            weights, sums = design.weights * factors, self._by_cluster.get(at)
            if sums is not None and sums.sparse is None and len(design) < self._n_clusters:
                # A short block must not cost as much as all the clusters.
                present, places = np.unique(design.clusters, return_inverse=True)
                sums.dense[present] += matrix.by_group(places, len(present), weights).dense
            else:
                added = matrix.by_group(design.clusters, self._n_clusters, weights)
                self._by_cluster[at] = added if sums is None else sums + added

    def result(self, *, corrected: bool = True) -> Floats:
        """If `corrected`, G clusters bring a factor G / (G − 1)."""
        if (count := self._n_clusters) is not None:
            sums = {at: (self._by_cluster.pop(at), 1.0) for at in sorted(self._by_cluster)}
            self._add_products(sums, np.full(count, count / (count - 1) if corrected else 1.0))
        return (self._variance + self._variance.T) / 2

    def _add_products(
        self, scores: Mapping[int, tuple[Matrix, Floats | float]], squares: Floats
    ) -> None:
        for i, j in combinations_with_replacement(scores, 2):
            (left, own), (right, other) = scores[i], scores[j]
            product = left.cross(right, squares * own * other)
            # `result` shares a block above the diagonal with its mirror image.
            self._variance[self._spans[i], self._spans[j]] += product if i == j else 2 * product


def score_covariance(scores: ScoreBlocks, design: Design, *, corrected: bool = True) -> Floats:
    """The ScoreVariance of dense scores, where `design` is the whole sample's."""
    variance, stop = None, 0
    for block in scores:
        variance = variance or ScoreVariance([block.shape[1]], design.n_clusters)
        variance.add(design.take(slice(stop, stop := stop + len(block))), [(Matrix(block), 1.0)])
    assert variance is not None
    return variance.result(corrected=corrected)


def sandwich(bread: Floats, meat: Floats | float) -> Floats:
    """The covariance of bread · s, where s has the covariance `meat`, or that times I."""
    half: Floats = np.dot(bread, meat) / 2 @ bread.T
    return half + half.T


def likelihood_covariance(
    kind: VcovKind, inverse_information: Floats, meat: Callable[[], Floats]
) -> Floats:
    """The covariance of a maximum likelihood estimate. `meat` gives that of its score."""
    if kind == "observed":
        return inverse_information
    return (
        generalised_inverse(meat())[0] if kind == "opg" else sandwich(inverse_information, meat())
    )
