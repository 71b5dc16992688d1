"""The log-likelihood and its derivatives in the full parameters.

A row's term is −H + log Q(U, X, Y), as rectangles.py explains. Each of H, U, X and Y sums
φ × B over some of the eight spans, where φ = exp(η) is the shock's relative risk and B its
baseline hazard over the span. Derivatives are taken in η and B row by row, summed over the rows
that share a rectangle, and only then carried to the baselines' parameters.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import combinations_with_replacement

import numpy as np

from bicens._arrays import Bools, Floats, Ints
from bicens._durations.hazards import Hazards
from bicens._durations.rectangles import H1, H2, H3, SPANS_OF_SHOCK, U3, X1, X3, Y2, Y3, spans_of
from bicens._gmoph.model import ParameterIndex
from bicens._gmoph.sample import ModelMatrices, PairSample
from bicens._inference.newton import Derivatives

_U, _X, _Y = range(3)
_SHOCK = [0, 0, 1, 1, 2, 2, 2, 2]
_BEFORE = [H1, H2, H3]
_SLOT = {X1: _X, Y2: _Y, U3: _U, X3: _X, Y3: _Y}
_INSIDE = list(_SLOT)
_PAIRS = list(combinations_with_replacement(_INSIDE, 2))
# Rows are taken in blocks that stay in the processor's cache, and that bound the memory used.
_BLOCK_ROWS, _BLOCK_CELLS = 8192, 500_000


@dataclass(frozen=True)
class _RowBlock:
    """Consecutive rows at one point of the parameter space."""

    rows: slice
    run_starts: Ints
    matrices: ModelMatrices
    hazards: list[Hazards]
    """Each shock's, by rectangle."""
    risks: Floats
    base: Floats
    """B, as spans × rows."""
    terms: Floats
    slopes: Floats
    """The derivatives of log Q in U, X and Y."""
    cross_slope: Floats
    """The derivative of Q in X and Y, over Q."""
    exact: Bools | None

    def by_row(self, values: Floats) -> Floats:
        return np.repeat(values, np.diff(self.run_starts), axis=-1)

    def by_rectangle(self, values: Floats) -> Floats:
        if len(self.run_starts) > values.shape[-1]:
            return values
        return np.add.reduceat(values, self.run_starts[:-1], axis=-1)

    def jacobian(self, span: int) -> Floats:
        shock = _SHOCK[span]
        return self.hazards[shock].jacobian[:, span - SPANS_OF_SHOCK[shock].start]


class Likelihood:
    def __init__(self, sample: PairSample, layout: ParameterIndex) -> None:
        self.sample, self.layout = sample, layout

    def terms(self, full: Floats) -> Floats:
        """Each row's log probability, or log density where a time is exact."""
        return np.concatenate([block.terms for block in self._blocks(full)])

    def scores(self, full: Floats) -> Iterator[Floats]:
        """Each row's gradient, unweighted, in blocks of rows × parameters."""
        layout = self.layout
        for block in self._blocks(full):
            by_base = _by_base(block, block.risks)
            scores = np.zeros((layout.size, len(block.terms)))
            for shock, spans in enumerate(SPANS_OF_SHOCK):
                by_index = (by_base[spans] * block.base[spans]).sum(axis=0)
                scores[layout.coefficients[shock]] = block.matrices[shock] * by_index
            for span, shock in enumerate(_SHOCK):
                scores[layout.baselines[shock]] += (
                    block.by_row(block.jacobian(span)) * by_base[span]
                )
            yield scores.T

    def derivatives(self, full: Floats) -> Derivatives:
        size = self.layout.size
        value, gradient, half = 0.0, np.zeros(size), np.zeros((size, size))
        for block in self._blocks(full):
            weights = self.sample.design.weights[block.rows]
            value += float((weights * block.terms).sum())
            if not np.isfinite(value):
                break
            weighted = block.risks * weights
            by_base, bends = _by_base(block, weighted), _bends(block)
            self._add_baselines(block, weighted, by_base, bends, gradient, half)
            self._add_coefficients(block, weighted, by_base, bends, gradient, half)
        return Derivatives(value, gradient, half + half.T)

    def _add_baselines(
        self,
        block: _RowBlock,
        weighted: Floats,
        by_base: Floats,
        bends: list[list[Floats]],
        gradient: Floats,
        half: Floats,
    ) -> None:
        """Add to the gradient, and to a matrix that with its transpose makes the Hessian."""
        at, summed = self.layout.baselines, block.by_rectangle(by_base)
        for shock, spans in enumerate(SPANS_OF_SHOCK):
            own, slopes = block.hazards[shock], summed[spans].ravel()
            gradient[at[shock]] += own.jacobian.reshape(-1, len(slopes)) @ slopes
            if own.by_shape is not None:
                by_shape = own.by_shape.reshape(-1, len(slopes)) @ slopes
                by_shape[-1] /= 2
                half[at[shock], at[shock].stop - 1] += by_shape
        products = {(k, j): weighted[k] * block.risks[j] for k in range(3) for j in range(k, 3)}
        for one, other in _PAIRS:
            shocks = _SHOCK[one], _SHOCK[other]
            bend = block.by_rectangle(products[shocks] * bends[_SLOT[one]][_SLOT[other]])
            part = (block.jacobian(one) * bend) @ block.jacobian(other).T
            half[at[shocks[0]], at[shocks[1]]] += part / 2 if one == other else part

    def _add_coefficients(
        self,
        block: _RowBlock,
        weighted: Floats,
        by_base: Floats,
        bends: list[list[Floats]],
        gradient: Floats,
        half: Floats,
    ) -> None:
        layout, n_rows = self.layout, len(block.terms)
        for shock, matrix in enumerate(block.matrices):
            if not len(matrix):
                continue
            at, own = layout.coefficients[shock], SPANS_OF_SHOCK[shock]
            gradient[at] += matrix @ np.einsum("sr,sr->r", by_base[own], block.base[own])
            spans = [*_INSIDE, _BEFORE[shock]]
            mixed = _by_base_and_index(block, shock, weighted, by_base, bends)
            by_indices = np.zeros((shock + 1, n_rows))
            for span, row in zip(spans, mixed, strict=True):
                summed = block.by_rectangle(matrix * row)
                half[layout.baselines[_SHOCK[span]], at] += block.jacobian(span) @ summed.T
                if _SHOCK[span] <= shock:
                    by_indices[_SHOCK[span]] += row * block.base[span]
            by_indices[shock] /= 2
            for other, bend in enumerate(by_indices):
                half[layout.coefficients[other], at] += (block.matrices[other] * bend) @ matrix.T

    def _blocks(self, full: Floats) -> Iterator[_RowBlock]:
        sample = self.sample
        step = max(min(_BLOCK_ROWS, _BLOCK_CELLS // len(self.layout.pieces)), 1)
        for start in range(0, len(sample), step):
            rows = slice(start, min(start + step, len(sample)))
            first = int(np.searchsorted(sample.run_starts, rows.start, side="right")) - 1
            stop = int(np.searchsorted(sample.run_starts, rows.stop))
            run_starts = sample.run_starts[first : stop + 1].clip(rows.start, rows.stop) - start
            with np.errstate(all="ignore"):
                block = self._block(full, rows, slice(first, stop), run_starts)
            yield block

    def _block(self, full: Floats, rows: slice, runs: slice, run_starts: Ints) -> _RowBlock:
        rectangles, lengths = self.sample.rectangles.take(runs), np.diff(run_starts)
        spans = spans_of(rectangles)
        hazards = [
            self.layout.hazards(full, shock, spans.take(own))
            for shock, own in enumerate(SPANS_OF_SHOCK)
        ]
        matrices = tuple(matrix[:, rows] for matrix in self.sample.matrices)
        risks = self.layout.risks(full, matrices)
        base = np.repeat(np.concatenate([each.values for each in hazards]), lengths, axis=1)
        inside = base[U3:] * risks[2]
        inside[_X] += base[X1] * risks[0]
        inside[_Y] += base[Y2] * risks[1]
        exact = None
        if rectangles.exact.any():
            exact = np.repeat([rectangles.exact.any(axis=0), *rectangles.exact], lengths, axis=1)
        endless = np.repeat(np.isinf(rectangles.right), lengths, axis=1)
        terms, slopes, cross_slope = _log_q(inside, exact, endless)
        for shock, span in enumerate(_BEFORE):
            terms -= base[span] * risks[shock]
        return _RowBlock(
            rows, run_starts, matrices, hazards, risks, base, terms, slopes, cross_slope, exact
        )


def _log_q(inside: Floats, exact: Bools | None, endless: Bools) -> tuple[Floats, Floats, Floats]:
    """log Q, its gradient in U, X and Y, and Q's derivative in X and Y over Q."""
    ends = -np.expm1(-inside)
    lasts = 1 - ends
    if exact is not None:
        ends, lasts = np.where(exact, inside, ends), np.where(exact, 1, lasts)
    ends[_X:] += endless
    both_end = ends[_X] * ends[_Y]
    q = ends[_U] + lasts[_U] * both_end
    share = lasts[_U] / q
    slopes = lasts * share
    slopes[_U] = share * (1 - (both_end if exact is None else both_end * ~exact[_U]))
    cross_slope = slopes[_X] * lasts[_Y]
    slopes[_X] *= ends[_Y]
    slopes[_Y] *= ends[_X]
    return np.log(q), slopes, cross_slope


def _bends(block: _RowBlock) -> list[list[Floats]]:
    """The second derivatives of log Q in U, X and Y."""
    slopes = block.slopes
    u, x, y = -slopes - (1 if block.exact is None else ~block.exact)
    with_x, with_y = u * slopes[_X], u * slopes[_Y]
    across = block.cross_slope - slopes[_X] * slopes[_Y]
    return [
        [u * slopes[_U], with_x, with_y],
        [with_x, x * slopes[_X], across],
        [with_y, across, y * slopes[_Y]],
    ]


def _by_base(block: _RowBlock, risks: Floats) -> Floats:
    """The derivatives of each row's term in the eight B. `risks` may carry the weights."""
    by_base = np.empty_like(block.base)
    for span, shock in enumerate(_SHOCK):
        np.multiply(risks[shock], block.slopes[_SLOT[span]] if span in _SLOT else -1, by_base[span])
    return by_base


def _by_base_and_index(
    block: _RowBlock, shock: int, weighted: Floats, by_base: Floats, bends: list[list[Floats]]
) -> Floats:
    """The derivatives of `by_base` in one shock's η: the five inner spans, and then its H."""
    moves = [(_SLOT[s], block.base[s] * block.risks[shock]) for s in _INSIDE if _SHOCK[s] == shock]
    by_slot = [np.multiply(bend[moves[0][0]], moves[0][1]) for bend in bends]
    for slot, move in moves[1:]:
        for total, bend in zip(by_slot, bends, strict=True):
            total += bend[slot] * move
    mixed = np.empty((len(_INSIDE) + 1, len(block.terms)))
    for row, span in zip(mixed, _INSIDE, strict=False):
        np.multiply(weighted[_SHOCK[span]], by_slot[_SLOT[span]], row)
        if _SHOCK[span] == shock:
            row += by_base[span]
    mixed[-1] = by_base[_BEFORE[shock]]
    return mixed
