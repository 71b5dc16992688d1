"""This module gives the means of a normal outcome that is censored or truncated, with derivatives.

The latent outcome is normal with mean μ, the *index*, and standard deviation σ, the *scale*. For
limits l < u, the formulas write a = (l − μ) / σ, b = (u − μ) / σ and P = Φ(b) − Φ(a). Every array
has a value for each row.

φ and Φ are the standard normal density and distribution function. The inner limits are the tighter
of the censoring and the truncation limit on each side.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import ndtr

from bicens._arrays import Floats
from bicens._tobit.likelihood import log_between, log_density


class Mean(NamedTuple):
    """A Mean holds an expected value in each row, with its two derivatives."""

    value: Floats
    in_index: Floats
    """The derivative of the value with respect to μ."""
    in_scale: Floats
    """The derivative of the value with respect to σ."""


class Limits(NamedTuple):
    """Limits say where each row's outcome is censored or truncated. An open end is infinite."""

    censored_below: Floats
    censored_above: Floats
    truncated_below: Floats
    truncated_above: Floats

    @property
    def inner(self) -> tuple[Floats, Floats]:
        """Return the lower and upper limits between which the outcome is seen exactly."""
        lower = np.maximum(self.censored_below, self.truncated_below)
        upper = np.minimum(self.censored_above, self.truncated_above)
        return lower, upper


def _recorded_mean(index: Floats, scale: float, limits: Limits) -> Mean:
    """Return the mean of the values as recorded, among those that truncation lets through.

    A row that is truncated has at most one censoring limit, c. Its mean is c + s (m − c), where m
    is the mean of the exact values and s is their share of the values that are let through.
    """
    censored = _censored_mean(index, scale, limits.censored_below, limits.censored_above)
    is_truncated = np.isfinite(limits.truncated_below) | np.isfinite(limits.truncated_above)
    if not is_truncated.any():
        return censored
    log_exact = _log_probability(index, scale, *limits.inner)
    log_seen = _log_probability(index, scale, limits.truncated_below, limits.truncated_above)
    share = np.exp(log_exact.value - log_seen.value)
    exact = _mean_between_limits(index, scale, limits)
    limit = _zero_if_infinite(limits.censored_below) + _zero_if_infinite(limits.censored_above)
    gap = exact.value - limit
    truncated = Mean(
        value=limit + share * gap,
        in_index=share * (exact.in_index + gap * (log_exact.in_index - log_seen.in_index)),
        in_scale=share * (exact.in_scale + gap * (log_exact.in_scale - log_seen.in_scale)),
    )
    return Mean(*np.where(is_truncated, truncated, censored))


def _mean_between_limits(index: Floats, scale: float, limits: Limits) -> Mean:
    """Return the mean of the values between the inner limits, μ + σ (φ(a) − φ(b)) / P."""
    a, b = _standardised(index, scale, *limits.inner)
    log_inside = log_between(a, b)
    density_at_a = np.exp(log_density(a) - log_inside)
    density_at_b = np.exp(log_density(b) - log_inside)
    mills_ratio = density_at_a - density_at_b
    a = _zero_if_infinite(a)
    b = _zero_if_infinite(b)
    # These are the derivatives of the ratio with respect to a and b.
    in_a = density_at_a * (mills_ratio - a)
    in_b = density_at_b * (b - mills_ratio)
    return Mean(
        value=index + scale * mills_ratio,
        in_index=1 - in_a - in_b,
        in_scale=mills_ratio - a * in_a - b * in_b,
    )


def _probability_between_limits(index: Floats, scale: float, limits: Limits) -> Mean:
    """Return the probability P that the latent outcome lies between the inner limits."""
    log = _log_probability(index, scale, *limits.inner)
    probability = np.exp(log.value)
    return Mean(probability, probability * log.in_index, probability * log.in_scale)


# The keys are the choices of `of` in `predict` and `marginal_effects`.
MEANS = {
    "censored": _recorded_mean,
    "truncated": _mean_between_limits,
    "probability": _probability_between_limits,
}


def _log_probability(index: Floats, scale: float, lower: Floats, upper: Floats) -> Mean:
    """Return log P, the log of the probability of lying between two limits, and its derivatives."""
    a, b = _standardised(index, scale, lower, upper)
    log_inside = log_between(a, b)
    density_at_lower = np.exp(log_density(a) - log_inside) / scale
    density_at_upper = np.exp(log_density(b) - log_inside) / scale
    return Mean(
        value=log_inside,
        in_index=density_at_lower - density_at_upper,
        in_scale=_zero_if_infinite(a) * density_at_lower - _zero_if_infinite(b) * density_at_upper,
    )


def _censored_mean(index: Floats, scale: float, lower: Floats, upper: Floats) -> Mean:
    """Return the mean of the outcome held at two limits: lΦ(a) + uΦ(−b) + μP + σ (φ(a) − φ(b))."""
    a, b = _standardised(index, scale, lower, upper)
    inside = np.exp(log_between(a, b))
    densities = np.exp(log_density(a)) - np.exp(log_density(b))
    at_limits = _zero_if_infinite(lower) * ndtr(a) + _zero_if_infinite(upper) * ndtr(-b)
    return Mean(at_limits + index * inside + scale * densities, inside, densities)


def _standardised(
    index: Floats, scale: float, lower: Floats, upper: Floats
) -> tuple[Floats, Floats]:
    """Return a and b, the two limits in standard deviations from the index."""
    return (lower - index) / scale, (upper - index) / scale


def _zero_if_infinite(limits: Floats) -> Floats:
    """Replace each open end by zero. It is always multiplied by zero, which would give NaN."""
    return np.where(np.isinf(limits), 0, limits)
