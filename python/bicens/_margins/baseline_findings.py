"""This module words the warnings and notes of an `icreg` or `copula` fit, its *findings*.

Most concern the baselines, of which each stratum of `baseline_by` has one.
"""

import numpy as np

from bicens._arrays import Bools
from bicens._durations.few_events import few_events
from bicens._durations.sample import DurationSample
from bicens._errors import ConvergenceWarning, DataWarning, listing
from bicens._likelihood.findings import MOST_NAMED, Finding, no_convergence, separation
from bicens._margins.cox.risk_sets import is_right_censored
from bicens._margins.marginal_model import MarginalModel
from bicens._runtime.options import option

# Estimating a baseline from m events inflates a full likelihood's coefficients by about 1 / m. That
# is warned of if m is below this.
_FEWEST_EVENTS_A_BASELINE = 20
# It is also warned of if that bias exceeds this share of some term's standard error.
_LARGEST_BIAS = 0.5


def findings(fitted: MarginalModel, max_iter: int) -> list[Finding]:
    """Return the warnings and notes of a fit, the gravest first."""
    if not fitted.estimate.converged:
        return [_no_convergence(fitted, max_iter)]
    if fitted.undetermined_terms.any():
        return _undetermined_terms(fitted)
    return _few_events(fitted) + _many_baselines(fitted) + _open_baselines(fitted)


def instead_of_many_baselines(units: DurationSample) -> str:
    """Return the sentence that advises a user who has too many baselines for the events."""
    if is_right_censored(units):
        return f"Use {option('baseline', 'cox')}, whose partial likelihood takes any number."
    return (
        f"Merge them into fewer, or use {option('cluster')} for that column instead, which "
        "estimates the effects across its groups and not within them."
    )


def _no_convergence(fitted: MarginalModel, max_iter: int) -> Finding:
    """Report a fit that did not converge, with the remedies that its baselines allow."""
    if fitted.has_steps:
        return no_convergence(fitted, max_iter, "fewer terms")
    advice = ""
    if fitted.units.entry is not None:
        advice = (
            "Where few have entered early on, raise the first entries to a time when more have."
        )
    return no_convergence(fitted, max_iter, f"fewer terms or a smaller {option('df')}", advice)


def _undetermined_terms(fitted: MarginalModel) -> list[Finding]:
    """Report the terms without an estimate, by cause: confounding with strata, or separation."""
    is_undetermined = fitted.undetermined_terms
    is_absorbed = is_undetermined & _absorbed_terms(fitted)
    found = []
    if absorbed := np.compress(is_absorbed, fitted.terms).tolist():
        text = (
            f"The data give no estimate of {listing(absorbed, MOST_NAMED)}. Alone or with other "
            "terms, it does not vary among the rows that share a baseline and are at risk "
            "together, so the baselines absorb its effect. Leave it out."
        )
        found.append(Finding(text, ConvergenceWarning))
    if separated := np.compress(is_undetermined & ~is_absorbed, fitted.terms).tolist():
        found.append(separation(separated, "no row or every row has ended", "leave the term out"))
    return found


def _absorbed_terms(fitted: MarginalModel) -> Bools:
    """Say which terms are part of a combination that is constant within every baseline."""
    covariance = fitted.compared_covariance()
    if covariance is None:
        return np.zeros(len(fitted.terms), bool)
    basis = fitted.subspace.basis
    variances, axes = np.linalg.eigh(basis.T @ covariance @ basis)
    constant_combinations = basis @ axes[:, variances < 1e-10]
    to_user_units = fitted.reading.to_user_units
    gradients = to_user_units / np.linalg.norm(to_user_units, axis=1, keepdims=True)
    is_moved: Bools = np.abs(gradients @ constant_combinations).max(axis=1, initial=0) > 1e-4
    return is_moved


def _few_events(fitted: MarginalModel) -> list[Finding]:
    """Warn of coefficients that are estimated from too few effective events.

    Where rows are compared only within strata or risk sets, the count uses the covariates centred
    within those.
    """
    remedies = "or merge rare levels"
    predictors = fitted.event_rows()
    found = few_events(fitted, predictors, remedies)
    if not found or (centred := fitted.compared_covariates()) is None:
        return found
    # What differs between the baselines does not bear on a term, however far it spreads.
    return few_events(fitted, [predictors[0]._replace(centred=centred)], remedies)


def _many_baselines(fitted: MarginalModel) -> list[Finding]:
    """Warn of the bias from incidental parameters (Neyman and Scott 1948)."""
    strata = fitted.reading.strata
    varies = fitted.varying_terms
    if strata is None or not fitted.estimates_baselines or not varies.any():
        return []
    units = fitted.units
    design = units.design
    has_event = np.isfinite(units.limits.right[0])
    n_baselines = len(np.unique(units.regressors[0].strata[has_event]))
    n_events = (design.weights @ has_event) ** 2 / (design.squares @ has_event)
    events_each = n_events / n_baselines
    estimates, covariance = fitted.coefficients()
    largest_statistic = np.max(np.abs(estimates[varies]) / np.sqrt(np.diag(covariance)[varies]))
    is_biased = largest_statistic / events_each > _LARGEST_BIAS
    if n_baselines < 2 or not (events_each < _FEWEST_EVENTS_A_BASELINE or is_biased):
        return []
    text = (
        f"The {n_baselines:,} baselines of {strata.name!r} are each estimated from about "
        f"{events_each:.3g} events. That is too few: it biases the coefficients away from zero, "
        f"and their intervals do not allow for it. {instead_of_many_baselines(units)}"
    )
    return [Finding(text, DataWarning)]


def _open_baselines(fitted: MarginalModel) -> list[Finding]:
    """Note if part of a baseline is not identified, or if survival is conditional on entry."""
    reading = fitted.reading
    found = []
    if fitted.leaves_baseline_open():
        text = (
            "The data leave part of the baseline open, as when all were inspected at one time, or "
            "none outlasted the last. The coefficients stand; what rests on that part is null."
        )
        found.append(Finding(text))
    if fitted.units.entry is None:
        return found
    strata = np.arange(reading.n_baselines)
    origin = fitted.follow_up(0, strata, np.zeros(len(strata))).start.max()
    if origin > 0:
        when = "" if reading.strata is not None else f", at {origin:.6g}{reading.unit}"
        found.append(Finding(f"Survival is that of those who outlasted the first entry{when}."))
    return found
