"""Score tests of a Cox model against terms x g(t), whose effects change with time."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import combinations_with_replacement
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from bicens._arrays import Floats
from bicens._durations.residual_tests import CELL_TEST, LEAST_EXPECTED, sandwich_test, testable_axes
from bicens._durations.sample import Regressors
from bicens._inference.hypothesis import HypothesisTest, chi_square_test
from bicens._inference.whitening import whitener
from bicens._margins.cox.likelihood import CoxLikelihood, CoxTerms
from bicens._margins.cox.risk_sets import EventTimes
from bicens._runtime.native import core

if TYPE_CHECKING:
    from bicens._margins.cox.fitted import FittedCox

# Below this share of its second moment, a term's information is rounding.
_NO_INFORMATION = 1e-9


class TimedTerms(NamedTuple):
    """Some covariates (terms × rows), each times one function of time (a value for each slot)."""

    covariates: Floats
    importances: Floats


def added_terms_test(
    fitted: "FittedCox", covariates: Floats, null: str, method: str, *, drift: bool
) -> HypothesisTest:
    """Test further covariates, or with `drift` their products with a function of time.

    That function is the pooled Kaplan–Meier curve, as in Grambsch and Therneau (1994).
    """
    importances = _kaplan_meier(fitted) if drift else np.ones(len(fitted.likelihood.slots.times))
    return _score_test(fitted, [TimedTerms(covariates, importances)], null, method)


def cell_test(fitted: "FittedCox", edges: Floats, groups: Floats, null: str) -> HypothesisTest:
    """Compare observed and expected events in periods of time, for groups of rows.

    This is Schoenfeld's (1980) test: the score test of an indicator for each such cell.
    """
    units = fitted.units
    groups = groups.T
    periods = np.searchsorted(edges[1:], fitted.likelihood.slots.times)
    cells = []
    for period in np.unique(periods):
        importances = (periods == period).astype(np.float64)
        expected = groups @ (units.design.weights * _terms_under(fitted, importances).expected)
        cells.append(TimedTerms(groups[expected * units.per_weight >= LEAST_EXPECTED], importances))
    return _score_test(fitted, cells, null, CELL_TEST)


def _kaplan_meier(fitted: "FittedCox") -> Floats:
    """Return the pooled survival just before each slot's time, less its mean at the events."""
    units = fitted.units
    pooled = Regressors(fitted.covariates, np.zeros(len(units), np.int64))
    slots = EventTimes.of(replace(units, regressors=(pooled,)))
    terms = CoxTerms(CoxLikelihood(slots, units.design, "breslow"), np.zeros(len(units)))
    with core() as runner:
        cumulative_hazard = terms.native.baseline_hazard(runner)[1]
    survival = np.cumprod(1 - np.diff(cumulative_hazard, prepend=0))
    own = fitted.likelihood.slots
    before = survival[np.maximum(np.searchsorted(slots.times, own.times) - 1, 0)]
    mean = np.average(before[own.exits], weights=units.design.weights * own.has_event)
    centred: Floats = before - mean
    return centred


def _terms_under(fitted: "FittedCox", importances: Floats) -> CoxTerms:
    return CoxTerms(fitted.likelihood, fitted.parameters @ fitted.covariates, importances)


def _score_test(
    fitted: "FittedCox", added: Sequence[TimedTerms], null: str, method: str
) -> HypothesisTest:
    """Test that the added terms have no effect, allowing for the estimated coefficients."""
    design = fitted.units.design
    directions = fitted.estimate.directions.determined
    terms = [_terms_under(fitted, it.importances) for it in added]
    pairs = list(zip(terms, added, strict=True))
    with_coefficients = np.vstack(
        [own.information(it.covariates, directions.T @ fitted.covariates) for own, it in pairs]
    )
    whitening = whitener(_information(fitted, added))
    explained = whitening @ with_coefficients
    variance_left = np.eye(len(whitening)) - explained @ explained.T
    axes = testable_axes(variance_left)
    if design.is_simple:
        score = whitening @ np.concatenate([own.score(it.covariates) for own, it in pairs])
        distance = whitener(axes.T @ variance_left @ axes) @ axes.T @ score
        return chi_square_test(float(distance @ distance), len(distance), null, method)
    residuals = whitening @ np.vstack([own.score_residuals(it.covariates) for own, it in pairs])
    residuals -= fitted.row_terms.score_residuals(explained @ directions.T @ fitted.covariates)
    return sandwich_test(residuals.T @ axes, design, null, method)


def _information(fitted: "FittedCox", added: Sequence[TimedTerms]) -> Floats:
    """Return the information of the added terms, with zeros for those that have none."""
    ends = np.cumsum([len(it.covariates) for it in added])
    spans = [slice(end - len(it.covariates), end) for end, it in zip(ends, added, strict=True)]
    information = np.zeros((ends[-1], ends[-1]))
    second_moments = np.zeros(ends[-1])
    for i, j in combinations_with_replacement(range(len(added)), 2):
        terms = _terms_under(fitted, added[i].importances * added[j].importances)
        block = terms.information(added[i].covariates, added[j].covariates)
        information[spans[i], spans[j]] = block
        information[spans[j], spans[i]] = block.T
        if i == j:
            second_moments[spans[i]] = added[i].covariates ** 2 @ (terms.weights * terms.expected)
    has_information = np.diag(information) > _NO_INFORMATION * second_moments
    kept: Floats = information * has_information * has_information[:, None]
    return kept
