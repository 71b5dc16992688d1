"""A smooth baseline s(t): a monotone spline, as a matrix that its parameters multiply."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, TypeAlias

import numpy as np
from scipy.interpolate import BSpline

from bicens._arrays import Bools, Floats

# A dense or a CSR array. SciPy's stubs cannot follow arithmetic on their union.
Basis: TypeAlias = Any

_MOST_STEPS = 100
_LEAST_START = 1e-3


@dataclass(frozen=True)
class Spline:
    """In log(t − origin), and linear beyond its outer knots. With two knots it can be a line.

    Its parameters are the value at `centre`, and the B-spline's increments from one coefficient
    to the next. If none of those is negative, it never falls.
    """

    knots: Floats
    degree: int
    centre: float
    origin: float
    latest: float
    """The last time at which anything was seen."""

    def __reduce__(self) -> tuple[object, ...]:
        return Spline, (self.knots, self.degree, self.centre, self.origin, self.latest)

    @property
    def size(self) -> int:
        return len(self.knots) + self.degree - 1

    @property
    def non_negative(self) -> Bools:
        return np.arange(self.size) > 0

    def is_before(self, times: Floats) -> Bools:
        """Where s is −∞."""
        return times <= self.origin

    def is_after(self, times: Floats) -> Bools:
        """Where s is ∞."""
        return np.isposinf(times)

    def basis(self, times: Floats) -> Floats:
        return self._basis_at(np.log(times - self.origin))

    def _basis_at(self, logs: Floats) -> Floats:
        inside = logs.clip(self.knots[0], self.knots[-1])
        values: Floats = self._columns(inside)
        (beyond,) = np.nonzero(inside != logs)
        values[beyond] += (logs - inside)[beyond, None] * self._columns(inside[beyond], 1)
        return values

    def slope(self, times: Floats) -> Floats:
        inside = np.log(times - self.origin).clip(self.knots[0], self.knots[-1])
        slopes: Floats = self._columns(inside, 1) / (times - self.origin)[:, None]
        return slopes

    def line(self, level: float, slope: float) -> Floats:
        """The parameters that make it a line through `level` at the centre."""
        return np.append(level, slope * np.diff(self._places))

    def following(self, other: "Spline", parameters: Floats) -> Floats:
        """Return parameters with which this spline runs close to another, as a start for a fit.

        Each B-spline takes the other's value at its own place, which is Schoenberg's
        approximation. No increment is left at zero, where an exact time might have no density.
        """
        logs = np.append(self.centre, self._places)
        values = other._basis_at(logs) @ parameters
        return np.append(values[0], np.maximum(np.diff(values[1:]), _LEAST_START))

    def first_reaching(self, values: Floats, parameters: Floats) -> Floats:
        curve = BSpline(self._columns.t, self._columns.c @ parameters, self.degree)
        low, high = self.knots[[0, -1]]
        inside = values.clip(curve(low), curve(high))
        logs = find_roots(lambda at: (curve(at) - inside, curve(at, 1)), low, high, len(values))
        for end, beyond in ((low, values < curve(low)), (high, values > curve(high))):
            with np.errstate(divide="ignore"):
                logs[beyond] = end + (values[beyond] - curve(end)) / np.abs(curve(end, 1))
        with np.errstate(over="ignore"):
            return self.origin + np.exp(logs)

    @property
    def _places(self) -> Floats:
        """Greville's abscissae: the coefficients with which the B-splines add up to log time."""
        return np.convolve(self._columns.t[1:-1], np.ones(self.degree) / self.degree, "valid")

    @cached_property
    def _columns(self) -> "BSpline[np.float64]":
        padded = np.pad(self.knots, self.degree, "edge")
        sums = np.tri(self.size)
        sums[:, 1:] -= BSpline(padded, sums, self.degree)(self.centre)[1:]
        return BSpline(padded, sums, self.degree)


def find_roots(
    rising: Callable[[Floats], tuple[Floats, Floats]], low: float, high: float, count: int
) -> Floats:
    """Of `count` functions, from their values and slopes: Newton's method, kept in a bracket.

    NaN counts as past the root, and a root that lies outside gives the nearer end.
    """
    below, above = np.full(count, low), np.full(count, high)
    at: Floats = (below + above) / 2
    for _ in range(_MOST_STEPS):
        with np.errstate(all="ignore"):
            values, slopes = rising(at)
            newton = at - values / slopes
        below, above = np.where(values < 0, at, below), np.where(values < 0, above, at)
        moved: Floats = np.where((below <= newton) & (newton <= above), newton, (below + above) / 2)
        if (np.abs(moved - at) <= 1e-11 * (1 + np.abs(at))).all():
            return moved
        at = moved
    return at
