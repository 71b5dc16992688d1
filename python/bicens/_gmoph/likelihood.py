"""The log-likelihood and its derivatives in the full parameters.

Derivatives are taken in η and B row by row, as in rows.py. They are summed over the rows that
share a rectangle, carried to the baselines' features, summed over all rows, and only then carried
to the baselines' parameters.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np
from scipy import sparse

from bicens._arrays import Floats, Ints
from bicens._gmoph.exposures import SHOCK_OF_SPAN, SPANS_OF_SHOCK
from bicens._gmoph.model import ParameterIndex
from bicens._gmoph.rows import BEFORE, SLOT, BlockTerms, RowBlock
from bicens._gmoph.sample import PairSample
from bicens._gmoph.spans import INNER_PAIRS, Features
from bicens._inference.newton import Derivatives
from bicens._runtime.parallel import map_in_threads

# Rows are taken in blocks that stay in the processor's cache, and that bound the memory used.
_BLOCK_ROWS, _BLOCK_CELLS = 8192, 500_000


@dataclass(frozen=True)
class _Sums:
    """One block's part. The Hessian's own blocks are halves, to be added to their transposes."""

    value: float
    by_feature: Floats
    """The gradient, and its derivative in the log shapes."""
    among_features: Floats
    by_coefficient: Floats
    """For each: the gradient, and the Hessian with the coefficients and then the features."""


class Likelihood:
    def __init__(self, sample: PairSample, layout: ParameterIndex) -> None:
        self.sample, self.layout = sample, layout

    def terms(self, parameters: Floats) -> Floats:
        """Each row's log probability, or log density where a time is exact."""
        features = Features(self.layout, parameters)
        return np.concatenate([rows.at(parameters, features).terms for rows in self._blocks])

    def scores(self, parameters: Floats) -> Iterator[Floats]:
        """Each row's gradient, unweighted, in blocks of rows × parameters."""
        layout, features = self.layout, Features(self.layout, parameters)
        for rows in self._blocks:
            block = rows.at(parameters, features)
            by_base = block.by_base(block.risks)
            scores = np.empty((layout.size, len(block.terms)))
            for shock, spans in enumerate(SPANS_OF_SHOCK):
                by_index = (by_base[spans] * block.base[spans]).sum(axis=0)
                scores[layout.coefficients[shock]] = rows.matrices[shock] * by_index
            by_feature = block.hazards.jacobian @ _spans_by_rows(by_base, rows.run_starts)
            scores[layout.n_coefficients :] = features.to_parameters(by_feature.toarray())
            yield scores.T

    def derivatives(self, parameters: Floats) -> Derivatives:
        features, count = Features(self.layout, parameters), self.layout.n_coefficients
        size, chain = len(features.values), features.to_parameters
        value, by_feature, among_features = 0.0, np.zeros((2, size)), np.zeros((size, size))
        by_coefficient = np.zeros((1 + count + size, count))
        for sums in map_in_threads(partial(_sum, parameters, features), self._blocks):
            value += sums.value
            if not np.isfinite(value):
                break
            by_feature += sums.by_feature
            among_features += sums.among_features
            by_coefficient += sums.by_coefficient
        half = np.zeros((self.layout.size,) * 2)
        half[:count, :count] = by_coefficient[1 : 1 + count]
        half[count:, :count] = chain(by_coefficient[1 + count :])
        half[count:, count:] = chain(chain(among_features).T)
        features.add_bending(half, *by_feature)
        gradient = np.append(by_coefficient[0], chain(by_feature[0]))
        return Derivatives(value, gradient, half + half.T)

    @cached_property
    def _blocks(self) -> list[RowBlock]:
        size = len(self.sample)
        step = max(min(_BLOCK_ROWS, _BLOCK_CELLS // len(self.layout.pieces)), 1)

        def take(start: int) -> RowBlock:
            return RowBlock.of(self.sample, self.layout, start, min(start + step, size))

        return list(map_in_threads(take, range(0, size, step)))


def _sum(parameters: Floats, features: Features, rows: RowBlock) -> _Sums:
    block = rows.at(parameters, features)
    with np.errstate(all="ignore"):
        weighted = block.risks * rows.weights
        by_base, bends = block.by_base(weighted), block.bends()
        slopes = rows.by_rectangle(by_base).ravel()
        by_feature = np.zeros((2, len(features.values)))
        by_feature[0] = block.hazards.jacobian @ slopes
        if block.hazards.by_shape is not None:
            by_feature[1] = block.hazards.by_shape @ slopes
        return _Sums(
            float((rows.weights * block.terms).sum()),
            by_feature,
            _among_features(block, weighted, bends),
            _by_coefficient(block, weighted, by_base, bends),
        )


def _among_features(block: BlockTerms, weighted: Floats, bends: list[list[Floats]]) -> Floats:
    rows = block.rows
    products = {(k, j): weighted[k] * block.risks[j] for k in range(3) for j in range(k, 3)}
    pairs = np.empty((len(INNER_PAIRS), rows.n_rectangles))
    for pair, (one, other) in zip(pairs, INNER_PAIRS, strict=True):
        bend = products[SHOCK_OF_SPAN[one], SHOCK_OF_SPAN[other]] * bends[SLOT[one]][SLOT[other]]
        pair[:] = rows.by_rectangle(bend)
    return rows.spans.half_square(block.hazards, pairs)


def _by_coefficient(
    block: BlockTerms, weighted: Floats, by_base: Floats, bends: list[list[Floats]]
) -> Floats:
    rows = block.rows
    coefficients, count = rows.layout.coefficients, rows.layout.n_coefficients
    sums = np.zeros((1 + count + block.hazards.jacobian.shape[0], count))
    gradient, half, with_features = sums[0], sums[1 : 1 + count], sums[1 + count :]
    for shock, matrix in enumerate(rows.matrices):
        if not len(matrix):
            continue
        at, own = coefficients[shock], SPANS_OF_SHOCK[shock]
        gradient[at] = matrix @ np.einsum("sr,sr->r", by_base[own], block.base[own])
        spans = [*SLOT, BEFORE[shock]]
        mixed = block.by_base_and_index(shock, weighted, by_base, bends)
        with_features[:, at] = _to_features(block, spans, mixed, matrix)
        by_indices = np.zeros((shock + 1, len(block.terms)))
        for span, row in zip(spans, mixed, strict=True):
            if SHOCK_OF_SPAN[span] <= shock:
                by_indices[SHOCK_OF_SPAN[span]] += row * block.base[span]
        by_indices[shock] /= 2
        for other, bend in enumerate(by_indices):
            half[coefficients[other], at] = (rows.matrices[other] * bend) @ matrix.T
    return sums


def _to_features(block: BlockTerms, spans: list[int], by_span: Floats, matrix: Floats) -> Floats:
    """Each row's derivatives in these spans times its terms, summed as features × terms."""
    rows, jacobian = block.rows, block.hazards.jacobian
    shape = len(SHOCK_OF_SPAN), rows.n_rectangles
    if rows.n_rectangles < len(block.terms):
        summed = np.zeros((*shape, len(matrix)))
        for span, row in zip(spans, by_span, strict=True):
            summed[span] = rows.by_rectangle(matrix * row).T
        return np.asarray(jacobian @ summed.reshape(-1, len(matrix)))
    # With a rectangle for each row, its spans can be summed before the terms multiply them.
    slopes = np.zeros(shape)
    slopes[spans] = by_span
    entries = jacobian.data * slopes.take(jacobian.indices)
    pattern = rows.spans.rectangles, jacobian.indptr
    by_row = sparse.csr_array((entries, *pattern), shape=(jacobian.shape[0], shape[1]))
    return np.asarray(by_row @ matrix.T)


def _spans_by_rows(by_base: Floats, run_starts: Ints) -> sparse.csr_array:
    """Each row's eight values, in the places of its own rectangle's spans."""
    n_spans, n_rows = by_base.shape
    starts = np.append(np.arange(n_spans)[:, None] * n_rows + run_starts[:-1], by_base.size)
    return sparse.csr_array((by_base.ravel(), np.tile(np.arange(n_rows), n_spans), starts))
