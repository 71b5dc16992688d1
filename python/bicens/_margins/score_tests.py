"""This module tests a full likelihood against further covariates, and effects that drift.

The model is g(S(t | x)) = s(t) + xβ, with link g and baseline s. An effect *drifts* if it changes
with time. A *unit* is one time, or a pair of *members*. The likelihood depends on each time through
two *predictors*: its *level*, s + xβ at the first finite end of its interval, and its *rise*, the
increase of s over the interval or its slope at an exact time.
"""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

import numpy as np
from scipy.special import expit

from bicens._arrays import Floats
from bicens._durations.proportionality import TestOfChanges
from bicens._durations.residual_tests import MomentTests, Residuals
from bicens._durations.sample import DurationSample, block_slices
from bicens._margins.kernel import BETWEEN, EXACT, Kinds, level_of, rise_of
from bicens._margins.likelihood import contributions
from bicens._margins.predictors import kernel_of

if TYPE_CHECKING:
    from bicens._margins.fitted_margins import FittedMargins


def added_terms_test(
    fitted: "FittedMargins", covariates: Sequence[Floats], null: str, method: str, *, drift: bool
) -> TestOfChanges:
    """Return a function that score-tests adding linear combinations of these covariates.

    `covariates` is terms × units for each member, and the function takes terms × combinations.

    With `drift`, each is multiplied by the logistic function of the baseline s(t).
    """
    blocks = []
    for rows in block_slices(len(fitted.units)):
        added = [of_member[:, rows].T for of_member in covariates]
        blocks.append(_added_scores(fitted, fitted.units.take(rows), added, drift=drift))
    return MomentTests(fitted, Residuals.joined(blocks), null, method).test


def _added_scores(
    fitted: "FittedMargins", units: DurationSample, added: Sequence[Floats], *, drift: bool
) -> Residuals:
    """Return the units' scores for the coefficients of added covariates, at zero.

    `added` is units × terms for each member. The result also holds minus the derivatives of the
    total scores in the fitted parameters, by which the test allows for their estimation.
    """
    parameters = fitted.parameters
    n_terms = added[0].shape[1]
    scores = np.zeros((len(units), n_terms))
    slopes = np.zeros((len(parameters), n_terms))
    for contribution in contributions(fitted.model, units):
        predictors = contribution.predictor_values(parameters)
        terms = contribution.kernel(predictors)
        weights = contribution.row_weights(units.design.weights)
        for member, covariates in enumerate(added):
            # These are the changes in the predictors per unit of the added term.
            changes: Mapping[str, Floats | float] = {level_of(member): 1.0}
            if drift:
                coefficients = parameters[fitted.coefficients_of(member)]
                effects = coefficients @ units.regressors[member].covariates
                kinds = kernel_of(contribution).kinds[member]
                changes = _changes_by_drift(member, kinds, predictors, effects)
            first_derivatives = _along(changes, terms.gradients)
            scores += (contribution.factor * first_derivatives)[:, None] * covariates
            mixed = {name: _along(changes, second) for name, second in terms.hessians.items()}
            slopes -= contribution.to_parameters(mixed).T @ (weights[:, None] * covariates)
    return Residuals(scores, slopes)


def _along(changes: Mapping[str, Floats | float], derivatives: Mapping[str, Floats]) -> Floats:
    """Return Σ changes[name] × derivatives[name] over the predictors, for each row."""
    total: Floats = np.sum([change * derivatives[name] for name, change in changes.items()], axis=0)
    return total


def _changes_by_drift(
    member: int, kinds: Kinds, predictors: Mapping[str, Floats], effects: Floats
) -> dict[str, Floats]:
    """Return what adding expit(s(t)) to s(t) does to a member's level and to its rise.

    `effects` are the rows' xβ, which the level holds beside s.
    """
    baseline = predictors[level_of(member)] - effects
    rises = predictors[rise_of(member)]
    at_first_limit = expit(baseline)
    across_interval = np.where(kinds == BETWEEN, expit(baseline + rises) - at_first_limit, 0)
    at_exact_time = at_first_limit * (1 - at_first_limit) * rises
    return {
        level_of(member): at_first_limit,
        rise_of(member): np.where(kinds == EXACT, at_exact_time, across_interval),
    }
