"""What a user must be told about a fit: where it failed, and what it could not estimate."""

import numpy as np

from bicens._durations.support import FEWEST_EVENTS, Finding, effective_events
from bicens._errors import ConvergenceWarning, DataWarning, listing
from bicens._margins.fitted import Solved
from bicens._runtime.options import either, option

_SHOWN = 6


def findings(solved: Solved) -> list[Finding]:
    terms = solved.reading.terms
    if not solved.estimate.converged:
        return [_not_converged(solved)]
    if unknown := np.compress(solved.undetermined_terms, terms).tolist():
        text = (
            f"Separation: the data give no finite estimate of {listing(unknown, _SHOWN)}. The "
            "likelihood does not fall as it grows without bound, as when no row or every row has "
            "ended at some values of a covariate. Merge levels, or leave the term out."
        )
        return [Finding(text, ConvergenceWarning)]
    return _of_few_events(solved) + _of_baselines(solved)


def _not_converged(solved: Solved) -> Finding:
    simpler = (
        "fewer terms" if solved.model.has_steps else f"fewer terms or a smaller {option('df')}"
    )
    text = (
        f"The fit did not converge in {solved.estimate.n_iter} iterations, so its estimates and "
        f"errors cannot be trusted. Raise {option('max_iter')}, or use {simpler}."
    )
    if solved.units.entry is not None and not solved.model.has_steps:
        text += (
            " Where few have entered early on, raise the first entries to a time when more have."
        )
    gradients = solved.term_gradients
    sizes = np.abs(gradients @ solved.full) / np.linalg.norm(gradients, axis=1)
    if sizes.max(initial=0) > 5:
        term = solved.reading.terms[int(sizes.argmax())]
        text += f" The coefficient of {term!r} is very large, which points to separation."
    return Finding(text, ConvergenceWarning)


def _of_few_events(solved: Solved) -> list[Finding]:
    units, terms = solved.units, solved.reading.terms
    parts = [
        (solved.model.margin(place).coefficients, member.covariates)
        for place, member in enumerate(units.members)
    ]
    determined, weights = solved.estimate.directions.determined, units.design.weights
    events = effective_events(solved.reading.to_user_units, determined, parts, weights)
    events *= units.per_weight
    varies = np.diag(solved.coefficients()[1]) > 0
    if not (few := np.flatnonzero(varies & (events < FEWEST_EVENTS)).tolist()):
        return []
    named = listing(few, _SHOWN, lambda at: f"{terms[at]!r} ({events[at]:.1f})")
    text = (
        f"Too few effective events (under {FEWEST_EVENTS}) bear on {named}. Such a term's interval "
        f"and p-value are rough. Test it with {either('lr_test', '--lr')}, or merge rare levels."
    )
    return [Finding(text, DataWarning)]


def _of_baselines(solved: Solved) -> list[Finding]:
    model, reading = solved.model, solved.reading
    found, flat = [], solved.estimate.directions.flat
    if np.abs(flat[model.n_coefficients : model.dependence.start]).max(initial=0) > 1e-4:
        text = (
            "The data leave part of the baseline open, as when all were inspected at one time, or "
            "none outlasted the last. The coefficients stand; what rests on that part is null."
        )
        found.append(Finding(text))
    if (origin := max(curve.origin for curve in solved.named_curves(0))) > 0:
        when = "" if reading.strata is not None else f", at {origin:.6g}{reading.unit}"
        found.append(Finding(f"Survival is that of those who outlasted the first entry{when}."))
    return found
