"""This module gives a model-free survival curve, against which a model's curve can be drawn."""

import numpy as np

from bicens import _core
from bicens._arrays import Floats
from bicens._runtime.native import Estimate, SolverSettings, core


def marginal_survival(left: Floats, right: Floats, weights: Floats | None, times: Floats) -> Floats:
    """Return the nonparametric MLE of P(T > t) at each of the times (Turnbull 1976).

    Each row's T lies in (left, right], and its weight counts as a frequency. The estimate counts
    each region's mass at its right limit.
    """
    intervals = (np.ascontiguousarray(left), np.ascontiguousarray(right), "right")
    counts = None if weights is None else np.ascontiguousarray(weights, dtype=np.float64)
    with core() as runner:
        columns = ([intervals], None, counts, None)
        (result,) = _core.fit(columns, [len(left)], SolverSettings(), runner)
        if isinstance(result, _core.Failure):
            raise result
    ranked_axes, _, fit = result
    limits, _ = ranked_axes[0]
    estimate = Estimate(*fit)
    right_limits = limits[estimate.regions[:, 0, 1] // 2]
    tail_masses = np.append(np.cumsum(estimate.masses[::-1])[::-1], 0.0)
    n_regions_passed = np.searchsorted(right_limits, times, side="right")
    survival: Floats = np.minimum(tail_masses[n_regions_passed], 1.0)
    return survival
