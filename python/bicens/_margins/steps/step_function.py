"""This module holds a baseline s(t) that is a step function.

The model is g(S(t | x)) = s(t) + xβ, for a link g. A *level* is the value of s between two jumps.
"""

from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np
from scipy import sparse

from bicens._arrays import Bools, Floats, Ints
from bicens._formulas.coding import Sparse
from bicens._margins.baseline import Baseline


@dataclass(frozen=True)
class Steps(Baseline):
    """Steps is a baseline that rises somewhere in each (start, end]: first from −∞, and last to ∞.

    Its parameters are the levels in between. A rise counts from the end of its interval.
    """

    starts: Floats
    ends: Floats
    origin: float
    is_sparse: ClassVar[bool] = True

    @property
    def size(self) -> int:
        """Return the number of finite levels."""
        return len(self.ends) - 1

    @property
    def last_seen(self) -> float:
        """Return the last finite limit of the steps."""
        return float(self.ends[-1] if np.isfinite(self.ends[-1]) else self.starts[-1])

    @property
    def non_negative(self) -> Bools:
        """Say that no level has a bound. The steps' own solver keeps them in order."""
        return np.zeros(self.size, bool)

    @property
    def middle_parameter(self) -> int:
        """Return the position of the middle level."""
        return self.size // 2

    def is_before(self, times: Floats) -> Bools:
        """Say which times come before the first step."""
        is_before: Bools = times < self.ends[0]
        return is_before

    def is_after(self, times: Floats) -> Bools:
        """Say which times are at or after the last step."""
        is_after: Bools = times >= self.ends[-1]
        return is_after

    def is_exact(self, left: Floats, right: Floats) -> Bools:
        """Say which intervals have no width. Only a hazard asks for those: data are half open."""
        is_point: Bools = right <= left
        return is_point

    def basis(self, times: Floats) -> Sparse:
        """Return the matrix, as times × levels, that picks the level in force at each time."""
        return self._picking(self._level_at(times), np.ones(len(times)))

    def slope(self, times: Floats) -> Sparse:
        """Return the matrix, as times × levels, that turns the levels into a smoothed s′(t).

        The slope in log time is that of the chord between the levels a few steps before and after
        t, within the period of follow-up that holds t. Dividing it by t gives the slope in time.
        """
        levels = self._level_at(times)
        half_width = smoothing_half_width(np.array(self.size))
        period = self._period_holding(times)
        lowest, highest = self._level_at(period).clip(0, self.size - 1)
        first = (levels - half_width).clip(lowest, highest)
        last = (levels + half_width).clip(lowest, highest)

        def middle(levels: Ints) -> Floats:
            """Return the middle of the part of the period in which each level surely holds."""
            stretches = np.array([self.ends[levels], self.starts[levels + 1]])
            return np.asarray(stretches.clip(*period).mean(axis=0))

        with np.errstate(all="ignore"):
            rates = 1 / (times * np.log(middle(last) / middle(first)))
        return sparse.csr_array(self._picking(last, rates) - self._picking(first, rates))

    def first_reaching(self, values: Floats, parameters: Floats) -> Floats:
        """Return the end of the first step whose level reaches each value."""
        # The slack keeps rounding from deciding a tie.
        return self.ends[np.searchsorted(parameters, values - 1e-9)]

    def rising_early(self) -> "Steps":
        """Return the baseline that rises at the start of each interval, which fits just as well."""
        earliest = np.nextafter(np.maximum(self.starts, self.origin), np.inf)
        ends = np.where(np.isfinite(self.ends), np.minimum(earliest, self.ends), np.inf)
        return replace(self, ends=ends)

    def _period_holding(self, times: Floats) -> Floats:
        """Return the start and end of each time's period of follow-up, as 2 × times.

        Without gaps in the follow-up, the period has no bounds.
        """
        return np.repeat([[-np.inf], [np.inf]], len(times), axis=1)

    def _level_at(self, times: Floats) -> Ints:
        """Return the position of the level that is in force at each time."""
        return np.searchsorted(self.ends, times, "right") - 1

    def _picking(self, levels: Ints, values: Floats) -> Sparse:
        """Return the sparse matrix whose row i holds values[i] in column levels[i]."""
        shape = (len(levels), self.size)
        return sparse.csr_array((values, levels, np.arange(len(levels) + 1)), shape=shape)


@dataclass(frozen=True)
class InterruptedSteps(Steps):
    """InterruptedSteps is a step baseline whose follow-up has gaps, which no slope may span."""

    periods: Floats
    """The starts and ends of the periods in which some row was followed, as 2 × periods."""

    def _period_holding(self, times: Floats) -> Floats:
        """Return the start and end of the first period that has not ended before each time."""
        return self.periods[:, np.searchsorted(self.periods[1, :-1], times)]


def smoothing_half_width(n_steps: Ints) -> Ints:
    """Return over how many steps on each side of a time its hazard is smoothed."""
    return (n_steps**0.7 / 2).astype(np.int64) + 1
