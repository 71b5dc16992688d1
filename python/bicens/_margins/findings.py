"""What a user must be told about a fit: where it failed, and what it could not estimate."""

import numpy as np

from bicens._arrays import Bools, Floats
from bicens._errors import ConvergenceWarning, DataWarning, listing
from bicens._inference.design_variance import summed_by
from bicens._likelihood.few_events import (
    Finding,
    Predictor,
    moves_by_one_error,
    warning_of_few_events,
)
from bicens._margins.cox.fitted import FittedCox
from bicens._margins.cox.risk_sets import is_right_censored
from bicens._margins.fitted import FittedMargins
from bicens._margins.fitted_model import FittedModel
from bicens._margins.sample import MarginSample, Member
from bicens._runtime.options import either, option

_SHOWN = 6
# Estimating a baseline from m events inflates a full likelihood's coefficients by about 1 / m.
# That is warned of below this m, and wherever it is over this share of a term's standard error.
_FEWEST_EVENTS_A_BASELINE = 20
_LARGEST_BIAS = 0.5


def findings(solved: FittedModel, max_iter: int) -> list[Finding]:
    """Return the warnings and notes of a fit, the gravest first."""
    if not solved.estimate.converged:
        return [_not_converged(solved, max_iter)]
    if solved.undetermined_terms.any():
        return _of_undetermined_terms(solved)
    return _of_few_events(solved) + _of_many_baselines(solved) + _of_open_baselines(solved)


def instead_of_many_baselines(units: MarginSample) -> str:
    """Return the way out where the full likelihood has too many baselines for its events."""
    if is_right_censored(units):
        return f"Use {option('baseline', 'cox')}, whose partial likelihood takes any number."
    return (
        f"Merge them into fewer, or use {option('cluster')} for that column instead, which "
        "estimates the effects across its groups and not within them."
    )


def _not_converged(solved: FittedModel, max_iter: int) -> Finding:
    simpler = "fewer terms" if solved.has_steps else f"fewer terms or a smaller {option('df')}"
    remedy = f"Raise {option('max_iter')}, or use {simpler}."
    if solved.estimate.n_iter < max_iter:
        remedy = f"No step raises the likelihood, so more would not help. Use {simpler}."
    text = (
        f"The fit did not converge in {solved.estimate.n_iter} iterations, so its estimates and "
        f"errors cannot be trusted. {remedy}"
    )
    if solved.units.entry is not None and not solved.has_steps:
        text += (
            " Where few have entered early on, raise the first entries to a time when more have."
        )
    gradients = solved.term_gradients
    sizes = np.abs(gradients @ solved.full) / np.linalg.norm(gradients, axis=1)
    if sizes.max(initial=0) > 5:
        term = solved.reading.terms[int(sizes.argmax())]
        text += f" The coefficient of {term!r} is very large, which points to separation."
    return Finding(text, ConvergenceWarning)


def _of_undetermined_terms(solved: FittedModel) -> list[Finding]:
    """Tell the terms that the baselines absorb from those that run off to infinity."""
    terms = solved.reading.terms
    is_absorbed = solved.undetermined_terms & _absorbed_terms(solved)
    found = []
    if absorbed := np.compress(is_absorbed, terms).tolist():
        text = (
            f"The data give no estimate of {listing(absorbed, _SHOWN)}. Alone or with other terms, "
            "it does not vary among the rows that share a baseline and are at risk together, so "
            "the baselines absorb its effect. Leave it out."
        )
        found.append(Finding(text, ConvergenceWarning))
    if separated := np.compress(solved.undetermined_terms & ~is_absorbed, terms).tolist():
        text = (
            f"Separation: the data give no finite estimate of {listing(separated, _SHOWN)}. The "
            "likelihood does not fall as it grows without bound, as when no row or every row has "
            "ended at some values of a covariate. Merge levels, or leave the term out."
        )
        found.append(Finding(text, ConvergenceWarning))
    return found


def _absorbed_terms(solved: FittedModel) -> Bools:
    """Say which terms are part of a combination that is constant within every baseline."""
    if solved.reading.strata is None and not isinstance(solved, FittedCox):
        return np.zeros(len(solved.reading.terms), bool)
    basis = solved.subspace.basis
    variances, axes = np.linalg.eigh(basis.T @ _covariance_within_baselines(solved) @ basis)
    to_user_units = solved.reading.to_user_units
    gradients = to_user_units / np.linalg.norm(to_user_units, axis=1, keepdims=True)
    moved: Bools = np.abs(gradients @ basis @ axes[:, variances < 1e-10]).max(1, initial=0) > 1e-4
    return moved


def _covariance_within_baselines(solved: FittedModel) -> Floats:
    """Return the covariance of the standardised covariates, among rows that are compared."""
    (member,) = solved.units.members
    if isinstance(solved, FittedCox):
        # The information at zero is the sum of the risk sets' covariances.
        at_zero = solved.likelihood.derivatives(np.zeros(len(solved.units)), member.covariates)
        return -at_zero.hessian / solved.units.size
    centred = _centred_within_baselines(solved, member)
    return centred @ centred.T / len(solved.units)


def _centred_within_baselines(solved: FittedModel, member: Member) -> Floats:
    """Return the covariates less their means in the row's stratum, or in Cox's risk sets."""
    if isinstance(solved, FittedCox):
        expected = solved.terms.expected
        exposures = solved.terms.information_rows(solved.covariates)
        return exposures / np.where(expected > 0, expected, 1)
    sizes = np.bincount(member.strata).clip(1)
    means = summed_by(member.strata, len(sizes), member.covariates.T) / sizes[:, None]
    centred: Floats = member.covariates - means[member.strata].T
    return centred


def _of_few_events(solved: FittedModel) -> list[Finding]:
    reading = solved.reading
    predictors = []
    for margin, coding in enumerate(reading.codings):
        times = solved.margin_sample(margin)
        if len(solved.units.members) > 1:
            times = times.take(np.flatnonzero(times.is_seen[0]))
        has_event = np.isfinite(times.limits.right[0]).astype(np.float64)
        covariates = times.members[0].covariates
        standardiser = reading.standardisers[margin]
        predictors.append(Predictor(coding, standardiser, covariates, times.design, has_event))
    determined = solved.estimate.directions.determined
    moves = moves_by_one_error(reading.standardisers, determined, solved.units.per_weight)
    moves[~(np.diag(solved.coefficients()[1]) > 0)] = 0
    text = warning_of_few_events(predictors, reading.terms, moves)
    if text is not None and (reading.strata is not None or isinstance(solved, FittedCox)):
        # What differs between the baselines does not bear on a term, however far it spreads.
        centred = _centred_within_baselines(solved, solved.units.members[0])
        predictors = [predictors[0]._replace(centred=centred)]
        text = warning_of_few_events(predictors, reading.terms, moves)
    if text is None:
        return []
    advice = f"Test it with {either('lr_test', '--lr')}, or merge rare levels."
    return [Finding(f"{text} {advice}", DataWarning)]


def _of_many_baselines(solved: FittedModel) -> list[Finding]:
    """Warn of the bias from incidental parameters (Neyman and Scott 1948)."""
    strata = solved.reading.strata
    estimates, covariance = solved.coefficients()
    varies = np.diag(covariance) > 0
    if strata is None or isinstance(solved, FittedCox) or not varies.any():
        return []
    units = solved.units
    design = units.design
    has_event = np.isfinite(units.limits.right[0])
    n_baselines = len(np.unique(units.members[0].strata[has_event]))
    n_events = (design.weights @ has_event) ** 2 / (design.squares @ has_event)
    events_each = n_events / n_baselines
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


def _of_open_baselines(solved: FittedModel) -> list[Finding]:
    """Note what the data leave open of the baselines."""
    reading = solved.reading
    found = []
    if isinstance(solved, FittedMargins):
        levels = slice(solved.model.n_coefficients, solved.model.dependence.start)
        if np.abs(solved.estimate.directions.flat[levels]).max(initial=0) > 1e-4:
            text = (
                "The data leave part of the baseline open, as when all were inspected at one time, "
                "or none outlasted the last. The coefficients stand; what rests on that part is "
                "null."
            )
            found.append(Finding(text))
    if solved.units.entry is None:
        return found
    strata = np.arange(reading.n_baselines)
    if (origin := solved.follow_up(0, strata, np.zeros(len(strata))).start.max()) > 0:
        when = "" if reading.strata is not None else f", at {origin:.6g}{reading.unit}"
        found.append(Finding(f"Survival is that of those who outlasted the first entry{when}."))
    return found
