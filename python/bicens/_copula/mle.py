"""This module finds a copula model's maximum likelihood estimate, starting from its margins.

The *margins* are the regressions of the two single times, a *unit* is a pair, and τ is Kendall's.
"""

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

# A starting τ is at least this in a family without negative dependence, to stay off its boundary.
_WEAKEST = 0.02
# A starting τ is at most this in size, to stay away from perfect dependence.
_STRONGEST = 0.8
# The dependence counts as perfect if |τ| exceeds this.
PERFECT = 0.999
# A perfect dependence is held at this |τ| while the margins are refitted.
_HELD = 0.9995
# If the standard error of τ exceeds this, the likelihood may have several maxima.
_VAGUE = 0.1
# It may also have several if the effective number of pairs is below this.
_FEW_PAIRS = 120
# The fit then also starts from this τ, and from its negative if the family allows.
_FAR = 0.7
# A second maximum within this of the highest log-likelihood is not rejected at 5%: it is χ²₁ / 2.
_AS_GOOD = 1.92
# In a sample of more pairs than this, another family is first tried on a subsample.
_MANY_PAIRS = 10_000
# That subsample has about this many pairs.
_TRIAL_PAIRS = 2_500
# It is given up if it loses this much log-likelihood there. The right family does so with a
# probability under e⁻⁸.
_HOPELESS = 8.0
# The relative step of a central difference.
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
    start = _start(margins, family, _rough_kendall(margins, units))
    estimate = solve(model, units, start, max_iter)
    if _is_vague(estimate, units):
        far_values = [_FAR] if FAMILIES[family].is_bounded else [_FAR, -_FAR]
        far_starts = [_start(margins, family, kendall) for kendall in far_values]
        others = [solve(model, units, far_start, max_iter) for far_start in far_starts]
        estimate = _highest([estimate, *others], units)
    if not is_perfect(estimate):
        return estimate
    # No finite parameter is the maximum, so one that is as good takes its place.
    start = estimate.parameters.copy()
    held_kendall = np.sign(kendall_of(estimate)) * _HELD
    start[estimate.model.dependence] = parameters_with(family, held_kendall)
    return maximise_from(estimate.model, units, start, max_iter, holds_dependence=True)


def rival_fit(
    estimate: MarginEstimate, units: DurationSample, family: str
) -> MarginEstimate | None:
    """Refit under another family, starting from this fit's margins and its τ.

    Return None if that family has no ordinary maximum, or is plainly worse in a large sample.
    """
    model = estimate.model.joined_by(family)
    start = _start(estimate, family, kendall_of(estimate))
    if len(units) > _MANY_PAIRS:
        subsample = units.take(slice(None, None, len(units) // _TRIAL_PAIRS))
        current = maximise_from(estimate.model, subsample, estimate.parameters)
        trial = maximise_from(model, subsample, start)
        loss = (current.loglik - trial.loglik) * subsample.per_weight
        if current.converged and trial.converged and loss > _HOPELESS:
            return None
    rival = maximise_from(model, units, start)
    return rival if rival.converged and not is_perfect(rival) else None


def _start(estimate: MarginEstimate, family: str, kendall: float) -> Floats:
    """Return the margins of `estimate`, followed by the family's parameters at about this τ."""
    weakest = _WEAKEST if FAMILIES[family].is_bounded else -_STRONGEST
    kendall = float(np.clip(kendall, weakest, _STRONGEST))
    dependence = np.array(parameters_with(family, kendall))
    return estimate.model.joined_by(family).layout.join(estimate.blocks | {DEPENDENCE: dependence})


def _is_vague(estimate: MarginEstimate, units: DurationSample) -> bool:
    """Say whether the data say so little of the dependence that there may be several maxima.

    That is so if the pairs are few, or if one standard error of the parameters moves τ far.
    """
    model = estimate.model
    parameters = estimate.parameters
    if not estimate.converged or units.per_weight * units.size < _FEW_PAIRS:
        return True
    moves = estimate.directions.determined[model.dependence] / np.sqrt(units.per_weight)
    moved = parameters.copy()
    moved[model.dependence] += np.linalg.norm(moves, axis=1)
    return abs(kendall_of(replace(estimate, parameters=moved)) - kendall_of(estimate)) > _VAGUE


def _highest(estimates: list[MarginEstimate], units: DurationSample) -> MarginEstimate:
    """Return the converged estimate of highest likelihood, and warn of a rival maximum.

    A rival has a τ that differs by over 0.1, and a likelihood ratio test would not reject it.

    If none converged, return the first.
    """
    best = estimates[0]
    for other in estimates[1:]:
        if other.converged and (not best.converged or other.loglik > best.loglik + 1e-6):
            best = other
    for other in estimates:
        is_apart = abs(kendall_of(other) - kendall_of(best)) > _VAGUE
        loglik_lost = (best.loglik - other.loglik) * units.per_weight
        if other.converged and is_apart and loglik_lost < _AS_GOOD:
            caution(
                f"The {best.model.family!r} likelihood has a second maximum, at τ = "
                f"{kendall_of(other):.2f}, that fits about as well as the one at "
                f"{kendall_of(best):.2f}. The data hardly determine the dependence, so report "
                f"both. {coefficients_without_family(best.model, units)}"
            )
            break
    return best


def is_perfect(estimate: MarginEstimate) -> bool:
    """Say whether τ is so near ±1 that one time in effect fixes the other."""
    return abs(kendall_of(estimate)) > PERFECT


def kendall_of(estimate: MarginEstimate) -> float:
    """Return the Kendall's τ of an estimate."""
    return _kendall_at(estimate.model.family, estimate.parameters[estimate.model.dependence])


def kendall_error(estimate: MarginEstimate) -> float:
    """Return the standard error of τ by the observed information. It is 0 on a boundary."""
    dependence = estimate.model.dependence
    slopes = central_slopes(
        lambda point: _kendall_at(estimate.model.family, point), estimate.parameters[dependence]
    )
    return float(np.linalg.norm(slopes @ estimate.directions.determined[dependence]))


def central_slopes(function: Callable[[Floats], float], point: Floats) -> Floats:
    """Differentiate a function of the dependence's parameters by central differences."""
    slopes = []
    for step in np.diag(_STEP * (1 + np.abs(point))):
        slopes.append((function(point + step) - function(point - step)) / 2 / step.sum())
    return np.array(slopes)


def _kendall_at(family: str, parameters: Floats) -> float:
    """Return Kendall's τ for a family at these values of the copula's parameters."""
    (kendall,) = (quantity for quantity in quantities(family) if quantity.term == "kendall")
    return float(kendall.measure(kendall.parameter(parameters)))


def _rough_kendall(margins: MarginEstimate, units: DurationSample) -> float:
    """Guess τ from the correlation ρ of the members' residuals, as (2 / π) arcsin ρ.

    A member's residual is its score for a shift in the linear predictor. In a large sample, an even
    selection of the whole pairs is enough.
    """
    whole_pairs = np.flatnonzero(units.is_seen.all(axis=0))
    units = units.take(whole_pairs[:: len(whole_pairs) // BLOCK_UNITS + 1])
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
