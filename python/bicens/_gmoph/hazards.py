"""This module integrates one shock's baseline hazard over spans of time, with derivatives.

A piece is the interval between two consecutive breaks, and a span is any interval (start, end]. A
baseline's parameters are one non-negative multiplier for each piece, called its level, and then the
log of a shape α. With time in units of the last break, the hazard in piece j is level_j × α t^(α −
1) / width_j.

At α = 1 this is the piecewise constant hazard of An (1996), equation (15), and each level is the
cumulative hazard's increment over its piece. Levels in proportion to the widths give a Weibull
hazard.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from bicens._arrays import Floats
from bicens._gmoph.exposures import Exposures


@dataclass(frozen=True)
class Pieces:
    """Pieces are the intervals (0, b₁], (b₁, b₂], … between the breaks.

    The hazard of the last piece goes on for ever.
    """

    breaks: Floats

    def __len__(self) -> int:
        return len(self.breaks)

    @property
    def unit(self) -> float:
        """Return the last break, which is the unit in which the baselines measure time."""
        return float(self.breaks[-1])

    @cached_property
    def starts(self) -> Floats:
        """Return the time at which each piece starts."""
        return np.concatenate([[0.0], self.breaks[:-1]])

    @cached_property
    def widths(self) -> Floats:
        """Return the width of each piece, in units of the last break."""
        return (self.breaks - self.starts) / self.unit

    @property
    def spans(self) -> Exposures:
        """Return the pieces as spans, over which the hazards are the baseline's increments."""
        return Exposures.between(self.starts, self.breaks)

    def name(self, piece: int) -> str:
        """Return one piece as an interval, for a message."""
        return f"({self.starts[piece]:g}, {self.breaks[piece]:g}]"


@dataclass(frozen=True)
class Hazards:
    """Hazards holds one baseline's hazard over some spans, and its derivatives."""

    values: Floats
    """The integrated hazard over each span, or the rate where the span stands for one."""
    jacobian: Floats
    """The derivatives of `values`, with the baseline's parameters along a new first axis."""
    by_shape: Floats | None
    """The derivative of `jacobian` in the log shape; None where the shape is held at 1."""


def hazards(spans: Exposures, pieces: Pieces, baseline: Floats, shaped: bool) -> Hazards:
    """Return a baseline's hazard over each span: Σ level × exposure, summed over the pieces.

    A span's exposure in a piece is its gain in t^α there, over the piece's width. `baseline` holds
    the levels and then log α. Unless `shaped`, α is held at 1.
    """

    def by_piece(values: Floats) -> Floats:
        """Reshape one value for each piece, so that it broadcasts as pieces × spans."""
        return values.reshape(-1, *[1] * spans.end.ndim)

    def weigh(parts: Floats) -> Floats:
        """Sum an array of pieces × spans over the pieces, weighted by their levels."""
        return (levels @ parts.reshape(len(levels), -1)).reshape(spans.end.shape)

    levels = baseline[:-1]
    piece_starts = by_piece(pieces.starts)
    piece_ends = by_piece(np.append(pieces.breaks[:-1], np.inf))
    low = np.maximum(spans.start, piece_starts)
    length = np.maximum(np.minimum(spans.end, piece_ends) - low, 0)
    # An exact time on a break belongs to the piece that ends there, as (t − ε, t] does.
    holds_rate = (
        spans.is_rate
        & (spans.end <= piece_ends)
        & ((spans.end > piece_starts) | (piece_starts == 0))
    )
    per_level = by_piece(1 / (pieces.widths * pieces.unit))
    jacobian = np.zeros((len(baseline), *spans.end.shape))
    if not shaped:
        np.multiply(length + holds_rate, per_level, out=jacobian[:-1])
        return Hazards(weigh(jacobian[:-1]), jacobian, None)

    powers = np.zeros((3, *low.shape))
    shape = float(np.exp(baseline[-1]))
    covered = length > 0
    powers[:, covered] = pieces.unit * power_gains(
        low[covered] / pieces.unit, length[covered] / pieces.unit, shape
    )
    powers[:, holds_rate] = power_rates(
        np.broadcast_to(spans.end, holds_rate.shape)[holds_rate] / pieces.unit, shape
    )
    exposure, slope, curvature = powers * per_level
    jacobian[:-1] = exposure
    jacobian[-1] = weigh(slope)
    return Hazards(weigh(exposure), jacobian, np.concatenate([slope, weigh(curvature)[None]]))


def times_reaching(cumulative: Floats, pieces: Pieces, baseline: Floats) -> Floats:
    """Invert a baseline's cumulative hazard. The time is infinite for a value never reached."""
    shape = np.exp(baseline[-1])
    knots = (pieces.starts / pieces.unit) ** shape
    slopes = baseline[:-1] / pieces.widths
    at_starts = np.concatenate([[0.0], np.cumsum(slopes[:-1] * np.diff(knots))])
    piece = np.searchsorted(at_starts, cumulative, side="right") - 1
    with np.errstate(divide="ignore", over="ignore"):
        powered = knots[piece] + (cumulative - at_starts[piece]) / slopes[piece]
        times: Floats = pieces.unit * powered ** (1 / shape)
    return times


def power_gains(low: Floats, length: Floats, shape: float | Floats) -> Floats:
    """Return (low + length)^α − low^α and its first two derivatives in log α, as 3 × spans.

    The difference is taken by `expm1` and `log1p`, so that a short span loses no digits.
    """
    log_high = shape * np.log(low + length)
    from_zero = low == 0
    log_ratio = shape * np.log1p(length / np.where(from_zero, np.inf, low))
    high = np.exp(log_high)
    gain = np.where(from_zero, high, -high * np.expm1(-log_ratio))
    rest = (high - gain) * log_ratio
    slope = gain * log_high + rest
    return np.array([gain, slope, slope + gain * log_high**2 + rest * (2 * log_high - log_ratio)])


def power_rates(times: Floats, shape: float | Floats) -> Floats:
    """Return the Weibull rate α t^(α − 1) and its first two derivatives in log α, as 3 × times."""
    log_power = shape * np.log(times)
    rate = shape * np.exp(log_power) / times
    return np.array([rate, rate * (1 + log_power), rate * ((1 + log_power) ** 2 + log_power)])
