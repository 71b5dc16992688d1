"""An estimate's covariance comes from the information, from the scores, or from both.

Let H be the observed information, and V the variance of the weighted total of the rows' scores.
The "observed" covariance is H⁻¹, the "opg" (outer product of gradients) is V⁻¹, and the "sandwich"
is H⁻¹ V H⁻¹ (Huber 1967; White 1982). With V taken under the design, the sandwich also holds for
sampling weights, clusters and strata (Binder 1983).

A `Design` holds the rows' weights, clusters, strata and replicate weights, and its `Scheme` their
structure without the rows. The design's *sums* are the totals of weight × score in each cluster, or
else in each stratum, or else the change that each replicate makes in the grand total. Scores may
come in several sets of columns, such as one for each equation.
"""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from itertools import accumulate, combinations_with_replacement, pairwise
from typing import Literal, TypeAlias

import numpy as np

from bicens._arrays import Floats
from bicens._errors import DataError
from bicens._inference.design_variance import n_sums, row_square_factors, variance_parts
from bicens._inference.matrix import Matrix
from bicens._inference.whitening import whitener
from bicens._runtime.options import check_choice, option
from bicens._sample.design import Design
from bicens._sample.scheme import Scheme

VcovKind: TypeAlias = Literal["observed", "opg", "sandwich"]
# These are unweighted scores (rows × parameters) in consecutive blocks of rows. One block will do.
ScoreBlocks: TypeAlias = Iterable[Floats]
# A set of columns of the unweighted scores is a matrix and a factor for each row: the score of row
# i is factors[i] × matrix[i]. None stands for columns of zeros.
ScoreColumns: TypeAlias = tuple[Matrix, Floats | float] | None


def choose_vcov(vcov: VcovKind | None, *, sampling_weights: bool, clustered: bool) -> VcovKind:
    """Check the kind of covariance that the user asked for, or choose the default.

    Sampling weights need the sandwich, and so does a sample that is `clustered`, which here means
    that it has clusters, strata or replicate weights.
    """
    needs_sandwich = sampling_weights or clustered
    if vcov is None:
        return "sandwich" if needs_sandwich else "observed"
    check_choice("vcov", vcov, ("observed", "opg", "sandwich"))
    if vcov != "sandwich" and needs_sandwich:
        cause = "clusters, strata or replicate weights" if clustered else "sampling weights"
        raise DataError(
            f"{option('vcov', vcov)} is not valid with {cause}. Use {option('vcov', 'sandwich')}, "
            "or leave it out."
        )
    return vcov


def describe_vcov(kind: VcovKind, scheme: Scheme) -> str:
    """Return the words in which a summary says where its standard errors come from."""
    if scheme.is_independent:
        return {"observed": "observed information", "opg": "outer product"}.get(kind, kind)
    if scheme.crossed is not None:
        method = "two-way clustered"
    elif scheme.scales is not None:
        method = "replicate weights"
    elif scheme.degrees is not None:
        method = "linearised"
    else:
        method = "clustered"
    return f"{method} ({scheme.describe()})"


def column_spans(widths: Sequence[int]) -> list[slice]:
    """Return each set's slice of the columns, when sets of these widths lie side by side."""
    edges = accumulate(widths, initial=0)
    return [slice(start, stop) for start, stop in pairwise(edges)]


def blocks_with_designs(blocks: ScoreBlocks, design: Design) -> Iterator[tuple[Floats, Design]]:
    """Yield each consecutive block of rows together with its own part of the whole design."""
    start = 0
    for block in blocks:
        stop = start + len(block)
        yield block, design.take(slice(start, stop))
        start = stop


class ScoreVariance:
    """This class accumulates the variance of Σ weight × score under the design, block by block.

    The formulas are those of `variance_parts` and `row_square_factors`, with outer products in
    place of squares. Scores are centred only within the strata of a survey. Replicate weights are
    used only where there are no clusters or strata.
    """

    def __init__(self, widths: Sequence[int], scheme: Scheme) -> None:
        """Start with no rows, for scores that come in sets of columns of these `widths`."""
        self._scheme = scheme
        self._spans = column_spans(widths)
        self._row_products = np.zeros((sum(widths), sum(widths)))
        """The part of the variance that comes from the outer products of single rows."""
        self._sums: dict[int, Matrix] = {}
        """The design's sums (by cluster, stratum or replicate) of each set of columns."""

    def add(self, design: Design, scores: Sequence[ScoreColumns]) -> None:
        """Add a block of rows, given their design and each set of columns of their scores."""
        nonzero = {index: columns for index, columns in enumerate(scores) if columns is not None}
        row_factors = row_square_factors(design)
        if row_factors is not None:
            self._add_products(self._row_products, nonzero, row_factors)
        if not self._scheme.is_independent:
            for index, (matrix, factors) in nonzero.items():
                self._add_to_sums(index, design, matrix, factors)

    def result(self, *, corrected: bool = True) -> Floats:
        """Return the variance of the total score, as scores × scores.

        If `corrected`, G clusters bring the factor G / (G − 1). A survey always has its factors.
        """
        added = self._row_products.copy()
        subtracted = np.zeros_like(added)
        for sign, groups, factors in variance_parts(self._scheme, corrected=corrected):
            pooled = {}
            for index, sums in sorted(self._sums.items()):
                if groups is not None:
                    sums = sums.by_group(groups, len(factors), np.ones(len(groups)))
                pooled[index] = (sums, 1.0)
            self._add_products(added if sign > 0 else subtracted, pooled, factors)
        added = (added + added.T) / 2
        subtracted = (subtracted + subtracted.T) / 2
        if self._scheme.crossed is None:
            return added - subtracted
        return _two_way_variance(added, subtracted)

    def cluster_sums(self) -> Floats:
        """Return each cluster's Σ weight × score, as a dense array of clusters × scores."""
        all_sums = np.zeros((n_sums(self._scheme), len(self._row_products)))
        for index, sums in self._sums.items():
            columns = [sums.dense]
            if sums.sparse is not None:
                columns.append(sums.sparse.toarray())
            all_sums[:, self._spans[index]] = np.hstack(columns)
        return all_sums

    def _add_to_sums(
        self, index: int, design: Design, matrix: Matrix, factors: Floats | float
    ) -> None:
        """Add a block's weighted scores to the design's sums, in the set of columns at `index`."""
        weights = design.weights * factors
        sums = self._sums.get(index)
        n_groups = n_sums(self._scheme)
        if design.groups is None:
            assert design.replicates is not None
            weight_changes = (replicate * factors - weights for replicate in design.replicates)
            block_sums = Matrix(np.array([matrix.total(change) for change in weight_changes]))
        elif sums is not None and sums.sparse is None and len(design) < n_groups:
            # A short block touches only its own clusters, so that it does not cost as much as all.
            present, codes = np.unique(design.groups, return_inverse=True)
            sums.dense[present] += matrix.by_group(codes, len(present), weights).dense
            return
        else:
            block_sums = matrix.by_group(design.groups, n_groups, weights)
        self._sums[index] = block_sums if sums is None else sums + block_sums

    def _add_products(
        self, total: Floats, scores: Mapping[int, tuple[Matrix, Floats | float]], weights: Floats
    ) -> None:
        """Add Σ weight × score × scoreᵀ to `total`, in place.

        A block above the diagonal gets twice its value, and its mirror image gets nothing. The
        two are evened out when `result` averages the matrix with its transpose.
        """
        for first, second in combinations_with_replacement(scores, 2):
            left, left_factors = scores[first]
            right, right_factors = scores[second]
            product = left.cross(right, weights * left_factors * right_factors)
            block = (self._spans[first], self._spans[second])
            total[block] += product if first == second else 2 * product


def _two_way_variance(added: Floats, subtracted: Floats) -> Floats:
    """Return added − subtracted, with the sign reversed in any direction of negative variance.

    The directions are the eigenvectors of the difference relative to the sum, so the result does
    not depend on the parameters' units. All three matrices are scores × scores.
    """
    total = added + subtracted
    difference = added - subtracted
    whitening = whitener(total)
    eigenvalues, eigenvectors = np.linalg.eigh(whitening @ difference @ whitening.T)
    is_negative = eigenvalues < 0
    directions = total @ whitening.T @ eigenvectors[:, is_negative]
    # Adding −2λ in a direction changes its eigenvalue from λ to −λ.
    return difference + sandwich(directions, np.diag(-2 * eigenvalues[is_negative]))


def score_covariance(scores: ScoreBlocks, design: Design, *, corrected: bool = True) -> Floats:
    """Return the variance of Σ weight × score under the design, as parameters × parameters.

    `design` covers the rows of all the blocks. `corrected` is as in `ScoreVariance.result`.
    """
    variance = None
    for block, block_design in blocks_with_designs(scores, design):
        if variance is None:
            variance = ScoreVariance([block.shape[1]], design.scheme)
        variance.add(block_design, [(Matrix(block), 1.0)])
    assert variance is not None
    return variance.result(corrected=corrected)


def sandwich(bread: Floats, meat: Floats | float) -> Floats:
    """Return bread × meat × breadᵀ, the covariance of bread × s if s has the covariance `meat`.

    `bread` is quantities × scores, and `meat` is scores × scores, or a number that stands for that
    multiple of the identity. The result is exactly symmetric.
    """
    half: Floats = (np.dot(bread, meat) / 2) @ bread.T
    return half + half.T
