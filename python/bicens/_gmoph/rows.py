"""This module gives each row's term of the log-likelihood, and its derivatives.

A row's term is −H + log Q, where Q = G(U) + exp(−U) G(X) G(Y), as `exposures.py` explains. Each of
H, U, X and Y sums φ × B over some of the eight spans. Here φ = exp(η) is the shock's relative risk,
η its linear predictor (or index), and B its baseline hazard over the span.

A row's rectangle is the pair of intervals in which its two durations lie, and a span is an interval
of time that the rectangle defines. G(z) = 1 − exp(−z). H is the hazard up to the rectangle's lower
corner, U the common shock's where the two intervals overlap, and X and Y all other hazard that ends
the first or the second duration inside its interval. A span's slot is whichever of U, X and Y it
adds to.
"""

from dataclasses import dataclass

import numpy as np

from bicens._arrays import Bools, Floats, Ints
from bicens._gmoph.exposures import COMMON, H1, H2, H3, SHOCK_OF_SPAN, U3, X1, X3, Y2, Y3
from bicens._gmoph.model import ParameterIndex
from bicens._gmoph.sample import ModelMatrices, PairSample
from bicens._gmoph.spans import Features, SpanHazards, SpanMatrix

# The positions of U, X and Y along the first axis of an array.
_U, _X, _Y = range(3)
# Each shock's span before the rectangle. These three add up to H.
BEFORE = [H1, H2, H3]
# The other five are the inner spans. This says which of U, X and Y each adds to.
SLOT = {X1: _X, Y2: _Y, U3: _U, X3: _X, Y3: _Y}


@dataclass(frozen=True)
class RowBlock:
    """A RowBlock holds consecutive rows, and what can be computed without the parameters."""

    layout: ParameterIndex
    run_starts: Ints
    """Where each rectangle's rows begin, and then the number of rows."""
    matrices: ModelMatrices
    weights: Floats
    spans: SpanMatrix
    exact: Bools | None
    """Whether U, X and Y are rates at an exact time, as 3 × rows. None if no time is exact."""
    endless: Bools
    """Whether each duration is right-censored, as 2 × rows. G(X) or G(Y) is then 1."""

    @classmethod
    def of(cls, sample: PairSample, layout: ParameterIndex, start: int, stop: int) -> "RowBlock":
        """Prepare the sample's rows from `start` up to `stop`."""
        first = int(np.searchsorted(sample.run_starts, start, side="right")) - 1
        end = int(np.searchsorted(sample.run_starts, stop))
        run_starts = sample.run_starts[first : end + 1].clip(start, stop) - start
        rectangles = sample.rectangles.take(slice(first, end))
        lengths = np.diff(run_starts)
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
        """Return the number of runs of rows that share a rectangle."""
        return len(self.run_starts) - 1

    def by_row(self, values: Floats) -> Floats:
        """Repeat each rectangle's values for its rows, along the last axis."""
        if self.n_rectangles == len(self.weights):
            return values
        return np.repeat(values, np.diff(self.run_starts), axis=-1)

    def by_rectangle(self, values: Floats) -> Floats:
        """Sum the values of each rectangle's rows, along the last axis."""
        if self.n_rectangles == len(self.weights):
            return values
        return np.add.reduceat(values, self.run_starts[:-1], axis=-1)

    def at(self, parameters: Floats, features: Features) -> "BlockTerms":
        """Evaluate the rows' terms of the log-likelihood at these parameters."""
        with np.errstate(all="ignore"):
            hazards = self.spans.at(features)
            risks = self.layout.risks(parameters, self.matrices)
            base = self.by_row(hazards.values)
            # The common shock's last three spans are in the order U, X, Y.
            inside = base[U3:] * risks[COMMON]
            inside[_X] += base[X1] * risks[0]
            inside[_Y] += base[Y2] * risks[1]
            terms, slopes, cross_slope = _log_q(inside, self.exact, self.endless)
            for shock, span in enumerate(BEFORE):
                terms -= base[span] * risks[shock]
        return BlockTerms(self, hazards, risks, base, terms, slopes, cross_slope)


@dataclass(frozen=True)
class BlockTerms:
    """BlockTerms holds a block's terms of the log-likelihood at one value of the parameters."""

    rows: RowBlock
    hazards: SpanHazards
    risks: Floats
    """The relative risks φ, as shocks × rows."""
    base: Floats
    """The baseline hazards B, as spans × rows."""
    terms: Floats
    """Each row's unweighted log-likelihood."""
    slopes: Floats
    """The derivatives of log Q in U, X and Y, as 3 × rows."""
    cross_slope: Floats
    """Each row's ∂²Q/∂X∂Y, divided by Q."""

    def curvatures(self) -> list[list[Floats]]:
        """Return the second derivatives of log Q in U, X and Y, as 3 × 3 arrays over the rows.

        For Z among those, ∂²Q/∂Z² is −∂Q/∂Z, or 0 where Z is a rate. So with s = ∂ log Q/∂Z, the
        second derivative of log Q is (−s − 1) s, or −s².
        """
        slopes = self.slopes
        decay = 1 if self.rows.exact is None else ~self.rows.exact
        u, x, y = -slopes - decay
        with_x = u * slopes[_X]
        with_y = u * slopes[_Y]
        across = self.cross_slope - slopes[_X] * slopes[_Y]
        return [
            [u * slopes[_U], with_x, with_y],
            [with_x, x * slopes[_X], across],
            [with_y, across, y * slopes[_Y]],
        ]

    def by_base(self, risks: Floats) -> Floats:
        """Return the derivative of each row's log-likelihood in each span's B, as spans × rows.

        They are weighted if `risks` has been multiplied by the weights.
        """
        by_base = np.empty_like(self.base)
        for span, shock in enumerate(SHOCK_OF_SPAN):
            slope = self.slopes[SLOT[span]] if span in SLOT else -1
            np.multiply(risks[shock], slope, out=by_base[span])
        return by_base

    def by_base_and_index(
        self, shock: int, weighted_risks: Floats, by_base: Floats, curvatures: list[list[Floats]]
    ) -> Floats:
        """Return the weighted mixed derivatives in B and in one shock's η, as 6 × rows.

        The spans are the five inner ones, and then that shock's span before the rectangle.
        `by_base` must have been computed from the same `weighted_risks`.
        """
        # Each of the shock's inner spans moves one of U, X and Y by φ B for a unit of η.
        (first_slot, first_move), *other_moves = (
            (slot, self.base[span] * self.risks[shock])
            for span, slot in SLOT.items()
            if SHOCK_OF_SPAN[span] == shock
        )
        by_slot = [curvature[first_slot] * first_move for curvature in curvatures]
        for slot, move in other_moves:
            for total, curvature in zip(by_slot, curvatures, strict=True):
                total += curvature[slot] * move
        mixed = np.empty((len(SLOT) + 1, len(self.terms)))
        for row, span in zip(mixed, SLOT, strict=False):
            np.multiply(weighted_risks[SHOCK_OF_SPAN[span]], by_slot[SLOT[span]], out=row)
            if SHOCK_OF_SPAN[span] == shock:
                row += by_base[span]
        mixed[-1] = by_base[BEFORE[shock]]
        return mixed


def _log_q(inside: Floats, exact: Bools | None, endless: Bools) -> tuple[Floats, Floats, Floats]:
    """Return log Q, its gradient in U, X and Y, and ∂²Q/∂X∂Y divided by Q.

    `inside` holds U, X and Y, as 3 × rows. `exact` and `endless` are as in `RowBlock`.
    """
    strikes = -np.expm1(-inside)
    survives = 1 - strikes
    if exact is not None:
        strikes = np.where(exact, inside, strikes)
        survives = np.where(exact, 1, survives)
    # An endless span was left empty, so its G is 0 so far, and adding True makes it 1.
    strikes[_X:] += endless
    both_strike = strikes[_X] * strikes[_Y]
    q = strikes[_U] + survives[_U] * both_strike
    share = survives[_U] / q
    slopes = survives * share
    # Where U is a rate, the factor exp(−U) is absent, and so is its derivative.
    displaced = both_strike if exact is None else both_strike * ~exact[_U]
    slopes[_U] = share * (1 - displaced)
    cross_slope = slopes[_X] * survives[_Y]
    slopes[_X] *= strikes[_Y]
    slopes[_Y] *= strikes[_X]
    return np.log(q), slopes, cross_slope
