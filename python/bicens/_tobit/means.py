"""The mean of a normal outcome that is censored or truncated, with its derivatives."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr

from bicens._arrays import Floats
from bicens._tobit.likelihood import log_between, log_density


@dataclass(frozen=True)
class Mean:
    value: Floats
    in_index: Floats
    in_scale: Floats


class Limits(NamedTuple):
    """In each row, where the outcome is censored and where it is truncated."""

    lower: Floats
    upper: Floats
    least: Floats
    most: Floats

    @property
    def inner(self) -> tuple[Floats, Floats]:
        return np.maximum(self.lower, self.least), np.minimum(self.upper, self.most)


def _recorded(index: Floats, scale: float, limits: Limits) -> Mean:
    """Among the rows that are not truncated. These are censored on the other side at most."""
    plain = censored_mean(index, scale, limits.lower, limits.upper)
    is_truncated = np.isfinite(limits.least) | np.isfinite(limits.most)
    if not is_truncated.any():
        return plain
    inside, seen = _log_chance(index, scale, *limits.inner), _log_chance(index, scale, *limits[2:])
    exact, share = _between(index, scale, limits), np.exp(inside.value - seen.value)
    limit = _finite(limits.lower) + _finite(limits.upper)
    gap = exact.value - limit
    mixed = (
        limit + share * gap,
        share * (exact.in_index + gap * (inside.in_index - seen.in_index)),
        share * (exact.in_scale + gap * (inside.in_scale - seen.in_scale)),
    )
    return Mean(*np.where(is_truncated, mixed, (plain.value, plain.in_index, plain.in_scale)))


def _between(index: Floats, scale: float, limits: Limits) -> Mean:
    return truncated_mean(index, scale, *limits.inner)


def _chance(index: Floats, scale: float, limits: Limits) -> Mean:
    log = _log_chance(index, scale, *limits.inner)
    chance = np.exp(log.value)
    return Mean(chance, chance * log.in_index, chance * log.in_scale)


MEANS = {"censored": _recorded, "truncated": _between, "probability": _chance}


def _log_chance(index: Floats, scale: float, lower: Floats, upper: Floats) -> Mean:
    a, b = (lower - index) / scale, (upper - index) / scale
    log_inside = log_between(a, b)
    at_a, at_b = (np.exp(log_density(end) - log_inside) / scale for end in (a, b))
    return Mean(log_inside, at_a - at_b, _finite(a) * at_a - _finite(b) * at_b)


def censored_mean(index: Floats, scale: float, lower: Floats, upper: Floats) -> Mean:
    a, b = (lower - index) / scale, (upper - index) / scale
    inside = np.exp(log_between(a, b))
    densities = np.exp(log_density(a)) - np.exp(log_density(b))
    at_limits = _finite(lower) * ndtr(a) + _finite(upper) * ndtr(-b)
    return Mean(at_limits + index * inside + scale * densities, inside, densities)


def truncated_mean(index: Floats, scale: float, lower: Floats, upper: Floats) -> Mean:
    a, b = (lower - index) / scale, (upper - index) / scale
    log_inside = log_between(a, b)
    at_a, at_b = (np.exp(log_density(end) - log_inside) for end in (a, b))
    ratio, a, b = at_a - at_b, _finite(a), _finite(b)
    in_a, in_b = at_a * (ratio - a), at_b * (b - ratio)
    return Mean(index + scale * ratio, 1 - in_a - in_b, ratio - a * in_a - b * in_b)


def _finite(values: Floats) -> Floats:
    """Zero for an open end, which always comes with a factor of zero."""
    return np.where(np.isinf(values), 0, values)
