"""From fitted margins to the maximum likelihood estimate of a copula model."""

import numpy as np

from bicens._arrays import Floats
from bicens._copula.families import parameters_with, quantities
from bicens._margins.indices import Located
from bicens._margins.likelihood import BLOCK_UNITS
from bicens._margins.mle import MAX_ITER, MarginEstimate, climb, solve
from bicens._margins.model import FAMILIES
from bicens._margins.sample import MarginSample

# Values of τ: the range of starts, where dependence counts as perfect, and where it is then held.
_WEAKEST, _STRONGEST, PERFECT, _HELD = 0.02, 0.8, 0.999, 0.9995


def join(
    margins: MarginEstimate, units: MarginSample, family: str, max_iter: int = MAX_ITER
) -> MarginEstimate:
    """`margins` is the fit under independence."""
    if family == "independent":
        return margins
    kendall = _rough_kendall(margins, units)
    kendall = np.clip(kendall, _WEAKEST if FAMILIES[family].is_bounded else -_STRONGEST, _STRONGEST)
    start: Floats = np.append(margins.full, parameters_with(family, float(kendall)))
    found = solve(margins.model.joined_by(family), units, start, max_iter)
    if not is_perfect(found):
        return found
    # No finite parameter is the maximum, so one that is as good takes its place.
    start = found.full.copy()
    start[found.model.dependence] = parameters_with(family, np.sign(kendall_of(found)) * _HELD)
    return climb(found.model, units, start, max_iter, holds_dependence=True)


def is_perfect(estimate: MarginEstimate) -> bool:
    return abs(kendall_of(estimate)) > PERFECT


def kendall_of(estimate: MarginEstimate) -> float:
    model = estimate.model
    (it,) = (it for it in quantities(model.family) if it.term == "kendall")
    return float(it.measure(it.parameter(estimate.full[model.dependence])))


def _rough_kendall(margins: MarginEstimate, units: MarginSample) -> float:
    """From the correlation of the members' residuals, which are their scores in a shift."""
    both = np.flatnonzero(units.is_seen.all(axis=0))
    units = units.take(both[:: len(both) // BLOCK_UNITS + 1])
    gradients = Located(margins.model, units.members, units.limits).terms(margins.full).gradients
    residuals = np.array([gradients[0], gradients[2]])
    moments = residuals * units.design.weights @ residuals.T
    # A shared margin has no first or second member.
    spread = np.trace(moments) / 2
    return float(2 / np.pi * np.arcsin(moments[0, 1] / spread)) if spread > 0 else 0.0
