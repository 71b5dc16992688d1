"""This module gives the log-likelihood of the three shocks, and its first two derivatives.

It is equation (12) of An (1996), extended to any rectangles and to exact times. It takes all the
parameters, and `model.py` applies any restrictions.

Derivatives are taken row by row, in each shock's linear predictor η and each span's baseline hazard
B (see `rows.py`). They are summed over the rows that share a rectangle, carried to the baselines'
features (see `spans.py`), summed over all rows, and only then carried to the baselines' parameters.

A rectangle is the pair of intervals in which a row's two durations lie. Its log probability is −H +
log Q(U, X, Y), where H, U, X and Y are sums of exp(η) B over eight spans of time that the rectangle
defines (see `exposures.py`). A baseline's features are its cumulative hazard at the start of each
interval between breaks, and then its parameters. A name such as `by_base` or `by_feature` means a
derivative with respect to B or to the features. "Half" of a Hessian is a matrix A such that the
Hessian is A + Aᵀ.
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

# The most rows in a block, so that a block's arrays stay in the processor's cache.
_BLOCK_ROWS = 8192
# The most rows × breaks in a block, which bounds the memory used.
_BLOCK_CELLS = 500_000


@dataclass(frozen=True)
class _Sums:
    """_Sums holds one block's part of the weighted log-likelihood and of its derivatives.

    A diagonal block of the Hessian is held as a half, which is to be added to its transpose.
    """

    value: float
    by_feature: Floats
    """The gradient in the features, and its derivative in the log shapes, as 2 × features."""
    among_features: Floats
    """Half the Hessian, as features × features."""
    by_coefficient: Floats
    """The derivatives that involve the coefficients, with a column for each coefficient.

    The first row is the gradient. Then come half the Hessian among the coefficients, and the mixed
    second derivatives in the features and the coefficients.
    """


class Likelihood:
    """A Likelihood evaluates the log-likelihood of one sample of pairs at any parameters."""

    def __init__(self, sample: PairSample, layout: ParameterIndex) -> None:
        self.sample = sample
        self.layout = layout

    def terms(self, parameters: Floats) -> Floats:
        """Return each row's log probability, or its log density where a time is exact."""
        features = Features(self.layout, parameters)
        return np.concatenate([rows.at(parameters, features).terms for rows in self._blocks])

    def scores(self, parameters: Floats) -> Iterator[Floats]:
        """Yield each row's unweighted gradient, in blocks of rows × parameters."""
        layout = self.layout
        features = Features(self.layout, parameters)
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
        """Return the weighted log-likelihood with its gradient and Hessian.

        Where the value is not finite, the derivatives mean nothing.
        """
        features = Features(self.layout, parameters)
        n_coefficients = self.layout.n_coefficients
        n_features = len(features.values)
        to_parameters = features.to_parameters
        value = 0.0
        by_feature = np.zeros((2, n_features))
        among_features = np.zeros((n_features, n_features))
        by_coefficient = np.zeros((1 + n_coefficients + n_features, n_coefficients))
        for sums in map_in_threads(partial(_sum_block, parameters, features), self._blocks):
            value += sums.value
            if not np.isfinite(value):
                break
            by_feature += sums.by_feature
            among_features += sums.among_features
            by_coefficient += sums.by_coefficient
        half = np.zeros((self.layout.size,) * 2)
        half[:n_coefficients, :n_coefficients] = by_coefficient[1 : 1 + n_coefficients]
        half[n_coefficients:, :n_coefficients] = to_parameters(by_coefficient[1 + n_coefficients :])
        half[n_coefficients:, n_coefficients:] = to_parameters(to_parameters(among_features).T)
        features.add_shape_curvature(half, *by_feature)
        gradient = np.append(by_coefficient[0], to_parameters(by_feature[0]))
        return Derivatives(value, gradient, half + half.T)

    @cached_property
    def _blocks(self) -> list[RowBlock]:
        """Return the rows in blocks, prepared once for all evaluations."""
        n_rows = len(self.sample)
        block_size = max(min(_BLOCK_ROWS, _BLOCK_CELLS // len(self.layout.pieces)), 1)

        def take(start: int) -> RowBlock:
            """Prepare the block that begins at this row."""
            return RowBlock.of(self.sample, self.layout, start, min(start + block_size, n_rows))

        return list(map_in_threads(take, range(0, n_rows, block_size)))


def _sum_block(parameters: Floats, features: Features, rows: RowBlock) -> _Sums:
    """Sum the weighted log-likelihood and its derivatives over one block of rows."""
    block = rows.at(parameters, features)
    with np.errstate(all="ignore"):
        weighted_risks = block.risks * rows.weights
        by_base = block.by_base(weighted_risks)
        curvatures = block.curvatures()
        slopes = rows.by_rectangle(by_base).ravel()
        by_feature = np.zeros((2, len(features.values)))
        by_feature[0] = block.hazards.jacobian @ slopes
        if block.hazards.by_shape is not None:
            by_feature[1] = block.hazards.by_shape @ slopes
        return _Sums(
            float((rows.weights * block.terms).sum()),
            by_feature,
            _among_features(block, weighted_risks, curvatures),
            _by_coefficient(block, weighted_risks, by_base, curvatures),
        )


def _among_features(
    block: BlockTerms, weighted_risks: Floats, curvatures: list[list[Floats]]
) -> Floats:
    """Return half of one block's Hessian in the features, as features × features.

    The second derivative in two spans' B is the weight, times both shocks' relative risks, times
    the second derivative of log Q in the totals (U, X or Y) that the spans add to.
    """
    rows = block.rows
    products = {(k, j): weighted_risks[k] * block.risks[j] for k in range(3) for j in range(k, 3)}
    pairs = np.empty((len(INNER_PAIRS), rows.n_rectangles))
    for pair, (one, other) in zip(pairs, INNER_PAIRS, strict=True):
        risk_product = products[SHOCK_OF_SPAN[one], SHOCK_OF_SPAN[other]]
        pair[:] = rows.by_rectangle(risk_product * curvatures[SLOT[one]][SLOT[other]])
    return rows.spans.half_square(block.hazards, pairs)


def _by_coefficient(
    block: BlockTerms, weighted_risks: Floats, by_base: Floats, curvatures: list[list[Floats]]
) -> Floats:
    """Return one block's derivatives in the coefficients, laid out as `_Sums.by_coefficient`.

    A row's term depends on η only through exp(η) B. So a derivative in a shock's η is the sum, over
    that shock's spans, of B times the derivative in B.
    """
    rows = block.rows
    coefficients = rows.layout.coefficients
    n_coefficients = rows.layout.n_coefficients
    sums = np.zeros((1 + n_coefficients + block.hazards.jacobian.shape[0], n_coefficients))
    gradient = sums[0]
    half = sums[1 : 1 + n_coefficients]
    with_features = sums[1 + n_coefficients :]
    for shock, matrix in enumerate(rows.matrices):
        if not len(matrix):
            continue
        columns = coefficients[shock]
        own_spans = SPANS_OF_SHOCK[shock]
        gradient[columns] = matrix @ np.einsum(
            "sr,sr->r", by_base[own_spans], block.base[own_spans]
        )
        spans = [*SLOT, BEFORE[shock]]
        mixed = block.by_base_and_index(shock, weighted_risks, by_base, curvatures)
        with_features[:, columns] = _to_features(block, spans, mixed, matrix)
        by_predictors = np.zeros((shock + 1, len(block.terms)))
        for span, row in zip(spans, mixed, strict=True):
            if SHOCK_OF_SPAN[span] <= shock:
                by_predictors[SHOCK_OF_SPAN[span]] += row * block.base[span]
        by_predictors[shock] /= 2
        for other, curvature in enumerate(by_predictors):
            half[coefficients[other], columns] = (rows.matrices[other] * curvature) @ matrix.T
    return sums


def _to_features(block: BlockTerms, spans: list[int], by_span: Floats, matrix: Floats) -> Floats:
    """Return the Hessian between the features and one shock's coefficients, as features × terms.

    `by_span` has the mixed derivatives in that shock's η and the B of `spans`, as spans × rows.
    `matrix` has the shock's covariates, as terms × rows.
    """
    rows = block.rows
    jacobian = block.hazards.jacobian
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
    """Spread derivatives of spans × rows into a sparse matrix of (spans × rectangles) × rows.

    Each row's eight values go to the places of its own rectangle's spans.
    """
    n_spans, n_rows = by_base.shape
    starts = np.append(np.arange(n_spans)[:, None] * n_rows + run_starts[:-1], by_base.size)
    return sparse.csr_array((by_base.ravel(), np.tile(np.arange(n_rows), n_spans), starts))
