"""Each row's term of the log-likelihood, and its derivatives in the spans' hazards.

A row's term is −H + log Q(U, X, Y), as rectangles.py explains. Each of H, U, X and Y sums
φ × B over some of the eight spans, where φ = exp(η) is the shock's relative risk and B its
baseline hazard over the span.
"""

from dataclasses import dataclass

import numpy as np

from bicens._arrays import Bools, Floats, Ints
from bicens._gmoph.exposures import H1, H2, H3, SHOCK_OF_SPAN, U3, X1, X3, Y2, Y3
from bicens._gmoph.model import ParameterIndex
from bicens._gmoph.sample import ModelMatrices, PairSample
from bicens._gmoph.spans import Features, SpanHazards, SpanMatrix

_U, _X, _Y = range(3)
BEFORE = [H1, H2, H3]
# Which of U, X and Y each of the other spans adds to.
SLOT = {X1: _X, Y2: _Y, U3: _U, X3: _X, Y3: _Y}


@dataclass(frozen=True)
class RowBlock:
    """Consecutive rows, and what is known of them at every point of the parameter space."""

    layout: ParameterIndex
    run_starts: Ints
    matrices: ModelMatrices
    weights: Floats
    spans: SpanMatrix
    exact: Bools | None
    """For U, X and Y, as is `endless` for X and Y."""
    endless: Bools

    @classmethod
    def of(cls, sample: PairSample, layout: ParameterIndex, start: int, stop: int) -> "RowBlock":
        first = int(np.searchsorted(sample.run_starts, start, side="right")) - 1
        end = int(np.searchsorted(sample.run_starts, stop))
        run_starts = sample.run_starts[first : end + 1].clip(start, stop) - start
        rectangles, lengths = sample.rectangles.take(slice(first, end)), np.diff(run_starts)
        exact = rectangles.exact
        return cls(
            layout,
            run_starts,
            tuple(matrix[:, start:stop] for matrix in sample.matrices),
            sample.design.weights[start:stop],
            SpanMatrix(rectangles, layout),
            np.repeat([exact.any(axis=0), *exact], lengths, axis=1) if exact.any() else None,
            np.repeat(np.isinf(rectangles.right), lengths, axis=1),
        )

    @property
    def n_rectangles(self) -> int:
        return len(self.run_starts) - 1

    def by_row(self, values: Floats) -> Floats:
        if self.n_rectangles == len(self.weights):
            return values
        return np.repeat(values, np.diff(self.run_starts), axis=-1)

    def by_rectangle(self, values: Floats) -> Floats:
        if self.n_rectangles == len(self.weights):
            return values
        return np.add.reduceat(values, self.run_starts[:-1], axis=-1)

    def at(self, parameters: Floats, features: Features) -> "BlockTerms":
        with np.errstate(all="ignore"):
            hazards, risks = self.spans.at(features), self.layout.risks(parameters, self.matrices)
            base = self.by_row(hazards.values)
            inside = base[U3:] * risks[2]
            inside[_X] += base[X1] * risks[0]
            inside[_Y] += base[Y2] * risks[1]
            terms, slopes, cross_slope = _log_q(inside, self.exact, self.endless)
            for shock, span in enumerate(BEFORE):
                terms -= base[span] * risks[shock]
        return BlockTerms(self, hazards, risks, base, terms, slopes, cross_slope)


@dataclass(frozen=True)
class BlockTerms:
    """Those rows at one point."""

    rows: RowBlock
    hazards: SpanHazards
    risks: Floats
    base: Floats
    """B, as spans × rows."""
    terms: Floats
    slopes: Floats
    """The derivatives of log Q in U, X and Y."""
    cross_slope: Floats
    """The derivative of Q in X and Y, over Q."""

    def bends(self) -> list[list[Floats]]:
        """The second derivatives of log Q in U, X and Y."""
        slopes = self.slopes
        u, x, y = -slopes - (1 if self.rows.exact is None else ~self.rows.exact)
        with_x, with_y = u * slopes[_X], u * slopes[_Y]
        across = self.cross_slope - slopes[_X] * slopes[_Y]
        return [
            [u * slopes[_U], with_x, with_y],
            [with_x, x * slopes[_X], across],
            [with_y, across, y * slopes[_Y]],
        ]

    def by_base(self, risks: Floats) -> Floats:
        """The derivatives of each row's term in the eight B. `risks` may carry the weights."""
        by_base = np.empty_like(self.base)
        for span, shock in enumerate(SHOCK_OF_SPAN):
            np.multiply(
                risks[shock], self.slopes[SLOT[span]] if span in SLOT else -1, by_base[span]
            )
        return by_base

    def by_base_and_index(
        self, shock: int, weighted: Floats, by_base: Floats, bends: list[list[Floats]]
    ) -> Floats:
        """The derivatives of `by_base` in one shock's η: the five inner spans, and then its H."""
        moves = [
            (SLOT[s], self.base[s] * self.risks[shock]) for s in SLOT if SHOCK_OF_SPAN[s] == shock
        ]
        by_slot = [np.multiply(bend[moves[0][0]], moves[0][1]) for bend in bends]
        for slot, move in moves[1:]:
            for total, bend in zip(by_slot, bends, strict=True):
                total += bend[slot] * move
        mixed = np.empty((len(SLOT) + 1, len(self.terms)))
        for row, span in zip(mixed, SLOT, strict=False):
            np.multiply(weighted[SHOCK_OF_SPAN[span]], by_slot[SLOT[span]], row)
            if SHOCK_OF_SPAN[span] == shock:
                row += by_base[span]
        mixed[-1] = by_base[BEFORE[shock]]
        return mixed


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
