"""The baselines' hazards over many rectangles' spans, as a sparse matrix.

A span holds parts of at most two pieces, and between them whole ones, which are a difference of
two cumulative hazards. So it has at most four entries, however many pieces there are. They are
in the *features* of a baseline: the cumulative hazard where each piece starts, and then its own
parameters.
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
    """The three baselines' features at one point, and the chain rule from them to parameters."""

    def __init__(self, layout: ParameterIndex, parameters: Floats) -> None:
        self._layout, spans = layout, layout.pieces.spans
        baselines = parameters[layout.n_coefficients :].reshape(3, -1)
        self.shaped, self.levels = np.array(layout.shaped), baselines[:, :-1]
        with np.errstate(all="ignore"):
            self.shapes = np.exp(baselines[:, -1] * self.shaped)
            self._increments = [layout.hazards(parameters, shock, spans) for shock in range(3)]
            reached = _before(np.array([own.values for own in self._increments]))
            self._reaching = _before(np.array([own.jacobian for own in self._increments]))
        # The log shape multiplies nothing: its entries are only derivatives.
        self.values = np.hstack([reached, self.levels, np.zeros((3, 1))]).ravel()

    def to_parameters(self, derivatives: Floats) -> Floats:
        """From features along the first axis to the three baselines' parameters."""
        count = len(self._layout.pieces)
        by_shock = derivatives.reshape(3, 2 * count + 1, derivatives[0].size)
        chained: Floats = self._reaching @ by_shock[:, :count] + by_shock[:, count:]
        return chained.reshape(3 * (count + 1), *derivatives.shape[1:])

    def add_bending(self, half: Floats, gradient: Floats, by_shape: Floats) -> None:
        """Add what shapes bring to a matrix that with its transpose makes the Hessian."""
        count = len(self._layout.pieces)
        for shock, (own, at) in enumerate(
            zip(self._increments, self._layout.baselines, strict=True)
        ):
            if own.by_shape is not None:
                column = _before(own.by_shape) @ gradient.reshape(3, -1)[shock, :count]
                column += by_shape.reshape(3, -1)[shock, count:]
                column[-1] /= 2
                half[at, at.stop - 1] += column


@dataclass(frozen=True)
class SpanHazards:
    values: Floats
    """As spans × rectangles."""
    jacobian: sparse.csr_array
    """Features × the flattened `values`."""
    by_shape: sparse.csr_array | None
    """The derivative of `jacobian` in the log shape of each feature's own shock."""


@dataclass(frozen=True)
class _Parts:
    """The stretches of spans that lie within one piece. One of no length is a rate."""

    spans: Ints
    pieces: Ints
    low: Floats
    length: Floats


def _cut(start: Floats, end: Floats, pieces: Pieces) -> tuple[_Parts, Ints, Ints]:
    """The spans' parts, and each span's whole pieces: from the first array up to the second."""
    # An exact time on a break belongs to the piece that ends there, as (t − ε, t] does.
    last = np.searchsorted(pieces.breaks[:-1], end)
    first = np.searchsorted(pieces.starts, start)
    (headed,) = np.nonzero(start < pieces.starts[np.minimum(first, last)])
    spans, piece = np.append(np.arange(len(end)), headed), np.append(last, first[headed] - 1)
    low = np.maximum(start[spans], pieces.starts[piece])
    length = np.append(end, pieces.starts[first[headed]]) - low
    return _Parts(spans, piece, low / pieces.unit, length / pieces.unit), first, last


class SpanMatrix:
    """What the rectangles and the breaks determine, so that each point costs little."""

    def __init__(self, rectangles: Rectangles, layout: ParameterIndex) -> None:
        spans, count = spans_of(rectangles), len(layout.pieces)
        used = np.flatnonzero(spans.is_rate | (spans.end > spans.start))
        shocks = np.repeat(SHOCK_OF_SPAN, len(rectangles))[used]
        parts, first, last = _cut(spans.start.flat[used], spans.end.flat[used], layout.pieces)
        (upper,) = np.nonzero(first < last)
        lower = upper[first[upper] > 0]
        entries = [(upper, last[upper]), (lower, first[lower]), (parts.spans, count + parts.pieces)]
        if any(layout.shaped):
            entries.append((parts.spans, np.full(len(parts.spans), 2 * count)))
        owners, places = map(np.concatenate, zip(*entries, strict=True))
        features = (shocks[owners] * (2 * count + 1) + places).astype(np.int16)
        order = np.argsort(features, kind="stable").astype(np.int32)
        starts = np.searchsorted(features[order], np.arange(3 * (2 * count + 1) + 1))
        self._pattern = used[owners[order]].astype(np.int32), starts.astype(np.int32)
        self._shape = len(starts) - 1, spans.end.size
        # Each entry's own.
        self.rectangles = self._pattern[0] % np.int32(len(rectangles))
        signs = np.repeat([1.0, -1.0], [len(upper), len(lower)])
        # A rate is per unit of time, and the parts are in units of the last break.
        scale = np.where(parts.length > 0, 1, 1 / layout.pieces.unit)
        scale /= layout.pieces.widths[parts.pieces]
        self._entries: sparse.csr_array | _Powered
        if any(layout.shaped):
            self._entries = _Powered(parts, shocks[parts.spans], scale, signs, order)
        else:
            exposure = np.where(parts.length > 0, parts.length, 1) * scale
            self._entries = self._matrix(np.append(signs, exposure)[order])

    def at(self, features: Features) -> SpanHazards:
        if isinstance(self._entries, _Powered):
            jacobian, by_shape = map(self._matrix, self._entries.at(features))
        else:
            jacobian, by_shape = self._entries, None
        # The cumulative hazards come first, so they cancel before a small part is added.
        terms = jacobian.data * np.repeat(features.values, np.diff(jacobian.indptr))
        values = _totals(jacobian.indices, terms, self._shape[1])
        return SpanHazards(values.reshape(len(SHOCK_OF_SPAN), -1), jacobian, by_shape)

    def half_square(self, hazards: SpanHazards, bends: Floats) -> Floats:
        """With its transpose, J B Jᵀ. `bends` gives B, as `INNER_PAIRS` × rectangles."""
        entries, features, spans, rectangles, partners = self._inner
        starts = np.cumsum(partners) - partners
        first = np.repeat(np.arange(len(entries)), partners)
        second = first + np.arange(len(first)) - starts[first]
        values, size = hazards.jacobian.data[entries], self._shape[0]
        pairs = _PAIR_NUMBERS.take((len(SHOCK_OF_SPAN) * spans)[first] + spans[second])
        products = bends.take(pairs * bends.shape[1] + rectangles[first])
        products *= values[first] * values[second]
        products[starts] /= 2
        cells = (features * size)[first] + features[second]
        return _totals(cells, products, size**2).reshape(size, size)

    @cached_property
    def _inner(self) -> NDArray[np.int32]:
        """The inner spans' entries, in order of rectangle and span.

        For each: its number, feature, span and rectangle, and how many of that rectangle's entries
        there are from it on.
        """
        slots, starts = self._pattern
        spans, rectangles = np.divmod(slots, self._shape[1] // len(SHOCK_OF_SPAN))
        (entries,) = np.nonzero(np.isin(spans, _INNER))
        entries = entries[np.argsort((rectangles * len(SHOCK_OF_SPAN) + spans)[entries])]
        features = np.repeat(np.arange(self._shape[0]), np.diff(starts))[entries]
        spans, rectangles = spans[entries], rectangles[entries]
        partners = np.cumsum(np.bincount(rectangles))[rectangles] - np.arange(len(entries))
        return np.array([entries, features, spans, rectangles, partners], np.int32)

    def _matrix(self, entries: Floats) -> sparse.csr_array:
        return sparse.csr_array((entries, *self._pattern), shape=self._shape)


@dataclass(frozen=True)
class _Powered:
    """Entries that depend on the shapes: the signs, the parts, and the parts' slopes in a shape."""

    parts: _Parts
    shocks: Ints
    scale: Floats
    signs: Floats
    order: NDArray[np.int32]

    def at(self, features: Features) -> tuple[Floats, Floats]:
        """The entries of the Jacobian, and their derivatives in the log shapes."""
        low, length, shapes = self.parts.low, self.parts.length, features.shapes[self.shocks]
        powers, covers = np.empty((3, len(low))), length > 0
        powers[:, covers] = power_gains(low[covers], length[covers], shapes[covers])
        powers[:, ~covers] = power_rates(low[~covers], shapes[~covers])
        powers[1:, ~features.shaped[self.shocks]] = 0
        exposure, slope, bend = powers * self.scale
        levels = features.levels[self.shocks, self.parts.pieces]
        return (
            np.concatenate([self.signs, exposure, slope * levels])[self.order],
            np.concatenate([0 * self.signs, slope, bend * levels])[self.order],
        )


def _totals(places: NDArray[np.int32], values: Floats, size: int) -> Floats:
    # With no values, bincount gives integers.
    return np.bincount(places, values, size).astype(np.float64, copy=False)


def _before(values: Floats) -> Floats:
    """The sum of the earlier values along the last axis."""
    sums = np.zeros_like(values)
    np.cumsum(values[..., :-1], axis=-1, out=sums[..., 1:])
    return sums
