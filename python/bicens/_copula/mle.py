"""From fitted margins to the maximum likelihood estimate of a copula model."""

from dataclasses import replace

import numpy as np

from bicens._arrays import Floats
from bicens._copula.families import parameters_with, quantities
from bicens._margins.indices import Located
from bicens._margins.likelihood import BLOCK_UNITS
from bicens._margins.mle import MAX_ITER, MarginEstimate, climb, solve
from bicens._margins.model import FAMILIES
from bicens._margins.sample import MarginSample
from bicens._runtime.cautions import caution

# Values of τ: the range of starts, where dependence counts as perfect, and where it is then held.
_WEAKEST, _STRONGEST, PERFECT, _HELD = 0.02, 0.8, 0.999, 0.9995
# With an error of τ above the first, or so few pairs, the fit also starts from a τ far away.
_VAGUE, _FEW_PAIRS, _FAR = 0.1, 120, 0.7


def join(
    margins: MarginEstimate, units: MarginSample, family: str, max_iter: int = MAX_ITER
) -> MarginEstimate:
    """`margins` is the fit under independence."""
    if family == "independent":
        return margins
    kendall = _rough_kendall(margins, units)
    kendall = np.clip(kendall, _WEAKEST if FAMILIES[family].is_bounded else -_STRONGEST, _STRONGEST)
    model = margins.model.joined_by(family)

    def start_at(value: float) -> Floats:
        return np.append(margins.full, parameters_with(family, value))

    found = solve(model, units, start_at(float(kendall)), max_iter)
    if _is_vague(found, units):
        signs = [1] if FAMILIES[family].is_bounded else [1, -1]
        others = [solve(model, units, start_at(it * _FAR), max_iter) for it in signs]
        found = _highest([found, *others], units)
    if not is_perfect(found):
        return found
    # No finite parameter is the maximum, so one that is as good takes its place.
    start = found.full.copy()
    start[found.model.dependence] = parameters_with(family, np.sign(kendall_of(found)) * _HELD)
    return climb(found.model, units, start, max_iter, holds_dependence=True)


def _is_vague(estimate: MarginEstimate, units: MarginSample) -> bool:
    """Whether the data say so little of the dependence that there may be several maxima."""
    model, full = estimate.model, estimate.full
    if not estimate.converged or units.per_weight * units.size < _FEW_PAIRS:
        return True
    moves = estimate.directions.determined[model.dependence] / np.sqrt(units.per_weight)
    moved = full.copy()
    moved[model.dependence] += np.linalg.norm(moves, axis=1)
    return abs(kendall_of(replace(estimate, full=moved)) - kendall_of(estimate)) > _VAGUE


def _highest(estimates: list[MarginEstimate], units: MarginSample) -> MarginEstimate:
    best = estimates[0]
    for other in estimates[1:]:
        if other.converged and (not best.converged or other.loglik > best.loglik + 1e-6):
            best = other
    for other in estimates:
        is_apart = abs(kendall_of(other) - kendall_of(best)) > _VAGUE
        if other.converged and is_apart and (best.loglik - other.loglik) * units.per_weight < 1.92:
            caution(
                f"The {best.model.family!r} likelihood has a second maximum, at τ = "
                f"{kendall_of(other):.2f}, that fits about as well as the one at "
                f"{kendall_of(best):.2f}. The data hardly determine the dependence: report both, "
                "and take the coefficients from icreg with the pairs as clusters."
            )
            break
    return best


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
