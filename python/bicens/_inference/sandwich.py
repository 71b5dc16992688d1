"""Covariances of estimates: observed information, outer product, and sandwich under any design."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from itertools import accumulate, combinations_with_replacement, pairwise
from typing import Literal, TypeAlias

import numpy as np

from bicens._arrays import Floats
from bicens._errors import DataError
from bicens._inference.design_variance import n_sums, own_squares, variance_parts
from bicens._inference.matrix import Matrix
from bicens._inference.whitening import generalised_inverse, whitener
from bicens._runtime.options import check_choice, option
from bicens._sample.design import Design
from bicens._sample.scheme import Scheme

VcovKind: TypeAlias = Literal["observed", "opg", "sandwich"]
# Unweighted scores, rows × parameters, in consecutive blocks of rows. One block will do.
ScoreBlocks: TypeAlias = Iterable[Floats]
# Some columns of the unweighted scores: the rows of the matrix times the factors. None is zero.
ScoreColumns: TypeAlias = tuple[Matrix, Floats | float] | None


def choose_vcov(vcov: VcovKind | None, *, sampling_weights: bool, clustered: bool) -> VcovKind:
    """The covariance asked for, or the default. Survey weights and designs need the sandwich."""
    if vcov is None:
        return "sandwich" if sampling_weights or clustered else "observed"
    check_choice("vcov", vcov, ("observed", "opg", "sandwich"))
    if vcov != "sandwich" and (sampling_weights or clustered):
        cause = "clusters, strata or replicate weights" if clustered else "sampling weights"
        raise DataError(
            f"{option('vcov', vcov)} is not valid with {cause}. Use {option('vcov', 'sandwich')}, "
            "or leave it out."
        )
    return vcov


def describe_vcov(kind: VcovKind, scheme: Scheme) -> str:
    if scheme.is_independent:
        return {"observed": "observed information", "opg": "outer product"}.get(kind, kind)
    method = "clustered" if scheme.degrees is None else "linearised"
    if scheme.scales is not None or scheme.crossed is not None:
        method = "replicate weights" if scheme.crossed is None else "two-way clustered"
    return f"{method} ({scheme.describe()})"


class ScoreVariance:
    """The variance of Σ weight × score under the design, built up from blocks of rows.

    The scores come in sets of columns of the given `widths`. They are centred only within the
    strata of a survey. Replicate weights serve only where there are no clusters or strata.
    """

    def __init__(self, widths: Sequence[int], scheme: Scheme) -> None:
        self._scheme = scheme
        self._spans = [slice(*ends) for ends in pairwise(accumulate(widths, initial=0))]
        self._variance = np.zeros((sum(widths), sum(widths)))
        self._sums: dict[int, Matrix] = {}
        """By cluster, or else by stratum, or else what each replicate changes."""

    def add(self, design: Design, scores: Sequence[ScoreColumns]) -> None:
        given = {at: columns for at, columns in enumerate(scores) if columns is not None}
        if (squares := own_squares(design)) is not None:
            self._add_products(self._variance, given, squares)
        if self._scheme.is_independent:
            return
        groups, n_groups = design.groups, n_sums(self._scheme)
        for at, (matrix, factors) in given.items():
            weights, sums = design.weights * factors, self._sums.get(at)
            if groups is None:
                assert design.replicates is not None
                changes = (each * factors - weights for each in design.replicates)
                added = Matrix(np.array(list(map(matrix.total, changes))))
            elif sums is not None and sums.sparse is None and len(design) < n_groups:
                # A short block must not cost as much as all the clusters.
                present, places = np.unique(groups, return_inverse=True)
                sums.dense[present] += matrix.by_group(places, len(present), weights).dense
                continue
            else:
                added = matrix.by_group(groups, n_groups, weights)
            self._sums[at] = added if sums is None else sums + added

    def result(self, *, corrected: bool = True) -> Floats:
        """If `corrected`, G clusters bring a factor G / (G − 1). A survey always has its own."""
        added, taken = self._variance.copy(), np.zeros_like(self._variance)
        for sign, groups, factors in variance_parts(self._scheme, corrected=corrected):
            sums = dict(sorted(self._sums.items()))
            if groups is not None:
                ones = np.ones(len(groups))
                sums = {at: it.by_group(groups, len(factors), ones) for at, it in sums.items()}
            columns = {at: (it, 1.0) for at, it in sums.items()}
            self._add_products(added if sign > 0 else taken, columns, factors)
        added, taken = (added + added.T) / 2, (taken + taken.T) / 2
        return added - taken if self._scheme.crossed is None else _two_way(added, taken)

    def cluster_sums(self) -> Floats:
        """Clusters × scores."""
        sums = np.zeros((n_sums(self._scheme), len(self._variance)))
        for at, own in self._sums.items():
            wide = [] if own.sparse is None else [own.sparse.toarray()]
            sums[:, self._spans[at]] = np.hstack([own.dense, *wide])
        return sums

    def _add_products(
        self, total: Floats, scores: Mapping[int, tuple[Matrix, Floats | float]], squares: Floats
    ) -> None:
        for i, j in combinations_with_replacement(scores, 2):
            (left, own), (right, other) = scores[i], scores[j]
            product = left.cross(right, squares * own * other)
            # `result` shares a block above the diagonal with its mirror image.
            total[self._spans[i], self._spans[j]] += product if i == j else 2 * product


def _two_way(added: Floats, taken: Floats) -> Floats:
    """Their difference, with any direction of negative variance turned round, in any units."""
    whitening, difference = whitener(added + taken), added - taken
    values, vectors = np.linalg.eigh(whitening @ difference @ whitening.T)
    negative = (added + taken) @ whitening.T @ vectors[:, values < 0]
    return difference + sandwich(negative, np.diag(-2 * values[values < 0]))


def score_covariance(scores: ScoreBlocks, design: Design, *, corrected: bool = True) -> Floats:
    """The ScoreVariance of dense scores, where `design` is the whole sample's."""
    variance, stop = None, 0
    for block in scores:
        variance = variance or ScoreVariance([block.shape[1]], design.scheme)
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
