"""The mean of a normal outcome that is censored or truncated, with its derivatives."""

from dataclasses import dataclass

import numpy as np
from scipy.special import log_ndtr, ndtr

from bicens._arrays import Floats
from bicens._limited.normal_likelihood import LOG_ROOT_TWO_PI


@dataclass(frozen=True)
class Mean:
    value: Floats
    in_index: Floats
    in_scale: Floats


def censored_mean(index: Floats, scale: float, lower: Floats, upper: Floats) -> Mean:
    a, b = (lower - index) / scale, (upper - index) / scale
    inside = np.exp(_log_between(a, b))
    densities = np.exp(_log_density(a)) - np.exp(_log_density(b))
    at_limits = _finite(lower) * ndtr(a) + _finite(upper) * ndtr(-b)
    return Mean(at_limits + index * inside + scale * densities, inside, densities)


def truncated_mean(index: Floats, scale: float, lower: Floats, upper: Floats) -> Mean:
    a, b = (lower - index) / scale, (upper - index) / scale
    log_inside = _log_between(a, b)
    at_a, at_b = (np.exp(_log_density(end) - log_inside) for end in (a, b))
    ratio, a, b = at_a - at_b, _finite(a), _finite(b)
    in_a, in_b = at_a * (ratio - a), at_b * (b - ratio)
    return Mean(index + scale * ratio, 1 - in_a - in_b, ratio - a * in_a - b * in_b)


def _log_between(a: Floats, b: Floats) -> Floats:
    """log(Φ(b) − Φ(a)), worked in the lower tail, where it keeps its digits."""
    low, high = np.where(a > 0, -b, a), np.where(a > 0, -a, b)
    between: Floats = log_ndtr(high) + np.log1p(-np.exp(log_ndtr(low) - log_ndtr(high)))
    return between


def _log_density(z: Floats) -> Floats:
    density: Floats = -(z**2) / 2 - LOG_ROOT_TWO_PI
    return density


def _finite(values: Floats) -> Floats:
    """Zero for an open end, which always comes with a factor of zero."""
    return np.where(np.isinf(values), 0, values)
