"""A baseline s(t) that is a step function, as a matrix that its parameters multiply."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from bicens._arrays import Bools, Floats, Ints
from bicens._formulas.coding import Sparse


@dataclass(frozen=True)
class Steps:
    """It rises somewhere in each (start, end]: first from −∞, and last to ∞.

    Its parameters are the levels in between. A rise counts from its end.
    """

    starts: Floats
    ends: Floats
    origin: float

    @property
    def size(self) -> int:
        return len(self.ends) - 1

    @property
    def latest(self) -> float:
        return float(self.ends[-1] if np.isfinite(self.ends[-1]) else self.starts[-1])

    def is_before(self, times: Floats) -> Bools:
        before: Bools = times < self.ends[0]
        return before

    def is_after(self, times: Floats) -> Bools:
        after: Bools = times >= self.ends[-1]
        return after

    def basis(self, times: Floats) -> Sparse:
        return self._picking(np.searchsorted(self.ends, times, "right") - 1, np.ones(len(times)))

    def slope(self, times: Floats) -> Sparse:
        """Steps have none, so it is that of a chord in log time, over the steps nearby."""
        steps = np.searchsorted(self.ends, times, "right") - 1
        reach = smoothing_reach(np.array(self.size))
        first, last = (steps - reach).clip(0), (steps + reach).clip(max=self.size - 1)
        middles = (self.ends[:-1] + self.starts[1:]) / 2
        with np.errstate(all="ignore"):
            rates = 1 / (times * np.log(middles[last] / middles[first]))
        return sparse.csr_array(self._picking(last, rates) - self._picking(first, rates))

    def first_reaching(self, values: Floats, parameters: Floats) -> Floats:
        return self.ends[np.searchsorted(parameters, values - 1e-9)]

    def _picking(self, steps: Ints, values: Floats) -> Sparse:
        shape = (len(steps), self.size)
        return sparse.csr_array((values, steps, np.arange(len(steps) + 1)), shape=shape)


def smoothing_reach(n_steps: Ints) -> Ints:
    """Return over how many steps on each side of a time its hazard is smoothed."""
    return (n_steps**0.7 / 2).astype(np.int64) + 1
