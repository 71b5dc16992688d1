"""One shock's baseline hazard over spans of time, with its derivatives.

A baseline is a level for each piece and then the log of a shape α. With time in units of the last
break, the hazard in piece j is level_j × α t^(α − 1) / width_j. So at α = 1 the levels are the
hazard's increments, and levels in proportion to the widths give a Weibull hazard.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from bicens._arrays import Floats
from bicens._gmoph.exposures import Exposures


@dataclass(frozen=True)
class Pieces:
    """The intervals (0, b₁], (b₁, b₂], … between breaks. The last one's hazard goes on for ever."""

    breaks: Floats

    def __len__(self) -> int:
        return len(self.breaks)

    @property
    def unit(self) -> float:
        return float(self.breaks[-1])

    @cached_property
    def starts(self) -> Floats:
        return np.concatenate([[0.0], self.breaks[:-1]])

    @cached_property
    def widths(self) -> Floats:
        """In units of the last break."""
        return (self.breaks - self.starts) / self.unit

    @property
    def spans(self) -> Exposures:
        return Exposures.between(self.starts, self.breaks)

    def name(self, piece: int) -> str:
        return f"({self.starts[piece]:g}, {self.breaks[piece]:g}]"


@dataclass(frozen=True)
class Hazards:
    values: Floats
    jacobian: Floats
    """The baseline's parameters along the first axis, and then the shape of `values`."""
    by_shape: Floats | None
    """The derivative of `jacobian` in the log shape; None where the shape is held at 1."""


def hazards(spans: Exposures, pieces: Pieces, baseline: Floats, shaped: bool) -> Hazards:
    def by_piece(values: Floats) -> Floats:
        return values.reshape(-1, *[1] * spans.end.ndim)

    def weigh(parts: Floats) -> Floats:
        return (levels @ parts.reshape(len(levels), -1)).reshape(spans.end.shape)

    levels = baseline[:-1]
    first, last = by_piece(pieces.starts), by_piece(np.append(pieces.breaks[:-1], np.inf))
    low = np.maximum(spans.start, first)
    length = np.maximum(np.minimum(spans.end, last) - low, 0)
    # An exact time on a break belongs to the piece that ends there, as (t − ε, t] does.
    at = spans.is_rate & (spans.end <= last) & ((spans.end > first) | (first == 0))
    per_level = by_piece(1 / (pieces.widths * pieces.unit))
    jacobian = np.zeros((len(baseline), *spans.end.shape))
    if not shaped:
        np.multiply(length + at, per_level, out=jacobian[:-1])
        return Hazards(weigh(jacobian[:-1]), jacobian, None)

    powers = np.zeros((3, *low.shape))
    shape, covered = float(np.exp(baseline[-1])), length > 0
    powers[:, covered] = pieces.unit * power_gains(
        low[covered] / pieces.unit, length[covered] / pieces.unit, shape
    )
    powers[:, at] = power_rates(np.broadcast_to(spans.end, at.shape)[at] / pieces.unit, shape)
    exposure, slope, bend = powers * per_level
    jacobian[:-1], jacobian[-1] = exposure, weigh(slope)
    return Hazards(weigh(exposure), jacobian, np.concatenate([slope, weigh(bend)[None]]))


def times_reaching(cumulative: Floats, pieces: Pieces, baseline: Floats) -> Floats:
    """The times at which the cumulative hazard reaches these values; infinite if it never does."""
    shape = np.exp(baseline[-1])
    knots, slopes = (pieces.starts / pieces.unit) ** shape, baseline[:-1] / pieces.widths
    reached = np.concatenate([[0.0], np.cumsum(slopes[:-1] * np.diff(knots))])
    piece = np.searchsorted(reached, cumulative, side="right") - 1
    with np.errstate(divide="ignore", over="ignore"):
        powered = knots[piece] + (cumulative - reached[piece]) / slopes[piece]
        times: Floats = pieces.unit * powered ** (1 / shape)
    return times


def power_gains(low: Floats, length: Floats, shape: float | Floats) -> Floats:
    """(low + length)^α − low^α and its two derivatives in log α, without cancellation."""
    log_high = shape * np.log(low + length)
    from_zero = low == 0
    log_ratio = shape * np.log1p(length / np.where(from_zero, np.inf, low))
    high = np.exp(log_high)
    gain = np.where(from_zero, high, -high * np.expm1(-log_ratio))
    rest = (high - gain) * log_ratio
    slope = gain * log_high + rest
    return np.array([gain, slope, slope + gain * log_high**2 + rest * (2 * log_high - log_ratio)])


def power_rates(times: Floats, shape: float | Floats) -> Floats:
    """α t^(α − 1) and its two derivatives in log α."""
    log_power = shape * np.log(times)
    rate = shape * np.exp(log_power) / times
    return np.array([rate, rate * (1 + log_power), rate * ((1 + log_power) ** 2 + log_power)])
