"""This module integrates the baseline hazards over many spans of time, by a sparse matrix.

A rectangle is the pair of intervals in which a row's two durations lie. It defines eight spans,
each an interval over which one shock's baseline hazard is integrated to give a value B. Three spans
lead up to the rectangle. The other five are the inner spans, in whose B the log-likelihood is not
linear. A piece is the interval between two consecutive breaks, and its level is the parameter that
multiplies the hazard there.

The *features* of a baseline are its cumulative hazard at the start of each piece, its levels, and
its log Weibull shape. A span covers parts of at most two pieces, and between them whole pieces,
whose hazard is a difference of two cumulative hazards. So B is a combination of at most four
features, however many pieces there are. A sparse matrix's pattern is the positions of its stored
entries.
"""

from dataclasses import dataclass
from functools import cached_property
from itertools import combinations_with_replacement

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from bicens._arrays import Floats, Ints
from bicens._durations.rectangles import Rectangles
from bicens._gmoph.exposures import SHOCK_OF_SPAN, U3, X1, X3, Y2, Y3, spans_of
from bicens._gmoph.hazards import Pieces, power_gains, power_rates
from bicens._gmoph.model import ParameterIndex

# The spans in which the likelihood is not linear, and the number of each pair of them.
_INNER = [X1, Y2, U3, X3, Y3]
INNER_PAIRS = list(combinations_with_replacement(_INNER, 2))
_PAIR_NUMBERS = np.zeros((len(SHOCK_OF_SPAN),) * 2, np.int64)
_PAIR_NUMBERS[tuple(np.transpose(INNER_PAIRS))] = np.arange(len(INNER_PAIRS))


class Features:
    """Features holds the three baselines' features at one value of the parameters.

    With m pieces a shock has 2m + 1 of them: m cumulative hazards, m levels, and its log shape.
    """

    def __init__(self, layout: ParameterIndex, parameters: Floats) -> None:
        self._layout = layout
        spans = layout.pieces.spans
        baselines = parameters[layout.n_coefficients :].reshape(3, -1)
        self.shaped = np.array(layout.shaped)
        self.levels = baselines[:, :-1]
        with np.errstate(all="ignore"):
            self.shapes = np.exp(baselines[:, -1] * self.shaped)
            self._increments = [layout.hazards(parameters, shock, spans) for shock in range(3)]
            cumulative = _sums_before(np.array([of_shock.values for of_shock in self._increments]))
            self._cumulative_jacobian = _sums_before(
                np.array([of_shock.jacobian for of_shock in self._increments])
            )
        # The log shape multiplies nothing: its entries are only derivatives.
        self.values = np.hstack([cumulative, self.levels, np.zeros((3, 1))]).ravel()

    def to_parameters(self, derivatives: Floats) -> Floats:
        """Turn derivatives in the features into those in the baselines' parameters, on axis 0."""
        n_pieces = len(self._layout.pieces)
        by_shock = derivatives.reshape(3, 2 * n_pieces + 1, derivatives[0].size)
        chained: Floats = (
            self._cumulative_jacobian @ by_shock[:, :n_pieces] + by_shock[:, n_pieces:]
        )
        return chained.reshape(3 * (n_pieces + 1), *derivatives.shape[1:])

    def add_shape_curvature(self, half: Floats, gradient: Floats, by_shape: Floats) -> None:
        """Add the hazards' second derivatives in the log shapes to half of the Hessian, in place.

        `half` plus its transpose is the Hessian. `gradient` is that of the log-likelihood in the
        features, and `by_shape` is the same with `SpanHazards.by_shape` for the Jacobian.
        """
        n_pieces = len(self._layout.pieces)
        for shock, increments in enumerate(self._increments):
            baseline = self._layout.baselines[shock]
            if increments.by_shape is not None:
                column = (
                    _sums_before(increments.by_shape) @ gradient.reshape(3, -1)[shock, :n_pieces]
                )
                column += by_shape.reshape(3, -1)[shock, n_pieces:]
                column[-1] /= 2
                half[baseline, baseline.stop - 1] += column


@dataclass(frozen=True)
class SpanHazards:
    """SpanHazards holds the baseline hazards over the rectangles' spans, and their derivatives."""

    values: Floats
    """The hazards B, as spans × rectangles."""
    jacobian: sparse.csr_array
    """The derivatives of B in the features, as features × the flattened `values`."""
    by_shape: sparse.csr_array | None
    """The derivative of `jacobian` in the log shape of each feature's own shock."""


@dataclass(frozen=True)
class _Parts:
    """_Parts are the stretches of spans that lie within one piece. One of no length is a rate."""

    spans: Ints
    """The span that each part belongs to."""
    pieces: Ints
    """The piece that each part lies in."""
    low: Floats
    """The time at which each part starts, in units of the last break."""
    length: Floats
    """The length of each part, in the same units."""


def _cut(start: Floats, end: Floats, pieces: Pieces) -> tuple[_Parts, Ints, Ints]:
    """Cut spans at the breaks, into at most two parts and a run of whole pieces.

    Return the parts, each span's first whole piece, and the piece in which it ends. The whole
    pieces run from the former up to, but not including, the latter.
    """
    # An exact time on a break belongs to the piece that ends there, as (t − ε, t] does.
    last = np.searchsorted(pieces.breaks[:-1], end)
    first = np.searchsorted(pieces.starts, start)
    # Every span has a part in its last piece. These also have one before their first whole piece.
    (with_head,) = np.nonzero(start < pieces.starts[np.minimum(first, last)])
    spans = np.append(np.arange(len(end)), with_head)
    piece = np.append(last, first[with_head] - 1)
    low = np.maximum(start[spans], pieces.starts[piece])
    length = np.append(end, pieces.starts[first[with_head]]) - low
    return _Parts(spans, piece, low / pieces.unit, length / pieces.unit), first, last


class SpanMatrix:
    """A SpanMatrix is the sparse map from the features to the hazards over the spans.

    Its pattern depends only on the rectangles and the breaks, so it is worked out once. Without
    Weibull shapes its entries are constant too.
    """

    def __init__(self, rectangles: Rectangles, layout: ParameterIndex) -> None:
        spans = spans_of(rectangles)
        n_pieces = len(layout.pieces)
        used = np.flatnonzero(spans.is_rate | (spans.end > spans.start))
        shocks = np.repeat(SHOCK_OF_SPAN, len(rectangles))[used]
        parts, first, last = _cut(spans.start.flat[used], spans.end.flat[used], layout.pieces)
        # Whole pieces add the cumulative hazard at their end, less that at their start unless 0.
        (upper,) = np.nonzero(first < last)
        lower = upper[first[upper] > 0]
        entries = [
            (upper, last[upper]),
            (lower, first[lower]),
            (parts.spans, n_pieces + parts.pieces),
        ]
        if any(layout.shaped):
            entries.append((parts.spans, np.full(len(parts.spans), 2 * n_pieces)))
        owners, places = map(np.concatenate, zip(*entries, strict=True))
        features = (shocks[owners] * (2 * n_pieces + 1) + places).astype(np.int16)
        order = np.argsort(features, kind="stable").astype(np.int32)
        starts = np.searchsorted(features[order], np.arange(3 * (2 * n_pieces + 1) + 1))
        self._pattern = used[owners[order]].astype(np.int32), starts.astype(np.int32)
        self._shape = len(starts) - 1, spans.end.size
        # This is the rectangle that each entry belongs to.
        self.rectangles = self._pattern[0] % np.int32(len(rectangles))
        signs = np.repeat([1.0, -1.0], [len(upper), len(lower)])
        # A rate is per unit of time, and the parts are in units of the last break.
        scale = np.where(parts.length > 0, 1, 1 / layout.pieces.unit)
        scale /= layout.pieces.widths[parts.pieces]
        self._entries: sparse.csr_array | _WeibullEntries
        if any(layout.shaped):
            self._entries = _WeibullEntries(parts, shocks[parts.spans], scale, signs, order)
        else:
            exposure = np.where(parts.length > 0, parts.length, 1) * scale
            self._entries = self._matrix(np.append(signs, exposure)[order])

    def at(self, features: Features) -> SpanHazards:
        """Return the spans' hazards and their derivatives, given the baselines' features."""
        if isinstance(self._entries, _WeibullEntries):
            jacobian, by_shape = map(self._matrix, self._entries.at(features))
        else:
            jacobian = self._entries
            by_shape = None
        # The cumulative hazards come first, so they cancel before a small part is added.
        terms = jacobian.data * np.repeat(features.values, np.diff(jacobian.indptr))
        values = _totals(jacobian.indices, terms, self._shape[1])
        return SpanHazards(values.reshape(len(SHOCK_OF_SPAN), -1), jacobian, by_shape)

    def half_square(self, hazards: SpanHazards, curvatures: Floats) -> Floats:
        """Return a matrix that, added to its transpose, is J C Jᵀ, as features × features.

        J is the Jacobian in `hazards`. C has the log-likelihood's second derivatives in each pair
        of a rectangle's inner spans, and `curvatures` gives it as `INNER_PAIRS` × rectangles.
        """
        entries, features, spans, rectangles, partners = self._inner
        # Each entry is paired with itself, and with every later entry of its rectangle.
        starts = np.cumsum(partners) - partners
        first = np.repeat(np.arange(len(entries)), partners)
        second = first + np.arange(len(first)) - starts[first]
        values = hazards.jacobian.data[entries]
        size = self._shape[0]
        pairs = _PAIR_NUMBERS.take((len(SHOCK_OF_SPAN) * spans)[first] + spans[second])
        products = curvatures.take(pairs * curvatures.shape[1] + rectangles[first])
        products *= values[first] * values[second]
        # The transpose counts an entry's product with itself a second time.
        products[starts] /= 2
        cells = (features * size)[first] + features[second]
        return _totals(cells, products, size**2).reshape(size, size)

    @cached_property
    def _inner(self) -> NDArray[np.int32]:
        """List the inner spans' entries in order of rectangle and span, as 5 × entries.

        The rows are an entry's position in the matrix, its feature, its span, its rectangle, and
        how many of that rectangle's entries there are from it on.
        """
        slots, starts = self._pattern
        spans, rectangles = np.divmod(slots, self._shape[1] // len(SHOCK_OF_SPAN))
        (entries,) = np.nonzero(np.isin(spans, _INNER))
        entries = entries[np.argsort((rectangles * len(SHOCK_OF_SPAN) + spans)[entries])]
        features = np.repeat(np.arange(self._shape[0]), np.diff(starts))[entries]
        spans = spans[entries]
        rectangles = rectangles[entries]
        partners = np.cumsum(np.bincount(rectangles))[rectangles] - np.arange(len(entries))
        return np.array([entries, features, spans, rectangles, partners], np.int32)

    def _matrix(self, entries: Floats) -> sparse.csr_array:
        """Return the sparse matrix that has these entries in this pattern."""
        return sparse.csr_array((entries, *self._pattern), shape=self._shape)


@dataclass(frozen=True)
class _WeibullEntries:
    """_WeibullEntries computes the entries of a SpanMatrix where they depend on Weibull shapes.

    The entries are the signs of the cumulative hazards, the parts' exposures, and the derivatives
    of the parts' hazards in the log shapes. `order` sorts them into the matrix's pattern.
    """

    parts: _Parts
    shocks: Ints
    scale: Floats
    signs: Floats
    order: NDArray[np.int32]

    def at(self, features: Features) -> tuple[Floats, Floats]:
        """Return the entries of the Jacobian, and their derivatives in the log shapes."""
        low = self.parts.low
        length = self.parts.length
        shapes = features.shapes[self.shocks]
        powers = np.empty((3, len(low)))
        covers = length > 0
        powers[:, covers] = power_gains(low[covers], length[covers], shapes[covers])
        powers[:, ~covers] = power_rates(low[~covers], shapes[~covers])
        powers[1:, ~features.shaped[self.shocks]] = 0
        exposure, slope, curvature = powers * self.scale
        levels = features.levels[self.shocks, self.parts.pieces]
        return (
            np.concatenate([self.signs, exposure, slope * levels])[self.order],
            np.concatenate([0 * self.signs, slope, curvature * levels])[self.order],
        )


def _totals(places: NDArray[np.int32], values: Floats, size: int) -> Floats:
    """Return `size` floats, of which the i-th is the sum of values[j] over places[j] = i."""
    # With no values, bincount gives integers.
    return np.bincount(places, values, size).astype(np.float64, copy=False)


def _sums_before(values: Floats) -> Floats:
    """Return for each position along the last axis the sum of the values before it."""
    sums = np.zeros_like(values)
    np.cumsum(values[..., :-1], axis=-1, out=sums[..., 1:])
    return sums
