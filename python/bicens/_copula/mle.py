"""From fitted margins to the maximum likelihood estimate of a copula model."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from bicens._arrays import Floats
from bicens._copula.advice import coefficients_without_family
from bicens._copula.families import parameters_with, quantities
from bicens._durations.sample import BLOCK_UNITS, DurationSample
from bicens._likelihood.parameters import DEPENDENCE
from bicens._margins.kernel import FAMILIES, level_of
from bicens._margins.mle import MAX_ITER, MarginEstimate, maximise_from, rough_start, solve
from bicens._margins.predictors import region_contribution
from bicens._runtime.cautions import caution

# Values of τ: the range of starts, where dependence counts as perfect, and where it is then held.
_WEAKEST, _STRONGEST, PERFECT, _HELD = 0.02, 0.8, 0.999, 0.9995
# With an error of τ above the first, or so few pairs, the fit also starts from a τ far away.
_VAGUE, _FEW_PAIRS, _FAR = 0.1, 120, 0.7
# In a sample of more pairs, a rival family is first tried on about so many, and is given up if it
# loses so much log-likelihood there. The right family does that with a chance under e⁻⁸.
_MANY_PAIRS, _TRIAL_PAIRS, _HOPELESS = 10_000, 2_500, 8.0
_STEP = 1e-6


def join(
    margins: MarginEstimate, units: DurationSample, family: str, max_iter: int = MAX_ITER
) -> MarginEstimate:
    """Fit the margins and the family together, starting from `margins`, the fit without one."""
    if family == "independent":
        return margins
    if units.entry is not None and not margins.converged:
        # Alone, the margins of late entrants can run off where those under a copula do not.
        margins = replace(margins, parameters=rough_start(margins.model))
    model = margins.model.joined_by(family)
    found = solve(model, units, _start(margins, family, _rough_kendall(margins, units)), max_iter)
    if _is_vague(found, units):
        signs = [1] if FAMILIES[family].is_bounded else [1, -1]
        others = [solve(model, units, _start(margins, family, it * _FAR), max_iter) for it in signs]
        found = _highest([found, *others], units)
    if not is_perfect(found):
        return found
    # No finite parameter is the maximum, so one that is as good takes its place.
    start = found.parameters.copy()
    start[found.model.dependence] = parameters_with(family, np.sign(kendall_of(found)) * _HELD)
    return maximise_from(found.model, units, start, max_iter, holds_dependence=True)


def rival_fit(
    estimate: MarginEstimate, units: DurationSample, family: str
) -> MarginEstimate | None:
    """Refit under another family, starting from this fit's margins and its τ.

    It gives None if that family has no ordinary maximum, or is plainly worse in a large sample.
    """
    model = estimate.model.joined_by(family)
    start = _start(estimate, family, kendall_of(estimate))
    if len(units) > _MANY_PAIRS:
        some = units.take(slice(None, None, len(units) // _TRIAL_PAIRS))
        own = maximise_from(estimate.model, some, estimate.parameters)
        trial = maximise_from(model, some, start)
        loss = (own.loglik - trial.loglik) * some.per_weight
        if own.converged and trial.converged and loss > _HOPELESS:
            return None
    found = maximise_from(model, units, start)
    return found if found.converged and not is_perfect(found) else None


def _start(estimate: MarginEstimate, family: str, kendall: float) -> Floats:
    """Return the margins of `estimate`, followed by the family's parameters at about this τ."""
    weakest = _WEAKEST if FAMILIES[family].is_bounded else -_STRONGEST
    kendall = float(np.clip(kendall, weakest, _STRONGEST))
    dependence = np.array(parameters_with(family, kendall))
    return estimate.model.joined_by(family).layout.join(estimate.blocks | {DEPENDENCE: dependence})


def _is_vague(estimate: MarginEstimate, units: DurationSample) -> bool:
    """Whether the data say so little of the dependence that there may be several maxima."""
    model, parameters = estimate.model, estimate.parameters
    if not estimate.converged or units.per_weight * units.size < _FEW_PAIRS:
        return True
    moves = estimate.directions.determined[model.dependence] / np.sqrt(units.per_weight)
    moved = parameters.copy()
    moved[model.dependence] += np.linalg.norm(moves, axis=1)
    return abs(kendall_of(replace(estimate, parameters=moved)) - kendall_of(estimate)) > _VAGUE


def _highest(estimates: list[MarginEstimate], units: DurationSample) -> MarginEstimate:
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
                f"{kendall_of(best):.2f}. The data hardly determine the dependence, so report "
                f"both. {coefficients_without_family(best.model, units)}"
            )
            break
    return best


def is_perfect(estimate: MarginEstimate) -> bool:
    return abs(kendall_of(estimate)) > PERFECT


def kendall_of(estimate: MarginEstimate) -> float:
    return _kendall_at(estimate.model.family, estimate.parameters[estimate.model.dependence])


def kendall_error(estimate: MarginEstimate) -> float:
    """Return the standard error of τ by the observed information. It is 0 on a boundary."""
    dependence = estimate.model.dependence
    slopes = central_slopes(
        lambda at: _kendall_at(estimate.model.family, at), estimate.parameters[dependence]
    )
    return float(np.linalg.norm(slopes @ estimate.directions.determined[dependence]))


def central_slopes(function: Callable[[Floats], float], point: Floats) -> Floats:
    """Differentiate a function of the dependence's parameters by central differences."""
    steps = np.diag(_STEP * (1 + np.abs(point)))
    return np.array([(function(point + it) - function(point - it)) / 2 / it.sum() for it in steps])


def _kendall_at(family: str, parameters: Floats) -> float:
    (kendall,) = (it for it in quantities(family) if it.term == "kendall")
    return float(kendall.measure(kendall.parameter(parameters)))


def _rough_kendall(margins: MarginEstimate, units: DurationSample) -> float:
    """Guess τ from the correlation of the members' residuals, which are their scores in a shift."""
    both = np.flatnonzero(units.is_seen.all(axis=0))
    units = units.take(both[:: len(both) // BLOCK_UNITS + 1])
    seen = region_contribution(margins.model, units.regressors, units.limits)
    gradients = seen.terms(margins.parameters).gradients
    residuals = np.array([gradients[level_of(0)], gradients[level_of(1)]])
    with np.errstate(all="ignore"):
        moments = residuals * units.design.weights @ residuals.T
        # A shared margin has no first or second member, so the two variances are pooled.
        correlation = moments[0, 1] / (np.trace(moments) / 2)
    if not np.isfinite(correlation):
        # The residuals are all zero, or come from margins that did not converge.
        return 0.0
    # Rounding can take the correlation of times that fix each other just beyond 1.
    return float(2 / np.pi * np.arcsin(np.clip(correlation, -1, 1)))
