"""A model-free survival curve, against which a model's can be drawn."""

import numpy as np

from bicens import _core
from bicens._arrays import Floats
from bicens._runtime.native import Estimate, SolverSettings, core


def marginal_survival(left: Floats, right: Floats, weights: Floats | None, times: Floats) -> Floats:
    """The nonparametric MLE of P(T > t), where T lies in (left, right]."""
    limits = (np.ascontiguousarray(left), np.ascontiguousarray(right), "right")
    counts = None if weights is None else np.ascontiguousarray(weights, dtype=np.float64)
    with core() as runner:
        (result,) = _core.fit(([limits], None, counts, None), [len(left)], SolverSettings(), runner)
        if isinstance(result, _core.Failure):
            raise result
    ((values, _),), _, solved = result
    estimate = Estimate(*solved)
    ends = values[estimate.regions[:, 0, 1] // 2]
    beyond = np.append(np.cumsum(estimate.masses[::-1])[::-1], 0.0)
    survival: Floats = np.minimum(beyond[np.searchsorted(ends, times, side="right")], 1.0)
    return survival
