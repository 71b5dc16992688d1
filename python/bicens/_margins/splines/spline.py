"""A smooth baseline s(t) is a monotone spline in log time.

The model is that of Royston and Parmar (2002), but with B-splines whose coefficients cannot fall.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar

import numpy as np
from scipy.interpolate import BSpline

from bicens._arrays import Bools, Floats
from bicens._durations.roots import find_roots
from bicens._likelihood.parameters import Block
from bicens._margins.baseline import Baseline
from bicens._margins.model import MarginModel

# No increment starts a fit below this.
_LEAST_START = 1e-3
# Below this relative width, density × width is nearer an interval's probability than a difference.
_NARROW = 1e-6


@dataclass(frozen=True)
class Spline(Baseline):
    """A Spline is a B-spline in log(t − origin), which is linear beyond its outer knots.

    Its parameters are the value at `centre`, and the increments from one B-spline's coefficient to
    the next. If none of those is negative, it never falls. Two knots and degree 1 make a line.
    """

    knots: Floats
    """The knots, in log time."""
    degree: int
    centre: float
    """The log time at which the first parameter is the spline's value."""
    origin: float
    latest: float
    """The last time at which anything was seen."""
    is_sparse: ClassVar[bool] = False

    def __reduce__(self) -> tuple[object, ...]:
        return Spline, (self.knots, self.degree, self.centre, self.origin, self.latest)

    @property
    def size(self) -> int:
        """Return the number of parameters, which is that of the B-splines."""
        return len(self.knots) + self.degree - 1

    @property
    def last_seen(self) -> float:
        """Return the last time at which anything was seen."""
        return self.latest

    @property
    def non_negative(self) -> Bools:
        """Say which parameters are increments, and so cannot be negative."""
        return np.arange(self.size) > 0

    @property
    def middle_parameter(self) -> int:
        """Return the position of the value at the centre."""
        return 0

    def is_before(self, times: Floats) -> Bools:
        """Say which times are not after the origin, so that s is −∞."""
        return times <= self.origin

    def is_after(self, times: Floats) -> Bools:
        """Say which times are infinite, so that s is too."""
        return np.isposinf(times)

    def is_exact(self, left: Floats, right: Floats) -> Bools:
        """Say which intervals are narrower than a millionth of the time since the origin."""
        is_narrow: Bools = right - left <= _NARROW * (left - self.origin)
        return is_narrow

    def basis(self, times: Floats) -> Floats:
        """Return the matrix, as times × parameters, that turns the parameters into s(t)."""
        return self._basis_at(np.log(times - self.origin))

    def _basis_at(self, logs: Floats) -> Floats:
        """Return `basis` at log times, carried on along its tangent beyond the outer knots."""
        inside = logs.clip(self.knots[0], self.knots[-1])
        values: Floats = self._columns(inside)
        (beyond,) = np.nonzero(inside != logs)
        values[beyond] += (logs - inside)[beyond, None] * self._columns(inside[beyond], 1)
        return values

    def slope(self, times: Floats) -> Floats:
        """Return the matrix, as times × parameters, that turns the parameters into s′(t)."""
        inside = np.log(times - self.origin).clip(self.knots[0], self.knots[-1])
        slopes: Floats = self._columns(inside, 1) / (times - self.origin)[:, None]
        return slopes

    def rough_start(self) -> Floats:
        """Return a line that is −1 at the centre, and rises by at most 2 up to the last time."""
        to_last_time = np.log(self.latest - self.origin) - self.centre
        slope = 2 / max(to_last_time, (self.knots[-1] - self.knots[0]) / 4)
        return np.append(-1.0, slope * np.diff(self._abscissae))

    def following(self, other: "Spline", parameters: Floats) -> Floats:
        """Return parameters with which this spline runs close to another, as a start for a fit.

        Each B-spline takes the other's value at its own abscissa, which is Schoenberg's
        approximation. No increment is left at zero, where an exact time might have no density.
        """
        values = other._basis_at(np.append(self.centre, self._abscissae)) @ parameters
        return np.append(values[0], np.maximum(np.diff(values[1:]), _LEAST_START))

    def first_reaching(self, values: Floats, parameters: Floats) -> Floats:
        """Return the first time at which s reaches each value, or ∞ if it never does."""
        curve = BSpline(self._columns.t, self._columns.c @ parameters, self.degree)
        low, high = self.knots[[0, -1]]
        inside = values.clip(curve(low), curve(high))

        def excess(logs: Floats) -> tuple[Floats, Floats]:
            return curve(logs) - inside, curve(logs, 1)

        logs = find_roots(excess, low, high, len(values))
        for knot, is_beyond in ((low, values < curve(low)), (high, values > curve(high))):
            with np.errstate(divide="ignore"):
                logs[is_beyond] = knot + (values[is_beyond] - curve(knot)) / np.abs(curve(knot, 1))
        with np.errstate(over="ignore"):
            return self.origin + np.exp(logs)

    @property
    def _abscissae(self) -> Floats:
        """Return Greville's abscissae: the coefficients that make the spline log time itself."""
        return np.convolve(self._columns.t[1:-1], np.ones(self.degree) / self.degree, "valid")

    @cached_property
    def _columns(self) -> "BSpline[np.float64]":
        """Return the function of log time whose values are a row of `basis`.

        An increment's column is the sum of the B-splines from its own on, less that at the centre.
        """
        padded = np.pad(self.knots, self.degree, "edge")
        sums = np.tri(self.size)
        sums[:, 1:] -= BSpline(padded, sums, self.degree)(self.centre)[1:]
        return BSpline(padded, sums, self.degree)


def spline_in(model: MarginModel, block: Block) -> Spline:
    """Return one baseline of a model whose baselines are splines."""
    spline = model.baselines[block.predictor][block.stratum]
    assert isinstance(spline, Spline)
    return spline
